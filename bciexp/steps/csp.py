"""Common spatial patterns."""

from typing import Self

import numpy as np
from sklearn.base import TransformerMixin

from bciexp.dsp import Array
from bciexp.dsp.csp import csp_filters, log_variance
from bciexp.settings import Count
from bciexp.steps.base import Step


class CSP(TransformerMixin, Step):
    """Log-variance through the spatial filters that best tell the classes apart.

    With more than two classes, each is set against the rest.

    Parameters
    ----------
    n_filters : how many filters to keep, at most; lost rank or few channels allow fewer

    Attributes
    ----------
    filters_ : (n_channels, n_filters)
    """

    takes = ("covariances",)
    gives = "features"

    def __init__(self, *, n_filters: Count = 6) -> None:
        self.n_filters = n_filters

    def fit(self, X: Array, y: Array) -> Self:
        self.filters_ = csp_filters(class_means(X, y), self.n_filters)
        return self

    def transform(self, X: Array) -> Array:
        return log_variance(X, self.filters_)


def class_means(X: Array, y: Array) -> Array:
    """The mean of each class's trials, in the sorted order of the labels."""
    classes, codes = np.unique(y, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(f"the training trials are all of one class, {str(classes[0])!r}")
    members = codes == np.arange(len(classes))[:, None]
    return np.tensordot(members / members.sum(axis=1, keepdims=True), X, 1)
