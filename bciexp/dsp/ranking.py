"""Measures of how much a channel tells of the classes, by which channels are selected."""

from itertools import combinations

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.arrays import RANK_TOLERANCE
from bciexp.dsp.csp import contrast, n_contrasts


def log_powers(covariances: Array) -> Array:
    """Return each channel's log-variance (n_trials, n_channels). It is finite for flat ones too."""
    powers = np.einsum("nii->ni", covariances)
    return np.log(np.maximum(powers, RANK_TOLERANCE * powers.max()))


def fisher_scores(features: Array, labels: Array) -> Array:
    """Divide each feature's variance between the class means by its variance within the classes.

    From ``features`` (n_trials, n_features) and ``labels`` (n_trials,) to (n_features,).
    """
    groups = [features[labels == label] for label in np.unique(labels)]
    between = np.var([group.mean(axis=0) for group in groups], axis=0)
    within = np.mean([group.var(axis=0) for group in groups], axis=0)
    return between / np.maximum(within, 1e-12)


def histogram_distances(features: Array, labels: Array, n_bins: int) -> Array:
    """Measure the Hellinger distance between each feature's histograms in two classes.

    With more classes it is the mean over their pairs. From ``features`` (n_trials, n_features) and
    ``labels`` (n_trials,) to (n_features,).
    """
    spread = np.maximum(np.ptp(features, axis=0), 1e-12)
    scaled = (features - features.min(axis=0)) / spread
    bins = np.minimum((scaled * n_bins).astype(int), n_bins - 1)
    histograms = [
        (bins[labels == label, :, None] == np.arange(n_bins)).mean(axis=0)
        for label in np.unique(labels)
    ]
    overlaps = [
        np.sqrt(first * second).sum(axis=1) for first, second in combinations(histograms, 2)
    ]
    return np.sqrt(np.maximum(1 - np.array(overlaps), 0)).mean(axis=0)


def csp_order(means: Array, n_filters: int = 4) -> list[int]:
    """Rank the channels, best first, by dropping the one that the best filters would miss least.

    Forcing weight ``i`` of a filter ``w`` to zero costs a share ``w_i² / (C⁻¹)_ii`` of its power.
    The class ``means`` are (n_classes, n_channels, n_channels).
    """
    remaining = list(range(means.shape[-1]))
    dropped = []
    while len(remaining) > 1:
        kept = means[:, remaining][:, :, remaining]
        losses = np.zeros(len(remaining))
        for index in range(n_contrasts(len(kept))):
            values, filters = contrast(kept[index], np.delete(kept, index, axis=0).mean(axis=0))
            merits = np.where(values > -0.5, np.abs(values - 0.5), 0)
            best = np.argsort(-merits, kind="stable")[:n_filters]
            precision = np.maximum((filters**2).sum(axis=1), 1e-300)
            losses += filters[:, best] ** 2 @ merits[best] ** 2 / precision
        dropped.append(remaining.pop(int(losses.argmin())))
    return remaining + dropped[::-1]
