"""Classifiers of the response to flickering stimuli (SSVEP).

`Strongest` picks the highest of the features that `bciexp.steps.ssvep` makes. The others take
signals, and match each trial with a *template*: a class's mean training trial. That works only if
the response is phase-locked to the cue.
"""

import warnings
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import Field
from sklearn.base import ClassifierMixin

from bciexp.dsp import Array
from bciexp.dsp.arrays import centred, safe_divide
from bciexp.dsp.ssvep import (
    correlation,
    discriminant_filters,
    extended_cca,
    flicker_bases,
    response_powers,
    task_related_filter,
    with_delayed_copies,
    with_projection,
)
from bciexp.errors import SettingError, listing
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.step import Given, Step
from bciexp.settings import Count
from bciexp.steps.ssvep import Harmonics, require_flickers, require_frequencies
from bciexp.steps.temporal import Flickers

_MIN_LOCKED_FRACTION = 0.2  # warn if less of the response's power is phase-locked


def _require_all_to_flicker(layout: Layout, alternative: str) -> None:
    if without_flicker := [name for name, hz in layout.frequencies if not hz]:
        cause = f"can never name {listing(without_flicker)}, which has no frequency"
        raise SettingError(f"{cause}. Leave out that class, or use {alternative}")


@dataclass(kw_only=True, eq=False, repr=False)
class Strongest(ClassifierMixin, Step):
    """Predict the class whose frequency has the highest feature. It learns nothing from trials."""

    takes = ("features",)
    gives = "labels"
    phrase = "named the strongest frequency"

    frequencies: Given[Flickers | None] = None

    def layout_after(self, layout: Layout) -> Layout:
        require_frequencies(layout)
        _require_all_to_flicker(layout, alternative="a trained classifier, as fbcca_svm does")
        if len({hz for _, hz in layout.frequencies}) < len(layout.frequencies):
            raise SettingError("cannot tell apart classes of the same frequency. Use trca")
        return super().layout_after(layout)

    def fit(self, X: Array, y: Array) -> Self:
        """Note which columns of ``X`` (n_trials, n_frequencies) belong to the classes in ``y``."""
        names = np.array([name for name, _ in self.given("frequencies")])
        if X.shape[1] != len(names):
            raise ValueError(
                f"strongest needs one feature per frequency, and got {X.shape[1]}. Put cca, fbcca "
                "or `harmonic_snr: {features: summed}` before it"
            )
        # ``y`` may hold only some of the classes, as when classes are scored in pairs.
        self.columns_ = np.flatnonzero(np.isin(names, y))
        self.classes_ = names[self.columns_]
        return self

    def decision_function(self, X: Array) -> Array:
        """Return each class's margin over the best other class, (n_trials, n_classes).

        Unlike the features themselves, margins can be compared between trials.
        """
        features = X[:, self.columns_]
        ranked = np.sort(features, axis=1)
        highest, second = ranked[:, -1:], ranked[:, -2:-1]
        return np.asarray(features - np.where(features == highest, second, highest))

    def predict(self, X: Array) -> Array:
        """Return the label of the strongest frequency in each row (n_trials, n_frequencies)."""
        return self.classes_[X[:, self.columns_].argmax(axis=1)]


@dataclass(kw_only=True, eq=False, repr=False)
class _TemplateMatcher(ClassifierMixin, Step):
    """A classifier that compares each trial with each class's mean trial."""

    gives = "labels"

    frequencies: Given[Flickers | None] = None
    sfreq: Given[float | None] = None

    def fit(self, X: Array, y: Array) -> Self:
        labels = np.asarray(y)
        self._warn_unless_locked(X, labels)
        self.classes_ = np.unique(labels)
        self._learn_templates(X, labels)
        return self

    def decision_function(self, X: Array) -> Array:
        """Return how well each trial matches each class, (n_trials, n_classes)."""
        raise NotImplementedError

    def predict(self, X: Array) -> Array:
        return self.classes_[self.decision_function(X).argmax(axis=1)]

    def _learn_templates(self, X: Array, labels: Array) -> None:
        raise NotImplementedError

    def _warn_unless_locked(self, X: Array, labels: Array) -> None:
        if not self.sfreq:  # used outside an experiment
            return
        hz_of_class = dict(self.frequencies or ())
        hz_of_trial = np.array([hz_of_class.get(label, 0) for label in labels.tolist()])
        locked_power, total_power = response_powers(X, hz_of_trial, self.sfreq)
        # The total is measured above the noise, and so may be negative.
        if locked_power < _MIN_LOCKED_FRACTION * max(total_power, 0):
            warnings.warn(
                "the training trials are not phase-locked to the cue, so a class's mean trial is "
                "no template. Use fbcca or transfer_ssvep, which need no locking",
                stacklevel=3,
            )


@dataclass(kw_only=True, eq=False, repr=False)
class TRCA(_TemplateMatcher):
    """Task-related component analysis: correlate each trial with each class's mean trial.

    It needs a response whose phase is locked to the cue, and warns if it finds none.

    Parameters
    ----------
    ensemble : use all the classes' spatial filters for every class

    Attributes
    ----------
    filters_ : (n_classes, n_channels)
    templates_ : (n_classes, n_channels, n_samples)
    """

    phrase = "classified by task-related component analysis"
    citations = ("TRCA: Nakanishi and others, IEEE TBME 65(1), 2018",)

    ensemble: bool = True

    def decision_function(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_samples) into correlations (n_trials, n_classes)."""
        trials = centred(self.filters_ @ X)
        templates = centred(self.filters_ @ self.templates_)
        n_classes = len(templates)
        # Row c marks the filters that class c uses: all of them, or only its own.
        filter_mask = np.ones((n_classes, n_classes)) if self.ensemble else np.eye(n_classes)
        # Correlate over time (t) and the used filters (f), for each trial (n) and class (c).
        products = np.einsum("nft,cft,cf->nc", trials, templates, filter_mask, optimize=True)
        trial_powers = (trials**2).sum(axis=-1) @ filter_mask.T
        template_powers = ((templates**2).sum(axis=-1) * filter_mask).sum(axis=1)
        return np.asarray(safe_divide(products, np.sqrt(trial_powers * template_powers)))

    def _learn_templates(self, X: Array, labels: Array) -> None:
        by_class = [X[labels == label] for label in self.classes_]
        self.filters_ = np.array([task_related_filter(trials) for trials in by_class])
        self.templates_ = np.array([trials.mean(axis=0) for trials in by_class])


@dataclass(kw_only=True, eq=False, repr=False)
class ECCA(_TemplateMatcher):
    """Extended CCA: correlate each trial with each class's sines and with its mean trial.

    It needs a response whose phase is locked to the cue, and warns if it finds none.

    Parameters
    ----------
    harmonics : the number of harmonics; those at or above half the sampling rate are left out
    """

    phrase = "classified by extended canonical correlation analysis"
    citations = ("Extended CCA: Chen and others, PNAS 112(44), 2015",)

    harmonics: Harmonics = 3

    def layout_after(self, layout: Layout) -> Layout:
        require_flickers(layout)
        _require_all_to_flicker(layout, alternative="transfer_ssvep")
        return super().layout_after(layout)

    def decision_function(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, n_classes)."""
        classes = zip(self.templates_, self._sines(X.shape[-1]), strict=True)
        return np.stack([extended_cca(X, template, sines) for template, sines in classes], axis=1)

    def _learn_templates(self, X: Array, labels: Array) -> None:
        self.templates_ = np.array([X[labels == label].mean(axis=0) for label in self.classes_])

    def _sines(self, n_samples: int) -> Array:
        """Return each class's reference signals: sines and cosines at its harmonics."""
        hz_of_class = dict(self.given("frequencies"))
        hertz = [hz_of_class[str(name)] for name in self.classes_]
        return flicker_bases(hertz, self.harmonics, n_samples, self.given("sfreq"))


@dataclass(kw_only=True, eq=False, repr=False)
class TDCA(ECCA):
    """Task-discriminant component analysis: filters in space and time that all classes share.

    It needs a response whose phase is locked to the cue, and warns if it finds none.

    Parameters
    ----------
    harmonics : the number of harmonics; those at or above half the sampling rate are left out
    n_filters : the number of filters
    delays : the number of delayed copies of each channel that the filters see, one sample apart
    """

    phrase = "classified by task-discriminant component analysis"
    citations = ("TDCA: Liu and others, IEEE Trans. Neural Syst. Rehabil. Eng. 29, 2021",)

    n_filters: Count = 8
    delays: Annotated[int, Field(ge=0, le=50)] = 5

    def decision_function(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_samples) into correlations (n_trials, n_classes)."""
        filtered = self.filters_ @ with_delayed_copies(X, self.delays)
        classes = zip(self.templates_, self._sines(filtered.shape[-1]), strict=True)
        # As in training, append to each trial its projection onto the class's sines.
        correlations = [
            correlation(with_projection(filtered, sines).reshape(len(X), -1), template.ravel())
            for template, sines in classes
        ]
        return np.stack(correlations, axis=1)

    def _learn_templates(self, X: Array, labels: Array) -> None:
        n_samples = with_delayed_copies(X[:1], self.delays).shape[-1]  # the length after delaying
        # A generator, so that only one class's delayed copies are in memory at a time.
        by_class = (
            with_projection(with_delayed_copies(X[labels == label], self.delays), sines)
            for label, sines in zip(self.classes_, self._sines(n_samples), strict=True)
        )
        self.filters_, self.templates_ = discriminant_filters(by_class, self.n_filters)
