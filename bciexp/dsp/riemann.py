"""The affine-invariant mean of covariances, and the tangent space there (Barachant et al., 2012).

The usual fixed-point iteration needs ten or more eigendecompositions of every matrix, which is
nearly all the time of a tangent-space pipeline. Newton's method from a good start needs two: one
in single precision, and one that also gives the training trials' tangent vectors.
"""

import math
import warnings
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.linalg import lapack

from bciexp.dsp import Array
from bciexp.dsp.arrays import RANK_TOLERANCE
from bciexp.dsp.symmetric import compose, matrix_function

TOLERANCE = 1e-4
"""The norm of the gradient at which to stop. It bounds the distance to the exact mean."""

_NEAR = 0.02  # a step this short is followed to first order, with an error below the tolerance
_WIDEST = 13.0  # the range of log eigenvalues up to which the shortcuts hold
_MOST_ITERATIONS = 60
_SAMPLE = 128  # more matrices than this do not improve the first guess
_ONE_STEP = 1.0  # from a gradient with no larger eigenvalue, one step of Newton's comes within 1%
_CHUNK = 16  # matrices at a time, so that intermediate results stay in the processor's cache
_TINY = 8  # up to this size, a call costs more than its arithmetic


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
    for iteration in range(_MOST_ITERATIONS):
        logs = bases = vectors = np.empty(0)  # frees the last iteration's memory first
        rough = iteration == 0
        logs, bases, vectors = _decompose(covariances, whitener, single=rough)
        regular = np.ptp(logs, axis=1).max() < _WIDEST
        if rough and not regular:
            continue
        mean_vector = vectors.mean(axis=0)
        norm = float(np.linalg.norm(mean_vector))
        if norm <= tolerance and not rough:
            return whitener, vectors
        if better := norm < last_norm:
            last_norm, last_whitener = np.inf if rough and norm < _NEAR else norm, whitener
            gains = _curvatures(logs)
            step = _newton_step(gains, bases, _unflatten(mean_vector, len(whitener)))
        else:
            step = step / 2
        half = matrix_function(-step / 2, np.exp) @ last_whitener
        whitener = matrix_function(half.T @ half, np.sqrt)
        if better and regular and not rough and norm**2 <= _NEAR**2 * tolerance / TOLERANCE:
            return whitener, _moved(vectors, gains, bases, step, whitener @ np.linalg.inv(half))
        gains = np.empty(0)
    warnings.warn(
        "the Riemannian mean did not converge, as some trials have lost rank that others have. "
        "Use `covariance: {estimator: oas}`",
        stacklevel=2,
    )
    return last_whitener, tangent_vectors(covariances, last_whitener)


def nearly_the_mean(covariances: Array) -> Array:
    """The whitener (n, n) of `riemannian_mean` to about 1%, in half the time.

    That is far less than the mean of one person's ``covariances`` (n_trials, n, n) owes to chance.
    """
    whitener = _first_guess(covariances)
    logs, bases, vectors = _decompose(covariances, whitener, single=len(whitener) > _TINY)
    gradient = _unflatten(vectors.mean(axis=0), len(whitener))
    if np.ptp(logs, axis=1).max() >= _WIDEST or np.linalg.norm(gradient, 2) > _ONE_STEP:
        return riemannian_mean(covariances)[0]
    half = matrix_function(-_newton_step(_curvatures(logs), bases, gradient) / 2, np.exp) @ whitener
    return matrix_function(half.T @ half, np.sqrt)


def tangent_vectors(covariances: Array, whitener: Array) -> Array:
    """Upper triangles of ``log(W C W)``, weighted so that their norm is the distance to the mean.

    Returns
    -------
    (n_trials, n (n + 1) / 2)
    """
    return _decompose(covariances, whitener)[2]


def from_tangent_vectors(vectors: Array) -> Array:
    """The matrices (n_trials, n, n) that have these vectors (n_trials, n (n + 1) / 2) at ``I``."""
    size = math.isqrt(2 * vectors.shape[-1])
    if size * (size + 1) != 2 * vectors.shape[-1]:
        raise ValueError(f"{vectors.shape[-1]} features are not those of a tangent space")
    return matrix_function(_unflatten(vectors, size), np.exp)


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
        floor = RANK_TOLERANCE * np.maximum(values[:, -1:], RANK_TOLERANCE)
        distances.append(np.sum(np.log(np.maximum(values, floor)) ** 2, axis=1))
    return np.stack(distances, axis=1)


def reordered(vectors: Array, order: Sequence[int]) -> Array:
    """The tangent vectors (..., n (n + 1) / 2) as if the channels had been in this order."""
    upper, places, _ = _triangle(len(order))
    return vectors.take(places[np.ix_(order, order)].take(upper), axis=-1)


def _first_guess(covariances: Array) -> Array:
    """The whitener of the midpoint between the arithmetic and the harmonic mean."""
    size = covariances.shape[-1]
    powers = np.einsum("nii->n", covariances)
    powers = np.maximum(powers, RANK_TOLERANCE * powers.max())
    arithmetic = np.tensordot(1 / powers, covariances, 1) / len(covariances)
    whitener = matrix_function(arithmetic, lambda values: values**-0.5)
    inverses, stride = np.zeros((size, size)), max(len(covariances) // _SAMPLE, 1)
    sample, scales = covariances[::stride], powers[::stride, None, None]
    for part in _chunks(sample):
        whitened = whitener @ sample[part] @ whitener / scales[part]
        for matrix in (whitened + 1e-4 * np.eye(size)).astype(np.float32):
            factor, failed = lapack.spotrf(matrix.T, clean=True)
            inverses += np.eye(size) if failed else lapack.spotri(factor)[0]
    inverses += np.triu(inverses, 1).T
    inverse = whitener @ matrix_function(inverses / len(sample), np.sqrt) @ whitener
    return matrix_function(inverse, np.sqrt) * np.exp(-np.log(powers).mean() / 2)


def _decompose(
    covariances: Array, whitener: Array, *, single: bool = False
) -> tuple[Array, Array, Array]:
    """Log eigenvalues, eigenvectors and tangent vectors of the whitened matrices."""
    count, size = covariances.shape[:2]
    logs = np.empty((count, size), np.float32)
    bases = np.empty((count, size, size), np.float32)
    vectors = np.empty((count, size * (size + 1) // 2))
    for part in _chunks(covariances):
        whitened = whitener @ covariances[part] @ whitener
        if single:  # NumPy's eigh always computes in double precision
            found = [lapack.ssyevd(matrix.T)[:2] for matrix in whitened.astype(np.float32)]
            values, basis = map(np.array, zip(*found, strict=True))
        else:
            values, basis = np.linalg.eigh(whitened)
        floor = RANK_TOLERANCE * np.maximum(values[:, -1:], RANK_TOLERANCE)
        log = np.log(np.maximum(values, floor))
        logs[part], bases[part], vectors[part] = log, basis, _flatten(compose(basis, log))
    return logs, bases, vectors


def _curvatures(logs: Array) -> Array:
    """In a matrix's eigenbasis, its Hessian scales entry (i, j) by ``d / tanh(d)``.

    ``d`` is half the gap between the log eigenvalues.
    """
    gains = np.empty((*logs.shape, logs.shape[1]), np.float32)
    for part in _chunks(gains):
        gaps = np.maximum(np.abs(logs[part, :, None] - logs[part, None, :]) / 2, 1e-4)
        gains[part] = gaps / np.tanh(gaps)
    return gains


def _hessians(gains: Array, bases: Array, direction: Array) -> Array:
    """Each matrix's Hessian times a direction. Single precision is enough for a small change."""
    return np.asarray(
        bases @ (gains * (bases.mT @ direction.astype(np.float32) @ bases)) @ bases.mT
    )


def _moved(vectors: Array, gains: Array, bases: Array, step: Array, rotation: Array) -> Array:
    """The tangent vectors after a short step, in place and without another decomposition."""
    for part in _chunks(bases):
        logs = _unflatten(vectors[part], len(step)) - _hessians(gains[part], bases[part], step)
        vectors[part] = _flatten(rotation @ logs @ rotation.T)
    return vectors


def _newton_step(gains: Array, bases: Array, gradient: Array) -> Array:
    """Solve ``Hessian(step) = gradient`` by conjugate gradients."""

    def hessian(direction: Array) -> Array:
        parts = (_hessians(gains[part], bases[part], direction) for part in _chunks(bases))
        return np.asarray(sum(own.sum(axis=0).astype(float) for own in parts)) / len(bases)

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


def _flatten(matrices: Array) -> Array:
    upper, _, weights = _triangle(matrices.shape[-1])
    return np.asarray(matrices.reshape(len(matrices), -1).take(upper, axis=1) * weights)


def _unflatten(vectors: Array, size: int) -> Array:
    _, places, weights = _triangle(size)
    return np.asarray((vectors / weights).take(places, axis=-1))


@cache
def _triangle(size: int) -> tuple[Array, Array, Array]:
    """The upper entries of a flat matrix, each entry's place among those, and their weights."""
    rows, columns = np.triu_indices(size)
    places = np.empty((size, size), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows * size + columns, places, np.where(rows == columns, 1, np.sqrt(2))


def _chunks(matrices: Array) -> list[slice]:
    step = _CHUNK if matrices.shape[-1] > _TINY else _CHUNK**2
    return [slice(start, start + step) for start in range(0, len(matrices), step)]
