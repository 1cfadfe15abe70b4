"""The content-addressed store on disk.

An entry is an ``.npz`` file of numeric arrays and one JSON text, so nothing is ever unpickled,
and the archive's checksums reveal damage. Keys hold the code version: no entry is ever migrated.
"""

import json
import logging
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bciexp.atomic import process_mark, replacing
from bciexp.dsp import Array
from bciexp.engine.npz_reading import NpzReader
from bciexp.errors import BciexpError
from bciexp.folders import make_private_cache
from bciexp.hashing import code_version, digest

FORMAT = 1

_log = logging.getLogger("bciexp")


class Entry(NamedTuple):
    arrays: Mapping[str, Array]
    facts: Mapping[str, Any]


@dataclass
class Cache:
    """Entries by key. Any number of processes may share a folder."""

    folder: Path
    version: str = field(default_factory=code_version)
    _scratch: Path | None = field(default=None, init=False)
    _suffix: str = field(default="npz", init=False)
    _read: NpzReader = field(default_factory=NpzReader, init=False)
    _complained: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        try:
            make_private_cache(self.folder)
        except OSError as error:
            raise BciexpError(
                f"the cache folder {self.folder} cannot be made: {error.strerror}. "
                "Set BCIEXP_CACHE to another folder, or pass --no-cache"
            ) from None

    def scratch(self) -> "Cache":
        """For entries that no later launch could recognise. `remove_scratch` removes them."""
        self._scratch = self._scratch or self.folder / "scratch" / process_mark()
        scratch = copy(self)  # which makes no folder until an entry needs it
        scratch.folder = self._scratch
        return scratch

    def drafts(self) -> "Cache":
        """For entries that are rewritten as their work goes on, and removed when it ends."""
        drafts = copy(self)
        drafts._suffix = "draft"
        return drafts

    def remove(self, key: str) -> None:
        with suppress(OSError):
            self._path(key).unlink()

    def remove_scratch(self) -> None:
        if self._scratch is not None:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def __contains__(self, key: str) -> bool:
        return self._path(key).exists()

    def get(self, key: str) -> Entry | None:
        """The entry, or None if it is absent or damaged."""
        try:
            arrays = self._read(self._path(key))
            stored_key, facts = json.loads(arrays.pop("facts").tobytes())
        except Exception:  # zipfile and NumPy raise many kinds, and all mean "compute it again"
            return None
        with suppress(OSError):
            os.utime(self._path(key))  # the least recently used entries go first
        return Entry(arrays, facts) if stored_key == key else None

    def put(self, key: str, entry: Entry) -> None:
        """Store an entry whole or not at all. A failure costs time, never a result."""
        if any(array.dtype == object for array in entry.arrays.values()):
            return
        facts = np.frombuffer(json.dumps([key, entry.facts]).encode(), np.uint8)
        try:
            with replacing(self._path(key)) as stream:
                np.savez(stream, allow_pickle=False, facts=facts, **entry.arrays)
        except OSError as error:
            if not self._complained:
                _log.warning(
                    f"cannot write to the cache in {self.folder} ({error.strerror}), so a stopped "
                    "launch would start anew. Free some space, or move BCIEXP_CACHE"
                )
            self._complained = True

    def _path(self, key: str) -> Path:
        return self.folder / f"v{FORMAT}" / f"{digest(self.version, key)}.{self._suffix}"
