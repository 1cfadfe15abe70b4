"""Measures one subject's recordings for `bciexp inspect`: amplitudes, spectra, ERD and SSVEP.

Epochs cover a *span* that extends beyond the paradigm's *window*, to show when a response begins.
``codes`` are the trials' class indices. Per-class results are NaN for a class that a subject lacks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve, welch

from bciexp.data.electrodes import MOTOR_STRIP, channel_index, distances, electrode_of
from bciexp.data.recording import Subject
from bciexp.data.signal_quality import amplitude_without_hum, channel_amplitudes, oddity_of
from bciexp.dsp import Array
from bciexp.dsp.filters import butterworth, sample_range
from bciexp.paradigms.layout import Layout, Span
from bciexp.paradigms.screening import overruns_recording
from bciexp.paradigms.trials import GAP, Trials, cut_run

RHYTHM_BAND = 8.0, 30.0
RHYTHM_BAND_TEXT = f"{RHYTHM_BAND[0]:g}-{RHYTHM_BAND[1]:g} Hz"
TINY = 1e-300
"""A floor for divisors and for arguments of logarithms, which are 0 on a flat channel."""

# For the time-frequency maps of ERD.
_MAP_FREQUENCIES = np.arange(4.0, 37.0, 2.0)
_MAP_STEP_S = 0.05
_WAVELET_S = 0.5
_MIN_CHANNELS_FOR_CAR = 16  # the common average reference
_MAX_MAPPED_CHANNELS = 5
_MAX_FREQUENCY_PER_SFREQ = 0.45  # safely below the Nyquist frequency
_MIN_MAP_FREQUENCIES = 4

# For the SSVEP spectra, and the time courses of power at each flicker (stimulus) frequency.
_SPECTRUM_STEP_HZ = 0.05
_NEIGHBOURS_HZ = 3.0  # a peak is compared with the frequencies within this distance
_COURSE_TAPER_S = 1.0
_COURSE_RATE_HZ = 20
_MIN_FLICKER_SAMPLES = 8

DRIFT_HZ = 1.0
"""The high-pass cut-off that removes drift from all traces and epochs."""

# The margin shown on each side of the window equals the window's length, within these limits.
_MIN_MARGIN_S = 0.75
_MAX_MARGIN_S = 1.5
_WELCH_SEGMENT_S = 2.0


class ShownTrials(NamedTuple):
    """The trials, and the times around their cues that the figures show.

    Attributes
    ----------
    window : the paradigm's window, cut short where the recordings do not hold it
    span : the window plus a margin on each side, limited to what most recordings cover
    """

    trials: Trials
    window: Span
    span: Span

    @property
    def times(self) -> Array:
        """The time (n_samples,) of each sample of the span, in seconds from the cue."""
        sfreq = self.trials.layout.sfreq
        return np.array(sample_range(self.span, sfreq)) / sfreq

    @property
    def is_in_window(self) -> Array:
        """Whether each sample (n_samples,) of the span lies in the window."""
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
    codes : (n_trials,), the index of each trial's class
    """

    times: Array
    frequencies: Array
    maps: Array
    powers: Array
    codes: Array


def mapped_channels(channels: Sequence[str]) -> list[int]:
    """Choose channel indices for the ERD maps.

    They are C3, Cz and C4 (the `MOTOR_STRIP`), or else the electrodes nearest to those. With few
    channels or unknown positions, they are spread evenly over the list.
    """
    c3, cz, c4 = (channel_index(name, channels) for name in MOTOR_STRIP)
    if c3 is not None and c4 is not None:
        return [c3, c4] if cz is None else [c3, cz, c4]
    electrodes = list(map(electrode_of, channels))
    with_position = [index for index, electrode in enumerate(electrodes) if electrode]
    if len(channels) <= _MAX_MAPPED_CHANNELS or len(with_position) < len(MOTOR_STRIP):
        spread = np.linspace(0, len(channels) - 1, min(len(channels), _MAX_MAPPED_CHANNELS))
        return sorted(set(spread.astype(int).tolist()))
    # For each of C3, Cz and C4, an index into `with_position`. Two of them may share a channel.
    nearest = distances(MOTOR_STRIP, list(filter(None, electrodes))).argmin(axis=1)
    return list(dict.fromkeys(with_position[index] for index in nearest))


def _measure_rhythms(shown: ShownTrials, signals: Array, codes: Array) -> Rhythms | None:
    """Measure the rhythms. Return None without trials, or if they have too few samples."""
    from mne.time_frequency import morlet

    times, sfreq = shown.times, shown.trials.layout.sfreq
    n_classes = len(shown.trials.classes)
    frequencies = _MAP_FREQUENCIES[_MAX_FREQUENCY_PER_SFREQ * sfreq > _MAP_FREQUENCIES]
    n_window_samples = shown.is_in_window.sum()
    is_under_one_cycle = n_window_samples < sfreq / RHYTHM_BAND[0]
    if not len(signals) or len(frequencies) < _MIN_MAP_FREQUENCIES or is_under_one_cycle:
        return None
    if signals.shape[1] >= _MIN_CHANNELS_FOR_CAR:
        signals = signals - signals.mean(axis=1, keepdims=True)

    mapped = signals[:, mapped_channels(shown.trials.layout.channels)]
    # Drop half a wavelet at each end, where edge effects lie, but keep half of the epoch.
    n_edge_samples = min(round(_WAVELET_S / 2 * sfreq), len(times) // 4)
    kept = slice(n_edge_samples, len(times) - n_edge_samples, max(round(_MAP_STEP_S * sfreq), 1))
    maps = np.full((n_classes, mapped.shape[1], len(frequencies), len(times[kept])), np.nan)
    wavelets = morlet(sfreq, frequencies, n_cycles=frequencies * _WAVELET_S, zero_mean=True)
    for frequency_index, wavelet in enumerate(wavelets):
        filtered = fftconvolve(mapped, wavelet[None, None], "same", axes=-1)[..., kept]
        maps[:, :, frequency_index] = class_means(_log(np.abs(filtered) ** 2), codes, n_classes)

    tapered = signals[..., shown.is_in_window] * np.hanning(n_window_samples)
    spectra = np.abs(np.fft.rfft(tapered)) ** 2
    bins = np.fft.rfftfreq(n_window_samples, 1 / sfreq)
    is_in_band = (RHYTHM_BAND[0] <= bins) & (bins <= RHYTHM_BAND[1])
    powers = _log(spectra[..., is_in_band].sum(axis=-1))
    return Rhythms(times[kept], frequencies, maps, powers, codes)


def _log(powers: Array) -> Array:
    return np.asarray(np.log(np.maximum(powers, TINY)))


class FlickerResponse(NamedTuple):
    """The response to flickering lights, at the channel where it is strongest.

    That channel is chosen without the labels, so the choice cannot exaggerate class differences.

    Attributes
    ----------
    frequencies : (n_frequencies,)
    ratios : (n_classes, n_frequencies), the power relative to neighbouring frequencies
    locking : (n_classes, n_frequencies), the phase-locking value, from 0 to 1
    counts : (n_classes,), the numbers of trials
    times : (n_times,)
    courses : (n_classes, n_flickers, n_times), each flicker's power over time, divided by its mean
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


def _measure_flicker_response(
    shown: ShownTrials, signals: Array, codes: Array
) -> FlickerResponse | None:
    """Measure the response to the flickers. Return None without trials, flickers or samples."""
    layout, is_in_window = shown.trials.layout, shown.is_in_window
    n_classes = len(shown.trials.classes)
    flicker_hz = np.array(list(flicker_frequencies(layout).values()))
    if not len(signals) or not len(flicker_hz) or is_in_window.sum() < _MIN_FLICKER_SAMPLES:
        return None
    grid = _frequency_grid(flicker_hz, layout.sfreq)
    flicker_bins = np.abs(grid - flicker_hz[:, None]).argmin(axis=1)
    # A Fourier transform at the grid's frequencies, which lie closer than an FFT's would.
    fourier_basis = np.exp(-2j * np.pi * np.outer(shown.times[is_in_window], grid))
    fourier_basis *= np.hanning(is_in_window.sum())[:, None]

    def spectra_at(channel: int) -> Array:
        return np.asarray(signals[:, channel, is_in_window] @ fourier_basis)

    def strength_at(channel: int) -> float:
        return float(_peak_ratios(spectra_at(channel), grid)[flicker_bins].mean())

    best_channel = max(range(signals.shape[1]), key=strength_at)
    spectra = spectra_at(best_channel)
    counts = np.bincount(codes, minlength=n_classes)
    ratios, locking = np.full((2, n_classes, len(grid)), np.nan)
    for code in np.flatnonzero(counts):
        class_spectra = spectra[codes == code]
        ratios[code] = _peak_ratios(class_spectra, grid)
        locking[code] = np.abs(np.exp(1j * np.angle(class_spectra)).mean(axis=0))
    times, power = _power_courses(shown, signals[:, best_channel], flicker_hz)
    return FlickerResponse(
        channel=layout.channels[best_channel],
        frequencies=grid,
        ratios=ratios,
        locking=locking,
        counts=counts,
        times=times,
        courses=class_means(power, codes, n_classes),
    )


def _power_courses(shown: ShownTrials, signals: Array, flicker_hz: Array) -> tuple[Array, Array]:
    """Follow the power of ``signals`` (n_trials, n_samples) at each flicker under a sliding taper.

    Return the taper's centres (n_times,), and the power (n_trials, n_flickers, n_times).
    """
    times, sfreq = shown.times, shown.trials.layout.sfreq
    step = max(round(sfreq / _COURSE_RATE_HZ), 1)
    taper = np.hanning(min(round(_COURSE_TAPER_S * sfreq), len(times) // 2))
    # Complex demodulation: shift each flicker's frequency to 0 Hz, and low-pass with the taper.
    shifted_to_0_hz = signals[:, None] * np.exp(-2j * np.pi * np.outer(flicker_hz, times))
    smoothed = fftconvolve(shifted_to_0_hz, taper[None, None], "valid", axes=-1)[..., ::step]
    power = np.abs(smoothed) ** 2
    power /= np.maximum(power.mean(axis=(0, 2), keepdims=True), TINY)
    centres = times[: len(times) - len(taper) + 1] + len(taper) / 2 / sfreq
    return centres[::step], power


def _frequency_grid(flicker_hz: Array, sfreq: float) -> Array:
    """List frequencies that cover the flickers' second harmonics, but not mains hum if possible."""
    fastest = flicker_hz.max()
    wanted_hz = max(2 * fastest + 2, 30)  # 2 Hz past the second harmonic, and at least 30 Hz
    below_hum = 48 if fastest < 45 else np.inf  # short of 50 Hz, unless a flicker is near or above
    below_nyquist = 0.49 * sfreq
    highest = max(min(wanted_hz, below_hum, below_nyquist), fastest)
    lowest = max(flicker_hz.min() - 5, 2)  # a margin of 5 Hz, but above the drift
    first, last = round(lowest / _SPECTRUM_STEP_HZ), round(highest / _SPECTRUM_STEP_HZ)
    return np.arange(first, last + 1) * _SPECTRUM_STEP_HZ


def _peak_ratios(spectra: Array, grid: Array) -> Array:
    """Return the squared mean amplitude, divided by its median at neighbouring frequencies."""
    power = np.abs(spectra).mean(axis=0) ** 2
    neighbour_powers = np.where(np.abs(grid - grid[:, None]) <= _NEIGHBOURS_HZ, power, np.nan)
    return np.asarray(power / np.maximum(np.nanmedian(neighbour_powers, axis=1), TINY))


@dataclass(frozen=True)
class SubjectSummary:
    """One subject's measurements. An amplitude is the standard deviation within a second.

    Attributes
    ----------
    sizes : (n_channels,), each channel's amplitude in µV
    size : the median amplitude over channels, to check the unit. Strong mains hum is left out.
    oddities : by channel, how its waveform differs from EEG in some run, such as by rising in steps
    frequencies, spectra : (n_frequencies,) and (n_channels, n_frequencies), in µV²/Hz
    evoked, evoked_variance : (n_classes, n_channels, n_samples), the mean of each class's trials
        and the variance of that mean
    rhythms, flicker : whichever suits the paradigm, if the data allows it
    """

    subject: Subject
    sizes: Array
    size: float
    oddities: dict[str, str]
    frequencies: Array
    spectra: Array
    evoked: Array
    evoked_variance: Array
    rhythms: Rhythms | None
    flicker: FlickerResponse | None


def shown_trials(trials: Trials, window: Span) -> ShownTrials:
    """Choose the times to show around the cues: the window and a margin, as far as data reaches."""
    run_starts, run_ends = trials.extents().T  # for each trial, in seconds from its cue
    earliest = np.quantile(run_starts, 0.8, method="higher")  # 80% have data from here on
    latest = np.quantile(run_ends, 0.2, method="lower")  # 80% have data up to here
    margin = float(np.clip(window[1] - window[0], _MIN_MARGIN_S, _MAX_MARGIN_S))
    start = max(min(window[0], 0) - margin, earliest)
    end = min(window[1] + margin, latest)
    return ShownTrials(trials, (max(window[0], start), min(window[1], end)), (start, end))


def evoked_limit(layout: Layout) -> float:
    """Return the evoked waves' low-pass cut-off in Hz. For SSVEP it is low, to remove flicker."""
    return 7.0 if layout.frequencies else 20.0


def summarise_subject(shown: ShownTrials, subject: Subject) -> SubjectSummary:
    """Read one subject's runs, and measure them."""
    trials, layout = shown.trials, shown.trials.layout
    runs = trials.load(subject)
    frequencies, spectra = _median_spectra(trials, runs)
    low_passed, codes = _filtered_epochs(shown, subject, runs, evoked_limit(layout))
    evoked, evoked_variance = _evoked_waves(shown, low_passed, codes)
    signals, _ = _filtered_epochs(shown, subject, runs)
    rhythms = flicker = None
    is_erp = GAP in trials.table  # only the ERP paradigm adds this column
    if layout.frequencies:  # SSVEP
        flicker = _measure_flicker_response(shown, signals, codes)
    elif not is_erp:
        rhythms = _measure_rhythms(shown, signals, codes)

    # For each run: the amplitude of each channel, and their median without mains hum.
    amplitudes, median_amplitudes, oddities = [], [], {}
    for run in runs:
        amplitudes.append(channel_amplitudes(run, layout.sfreq))
        median_amplitudes.append(amplitude_without_hum(run, layout.sfreq, amplitudes[-1]))
        for index, channel in enumerate(layout.channels):
            if oddity := oddity_of(run[..., index, :]):
                oddities[channel] = str(oddity)
    return SubjectSummary(
        subject=subject,
        sizes=np.median(amplitudes, axis=0),
        size=float(np.median(median_amplitudes)),
        oddities=oddities,
        frequencies=frequencies,
        spectra=spectra,
        evoked=evoked,
        evoked_variance=evoked_variance,
        rhythms=rhythms,
        flicker=flicker,
    )


def _median_spectra(trials: Trials, runs: Sequence[Array]) -> tuple[Array, Array]:
    """Return the frequencies, and each channel's power at them as a median over the runs."""
    sfreq = trials.layout.sfreq
    # Limit the Welch segment by the shortest run of any subject, so that all spectra share bins.
    shortest = min(summary.n_samples * sfreq / summary.sfreq for summary in trials.read_runs)
    n_per_segment = int(min(_WELCH_SEGMENT_S * sfreq, shortest - 1))
    spectra = []
    for run in runs:
        frequencies, powers = welch(run, sfreq, nperseg=n_per_segment, detrend="linear")
        # A run stored as separate epochs has a leading axis of epochs, which is averaged.
        spectra.append(powers.reshape(-1, *powers.shape[-2:]).mean(axis=0))
    return frequencies, np.median(spectra, axis=0)


def _evoked_waves(shown: ShownTrials, signals: Array, codes: Array) -> tuple[Array, Array]:
    """Return the mean of each class's trials, and the variance of that mean."""
    n_classes = len(shown.trials.classes)
    means = class_means(signals, codes, n_classes)
    variances = class_means((signals - means[codes]) ** 2, codes, n_classes)
    counts = np.bincount(codes, minlength=n_classes)
    # The variance of a mean is the unbiased variance over n, which is the biased one over n - 1.
    return means, variances / np.maximum(counts - 1, 1)[:, None, None]


def _filtered_epochs(
    shown: ShownTrials, subject: Subject, runs: Sequence[Array], highest_hz: float | None = None
) -> tuple[Array, Array]:
    """Filter the runs and cut them into epochs, skipping any that would reach outside its run.

    Return their signals (n_trials, n_channels, n_samples), and their classes' codes (n_trials,).
    """
    trials, layout = shown.trials, shown.trials.layout
    if highest_hz is not None and highest_hz >= layout.sfreq / 2:
        highest_hz = None
    signals: list[Array] = []
    codes: list[int] = []
    cues_by_run = trials.cue_numbers(subject)
    for summary, run, cue_numbers in zip(trials.summaries(subject), runs, cues_by_run, strict=True):
        sample_offsets = sample_range(shown.span, summary.sfreq)
        usable_cues = [
            (number, summary.cues[number])
            for number in cue_numbers
            if not overruns_recording(summary.cues[number], sample_offsets, summary.n_samples)
        ]
        if usable_cues:
            filtered = butterworth(run, layout.sfreq, DRIFT_HZ, highest_hz)
            signals += cut_run(filtered, usable_cues, summary.sfreq, layout.sfreq, shown.span)
            codes += [trials.classes.index(summary.labels[number]) for number, _ in usable_cues]
    shape = len(signals), len(layout.channels), len(shown.times)
    return np.array(signals).reshape(shape), np.array(codes, int)
