"""The Riemannian mean of covariances, under the affine-invariant metric.

The mean is the matrix at which the covariances' tangent vectors average to zero. That average is
the *gradient*. The usual fixed-point iteration takes the logarithm of every matrix ten times or
more. Newton's method from a good start takes it two or three times, and the last pass also gives
the tangent vectors. The mean is represented by its *whitener*, its inverse square root.

The general implementation uses eigendecompositions. For many channels a faster one uses only matrix
products (see `riemann_products`), and falls back on the general one if it converges slowly.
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
_GUESS_SAMPLE_SIZE = 128  # more matrices than this do not improve the first guess
_GUESS_RIDGE = 1e-4  # times the arithmetic mean, added so that every matrix has an inverse
_POWER_FLOOR = 1e-8  # relative to the mean power: far above rounding, and far below any signal

# For the iteration by eigendecompositions:
_MOST_ITERATIONS = 60
_SHORT_STEP = 0.02  # up to this norm, a first-order update of the vectors is within the tolerance
_MAX_LOG_RANGE = 13.0  # of log eigenvalues; beyond it float32 and first-order updates fail
_ONE_STEP_NORM = 1.0  # the gradient's spectral norm up to which one step is accurate to 1%
_MIN_GAP = 2e-4  # between log eigenvalues, as the Hessian's formula is 0 / 0 at a gap of 0

# For the iteration by products:
_ROUGH_ERROR = 1e-3  # allowed in the matrix logarithms, in the first iteration
_FINE_ERROR = 1e-5  # the same, in later iterations
_STRIDE = 7  # every seventh matrix is enough for a first step or for a Hessian
_MIN_HESSIAN_SAMPLE = 48  # matrices
_MAX_HESSIAN_SAMPLE = 256
_HESSIAN_ERROR = 0.02  # the relative error of a Hessian from such a sample
_MIN_SHRINK_FACTOR = 3  # by which an iteration must reduce the gradient's norm
# The relative accuracies to which Newton's equation is solved:
_WARM_START_ACCURACY = 0.03
_FINEST_ACCURACY = 3e-3
_CORRECTION_ACCURACY = 0.3


def riemannian_mean(covariances: Array) -> tuple[Array, Array]:
    """Find the matrix with the least summed squared Riemannian distance to the covariances.

    The sum of the ``covariances`` (n_trials, n, n) must have full rank. The result is the mean's
    whitener (n, n), and their tangent vectors at the mean (n_trials, n (n + 1) / 2).
    """
    start = _first_guess(covariances)
    result = _by_products(covariances, start) if len(start) >= _MANY_CHANNELS else None
    return result or _by_eigenvectors(covariances, start)


def reference_mean(covariances: Array) -> tuple[Array, int]:
    """Find the Riemannian mean of one person's trials, to which they are then recentred.

    The result is within about 1% of the exact mean, which is far below the sampling error. Flat
    trials are left out, and rank-deficient covariances are accepted.

    From (n_trials, ..., n, n) to the mean (..., n, n) and the number of trials in it. Axes in
    between, such as bands, get a mean each. With no trial, the mean is the identity.
    """
    n_channels = covariances.shape[-1]
    by_band = covariances.reshape(len(covariances), -1, n_channels, n_channels)
    has_signal = (trace(by_band) > 0).all(axis=(1, 2, 3))
    usable = full_rank(by_band[has_signal])
    if len(usable) == 0:
        means = np.tile(np.eye(n_channels), (by_band.shape[1], 1, 1))
    elif len(usable) == 1:
        means = usable[0]
    else:
        whiteners = np.array([_approximate_whitener(band) for band in usable.swapaxes(0, 1)])
        means = matrix_function(whiteners, lambda values: values**-2.0)  # whitener = mean^-1/2
    return means.reshape(covariances.shape[1:]), len(usable)


def full_rank(covariances: Array) -> Array:
    """Add a tiny ridge to covariances (..., n, n), in proportion to their trace."""
    size = covariances.shape[-1]
    return np.asarray(covariances + _POWER_FLOOR / size * trace(covariances) * np.eye(size))


def geodesic_point(start: Array, end: Array, share: float) -> Array:
    """Return the point at ``share`` (0 to 1) of the geodesic between covariances (..., n, n)."""
    if share in (0, 1):
        return end if share else start
    # A^1/2 (A^-1/2 B A^-1/2)^share A^1/2, from A to B. `abs` guards against rounding below 0.
    root = matrix_function(start, np.sqrt)
    whitener = np.linalg.inv(root)
    step = matrix_function(whitener @ end @ whitener, lambda values: np.abs(values) ** share)
    return np.asarray(root @ step @ root)


def _approximate_whitener(covariances: Array) -> Array:
    """Find the whitener of `riemannian_mean` to about 1%, in one iteration where that suffices."""
    whitener = _first_guess(covariances)
    decomposition = decompose(covariances, whitener, single=len(whitener) > _FEW_CHANNELS)
    gradient = unflatten(decomposition.vectors.mean(axis=0), len(whitener))
    if not _is_well_conditioned(decomposition) or np.linalg.norm(gradient, 2) > _ONE_STEP_NORM:
        whitener, _ = riemannian_mean(covariances)
    else:
        whitener, _ = _take_step(whitener, _newton_step(_ExactHessian(decomposition), gradient))
    return whitener


def _by_products(covariances: Array, whitener: Array) -> tuple[Array, Array] | None:
    """Compute `riemannian_mean` by matrix products, from a first ``whitener``.

    The result is None if it converges slowly, as it does for matrices that lie very far apart.
    """
    logs = np.empty(covariances.shape, np.float32)  # the logarithm of each whitened covariance
    if len(logs) >= _STRIDE * _MIN_HESSIAN_SAMPLE:  # a step on a subsample saves a full iteration
        sample = covariances[::_STRIDE]
        sample_logs = logs[: len(sample)]  # borrows the memory, which the loop below overwrites
        fill_logarithms(sample, whitener, _ROUGH_ERROR, out=sample_logs)
        gradient = sample_logs.mean(axis=0, dtype=float)
        step = _newton_step(_sampled_hessian(sample_logs), gradient, accuracy=_WARM_START_ACCURACY)
        whitener, _ = _take_step(whitener, step)

    last_norm = np.inf
    while True:
        is_first = last_norm == np.inf
        fill_logarithms(covariances, whitener, _ROUGH_ERROR if is_first else _FINE_ERROR, out=logs)
        gradient = logs.mean(axis=0, dtype=float)
        norm = max(float(np.linalg.norm(gradient)), 1e-12)  # it is a divisor below
        if not norm < max(last_norm / _MIN_SHRINK_FACTOR, TOLERANCE):  # also if the norm is NaN
            return None
        hessian = _sampled_hessian(logs)
        needed_accuracy = TOLERANCE / 10 / norm  # leaves an error of a tenth of the tolerance
        step = _newton_step(hessian, gradient, accuracy=max(_FINEST_ACCURACY, needed_accuracy))

        # Predict the norm after this step, assuming that it shrinks as much as it last did.
        next_norm = np.inf if is_first else norm * max(norm / last_norm, _HESSIAN_ERROR)
        if next_norm < 2 * TOLERANCE:
            # This step is the last, if a first-order update of the tangent vectors is accurate
            # enough to replace another pass of logarithms.
            vector_errors = norm * hessian.relative_errors(logs)  # (n_trials,)
            if vector_errors.mean() < TOLERANCE / 2:
                break
        whitener, _ = _take_step(whitener, step)
        last_norm = norm

    if next_norm > TOLERANCE / 2:
        # About half of what remains comes from sampling the Hessian. Correct it with all trials.
        residual = gradient - ProductHessian(logs)(step)
        step += _newton_step(hessian, residual, accuracy=_CORRECTION_ACCURACY)
    whitener, rotation = _take_step(whitener, step)
    vectors = hessian.vectors_after(logs, step, rotation)
    is_inexact = vector_errors > 2 * TOLERANCE  # outliers, whose vectors are computed afresh
    vectors[is_inexact] = tangent_vectors(covariances[is_inexact], whitener)
    return whitener, vectors


def _sampled_hessian(logs: Array) -> ProductHessian:
    count = np.clip(len(logs) // _STRIDE, _MIN_HESSIAN_SAMPLE, _MAX_HESSIAN_SAMPLE)
    return ProductHessian(logs[:: max(len(logs) // count, 1)])


def _by_eigenvectors(covariances: Array, whitener: Array) -> tuple[Array, Array]:
    """Compute `riemannian_mean` by eigendecompositions, from a first ``whitener``.

    The first iteration is in single precision. A step that makes the gradient larger is halved.
    """
    best_norm = np.inf
    best_whitener = whitener
    step = np.zeros_like(whitener)
    for iteration in range(_MOST_ITERATIONS):
        decomposition = hessian = None  # frees the last iteration's memory first
        is_float32 = iteration == 0
        decomposition = decompose(covariances, whitener, single=is_float32)
        if is_float32 and not _is_well_conditioned(decomposition):
            continue  # repeat in double precision
        gradient = decomposition.vectors.mean(axis=0)
        norm = float(np.linalg.norm(gradient))
        if norm <= TOLERANCE and not is_float32:
            return whitener, decomposition.vectors
        if not norm < best_norm:  # also if the norm is NaN
            step = step / 2
            whitener, _ = _take_step(best_whitener, step)
            continue

        # A small norm in float32 may be a rounding error, so the next iteration need not beat it.
        best_norm = np.inf if is_float32 and norm < _SHORT_STEP else norm
        best_whitener = whitener
        hessian = _ExactHessian(decomposition)
        step = _newton_step(hessian, unflatten(gradient, len(whitener)))
        whitener, rotation = _take_step(best_whitener, step)
        if norm <= _SHORT_STEP and not is_float32 and _is_well_conditioned(decomposition):
            return whitener, hessian.move_vectors(decomposition.vectors, step, rotation)
    warnings.warn(
        "the Riemannian mean did not converge, as some trials have lost rank that others have. "
        "Use `covariance: {estimator: oas}`",
        stacklevel=2,
    )
    return best_whitener, tangent_vectors(covariances, best_whitener)


def _is_well_conditioned(decomposition: Decomposition) -> bool:
    return bool(np.ptp(decomposition.log_values, axis=1).max() < _MAX_LOG_RANGE)


class _ExactHessian:
    """The Hessian of the mean's objective, from the matrices' eigenvectors, in float32."""

    def __init__(self, decomposition: Decomposition) -> None:
        self._bases = decomposition.eigenvectors
        # In its own eigenbasis, each matrix's Hessian scales entry (i, j) by one of these.
        self._gains = np.empty(self._bases.shape, np.float32)
        for chunk in chunks(self._gains):
            logs = decomposition.log_values[chunk]
            gaps = np.maximum(np.abs(logs[:, :, None] - logs[:, None, :]), _MIN_GAP)
            self._gains[chunk] = curvature(gaps)

    def __call__(self, direction: Array) -> Array:
        """Multiply a symmetric direction (n, n) by the Hessian."""
        products = (self._product_per_matrix(chunk, direction) for chunk in chunks(self._bases))
        total = sum(product.sum(axis=0).astype(float) for product in products)
        return np.asarray(total) / len(self._bases)

    def move_vectors(self, vectors: Array, step: Array, rotation: Array) -> Array:
        """Update the tangent vectors for a short step, in place and to first order."""
        for chunk in chunks(self._bases):
            logs = unflatten(vectors[chunk], len(step)) - self._product_per_matrix(chunk, step)
            vectors[chunk] = flatten(rotation @ logs @ rotation.T)
        return vectors

    def _product_per_matrix(self, chunk: slice, direction: Array) -> Array:
        bases = self._bases[chunk]
        in_eigenbasis = bases.mT @ direction.astype(np.float32) @ bases
        return np.asarray(bases @ (self._gains[chunk] * in_eigenbasis) @ bases.mT)


def _first_guess(covariances: Array) -> Array:
    """Return the whitener of the midpoint between the arithmetic and the harmonic mean.

    Both means are of the covariances scaled to a trace of 1. The traces' geometric mean then gives
    the scale.
    """
    n_channels = covariances.shape[-1]
    traces = np.einsum("nii->n", covariances)
    traces = np.maximum(traces, RANK_TOLERANCE * traces.max())  # a flat trial has a trace of 0
    arithmetic = np.tensordot(1 / traces, covariances, 1) / len(covariances)
    eigenvalues, eigenvectors = np.linalg.eigh(arithmetic)
    whitener = compose(eigenvectors, eigenvalues**-0.5)
    root = compose(eigenvectors, eigenvalues**0.5)

    stride = max(len(covariances) // _GUESS_SAMPLE_SIZE, 1)
    sample = covariances[::stride]
    scales = traces[::stride, None, None]
    summed_inverses = np.zeros((n_channels, n_channels))
    for chunk in chunks(sample):
        regularised = sample[chunk] / scales[chunk] + _GUESS_RIDGE * arithmetic
        inverses = whitened_inverses(regularised, root)  # root C^-1 root, or zeros on failure
        has_failed = ~inverses.any(axis=(1, 2))
        inverses[has_failed] = np.eye(n_channels)
        summed_inverses += inverses.sum(axis=0, dtype=float)
    # With the arithmetic mean A and the harmonic mean H, the inverses average to A^1/2 H^-1 A^1/2.
    # The inverse of the geodesic midpoint of A and H is A^-1/2 (A^1/2 H^-1 A^1/2)^1/2 A^-1/2.
    inverse_midpoint = whitener @ matrix_function(summed_inverses / len(sample), np.sqrt) @ whitener
    return matrix_function(inverse_midpoint, np.sqrt) * np.exp(-np.log(traces).mean() / 2)


def _newton_step(
    hessian: Callable[[Array], Array], gradient: Array, accuracy: float = 1e-3
) -> Array:
    """Solve ``hessian(step) = gradient`` by conjugate gradients, to a relative accuracy."""
    # The Hessian maps the identity to itself, so the gradient's part along it is already solved.
    step = np.eye(len(gradient)) * np.trace(gradient) / len(gradient)
    residual = direction = gradient - step
    squared_residual = np.vdot(residual, residual)
    small_enough = max(squared_residual * accuracy**2, 1e-24)  # less than that is only rounding
    for _ in range(len(gradient)):
        if squared_residual <= small_enough:
            break
        hessian_direction = hessian(direction)
        length = squared_residual / np.vdot(direction, hessian_direction)
        step = step + length * direction
        residual = residual - length * hessian_direction
        last_squared_residual = squared_residual
        squared_residual = np.vdot(residual, residual)
        direction = residual + squared_residual / last_squared_residual * direction
    return (step + step.T) / 2


def _take_step(whitener: Array, step: Array) -> tuple[Array, Array]:
    """Return the symmetric whitener after a step, and the step's rotation of the tangent space."""
    # `moved` whitens the new mean, but is not symmetric. Its polar decomposition gives
    # symmetric = rotation @ moved.
    moved = expm(-step / 2) @ whitener
    symmetric = matrix_function(moved.T @ moved, np.sqrt)
    return symmetric, np.linalg.solve(moved.T, symmetric).T
