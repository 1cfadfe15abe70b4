"""Features from the spectrum of a signal: power densities, band covariances and DCT energies."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft, signal

from bciexp.dsp import AnyArray, Array
from bciexp.dsp.arrays import centred, constant_like, indices, namespace
from bciexp.dsp.filters import butterworth_sections


def welch(signals: AnyArray, sfreq: float, length: int, bins: slice) -> AnyArray:
    """Estimate the power spectral density by Welch's (1967) method.

    As by SciPy's defaults, the segments are centred, have a Hann window, and overlap by half.

    Parameters
    ----------
    signals : (..., n_samples)
    length : of a segment, in samples
    bins : the frequencies to keep, from `bins_within`

    Returns
    -------
    (..., n_bins)
    """
    xp = namespace(signals)
    hop = length - length // 2
    starts = hop * indices((signals.shape[-1] - length) // hop + 1, signals)
    window = np.hanning(length + 1)[:-1]
    segments = centred(signals[..., starts[:, None] + indices(length, signals)])
    spectra = xp.fft.rfft(segments * constant_like(window, signals))[..., bins]
    power = xp.mean(xp.real(spectra) ** 2 + xp.imag(spectra) ** 2, axis=-2)
    # Each bin also stands for its negative frequency, but for those at 0 and at half the rate.
    n_sides = np.where(np.arange(length // 2 + 1) * 2 % length == 0, 1, 2)[bins]
    return power * constant_like(n_sides / (sfreq * (window**2).sum()), signals)


def bins_within(band: tuple[float, float] | None, length: int, sfreq: float) -> slice:
    """Find the bins of a segment of this length that lie in a band, both edges included."""
    hertz = np.round(np.arange(length // 2 + 1) * sfreq / length, 9)
    low, high = band or (0, sfreq)
    return slice(int(np.searchsorted(hertz, low)), int(np.searchsorted(hertz, high, "right")))


def band_covariances(trials: Array, sfreq: float, bands: Sequence[tuple[float, float]]) -> Array:
    """Compute the covariance in each band, from one Fourier transform of each trial.

    It is the covariance after a zero-phase Butterworth filter of order 4, if the trial's end were
    joined to its start. From (n_trials, n_channels, n_samples) to (n_trials, n_bands, n_channels,
    n_channels).
    """
    length = trials.shape[-1]
    spectra = fft.rfft(trials)
    covariances = []
    for low, high in bands:
        bins, gains = _band_gains(length, sfreq, low, high)
        # With real and imaginary parts side by side, a real product gives Re(X Xᴴ).
        filtered = np.multiply(spectra[..., bins], gains, order="C").view(float)
        covariances.append(filtered @ filtered.mT * (2 / length**2))
    return np.stack(covariances, axis=1)


@lru_cache(64)
def _band_gains(length: int, sfreq: float, low: float, high: float) -> tuple[slice, Array]:
    """Return the bins that a zero-phase band-pass lets through, and its gain in each."""
    sections = butterworth_sections(sfreq, low, high, 4).copy()
    _, response = signal.freqz_sos(sections, fft.rfftfreq(length), fs=1)
    gains = np.abs(response) ** 2
    first, last = np.flatnonzero(gains >= 1e-4 * gains.max())[[0, -1]]
    return slice(first, last + 1), gains[first : last + 1]


def dct_energies(signals: Array) -> Array:
    """Return the greatest and the mean squared coefficient of the orthonormal DCT-II.

    From (..., n_samples) to (..., 2).
    """
    energies = fft.dct(signals, norm="ortho") ** 2
    return np.stack([energies.max(axis=-1), energies.mean(axis=-1)], axis=-1)
