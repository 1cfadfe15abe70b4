"""The contract of classifiers that are fitted on other people, and then get to know a new one."""

from collections.abc import Mapping
from typing import Any, Self

from sklearn.base import ClassifierMixin

from bciexp.dsp import Array
from bciexp.pipeline.step import Reference, Step


class PersonalClassifier(ClassifierMixin, Step):
    """It learns from a new person's labelled trials without its training trials.

    With some settings it also adapts to their unlabelled trials. Folds, causal pipelines and saved
    models then treat it like an `AdaptingStep`.
    """

    gives = "labels"
    classes_: Array

    @classmethod
    def _adapts_with(cls, settings: Mapping[str, Any]) -> bool:
        raise NotImplementedError

    @classmethod
    def _only_for_labels(cls, settings: Mapping[str, Any]) -> tuple[str, ...]:
        """The settings that change nothing until it learns a person's labelled trials."""
        raise NotImplementedError

    def calibrated(self, X: Array, y: Array) -> Self:
        """A copy that has also learnt one person's trials (n_trials, ...) and their labels."""
        raise NotImplementedError

    def predict_proba(self, X: Array) -> Array:
        """From one person's trials (n_trials, ...) to probabilities (n_trials, n_classes)."""
        return self._for_batch(X)._probabilities(X)

    def predict(self, X: Array) -> Array:
        """From one person's trials (n_trials, ...) to labels (n_trials,)."""
        return self.classes_[self.predict_proba(X).argmax(axis=1)]

    def _for_batch(self, X: Array, n_segments: int = 1) -> Self:
        if not self._adapts_with(vars(self)):
            return self
        return self._adapted(self._updated(None, X, n_segments))

    def _probabilities(self, X: Array) -> Array:
        raise NotImplementedError

    def _updated(self, reference: Reference | None, X: Array, n_segments: int) -> Reference:
        """What it knows of a person after these unlabelled trials, and any earlier ones."""
        raise NotImplementedError

    def _recent(self, reference: Reference, n_rows: int) -> Reference:
        """If it grows with every row, only what the last ones have added."""
        return reference

    def _adapted(self, reference: Reference) -> Self:
        """A copy that has taken the reference in, and adapts no further."""
        raise NotImplementedError
