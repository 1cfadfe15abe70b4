"""From scores to commands, and from commands to hits, on cases worked by hand."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import confusion_matrix, matthews_corrcoef

from bciexp.data.recording import Period
from bciexp.online.command_scores import CommandEvaluator, normalised_mcc
from bciexp.online.commands import Trace, evidence_of
from bciexp.online.replay import Replayed, ReplayedRun, truth_of
from bciexp.online.rule import Replay, Rule
from bciexp.online.thresholds import chosen_rule

CLASSES = ("a", "b", "rest")
RULE = Rule(every=1, cued=False, idle="rest", threshold=0.6, gather=0, dwell=0, refractory=0)
SHARES = {
    "a": (0.7, 0.2, 0.1),
    "A": (0.98, 0.01, 0.01),
    "b": (0.2, 0.7, 0.1),
    "B": (0.01, 0.98, 0.01),
    "?": (0.5, 0.3, 0.2),
    ".": (0.05, 0.05, 0.9),
}


def trace(text, ages=None, cues=None):
    """A window for each letter. They last a second, and the first ends at 1 s."""
    scores, times = np.array([SHARES[letter] for letter in text]), np.arange(len(text)) + 1.0
    ages = np.arange(len(text)) if ages is None else np.array(ages)
    cues = times - 1 if cues is None else np.array(cues, float)
    return Trace(times, cues, ages, scores.argmax(1), scores, np.log(scores), times > 0)


def replayed(own, tasks=None, periods=(), task=3, grace=1, **changes):
    tasks, section = tasks or {}, Replay(task=task, grace=grace, idle="rest")
    cues = [10 * second for second in tasks]
    truth = truth_of(
        cues,
        list(tasks.values()),
        periods,
        sfreq=10,
        commands={"a": 0, "b": 1},
        replay=section,
        classes="abc",
    )
    return Replayed(
        CLASSES, (0, 1), 1.0, replace(RULE, **changes), [ReplayedRun(1, 1, 1, own, truth)]
    )


def evaluated(*arguments, **options):
    found = replayed(*arguments, **options)
    return CommandEvaluator(found, found.runs[0], found.rule), found.rule


def said(own, **changes):
    found, rule = evaluated(trace(own) if isinstance(own, str) else own, **changes)
    return "".join("abr-"[code] for code in found.commands(rule))


def test_the_idle_class_and_weak_evidence_give_no_command():
    assert said("..a?b.") == "--a-b-"
    assert said("..a?b.", threshold=0.8) == "------"
    assert said("..a?b.", idle=None) == "r-a-br"


def test_a_state_gives_one_command_after_its_dwell_time():
    assert said("aaaa.aa.abbb") == "a----a--ab--"
    assert said("aaaa.aa.abbb", dwell=2) == "--a--------b"
    assert said("aaaa.aa.abbb", dwell=0.5) == "-a----a---b-"


def test_no_command_comes_within_the_refractory_period():
    assert said("a.b.a.bbbb", refractory=3) == "a---a--b--"


def test_a_gap_starts_the_dwell_time_again():
    assert said(trace("aaaa", ages=[0, 0, 1, 2]), dwell=1) == "--a-"


def test_evidence_is_the_geometric_mean_of_the_last_windows():
    means = np.sqrt(np.multiply(SHARES["A"], SHARES["b"]))
    np.testing.assert_allclose(
        evidence_of(trace("BAb"), replace(RULE, gather=1))[2], means / means.sum()
    )
    assert said("..A..aaa", gather=2) == "-------a"


def test_strong_evidence_stops_a_cued_trial_sooner_than_weak():
    cued = trace("AAAaaa???", ages=[0, 1, 2] * 3, cues=np.repeat([0, 3, 6], 3))
    assert said(cued, cued=True, gather=2) == "a----a---"
    assert said(trace("AB.", ages=[0, 1, 2], cues=[0] * 3), cued=True, gather=2) == "a--"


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


@pytest.mark.parametrize(("allowed", "commands"), [(0, "A"), (1, "Aa"), (9, "Aa")])
def test_the_threshold_has_the_most_hits_within_the_false_commands_allowed(allowed, commands):
    text = "..A.......a.......a.....?.....?...." + "." * 25
    training = replayed(trace(text), {2: "a", 10: "a"})
    section = Replay(false_per_minute=allowed, gather=0, dwell=0, refractory=0)
    found, rule = evaluated(trace(text))[0], chosen_rule(section, training)
    assert {text[n] for n in np.flatnonzero(found.commands(rule) >= 0)} == set(commands)


def test_a_search_finds_the_dwell_time_that_tells_tasks_from_blips():
    training = replayed(trace("..aaa...A...bbb...B..."), {2: "a", 12: "b"})
    dwell = {"search": "int", "low": 0, "high": 3}
    section = Replay(false_per_minute=0, gather=0, dwell=dwell, refractory=0)
    rule = chosen_rule(section, training)
    assert rule.dwell in (1, 2) and rule.threshold < 0.7


def test_a_cue_of_another_class_ends_a_task_but_other_events_do_not():
    for event, outcome in [("c", "false"), ("feedback", "hit")]:
        found, rule = evaluated(trace("......a"), {2: "a", 4: event}, task=5)
        assert found.outcomes(found.commands(rule)) == {6: outcome}


def test_time_without_a_usable_signal_does_not_thin_out_false_commands():
    found, rule = evaluated(replace(trace("a" + "." * 59), is_usable=np.arange(60) < 15))
    assert found.tally(rule).scores()["false_per_minute"] == 4
