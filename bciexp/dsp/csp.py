"""Common spatial patterns (Ramoser, Müller-Gerking and Pfurtscheller, 2000), and their variants.

CSP finds spatial filters whose output power differs most between the classes. A *contrast* is a
one-versus-rest problem: one class against the mean of the others. Leading axes are batches, such as
bands or folds. If more filters are requested than the data's rank allows, the extra ones are zero.
"""

import math
from collections.abc import Iterator

import numpy as np

from bciexp.dsp import AnyArray, Array
from bciexp.dsp.arrays import (
    RANK_TOLERANCE,
    identity,
    indices,
    namespace,
    rank_tolerance,
    safe_divide,
)
from bciexp.dsp.covariance import occupied_space, trace, whitening

_MAX_SWEEPS = 100
_MIN_GAIN = 1e-7  # Pham's algorithm stops when a sweep gains less than this per pair of filters
_NULL_SPACE_BELOW = -0.5  # `contrast` gives eigenvalues in [0, 1], or -1 for a null direction


def class_means(covariances: AnyArray, codes: AnyArray, n_classes: int) -> AnyArray:
    """Average each class's covariances, from (n_trials, ..., n, n) to (..., n_classes, n, n).

    ``codes`` (n_trials,) are class indices from 0. They may also be (n_folds, n_trials), with -1
    for the trials that a fold does not train on. The means then have a first axis of folds.
    """
    xp = namespace(covariances)
    is_member = codes[..., None, :] == indices(n_classes, codes)[:, None]
    members = xp.astype(is_member, covariances.dtype)
    weights = safe_divide(members, xp.sum(members, axis=-1, keepdims=True))
    # One matrix product averages the flattened covariances for all folds and classes.
    means = weights.reshape(-1, len(covariances)) @ covariances.reshape(len(covariances), -1)
    means = means.reshape(*weights.shape[:-1], *covariances.shape[1:])
    class_axis = codes.ndim - 1
    return xp.moveaxis(means, class_axis, -3)


def n_contrasts(n_classes: int) -> int:
    """Count the contrasts. Two classes need only one, as both would give the same filters."""
    return n_classes if n_classes > 2 else 1


def contrast(first: AnyArray, second: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Solve ``first w = λ (first + second) w`` for two covariances (..., n, n).

    Returns
    -------
    values : (..., n), ascending. Each is the fraction of a filter's power that comes from
        ``first``. A null direction, in which ``first + second`` has no power, gets -1 and a zero
        filter.
    filters : (..., n, n), in columns, with ``wᵀ (first + second) w = 1``
    """
    xp = namespace(first)
    directions, gains = whitening(first + second)
    whitener = directions * gains[..., None, :]
    # After whitening it is an ordinary eigenproblem. Subtracting 1 on the diagonal for the null
    # directions moves their eigenvalues from 0 to -1, where they cannot mix with real ones.
    null_diagonal = identity(first) * (gains == 0)[..., None]
    values, rotation = xp.linalg.eigh(whitener.mT @ first @ whitener - null_diagonal)
    return values, whitener @ rotation * (values > _NULL_SPACE_BELOW)[..., None, :]


def csp_filters(means: AnyArray, n_filters: int, from_both_ends: bool = False) -> AnyArray:
    """Choose the filters whose eigenvalues lie furthest from 0.5.

    With ``from_both_ends``, alternate between the highest and the lowest eigenvalues instead. With
    more than two classes, the contrasts take turns to add their next best filter.

    From ``means`` (..., n_classes, n_channels, n_channels) to (..., n_channels, n_filters).
    """
    xp = namespace(means)
    n_solved = n_contrasts(means.shape[-3])
    others = _mean_of_others(means)
    values, filters = contrast(means[..., :n_solved, :, :], others[..., :n_solved, :, :])
    is_null = values < _NULL_SPACE_BELOW
    if from_both_ends:
        n_channels = means.shape[-1]
        columns = xp.astype(indices(n_channels, values), values.dtype)
        from_top = n_channels - 1 - columns
        # The null directions come first in the ascending order, and are skipped.
        from_bottom = columns - xp.sum(is_null, axis=-1, keepdims=True)
        # The highest eigenvalues get the keys 0, 2, 4... and the lowest get 1, 3, 5...
        sort_keys = xp.minimum(2 * from_top, 2 * from_bottom + 1)
    else:
        sort_keys = -xp.abs(values - 0.5)
    order = xp.argsort(xp.where(is_null, math.inf, sort_keys), axis=-1, stable=True)
    return _interleave(xp.take_along_axis(filters, order[..., None, :], axis=-1), n_filters)


def trcsp_filters(means: AnyArray, n_filters: int, alpha: float) -> AnyArray:
    """Find the filters of Tikhonov-regularised CSP (Lotte and Guan, 2011).

    They are the leading eigenvectors of ``(B + αI)⁻¹ A``, where each class is ``A`` in turn and the
    others are ``B``. ``alpha`` is relative to the mean trace. Each has ``wᵀ (A + B) w = 1``.

    From ``means`` (..., n_classes, n_channels, n_channels) to (..., n_channels, n_filters).
    """
    xp = namespace(means)
    others = _mean_of_others(means)
    ridge = alpha * xp.mean(trace(means), axis=-3, keepdims=True) * identity(means)
    # A w = μ (B + αI) w is the same as A w = λ (A + B + αI) w, with λ = μ / (1 + μ) rising in μ.
    values, filters = contrast(means, others + ridge)
    power = xp.sum(filters * ((means + others) @ filters), axis=-2, keepdims=True)
    has_power = values[..., None, :] > 100 * rank_tolerance(values)  # well above rounding
    # Divide by sqrt(power). The inner `where` avoids dividing by 0 in the discarded branch.
    scaled = xp.where(has_power, filters * xp.where(has_power, power, 1) ** -0.5, 0)
    return _interleave(xp.flip(scaled, axis=-1), n_filters)


def _mean_of_others(means: AnyArray) -> AnyArray:
    total = namespace(means).sum(means, axis=-3, keepdims=True)
    return (total - means) / (means.shape[-3] - 1)


def _interleave(filters: AnyArray, n_filters: int) -> AnyArray:
    """Take ``n_filters`` of (..., n_contrasts, n_channels, n), round-robin over the contrasts."""
    interleaved = namespace(filters).moveaxis(filters[..., :n_filters], -3, -1)
    return interleaved.reshape(*interleaved.shape[:-2], -1)[..., :n_filters]


def log_variance(covariances: AnyArray, filters: AnyArray, relative: bool = False) -> AnyArray:
    """Compute CSP's features (n_trials, ..., n_filters): the `log_power` of the `filtered_power`.

    The ``covariances`` are (n_trials, ..., n, n). The ``filters`` (..., n, n_filters) are scaled so
    that training trials have a power near 1. They may have a first axis of folds, and the features
    are then (n_trials, n_folds, ..., n_filters).
    """
    return log_power(filtered_power(covariances, filters), relative)


def filtered_power(covariances: AnyArray, filters: AnyArray) -> AnyArray:
    """Compute ``wᵀ C w`` (n_trials, ..., n_filters). The arguments are those of `log_variance`."""
    xp = namespace(covariances)
    if filters.ndim == covariances.ndim:
        # The folds' filters go side by side, as broadcasting would copy the covariances for each.
        side_by_side = xp.moveaxis(filters, 0, -2).reshape(*filters.shape[1:-1], -1)
        power = filtered_power(covariances, side_by_side)
        return xp.moveaxis(power.reshape(*power.shape[:-1], len(filters), -1), -2, 1)
    # wᵀ C w is the dot product of C with w wᵀ, so one matrix product covers all trials and filters.
    outer_products = filters[..., :, None, :] * filters[..., None, :, :]
    flat_outer_products = outer_products.reshape(*filters.shape[:-2], -1, filters.shape[-1])
    flat_covariances = xp.moveaxis(covariances.reshape(*covariances.shape[:-2], -1), 0, -2)
    return xp.moveaxis(flat_covariances @ flat_outer_products, -2, 0)


def log_power(power: AnyArray, relative: bool = False) -> AnyArray:
    """Take the log of powers (..., n_filters), with ``relative`` after dividing by their sum.

    Powers are floored, so the result is finite even for a power of 0.
    """
    xp = namespace(power)
    power = xp.where(power > RANK_TOLERANCE, power, RANK_TOLERANCE)
    return xp.log(power / xp.sum(power, axis=-1, keepdims=True) if relative else power)


def joint_filters(means: Array, n_filters: int) -> Array:
    """Find CSP filters for several classes at once (Grosse-Wentrup and Buss, 2008).

    Among the filters that jointly diagonalise the class means, it keeps those whose power has the
    most mutual information with the class. All classes are weighted equally.

    From ``means`` (n_classes, n_channels, n_channels) to (n_channels, n_filters), with fewer
    columns if the rank is lower. Each filter's mean power is 1.
    """
    values, directions = occupied_space(means.mean(axis=0))
    whitener = directions / np.sqrt(values)
    # A small ridge, as a single class may have a lower rank than the pooled covariance.
    whitened = whitener.T @ means @ whitener + RANK_TOLERANCE * np.eye(len(values))
    filters = whitener @ joint_diagonaliser(whitened).T
    # wᵀ C w for each class and filter: (n_classes, n)
    powers = np.einsum("cf,kcd,df->kf", filters, means, filters, optimize=True)
    ratios = np.maximum(powers / powers.mean(axis=0), RANK_TOLERANCE)
    # The paper's approximation, with r the ratios and means taken over the classes:
    # I = -mean(log r) / 2 - 3/16 mean(r² - 1)²
    information = -np.log(ratios).mean(axis=0) / 2 - 3 / 16 * (ratios**2 - 1).mean(axis=0) ** 2
    best = np.argsort(-information, kind="stable")[:n_filters]
    return np.asarray((filters / np.sqrt(powers.mean(axis=0)))[:, best])


def joint_diagonaliser(matrices: Array) -> Array:
    """Find ``B`` (n, n) that makes every ``B C Bᵀ`` as diagonal as possible (Pham, 2001).

    The ``matrices`` (n_matrices, n, n) are positive definite. Each sweep mixes every pair of rows
    ``i`` and ``j`` once. Pairs that have no row in common are updated together.
    """
    n_rows = matrices.shape[-1]
    unmixing = np.linalg.eigh(matrices[0])[1].T  # start from the first matrix's eigenvectors
    rounds = list(_disjoint_pairs(n_rows))
    for _ in range(_MAX_SWEEPS):
        gain = 0.0
        current = unmixing @ matrices @ unmixing.T
        for i, j in rounds:
            update, round_gain = _pham_update(current, i, j)
            unmixing = update @ unmixing
            current = update @ current @ update.T
            gain += round_gain
        unmixing /= np.linalg.norm(unmixing, axis=1, keepdims=True)
        if gain <= _MIN_GAIN * n_rows * (n_rows - 1):
            break
    return np.asarray(unmixing)


def _pham_update(matrices: Array, i: Array, j: Array) -> tuple[Array, float]:
    """Return Pham's update matrix for the row pairs ``(i[k], j[k])``, and the criterion's gain."""
    power_i = matrices[:, i, i]
    power_j = matrices[:, j, j]
    cross = matrices[:, i, j]
    slope_ij = (cross / power_i).mean(axis=0)
    slope_ji = (cross / power_j).mean(axis=0)
    ratio_ij = (power_j / power_i).mean(axis=0)
    ratio_ji = (power_i / power_j).mean(axis=0)
    # A Newton step for each pair: solve [[ratio_ij, 1], [1, ratio_ji]] @ steps = slopes.
    determinant = np.maximum(ratio_ij * ratio_ji - 1, 1e-9)  # floored, as it is a divisor
    step_ij = (ratio_ji * slope_ij - slope_ji) / determinant
    step_ji = (ratio_ij * slope_ji - slope_ij) / determinant
    # Pham's closed form for the length of that step
    length = 2 / (1 + np.sqrt(np.maximum(1 - 4 * step_ij * step_ji, 0)))
    update = np.eye(matrices.shape[-1])
    update[i, j] = -length * step_ij
    update[j, i] = -length * step_ji
    return update, float(slope_ij @ step_ij + slope_ji @ step_ji)


def _disjoint_pairs(n_rows: int) -> Iterator[tuple[Array, Array]]:
    """Yield rounds of disjoint row pairs that cover every pair once, as in a round-robin."""
    seats = np.arange(n_rows + n_rows % 2)  # with an odd n_rows, one sits out in each round
    half = len(seats) // 2
    for _ in range(len(seats) - 1):
        first = seats[:half]
        second = seats[::-1][:half]
        is_real_pair = np.maximum(first, second) < n_rows
        yield first[is_real_pair], second[is_real_pair]
        seats = np.concatenate([seats[:1], np.roll(seats[1:], 1)])  # all but the first rotate
