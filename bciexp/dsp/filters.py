"""Filters and resampling along the last axis: zero-phase, or with ``causal`` forwards only."""

from fractions import Fraction
from functools import lru_cache
from math import ceil

import numpy as np
from scipy import signal

from bciexp.dsp import Array
from bciexp.dsp.recursion import ZeroPhase

_ZERO_CROSSINGS = 10  # on each side of the anti-alias filter, as in SciPy's resample_poly
_FAINT = 0.05  # of a signal's amplitude
_LONGEST_REACH_S = 120


def butterworth(
    signals: Array,
    sfreq: float,
    low: float | None,
    high: float | None,
    order: int = 4,
    *,
    causal: bool = False,
) -> Array:
    """Butterworth filter, run forwards and, unless ``causal``, backwards.

    An edge of None is left open. Signals (..., n_samples) keep their shape.
    """
    if causal:
        return forwards(signals, design(sfreq, low, high, order))
    rows = signals.reshape(-1, signals.shape[-1])
    return _zero_phase(sfreq, low, high, order)(rows).reshape(signals.shape)


def forwards(signals: Array, sections: Array) -> Array:
    """One pass, which starts as if the first value had always been there.

    Signals (..., n_samples) keep their shape. ``sections`` are (n_sections, 6).
    """
    first = signals[..., :1]
    filtered = signal.sosfilt(sections.copy(), signals - first)
    return np.asarray(filtered + steady_gain(sections) * first)


def steady_gain(sections: Array) -> float:
    """What ``sections`` (n_sections, 6) make of a constant 1."""
    return float(np.prod(sections[:, :3].sum(axis=1) / sections[:, 3:].sum(axis=1)))


def impulse_response(sections: Array, length: int) -> Array:
    """The first samples (length,) that one pass of ``sections`` (n_sections, 6) gives."""
    return np.asarray(signal.sosfilt(sections.copy(), signal.unit_impulse(length)))


def filter_reach(sections: Array, sfreq: float, *, causal: bool = False) -> float:
    """How many seconds a filter looks back, and unless it is ``causal``, ahead.

    All that lies further away can change a sample by at most 5% of its own amplitude.
    ``sections`` are (n_sections, 6).
    """
    response = impulse_response(sections, round(sfreq))
    while (
        len(response) < _LONGEST_REACH_S * sfreq and np.abs(response[-round(sfreq) :]).sum() > 1e-4
    ):
        response = impulse_response(sections, 2 * len(response))
    if not causal:
        response = signal.fftconvolve(response, response[::-1])[len(response) - 1 :]
    return _n_influential(response[1:]) / sfreq


def resampling_reach(sfreq: float, target: float, *, causal: bool = False) -> float:
    """As `filter_reach`, for `resample`."""
    fine = 8  # taps for each sample of the lower rate
    ahead = _anti_alias(fine)[_ZERO_CROSSINGS * fine + 1 :]
    delay = _ZERO_CROSSINGS / min(sfreq, target) + 1 / target if causal else 0
    return 0.0 if sfreq == target else delay + _n_influential(ahead) / (fine * min(sfreq, target))


def _n_influential(weights: Array) -> int:
    """How many of a filter's weights come before the tail that sums to `_FAINT` at most."""
    return int(np.count_nonzero(np.abs(weights)[::-1].cumsum() > _FAINT))


def _anti_alias(factor: int) -> Array:
    size = 2 * _ZERO_CROSSINGS * factor + 1
    return np.asarray(signal.firwin(size, 1 / factor, window=("kaiser", 5.0)))


@lru_cache(256)
def _zero_phase(sfreq: float, low: float | None, high: float | None, order: int) -> ZeroPhase:
    return ZeroPhase(design(sfreq, low, high, order))


@lru_cache(256)
def design(sfreq: float, low: float | None, high: float | None, order: int) -> Array:
    """A Butterworth filter's second-order sections.

    They are (n_sections, 6).
    """
    kind = "lowpass" if low is None else "highpass" if high is None else "bandpass"
    edges = (low, high) if kind == "bandpass" else low or high
    return np.asarray(signal.butter(order, edges, kind, fs=sfreq, output="sos"))


def zero_phase_parts(sections: Array, length: int) -> tuple[Array, Array, Array]:
    """A band-pass run forwards and backwards over ``length`` samples, without recursion.

    On an endless signal the two passes are one convolution with the impulse response's
    autocorrelation. On a finite one, the backward pass misses the forward pass's tail, which has
    the rank of the filter's state, and starts from that pass's last value, which has rank 1.

    Returns
    -------
    lags : the autocorrelation from lag 0, as far as it matters
    left, right : (length, rank) and (rank, length). ``x @ left @ right`` is to be subtracted.
    """
    response = np.ones(512)
    while np.abs(response[len(response) // 2 :]).max() > 1e-18:
        response = impulse_response(sections, 2 * len(response))
    alive = int(np.flatnonzero(np.abs(response) > 1e-18)[-1]) + 1
    response = np.pad(response[:alive], (0, length))
    lags = signal.fftconvolve(response, response[::-1])[len(response) - 1 :][: min(alive, length)]

    def hankel(columns: Array) -> Array:
        """Row ``i`` is the sum over ``j`` of ``response[1 + i + j] * columns[j]``."""
        return np.asarray(signal.fftconvolve(response[1:, None], columns[::-1], "valid", axes=0))

    probes = np.random.default_rng(0).normal(size=(alive, 2 * len(sections) + 4))
    basis = np.linalg.qr(hankel(probes))[0]
    tails = hankel(basis)
    left = np.column_stack([basis, response[:length]])
    right = np.vstack([tails.T @ tails @ basis.T, response[:length].cumsum()])
    return lags, left[::-1], right[:, ::-1]


def notch(
    signals: Array, sfreq: float, frequencies: list[float], quality: float, *, causal: bool = False
) -> Array:
    """Second-order notches, each ``frequency / quality`` Hz wide, run as in `butterworth`.

    Signals (..., n_samples) keep their shape.
    """
    for frequency in frequencies:
        section = notch_design(sfreq, frequency, quality)
        b, a = section.reshape(2, 3)
        signals = forwards(signals, section) if causal else signal.filtfilt(b, a, signals)
    return signals


def notch_design(sfreq: float, frequency: float, quality: float) -> Array:
    """A notch, as one second-order section: (n_sections, 6)."""
    return np.concatenate(signal.iirnotch(frequency, quality, fs=sfreq))[None]


def resample(signals: Array, sfreq: float, target: float, *, causal: bool = False) -> Array:
    """Polyphase resampling with an anti-alias filter.

    Sample 0 keeps its time. With ``causal``, the signal comes 10 samples of the lower rate and one
    of the new rate late.

    From (..., n_samples) to (..., ceil(n_samples * target / sfreq)).
    """
    if target == sfreq:
        return signals
    up, down = rate_ratio(sfreq, target)
    if causal:
        return _resampled_forwards(signals, up, down)
    # The filter's phases differ slightly in gain, which would turn an offset into a tone.
    offset = signals.mean(axis=-1, keepdims=True)
    return offset + signal.resample_poly(signals - offset, up, down, axis=-1, padtype="line")


def rate_ratio(sfreq: float, target: float) -> tuple[int, int]:
    """The factors by which resampling raises the rate, and then lowers it."""
    return Fraction(target / sfreq).limit_denominator(100_000).as_integer_ratio()


def forward_taps(up: int, down: int) -> Array:
    """The anti-alias filter (n_taps,) of causal resampling, at the raised rate."""
    taps = _anti_alias(max(up, down))
    phases = np.arange(len(taps)) % up
    return taps / np.bincount(phases, taps)[phases]  # or a drift would turn into a tone


def _resampled_forwards(signals: Array, up: int, down: int) -> Array:
    if up == down:  # rates that differ only by rounding
        return signals
    # A cue is rounded to the new rate, which can move its window half a sample into the future.
    taps = np.concatenate([np.zeros(down), forward_taps(up, down)])
    first, length = signals[..., :1], ceil(signals.shape[-1] * up / down)
    return np.asarray(signal.upfirdn(taps, signals - first, up, down)[..., :length] + first)


def sample_range(window: tuple[float, float], sfreq: float) -> range:
    """The samples ``k`` with ``start <= k / sfreq < end``.

    >>> sample_range((0, 3), 160), sample_range((-0.1, 0.7), 10)
    (range(0, 480), range(-1, 7))
    """
    return range(*(ceil(round(seconds * sfreq, 6)) for seconds in window))
