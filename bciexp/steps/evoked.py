"""Steps for event-related potentials, which learn each class's mean wave."""

from typing import Self

import numpy as np
from sklearn.base import TransformerMixin

from bciexp.dsp import Array
from bciexp.dsp.covariance import estimated
from bciexp.dsp.evoked import class_waves, covariances_with, xdawn_filters
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.step import Step
from bciexp.settings import Count
from bciexp.steps.covariance import Estimator
from bciexp.steps.csp import class_codes

_USUAL_CLASSES = 2  # for the size of the output, before the fit has counted them


class Xdawn(TransformerMixin, Step):
    """Signals through the spatial filters in which each class's mean wave stands out most.

    Parameters
    ----------
    n_filters : for each class, at most; together they do not outnumber the channels

    Attributes
    ----------
    filters_ : (n_classes * n_filters, n_channels)
    prototypes_ : (n_classes * n_filters, n_samples), each class's wave through its own filters
    """

    def __init__(self, *, n_filters: Count = 4) -> None:
        self.n_filters = n_filters

    def layout_after(self, layout: Layout) -> Layout:
        return super().layout_after(layout).with_components(self._n_components(layout))

    def fit(self, X: Array, y: Array) -> Self:
        """On ``X`` (n_trials, n_channels, n_samples) and labels ``y`` (n_trials,)."""
        waves = class_waves(X, *class_codes(y))
        filters = xdawn_filters(X, waves, self.n_filters)
        self.filters_, self.prototypes_ = np.concatenate(filters), np.concatenate(filters @ waves)
        return self

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, n_components, n_samples)."""
        return np.asarray(self.filters_ @ X)

    def _n_components(self, layout: Layout) -> int:
        if hasattr(self, "filters_"):
            return len(self.filters_)
        return min(_USUAL_CLASSES * self.n_filters, max(len(layout.channels), _USUAL_CLASSES))


class XdawnCovariance(Xdawn):
    """The covariance of each trial and the classes' mean waves, all through xDAWN's filters.

    Parameters
    ----------
    n_filters : for each class, at most; together they do not outnumber the channels
    estimator : as for the covariance step
    """

    gives = "covariances"

    def __init__(self, *, n_filters: Count = 4, estimator: Estimator = "oas") -> None:
        self.n_filters = n_filters
        self.estimator = estimator

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, 2 n_components, 2 n_components)."""
        plain = covariances_with(self.prototypes_, super().transform(X))
        return estimated(plain, self.estimator, X.shape[-1])

    def _n_components(self, layout: Layout) -> int:
        return 2 * super()._n_components(layout)


class ERPCovariance(TransformerMixin, Step):
    """The covariance of each trial and the classes' mean waves. It suits few channels.

    Parameters
    ----------
    estimator : as for the covariance step

    Attributes
    ----------
    prototypes_ : (n_classes * n_channels, n_samples)
    """

    gives = "covariances"

    def __init__(self, *, estimator: Estimator = "oas") -> None:
        self.estimator = estimator

    def layout_after(self, layout: Layout) -> Layout:
        count = len(layout.channels)
        n_waves = len(self.prototypes_) if hasattr(self, "prototypes_") else _USUAL_CLASSES * count
        return super().layout_after(layout).with_components(n_waves + count)

    def fit(self, X: Array, y: Array) -> Self:
        """On ``X`` (n_trials, n_channels, n_samples) and labels ``y`` (n_trials,)."""
        self.prototypes_ = np.concatenate(class_waves(X, *class_codes(y)))
        return self

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, n, n), the waves first."""
        return estimated(covariances_with(self.prototypes_, X), self.estimator, X.shape[-1])
