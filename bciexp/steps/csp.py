"""Common spatial patterns (CSP): plain, regularised, and over a filter bank.

These steps turn covariances into features. They learn the spatial filters whose output variance
differs most between the classes, and return the log-variances.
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
from bciexp.pipeline.step import Sources, Step, TrainingView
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
        means = class_means(X, *class_codes(y))
        filters = self.find_filters(means)
        return self.keep_filters(filters, means.mean(axis=0) @ filters)  # the forward model, C W

    def keep_filters(self, filters: Array, patterns: Array) -> Self:
        """Keep filters and their patterns, each (n_channels, n_filters), except those of zeros."""
        is_nonzero = filters.any(axis=0)
        if not is_nonzero.any():
            raise ValueError(ALL_FLAT)
        self.filters_ = filters[:, is_nonzero]
        self.patterns_ = patterns[:, is_nonzero]
        return self

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_channels) into (n_trials, n_filters)."""
        return log_variance(X, self.filters_, self.relative)

    def sources(self, trained: TrainingView) -> Sources:
        return Sources(self.filters_, self.patterns_)

    def find_filters(self, means: Array) -> Array:
        """Find the filters (n_channels, n_filters) from the classes' mean covariances.

        Filters beyond the data's rank are all zero. Except for joint CSP, ``means`` may have a
        leading batch axis.
        """
        raise NotImplementedError


@dataclass(kw_only=True, eq=False, repr=False)
class CSP(_SpatialPatterns):
    """Log-variance of the spatially filtered signals that best separate the classes.

    Parameters
    ----------
    n_filters : the maximum number of filters. There are fewer if the data's rank is lower.
    pick : `best` takes the filters whose eigenvalues are furthest from 0.5. `ends` alternates
        between the largest and the smallest eigenvalues.
    relative : divide each filter's variance by the sum over all filters, before the log
    multiclass : for more than two classes. `rest` is one-versus-rest. `joint` diagonalises all
        class means together and keeps the most informative filters. pyRiemann does the same, but
        weights the classes by their numbers of trials, whereas here they count equally.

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
        if self.is_joint(n_classes=means.shape[-3]):
            return joint_filters(means, self.n_filters)
        return csp_filters(means, self.n_filters, from_both_ends=self.pick == "ends")

    def is_joint(self, n_classes: int) -> bool:
        """Tell whether so many classes are diagonalised together."""
        return self.multiclass == "joint" and n_classes > 2


@dataclass(kw_only=True, eq=False, repr=False)
class TRCSP(_SpatialPatterns):
    """CSP with Tikhonov regularisation, which favours filters with small weights.

    Parameters
    ----------
    n_filters : the maximum number of filters. Each class in turn adds its next best filter.
    alpha : the regularisation strength, as a fraction of the covariances' mean trace
    relative : divide each filter's variance by the sum over all filters, before the log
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
    """CSP in each band of a filter bank, followed by feature selection by mutual information.

    Parameters
    ----------
    n_filters : the filters per band, taken from both ends of the eigenvalue spectrum. With more
        than two classes, this is per band and class.
    n_features : how many features to select; null keeps all. Each selected filter brings along
        its partner from the other end of the spectrum.
    relative : divide each filter's variance by the sum over its band's filters, before the log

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
        """Fit on covariances (n_trials, n_bands, n_channels, n_channels) and their labels."""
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

    def sources(self, trained: TrainingView) -> Sources:
        """Return the selected filters, in the order of the features."""
        bands, columns = np.nonzero(self.selected_)
        patterns = trained.inputs().mean(axis=(0, 1)) @ self.filters_
        return Sources(self.filters_[bands, :, columns].T, patterns[bands, :, columns].T, bands)
