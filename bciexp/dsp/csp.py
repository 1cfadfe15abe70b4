"""Common spatial patterns (Ramoser, Müller-Gerking and Pfurtscheller, 2000)."""

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.symmetric import RANK_TOLERANCE, occupied_space


def contrast(first: Array, second: Array) -> tuple[Array, Array]:
    """Solve ``first w = λ (first + second) w`` in the rank that the two have together.

    Returns
    -------
    values : (rank,), rising, within 0 to 1
    filters : (n_channels, rank), with ``wᵀ (first + second) w = 1``
    """
    power, directions = occupied_space(first + second)
    whitener = directions * power**-0.5
    values, rotation = np.linalg.eigh(whitener.T @ first @ whitener)
    return values, whitener @ rotation


def csp_filters(class_means: Array, n_filters: int) -> Array:
    """The filters whose eigenvalues lie furthest from 0.5.

    With more than two classes, each is set against the mean of the others, and the classes
    take turns to add their next best filter.

    Parameters
    ----------
    class_means : (n_classes, n_channels, n_channels)

    Returns
    -------
    (n_channels, n_filters), or fewer filters where the rank is lower
    """
    ranked = []
    for index in range(len(class_means) if len(class_means) > 2 else 1):
        others = np.delete(class_means, index, axis=0).mean(axis=0)
        values, filters = contrast(class_means[index], others)
        ranked.append(filters[:, np.argsort(-np.abs(values - 0.5), kind="stable")])
    rank = min(filters.shape[1] for filters in ranked)
    in_turns = np.stack([filters[:, :rank] for filters in ranked], axis=-1)
    return in_turns.reshape(len(in_turns), -1)[:, :n_filters]


def log_variance(covariances: Array, filters: Array) -> Array:
    """Log power of each spatially filtered trial.

    Parameters
    ----------
    covariances : (n_trials, n_channels, n_channels)
    filters : (n_channels, n_filters), scaled so that training trials have a power near 1

    Returns
    -------
    (n_trials, n_filters)
    """
    projectors = (filters[:, None, :] * filters[None, :, :]).reshape(-1, filters.shape[1])
    power = covariances.reshape(len(covariances), -1) @ projectors
    return np.log(np.maximum(power, RANK_TOLERANCE))
