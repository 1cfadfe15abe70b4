"""Functions of symmetric matrices that stay finite when rank is lost."""

from collections.abc import Callable

import numpy as np

from bciexp.dsp import Array

RANK_TOLERANCE = 1e-11
"""Power below this share of the largest counts as none.

Rounding leaves about 1e-14 in a direction that was removed from single-precision samples.
"""


def matrix_function(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function to the eigenvalues of ``(..., n, n)`` symmetric matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return compose(vectors, function(values))


def compose(vectors: Array, values: Array) -> Array:
    """``V diag(values) Vᵀ``."""
    return (vectors * values[..., None, :]) @ vectors.mT


def occupied_space(covariance: Array) -> tuple[Array, Array]:
    """The eigenvalues ``(rank,)`` and eigenvectors ``(n, rank)`` that carry power."""
    values, vectors = np.linalg.eigh(covariance)
    keep = values > RANK_TOLERANCE * max(values[-1], 0)
    if not keep.any():
        raise ValueError("every channel is flat in these trials, so their covariance has rank 0")
    return values[keep], vectors[:, keep]


def inverse_sqrt(covariance: Array) -> Array:
    """``C^-1/2`` in the directions that carry power, and zero in the others."""
    values, vectors = occupied_space(covariance)
    return compose(vectors, values**-0.5)
