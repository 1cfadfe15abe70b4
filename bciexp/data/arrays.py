"""Recordings from arrays of cut trials."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bciexp.data.contents import Contents, Signal
from bciexp.data.electrodes import numbered_channels, standard_name
from bciexp.data.events import code_text
from bciexp.data.recording import ADDRESS, RecordedEvent, Recording, Run, is_rate
from bciexp.data.units import MICROVOLTS, Unit, unit_named
from bciexp.errors import DataError

ADDRESS_NAMES = {
    key: tuple(word + end for word in words for end in ("", "s", "_id", "_ids"))
    for key, words in zip(
        ADDRESS, (("subject", "participant", "subj"), ("session",), ("run",)), strict=True
    )
}
"""What arrays and columns of each trial's subject, session and run are called, in lower case."""


def cut_recordings(
    X: Any,
    y: Any,
    sfreq: float,
    channels: Sequence[str] | None,
    addresses: Sequence[Any],
    tmin: float,
    unit: Unit,
    name: object,
) -> dict[Run, Recording]:
    """Cut trials, divided by their subjects, sessions and runs."""
    X, y = np.asarray(X), np.ravel(y)
    if X.ndim != 3 or X.dtype.kind not in "iuf" or len(y) != len(X) or not X.size:
        raise DataError(
            f"{name}: X is {X.dtype} {X.shape} and y is {y.shape}. X must be numbers as trials by "
            "channels by samples, with a label in y for each trial"
        )
    if any(np.size(own) not in (1, len(X)) for own in addresses):
        raise DataError(f"{name}: give one subject, session and run, or one for each trial of X")
    if (known_unit := unit_named(unit)) is None or not is_rate(sfreq):
        cause = f"{name}: the rate is {sfreq:g} Hz and the unit {unit!r}"
        raise DataError(f"{cause}. Give a rate above 0, and uV, mV or V")
    swapped_note = (
        f"X has {X.shape[1]} channels of {X.shape[2]} samples. Are its last two axes swapped?"
    )
    if channels is not None and len(channels) != X.shape[1]:
        cure = swapped_note if len(channels) == X.shape[2] else f"X has {X.shape[1]}. Name each one"
        raise DataError(f"{name}: {len(channels)} channels are named, but {cure}")
    labels = np.array(["" if pd.isna(label) else code_text(label) for label in y])
    numbered = numbered_channels(X.shape[1])
    names = numbered if channels is None else [standard_name(code_text(c)) for c in channels]
    keys = [list(map(identifier, np.broadcast_to(np.ravel(own), len(X)))) for own in addresses]
    groups = pd.Series(range(len(X))).groupby(
        [pd.Series(key, dtype=object) for key in keys], sort=False
    )
    return {
        Run(identifier(subject), identifier(session), identifier(run)): Recording(
            X[rows.to_numpy()] * np.float64(MICROVOLTS[known_unit]),
            float(sfreq),
            names,
            [round(-tmin * sfreq)] * len(rows),
            labels[rows.to_numpy()].tolist(),
            notes=[swapped_note] if channels is None and X.shape[1] > X.shape[2] else [],
        )
        for (subject, session, run), rows in groups
    }


def contents_of_trials(recording: Recording) -> Contents:
    """One of the `cut_recordings`, as the reader of a file would report it."""
    signals = [Signal(name, recording.signals[:, i]) for i, name in enumerate(recording.channels)]
    events = list(map(RecordedEvent, recording.cues, recording.labels))
    return Contents("", recording.sfreq, signals, events, notes=recording.notes)


def identifier(value: object) -> int | str:
    """The id of a subject, a session or a run: a number if it is all digits, or else its text.

    >>> [identifier(value) for value in ("007", 7.0, "1.0", "1.10", "1_2")]
    [7, 7, '1.0', '1.10', '1_2']
    """
    text = value.strip() if isinstance(value, str) else code_text(value)
    text = unicodedata.normalize("NFC", text)
    return int(text) if text.isdecimal() and len(text) < 16 else text
