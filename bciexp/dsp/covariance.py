"""Spatial covariances, and linear maps of the channels that apply to signals or to covariances.

EEG covariances are often rank-deficient, for example after an average reference or with a flat
channel. The functions here therefore ignore directions with zero power, and return finite values.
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
    slices,
)

ALL_FLAT = "every channel is flat in these trials, so their covariance has rank 0"
_MIN_DISTANCE = 1e-6  # metres; keeps 1 / distance finite for electrodes at the same position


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
    """Scale covariances (..., n, n) to a trace of 1. An all-zero matrix is left unchanged."""
    return safe_divide(covariances, trace(covariances))


def shrink_to_identity(covariances: Array, share: float) -> Array:
    """Return ``(1 - share) C + share (trace(C) / n) I`` for covariances C (..., n, n)."""
    size = covariances.shape[-1]
    return np.asarray((1 - share) * covariances + share / size * trace(covariances) * np.eye(size))


def oracle_shrink(covariances: AnyArray, n_samples: int) -> AnyArray:
    """Apply oracle approximating shrinkage (OAS) to sample covariances (..., n, n).

    The formula is from Chen, Wiesel, Eldar and Hero (2010), without its ``2 / n`` terms, as in
    scikit-learn. Each covariance was estimated from ``n_samples`` samples. The result is
    ``(1 - shrinkage) C + shrinkage (trace(C) / n) I``.
    """
    xp = namespace(covariances)
    size = covariances.shape[-1]
    mean_power = xp.einsum("...ii->...", covariances) / size
    mean_square = xp.einsum("...ij,...ij->...", covariances, covariances) / size**2
    numerator = mean_square + mean_power**2
    denominator = (n_samples + 1) * (mean_square - mean_power**2 / size)
    # shrinkage = min(numerator / denominator, 1), also where the denominator is 0
    shrinkage = xp.where(denominator > numerator, safe_divide(numerator, denominator), 1)
    shrunk = covariances * (1 - shrinkage)[..., None, None]
    diagonal = indices(size, covariances)
    shrunk[..., diagonal, diagonal] += (shrinkage * mean_power)[..., None]
    return shrunk


def apply_estimator(plain: AnyArray, estimator: str, n_samples: int) -> AnyArray:
    """Shrink (``oas``), normalise (``trace``) or keep (``plain``) covariances (..., n, n)."""
    if estimator == "oas":
        return oracle_shrink(plain, n_samples)
    return trace_normalise(plain) if estimator == "trace" else plain


def compose(vectors: AnyArray, values: AnyArray) -> AnyArray:
    """Return ``V diag(values) Vᵀ``, for eigenvectors V (..., n, k) and eigenvalues (..., k)."""
    return (vectors * values[..., None, :]) @ vectors.mT


def matrix_function(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function such as ``np.sqrt`` to the eigenvalues of symmetric matrices (..., n, n)."""
    values, vectors = np.linalg.eigh(matrices)
    return compose(vectors, function(values))


def whitening(covariances: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the eigenvectors of covariances (..., n, n), and their whitening gains (..., n).

    A gain is ``eigenvalue ** -0.5``, or 0 for a direction with zero power.
    """
    xp = namespace(covariances)
    values, vectors = xp.linalg.eigh(covariances)
    largest = values[..., -1:]  # eigh sorts in ascending order
    has_power = (values > rank_tolerance(values) * largest) & (values > 0)
    safe_values = xp.where(has_power, values, 1)  # 0 ** -0.5 would make torch's gradient NaN
    return vectors, xp.where(has_power, safe_values**-0.5, 0)


def inverse_sqrt(covariances: AnyArray) -> AnyArray:
    """Return ``C^-1/2`` of covariances (..., n, n). It is 0 in directions that carry no power."""
    return compose(*whitening(covariances))


def occupied_space(covariance: Array) -> tuple[Array, Array]:
    """Return a covariance's nonzero eigenvalues (rank,) and their eigenvectors (n, rank)."""
    values, vectors = np.linalg.eigh(covariance)
    has_power = values > RANK_TOLERANCE * max(values[-1], 0)
    if not has_power.any():
        raise ValueError(ALL_FLAT)
    return values[has_power], vectors[:, has_power]


def reducing_basis(covariances: Array) -> Array | None:
    """Return a basis (n, rank) of the subspace in which covariances (n_trials, n, n) have power.

    Returns None if their mean has full rank, so that no dimension has to be removed.
    """
    _, basis = occupied_space(covariances.mean(axis=0))
    n_channels, rank = basis.shape
    return basis if rank < n_channels else None


def in_basis(covariances: Array, basis: Array | None) -> Array:
    """Express covariances (n_trials, n, n) in a `reducing_basis`, as (n_trials, rank, rank)."""
    return covariances if basis is None else basis.T @ covariances @ basis


def mix(data: AnyArray, matrix: AnyArray, *, covariances: bool) -> AnyArray:
    """Mix the channels by a matrix (n_out, n_channels): ``A X``, or for covariances ``A C Aᵀ``.

    ``data`` is (..., n_channels, n_samples), or (..., n_channels, n_channels) if the flag
    ``covariances`` is set.
    """
    return matrix @ data @ matrix.mT if covariances else matrix @ data


def pick(data: Array, indices: Sequence[int], *, covariances: bool) -> Array:
    """Select the channels at ``indices``, in that order.

    ``data`` is (n_trials, n_channels, n_samples), or with ``covariances``
    (n_trials, n_channels, n_channels).
    """
    if not covariances:
        return data[:, indices]
    # Equals data[:, indices][:, :, indices], but is quicker. Flattened, (i, j) is at i * n + j.
    entries = np.add.outer(np.multiply(indices, data.shape[-1]), indices)
    flat = data.reshape(len(data), -1)
    return flat.take(entries, axis=1) if flat.flags.c_contiguous else flat[:, entries]


def stored_by_entry(covariances: Array) -> Array:
    """Copy covariances (n_trials, n, n), with all trials' values of an entry adjacent in memory.

    `pick` then copies whole rows of memory, which pays if it is called many times.
    """
    copy = np.empty((*covariances.shape[1:], len(covariances)), covariances.dtype)
    copy = np.moveaxis(copy, -1, 0)
    for batch in slices(len(copy), 16):  # so many trials stay in the processor's cache
        copy[batch] = covariances[batch]
    return copy


def laplacian(distances: Array, n_neighbours: int) -> Array:
    """Make the matrix that subtracts each channel's nearest neighbours, weighted by 1 / distance.

    Both the matrix and the ``distances`` between the electrodes are (n_channels, n_channels).
    """
    # An infinite diagonal keeps a channel from being its own neighbour.
    to_others = np.maximum(distances, _MIN_DISTANCE) + np.diag(np.full(len(distances), np.inf))
    nearest = np.argsort(to_others, axis=1, kind="stable")[:, :n_neighbours]
    weights = np.zeros_like(to_others)
    np.put_along_axis(weights, nearest, 1 / np.take_along_axis(to_others, nearest, axis=1), axis=1)
    return np.eye(len(distances)) - weights / weights.sum(axis=1, keepdims=True)
