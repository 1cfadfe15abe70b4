"""The cache on disk: values by key, and the limit on their total size.

Nothing is pickled. `encode` turns a value into a JSON text and numeric arrays, and an entry holds
those one after another in NumPy's ``.npy`` format, with a checksum that reveals damage. A file's
name is a hash of the key and of the code's version, so a new release never reads an old entry.
"""

import copy
import json
import logging
import math
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple, TypeVar, cast, get_args, get_type_hints

import numpy as np
from pydantic import ByteSize, TypeAdapter, ValidationError

from bciexp.atomic import abandoned_temporaries, is_orphan, process_mark, remove_all, replacing
from bciexp.cache_folder import cache_folder, make_private_cache
from bciexp.dsp import Array
from bciexp.errors import BciexpError
from bciexp.hashing import code_version, digest

T = TypeVar("T")

FORMAT = 1  # the version of an entry's format; entries are in the subfolder v1

Lifetime = Literal["lasting", "launch", "draft"]
"""How long an entry is kept.

- ``lasting``: until the cache is full.
- ``launch``: until this invocation of bciexp ends, for a value that depends on a user's code
  whose changes the key cannot reflect.
- ``draft``: until a network's training ends, for its checkpoints.
"""

_SMALL_BYTES = 2**18  # smaller entries go last: most are fold results, which are slow to compute
# The cache's folder also holds Optuna's studies, and an outbox of MLflow runs that await upload.
_PATTERNS = {
    "entries": ("v[0-9]*/*", "scratch/*/v[0-9]*/*"),
    "studies": ("studies/*.log",),
    "outbox": ("outbox/*/*.spool", "outbox/*/*.zip"),
}
_COLLECTIONS: dict[str, type] = {cls.__name__: cls for cls in (tuple, set, frozenset)}
_ENTRY_NAME = re.compile(r"\.?[0-9a-f]{32}\.(npy|npz|draft|part)")  # earlier releases wrote npz

_log = logging.getLogger("bciexp")


class Cache:
    """Values by key, in a folder that any number of processes may share."""

    def __init__(self, folder: Path) -> None:
        self._launch = process_mark()  # a unique id of this process
        self._version = code_version()
        self._has_warned = False
        self.use_folder(folder)

    def use_folder(self, folder: Path) -> None:
        """Keep the entries in this folder, which a worker on another machine may have to change."""
        self.folder = folder
        self.launch_folder = folder / "scratch" / self._launch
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
            os.utime(path)  # record the use, as the least recently used entries are evicted first
        return value

    def put(self, key: str, value: object, lifetime: Lifetime = "lasting") -> None:
        """Store a value atomically. A failed write only warns, as the value can be recomputed."""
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

    def _path(self, key: str, lifetime: Lifetime) -> Path:
        folder = self.launch_folder if lifetime == "launch" else self.folder
        suffix = "draft" if lifetime == "draft" else "npy"
        return folder / f"v{FORMAT}" / f"{digest(self._version, key)}.{suffix}"


def _write_entry(path: Path, key: str, text: str, arrays: Sequence[Array]) -> None:
    checksum = digest(key, text.encode(), *arrays)
    header = f"{checksum}\n{text}".encode()  # stored as the first array, of bytes
    with replacing(path) as stream:  # a temporary file, which is renamed when complete
        # Hide the file behind a bare `write`. Given a real file, NumPy writes to it in C and loses
        # the reason for a failure.
        writer = SimpleNamespace(write=stream.write)
        for array in [np.frombuffer(header, np.uint8), *arrays]:
            np.save(writer, array, allow_pickle=False)


def _read_entry(path: Path, key: str) -> tuple[str, list[Array]]:
    """Return an entry's text and arrays. Raise if it is damaged or belongs to another key."""
    with path.open("rb") as stream:
        checksum, _, text = np.load(stream, allow_pickle=False).tobytes().partition(b"\n")
        arrays = []
        while stream.peek(1):
            arrays.append(np.load(stream, allow_pickle=False))
    if digest(key, text, *arrays) != checksum.decode():
        raise ValueError(f"{path} is damaged")
    return text.decode(), arrays


class CachedDrafts:
    """The `Drafts` of a task: training checkpoints, from which an interrupted training resumes."""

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
        while self._keys:
            self._cache.remove(self._keys.pop(), "draft")


class LaunchShelf:
    """Keeps large values for one launch, in at most half of the disk's free space.

    A worker on another machine has no such folder, and keeps nothing.
    """

    def __init__(self, cache: Cache) -> None:
        self._cache = copy.copy(cache)  # such a worker moves the cache that it is sent
        self._folder = cache.launch_folder
        self._reserve = math.inf
        with suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            self._reserve = shutil.disk_usage(self._folder).free / 2

    def get(self, key: str, expected: type[T]) -> T | None:
        return self._cache.get(key, expected, "launch")

    def put(self, key: str, value: object) -> None:
        with suppress(OSError):
            if shutil.disk_usage(self._folder).free > self._reserve:
                self._cache.put(key, value, "launch")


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
            shutil.rmtree(cache.launch_folder, ignore_errors=True)
        _trim(cache.folder, limit)
    else:
        # First remove the temporary caches of processes that have died.
        remove_all(filter(is_orphan, Path(tempfile.gettempdir()).glob("bciexp-*")))
        prefix = f"bciexp-{process_mark()}-"
        with tempfile.TemporaryDirectory(prefix=prefix, ignore_cleanup_errors=True) as folder:
            yield Cache(Path(folder))


def size_limit() -> int:
    """Return ``BCIEXP_CACHE_LIMIT`` in bytes."""
    text = (os.environ.get("BCIEXP_CACHE_LIMIT") or "20 GB").strip()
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
    """List the files of a ``part`` (a key of `_PATTERNS`), but none that bciexp did not write."""
    for pattern in _PATTERNS[part]:
        for path in folder.glob(pattern):
            if part == "entries" and not _ENTRY_NAME.fullmatch(path.name):
                continue
            with suppress(OSError):
                status = path.stat()
                yield CacheFile(path, status.st_size, status.st_mtime)


def _trim(folder: Path, limit: int) -> None:
    """Remove the leftovers of killed processes, and evict entries down to ``limit`` bytes.

    Large entries are evicted before small ones, and within each group the least recently used.
    """
    remove_all(filter(is_orphan, folder.glob("scratch/*")))
    for subfolder in [*folder.glob("v[0-9]*"), *folder.glob("outbox/*")]:
        remove_all(abandoned_temporaries(subfolder))
    files = list(cache_files(folder, "entries"))
    files.sort(key=lambda file: (file.size < _SMALL_BYTES, file.last_used))
    excess = sum(file.size for file in files) - limit
    for file in files:
        if excess > 0 and file.path.suffix != ".part":  # a .part file is still being written
            with suppress(OSError):
                file.path.unlink()
                excess -= file.size


def encode(value: object) -> tuple[str, list[Array]]:
    """Return a value as a JSON text, and the arrays that the text refers to by index.

    A value may be made of arrays, JSON's scalars, lists, tuples, sets, mappings, dataclasses and
    named tuples. `decode` restores the same types.
    """
    arrays: list[Array] = []
    return json.dumps(_as_json(value, arrays)), arrays


def decode(text: str, arrays: Sequence[Array], expected: type[T]) -> T:
    """Rebuild a value from its text and its arrays. Raise if it is not of the ``expected`` type.

    The text names classes, but nothing is looked up or imported by such a name. Only the expected
    class and those of its fields are ever built.
    """
    classes_by_name = _record_classes(cast(type, expected))

    def rebuild(tagged: dict[str, Any]) -> Any:
        [(tag, content)] = tagged.items()
        if tag == "array":
            return arrays[content]
        if tag == "mapping":
            return dict(content)
        if tag in _COLLECTIONS:
            return _COLLECTIONS[tag](content)
        return classes_by_name[tag](**dict(content))

    value = json.loads(text, object_hook=rebuild)
    if not isinstance(value, expected):
        raise TypeError(f"the value is a {type(value).__name__}, not a {expected.__name__}")
    return value


def _as_json(value: Any, arrays: list[Array]) -> Any:
    """Wrap whatever JSON lacks as ``{tag: content}``, and move the arrays into ``arrays``."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, list):
        return [_as_json(item, arrays) for item in value]
    if isinstance(value, Mapping):
        pairs = [[_as_json(key, arrays), _as_json(item, arrays)] for key, item in value.items()]
        return {"mapping": pairs}
    cls: type = type(value)
    if cls in _COLLECTIONS.values():
        return {cls.__name__: [_as_json(item, arrays) for item in value]}
    if _is_record(cls):
        pairs = [[name, _as_json(getattr(value, name), arrays)] for name in _field_names(cls)]
        return {cls.__name__: pairs}
    raise TypeError(f"the cache cannot store a {cls.__name__}")


def _is_record(cls: Any) -> bool:
    """Say whether a class is a dataclass or a named tuple."""
    return isinstance(cls, type) and (is_dataclass(cls) or hasattr(cls, "_fields"))


@cache
def _field_names(cls: Any) -> list[str]:
    if is_dataclass(cls):
        return [field.name for field in fields(cls) if field.init]
    return list(cls._fields)


@cache
def _record_classes(root: type) -> dict[str, type]:
    """Find the dataclasses and named tuples that a type's annotations lead to, by their names."""
    classes: dict[str, type] = {}
    to_visit: list[Any] = [root]
    while to_visit:
        annotation = to_visit.pop()
        to_visit += get_args(annotation)
        if _is_record(annotation) and annotation.__name__ not in classes:
            classes[annotation.__name__] = annotation
            to_visit += get_type_hints(annotation).values()
    return classes
