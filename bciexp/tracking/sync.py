"""Uploading spools to their MLflow store.

A spool is the file in the cache to which a launch (one execution of a command) appends what it
logs. `bciexp sync` uploads the spools of launches that have ended. A launch's child process (see
`sync_child`) does the same, and then uploads the launch's own spool repeatedly as it grows.
A spool is removed once its launch has ended and the store has all of it.
"""

import logging
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from typing import Any, Literal

from bciexp.errors import cause_of
from bciexp.tracking.run_record import LaunchRecord
from bciexp.tracking.spool import SpoolReader, UnreadableSpool, waiting_spools
from bciexp.tracking.store import Store, import_mlflow
from bciexp.tracking.uploader import Uploader

_log = logging.getLogger("bciexp")
# A store is slow if the median of its recent calls exceeds _SLOW_CALL_S, or one wait its limit.
_SLOW_CALL_S = 0.25
_N_RECENT_CALLS = 7
_LONGEST_WAIT_S = {"call": 5, "lock": 5, "transfer": 120}
_TRANSFERS = ("log_artifacts", "log_model_artifacts")  # the client's methods that upload files


def sync_store(store: Store) -> int:
    """Upload the spools that wait for a store, and count their runs. If the store fails, warn."""
    try:
        store.follow_move()
        return Sync(store).upload_waiting()
    except Exception as error:  # MLflow passes on the errors of its many back ends
        _log.warning(f"{_failure_text(store, error)}. Its runs are kept in {store.outbox}")
        return 0


class Sync:
    """A connection to a store, through which launches are uploaded. It connects on first use."""

    def __init__(self, store: Store) -> None:
        self.latency = Latency()
        self._store = store
        self._client: Any = None
        self._uploader: Uploader | None = None

    def upload_waiting(self, skip: Path | None = None) -> int:
        """Upload the spools of the launches that have ended, and return the number of runs.

        A spool that is damaged, or that the store refuses, is reported and kept, and the others
        are still uploaded. If the store is down, its error is raised.
        """
        paths = [path for path in waiting_spools(self._store.outbox) if path != skip]
        return sum(self._upload_spool(path) for path in paths)

    def _upload_spool(self, path: Path) -> int:
        spool = None
        try:
            spool = SpoolReader(path)
            if not spool.launch.has_ended:
                return 0
            self.upload(spool.launch)
        except Exception as error:
            if not path.exists():
                return 0  # another command has just uploaded it
            if spool is None or isinstance(error, UnreadableSpool):
                _log.warning(f"cannot upload {path} ({error}). Remove it, and repeat its command")
            elif self._is_refusal(error):
                _log.warning(
                    f"{self.explain(error, spool.launch)}. They are kept in {path}: "
                    "once the cause is gone, `bciexp sync` uploads them"
                )
            else:
                raise
            return 0
        spool.remove_unless_grown()
        return len(spool.launch.runs)

    def upload(self, launch: LaunchRecord) -> dict[str, str]:
        """Write the runs that have changed. Return the ids of the runs with a result, by name."""
        if self._client is None:
            self._client = self._connect()
        # The uploader is kept only after a success, as a failure may leave its caches wrong.
        uploader, self._uploader = self._uploader, None
        if uploader is None or uploader.launch is not launch:
            uploader = Uploader(self._store, self._client, launch)
        run_ids = uploader.upload(self._locked)
        self._uploader = uploader
        return run_ids

    def explain(self, error: Exception, launch: LaunchRecord) -> str:
        """Describe the error of an upload for the user."""
        if not self._is_refusal(error):
            return _failure_text(self._store, error)
        what = f"the runs of a launch of {launch.experiment}"
        return f"MLflow at {self._store} refuses {what} ({cause_of(error)})"

    def _connect(self) -> Any:
        import_mlflow()
        if self._store.file is None and not self._store.is_server:
            with self.latency.timing("call"):  # a probe, so that a hanging database is noticed soon
                self._store.open_database().close()
        # Making a new database's tables is slow, so this gets the long limit of a transfer.
        with self.latency.timing("transfer"):
            return _TimedClient(self._store.connect(), self.latency)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Keep other commands from writing in a block. Only the wait for the lock is timed."""
        with ExitStack() as stack:
            with self.latency.timing("lock"):
                stack.enter_context(self._store.lock("writing"))
            yield

    def _is_refusal(self, error: Exception) -> bool:
        """Say whether the store works, and objects only to the launch that caused the error."""
        from mlflow import MlflowException

        if self._client is None or _is_outage(error):
            return False
        refusal_codes = (400, 403)  # bad request, forbidden
        if isinstance(error, MlflowException) and error.get_http_status_code() in refusal_codes:
            return True
        try:  # the store works if it answers another request
            self._client.search_experiments(max_results=1)
        except Exception:
            return False
        return True


def _is_outage(error: BaseException | None) -> bool:
    """Say whether an error, or one that led to it, means that the store is down or locked."""
    import requests
    import sqlalchemy

    outages = (
        TimeoutError,
        sqlalchemy.exc.OperationalError,
        requests.ConnectionError,
        requests.Timeout,
        requests.exceptions.RetryError,
    )
    while error is not None:
        is_servers_database_down = getattr(error, "error_code", "") == "TEMPORARILY_UNAVAILABLE"
        if isinstance(error, outages) or is_servers_database_down:
            return True
        error = error.__context__
    return False


def _failure_text(store: Store, error: Exception) -> str:
    return f"MLflow at {store} failed ({cause_of(error)})"


class Latency:
    """Times one thread's waits for a store, so that another thread can ask whether it is slow."""

    def __init__(self) -> None:
        self._recent_calls_s: deque[float] = deque([0.0], maxlen=_N_RECENT_CALLS)
        self._deadline = float("inf")

    @contextmanager
    def timing(self, kind: Literal["call", "lock", "transfer"]) -> Iterator[None]:
        """Time a block. Transfers of files and waits for the lock do not count as slow calls."""
        start = time.monotonic()
        self._deadline = start + _LONGEST_WAIT_S[kind]
        try:
            yield
        finally:
            self._deadline = float("inf")
            if kind == "call":
                self._recent_calls_s.append(time.monotonic() - start)

    @property
    def overdue_s(self) -> float:
        """The seconds by which the present wait has passed its limit, or else 0."""
        return max(time.monotonic() - self._deadline, 0)

    @property
    def is_slow(self) -> bool:
        return self.overdue_s > 0 or median(self._recent_calls_s.copy()) > _SLOW_CALL_S


class _TimedClient:
    """An `MlflowClient` whose calls are timed."""

    def __init__(self, client: Any, latency: Latency) -> None:
        self._client = client
        self._latency = latency

    def __getattr__(self, name: str) -> Any:
        def timed_call(*arguments: Any, **keywords: Any) -> Any:
            with self._latency.timing("transfer" if name in _TRANSFERS else "call"):
                return getattr(self._client, name)(*arguments, **keywords)

        return timed_call
