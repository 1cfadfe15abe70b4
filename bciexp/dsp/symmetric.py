"""Functions of symmetric matrices that stay finite when rank is lost."""

from collections.abc import Callable

import numpy as np

from bciexp.dsp import AnyArray, Array
from bciexp.dsp.arrays import RANK_TOLERANCE, namespace, rank_tolerance

ALL_FLAT = "every channel is flat in these trials, so their covariance has rank 0"


def matrix_function(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function to the eigenvalues of ``(..., n, n)`` symmetric matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return compose(vectors, function(values))


def compose(vectors: AnyArray, values: AnyArray) -> AnyArray:
    """``V diag(values) Vᵀ``.

    From ``vectors`` (..., n, k) and ``values`` (..., k) to (..., n, n).
    """
    return (vectors * values[..., None, :]) @ vectors.mT


def occupied_space(covariance: Array) -> tuple[Array, Array]:
    """The eigenvalues ``(rank,)`` and eigenvectors ``(n, rank)`` that carry power."""
    values, vectors = np.linalg.eigh(covariance)
    keep = values > RANK_TOLERANCE * max(values[-1], 0)
    if not keep.any():
        raise ValueError(ALL_FLAT)
    return values[keep], vectors[:, keep]


def reducing_basis(covariances: Array) -> Array | None:
    """The directions (n, rank) with power in ``covariances`` (n_trials, n, n); None if all have."""
    _, basis = occupied_space(covariances.mean(axis=0))
    return basis if basis.shape[1] < len(basis) else None


def reduced(covariances: Array, basis: Array | None) -> Array:
    """From (n_trials, n, n) to (n_trials, rank, rank), in a `reducing_basis`."""
    return covariances if basis is None else basis.T @ covariances @ basis


def whitening(covariances: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The eigenvectors of ``(..., n, n)`` matrices, and the gains that give them a power of 1.

    A direction that carries no power has a gain of 0.
    """
    xp = namespace(covariances)
    values, vectors = xp.linalg.eigh(covariances)
    kept = (values > rank_tolerance(values) * values[..., -1:]) & (values > 0)
    return vectors, xp.where(kept, xp.where(kept, values, 1) ** -0.5, 0)


def inverse_sqrt(covariances: AnyArray) -> AnyArray:
    """``C^-1/2`` in the directions that carry power, and zero in the others.

    Covariances (..., n, n) keep their shape.
    """
    return compose(*whitening(covariances))
