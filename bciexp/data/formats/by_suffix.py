"""The supported file formats, and `parse`, which picks the reader by the suffix."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from bciexp.data.archive import File
from bciexp.data.contents import Contents, ReadOptions
from bciexp.data.formats.array_files import Variables, read_arrays
from bciexp.data.formats.edf import read_edf_bdf_or_gdf
from bciexp.data.formats.table import read_recording_table
from bciexp.data.formats.through_mne import read_fif, read_through_mne
from bciexp.data.formats.vendors import (
    read_bci2000,
    read_brainvision,
    read_cnt,
    read_eeglab,
    read_egi,
    read_nicolet,
)
from bciexp.data.formats.xdf import read_xdf
from bciexp.data.headsets import recognised_headset
from bciexp.data.signal_kinds import with_kinds_by_name
from bciexp.errors import DataError, listing


class FileFormat(NamedTuple):
    """A supported file format.

    Attributes
    ----------
    read : the reader. A file of arrays has no fixed meaning, so its reader only loads them.
    magic_bytes : the prefixes that such a file may begin with. The default matches any file.
    """

    name: str
    read: Callable[[File, ReadOptions], Contents | Variables]
    magic_bytes: tuple[bytes, ...] = (b"",)


def _through_mne(
    name: str, read: Callable[[Path], Contents] | None = None, magic: tuple[bytes, ...] = (b"",)
) -> FileFormat:
    """Describe a format that MNE reads, with any corrections that ``read`` makes."""
    return FileFormat(name, lambda file, _: read_through_mne(file, name, read), magic)


ARRAY_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5", ".hdf")
_TABLE = FileFormat("table", read_recording_table)
FORMATS = {
    ".edf": FileFormat("EDF", read_edf_bdf_or_gdf, (b"0", b" ")),
    ".bdf": FileFormat("BDF", read_edf_bdf_or_gdf, (b"\xffBIOSEMI", b"0")),
    ".gdf": FileFormat("GDF", read_edf_bdf_or_gdf, (b"GDF",)),
    ".fif": FileFormat("FIF", read_fif, (b"\0\0\0\x64",)),
    ".vhdr": _through_mne("BrainVision", read_brainvision),
    ".set": _through_mne("EEGLAB", read_eeglab),
    ".csv": _TABLE,
    ".tsv": _TABLE,
    ".txt": _TABLE,
    ".easy": _TABLE,
    ".xdf": FileFormat("XDF", read_xdf, (b"XDF:",)),
    ".xdfz": FileFormat("XDF", read_xdf, (b"XDF:",)),
    **dict.fromkeys(ARRAY_SUFFIXES, FileFormat("arrays", read_arrays)),
    ".dat": FileFormat("BCI2000", read_bci2000, (b"BCI2000V=", b"HeaderLen=")),
    ".cnt": _through_mne("Neuroscan or ANT", read_cnt),
    ".mff": _through_mne("EGI", read_egi),
    ".raw": _through_mne("EGI", read_egi, magic=(b"\0\0\0",)),
    ".ahdr": _through_mne("BrainVision", read_brainvision),
    ".cdt": _through_mne("Curry"),
    ".dap": _through_mne("Curry"),
    ".nedf": _through_mne("NEDF"),
    ".lay": _through_mne("Persyst"),
    ".data": _through_mne("Nicolet", read_nicolet),
    ".eeg": _through_mne("Nihon Kohden", magic=(b"EEG-", b"QI-", b"DAE-")),
}
KNOWN_SUFFIXES = listing(FORMATS, most=len(FORMATS))
TABLE_SUFFIXES = tuple(suffix for suffix in FORMATS if FORMATS[suffix] is _TABLE)

# Files that users often have instead of the recording: the first bytes, and the message.
_PLACEHOLDERS = {
    rb"version https://git-lfs": "a pointer of Git LFS. Get the file itself: git lfs pull",
    rb"(/|(\.\./)*\.git/)annex/": "a pointer of git-annex. Get the file itself: datalad get",
    rb"(?i)\s*<(!doctype )?html": "a web page. Download the file itself",
}


def parse(file: File, options: ReadOptions) -> Contents | Variables:
    """Parse a file. Of the options, only `sfreq`, `stream`, `channel_names` and `axes` count."""
    file_format = FORMATS[file.suffix]
    if not file.path.is_dir():  # EGI's .mff is a folder
        _require_magic_bytes(file, file_format)
    parsed = file_format.read(file, options)
    # The reader of tables has classified the signals already.
    return (
        parsed if file_format is _TABLE or isinstance(parsed, dict) else with_signal_kinds(parsed)
    )


def starts_as_its_format(file: File) -> bool:
    """Tell whether a file with a known suffix begins as files of that format do."""
    return file.head(16).startswith(FORMATS[file.suffix].magic_bytes)


def with_signal_kinds(contents: Contents) -> Contents:
    """Classify the signals by name as EEG, trigger and so on, and recognise the headset."""
    headset = recognised_headset([signal.name for signal in contents.signals])
    if headset:
        contents = replace(contents, format=f"{contents.format} of {headset.name}")
    return replace(contents, signals=with_kinds_by_name(contents.signals, headset, is_table=False))


def _require_magic_bytes(file: File, file_format: FileFormat) -> None:
    """Refuse a file that does not begin as its suffix says, and say what it is instead."""
    head = file.head(64)
    if not head:
        if file.path.is_symlink() and not file.path.exists():
            cause = f"{file} is a link to a file that is not there"
            raise DataError(f"{cause}. In a DataLad dataset, get it: datalad get")
        # An unreadable file has an empty head too. `read` raises for that, with this advice.
        if not file.read(cure="Copy it again"):
            raise DataError(f"{file} is empty. Copy it again, or list it in `exclude`")
    for pattern, description in _PLACEHOLDERS.items():
        if re.match(pattern, head):
            raise DataError(f"{file} is {description}")
    # A file shorter than its magic bytes passes too. Its reader will report that it is truncated.
    if any(head.startswith(magic) or magic.startswith(head) for magic in file_format.magic_bytes):
        return
    for suffix, other in FORMATS.items():
        # One or two bytes identify no format, and neither do the zeros that start EGI's .raw.
        is_distinctive = len(other.magic_bytes[0]) > 2 and suffix != ".raw"
        if is_distinctive and head.startswith(other.magic_bytes[0]):
            cause = f"{file} is {other.name}, not {file_format.name}"
            raise DataError(f"{cause}. Rename it to {suffix}")
    cause = f"{file} does not begin as {file_format.name} files do"
    raise DataError(f"{cause}. The formats that are read are {KNOWN_SUFFIXES}")
