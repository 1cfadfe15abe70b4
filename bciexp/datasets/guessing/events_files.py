"""Guess the setting `events_file`: the path that leads from each recording to its events."""

import posixpath
import re
from collections.abc import Iterator, Sequence
from itertools import islice, product

from bciexp.data.archive import File
from bciexp.data.formats.by_suffix import ARRAY_SUFFIXES, TABLE_SUFFIXES
from bciexp.datasets.folder_reader import STEM_ENDINGS, FolderReader
from bciexp.datasets.guessing.recordings import holds_signals

_EVENTS_NAME = re.compile(r"(?i)event|marker|label|target|trigger|stim|(?<![a-z])(y|eve)(?![a-z])")
_LOG_NAME = re.compile(r"(?i)log|cue|trial|annot")
_MOST_TRIED = 6


def events_files(reader: FolderReader, recordings: Sequence[File]) -> Iterator[tuple[str, bool]]:
    """Yield the likeliest values of the setting, each with whether its name says events.

    A value must lead to a file for most of these recordings. That is another one for each, or one
    table for all, which may name them.
    """
    # Where the subject and the run are both 1, a 1 in another path might be either.
    example = max(recordings, key=lambda file: len(set(reader.fields(file).values())))
    path = reader.relative(example)
    listed = [file for copies in reader.folder.files.values() for file in copies]
    if example.path == reader.folder.root and not example.member:
        listed = list(map(File, example.path.parent.glob(f"{example.stem[:1]}*")))
    tokens = set(re.findall(r"\d+|[a-z]+", path.lower()))
    similarities = {}
    for file in set(listed) - set(recordings):
        other = reader.relative(file)
        is_named = _EVENTS_NAME.search(other) or _LOG_NAME.search(other) or example.stem in other
        if is_named and file.suffix in (*TABLE_SUFFIXES, *ARRAY_SUFFIXES, ".fif", ".eve", ".log"):
            n_unlike = len(tokens ^ set(re.findall(r"\d+|[a-z]+", other.lower())))
            similarities[file] = not _EVENTS_NAME.search(other), n_unlike, other
    found = set()
    for file in sorted(similarities, key=similarities.__getitem__)[:_MOST_TRIED]:
        is_not_named, _, other = similarities[file]
        if file.suffix in (*TABLE_SUFFIXES, *ARRAY_SUFFIXES) and holds_signals([file], reader):
            continue
        is_beside = posixpath.dirname(other) == posixpath.dirname(path)
        fields = {"stem": example.stem, **reader.fields(example)}
        fields["stem"] = (
            example.stem if example.stem in other else STEM_ENDINGS.sub("", example.stem)
        )
        for template in _templates(posixpath.basename(other) if is_beside else other, fields):
            changed = reader.changed(events_file=template)
            targets = tuple(filter(None, map(changed.events_file, recordings)))
            is_for_all = len(set(targets)) == 1 and _names(file, example)
            is_for_each = len(set(targets)) == len(targets) > len(recordings) / 2
            if (is_for_each or is_for_all) and targets not in found:
                found.add(targets)
                yield template, not is_not_named
                break


def _templates(path: str, fields: dict[str, str]) -> Iterator[str]:
    """Yield the ways to write a path with fields in the place of their values, most fields first."""
    values = sorted(filter(None, set(fields.values())), key=len, reverse=True)
    pieces = re.split(rf"(?<!\d)({'|'.join(map(re.escape, values))})(?!\d)", path)
    options = [
        [*(f"{{{key}}}" for key in fields if index % 2 and fields[key] == piece), piece]
        for index, piece in enumerate(pieces)
    ]
    return ("".join(chosen).replace("{star}", "*") for chosen in islice(product(*options), 50))


def _names(table: File, recording: File) -> bool:
    return table.suffix in TABLE_SUFFIXES and recording.stem.encode() in table.head(2**22)
