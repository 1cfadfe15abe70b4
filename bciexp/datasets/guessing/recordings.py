"""Telling the recordings in a user's folder from the other files.

A study's folder also holds notes, logs, results, and often the same run in two formats. Files are
classified by name where possible. The others are sorted into *kinds* by their first bytes, and one
file of each kind is looked into.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from bciexp.data.archive import SPLIT_NUMBER, File, name_key
from bciexp.data.formats.arrays import signal_arrays
from bciexp.data.formats.by_suffix import (
    ARRAY_SUFFIXES,
    FORMATS,
    TABLE_SUFFIXES,
    starts_as_its_format,
)
from bciexp.data.formats.sidecars import bids_entities
from bciexp.data.formats.table_header import holds_samples
from bciexp.data.formats.through_mne import outline_of
from bciexp.datasets.folder import STAND_IN_MARK, FolderDataset
from bciexp.datasets.folder_reader import FolderReader
from bciexp.errors import DataError, NoRecording

# A run may be saved in two formats, of which the earlier here is read. None stands for the others.
_PREFERRED = (
    (".edf", ".bdf", ".gdf", ".fif", ".vhdr", ".set", ".npz"),
    (".csv", ".tsv"),
    (".txt", ".easy"),
    None,
    ARRAY_SUFFIXES,
)
_LIST_BYTES = 20_000  # a smaller table that is named like a list is one
_LEAST_SHARE = 0.02  # a format with less of the bytes is that of results or logs
_DERIVED = re.compile(
    r"(?i)(?<![a-z])(results?|outputs?|models?|features?|(pre)?processed|filtered|cleaned|fft|"
    r"mlruns|tmp|temp|backups?|prepro|fake|augmented|aux)(?![a-z])"
)
# A file with such a suffix is either a recording, or the sample data of a separate header file.
_AMBIGUOUS = (".dat", ".eeg", ".raw")
_HEADER_SUFFIXES = (".vhdr", ".ahdr", ".lay", ".dap")  # of BrainVision, Persyst and Curry
# README, LICENSE and the like, and the file that marks a folder as simulated.
_TEXT_DOCUMENT = re.compile(rf"(?i)read.?me|licen[cs]e|notes|changes|{re.escape(STAND_IN_MARK)}")
# Tables of metadata that accompany a recording, such as sub-01_events.tsv.
_SIDE_TABLE = re.compile(
    r"(?i)(.*[-_.])?(events?|markers?|intervalmarker|channels|electrodes|participants|scans|sessions)"
)
_NEVER_SIGNALS = re.compile(
    r"(?i).*\.(vmrk|amrk|fdt|eve|evt|rs3|cef|ceo|dpa|dpo|head|21e|pnt|log|json|xml|ya?ml|md|rst|pdf|"
    r"docx?|html?|png|jpe?g|svg|gif|mp[34]|wav|py|m|ipynb|zip|ini|cfg|info|locs?|ced|elc|sfp|"
    r"model|pth?|ckpt|psydat|pkl|pb|index|keras|onnx)"
    r"|[^.]*"  # no suffix
)


class PossibleRecordings(NamedTuple):
    """The files that may hold signals: in a format that bciexp reads, and in any other."""

    readable: list[File]
    unreadable: list[File]


def possible_recordings(folder: FolderDataset) -> PossibleRecordings:
    """Leave out the files that are certainly not recordings, or are only a part of one."""
    listed = map(_as_mff_folder, chain.from_iterable(folder.files.values()))
    results = {file.parts[:-1] for file in folder.find_all("about.json")}  # of bciexp itself
    results &= {file.parts[:-1] for file in folder.find_all("summary.csv")}
    files = [
        file
        for file in dict.fromkeys(listed)  # each .mff folder only once
        if {"derivatives", "sourcedata"}.isdisjoint(file.parts[len(folder.root.parts) :])
        if not (file.suffix in TABLE_SUFFIXES and file.parts[:-1] in results)
    ]
    with_header = {_stem_path(file) for file in files if file.suffix in _HEADER_SUFFIXES}
    # Each piece of a FIF file that MNE has split stores the name of the next one.
    fif_files = [file for file in files if file.suffix == ".fif"]
    is_split = any(SPLIT_NUMBER.search(file.stem) for file in fif_files)
    later = {
        (*one.parts[:-1], name_key(outline_of(one).next_part)) for one in fif_files if is_split
    }
    possible = PossibleRecordings([], [])
    for file in files:
        if file.suffix in FORMATS and (file.suffix not in _AMBIGUOUS or starts_as_its_format(file)):
            if file.parts not in later and not _only_accompanies_a_recording(file):
                possible.readable.append(file)
        elif not _NEVER_SIGNALS.fullmatch(file.name) and _stem_path(file) not in with_header:
            possible.unreadable.append(file)
    return possible


def kinds_of(files: Sequence[File]) -> list[list[File]]:
    """Group tables by their first line without its digits, and files of arrays by their size."""
    kinds = defaultdict(list)
    for file in files:
        mark: object = None
        if file.suffix in TABLE_SUFFIXES:
            first_line = file.head(4096).partition(b"\n")[0]
            mark = first_line.translate(None, b"0123456789-+.eE ")[:100], not first_line
        elif file.suffix in ARRAY_SUFFIXES:
            mark = file.size.bit_length() // 2, _n_axes(file)
        kinds[file.suffix, mark].append(file)
    return list(kinds.values())


def recordings_among(files: Sequence[File], reader: FolderReader) -> list[File]:
    """Choose the files that hold signals, each run in one format. If none does, return them all.

    Without a pattern, only the preferred formats are kept, and no copies that look processed.
    """
    if bids := [file for file in files if not reader.options.pattern and bids_entities(file)]:
        return bids
    chosen = [file for kind in kinds_of(files) if holds_signals(kind, reader) for file in kind]
    if not reader.options.pattern:
        chosen = [file for file in chosen if not _DERIVED.search(reader.relative(file))] or chosen
        sorts = {file: (_preference(file), _n_axes(file)) for file in chosen}
        sizes = Counter[tuple[int, int]]()
        for file, sort in sorts.items():
            sizes[sort] += file.size
        large = (sort for sort, size in sizes.most_common() if size >= _LEAST_SHARE * sizes.total())
        best = min(large, key=lambda sort: sort[0], default=None)
        chosen = [file for file in chosen if sorts[file] == best]
    best_by_stem: dict[object, str] = {}
    for file in sorted(chosen, key=lambda one: (_preference(one), [*FORMATS].index(one.suffix))):
        best_by_stem.setdefault(_stem_path(file), file.suffix)
    return [file for file in chosen if best_by_stem[_stem_path(file)] == file.suffix] or list(files)


def _n_axes(file: File) -> int:
    """Return the number of axes of an NPY file. Epochs may lie beside what they were cut from."""
    shape = re.search(rb"'shape': \(.*?\)", file.head(200)) if file.suffix == ".npy" else None
    return shape[0].count(b", ") + 1 if shape else 0


def _stem_path(file: File) -> tuple[str, ...]:
    return *file.parts[:-1], name_key(file.stem)


def holds_signals(kind: Sequence[File], reader: FolderReader) -> bool:
    """Look into the largest file of a kind. A damaged one counts, so that its fault is reported."""
    file = max(kind, key=lambda file: file.size)
    if file.suffix in TABLE_SUFFIXES:
        return not file.head(1) or holds_samples(file)
    try:
        return file.suffix not in ARRAY_SUFFIXES or bool(
            signal_arrays(reader.variables(file), file)
        )
    except DataError as error:
        return not isinstance(error, NoRecording)


def _preference(file: File) -> int:
    ranks = (rank for rank, suffixes in enumerate(_PREFERRED) if file.suffix in (suffixes or ()))
    return next(ranks, _PREFERRED.index(None))


def _as_mff_folder(file: File) -> File:
    """Replace a file inside an EGI recording, which is a folder named .mff, by that folder."""
    is_inside = not file.member and file.path.parent.suffix.lower() == ".mff"
    return File(file.path.parent) if is_inside else file


def _only_accompanies_a_recording(file: File) -> bool:
    """Tell whether a file is a document, a side table or an MNE result, by name and by content."""
    if file.suffix in TABLE_SUFFIXES:
        has_side_file_name = _TEXT_DOCUMENT.match(file.name) or _SIDE_TABLE.fullmatch(file.stem)
        return bool(has_side_file_name) and (file.size < _LIST_BYTES or not holds_samples(file))
    is_named_so = re.search(r"(?i)[-_](eve|ica|ave|cov|proj|trans|fwd|inv|annot)\.fif$", file.name)
    return bool(is_named_so) and not outline_of(file).holds_signals
