"""The cache folder, where bciexp keeps finished work, studies and waiting uploads."""

import os
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

_SUBFOLDERS = ("v1", "scratch", "studies", "outbox", "receipts")


def cache_folder() -> Path:
    """Return the folder in ``BCIEXP_CACHE``, or else the user's cache folder."""
    chosen = os.environ.get("BCIEXP_CACHE")
    return Path(chosen).expanduser().absolute() if chosen else user_cache_path("bciexp")


def make_private_cache(folder: Path) -> None:
    """Make the cache's folders, and close them to other users, as they hold EEG.

    A folder that also holds other things, such as ``/tmp``, keeps its own mode.
    """
    folder.mkdir(0o700, parents=True, exist_ok=True)
    is_only_ours = {path.name for path in folder.iterdir()} <= set(_SUBFOLDERS)
    for path in [*([folder] if is_only_ours else []), *(folder / name for name in _SUBFOLDERS)]:
        with suppress(OSError):  # it is read-only, or another user's
            path.mkdir(0o700, exist_ok=True)
            path.chmod(path.stat().st_mode & 0o700)
