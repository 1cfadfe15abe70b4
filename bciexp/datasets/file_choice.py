"""Telling the recordings in a user's folder from the other files.

A study's folder also holds notes, tables of events, MNE's results, and often the same run in two
formats. Files are classified by name where possible, and otherwise by their first bytes. A `File`
lies on the disk, or is a ``member`` of a zip archive.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple

from bciexp.data.archive import SPLIT_NUMBER, File, name_key
from bciexp.data.formats.by_suffix import FORMATS, TABLE_SUFFIXES, starts_as_its_format
from bciexp.data.formats.sidecars import bids_entities
from bciexp.data.formats.table_header import holds_samples
from bciexp.data.formats.through_mne import opened_fif, outline_of
from bciexp.datasets.folder import STAND_IN_MARK
from bciexp.errors import DataError

_EEG_SUFFIXES = (".edf", ".bdf", ".gdf", ".fif", ".vhdr", ".set", ".npz")
# A file with such a suffix is either a recording, or the sample data of a separate header file.
_AMBIGUOUS_SUFFIXES = (".dat", ".eeg", ".raw")
_HEADER_SUFFIXES = (".vhdr", ".ahdr", ".lay", ".dap")  # of BrainVision, Persyst and Curry
# README, LICENSE and the like, and the file that marks a folder as simulated.
_TEXT_DOCUMENT = re.compile(rf"(?i)read.?me|licen[cs]e|notes|changes|{re.escape(STAND_IN_MARK)}")
# Tables of metadata that accompany a recording, such as sub-01_events.tsv.
_SIDE_TABLE = re.compile(
    r"(?i)(.*[-_.])?(events?|markers?|intervalmarker|channels|electrodes|participants|scans|sessions)"
)
_MNE_RESULT = re.compile(r"(?i).*[-_](eve|ica|ave|cov|proj|trans|fwd|inv|annot)")
_NEVER_SIGNALS = re.compile(
    r"(?i).*\.(vmrk|amrk|fdt|eve|evt|rs3|cef|ceo|dpa|head|21e|pnt|log|json|xml|ya?ml|md|rst|pdf|"
    r"docx?|html?|png|jpe?g|svg|gif|mp[34]|wav|py|m|ipynb|zip|ini|cfg|info|locs?|ced|elc|sfp|model)"
    r"|[^.]*"  # no suffix
)


class PossibleRecordings(NamedTuple):
    """The files that may hold signals: in a format that bciexp reads, and in any other."""

    readable: list[File]
    unreadable: list[File]


def possible_recordings(files: Iterable[File]) -> PossibleRecordings:
    """Leave out the files that are certainly not recordings, or are only a part of one."""
    files = list(dict.fromkeys(map(_as_mff_folder, files)))  # each .mff folder only once
    all_paths = {file.parts for file in files}  # in lower case
    continuations = _continuations_of_fif_files(files)
    possible = PossibleRecordings([], [])
    for file in files:
        is_known_format = file.suffix in FORMATS and (
            file.suffix not in _AMBIGUOUS_SUFFIXES or starts_as_its_format(file)
        )
        if is_known_format:
            if file.parts not in continuations and not _only_accompanies_a_recording(file):
                possible.readable.append(file)
        elif not _NEVER_SIGNALS.fullmatch(file.name):
            folder, stem = file.parts[:-1], name_key(file.stem)
            has_header = any((*folder, stem + suffix) in all_paths for suffix in _HEADER_SUFFIXES)
            if not has_header:  # otherwise it is read through its header file
                possible.unreadable.append(file)
    return possible


def in_best_format(files: Sequence[File]) -> list[File]:
    """Keep only the files of the most preferred family of formats that is present.

    A recorder may save a run in two formats, and only one copy must be read. MAT and XDF rank low,
    so that adding such a file to a folder does not change what is read from it.
    """

    @cache
    def any_holds_samples(suffixes: tuple[str, ...]) -> bool:
        return any(holds_samples(file) for file in files if file.suffix in suffixes)

    # A membership test for each family, best first. `holds_samples` says that a table is a signal.
    families: list[Callable[[File], object]] = [
        bids_entities,  # the file is named as BIDS asks
        lambda file: file.suffix in _EEG_SUFFIXES,
        lambda file: file.suffix in (".csv", ".tsv") and any_holds_samples((".csv", ".tsv")),
        lambda file: file.suffix in (".txt", ".easy") and any_holds_samples((".txt", ".easy")),
        lambda file: file.suffix not in (*TABLE_SUFFIXES, ".mat"),  # XDF and other binary formats
        lambda file: file.suffix == ".mat",
        lambda file: file.suffix != ".txt",  # tables that do not seem to hold samples
    ]
    for is_in_family in families:
        if members := [file for file in files if is_in_family(file)]:
            return members
    return list(files)


def in_usual_formats(matched: Sequence[File]) -> list[File]:
    """Narrow the files that a pattern matched to the common EEG formats and tables.

    A pattern that ends in ``*`` also matches a study's MAT files and the like. Those are kept only
    if no file in a common format is a recording.
    """
    usual = [file for file in matched if file.suffix in (*_EEG_SUFFIXES, ".csv", ".tsv", ".txt")]
    if len(usual) == len(matched):
        return usual
    has_recording = any(file.suffix not in TABLE_SUFFIXES or holds_samples(file) for file in usual)
    return usual if has_recording else list(matched)


def _as_mff_folder(file: File) -> File:
    """Replace a file inside an EGI recording, which is a folder named .mff, by that folder."""
    is_inside = not file.member and file.path.parent.suffix.lower() == ".mff"
    return File(file.path.parent) if is_inside else file


def _only_accompanies_a_recording(file: File) -> bool:
    """Tell whether a file is a document, a side table or an MNE result, by name and by content."""
    if file.suffix in TABLE_SUFFIXES:
        has_side_file_name = _TEXT_DOCUMENT.match(file.name) or _SIDE_TABLE.fullmatch(file.stem)
        return bool(has_side_file_name) and not holds_samples(file)
    if file.suffix != ".fif" or file.member or not _MNE_RESULT.fullmatch(file.stem):
        return False
    import mne

    try:
        with opened_fif(file, cure="") as path:  # no advice, as the error is not shown
            return mne.what(path) not in ("raw", "epochs", "unknown")
    except DataError:
        return False  # reading it will say what is wrong


def _continuations_of_fif_files(files: Sequence[File]) -> set[tuple[str, ...]]:
    """Return the `File.parts` of the second and later pieces of FIF files that MNE has split."""
    fif_files = [file for file in files if file.suffix == ".fif"]
    folders_with_splits = {file.parts[:-1] for file in fif_files if SPLIT_NUMBER.search(file.stem)}
    # Each piece stores the name of the next one. Only folders with a name like x-1.fif are scanned.
    return {
        (*file.parts[:-1], name_key(outline_of(file).next_part))
        for file in fif_files
        if file.parts[:-1] in folders_with_splits
    }
