"""The affine-invariant mean of covariances, and the tangent space there (Barachant et al., 2012).

The usual fixed-point iteration needs ten or more eigendecompositions of every matrix, which is
nearly all the time of a tangent-space pipeline. Newton's method from a good start needs two or
three, and the last one also gives the training trials' tangent vectors.
"""

import warnings

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.arrays import RANK_TOLERANCE
from bciexp.dsp.symmetric import compose, matrix_function

TOLERANCE = 1e-4
"""The norm of the gradient at which to stop. It bounds the distance to the exact mean."""

_MOST_ITERATIONS = 60
_CHUNK = 16  # matrices at a time, so that intermediate results stay in the processor's cache


def riemannian_mean(covariances: Array, tolerance: float = TOLERANCE) -> tuple[Array, Array]:
    """The matrix with the least summed squared Riemannian distance to the given ones.

    Parameters
    ----------
    covariances : (n_trials, n, n), whose sum has full rank

    Returns
    -------
    whitener : (n, n), the mean's inverse square root
    vectors : (n_trials, n (n + 1) / 2), as `tangent_vectors` would give them
    """
    whitener = _first_guess(covariances)
    last_norm, last_whitener, step = np.inf, whitener, np.zeros_like(whitener)
    for _ in range(_MOST_ITERATIONS):
        logs, bases, vectors = _decompose(covariances, whitener)
        mean_vector = vectors.mean(axis=0)
        norm = float(np.linalg.norm(mean_vector))
        if norm <= tolerance:
            return whitener, vectors
        if norm < last_norm:
            last_norm, last_whitener = norm, whitener
            step = _newton_step(logs, bases, _unflatten(mean_vector, len(whitener)))
        else:
            step = step / 2
        moved = last_whitener @ matrix_function(-step, np.exp) @ last_whitener
        whitener = matrix_function(moved, np.sqrt)
    warnings.warn(
        "the Riemannian mean did not converge, as some trials have lost rank that others have. "
        "Use `covariance: {estimator: oas}`",
        stacklevel=2,
    )
    return last_whitener, tangent_vectors(covariances, last_whitener)


def tangent_vectors(covariances: Array, whitener: Array) -> Array:
    """Upper triangles of ``log(W C W)``, weighted so that their norm is the distance to the mean.

    Returns
    -------
    (n_trials, n (n + 1) / 2)
    """
    return _decompose(covariances, whitener)[2]


def _first_guess(covariances: Array) -> Array:
    """The whitener of the midpoint between the arithmetic and the harmonic mean."""
    size = covariances.shape[-1]
    powers = np.einsum("nii->n", covariances)
    powers = np.maximum(powers, RANK_TOLERANCE * powers.max())
    arithmetic = np.tensordot(1 / powers, covariances, 1) / len(covariances)
    whitener = matrix_function(arithmetic, lambda values: values**-0.5)
    inverses = np.zeros((size, size))
    for part in _chunks(len(covariances)):
        whitened = whitener @ covariances[part] @ whitener / powers[part, None, None]
        inverses += np.linalg.inv(whitened + 1e-6 * np.eye(size)).sum(axis=0)
    inverse = whitener @ matrix_function(inverses / len(covariances), np.sqrt) @ whitener
    return matrix_function(inverse, np.sqrt) * np.exp(-np.log(powers).mean() / 2)


def _decompose(covariances: Array, whitener: Array) -> tuple[Array, Array, Array]:
    """Log eigenvalues, eigenvectors and tangent vectors of the whitened matrices."""
    count, size = covariances.shape[:2]
    rows, columns = np.triu_indices(size)
    logs = np.empty((count, size), np.float32)
    bases = np.empty((count, size, size), np.float32)
    vectors = np.empty((count, len(rows)))
    for part in _chunks(count):
        values, basis = np.linalg.eigh(whitener @ covariances[part] @ whitener)
        floor = RANK_TOLERANCE * np.maximum(values[:, -1:], RANK_TOLERANCE)
        log = np.log(np.maximum(values, floor))
        logs[part], bases[part] = log, basis
        vectors[part] = compose(basis, log)[:, rows, columns]
    vectors *= np.where(rows == columns, 1, np.sqrt(2))
    return logs, bases, vectors


def _newton_step(logs: Array, bases: Array, gradient: Array) -> Array:
    """Solve ``Hessian(step) = gradient`` by conjugate gradients.

    In a matrix's eigenbasis, its Hessian scales entry (i, j) by ``d / tanh(d)``, where ``d`` is
    half the gap between the log eigenvalues. Single precision is enough for a search direction.
    """
    gains = np.abs(logs[:, :, None] - logs[:, None, :])
    for part in _chunks(len(gains)):
        gaps = np.maximum(gains[part] / 2, 1e-4)
        gains[part] = gaps / np.tanh(gaps)

    def hessian(direction: Array) -> Array:
        single, total = direction.astype(np.float32), np.zeros_like(direction)
        for part in _chunks(len(bases)):
            basis = bases[part]
            total += (basis @ (gains[part] * (basis.mT @ single @ basis)) @ basis.mT).sum(axis=0)
        return total / len(bases)

    # The identity is an eigenvector of the Hessian, with eigenvalue 1.
    step = np.eye(len(gradient)) * np.trace(gradient) / len(gradient)
    residual = direction = gradient - step
    error = np.vdot(residual, residual)
    enough = error * 1e-3**2
    for _ in range(len(gradient)):
        if error <= max(enough, 1e-24):
            break
        curved = hessian(direction)
        length = error / np.vdot(direction, curved)
        step, residual = step + length * direction, residual - length * curved
        error, previous = np.vdot(residual, residual), error
        direction = residual + error / previous * direction
    return (step + step.T) / 2


def _unflatten(vector: Array, size: int) -> Array:
    rows, columns = np.triu_indices(size)
    matrix = np.empty((size, size))
    matrix[rows, columns] = matrix[columns, rows] = vector / np.where(
        rows == columns, 1, np.sqrt(2)
    )
    return matrix


def _chunks(count: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]
