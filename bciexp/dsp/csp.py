"""Common spatial patterns (Ramoser, Müller-Gerking and Pfurtscheller, 2000), and their variants.

Leading axes are batches, such as bands. Where the rank runs out, filters are zero.
"""

import math

from bciexp.dsp import AnyArray
from bciexp.dsp.arrays import (
    RANK_TOLERANCE,
    identity,
    indices,
    namespace,
    rank_tolerance,
    safe_divide,
)
from bciexp.dsp.covariance import trace
from bciexp.dsp.symmetric import whitening


def class_means(covariances: AnyArray, codes: AnyArray, n_classes: int) -> AnyArray:
    """From ``(n_trials, ..., n, n)`` and classes from 0, the means ``(..., n_classes, n, n)``.

    With ``codes`` of shape ``(n_folds, n_trials)``, and -1 for the trials that a fold does not
    train on, the means have a first axis of folds.
    """
    xp = namespace(covariances)
    members = xp.astype(
        codes[..., None, :] == indices(n_classes, codes)[:, None], covariances.dtype
    )
    weights = safe_divide(members, xp.sum(members, axis=-1, keepdims=True))
    means = weights.reshape(-1, len(covariances)) @ covariances.reshape(len(covariances), -1)
    return xp.moveaxis(
        means.reshape(*weights.shape[:-1], *covariances.shape[1:]), codes.ndim - 1, -3
    )


def contrast(first: AnyArray, second: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Solve ``first w = λ (first + second) w`` in the rank that the two have together.

    Returns
    -------
    values : (..., n), rising, within 0 to 1; -1 for each rank that is lost
    filters : (..., n, n), in columns, with ``wᵀ (first + second) w = 1``
    """
    xp = namespace(first)
    directions, gains = whitening(first + second)
    whitener, lost = directions * gains[..., None, :], identity(first) * (gains == 0)[..., None]
    values, rotation = xp.linalg.eigh(whitener.mT @ first @ whitener - lost)
    return values, whitener @ rotation * (values > -0.5)[..., None, :]


def csp_filters(means: AnyArray, n_filters: int, ends: bool = False) -> AnyArray:
    """The filters whose eigenvalues lie furthest from 0.5, or with ``ends`` at each end in turn.

    With more than two classes, each is set against the mean of the others, and the classes
    take turns to add their next best filter.

    Parameters
    ----------
    means : (..., n_classes, n_channels, n_channels)

    Returns
    -------
    (..., n_channels, n_filters)
    """
    xp, size, count = namespace(means), means.shape[-1], n_contrasts(means.shape[-3])
    values, filters = contrast(means[..., :count, :, :], _others(means)[..., :count, :, :])
    lost, costs = values < -0.5, -xp.abs(values - 0.5)
    if ends:
        places = xp.astype(indices(size, values), values.dtype)
        from_below = places - xp.sum(lost, axis=-1, keepdims=True)
        costs = xp.minimum(2 * (size - 1 - places), 2 * from_below + 1)
    order = xp.argsort(xp.where(lost, math.inf, costs), axis=-1, stable=True)
    return _in_turns(xp.take_along_axis(filters, order[..., None, :], axis=-1), n_filters)


def trcsp_filters(means: AnyArray, n_filters: int, alpha: float) -> AnyArray:
    """Tikhonov-regularised CSP (Lotte and Guan, 2011): leading eigenvectors of ``(B + αI)⁻¹ A``.

    Each class is ``A`` in turn. ``alpha`` is a share of the mean trace, and the filters are scaled
    like those of `csp_filters`.

    From ``means`` (..., n_classes, n_channels, n_channels) to (..., n_channels, n_filters).
    """
    xp, others = namespace(means), _others(means)
    ridge = alpha * xp.mean(trace(means), axis=-3, keepdims=True) * identity(means)
    # B + αI and A + B + αI give the same eigenvectors in the same order.
    values, filters = contrast(means, others + ridge)
    power = xp.sum(filters * ((means + others) @ filters), axis=-2, keepdims=True)
    kept = values[..., None, :] > 100 * rank_tolerance(values)
    scaled = xp.where(kept, filters * xp.where(kept, power, 1) ** -0.5, 0)
    return _in_turns(xp.flip(scaled, axis=-1), n_filters)


def log_variance(covariances: AnyArray, filters: AnyArray, relative: bool = False) -> AnyArray:
    """Log power of each spatially filtered trial, or the log of its share of the summed power.

    Parameters
    ----------
    covariances : (n_trials, ..., n_channels, n_channels)
    filters : (..., n_channels, n_filters), scaled so that training trials have a power near 1

    Returns
    -------
    (n_trials, ..., n_filters)
    """
    return log_power(filtered_power(covariances, filters), relative)


def filtered_power(covariances: AnyArray, filters: AnyArray) -> AnyArray:
    """(n_trials, ..., n_filters), from the arrays of `log_variance`."""
    xp = namespace(covariances)
    products = filters[..., :, None, :] * filters[..., None, :, :]
    projectors = products.reshape(*filters.shape[:-2], -1, filters.shape[-1])
    entries = xp.moveaxis(covariances.reshape(*covariances.shape[:-2], -1), 0, -2)
    return xp.moveaxis(entries @ projectors, -2, 0)


def log_power(power: AnyArray, relative: bool = False) -> AnyArray:
    """Finite for no power too. ``relative`` takes shares along the last axis.

    Powers (..., n_filters) keep their shape.
    """
    xp = namespace(power)
    power = xp.where(power > RANK_TOLERANCE, power, RANK_TOLERANCE)
    return xp.log(power / xp.sum(power, axis=-1, keepdims=True) if relative else power)


def n_contrasts(n_classes: int) -> int:
    """Each class is set against the others. Of two classes, both would give the same filters."""
    return n_classes if n_classes > 2 else 1


def _others(means: AnyArray) -> AnyArray:
    """For each class, the mean of the other classes' means."""
    total = namespace(means).sum(means, axis=-3, keepdims=True)
    return (total - means) / (means.shape[-3] - 1)


def _in_turns(filters: AnyArray, count: int) -> AnyArray:
    """From ``(..., n_contrasts, n_channels, n)``, each contrast's first, then each one's second."""
    mixed = namespace(filters).moveaxis(filters[..., :count], -3, -1)
    return mixed.reshape(*mixed.shape[:-2], -1)[..., :count]
