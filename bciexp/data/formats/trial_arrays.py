"""Trials that come as arrays, from an NPZ file or from a program that calls `from_arrays`."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bciexp.data.contents import Contents, Signal
from bciexp.data.electrodes import numbered_channels, standard_name
from bciexp.data.event_codes import code_text
from bciexp.data.recording import RecordedEvent, Recording, Run, is_rate
from bciexp.data.units import MICROVOLTS, VoltageUnit, unit_named
from bciexp.errors import DataError
from bciexp.findings import Finding


def _with_endings(*words: str) -> tuple[str, ...]:
    return tuple(word + ending for word in words for ending in ("", "s", "_id", "_ids"))


ADDRESS_NAMES = {
    "subject": _with_endings("subject", "participant", "subj"),
    "session": _with_endings("session"),
    "run": _with_endings("run"),
}
"""What arrays and columns of each trial's subject, session and run are called, in lower case."""


def cut_recordings(
    X: Any,
    y: Any,
    sfreq: float,
    channels: Sequence[str] | None,
    addresses: Sequence[Any],
    tmin: float,
    unit: VoltageUnit,
    name: object,
) -> dict[Run, Recording]:
    """Check arrays of cut trials, and divide them into one recording for each run.

    Parameters
    ----------
    X : (n_trials, n_channels, n_samples), in ``unit``
    y : (n_trials,), the labels
    addresses : the subjects, the sessions and the runs. Each is one value, or one for each trial.
    tmin : the time of a trial's first sample, in seconds from its cue
    name : where the arrays come from, for messages
    """
    X, y = np.asarray(X), np.ravel(y)
    if X.ndim != 3 or X.dtype.kind not in "iuf" or len(y) != len(X) or not X.size:
        raise DataError(
            f"{name}: X is {X.dtype} {X.shape} and y is {y.shape}. X must be numbers as trials by "
            "channels by samples, with a label in y for each trial"
        )
    n_trials, n_channels, n_samples = X.shape
    if any(np.size(ids) not in (1, n_trials) for ids in addresses):
        raise DataError(f"{name}: give one subject, session and run, or one for each trial of X")
    standard_unit = unit_named(unit)
    if standard_unit is None or not is_rate(sfreq):
        cause = f"{name}: the rate is {sfreq:g} Hz and the unit {unit!r}"
        raise DataError(f"{cause}. Give a rate above 0, and uV, mV or V")
    swapped = f"X has {n_channels} channels of {n_samples} samples. Are its last two axes swapped?"
    if channels is None:
        names = numbered_channels(n_channels)
        findings = [Finding("guessed_axes", swapped)] if n_channels > n_samples else []
    elif len(channels) == n_channels:
        names = [standard_name(code_text(channel)) for channel in channels]
        findings = []
    else:
        cure = swapped if len(channels) == n_samples else f"X has {n_channels}. Name each one"
        raise DataError(f"{name}: {len(channels)} channels are named, but {cure}")
    labels = ["" if pd.isna(label) else code_text(label) for label in y]
    return {
        run: Recording(
            X[rows] * np.float64(MICROVOLTS[standard_unit]),
            float(sfreq),
            channels=names,
            cues=[round(-tmin * sfreq)] * len(rows),
            labels=[labels[row] for row in rows],
            findings=findings,
        )
        for run, rows in _rows_by_run(addresses, n_trials).items()
    }


def _rows_by_run(addresses: Sequence[Any], n_trials: int) -> dict[Run, list[int]]:
    subjects, sessions, runs = (np.broadcast_to(np.ravel(ids), n_trials) for ids in addresses)
    rows = defaultdict(list)
    for row in range(n_trials):
        run = Run(identifier(subjects[row]), identifier(sessions[row]), identifier(runs[row]))
        rows[run].append(row)
    return rows


def contents_of_trials(recording: Recording) -> Contents:
    """Turn one of the `cut_recordings` into contents, to be checked as a file's are."""
    signals = [
        Signal(name, recording.signals[:, row]) for row, name in enumerate(recording.channels)
    ]
    events = list(map(RecordedEvent, recording.cues, recording.labels))
    return Contents("", recording.sfreq, signals, events, findings=recording.findings)


def identifier(value: object) -> int | str:
    """Return the id of a subject, a session or a run: a number if it is all digits, or else text.

    >>> [identifier(value) for value in ("007", 7.0, "1.0", "1.10", "1_2")]
    [7, 7, '1.0', '1.10', '1_2']
    """
    text = value.strip() if isinstance(value, str) else code_text(value)
    text = unicodedata.normalize("NFC", text)
    return int(text) if text.isdecimal() and len(text) < 16 else text
