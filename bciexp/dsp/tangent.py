"""The tangent space of covariances under the affine-invariant metric (Barachant et al., 2012)."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.linalg import lapack

from bciexp.dsp import Array
from bciexp.dsp.arrays import RANK_TOLERANCE, slices
from bciexp.dsp.symmetric import compose, matrix_function

_CHUNK = 12 * 64**2  # values


def tangent_vectors(covariances: Array, whitener: Array) -> Array:
    """Upper triangles of ``log(W C W)``, weighted so that their norm is the distance to the mean.

    Returns
    -------
    (n_trials, n (n + 1) / 2)
    """
    return decompose(covariances, whitener)[2]


def from_tangent_vectors(vectors: Array) -> Array:
    """The matrices (n_trials, n, n) that have these vectors (n_trials, n (n + 1) / 2) at ``I``."""
    size = math.isqrt(2 * vectors.shape[-1])
    if size * (size + 1) != 2 * vectors.shape[-1]:
        raise ValueError(f"{vectors.shape[-1]} features are not those of a tangent space")
    return matrix_function(unflatten(vectors, size), np.exp)


def squared_distances(covariances: Array, whiteners: Array) -> Array:
    """Squared Riemannian distances (n_trials, n_means).

    Parameters
    ----------
    covariances : (n_trials, n, n)
    whiteners : (n_means, n, n), the means' inverse square roots
    """
    distances = []
    for whitener in whiteners:
        values = np.linalg.eigvalsh(whitener @ covariances @ whitener)
        distances.append(np.sum(_finite_logs(values) ** 2, axis=1))
    return np.stack(distances, axis=1)


def reordered(vectors: Array, order: Sequence[int]) -> Array:
    """The tangent vectors (..., n (n + 1) / 2) as if the channels had been in this order."""
    upper, places, _ = _triangle(len(order))
    return vectors.take(places[np.ix_(order, order)].take(upper), axis=-1)


def decompose(
    covariances: Array, whitener: Array, *, single: bool = False
) -> tuple[Array, Array, Array]:
    """Of ``covariances`` (n_trials, n, n) after a ``whitener`` (n, n).

    Returns
    -------
    logs : (n_trials, n), the log eigenvalues, in single precision
    bases : (n_trials, n, n), the eigenvectors, in single precision
    vectors : (n_trials, n (n + 1) / 2), the tangent vectors
    """
    count, size = covariances.shape[:2]
    logs = np.empty((count, size), np.float32)
    bases = np.empty((count, size, size), np.float32)
    vectors = np.empty((count, size * (size + 1) // 2))
    for part in chunks(covariances):
        whitened = whitener @ covariances[part] @ whitener
        if single:  # NumPy's eigh always computes in double precision
            found = [lapack.ssyevd(matrix.T)[:2] for matrix in whitened.astype(np.float32)]
            values, basis = map(np.array, zip(*found, strict=True))
        else:
            values, basis = np.linalg.eigh(whitened)
        log = _finite_logs(values)
        logs[part], bases[part], vectors[part] = log, basis, flatten(compose(basis, log))
    return logs, bases, vectors


def flatten(matrices: Array) -> Array:
    """From symmetric matrices (n_trials, n, n) to vectors (n_trials, n (n + 1) / 2)."""
    upper, _, weights = _triangle(matrices.shape[-1])
    return np.asarray(matrices.reshape(len(matrices), -1).take(upper, axis=1) * weights)


def unflatten(vectors: Array, size: int) -> Array:
    """The inverse of `flatten`: from (..., n (n + 1) / 2) to (..., n, n)."""
    _, places, weights = _triangle(size)
    return np.asarray((vectors / weights).take(places, axis=-1))


def chunks(matrices: Array) -> list[slice]:
    """Parts of (n_trials, n, n), so small that work on one stays in the processor's cache."""
    return slices(len(matrices), _CHUNK // matrices.shape[-1] ** 2)


def _finite_logs(values: Array) -> Array:
    """The logs of rising eigenvalues (n_trials, n), with a floor for those of a lost rank."""
    floor = RANK_TOLERANCE * np.maximum(values[:, -1:], RANK_TOLERANCE)
    return np.asarray(np.log(np.maximum(values, floor)))


@cache
def _triangle(size: int) -> tuple[Array, Array, Array]:
    """The upper entries of a flat matrix, each entry's place among those, and their weights."""
    rows, columns = np.triu_indices(size)
    places = np.empty((size, size), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows * size + columns, places, np.where(rows == columns, 1, np.sqrt(2))
