"""Datasets from arrays and MNE objects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bciexp.datasets.base import Dataset
from bciexp.errors import DataError
from bciexp.io.arrays import contents_of_trials, cut_recordings
from bciexp.io.events import classes_of, relabelled
from bciexp.io.readers import given_recording, mne_recording
from bciexp.io.recording import Recording, Run, Subject
from bciexp.io.units import Unit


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
    checked = {
        run: replace(own, notes=given_recording(contents_of_trials(own), "the arrays").notes)
        for run, own in found.items()
    }
    return InMemory(checked, simulated=simulated)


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
    for subject, sessions in _by_id(recordings).items():
        for session, runs in _by_id(sessions).items():
            for run, instance in enumerate(runs if isinstance(runs, list | tuple) else [runs], 1):
                if not hasattr(instance, "get_channel_types"):
                    raise DataError(
                        f"subject {subject} has a {type(instance).__name__}, not Raw or Epochs"
                    )
                found[Run(subject, session, run)] = relabelled(mne_recording(instance), events)
    if not any(recording.cues for recording in found.values()):
        raise DataError("these recordings have none of the events. Check `events`")
    dataset = InMemory(found, simulated=simulated)
    if not events:
        stored = [event for own in found.values() for event in own.reading.events]
        dataset.default_classes = classes_of(stored).usual
    return dataset


def usual_window(recording: Recording) -> tuple[float, float]:
    """All of a cut trial, and else the first 2 s."""
    if np.ndim(recording.signals) == 2 or not recording.cues:
        return 0.0, 2.0
    start = -recording.cues[0]
    return start / recording.sfreq, (start + recording.signals.shape[-1]) / recording.sfreq


def _by_id(item: Any) -> Mapping[Any, Any]:
    """What is no mapping is the only subject or session, and has the id 1."""
    return item if isinstance(item, Mapping) else {1: item}
