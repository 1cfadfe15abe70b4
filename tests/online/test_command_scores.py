"""From commands to hits and false commands, on cases worked by hand."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import confusion_matrix, matthews_corrcoef

from bciexp.data.recording import Period
from bciexp.online.command_scores import normalised_mcc
from tests.support.traces import evaluated, trace


def test_hits_false_commands_and_delay():
    # Tasks at 2 to 5 s, 10 to 13 s, 16 to 19 s and 22 to 25 s, each with a second of grace.
    text = "..a.a..b.." + "...b.." + "b.a..." + "........"
    found, rule = evaluated(trace(text), {2: "a", 10: "b", 16: "a", 22: "b"})
    assert found.outcomes(found.commands(rule)) == {
        2: "hit",
        4: "repeat",
        7: "false",
        13: "hit",
        16: "false",
        18: "repeat",  # the wrong command came first
    }
    scores = found.tally(rule).scores()
    assert scores["hit_rate"] == 2 / 4 and scores["delay_s"] == (1 + 4) / 2
    assert scores["false_per_minute"] == pytest.approx(2 / (30 / 60))
    assert scores["idle_false_per_minute"] == pytest.approx(1 / (14 / 60))
    truth = "..aaa.....bbb...aaa...bbb....."
    assert scores["nmcc"] == pytest.approx((matthews_corrcoef(list(truth), list(text)) + 1) / 2)


def test_a_decoder_that_never_stops_hits_no_more_than_by_chance():
    rng = np.random.default_rng(0)
    tasks = {second: rng.choice(["a", "b"]) for second in range(2, 3000, 8)}
    found, rule = evaluated(trace(rng.choice(list("ab."), 3000)), tasks)
    scores = found.tally(rule).scores()
    assert scores["hit_rate"] == pytest.approx(scores["chance_hit_rate"], abs=0.06)
    assert scores["hit_rate"] < 0.56 and scores["nmcc"] == pytest.approx(0.5, abs=0.02)


def test_a_trial_without_a_label_counts_neither_way():
    found, rule = evaluated(trace("..a......b"), {2: ""})
    assert found.outcomes(found.commands(rule)) == {9: "false"}
    assert found.minutes() == 6 / 60


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1))
def test_normalised_mcc_is_scikit_learns(pairs):
    true, found = np.transpose([*pairs, (0, 1)])
    counts = confusion_matrix(true, found, labels=range(4))
    assert normalised_mcc(counts) == pytest.approx((matthews_corrcoef(true, found) + 1) / 2)


def test_each_labelled_sample_is_held_against_the_latest_decision():
    periods = [Period(0, 20, "rest"), Period(25, 40, "b")]
    found, rule = evaluated(trace("a.Bb"), {2: "b"}, periods, gain=2.0)
    # Samples end at 0.1 s, 0.2 s and so on. Twice b less a, cut to 1, is -1, 0, 1 and 1.
    errors = [0] * 9 + [1] * 10 + [0] + [1] * 4 + [0] * 11
    scores = found.tally(rule).scores()
    assert scores["mse"] == pytest.approx(np.mean(errors))
    assert scores["mse_of_zero"] == pytest.approx(15 / 35)


def test_a_cue_of_another_class_ends_a_task_but_other_events_do_not():
    for event, outcome in [("c", "false"), ("feedback", "hit")]:
        found, rule = evaluated(trace("......a"), {2: "a", 4: event}, task=5)
        assert found.outcomes(found.commands(rule)) == {6: outcome}


def test_time_without_a_usable_signal_does_not_thin_out_false_commands():
    found, rule = evaluated(replace(trace("a" + "." * 59), is_usable=np.arange(60) < 15))
    assert found.tally(rule).scores()["false_per_minute"] == 4
