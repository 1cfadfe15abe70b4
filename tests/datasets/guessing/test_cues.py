"""Cues are told from other events by how they behave."""

import numpy as np
import pytest

from bciexp.data.recording import RecordedEvent
from bciexp.datasets.guessing.cues import EventRun, find_cues


def run_of(timed_codes, subject=1):
    events = [RecordedEvent(round(100 * seconds), code) for seconds, code in sorted(timed_codes)]
    return EventRun(subject, events, sfreq=100, is_cut=False)


def trials(classes, others=(), seconds=8):
    """Space the cues evenly. ``others`` come with each, as seconds from the cue and a code."""
    return [
        (5 + seconds * number + offset, code.format(cue=cue))
        for number, cue in enumerate(classes)
        for offset, code in [(0, cue), *others]
    ]


@pytest.mark.parametrize("seed", range(60))
def test_the_classes_of_a_random_protocol_whose_codes_say_nothing(seed):
    rng = np.random.default_rng(seed)
    codes = iter(map(str, rng.permutation(90) + 1))
    classes = [next(codes) for _ in range(rng.integers(2, 6))]
    fixed = [(offset, next(codes)) for offset in (-2, -1, 0, 4, 5) if rng.random() < 0.5]
    first, last, press = (next(codes) for _ in range(3))
    runs = []
    for _ in range(rng.integers(1, 4)):
        events = trials(rng.permutation(classes * int(rng.integers(6, 12))).tolist(), fixed)
        end = max(events)[0]
        if seed % 3 == 0:
            events += [(seconds, press) for seconds in rng.uniform(5, end, 6)]
        runs.append(run_of([*events, *[(0, first), (end + 9, last)] * (seed % 2)]))
    cues = find_cues(runs)
    assert cues.classes == sorted(classes) and cues.is_sure


ORDER = np.random.default_rng(0).permutation([0, 1] * 10)


@pytest.mark.parametrize(
    ("classes", "others"),
    [
        (["go", "stop"], [(-1, "beep")]),
        (["left", "right"], [(4, "{cue}_end")]),
        (["start_1", "start_2"], [(4, "end_{cue}")]),
        (["cue 1", "cue 2"], [(-2, "trial_start #"), (3, "cue_stop")]),
        (["1", "2"], [(4, "1{cue}")]),
        (["left", "right"], [(-1, "prepare {cue}")]),
    ],
)
def test_classes_beside_events_that_follow_them(classes, others):
    run = run_of(trials([classes[index] for index in ORDER], others))
    assert find_cues([run] * 3).classes == classes


def test_classes_in_a_fixed_order_with_one_end():
    run = run_of([*trials(["7.5Hz", "10Hz", "12Hz"], [(5, "stop")]), (40, "done")])
    assert find_cues([run] * 4).classes == ["10hz", "12hz", "7.5hz"]


def test_classes_that_come_in_blocks_or_in_runs_of_their_own():
    assert find_cues([run_of(trials(["1"] * 10 + ["2"] * 10, [(4, "9")]))]).classes == ["1", "2"]
    assert find_cues([run_of(trials([code] * 10)) for code in "121"]).classes == ["1", "2"]


def test_a_rest_between_all_trials_is_a_class_that_a_draft_leaves_out():
    cues = find_cues([run_of(trials([["T1", "T2"][index] for index in ORDER], [(4, "T0")]))])
    assert cues.classes == ["t0", "t1", "t2"] and list(cues.others) == ["t0"]


def test_cues_and_the_stimuli_after_them_stay_apart_though_some_are_lost():
    rng = np.random.default_rng(0)
    cues = trials(rng.choice(["1", "2"], 200).tolist(), seconds=5)
    stimuli = [(at + 1.5, rng.choice(["11", "12"]).item()) for at, _ in cues if rng.random() < 0.85]
    assert find_cues([run_of(cues + stimuli)]).classes == ["1", "2"]


def test_a_start_and_an_end_are_not_surely_classes():
    assert not find_cues([run_of([(1, "1"), (30, "2")])] * 6).is_sure


def test_a_class_that_few_subjects_have_is_left_out():
    sides = [["left", "right"][index] for index in ORDER]
    runs = [run_of(trials(sides + ["feet"] * 10 * (who == 3)), who) for who in (1, 2, 3)]
    cues = find_cues(runs)
    assert cues.classes == ["left", "right"] and cues.others == {"feet": "few subjects have it"}
