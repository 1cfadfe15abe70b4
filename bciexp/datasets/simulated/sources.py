"""The parts that simulated datasets share: a head, and the background activity in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from bciexp.data.electrodes import CENTRE, positions
from bciexp.dsp import Array

CAPS = {
    8: "FC3 FC4 C3 Cz C4 CP3 CP4 Pz",
    22: "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz",
    64: "FC5 FC3 FC1 FCz FC2 FC4 FC6 C5 C3 C1 Cz C2 C4 C6 CP5 CP3 CP1 CPz CP2 CP4 CP6 Fp1 Fpz "
    "Fp2 AF7 AF3 AFz AF4 AF8 F7 F5 F3 F1 Fz F2 F4 F6 F8 FT7 FT8 T7 T8 T9 T10 TP7 TP8 P7 P5 P3 "
    "P1 Pz P2 P4 P6 P8 PO7 PO3 POz PO4 PO8 O1 Oz O2 Iz",
}
FLICKER_SITES = ("Oz", "POz")
"""The electrodes above the two `flicker_sources`."""
_BACKGROUND_SOURCES = 40


@dataclass(frozen=True)
class Timing:
    """When things happen in a run, in seconds.

    Attributes
    ----------
    first : the time of the first cue
    period : from one cue to the next
    task : how long a task lasts
    tail : from the end of the last task to the end of the run
    """

    sfreq: int
    first: float
    period: float
    task: float
    tail: float = 3

    def cues(self, count: int) -> list[int]:
        return [round((self.first + self.period * index) * self.sfreq) for index in range(count)]

    def n_samples(self, count: int) -> int:
        return self.cues(count)[-1] + round((self.task + self.tail) * self.sfreq)


class Head:
    """One subject's sources, and the way that they reach the electrodes.

    Sources are current dipoles in a uniform conductor. The named ones lie below the given
    electrodes, displaced by about 6 mm and tilted; the others are scattered.
    """

    def __init__(self, below: Sequence[str], rng: Generator) -> None:
        named = (positions(below) - CENTRE) * 0.68 + rng.normal(0, 0.006, (len(below), 3))
        scattered = _unit(rng.normal(size=(_BACKGROUND_SOURCES, 3)))
        scattered[:, 2] = np.abs(scattered[:, 2])
        scattered *= rng.uniform(0.03, 0.065, (_BACKGROUND_SOURCES, 1))
        self._sources = np.vstack([named, scattered])
        self._moments = _unit(_unit(self._sources) + rng.normal(0, 0.3, self._sources.shape))

    def mixing(self, channels: Sequence[str], rng: Generator) -> Array:
        """Gains ``(n_channels, n_sources)`` for one fitting of the cap.

        Each fitting shifts the cap by about 3 mm and changes every electrode's gain by about 15%.
        """
        shift = rng.normal(0, 0.003, 3) * (1, 1, 0)
        peaks = np.abs(self._field(positions(CAPS[64].split()) + shift)).max(axis=0)
        gains = rng.lognormal(0, 0.15, (len(channels), 1))
        return gains * self._field(positions(channels) + shift) / peaks

    def _field(self, electrodes: Array) -> Array:
        offsets = electrodes[:, None] - CENTRE - self._sources
        return (offsets * self._moments).sum(axis=-1) / np.linalg.norm(offsets, axis=-1) ** 3


def coloured_noise(
    rng: Generator, shape: tuple[int, int], sfreq: float, amplitude: Callable[[Array], Array]
) -> Array:
    """Rows of unit variance whose spectrum has the given amplitude at each frequency.

    ``shape`` is (n_rows, n_samples).
    """
    weights = amplitude(np.fft.rfftfreq(shape[1], 1 / sfreq))
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(shape)) * weights, shape[1])
    return noise / noise.std(axis=1, keepdims=True)


def imagery_sources(
    weakened: Sequence[int],
    n_sources: int,
    timing: Timing,
    effect: float,
    person: Generator,
    rng: Generator,
) -> Array:
    """Mu and beta rhythms (n_sources, n_samples). ``weakened`` has a source for each trial."""
    peak, skill = person.uniform(9, 12.5), person.uniform(0.4, 1.6)
    levels = person.lognormal(np.log(5), 0.3, (n_sources, 1))

    def spectrum(f: Array) -> Array:
        return np.exp(-(((f - peak) / 1.5) ** 2)) + 0.4 * np.exp(-(((f - 2 * peak) / 3) ** 2))

    shape = n_sources, timing.n_samples(len(weakened))
    rhythms, ramp = levels * coloured_noise(rng, shape, timing.sfreq, spectrum), _ramp(timing)
    for cue, source in zip(timing.cues(len(weakened)), weakened, strict=True):
        gains = rng.lognormal(0, 0.15, (n_sources, 1))
        gains[source] *= max(1 - effect * skill, 0)
        rhythms[:, cue : cue + len(ramp)] *= 1 + (gains - 1) * ramp
    return rhythms


def flicker_sources(
    frequencies: Sequence[float],
    timing: Timing,
    microvolts: float,
    person: Generator,
    rng: Generator,
) -> Array:
    """A response with three harmonics, locked to each cue, and alpha: ``(n_sources, n_samples)``.

    A frequency of 0 gives no response.
    """
    sfreq, n_samples = timing.sfreq, timing.n_samples(len(frequencies))
    delay, peak = person.uniform(0.1, 0.14), person.uniform(9, 11.5)
    level = microvolts * person.uniform(0.5, 1.5)
    sources = 5 * coloured_noise(rng, (2, n_samples), sfreq, lambda f: np.exp(-((f - peak) ** 2)))
    sources[0], ramp = 0, _ramp(timing)
    time = np.arange(len(ramp)) / sfreq - delay
    for cue, frequency in zip(timing.cues(len(frequencies)), frequencies, strict=True):
        harmonics = (k for k in (1, 2, 3) if k * frequency < sfreq / 2)
        wave = sum(np.sin(2 * np.pi * k * frequency * time) / k for k in harmonics)
        sources[0, cue : cue + len(ramp)] = level * rng.lognormal(0, 0.2) * ramp * wave
    return sources


def _ramp(timing: Timing) -> Array:
    """A task's strength, which rises over its first half second and falls over its last."""
    time = np.arange(round(timing.task * timing.sfreq)) / timing.sfreq
    return np.clip(np.minimum(time, timing.task - time) / 0.5, 0, 1)


def on_scalp(named: Array, mixing: Array, sfreq: float, rng: Generator) -> Array:
    """Mix the named sources with 1/f background sources and sensor noise, in microvolts.

    From ``named`` (n_named, n_samples) and ``mixing`` (n_channels, n_sources) to (n_channels,
    n_samples).
    """
    n_samples = named.shape[1]
    background = 7 * coloured_noise(
        rng, (_BACKGROUND_SOURCES, n_samples), sfreq, lambda f: np.maximum(f, 0.5) ** -0.5
    )
    # Each source's level drifts over a few seconds, as in real EEG.
    knots = np.arange(0, n_samples + 3 * sfreq, 3 * sfreq)
    for source in background:
        source *= np.interp(np.arange(n_samples), knots, rng.lognormal(0, 0.3, len(knots)))
    sensors = 1.5 * rng.standard_normal((len(mixing), n_samples))
    return mixing @ np.vstack([named, background]) + sensors


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
