"""How much each channel tells of the classes."""

from itertools import combinations

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.arrays import RANK_TOLERANCE
from bciexp.dsp.csp import contrast, n_contrasts


def log_powers(covariances: Array) -> Array:
    """Each channel's log-variance, ``(n_trials, n_channels)``. Finite for flat channels too."""
    powers = np.einsum("nii->ni", covariances)
    return np.log(np.maximum(powers, RANK_TOLERANCE * powers.max()))


def fisher_scores(features: Array, labels: Array) -> Array:
    """For each column, the variance of the class means over the variance within classes.

    From ``features`` (n_trials, n_features) and ``labels`` (n_trials,) to (n_features,).
    """
    groups = [features[labels == label] for label in np.unique(labels)]
    between = np.var([group.mean(axis=0) for group in groups], axis=0)
    return between / np.maximum(np.mean([group.var(axis=0) for group in groups], axis=0), 1e-12)


def histogram_distances(features: Array, labels: Array, n_bins: int) -> Array:
    """For each column, the Hellinger distance between classes' histograms, averaged over pairs.

    From ``features`` (n_trials, n_features) and ``labels`` (n_trials,) to (n_features,).
    """
    low, spread = features.min(axis=0), np.maximum(np.ptp(features, axis=0), 1e-12)
    bins = np.minimum(((features - low) / spread * n_bins).astype(int), n_bins - 1)
    shares = [
        (bins[labels == label, :, None] == np.arange(n_bins)).mean(axis=0)
        for label in np.unique(labels)
    ]
    overlaps = [np.sqrt(a * b).sum(axis=1) for a, b in combinations(shares, 2)]
    return np.sqrt(np.maximum(1 - np.array(overlaps), 0)).mean(axis=0)


def csp_order(class_means: Array, n_filters: int = 4) -> list[int]:
    """The channels, best first, by dropping the one that the best CSP filters would miss least.

    Forcing weight ``i`` of a filter ``w`` to zero costs a share ``w_i² / (C⁻¹)_ii`` of its power.

    ``class_means`` are (n_classes, n_channels, n_channels).
    """
    left, dropped = list(range(class_means.shape[-1])), []
    while len(left) > 1:
        means = class_means[:, left][:, :, left]
        losses = np.zeros(len(left))
        for index in range(n_contrasts(len(means))):
            values, filters = contrast(means[index], np.delete(means, index, axis=0).mean(axis=0))
            merits = np.where(values > -0.5, np.abs(values - 0.5), 0)
            best = np.argsort(-merits, kind="stable")[:n_filters]
            precision = np.maximum((filters**2).sum(axis=1), 1e-300)
            losses += filters[:, best] ** 2 @ merits[best] ** 2 / precision
        dropped.append(left.pop(int(losses.argmin())))
    return left + dropped[::-1]
