"""Which files in a user's folder are recordings, and which only come with one."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from bciexp.data import bids
from bciexp.data.archive import SPLIT_NUMBER, File, name_key
from bciexp.data.fif import outline_of
from bciexp.data.formats import FORMATS, TABLES, starts_as_its_format
from bciexp.data.mne_files import path_for_library
from bciexp.data.table_layout import holds_samples
from bciexp.datasets.folder import STAND_IN_MARK
from bciexp.errors import DataError

_FIRST_CHOICE = (".edf", ".bdf", ".gdf", ".fif", ".vhdr", ".set", ".npz")
_SHARED_SUFFIXES = (".dat", ".eeg", ".raw")  # also the samples of BrainVision, Curry or Persyst
_TEXT_DOCUMENT = re.compile(rf"(?i)read.?me|licen[cs]e|notes|changes|{re.escape(STAND_IN_MARK)}")
_SIDECAR = re.compile(
    r"(?i)(.*[-_.])?(events?|markers?|intervalmarker|channels|electrodes|participants|scans|sessions)"
)
_MNE_NON_RECORDING = re.compile(r"(?i).*[-_](eve|ica|ave|cov|proj|trans|fwd|inv|annot)")
_NEVER_SAMPLES = re.compile(
    r"(?i).*\.(vmrk|amrk|fdt|eve|evt|rs3|cef|ceo|dpa|head|21e|pnt|log|json|xml|ya?ml|md|rst|pdf|"
    r"docx?|html?|png|jpe?g|svg|gif|mp[34]|wav|py|m|ipynb|zip|ini|cfg|info|locs?|ced|elc|sfp|model)"
    r"|[^.]*"
)


class PossibleRecordings(NamedTuple):
    """Files in a format that is read, and those in another that may hold signals all the same."""

    readable: list[File]
    unreadable: list[File]


def possible_recordings(files: Iterable[File]) -> PossibleRecordings:
    files = list(dict.fromkeys(map(_as_mff_folder, files)))
    names = {file.parts for file in files}
    known, unknown, later_parts = [], [], _later_parts(files)
    for file in files:
        if file.suffix in FORMATS and (
            file.suffix not in _SHARED_SUFFIXES or starts_as_its_format(file)
        ):
            if file.parts not in later_parts and not _is_companion(file):
                known.append(file)
        elif not _NEVER_SAMPLES.fullmatch(file.name):
            headers = (f"{name_key(file.stem)}.{end}" for end in ("vhdr", "ahdr", "lay", "dap"))
            if not any((*file.parts[:-1], own) in names for own in headers):
                unknown.append(file)
    return PossibleRecordings(known, unknown)


def in_best_format(files: Sequence[File]) -> list[File]:
    """The files of the first family of formats that has any.

    A recorder may save a run in two formats, and a table may hold anything. MAT and XDF come late,
    so that putting such a file into a folder does not change what is read from it.
    """

    @cache
    def any_holds_samples(suffixes: tuple[str, ...]) -> bool:
        return any(holds_samples(own) for own in files if own.suffix in suffixes)

    families: list[Callable[[File], object]] = [
        bids.entities,
        lambda file: file.suffix in _FIRST_CHOICE,
        lambda file: file.suffix in (".csv", ".tsv") and any_holds_samples((".csv", ".tsv")),
        lambda file: file.suffix in (".txt", ".easy") and any_holds_samples((".txt", ".easy")),
        lambda file: file.suffix not in (*TABLES, ".mat"),
        lambda file: file.suffix == ".mat",
        lambda file: file.suffix != ".txt",
    ]
    return next(filter(None, (list(filter(own, files)) for own in families)), list(files))


def without_side_files(matched: Sequence[File]) -> list[File]:
    """A pattern that ends in ``*`` also matches a study's MAT files and the like."""
    usual = [file for file in matched if file.suffix in (*_FIRST_CHOICE, ".csv", ".tsv", ".txt")]
    is_real = (own.suffix not in TABLES or holds_samples(own) for own in usual)
    return usual if len(usual) < len(matched) and any(is_real) else list(matched)


def _as_mff_folder(file: File) -> File:
    """EGI's recording is a folder, which stands for each file in it."""
    is_inside = not file.member and file.path.parent.suffix.lower() == ".mff"
    return File(file.path.parent) if is_inside else file


def _is_companion(file: File) -> bool:
    if file.suffix in TABLES:
        is_named = _TEXT_DOCUMENT.match(file.name) or _SIDECAR.fullmatch(file.stem)
        return bool(is_named) and not holds_samples(file)
    if file.suffix != ".fif" or file.member or not _MNE_NON_RECORDING.fullmatch(file.stem):
        return False
    import mne

    with suppress(DataError), path_for_library(file, "") as path:
        return mne.what(path) not in ("raw", "epochs", "unknown")
    return False  # and reading it says what is wrong


def _later_parts(files: Sequence[File]) -> set[tuple[str, ...]]:
    """The `File.parts` of those that continue another, as MNE splits a large recording."""
    fifs = [file for file in files if file.suffix == ".fif"]
    folders = {file.parts[:-1] for file in fifs if SPLIT_NUMBER.search(file.stem)}
    return {
        (*file.parts[:-1], name_key(outline_of(file).next_part))
        for file in fifs
        if file.parts[:-1] in folders
    }
