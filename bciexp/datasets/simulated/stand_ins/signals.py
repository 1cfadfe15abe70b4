"""The signals of stand-ins, whose effects are strong enough to find in a few trials."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator, default_rng

from bciexp.datasets.simulated.sources import Head, flicker_sources, imagery_sources, on_scalp
from bciexp.dsp import Array

# Each class weakens the rhythm below one electrode.
_SITES = {
    "left": "C4",
    "right": "C3",
    "foot": "Cz",
    "both": "Fz",
    "word": "F3",
    "sub": "P3",
    "nav": "P4",
    "rest": "Oz",
}


@dataclass(frozen=True)
class Timing:
    """The layout of a run, in seconds: the first cue, the time between cues, and the task."""

    sfreq: int
    first: float
    period: float
    task: float
    tail: float = 3

    def cues(self, count: int) -> list[int]:
        return [round((self.first + self.period * index) * self.sfreq) for index in range(count)]

    def n_samples(self, count: int) -> int:
        return self.cues(count)[-1] + round((self.task + self.tail) * self.sfreq)


def shuffled(classes: Sequence[object], each: int, *seeds: int) -> Array:
    """Each class ``each`` times, in a random order: (n_trials,)."""
    return default_rng(seeds).permutation(np.repeat(np.array(classes), each))


def imagery(tasks: Sequence[str], channels: Sequence[str], timing: Timing, *seeds: int) -> Array:
    """A run in microvolts. The first two ``seeds`` choose the person.

    It is (n_channels, n_samples).
    """
    person, rng = _generators(seeds)
    head = Head(list(_SITES.values()), person)
    weakened, cues = [list(_SITES).index(task) for task in tasks], timing.cues(len(tasks))
    shape = len(_SITES), timing.n_samples(len(tasks))
    sources = imagery_sources(weakened, cues, shape, timing.task, timing.sfreq, 1, person, rng)
    # The rhythms of the mental tasks would blur those of the movements, so they are faint without.
    gains = [
        [4 if "word" in tasks or site not in ("F3", "P3", "P4") else 1] for site in _SITES.values()
    ]
    return on_scalp(np.array(gains) * sources, head.mixing(channels, person), timing.sfreq, rng)


def flicker(shown: Sequence[float], channels: Sequence[str], timing: Timing, *seeds: int) -> Array:
    """A run (n_channels, n_samples) in microvolts."""
    person, rng = _generators(seeds)
    head, cues = Head(["Oz", "POz"], person), timing.cues(len(shown))
    n_samples = timing.n_samples(len(shown))
    sources = flicker_sources(shown, cues, n_samples, timing.task, timing.sfreq, 6, person, rng)
    return on_scalp(sources, head.mixing(channels, person), timing.sfreq, rng)


def _generators(seeds: Sequence[int]) -> tuple[Generator, Generator]:
    return default_rng(seeds[:2]), default_rng([*seeds, 1])
