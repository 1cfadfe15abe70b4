"""The `Recording` of one run, with the types that identify it and describe how it was read.

Every dataset returns recordings, whether it reads files or simulates them. Paradigms then cut
trials from the recordings.
"""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, cast

import numpy as np
from pydantic import BeforeValidator

from bciexp.data.archive import File
from bciexp.dsp import Array
from bciexp.findings import Finding
from bciexp.hashing import digest

Subject = int | str
ADDRESS = ("subject", "session", "run")
"""The names of the fields that identify a `Run`."""
HEAD_MOTION = ("AccX", "AccY", "AccZ", "Gyro1", "Gyro2", "Gyro3")
"""The accelerometer and gyroscope signals, which the step `reject_motion` reads."""


class Run(NamedTuple):
    """Identifies one continuous recording, with its file if it has one."""

    subject: Subject
    session: int | str = 1
    run: int | str = 1
    path: Path | File | None = None

    def __str__(self) -> str:
        return str(self.path or f"subject {self.subject}, session {self.session}, run {self.run}")


ADDRESS_NAMES = {
    "subject": re.compile(r"(?i)(subject|participant|subj|person|sub(?=_?i))s?[ _]?(ids?|index)?"),
    "session": re.compile(r"(?i)sessions?[ _]?(ids?|index)?"),
    "run": re.compile(r"(?i)runs?[ _]?(ids?|index)?"),
}
"""The usual names of the arrays or columns that hold the ids of subjects, sessions and runs."""


def identifier(value: object) -> int | str:
    """Return the id of a subject, a session or a run: a number if it is all digits, or else text.

    >>> [identifier(value) for value in ("007", 7.0, "1.0", "1.10", "1_2")]
    [7, 7, '1.0', '1.10', '1_2']
    """
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    text = text.removesuffix(".0") if isinstance(value, float | np.floating) else text.strip()
    is_number = text.isdecimal() and len(text) <= 15  # a float holds this many digits exactly
    return int(text) if is_number else unicodedata.normalize("NFC", text)


class RecordedEvent(NamedTuple):
    """An annotation, a marker or a trigger code in a file.

    Attributes
    ----------
    sample : where the event starts, counted from 0
    code : what the file calls the event
    source : the signal or the column that holds the event; empty for an annotation
    aliases : other codes by which the setting `events` may name the event
    why_no_class : why the event is probably not a cue, such as "the fixation cross"; else empty.
        An event with such a reason is a class only if the setting `events` names it.
    label : the event's class, once it has one
    length : how many samples the event lasts
    flaw : what the file says is wrong with the event's trial; empty if nothing is
    moment : seconds on the recorder's clock: of an epoch's start, or of an event that is to be
        placed by its time
    """

    sample: int
    code: str
    source: str = ""
    aliases: tuple[str, ...] = ()
    why_no_class: str = ""
    label: str = ""
    length: int = 0
    flaw: str = ""
    moment: float | None = None


class Discontinuity(NamedTuple):
    """A gap, a pause or a jump between a sample and the one before it.

    Attributes
    ----------
    description : words for a message, such as "a gap of 0.5 s"
    n_missing : how many samples were lost there, if that is known
    clock_goes_back : whether the recorder's timestamps start again from an earlier time there
    """

    sample: int
    description: str
    n_missing: int = 0
    clock_goes_back: bool = False


class Period(NamedTuple):
    """A range of samples (``stop`` excluded) that all have one class."""

    start: int
    stop: int
    label: str


class RecordingTime(NamedTuple):
    """The evidence of when a run was recorded, used to put a subject's runs in order.

    Attributes
    ----------
    date : the start and the end in seconds since 1970, by the file's header or timestamps
    named_date : the same, but from a date in the file's or folder's name
    clock : the start and the end in seconds, on a clock that may have been reset between runs
    run_ids : the run's number or name, first as the path gives it and then as the contents do.
        Each is "" if unknown.
    is_by_class : whether the trials are stored class by class, so that their order is lost
    """

    date: tuple[float, float] | None = None
    named_date: tuple[float, float] | None = None
    clock: tuple[float, float] | None = None
    run_ids: tuple[int | str, int | str] = ("", "")
    is_by_class: bool = False


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How a user's file became a recording: what was used, and what was left out.

    Attributes
    ----------
    format : the format's name, and the headset's if it was recognised
    events : every event in the file, whether it became a cue or not
    cue_events : for each cue, the event that it came from; empty until the cues are labelled
    left_out : the name of each signal that did not become a channel, with the reason
    when : the time of the recording; None if the dataset lists its runs in the right order
    breaks : gaps and pauses
    bad_spans : the samples that are marked as bad
    keeps_bad_trials : whether to keep trials that the file rejects, or with a break or a bad span
    jumps : changes of amplitude that are too large for EEG
    is_rate_assumed : whether the rate comes from the setting `sfreq` alone, and not from the file
    """

    format: str = ""
    events: Sequence[RecordedEvent] = ()
    cue_events: Sequence[RecordedEvent] = ()
    left_out: Mapping[str, str] = field(default_factory=dict)
    when: RecordingTime | None = None
    breaks: Sequence[Discontinuity] = ()
    bad_spans: Sequence[range] = ()
    keeps_bad_trials: bool = False
    jumps: Sequence[Discontinuity] = ()
    is_rate_assumed: bool = False


@dataclass(frozen=True, eq=False)
class Recording:
    """The signals and the labelled cues of one run.

    Attributes
    ----------
    signals : (n_channels, n_samples), in microvolts. For a file of epochs, the shape is
        (n_trials, n_channels, n_samples), and each cue counts from its own trial's start.
    sfreq : the sampling rate in Hz
    cues : for each trial, the sample at which its task starts, counted from 0
    labels : for each trial, its class; empty if it is unknown
    parts : for each trial, its set in the dataset's official split: train, validation or test
    runs : for each trial, its run, if several were stored as one
    periods : in a self-paced run, the stretches of samples that have a class
    sensors : EOG, accelerometer and gyroscope signals, under names that say so. Each is shaped
        like one channel of ``signals``. The checks for movement artifacts read them.
    findings : warnings and remarks. A message shows each after the recording's name.
    reading : the reader's report on a user's file; empty for other recordings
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
    sensors: Mapping[str, Array] = field(default_factory=dict)
    findings: Sequence[Finding] = ()
    reading: Reading = field(default_factory=Reading)


def head_motion(recording: Recording) -> dict[str, Array]:
    """Return the `HEAD_MOTION` signals (n_samples,), or {} for epochs or if any is missing."""
    if np.ndim(recording.signals) != 2 or not set(HEAD_MOTION) <= set(recording.sensors):
        return {}
    return {name: recording.sensors[name] for name in HEAD_MOTION}


def fingerprint(recording: Recording) -> str:
    """Hash everything in a recording that a pipeline's score may depend on."""
    motion = head_motion(recording)
    per_trial = recording.labels, recording.parts or (), recording.runs or ()
    return digest(
        np.asarray(recording.signals, float),
        float(recording.sfreq),
        list(recording.channels),
        list(map(int, recording.cues)),
        [list(map(str, values)) for values in per_trial],
        list(motion),
        *map(np.asarray, motion.values()),
        *map(list, recording.periods),
    )


def is_rate(sfreq: float) -> bool:
    """Tell whether a number can be a sampling rate in Hz: positive, and below 1 MHz."""
    return 0 < sfreq < 1e6


def after_cues(
    recording: Recording, channel_indices: Sequence[int], n_samples: int
) -> Iterator[Array]:
    """Yield a segment (n_channels, n_samples) from each cue on, shorter if the signals end."""
    for index, cue in enumerate(recording.cues):
        signals = recording.signals[index] if recording.signals.ndim == 3 else recording.signals
        start = max(cue, 0)
        yield signals[channel_indices, start : start + n_samples]


MICROVOLTS = {"nV": 1e-3, "uV": 1.0, "mV": 1e3, "V": 1e6}
"""How many microvolts each unit is worth. Inside bciexp, signals are in microvolts."""

# The odd spellings of "u" are a µ in UTF-8 or Shift JIS, garbled by reading a header as Latin-1.
_PREFIX_SPELLINGS = {"n": "n|nano", "u": "u|μ|âμ|î¼|\x83ê|micro", "m": "m|milli", "": ""}


def unit_named(text: object) -> "VoltageUnit | None":
    """Return the standard spelling of a unit of voltage, or None if the text names none.

    >>> [unit_named(text) for text in ("µV", "UV", "microvolts", "mv", "Volt", "g", "")]
    ['uV', 'uV', 'uV', 'mV', 'V', None, None]
    """
    for prefix, spellings in _PREFIX_SPELLINGS.items():
        if re.fullmatch(f"({spellings})[ -]?v(olts?)?", str(text).strip().casefold()):
            return cast(VoltageUnit, f"{prefix}V")
    return None


VoltageUnit = Annotated[
    Literal["nV", "uV", "mV", "V"], BeforeValidator(lambda text: unit_named(text) or text)
]
"""As the type of a setting, this accepts every spelling that `unit_named` knows."""
