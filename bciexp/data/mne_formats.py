"""The formats that MNE reads, each with what MNE leaves undone."""

import re
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.data.archive import CutOff, File
from bciexp.data.cnt import read_cnt
from bciexp.data.contents import Contents
from bciexp.data.edf_family import read_edf_family
from bciexp.data.events import code_text
from bciexp.data.mat_files import require_sound_mat, variables_of
from bciexp.data.mne_files import contents_of, path_for_library
from bciexp.data.options import ReadOptions
from bciexp.data.recording import RecordedEvent
from bciexp.data.units import Unit
from bciexp.errors import DataError, counted

_CURE = "Copy it again, or export it in another format"
_OMITTED = re.compile(r"Omitted (\d+) annotation")


def read_through_mne(file: File, options: ReadOptions, form: str) -> Contents:
    with (
        path_for_library(file, _CURE, form) as path,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.filterwarnings("always", _OMITTED.pattern)
        contents = _READERS.get(file.suffix, _any_other)(file, path, options)
        counts = (_OMITTED.match(str(own.message)) for own in caught)
        n_outside = max((int(count[1]) for count in counts if count), default=0)
        if n_outside and file.suffix not in _READERS:
            raise CutOff(f"it ends before {counted(n_outside, 'event')}")
    remarks = list(contents.remarks)
    if n_outside:
        remarks.append(f"{counted(n_outside, 'event')} outside its signal cannot be used")
    return replace(contents, format=contents.format or form, remarks=remarks)


def _contents_in(unit: Unit, instance: Any) -> Contents:
    """Of a format that stores its numbers in this unit."""
    return replace(contents_of(instance, ""), unit=unit)


def _fif(file: File, path: Path, _: ReadOptions) -> Contents:
    import mne

    kind = mne.what(path)
    if kind not in ("raw", "epochs", "unknown"):
        raise DataError(f"{file} holds MNE's {kind}, not a recording. Leave it out with `pattern`")
    read = mne.read_epochs if kind == "epochs" else mne.io.read_raw_fif
    return _contents_in("V", read(path, preload=True))


def _brainvision(file: File, path: Path, _: ReadOptions) -> Contents:
    """The header names the other two files, and renaming the three does not change it."""
    import mne

    header, found, notes = path.read_text("latin-1"), {}, []
    beside = {own.name.casefold(): own for own in path.parent.iterdir()}
    for key, setting in (("DataFile", "data_fname"), ("MarkerFile", "marker_fname")):
        if line := re.search(rf"(?im)^{key} *=(.+)$", header):
            named = line[1].strip().replace("$b", path.stem)
            same_stem = beside.get((path.stem + Path(named).suffix).casefold())
            if (own := beside.get(named.casefold(), same_stem)) is not None:
                found[setting] = own.absolute()
                if same_stem is not None and same_stem != own:
                    notes.append(
                        f"its header names {named}, which is read, and not {same_stem.name}. "
                        f"If that is wrong, correct the header's {key}"
                    )
            elif key == "MarkerFile" and not path.with_name(Path(named).name).exists():
                notes.append(f"its marker file {named} is missing. Copy it into the same folder")
    raw = mne.io.read_raw_brainvision(path, overrides=found, preload=True)
    if markers := found.get("marker_fname"):
        # Nothing but the markers can show that the samples are cut off.
        last = mne.read_annotations(markers, raw.info["sfreq"]).onset.max(initial=0)
        if last * raw.info["sfreq"] > raw.n_times + 2:
            raise CutOff(f"its samples end at {raw.times[-1]:g} s, and its markers at {last:g} s")
    return replace(_contents_in("uV", raw), notes=notes)


def _eeglab(file: File, path: Path, _: ReadOptions) -> Contents:
    import mne

    require_sound_mat(path)
    try:
        return _contents_in("uV", mne.io.read_raw_eeglab(path, preload=True))
    except TypeError as error:
        if "number of trials" not in str(error):
            raise
    found = variables_of(path, ["EEG", "epoch", "trials"])
    found = found.get("EEG", found)
    count, epochs = int(found["trials"]), found.get("epoch")
    numbers = np.column_stack([np.arange(count), np.zeros(count, int), np.ones(count, int)])
    cut = mne.read_epochs_eeglab(path, events=numbers, event_id={"unknown": 1})
    contents = _contents_in("uV", cut)
    if not isinstance(epochs, dict) or "eventtype" not in epochs:
        return contents
    times = epochs.get("eventlatency", [0] * count)
    trials = zip(contents.events, epochs["eventtype"], times, strict=True)
    return replace(contents, events=[_event_at_time_zero(*own) for own in trials])


def _event_at_time_zero(cue: RecordedEvent, kinds: Any, milliseconds: Any) -> RecordedEvent:
    """Of the events in an epoch, the one at its time 0."""
    codes = list(
        map(code_text, [kinds] if isinstance(kinds, str) else np.ravel(np.array(kinds, object)))
    )
    if len(codes) < 2:
        return cue._replace(code="".join(codes))
    distances = np.abs(np.ravel(np.array(milliseconds, float)))
    nearest = [codes[index] for index in np.flatnonzero(distances == np.nanmin(distances))]
    return cue._replace(code=nearest[0], aliases=(*nearest[1:], "/".join(codes)))


def _egi(file: File, path: Path, _: ReadOptions) -> Contents:
    """MNE gives each kind of event as annotations, and again as a signal of ones and zeros."""
    import mne

    with redirect_stdout(None):  # mffpy prints remarks
        contents = _contents_in("uV", mne.io.read_raw_egi(path, preload=True))
    return replace(contents, signals=[own for own in contents.signals if own.kind != "trigger"])


def _any_other(file: File, path: Path, _: ReadOptions) -> Contents:
    import mne

    return _contents_in("uV", mne.io.read_raw(path, preload=True))


_READERS: dict[str, Callable[[File, Path, ReadOptions], Contents]] = {
    **dict.fromkeys((".edf", ".bdf", ".gdf"), read_edf_family),
    **dict.fromkeys((".vhdr", ".ahdr"), _brainvision),
    **dict.fromkeys((".mff", ".raw"), _egi),
    ".fif": _fif,
    ".set": _eeglab,
    ".cnt": read_cnt,
}
