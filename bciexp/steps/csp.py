"""Common spatial patterns (CSP): plain, regularised, and over a filter bank.

These steps turn covariances into features. They learn the spatial filters whose output variance
differs most between the classes, and return the log-variances. ``takes`` and ``gives`` declare a
step's kinds of input and output, and ``phrase`` describes it in reports.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import TransformerMixin

from bciexp.dsp import Array
from bciexp.dsp.covariance import ALL_FLAT
from bciexp.dsp.csp import class_means, csp_filters, joint_filters, log_variance, trcsp_filters
from bciexp.dsp.ranking import fit_fbcsp
from bciexp.pipeline.step import Step
from bciexp.settings import Count, NonNegative

_JOINT_CITATION = "Multi-class CSP: Grosse-Wentrup and Buss, IEEE TBME 55(8), 2008"


def class_codes(y: Array) -> tuple[Array, int]:
    """Return the labels (n_trials,) as indices into the sorted classes, and the class count."""
    classes, codes = np.unique(y, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(f"the training trials are all of one class, {str(classes[0])!r}")
    return codes, len(classes)


class _SpatialPatterns(TransformerMixin, Step):
    """The base of plain and regularised CSP, which differ only in `find_filters`."""

    takes = ("covariances",)
    gives = "features"

    relative: bool

    def fit(self, X: Array, y: Array) -> Self:
        return self.fit_class_means(class_means(X, *class_codes(y)))

    def fit_class_means(self, means: Array) -> Self:
        """Fit on the classes' mean covariances (n_classes, n_channels, n_channels)."""
        filters = self.find_filters(means)
        if not filters.any():
            raise ValueError(ALL_FLAT)
        self.filters_ = filters[:, filters.any(axis=0)]  # drops the all-zero filters
        self.patterns_ = means.mean(axis=0) @ self.filters_
        return self

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_channels) into (n_trials, n_filters)."""
        return log_variance(X, self.filters_, self.relative)

    def scalp_patterns(self) -> Array:
        """Return `patterns_` (n_channels, n_filters)."""
        return self.patterns_

    def find_filters(self, means: Array) -> Array:
        """Find the filters (n_channels, n_filters) from the classes' mean covariances.

        Filters beyond the data's rank are all zero. ``means`` may have a leading axis of folds.
        """
        raise NotImplementedError


@dataclass(kw_only=True, eq=False, repr=False)
class CSP(_SpatialPatterns):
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
    patterns_ : (n_channels, n_filters), each source's scalp topography
    """

    phrase = "took the log-variance through {n_filters} CSP filters"
    citations = (
        "CSP: Ramoser, Müller-Gerking and Pfurtscheller, IEEE Trans. Rehabil. Eng. 8(4), 2000",
    )

    n_filters: Count = 6
    pick: Literal["best", "ends"] = "best"
    relative: bool = False
    multiclass: Literal["rest", "joint"] = "rest"

    @classmethod
    def citations_for(cls, settings: Mapping[str, Any]) -> Sequence[str]:
        is_joint = settings.get("multiclass") == "joint"
        return [*cls.citations, _JOINT_CITATION] if is_joint else cls.citations

    def find_filters(self, means: Array) -> Array:
        if self.multiclass == "joint" and len(means) > 2:
            return joint_filters(means, self.n_filters)
        return csp_filters(means, self.n_filters, self.pick == "ends")


@dataclass(kw_only=True, eq=False, repr=False)
class TRCSP(_SpatialPatterns):
    """CSP with Tikhonov regularisation, which favours filters with small weights.

    Parameters
    ----------
    n_filters : how many filters to keep, at most; the classes take turns
    alpha : the strength, as a share of the covariances' mean trace
    relative : take the log of each filter's share of the summed variance
    """

    phrase = "took the log-variance through {n_filters} regularised CSP filters"
    citations = ("Regularised CSP: Lotte and Guan, IEEE TBME 58(2), 2011",)

    n_filters: Count = 6
    alpha: NonNegative = 0.001
    relative: bool = True

    def find_filters(self, means: Array) -> Array:
        return trcsp_filters(means, self.n_filters, self.alpha)


@dataclass(kw_only=True, eq=False, repr=False)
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
    selected_ : (n_bands, n_filters), a mask of the selected features
    """

    takes = ("band covariances",)
    gives = "features"
    phrase = "selected features of {n_filters} CSP filters a band by mutual information"
    citations = ("FBCSP: Ang, Chin, Wang, Guan and Zhang, Frontiers in Neuroscience 6, 2012",)

    n_filters: Count = 4
    n_features: Count | None = 4
    relative: bool = True

    def fit(self, X: Array, y: Array) -> Self:
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: Array, y: Array) -> Array:
        """Fit, and return the training trials' features (n_trials, n_features)."""
        codes, n_classes = class_codes(y)
        self.filters_, self.selected_, features = fit_fbcsp(
            X, codes, n_classes, self.n_filters, self.n_features, self.relative
        )
        if not self.selected_.any():
            raise ValueError(ALL_FLAT)
        return features[:, self.selected_]

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_bands, n_channels, n_channels) into (n_trials, n_features)."""
        return log_variance(X, self.filters_, self.relative)[:, self.selected_]
