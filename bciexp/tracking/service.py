"""The process that writes to MLflow, from inside.

| It is sent | Meaning |
|---|---|
| ``warm, tracking, environment, cwd`` | a launch on this store may follow |
| ``begin, store, launch, environment, cwd`` | a launch begins |
| ``record, record`` | a run has begun, or has more |
| ``view, view`` | the launch's `Launch.view` has changed |
| ``end, records, path`` | the runs as they have ended, and their file in the outbox |
| ``stop, cure`` | the launch was stopped |
| ``leave`` | nothing follows, as when its input closes |

| It answers | Meaning |
|---|---|
| ``warning, text`` or ``info, text`` | for the user |
| ``done, run_ids, has_written`` | it has finished with the launch, and can take another |
| ``slow, has_warned`` | the launch has ended, and the store is not worth waiting for |
"""

import os
import pickle
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import IO, Any

from bciexp.memory import importing
from bciexp.tracking.database import empty_database
from bciexp.tracking.session import Session
from bciexp.tracking.store import Store, quiet_mlflow

_GRACE_S = 15
# MLflow imports these if it finds them, and writes runs without them, as mlflow-skinny does.
_UNUSED = ("pandas", "pyarrow", "scipy")


def serve() -> None:
    answers, lock = os.fdopen(os.dup(1), "wb"), threading.Lock()
    os.dup2(2, 1)  # whatever a library prints must not pass for an answer

    def answer(*message: Any) -> None:
        with lock, suppress(OSError):
            answers.write(pickle.dumps(message))
            answers.flush()

    # A scheduler such as SLURM signals every process of a job, and the runs must still be closed.
    signal.signal(signal.SIGTERM, lambda *_: threading.Timer(_GRACE_S, os._exit, [1]).start())
    jobs: SimpleQueue[Any] = SimpleQueue()
    # It reads on while the store makes the main thread wait, so the command never does.
    threading.Thread(target=_read, args=(sys.stdin.buffer, jobs, answer), daemon=True).start()
    while (job := jobs.get()) is not None:
        work, environment, cwd = job
        os.environ.clear()
        os.environ.update(environment)
        with suppress(OSError):
            os.chdir(cwd)
        if isinstance(work, Session):
            work.run()
        else:
            _warm(work)
    os._exit(0)


def _read(stream: IO[bytes], jobs: SimpleQueue[Any], answer: Any) -> None:
    session = None
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while (message := pickle.load(stream))[0] != "leave":
            if message[0] == "warm":
                jobs.put(message[1:])
            elif message[0] == "begin":
                jobs.put((session := Session(message[1], message[2], answer), *message[3:]))
            elif session is not None:
                getattr(session, message[0])(*message[1:])
    if session is None:
        os._exit(0)
    session.stop("Its command was killed. The same command goes on from here, unless --no-cache.")
    jobs.put(None)


def _warm(tracking: str | None) -> None:
    with suppress(Exception), importing():  # the launch meets the same fault, and tells of it
        file = Store.at(tracking).file
        with _as_if_absent(_UNUSED):
            quiet_mlflow()
        if file is not None and not file.exists():
            empty_database()


@contextmanager
def _as_if_absent(packages: Sequence[str]) -> Iterator[None]:
    """In the block, importing one of these raises `ImportError`, unless it is loaded already."""
    absent = [name for name in packages if name not in sys.modules]
    sys.modules.update(dict.fromkeys(absent))  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in absent:
            del sys.modules[name]
