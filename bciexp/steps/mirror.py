"""Mirroring the head from left to right."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field

from bciexp.data.electrodes import mirror_order
from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.paradigms.layout import Kind, Layout
from bciexp.pipeline.step import Given, LabelFreeStep
from bciexp.steps.ssvep import Flickers

_Pairs = Annotated[
    list[tuple[str, str]],
    BeforeValidator(
        lambda v: [v] if isinstance(v, list) and v and not isinstance(v[0], list | tuple) else v,
        list[str | int] | list[list[str | int]],
    ),
    Field(description="two classes, or a list of such pairs"),
]


class Mirror(LabelFreeStep):
    """Add each trial's mirror image, in which the hemispheres have changed places.

    In training, an image of left is right and one of right is left, and other classes stay. A test
    trial's class scores are the mean of its own and its image's. Electrodes or classes without a
    mirror image pass unchanged, and a note says so.

    Parameters
    ----------
    swap : classes that are each other's image although their names do not say left and right
    """

    takes: ClassVar[tuple[Kind, ...]] = ("signals", "covariances", "band covariances")
    multiplies = True

    def __init__(
        self,
        *,
        swap: _Pairs | None = None,
        channels: Given[Sequence[str] | None] = None,
        kind: Given[Kind] = "signals",
        frequencies: Given[Flickers] = (),
    ) -> None:
        self.swap = swap
        self.channels = channels
        self.kind = kind
        self.frequencies = frequencies

    def layout_after(self, layout: Layout) -> Layout:
        if layout.mirror is not None:
            raise SettingError("the trials are mirrored already. Remove one mirror")
        if self._order() is None:
            return layout
        return replace(layout, mirror=tuple((a, b) for a, b in self.swap or ()))

    def n_copies(self, layout: Layout) -> int:
        return 1 if self._order() is None else 2

    def transform(self, X: Array) -> Array:
        """From (n_trials, ...) to (2 n_trials, ...): each trial, and then its image."""
        if (order := self._order()) is None:
            return X
        images = X.take(order, axis=-2)
        images = images if self.kind == "signals" else images.take(order, axis=-1)
        return np.stack([X, images], axis=1).reshape(-1, *X.shape[1:])

    def _order(self) -> Sequence[int] | None:
        # A mirror does not change a flicker's frequency, although its class may be called left.
        return None if self.frequencies else mirror_order(tuple(self._given("channels")))
