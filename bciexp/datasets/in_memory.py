"""Datasets from a program's own arrays and MNE objects: `from_arrays` and `from_mne`.

Their channels and events go through the same checks as those of a user's files.
"""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from bciexp.data.contents import (
    BadChannels,
    BadTrials,
    Contents,
    ReadOptions,
    Signal,
    split_by_address,
)
from bciexp.data.conversion import in_memory_recording, mne_contents
from bciexp.data.electrodes import numbered_channels
from bciexp.data.event_codes import code_text, relabelled
from bciexp.data.recording import (
    MICROVOLTS,
    Reading,
    RecordedEvent,
    Recording,
    RecordingTime,
    Run,
    Subject,
    VoltageUnit,
    identifier,
    is_rate,
    unit_named,
)
from bciexp.datasets.dataset import Dataset
from bciexp.datasets.guessing.cues import EventRun, find_cues
from bciexp.errors import DataError, SettingError, listing

_NO_ID = ""  # a subject, session or run id that was not given


class InMemory(Dataset):
    """A dataset whose recordings are all in memory."""

    name = "in_memory"

    def __init__(self, recordings: Mapping[Run, Recording], *, simulated: bool) -> None:
        self._recordings = recordings
        self.simulated = simulated
        labels = {label for recording in recordings.values() for label in recording.labels}
        self.classes = sorted(labels - {""})  # "" marks an unlabelled trial
        self.window = default_window(next(iter(recordings.values())))

    def subjects(self) -> list[Subject]:
        return list(dict.fromkeys(run.subject for run in self._recordings))

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        return [run for run in self._recordings if run.subject == subject]

    def read(self, run: Run) -> Recording:
        return self._recordings[run]


def default_window(recording: Recording) -> tuple[float, float]:
    """Return the whole epoch if the data is already epoched, and otherwise 0 to 2 s."""
    if np.ndim(recording.signals) == 2 or not recording.cues:
        return 0.0, 2.0
    start = -recording.cues[0]  # in epoched data, a cue is a sample index within its epoch
    return start / recording.sfreq, (start + recording.signals.shape[-1]) / recording.sfreq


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
    unit: VoltageUnit = "uV",
    simulated: bool = False,
) -> Dataset:
    """Make a dataset of epoched trials. Any band-pass filter is then applied to each trial alone.

    Parameters
    ----------
    X : (n_trials, n_channels, n_samples)
    y : (n_trials,), labels of any type, which become text. NaN and None mark unlabelled trials.
    subjects, sessions, runs : one value for all trials, or one for each
    tmin : the time of the first sample, in seconds from the cue
    """
    X, y, ids = np.asarray(X), np.ravel(y), (subjects, sessions, runs)
    if X.ndim != 3 or X.dtype.kind not in "iuf" or len(y) != len(X) or not X.size:
        raise DataError(
            f"the arrays: X is {X.dtype} {X.shape} and y is {y.shape}. X must be numbers as trials "
            "by channels by samples, with a label in y for each trial"
        )
    n_trials, n_channels, n_samples = X.shape
    if any(np.size(column) not in (1, n_trials) for column in ids):
        raise DataError("the arrays: give one subject, session and run, or one for each trial of X")
    if (standard_unit := unit_named(unit)) is None or not is_rate(sfreq):
        cause = f"the arrays: the rate is {sfreq:g} Hz and the unit {unit!r}"
        raise DataError(f"{cause}. Give a rate above 0, and uV, mV or V")
    hint = f"X has {n_channels} channels of {n_samples} samples. Are its last two axes swapped?"
    if channels is not None and len(channels) != n_channels:
        cure = hint if len(channels) == n_samples else f"X has {n_channels}. Name each one"
        raise DataError(f"the arrays: {len(channels)} channels are named, but {cure}")
    names = numbered_channels(n_channels) if channels is None else map(code_text, channels)
    cue = round(-tmin * sfreq)
    per_trial = zip(*(np.broadcast_to(np.ravel(column), n_trials) for column in ids), strict=True)
    contents = Contents(
        "",
        float(sfreq),
        list(map(Signal, names, X.swapaxes(0, 1) * np.float64(MICROVOLTS[standard_unit]))),
        [RecordedEvent(cue, "" if pd.isna(label) else code_text(label)) for label in y],
        addresses=[Run._make([*map(identifier, one), None]) for one in per_trial],
    )
    if channels is None and n_channels > n_samples:
        contents = contents.with_warning("guessed_axes", hint)
    recordings = {
        # Arrays have no date, so the run's id alone decides the order of the runs.
        run: replace(
            in_memory_recording(part, ReadOptions(bad_channels="keep"), "the arrays"),
            reading=Reading(when=RecordingTime(run_ids=(run.run, _NO_ID))),
        )
        for run, part in split_by_address(contents).items()
    }
    return InMemory(recordings, simulated=simulated)


def from_mne(
    recordings: Any,
    *,
    events: Mapping[Any, str] | None = None,
    simulated: bool = False,
    bad_channels: BadChannels = "drop",
    bad_trials: BadTrials = "drop",
) -> Dataset:
    """Make a dataset of MNE's ``Raw`` or ``Epochs`` objects.

    Parameters
    ----------
    recordings : one object, ``{subject: runs}`` or ``{subject: {session: runs}}``, where ``runs``
        is one object or a list. ``Epochs`` are divided by the subject, session and run in their
        ``metadata``.
    events : the label of each annotation, trigger code or event name; by default their own names
    bad_channels : keep, drop or interpolate channels that are marked as bad, or that jump at the
        cues because a trigger leaks into them
    bad_trials : keep or drop trials that overlap a bad span or a boundary
    """
    if bad_channels not in get_args(BadChannels) or bad_trials not in get_args(BadTrials):
        raise SettingError("bad_channels is keep, drop or interpolate, and bad_trials keep or drop")
    options = ReadOptions(bad_channels=bad_channels, bad_trials=bad_trials, events=events)
    by_run: dict[Run, Recording] = {}
    for from_keys, mne_object in _mne_objects(recordings):
        # Epochs fall into a part for each (subject, session, run) in their metadata.
        parts = split_by_address(mne_contents(mne_object, options))
        subjects = dict.fromkeys(from_metadata.subject for from_metadata in parts)
        if from_keys.subject != _NO_ID and len(subjects) > 1:
            raise DataError(
                f"the epochs of subject {from_keys.subject} have the subjects "
                f"{listing(subjects, 4)} in their metadata. Pass them without a mapping"
            )
        for from_metadata, contents in parts.items():
            pairs = zip(from_keys[:3], from_metadata, strict=False)
            run = Run._make([*(next((i for i in pair if i != _NO_ID), 1) for pair in pairs), None])
            if run in by_run or (from_keys.run != _NO_ID and len(parts) > 1):  # the id is taken
                run = run._replace(run=1 + sum(earlier[:2] == run[:2] for earlier in by_run))
            # Keep both original run ids, which help to put the runs in order.
            when = contents.when._replace(run_ids=(from_keys.run, from_metadata.run))
            recording = in_memory_recording(replace(contents, when=when), options, mne_object)
            by_run[run] = relabelled(recording, events)
    if not any(recording.cues for recording in by_run.values()):
        raise DataError("these recordings have none of the events. Check `events`")
    dataset = InMemory(by_run, simulated=simulated)
    if not events:  # by default, decode only the events that look like classes
        runs = [EventRun.of(run.subject, recording) for run, recording in by_run.items()]
        classes = [code for code in find_cues(runs).classes if code != "0"]
        dataset.default_classes = classes if len(classes) > 1 else ()
    return dataset


def _mne_objects(recordings: Any) -> Iterator[tuple[Run, Any]]:
    """Yield each MNE object, with the ids that its keys and its list index give."""
    for subject, sessions in _items_by_id(recordings):
        for session, runs in _items_by_id(sessions):
            numbered = enumerate(runs, 1) if isinstance(runs, list | tuple) else [(_NO_ID, runs)]
            for run, mne_object in numbered:
                if not hasattr(mne_object, "get_channel_types"):
                    kind = type(mne_object).__name__
                    raise DataError(f"subject {subject or 1} has a {kind}, not Raw or Epochs")
                yield Run(subject, session, run), mne_object


def _items_by_id(value: Any) -> list[tuple[Any, Any]]:
    """List a mapping's items. Any other value is the only subject or session, and has no id."""
    if not isinstance(value, Mapping):
        return [(_NO_ID, value)]
    # NFC makes the two Unicode spellings of an accented name the same id.
    keys = (unicodedata.normalize("NFC", key) if isinstance(key, str) else key for key in value)
    return list(zip(keys, value.values(), strict=True))
