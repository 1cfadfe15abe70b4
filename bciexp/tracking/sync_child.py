"""The program of the child process that uploads to MLflow while a command runs.

Each launch (execution of a command) appends what it logs to a file, its spool. The child reads
one job from each line of its standard input: a store, and a spool to upload until its launch ends.
The child answers the command on its standard output, with a JSON list on each line:

| Answer | Meaning |
|---|---|
| ``["log", level, text]`` | a message for the user |
| ``["failure", text]`` | an upload of this launch has failed |
| ``["slow", overdue_s]`` | the store is slow. This is repeated for as long as it is true |
| ``["done", run_ids]`` | the job is over. ``run_ids`` is null if the store lacks something |
"""

import json
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bciexp.memory import importing
from bciexp.tracking.database import empty_database
from bciexp.tracking.run_record import LaunchRecord
from bciexp.tracking.spool import SpoolReader, UnreadableSpool
from bciexp.tracking.store import Store, import_mlflow
from bciexp.tracking.sync import Latency, Sync

_POLL_S = 0.05  # between two reads of the spool
_SHORTEST_PERIOD_S = 1  # from the start of one upload to the start of the next
_LONGEST_PAUSE_S = 5  # also the wait after a failure
_PAUSE_FACTOR = 8  # the pause after an upload, as a multiple of its processor time
_AFTER_SIGTERM_S = 15  # the time left to close the runs
# MLflow imports these packages if they are installed, but does not need them to write runs.
# Hiding them saves a second of processor time and 80 MB.
_UNUSED_PACKAGES = ("pandas", "pyarrow", "scipy")


class _ParentLink(logging.Handler):
    """The pipe to the parent (the command), for answers and for this process's log messages."""

    def __init__(self) -> None:
        super().__init__()
        self._stream = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)  # redirect stdout to stderr, to keep libraries' prints out of the answers
        self._send_lock = threading.Lock()

    def send(self, *answer: Any) -> None:
        with self._send_lock, suppress(OSError):  # the command may have exited
            print(json.dumps(answer), file=self._stream, flush=True)

    def emit(self, record: logging.LogRecord) -> None:
        self.send("log", record.levelno, record.getMessage())


def serve() -> None:
    """Do one job after another, until the standard input is closed."""
    parent = _ParentLink()
    logging.getLogger("bciexp").addHandler(parent)
    logging.getLogger("bciexp").setLevel(logging.INFO)
    # A scheduler such as SLURM signals every process of a job, and the runs must still be closed.
    # So SIGTERM only starts a countdown to the exit.
    signal.signal(
        signal.SIGTERM, lambda *_: threading.Timer(_AFTER_SIGTERM_S, os._exit, [1]).start()
    )
    _warm_up()
    for line in sys.stdin:
        job = json.loads(line)
        # The parent may have changed its environment or its folder since its last launch.
        os.environ.clear()
        os.environ.update(job["environment"])
        with suppress(OSError):
            os.chdir(job["folder"])
        sync = Sync(Store(**job["store"]))
        with _closing_connections(), _reporting_slowness(sync.latency, parent):
            run_ids = _follow(sync, Path(job["spool"]), parent)
        parent.send("done", run_ids)
    os._exit(0)  # without waiting for any other thread


def _follow(sync: Sync, path: Path, parent: _ParentLink) -> dict[str, str] | None:
    """Upload a spool as it grows, until its launch ends. Return the run ids if all has arrived."""
    has_uploaded_backlog = False  # the spools that earlier launches have left
    try:
        spool = SpoolReader(path)
        while True:
            spool.save_supplied_end()  # acts only if the command was killed
            start, processor_start = time.monotonic(), time.process_time()
            is_first_upload = not has_uploaded_backlog
            try:
                if is_first_upload:
                    sync.upload_waiting(skip=path)
                    has_uploaded_backlog = True
                run_ids = sync.upload(spool.launch)
                # The first upload's time goes into imports and earlier spools, and will not recur.
                processor_s = 0 if is_first_upload else time.process_time() - processor_start
                pause_s = _pause_s(spool.launch, time.monotonic() - start, processor_s)
            except Exception as error:  # MLflow passes on the errors of its many back ends
                if path.exists():
                    parent.send("failure", sync.explain(error, spool.launch))
                run_ids = None
                pause_s = _LONGEST_PAUSE_S
            if spool.launch.has_ended:
                has_all_arrived = run_ids is not None and spool.remove_unless_grown()
                return run_ids if has_all_arrived else None
            _wait_for_next_upload(spool, pause_s)
    except (UnreadableSpool, OSError) as error:
        if path.exists():  # if it is gone, the command uploads what it holds in memory
            parent.send("failure", f"cannot upload {path} ({error})")
        return None


def _pause_s(launch: LaunchRecord, upload_s: float, processor_s: float) -> float:
    """Return the pause after an upload that took ``upload_s``, and computed for ``processor_s``.

    Updating many runs every second would take a core from the workers. But a search trial costs
    the same whenever it is sent, so in a search a long pause would only leave the store behind.
    """
    is_search = any(run.grows for run in launch.runs.values())
    return max(_SHORTEST_PERIOD_S - upload_s, 0 if is_search else _PAUSE_FACTOR * processor_s)


def _wait_for_next_upload(spool: SpoolReader, pause_s: float) -> None:
    """Read the spool until the launch ends, or until the pause is over and a run has changed.

    The longest pause ends even without a change, so a store that fails in a long fold is reported.
    """
    start = time.monotonic()
    while not spool.launch.has_ended:
        waited_s = time.monotonic() - start
        if waited_s > _LONGEST_PAUSE_S or (waited_s > pause_s and spool.launch.changed):
            return
        time.sleep(_POLL_S)
        spool.read_on()


@contextmanager
def _reporting_slowness(latency: Latency, parent: _ParentLink) -> Iterator[None]:
    """In the block, a thread reports a slow store, as the main thread may be stuck in a call."""
    is_over = threading.Event()

    def report() -> None:
        while not is_over.wait(0.2):
            if latency.is_slow:
                parent.send("slow", latency.overdue_s)

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    yield
    is_over.set()
    reporter.join()


@contextmanager
def _closing_connections() -> Iterator[None]:
    """Close the database connections of a block, which MLflow would keep for the next launch.

    By then, the user may have replaced the store's file.
    """
    from sqlalchemy import Connection, Engine, event

    engines: set[Engine] = set()

    def remember(connection: Connection) -> None:
        engines.add(connection.engine)

    event.listen(Engine, "engine_connect", remember)
    yield
    event.remove(Engine, "engine_connect", remember)
    for engine in engines:
        engine.dispose()


def _warm_up() -> None:
    """Do the slow parts of a first upload while the command reads its data. Nothing is written."""
    with suppress(Exception), importing():  # the upload will report any error again
        with _as_if_absent(_UNUSED_PACKAGES):
            import_mlflow()
        file = Store.at(None).file
        if file is not None and not file.exists():
            empty_database()  # its result is cached


@contextmanager
def _as_if_absent(packages: Sequence[str]) -> Iterator[None]:
    """In the block, importing one of the packages raises `ImportError`, unless it is loaded."""
    absent = [name for name in packages if name not in sys.modules]
    # Python refuses to import a module whose entry in sys.modules is None.
    sys.modules.update(dict.fromkeys(absent))  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in absent:
            del sys.modules[name]
