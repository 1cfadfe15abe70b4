"""Filters and resampling along the last axis.

Each comes in two forms. The zero-phase form runs forwards and backwards, and so looks ahead. The
``causal`` form runs forwards only, as it must on a live stream. A filter is given as SciPy's
second-order *sections*, an array (n_sections, 6).
"""

from fractions import Fraction
from functools import lru_cache
from math import ceil

import numpy as np
from scipy import signal

from bciexp.dsp import Array
from bciexp.dsp.arrays import slices

_ZERO_CROSSINGS = 10  # on each side of the anti-alias filter, as in SciPy's resample_poly
_FAINT = 0.05  # of a signal's amplitude
_LONGEST_REACH_S = 120
_VALUES_AT_ONCE = 2**17


@lru_cache(256)
def butterworth_sections(sfreq: float, low: float | None, high: float | None, order: int) -> Array:
    """Design a Butterworth filter (n_sections, 6). An edge of None is left open."""
    kind = "lowpass" if low is None else "highpass" if high is None else "bandpass"
    edges = (low, high) if kind == "bandpass" else low or high
    return np.asarray(signal.butter(order, edges, kind, fs=sfreq, output="sos"))


def butterworth(
    signals: Array,
    sfreq: float,
    low: float | None,
    high: float | None,
    order: int = 4,
    *,
    causal: bool = False,
) -> Array:
    """Apply a Butterworth filter to signals (..., n_samples). An edge of None is left open."""
    sections = butterworth_sections(sfreq, low, high, order)
    return _forwards(signals, sections) if causal else _forwards_and_backwards(signals, sections)


def notch_sections(sfreq: float, frequency: float, quality: float) -> Array:
    """Design a notch that is ``frequency / quality`` Hz wide, as one section (n_sections, 6)."""
    return np.concatenate(signal.iirnotch(frequency, quality, fs=sfreq))[None]


def notch(
    signals: Array, sfreq: float, frequencies: list[float], quality: float, *, causal: bool = False
) -> Array:
    """Remove some frequencies from signals (..., n_samples), each by `notch_sections`."""
    for frequency in frequencies:
        section = notch_sections(sfreq, frequency, quality)
        if causal:
            signals = _forwards(signals, section)
        else:
            numerator, denominator = section.reshape(2, 3)
            signals = signal.filtfilt(numerator, denominator, signals)
    return signals


def _forwards(signals: Array, sections: Array) -> Array:
    """Filter in one pass, which starts as if the first value had always been there."""
    first = signals[..., :1]
    filtered = signal.sosfilt(sections.copy(), signals - first)
    return np.asarray(filtered + steady_gain(sections) * first)


def _forwards_and_backwards(signals: Array, sections: Array) -> Array:
    """Run SciPy's ``sosfiltfilt`` on a few rows at a time, as it makes several copies of them."""
    length = signals.shape[-1]
    n_first_order = min((sections[:, 2] == 0).sum(), (sections[:, 5] == 0).sum())
    padding = 3 * (2 * len(sections) + 1 - int(n_first_order))  # SciPy's default
    if length <= padding:
        raise ValueError(f"this filter needs over {padding} samples, and gets {length}")
    rows = signals.reshape(-1, length)
    filtered = np.empty(rows.shape)
    for part in slices(len(rows), _VALUES_AT_ONCE // length):
        filtered[part] = signal.sosfiltfilt(sections.copy(), np.asarray(rows[part], float))
    return filtered.reshape(signals.shape)


def steady_gain(sections: Array) -> float:
    """Return what a filter (n_sections, 6) makes of a constant 1."""
    return float(np.prod(sections[:, :3].sum(axis=1) / sections[:, 3:].sum(axis=1)))


def impulse_response(sections: Array, length: int) -> Array:
    """Return the first samples (length,) of the response of one pass of a filter."""
    return np.asarray(signal.sosfilt(sections.copy(), signal.unit_impulse(length)))


def zero_phase_parts(sections: Array, length: int) -> tuple[Array, Array, Array]:
    """Write a zero-phase band-pass over ``length`` samples as a convolution and a correction.

    That form needs no recursion, so torch can run it. On an endless signal the two passes are one
    convolution with the impulse response's autocorrelation. On a finite one, the backward pass
    misses the forward pass's tail, which has the rank of the filter's state. It also starts from
    that pass's last value, which has rank 1.

    Returns
    -------
    lags : the autocorrelation from lag 0, as far as it matters
    left, right : (length, rank) and (rank, length). The correction is ``-x @ left @ right``.
    """
    response = np.ones(512)
    while np.abs(response[len(response) // 2 :]).max() > 1e-18:
        response = impulse_response(sections, 2 * len(response))
    n_alive = int(np.flatnonzero(np.abs(response) > 1e-18)[-1]) + 1
    response = np.pad(response[:n_alive], (0, length))
    autocorrelation = signal.fftconvolve(response, response[::-1])[len(response) - 1 :]

    def hankel(columns: Array) -> Array:
        """Make row ``i`` the sum over ``j`` of ``response[1 + i + j] * columns[j]``."""
        return np.asarray(signal.fftconvolve(response[1:, None], columns[::-1], "valid", axes=0))

    # The tail's rank is low, so a few random probes span it.
    probes = np.random.default_rng(0).normal(size=(n_alive, 2 * len(sections) + 4))
    basis = np.linalg.qr(hankel(probes))[0]
    tails = hankel(basis)
    left = np.column_stack([basis, response[:length]])
    right = np.vstack([tails.T @ tails @ basis.T, response[:length].cumsum()])
    return autocorrelation[: min(n_alive, length)], left[::-1], right[:, ::-1]


def resample(signals: Array, sfreq: float, target: float, *, causal: bool = False) -> Array:
    """Resample with a polyphase anti-alias filter.

    From (..., n_samples) to (..., ceil(n_samples * target / sfreq)). Sample 0 keeps its time. With
    ``causal``, the signal is late by 10 samples of the lower rate and one of the new rate.
    """
    if target == sfreq:
        return signals
    up, down = rate_ratio(sfreq, target)
    if causal:
        return _resample_forwards(signals, up, down)
    # The filter's phases differ slightly in gain, which would turn an offset into a tone.
    offset = signals.mean(axis=-1, keepdims=True)
    return offset + signal.resample_poly(signals - offset, up, down, axis=-1, padtype="line")


def rate_ratio(sfreq: float, target: float) -> tuple[int, int]:
    """Return the factors by which resampling raises the rate, and then lowers it."""
    return Fraction(target / sfreq).limit_denominator(100_000).as_integer_ratio()


def forward_taps(up: int, down: int) -> Array:
    """Design the anti-alias filter (n_taps,) of causal resampling, at the raised rate."""
    taps = _anti_alias_taps(max(up, down))
    phases = np.arange(len(taps)) % up
    # Each phase gets a gain of 1, or a drift would turn into a tone.
    return taps / np.bincount(phases, taps)[phases]


def _resample_forwards(signals: Array, up: int, down: int) -> Array:
    if up == down:  # the rates differ only by rounding
        return signals
    # A cue is rounded to the new rate, which can move its window half a sample into the future.
    # A delay of one new sample makes up for that.
    taps = np.concatenate([np.zeros(down), forward_taps(up, down)])
    first = signals[..., :1]
    length = ceil(signals.shape[-1] * up / down)
    return np.asarray(signal.upfirdn(taps, signals - first, up, down)[..., :length] + first)


def _anti_alias_taps(factor: int) -> Array:
    size = 2 * _ZERO_CROSSINGS * factor + 1
    return np.asarray(signal.firwin(size, 1 / factor, window=("kaiser", 5.0)))


def filter_reach(sections: Array, sfreq: float, *, causal: bool = False) -> float:
    """Measure how many seconds a filter (n_sections, 6) looks back, and unless causal, ahead.

    All that lies further away can change a sample by at most 5% of its own amplitude.
    """
    one_second = round(sfreq)
    response = impulse_response(sections, one_second)
    while len(response) < _LONGEST_REACH_S * sfreq and np.abs(response[-one_second:]).sum() > 1e-4:
        response = impulse_response(sections, 2 * len(response))
    if not causal:
        response = signal.fftconvolve(response, response[::-1])[len(response) - 1 :]
    return _n_influential(response[1:]) / sfreq


def resampling_reach(sfreq: float, target: float, *, causal: bool = False) -> float:
    """Measure how many seconds `resample` looks back or ahead, as `filter_reach` does."""
    if sfreq == target:
        return 0.0
    lower_rate = min(sfreq, target)
    taps_per_sample = 8
    one_side = _anti_alias_taps(taps_per_sample)[_ZERO_CROSSINGS * taps_per_sample + 1 :]
    delay = _ZERO_CROSSINGS / lower_rate + 1 / target if causal else 0
    return delay + _n_influential(one_side) / (taps_per_sample * lower_rate)


def _n_influential(weights: Array) -> int:
    """Count a filter's weights that come before the tail which sums to `_FAINT` at most."""
    return int(np.count_nonzero(np.abs(weights)[::-1].cumsum() > _FAINT))


def sample_range(window: tuple[float, float], sfreq: float) -> range:
    """Return the samples ``k`` of a window in seconds: those with ``start <= k / sfreq < end``.

    >>> sample_range((0, 3), 160), sample_range((-0.1, 0.7), 10)
    (range(0, 480), range(-1, 7))
    """
    start, stop = (ceil(round(seconds * sfreq, 6)) for seconds in window)
    return range(start, stop)
