"""A linear classifier that carries over from other people to a new one.

It ends the transfer presets. A new person's trials, with or without labels, move its weights
without a refit.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from scipy.special import softmax

from bciexp.dsp import Array
from bciexp.dsp.ridge import balancing_weights, ridge_classifier, weight_change
from bciexp.pipeline.step import PersonalClassifier, Reference
from bciexp.settings import Positive
from bciexp.steps.classifiers import finite_features

_STRENGTHS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0)
_N_INNER_FOLDS = 5


@dataclass(kw_only=True, eq=False, repr=False)
class Ridge(PersonalClassifier):
    """Ridge classifier in which classes weigh the same. Inner folds choose its strength.

    They also scale its probabilities. Calibration trials move its weights, and need no refit.

    Parameters
    ----------
    strength : the penalty, as a multiple of the mean squared length of a centred feature vector;
        auto tries 0.3 to 300
    pull : towards the weights that other people gave, in the same unit, when a person's own trials
        move them
    self_training : let the surer half of the test subject's unlabelled trials move them too, with
        the labels that it gives them

    Attributes
    ----------
    weights_ : (n_features, n_classes), for features less ``mean_``
    strength_ : the strength that was chosen
    size_ : the mean squared length of a centred feature vector
    """

    takes = ("features",)
    phrase = "classified by ridge regression"

    strength: Positive | Literal["auto"] = "auto"
    pull: Positive = 1.0
    self_training: bool = False

    def fit(self, X: Array, y: Array, groups: Array | None = None) -> Self:
        """Fit on ``X`` (n_trials, n_features), with labels and any groups (n_trials,)."""
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("ridge needs two classes or more")
        strengths = np.array(_STRENGTHS if self.strength == "auto" else [self.strength])
        fit = ridge_classifier(finite_features(X), codes, _inner_folds(codes, groups), strengths)
        self.mean_ = fit.mean
        self.weights_ = fit.weights
        self.offsets_ = fit.offsets
        self.strength_ = float(fit.strength)
        self.size_ = fit.size
        return self

    def calibrated(self, X: Array, y: Array) -> Self:
        """Return a copy that has also learnt one person's trials (n_trials, n_features)."""
        features = finite_features(X)
        targets = (np.asarray(y)[:, None] == self.classes_).astype(float)
        errors = targets - self.probabilities(features)
        penalty = self.pull * self.size_
        change = weight_change(features - self.mean_, errors, balancing_weights(targets), penalty)
        personal = copy.copy(self)
        personal.weights_ = self.weights_ + change
        return personal

    @classmethod
    def adapts_with(cls, settings: Mapping[str, Any]) -> bool:
        return bool(settings.get("self_training"))

    @classmethod
    def settings_for_labels(cls, settings: Mapping[str, Any]) -> tuple[str, ...]:
        return () if cls.adapts_with(settings) else ("pull",)

    def updated_reference(
        self, reference: Reference | None, X: Array, n_segments: int
    ) -> Reference:
        """Return the person's ``features`` so far, followed by these (n_rows, n_features)."""
        return {"features": X if reference is None else np.vstack([reference["features"], X])}

    def recent_reference(self, reference: Reference, n_rows: int) -> Reference:
        return {"features": reference["features"][-n_rows:]}

    def with_reference(self, reference: Reference) -> Self:
        features = reference["features"]
        probabilities = self.probabilities(features)
        confidence = probabilities.max(axis=1).round(9)  # a mirror image is as sure as its trial
        is_sure = confidence >= np.median(confidence)
        guesses = self.classes_[probabilities[is_sure].argmax(axis=1)]
        adapted = self.calibrated(features[is_sure], guesses)
        adapted.self_training = False
        return adapted

    def probabilities(self, X: Array) -> Array:
        """Return class probabilities (n_trials, n_classes), without adapting to the trials."""
        logits = (finite_features(X) - self.mean_) @ self.weights_ + self.offsets_
        return np.asarray(softmax(logits, axis=1))


def _inner_folds(codes: Array, groups: Array | None) -> Array:
    """Give each trial a fold: by whole groups if there are several, or else each class in turn."""
    if groups is not None and len(np.unique(groups)) > 1:
        _, group_numbers = np.unique(groups, return_inverse=True)
        return np.asarray(group_numbers % _N_INNER_FOLDS)
    rank_by_class = np.argsort(np.argsort(codes, kind="stable"))
    return np.asarray(rank_by_class % _N_INNER_FOLDS)
