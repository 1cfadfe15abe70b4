"""Where bciexp keeps what is not the user's."""

import os
from pathlib import Path

from platformdirs import user_cache_path


def cache_folder() -> Path:
    """``BCIEXP_CACHE``, or else the user's cache folder."""
    chosen = os.environ.get("BCIEXP_CACHE")
    return Path(chosen).expanduser().absolute() if chosen else user_cache_path("bciexp")
