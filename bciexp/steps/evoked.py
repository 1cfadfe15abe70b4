"""Steps for event-related potentials, such as the P300, which have the same shape after every cue.

They learn each class's *wave*, its mean trial. The *prototypes* are the rows of those waves, which
a step stacks with each trial as extra channels.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import ClassifierMixin, TransformerMixin

from bciexp.dsp import Array
from bciexp.dsp.arrays import centred, slices
from bciexp.dsp.covariance import apply_estimator, occupied_space, sample_covariance
from bciexp.dsp.linear_classifiers import toeplitz_discriminant
from bciexp.dsp.time_series import bin_means
from bciexp.errors import SettingError
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.step import Given, Sources, Step, TrainingView
from bciexp.settings import Count, Positive
from bciexp.steps.covariance import EstimatesCovariances, Estimator
from bciexp.steps.csp import class_codes

_XDAWN_CITATION = "xDAWN: Rivet, Souloumiac, Attina and Gibert, IEEE TBME 56(8), 2009"
_ERP_COVARIANCE_CITATION = "ERP covariances: Barachant and Congedo, arXiv:1409.0107, 2014"
_MOST_TOEPLITZ_FEATURES = 5000  # whose covariance takes 200 MB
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
        waves = _class_waves(X, y)
        filters_by_class = _xdawn_filters(X, waves, self.n_filters)
        self.filters_ = np.concatenate(filters_by_class)
        self.prototypes_ = np.concatenate(filters_by_class @ waves)
        return self

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, n_components, n_samples)."""
        return np.asarray(self.filters_ @ X)

    def sources(self, trained: TrainingView) -> Sources:
        """Return the filters, with each class's best first."""
        classes = list(trained.class_scores())
        by_class = self.filters_.reshape(len(classes), -1, self.filters_.shape[-1])
        filters = np.concatenate(by_class.swapaxes(0, 1)).T
        # The filters maximise a wave against the power over all trials, means included.
        signals = np.concatenate(trained.inputs())
        covariance = sample_covariance(signals).mean(axis=0)
        covariance += sample_covariance(signals.mean(axis=-1).T)
        effects = [f"wave of {name}" for name in classes] * by_class.shape[1]
        return Sources(filters, covariance @ filters, effects=effects)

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
        sample_covariances = _covariances_with(self.prototypes_, super().transform(X))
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
        self.prototypes_ = np.concatenate(_class_waves(X, y))
        return self

    def transform(self, X: Array) -> Array:
        """Turn signals into covariances (n_trials, n, n), with n = n_prototypes + n_channels."""
        return apply_estimator(_covariances_with(self.prototypes_, X), self.estimator, X.shape[-1])


@dataclass(kw_only=True, eq=False, repr=False)
class ToeplitzLDA(ClassifierMixin, Step):
    """LDA on each channel's means over spans of time, with a block-Toeplitz covariance.

    It takes the background EEG to be stationary, and so needs far fewer trials than shrinkage LDA.

    Parameters
    ----------
    span : the duration of each span in seconds, adjusted so that whole spans fill the trial

    Attributes
    ----------
    weights_ : (n_spans * n_channels, n_classes)
    offsets_ : (n_classes,)
    """

    gives = "labels"
    phrase = "classified the means over spans of {span} s by block-Toeplitz LDA"
    citations = ("Block-Toeplitz LDA: Sosulski and Tangermann, arXiv:2202.02001, 2022",)

    span: Positive = 0.025
    sfreq: Given[float | None] = None

    def layout_after(self, layout: Layout) -> Layout:
        n_features = self._n_spans(layout.n_samples) * len(layout.channels)
        if n_features > _MOST_TOEPLITZ_FEATURES:
            cause = f"gives {n_features:,} features, and the most is {_MOST_TOEPLITZ_FEATURES:,}"
            raise SettingError(f"{cause}. Make it longer, or use fewer channels", "span")
        return super().layout_after(layout)

    def fit(self, X: Array, y: Array) -> Self:
        """Fit on signals (n_trials, n_channels, n_samples) and their labels."""
        self.classes_ = np.unique(y)
        self.weights_, self.offsets_ = toeplitz_discriminant(self._waves(X), *class_codes(y))
        return self

    def predict_proba(self, X: Array) -> Array:
        """Turn signals into probabilities (n_trials, n_classes)."""
        logits = self._waves(X).reshape(len(X), -1) @ self.weights_ + self.offsets_
        return np.asarray(softmax(logits, axis=1))

    def predict(self, X: Array) -> Array:
        """Return the label of each trial (n_trials, n_channels, n_samples)."""
        return self.classes_[self.predict_proba(X).argmax(axis=1)]

    def _waves(self, X: Array) -> Array:
        return bin_means(X, self._n_spans(X.shape[-1])).mT

    def _n_spans(self, n_samples: int) -> int:
        return int(np.clip(round(n_samples / (self.span * self.given("sfreq"))), 1, n_samples))


def _class_waves(trials: Array, y: Array) -> Array:
    """Average the trials of each class, to (n_classes, n_channels, n_samples)."""
    codes, n_classes = class_codes(y)
    is_member = codes == np.arange(n_classes)[:, None]
    return np.tensordot(is_member / is_member.sum(axis=1, keepdims=True), trials, axes=1)


def _xdawn_filters(trials: Array, waves: Array, n_filters: int) -> Array:
    """Find the filters that maximise each wave's power, relative to the trials' total power.

    The result is (n_classes, n_filters, n_channels), each filter with a norm of 1. ``n_filters`` is
    lowered, but not below 1, if the total over all classes would exceed the rank of the data.
    """
    mean = trials.mean(axis=(0, 2))[:, None]
    deviations = (trials[batch] - mean for batch in slices(len(trials), 256))  # to save memory
    scatter = sum((batch @ batch.mT).sum(axis=0) for batch in deviations)
    # Solve the generalised eigenproblem: whiten by the total covariance (only its nonzero
    # eigenvalues, as it may be singular), and diagonalise each wave's covariance there.
    eigenvalues, eigenvectors = occupied_space(scatter / (len(trials) * trials.shape[-1]))
    whitener = eigenvectors / np.sqrt(eigenvalues)
    _, rotations = np.linalg.eigh(whitener.T @ sample_covariance(waves) @ whitener)
    n_kept = max(min(n_filters, len(eigenvalues) // len(waves)), 1)
    strongest_first = rotations[..., ::-1]  # eigh sorts in ascending order
    filters = (whitener @ strongest_first[..., :n_kept]).mT
    return np.asarray(filters / np.linalg.norm(filters, axis=-1, keepdims=True))


def _covariances_with(prototypes: Array, trials: Array) -> Array:
    """Compute each trial's covariance, with prototypes (n_waves, n_samples) stacked above it.

    The result is (n_trials, n_waves + n_channels, n_waves + n_channels). Its cross terms measure
    how well the trial matches each wave.
    """
    n_waves = len(prototypes)
    # Centring one factor of a covariance is enough, so the trials need not be copied.
    cross = trials @ centred(prototypes).T / trials.shape[-1]
    wave_block = np.broadcast_to(sample_covariance(prototypes), (len(trials), n_waves, n_waves))
    return np.block([[wave_block, cross.mT], [cross, sample_covariance(trials)]])
