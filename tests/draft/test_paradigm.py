"""The window and the kind of paradigm that a draft chooses."""

import numpy as np
import pytest

from bciexp import BciexpError
from bciexp.data.event_codes import relabelled
from bciexp.data.recording import Reading, RecordedEvent, Recording
from bciexp.draft.paradigm import design_of

RATE = 128


def design(labels, seconds, waves=None, end=None, seed=0):
    """Draft for noise with a cue every ``seconds``. ``waves`` gives a class's signal by time."""
    rng = np.random.default_rng(seed)
    step = round(seconds * RATE)
    signals = rng.normal(size=(4, step * (len(labels) + 1))).cumsum(axis=1) / 5
    signals += rng.normal(size=signals.shape)
    events = [RecordedEvent(step * n, label) for n, label in enumerate(labels, 1)]
    for event in events:
        if event.code in (waves or {}):
            signals[1, event.sample :][:step] += waves[event.code](np.arange(step) / RATE, rng)
    if end:
        events = sorted(events + [RecordedEvent(one.sample + end * RATE, "9") for one in events])
    cues, codes = [one.sample for one in events], [one.code for one in events]
    recording = Recording(signals, RATE, list("abcd"), cues, codes, reading=Reading(events=events))
    classes = sorted(set(labels))
    return design_of([relabelled(recording, {name: name for name in classes})], classes)


def sine(hz, size=0.5):
    return lambda times, rng: size * np.sin(2 * np.pi * (hz * times + rng.random()))


@pytest.mark.parametrize(
    ("seconds", "end", "window"),
    [(9, None, (0.5, 4)), (9, 3, (0.5, 3)), (9, 1, (0.5, 4)), (2.7, None, (0.5, 2.5))],
)
def test_the_window_lasts_until_the_trials_end(seconds, end, window):
    assert design(["1", "2"] * 10, seconds, end=end).window == window


def test_flicker_is_found_in_the_signal_whatever_the_codes():
    found = design(["1", "2", "3"] * 20, 4, {"1": sine(8.57), "2": sine(15)})
    assert (found.name, found.frequencies) == ("ssvep", {"1": 8.57, "2": 15})


@pytest.mark.parametrize("seed", range(20))
def test_a_rhythm_that_a_task_changes_is_no_flicker(seed):
    def rhythm(hz, size):
        return lambda times, rng: sine(rng.normal(hz, 0.4), size)(times, rng)

    waves = {"10": rhythm(10, 4), "12": rhythm(10, 1)} if seed % 2 else {}
    assert design(["10", "12"] * 30, 4, waves, seed=seed).name == "motor_imagery"


def test_a_rare_event_among_quick_ones_is_the_target():
    found = design(["2", "2", "2", "2", "1"] * 20, 0.5)
    assert (found.name, found.classes, found.window) == ("erp", ["2", "1"], (0, 0.8))


def test_flashes_without_targets_are_no_classes():
    with pytest.raises(BciexpError, match="like a speller's flashes"):
        design(list("123456") * 20, 0.2)
