"""Steps for event-related potentials, which learn each class's mean wave (its average ERP).

A `Layout` describes a step's input, and ``layout_after`` returns the layout of its output. It is
also called before fitting. ``phrase`` describes a step in reports, and ``gives`` is its kind of
output. The *prototypes* are the mean waves that a step stacks with each trial as extra channels.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from sklearn.base import TransformerMixin

from bciexp.dsp import Array
from bciexp.dsp.covariance import apply_estimator
from bciexp.dsp.evoked import class_waves, covariances_with, xdawn_filters
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.step import Step
from bciexp.settings import Count
from bciexp.steps.covariance import EstimatesCovariances, Estimator
from bciexp.steps.csp import class_codes

_XDAWN_CITATION = "xDAWN: Rivet, Souloumiac, Attina and Gibert, IEEE TBME 56(8), 2009"
_ERP_COVARIANCE_CITATION = "ERP covariances: Barachant and Congedo, arXiv:1409.0107, 2014"
_ASSUMED_N_CLASSES = 2  # to estimate the size of the output before fitting


@dataclass(kw_only=True, eq=False, repr=False)
class Xdawn(TransformerMixin, Step):
    """Apply the xDAWN spatial filters, which maximise each class's mean wave relative to the EEG.

    Parameters
    ----------
    n_filters : the maximum number of filters per class; the total is limited to the channel count

    Attributes
    ----------
    filters_ : (n_classes * n_filters, n_channels)
    prototypes_ : (n_classes * n_filters, n_samples), each class's filtered mean wave
    """

    phrase = "applied up to {n_filters} xDAWN filters a class"
    citations: ClassVar[tuple[str, ...]] = (_XDAWN_CITATION,)

    n_filters: Count = 4

    def layout_after(self, layout: Layout) -> Layout:
        return super().layout_after(layout).with_components(self._n_components(layout))

    def fit(self, X: Array, y: Array) -> Self:
        """Fit on signals (n_trials, n_channels, n_samples) and their labels."""
        waves = class_waves(X, *class_codes(y))  # (n_classes, n_channels, n_samples)
        filters_by_class = xdawn_filters(X, waves, self.n_filters)
        self.filters_ = np.concatenate(filters_by_class)
        self.prototypes_ = np.concatenate(filters_by_class @ waves)
        return self

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, n_components, n_samples)."""
        return np.asarray(self.filters_ @ X)

    def _n_components(self, layout: Layout) -> int:
        """Count the channels of the output. Before the fit, this is an estimate."""
        if hasattr(self, "filters_"):
            return len(self.filters_)
        n_requested = _ASSUMED_N_CLASSES * self.n_filters
        n_possible = max(len(layout.channels), _ASSUMED_N_CLASSES)  # at least one filter per class
        return min(n_requested, n_possible)


@dataclass(kw_only=True, eq=False, repr=False)
class XdawnCovariance(Xdawn, EstimatesCovariances):
    """Apply xDAWN, stack each trial with the classes' mean waves, and compute the covariance.

    Parameters
    ----------
    n_filters : the maximum number of filters per class; the total is limited to the channel count
    estimator : the covariance estimator, as in the covariance step
    """

    gives = "covariances"
    phrase = (
        "estimated each trial's {estimator} covariance with the classes' mean waves, through up "
        "to {n_filters} xDAWN filters a class"
    )
    citations = (_XDAWN_CITATION, _ERP_COVARIANCE_CITATION)

    estimator: Estimator = "oas"

    def transform(self, X: Array) -> Array:
        """Turn signals into covariances (n_trials, 2 n_components, 2 n_components)."""
        sample_covariances = covariances_with(self.prototypes_, super().transform(X))
        return apply_estimator(sample_covariances, self.estimator, X.shape[-1])

    def _n_components(self, layout: Layout) -> int:
        return 2 * super()._n_components(layout)  # the prototypes and the filtered trial


@dataclass(kw_only=True, eq=False, repr=False)
class ERPCovariance(TransformerMixin, EstimatesCovariances):
    """Stack each trial with the classes' mean waves, and take the covariance. Suits few channels.

    Parameters
    ----------
    estimator : the covariance estimator, as in the covariance step

    Attributes
    ----------
    prototypes_ : (n_classes * n_channels, n_samples), the classes' mean waves
    """

    gives = "covariances"
    phrase = "estimated each trial's {estimator} covariance with the classes' mean waves"
    citations = (_ERP_COVARIANCE_CITATION,)

    estimator: Estimator = "oas"

    def layout_after(self, layout: Layout) -> Layout:
        n_channels = len(layout.channels)
        is_fitted = hasattr(self, "prototypes_")
        n_prototypes = len(self.prototypes_) if is_fitted else _ASSUMED_N_CLASSES * n_channels
        return super().layout_after(layout).with_components(n_prototypes + n_channels)

    def fit(self, X: Array, y: Array) -> Self:
        """Fit on signals (n_trials, n_channels, n_samples) and their labels."""
        self.prototypes_ = np.concatenate(class_waves(X, *class_codes(y)))
        return self

    def transform(self, X: Array) -> Array:
        """Turn signals into covariances (n_trials, n, n), with n = n_prototypes + n_channels."""
        return apply_estimator(covariances_with(self.prototypes_, X), self.estimator, X.shape[-1])
