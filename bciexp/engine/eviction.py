"""Keeping the cache within its size."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bciexp.atomic import abandoned_drafts, is_orphan, remove_all
from bciexp.errors import BciexpError

_USUAL_LIMIT = "20 GB"
_SMALL = 2**18  # bytes. Smaller entries are mostly finished folds, which cost most for their size.
_PATTERNS = {
    "entries": ("v[0-9]*/*.npz", "v[0-9]*/*.draft", "v[0-9]*/.*.part", "scratch/*/v[0-9]*/*.npz"),
    "studies": ("studies/*.log",),
    "outbox": ("outbox/*/*.zip",),
}


class Stored(NamedTuple):
    path: Path
    size: int
    used: float


def size_limit() -> int:
    """``BCIEXP_CACHE_LIMIT`` in bytes."""
    text = os.environ.get("BCIEXP_CACHE_LIMIT") or _USUAL_LIMIT
    if not (match := re.fullmatch(r"(?i)\s*(\d+(?:\.\d+)?)\s*([kmgt]?)i?b?\s*", text)):
        raise BciexpError(f"BCIEXP_CACHE_LIMIT must be a size such as 20GB or 500MB, not {text!r}")
    return int(float(match[1]) * 1000 ** ["", *"kmgt"].index(match[2].lower()))


def stored(folder: Path, kind: str) -> Iterator[Stored]:
    """Our files of one kind. Nothing else in the folder is ever counted or removed."""
    for path in (path for pattern in _PATTERNS[kind] for path in folder.glob(pattern)):
        if kind != "entries" or re.fullmatch(r"\.?[0-9a-f]{32}\.\w+", path.name):
            with suppress(OSError):
                status = path.stat()
                yield Stored(path, status.st_size, status.st_mtime)


def trim(folder: Path, limit: int) -> None:
    """Remove what killed processes left, then large entries and small ones, the oldest first."""
    remove_all(filter(is_orphan, folder.glob("scratch/*")))
    for part in [*folder.glob("v[0-9]*"), *folder.glob("outbox/*")]:
        remove_all(abandoned_drafts(part))
    entries = sorted(stored(folder, "entries"), key=lambda entry: (entry.size < _SMALL, entry.used))
    excess = sum(entry.size for entry in entries) - limit
    for entry in entries:
        if excess > 0 and entry.path.suffix != ".part":
            with suppress(OSError):
                entry.path.unlink()
                excess -= entry.size
