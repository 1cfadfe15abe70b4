"""How one subject's EEG responds to each class: in the sensorimotor rhythms, or to a flicker.

Both are measured on trials that reach beyond the paradigm's window, so that one can see when the
response begins. Wherever a subject lacks a class, that class's values are NaN.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from bciexp.data.electrodes import MOTOR_STRIP, channel_index, distances, electrode_of
from bciexp.dsp import Array
from bciexp.paradigms.layout import Layout, Span

RHYTHM_BAND = 8.0, 30.0
RHYTHM_BAND_TEXT = f"{RHYTHM_BAND[0]:g}-{RHYTHM_BAND[1]:g} Hz"
TINY = 1e-300
"""The least value that is divided by, or whose logarithm is taken. A flat channel has 0."""

_MAP_FREQUENCIES = np.arange(4.0, 37.0, 2.0)
_MAP_STEP_S = 0.05
_WAVELET_S = 0.5
_FEWEST_TO_AVERAGE = 16  # channels, for a common average reference
_MOST_MAPPED_CHANNELS = 5

_SPECTRUM_STEP_HZ = 0.05
_NEIGHBOURS_HZ = 3.0
_COURSE_WINDOW_S = 1.0
_COURSE_RATE_HZ = 20


@dataclass(frozen=True, kw_only=True)
class SubjectTrials:
    """One subject's trials, cut with a margin around the paradigm's window.

    Attributes
    ----------
    signals : (n_trials, n_channels, n_samples)
    codes : (n_trials,), the position of each trial's class
    times : (n_samples,), in seconds from the cue
    """

    signals: Array
    codes: Array
    n_classes: int
    layout: Layout
    times: Array
    window: Span

    @property
    def is_in_window(self) -> Array:
        """Whether each sample lies in the paradigm's window: (n_samples,)."""
        return np.asarray((self.window[0] <= self.times) & (self.times < self.window[1]))


def class_means(values: Array, codes: Array, n_classes: int) -> Array:
    """Average ``values`` (n_trials, ...) over the trials of each class, into (n_classes, ...)."""
    means = np.full((n_classes, *values.shape[1:]), np.nan)
    for code in np.unique(codes):
        means[code] = values[codes == code].mean(axis=0)
    return means


class Rhythms(NamedTuple):
    """The power of the sensorimotor rhythms, which drops when a movement is imagined (ERD).

    Powers are natural logarithms, so that a few artifacts cannot dominate a mean.

    Attributes
    ----------
    times, frequencies : the axes of the maps, (n_times,) and (n_frequencies,)
    maps : (n_classes, n_mapped, n_frequencies, n_times), at the `mapped_channels`
    powers : (n_trials, n_channels), in the `RHYTHM_BAND` and in the window
    codes : (n_trials,), the position of each trial's class
    """

    times: Array
    frequencies: Array
    maps: Array
    powers: Array
    codes: Array


def mapped_channels(channels: Sequence[str]) -> list[int]:
    """Choose the channels at C3, Cz and C4, or else the nearest, or else a few from the list."""
    c3, cz, c4 = (channel_index(name, channels) for name in MOTOR_STRIP)
    if c3 is not None and c4 is not None:
        return [c3, c4] if cz is None else [c3, cz, c4]
    electrodes = {
        index: site for index, name in enumerate(channels) if (site := electrode_of(name))
    }
    if len(channels) <= _MOST_MAPPED_CHANNELS or len(electrodes) < 3:
        spread = np.linspace(0, len(channels) - 1, min(len(channels), _MOST_MAPPED_CHANNELS))
        return sorted(set(spread.astype(int).tolist()))
    indices = list(electrodes)
    nearest = distances(MOTOR_STRIP, list(electrodes.values())).argmin(axis=1)
    return list(dict.fromkeys(indices[position] for position in nearest))


def measure_rhythms(trials: SubjectTrials) -> Rhythms | None:
    """Measure the rhythms. Return None without trials, or if they have too few samples."""
    from mne.time_frequency import morlet

    signals, times, sfreq = trials.signals, trials.times, trials.layout.sfreq
    frequencies = _MAP_FREQUENCIES[0.45 * sfreq > _MAP_FREQUENCIES]
    n_window_samples = trials.is_in_window.sum()
    if not len(signals) or len(frequencies) < 4 or n_window_samples < sfreq / 8:
        return None
    if signals.shape[1] >= _FEWEST_TO_AVERAGE:
        signals = signals - signals.mean(axis=1, keepdims=True)

    mapped = signals[:, mapped_channels(trials.layout.channels)]
    # Near its ends, a trial has too little signal for a wavelet.
    edge = min(round(_WAVELET_S / 2 * sfreq), len(times) // 4)
    kept = slice(edge, len(times) - edge, max(round(_MAP_STEP_S * sfreq), 1))
    maps = np.full((trials.n_classes, mapped.shape[1], len(frequencies), len(times[kept])), np.nan)
    wavelets = morlet(sfreq, frequencies, n_cycles=frequencies * _WAVELET_S, zero_mean=True)
    for row, wavelet in enumerate(wavelets):
        filtered = fftconvolve(mapped, wavelet[None, None], "same", axes=-1)[..., kept]
        maps[:, :, row] = class_means(_log(np.abs(filtered) ** 2), trials.codes, trials.n_classes)

    tapered = signals[..., trials.is_in_window] * np.hanning(n_window_samples)
    spectra = np.abs(np.fft.rfft(tapered)) ** 2
    bins = np.fft.rfftfreq(n_window_samples, 1 / sfreq)
    is_in_band = (RHYTHM_BAND[0] <= bins) & (bins <= RHYTHM_BAND[1])
    powers = _log(spectra[..., is_in_band].sum(axis=-1))
    return Rhythms(times[kept], frequencies, maps, powers, trials.codes)


def _log(powers: Array) -> Array:
    return np.asarray(np.log(np.maximum(powers, TINY)))


class FlickerResponse(NamedTuple):
    """The response to flickering lights, at the channel where it is strongest.

    That channel is chosen without the labels.

    Attributes
    ----------
    frequencies : (n_frequencies,)
    ratios : (n_classes, n_frequencies), the power over that of the frequencies around
    locking : (n_classes, n_frequencies), the phase-locking value, from 0 to 1
    counts : (n_classes,), the numbers of trials
    times : (n_times,)
    courses : (n_classes, n_flickers, n_times), the power at each flicker's frequency over its mean
    """

    channel: str
    frequencies: Array
    ratios: Array
    locking: Array
    counts: Array
    times: Array
    courses: Array


def flicker_frequencies(layout: Layout) -> dict[str, float]:
    """Return the frequency of each class that has one below the Nyquist limit, lowest first."""
    return {name: hz for name, hz in layout.frequencies if 0 < hz < layout.sfreq / 2}


def measure_flicker_response(trials: SubjectTrials) -> FlickerResponse | None:
    """Measure the response to the flickers. Return None without trials, flickers or samples."""
    signals, is_in_window = trials.signals, trials.is_in_window
    flicker_hz = np.array(list(flicker_frequencies(trials.layout).values()))
    if not len(signals) or not len(flicker_hz) or is_in_window.sum() < 8:
        return None
    grid = _frequency_grid(flicker_hz, trials.layout.sfreq)
    flicker_bins = np.abs(grid - flicker_hz[:, None]).argmin(axis=1)
    # A Fourier transform at the grid's frequencies, which lie closer than an FFT's would.
    waves = np.exp(-2j * np.pi * np.outer(trials.times[is_in_window], grid))
    waves *= np.hanning(is_in_window.sum())[:, None]

    def spectra_at(channel: int) -> Array:
        return np.asarray(signals[:, channel, is_in_window] @ waves)

    def strength_at(channel: int) -> float:
        return float(_peak_ratios(spectra_at(channel), grid)[flicker_bins].mean())

    best_channel = max(range(signals.shape[1]), key=strength_at)
    spectra = spectra_at(best_channel)
    counts = np.bincount(trials.codes, minlength=trials.n_classes)
    ratios, locking = np.full((2, trials.n_classes, len(grid)), np.nan)
    for code in np.flatnonzero(counts):
        class_spectra = spectra[trials.codes == code]
        ratios[code] = _peak_ratios(class_spectra, grid)
        locking[code] = np.abs(np.exp(1j * np.angle(class_spectra)).mean(axis=0))
    times, courses = _power_courses(trials, best_channel, flicker_hz)
    return FlickerResponse(
        channel=trials.layout.channels[best_channel],
        frequencies=grid,
        ratios=ratios,
        locking=locking,
        counts=counts,
        times=times,
        courses=courses,
    )


def _power_courses(trials: SubjectTrials, channel: int, flicker_hz: Array) -> tuple[Array, Array]:
    """Follow the power at each flicker's frequency in a sliding window.

    Return the windows' centres (n_times,), and the `FlickerResponse.courses`.
    """
    times, sfreq = trials.times, trials.layout.sfreq
    step = max(round(sfreq / _COURSE_RATE_HZ), 1)
    taper = np.hanning(min(round(_COURSE_WINDOW_S * sfreq), len(times) // 2))
    shifted_to_0_hz = trials.signals[:, channel, None] * np.exp(
        -2j * np.pi * np.outer(flicker_hz, times)
    )
    smoothed = fftconvolve(shifted_to_0_hz, taper[None, None], "valid", axes=-1)[..., ::step]
    power = np.abs(smoothed) ** 2
    power /= np.maximum(power.mean(axis=(0, 2), keepdims=True), TINY)
    centres = times[: len(times) - len(taper) + 1] + len(taper) / 2 / sfreq
    return centres[::step], class_means(power, trials.codes, trials.n_classes)


def _frequency_grid(flicker_hz: Array, sfreq: float) -> Array:
    """Span the flickers and their second harmonics, but stop short of mains hum where possible."""
    fastest = flicker_hz.max()
    below_hum = 48 if fastest < 45 else np.inf
    highest = max(min(max(2 * fastest + 2, 30), below_hum, 0.49 * sfreq), fastest)
    lowest = max(flicker_hz.min() - 5, 2)
    first, last = round(lowest / _SPECTRUM_STEP_HZ), round(highest / _SPECTRUM_STEP_HZ)
    return np.arange(first, last + 1) * _SPECTRUM_STEP_HZ


def _peak_ratios(spectra: Array, grid: Array) -> Array:
    """Divide the power of the trials' mean amplitude by the median at the frequencies around."""
    power = np.abs(spectra).mean(axis=0) ** 2
    around = np.where(np.abs(grid - grid[:, None]) <= _NEIGHBOURS_HZ, power, np.nan)
    return np.asarray(power / np.maximum(np.nanmedian(around, axis=1), TINY))
