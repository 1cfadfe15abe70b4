"""CSP for several classes at once, by approximate joint diagonalisation."""

from collections.abc import Iterator

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.arrays import RANK_TOLERANCE
from bciexp.dsp.symmetric import occupied_space

_MOST_SWEEPS = 100
_TOLERANCE = 1e-7  # the gain in the criterion, for each pair of filters, at which to stop


def joint_filters(means: Array, n_filters: int) -> Array:
    """The filters whose power says most about the class (Grosse-Wentrup and Buss, 2008).

    The classes count equally, however many trials each has.

    Parameters
    ----------
    means : (n_classes, n_channels, n_channels)

    Returns
    -------
    (n_channels, n_filters), or fewer where the rank runs out. Their mean power is 1.
    """
    values, directions = occupied_space(means.mean(axis=0))
    whitener = directions / np.sqrt(values)
    # A class may lack rank that the others have.
    whitened = whitener.T @ means @ whitener + RANK_TOLERANCE * np.eye(len(values))
    filters = whitener @ joint_diagonaliser(whitened).T
    powers = np.einsum("cf,kcd,df->kf", filters, means, filters, optimize=True)
    shares = np.maximum(powers / powers.mean(axis=0), RANK_TOLERANCE)
    information = -np.log(shares).mean(axis=0) / 2 - 3 / 16 * (shares**2 - 1).mean(axis=0) ** 2
    best = np.argsort(-information, kind="stable")[:n_filters]
    return np.asarray((filters / np.sqrt(powers.mean(axis=0)))[:, best])


def joint_diagonaliser(matrices: Array) -> Array:
    """``B`` (n, n) that makes every ``B C Bᵀ`` as diagonal as can be, by Pham's criterion (2001).

    ``matrices`` (n_matrices, n, n) are positive definite. Pairs of rows that have none in common
    are updated at once.
    """
    size = matrices.shape[-1]
    unmixing = np.linalg.eigh(matrices[0])[1].T
    rounds = list(_disjoint_pairs(size))
    for _ in range(_MOST_SWEEPS):
        gain, current = 0.0, unmixing @ matrices @ unmixing.T
        for i, j in rounds:
            first, second, between = current[:, i, i], current[:, j, j], current[:, i, j]
            slope_ij, slope_ji = (between / first).mean(axis=0), (between / second).mean(axis=0)
            ratio_ij, ratio_ji = (second / first).mean(axis=0), (first / second).mean(axis=0)
            determinant = np.maximum(ratio_ij * ratio_ji - 1, 1e-9)
            step_ij = (ratio_ji * slope_ij - slope_ji) / determinant
            step_ji = (ratio_ij * slope_ji - slope_ij) / determinant
            length = 2 / (1 + np.sqrt(np.maximum(1 - 4 * step_ij * step_ji, 0)))
            update = np.eye(size)
            update[i, j], update[j, i] = -length * step_ij, -length * step_ji
            unmixing, current = update @ unmixing, update @ current @ update.T
            gain += float(slope_ij @ step_ij + slope_ji @ step_ji)
        unmixing /= np.linalg.norm(unmixing, axis=1, keepdims=True)
        if gain <= _TOLERANCE * size * (size - 1):
            break
    return np.asarray(unmixing)


def _disjoint_pairs(size: int) -> Iterator[tuple[Array, Array]]:
    """The rounds of a tournament in which every row meets every other once."""
    seats = np.arange(size + size % 2)
    for _ in range(len(seats) - 1):
        first, second = seats[: len(seats) // 2], seats[::-1][: len(seats) // 2]
        plays = np.maximum(first, second) < size
        yield first[plays], second[plays]
        seats = np.concatenate([seats[:1], np.roll(seats[1:], 1)])
