"""The order of a subject's trials is the one that the data gives, or is said to be unknown."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bciexp.datasets import from_arrays, from_mne
from bciexp.paradigms import MotorImagery
from bciexp.paradigms.chronology import time_order
from bciexp.paradigms.run_summary import summarise_run
from bciexp.paradigms.trials import KNOWN_ORDER
from tests import headsets as h
from tests.support import Recordings, recording

NOON = datetime(2024, 3, 5, 12, tzinfo=UTC)
SIDES = np.array(["left", "right"])[np.subtract(h.CODES, 1)].tolist()


def in_order(trials, column):
    """The values of a column in the order of recording, and how far that order is known."""
    order = time_order(trials.facts)
    [known_within] = set(trials.table[KNOWN_ORDER])
    assert trials.unordered_subjects or (order == time_order(trials.table)).all()
    assert bool(trials.order_doubt) == (known_within != "subject")
    return trials.table[column].iloc[order].tolist(), known_within


def trials_in(dataset):
    paradigm = MotorImagery(window=(0, 1)).resolved(dataset)
    runs = paradigm.runs(dataset, dataset.subjects())
    return paradigm.trials(dataset, [summarise_run(dataset, run) for run in runs])


def save_dated(path, date):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    h.raw().set_meas_date(date).save(path, overwrite=True, verbose="error")


def save_trials(start_of, number_of=lambda index: SIDES[:index].count(SIDES[index])):
    for index, trial in enumerate(h.trials()):
        table = {"time": start_of(index) + np.arange(128) / 128}
        table |= dict(zip(h.NAMES, trial, strict=True))
        h.save(f"{SIDES[index]}/trial{number_of(index)}.csv", table)
    return h.trials_of(pattern="{label}/trial{run}.csv")


@pytest.mark.parametrize("origin", [h.UNIX, 5000])
def test_files_of_one_trial_go_by_their_timestamps(origin):
    assert in_order(save_trials(lambda index: origin + 3 * index), "label") == (SIDES, "subject")
    blocks = save_trials(lambda index: origin + 3 * index + 600 * (SIDES[index] == "left"))
    assert in_order(blocks, "label") == (["right"] * 5 + ["left"] * 5, "subject")


@pytest.mark.parametrize(
    "start_of",
    [lambda _: 0, lambda _: h.UNIX, lambda index: 3 * SIDES[:index].count(SIDES[index])],
    ids=["a clock for each file", "one date for all", "a clock for each class"],
)
def test_numbers_that_repeat_in_each_class_are_no_order(start_of):
    trials = save_trials(start_of)
    assert in_order(trials, "label")[1] == "" and "{run}" in trials.order_doubt


def test_numbers_that_count_through_the_classes_are_an_order():
    assert in_order(save_trials(lambda _: 0, lambda index: index), "label") == (SIDES, "subject")


@pytest.mark.parametrize(
    ("pre", "post", "expected"),
    [
        (NOON, NOON + timedelta(7), ("pre", "subject")),
        (NOON, NOON - timedelta(7), ("post", "subject")),
        (NOON, NOON, ("post", "session")),
        (NOON, NOON + timedelta(seconds=3), ("post", "session")),  # as an export dates them
        (NOON.replace(1985, 1, 1, 9), NOON.replace(1985, 1, 1), ("post", "session")),
        (NOON.replace(2000, 1, 1), NOON, ("post", "session")),
        (None, NOON, ("post", "session")),
    ],
)
def test_named_sessions_go_by_true_dates_alone(pre, post, expected):
    save_dated("P1/pre/a.fif", pre)
    save_dated("P1/post/a.fif", post)
    sessions, known_within = in_order(h.trials_of(pattern="P{subject}/{session}/a.fif"), "session")
    assert (sessions[0], known_within) == expected
    raws = {"post": h.raw().set_meas_date(post), "pre": h.raw().set_meas_date(pre)}
    sessions, known_within = in_order(trials_in(from_mne({1: raws})), "session")
    assert (sessions[0], known_within) == expected


def test_dates_overrule_numbers_and_change_the_fingerprint():
    fingerprints = set()
    for hours, first in ((1, 1), (-1, 2)):
        save_dated("run1.fif", NOON)
        save_dated("run2.fif", NOON + timedelta(hours=hours))
        trials = h.trials_of(pattern="run{run}.fif")
        assert in_order(trials, "run")[0][0] == first
        fingerprints.add(trials.fingerprint)
    assert len(fingerprints) == 2


@pytest.mark.parametrize(
    ("names", "pattern", "known_within"),
    [
        ("b_2024-03-05_10.00.00 a_2024-03-05_11.00.00", None, "subject"),
        ("day9/a day10/a", "{session}/a.edf", "subject"),
        ("run9 run10", "run{run}.edf", "subject"),
        ("run1 run2", None, "subject"),
        ("calm tense", "{run}.edf", "run"),
        ("1/a 1/b 2/a", "{session}/*.edf", "run"),
    ],
)
def test_undated_files_go_by_the_dates_or_the_numbers_in_their_paths(names, pattern, known_within):
    for index, name in enumerate(names.split()):
        h.edf(f"{name}.edf", notes=h.annotations([1 + bool(index), *h.CODES[1:]]))
    trials = h.trials_of(pattern=pattern)
    labels, unit = in_order(trials, "label")
    assert unit == known_within and labels[::10] == ["1"] + ["2"] * (len(names.split()) - 1)


def test_cut_trials_are_in_their_stored_order_unless_that_is_by_class():
    mixed = trials_in(from_arrays(h.trials(), SIDES, sfreq=128))
    assert in_order(mixed, "label") == (SIDES, "subject")
    by_class = trials_in(from_arrays(h.trials(), sorted(SIDES), sfreq=128))
    assert in_order(by_class, "label")[1] == "" and "class by class" in by_class.order_doubt
    h.mat("a.mat", eeg=h.trials().reshape(5, 2, 4, 128), fs=128.0)
    assert in_order(h.trials_of(axes=["trial", "class", "channel", "sample"]), "label")[1] == ""
    h.mat("a.mat", left=h.trials()[:5], right=h.trials()[5:], fs=128.0)
    assert in_order(h.trials_of(), "label")[1] == "run"


def test_pasted_trials_that_are_sorted_by_class_go_by_their_times():
    parts = [
        pd.DataFrame(h.trials()[index].T, columns=h.NAMES).assign(
            trial=index, label=SIDES[index], time=5 * index + np.arange(128) / 128
        )
        for index in np.argsort(SIDES, kind="stable")
    ]
    h.save("a.csv", pd.concat(parts))
    assert in_order(h.trials_of(), "label") == (SIDES, "subject")


def test_a_dataset_of_ones_own_lists_its_runs_in_order():
    dataset = Recordings({(1, name, 1): recording(n) for n, name in enumerate(["pre", "post"])})
    assert in_order(trials_in(dataset), "session") == (["pre"] * 20 + ["post"] * 20, "subject")
