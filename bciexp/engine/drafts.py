"""How far networks have trained, kept in the cache until their fold or search trial has ended."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from bciexp.dsp import Array
from bciexp.engine.cache import Cache, Entry
from bciexp.pipeline.context import in_context


class _CachedDrafts:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache.drafts()
        self._keys: set[str] = set()

    def load(self, key: str) -> Entry | None:
        self._keys.add(key)
        return self._cache.get(key)

    def save(self, key: str, arrays: Mapping[str, Array], facts: Mapping[str, Any]) -> None:
        self._keys.add(key)
        self._cache.put(key, Entry(arrays, facts))

    def clear(self) -> None:
        while self._keys:
            self._cache.remove(self._keys.pop())


@contextmanager
def keeping_drafts(cache: Cache | None) -> Iterator[None]:
    """Networks in the block go on from where they were stopped. If it ends, their drafts go."""
    drafts = None if cache is None else _CachedDrafts(cache)
    with in_context(drafts=drafts):
        yield
    if drafts:
        drafts.clear()
