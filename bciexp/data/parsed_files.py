"""Parse each of a user's files once, however often and in whichever process it is read."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol

from bciexp.data.archive import File
from bciexp.data.contents import Contents, ReadOptions
from bciexp.data.formats.array_files import Variables
from bciexp.data.formats.by_suffix import ARRAY_SUFFIXES, parse
from bciexp.hashing import digest


@dataclass(frozen=True)
class Parsed:
    """What parsing a file gave."""

    value: Contents | Variables


class Shelf(Protocol):
    """A place on the disk that the processes of a launch share. It may decline to keep a value."""

    def get(self, key: str, expected: type[Parsed]) -> Parsed | None: ...
    def put(self, key: str, value: Parsed) -> None: ...


_shelf: ContextVar[Callable[[], Shelf] | None] = ContextVar("shelf", default=None)


@contextmanager
def shelving(opened_shelf: Callable[[], Shelf]) -> Iterator[None]:
    """Keep what is parsed in this block on a shelf, which is opened only if it is needed."""
    token = _shelf.set(opened_shelf)
    try:
        yield
    finally:
        _shelf.reset(token)


class ParsedFiles:
    """One dataset's parsed files: on the shelf if there is one, and in memory while `holding`."""

    def __init__(self) -> None:
        self._shelf: Shelf | None = None
        self._held: dict[str, Parsed] = {}
        self._holds_all = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_held": {}, "_shelf": self._current_shelf()}

    def __call__(self, file: File, options: ReadOptions) -> Contents | Variables:
        """Return what `parse` does. A file that has changed is parsed again."""
        settings = [options.sfreq, options.stream, options.channel_names, options.axes]
        state: list[object] = [] if file.suffix in ARRAY_SUFFIXES else [*settings]
        with suppress(OSError):  # the reader will say what is wrong
            status = file.path.stat()
            state += [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
        key = digest(str(file), state)
        shelf = self._current_shelf()
        parsed = self._held.get(key) or (shelf and shelf.get(key, Parsed))
        if not parsed:
            parsed = Parsed(parse(file, options))
            if shelf:
                shelf.put(key, parsed)
        if self._holds_all:
            self._held[key] = parsed
        elif isinstance(parsed.value, dict) or parsed.value.addresses:  # it may hold several runs
            self._held = {key: parsed}
        return parsed.value

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Keep every file in memory within this block, and afterwards only a single one."""
        held_all, self._holds_all = self._holds_all, True
        try:
            yield
        finally:
            self._holds_all = held_all
            if not held_all and len(self._held) > 1:
                self._held = {}

    def _current_shelf(self) -> Shelf | None:
        if opened_shelf := _shelf.get():
            self._shelf = opened_shelf()
        return self._shelf
