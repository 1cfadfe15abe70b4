"""The cache folder, where bciexp keeps computed results, Optuna studies and pending uploads."""

import os
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

_SUBFOLDERS = (
    "v1",  # cached results
    "scratch",  # results that last for one command only
    "studies",  # Optuna's journal files
    "outbox",  # MLflow runs that are not uploaded yet
    "receipts",  # checksums of the outputs that bciexp may overwrite
)


def cache_folder() -> Path:
    """Return the environment variable ``BCIEXP_CACHE`` as a path, or the user's cache folder."""
    chosen = os.environ.get("BCIEXP_CACHE")
    return Path(chosen).expanduser().absolute() if chosen else user_cache_path("bciexp")


def make_private_cache(folder: Path) -> None:
    """Create the cache's folders with access for the owner only, because they hold EEG.

    If ``folder`` also holds unrelated files, as ``/tmp`` does, its own permissions are left alone.
    """
    folder.mkdir(0o700, parents=True, exist_ok=True)
    holds_only_cache = {path.name for path in folder.iterdir()} <= set(_SUBFOLDERS)
    subfolders = [folder / name for name in _SUBFOLDERS]
    private_folders = [folder, *subfolders] if holds_only_cache else subfolders
    for path in private_folders:
        with suppress(OSError):  # it is read-only, or another user's
            path.mkdir(0o700, exist_ok=True)
            path.chmod(path.stat().st_mode & 0o700)  # removes the group's and others' access
