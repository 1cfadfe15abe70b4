"""What `bciexp run`, `tune` and `fit` do before their slow imports, and when they are stopped."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager

from bciexp.memory import keep_freed_memory
from bciexp.progress import stage
from bciexp.tracking.sync_process import warm_up

_log = logging.getLogger("bciexp")


@contextmanager
def launching(tracking: str | None, *, resumes: bool) -> Iterator[None]:
    """Wrap a command's imports and its work. The process that uploads to MLflow starts first.

    ``resumes`` is true if the command keeps a cache, from which it can go on after a stop.
    """
    try:
        with stage("Starting"):
            # Every task runs on one thread, and idle threads would spin while the rest is imported.
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
            warm_up(tracking)
            keep_freed_memory()
            yield
    except (KeyboardInterrupt, SystemExit):
        cure = "Finished folds, trials and epochs are kept: run the same command to go on"
        _log.info(f"Stopped. {cure if resumes else 'Without the cache, a new launch starts anew'}.")
        raise
