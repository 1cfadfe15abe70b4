"""EEGLAB's ``.set`` files, which are MAT files of a continuous recording or of epochs.

MNE reads the samples. An epoch may hold several events, which MNE joins into one code. Here, its
class is the event at its time 0.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.data.archive import File
from bciexp.data.contents import Contents, ReadOptions
from bciexp.data.event_codes import code_text
from bciexp.data.formats.mat_file import read_variables, require_safe_mat
from bciexp.data.formats.through_mne import contents_of, read_through_mne
from bciexp.data.recording import RecordedEvent


def read_eeglab(file: File, _: ReadOptions) -> Contents:
    """Read a ``.set`` file, with the ``.fdt`` file beside it if that has its samples."""
    return read_through_mne(file, "EEGLAB", _contents)


def _contents(path: Path) -> Contents:
    import mne

    require_safe_mat(path)
    try:
        raw = mne.io.read_raw_eeglab(path, preload=True)
    except TypeError:  # which is how MNE refuses a file of epochs
        return _epochs_contents(path)
    return contents_of(raw, "EEGLAB", unit="uV")


def _epochs_contents(path: Path) -> Contents:
    import mne

    fields = read_variables(path, ["EEG", "epoch", "trials"])
    fields = fields.get("EEG", fields)  # newer versions save the struct's fields as variables
    n_trials = int(fields["trials"])
    # Placeholders keep MNE from working out the events itself.
    placeholders = np.array([[number, 0, 1] for number in range(n_trials)])
    epochs = mne.read_epochs_eeglab(path, events=placeholders, event_id={"unknown": 1})
    contents = contents_of(epochs, "EEGLAB", unit="uV")
    per_epoch = fields.get("epoch")
    if not isinstance(per_epoch, dict) or "eventtype" not in per_epoch:
        return contents
    latencies = per_epoch.get("eventlatency", [0] * n_trials)
    trials = zip(contents.events, per_epoch["eventtype"], latencies, strict=True)
    events = [_with_code_at_time_zero(cue, types, times) for cue, types, times in trials]
    return replace(contents, events=events)


def _with_code_at_time_zero(cue: RecordedEvent, types: Any, milliseconds: Any) -> RecordedEvent:
    """Give an epoch's cue the code of its event nearest to time 0. MNE's code becomes an alias."""
    types = [types] if isinstance(types, str) else np.ravel(np.array(types, object))
    codes = list(map(code_text, types))
    if len(codes) < 2:
        return cue._replace(code="".join(codes))
    distances = np.abs(np.ravel(np.array(milliseconds, float)))
    nearest = [codes[index] for index in np.flatnonzero(distances == np.nanmin(distances))]
    return cue._replace(code=nearest[0], aliases=(*nearest[1:], "/".join(codes)))
