"""Zero-phase filters and resampling, along the last axis."""

from fractions import Fraction
from functools import lru_cache
from math import ceil

import numpy as np
from scipy import signal

from bciexp.dsp import Array
from bciexp.dsp.recursion import ZeroPhase


def butterworth(
    signals: Array, sfreq: float, low: float | None, high: float | None, order: int = 4
) -> Array:
    """Butterworth filter, run forwards and backwards. An edge of None is left open.

    Signals (..., n_samples) keep their shape.
    """
    rows = signals.reshape(-1, signals.shape[-1])
    return _zero_phase(sfreq, low, high, order)(rows).reshape(signals.shape)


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
        response = signal.sosfilt(sections.copy(), signal.unit_impulse(2 * len(response)))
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


def notch(signals: Array, sfreq: float, frequencies: list[float], quality: float) -> Array:
    """Second-order notches, each ``frequency / quality`` Hz wide, run forwards and backwards.

    Signals (..., n_samples) keep their shape.
    """
    for frequency in frequencies:
        signals = signal.filtfilt(*signal.iirnotch(frequency, quality, fs=sfreq), signals)
    return signals


def resample(signals: Array, sfreq: float, target: float) -> Array:
    """Polyphase resampling with an anti-alias filter. Sample 0 keeps its time.

    From (..., n_samples) to (..., ceil(n_samples * target / sfreq)).
    """
    if target == sfreq:
        return signals
    ratio = Fraction(target / sfreq).limit_denominator(100_000)
    # The filter's phases differ slightly in gain, which would turn an offset into a tone.
    offset = signals.mean(axis=-1, keepdims=True)
    return offset + signal.resample_poly(
        signals - offset, ratio.numerator, ratio.denominator, axis=-1, padtype="line"
    )


def sample_range(window: tuple[float, float], sfreq: float) -> range:
    """The samples ``k`` with ``start <= k / sfreq < end``.

    >>> sample_range((0, 3), 160), sample_range((-0.1, 0.7), 10)
    (range(0, 480), range(-1, 7))
    """
    return range(*(ceil(round(seconds * sfreq, 6)) for seconds in window))
