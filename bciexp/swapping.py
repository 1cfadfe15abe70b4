"""Replacing several files of a folder together, so that old and new ones are never mixed.

The new files are written to a hidden folder. Then the old ones move out and the new ones move in,
by a plan that is on the disk meanwhile. An error undoes the moves at once. After a kill, the next
command that writes to the folder undoes them.
"""

import errno
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath

import xxhash

from bciexp.atomic import Files, abandoned_drafts, draft_in, remove_all, replace_file

Checksums = Mapping[str, str]
"""The `checksum` of each file, by its relative path."""

_PLAN = "plan.json"


def checksum(path: Path) -> str:
    """Give the `digest` of a file's bytes. It is empty for a link, a folder or a missing file."""
    if path.is_symlink() or not path.is_file():
        return ""
    with path.open("rb") as stream:
        hasher = xxhash.xxh3_128(b"%d:" % path.stat().st_size)
        while block := stream.read(2**20):
            hasher.update(block)
    return hasher.hexdigest()


def stays_inside(name: str) -> bool:
    """Say whether a stored relative path cannot lead out of its folder."""
    return not PurePath(name).anchor and ".." not in PurePath(name).parts


class Swap:
    """New files for a folder, which wait in the hidden folder ``draft`` until `commit`."""

    def __init__(self, draft: Path) -> None:
        self.checksums: dict[str, str] = {}
        self._draft, self._folder = draft, draft.parent

    def add(self, files: Files) -> None:
        for name, content in files.items():
            replace_file(path := self._draft / "new" / name, content)
            self.checksums[name] = checksum(path)

    def commit(self, old: Checksums, keep_in: str | None = None) -> None:
        """Remove the ``old`` files, or move them to the subfolder ``keep_in``, and add the new."""
        aside = keep_in or f"{self._draft.name}/old"
        moves = [(name, f"{aside}/{name}", mark) for name, mark in reversed([*old.items()])]
        moves += [(f"{self._draft.name}/new/{n}", n, mark) for n, mark in self.checksums.items()]
        replace_file(self._draft / _PLAN, json.dumps(moves))
        if len(list(self._folder.glob(f".*.part/{_PLAN}"))) > 1:
            raise OSError(errno.EBUSY, "another command is writing there")
        for source, target, _ in moves:
            if (self._folder / target).exists():
                raise FileExistsError(errno.EEXIST, f"{target} has just appeared")
            (self._folder / target).parent.mkdir(parents=True, exist_ok=True)
            (self._folder / source).rename(self._folder / target)
        (self._draft / _PLAN).unlink()


@contextmanager
def swapping(folder: Path) -> Iterator[Swap]:
    """Unless the block commits the swap, the folder's files stay as they were."""
    (draft := draft_in(folder)).mkdir(parents=True)
    try:
        yield Swap(draft)
    finally:
        _discard(draft)


def recover(folder: Path) -> None:
    """Undo the swaps that killed processes began in a folder, and remove their drafts."""
    for draft in abandoned_drafts(folder):
        _discard(draft)


def _discard(draft: Path) -> None:
    """A draft whose moves cannot be undone stays, as it holds old files."""
    with suppress(OSError, ValueError, TypeError):
        moves = json.loads((draft / _PLAN).read_bytes()) if (draft / _PLAN).exists() else []
        for *names, mark in reversed(moves):
            source, target = (draft.parent / name for name in names)
            # The checksum spares a file that the user has changed since the kill.
            if all(map(stays_inside, names)) and not source.exists() and checksum(target) == mark:
                target.rename(source)
        if moves:
            (draft / _PLAN).unlink()
        remove_all([draft])
