"""The first and the last moments of a command that computes."""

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
    """Around the imports and the work: MLflow's writer starts beside them."""
    try:
        with stage("Starting"):
            # Every task runs on one thread, and idle ones would spin while the rest is imported.
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
            warm_up(tracking)
            keep_freed_memory()
            yield
    except (KeyboardInterrupt, SystemExit):
        cure = "Finished folds, trials and epochs are kept: run the same command to go on"
        _log.info(f"Stopped. {cure if resumes else 'Without the cache, a new launch starts anew'}.")
        raise
