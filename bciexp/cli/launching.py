"""The start-up of `bciexp run`, `tune` and `fit`, and their message when interrupted."""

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
    """Wrap a command's slow imports and its work. With ``resumes``, a rerun continues the work."""
    try:
        with stage("Starting"):
            # OpenBLAS starts its threads when NumPy is imported, so this must come first. The work
            # runs in single-threaded processes, where idle BLAS threads would only waste CPU.
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
            warm_up(tracking)  # starts the process that uploads to MLflow
            keep_freed_memory()  # makes malloc reuse large blocks, which is faster
            yield
    except (KeyboardInterrupt, SystemExit):
        advice = "Finished folds, trials and epochs are kept: run the same command to go on"
        _log.info(
            f"Stopped. {advice if resumes else 'Without the cache, a new launch starts anew'}."
        )
        raise
