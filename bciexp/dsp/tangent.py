"""The tangent space of covariances under the affine-invariant metric (Barachant et al., 2012).

The space is taken at a mean covariance, which is given as its *whitener* ``W``: its inverse square
root. A covariance's *tangent vector* is the upper triangle of ``log(W C W)``, weighted so that its
norm is the Riemannian distance to the mean. For ``n`` channels it has
``n_entries = n (n + 1) / 2`` values.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bciexp.dsp import Array
from bciexp.dsp.arrays import RANK_TOLERANCE, slices
from bciexp.dsp.covariance import compose, matrix_function

_VALUES_IN_CHUNK = 12 * 64**2  # 12 matrices of 64 channels, which fit in the CPU cache


class Decomposition(NamedTuple):
    """The eigendecompositions and tangent vectors of whitened covariances."""

    log_values: Array  # (n_trials, n), the logs of the eigenvalues, in single precision
    eigenvectors: Array  # (n_trials, n, n), in single precision
    vectors: Array  # (n_trials, n_entries), the tangent vectors


def tangent_vectors(covariances: Array, whitener: Array) -> Array:
    """Map covariances (n_trials, n, n) to their tangent vectors (n_trials, n_entries)."""
    return decompose(covariances, whitener).vectors


def from_tangent_vectors(vectors: Array) -> Array:
    """Map tangent vectors (n_trials, n_entries) back to whitened covariances (n_trials, n, n)."""
    size = math.isqrt(2 * vectors.shape[-1])  # solves n (n + 1) = 2 n_entries
    if size * (size + 1) != 2 * vectors.shape[-1]:
        raise ValueError(f"{vectors.shape[-1]} features are not those of a tangent space")
    return matrix_function(unflatten(vectors, size), np.exp)


def squared_distances(covariances: Array, whiteners: Array) -> Array:
    """Measure the squared Riemannian distances (n_trials, n_means) from covariances to means.

    The ``covariances`` are (n_trials, n, n), and the means' ``whiteners`` (n_means, n, n).
    """
    distances = []
    for whitener in whiteners:
        eigenvalues = np.linalg.eigvalsh(whitener @ covariances @ whitener)
        distances.append(np.sum(_finite_logs(eigenvalues) ** 2, axis=1))
    return np.stack(distances, axis=1)


def tangent_components(vectors: Array, scores: Array) -> tuple[Array, Array]:
    """Find the sources whose log power goes with some scores (Kobler and others, 2021).

    The covariance of tangent ``vectors`` (n_trials, n_bands, n_entries) with a model's ``scores``
    (n_trials, n_scores) is its pattern in the tangent space (Haufe and others, 2014). As a matrix,
    that has the sources as its eigenvectors.

    Returns
    -------
    changes : (n_scores, n_bands, n), in each source's log power for a standard deviation of a score
    directions : (n_scores, n_bands, n, n), with the sources as columns, in the whitened channels
    """
    spread = scores.std(axis=0)
    standardised = (scores - scores.mean(axis=0)) / np.where(spread > 0, spread, 1)
    patterns = np.tensordot(standardised.T, vectors, axes=1) / len(vectors)
    return np.linalg.eigh(unflatten(patterns, math.isqrt(2 * vectors.shape[-1])))


def reorder_channels(vectors: Array, order: Sequence[int]) -> Array:
    """Rearrange tangent vectors (..., n_entries) as if the channels had been in this order."""
    triangle = _triangle(len(order))
    # Permute the rows and columns of the matrix of vector indices, and read its upper triangle.
    reordered = triangle.vector_indices[np.ix_(order, order)]
    return vectors.take(reordered.take(triangle.matrix_indices), axis=-1)


def decompose(covariances: Array, whitener: Array, *, single: bool = False) -> Decomposition:
    """Whiten covariances (n_trials, n, n), and find their eigenvalues and tangent vectors.

    With ``single``, the work is done in single precision, which is quicker.
    """
    n_trials, size = covariances.shape[:2]
    result = Decomposition(
        log_values=np.empty((n_trials, size), np.float32),
        eigenvectors=np.empty((n_trials, size, size), np.float32),
        vectors=np.empty((n_trials, size * (size + 1) // 2)),
    )
    for chunk in chunks(covariances):
        whitened = whitener @ covariances[chunk] @ whitener
        eigenvalues, eigenvectors = _float32_eigh(whitened) if single else np.linalg.eigh(whitened)
        log_values = _finite_logs(eigenvalues)
        result.log_values[chunk] = log_values
        result.eigenvectors[chunk] = eigenvectors
        result.vectors[chunk] = flatten(compose(eigenvectors, log_values))  # V diag(log λ) Vᵀ
    return result


def flatten(matrices: Array) -> Array:
    """Turn symmetric matrices (n_trials, n, n) into vectors (n_trials, n_entries) of equal norm.

    An off-diagonal entry stands for two of the matrix, and so is multiplied by √2.
    """
    triangle = _triangle(matrices.shape[-1])
    entries = matrices.reshape(len(matrices), -1).take(triangle.matrix_indices, axis=1)
    return np.asarray(entries * triangle.weights)


def unflatten(vectors: Array, size: int) -> Array:
    """Undo `flatten`: from (..., n_entries) to (..., n, n), where ``n`` is the ``size``."""
    triangle = _triangle(size)
    return np.asarray((vectors / triangle.weights).take(triangle.vector_indices, axis=-1))


def chunks(matrices: Array) -> list[slice]:
    """Split matrices (n_trials, n, n) into slices of trials that fit in the CPU cache."""
    return slices(len(matrices), _VALUES_IN_CHUNK // matrices.shape[-1] ** 2)


def _float32_eigh(matrices: Array) -> tuple[Array, Array]:
    """Call LAPACK directly, as NumPy's ``eigh`` always computes in double precision."""
    # The transpose of a symmetric matrix is the same matrix, in LAPACK's Fortran order.
    results = [lapack.ssyevd(matrix.T) for matrix in matrices.astype(np.float32)]
    values, vectors, _ = zip(*results, strict=True)
    return np.array(values), np.array(vectors)


def _finite_logs(eigenvalues: Array) -> Array:
    """Take the logs of ascending eigenvalues (n_trials, n), with a floor for zero eigenvalues."""
    # The floor is relative to the largest eigenvalue, and positive even if that is 0.
    floor = RANK_TOLERANCE * np.maximum(eigenvalues[:, -1:], RANK_TOLERANCE)
    return np.asarray(np.log(np.maximum(eigenvalues, floor)))


class _Triangle(NamedTuple):
    """Look-up tables between a symmetric matrix and the vector of its upper triangle."""

    matrix_indices: Array  # (n_entries,), the index of each vector entry in the flattened matrix
    vector_indices: Array  # (n, n), the index of each matrix entry in the vector
    weights: Array  # (n_entries,), 1 on the diagonal and √2 off it


@cache
def _triangle(size: int) -> _Triangle:
    rows, columns = np.triu_indices(size)
    vector_indices = np.empty((size, size), int)
    vector_indices[rows, columns] = vector_indices[columns, rows] = np.arange(len(rows))
    weights = np.where(rows == columns, 1, np.sqrt(2))
    return _Triangle(rows * size + columns, vector_indices, weights)
