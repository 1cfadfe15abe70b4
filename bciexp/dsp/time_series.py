"""Cleaning single signals, and features of their waveform and spectrum. Time is the last axis."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft, signal, special

from bciexp.dsp import AnyArray, Array
from bciexp.dsp.arrays import centred, constant_like, indices, namespace, safe_divide
from bciexp.dsp.filters import butterworth_sections

_MEDIAN_OF_NORMAL = 0.6745  # the median absolute value of a standard normal variable
_FLAT_BELOW = 1e-9  # a channel's standard deviation, relative to the largest in the trial
_COARSEST_HZ = 4  # the coarsest wavelet level ends at or below this frequency
_MIN_RELATIVE_GAIN = 1e-4  # frequency bins with a lower band-pass gain are skipped


def z_scores(signals: Array) -> Array:
    """Give each channel of (..., n_channels, n_samples) a mean of 0 and a variance of 1.

    A channel that is flat, apart from rounding error, becomes 0.
    """
    deviations = centred(signals)
    std = deviations.std(axis=-1, keepdims=True)
    has_signal = std > _FLAT_BELOW * std.max(axis=-2, keepdims=True)
    return np.asarray(safe_divide(deviations * has_signal, std))


def without_bursts(signals: Array, sfreq: float, wavelet: str) -> Array:
    """Zero the wavelet coefficients of (..., n_samples) above the threshold ``σ √(2 ln n)``.

    That is the universal threshold of Donoho and Johnstone (1994). Here σ is estimated for each
    level, not from the finest level as usual: after a low-pass that level is nearly empty, and its
    tiny σ would erase everything.
    """
    import pywt

    n_samples = signals.shape[-1]
    offset = np.median(signals, axis=-1, keepdims=True)
    # Each level halves the band, so solve (sfreq / 2) / 2**depth <= _COARSEST_HZ, for depth >= 1.
    wanted_depth = math.ceil(math.log2(max(sfreq / (2 * _COARSEST_HZ), 2)))
    depth = min(wanted_depth, pywt.dwt_max_level(n_samples, wavelet))
    levels = pywt.wavedec(signals - offset, wavelet, level=depth)
    for level in levels:
        sigma = np.median(np.abs(level), axis=-1, keepdims=True) / _MEDIAN_OF_NORMAL
        level[np.abs(level) > sigma * math.sqrt(2 * math.log(n_samples))] = 0
    return np.asarray(pywt.waverec(levels, wavelet)[..., :n_samples] + offset)


def permutation_entropy(signals: Array, order: int, delay: int) -> Array:
    """Measure the entropy of the orderings of ``order`` samples that lie ``delay`` apart.

    The entropy is normalised to [0, 1] (Bandt and Pompe, 2002). From (..., n_samples) to (...).
    """
    n_windows = signals.shape[-1] - (order - 1) * delay
    lagged = [signals[..., lag * delay : lag * delay + n_windows] for lag in range(order)]
    # Number each ordering from 0 to order! - 1 by its Lehmer code: for each sample, count the later
    # samples that are smaller, and weigh the count by a factorial. Ties count as ascending.
    patterns = np.zeros(lagged[0].shape, np.int16)
    for lag, earlier in enumerate(lagged):
        for later in lagged[lag + 1 :]:
            patterns += (later < earlier) * np.int16(math.factorial(order - 1 - lag))
    n_patterns = math.factorial(order)
    entropy = sum(special.entr((patterns == code).mean(axis=-1)) for code in range(n_patterns))
    return np.asarray(entropy / math.log(n_patterns))


def bin_means(signals: Array, n_bins: int) -> Array:
    """Average signals (..., n_samples) in consecutive time bins of nearly equal length."""
    edges = np.arange(n_bins + 1) * signals.shape[-1] // n_bins
    return np.asarray(np.add.reduceat(signals, edges[:-1], axis=-1) / np.diff(edges))


def slow_wave(signals: Array, n_bins: int) -> Array:
    """Subtract the first of the `bin_means` from the others, which removes any DC offset.

    From (..., n_samples) to (..., n_bins - 1).
    """
    means = bin_means(signals, n_bins)
    return np.asarray(means[..., 1:] - means[..., :1])


def welch(signals: Array, sfreq: float, length: int, bins: slice) -> Array:
    """Estimate the power spectral density by Welch's (1967) method.

    From (..., n_samples) to (..., n_bins), for the ``bins`` of `bins_within`. As with SciPy's
    defaults, segments of ``length`` samples have their mean removed, a Hann window and 50% overlap.
    """
    window, scales = (constant_like(values, signals) for values in welch_weights(sfreq, length))
    return np.asarray(segment_power(signals, window, bins) * scales[bins])


def welch_weights(sfreq: float, length: int) -> tuple[Array, Array]:
    """Return the Hann window (length,), and the factors (n_bins,) from power to its density."""
    window = np.hanning(length + 1)[:-1]  # periodic, as in SciPy
    # A one-sided spectrum doubles every bin except DC and Nyquist.
    is_dc_or_nyquist = np.arange(length // 2 + 1) * 2 % length == 0  # bin 0 or length / 2
    return window, np.where(is_dc_or_nyquist, 1, 2) / (sfreq * (window**2).sum())


def segment_power(signals: AnyArray, window: AnyArray, bins: slice) -> AnyArray:
    """Average the power in some bins over centred, windowed segments that overlap by half.

    From ``signals`` (..., n_samples) and a ``window`` (length,) to (..., n_bins).
    """
    xp = namespace(signals)
    length = len(window)
    hop = length - length // 2
    n_segments = (signals.shape[-1] - length) // hop + 1
    starts = hop * indices(n_segments, signals)
    segments = centred(signals[..., starts[:, None] + indices(length, signals)])
    spectra = xp.fft.rfft(segments * window)[..., bins]
    return xp.mean(xp.real(spectra) ** 2 + xp.imag(spectra) ** 2, axis=-2)


def bins_within(band: tuple[float, float] | None, length: int, sfreq: float) -> slice:
    """Find the bins of a segment of this length that lie in a band, both edges included."""
    hertz = np.round(np.arange(length // 2 + 1) * sfreq / length, 9)  # so that edges match exactly
    low, high = band or (0, sfreq)
    return slice(int(np.searchsorted(hertz, low)), int(np.searchsorted(hertz, high, "right")))


def band_covariances(trials: Array, sfreq: float, bands: Sequence[tuple[float, float]]) -> Array:
    """Compute the covariance in each band, from one Fourier transform of each trial.

    This equals the covariance after a zero-phase Butterworth filter of order 4, with the trial
    treated as periodic. From (n_trials, n_channels, n_samples) to (n_trials, n_bands, n_channels,
    n_channels).
    """
    length = trials.shape[-1]
    spectra = fft.rfft(trials)
    covariances = []
    for low, high in bands:
        bins, gains = _band_gains(length, sfreq, low, high)
        # By Parseval's theorem, the covariance is Re(X Xᴴ) · 2 / length² for one-sided spectra X.
        # As floats, X has real and imaginary parts interleaved, so a real product gives Re(X Xᴴ).
        filtered = np.multiply(spectra[..., bins], gains, order="C").view(float)
        covariances.append(filtered @ filtered.mT * (2 / length**2))
    return np.stack(covariances, axis=1)


@lru_cache(64)
def _band_gains(length: int, sfreq: float, low: float, high: float) -> tuple[slice, Array]:
    """Return the bins that a zero-phase band-pass lets through, and its gain in each."""
    sections = butterworth_sections(sfreq, low, high, order=4).copy()
    _, response = signal.freqz_sos(sections, fft.rfftfreq(length), fs=1)
    gains = np.abs(response) ** 2  # squared, as the filter runs forwards and backwards
    first, last = np.flatnonzero(gains >= _MIN_RELATIVE_GAIN * gains.max())[[0, -1]]
    return slice(first, last + 1), gains[first : last + 1]
