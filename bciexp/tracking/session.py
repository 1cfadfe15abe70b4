"""One launch in the writer's process: its records so far, and the loop that writes them."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from bciexp.tracking import outbox
from bciexp.tracking.bulk import database_of
from bciexp.tracking.pace import Pace
from bciexp.tracking.record import KIND_TAG, Launch, Record
from bciexp.tracking.store import Store, quiet_mlflow
from bciexp.tracking.uploads import failure, is_refusal, refusal, upload_earlier, writer_for
from bciexp.tracking.writer import Writer

_EVERY_S, _RETRY_S, _GRACE_S = 1, 5, 2
_REST_FACTOR = 8  # after a writing, it rests so many times the processor time that this took
# A local file is slow while the machine is busy, and a model's run is part of what `fit` gives.
_LOCAL_PATIENCE_S, _MODEL_PATIENCE_S = 5, 60


class Session:
    """`run` belongs to the main thread. The thread that reads the messages calls the others."""

    def __init__(self, store: Store, launch: Launch, answer: Callable[..., None]) -> None:
        self._store, self._launch, self._answer = store, launch, answer
        self._records: dict[str, Record] = {}
        self._written: dict[str, Record] = {}
        self._ids: dict[str, str] = {}
        self._kept: Path | None = None
        self._ending, self._done = threading.Event(), threading.Event()
        self._pace, self._checked = Pace(), time.monotonic()
        self._client: Any = None
        self._writer: tuple[Launch, Writer] | None = None
        self._has_warned = self._has_caught_up = False

    def record(self, record: Record) -> None:
        self._records[record.key] = record.after(self._records.get(record.key))

    def view(self, view: Mapping[str, Sequence[str] | str]) -> None:
        self._launch = replace(self._launch, view=view)

    def end(self, records: Sequence[Record], kept: Path | None) -> None:
        for record in records:
            self.record(record)
        self._kept = kept
        self.stop("It gave no result.", keeps=False)

    def stop(self, cure: str, *, keeps: bool = True) -> None:
        if self._ending.is_set():
            return
        self._records = {key: own.killed(cure) for key, own in self._records.items()}
        if keeps and self._records:
            with suppress(OSError):
                launch = replace(self._launch, records=list(self._records.values()))
                self._kept = outbox.keep(self._store, launch)
        self._ending.set()
        # Results that the outbox lacks are worth any wait.
        if keeps or self._kept:
            threading.Thread(target=self._tell_if_slow, daemon=True).start()

    def run(self) -> None:
        while True:
            is_last, start = self._ending.is_set(), time.process_time()
            has_written = (is_last and not self._records) or self._flush(is_last)
            if is_last:
                break
            # With many runs, writing every second would take a core from the workers.
            rest = min(max(_REST_FACTOR * (time.process_time() - start), _EVERY_S), _RETRY_S)
            self._ending.wait(rest if has_written else _RETRY_S)
        if has_written and self._kept:
            with suppress(OSError):
                self._kept.unlink()
        if database := database_of(self._client):
            database.engine.dispose()  # by the next launch, the file may be another one
        ended = [own for key, own in self._written.items() if own.has_ended]
        self._done.set()
        self._answer("done", {own.name: self._ids[own.key] for own in ended}, has_written)

    def _flush(self, is_last: bool) -> bool:
        """Write what has changed, and say whether that worked."""
        try:
            if self._client is None:
                quiet_mlflow()
                if self._store.file is None:
                    with self._pace.timing():
                        self._store.probe()
                with self._pace.timing(is_transfer=True):  # a new database makes its tables
                    client = self._store.connect(partial(self._answer, "info"))
                self._client = self._pace.timed(client)
            if not self._has_caught_up:
                warn = partial(self._answer, "warning")
                upload_earlier(self._store, self._client, warn, but=self._launch.started)
                self._has_caught_up = True
            self._write(is_last)
        except Exception as error:
            self._writer = None  # what it knew of the store may no longer hold
            self._warn(error)
            return False
        return True

    def _write(self, is_last: bool) -> None:
        launch = self._launch
        if self._writer is None or self._writer[0] is not launch:
            with self._locked():
                self._writer = launch, writer_for(self._store, self._client, launch)
        if time.monotonic() - self._checked > _RETRY_S:  # a long fold sends nothing
            self._client.get_experiment_by_name(launch.experiment)
            self._checked = time.monotonic()
        for key, record in self._records.copy().items():
            # Runs end in their order, and only once the outbox has them.
            if self._written.get(key) is not record and (is_last or record.status == "RUNNING"):
                with self._locked():
                    self._ids[key] = self._writer[1].write(record)
                self._written[key] = record

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with ExitStack() as stack:
            with self._pace.timing(is_lock=True):
                stack.enter_context(self._store.writing())
            yield

    def _warn(self, error: Exception) -> None:
        if self._has_warned:
            return
        self._has_warned = True
        is_refused = self._client is not None and is_refusal(self._client, error)
        cause = (
            refusal(self._store, self._launch, error) if is_refused else failure(self._store, error)
        )
        self._answer("warning", f"{cause}. The work goes on")

    def _tell_if_slow(self) -> None:
        has_model = any(own.tags.get(KIND_TAG) == "model" for own in self._records.values())
        usual = _LOCAL_PATIENCE_S if self._store.file else 0
        patience = _MODEL_PATIENCE_S if has_model else usual
        start = time.monotonic()
        while not self._done.wait(0.1):
            if time.monotonic() - start > _GRACE_S and self._pace.is_slow(patience=patience):
                self._answer("slow", self._has_warned)
                return
