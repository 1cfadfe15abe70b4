"""Datasets from arrays and MNE objects."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from bciexp.data.arrays import contents_of_trials, cut_recordings
from bciexp.data.contents import by_address
from bciexp.data.events import classes_of, relabelled
from bciexp.data.options import BadChannels, BadTrials, Options
from bciexp.data.readers import given_recording, mne_contents
from bciexp.data.recording import Reading, Recording, Run, Subject, When
from bciexp.data.units import Unit
from bciexp.datasets.dataset import Dataset
from bciexp.errors import DataError, SettingError, listing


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
    checked = {}
    for run, stored in found.items():
        read = given_recording(
            contents_of_trials(stored), Options(bad_channels="keep"), "the arrays"
        )
        reading = Reading(remarks=read.reading.remarks, when=When(run_ids=(run.run, "")))
        checked[run] = replace(stored, channels=read.channels, notes=read.notes, reading=reading)
    return InMemory(checked, simulated=simulated)


def from_mne(
    recordings: Any,
    *,
    events: Mapping[Any, str] | None = None,
    simulated: bool = False,
    bad_channels: BadChannels = "drop",
    bad_trials: BadTrials = "drop",
) -> Dataset:
    """A dataset of MNE's ``Raw`` or ``Epochs`` objects.

    Parameters
    ----------
    recordings : one of them, or a mapping from subjects to one, to a list of runs, or to a mapping
        from sessions to those. ``Epochs`` are divided by the subject, session and run in their
        ``metadata``.
    events : the label of each annotation, trigger code or event name; by default their own names
    bad_channels : keep, drop or interpolate those that are marked as bad or jump at the cues
    bad_trials : keep or drop those that overlap a bad span or a boundary
    """
    if bad_channels not in get_args(BadChannels) or bad_trials not in get_args(BadTrials):
        raise SettingError("bad_channels is keep, drop or interpolate, and bad_trials keep or drop")
    codes = tuple(map(str, events or ()))
    options = Options(bad_channels=bad_channels, bad_trials=bad_trials, codes=codes)
    found: dict[Run, Recording] = {}
    for given, instance in _instances(recordings):
        parts = by_address(mne_contents(instance))
        if given.subject != "" and len(people := {inner.subject: 0 for inner in parts}) > 1:
            raise DataError(
                f"the epochs of subject {given.subject} have the subjects {listing(people, 4)} in "
                "their metadata. Pass them without a mapping"
            )
        for inner, contents in parts.items():
            subject, session, number = (
                next((id_ for id_ in ids if id_ != ""), 1)
                for ids in zip(given[:3], inner[:3], strict=True)
            )
            run = Run(subject, session, number)
            run_ids = given.run, inner.run
            if run in found or (given.run != "" and len(parts) > 1):  # runs within a listed one
                run = run._replace(run=1 + sum(other[:2] == run[:2] for other in found))
            contents = replace(contents, when=contents.when._replace(run_ids=run_ids))
            found[run] = relabelled(given_recording(contents, options, instance), events)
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


def _instances(recordings: Any) -> Iterator[tuple[Run, Any]]:
    """Each object with the address that its place gives it; "" where that says nothing."""
    for subject, sessions in _by_id(recordings):
        for session, runs in _by_id(sessions):
            is_list = isinstance(runs, list | tuple)
            for run, instance in enumerate(runs, 1) if is_list else [("", runs)]:
                if not hasattr(instance, "get_channel_types"):
                    kind = type(instance).__name__
                    raise DataError(f"subject {subject or 1} has a {kind}, not Raw or Epochs")
                yield Run(subject, session, run), instance


def _by_id(item: Any) -> list[tuple[Any, Any]]:
    """What is no mapping is the only subject or session, and has no id."""
    if not isinstance(item, Mapping):
        return [("", item)]
    return [
        (unicodedata.normalize("NFC", key) if isinstance(key, str) else key, value)
        for key, value in item.items()
    ]
