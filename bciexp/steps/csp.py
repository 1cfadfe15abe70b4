"""Common spatial patterns: plain, regularised, and over a filter bank."""

from typing import Literal, Self

import numpy as np
from sklearn.base import TransformerMixin

from bciexp.dsp import Array
from bciexp.dsp.csp import class_means, csp_filters, log_variance, trcsp_filters
from bciexp.dsp.fbcsp import fit_fbcsp
from bciexp.dsp.joint import joint_filters
from bciexp.dsp.symmetric import ALL_FLAT
from bciexp.pipeline.step import Step
from bciexp.settings import Count, NonNegative


class CSP(TransformerMixin, Step):
    """Log-variance through the spatial filters that best tell the classes apart.

    Parameters
    ----------
    n_filters : how many filters to keep, at most; lost rank or few channels allow fewer
    pick : best takes the eigenvalues furthest from 0.5; ends takes from both ends in turn
    relative : take the log of each filter's share of the summed variance
    multiclass : with more than two classes, rest sets each against the others; joint diagonalises
        all their means together and keeps the most informative filters. That is as in pyRiemann,
        but the classes count equally there only if they have equally many trials

    Attributes
    ----------
    filters_ : (n_channels, n_filters)
    patterns_ : (n_channels, n_filters), each source's image on the scalp
    """

    takes = ("covariances",)
    gives = "features"

    multiclass = "rest"  # for instances in model files of format 1, which have no such setting

    def __init__(
        self,
        *,
        n_filters: Count = 6,
        pick: Literal["best", "ends"] = "best",
        relative: bool = False,
        multiclass: Literal["rest", "joint"] = "rest",
    ) -> None:
        self.n_filters = n_filters
        self.pick = pick
        self.relative = relative
        self.multiclass = multiclass

    def fit(self, X: Array, y: Array) -> Self:
        """On ``X`` (n_trials, n_channels, n_channels) and labels ``y`` (n_trials,)."""
        means = class_means(X, *class_codes(y))
        filters = self._filters(means)
        if not filters.any():
            raise ValueError(ALL_FLAT)
        self.filters_ = filters[:, filters.any(axis=0)]
        self.patterns_ = means.mean(axis=0) @ self.filters_
        return self

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_channels) to (n_trials, n_filters)."""
        return log_variance(X, self.filters_, self.relative)

    def scalp_patterns(self) -> Array | None:
        """Return `patterns_` (n_channels, n_filters)."""
        return self.patterns_

    def _filters(self, means: Array) -> Array:
        if self.multiclass == "joint" and len(means) > 2:
            return joint_filters(means, self.n_filters)
        return csp_filters(means, self.n_filters, self.pick == "ends")


class TRCSP(CSP):
    """CSP with Tikhonov regularisation, which favours filters with small weights.

    Parameters
    ----------
    n_filters : how many filters to keep, at most; the classes take turns
    alpha : the strength, as a share of the covariances' mean trace
    relative : take the log of each filter's share of the summed variance
    """

    def __init__(
        self, *, n_filters: Count = 6, alpha: NonNegative = 0.001, relative: bool = True
    ) -> None:
        self.n_filters = n_filters
        self.alpha = alpha
        self.relative = relative

    def _filters(self, means: Array) -> Array:
        return trcsp_filters(means, self.n_filters, self.alpha)


class FBCSP(TransformerMixin, Step):
    """CSP in each band of a filter bank, and the features with the most mutual information.

    Parameters
    ----------
    n_filters : for each band, from both ends; with more than two classes, for each class too
    n_features : how many to select, each with its pair from the other end; null keeps all
    relative : take the log of each filter's share of its band's summed variance

    Attributes
    ----------
    filters_ : (n_bands, n_channels, n_filters)
    selected_ : (n_bands, n_filters), a mask
    """

    takes = ("band covariances",)
    gives = "features"

    def __init__(
        self, *, n_filters: Count = 4, n_features: Count | None = 4, relative: bool = True
    ) -> None:
        self.n_filters = n_filters
        self.n_features = n_features
        self.relative = relative

    def fit(self, X: Array, y: Array) -> Self:
        """On ``X`` (n_trials, n_bands, n_channels, n_channels) and labels ``y`` (n_trials,)."""
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: Array, y: Array) -> Array:
        """From (n_trials, n_bands, n_channels, n_channels) and labels to (n_trials, n_features)."""
        self.filters_, self.selected_, features = fit_fbcsp(
            X, *class_codes(y), self.n_filters, self.n_features, self.relative
        )
        if not self.selected_.any():
            raise ValueError(ALL_FLAT)
        return features[:, self.selected_]

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_bands, n_channels, n_channels) to (n_trials, n_features)."""
        return log_variance(X, self.filters_, self.relative)[:, self.selected_]


def class_codes(y: Array) -> tuple[Array, int]:
    """The labels as numbers from 0 in their sorted order, and how many classes there are.

    Labels and numbers are (n_trials,).
    """
    classes, codes = np.unique(y, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(f"the training trials are all of one class, {str(classes[0])!r}")
    return codes, len(classes)
