"""Motor imagery, and any other cued mental task."""

from dataclasses import dataclass, replace
from typing import Self

from bciexp.datasets.base import Dataset
from bciexp.paradigms.base import Paradigm
from bciexp.settings import Band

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
