"""Riemannian means of one person's covariances, which may lack rank or be flat."""

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.covariance import trace
from bciexp.dsp.riemann import nearly_the_mean
from bciexp.dsp.symmetric import matrix_function

_FLOOR = 1e-8  # of the mean power: far above rounding, and far below any signal


def full_rank(covariances: Array) -> Array:
    """Covariances (..., n, n) with a little power in every direction, unless they have none."""
    size = covariances.shape[-1]
    return np.asarray(covariances + _FLOOR / size * trace(covariances) * np.eye(size))


def centre_of(covariances: Array) -> tuple[Array, int]:
    """From (n_trials, ..., n, n), the mean (..., n, n) of the trials that are not flat.

    Also their number. If there are none, the mean is the identity.
    """
    shape, size = covariances.shape[1:], covariances.shape[-1]
    bands = covariances.reshape(len(covariances), -1, size, size)
    kept = full_rank(bands[(trace(bands) > 0).all(axis=(1, 2, 3))])
    if len(kept) < 2:
        means = kept[0] if len(kept) else np.tile(np.eye(size), (bands.shape[1], 1, 1))
    else:
        whiteners = np.array([nearly_the_mean(band) for band in kept.swapaxes(0, 1)])
        means = matrix_function(whiteners, lambda values: values**-2.0)
    return means.reshape(shape), len(kept)


def between(start: Array, end: Array, share: float) -> Array:
    """The point at a share of the geodesic from one matrix (..., n, n) to another."""
    if share in (0, 1):
        return end if share else start
    root = matrix_function(start, np.sqrt)
    inverse = np.linalg.inv(root)
    step = matrix_function(inverse @ end @ inverse, lambda values: np.abs(values) ** share)
    return np.asarray(root @ step @ root)
