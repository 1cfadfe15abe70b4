"""Writing files whole or not at all, and removing what a killed process left half written."""

import io
import os
import re
import shutil
import socket
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import psutil

Content = str | bytes | Callable[[BinaryIO], object]
"""A file's content. A large one is a function that writes it, so it need not be in memory."""
Files = Mapping[str, Content]
"""Contents, by relative path."""

_STALE_S = 3600


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Give a stream that takes the file's place only if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = draft_in(path.parent)
    try:
        with draft.open("wb") as stream:
            yield stream
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def replace_file(path: Path, content: Content) -> None:
    with replacing(path) as stream:
        content(stream) if callable(content) else stream.write(encoded(content))


def encoded(content: Content) -> bytes:
    if callable(content):
        content(stream := io.BytesIO())
        return stream.getvalue()
    return content.encode() if isinstance(content, str) else content


def process_mark() -> str:
    """Make 32 new hex digits that start with this machine and this process."""
    return f"{_machine()}{os.getpid():08x}{uuid.uuid4().hex[:16]}"


def draft_in(folder: Path) -> Path:
    """Choose a hidden name for work in progress, by which `abandoned_drafts` can find it."""
    return folder / f".{process_mark()}.part"


def is_orphan(path: Path) -> bool:
    """Say whether the name has the `process_mark` of a process on this machine that has ended."""
    mark = re.search(rf"{_machine()}([0-7][0-9a-f]{{7}})[0-9a-f]{{16}}", path.name)
    return mark is not None and not psutil.pid_exists(int(mark[1], 16))


def abandoned_drafts(folder: Path) -> list[Path]:
    """List the drafts whose process has ended. Those of other machines count after an hour."""
    drafts = []
    for path in folder.glob(f".{'[0-9a-f]' * 32}.part"):
        with suppress(OSError):
            if is_orphan(path) or path.stat().st_mtime < time.time() - _STALE_S:
                drafts.append(path)
    return drafts


def remove_all(paths: Iterable[Path]) -> None:
    """Remove these files and folders, as far as that is allowed."""
    for path in paths:
        with suppress(OSError):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def _machine() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"
