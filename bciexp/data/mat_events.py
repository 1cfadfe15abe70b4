"""The labels and the cues among the variables of a MAT file."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bciexp.data.contents import Contents, Signal
from bciexp.data.events import REJECTED, code_text
from bciexp.data.mat_variables import (
    TIMES,
    SignalArray,
    Variables,
    is_numeric,
    is_text,
    variables_named,
)
from bciexp.data.recording import RecordedEvent
from bciexp.data.triggers import trigger_events
from bciexp.dsp import Array
from bciexp.errors import DataError, unknown

Labels = list[tuple[str, Array]]
"""Variables that may hold the classes, best first, each (n,)."""

_LABELS = (
    r"y|y_dec|(class|true|trial)?_?labels?|classes|targets?|trialinfo|events?\.type|typ|markers?|"
    r"trig(gers?)?|(\w+_)?events?|stim"
)
_POSITIONS = r"pos|trial|t|onsets?|cues?|trig|events?\.latency|mrk\.time"
_REJECTED = r"(is_?)?(art[ie]facts?|rejected|bad_?trials?)"
_CLASS_NAMES = r"class_?names?|classes"


def label_lists(nearby: Variables, asked: str | None, channels: object, file: object) -> Labels:
    """The variable ``asked`` for, or those named like labels. The channels' names are none."""
    found = (
        (key, _codes(key, own))
        for key, own in variables_named(nearby, re.escape(asked) if asked else _LABELS)
    )
    labels = [(key, own) for key, own in found if own.ndim == 1 and own.tolist() != channels]
    if asked and not labels:
        lists = (key for key, own in nearby.items() if _codes(key, own).ndim == 1)
        raise DataError(f"{file} has {unknown('list of labels', asked, lists)}")
    return labels


def with_labels(contents: Contents, array: SignalArray, labels: Labels, classes: Any) -> Contents:
    """Of trials that are stored cut. ``classes`` are those that an axis gives, if there is one."""
    count, length = contents.signals[0].samples.shape
    fitting = [(key, own) for key, own in labels if len(own) == count]
    key, codes = fitting[0] if fitting else ("", [""] * count if classes is None else classes)
    cues = np.zeros(count, int)
    for _, times in variables_named(array.nearby, TIMES):
        if is_numeric(times) and times.shape in ((length,), (count, length)):
            has_zero = (times[..., 0] < 0) & (times[..., -1] > 0)
            cues = cues + np.where(has_zero, np.abs(times).argmin(axis=-1), 0)
            break
    codes = [array.label] * count if array.label else codes
    return replace(contents, events=_events(cues.tolist(), codes, key, array.nearby), source=key)


def with_cues(contents: Contents, array: SignalArray, labels: Labels) -> Contents:
    """From positions that count from 1 with a label for each, or from a code for every sample."""
    for key, codes in labels:
        if len(codes) == contents.n_samples and is_numeric(codes):
            if array.label:
                marks = trigger_events(codes.astype(float), key, contents.sfreq)
                events = [own._replace(code=array.label) for own in marks if not own.why_no_class]
                return replace(contents, events=events, source=key)
            trigger = Signal(key, codes.astype(float), "trigger", "a trigger signal")
            return replace(contents, signals=[*contents.signals, trigger])
        for name, own in variables_named(array.nearby, _POSITIONS):
            fits = name != key and is_numeric(own) and own.shape == codes.shape and own.size
            if fits and own.min() >= 0 and contents.sfreq < own.max() < 1e12:
                # The Berlin toolbox gives milliseconds.
                places = own * (contents.sfreq / 1000 if name.endswith("time") else 1.0) - 1
                events = _events(np.round(places).astype(int).tolist(), codes, key, array.nearby)
                return replace(contents, events=events, source=key)
    return replace(contents, events=[RecordedEvent(0, array.label)] if array.label else [])


def _events(samples: Sequence[int], codes: Any, key: str, nearby: Variables) -> list[RecordedEvent]:
    """Where the classes have names, 1 is the first of them."""
    lists = (
        own for _, own in variables_named(nearby, _CLASS_NAMES) if is_text(own) and own.ndim == 1
    )
    names = {str(number): name for number, name in enumerate(next(lists, []), 1)}
    texts = ["" if code != code else code_text(code) for code in codes]
    if not set(texts) - {""} <= set(names):
        names = {}
    flags = (
        marks
        for _, marks in variables_named(nearby, _REJECTED)
        if is_numeric(marks) and marks.shape == (len(texts),) and np.isin(marks, (0, 1)).all()
    )
    flaws = [REJECTED if flag else "" for flag in next(flags, [0] * len(texts))]
    return [
        RecordedEvent(
            sample, code_text(names.get(text, text)), key, (text,) if names else (), flaw=flaw
        )
        for sample, text, flaw in zip(samples, texts, flaws, strict=True)
    ]


def _codes(key: str, values: Array) -> Array:
    """A matrix with a single 1 for each trial gives that one's position, from 1."""
    if not (is_numeric(values) and values.ndim == 2 and values.size):
        return values
    if key.endswith("trialinfo"):  # FieldTrip has the trigger's code first
        return values[:, 0]
    rows = values if values.shape[0] >= values.shape[1] else values.T
    is_marks = np.isin(rows, (0, 1)).all() and (rows.sum(axis=1) == 1).all()
    return rows.argmax(axis=1) + 1 if is_marks else values
