"""Steps that choose channels by the training fold's labels, after Katanforoush and Pourgholi."""

from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field
from sklearn.base import TransformerMixin
from sklearn.model_selection import GroupKFold, StratifiedKFold

from bciexp.dsp import Array
from bciexp.dsp.covariance import sample_covariance, trace_normalise
from bciexp.dsp.csp import class_means, csp_filters, log_variance
from bciexp.dsp.ranking import histogram_distances, log_powers
from bciexp.dsp.spatial import pick
from bciexp.paradigms.layout import DataKind, Layout
from bciexp.pipeline.step import Given, Step
from bciexp.settings import Count, Fraction
from bciexp.steps.classifiers import LDA
from bciexp.steps.csp import class_codes


@dataclass(kw_only=True, eq=False, repr=False)
class Selection(TransformerMixin, Step):
    """A step that chooses channels by the training fold's covariances.

    Attributes
    ----------
    kept_ : the indices of the chosen channels
    """

    takes: ClassVar[tuple[DataKind, ...]] = ("signals", "covariances")
    mixes_channels = True
    channelwise = True
    picks_channels = True
    commutes_with_covariance = True

    kind: Given[DataKind] = "signals"

    def layout_after(self, layout: Layout) -> Layout:
        kept = getattr(self, "kept_", range(len(layout.channels)))  # all, until it is fitted
        return replace(layout, channels=tuple(layout.channels[index] for index in kept))

    def fit(self, X: Array, y: Array, groups: Array | None = None) -> Self:
        """Fit on ``X`` (n_trials, n_channels, ...), with labels and any groups (n_trials,)."""
        covariances = X if self.kind == "covariances" else sample_covariance(X)
        self.kept_ = sorted(self._choose(covariances, np.asarray(y), groups))
        return self

    def transform(self, X: Array) -> Array:
        """Keep the chosen channels of signals or covariances (n_trials, n_channels, ...)."""
        return pick(X, self.kept_, covariances=self.kind == "covariances")

    def _choose(self, covariances: Array, y: Array, groups: Array | None) -> list[int]:
        raise NotImplementedError


@dataclass(kw_only=True, eq=False, repr=False)
class BackwardSelection(Selection):
    """Drop channels one by one: each time the one whose loss leaves CSP and LDA most accurate.

    Parameters
    ----------
    n : how many to keep
    folds : of the cross-validation inside the training fold
    n_filters : of the CSP that judges
    """

    phrase = "chose channels by backward elimination"

    n: Count = 19
    folds: Annotated[int, Field(ge=2)] = 5
    n_filters: Count = 6

    def _choose(self, covariances: Array, y: Array, groups: Array | None) -> list[int]:
        n_groups = 0 if groups is None else len(np.unique(groups))
        if n_groups > 1:
            folds = list(GroupKFold(min(self.folds, n_groups)).split(y, y, groups))
        else:
            folds = list(StratifiedKFold(self.folds).split(y, y))

        def merit(channels: list[int]) -> tuple[int, float]:
            subset = pick(covariances, channels, covariances=True)
            return self._cross_validate(trace_normalise(subset), y, folds)

        kept = list(range(covariances.shape[-1]))
        while len(kept) > self.n:
            without_one = [kept[:index] + kept[index + 1 :] for index in range(len(kept))]
            kept = max(without_one, key=merit)
        return kept

    def _cross_validate(
        self, covariances: Array, y: Array, folds: list[tuple[Array, Array]]
    ) -> tuple[int, float]:
        """Count the trials that CSP and LDA get right, and sum their true classes' probabilities.

        The counts are often tied, and then the more confident subset wins.
        """
        n_right = 0
        confidence = 0.0
        for train, test in folds:
            means = class_means(covariances[train], *class_codes(y[train]))
            features = log_variance(covariances, csp_filters(means, self.n_filters))
            lda = LDA().fit(features[train], y[train])
            probabilities = lda.predict_proba(features[test])
            is_true_class = y[test, None] == lda.classes_
            n_right += int(is_true_class[np.arange(len(test)), probabilities.argmax(axis=1)].sum())
            confidence += float(probabilities[is_true_class].sum())
        return n_right, confidence


@dataclass(kw_only=True, eq=False, repr=False)
class HistogramSelection(Selection):
    """Keep the channels whose histograms of log-variance differ most between the classes.

    Parameters
    ----------
    n : how many to keep
    max_correlation : a channel more correlated than this with a kept one goes to the ranking's end
    bins : of each histogram
    """

    phrase = "chose channels by how much their histograms of log-variance differed between classes"

    n: Count = 19
    max_correlation: Fraction = 0.95
    bins: Annotated[int, Field(ge=2, le=1000)] = 10

    def _choose(self, covariances: Array, y: Array, groups: Array | None) -> list[int]:
        class_distances = histogram_distances(log_powers(covariances), y, self.bins)
        mean = covariances.mean(axis=0)
        are_correlated = mean**2 > self.max_correlation**2 * np.outer(np.diag(mean), np.diag(mean))
        kept: list[int] = []
        redundant: list[int] = []
        for index in np.argsort(-class_distances.round(12), kind="stable").tolist():
            if are_correlated[index, kept].any():
                redundant.append(index)
            else:
                kept.append(index)
        return (kept + redundant)[: self.n]
