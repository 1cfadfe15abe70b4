"""Linear maps of the channels, for signals and for their covariances alike."""

from collections.abc import Sequence

import numpy as np

from bciexp.dsp import AnyArray, Array
from bciexp.dsp.arrays import slices


def mix(data: AnyArray, matrix: AnyArray, *, covariances: bool) -> AnyArray:
    """``A X`` for signals, and ``A C Aᵀ`` for their covariances.

    ``matrix`` is (n_out, n_channels), and ``data`` is (..., n_channels, n_samples) or (...,
    n_channels, n_channels). Each axis of channels becomes one of n_out.
    """
    return matrix @ data @ matrix.mT if covariances else matrix @ data


def pick(data: Array, indices: Sequence[int], *, covariances: bool) -> Array:
    """Keep some channels, in the given order.

    ``data`` is (n_trials, n_channels, n_samples) or (n_trials, n_channels, n_channels). Each axis
    of channels becomes one of the kept ones.
    """
    if not covariances:
        return data[:, indices]
    entries = np.add.outer(np.multiply(indices, data.shape[-1]), indices)
    flat = data.reshape(len(data), -1)
    if flat.flags.c_contiguous:
        return flat.take(entries, axis=1)
    return np.moveaxis(flat.T[entries], -1, 0)  # quick for `by_entry`, whose order it keeps


def by_entry(covariances: Array) -> Array:
    """The same (n_trials, n, n), with each entry's values for all trials side by side in memory."""
    found = np.moveaxis(
        np.empty((*covariances.shape[1:], len(covariances)), covariances.dtype), -1, 0
    )
    for part in slices(len(found), 16):  # so many stay in the processor's cache
        found[part] = covariances[part]
    return found


def common_average(n_channels: int) -> Array:
    """The matrix that subtracts the mean of all channels from each.

    It is (n_channels, n_channels).
    """
    return np.eye(n_channels) - 1 / n_channels


def laplacian(distances: Array, n_neighbours: int) -> Array:
    """The matrix that subtracts each channel's nearest neighbours, weighted by 1 / distance.

    It is (n_channels, n_channels), like ``distances``.
    """
    apart = np.maximum(distances, 1e-6) + np.diag(np.full(len(distances), np.inf))
    nearest = np.argsort(apart, axis=1, kind="stable")[:, :n_neighbours]
    weights = np.zeros_like(apart)
    np.put_along_axis(weights, nearest, 1 / np.take_along_axis(apart, nearest, 1), 1)
    return np.eye(len(apart)) - weights / weights.sum(axis=1, keepdims=True)
