"""Filters and resampling along the last axis.

Each has two forms. The zero-phase form runs forwards and backwards, and so uses future samples. The
``causal`` form runs forwards only, as it must on a live stream. A filter is given as SciPy's
second-order *sections*, an array (n_sections, 6): 3 numerator and 3 denominator coefficients each.
"""

from fractions import Fraction
from functools import lru_cache
from math import ceil

import numpy as np
from scipy import signal

from bciexp.dsp import Array
from bciexp.dsp.arrays import slices

_ZERO_CROSSINGS = 10  # on each side of the anti-alias filter, as in SciPy's resample_poly
# A filter's *reach* is how far in time a sample affects the output. It ends where the remaining
# absolute weights of the impulse response sum to this.
_MAX_TAIL_SUM = 0.05
_MAX_REACH_S = 120
_DECAYED_SUM = 1e-4  # an impulse response has died away once its last second sums to less
_NEGLIGIBLE = 1e-18  # an impulse response below this is lost in float64 rounding
_VALUES_PER_BATCH = 2**17  # so many stay in the processor's cache


@lru_cache(256)
def butterworth_sections(sfreq: float, low: float | None, high: float | None, order: int) -> Array:
    """Design a Butterworth filter (n_sections, 6). With one edge None it is a low- or high-pass."""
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
    """Apply the filter of `butterworth_sections` to signals (..., n_samples)."""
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
    """Filter in one pass, starting in the steady state for a constant equal to the first sample."""
    # By linearity, filter(x) = filter(x - first) + DC gain * first.
    first = signals[..., :1]
    filtered = signal.sosfilt(sections.copy(), signals - first)  # copied, as designs are cached
    return np.asarray(filtered + steady_gain(sections) * first)


def _forwards_and_backwards(signals: Array, sections: Array) -> Array:
    """Compute SciPy's ``sosfiltfilt``, without solving for the steady state at every call.

    That solving would add about a third to the latency of a decoder such as CSP with LDA.
    """
    length = signals.shape[-1]
    # SciPy pads by three times the number of taps. A section adds two taps, or only one if it is of
    # first order, which shows as zero coefficients b2 and a2 (columns 2 and 5).
    n_first_order = min((sections[:, 2] == 0).sum(), (sections[:, 5] == 0).sum())
    padding = 3 * (2 * len(sections) + 1 - int(n_first_order))
    if length <= padding:
        raise ValueError(f"this filter needs over {padding} samples, and gets {length}")
    steady_state = _steady_state(sections.tobytes())[:, None]
    rows = signals.reshape(-1, length)
    filtered = np.empty(rows.shape)
    for batch in slices(len(rows), _VALUES_PER_BATCH // length):
        padded = np.asarray(rows[batch], float)
        padded = np.pad(padded, [(0, 0), (padding, padding)], "reflect", reflect_type="odd")
        for _direction in ("forwards", "backwards"):  # each pass ends by reversing time
            padded, _ = signal.sosfilt(sections.copy(), padded, zi=steady_state * padded[:, :1])
            padded = padded[:, ::-1]
        filtered[batch] = padded[:, padding:-padding]
    return filtered.reshape(signals.shape)


@lru_cache(256)
def _steady_state(sections: bytes) -> Array:
    """Return a filter's state (n_sections, 2) after an input that has always been 1."""
    return np.asarray(signal.sosfilt_zi(np.frombuffer(sections).reshape(-1, 6)))


def steady_gain(sections: Array) -> float:
    """Return the DC gain of a filter (n_sections, 6)."""
    return float(np.prod(sections[:, :3].sum(axis=1) / sections[:, 3:].sum(axis=1)))


def impulse_response(sections: Array, length: int) -> Array:
    """Return the start (length,) of a filter's one-pass impulse response."""
    return np.asarray(signal.sosfilt(sections.copy(), signal.unit_impulse(length)))


def zero_phase_parts(sections: Array, length: int) -> tuple[Array, Array, Array]:
    """Write a zero-phase band-pass over ``length`` samples as a convolution and a correction.

    That form needs no recursion, so torch can run it. On an infinite signal, the forward and the
    backward pass equal one convolution with the impulse response's autocorrelation. A finite signal
    needs two corrections, each a linear map of low rank:

    1. The backward pass misses the *tail*, which is the forward pass's ringing beyond the end.
    2. The backward pass starts in the steady state for the forward pass's last value.

    Returns
    -------
    autocorrelation : (n_lags,), from lag 0 until it is negligible
    left, right : (length, rank) and (rank, length). The correction is ``-x @ left @ right``.
    """
    response = np.ones(512)  # a placeholder; the length doubles until the second half has decayed
    while np.abs(response[len(response) // 2 :]).max() > _NEGLIGIBLE:
        response = impulse_response(sections, 2 * len(response))
    n_significant = int(np.flatnonzero(np.abs(response) > _NEGLIGIBLE)[-1]) + 1
    response = np.pad(response[:n_significant], (0, length))
    autocorrelation = signal.fftconvolve(response, response[::-1])[len(response) - 1 :]

    def times_hankel(columns: Array) -> Array:
        """Multiply by the matrix ``H[i, j] = response[1 + i + j]``.

        H maps the signal, counted back from its end, to the tail. Correction 1 is ``H.T @ H``.
        """
        return np.asarray(signal.fftconvolve(response[1:, None], columns[::-1], "valid", axes=0))

    # H has rank 2 per section at most. Find an orthonormal basis of its range by applying it to
    # that many random vectors, plus 4 for safety (a randomised range finder).
    probes = np.random.default_rng(0).normal(size=(n_significant, 2 * len(sections) + 4))
    basis = np.linalg.qr(times_hankel(probes))[0]
    tails = times_hankel(basis)
    # The last column of `left` and the last row of `right` are correction 2: the forward pass's
    # last value, times the step response.
    left = np.column_stack([basis, response[:length]])
    right = np.vstack([tails.T @ tails @ basis.T, response[:length].cumsum()])
    # Both factors count time back from the end, so reverse them.
    return autocorrelation[: min(n_significant, length)], left[::-1], right[:, ::-1]


def resample(signals: Array, sfreq: float, target: float, *, causal: bool = False) -> Array:
    """Resample with a polyphase anti-alias filter.

    From (..., n_samples) to (..., ceil(n_samples * target / sfreq)). Sample 0 keeps its time. With
    ``causal``, the output is delayed by 10 samples at the lower rate plus one at the new rate.
    """
    if target == sfreq:
        return signals
    up, down = rate_ratio(sfreq, target)
    if causal:
        return _resample_forwards(signals, up, down)
    # The polyphase branches differ slightly in gain, which would turn a DC offset into a ripple.
    offset = signals.mean(axis=-1, keepdims=True)
    return offset + signal.resample_poly(signals - offset, up, down, axis=-1, padtype="line")


def rate_ratio(sfreq: float, target: float) -> tuple[int, int]:
    """Return the integer factors ``(up, down)`` for which ``target = sfreq * up / down``."""
    return Fraction(target / sfreq).limit_denominator(100_000).as_integer_ratio()


def forward_taps(up: int, down: int) -> Array:
    """Design the anti-alias filter (n_taps,) of causal resampling, at the upsampled rate."""
    taps = _anti_alias_taps(max(up, down))
    phases = np.arange(len(taps)) % up  # the polyphase branch of each tap
    # Each polyphase branch is scaled to a DC gain of 1, or a drift would turn into a ripple.
    return taps / np.bincount(phases, weights=taps)[phases]


def _resample_forwards(signals: Array, up: int, down: int) -> Array:
    if up == down:  # the rates differ only by rounding
        return signals
    # Rounding a cue to the new rate can move its trial half a sample into the future. Delaying the
    # output by one new sample (``down`` zero taps) keeps the trial causal.
    taps = np.concatenate([np.zeros(down), forward_taps(up, down)])
    first = signals[..., :1]
    length = ceil(signals.shape[-1] * up / down)
    return np.asarray(signal.upfirdn(taps, signals - first, up, down)[..., :length] + first)


def _anti_alias_taps(factor: int) -> Array:
    size = 2 * _ZERO_CROSSINGS * factor + 1
    return np.asarray(signal.firwin(size, 1 / factor, window=("kaiser", 5.0)))  # as resample_poly


def filter_reach(sections: Array, sfreq: float, *, causal: bool = False) -> float:
    """Measure how many seconds a filter (n_sections, 6) looks back, and unless causal, ahead.

    Samples further away change the output by at most 5% of their amplitude.
    """
    one_second = round(sfreq)
    max_length = _MAX_REACH_S * sfreq
    response = impulse_response(sections, one_second)
    while len(response) < max_length and np.abs(response[-one_second:]).sum() > _DECAYED_SUM:
        response = impulse_response(sections, 2 * len(response))
    if not causal:  # two passes equal the autocorrelation, here from lag 0 on
        response = signal.fftconvolve(response, response[::-1])[len(response) - 1 :]
    return _n_influential(response[1:]) / sfreq  # lag 0 is the sample itself


def resampling_reach(sfreq: float, target: float, *, causal: bool = False) -> float:
    """Measure how many seconds `resample` looks back or ahead, as `filter_reach` does."""
    if sfreq == target:
        return 0.0
    lower_rate = min(sfreq, target)
    taps_per_sample = 8  # any fine grid will do: the filter's shape does not depend on the factor
    taps_after_centre = _anti_alias_taps(taps_per_sample)[_ZERO_CROSSINGS * taps_per_sample + 1 :]
    delay = _ZERO_CROSSINGS / lower_rate + 1 / target if causal else 0
    return delay + _n_influential(taps_after_centre) / (taps_per_sample * lower_rate)


def _n_influential(weights: Array) -> int:
    """Count a filter's weights, except the last ones that sum to `_MAX_TAIL_SUM` at most."""
    return int(np.count_nonzero(np.abs(weights)[::-1].cumsum() > _MAX_TAIL_SUM))


def sample_range(window: tuple[float, float], sfreq: float) -> range:
    """Return the samples ``k`` of a window in seconds: those with ``start <= k / sfreq < end``.

    >>> sample_range((0, 3), 160), sample_range((-0.1, 0.7), 10)
    (range(0, 480), range(-1, 7))
    """
    # Rounding first keeps floating-point error from pushing an exact integer up by one.
    start, stop = (ceil(round(seconds * sfreq, 6)) for seconds in window)
    return range(start, stop)
