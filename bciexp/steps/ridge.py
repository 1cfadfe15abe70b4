"""A linear classifier that carries over from other people to a new one."""

import copy
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from scipy.special import softmax

from bciexp.dsp import Array
from bciexp.dsp.ridge import balancing_weights, ridge_classifier, weight_change
from bciexp.pipeline.personal import PersonalClassifier
from bciexp.pipeline.step import Reference
from bciexp.settings import Positive
from bciexp.steps.classifiers import finite_features

_STRENGTHS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0)
_FOLDS = 5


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
    strength_ : the one that was chosen
    """

    takes = ("features",)
    takes_groups = True

    def __init__(
        self,
        *,
        strength: Positive | Literal["auto"] = "auto",
        pull: Positive = 1.0,
        self_training: bool = False,
    ) -> None:
        self.strength = strength
        self.pull = pull
        self.self_training = self_training

    def fit(self, X: Array, y: Array, groups: Array | None = None) -> Self:
        """On ``X`` (n_trials, n_features), with labels ``y`` and any ``groups`` (n_trials,)."""
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("ridge needs two classes or more")
        strengths = np.array(_STRENGTHS if self.strength == "auto" else [self.strength])
        found = ridge_classifier(finite_features(X), codes, _folds(codes, groups), strengths)
        self.mean_, self.weights_, self.offsets_ = found[:3]
        self.strength_, self.size_ = float(found.strength), found.size
        return self

    def calibrated(self, X: Array, y: Array) -> Self:
        """A copy that has also learnt one person's trials (n_trials, n_features) and labels."""
        features, own = finite_features(X), copy.copy(self)
        targets = (np.asarray(y)[:, None] == self.classes_).astype(float)
        errors, penalty = targets - self._probabilities(features), self.pull * self.size_
        change = weight_change(features - self.mean_, errors, balancing_weights(targets), penalty)
        own.weights_ = self.weights_ + change
        return own

    @classmethod
    def _adapts_with(cls, settings: Mapping[str, Any]) -> bool:
        return bool(settings.get("self_training"))

    @classmethod
    def _only_for_labels(cls, settings: Mapping[str, Any]) -> tuple[str, ...]:
        return () if cls._adapts_with(settings) else ("pull",)

    def _probabilities(self, X: Array) -> Array:
        logits = (finite_features(X) - self.mean_) @ self.weights_ + self.offsets_
        return np.asarray(softmax(logits, axis=1))

    def _updated(self, reference: Reference | None, X: Array, n_segments: int) -> Reference:
        return {"features": X if reference is None else np.vstack([reference["features"], X])}

    def _recent(self, reference: Reference, n_rows: int) -> Reference:
        return {"features": reference["features"][-n_rows:]}

    def _adapted(self, reference: Reference) -> Self:
        features = reference["features"]
        probabilities = self._probabilities(features)
        sureness = probabilities.max(axis=1).round(9)  # a mirror image is as sure as its trial
        sure = sureness >= np.median(sureness)
        own = self.calibrated(features[sure], self.classes_[probabilities[sure].argmax(axis=1)])
        own.self_training = False
        return own


def _folds(codes: Array, groups: Array | None) -> Array:
    """Whole groups if there are several, and else each class's trials, dealt out in turn."""
    if groups is not None and len(units := np.unique(groups)) > 1:
        return np.asarray(np.searchsorted(units, groups) % _FOLDS)
    return np.asarray(np.argsort(np.argsort(codes, kind="stable")) % _FOLDS)
