"""Read epochs that come as arrays, from an NPZ file or from a call of `from_arrays`.

The arrays of an NPZ file are found by their names, and never unpickled.
"""

import io
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bciexp.data.archive import File, most_unpacked
from bciexp.data.contents import Contents, ReadOptions, Signal
from bciexp.data.electrodes import numbered_channels, standard_name
from bciexp.data.event_codes import code_text
from bciexp.data.recording import (
    ADDRESS,
    MICROVOLTS,
    RecordedEvent,
    Recording,
    Run,
    VoltageUnit,
    is_rate,
    unit_named,
)
from bciexp.dsp import Array
from bciexp.errors import DataError, listing
from bciexp.findings import Finding
from bciexp.memory import size_text

_MAX_ID_DIGITS = 15  # a float holds this many digits exactly
_MAX_TMIN_S = 1e6  # a larger tmin is taken as a damaged value
_SUFFIXES = ("", "s", "_id", "_ids")
ADDRESS_NAMES = {
    "subject": [word + end for word in ("subject", "participant", "subj") for end in _SUFFIXES],
    "session": ["session" + end for end in _SUFFIXES],
    "run": ["run" + end for end in _SUFFIXES],
}
"""The usual lower-case names of the arrays or columns that hold subject, session and run ids."""


def recordings_of_epochs(
    X: Any,
    y: Any,
    sfreq: float,
    channels: Sequence[str] | None,
    addresses: Sequence[Any],
    tmin: float,
    unit: VoltageUnit,
    name: object,
) -> dict[Run, Recording]:
    """Validate arrays of already cut epochs, and group them into one `Recording` per run.

    Parameters
    ----------
    X : (n_trials, n_channels, n_samples), in ``unit``
    y : (n_trials,), the labels
    addresses : ``[subjects, sessions, runs]``, each a single id or an array (n_trials,) of ids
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
    hint = f"X has {n_channels} channels of {n_samples} samples. Are its last two axes swapped?"
    if channels is None:
        names = numbered_channels(n_channels)
        findings = [Finding("guessed_axes", hint)] if n_channels > n_samples else []
    elif len(channels) == n_channels:
        names = [standard_name(code_text(channel)) for channel in channels]
        findings = []
    else:
        cure = hint if len(channels) == n_samples else f"X has {n_channels}. Name each one"
        raise DataError(f"{name}: {len(channels)} channels are named, but {cure}")
    labels = ["" if pd.isna(label) else code_text(label) for label in y]  # "" is unlabelled
    trials_by_run = defaultdict(list)
    id_columns = (np.broadcast_to(np.ravel(ids), n_trials) for ids in addresses)
    for trial, (subject, session, run) in enumerate(zip(*id_columns, strict=True)):
        trials_by_run[Run(identifier(subject), identifier(session), identifier(run))].append(trial)
    return {
        run: Recording(
            X[trials] * np.float64(MICROVOLTS[standard_unit]),
            float(sfreq),
            channels=names,
            cues=[round(-tmin * sfreq)] * len(trials),
            labels=[labels[trial] for trial in trials],
            findings=findings,
        )
        for run, trials in trials_by_run.items()
    }


def contents_of_trials(recording: Recording) -> Contents:
    """Turn a recording of epochs into `Contents`, so that it gets the same checks as a file."""
    signals = list(map(Signal, recording.channels, recording.signals.swapaxes(0, 1)))
    events = list(map(RecordedEvent, recording.cues, recording.labels))
    return Contents("", recording.sfreq, signals, events, findings=recording.findings)


def identifier(value: object) -> int | str:
    """Return the id of a subject, a session or a run: a number if it is all digits, or else text.

    >>> [identifier(value) for value in ("007", 7.0, "1.0", "1.10", "1_2")]
    [7, 7, '1.0', '1.10', '1_2']
    """
    text = value.strip() if isinstance(value, str) else code_text(value)
    text = unicodedata.normalize("NFC", text)
    return int(text) if text.isdecimal() and len(text) <= _MAX_ID_DIGITS else text


_NPZ_CURE = "Save it again, or leave it out"
_USUAL_NAMES: dict[str, Sequence[str]] = {
    "x": ("x", "data", "epochs"),
    "y": ("y", "labels", "label"),
    "sfreq": ("sfreq", "fs", "srate", "sampling_rate"),
    "tmin": ("tmin",),
    "channels": ("channels", "ch_names", "channel_names"),
    **ADDRESS_NAMES,
}
"""For each role that an array can have, the lower-case names that it may be stored under."""


def read_npz(file: File, options: ReadOptions) -> dict[Run, Contents]:
    """Read an NPZ file's trials, grouped by run. An id that the file does not give is empty."""
    stored_names, arrays = _load_npz(file)
    try:
        sfreq = float(np.ravel(arrays.get("sfreq", options.sfreq or 0))[0])
        tmin = float(np.ravel(arrays.get("tmin", 0))[0])
    except (ValueError, TypeError, IndexError) as error:
        raise DataError(f"{file} cannot be read: {error}. {_NPZ_CURE}") from None
    if "x" not in arrays or not is_rate(sfreq) or not abs(tmin) < _MAX_TMIN_S:  # NaN fails too
        raise DataError(
            f"{file} holds {listing(stored_names)}. It needs X, with trials by channels by "
            "samples, and a rate in sfreq or in the dataset's settings"
        )
    recordings = recordings_of_epochs(
        X=arrays["x"],
        y=arrays.get("y", [""] * len(np.atleast_1d(arrays["x"]))),  # unlabelled by default
        sfreq=sfreq,
        channels=np.ravel(arrays["channels"]).tolist() if "channels" in arrays else None,
        addresses=[arrays.get(field, "") for field in ADDRESS],
        tmin=tmin,
        unit=options.unit or "uV",
        name=file,
    )
    remarks = []
    used_names = _names_by_role(stored_names).values()
    if unread := [name for name in stored_names if name not in used_names]:
        text = f"it is read without {listing(unread)}. Known names are {listing(_USUAL_NAMES)}"
        remarks.append(Finding("unused_arrays", text, "remark"))
    runs = {}
    for run, recording in recordings.items():
        contents = contents_of_trials(recording).with_findings(*remarks)
        runs[run] = replace(contents, format="NPZ", is_rate_assumed="sfreq" not in arrays)
    return runs


def _load_npz(file: File) -> tuple[list[str], dict[str, Array]]:
    """Return the names of all arrays in a file, and the arrays that have a role, by that role."""
    content = file.read(_NPZ_CURE)
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            size = sum(member.file_size for member in archive.zip.filelist)
            if size > most_unpacked():  # the size limit in bytes, against zip bombs
                raise MemoryError(f"it unpacks to {size_text(size)}")
            names = list(archive)
            return names, {role: archive[name] for role, name in _names_by_role(names).items()}
    except ValueError:  # NumPy refused to unpickle
        raise DataError(
            f"{file} cannot be read: it is no archive of plain arrays. Save it with np.savez, and "
            "text as np.array(..., dtype=str)"
        ) from None
    except Exception as error:  # zipfile and NumPy raise many kinds
        raise DataError(f"{file} cannot be read: {error}. {_NPZ_CURE}") from None


def _names_by_role(stored_names: list[str]) -> dict[str, str]:
    """Map each role in `_USUAL_NAMES` to the name of the file's array for it, if there is one."""
    by_lower_case = {name.lower(): name for name in stored_names}
    roles = {}
    for role, usual_names in _USUAL_NAMES.items():
        if present := [name for name in usual_names if name in by_lower_case]:
            roles[role] = by_lower_case[present[0]]
    return roles
