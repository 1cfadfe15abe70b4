"""A recording, and its address."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bciexp.data.archive import File
from bciexp.dsp import Array
from bciexp.hashing import digest

Subject = int | str
ADDRESS = ("subject", "session", "run")
"""The fields of a `Run` that say which run it is."""


class Run(NamedTuple):
    """The address of one continuous recording.

    Attributes
    ----------
    subject : whose it is
    session : the number or name of its session, within the subject
    run : its own number or name, within the session
    path : its file, if it has one
    """

    subject: Subject
    session: int | str = 1
    run: int | str = 1
    path: Path | File | None = None

    def __str__(self) -> str:
        return str(self.path or f"subject {self.subject}, session {self.session}, run {self.run}")


class Advice(NamedTuple):
    """A value for a setting, and why."""

    value: object
    reason: str


class Event(NamedTuple):
    """A marker of a file.

    Attributes
    ----------
    source : the signal or the column that holds it; empty for an annotation
    aliases : other codes by which `events` may name it
    aside : for one that is set aside, why it is no class unless `events` names it
    label : its class, once it has one
    length : how many samples it lasts
    flaw : what the file says is wrong with its trial
    moment : for a trial that was stored cut, its start in seconds on the recorder's clock
    """

    sample: int
    code: str
    source: str = ""
    aliases: tuple[str, ...] = ()
    aside: str = ""
    label: str = ""
    length: int = 0
    flaw: str = ""
    moment: float | None = None


class Place(NamedTuple):
    """Something that happened between a sample and the one before it."""

    sample: int
    what: str
    n_missing: int = 0


class Period(NamedTuple):
    """The samples from ``start`` up to ``stop``, which all have one class."""

    start: int
    stop: int
    label: str


class When(NamedTuple):
    """What a user's data says of a run's place in time. The times are in seconds.

    Attributes
    ----------
    date : its start and its end since 1970, by its header or its timestamps
    named_date : the same, by a date in its path
    clock : the same, on a clock that may have been set back since another run
    run_ids : what its path and its file call it, which may be numbers; "" where they do not
    is_by_class : whether its trials are stored along an axis of classes, and so in no order
    """

    date: tuple[float, float] | None = None
    named_date: tuple[float, float] | None = None
    clock: tuple[float, float] | None = None
    run_ids: tuple[int | str, int | str] = ("", "")
    is_by_class: bool = False


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How a user's file became a recording: what was taken, and what was left.

    Attributes
    ----------
    format : the format's name, and the device's if it was recognised
    events : all that the file has
    cue_events : the event of each of the recording's cues, once those have classes
    left_out : the signals that are no channels, each with the reason
    remarks : what was done to it and needs no decision, in words that follow its name
    when : None where the dataset itself lists its runs in the order of recording
    breaks : gaps and pauses
    bad_spans : the samples that are marked as bad
    keeps_bad_trials : whether trials with a flaw, a break or a bad span are wanted all the same
    jumps : swings that no brain makes
    advice : settings of the dataset that would likely read the file better
    is_rate_assumed : whether the rate comes from the setting `sfreq` alone, and not from the file
    """

    format: str = ""
    events: Sequence[Event] = ()
    cue_events: Sequence[Event] = ()
    left_out: Mapping[str, str] = field(default_factory=dict)
    remarks: Sequence[str] = ()
    when: When | None = None
    breaks: Sequence[Place] = ()
    bad_spans: Sequence[range] = ()
    keeps_bad_trials: bool = False
    jumps: Sequence[Place] = ()
    advice: Mapping[str, Advice] = field(default_factory=dict)
    is_rate_assumed: bool = False


@dataclass(frozen=True, eq=False)
class Recording:
    """One continuous run.

    Attributes
    ----------
    signals : (n_channels, n_samples), in microvolts. For trials that were stored cut, it is
        (n_trials, n_channels, n_samples), and each cue counts from its own trial's start.
    sfreq : the sampling rate in Hz
    channels : the channels' names
    cues : for each trial, the sample at which its task starts, counted from 0
    labels : for each trial, its class; empty if it is unknown
    parts : for each trial, its part of an official split: train, validation or test
    runs : for each trial, its run, if several were stored as one
    periods : where samples have labels of their own, as in self-paced runs: all that have one
    auxiliary : other channels at the same rate, such as motion, by name
    sensors : EOG, accelerometer and gyroscope channels, under names that say so, for the controls.
        Each is shaped like one channel of ``signals``.
    notes : warnings of what a user must decide about it, in words that follow its name
    reading : what bciexp's own readers took from the file and what they left
    """

    signals: Array
    sfreq: float
    channels: Sequence[str]
    cues: Sequence[int]
    labels: Sequence[str]
    _: KW_ONLY
    parts: Sequence[str] | None = None
    runs: Sequence[int] | None = None
    periods: Sequence[Period] = ()
    auxiliary: Mapping[str, Array] = field(default_factory=dict)
    sensors: Mapping[str, Array] = field(default_factory=dict)
    notes: Sequence[str] = ()
    reading: Reading = field(default_factory=Reading)


def fingerprint(recording: Recording) -> str:
    """A hash of everything in a recording that a pipeline's score may depend on."""
    return digest(
        np.asarray(recording.signals, float),
        float(recording.sfreq),
        list(recording.channels),
        list(map(int, recording.cues)),
        [
            list(map(str, own))
            for own in (recording.labels, recording.parts or (), recording.runs or ())
        ],
        list(recording.auxiliary),
        *map(np.asarray, recording.auxiliary.values()),
        *map(list, recording.periods),
    )


def is_rate(sfreq: float) -> bool:
    """Whether a number can be a sampling rate in Hz."""
    return 0 < sfreq < 1e6


def after_cues(recording: Recording, rows: Sequence[int], n_samples: int) -> Iterator[Array]:
    """For each cue, (n_rows, n_samples) from it on, or fewer samples where the signals end."""
    for index, cue in enumerate(recording.cues):
        signals = recording.signals[index] if recording.signals.ndim == 3 else recording.signals
        yield signals[rows, max(cue, 0) : max(cue, 0) + n_samples]
