"""Spatial steps: channel selection and re-referencing.

Each is a linear map of the channels, so it works on signals and on covariances alike. The three
``Selection`` steps are after Katanforoush and Pourgholi. Two of them are fitted on the training
fold, and all other steps need only the channel names.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Annotated, Self

import numpy as np
from pydantic import Field
from sklearn.base import TransformerMixin
from sklearn.model_selection import GroupKFold, StratifiedKFold

from bciexp.data.electrodes import (
    MOTOR_STRIP,
    channel_indices,
    distances,
    has_position,
    mirror_order,
    positions,
)
from bciexp.dsp import Array
from bciexp.dsp.covariance import laplacian, mix, pick, sample_covariance, trace_normalise
from bciexp.dsp.csp import class_means, csp_filters, log_variance
from bciexp.dsp.ranking import histogram_distances, log_powers
from bciexp.errors import SettingError, under
from bciexp.paradigms.layout import DataKind, Layout
from bciexp.pipeline.step import Given, LabelFreeStep, Step
from bciexp.settings import Count, Fraction, Names, Positive
from bciexp.steps.classifiers import LDA
from bciexp.steps.csp import class_codes


@dataclass(kw_only=True, eq=False, repr=False)
class _SpatialStep(LabelFreeStep):
    """A fixed matrix that is applied to the channels of signals or of covariances."""

    takes = ("signals", "covariances")
    mixes_channels = True
    commutes_with_covariance = True

    kind: Given[DataKind] = "signals"


@dataclass(kw_only=True, eq=False, repr=False)
class _ChannelChoice(_SpatialStep):
    """A step that keeps some channels, which it chooses by their names."""

    channelwise = True
    picks_channels = True

    channels: Given[Sequence[str] | None] = None

    def layout_after(self, layout: Layout) -> Layout:
        return replace(layout, channels=tuple(layout.channels[i] for i in self._kept_indices()))

    def transform(self, X: Array) -> Array:
        """Keep the chosen channels of signals or covariances (n_trials, n_channels, ...)."""
        return pick(X, self._kept_indices(), covariances=self.kind == "covariances")

    def _kept_indices(self) -> list[int]:
        raise NotImplementedError


@dataclass(kw_only=True, eq=False, repr=False)
class PickChannels(_ChannelChoice):
    """Keep or drop channels by name, in any letter case.

    Parameters
    ----------
    keep : the channels to keep, in this order; null keeps all
    drop : the channels to leave out
    """

    phrase = "chose channels"

    keep: Names | None = None
    drop: Names | None = None

    def _kept_indices(self) -> list[int]:
        channels = tuple(self.given("channels"))
        return list(_picked_indices(tuple(self.keep or channels), tuple(self.drop or ()), channels))


@lru_cache(maxsize=64)  # a channel search repeats the call for every subject and inner fold
def _picked_indices(
    keep: tuple[str, ...], drop: tuple[str, ...], channels: tuple[str, ...]
) -> tuple[int, ...]:
    with under("keep"):
        kept = channel_indices(keep, channels)
    with under("drop"):
        dropped = channel_indices(drop, channels)
        if set(kept) <= set(dropped):
            raise SettingError("leaves no channel. Drop fewer")
    return tuple(index for index in kept if index not in dropped)


@dataclass(kw_only=True, eq=False, repr=False)
class SensorimotorChannels(_ChannelChoice):
    """Keep the electrodes near C3, Cz and C4, and any whose position is unknown.

    Parameters
    ----------
    radius : the largest distance in centimetres, on a template head
    fewest : if fewer electrodes than this are within the radius, all are kept
    """

    phrase = "kept the electrodes within {radius} cm of C3, Cz or C4 if there were {fewest} or more"

    radius: Positive = 8.5
    fewest: Count = 12

    def _kept_indices(self) -> list[int]:
        channels = tuple(self.given("channels"))
        near = _near_motor_strip(channels, metres=self.radius / 100)
        return list(near if len(near) >= self.fewest else range(len(channels)))


@lru_cache(maxsize=64)
def _near_motor_strip(channels: tuple[str, ...], metres: float) -> tuple[int, ...]:
    # An unknown position gets a distance of 0, and so is kept.
    site_distances = np.array(
        [distances([name], MOTOR_STRIP).min() if has_position(name) else 0 for name in channels]
    )
    # The template head is not quite symmetric, so left-right pairs share the smaller distance.
    if counterparts := mirror_order(channels):
        site_distances = np.minimum(site_distances, site_distances[list(counterparts)])
    return tuple(np.flatnonzero(site_distances <= metres).tolist())


@dataclass(kw_only=True, eq=False, repr=False)
class AnatomicalSelection(_ChannelChoice):
    """Keep the electrodes nearest to the motor cortex.

    Parameters
    ----------
    n : the maximum number of electrodes to keep
    around : the electrodes from which the distance is measured; null for C3, Cz and C4
    """

    phrase = "chose channels by their position"

    n: Count = 25
    around: Names | None = None

    def _kept_indices(self) -> list[int]:
        channels = self.given("channels")
        with_position = [index for index, name in enumerate(channels) if has_position(name)]
        if not with_position:
            raise SettingError("no channel has a 10-05 name, so none has a position")
        names = [channels[index] for index in with_position]
        with under("around"):
            site_distances = distances(names, self.around or MOTOR_STRIP)
        nearest_first = np.argsort(site_distances.min(axis=1), kind="stable")
        return sorted(with_position[index] for index in nearest_first[: self.n])


class CommonAverage(_SpatialStep):
    """Common average reference: subtract the mean of all channels. The rank drops by one."""

    phrase = "took the common average reference"

    def layout_after(self, layout: Layout) -> Layout:
        if len(layout.channels) < 2:
            raise SettingError("needs 2 channels or more. Put it before the channels are picked")
        return layout

    def transform(self, X: Array) -> Array:
        """Re-reference the trials, which keep their shape."""
        matrix = np.eye(X.shape[1]) - 1 / X.shape[1]
        return mix(X, matrix, covariances=self.kind == "covariances")


@dataclass(kw_only=True, eq=False, repr=False)
class Laplacian(_SpatialStep):
    """Subtract from each channel its nearest neighbours, weighted by 1 / distance.

    Parameters
    ----------
    neighbours : the number of neighbours
    """

    phrase = "took the Laplacian over {neighbours} neighbours"

    neighbours: Count = 4
    channels: Given[Sequence[str] | None] = None

    def layout_after(self, layout: Layout) -> Layout:
        if len(positions(layout.channels)) <= self.neighbours:  # also raises for unknown positions
            cause = f"must be fewer than the {len(layout.channels)} channels"
            raise SettingError(cause, "neighbours")
        return layout

    def transform(self, X: Array) -> Array:
        """Re-reference the trials, which keep their shape."""
        channels = self.given("channels")
        matrix = laplacian(distances(channels, channels), self.neighbours)
        return mix(X, matrix, covariances=self.kind == "covariances")


@dataclass(kw_only=True, eq=False, repr=False)
class _FittedChoice(TransformerMixin, Step):
    """A step that selects channels by the training covariances. ``kept_`` has their indices."""

    takes = ("signals", "covariances")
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
class BackwardSelection(_FittedChoice):
    """Repeatedly drop the channel without which CSP with LDA is most accurate.

    Parameters
    ----------
    n : the number of channels to keep
    folds : the number of cross-validation folds inside the training fold
    n_filters : the number of CSP filters used to score a set of channels
    """

    phrase = "chose channels by backward elimination"

    n: Count = 19
    folds: Annotated[int, Field(ge=2)] = 5
    n_filters: Count = 6

    def _choose(self, covariances: Array, y: Array, groups: Array | None) -> list[int]:
        n_groups = 0 if groups is None else len(np.unique(groups))
        # The splitters use their first argument only for its length, so `y` stands in for X.
        if n_groups > 1:
            folds = list(GroupKFold(min(self.folds, n_groups)).split(y, y, groups))
        else:
            folds = list(StratifiedKFold(self.folds).split(y, y))

        def score(channels: list[int]) -> tuple[int, float]:
            subset = pick(covariances, channels, covariances=True)
            return self._cross_validate(trace_normalise(subset), y, folds)

        kept = list(range(covariances.shape[-1]))
        while len(kept) > self.n:
            candidates = [kept[:index] + kept[index + 1 :] for index in range(len(kept))]
            kept = max(candidates, key=score)
        return kept

    def _cross_validate(
        self, covariances: Array, y: Array, folds: list[tuple[Array, Array]]
    ) -> tuple[int, float]:
        """Count the correct predictions of CSP with LDA, and sum the true-class probabilities.

        The counts are often tied, so the summed probability serves as a tie-breaker.
        """
        n_correct = 0
        summed_probability = 0.0
        for train, test in folds:
            means = class_means(covariances[train], *class_codes(y[train]))
            features = log_variance(covariances, csp_filters(means, self.n_filters))
            lda = LDA().fit(features[train], y[train])
            probabilities = lda.predict_proba(features[test])
            is_true_class = y[test, None] == lda.classes_
            predicted = probabilities.argmax(axis=1)
            n_correct += int(is_true_class[np.arange(len(test)), predicted].sum())
            summed_probability += float(probabilities[is_true_class].sum())
        return n_correct, summed_probability


@dataclass(kw_only=True, eq=False, repr=False)
class HistogramSelection(_FittedChoice):
    """Keep the channels whose histograms of log-variance differ most between the classes.

    Parameters
    ----------
    n : the number of channels to keep
    max_correlation : a channel is ranked last if its correlation with a kept channel exceeds this
    bins : the number of bins in each histogram
    """

    phrase = "chose channels by how much their histograms of log-variance differed between classes"

    n: Count = 19
    max_correlation: Fraction = 0.95
    bins: Annotated[int, Field(ge=2, le=1000)] = 10

    def _choose(self, covariances: Array, y: Array, groups: Array | None) -> list[int]:
        class_distances = histogram_distances(log_powers(covariances), y, self.bins)
        mean_covariance = covariances.mean(axis=0)
        variance_products = np.outer(np.diag(mean_covariance), np.diag(mean_covariance))
        # r² = cov² / (var_i var_j) is compared without a division, as a variance may be 0.
        are_correlated = mean_covariance**2 > self.max_correlation**2 * variance_products
        kept: list[int] = []
        redundant: list[int] = []
        best_first = np.argsort(-class_distances.round(12), kind="stable")  # rounded, to keep ties
        for index in best_first.tolist():
            if are_correlated[index, kept].any():
                redundant.append(index)
            else:
                kept.append(index)
        return (kept + redundant)[: self.n]
