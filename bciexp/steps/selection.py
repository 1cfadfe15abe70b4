"""Three ways to choose channels, after Katanforoush and Pourgholi."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field
from sklearn.base import TransformerMixin
from sklearn.model_selection import GroupKFold, StratifiedKFold

from bciexp.data.electrodes import MOTOR_STRIP, distances, has_position
from bciexp.dsp import Array, spatial
from bciexp.dsp.covariance import sample_covariance, trace_normalise
from bciexp.dsp.csp import class_means, csp_filters, log_variance
from bciexp.dsp.ranking import histogram_distances, log_powers
from bciexp.errors import SettingError, under
from bciexp.paradigms.layout import Kind, Layout
from bciexp.pipeline.step import Given, Step
from bciexp.settings import Count, Fraction, Names
from bciexp.steps.classifiers import LDA
from bciexp.steps.csp import class_codes
from bciexp.steps.spatial import PickChannels


class AnatomicalSelection(PickChannels):
    """Keep the electrodes nearest to the motor cortex.

    Parameters
    ----------
    n : how many to keep, at most
    around : the electrodes to be near; null for C3, Cz and C4
    """

    def __init__(
        self,
        *,
        n: Count = 25,
        around: Names | None = None,
        channels: Given[Sequence[str] | None] = None,
        kind: Given[Kind] = "signals",
    ) -> None:
        self.n = n
        self.around = around
        self.channels = channels
        self.kind = kind

    def _indices(self) -> list[int]:
        channels = self._given("channels")
        placed = [index for index, name in enumerate(channels) if has_position(name)]
        if not placed:
            raise SettingError("no channel has a 10-05 name, so none has a position")
        with under("around"):
            apart = distances([channels[index] for index in placed], self.around or MOTOR_STRIP)
        nearest = np.argsort(apart.min(axis=1), kind="stable")
        return sorted(placed[index] for index in nearest[: self.n])


class Selection(TransformerMixin, Step):
    """Chooses channels by the training fold's covariances. They are ``kept_`` once fitted."""

    commutes_with_covariance = True
    picks_channels = True
    takes: ClassVar[tuple[Kind, ...]] = ("signals", "covariances")
    mixes_channels = True
    channelwise = True
    takes_groups = True
    kind: Kind

    def fit(self, X: Array, y: Array, groups: Array | None = None) -> Self:
        """On ``X`` (n_trials, n_channels, ...), with labels and any groups (n_trials,)."""
        covariances = X if self.kind == "covariances" else sample_covariance(X)
        self.kept_ = sorted(self._choose(covariances, np.asarray(y), groups))
        return self

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, ...) to the same with the kept channels."""
        return spatial.pick(X, self.kept_, covariances=self.kind == "covariances")

    def layout_after(self, layout: Layout) -> Layout:
        kept = getattr(self, "kept_", range(len(layout.channels)))
        return replace(layout, channels=tuple(layout.channels[index] for index in kept))

    def _choose(self, covariances: Array, y: Array, groups: Array | None) -> list[int]:
        raise NotImplementedError


class BackwardSelection(Selection):
    """Drop channels one by one: each time the one whose loss leaves CSP and LDA most accurate.

    Parameters
    ----------
    n : how many to keep
    folds : of the cross-validation inside the training fold
    n_filters : of the CSP that judges
    """

    def __init__(
        self,
        *,
        n: Count = 19,
        folds: Annotated[int, Field(ge=2)] = 5,
        n_filters: Count = 6,
        kind: Given[Kind] = "signals",
    ) -> None:
        self.n = n
        self.folds = folds
        self.n_filters = n_filters
        self.kind = kind

    def _choose(self, covariances: Array, y: Array, groups: Array | None) -> list[int]:
        if groups is not None and (n_groups := len(np.unique(groups))) > 1:
            folds = list(GroupKFold(min(self.folds, n_groups)).split(y, y, groups))
        else:
            folds = list(StratifiedKFold(self.folds).split(y, y))
        kept = list(range(covariances.shape[-1]))
        while len(kept) > self.n:
            options = [kept[:index] + kept[index + 1 :] for index in range(len(kept))]
            subsets = (spatial.pick(covariances, option, covariances=True) for option in options)
            merits = [self._merit(trace_normalise(subset), y, folds) for subset in subsets]
            kept = options[merits.index(max(merits))]
        return kept

    def _merit(self, C: Array, y: Array, folds: list[tuple[Array, Array]]) -> tuple[int, float]:
        """The trials classified right. Ties are common, and go to the more confident subset."""
        hits, confidence = 0, 0.0
        for train, test in folds:
            features = log_variance(
                C, csp_filters(class_means(C[train], *class_codes(y[train])), self.n_filters)
            )
            model = LDA().fit(features[train], y[train])
            shares, truth = model.predict_proba(features[test]), y[test, None] == model.classes_
            hits += int(truth[np.arange(len(test)), shares.argmax(axis=1)].sum())
            confidence += float(shares[truth].sum())
        return hits, confidence


class HistogramSelection(Selection):
    """Keep the channels whose histograms of log-variance differ most between the classes.

    Parameters
    ----------
    n : how many to keep
    max_correlation : a channel more correlated than this with a kept one goes to the ranking's end
    bins : of each histogram
    """

    def __init__(
        self,
        *,
        n: Count = 19,
        max_correlation: Fraction = 0.95,
        bins: Annotated[int, Field(ge=2, le=1000)] = 10,
        kind: Given[Kind] = "signals",
    ) -> None:
        self.n = n
        self.max_correlation = max_correlation
        self.bins = bins
        self.kind = kind

    def _choose(self, covariances: Array, y: Array, groups: Array | None) -> list[int]:
        gaps = histogram_distances(log_powers(covariances), y, self.bins)
        mean = covariances.mean(axis=0)
        redundant = mean**2 > self.max_correlation**2 * np.outer(np.diag(mean), np.diag(mean))
        kept: list[int] = []
        skipped: list[int] = []
        for index in np.argsort(-gaps.round(12), kind="stable").tolist():
            (skipped if redundant[index, kept].any() else kept).append(index)
        return (kept + skipped)[: self.n]
