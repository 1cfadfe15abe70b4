"""Canonical correlation with sines and cosines (Lin, Zhang, Wu and Gao, 2006), and TRCA."""

from collections.abc import Sequence

import numpy as np

from bciexp.dsp import AnyArray, Array
from bciexp.dsp.arrays import centred, identity, like, namespace, rank_tolerance
from bciexp.dsp.covariance import trace
from bciexp.dsp.csp import contrast
from bciexp.dsp.symmetric import whitening


def references(frequencies: Sequence[float], harmonics: int, n_samples: int, sfreq: float) -> Array:
    """Orthonormal bases ``(n_frequencies, n_samples, 2 harmonics)``.

    Harmonics from half the rate up would alias, so their columns are zero.
    """
    hertz = np.outer(frequencies, np.arange(1, harmonics + 1))[..., None]
    angles = 2 * np.pi * hertz * np.arange(n_samples) / sfreq
    waves = centred(np.hstack([wave(angles) * (hertz < sfreq / 2) for wave in (np.sin, np.cos)]))
    directions, gains = whitening(waves @ waves.mT)
    return np.asarray(waves.mT @ (directions * gains[:, None]))


def canonical_correlations(trials: AnyArray, bases: AnyArray) -> AnyArray:
    """The largest correlation of any mix of channels with each frequency's references.

    Parameters
    ----------
    trials : (..., n_channels, n_samples)
    bases : from `references`

    Returns
    -------
    (..., n_frequencies)
    """
    xp, signals = namespace(trials), centred(trials)
    scatter, tiny = signals @ signals.mT, xp.finfo(trials.dtype).tiny ** 0.25
    # A ridge in place of a rank decision: a lost rank adds nothing, and gradients stay finite.
    ridge = (rank_tolerance(scatter) * trace(scatter) + tiny**2) * identity(scatter)
    products = signals @ xp.moveaxis(bases, 0, 1).reshape(bases.shape[1], -1)
    whitened = xp.linalg.solve(xp.linalg.cholesky(scatter + ridge), products)
    overlaps = xp.moveaxis(whitened.reshape(*whitened.shape[:-1], len(bases), -1), -2, -3)
    return xp.sqrt(xp.clip(xp.linalg.eigvalsh(overlaps.mT @ overlaps)[..., -1], tiny, 1))


def over_bands(correlations: AnyArray, extended: bool) -> AnyArray:
    """Features from ``(n_trials, n_bands, n_frequencies)``.

    They are the squares summed with weights ``n^-1.25 + 0.25`` (Chen and others, 2015), or with
    ``extended`` all the correlations and then all their squares.
    """
    if extended:
        flat = correlations.reshape(len(correlations), -1)
        return namespace(flat).concat([flat, flat**2], axis=1)
    weights = np.arange(1.0, correlations.shape[1] + 1) ** -1.25 + 0.25
    return like(weights, correlations) @ correlations**2


def task_related_filter(trials: Array) -> Array:
    """The mix of channels that repeats best over ``(n_trials, n_channels, n_samples)``.

    Nakanishi and others (2018). It gives the trials a mean power of 1.
    """
    signals = centred(trials)
    average = signals.mean(axis=0)
    locked, total = average @ average.T, (signals @ signals.mT).mean(axis=0)
    return np.asarray(contrast(locked, total - locked)[1][:, -1] * trials.shape[-1] ** 0.5)
