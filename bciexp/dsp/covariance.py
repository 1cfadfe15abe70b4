"""Spatial covariances, and what can be done to them without going back to the samples."""

import numpy as np

from bciexp.dsp import Array


def sample_covariance(trials: Array) -> Array:
    """Covariance about each trial's own mean, divided by the number of samples.

    Parameters
    ----------
    trials : (n_trials, n_channels, n_samples)

    Returns
    -------
    (n_trials, n_channels, n_channels)
    """
    centred = trials - trials.mean(axis=-1, keepdims=True)
    return centred @ centred.mT / trials.shape[-1]


def trace_normalise(covariances: Array) -> Array:
    """Scale each matrix to a trace of 1. An all-zero matrix stays so."""
    traces = np.einsum("...ii->...", covariances)[..., None, None]
    return covariances / np.where(traces > 0, traces, 1)


def oracle_shrink(covariances: Array, n_samples: int) -> Array:
    """Oracle approximating shrinkage towards a multiple of the identity.

    Chen, Wiesel, Eldar and Hero (2010), without the ``2 / p`` terms, as in scikit-learn.

    Parameters
    ----------
    covariances : (n_trials, n_channels, n_channels), from `sample_covariance`
    """
    size = covariances.shape[-1]
    power = np.einsum("nii->n", covariances) / size
    mean_square = np.einsum("nij,nij->n", covariances, covariances) / size**2
    spread = (n_samples + 1) * (mean_square - power**2 / size)
    ratio = np.divide(mean_square + power**2, spread, out=np.ones_like(power), where=spread > 0)
    shrinkage = np.minimum(ratio, 1)
    shrunk = covariances * (1 - shrinkage)[:, None, None]
    np.einsum("nii->ni", shrunk)[...] += (shrinkage * power)[:, None]
    return shrunk
