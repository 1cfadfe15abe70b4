"""The events of users' own files, and their labels."""

import re
import unicodedata
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bciexp.data import graz
from bciexp.data.recording import Discontinuity, RecordedEvent, Recording

IDLE = "the idle level"
_REPEAT = "a second copy of a cue"
WHOLE_NUMBER = re.compile(r"^(-?\d+)[.,]0+$")
"""Such as ``3.0``. Its group is the number without the decimals."""
_BREAK = re.compile(r"(?i)(edge|bad) boundary|boundary|new segment|bad_acq_skip")
_NEVER_A_CLASS = re.compile(r"bad|edge|new segment|boundary|0$")
_BAD_SPAN = re.compile(r"BAD|(?i:bad)(?![a-z])")
REJECTED = "marked as rejected"
_COPY_S = 0.1  # a marker from software may come this long before or after the hardware's


def code_text(value: object) -> str:
    """An event's code as text, in which ``3.0`` is ``3``.

    >>> [code_text(value) for value in (3.0, b"left", "Stimulus/S  1 ", "2,0")]
    ['3', 'left', 'Stimulus/S 1', '2']
    """
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return WHOLE_NUMBER.sub(r"\1", " ".join(text.replace("\0", " ").split()))


def code_key(value: object) -> str:
    """What all spellings of a code have in common, in any letter case and Unicode form."""
    text = re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", code_text(value))
    return unicodedata.normalize("NFC", text).casefold()


def with_graz_housekeeping_aside(events: Sequence[RecordedEvent]) -> list[RecordedEvent]:
    """In a file with a Graz cue, set aside their housekeeping and flag the rejected trials."""
    if not any(own.code in (*graz.CLASSES, graz.UNKNOWN_CUE) for own in events):
        return list(events)
    return [
        event._replace(
            why_no_class=event.why_no_class or graz.HOUSEKEEPING.get(event.code, ""),
            flaw=REJECTED if is_rejected else event.flaw,
        )
        for event, is_rejected in zip(events, _in_rejected_trials(events), strict=True)
    ]


def _in_rejected_trials(events: Sequence[RecordedEvent]) -> list[bool]:
    """For each event, whether its trial holds Graz's code for a rejection.

    A trial lasts from one start code to the next. Without those, it ends with its cue.
    """
    starts = [event.sample for event in events if event.code == graz.TRIAL_START]
    cues = (event.sample for event in events if event.code in (*graz.CLASSES, graz.UNKNOWN_CUE))
    starts = sorted(starts or (cue + 1 for cue in cues))
    trials = [bisect_right(starts, event.sample) for event in events]
    rejected = {n for n, event in zip(trials, events, strict=True) if event.code == graz.REJECTED}
    return [trial in rejected for trial in trials]


def marked_spans(events: Sequence[RecordedEvent], class_codes: Sequence[str]) -> list[range]:
    """The samples that annotations such as ``BAD_blink`` cover, unless those are classes."""
    classes = set(map(code_key, class_codes))
    return [
        range(event.sample, event.sample + max(event.length, 1))
        for event in events
        if _BAD_SPAN.match(event.code) and code_key(event.code) not in classes
        if event.length or not _BREAK.match(event.code)
    ]


def marked_breaks(events: Sequence[RecordedEvent], n_samples: int) -> list[Discontinuity]:
    """Where markers say that the recorder paused, or that two recordings were joined."""
    samples = {
        own.sample
        for own in events
        if (_BREAK.match(own.code) or (own.code == graz.NEW_RUN and own.why_no_class))
        and 0 < own.sample < n_samples - 1
    }
    return [Discontinuity(sample, "a pause") for sample in sorted(samples)]


def relabelled(recording: Recording, meanings: Mapping[Any, str] | None) -> Recording:
    """With only the events that `labelled` gives a label."""
    events = labelled(recording, meanings)
    labels = [own.label for own in events]
    reading = replace(recording.reading, events=events, cue_events=events)
    whole = replace(recording, labels=labels, reading=reading)
    return only(whole, [index for index, label in enumerate(labels) if label])


def labelled(recording: Recording, meanings: Mapping[Any, str] | None) -> list[RecordedEvent]:
    """The events of a recording as stored, each with its label in a map, if it is in it.

    Without a map, the label is its own code, but for 0 and bad spans. A key matches in any letter
    case, and ``1`` or ``S 1`` matches BrainVision's ``Stimulus/S  1``.
    """
    wanted = {code_key(code): str(label) for code, label in (meanings or {}).items()}
    is_cut, events = recording.signals.ndim == 3, []
    for event in recording.reading.events:
        code = code_key(event.code)
        if wanted:
            spellings = (own for name in (event.code, *event.aliases) for own in _spellings(name))
            label = next((wanted[own] for own in spellings if own in wanted), "")
        else:
            label = "" if not is_cut and _NEVER_A_CLASS.match(code) else code
        aside = "a bad span or a pause" if code != "0" and _NEVER_A_CLASS.match(code) else ""
        events.append(
            event._replace(label=label, why_no_class=event.why_no_class or ("" if label else aside))
        )
    return events if is_cut else _with_repeats_aside(events, recording.sfreq)


class Classes(NamedTuple):
    """``every`` label, and the ``usual`` ones, which are no housekeeping."""

    every: list[str]
    usual: list[str]


def classes_of(events: Sequence[RecordedEvent]) -> Classes:
    """Of `labelled` events."""
    return Classes(
        sorted({own.label for own in events} - {""}),
        sorted({own.label for own in events if not own.why_no_class} - {""}),
    )


def only(recording: Recording, kept: Sequence[int]) -> Recording:
    """With the trials at these positions."""
    trials = list(kept) if recording.signals.ndim == 3 else slice(None)
    events = recording.reading.cue_events
    return replace(
        recording,
        signals=recording.signals[trials],
        sensors={name: np.asarray(own)[trials] for name, own in recording.sensors.items()},
        cues=[recording.cues[index] for index in kept],
        labels=[recording.labels[index] for index in kept],
        parts=recording.parts and [recording.parts[index] for index in kept],
        runs=recording.runs and [recording.runs[index] for index in kept],
        reading=replace(recording.reading, cue_events=events and [events[index] for index in kept]),
    )


def has_cues(events: Sequence[RecordedEvent], codes: Sequence[str]) -> bool:
    """Whether some have one of the ``codes``, or without those, whether any class recurs."""
    if wanted := set(map(code_key, codes)):
        names = {name for own in events for name in (own.code, *own.aliases)}
        return any(wanted.intersection(_spellings(name)) for name in names)
    keys = [code_key(own.code) for own in events if own.code and not own.why_no_class]
    keys = [key for key in keys if not _NEVER_A_CLASS.match(key)]
    return len(set(keys)) < len(keys)


def with_duplicate_triggers_aside(
    events: Sequence[RecordedEvent], sfreq: float
) -> list[RecordedEvent]:
    """Set aside a trigger's code if annotations of another name mark the very same moments."""
    marks: dict[tuple[bool, str], list[int]] = {}
    for event in events:
        marks.setdefault((bool(event.source), code_key(event.code)), []).append(event.sample)
    annotations = {key: samples for (is_signal, key), samples in marks.items() if not is_signal}
    duplicates = {
        code
        for (is_signal, code), samples in marks.items()
        if is_signal and code not in annotations
        for others in annotations.values()
        if len(others) == len(samples)
        and np.abs(np.subtract(others, samples)).max() <= _COPY_S * sfreq
    }
    return [
        own._replace(why_no_class=own.why_no_class or _REPEAT)
        if own.source and code_key(own.code) in duplicates
        else own
        for own in events
    ]


def _spellings(name: str) -> tuple[str, str, str]:
    code = code_key(name)
    return code, code.rpartition("/")[2], re.sub(r"^stimulus/s ?(?=\d+$)", "", code)


def _with_repeats_aside(events: list[RecordedEvent], sfreq: float) -> list[RecordedEvent]:
    """Of a cue that is stored twice, the first counts. Or else one trial could train and test."""
    last: dict[str, RecordedEvent] = {}
    for index, event in sorted(enumerate(events), key=lambda pair: pair[1].sample):
        if earlier := event.label and last.get(event.label):
            reach = 1 if earlier.source == event.source else _COPY_S * sfreq
            if event.sample - earlier.sample <= reach:
                events[index] = event._replace(label="", why_no_class=_REPEAT)
                continue
        last[event.label] = event
    return events
