"""The process that writes to MLflow, as a command sees it.

MLflow's import takes seconds, so the process starts before anything else, and serves every launch
of the same program. This module imports nothing that is slow.
"""

import atexit
import json
import os
import pickle
import subprocess
import sys
from contextlib import suppress
from typing import Any

_CODE = """
import json, sys
sys.path[:] = json.loads(sys.argv[1])
from bciexp.tracking.service import serve
serve()
"""
_idle: list["WriterProcess"] = []


class WriterProcess:
    """Messages are tuples, which `service` describes. They pass between our own two processes."""

    def __init__(self) -> None:
        self.owner = os.getpid()
        paths = json.dumps([os.path.abspath(path) for path in sys.path])  # noqa: PTH100
        # In a session of its own, it outlives Ctrl-C or a kill long enough to close the runs.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _CODE, paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def send(self, *message: Any) -> None:
        """If it has died, `receive` says so."""
        assert self._process.stdin is not None
        with suppress(OSError, ValueError):
            self._process.stdin.write(pickle.dumps(message))
            self._process.stdin.flush()

    def receive(self) -> tuple[Any, ...]:
        assert self._process.stdout is not None
        try:
            return tuple(pickle.load(self._process.stdout))
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            return ("died",)

    def release(self) -> None:
        """Keep it for the next launch."""
        _idle.append(self)

    def leave(self) -> None:
        """Let it finish what it has, and end."""
        self.send("leave")
        for stream in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                assert stream is not None
                stream.close()
        self._process.returncode = self._process.poll() or 0  # nobody is to wait for it

    @property
    def is_usable(self) -> bool:
        return self.owner == os.getpid() and self._process.poll() is None


def warm_up(tracking: str | os.PathLike[str] | None) -> None:
    """Have a process get ready for this store, of which it makes nothing yet."""
    with suppress(OSError):  # the launch will try again, and tell
        process = take_process()
        process.send("warm", tracking and os.fspath(tracking), dict(os.environ), os.getcwd())  # noqa: PTH109
        process.release()


def take_process() -> WriterProcess:
    """An idle one, or else a new one."""
    while _idle:
        if (process := _idle.pop()).is_usable:
            return process
    return WriterProcess()


@atexit.register
def _dismiss() -> None:
    for process in _idle:
        if process.is_usable:
            process._process.kill()
            process._process.communicate()
