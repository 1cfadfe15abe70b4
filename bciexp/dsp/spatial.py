"""Linear maps of the channels, for signals and for their covariances alike."""

from collections.abc import Sequence

import numpy as np

from bciexp.dsp import Array


def mix(data: Array, matrix: Array, *, covariances: bool) -> Array:
    """``A X`` for signals, and ``A C Aᵀ`` for their covariances."""
    return matrix @ data @ matrix.T if covariances else matrix @ data


def pick(data: Array, indices: Sequence[int], *, covariances: bool) -> Array:
    """Keep some channels, in the given order."""
    if not covariances:
        return data[:, indices]
    entries = np.add.outer(np.multiply(indices, data.shape[-1]), indices)
    return data.reshape(len(data), -1).take(entries, axis=1)


def common_average(n_channels: int) -> Array:
    """The matrix that subtracts the mean of all channels from each."""
    return np.eye(n_channels) - 1 / n_channels
