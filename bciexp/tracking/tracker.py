"""The one writer of a launch's MLflow runs. Tracking never costs a result."""

import logging
import threading
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from bciexp.errors import cause_of
from bciexp.tracking import outbox
from bciexp.tracking.record import Launch, Record
from bciexp.tracking.store import Store
from bciexp.tracking.writer import Writer

_log = logging.getLogger("bciexp")
_WATCH_S = 5


class Tracker:
    """Opens a store beside the computation, watches it, and logs records. It never raises.

    With no store it does nothing. A store that fails is reported once, and its runs wait.
    """

    def __init__(self, store: Store | None, experiment: str) -> None:
        self.store = store
        self._launch = Launch(experiment, int(time.time() * 1000), ())
        self._tried, self._ended = threading.Event(), threading.Event()
        self._told = False

    def __enter__(self) -> Self:
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._ended.set()
        if error_type is None:
            self._thread.join()

    def wait(self) -> None:
        """Return once the store is open, or has failed to."""
        self._tried.wait()

    def log(self, records: Sequence[Record]) -> dict[str, str]:
        """The id of each record's run, by name, as far as the store took them."""
        if self.store is None:
            return {}
        keyed = [
            record if record.key else replace(record, key=uuid.uuid4().hex) for record in records
        ]
        launch, earlier, kept = (
            replace(self._launch, records=keyed),
            outbox.waiting(self.store),
            None,
        )
        with suppress(OSError):
            kept = outbox.keep(self.store, launch)
        self._ended.set()
        self._thread.join()
        run_ids: dict[str, str] = {}
        try:
            with self.store.writing():
                _upload(self.store, earlier)
                run_ids.update(
                    Writer(*self.store.open_experiment(launch.experiment), launch).write()
                )
            if kept:
                kept.unlink(missing_ok=True)
        except Exception as error:
            self._tell(error)
        return run_ids

    def _watch(self) -> None:
        try:
            if self.store is not None:
                client, experiment_id = self.store.open_experiment(self._launch.experiment)
                self._tried.set()
                while not self._ended.wait(_WATCH_S):
                    client.get_experiment(experiment_id)
        except Exception as error:
            self._tell(error)
        finally:
            self._tried.set()

    def _tell(self, error: Exception) -> None:
        if not self._told and self.store is not None:
            self._told = True
            _log.warning(
                f"{_failure(self.store, error)}. The work goes on and --out is written. The next "
                "command that reaches this store uploads the runs, as does `bciexp sync`"
            )


def upload_waiting(store: Store) -> int | None:
    """Upload what earlier launches could not. Returns the number of runs, or None on a failure."""
    if not (paths := outbox.waiting(store)):
        return 0
    try:
        with store.writing():
            return _upload(store, paths)
    except Exception as error:
        _log.warning(f"{_failure(store, error)}. Its runs are kept in {outbox.folder_of(store)}")
        return None


def _upload(store: Store, paths: Sequence[Path]) -> int:
    count = 0
    for path in paths:
        try:
            launch = outbox.read(path)
        except FileNotFoundError:
            continue  # another command has just uploaded it
        except Exception as error:
            _log.warning(f"cannot upload {path} ({error}). Remove it, and repeat its command")
            continue
        count += len(list(Writer(*store.open_experiment(launch.experiment), launch).write()))
        path.unlink(missing_ok=True)
    return count


def _failure(store: Store, error: Exception) -> str:
    return f"MLflow at {store} failed ({cause_of(error)})"
