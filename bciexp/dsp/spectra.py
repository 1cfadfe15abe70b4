"""Spectra."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft, signal

from bciexp.dsp import AnyArray, Array
from bciexp.dsp.arrays import centred, indices, like, namespace
from bciexp.dsp.filters import design


def welch(signals: AnyArray, sfreq: float, length: int, bins: slice) -> AnyArray:
    """Power spectral density with SciPy's defaults: centred Hann segments that overlap by half.

    Parameters
    ----------
    signals : (..., n_samples)
    length : of a segment, in samples
    bins : from `bins_within`
    """
    xp, hop = namespace(signals), length - length // 2
    starts = hop * indices((signals.shape[-1] - length) // hop + 1, signals)
    window = np.hanning(length + 1)[:-1]
    segments = centred(signals[..., starts[:, None] + indices(length, signals)])
    spectra = xp.fft.rfft(segments * like(window, signals))[..., bins]
    sides = np.where(np.arange(length // 2 + 1) * 2 % length == 0, 1, 2)[bins]
    power = xp.mean(xp.real(spectra) ** 2 + xp.imag(spectra) ** 2, axis=-2)
    return power * like(sides / (sfreq * (window**2).sum()), signals)


def bins_within(band: tuple[float, float] | None, length: int, sfreq: float) -> slice:
    """The bins of a segment that lie in a band, both edges included."""
    hertz = np.round(np.arange(length // 2 + 1) * sfreq / length, 9)
    low, high = band or (0, sfreq)
    return slice(int(np.searchsorted(hertz, low)), int(np.searchsorted(hertz, high, "right")))


def band_covariances(trials: Array, sfreq: float, bands: Sequence[tuple[float, float]]) -> Array:
    """The covariances after zero-phase Butterworth bands of order 4, with the trial as a loop.

    From (n_trials, n_channels, n_samples) to (n_trials, n_bands, n_channels, n_channels).
    """
    length, spectra, found = trials.shape[-1], fft.rfft(trials), []
    for band in bands:
        bins, gains = _band_gains(length, sfreq, *band)
        parts = np.multiply(spectra[..., bins], gains, order="C").view(float)
        found.append(parts @ parts.mT * (2 / length**2))
    return np.stack(found, axis=1)


@lru_cache(64)
def _band_gains(length: int, sfreq: float, low: float, high: float) -> tuple[slice, Array]:
    response = signal.freqz_sos(design(sfreq, low, high, 4).copy(), fft.rfftfreq(length), fs=1)[1]
    gains = np.abs(response) ** 2
    first, last = np.flatnonzero(gains >= 1e-4 * gains.max())[[0, -1]]
    return slice(first, last + 1), gains[first : last + 1]


def dct_energies(signals: Array) -> Array:
    """The greatest and the mean squared coefficient of the orthonormal DCT-II, ``(..., 2)``."""
    energies = fft.dct(signals, norm="ortho") ** 2
    return np.stack([energies.max(axis=-1), energies.mean(axis=-1)], axis=-1)
