"""The signals of stand-ins, whose effects are strong enough to find in a few trials."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator, default_rng

from bciexp.datasets.simulated.sources import (
    FLICKER_SITES,
    Head,
    Timing,
    flicker_sources,
    imagery_sources,
    on_scalp,
)
from bciexp.dsp import Array

NamedFiles = Iterator[tuple[str, bytes]]
"""The path of each file below the stand-in's folder, with its content."""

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


def shuffled(classes: Sequence[object], each: int, *seeds: int) -> Array:
    """Each class ``each`` times, in a random order: (n_trials,)."""
    return default_rng(seeds).permutation(np.repeat(np.array(classes), each))


def imagery(tasks: Sequence[str], channels: Sequence[str], timing: Timing, *seeds: int) -> Array:
    """A run in microvolts. The first two ``seeds`` choose the person.

    It is (n_channels, n_samples).
    """
    person, rng = _generators(seeds)
    head = Head(list(_SITES.values()), person)
    weakened = [list(_SITES).index(task) for task in tasks]
    sources = imagery_sources(weakened, len(_SITES), timing, 1, person, rng)
    # The rhythms of the mental tasks would blur those of the movements. So they are faint in a
    # run that has no such task.
    faint = () if "word" in tasks else ("word", "sub", "nav")
    gains = [[1 if task in faint else 4] for task in _SITES]
    return on_scalp(np.array(gains) * sources, head.mixing(channels, person), timing.sfreq, rng)


def flicker(shown: Sequence[float], channels: Sequence[str], timing: Timing, *seeds: int) -> Array:
    """A run (n_channels, n_samples) in microvolts."""
    person, rng = _generators(seeds)
    head = Head(FLICKER_SITES, person)
    sources = flicker_sources(shown, timing, 6, person, rng)
    return on_scalp(sources, head.mixing(channels, person), timing.sfreq, rng)


def _generators(seeds: Sequence[int]) -> tuple[Generator, Generator]:
    """That of the person, and that of the run."""
    return default_rng(seeds[:2]), default_rng([*seeds, 1])
