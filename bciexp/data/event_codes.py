"""What the codes of a file's events mean: a class, housekeeping, a pause or a bad span.

A user's recording first has all of its file's events as cues. `relabelled` then applies the setting
`events`, and keeps the cues that have a class. An event that is *set aside* has a ``why_no_class``,
and becomes a class only if that setting names it.
"""

import re
import unicodedata
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bciexp.data.recording import Discontinuity, RecordedEvent, Recording

IDLE = "the idle level"
"""The ``why_no_class`` of the event at which a trigger signal returns to rest."""
REJECTED = "marked as rejected"
"""The ``flaw`` of an event whose trial the file rejects."""
WHOLE_NUMBER = re.compile(r"^(-?\d+)[.,]0+$")
"""Matches a text such as ``3.0``. Its group is the number without the decimals."""

_SECOND_COPY = "a second copy of a cue"
_COPY_S = 0.1  # a marker from software may come this long before or after the hardware's
_BREAK_CODE = re.compile(r"(?i)(edge|bad) boundary|boundary|new segment|bad_acq_skip")
_BAD_SPAN_CODE = re.compile(r"BAD|(?i:bad)(?![a-z])")
_NEVER_A_CLASS = re.compile(r"bad|edge|new segment|boundary|0$")

# The GDF standard has a table of codes, which the Graz datasets and OpenViBE use.
GRAZ_CLASSES = {"769": "left_hand", "770": "right_hand", "771": "feet", "772": "tongue"}
_GRAZ_TRIAL_START = "768"
_GRAZ_UNKNOWN_CUE = "783"
_GRAZ_REJECTION = "1023"
_GRAZ_NEW_RUN = "32766"
_GRAZ_CUES = (*GRAZ_CLASSES, _GRAZ_UNKNOWN_CUE)
_GRAZ_HOUSEKEEPING = {
    "276": "rest with open eyes",
    "277": "rest with closed eyes",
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


def code_key(value: object) -> str:
    """Return the form in which codes are compared, whatever their case or decimal mark.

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


def has_cues(events: Sequence[RecordedEvent], codes: Sequence[str]) -> bool:
    """Tell whether any event has one of the ``codes``, or without those, whether a class recurs."""
    if codes:
        wanted = set(map(code_key, codes))
        return any(wanted.intersection(_keys_of(event)) for event in events)
    keys = [code_key(event.code) for event in events if event.code and not event.why_no_class]
    keys = [key for key in keys if not _NEVER_A_CLASS.match(key)]
    return len(set(keys)) < len(keys)


def with_graz_housekeeping_aside(events: Sequence[RecordedEvent]) -> list[RecordedEvent]:
    """In a file with Graz's cues, set aside its other codes, and flag the rejected trials."""
    if not any(event.code in _GRAZ_CUES for event in events):
        return list(events)
    return [
        event._replace(
            why_no_class=event.why_no_class or _GRAZ_HOUSEKEEPING.get(event.code, ""),
            flaw=REJECTED if is_rejected else event.flaw,
        )
        for event, is_rejected in zip(events, _in_rejected_trials(events), strict=True)
    ]


def _in_rejected_trials(events: Sequence[RecordedEvent]) -> list[bool]:
    """Tell for each event whether its trial holds Graz's code for a rejection.

    A trial lasts from one start code to the next. Without start codes, it ends with its cue.
    """
    starts = sorted(event.sample for event in events if event.code == _GRAZ_TRIAL_START)
    if not starts:
        starts = sorted(event.sample + 1 for event in events if event.code in _GRAZ_CUES)
    rejected_trials = {
        bisect_right(starts, event.sample) for event in events if event.code == _GRAZ_REJECTION
    }
    return [bisect_right(starts, event.sample) in rejected_trials for event in events]


def with_duplicate_triggers_aside(
    events: Sequence[RecordedEvent], sfreq: float
) -> list[RecordedEvent]:
    """Set aside a trigger's code if annotations of another name mark the very same moments."""
    annotations: dict[str, list[int]] = defaultdict(list)
    triggers: dict[str, list[int]] = defaultdict(list)
    for event in events:
        samples_by_code = triggers if event.source else annotations
        samples_by_code[code_key(event.code)].append(event.sample)

    def coincide(samples: list[int], others: list[int]) -> bool:
        if len(samples) != len(others):
            return False
        return bool(np.abs(np.subtract(samples, others)).max() <= _COPY_S * sfreq)

    duplicates = {
        code
        for code, samples in triggers.items()
        if code not in annotations
        and any(coincide(samples, others) for others in annotations.values())
    }
    return [
        event._replace(why_no_class=event.why_no_class or _SECOND_COPY)
        if event.source and code_key(event.code) in duplicates
        else event
        for event in events
    ]


def marked_spans(events: Sequence[RecordedEvent], class_codes: Sequence[str]) -> list[range]:
    """Return the samples that annotations such as ``BAD_blink`` cover, unless those are classes."""
    classes = set(map(code_key, class_codes))
    spans = []
    for event in events:
        is_bad = _BAD_SPAN_CODE.match(event.code) and code_key(event.code) not in classes
        is_mere_break = not event.length and _BREAK_CODE.match(event.code)
        if is_bad and not is_mere_break:
            spans.append(range(event.sample, event.sample + max(event.length, 1)))
    return spans


def marked_breaks(events: Sequence[RecordedEvent], n_samples: int) -> list[Discontinuity]:
    """Find where markers say that the recorder paused, or that two recordings were joined."""
    samples = set()
    for event in events:
        starts_graz_run = event.code == _GRAZ_NEW_RUN and event.why_no_class
        if (_BREAK_CODE.match(event.code) or starts_graz_run) and 0 < event.sample < n_samples - 1:
            samples.add(event.sample)
    return [Discontinuity(sample, "a pause") for sample in sorted(samples)]


def relabelled(recording: Recording, meanings: Mapping[Any, str] | None) -> Recording:
    """Label a recording's cues as `labelled_events` does, and drop those that get no label."""
    events = labelled_events(recording, meanings)
    labels = [event.label for event in events]
    reading = replace(recording.reading, events=events, cue_events=events)
    recording = replace(recording, labels=labels, reading=reading)
    return with_only_trials(recording, [index for index, label in enumerate(labels) if label])


def labelled_events(
    recording: Recording, meanings: Mapping[Any, str] | None
) -> list[RecordedEvent]:
    """Return all events of a recording's file, with the labels that ``meanings`` gives their codes.

    Without ``meanings``, an event's label is its code. Then 0, pauses and bad spans get no label.
    """
    labels = {code_key(code): str(label) for code, label in (meanings or {}).items()}
    is_cut = recording.signals.ndim == 3
    events = []
    for event in recording.reading.events:
        code = code_key(event.code)
        is_never_a_class = _NEVER_A_CLASS.match(code)
        if labels:
            label = next((labels[key] for key in _keys_of(event) if key in labels), "")
        else:
            label = "" if is_never_a_class and not is_cut else code
        why_no_class = event.why_no_class
        if is_never_a_class and code != "0" and not (label or why_no_class):
            why_no_class = "a bad span or a pause"
        events.append(event._replace(label=label, why_no_class=why_no_class))
    return events if is_cut else _with_second_copies_aside(events, recording.sfreq)


def _with_second_copies_aside(events: list[RecordedEvent], sfreq: float) -> list[RecordedEvent]:
    """Keep only the first of a cue that is stored twice. Or else one trial could train and test."""
    latest_by_label: dict[str, RecordedEvent] = {}
    for index in sorted(range(len(events)), key=lambda index: events[index].sample):
        event = events[index]
        if event.label and (earlier := latest_by_label.get(event.label)):
            reach = 1 if earlier.source == event.source else _COPY_S * sfreq
            if event.sample - earlier.sample <= reach:
                events[index] = event._replace(label="", why_no_class=_SECOND_COPY)
                continue
        latest_by_label[event.label] = event
    return events


class EventClasses(NamedTuple):
    """The classes that events offer: ``every`` label, and the ``usual`` ones, not set aside."""

    every: list[str]
    usual: list[str]


def classes_of(events: Sequence[RecordedEvent]) -> EventClasses:
    """Collect the labels of events that come from `labelled_events`."""
    return EventClasses(
        every=sorted({event.label for event in events} - {""}),
        usual=sorted({event.label for event in events if not event.why_no_class} - {""}),
    )


def with_only_trials(recording: Recording, kept: Sequence[int]) -> Recording:
    """Return a recording with only the trials at the positions ``kept``."""

    def kept_of(per_trial: Sequence[Any]) -> list[Any]:
        return [per_trial[index] for index in kept]

    rows = list(kept) if recording.signals.ndim == 3 else slice(None)
    cue_events = recording.reading.cue_events
    return replace(
        recording,
        signals=recording.signals[rows],
        sensors={name: np.asarray(samples)[rows] for name, samples in recording.sensors.items()},
        cues=kept_of(recording.cues),
        labels=kept_of(recording.labels),
        parts=recording.parts and kept_of(recording.parts),
        runs=recording.runs and kept_of(recording.runs),
        reading=replace(recording.reading, cue_events=cue_events and kept_of(cue_events)),
    )
