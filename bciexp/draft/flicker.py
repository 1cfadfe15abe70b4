"""Find the frequencies of an SSVEP experiment's classes in its trials.

A class flickers where its spectrum has a narrow peak that the other classes lack. The rhythms of
imagery and of rest make broad peaks, and at one frequency for all classes. The evidence must be
overwhelming, so that a frequency is a fact of the experiment, and no fit to its labels' noise.
"""

from collections.abc import Mapping

import numpy as np

from bciexp.dsp import Array

_LOWEST_HZ, _HIGHEST_HZ, _STEP_HZ = 5, 45, 0.05
_LEAST_Z = 5.5  # of a peak at any frequency and channel
_LEAST_Z_AS_NAMED = 2.5  # of a peak where it is expected
_VARIANCE = np.pi**2 / 6 * 1.25  # of the log power of noise, less the mean of four neighbours
_HARMONIC_SHARE = 0.7  # a weaker peak at half the frequency is a subharmonic, not the stimulus
_MOST_TRIALS = 60  # of each class


def flicker_frequencies(
    trials: Mapping[str, Array], sfreq: float, named: Mapping[str, float]
) -> dict[str, float]:
    """Return the frequency in Hz of each class that flickers, or nothing if under half do.

    ``trials`` are (n_trials, n_channels, n_samples) by class. ``named`` has the frequencies that
    the classes' codes would be, which need less evidence.
    """
    frequencies = np.arange(_LOWEST_HZ, min(_HIGHEST_HZ, 0.4 * sfreq), _STEP_HZ)
    if len(trials) < 2 or not len(frequencies):
        return {}
    peaks = [_peaks(signals[:_MOST_TRIALS], sfreq, frequencies) for signals in trials.values()]
    counts = np.array([len(one) for one in peaks])[:, None, None]
    sums = np.array([one.sum(axis=0) for one in peaks])  # (n_classes, n_channels, n_frequencies)
    own, others = sums / counts, (sums.sum(axis=0) - sums) / (counts.sum() - counts)
    errors = np.sqrt(_VARIANCE * (1 / counts + 1 / (counts.sum() - counts)))
    z_scores = (own - np.maximum(others, 0)) / errors  # a dip of the others is no peak of this one

    def at(hz: float) -> int:
        return int(np.abs(frequencies - hz).argmin())

    as_named = [
        z_scores[row, :, at(named[name])] for row, name in enumerate(trials) if name in named
    ]
    if len(as_named) > 1 and np.sum(as_named, axis=0).max() > _LEAST_Z_AS_NAMED * len(as_named):
        return dict(named)
    # One channel serves all classes: that at which the second clearest class is clearest.
    channel = np.sort(z_scores.max(axis=-1), axis=0)[-2].argmax()
    found: dict[str, float] = {}
    for name, z in zip(trials, z_scores[:, channel], strict=True):
        hz = frequencies[z.argmax()]
        is_harmonic = hz / 2 >= _LOWEST_HZ and z[at(hz / 2)] > _HARMONIC_SHARE * z.max()
        if z.max() > _LEAST_Z:
            found[name] = _refined(trials[name][:, channel], sfreq, hz) / (2 if is_harmonic else 1)
    are_apart = np.diff(sorted(found.values())).min(initial=1) > 3 * _STEP_HZ
    return found if are_apart and len(found) >= max(2, len(trials) / 2) else {}


def _peaks(trials: Array, sfreq: float, frequencies: Array) -> Array:
    """Return the log power over that of nearby bins: (n_trials, n_channels, n_frequencies)."""
    steps = np.diff(trials)  # which evens out the spectrum
    steps -= steps.mean(axis=-1, keepdims=True)
    n_points = round(sfreq / _STEP_HZ)
    bins = np.round(frequencies / _STEP_HZ).astype(int)
    width = round(n_points / steps.shape[-1])  # the resolution, in steps
    neighbours = np.clip(bins + width * np.array([[-3], [-2], [2], [3]]), 1, n_points // 2)
    powers = (np.log(np.abs(np.fft.rfft(trial, n_points)) ** 2 + 1e-300) for trial in steps)
    return np.array([power[:, bins] - power[:, neighbours].mean(axis=1) for power in powers])


def _refined(trials: Array, sfreq: float, hz: float) -> float:
    """Find the top of a peak in trials (n_trials, n_samples), and round it to a usual frequency."""
    nearby = hz + np.linspace(-0.5, 0.5, 101)
    waves = np.exp(-2j * np.pi * np.outer(np.arange(1, trials.shape[-1]) / sfreq, nearby))
    top = nearby[np.abs(np.diff(trials) @ waves).mean(axis=0).argmax()]
    usual = min(round(2 * top) / 2, 60 / round(60 / top), key=lambda one: abs(one - top))
    return round(float(usual if abs(usual - top) < max(0.08, top / 200) else round(top, 1)), 2)
