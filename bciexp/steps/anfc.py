"""The adaptive neuro-fuzzy classifier."""

from importlib import import_module
from typing import Self

import numpy as np
from sklearn.base import ClassifierMixin

from bciexp.dsp import Array
from bciexp.dsp.fuzzy import class_shares, squared_error
from bciexp.dsp.scg import scaled_conjugate_gradient
from bciexp.pipeline.step import Given, Step
from bciexp.settings import Count

_NARROWEST = 0.25  # the least first width of a membership, in standard deviations


class ANFC(ClassifierMixin, Step):
    """Fuzzy rules that k-means places and scaled conjugate gradient trains.

    Features are standardised by the training fold, and the loss is the squared error.

    Parameters
    ----------
    rules : for each class
    iterations : of the training

    Attributes
    ----------
    rules_ : (n_rules, 2 n_features + 1): the centres, the log widths and the log weight
    losses_ : at the start, and after each step
    """

    takes = ("features",)
    gives = "labels"

    def __init__(
        self, *, rules: Count = 2, iterations: Count = 100, random_state: Given[int] = 0
    ) -> None:
        self.rules = rules
        self.iterations = iterations
        self.random_state = random_state

    def load_libraries(self) -> None:
        import_module("sklearn.cluster")

    def fit(self, X: Array, y: Array) -> Self:
        """On ``X`` (n_trials, n_features) and labels ``y`` (n_trials,)."""
        self.classes_, codes = np.unique(y, return_inverse=True)
        self.mean_, self.scale_ = X.mean(axis=0), np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
        features, one_hot = (X - self.mean_) / self.scale_, np.eye(len(self.classes_))
        first = [self._first_rules(features[codes == code]) for code in range(len(one_hot))]
        start, targets = np.vstack(first), one_hot[codes]
        self.owners_ = np.repeat(one_hot, [len(rules) for rules in first], axis=0)

        def objective(flat: Array) -> tuple[float, Array]:
            loss, slopes = squared_error(flat.reshape(start.shape), self.owners_, features, targets)
            return loss, slopes.ravel()

        best, self.losses_ = scaled_conjugate_gradient(objective, start.ravel(), self.iterations)
        self.rules_ = best.reshape(start.shape)
        return self

    def predict_proba(self, X: Array) -> Array:
        """From (n_trials, n_features) to probabilities (n_trials, n_classes)."""
        return class_shares(self.rules_, self.owners_, (X - self.mean_) / self.scale_)

    def predict(self, X: Array) -> Array:
        """From (n_trials, n_features) to labels (n_trials,)."""
        return self.classes_[self.predict_proba(X).argmax(axis=1)]

    def _first_rules(self, own: Array) -> Array:
        """A rule for each cluster of one class: its centre, its spread, and its share."""
        from sklearn.cluster import KMeans

        count = min(self.rules, len(np.unique(own, axis=0)))
        clusters = KMeans(count, n_init=3, random_state=self.random_state).fit_predict(own)
        rules = []
        for members in (own[clusters == cluster] for cluster in range(count)):
            widths = np.maximum(members.std(axis=0), _NARROWEST)
            rules.append([*members.mean(axis=0), *np.log(widths), np.log(len(members) / len(own))])
        return np.array(rules)
