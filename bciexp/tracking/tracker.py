"""A launch's link to the one writer of its MLflow runs. Tracking never costs a result."""

import logging
import os
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Self

from bciexp.atomic import encoded
from bciexp.errors import BciexpError
from bciexp.progress import stage
from bciexp.tracking import outbox
from bciexp.tracking.record import Launch, Record
from bciexp.tracking.store import Store
from bciexp.tracking.writer_process import take_process

_log = logging.getLogger("bciexp")


class Tracker:
    """Hands records to the writer's process, without ever waiting for it before the end.

    It never raises. A store that fails is reported once, and its runs wait in the outbox.
    If the block is left without `log`, the runs that have begun are marked KILLED.
    After `log`, ``has_lost_runs`` says that neither the store nor the outbox took the runs.
    """

    def __init__(
        self,
        store: Store,
        experiment: str,
        view: Mapping[str, Sequence[str] | str] | None = None,
        *,
        resumes: bool = True,
    ) -> None:
        self._store, self._resumes = store, resumes
        self._launch = Launch(experiment, int(time.time() * 1000), view=view or {})
        self._queue: SimpleQueue[tuple[Any, ...] | None] = SimpleQueue()
        self._run_ids: dict[str, str] = {}
        self._threads: list[threading.Thread] = []
        self._is_done = self._has_ended = self._is_missed = self.has_lost_runs = False

    def __enter__(self) -> Self:
        try:
            self._process = take_process()
        except OSError as error:
            _log.warning(f"MLflow's writer does not start ({error.strerror}). The work goes on")
            self._is_missed = True
            return self
        self._queue.put(("begin", self._store, self._launch, dict(os.environ), os.getcwd()))  # noqa: PTH109
        self._threads = [
            threading.Thread(target=t, daemon=True) for t in (self._send, self._listen)
        ]
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if not self._has_ended:
            cause = f" by an error: {error}" if isinstance(error, BciexpError) else ""
            cure = "goes on from here" if self._resumes else "starts anew, as it keeps no cache"
            self._finish("stop", f"**It was stopped{cause}. The same command {cure}.**")

    def add(self, record: Record) -> None:
        """A run that has begun, or what it has gained."""
        self._queue.put(("record", record))

    def show(self, view: Mapping[str, Sequence[str] | str]) -> None:
        if view != self._launch.view:
            self._launch = replace(self._launch, view=view)
            self._queue.put(("view", view))

    def log(self, records: Sequence[Record]) -> dict[str, str]:
        """The id of each record's run, by name, as far as the store took them."""
        kept, cause = None, None
        try:
            kept = outbox.keep(self._store, replace(self._launch, records=records))
        except OSError as error:
            cause = error.strerror
        if any(callable(content) for record in records for content in record.files.values()):
            records = _sendable(records, kept)
        self._finish("end", records, kept)
        self.has_lost_runs = self._is_missed and kept is None
        if self.has_lost_runs:
            _log.warning(
                f"the runs are not logged, and cannot wait in {self._store.outbox} ({cause}). "
                "Free some space or move BCIEXP_CACHE, and run the same command again"
            )
        elif self._is_missed:
            _log.info(
                "The runs wait in the cache. The next command that reaches the store uploads "
                "them, as does `bciexp sync`"
            )
        return self._run_ids

    def _finish(self, *message: Any) -> None:
        self._has_ended = True
        self._queue.put(message)
        self._queue.put(None)
        with stage("Logging to MLflow"):
            for thread in self._threads:
                thread.join()
        if self._threads:
            self._process.release() if self._is_done else self._process.leave()

    def _send(self) -> None:
        while (message := self._queue.get()) is not None:
            self._process.send(*message)

    def _listen(self) -> None:
        while (answer := self._process.receive())[0] in ("warning", "info"):
            _log.log(logging.WARNING if answer[0] == "warning" else logging.INFO, answer[1])
        if answer[0] == "done":
            self._is_done, self._run_ids, self._is_missed = True, answer[1], not answer[2]
        elif answer[0] == "died":
            _log.warning("MLflow's writer has died. The work goes on")
            self._is_missed = True
        elif answer[1]:
            self._is_missed = True
        else:
            _log.info(
                f"MLflow at {self._store} is slow or locked, so the upload goes on in the "
                "background. If that is cut short, `bciexp sync` finishes it"
            )


def _sendable(records: Sequence[Record], kept: Path | None) -> Sequence[Record]:
    """Large files go to the writer by way of the outbox, if that has taken them."""
    if kept is not None:
        with suppress(OSError):
            return outbox.read(kept).records
    return [replace(r, files={k: encoded(v) for k, v in r.files.items()}) for r in records]
