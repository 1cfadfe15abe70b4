"""The power at each harmonic of a flicker, over that of the frequencies around it.

The ratio undoes the slope of the EEG's spectrum, which favours the lowest frequency.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.arrays import centred
from bciexp.dsp.covariance import trace
from bciexp.dsp.symmetric import inverse_sqrt

_FEWEST_NEIGHBOURS = 2  # on each side, however short the window


def harmonic_spectra(
    trials: Array, sfreq: float, hertz: Sequence[float], width: float
) -> tuple[Array, Array]:
    """From trials (n_trials, n_channels, n_samples), what lies at and around each frequency.

    Returns
    -------
    signal : (n_trials, n_frequencies, n_channels, 2), the amplitudes of the cosine and the sine
    noise : (n_trials, n_frequencies, n_channels, n_channels), the mean of ``signal signalᵀ`` over
        the frequencies within ``width`` Hz at which that frequency leaves nothing
    """
    waves, is_noise = _waves(trials.shape[-1], sfreq, tuple(hertz), width)
    amplitudes = (centred(trials) @ waves).reshape(*trials.shape[:2], len(hertz), -1).swapaxes(1, 2)
    around = amplitudes * np.sqrt(2 * is_noise / is_noise.sum(axis=1, keepdims=True))[:, None]
    return amplitudes[..., :2], around @ around.mT


def best_ratios(signal: Array, noise: Array, shrinkage: float) -> Array:
    """The highest ratio that any spatial filter gives: (n_trials, n_frequencies)."""
    whitened = inverse_sqrt(shrunk(noise, shrinkage)) @ signal
    return np.asarray(np.linalg.eigvalsh(whitened.mT @ whitened)[..., -1])


def shrunk(covariances: Array, share: float) -> Array:
    """Covariances (..., n, n), with a share of each replaced by equal power in all directions."""
    size = covariances.shape[-1]
    return np.asarray((1 - share) * covariances + share / size * trace(covariances) * np.eye(size))


@lru_cache(16)
def _waves(
    length: int, sfreq: float, hertz: tuple[float, ...], width: float
) -> tuple[Array, Array]:
    """Cosines and sines (length, n_frequencies * n_waves), and which of the waves are noise."""
    spacing = sfreq / length
    steps = np.arange(1, max(int(width / spacing + 1e-9), _FEWEST_NEIGHBOURS) + 1)
    frequencies = np.add.outer(hertz, spacing * np.concatenate([[0], steps, -steps]))
    is_noise = (frequencies > spacing / 2) & (frequencies < (sfreq - spacing) / 2)
    is_noise[:, 0] = False
    angles = 2 * np.pi / sfreq * np.multiply.outer(np.arange(length), frequencies)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(length, -1)
    return waves, is_noise.repeat(2, axis=1)
