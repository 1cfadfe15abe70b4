"""Check whether signals have the amplitude and the waveform of EEG.

A channel's *amplitude* is its standard deviation in microvolts. An impossible amplitude points
to a wrong unit. An odd waveform points to a counter, a trigger or a loose electrode among the
channels. Channel selection, `bciexp inspect` and saved models all use these checks.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import TypeVar

import numpy as np

from bciexp.data.recording import MICROVOLTS, Discontinuity, RecordedEvent
from bciexp.dsp import Array
from bciexp.errors import listing
from bciexp.findings import Finding

_Key = TypeVar("_Key")

# In microvolts. The limits are wide enough for narrow-band signals and for ECoG.
_MIN_POSSIBLE_AMPLITUDE = 0.1
_MAX_POSSIBLE_AMPLITUDE = 2000.0
_FLAT_AMPLITUDE = 1e-12
_LIKELY_AMPLITUDES = 1, 300
_MAX_SWING = 3000.0  # peak to peak, within one second

_SECONDS_MEASURED = 40  # amplitudes are estimated from at most this many one-second segments
_MAINS_HZ = 50, 60
_ODD_AMPLITUDE_RATIO = 10
_OTHER_UNIT_RATIO = 100  # amplitudes that differ by more than this factor point to different units

_MOST_TRIGGER_LEVELS = 8  # a signal with so few distinct values is taken for a trigger
_ENOUGH_SAMPLES = 100  # fewer could look like a counter or a trigger by chance
_STUCK_SAMPLES = 20  # quantization alone repeats a value fewer times

# For finding a trigger that leaks into a channel, where it shows as a sharp edge at each cue:
_NEAR_CUE_S = 0.05
_FEWEST_CUES = 5
_CUES_CHECKED = 20
_MIN_EDGE_SHARE_AT_CUES = 0.8
_MAX_EDGE_SHARE_ELSEWHERE = 0.4
_EDGE_TO_MEDIAN_STEP = 12  # an edge is this many times the median sample-to-sample difference


def channel_amplitudes(signals: Array, sfreq: float, *, without: Sequence[float] = ()) -> Array:
    """Measure each channel's standard deviation in a typical second, without offset and drift.

    ``signals`` are (..., n_channels, n_samples), and the result is (n_channels,). Sine waves at the
    frequencies ``without`` are removed too.
    """
    segments = _one_second_segments(signals, sfreq)
    n_samples = segments.shape[-1]
    times = np.arange(n_samples) / sfreq
    regressors = [np.ones(n_samples), times]
    for hz in without:
        if hz < sfreq / 2 and n_samples >= sfreq / 2:  # below Nyquist, and half a second or more
            regressors += [np.sin(2 * np.pi * hz * times), np.cos(2 * np.pi * hz * times)]
    basis = np.linalg.qr(np.column_stack(regressors))[0]
    with np.errstate(all="ignore"):
        segments = segments - segments[..., :1]  # so that a flat channel has no rounding errors
        segments = segments - segments @ basis @ basis.T  # subtract the least-squares fit
        return np.asarray(np.nan_to_num(np.median(segments.std(axis=-1), axis=0)))


def _one_second_segments(signals: Array, sfreq: float) -> Array:
    """Cut evenly spaced one-second segments: (n_segments, n_channels, n_samples)."""
    trials = signals.reshape(-1, *signals.shape[-2:])
    length = min(max(round(sfreq), 2), signals.shape[-1])
    seconds_per_trial = signals.shape[-1] // length
    indices = np.linspace(0, len(trials) * seconds_per_trial - 1, _SECONDS_MEASURED).astype(int)
    places = (divmod(index, seconds_per_trial) for index in np.unique(indices))
    return np.array([trials[trial, :, second * length :][:, :length] for trial, second in places])


def typical_amplitude(amplitudes: Array) -> float:
    """Return the median of `channel_amplitudes` (n_channels,) over non-flat channels, or else 0."""
    non_flat = amplitudes[amplitudes > _FLAT_AMPLITUDE]
    return float(np.median(non_flat)) if len(non_flat) else 0.0


def amplitude_without_hum(signals: Array, sfreq: float, amplitudes: Array) -> float:
    """Return the `typical_amplitude`, measured again without mains hum if it is too large for EEG.

    ``signals`` are (..., n_channels, n_samples), and ``amplitudes`` their `channel_amplitudes`.
    """
    amplitude = typical_amplitude(amplitudes)
    if amplitude <= _MAX_POSSIBLE_AMPLITUDE:
        return amplitude
    return typical_amplitude(channel_amplitudes(signals, sfreq, without=_MAINS_HZ))


def is_possible_amplitude(amplitude: float) -> bool:
    """Tell whether EEG can have this amplitude in microvolts. 0 passes: it is 0 in every unit."""
    return amplitude == 0 or _MIN_POSSIBLE_AMPLITUDE <= amplitude <= _MAX_POSSIBLE_AMPLITUDE


def likely_unit(amplitude: float, taken_as: str) -> str | None:
    """Find the unit in which the stored numbers would have EEG's usual amplitude, if there is one.

    ``amplitude`` is their amplitude in microvolts when they are read in the unit ``taken_as``.
    """
    stored = amplitude / MICROVOLTS[taken_as]  # units are 1000 times apart, so at most one fits
    low, high = _LIKELY_AMPLITUDES
    return next((unit for unit in MICROVOLTS if low <= stored * MICROVOLTS[unit] <= high), None)


def scale_finding(amplitude: float, unit: str | None) -> Finding:
    """Warn of signals of an amplitude that no EEG has. ``unit`` is their `likely_unit`."""
    cause = f"its signals are of the order of {_power_of_ten(amplitude)}, where EEG has 5 to 100 µV"
    cure = unit and f"Its numbers are likely in {unit}: set `unit: {unit}`"
    return Finding("impossible_size", f"{cause}. {cure or 'Check how the file was scaled'}")


def hum_finding(amplitude_with_hum: float) -> Finding | None:
    """Warn if mains hum makes signals too large for EEG. Without the hum, they must be normal."""
    if amplitude_with_hum <= _MAX_POSSIBLE_AMPLITUDE:
        return None
    cause = f"it has mains hum of the order of {_power_of_ten(amplitude_with_hum)}"
    cure = "Add the step `notch`, or leave it out"
    return Finding("mains_hum", f"{cause}, which a band may not remove. {cure}")


def _power_of_ten(microvolts: float) -> str:
    """Round to a power of ten, so that files with the same fault share one warning."""
    value = 10.0 ** round(math.log10(microvolts))
    unit = "V" if value >= 1e6 else "mV" if value >= 1e3 else "uV"
    return f"{value / MICROVOLTS[unit]:g} {unit.replace('u', 'µ')}"


def odd_amplitude_findings(amplitudes: Array, channels: Sequence[str]) -> list[Finding]:
    """Name the channels whose amplitudes (n_channels,) are far larger or smaller than the rest."""
    if len(channels) <= 2:  # too few to tell which is the odd one
        return []
    usual = typical_amplitude(amplitudes)
    is_larger = amplitudes > _ODD_AMPLITUDE_RATIO * usual
    is_smaller = (amplitudes < usual / _ODD_AMPLITUDE_RATIO) & (amplitudes > _FLAT_AMPLITUDE)
    findings = []
    for word, is_odd in {"larger": is_larger, "smaller": is_smaller}.items():
        if is_odd.any():
            names = listing(np.compress(is_odd, channels))
            text = f"{names}: over {_ODD_AMPLITUDE_RATIO} times {word} than the other channels"
            findings.append(Finding("odd_channel_size", text))
    return findings


def large_swings(signals: Array, channels: Sequence[str], sfreq: float) -> list[Discontinuity]:
    """Find the seconds of a run (n_channels, n_samples) whose range is too large for EEG.

    Each is reported at the steepest sample of its worst channel.
    """
    samples_per_second = max(round(sfreq), 2)
    starts = np.arange(0, signals.shape[-1], samples_per_second)
    with np.errstate(all="ignore"):
        highest = np.maximum.reduceat(signals, starts, axis=1)
        lowest = np.minimum.reduceat(signals, starts, axis=1)
        swings = np.nan_to_num(highest - lowest)
    discontinuities = []
    for second in np.flatnonzero(swings.max(axis=0) > _MAX_SWING):
        channel = swings[:, second].argmax()
        start = starts[second]
        differences = np.abs(np.diff(signals[channel, start : start + samples_per_second]))
        description = f"{swings[channel, second] / 1000:.3g} mV on {channels[channel]}"
        discontinuities.append(Discontinuity(int(start + 1 + differences.argmax()), description))
    return discontinuities


def usual_spread(trials: Array) -> float:
    """Return the median standard deviation over the non-flat signals in (..., n_samples).

    Unlike `channel_amplitudes`, it covers whole trials and removes no drift. A model stores this
    value for its training trials, and `scale_fault` compares new data with it.
    """
    spreads = trials.std(axis=-1)
    return float(np.median(spreads[spreads > 0])) if spreads.any() else 0.0


def scale_fault(spread: float, expected: float) -> str:
    """Return a message if a `usual_spread` implies another unit than the model's, or else ""."""
    if expected / _OTHER_UNIT_RATIO <= spread <= expected * _OTHER_UNIT_RATIO:
        return ""
    return f"about {spread:.2g} µV strong, where the model expects {expected:.2g}"


class Oddity(StrEnum):
    """A way in which a waveform is unlike EEG. The value completes a sentence about the signal."""

    FLAT = "never changes"
    COUNTS = "counts up, like a clock"
    STEPS = "moves in steps, like a trigger or a label"
    STUCK = "is stuck much of the time, like a loose electrode"
    JUMPS_AT_CUES = "jumps at the events, like a trigger"


def oddity_of(samples: Array) -> Oddity | None:
    """Return what sets the waveform of a signal (..., n_samples) apart from EEG, if anything.

    >>> noise = np.random.default_rng(0).normal(size=400)
    >>> oddity_of(noise), oddity_of(noise[:20].repeat(20)).name, oddity_of(np.arange(400)).name
    (None, 'STEPS', 'COUNTS')
    """
    samples = np.ravel(samples)
    differences = np.diff(samples)
    is_change = differences != 0
    n_changes = np.count_nonzero(is_change)
    if not n_changes:
        return Oddity.FLAT
    if n_changes <= len(differences) / 4:  # mostly constant
        if n_changes > _ENOUGH_SAMPLES and (differences >= 0).all():
            return Oddity.COUNTS
        # A loose electrode changes for many samples in a row, and a trigger for a single sample.
        four_in_a_row = is_change[3:] & is_change[2:-1] & is_change[1:-2] & is_change[:-3]
        return Oddity.STEPS if np.count_nonzero(four_in_a_row) < n_changes / 2 else Oddity.STUCK
    if np.count_nonzero(differences > 0) > 0.95 * n_changes:  # a counter may wrap around
        return Oddity.COUNTS
    subsample = samples[:: max(len(samples) // 499, 1)]  # about 500 samples, for speed
    if len(samples) > _ENOUGH_SAMPLES and len(set(subsample.tolist())) <= _MOST_TRIGGER_LEVELS:
        return Oddity.STEPS
    is_often_stuck = n_changes < 0.8 * len(differences) and _stuck_share(is_change) > 0.2
    return Oddity.STUCK if is_often_stuck else None


def _stuck_share(is_change: Array) -> float:
    """Return the share of samples that lie in long constant stretches."""
    lengths = np.diff(np.flatnonzero(is_change), prepend=-1, append=len(is_change))
    return float(lengths[lengths >= _STUCK_SAMPLES].sum() / len(is_change))


def jumping_at_cues(
    signals: Mapping[_Key, Array], events: Sequence[RecordedEvent], sfreq: float
) -> list[_Key]:
    """Return the keys of the signals (..., n_samples) that a trigger has leaked into.

    A jump that most channels share is an artifact of the stimulus, and not a leak.
    """
    keys = [key for key, samples in signals.items() if _jumps_at_cues(samples, events, sfreq)]
    return keys if len(keys) <= len(signals) / 2 else []


def _jumps_at_cues(samples: Array, events: Sequence[RecordedEvent], sfreq: float) -> bool:
    """Tell whether a signal has one sharp edge at nearly every event of a code, and few elsewhere.

    A blink is not sharp, and a muscle burst has many edges, so neither counts.
    """
    radius = max(round(_NEAR_CUE_S * sfreq), 4)
    length = samples.shape[-1]
    cues_by_code = defaultdict(list)
    for index, event in enumerate(events):
        may_be_cue = not event.why_no_class
        if may_be_cue and radius <= event.sample < length - radius:
            # Epochs have one event each, and are concatenated below.
            trial_start = index * length if samples.ndim > 1 else 0
            cues_by_code[event.code].append(trial_start + event.sample)
    samples = np.ravel(samples)
    checked = [cues[:_CUES_CHECKED] for cues in cues_by_code.values() if len(cues) >= _FEWEST_CUES]
    shares_at_cues = (_share_of_edges(samples, cues, radius) for cues in checked)
    if not any(share >= _MIN_EDGE_SHARE_AT_CUES for share in shares_at_cues):
        return False
    random_indices = np.random.default_rng(0).integers(radius, len(samples) - radius, size=100)
    return _share_of_edges(samples, random_indices, radius) < _MAX_EDGE_SHARE_ELSEWHERE


def _share_of_edges(samples: Array, indices: Sequence[int] | Array, radius: int) -> float:
    """Return the share of ``indices`` with one dominant step within ``radius`` samples."""
    nearby = samples[np.add.outer(indices, np.arange(-radius, radius + 1))]
    sorted_steps = np.sort(np.abs(np.diff(nearby)))
    largest = sorted_steps[:, -1]
    median = sorted_steps[:, radius]  # the middle of 2 * radius steps
    is_edge = largest > _EDGE_TO_MEDIAN_STEP * median
    if not is_edge.any():
        return 0.0
    spans_much_of_range = largest > np.ptp(nearby, axis=1) / 3
    return float(np.mean(is_edge & spans_much_of_range))
