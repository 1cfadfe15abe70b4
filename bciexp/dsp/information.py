"""Mutual information between features and classes."""

import math

from bciexp.dsp import AnyArray
from bciexp.dsp.arrays import indices, namespace

_NEIGHBOURS = 3


def mutual_information(features: AnyArray, codes: AnyArray, n_classes: int) -> AnyArray:
    """Ross's (2014) estimate in nats, from each trial's third nearest neighbour in its class.

    It is scikit-learn's, without the added noise and the cut at 0, and for all features at once.

    Parameters
    ----------
    features : (n_trials, n_features)
    codes : (n_trials,), classes from 0

    Returns
    -------
    (n_features,)
    """
    xp, count = namespace(features), len(codes)
    by_value = xp.argsort(features.mT, axis=-1, stable=True)
    rising = xp.take_along_axis(features.mT, by_value, axis=-1)
    by_class = xp.argsort(codes[by_value], axis=-1, stable=True)
    values, own = xp.take_along_axis(rising, by_class, axis=-1), xp.sort(codes)
    sizes = xp.sum(codes == indices(n_classes, codes)[:, None], axis=1)[own]
    ranks = xp.clip(sizes - 1, 1, _NEIGHBOURS)

    shifts = xp.asarray([s for k in range(1, _NEIGHBOURS + 1) for s in (k, -k)], device=own.device)
    places = indices(count, own)[:, None] + shifts
    inside = xp.clip(places, 0, count - 1)
    valid = (places == inside) & (own[inside] == own[:, None])
    gaps = xp.sort(
        xp.where(valid, xp.abs(values[:, inside] - values[..., None]), math.inf), axis=-1
    )
    radius = xp.take_along_axis(gaps, (ranks - 1)[None, :, None], axis=-1)[..., 0]
    # A little less, so that rounding never counts the neighbour itself.
    radius = (
        radius - 8 * xp.finfo(values.dtype).eps * xp.abs(values) - 1e-9 * xp.clip(radius, 0, 1e30)
    )
    within = xp.clip(
        _n_below(rising, values + radius) - _n_below(rising, values - radius), 1, count
    )

    # Digamma, but for a constant that cancels.
    numbers = xp.astype(indices(count + 1, own), values.dtype)
    psi = xp.cumulative_sum(xp.where(numbers > 1, 1 / xp.clip(numbers - 1, 1, None), 0))
    return psi[count] + xp.mean(psi[ranks] - psi[sizes] - psi[within], axis=-1)


def _n_below(rising: AnyArray, limits: AnyArray) -> AnyArray:
    """For each row and limit, how many of the row's values lie below it."""
    xp = namespace(rising)
    if hasattr(rising, "contiguous"):  # torch searches all rows at once
        return xp.searchsorted(rising.contiguous(), limits.contiguous())
    return xp.stack([xp.searchsorted(row, own) for row, own in zip(rising, limits, strict=True)])
