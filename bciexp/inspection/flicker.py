"""The response to a flicker: its peak in the spectrum, its phase, and when it is there."""

from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from bciexp.dsp import Array
from bciexp.inspection.class_means import class_means
from bciexp.paradigms.layout import Layout, Span

_STEP_HZ = 0.05
_NEIGHBOURS_HZ = 3.0
_COURSE_S = 1.0


class Flicker(NamedTuple):
    """At one subject's best channel, which is chosen without the labels. NaN for a lacking class.

    Attributes
    ----------
    frequencies : (n_frequencies,)
    ratios : (n_classes, n_frequencies), the power over that of the frequencies around
    locking : (n_classes, n_frequencies), the phase-locking value, from 0 to 1
    counts : (n_classes,), of trials
    times : (n_times,)
    courses : (n_classes, n_flickers, n_times), the power at each class's frequency over its mean
    """

    channel: str
    frequencies: Array
    ratios: Array
    locking: Array
    counts: Array
    times: Array
    courses: Array


def flickers_in(layout: Layout) -> dict[str, float]:
    """The classes that have a frequency, lowest first."""
    return {name: hz for name, hz in layout.frequencies if 0 < hz < layout.sfreq / 2}


def flicker_of(
    signals: Array, codes: Array, n_classes: int, layout: Layout, times: Array, window: Span
) -> Flicker | None:
    """From trials (n_trials, n_channels, n_samples), their ``codes`` and their ``times``."""
    inside = (window[0] <= times) & (times < window[1])
    hz = np.array(list(flickers_in(layout).values()))
    if not len(signals) or not len(hz) or inside.sum() < 8:
        return None
    grid = _frequency_grid(hz, layout.sfreq)
    waves = np.exp(-2j * np.pi * np.outer(times[inside], grid)) * np.hanning(inside.sum())[:, None]
    peaks = np.abs(grid - hz[:, None]).argmin(axis=1)

    def spectra(channel: int) -> Array:
        return np.asarray(signals[:, channel, inside] @ waves)

    def strength(channel: int) -> float:
        return float(_ratios(np.abs(spectra(channel)), grid)[peaks].mean())

    best = max(range(signals.shape[1]), key=strength)
    found, step = spectra(best), max(round(layout.sfreq / 20), 1)
    taper = np.hanning(min(round(_COURSE_S * layout.sfreq), len(times) // 2))
    shifted = signals[:, best, None] * np.exp(-2j * np.pi * np.outer(hz, times))
    power = np.abs(fftconvolve(shifted, taper[None, None], "valid", axes=-1)[..., ::step]) ** 2
    power /= np.maximum(power.mean(axis=(0, 2), keepdims=True), 1e-300)
    counts = np.bincount(codes, minlength=n_classes)
    ratios, locking = np.full((2, n_classes, len(grid)), np.nan)
    courses = class_means(power, codes, n_classes)
    for code in np.flatnonzero(counts):
        of_class = found[codes == code]
        ratios[code] = _ratios(np.abs(of_class), grid)
        locking[code] = np.abs(np.exp(1j * np.angle(of_class)).mean(axis=0))
    centres = (times[: len(times) - len(taper) + 1] + len(taper) / 2 / layout.sfreq)[::step]
    return Flicker(layout.channels[best], grid, ratios, locking, counts, centres, courses)


def _frequency_grid(hz: Array, sfreq: float) -> Array:
    """From below the flickers to their second harmonics, short of mains hum where they allow."""
    top = min(max(2 * hz.max() + 2, 30), 48 if hz.max() < 45 else np.inf, 0.49 * sfreq)
    lowest, highest = max(hz.min() - 5, 2), max(top, hz.max())
    return np.arange(round(lowest / _STEP_HZ), round(highest / _STEP_HZ) + 1) * _STEP_HZ


def _ratios(amplitudes: Array, grid: Array) -> Array:
    """The power of the trials' mean amplitude, over the median at the frequencies around."""
    power = amplitudes.mean(axis=0) ** 2
    around = np.where(np.abs(grid - grid[:, None]) <= _NEIGHBOURS_HZ, power, np.nan)
    return np.asarray(power / np.maximum(np.nanmedian(around, axis=1), 1e-300))
