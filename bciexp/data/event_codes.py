"""Interpret the codes of a file's events: as a class, a pause or a bad span.

To *set aside* an event is to write into its field ``why_no_class`` why, by its format, it is no
cue. Such an event becomes a class only if the dataset's setting `events` names it.

When a user's file is read, every event is at first a cue. `relabelled` then maps the codes to
class labels, such as "769" to "left_hand", and drops the cues that get no label.
"""

import re
import unicodedata
from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from bciexp.data.recording import Discontinuity, RecordedEvent, Recording

IDLE = "the idle level"
"""The ``why_no_class`` of the event at which a trigger signal returns to rest."""
REJECTED = "marked as rejected"
"""The ``flaw`` of an event whose trial the file rejects."""
WHOLE_NUMBER = re.compile(r"^(-?\d+)[.,]0+$")
"""Matches a text such as ``3.0``. Its group is the number without the decimals."""

_SECOND_COPY = "a second copy of a cue"
_PAUSE = "a pause"
_BAD_SPAN = "a bad span"
_DUPLICATE_TOLERANCE_S = 0.1  # between the software marker and the hardware trigger of one cue
_TRIAL_COUNT = re.compile(r"(?i)(trial(?:[ _]?(?:start|end|no|id|num\w*))?[\W_]{0,3})\d+")
_BREAK_CODE = re.compile(r"(?i)(edge|bad) boundary|boundary|new segment|bad_acq_skip")
_BAD_SPAN_CODE = re.compile(r"BAD(?![A-Z])|(?i:bad)(?![a-zA-Z])")  # BADblink, but not badminton

# The GDF standard has a table of codes, which the Graz datasets and OpenViBE use.
GRAZ_CLASSES = {"769": "left_hand", "770": "right_hand", "771": "feet", "772": "tongue"}
_GRAZ_TRIAL_START, _GRAZ_UNKNOWN_CUE = "768", "783"
_GRAZ_REJECTION, _GRAZ_NEW_RUN = "1023", "32766"
_GRAZ_HOUSEKEEPING = {
    **dict.fromkeys(("276", "277"), "a baseline"),
    _GRAZ_TRIAL_START: "the start of a trial",
    **dict.fromkeys(("781", "782"), "feedback"),
    _GRAZ_UNKNOWN_CUE: "a cue of unknown class",
    **dict.fromkeys(("785", "33282"), "a beep"),
    "786": "the fixation cross",
    "800": "the end of a trial",
    "1010": "the end of a session",
    _GRAZ_REJECTION: "a trial that was rejected",
    **dict.fromkeys(map(str, (1072, *range(1077, 1082))), "an eye movement"),
    _GRAZ_NEW_RUN: "the start of a run",
    **dict.fromkeys(map(str, range(32769, 32781)), "a start or a stop in OpenViBE"),
    **dict.fromkeys(("33281", "33287"), "training in OpenViBE"),
}


def code_text(value: object) -> str:
    """Write an event's code as text, without padding, and with ``3.0`` as ``3``.

    >>> [code_text(value) for value in (3.0, b"left", "Stimulus/S  1 ", "2,0")]
    ['3', 'left', 'Stimulus/S 1', '2']
    """
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return WHOLE_NUMBER.sub(r"\1", " ".join(text.replace("\0", " ").split()))


@lru_cache(4096, typed=True)
def code_key(value: object) -> str:
    """Normalize the letter case and the decimal mark of a code, for comparisons.

    >>> code_key("Left"), code_key("8,5")
    ('left', '8.5')
    """
    text = re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", code_text(value))
    return unicodedata.normalize("NFC", text).casefold()


def _keys_of(event: RecordedEvent) -> list[str]:
    """List the `code_key`s by which a user may name an event, best first.

    BrainVision's ``Stimulus/S  1`` may also be named ``S 1`` or ``1``.
    """
    keys = []
    for key in map(code_key, (event.code, *event.aliases)):
        keys += [key, key.rpartition("/")[2], re.sub(r"^stimulus/s ?(?=\d+$)", "", key)]
    return keys


def has_codes(events: Sequence[RecordedEvent], codes: Iterable[str]) -> bool:
    """Tell whether any event has one of ``codes``."""
    wanted = set(map(code_key, codes))
    return any(wanted.intersection(_keys_of(event)) for event in events)


def with_conventions(events: Sequence[RecordedEvent]) -> list[RecordedEvent]:
    """Set aside the events that mark pauses and bad spans, and GDF's housekeeping.

    ``bad`` and ``bad_word`` are classes if the run also has ``good`` and ``good_word``.
    """
    keys = {code_key(event.code) for event in events}
    # A number that counts the trials, as in "Trial 7: left", is no part of a code.
    counted = Counter(event.code for event in events if _TRIAL_COUNT.search(event.code))
    if len(counted) > 4 and max(counted.values()) == 1:
        events = [one._replace(aliases=(one.code, *one.aliases)) for one in events]
        events = [one._replace(code=_TRIAL_COUNT.sub(r"\1#", one.code, 1)) for one in events]

    def reason(code: str) -> str:
        is_span = _BAD_SPAN_CODE.match(code) and f"good{code_key(code)[3:]}" not in keys
        return _PAUSE if _BREAK_CODE.match(code) else _BAD_SPAN if is_span else ""

    events = [one._replace(why_no_class=one.why_no_class or reason(one.code)) for one in events]
    return _with_graz_conventions(events)


def _with_graz_conventions(events: list[RecordedEvent]) -> list[RecordedEvent]:
    """In a file with GDF cue codes, set aside the housekeeping codes and flag rejected trials.

    A trial lasts from one start code to the next. In a file without start codes, it lasts from just
    after the previous cue to its own cue.
    """
    cues = [event.sample for event in events if event.code in (*GRAZ_CLASSES, _GRAZ_UNKNOWN_CUE)]
    if not cues:
        return events
    marked_starts = [event.sample for event in events if event.code == _GRAZ_TRIAL_START]
    trial_starts = sorted(marked_starts or [cue + 1 for cue in cues])
    trial_at = partial(bisect_right, trial_starts)  # from a sample to the number of its trial
    rejected = {trial_at(event.sample) for event in events if event.code == _GRAZ_REJECTION}
    return [
        event._replace(
            why_no_class=event.why_no_class or _GRAZ_HOUSEKEEPING.get(event.code, ""),
            flaw=REJECTED if trial_at(event.sample) in rejected else event.flaw,
        )
        for event in events
    ]


def marked_spans(events: Sequence[RecordedEvent], class_codes: Collection[str]) -> list[range]:
    """Return the samples that annotations such as ``BAD_blink`` cover, unless they are classes."""
    class_keys = set(map(code_key, class_codes))
    return [
        range(event.sample, event.sample + max(event.length, 1))
        for event in events
        if event.why_no_class == _BAD_SPAN or (event.length > 1 and event.why_no_class == _PAUSE)
        if event.code.lower().startswith("bad") and code_key(event.code) not in class_keys
    ]


def marked_breaks(events: Sequence[RecordedEvent], n_samples: int) -> list[Discontinuity]:
    """Find where markers say that the recorder paused, or that two recordings were joined."""
    # In a file without GDF cue codes, that code is not set aside, and starts no run.
    new_runs = (event for event in events if event.code == _GRAZ_NEW_RUN and event.why_no_class)
    samples = {one.sample for one in (*new_runs, *(e for e in events if _BREAK_CODE.match(e.code)))}
    return [Discontinuity(at, "a pause") for at in sorted(samples) if 0 < at < n_samples - 1]


def relabelled(recording: Recording, meanings: Mapping[Any, str] | None) -> Recording:
    """Label a recording's cues as `labelled_events` does, and drop those that get no label."""
    events = labelled_events(recording, meanings)
    labels = [event.label for event in events]
    # Every event is a cue here. `with_only_trials` then shortens `cue_events`, but not `events`.
    reading = replace(recording.reading, events=events, cue_events=events)
    recording = replace(recording, labels=labels, reading=reading)
    return with_only_trials(recording, [index for index, label in enumerate(labels) if label])


def labelled_events(
    recording: Recording, meanings: Mapping[Any, str] | None
) -> list[RecordedEvent]:
    """Return all events of a recording's file, each with its class label or with "".

    ``meanings`` maps codes to class names. Without it, an event's label is its code, except that
    in a continuous run the code 0, pauses and bad spans get no label.
    """
    class_of = {code_key(code): str(label) for code, label in (meanings or {}).items()}
    is_epoched = recording.signals.ndim == 3
    events = []
    for event in recording.reading.events:
        label = code_key(event.code)
        if class_of:
            label = next((class_of[key] for key in _keys_of(event) if key in class_of), "")
        elif not is_epoched and (label == "0" or event.why_no_class in (_PAUSE, _BAD_SPAN)):
            label = ""
        events.append(event._replace(label=label))
    return events if is_epoched else _with_second_copies_aside(events, recording.sfreq)


def _with_second_copies_aside(events: list[RecordedEvent], sfreq: float) -> list[RecordedEvent]:
    """Set aside repeats of a cue, which could put one trial in both the training and test sets."""
    latest_by_label: dict[str, RecordedEvent] = {}
    for index in sorted(range(len(events)), key=lambda index: events[index].sample):
        event = events[index]
        if event.label and (earlier := latest_by_label.get(event.label)):
            most_apart = 1 if earlier.source == event.source else _DUPLICATE_TOLERANCE_S * sfreq
            if event.sample - earlier.sample <= most_apart:
                events[index] = event._replace(label="", why_no_class=_SECOND_COPY)
                continue
        latest_by_label[event.label] = event
    return events


def with_only_trials(recording: Recording, kept: Sequence[int]) -> Recording:
    """Return a recording with only the trials at the indices ``kept``."""

    def select(per_trial: Sequence[Any]) -> list[Any]:
        return [per_trial[index] for index in kept]

    # Epochs are selected along their first axis. A continuous signal stays whole.
    selection = list(kept) if recording.signals.ndim == 3 else slice(None)
    cue_events = recording.reading.cue_events
    return replace(
        recording,
        signals=recording.signals[selection],
        sensors={name: np.asarray(sensor)[selection] for name, sensor in recording.sensors.items()},
        cues=select(recording.cues),
        labels=select(recording.labels),
        parts=recording.parts and select(recording.parts),  # None stays None
        runs=recording.runs and select(recording.runs),
        reading=replace(recording.reading, cue_events=cue_events and select(cue_events)),
    )
