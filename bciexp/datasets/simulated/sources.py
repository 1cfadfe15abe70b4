"""The model behind all simulated EEG: sources in a head, mixed onto the scalp.

A few *task sources* lie below named electrodes and carry the effect, such as a rhythm that weakens
or a response to a flicker. Forty background sources and the sensors add noise. The order of the
random draws is fixed, as the same seed must always give the same recordings.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from bciexp.data.electrodes import TEMPLATE_CENTRE, positions
from bciexp.dsp import Array

CAPS = {
    8: "FC3 FC4 C3 Cz C4 CP3 CP4 Pz",
    22: "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz",
    64: "FC5 FC3 FC1 FCz FC2 FC4 FC6 C5 C3 C1 Cz C2 C4 C6 CP5 CP3 CP1 CPz CP2 CP4 CP6 Fp1 Fpz "
    "Fp2 AF7 AF3 AFz AF4 AF8 F7 F5 F3 F1 Fz F2 F4 F6 F8 FT7 FT8 T7 T8 T9 T10 TP7 TP8 P7 P5 P3 "
    "P1 Pz P2 P4 P6 P8 PO7 PO3 POz PO4 PO8 O1 Oz O2 Iz",
}
"""The electrodes of a cap of each size."""
FLICKER_SITES = ("Oz", "POz")
"""The electrodes above the two `flicker_sources`."""
_N_BACKGROUND = 40
_TASK_SOURCE_RADIUS = 0.68  # as a share of the distance from the head's centre to the electrode
_RAMP_S = 0.5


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

    def cues(self, n_trials: int) -> list[int]:
        return [round((self.first + self.period * trial) * self.sfreq) for trial in range(n_trials)]

    def n_samples(self, n_trials: int) -> int:
        return self.cues(n_trials)[-1] + round((self.task + self.tail) * self.sfreq)


class Head:
    """One subject's head model: the sources, and their projection to the electrodes.

    Sources are current dipoles in a uniform conductor, and lengths are in metres. The task sources
    come first. They lie ``below`` the given electrodes, displaced by about 6 mm and tilted. The
    background sources are scattered over the upper half of the head.
    """

    def __init__(self, below: Sequence[str], rng: Generator) -> None:
        task_locations = (positions(below) - TEMPLATE_CENTRE) * _TASK_SOURCE_RADIUS
        task_locations = task_locations + rng.normal(0, 0.006, (len(below), 3))
        background = _unit_vectors(rng.normal(size=(_N_BACKGROUND, 3)))
        background[:, 2] = np.abs(background[:, 2])  # the upper half
        background *= rng.uniform(0.03, 0.065, (_N_BACKGROUND, 1))  # distance from the centre
        self._locations = np.vstack([task_locations, background])
        tilts = rng.normal(0, 0.3, self._locations.shape)
        # Each dipole points outwards, apart from its random tilt.
        self._directions = _unit_vectors(_unit_vectors(self._locations) + tilts)

    def mixing(self, channels: Sequence[str], rng: Generator) -> Array:
        """Return the mixing matrix (n_channels, n_sources) for one placement of the cap.

        Each placement shifts the cap by about 3 mm and changes every electrode's gain by about 15%.
        Each source is scaled to about 1 where it is strongest on a full cap.
        """
        shift = rng.normal(0, 0.003, 3) * (1, 1, 0)  # horizontal only
        peak_potentials = np.abs(self._potentials(positions(CAPS[64].split()) + shift)).max(axis=0)
        electrode_gains = rng.lognormal(0, 0.15, (len(channels), 1))
        return electrode_gains * self._potentials(positions(channels) + shift) / peak_potentials

    def _potentials(self, electrodes: Array) -> Array:
        """Return the dipoles' potentials (n_electrodes, n_sources) at points (n_electrodes, 3)."""
        offsets = electrodes[:, None] - TEMPLATE_CENTRE - self._locations
        # A dipole with direction d has the potential (r · d) / |r|³ at the offset r.
        return (offsets * self._directions).sum(axis=-1) / np.linalg.norm(offsets, axis=-1) ** 3


def coloured_noise(
    rng: Generator, shape: tuple[int, int], sfreq: float, amplitude: Callable[[Array], Array]
) -> Array:
    """Draw noise (n_rows, n_samples) of unit variance, with the spectrum ``amplitude(hz)``."""
    weights = amplitude(np.fft.rfftfreq(shape[1], 1 / sfreq))
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(shape)) * weights, shape[1])
    return noise / noise.std(axis=1, keepdims=True)


def imagery_sources(
    weakened: Sequence[int],
    n_sources: int,
    timing: Timing,
    effect: float,
    person_rng: Generator,
    run_rng: Generator,
) -> Array:
    """Simulate mu and beta rhythms (n_sources, n_samples), one of which weakens in each trial.

    Parameters
    ----------
    weakened : for each trial, the index of the source that weakens
    effect : the share of its amplitude that this source loses, in a person of typical skill
    person_rng : draws the person's mu frequency, skill and amplitudes, which all runs share
    run_rng : draws the noise and the variation between trials
    """
    mu_hz = person_rng.uniform(9, 12.5)
    skill = person_rng.uniform(0.4, 1.6)  # scales the effect
    microvolts = person_rng.lognormal(np.log(5), 0.3, (n_sources, 1))  # median 5 µV

    def spectrum(hz: Array) -> Array:  # two peaks, about 1.5 Hz and 3 Hz wide
        mu = np.exp(-(((hz - mu_hz) / 1.5) ** 2))
        beta = np.exp(-(((hz - 2 * mu_hz) / 3) ** 2))
        return mu + 0.4 * beta

    shape = n_sources, timing.n_samples(len(weakened))
    rhythms = microvolts * coloured_noise(run_rng, shape, timing.sfreq, spectrum)
    envelope = _task_envelope(timing)
    for cue, source in zip(timing.cues(len(weakened)), weakened, strict=True):
        gains = run_rng.lognormal(0, 0.15, (n_sources, 1))  # variation between trials
        gains[source] *= max(1 - effect * skill, 0)
        # Fade from a factor of 1, where the envelope is 0, to `gains`, where it is 1.
        rhythms[:, cue : cue + len(envelope)] *= 1 + (gains - 1) * envelope
    return rhythms


def flicker_sources(
    frequencies: Sequence[float],
    timing: Timing,
    microvolts: float,
    person_rng: Generator,
    run_rng: Generator,
) -> Array:
    """Simulate two sources (2, n_samples): the response to a flicker, and an alpha rhythm.

    The response has three harmonics, and its phase is locked to the cue.

    Parameters
    ----------
    frequencies : the flicker frequency of each trial; 0 gives no response
    microvolts : the response's amplitude in a typical person
    """
    sfreq = timing.sfreq
    delay_s = person_rng.uniform(0.1, 0.14)  # the visual latency
    alpha_hz = person_rng.uniform(9, 11.5)
    amplitude = microvolts * person_rng.uniform(0.5, 1.5)
    shape = 2, timing.n_samples(len(frequencies))
    alpha = coloured_noise(run_rng, shape, sfreq, lambda hz: np.exp(-((hz - alpha_hz) ** 2)))
    sources = 5 * alpha  # µV
    sources[0] = 0  # discard this row's alpha, as the loop below fills in the response
    envelope = _task_envelope(timing)
    time = np.arange(len(envelope)) / sfreq - delay_s
    for cue, frequency in zip(timing.cues(len(frequencies)), frequencies, strict=True):
        harmonics = (k for k in (1, 2, 3) if k * frequency < sfreq / 2)
        wave = sum(np.sin(2 * np.pi * k * frequency * time) / k for k in harmonics)
        trial_amplitude = amplitude * run_rng.lognormal(0, 0.2)
        sources[0, cue : cue + len(envelope)] = trial_amplitude * envelope * wave
    return sources


def _task_envelope(timing: Timing) -> Array:
    """Return a task's envelope (n_samples,): it ramps up from 0 to 1, and down at the end."""
    time = np.arange(round(timing.task * timing.sfreq)) / timing.sfreq
    return np.clip(np.minimum(time, timing.task - time) / _RAMP_S, 0, 1)


def on_scalp(task_sources: Array, mixing: Array, sfreq: float, rng: Generator) -> Array:
    """Mix the task sources with 1/f background and sensor noise, into (n_channels, n_samples).

    Parameters
    ----------
    task_sources : (n_task_sources, n_samples), in microvolts
    mixing : (n_channels, n_sources), from `Head.mixing`
    """
    n_samples = task_sources.shape[1]
    shape = _N_BACKGROUND, n_samples
    # The power falls as 1/f above 0.5 Hz, and is flat below.
    pink_noise = coloured_noise(rng, shape, sfreq, lambda hz: np.maximum(hz, 0.5) ** -0.5)
    background = 7 * pink_noise  # µV
    # Each source's amplitude drifts, as in real EEG: a new gain is drawn every 3 s.
    knots = np.arange(0, n_samples + 3 * sfreq, 3 * sfreq)
    for source in background:
        source *= np.interp(np.arange(n_samples), knots, rng.lognormal(0, 0.3, len(knots)))
    sensor_noise = 1.5 * rng.standard_normal((len(mixing), n_samples))  # µV
    return mixing @ np.vstack([task_sources, background]) + sensor_noise


def _unit_vectors(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
