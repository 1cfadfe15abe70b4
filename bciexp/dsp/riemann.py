"""The Riemannian mean of covariances, under the affine-invariant metric.

The usual fixed-point iteration needs the logarithm of every matrix ten times or more, which is
nearly all the time of a tangent-space pipeline. Newton's method from a good start needs it two or
three times. The last of those also gives the trials' tangent vectors.

With many channels, logarithms and Hessians are made of matrix products. With few, or where those do
not converge, they are made of eigendecompositions.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import expm

from bciexp.dsp import Array
from bciexp.dsp.arrays import RANK_TOLERANCE
from bciexp.dsp.commutators import Commutators, curvature
from bciexp.dsp.logarithm import logarithms, whitened_inverses
from bciexp.dsp.symmetric import compose, matrix_function
from bciexp.dsp.tangent import chunks, decompose, flatten, tangent_vectors, unflatten

TOLERANCE = 1e-4
"""The norm of the gradient at which to stop. It bounds the distance to the exact mean."""

_FEW_CHANNELS = 8  # up to this many, single precision saves less than its extra calls cost
_MANY_CHANNELS = 20  # from this many on, products are quicker than an eigendecomposition
_SHORT_STEP = 0.02  # up to this, following a step to first order stays within the tolerance
_WIDEST_RANGE = 13.0  # the range of log eigenvalues up to which the shortcuts hold
_MOST_ITERATIONS = 60
_MOST_FOR_GUESS = 128  # more matrices than this do not improve the first guess
_ONE_STEP = 1.0  # from a gradient with no larger eigenvalue, one step of Newton's comes within 1%
_ROUGH_ERROR, _FINE_ERROR = 1e-3, 1e-5  # of logarithms, in the first iteration and after it
_STRIDE = 7  # of many matrices, every seventh is enough for a first step or for a Hessian
_FEWEST_FOR_HESSIAN, _MOST_FOR_HESSIAN = 48, 256  # matrices
_HESSIAN_ERROR = 0.02  # the relative error of `Commutators` on that many
_LEAST_GAIN = 3  # by which an iteration with such a Hessian must shrink the gradient


def riemannian_mean(covariances: Array) -> tuple[Array, Array]:
    """The matrix with the least summed squared Riemannian distance to the given ones.

    Parameters
    ----------
    covariances : (n_trials, n, n), whose sum has full rank

    Returns
    -------
    whitener : (n, n), the mean's inverse square root
    vectors : (n_trials, n (n + 1) / 2), as `tangent_vectors` would give them
    """
    start = _first_guess(covariances)
    found = _by_products(covariances, start) if len(start) >= _MANY_CHANNELS else None
    return found or _by_eigenvectors(covariances, start)


def nearly_the_mean(covariances: Array) -> Array:
    """The whitener (n, n) of `riemannian_mean` to about 1%, from one iteration.

    That is far less than the mean of one person's ``covariances`` (n_trials, n, n) owes to chance.
    """
    whitener = _first_guess(covariances)
    logs, bases, vectors = decompose(covariances, whitener, single=len(whitener) > _FEW_CHANNELS)
    gradient = unflatten(vectors.mean(axis=0), len(whitener))
    if np.ptp(logs, axis=1).max() >= _WIDEST_RANGE or np.linalg.norm(gradient, 2) > _ONE_STEP:
        return riemannian_mean(covariances)[0]
    step = _newton_step(partial(_mean_hessian, _curvatures(logs), bases), gradient)
    return _after_step(whitener, step)[0]


def _by_products(covariances: Array, whitener: Array) -> tuple[Array, Array] | None:
    """`riemannian_mean` by matrix products, from a first ``whitener``.

    None if it converges slowly, as it does for matrices that lie very far apart.
    """
    logs, last_norm = np.empty(covariances.shape, np.float32), np.inf
    if len(logs) >= _STRIDE * _FEWEST_FOR_HESSIAN:  # a step on some trials spares one on all
        some = logs[: len(covariances[::_STRIDE])]
        logarithms(covariances[::_STRIDE], whitener, _ROUGH_ERROR, some)
        step = _newton_step(Commutators(_sample(some)), some.mean(axis=0, dtype=float), 0.03)
        whitener = _after_step(whitener, step)[0]
    while True:
        is_first = last_norm == np.inf
        logarithms(covariances, whitener, _ROUGH_ERROR if is_first else _FINE_ERROR, logs)
        gradient = logs.mean(axis=0, dtype=float)
        norm = max(float(np.linalg.norm(gradient)), 1e-12)  # it is a divisor below
        if not norm < max(last_norm / _LEAST_GAIN, TOLERANCE):
            return None
        hessian = Commutators(_sample(logs))
        step = _newton_step(hessian, gradient, max(3e-3, TOLERANCE / 10 / norm))
        # The last step has shown what share of this one will be wrong. About half of that comes
        # from the sample, and a correction with all the trials removes it.
        error = np.inf if is_first else norm * max(norm / last_norm, _HESSIAN_ERROR)
        if error < 2 * TOLERANCE and (errors := norm * hessian.errors(logs)).mean() < TOLERANCE / 2:
            if error > TOLERANCE / 2:
                step += _newton_step(hessian, gradient - Commutators(logs)(step), 0.3)
            whitener, rotation = _after_step(whitener, step)
            vectors, doubtful = hessian.moved(logs, step, rotation), errors > 2 * TOLERANCE
            vectors[doubtful] = tangent_vectors(covariances[doubtful], whitener)
            return whitener, vectors
        whitener = _after_step(whitener, step)[0]
        last_norm = norm


def _sample(logs: Array) -> Array:
    """The matrices that make a Hessian."""
    count = np.clip(len(logs) // _STRIDE, _FEWEST_FOR_HESSIAN, _MOST_FOR_HESSIAN)
    return logs[:: max(len(logs) // count, 1)]


def _by_eigenvectors(covariances: Array, whitener: Array) -> tuple[Array, Array]:
    """`riemannian_mean` by eigendecompositions. A step that makes it worse is halved."""
    last_norm, last_whitener, step = np.inf, whitener, np.zeros_like(whitener)
    for iteration in range(_MOST_ITERATIONS):
        logs = bases = vectors = np.empty(0)  # frees the last iteration's memory first
        rough = iteration == 0
        logs, bases, vectors = decompose(covariances, whitener, single=rough)
        is_well_conditioned = np.ptp(logs, axis=1).max() < _WIDEST_RANGE
        if rough and not is_well_conditioned:
            continue
        mean_vector = vectors.mean(axis=0)
        norm = float(np.linalg.norm(mean_vector))
        if norm <= TOLERANCE and not rough:
            return whitener, vectors
        if better := norm < last_norm:
            # A small norm in single precision may be rounding, so the next need not beat it.
            last_norm = np.inf if rough and norm < _SHORT_STEP else norm
            last_whitener = whitener
            gains = _curvatures(logs)
            step = _newton_step(
                partial(_mean_hessian, gains, bases), unflatten(mean_vector, len(whitener))
            )
        else:
            step = step / 2
        whitener, rotation = _after_step(last_whitener, step)
        if better and is_well_conditioned and not rough and norm <= _SHORT_STEP:
            return whitener, _moved(vectors, gains, bases, step, rotation)
        gains = np.empty(0)  # frees its memory
    warnings.warn(
        "the Riemannian mean did not converge, as some trials have lost rank that others have. "
        "Use `covariance: {estimator: oas}`",
        stacklevel=2,
    )
    return last_whitener, tangent_vectors(covariances, last_whitener)


def _curvatures(logs: Array) -> Array:
    """What each matrix's Hessian scales entry (i, j) by, in that matrix's eigenbasis."""
    gains = np.empty((*logs.shape, logs.shape[1]), np.float32)
    for part in chunks(gains):
        gaps = np.maximum(np.abs(logs[part, :, None] - logs[part, None, :]), 2e-4)
        gains[part] = curvature(gaps)
    return gains


def _hessians(gains: Array, bases: Array, direction: Array) -> Array:
    """Each matrix's Hessian times a direction. Single precision is enough for a small change."""
    return np.asarray(
        bases @ (gains * (bases.mT @ direction.astype(np.float32) @ bases)) @ bases.mT
    )


def _mean_hessian(gains: Array, bases: Array, direction: Array) -> Array:
    parts = (_hessians(gains[part], bases[part], direction) for part in chunks(bases))
    return np.asarray(sum(own.sum(axis=0).astype(float) for own in parts)) / len(bases)


def _moved(vectors: Array, gains: Array, bases: Array, step: Array, rotation: Array) -> Array:
    """The tangent vectors after a short step, in place and without another decomposition."""
    for part in chunks(bases):
        logs = unflatten(vectors[part], len(step)) - _hessians(gains[part], bases[part], step)
        vectors[part] = flatten(rotation @ logs @ rotation.T)
    return vectors


def _first_guess(covariances: Array) -> Array:
    """The whitener of the midpoint between the arithmetic and the harmonic mean."""
    size = covariances.shape[-1]
    powers = np.einsum("nii->n", covariances)
    powers = np.maximum(powers, RANK_TOLERANCE * powers.max())
    arithmetic = np.tensordot(1 / powers, covariances, 1) / len(covariances)
    values, vectors = np.linalg.eigh(arithmetic)
    whitener, root = compose(vectors, values**-0.5), compose(vectors, values**0.5)
    inverses, stride = np.zeros((size, size)), max(len(covariances) // _MOST_FOR_GUESS, 1)
    sample, scales = covariances[::stride], powers[::stride, None, None]
    for part in chunks(sample):
        own = whitened_inverses(sample[part] / scales[part] + 1e-4 * arithmetic, root)
        own[~own.any(axis=(1, 2))] = np.eye(size)
        inverses += own.sum(axis=0, dtype=float)
    inverse = whitener @ matrix_function(inverses / len(sample), np.sqrt) @ whitener
    return matrix_function(inverse, np.sqrt) * np.exp(-np.log(powers).mean() / 2)


def _newton_step(
    hessian: Callable[[Array], Array], gradient: Array, accuracy: float = 1e-3
) -> Array:
    """Solve ``hessian(step) = gradient`` by conjugate gradients."""
    # The identity is an eigenvector of the Hessian, with eigenvalue 1.
    step = np.eye(len(gradient)) * np.trace(gradient) / len(gradient)
    residual = direction = gradient - step
    error = np.vdot(residual, residual)
    enough = error * accuracy**2
    for _ in range(len(gradient)):
        if error <= max(enough, 1e-24):
            break
        curved = hessian(direction)
        length = error / np.vdot(direction, curved)
        step, residual = step + length * direction, residual - length * curved
        error, previous = np.vdot(residual, residual), error
        direction = residual + error / previous * direction
    return (step + step.T) / 2


def _after_step(whitener: Array, step: Array) -> tuple[Array, Array]:
    """The symmetric whitener after a step, and how it rotates the tangent space."""
    half = expm(-step / 2) @ whitener
    symmetric = matrix_function(half.T @ half, np.sqrt)
    return symmetric, np.linalg.solve(half.T, symmetric).T
