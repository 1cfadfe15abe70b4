"""The formats that are read, and which reader each one gets."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from bciexp.data import bci2000
from bciexp.data.archive import File
from bciexp.data.contents import WHOLE, Contents, by_address
from bciexp.data.continuous_csv import read_continuous
from bciexp.data.devices import recognised_device
from bciexp.data.fif import outline_of
from bciexp.data.mat_arrays import read_mat
from bciexp.data.mne_formats import read_through_mne
from bciexp.data.npz import read_npz
from bciexp.data.options import ReadOptions
from bciexp.data.recording import Run
from bciexp.data.signal_kinds import with_kinds
from bciexp.data.xdf import read_xdf
from bciexp.errors import DataError, listing


class Format(NamedTuple):
    """``starts`` are the ways in which such a file may begin."""

    name: str
    starts: tuple[bytes, ...] = (b"",)


_TABLE = Format("table")
FORMATS = {
    ".edf": Format("EDF", (b"0", b" ")),
    ".bdf": Format("BDF", (b"\xffBIOSEMI", b"0")),
    ".gdf": Format("GDF", (b"GDF",)),
    ".fif": Format("FIF", (b"\0\0\0\x64",)),
    ".vhdr": Format("BrainVision"),
    ".set": Format("EEGLAB"),
    ".npz": Format("NPZ"),
    ".csv": _TABLE,
    ".tsv": _TABLE,
    ".txt": _TABLE,
    ".easy": _TABLE,
    ".xdf": Format("XDF", (b"XDF:",)),
    ".xdfz": Format("XDF", (b"XDF:",)),
    ".mat": Format("MAT"),
    ".dat": Format("BCI2000", bci2000.SIGNATURES),
    ".cnt": Format("Neuroscan or ANT"),
    ".mff": Format("EGI"),
    ".raw": Format("EGI", (b"\0\0\0",)),
    ".ahdr": Format("BrainVision"),
    ".cdt": Format("Curry"),
    ".dap": Format("Curry"),
    ".nedf": Format("NEDF"),
    ".lay": Format("Persyst"),
    ".nxe": Format("eXimia"),
    ".data": Format("Nicolet"),
    ".eeg": Format("Nihon Kohden", (b"EEG-", b"QI-", b"DAE-")),
}
KNOWN_SUFFIXES = listing(FORMATS, len(FORMATS))
TABLES = tuple(suffix for suffix, own in FORMATS.items() if own is _TABLE)

_OWN_READERS: dict[str, Callable[[File, ReadOptions], Contents]] = {
    "XDF": read_xdf,
    "BCI2000": bci2000.read_bci2000,
}
_PLACEHOLDERS = {
    rb"version https://git-lfs": "a pointer of Git LFS. Get the file itself: git lfs pull",
    rb"(/|(\.\./)*\.git/)annex/": "a pointer of git-annex. Get the file itself: datalad get",
    rb"(?i)\s*<(!doctype )?html": "a web page. Download the file itself",
}


def starts_as_its_format(file: File) -> bool:
    return file.head(16).startswith(FORMATS[file.suffix].starts)


def may_hold_runs(file: File) -> bool:
    """Whether only reading it shows how many runs it has, and whose."""
    if file.suffix == ".fif":
        return outline_of(file).holds_epochs
    return file.suffix in (".npz", ".mat")


def read_contents(file: File, options: ReadOptions) -> dict[Run, Contents]:
    """Its runs, by what it says of their subject, session and run; "" where it says nothing."""
    if (form := FORMATS.get(file.suffix)) is None:
        raise DataError(f"{file} is in no format that is read. Those are {KNOWN_SUFFIXES}")
    if not file.path.is_dir():
        _require_start(file, form)
    if form is _TABLE:
        return {WHOLE: read_continuous(file, options)}
    if file.suffix == ".npz":
        found = read_npz(file, options)
    elif file.suffix == ".mat":
        found = read_mat(file, options)
    elif read := _OWN_READERS.get(form.name):
        found = {WHOLE: read(file, options)}
    else:
        found = by_address(read_through_mne(file, options, form.name))
    return {run: _with_signal_kinds(own) for run, own in found.items()}


def _with_signal_kinds(contents: Contents) -> Contents:
    device = recognised_device([own.name for own in contents.signals])
    signals = with_kinds(contents.signals, device, is_table=False)
    if device is None:
        return replace(contents, signals=signals)
    form = f"{contents.format} of {device.name}"
    return replace(contents, signals=signals, format=form, triggers=device.events)


def _require_start(file: File, form: Format) -> None:
    """Refuse a file that does not begin as its suffix says, and tell what it is instead."""
    if not (head := file.head(64)):
        if file.path.is_symlink() and not file.path.exists():
            cause = f"{file} is a link to a file that is not there"
            raise DataError(f"{cause}. In a DataLad dataset, get it: datalad get")
        if not file.read("Copy it again"):  # which says what else is wrong
            raise DataError(f"{file} is empty. Copy it again, or leave it out with `pattern`")
    for pattern, what in _PLACEHOLDERS.items():
        if re.match(pattern, head):
            raise DataError(f"{file} is {what}")
    if not any(head[: len(own)] == own[: len(head)] for own in form.starts):
        signed = ((end, own) for end, own in FORMATS.items() if len(own.starts[0]) > 2)
        suffix = next((end for end, own in signed if head.startswith(own.starts[0])), None)
        if suffix in (None, ".raw"):
            cause = f"{file} does not begin as {form.name} files do"
            raise DataError(f"{cause}. The formats that are read are {KNOWN_SUFFIXES}")
        raise DataError(f"{file} is {FORMATS[suffix].name}, not {form.name}. Rename it to {suffix}")
