"""The three paradigms: motor imagery, SSVEP and event-related potentials.

Each has its own default band and window. A class's docstring is the help that users see for its
settings.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bciexp.datasets.dataset import Dataset
from bciexp.errors import SettingError, listing, under
from bciexp.findings import Finding
from bciexp.paradigms.layout import Span
from bciexp.paradigms.paradigm import Paradigm
from bciexp.paradigms.trials import GAP, RECORDING, Trials
from bciexp.settings import Band, NonNegative, Positive

CUE_S = 0.5
"""How many seconds the brain's response to the sight or sound of a cue lasts."""
ERP_WINDOW = 0.0, 0.8
"""The default window of an event-related potential, in seconds from the stimulus."""
_SHORTEST_DEFAULT_WINDOW_S = 0.5
_FILTER_SPREAD_S = 1.0  # roughly the impulse response's length, for a band-pass from 1 Hz
_MAX_TARGET_SHARE = 0.6  # a larger share of targets suggests that the classes are swapped
_TARGET_NAME = re.compile(r"(?i)target|deviant|oddball|rare")


@dataclass(frozen=True, kw_only=True)
class MotorImagery(Paradigm):
    """Trials of a cued mental task.

    Parameters
    ----------
    classes : the labels to keep; by default the dataset's usual ones
    band : the passband in Hz of a 4th-order Butterworth filter on the whole run; None for no filter
    window : seconds from the cue, end excluded; by default the dataset's, from 0.5 s on
    pairs : in an experiment, score each pair of classes separately
    causal : run every filter forwards only, and adapt using only the current and earlier trials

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
        """Fill in the defaults. The default window starts after the response evoked by the cue."""
        paradigm = super().resolved(dataset)
        start, end = dataset.window
        # The stimulus appears `lead_s` before the cue's marker, so its response ends earlier.
        after_cue = max(start, CUE_S - dataset.lead_s)
        if self.window or end - after_cue < _SHORTEST_DEFAULT_WINDOW_S:
            return paradigm
        return replace(paradigm, window=(after_cue, end))


@dataclass(frozen=True, kw_only=True)
class SSVEP(Paradigm):
    """Trials of looking at a flickering stimulus, with a frequency for each class.

    Parameters
    ----------
    classes : the labels to keep; by default the dataset's usual ones
    band : the passband in Hz of a 4th-order Butterworth filter on the whole run; None for no filter
    window : seconds from the cue, end excluded; by default the dataset's
    pairs : in an experiment, score each pair of classes separately
    causal : run every filter forwards only, and adapt using only the current and earlier trials
    frequencies : each class's frequency in Hz; by default the dataset's, or else its name
    pause : the seconds between a window's end and the next cue, for the information transfer rate
    """

    band: Band | None = (5.0, 45.0)
    frequencies: dict[str, Positive] | None = None
    pause: NonNegative = 0.5

    def resolved(self, dataset: Dataset) -> Self:
        """Take each frequency from the settings, or else the dataset, or else the class's name."""
        paradigm = super().resolved(dataset)
        hz_by_class = {label: _frequency_in_name(label) for label in dataset.classes}
        hz_by_class |= dataset.frequencies
        with under("frequencies"):
            for name, hz in (self.frequencies or {}).items():
                hz_by_class[dataset.class_named(name)] = hz
        # A class with 0 Hz, such as rest, does not flicker.
        frequencies = {
            label: hz_by_class[label] for label in paradigm.classes or () if hz_by_class[label] > 0
        }
        if not frequencies:
            raise SettingError(
                f"{dataset.name} has no frequency for {listing(paradigm.classes or ())}. "
                "Give `frequencies: {class: Hz}`, or use the paradigm motor_imagery"
            )
        return replace(paradigm, frequencies=frequencies)

    def flickers(self) -> Mapping[str, float]:
        return self.frequencies or {}

    def selection_s(self, window: Span) -> float:
        """Return the seconds per selection, for the information transfer rate.

        A selection starts at the cue, or at the window's start if that is earlier.
        """
        return window[1] - min(window[0], 0) + self.pause


def _frequency_in_name(name: str) -> float:
    """Read a class such as ``12`` or ``12Hz`` as a frequency. Any other name gives 0."""
    try:
        return float(name.lower().removesuffix("hz"))
    except ValueError:
        return 0.0


@dataclass(frozen=True, kw_only=True)
class ERP(Paradigm):
    """The responses to rare targets among other stimuli, whose epochs may overlap.

    Parameters
    ----------
    classes : the non-target and then the target; by default the dataset's two
    band : the passband in Hz of a 4th-order Butterworth filter on the whole run; None for no filter
    window : seconds from the stimulus, end excluded; by default an ERP dataset's, else 0 to 0.8
    pairs : not applicable, as this paradigm has only two classes
    causal : run every filter forwards only, and adapt using only the current and earlier trials
    gap : exclude a training trial if its stimulus is within this many seconds of a test stimulus;
        by default the window's length plus 1 s
    """

    band: Band | None = (1.0, 24.0)
    gap: NonNegative | None = None

    has_rare_target = True
    is_evoked = True
    epochs_overlap = True

    def resolved(self, dataset: Dataset) -> Self:
        """Put the target second, and fill in the window and the gap."""
        paradigm = super().resolved(dataset)
        classes = list(paradigm.classes or ())
        if len(classes) > 2:
            raise SettingError(
                f"erp takes two classes, the non-target and then the target, not {listing(classes)}"
                ". Name two, or give several events one label",
                "classes",
            )
        if not self.classes:  # no order was given, so sort a name such as "target" last
            classes.sort(key=lambda name: bool(_TARGET_NAME.fullmatch(name)))
        start, end = self.window or _default_erp_window(dataset)
        default_gap = round(end - start + _FILTER_SPREAD_S, 9)  # without floating-point noise
        gap = default_gap if self.gap is None else self.gap
        return replace(paradigm, classes=classes, window=(start, end), gap=gap)

    def annotate(self, trials: Trials) -> None:
        """Add each trial's gap and run index, with which splits keep overlapping epochs apart."""
        run_sizes = [size for subject in trials.rows for size in trials.run_sizes(subject)]
        trials.table[GAP] = self.gap
        trials.table[RECORDING] = np.repeat(range(len(run_sizes)), run_sizes)
        # The codes are 0 for non-targets and 1 for targets, so their mean is the targets' share.
        if len(trials.classes) == 2 and trials.codes.mean() > _MAX_TARGET_SHARE:
            text = (
                f"the second class, {trials.classes[1]}, is taken for the target, but it is the "
                "commoner one. Check the labels, and the order of `classes`"
            )
            trials.findings.append(Finding("common_target", text))


def _default_erp_window(dataset: Dataset) -> Span:
    """Return an ERP dataset's window. Clip any other dataset's window to `ERP_WINDOW`."""
    if dataset.paradigm == "erp":
        return dataset.window
    start = max(dataset.window[0], ERP_WINDOW[0])
    end = min(dataset.window[1], ERP_WINDOW[1])
    return (start, end) if start < end else ERP_WINDOW
