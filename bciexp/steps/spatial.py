"""Label-free steps across channels: fixed choices of channels, and references.

Each multiplies a trial by a matrix that depends only on the channels' names. So it works on
continuous runs, on trials and on covariances alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar

import numpy as np

from bciexp.data.electrodes import (
    MOTOR_STRIP,
    channel_indices,
    distances,
    has_position,
    mirror_order,
    positions,
)
from bciexp.dsp import Array
from bciexp.dsp.spatial import common_average, laplacian, mix, pick
from bciexp.errors import SettingError, under
from bciexp.paradigms.layout import DataKind, Layout
from bciexp.pipeline.step import Given, LabelFreeStep
from bciexp.settings import Count, Names, Positive


@dataclass(kw_only=True, eq=False, repr=False)
class _SpatialStep(LabelFreeStep):
    """A fixed matrix that is applied to the channels of signals or of covariances."""

    takes: ClassVar[tuple[DataKind, ...]] = ("signals", "covariances")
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
        return list(_picked(tuple(self.keep or channels), tuple(self.drop or ()), channels))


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


@dataclass(kw_only=True, eq=False, repr=False)
class SensorimotorChannels(_ChannelChoice):
    """Keep the electrodes near C3, Cz and C4, and any whose position is unknown.

    Parameters
    ----------
    radius : in centimetres, on a template head
    fewest : if fewer than this are so near, all are kept
    """

    phrase = "kept the electrodes within {radius} cm of C3, Cz or C4 if there were {fewest} or more"

    radius: Positive = 8.5
    fewest: Count = 12

    def _kept_indices(self) -> list[int]:
        channels = tuple(self.given("channels"))
        near = _near_motor_strip(channels, self.radius / 100)
        return list(near if len(near) >= self.fewest else range(len(channels)))


@lru_cache(maxsize=64)
def _near_motor_strip(channels: tuple[str, ...], metres: float) -> tuple[int, ...]:
    gaps = np.array(
        [distances([name], MOTOR_STRIP).min() if has_position(name) else 0 for name in channels]
    )
    # An electrode and its mirror image stay or go together, though the head is not symmetric.
    if twins := mirror_order(channels):
        gaps = np.minimum(gaps, gaps[list(twins)])
    return tuple(np.flatnonzero(gaps <= metres).tolist())


@dataclass(kw_only=True, eq=False, repr=False)
class AnatomicalSelection(_ChannelChoice):
    """Keep the electrodes nearest to the motor cortex.

    Parameters
    ----------
    n : how many to keep, at most
    around : the electrodes to be near; null for C3, Cz and C4
    """

    phrase = "chose channels by their position"

    n: Count = 25
    around: Names | None = None

    def _kept_indices(self) -> list[int]:
        channels = self.given("channels")
        placed = [index for index, name in enumerate(channels) if has_position(name)]
        if not placed:
            raise SettingError("no channel has a 10-05 name, so none has a position")
        with under("around"):
            gaps = distances([channels[index] for index in placed], self.around or MOTOR_STRIP)
        nearest_first = np.argsort(gaps.min(axis=1), kind="stable")
        return sorted(placed[index] for index in nearest_first[: self.n])


class CommonAverage(_SpatialStep):
    """Common average reference: subtract the mean of all channels. It costs one rank."""

    phrase = "took the common average reference"

    def layout_after(self, layout: Layout) -> Layout:
        if len(layout.channels) < 2:
            raise SettingError("needs 2 channels or more. Put it before the channels are picked")
        return layout

    def transform(self, X: Array) -> Array:
        """Re-reference signals or covariances (n_trials, n_channels, ...)."""
        return mix(X, common_average(X.shape[1]), covariances=self.kind == "covariances")


@dataclass(kw_only=True, eq=False, repr=False)
class Laplacian(_SpatialStep):
    """Subtract from each channel its nearest neighbours, weighted by 1 / distance.

    Parameters
    ----------
    neighbours : how many
    """

    phrase = "took the Laplacian over {neighbours} neighbours"

    neighbours: Count = 4
    channels: Given[Sequence[str] | None] = None

    def layout_after(self, layout: Layout) -> Layout:
        if len(positions(layout.channels)) <= self.neighbours:
            cause = f"must be fewer than the {len(layout.channels)} channels"
            raise SettingError(cause, "neighbours")
        return layout

    def transform(self, X: Array) -> Array:
        """Re-reference signals or covariances (n_trials, n_channels, ...)."""
        channels = self.given("channels")
        matrix = laplacian(distances(channels, channels), self.neighbours)
        return mix(X, matrix, covariances=self.kind == "covariances")
