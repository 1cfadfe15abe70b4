"""Logarithms of whitened covariances from matrix products, in single precision.

An eigendecomposition of 64 channels takes as long as 40 such products. The eigenvalues of
``U = (A - I) / (A + I)`` lie between -1 and 1, and ``log A = 2 artanh U``. A polynomial for that
takes about 8 products.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import blas, lapack

from bciexp.dsp import Array
from bciexp.dsp.tangent import chunks, tangent_vectors, unflatten

# There is a polynomial for each of these: how far a log eigenvalue may lie from the log of their
# mean. A *level* is a position in this list. Wider ranges take more products.
_RANGES = np.arange(1.5, 6.1, 0.5)
_SQUARED_BOUNDS = (np.tanh(_RANGES / 2) ** 2).tolist()


def logarithms(covariances: Array, whitener: Array, error: float, out: Array) -> None:
    """Fill ``out`` with ``log(W C W)``, with about this ``error`` in each eigenvalue.

    Parameters
    ----------
    covariances : (n_trials, n, n)
    whitener : (n, n), symmetric
    out : (n_trials, n, n), in single precision
    """
    root = np.linalg.inv(whitener)
    centre, inverse = root @ root, (whitener @ whitener).ravel() / len(whitener)
    for part in chunks(covariances):
        own, logs = covariances[part], out[part]
        scales = np.maximum(own.reshape(len(own), -1) @ inverse, 1e-300)
        cayley = _plus_identity(
            -2 * whitened_inverses(own / scales[:, None, None] + centre, root), 1
        )
        squares = cayley @ cayley.mT
        level, is_covered = _narrowest_range(squares)
        squares[~is_covered] = 0
        squares *= 2 / _SQUARED_BOUNDS[level]
        factor = _polynomial(_plus_identity(squares, -1), _coefficients(level, error))
        _plus_identity(np.matmul(cayley, factor, out=logs), np.log(scales)[:, None])
        if not is_covered.all():
            logs[~is_covered] = unflatten(
                tangent_vectors(own[~is_covered], whitener), len(whitener)
            )


def whitened_inverses(matrices: Array, root: Array) -> Array:
    """``root matrix⁻¹ root``, in single precision; 0 for one that is not positive definite.

    It overwrites the ``matrices`` (n_matrices, n, n), and the result has their shape. They are
    factored in double precision, as they may be ill conditioned where the result is not.
    """
    halves, root = np.zeros(matrices.shape, np.float32), np.asfortranarray(root)
    for matrix, half in zip(matrices, halves, strict=True):
        factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        if not failed:
            half[:] = blas.dtrsm(1.0, factor, root, side=1, lower=True, trans_a=True).T
    return np.asarray(halves.mT @ halves)


def _narrowest_range(squares: Array) -> tuple[int, Array]:
    """From each ``U²``, the lowest level that suffices, and a mask of the matrices that it covers.

    Those that not even the widest range covers are left out of the choice.
    """

    def covers(square: Array, level: int) -> bool:
        # No eigenvalue is beyond the bound if ``bound² I - U²`` has a Cholesky factor.
        margin = np.negative(square)
        margin.ravel()[:: len(square) + 1] += _SQUARED_BOUNDS[level]
        return not lapack.spotrf(margin.T, lower=True, clean=False, overwrite_a=True)[1]

    level, is_covered = 0, np.ones(len(squares), bool)
    for index, square in enumerate(squares):
        own = next((n for n in range(level, len(_RANGES)) if covers(square, n)), None)
        level, is_covered[index] = (level, False) if own is None else (own, True)
    return level, is_covered


def _polynomial(matrices: Array, coefficients: Array) -> Array:
    """The sum of ``coefficients[j, i] T_i T_k^j``, for Chebyshev's ``T`` and ``k`` columns.

    That takes ``j + k - 2`` products for ``j k`` terms (Paterson and Stockmeyer, 1973).
    """
    n_terms = coefficients.shape[1]
    terms = np.empty((n_terms + 1, *matrices.shape), np.float32)
    terms[0], terms[1], doubled = np.eye(matrices.shape[-1], dtype="f"), matrices, 2 * matrices
    for degree in range(2, n_terms + 1):
        np.matmul(doubled, terms[degree - 1], out=terms[degree])
        terms[degree] -= terms[degree - 2]
    sums = (coefficients @ terms[:-1].reshape(n_terms, -1)).reshape(-1, *matrices.shape)
    for power in range(len(sums) - 1, 0, -1):
        sums[power - 1] += sums[power] @ terms[-1]
    return np.asarray(sums[0])


@cache
def _coefficients(level: int, error: float) -> Array:
    """For `_polynomial`: ``2 artanh(u) / u`` as a function of ``2 u² / bound² - 1``."""
    bound = math.sqrt(_SQUARED_BOUNDS[level])
    decay = 2 * math.acosh(1 / bound)  # of the log error, with each further term
    needed = max(math.log(0.5 / error) / decay, 2)
    n_terms = round(math.sqrt(needed))
    n_powers = math.ceil(needed / n_terms)
    nodes = chebyshev.chebpts1(n_terms * n_powers)
    u = bound * np.sqrt((nodes + 1) / 2)
    terms = chebyshev.chebvander(nodes, n_terms)
    basis = terms[:, None, :-1] * terms[:, -1, None, None] ** np.arange(n_powers)[:, None]
    found = np.linalg.solve(basis.reshape(len(nodes), -1), 2 * np.arctanh(u) / u)
    return found.reshape(n_powers, n_terms).astype(np.float32)


def _plus_identity(matrices: Array, times: Array | float) -> Array:
    """Add a multiple of the identity to each matrix, in place."""
    diagonals = np.einsum("nii->ni", matrices)
    diagonals += times
    return matrices
