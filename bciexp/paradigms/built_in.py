"""Motor imagery, and any other cued mental task.

Steady-state visual evoked potentials.

Event-related potentials, such as the P300.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bciexp.datasets.dataset import Dataset
from bciexp.errors import SettingError, listing, under
from bciexp.paradigms.layout import Span
from bciexp.paradigms.paradigm import Paradigm
from bciexp.paradigms.trials import GAP, RECORDING, Trials
from bciexp.settings import Band, NonNegative, Positive

CUE_S = 0.5
"""How long the response to a cue lasts."""


@dataclass(frozen=True, kw_only=True)
class MotorImagery(Paradigm):
    """Trials of a cued mental task.

    Parameters
    ----------
    classes : the labels to keep; by default the dataset's usual ones
    band : a Butterworth filter of order 4 on the continuous run; None for unfiltered
    window : seconds from the cue, without the end; by default the dataset's, from 0.5 s on
    pairs : in an experiment, score each pair of the classes on its own
    causal : run every filter forwards only, and adapt to a test trial by it and earlier ones alone

    Examples
    --------
    >>> from bciexp.datasets import get_dataset
    >>> paradigm = MotorImagery(classes=["left_hand", "feet"], band=(8, 32), window=(0, 3))
    >>> X, y, metadata = paradigm.get_data(get_dataset("simulated_mi"), subjects=[1])
    >>> X.shape, sorted(set(y.tolist())), list(metadata)
    ((80, 22, 384), ['feet', 'left_hand'], ['subject', 'session', 'run', 'trial'])
    """

    band: Band | None = (8.0, 32.0)

    def resolved(self, dataset: Dataset) -> Self:
        paradigm, (start, end) = super().resolved(dataset), dataset.window
        later = max(start, CUE_S - dataset.lead_s)
        # Trials that were cut this short leave nothing else to read.
        if self.window or end - later < CUE_S:
            return paradigm
        return replace(paradigm, window=(later, end))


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


USUAL_WINDOW = 0.0, 0.8
_FILTER_S = 1.0  # about as far as a band that starts at 1 Hz spreads a sample
_TARGET = re.compile(r"(?i)target|deviant|oddball|rare")


@dataclass(frozen=True, kw_only=True)
class ERP(Paradigm):
    """The responses to rare targets among other stimuli, whose epochs may overlap.

    Parameters
    ----------
    classes : the non-target and then the target; by default the dataset's two
    band : a Butterworth filter of order 4 on the continuous run; None for unfiltered
    window : seconds from the stimulus, without the end; by default an ERP dataset's, else 0 to 0.8
    pairs : not for this paradigm, which has one pair
    causal : run every filter forwards only, and adapt to a test trial by it and earlier ones alone
    gap : no trial trains whose stimulus is within so many seconds of a test trial's; by default
        1 s more than the window lasts
    """

    band: Band | None = (1.0, 24.0)
    gap: NonNegative | None = None

    has_rare_target = True
    is_evoked = True
    epochs_overlap = True

    def resolved(self, dataset: Dataset) -> Self:
        paradigm = super().resolved(dataset)
        classes = list(paradigm.classes or ())
        if len(classes) > 2:
            raise SettingError(
                f"erp takes two classes, the non-target and then the target, not {listing(classes)}"
                ". Name two, or give several events one label",
                "classes",
            )
        if not self.classes:
            classes.sort(key=lambda name: bool(_TARGET.fullmatch(name)))
        start, end = self.window or _window_of(dataset)
        gap = round(end - start + _FILTER_S, 9) if self.gap is None else self.gap
        return replace(paradigm, classes=classes, window=(start, end), gap=gap)

    def _annotate(self, trials: Trials) -> None:
        sizes = [size for subject in trials.rows for size in trials.run_sizes(subject)]
        trials.table[GAP], trials.table[RECORDING] = self.gap, np.repeat(range(len(sizes)), sizes)
        if len(trials.classes) == 2 and trials.codes.mean() > 0.6:
            trials.notes.append(
                f"the second class, {trials.classes[1]}, is taken for the target, but it is the "
                "commoner one. Check the labels, and the order of `classes`"
            )


def _window_of(dataset: Dataset) -> Span:
    if dataset.paradigm == "erp":
        return dataset.window
    start, end = max(dataset.window[0], USUAL_WINDOW[0]), min(dataset.window[1], USUAL_WINDOW[1])
    return (start, end) if start < end else USUAL_WINDOW
