"""Ranking channels and features by how well they separate the classes.

Filter-bank CSP is here too, as it is CSP in each band followed by such a ranking. A *contrast* is a
one-versus-rest CSP problem: one class against the mean of the others.
"""

import math
from itertools import combinations

import numpy as np

from bciexp.dsp import AnyArray, Array
from bciexp.dsp.arrays import RANK_TOLERANCE, indices, namespace
from bciexp.dsp.csp import class_means, contrast, csp_filters, log_variance, n_contrasts

_NEIGHBOURS = 3  # k of the nearest-neighbour estimate of mutual information
_MIN_DIVISOR = 1e-12  # for constant features
_FAR = 1e30  # beyond any feature, and finite in float32

_MOST_RANKED_SINGLY = 24  # channels


def log_powers(covariances: Array) -> Array:
    """Return each channel's log-variance (n_trials, n_channels), floored for flat channels."""
    powers = np.einsum("nii->ni", covariances)
    return np.log(np.maximum(powers, RANK_TOLERANCE * powers.max()))


def fisher_scores(features: Array, labels: Array) -> Array:
    """Divide each feature's variance between the class means by its variance within the classes.

    From ``features`` (n_trials, n_features) and ``labels`` (n_trials,) to (n_features,).
    """
    groups = [features[labels == label] for label in np.unique(labels)]
    between = np.var([group.mean(axis=0) for group in groups], axis=0)
    within = np.mean([group.var(axis=0) for group in groups], axis=0)
    return between / np.maximum(within, _MIN_DIVISOR)


def histogram_distances(features: Array, labels: Array, n_bins: int) -> Array:
    """Measure the Hellinger distance between each feature's histograms in two classes.

    With more classes it is the mean over their pairs. From ``features`` (n_trials, n_features) and
    ``labels`` (n_trials,) to (n_features,).
    """
    spread = np.maximum(np.ptp(features, axis=0), _MIN_DIVISOR)
    scaled = (features - features.min(axis=0)) / spread
    bins = np.minimum((scaled * n_bins).astype(int), n_bins - 1)
    histograms = [
        (bins[labels == label, :, None] == np.arange(n_bins)).mean(axis=0)
        for label in np.unique(labels)
    ]
    # The Hellinger distance of histograms p and q is sqrt(1 - sum(sqrt(p q))).
    overlaps = [np.sqrt(p * q).sum(axis=1) for p, q in combinations(histograms, 2)]
    return np.sqrt(np.maximum(1 - np.array(overlaps), 0)).mean(axis=0)


def csp_order(means: Array, n_filters: int = 4) -> list[int]:
    """Rank the channels, best first, by repeatedly dropping the least useful to the CSP filters.

    Zeroing weight ``i`` of a filter ``w`` loses a fraction ``w_i² / (C⁻¹)_ii`` of its power,
    where ``C`` is the sum of the two covariances of the contrast.
    The class ``means`` are (n_classes, n_channels, n_channels).
    """
    remaining = list(range(means.shape[-1]))
    dropped = []
    while len(remaining) > 1:
        kept_means = means[:, remaining][:, :, remaining]
        losses = np.zeros(len(remaining))  # for each channel
        for code in range(n_contrasts(len(kept_means))):
            others_mean = np.delete(kept_means, code, axis=0).mean(axis=0)
            eigenvalues, filters = contrast(kept_means[code], others_mean)
            is_valid = eigenvalues > -0.5  # they are in [0, 1], or -1 for a missing rank
            # A filter's merit is its eigenvalue's distance from 0.5, where the classes are equal.
            merits = np.where(is_valid, np.abs(eigenvalues - 0.5), 0)
            best = np.argsort(-merits, kind="stable")[:n_filters]
            # The filters W satisfy Wᵀ C W = I, so C⁻¹ = W Wᵀ. This is its diagonal, kept above 0.
            inverse_diagonal = np.maximum((filters**2).sum(axis=1), 1e-300)
            # Sum the losses of the best filters, weighted by their squared merits.
            losses += filters[:, best] ** 2 @ merits[best] ** 2 / inverse_diagonal
        # Large matrices take most of the time, and the order of the worst channels matters least.
        n_dropped = max((len(remaining) - _MOST_RANKED_SINGLY) // 3, 1)
        worst = [remaining[index] for index in np.argsort(losses, kind="stable")[:n_dropped]]
        dropped += worst
        remaining = [channel for channel in remaining if channel not in worst]
    return remaining + dropped[::-1]


def fit_fbcsp(
    covariances: AnyArray,
    codes: AnyArray,
    n_classes: int,
    n_filters: int,
    n_best: int | None,
    relative: bool,
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Fit filter-bank CSP (Ang, Chin, Wang, Guan and Zhang, 2012).

    It finds each band's filters, and selects the ``n_best`` features by mutual information, or all
    of them for None. Each selected filter's *partner* is selected too: the filter at the same index
    from the other end of the sorted eigenvalues.

    Parameters
    ----------
    covariances : (n_trials, n_bands, n_channels, n_channels)
    codes : (n_trials,), classes from 0. To fit several folds at once they are (n_folds, n_trials),
        with -1 for the trials that a fold does not train on. Each result then has an axis of folds
        before that of the bands.
    n_filters : for each band and contrast

    Returns
    -------
    filters : (n_bands, n_channels, n_columns), with ``n_filters`` columns for each contrast
    is_selected : (n_bands, n_columns)
    features : (n_trials, n_bands, n_columns)
    """
    xp = namespace(covariances)
    contrast_count = n_contrasts(n_classes)
    means = class_means(covariances, codes, n_classes)
    filters = csp_filters(means, n_filters * contrast_count, from_both_ends=True)
    features = log_variance(covariances, filters, relative)
    is_nonzero = xp.any(filters != 0, axis=-2)
    if n_best is None:
        return filters, is_nonzero, features

    by_trial = features.reshape(*features.shape[:-2], -1)  # all bands' features in one row
    information = mutual_information(xp.moveaxis(by_trial, 0, -2), codes, n_classes)
    # Rounded to 6 decimals, so that NumPy and torch see the same ties.
    is_candidate = is_nonzero.reshape(information.shape)
    sort_keys = xp.where(is_candidate, -xp.round(information * 1e6), math.inf)
    ranks = xp.argsort(xp.argsort(sort_keys, stable=True))  # 0 for the most informative
    is_best = ranks.reshape(is_nonzero.shape) < n_best
    # Column k * contrast_count + c is filter k of contrast c.
    columns = indices(is_nonzero.shape[-1], filters)
    # Filters alternate between the ends, so XOR pairs them up: k = 0 with 1, 2 with 3, and so on.
    partner_k = (columns // contrast_count) ^ 1
    partners = partner_k * contrast_count + columns % contrast_count
    partners = xp.where(partners < len(columns), partners, columns)  # an odd last one has none
    return filters, (is_best | is_best[..., partners]) & is_nonzero, features


def mutual_information(features: AnyArray, codes: AnyArray, n_classes: int) -> AnyArray:
    """Estimate each feature's mutual information with the class, in nats (Ross, 2014).

    It finds each trial's third nearest neighbour in its own class, and counts the trials of any
    class that lie nearer. This is scikit-learn's estimator, without its added noise and its
    clipping at 0, and for all features at once.

    From ``features`` (..., n_trials, n_features) and classes from 0 (..., n_trials) to
    (..., n_features). Leading axes are batches, such as folds. A trial of the class -1 is ignored.
    """
    xp = namespace(features)
    # Ignored trials form a last class, with a value too far away for any other trial to count.
    is_used = codes[..., None, :] >= 0  # (..., 1, n_trials), to broadcast over the features
    codes = xp.where(is_used, codes[..., None, :], n_classes)
    values = xp.where(is_used, features.mT, _FAR)
    n_used = xp.sum(is_used, axis=-1, keepdims=True)

    by_value = xp.argsort(values, axis=-1, stable=True)
    ascending = xp.take_along_axis(values, by_value, axis=-1)
    # `classwise` (..., n_features, n_trials) has the same values, sorted by class and then value.
    by_class = xp.argsort(xp.take_along_axis(codes, by_value, axis=-1), axis=-1, stable=True)
    classwise = xp.take_along_axis(ascending, by_class, axis=-1)
    sorted_codes = xp.sort(codes, axis=-1)
    trials_per_class = xp.sum(codes == indices(n_classes + 1, codes)[:, None], axis=-1)
    own_class_sizes = xp.take_along_axis(trials_per_class[..., None, :], sorted_codes, axis=-1)
    n_neighbours = xp.clip(own_class_sizes - 1, 1, _NEIGHBOURS)

    radius = _neighbour_distances(classwise, sorted_codes, n_neighbours)
    # Shrink the radius by its rounding error, so that the neighbour itself is never counted.
    rounding = 8 * xp.finfo(classwise.dtype).eps * xp.abs(classwise)
    # A class with one trial has an infinite radius. The clip avoids inf - inf.
    radius = radius - rounding - 1e-9 * xp.clip(radius, 0, _FAR)
    n_nearer = _n_below(ascending, classwise + radius) - _n_below(ascending, classwise - radius)
    n_nearer = xp.minimum(xp.clip(n_nearer, 1, None), n_used)

    # I = ψ(n_used) + mean(ψ(n_neighbours) - ψ(class_size) - ψ(n_nearer)). The digamma function
    # is tabulated as ψ(n) = 1 + 1/2 + ... + 1/(n - 1), without its constant, which cancels.
    n = xp.astype(indices(codes.shape[-1] + 1, codes), classwise.dtype)
    digamma = xp.cumulative_sum(xp.where(n > 1, 1 / xp.clip(n - 1, 1, None), 0))
    terms = digamma[n_neighbours] - digamma[own_class_sizes] - digamma[n_nearer]
    total = xp.sum(xp.where(sorted_codes < n_classes, terms, 0), axis=-1, keepdims=True)
    return (digamma[n_used] + total / n_used)[..., 0]


def _neighbour_distances(values: AnyArray, codes: AnyArray, n_neighbours: AnyArray) -> AnyArray:
    """Measure the distance from each value to its n-th nearest neighbour of the same class.

    The ``values`` (..., n_features, n_trials) are sorted by class and then by value, so that
    neighbour is at most n columns away. ``codes`` and ``n_neighbours`` are (..., 1, n_trials).
    """
    xp = namespace(values)
    n_trials = codes.shape[-1]
    sizes = 1 + indices(_NEIGHBOURS, codes)
    candidates = indices(n_trials, codes)[:, None] + xp.concat([sizes, -sizes])
    clipped = xp.clip(candidates, 0, n_trials - 1)
    is_neighbour = (candidates == clipped) & (codes[..., clipped] == codes[..., None])
    distances = xp.where(is_neighbour, xp.abs(values[..., clipped] - values[..., None]), math.inf)
    nth = n_neighbours[..., None] - 1
    return xp.take_along_axis(xp.sort(distances, axis=-1), nth, axis=-1)[..., 0]


def _n_below(ascending: AnyArray, limits: AnyArray) -> AnyArray:
    """Count, for each limit, the values below it in the same row of ``ascending``."""
    xp = namespace(ascending)
    if xp is not np:  # torch's searchsorted takes all rows at once
        return xp.searchsorted(ascending.contiguous(), limits.contiguous())
    rows = np.ndindex(ascending.shape[:-1])
    return np.reshape([ascending[row].searchsorted(limits[row]) for row in rows], limits.shape)
