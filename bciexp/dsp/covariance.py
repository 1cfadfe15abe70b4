"""Spatial covariances, and maps of the channels that apply to signals and covariances alike.

EEG often lacks rank, as after an average reference or with a flat channel. So the functions here
leave out the directions that carry no power, and stay finite.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bciexp.dsp import AnyArray, Array
from bciexp.dsp.arrays import (
    RANK_TOLERANCE,
    centred,
    indices,
    namespace,
    rank_tolerance,
    safe_divide,
)

ALL_FLAT = "every channel is flat in these trials, so their covariance has rank 0"


def sample_covariance(trials: AnyArray) -> AnyArray:
    """Compute the covariance about each trial's own mean, divided by the number of samples.

    From (..., n_channels, n_samples) to (..., n_channels, n_channels).
    """
    deviations = centred(trials)
    return deviations @ deviations.mT / trials.shape[-1]


def trace(matrices: AnyArray) -> AnyArray:
    """Return the traces of matrices (..., n, n), with the shape (..., 1, 1)."""
    return namespace(matrices).einsum("...ii->...", matrices)[..., None, None]


def trace_normalise(covariances: AnyArray) -> AnyArray:
    """Scale each of the covariances (..., n, n) to a trace of 1. An all-zero one stays so."""
    return safe_divide(covariances, trace(covariances))


def shrink_to_identity(covariances: Array, share: float) -> Array:
    """Replace a share of each of the covariances (..., n, n) by equal power in all directions."""
    size = covariances.shape[-1]
    return np.asarray((1 - share) * covariances + share / size * trace(covariances) * np.eye(size))


def oracle_shrink(covariances: AnyArray, n_samples: int) -> AnyArray:
    """Shrink sample covariances (..., n, n) by the oracle approximating rule, OAS.

    It is that of Chen, Wiesel, Eldar and Hero (2010) without the ``2 / p`` terms, as in
    scikit-learn. ``n_samples`` is the length of the trials that they were made from.
    """
    xp = namespace(covariances)
    size = covariances.shape[-1]
    mean_power = xp.einsum("...ii->...", covariances) / size
    mean_square = xp.einsum("...ij,...ij->...", covariances, covariances) / size**2
    numerator = mean_square + mean_power**2
    denominator = (n_samples + 1) * (mean_square - mean_power**2 / size)
    shrinkage = xp.where(denominator > numerator, safe_divide(numerator, denominator), 1)
    shrunk = covariances * (1 - shrinkage)[..., None, None]
    diagonal = indices(size, covariances)
    shrunk[..., diagonal, diagonal] += (shrinkage * mean_power)[..., None]
    return shrunk


def apply_estimator(plain: AnyArray, estimator: str, n_samples: int) -> AnyArray:
    """Turn sample covariances (..., n, n) into those of ``oas``, ``trace`` or ``plain``."""
    if estimator == "oas":
        return oracle_shrink(plain, n_samples)
    return trace_normalise(plain) if estimator == "trace" else plain


def compose(vectors: AnyArray, values: AnyArray) -> AnyArray:
    """Build matrices (..., n, n) from eigenvectors (..., n, k) and eigenvalues (..., k)."""
    return (vectors * values[..., None, :]) @ vectors.mT


def matrix_function(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function, such as ``np.sqrt``, to the eigenvalues of symmetric (..., n, n)."""
    values, vectors = np.linalg.eigh(matrices)
    return compose(vectors, function(values))


def whitening(covariances: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Find the eigenvectors of covariances (..., n, n), and the gains that give each a power of 1.

    The gains are (..., n). A direction that carries no power has a gain of 0.
    """
    xp = namespace(covariances)
    values, vectors = xp.linalg.eigh(covariances)
    has_power = (values > rank_tolerance(values) * values[..., -1:]) & (values > 0)
    return vectors, xp.where(has_power, xp.where(has_power, values, 1) ** -0.5, 0)


def inverse_sqrt(covariances: AnyArray) -> AnyArray:
    """Return ``C^-1/2`` of covariances (..., n, n). It is 0 in directions that carry no power."""
    return compose(*whitening(covariances))


def occupied_space(covariance: Array) -> tuple[Array, Array]:
    """Return a covariance's eigenvalues (rank,) and eigenvectors (n, rank) that carry power."""
    values, vectors = np.linalg.eigh(covariance)
    has_power = values > RANK_TOLERANCE * max(values[-1], 0)
    if not has_power.any():
        raise ValueError(ALL_FLAT)
    return values[has_power], vectors[:, has_power]


def reducing_basis(covariances: Array) -> Array | None:
    """Find the directions (n, rank) in which covariances (n_trials, n, n) have power.

    The result is None if they have full rank, and so need no reducing.
    """
    _, basis = occupied_space(covariances.mean(axis=0))
    return basis if basis.shape[1] < len(basis) else None


def in_basis(covariances: Array, basis: Array | None) -> Array:
    """Express covariances (n_trials, n, n) in a `reducing_basis`, as (n_trials, rank, rank)."""
    return covariances if basis is None else basis.T @ covariances @ basis


def mix(data: AnyArray, matrix: AnyArray, *, covariances: bool) -> AnyArray:
    """Mix the channels by a matrix (n_out, n_channels): ``A X``, or for covariances ``A C Aᵀ``.

    ``data`` is (..., n_channels, n_samples), or (..., n_channels, n_channels) for covariances.
    """
    return matrix @ data @ matrix.mT if covariances else matrix @ data


def pick(data: Array, indices: Sequence[int], *, covariances: bool) -> Array:
    """Keep some channels, in the given order.

    ``data`` is (n_trials, n_channels, n_samples), or (n_trials, n_channels, n_channels).
    """
    if not covariances:
        return data[:, indices]
    # One look-up in the flattened matrices is quicker than one for rows and one for columns.
    entries = np.add.outer(np.multiply(indices, data.shape[-1]), indices)
    return data.reshape(len(data), -1).take(entries, axis=1)


def common_average(n_channels: int) -> Array:
    """Make the matrix (n_channels, n_channels) that subtracts the mean of all channels."""
    return np.eye(n_channels) - 1 / n_channels


def laplacian(distances: Array, n_neighbours: int) -> Array:
    """Make the matrix that subtracts each channel's nearest neighbours, weighted by 1 / distance.

    It is (n_channels, n_channels), like the ``distances`` between the electrodes.
    """
    to_others = np.maximum(distances, 1e-6) + np.diag(np.full(len(distances), np.inf))
    nearest = np.argsort(to_others, axis=1, kind="stable")[:, :n_neighbours]
    weights = np.zeros_like(to_others)
    np.put_along_axis(weights, nearest, 1 / np.take_along_axis(to_others, nearest, axis=1), axis=1)
    return np.eye(len(distances)) - weights / weights.sum(axis=1, keepdims=True)
