"""The Riemannian mean of covariances, under the affine-invariant metric.

The mean is the matrix at which the covariances' tangent vectors (see `tangent`) average to zero.
That average is the *gradient*. The usual fixed-point iteration needs the logarithm of every matrix
ten times or more, which is nearly all the time of a tangent-space pipeline. Newton's method from a
good start needs it two or three times, and the last of those also gives the tangent vectors.

There are two ways to do an iteration. The general one uses eigendecompositions. With many channels
matrix products are quicker (see `riemann_products`), and the general way is their fallback.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.linalg import expm

from bciexp.dsp import Array
from bciexp.dsp.arrays import RANK_TOLERANCE
from bciexp.dsp.covariance import compose, matrix_function, trace
from bciexp.dsp.riemann_products import (
    ProductHessian,
    curvature,
    fill_logarithms,
    whitened_inverses,
)
from bciexp.dsp.tangent import (
    Decomposition,
    chunks,
    decompose,
    flatten,
    tangent_vectors,
    unflatten,
)

TOLERANCE = 1e-4
"""The norm of the gradient at which to stop. It bounds the distance to the exact mean."""

_FEW_CHANNELS = 8  # up to this many, single precision saves less than its extra calls cost
_MANY_CHANNELS = 20  # from this many on, products are quicker than an eigendecomposition
_MOST_FOR_GUESS = 128  # more matrices than this do not improve the first guess
_POWER_FLOOR = 1e-8  # of the mean power: far above rounding, and far below any signal

# For the iteration by eigendecompositions:
_MOST_ITERATIONS = 60
_SHORT_STEP = 0.02  # up to this, following a step to first order stays within the tolerance
_WIDEST_RANGE = 13.0  # of log eigenvalues; beyond it single precision and first order both fail
_ONE_STEP = 1.0  # from a gradient with no larger eigenvalue, one step of Newton's comes within 1%

# For the iteration by products:
_ROUGH_ERROR = 1e-3  # of logarithms, in the first iteration
_FINE_ERROR = 1e-5  # of logarithms, after it
_STRIDE = 7  # of many matrices, every seventh is enough for a first step or for a Hessian
_FEWEST_FOR_HESSIAN = 48
_MOST_FOR_HESSIAN = 256
_HESSIAN_ERROR = 0.02  # the relative error of a `ProductHessian` of that many matrices
_LEAST_GAIN = 3  # the factor by which an iteration must shrink the gradient


def riemannian_mean(covariances: Array) -> tuple[Array, Array]:
    """Find the matrix with the least summed squared Riemannian distance to the covariances.

    Parameters
    ----------
    covariances : (n_trials, n, n), whose sum has full rank

    Returns
    -------
    whitener : (n, n), the mean's inverse square root
    vectors : (n_trials, n (n + 1) / 2), as `tangent_vectors` would give them
    """
    start = _first_guess(covariances)
    result = _by_products(covariances, start) if len(start) >= _MANY_CHANNELS else None
    return result or _by_eigenvectors(covariances, start)


def reference_mean(covariances: Array) -> tuple[Array, int]:
    """Find the Riemannian mean of one person's trials, to which they are then recentred.

    It is within about 1% of the exact mean, which is far less than that owes to chance. Flat trials
    are left out, and a lack of rank does no harm.

    Parameters
    ----------
    covariances : (n_trials, ..., n, n). Axes in between, such as bands, get a mean each.

    Returns
    -------
    The mean (..., n, n), and the number of trials in it. With no trial it is the identity.
    """
    size = covariances.shape[-1]
    by_band = covariances.reshape(len(covariances), -1, size, size)
    is_live = (trace(by_band) > 0).all(axis=(1, 2, 3))
    live = full_rank(by_band[is_live])
    if len(live) == 0:
        means = np.tile(np.eye(size), (by_band.shape[1], 1, 1))
    elif len(live) == 1:
        means = live[0]
    else:
        whiteners = np.array([_approximate_whitener(band) for band in live.swapaxes(0, 1)])
        means = matrix_function(whiteners, lambda values: values**-2.0)
    return means.reshape(covariances.shape[1:]), len(live)


def full_rank(covariances: Array) -> Array:
    """Give covariances (..., n, n) a little power in every direction, unless they have none."""
    size = covariances.shape[-1]
    return np.asarray(covariances + _POWER_FLOOR / size * trace(covariances) * np.eye(size))


def geodesic_point(start: Array, end: Array, share: float) -> Array:
    """Go a share of the way along the geodesic from one covariance (..., n, n) to another."""
    if share in (0, 1):
        return end if share else start
    root = matrix_function(start, np.sqrt)
    inverse = np.linalg.inv(root)
    step = matrix_function(inverse @ end @ inverse, lambda values: np.abs(values) ** share)
    return np.asarray(root @ step @ root)


def _approximate_whitener(covariances: Array) -> Array:
    """Find the whitener of `riemannian_mean` to about 1%, in one iteration where that suffices."""
    whitener = _first_guess(covariances)
    parts = decompose(covariances, whitener, single=len(whitener) > _FEW_CHANNELS)
    gradient = unflatten(parts.vectors.mean(axis=0), len(whitener))
    if not _is_well_conditioned(parts) or np.linalg.norm(gradient, 2) > _ONE_STEP:
        return riemannian_mean(covariances)[0]
    return _take_step(whitener, _newton_step(_ExactHessian(parts), gradient))[0]


def _by_products(covariances: Array, whitener: Array) -> tuple[Array, Array] | None:
    """Compute `riemannian_mean` by matrix products, from a first ``whitener``.

    The result is None if it converges slowly, as it does for matrices that lie very far apart.
    """
    logs = np.empty(covariances.shape, np.float32)
    if len(logs) >= _STRIDE * _FEWEST_FOR_HESSIAN:  # a step on some trials spares one on all
        some_logs = logs[: len(covariances[::_STRIDE])]
        fill_logarithms(covariances[::_STRIDE], whitener, _ROUGH_ERROR, out=some_logs)
        gradient = some_logs.mean(axis=0, dtype=float)
        step = _newton_step(_sampled_hessian(some_logs), gradient, accuracy=0.03)
        whitener, _ = _take_step(whitener, step)

    last_norm = np.inf
    while True:
        is_first = last_norm == np.inf
        fill_logarithms(covariances, whitener, _ROUGH_ERROR if is_first else _FINE_ERROR, out=logs)
        gradient = logs.mean(axis=0, dtype=float)
        norm = max(float(np.linalg.norm(gradient)), 1e-12)  # it is a divisor below
        if not norm < max(last_norm / _LEAST_GAIN, TOLERANCE):
            return None
        hessian = _sampled_hessian(logs)
        step = _newton_step(hessian, gradient, accuracy=max(3e-3, TOLERANCE / 10 / norm))

        # The last step has shown what share of this one will be wrong.
        step_error = np.inf if is_first else norm * max(norm / last_norm, _HESSIAN_ERROR)
        if step_error < 2 * TOLERANCE:
            trial_errors = norm * hessian.relative_errors(logs)
            if trial_errors.mean() < TOLERANCE / 2:
                break
        whitener, _ = _take_step(whitener, step)
        last_norm = norm

    if step_error > TOLERANCE / 2:
        # About half of that error comes from the sample, and all the trials together remove it.
        step += _newton_step(hessian, gradient - ProductHessian(logs)(step), accuracy=0.3)
    whitener, rotation = _take_step(whitener, step)
    vectors = hessian.vectors_after(logs, step, rotation)
    is_doubtful = trial_errors > 2 * TOLERANCE
    vectors[is_doubtful] = tangent_vectors(covariances[is_doubtful], whitener)
    return whitener, vectors


def _sampled_hessian(logs: Array) -> ProductHessian:
    count = np.clip(len(logs) // _STRIDE, _FEWEST_FOR_HESSIAN, _MOST_FOR_HESSIAN)
    return ProductHessian(logs[:: max(len(logs) // count, 1)])


def _by_eigenvectors(covariances: Array, whitener: Array) -> tuple[Array, Array]:
    """Compute `riemannian_mean` by eigendecompositions, from a first ``whitener``.

    The first iteration is in single precision. A step that makes the gradient larger is halved.
    """
    best_norm = np.inf
    best_whitener = whitener
    step = np.zeros_like(whitener)
    for iteration in range(_MOST_ITERATIONS):
        parts = hessian = None  # frees the last iteration's memory first
        is_rough = iteration == 0
        parts = decompose(covariances, whitener, single=is_rough)
        if is_rough and not _is_well_conditioned(parts):
            continue
        gradient = parts.vectors.mean(axis=0)
        norm = float(np.linalg.norm(gradient))
        if norm <= TOLERANCE and not is_rough:
            return whitener, parts.vectors
        if not norm < best_norm:
            step = step / 2
            whitener, _ = _take_step(best_whitener, step)
            continue

        # A small norm in single precision may be rounding, so the next need not beat it.
        best_norm = np.inf if is_rough and norm < _SHORT_STEP else norm
        best_whitener = whitener
        hessian = _ExactHessian(parts)
        step = _newton_step(hessian, unflatten(gradient, len(whitener)))
        whitener, rotation = _take_step(best_whitener, step)
        if norm <= _SHORT_STEP and not is_rough and _is_well_conditioned(parts):
            return whitener, hessian.move_vectors(parts.vectors, step, rotation)
    warnings.warn(
        "the Riemannian mean did not converge, as some trials have lost rank that others have. "
        "Use `covariance: {estimator: oas}`",
        stacklevel=2,
    )
    return best_whitener, tangent_vectors(covariances, best_whitener)


def _is_well_conditioned(parts: Decomposition) -> bool:
    return bool(np.ptp(parts.log_values, axis=1).max() < _WIDEST_RANGE)


class _ExactHessian:
    """The mean's Hessian, from the matrices' eigenvectors. Single precision does for a step."""

    def __init__(self, parts: Decomposition) -> None:
        self._bases = parts.eigenvectors
        # In its own eigenbasis, each matrix's Hessian scales entry (i, j) by one of these.
        self._gains = np.empty(self._bases.shape, np.float32)
        for chunk in chunks(self._gains):
            logs = parts.log_values[chunk]
            gaps = np.maximum(np.abs(logs[:, :, None] - logs[:, None, :]), 2e-4)
            self._gains[chunk] = curvature(gaps)

    def __call__(self, direction: Array) -> Array:
        """Multiply a symmetric direction (n, n) by the Hessian."""
        products = (self._of_each_matrix(chunk, direction) for chunk in chunks(self._bases))
        total = sum(product.sum(axis=0).astype(float) for product in products)
        return np.asarray(total) / len(self._bases)

    def move_vectors(self, vectors: Array, step: Array, rotation: Array) -> Array:
        """Update the tangent vectors for a short step, in place and to first order."""
        for chunk in chunks(self._bases):
            logs = unflatten(vectors[chunk], len(step)) - self._of_each_matrix(chunk, step)
            vectors[chunk] = flatten(rotation @ logs @ rotation.T)
        return vectors

    def _of_each_matrix(self, chunk: slice, direction: Array) -> Array:
        bases = self._bases[chunk]
        in_eigenbasis = bases.mT @ direction.astype(np.float32) @ bases
        return np.asarray(bases @ (self._gains[chunk] * in_eigenbasis) @ bases.mT)


def _first_guess(covariances: Array) -> Array:
    """Return the whitener of the midpoint between the arithmetic and the harmonic mean.

    Both means are of the covariances scaled to a trace of 1. The traces' geometric mean then gives
    the scale.
    """
    size = covariances.shape[-1]
    powers = np.einsum("nii->n", covariances)
    powers = np.maximum(powers, RANK_TOLERANCE * powers.max())
    arithmetic = np.tensordot(1 / powers, covariances, 1) / len(covariances)
    values, vectors = np.linalg.eigh(arithmetic)
    whitener = compose(vectors, values**-0.5)
    root = compose(vectors, values**0.5)

    stride = max(len(covariances) // _MOST_FOR_GUESS, 1)
    sample = covariances[::stride]
    scales = powers[::stride, None, None]
    summed_inverses = np.zeros((size, size))
    for chunk in chunks(sample):
        inverses = whitened_inverses(sample[chunk] / scales[chunk] + 1e-4 * arithmetic, root)
        inverses[~inverses.any(axis=(1, 2))] = np.eye(size)
        summed_inverses += inverses.sum(axis=0, dtype=float)
    inverse = whitener @ matrix_function(summed_inverses / len(sample), np.sqrt) @ whitener
    return matrix_function(inverse, np.sqrt) * np.exp(-np.log(powers).mean() / 2)


def _newton_step(
    hessian: Callable[[Array], Array], gradient: Array, accuracy: float = 1e-3
) -> Array:
    """Solve ``hessian(step) = gradient`` by conjugate gradients, to a relative accuracy."""
    # The identity is an eigenvector of the Hessian, with eigenvalue 1.
    step = np.eye(len(gradient)) * np.trace(gradient) / len(gradient)
    residual = direction = gradient - step
    error = np.vdot(residual, residual)
    small_enough = max(error * accuracy**2, 1e-24)
    for _ in range(len(gradient)):
        if error <= small_enough:
            break
        curved = hessian(direction)
        length = error / np.vdot(direction, curved)
        step = step + length * direction
        residual = residual - length * curved
        last_error = error
        error = np.vdot(residual, residual)
        direction = residual + error / last_error * direction
    return (step + step.T) / 2


def _take_step(whitener: Array, step: Array) -> tuple[Array, Array]:
    """Return the symmetric whitener after a step, and the step's rotation of the tangent space."""
    moved = expm(-step / 2) @ whitener
    symmetric = matrix_function(moved.T @ moved, np.sqrt)
    return symmetric, np.linalg.solve(moved.T, symmetric).T
