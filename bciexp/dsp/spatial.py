"""Linear maps of the channels, such as references and picks.

They apply to signals and to their covariances alike.
"""

from collections.abc import Sequence

import numpy as np

from bciexp.dsp import AnyArray, Array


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
