"""Matrix logarithms and Hessian products for the Riemannian mean, without eigendecompositions.

`bciexp.dsp.riemann` finds the mean by Newton's method, and these are its two costly parts. With 64
channels, an eigendecomposition takes as long as 40 float32 matrix products, so polynomials win.

**The logarithm** of a whitened covariance ``A``. The eigenvalues of its Cayley transform
``U = (A - I) / (A + I)`` lie between -1 and 1, and ``log A = 2 artanh U``. A polynomial for that
takes about 8 products.

**The Hessian.** In the eigenbasis of a logarithm ``L``, it scales entry (i, j) of a direction ``X``
by ``(g / 2) / tanh(g / 2)``, where ``g`` is the gap between eigenvalues i and j. The double
commutator ``[L, [L, X]]`` scales that entry by ``g²``, and needs no eigenvectors. So a short
polynomial in the double commutator comes within about 1% of the Hessian. ``[L, X]`` is ``LX - XL``.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy.linalg import blas, lapack

from bciexp.dsp import Array
from bciexp.dsp.tangent import chunks, flatten, tangent_vectors, unflatten

# Polynomials for the logarithm are fitted for eigenvalues with |log λ| up to each of these bounds,
# after scaling to a mean λ of 1. A wider range takes more products.
_RANGES = np.arange(1.5, 6.1, 0.5)
_SQUARED_BOUNDS = (np.tanh(_RANGES / 2) ** 2).tolist()  # U's eigenvalues are tanh(log λ / 2)

# The Hessian's polynomial is fitted at these gaps, in units of the gaps' standard deviation.
_STANDARD_GAPS = np.linspace(0.05, 6, 60)
# Gaps are modelled as logistic with unit variance, whose density is proportional to
# sech²(π g / √12). `polyfit` squares its weights, so they are the root of that.
_GAP_WEIGHTS = 1 / np.cosh(_STANDARD_GAPS * np.pi / 12**0.5)
_NARROW_SPREAD = 1.0  # below this standard deviation, one double commutator is enough
_EPSILON = 1e-4  # keeps gaps away from 0, where `curvature` is undefined


def fill_logarithms(covariances: Array, whitener: Array, error: float, out: Array) -> None:
    """Fill ``out`` with ``log(W C W)`` for each covariance ``C``, where ``W`` is the whitener.

    ``covariances`` and ``out`` are (n_trials, n, n), the latter in single precision. ``error`` is
    the approximate error to allow in each eigenvalue of a logarithm. A matrix whose eigenvalues lie
    too far apart for any polynomial is decomposed exactly.
    """
    size = len(whitener)
    sqrt_reference = np.linalg.inv(whitener)
    reference = sqrt_reference @ sqrt_reference  # the covariance R that W whitens: W R W = I
    # The mean eigenvalue of W C W is trace(C W²) / n: a dot product of C with these weights.
    trace_weights = (whitener @ whitener).ravel() / size
    for chunk in chunks(covariances):
        matrices = covariances[chunk]
        logs = out[chunk]
        # Scale each whitened matrix to a mean eigenvalue of 1. The log scale is added back below.
        scales = np.maximum(matrices.reshape(len(matrices), -1) @ trace_weights, 1e-300)
        # With A = W C W / scale, (A + I)⁻¹ = W⁻¹ (C / scale + R)⁻¹ W⁻¹.
        inverses = whitened_inverses(matrices / scales[:, None, None] + reference, sqrt_reference)
        cayley = _add_to_diagonals(-2 * inverses, 1)  # U = I - 2 (A + I)⁻¹

        squares = cayley @ cayley.mT
        range_index, is_covered = _narrowest_range(squares)
        squares[~is_covered] = 0  # their logarithms are computed exactly below
        # The polynomial takes 2 U² / bound² - I, whose eigenvalues lie in [-1, 1].
        squares *= 2 / _SQUARED_BOUNDS[range_index]
        _add_to_diagonals(squares, -1)
        artanh_ratio = _matrix_polynomial(squares, _artanh_coefficients(range_index, error))
        # log(W C W) = U · (2 artanh(U) / U) + log(scale) I
        _add_to_diagonals(np.matmul(cayley, artanh_ratio, out=logs), np.log(scales)[:, None])
        if not is_covered.all():
            logs[~is_covered] = unflatten(tangent_vectors(matrices[~is_covered], whitener), size)


def whitened_inverses(matrices: Array, root: Array) -> Array:
    """Compute ``root matrix⁻¹ root`` in single precision, or 0 if it is not positive definite.

    It overwrites the ``matrices`` (n_matrices, n, n), and the result has their shape. They are
    factored in double precision, as they may be ill conditioned where the result is not.
    """
    # With the Cholesky factor G of a matrix and H = G⁻¹ root, the result is Hᵀ H. The transposes
    # give LAPACK the Fortran order that it needs to work without a copy.
    solutions = np.zeros(matrices.shape, np.float32)
    root = np.asfortranarray(root)
    for matrix, solution in zip(matrices, solutions, strict=True):
        cholesky, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        if not failed:
            solution[:] = blas.dtrsm(1.0, cholesky, root, side=1, lower=True, trans_a=True).T
    return np.asarray(solutions.mT @ solutions)


def _narrowest_range(squares: Array) -> tuple[int, Array]:
    """Return the index of the narrowest range that covers every ``U²``, and which ones it covers.

    Matrices beyond even the widest range do not affect the index, and are False in the mask.
    """
    range_index = 0
    is_covered = np.zeros(len(squares), bool)
    for index, square in enumerate(squares):
        for candidate in range(range_index, len(_RANGES)):
            if _is_within(square, _SQUARED_BOUNDS[candidate]):
                range_index = candidate
                is_covered[index] = True
                break
    return range_index, is_covered


def _is_within(matrix: Array, bound: float) -> bool:
    """Tell whether all eigenvalues are below the bound.

    They are if ``bound I - matrix`` is positive definite, which a Cholesky factorisation tests.
    """
    margin = np.negative(matrix)
    margin.ravel()[:: len(matrix) + 1] += bound  # the diagonal
    _, failed = lapack.spotrf(margin.T, lower=True, clean=False, overwrite_a=True)
    return not failed


def _matrix_polynomial(matrices: Array, coefficients: Array) -> Array:
    """Evaluate the sum of ``coefficients[j, i] T_i(M) T_k(M)^j`` for each matrix ``M``.

    ``T_i`` are the Chebyshev polynomials, and ``k`` is the number of columns of ``coefficients``.
    Grouping the terms in this way takes few matrix products (Paterson and Stockmeyer, 1973).
    """
    n_terms = coefficients.shape[1]
    terms = np.empty((n_terms + 1, *matrices.shape), np.float32)
    terms[0] = np.eye(matrices.shape[-1], dtype=np.float32)
    terms[1] = matrices
    doubled = 2 * matrices
    for degree in range(2, n_terms + 1):  # T_i = 2 M T_(i-1) - T_(i-2)
        np.matmul(doubled, terms[degree - 1], out=terms[degree])
        terms[degree] -= terms[degree - 2]
    # sums[j] is the sum over i of coefficients[j, i] T_i.
    sums = (coefficients @ terms[:-1].reshape(n_terms, -1)).reshape(-1, *matrices.shape)
    for power in range(len(sums) - 1, 0, -1):  # Horner's rule in T_k
        sums[power - 1] += sums[power] @ terms[-1]
    return np.asarray(sums[0])


@cache
def _artanh_coefficients(range_index: int, error: float) -> Array:
    """Fit `_matrix_polynomial` to ``2 artanh(u) / u``, as a function of ``2 u² / bound² - 1``."""
    bound = math.sqrt(_SQUARED_BOUNDS[range_index])
    decay = 2 * math.acosh(1 / bound)  # each coefficient lowers the log of the error by this much
    n_coefficients = max(math.log(0.5 / error) / decay, 2)
    n_terms = round(math.sqrt(n_coefficients))  # a square table takes the fewest products
    n_powers = math.ceil(n_coefficients / n_terms)
    # Interpolate at as many Chebyshev nodes as there are coefficients.
    nodes = chebyshev.chebpts1(n_terms * n_powers)
    u = bound * np.sqrt((nodes + 1) / 2)
    terms = chebyshev.chebvander(nodes, n_terms)
    # basis[node, j, i] = T_i(node) T_k(node)^j
    basis = terms[:, None, :-1] * terms[:, -1, None, None] ** np.arange(n_powers)[:, None]
    coefficients = np.linalg.solve(basis.reshape(len(nodes), -1), 2 * np.arctanh(u) / u)
    return coefficients.reshape(n_powers, n_terms).astype(np.float32)


def _add_to_diagonals(matrices: Array, amounts: Array | float) -> Array:
    """Add a multiple of the identity to each matrix, in place."""
    diagonals = np.einsum("nii->ni", matrices)
    diagonals += amounts
    return matrices


def curvature(gaps: Array) -> Array:
    """Return the Hessian's factor for each nonzero gap (...) between two log eigenvalues."""
    half_gaps = gaps / 2
    return np.asarray(half_gaps / np.tanh(half_gaps))


class ProductHessian:
    """The mean Hessian of some logarithms (n_trials, n, n), as a polynomial of commutators."""

    def __init__(self, logs: Array) -> None:
        size = logs.shape[-1]
        squared_norms = np.einsum("nij,nij->n", logs, logs)
        mean_eigenvalues = np.einsum("nii->n", logs) / size
        variance = float(np.mean(squared_norms / size - mean_eigenvalues**2))  # of the eigenvalues
        spread = np.sqrt(2 * max(variance, _EPSILON))  # the std of a difference of two eigenvalues
        gaps = spread * _STANDARD_GAPS
        degrees = [1] if spread < _NARROW_SPREAD else [1, 2]
        # Fit curvature(g) ≈ 1 + c1 g² + c2 g⁴. The constant is fixed, as curvature(0) = 1.
        coefficients = polynomial.polyfit(gaps**2, curvature(gaps) - 1, degrees, w=_GAP_WEIGHTS)
        self._coefficients = coefficients[1:].tolist()
        self._logs = logs

    def __call__(self, direction: Array) -> Array:
        """Multiply a symmetric direction (n, n) by the Hessian."""
        size = len(direction)
        total = np.zeros(direction.shape)
        for chunk in chunks(self._logs):
            logs = self._logs[chunk]
            arguments = self._commutator_argument(logs, direction)  # a matrix K for each log L
            total += logs.reshape(-1, size).T @ arguments.reshape(-1, size)  # the sum of L K
        # L is symmetric and K antisymmetric, so [L, K] = L K + (L K)ᵀ.
        return direction + (total + total.T) / len(self._logs)

    def vectors_after(self, logs: Array, step: Array, rotation: Array) -> Array:
        """Return the tangent vectors (n_trials, n (n + 1) / 2) after a short step, to first order.

        ``logs`` (n_trials, n, n) are from before the Newton ``step`` (n, n), and ``rotation``
        (n, n) is how that step turns the tangent space.
        """
        size = len(step)
        vectors = np.empty((len(logs), size * (size + 1) // 2))
        skew = ((rotation - rotation.T) / 2).astype(np.float32)
        float32_step = step.astype(np.float32)
        # The new logarithm is L - Hessian(step) - [L, skew] = L - step - [L, K + skew].
        for chunk in chunks(logs):
            product = logs[chunk] @ (self._commutator_argument(logs[chunk], step) + skew)
            vectors[chunk] = flatten(logs[chunk] - (float32_step + product + product.mT))
        return vectors

    def relative_errors(self, logs: Array) -> Array:
        """Estimate the relative error of the update in `vectors_after`, for each logarithm.

        Maps ``logs`` (n_trials, n, n) to (n_trials,). The error is large where an artefact puts
        one eigenvalue far from the others.
        """
        size = logs.shape[-1]
        widest_gaps = np.empty(len(logs))
        for chunk in chunks(logs):
            mean_eigenvalues = np.einsum("nii->n", logs[chunk])[:, None, None] / size
            centred = logs[chunk] - mean_eigenvalues * np.eye(size, dtype=np.float32)
            squares = centred @ centred.mT
            # The 4-norm of the centred eigenvalues approximates the largest of them.
            widest_gaps[chunk] = np.einsum("nij,nij->n", squares, squares) ** 0.25 + _EPSILON
        fitted = polynomial.polyval(widest_gaps**2, [1, *self._coefficients])
        # That eigenvalue's row and column are about 2 / n of the entries, so they hold sqrt(2 / n)
        # of a direction's norm.
        return np.asarray(np.abs(fitted - curvature(widest_gaps)) * np.sqrt(2 / size))

    def _commutator_argument(self, logs: Array, direction: Array) -> Array:
        """For each logarithm ``L``, find ``K`` so that its Hessian maps ``X`` to ``X + [L, K]``."""
        direction = direction.astype(np.float32)
        # K = [L, c1 X + c2 [L, [L, X]]], by Horner's rule. A commutator with L is P - Pᵀ for a
        # symmetric matrix and P + Pᵀ for an antisymmetric one, where P is L times that matrix.
        product = logs @ (self._coefficients[-1] * direction)
        for coefficient in self._coefficients[-2::-1]:
            product = logs @ (product - product.mT)
            product = logs @ (product + product.mT + coefficient * direction)
        return np.asarray(product - product.mT)
