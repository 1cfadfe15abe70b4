"""The events of users' own files, and their labels."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bciexp.io.recording import Recording

_NO_CUE = re.compile(r"bad|edge|new segment|boundary|0$")


def code_text(value: object) -> str:
    """An event's code as text, in which ``3.0`` is ``3``.

    >>> [code_text(value) for value in (3.0, b"left", "Stimulus/S  1 ", "2,0")]
    ['3', 'left', 'Stimulus/S 1', '2']
    """
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", " ".join(text.split()))


def relabelled(recording: Recording, events: Mapping[Any, str] | None) -> Recording:
    """With only the events that `event_labels` gives a label."""
    labels = event_labels(recording, events)
    return only(replace(recording, labels=labels), [i for i, label in enumerate(labels) if label])


def event_labels(recording: Recording, events: Mapping[Any, str] | None) -> list[str]:
    """Each event's label in a map, or "". Without a map, its own code, but for 0 and bad spans.

    A key matches in any letter case, and ``1`` or ``S 1`` matches BrainVision's ``Stimulus/S  1``.
    """
    wanted = {code_text(code).casefold(): str(label) for code, label in (events or {}).items()}
    labels = []
    for code in (code_text(label).casefold() for label in recording.labels):
        short = code.rpartition("/")[2]
        spellings = code, short, re.sub(r"^stimulus/s ?(?=\d+$)", "", code)
        own = "" if recording.signals.ndim == 2 and _NO_CUE.match(code) else code
        labels.append(next((wanted[s] for s in spellings if s in wanted), "") if events else own)
    return labels


def only(recording: Recording, kept: Sequence[int]) -> Recording:
    """With the trials at these positions."""
    trials = list(kept) if recording.signals.ndim == 3 else slice(None)
    return replace(
        recording,
        signals=recording.signals[trials],
        sensors={name: np.asarray(own)[trials] for name, own in recording.sensors.items()},
        cues=[recording.cues[index] for index in kept],
        labels=[recording.labels[index] for index in kept],
        parts=recording.parts and [recording.parts[index] for index in kept],
        runs=recording.runs and [recording.runs[index] for index in kept],
    )
