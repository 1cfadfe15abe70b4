"""An adapter."""  # SHIM

from contextlib import contextmanager
from typing import Any

from bciexp.engine.cache import Cache, CachedDrafts
from bciexp.pipeline.context import in_context


@contextmanager
def keeping_drafts(cache: Cache) -> Any:
    with in_context(drafts=(drafts := CachedDrafts(cache))):
        yield
    drafts.clear()
