"""Label-free steps across channels: picking, referencing and alignment."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import ClassVar, Literal

import numpy as np

from bciexp.data.electrodes import (
    MOTOR_STRIP,
    channel_indices,
    distances,
    has_position,
    mirror_order,
    positions,
)
from bciexp.dsp import Array, spatial
from bciexp.dsp.covariance import sample_covariance
from bciexp.dsp.symmetric import inverse_sqrt
from bciexp.errors import SettingError, under
from bciexp.paradigms.layout import Kind, Layout
from bciexp.pipeline.adaptation import FEWEST_TRIALS
from bciexp.pipeline.step import AdaptingStep, Given, LabelFreeStep, Reference
from bciexp.settings import Count, Names, Positive


class SpatialStep(LabelFreeStep):
    """A matrix applied to the channels, of signals or of covariances."""

    commutes_with_covariance = True
    takes: ClassVar[tuple[Kind, ...]] = ("signals", "covariances")
    mixes_channels = True

    def __init__(self, *, kind: Given[Kind] = "signals") -> None:
        self.kind = kind

    def transform(self, X: Array) -> Array:
        """Signals or covariances (n_trials, n_channels, ...) keep their shape."""
        return spatial.mix(X, self._matrix(X), covariances=self.kind == "covariances")

    def _matrix(self, X: Array) -> Array:
        raise NotImplementedError


class PickChannels(SpatialStep):
    """Keep or drop channels by name, in any letter case.

    Parameters
    ----------
    keep : the channels to keep, in this order; null keeps all
    drop : the channels to leave out
    """

    picks_channels = True
    channelwise = True

    def __init__(
        self,
        *,
        keep: Names | None = None,
        drop: Names | None = None,
        channels: Given[Sequence[str] | None] = None,
        kind: Given[Kind] = "signals",
    ) -> None:
        self.keep = keep
        self.drop = drop
        self.channels = channels
        self.kind = kind

    def layout_after(self, layout: Layout) -> Layout:
        return replace(layout, channels=tuple(layout.channels[i] for i in self._indices()))

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, ...) to the same with the kept channels."""
        return spatial.pick(X, self._indices(), covariances=self.kind == "covariances")

    def _indices(self) -> list[int]:
        channels = tuple(self._given("channels"))
        return list(_picked(tuple(self.keep or channels), tuple(self.drop or ()), channels))


class SensorimotorChannels(PickChannels):
    """Keep the electrodes near C3, Cz and C4, and any whose position is unknown.

    Parameters
    ----------
    radius : in centimetres, on a template head
    fewest : if fewer than this are so near, all are kept
    """

    def __init__(
        self,
        *,
        radius: Positive = 8.5,
        fewest: Count = 12,
        channels: Given[Sequence[str] | None] = None,
        kind: Given[Kind] = "signals",
    ) -> None:
        super().__init__(channels=channels, kind=kind)
        self.radius = radius
        self.fewest = fewest

    def _indices(self) -> list[int]:
        channels = tuple(self._given("channels"))
        near = _near_motor_strip(channels, self.radius / 100)
        return list(near if len(near) >= self.fewest else range(len(channels)))


@lru_cache(maxsize=64)
def _near_motor_strip(channels: tuple[str, ...], metres: float) -> tuple[int, ...]:
    """An electrode and its mirror image stay or go together, though the head is not symmetric."""
    gaps = np.array(
        [distances([name], MOTOR_STRIP).min() if has_position(name) else 0 for name in channels]
    )
    gaps = np.minimum(gaps, gaps[list(mirror_order(channels) or range(len(channels)))])
    return tuple(np.flatnonzero(gaps <= metres).tolist())


@lru_cache(maxsize=64)  # a channel search asks again for every subject and inner fold
def _picked(
    keep: tuple[str, ...], drop: tuple[str, ...], channels: tuple[str, ...]
) -> tuple[int, ...]:
    with under("keep"):
        kept = channel_indices(keep, channels)
    with under("drop"):
        dropped = channel_indices(drop, channels)
        if set(kept) <= set(dropped):
            raise SettingError("leaves no channel. Drop fewer")
    return tuple(index for index in kept if index not in dropped)


class CommonAverage(SpatialStep):
    """Common average reference: subtract the mean of all channels. It costs one rank."""

    def layout_after(self, layout: Layout) -> Layout:
        if len(layout.channels) < 2:
            raise SettingError("needs 2 channels or more. Put it before the channels are picked")
        return layout

    def _matrix(self, X: Array) -> Array:
        return spatial.common_average(X.shape[1])


class Laplacian(SpatialStep):
    """Subtract from each channel its nearest neighbours, weighted by 1 / distance.

    Parameters
    ----------
    neighbours : how many
    """

    def __init__(
        self,
        *,
        neighbours: Count = 4,
        channels: Given[Sequence[str] | None] = None,
        kind: Given[Kind] = "signals",
    ) -> None:
        self.neighbours = neighbours
        self.channels = channels
        self.kind = kind

    def layout_after(self, layout: Layout) -> Layout:
        if len(positions(layout.channels)) <= self.neighbours:
            cause = f"must be fewer than the {len(layout.channels)} channels"
            raise SettingError(cause, "neighbours")
        return layout

    def _matrix(self, X: Array) -> Array:
        channels = self._given("channels")
        return spatial.laplacian(distances(channels, channels), self.neighbours)


class EuclideanAlignment(AdaptingStep):
    """Whiten each subject's trials by their mean covariance (He and Wu, 2020).

    It uses the test subject's unlabelled trials, and results say so.

    Parameters
    ----------
    by : whose trials make one reference
    """

    commutes_with_covariance = True
    takes: ClassVar[tuple[Kind, ...]] = ("signals", "covariances")
    mixes_channels = True
    by: str = "subject"  # for instances in model files of format 1, which have no such setting
    causal: bool = False

    def __init__(
        self,
        *,
        by: Literal["subject", "session"] = "subject",
        kind: Given[Kind] = "signals",
        causal: Given[bool] = False,
    ) -> None:
        self.by = by
        self.kind = kind
        self.causal = causal

    def reference(self, X: Array) -> Reference:
        """Of trials (n_trials, n_channels, ...): their ``whitener``, ``mean`` and ``count``."""
        if type(self).whitener is not EuclideanAlignment.whitener:
            return {"whitener": self.whitener(X)}
        return _whitening(self._mean(X), len(X))

    def apply(self, X: Array, reference: Reference) -> Array:
        """The whitened trials (n_trials, n_channels, ...)."""
        return spatial.mix(X, reference["whitener"], covariances=self.kind == "covariances")

    def update(self, reference: Reference, X: Array) -> Reference:
        """With further trials (n_trials, n_channels, ...), which may be a single one."""
        if "mean" not in reference:
            raise ValueError("this reference holds only a whitener, so no trial can be added to it")
        count = int(reference["count"]) + len(X)
        total = reference["mean"] * reference["count"] + self._covariances(X).sum(axis=0)
        return _whitening(total / count, count)

    def whitener(self, X: Array) -> Array:
        """(n_channels, n_channels), from one subject's trials (n_trials, n_channels, ...)."""
        return inverse_sqrt(self._mean(X))

    def _can_update(self) -> bool:
        return type(self).whitener is EuclideanAlignment.whitener

    def _mean(self, X: Array) -> Array:
        if len(X) < FEWEST_TRIALS and not self.causal:  # a running reference has to start
            raise ValueError(
                f"alignment needs {FEWEST_TRIALS} trials or more of one {self.by}, and got {len(X)}"
            )
        return np.asarray(self._covariances(X).mean(axis=0))

    def _covariances(self, X: Array) -> Array:
        return X if self.kind == "covariances" else sample_covariance(X)


def _whitening(mean: Array, count: int) -> Reference:
    return {"whitener": inverse_sqrt(mean), "mean": mean, "count": np.array(count)}
