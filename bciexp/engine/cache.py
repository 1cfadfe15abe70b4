"""The cache on disk: values by key, and the limit on their total size.

An entry holds the text and the arrays that `codec` makes of a value, one after another in NumPy's
``.npy`` format, with a checksum that reveals damage. A file's name is a hash of the key and of the
code's version, so other code never finds the entry, and none is ever migrated.
"""

import logging
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import ByteSize, TypeAdapter, ValidationError

from bciexp.atomic import abandoned_temporaries, is_orphan, process_mark, remove_all, replacing
from bciexp.cache_folder import cache_folder, make_private_cache
from bciexp.dsp import Array
from bciexp.engine.codec import decode, encode
from bciexp.errors import BciexpError
from bciexp.hashing import code_version, digest

T = TypeVar("T")

FORMAT = 1

Lifetime = Literal["lasting", "launch", "draft"]
"""How long an entry is kept.

A ``lasting`` one stays until the cache is full. A ``launch`` one is removed when the launch ends:
it comes from a user's own code, which a later launch could not recognise. A ``draft`` is rewritten
as its work goes on, and removed when that work is done.
"""

_DEFAULT_LIMIT = "20 GB"
_SMALL_BYTES = 2**18  # smaller entries are mostly finished folds, which cost most for their size
_PATTERNS = {
    "entries": ("v[0-9]*/*", "scratch/*/v[0-9]*/*"),
    "studies": ("studies/*.log",),
    "outbox": ("outbox/*/*.spool", "outbox/*/*.zip"),
}
_ENTRY_NAME = re.compile(r"\.?[0-9a-f]{32}\.(npy|npz|draft|part)")  # earlier releases wrote npz

_log = logging.getLogger("bciexp")


class Cache:
    """Values by key, in a folder that any number of processes may share."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._launch_folder = folder / "scratch" / process_mark()
        self._version = code_version()
        self._has_warned = False
        try:
            make_private_cache(folder)
        except OSError as error:
            raise BciexpError(
                f"the cache folder {folder} cannot be made: {error.strerror}. "
                "Set BCIEXP_CACHE to another folder, or pass --no-cache"
            ) from None

    def has(self, key: str, lifetime: Lifetime = "lasting") -> bool:
        return self._path(key, lifetime).exists()

    def get(self, key: str, expected: type[T], lifetime: Lifetime = "lasting") -> T | None:
        """Return the value of the ``expected`` type, or None if its entry is absent or damaged."""
        path = self._path(key, lifetime)
        try:
            value = decode(*_read_entry(path, key), expected)
        except Exception:  # NumPy raises many kinds, and all mean "compute it again"
            return None
        with suppress(OSError):
            os.utime(path)  # the least recently used entries are removed first
        return value

    def put(self, key: str, value: object, lifetime: Lifetime = "lasting") -> None:
        """Store a value whole or not at all. A failure to write costs time, never a result."""
        text, arrays = encode(value)
        if any(array.dtype == object for array in arrays):  # only pickle could store them
            return
        try:
            _write_entry(self._path(key, lifetime), key, text, arrays)
        except OSError as error:
            if not self._has_warned:
                _log.warning(
                    f"cannot write to the cache in {self.folder} ({error.strerror}), so a stopped "
                    "launch would start anew. Free some space, or move BCIEXP_CACHE"
                )
            self._has_warned = True

    def remove(self, key: str, lifetime: Lifetime) -> None:
        with suppress(OSError):
            self._path(key, lifetime).unlink()

    def end_launch(self) -> None:
        """Remove the entries whose lifetime is one launch."""
        shutil.rmtree(self._launch_folder, ignore_errors=True)

    def _path(self, key: str, lifetime: Lifetime) -> Path:
        folder = self._launch_folder if lifetime == "launch" else self.folder
        suffix = "draft" if lifetime == "draft" else "npy"
        return folder / f"v{FORMAT}" / f"{digest(self._version, key)}.{suffix}"


def _write_entry(path: Path, key: str, text: str, arrays: Sequence[Array]) -> None:
    header = f"{digest(key, text.encode(), *arrays)}\n{text}".encode()
    with replacing(path) as stream:
        # Given the file itself, NumPy would write past Python, and not say why a write has failed.
        writer = SimpleNamespace(write=stream.write)
        for array in [np.frombuffer(header, np.uint8), *arrays]:
            np.save(writer, array, allow_pickle=False)


def _read_entry(path: Path, key: str) -> tuple[str, list[Array]]:
    """Return an entry's text and arrays. Raise if it is damaged, or that of another key."""
    with path.open("rb") as stream:
        checksum, _, text = np.load(stream, allow_pickle=False).tobytes().partition(b"\n")
        arrays = []
        while stream.peek(1):
            arrays.append(np.load(stream, allow_pickle=False))
    if digest(key, text, *arrays) != checksum.decode():
        raise ValueError(f"{path} is damaged")
    return text.decode(), arrays


class CachedDrafts:
    """The saved states of the networks that one task trains, by which a later launch resumes it."""

    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._keys: set[str] = set()

    def get(self, key: str) -> dict[str, Any] | None:
        self._keys.add(key)
        return self._cache.get(key, dict, "draft")

    def put(self, key: str, state: Mapping[str, Any]) -> None:
        self._keys.add(key)
        self._cache.put(key, state, "draft")

    def clear(self) -> None:
        """Remove the drafts that were read or written, as their trainings have ended."""
        while self._keys:
            self._cache.remove(self._keys.pop(), "draft")


@contextmanager
def opened_cache(persistent: bool) -> Iterator[Cache]:
    """Open the user's cache, and cut it down to its limit afterwards.

    Without ``persistent``, open a temporary cache that lasts only for the block.
    """
    if persistent:
        limit = size_limit()
        cache = Cache(cache_folder())
        try:
            yield cache
        finally:
            cache.end_launch()
        _trim(cache.folder, limit)
    else:
        remove_all(filter(is_orphan, Path(tempfile.gettempdir()).glob("bciexp-*")))
        prefix = f"bciexp-{process_mark()}-"
        with tempfile.TemporaryDirectory(prefix=prefix, ignore_cleanup_errors=True) as folder:
            yield Cache(Path(folder))


def size_limit() -> int:
    """Return ``BCIEXP_CACHE_LIMIT`` in bytes."""
    text = (os.environ.get("BCIEXP_CACHE_LIMIT") or _DEFAULT_LIMIT).strip()
    # ByteSize ignores whatever follows a size, and so would read "1,5 GB" as one byte.
    if re.fullmatch(r"\d*\.?\d+\s*[a-zA-Z]*", text):
        with suppress(ValidationError):
            return int(TypeAdapter(ByteSize).validate_python(text))
    raise BciexpError(f"BCIEXP_CACHE_LIMIT must be a size such as 20GB or 500MB, not {text!r}")


class CacheFile(NamedTuple):
    """A file in the cache's folder, with its size in bytes and the time of its last use."""

    path: Path
    size: int
    last_used: float


def cache_files(folder: Path, part: str) -> Iterator[CacheFile]:
    """List the files of one part of the cache. No other file is ever counted or removed."""
    for pattern in _PATTERNS[part]:
        for path in folder.glob(pattern):
            if part == "entries" and not _ENTRY_NAME.fullmatch(path.name):
                continue
            with suppress(OSError):
                status = path.stat()
                yield CacheFile(path, status.st_size, status.st_mtime)


def _trim(folder: Path, limit: int) -> None:
    """Remove what killed processes left, and then entries until the rest fit in ``limit`` bytes.

    Large entries go before small ones, and the least recently used go first.
    """
    remove_all(filter(is_orphan, folder.glob("scratch/*")))
    for subfolder in [*folder.glob("v[0-9]*"), *folder.glob("outbox/*")]:
        remove_all(abandoned_temporaries(subfolder))
    files = list(cache_files(folder, "entries"))
    files.sort(key=lambda file: (file.size < _SMALL_BYTES, file.last_used))
    excess = sum(file.size for file in files) - limit
    for file in files:
        is_being_written = file.path.suffix == ".part"
        if excess > 0 and not is_being_written:
            with suppress(OSError):
                file.path.unlink()
                excess -= file.size
