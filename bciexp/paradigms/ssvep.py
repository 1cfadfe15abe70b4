"""Steady-state visual evoked potentials."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from bciexp.datasets.base import Dataset
from bciexp.errors import SettingError, listing, under
from bciexp.paradigms.base import Paradigm
from bciexp.paradigms.trials import Span
from bciexp.settings import Band, NonNegative, Positive


@dataclass(frozen=True, kw_only=True)
class SSVEP(Paradigm):
    """Trials of looking at a flicker, whose classes carry frequencies.

    Parameters
    ----------
    classes : the labels to keep; by default the dataset's usual ones
    band : a Butterworth filter of order 4 on the continuous run; None for unfiltered
    window : seconds from the cue, without the end; by default the dataset's
    pairs : in an experiment, score each pair of the classes on its own
    causal : run every filter forwards only, and adapt to a test trial by it and earlier ones alone
    frequencies : each class's frequency in Hz; by default the dataset's, or the class's own name
    pause : the seconds between a window's end and the next cue, for the information transfer rate
    """

    band: Band | None = (5.0, 45.0)
    frequencies: dict[str, Positive] | None = None
    pause: NonNegative = 0.5

    def resolved(self, dataset: Dataset) -> Self:
        paradigm = super().resolved(dataset)
        named = {name: _number(name) for name in dataset.classes}
        with under("frequencies"):
            given = {dataset.class_named(name): hz for name, hz in (self.frequencies or {}).items()}
        known = named | dict(dataset.frequencies) | given
        found = {name: known[name] for name in paradigm.classes or () if known[name] > 0}
        if not found:
            raise SettingError(
                f"{dataset.name} has no frequency for {listing(paradigm.classes or ())}. "
                "Give `frequencies: {class: Hz}`, or use the paradigm motor_imagery"
            )
        return replace(paradigm, frequencies=found)

    def flickers(self) -> Mapping[str, float]:
        return self.frequencies or {}

    def selection_s(self, window: Span) -> float:
        return window[1] - min(window[0], 0) + self.pause


def _number(name: str) -> float:
    try:
        return float(name.lower().removesuffix("hz"))
    except ValueError:
        return 0.0
