"""Logging one launch (one execution of a command) to MLflow, without blocking the work.

The `Tracker` appends the launch's records to a file in the cache, the spool. A child process
uploads the spool to the MLflow store as it grows. If the store is down, the spool stays in its
folder, the outbox, for a later command to upload.
"""

import logging
import os
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Self

from bciexp.errors import BciexpError
from bciexp.progress import stage
from bciexp.tracking.run_record import LaunchRecord, RunRecord, View
from bciexp.tracking.spool import SpoolWriter
from bciexp.tracking.store import Store
from bciexp.tracking.sync import Sync
from bciexp.tracking.sync_process import SyncProcess, take_process, warm_up

_log = logging.getLogger("bciexp")
_SHORTEST_WAIT_S = 2  # the least wait for the upload at the end of a launch
_LOCAL_PATIENCE_S = 5  # extra wait for an SQLite file, which is slow only on a busy machine


def open_store(tracking: str | os.PathLike[str] | Literal[False] | None) -> Store | None:
    """Return the store to log to, or None for ``False``. Start the child process early."""
    if tracking is False:
        return None
    store = Store.at(tracking)
    warm_up(tracking)
    return store


class Tracker:
    """Logs one launch, in a ``with`` block. It never raises for a store or a disk that fails.

    If the block is left without `finish`, the runs that have begun are marked KILLED. ``resumes``
    says whether repeating the command continues those runs, which their note then tells the user.
    """

    def __init__(self, store: Store, experiment: str, *, resumes: bool = True) -> None:
        self.has_lost_runs = False  # `finish` sets it if neither store nor spool takes the runs
        self._store = store
        self._resumes = resumes
        self.started = int(time.time() * 1000)
        self._launch = LaunchRecord(experiment, self.started)

    def __enter__(self) -> Self:
        self._spool = SpoolWriter(self._store.outbox, self._launch)
        self._upload = _BackgroundUpload(self._store)
        if not self._spool.fault:
            self._upload.start(self._spool.path)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if not self._launch.has_ended:
            cause = f" by an error: {error}" if isinstance(error, BciexpError) else ""
            rerun = "goes on from here" if self._resumes else "starts anew, as it keeps no cache"
            self._spool.end([], f"**It was stopped{cause}. The same command {rerun}.**")
            self._wait_for_store(patience_s=0)

    def add(self, run: RunRecord) -> None:
        """Begin a run, or add to it."""
        self._spool.add(run)

    def show(self, view: View) -> None:
        """Set what MLflow's table of runs shows of this launch."""
        if view != self._launch.view:
            self._spool.show(view)

    def finish(self, runs: Sequence[RunRecord], *, patience_s: float = 0) -> dict[str, str]:
        """End the runs, and return their ids by name. Return {} if the store is down or slow.

        Each call to the store has a time limit. Once a call is ``patience_s`` past it, the command
        stops waiting, and leaves the upload to the background.
        """
        self._spool.end(runs, "It gave no result.")
        run_ids = self._wait_for_store(patience_s)
        if run_ids is None and self._spool.fault:
            self.has_lost_runs = True
            _log.warning(
                f"the runs are not logged, and cannot wait in {self._store.outbox} "
                f"({self._spool.fault}). "
                "Free some space or move BCIEXP_CACHE, and run the same command again"
            )
        elif run_ids is None and self._upload.has_failed:
            _log.info(
                "The runs wait in the cache. The next command that reaches the store uploads "
                "them, as does `bciexp sync`"
            )
        return run_ids or {}

    def _wait_for_store(self, patience_s: float) -> dict[str, str] | None:
        """Return the runs' ids, or None if the store has not taken everything."""
        with stage("Logging to MLflow"):
            if self._spool.fault:  # a write has failed, so try once more with a new spool
                self._upload.cancel()  # the child would wait for the old spool's end for ever
                self._spool = self._spool.rewritten()
                if self._spool.fault:  # the disk still fails
                    self._spool.remove()
                    return self._upload_from_memory()
                self._upload.start(self._spool.path)
            usual_patience_s = _LOCAL_PATIENCE_S if self._store.file else 0
            self._upload.wait(max(patience_s, usual_patience_s))
            if self._upload.run_ids is not None:
                return self._upload.run_ids
            if not self._spool.path.exists():  # another command has uploaded and removed it
                return self._upload_from_memory()  # adds nothing, and only looks up the ids
            if not self._upload.has_failed:
                _log.info(
                    f"MLflow at {self._store} is slow or locked, so the upload goes on in the "
                    "background. If that is cut short, `bciexp sync` finishes it"
                )
            return None

    def _upload_from_memory(self) -> dict[str, str] | None:
        """Upload from this process, without the spool and without a time limit."""
        sync = Sync(self._store)
        try:
            return sync.upload(self._launch)
        except Exception as error:  # MLflow passes on the errors of its many back ends
            self._upload.report_failure(sync.explain(error, self._launch))
            return None


class _BackgroundUpload:
    """The child process's upload of one spool. A thread logs the child's messages."""

    def __init__(self, store: Store) -> None:
        self.run_ids: dict[str, str] | None = None  # by name, once the store has everything
        self.has_failed = False
        self._store = store
        self._process: SyncProcess | None = None  # None after `cancel`
        self._listener: threading.Thread | None = None
        self._patience_s = 0.0
        self._earliest_give_up = float("inf")  # on the monotonic clock; never, until `wait`

    def start(self, spool: Path) -> None:
        try:
            self._process = process = take_process(self._store.file or self._store.uri)
        except OSError as error:
            self.report_failure(f"MLflow's writer does not start ({error.strerror})")
            return
        job = {
            "store": vars(self._store),
            "spool": str(spool),
            "environment": dict(os.environ),
            "folder": str(Path.cwd()),
        }
        self._listener = threading.Thread(target=self._listen, args=(process, job), daemon=True)
        self._listener.start()

    def wait(self, patience_s: float) -> None:
        """Wait for the child, or until a slow store is ``patience_s`` past its time limit."""
        self._patience_s = patience_s
        self._earliest_give_up = time.monotonic() + _SHORTEST_WAIT_S
        if self._listener:
            self._listener.join()

    def cancel(self) -> None:
        """Kill the child if it is still at work. An upload can be resumed after any break."""
        process, self._process = self._process, None
        if process and self._listener and self._listener.is_alive():
            process.kill()
            self._listener.join()
        self.run_ids = None

    def report_failure(self, text: str) -> None:
        """Warn the user of the first failure only."""
        if not self.has_failed:
            self.has_failed = True
            _log.warning(f"{text}. The work goes on")

    def _listen(self, process: SyncProcess, job: dict[str, Any]) -> None:
        for answer in process.ask(job):
            match answer:
                case ["log", level, text]:
                    _log.log(level, text)
                case ["failure", text]:
                    self.report_failure(text)
                case ["slow", overdue_s]:
                    if time.monotonic() > self._earliest_give_up and overdue_s >= self._patience_s:
                        break  # stop waiting, and let the child finish in the background
                case ["done", run_ids]:
                    self.run_ids = run_ids
                    process.keep_for_next_launch()
                    return
        else:  # the answers have ended, so the child is dead
            if self._process:  # it was not killed by `cancel`
                self.report_failure("MLflow's writer has died")
        process.detach()
