"""Atomic writes of files, and recovery after a process was killed during one.

A single file is written under a hidden temporary name, and then renamed. A `Swap` replaces several
files of a folder together, so that old and new files are never mixed. It writes the new files to a
hidden folder, saves a list of the planned renames, and then moves the old files out and the new
files in. After an error the renames are undone at once. After a kill, `recover` undoes them from
the saved list.
"""

import errno
import io
import json
import os
import re
import shutil
import socket
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from typing import BinaryIO, NamedTuple

import psutil
import xxhash

Content = str | bytes | Callable[[BinaryIO], object]
"""A file's content. A large one is a function that writes it, so it need not be in memory."""
FileContents = Mapping[str, Content]
"""Contents, by relative path."""

_STALE_S = 3600  # an older temporary counts as abandoned, as another host's pids cannot be checked
_MOVES_FILE = "plan.json"


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file, which replaces ``path`` only if the block raises no error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = temporary_path(path.parent)
    try:
        with temporary.open("wb") as stream:
            yield stream
        temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def replace_file(path: Path, content: Content) -> None:
    """Write a file whole, or leave it as it was."""
    with replacing(path) as stream:
        if callable(content):
            content(stream)
        else:
            stream.write(encoded(content))


def encoded(content: Content) -> bytes:
    """Return a file's content as bytes."""
    if callable(content):
        content(stream := io.BytesIO())
        return stream.getvalue()
    return content.encode() if isinstance(content, str) else content


def process_mark() -> str:
    """Make a unique file name part of 32 hex digits: the host's hash (8), pid (8), random (16)."""
    return f"{_host_hash()}{os.getpid():08x}{uuid.uuid4().hex[:16]}"


def temporary_path(folder: Path) -> Path:
    """Choose a hidden name in a folder, by which `abandoned_temporaries` can find it."""
    return folder / f".{process_mark()}.part"


def is_orphan(path: Path) -> bool:
    """Say whether a path's name holds the `process_mark` of a local process that has ended."""
    # The pid's first digit is at most 7, because `pid_exists` needs a signed 32-bit integer.
    match = re.search(rf"{_host_hash()}([0-7][0-9a-f]{{7}})[0-9a-f]{{16}}", path.name)
    return match is not None and not psutil.pid_exists(int(match[1], 16))


def abandoned_temporaries(folder: Path) -> list[Path]:
    """List a folder's temporary files and folders whose process has ended, or that are stale."""
    abandoned = []
    for path in folder.glob(f".{'[0-9a-f]' * 32}.part"):
        with suppress(OSError):
            if is_orphan(path) or path.stat().st_mtime < time.time() - _STALE_S:
                abandoned.append(path)
    return abandoned


def remove_all(paths: Iterable[Path]) -> None:
    """Remove these files and folders, and skip any that cannot be removed."""
    for path in paths:
        with suppress(OSError):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def _host_hash() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def checksum(path: Path) -> str:
    """Hash a file's bytes. The hash is empty for a link, a folder or a missing file."""
    if path.is_symlink() or not path.is_file():
        return ""
    with path.open("rb") as stream:
        hasher = xxhash.xxh3_128(b"%d:" % path.stat().st_size)  # the length, then the bytes
        while block := stream.read(2**20):
            hasher.update(block)
    return hasher.hexdigest()


def stays_inside(name: str) -> bool:
    """Say whether a stored relative path cannot lead out of its folder."""
    return not PurePath(name).anchor and ".." not in PurePath(name).parts


class Swap:
    """New files for a folder, which wait in a hidden folder inside it until `commit`."""

    def __init__(self, temporary: Path) -> None:
        self.checksums: dict[str, str] = {}  # of the new files, by their relative paths
        self._temporary = temporary
        self._folder = temporary.parent

    def add(self, files: FileContents) -> None:
        """Write new files into the hidden folder."""
        for name, content in files.items():
            path = self._temporary / "new" / name
            replace_file(path, content)
            self.checksums[name] = checksum(path)

    def commit(self, old: Mapping[str, str], keep_in: str | None = None) -> None:
        """Replace the files in ``old``, which has their checksums by path, with the new files.

        The old files move to the subfolder ``keep_in``, or else are deleted with the hidden folder.
        """
        old_folder = keep_in or f"{self._temporary.name}/old"
        new_folder = f"{self._temporary.name}/new"
        # The last file may be an index of the others. Moving it out first, and in last, means that
        # it never names a missing file.
        moves = [_Move(name, f"{old_folder}/{name}", old[name]) for name in reversed([*old])]
        moves += [
            _Move(f"{new_folder}/{name}", name, hashed) for name, hashed in self.checksums.items()
        ]
        replace_file(self._temporary / _MOVES_FILE, json.dumps(moves))
        unfinished_swaps = list(self._folder.glob(f".*.part/{_MOVES_FILE}"))  # this one too
        if len(unfinished_swaps) > 1:
            raise OSError(errno.EBUSY, "another command is writing there")
        for move in moves:
            target = self._folder / move.target
            if target.exists():
                raise FileExistsError(errno.EEXIST, f"{move.target} has just appeared")
            target.parent.mkdir(parents=True, exist_ok=True)
            (self._folder / move.source).rename(target)
        (self._temporary / _MOVES_FILE).unlink()  # from here on, the swap cannot be undone


class _Move(NamedTuple):
    """One rename of a swap, with paths relative to its folder and the file's checksum."""

    source: str
    target: str
    checksum: str


@contextmanager
def swapping(folder: Path) -> Iterator[Swap]:
    """Begin a swap in a folder. Unless the block commits it, the files there stay as they were."""
    temporary = temporary_path(folder)
    temporary.mkdir(parents=True)
    try:
        yield Swap(temporary)
    finally:
        _undo_and_remove(temporary)


def recover(folder: Path) -> None:
    """Undo the swaps that killed processes began in a folder, and remove what they left."""
    for temporary in abandoned_temporaries(folder):
        _undo_and_remove(temporary)


def _undo_and_remove(temporary: Path) -> None:
    """Undo an unfinished swap, and remove its folder. If that fails, the old files stay in it."""
    moves_file = temporary / _MOVES_FILE
    with suppress(OSError, ValueError, TypeError):  # the last two come from a damaged list
        if moves_file.exists():
            for values in reversed(json.loads(moves_file.read_bytes())):
                _undo(_Move(*values), temporary.parent)
            moves_file.unlink()
        remove_all([temporary])


def _undo(move: _Move, folder: Path) -> None:
    if not (stays_inside(move.source) and stays_inside(move.target)):
        return  # the list was read from disk, so its paths are not trusted
    source, target = folder / move.source, folder / move.target
    # A file that the user has edited since the kill has another checksum, and is not moved.
    if not source.exists() and checksum(target) == move.checksum:
        target.rename(source)
