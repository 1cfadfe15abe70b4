"""Datasets from arrays and MNE objects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bciexp.datasets.base import Dataset, Recording, Run, Subject
from bciexp.datasets.electrodes import standard_name
from bciexp.datasets.events import code_text, relabelled
from bciexp.datasets.mne_files import any_recording
from bciexp.datasets.units import MICROVOLTS, Unit, unit_named
from bciexp.errors import DataError


class InMemory(Dataset):
    """Recordings that are at hand."""

    name = "in_memory"

    def __init__(self, recordings: Mapping[Run, Recording], *, simulated: bool) -> None:
        self._recordings = recordings
        self.simulated = simulated
        labels = {label for own in recordings.values() for label in own.labels}
        self.classes = sorted(labels - {""})
        self.window = usual_window(next(iter(recordings.values())))

    def subjects(self) -> list[Subject]:
        return list(dict.fromkeys(run.subject for run in self._recordings))

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        return [run for run in self._recordings if run.subject == subject]

    def read(self, run: Run) -> Recording:
        return self._recordings[run]


def from_arrays(
    X: Any,
    y: Any,
    *,
    sfreq: float,
    channels: Sequence[str] | None = None,
    subjects: Any = 1,
    sessions: Any = 1,
    runs: Any = 1,
    tmin: float = 0.0,
    unit: Unit = "uV",
    simulated: bool = False,
) -> Dataset:
    """A dataset of cut trials. A band filters each trial on its own.

    Parameters
    ----------
    X : (n_trials, n_channels, n_samples)
    y : (n_trials,), labels of any type, which become text. NaN and None mark unlabelled trials.
    subjects, sessions, runs : one value for all trials, or one for each
    tmin : the time of the first sample, in seconds from the cue
    """
    found = cut_recordings(
        X, y, sfreq, channels, (subjects, sessions, runs), tmin, unit, "the arrays"
    )
    return InMemory(found, simulated=simulated)


def from_mne(
    recordings: Any, *, events: Mapping[Any, str] | None = None, simulated: bool = False
) -> Dataset:
    """A dataset of MNE's ``Raw`` or ``Epochs`` objects.

    Parameters
    ----------
    recordings : one of them, or a mapping from subjects to one, to a list of runs, or to a mapping
        from sessions to those
    events : the label of each annotation, trigger code or event name; by default their own names
    """
    found = {}
    for subject, sessions in _numbered(recordings).items():
        for session, runs in _numbered(sessions).items():
            for run, instance in enumerate(runs if isinstance(runs, list | tuple) else [runs], 1):
                if not hasattr(instance, "get_channel_types"):
                    raise DataError(
                        f"subject {subject} has a {type(instance).__name__}, not Raw or Epochs"
                    )
                found[Run(subject, session, run)] = relabelled(any_recording(instance), events)
    if not any(recording.cues for recording in found.values()):
        raise DataError("these recordings have none of the events. Check `events`")
    return InMemory(found, simulated=simulated)


def cut_recordings(
    X: Any,
    y: Any,
    sfreq: float,
    channels: Sequence[str] | None,
    addresses: Sequence[Any],
    tmin: float,
    unit: Unit,
    name: object,
) -> dict[Run, Recording]:
    """Cut trials, divided by their subjects, sessions and runs."""
    X, y = np.asarray(X), np.ravel(y)
    if X.ndim != 3 or X.dtype.kind not in "iuf" or len(y) != len(X) or not X.size:
        raise DataError(
            f"{name}: X is {X.dtype} {X.shape} and y is {y.shape}. X must be numbers as trials by "
            "channels by samples, with a label in y for each trial"
        )
    if any(np.size(own) not in (1, len(X)) for own in addresses):
        raise DataError(f"{name}: give one subject, session and run, or one for each trial of X")
    if (known := unit_named(unit)) is None or not 0 < sfreq < 1e6:
        cause = f"{name}: the rate is {sfreq:g} Hz and the unit {unit!r}"
        raise DataError(f"{cause}. Give a rate above 0, and uV, mV or V")
    order = f"X has {X.shape[1]} channels of {X.shape[2]} samples. Are its last two axes swapped?"
    if channels is not None and len(channels) != X.shape[1]:
        cure = order if len(channels) == X.shape[2] else f"X has {X.shape[1]}. Name each one"
        raise DataError(f"{name}: {len(channels)} channels are named, but {cure}")
    labels = np.array(["" if pd.isna(label) else code_text(label) for label in y])
    numbered = [f"Ch{index + 1}" for index in range(X.shape[1])]
    names = numbered if channels is None else [standard_name(code_text(c)) for c in channels]
    keys = [list(map(identifier, np.broadcast_to(np.ravel(own), len(X)))) for own in addresses]
    groups = pd.Series(range(len(X))).groupby(
        [pd.Series(key, dtype=object) for key in keys], sort=False
    )
    return {
        Run(identifier(subject), identifier(session), identifier(run)): Recording(
            X[rows.to_numpy()] * np.float64(MICROVOLTS[known]),
            float(sfreq),
            names,
            [round(-tmin * sfreq)] * len(rows),
            labels[rows.to_numpy()].tolist(),
            notes=[order] * (channels is None and X.shape[1] > X.shape[2]),
        )
        for (subject, session, run), rows in groups
    }


def identifier(value: object) -> int | str:
    """``"007"`` is 7."""
    text = code_text(value)
    return int(text) if text.isdecimal() and len(text) < 16 else text


def usual_window(recording: Recording) -> tuple[float, float]:
    """All of a cut trial, and else the first 2 s."""
    if np.ndim(recording.signals) == 2 or not recording.cues:
        return 0.0, 2.0
    start = -recording.cues[0]
    return start / recording.sfreq, (start + recording.signals.shape[-1]) / recording.sfreq


def _numbered(item: Any) -> Mapping[Any, Any]:
    return item if isinstance(item, Mapping) else {1: item}
