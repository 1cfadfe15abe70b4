"""Guess the setting `events_file`: the path that leads from each recording to its events."""

import posixpath
import re
from collections.abc import Iterator, Sequence
from itertools import islice, product

from bciexp.data.archive import File
from bciexp.data.formats.by_suffix import ARRAY_SUFFIXES, TABLE_SUFFIXES
from bciexp.datasets.folder_reader import SIGNAL_WORDS, FolderReader
from bciexp.datasets.guessing.recordings import holds_signals

# The names of files with labels, of those with events, and of those that may have either.
_NAMES = {
    2: r"(?i:label|target|class)|(?<![A-Za-z])[yY](?![a-z])|\dy\b",
    1: r"(?i)event|marker|trigger|stim|(?<![a-z])eve(?![a-z])",
    0: r"(?i)log|cue|trial|annot",
}
_SUFFIXES = *TABLE_SUFFIXES, *ARRAY_SUFFIXES, ".fif", ".eve", ".log"
_MOST_TRIED = 6


def events_files(reader: FolderReader, recordings: Sequence[File]) -> Iterator[tuple[str, int]]:
    """Yield the likeliest values of the setting, each with how clearly its name says so.

    A value must lead to a file for most of these recordings. That is another one for each, or one
    table for all, which may name them.
    """
    listed = [file for copies in reader.folder.files.values() for file in copies]
    if (first := recordings[0]).path == reader.folder.root and not first.member:
        listed = list(map(File, first.path.parent.glob(f"{first.stem[:1]}*")))
    # Where the subject and the run are both 1, a 1 in another path might be either.
    examples = sorted(recordings, key=lambda file: -len(set(reader.fields(file).values())))
    tokens = [_tokens(reader.relative(example)) for example in examples]
    stems = {example.stem for example in examples}
    candidates = []
    for file in set(listed) - set(recordings):
        path, own = reader.relative(file), _tokens(reader.relative(file))
        grades = [grade for grade, regex in _NAMES.items() if re.search(regex, path)]
        if file.suffix in _SUFFIXES and (grades or any(stem in path for stem in stems)):
            nearest = min((len(own ^ other), index) for index, other in enumerate(tokens))
            candidates.append((not any(grades), nearest, path, max(grades, default=0), file))
    found: set[object] = set()
    untried = (one for one in sorted(candidates) if found.isdisjoint({one[-1], one[-1].name}))
    for _, (_, index), path, grade, file in islice(untried, _MOST_TRIED):
        if file.suffix in (*TABLE_SUFFIXES, *ARRAY_SUFFIXES) and holds_signals([file], reader):
            continue
        example = examples[index]
        stem = example.stem if example.stem in path else SIGNAL_WORDS.sub("", example.stem, 1)
        from_folder = posixpath.relpath(f"/{path}", f"/{reader.relative(example)}/..")
        starts = sorted([from_folder, path], key=lambda start: start.count("/"))
        for template in _templates(starts, {"stem": stem, **reader.fields(example)}):
            changed = reader.changed(events_file=template)
            targets = list(filter(None, map(changed.events_file, recordings)))
            is_for_each = len(set(targets)) == len(targets) >= len(recordings) / 2
            if is_for_each or (len(set(targets)) == 1 and _names(file, example)):
                yield template, grade
                found |= {*targets, file.name}
                break


def _tokens(path: str) -> set[str]:
    return set(re.findall(r"\d+|[A-Z]?[a-z]+|[A-Z]", path))


def _templates(paths: Sequence[str], fields: dict[str, str]) -> Iterator[str]:
    """Yield the ways to write paths with fields for their values, with the most fields first."""
    values = sorted(filter(None, set(fields.values())), key=len, reverse=True) or ["\0"]
    for path in paths:
        pieces = re.split(rf"(?<!\d)({'|'.join(map(re.escape, values))})(?!\d)", path)
        options = [[*(f"{{{k}}}" for k in fields if fields[k] == one != ""), one] for one in pieces]
        for chosen in islice(product(*options), 50):
            yield "".join(chosen).replace("{star}", "*")


def _names(table: File, recording: File) -> bool:
    return table.suffix in TABLE_SUFFIXES and recording.stem.encode() in table.head(2**22)
