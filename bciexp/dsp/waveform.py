"""The shape of signals along their last axis: cleaning it, and measuring it."""

import math

import numpy as np
from scipy import ndimage, special

from bciexp.dsp import Array
from bciexp.dsp.arrays import centred, safe_divide

_SPENCER = (-0.05874, 0.05874, 0.29371, 0.41257, 0.29371, 0.05874, -0.05874)


def spencer(signals: Array) -> Array:
    """The 7-point moving average, with the ends mirrored.

    Signals (..., n_samples) keep their shape.
    """
    return np.asarray(ndimage.convolve1d(signals, _SPENCER, mode="mirror"))


def z_scores(signals: Array) -> Array:
    """Mean 0 and variance 1. A flat signal, or what rounding leaves of one, becomes 0.

    Signals (..., n_channels, n_samples) keep their shape.
    """
    deviations = centred(signals)
    spread = deviations.std(axis=-1, keepdims=True)
    live = spread > 1e-9 * spread.max(axis=-2, keepdims=True)
    return np.asarray(safe_divide(deviations * live, spread))


def without_outliers(signals: Array, threshold: float) -> Array:
    """Samples whose z-score is beyond the threshold become the median.

    Signals (..., n_channels, n_samples) keep their shape.
    """
    medians = np.median(signals, axis=-1, keepdims=True)
    return np.where(np.abs(z_scores(signals)) > threshold, medians, signals)


def without_bursts(signals: Array, sfreq: float, wavelet: str) -> Array:
    """Zero the wavelet coefficients above the universal threshold ``σ √(2 ln n)``.

    Each level has its own robust σ: after a low-pass the finest level is nearly empty, and a σ
    from there would erase everything. The coarsest level ends below 4 Hz.

    Signals (..., n_samples) keep their shape.
    """
    import pywt

    count, offset = signals.shape[-1], np.median(signals, axis=-1, keepdims=True)
    depth = min(math.ceil(math.log2(max(sfreq / 8, 2))), pywt.dwt_max_level(count, wavelet))
    levels = pywt.wavedec(signals - offset, wavelet, level=depth)
    for level in levels:
        sigma = np.median(np.abs(level), axis=-1, keepdims=True) / 0.6745
        level[np.abs(level) > sigma * math.sqrt(2 * math.log(count))] = 0
    return np.asarray(pywt.waverec(levels, wavelet)[..., :count] + offset)


def permutation_entropy(signals: Array, order: int, delay: int) -> Array:
    """The entropy of the orderings of ``order`` samples (Bandt and Pompe, 2002), from 0 to 1.

    From (..., n_samples) to (...).
    """
    count = signals.shape[-1] - (order - 1) * delay
    lagged = [signals[..., lag * delay : lag * delay + count] for lag in range(order)]
    # The Lehmer code numbers the orderings; of two equal samples, the earlier is the lower.
    patterns = np.zeros(lagged[0].shape, np.int16)
    for lag, own in enumerate(lagged):
        for later in lagged[lag + 1 :]:
            patterns += (later < own) * np.int16(math.factorial(order - 1 - lag))
    n_patterns = math.factorial(order)
    entropy = sum(special.entr((patterns == code).mean(axis=-1)) for code in range(n_patterns))
    return np.asarray(entropy / math.log(n_patterns))


def form_and_crest(signals: Array) -> tuple[Array, Array]:
    """The RMS over the rectified mean, and the peak over the RMS. Both are 0 with no signal.

    From (..., n_samples) to two of (...).
    """
    sizes = np.abs(signals)
    rms = np.sqrt((sizes**2).mean(axis=-1))
    return safe_divide(rms, sizes.mean(axis=-1)), safe_divide(sizes.max(axis=-1), rms)


def bin_means(signals: Array, n_bins: int) -> Array:
    """From (..., n_samples) to the means (..., n_bins) of consecutive, nearly equal parts."""
    edges = np.arange(n_bins + 1) * signals.shape[-1] // n_bins
    return np.asarray(np.add.reduceat(signals, edges[:-1], axis=-1) / np.diff(edges))


def slow_wave(signals: Array, n_bins: int) -> Array:
    """From (..., n_samples) to `bin_means` less the first, which takes out any offset.

    The result is (..., n_bins - 1).
    """
    means = bin_means(signals, n_bins)
    return np.asarray(means[..., 1:] - means[..., :1])
