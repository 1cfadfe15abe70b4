"""Event-related potentials, such as the P300."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bciexp.datasets.base import Dataset
from bciexp.errors import SettingError, listing
from bciexp.paradigms.base import Paradigm
from bciexp.paradigms.trials import GAP, RECORDING, Span, Trials
from bciexp.settings import Band, NonNegative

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

    _has_rare_target = True
    _is_evoked = True
    _epochs_overlap = True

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
