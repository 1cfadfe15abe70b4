"""The command's handle on the child process that uploads to MLflow. `sync_child` is its program.

MLflow takes seconds to import. So the child is started before the command's own imports, and it
is reused for each experiment that a program runs. This module imports nothing slow.
"""

import atexit
import json
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

_PROGRAM = """
import json, sys
sys.path[:] = json.loads(sys.argv[1])
from bciexp.tracking.sync_child import serve
serve()
"""
_idle_processes: list["SyncProcess"] = []


class SyncProcess:
    """A child process, which at once imports MLflow and prepares for the store ``tracking``."""

    def __init__(self, tracking: str | os.PathLike[str] | None) -> None:
        self._parent_pid = os.getpid()
        import_paths = json.dumps([os.path.abspath(path) for path in sys.path])  # noqa: PTH100
        # The child does no numerical work, so it needs no thread pools.
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        if tracking:  # not as an argument, where other users could read its password
            environment["MLFLOW_TRACKING_URI"] = os.fspath(tracking)
        # In its own session, the child survives Ctrl-C or a kill of the command to close the runs.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, import_paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def ask(self, job: Mapping[str, Any]) -> Iterator[list[Any]]:
        """Give the child a job, and yield its answers. The iteration ends only if it dies."""
        assert self._process.stdin is not None and self._process.stdout is not None
        with suppress(OSError, ValueError):
            self._process.stdin.write(json.dumps(job).encode() + b"\n")
            self._process.stdin.flush()
            for line in self._process.stdout:
                yield json.loads(line)

    def keep_for_next_launch(self) -> None:
        _idle_processes.append(self)

    def detach(self) -> None:
        """Close the pipes. The child finishes its job in the background, and then exits."""
        for stream in (self._process.stdin, self._process.stdout):
            assert stream is not None
            with suppress(OSError):
                stream.close()
        # Setting a return code stops Popen from warning that the child is still running.
        self._process.returncode = self._process.poll() or 0

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    @property
    def is_usable(self) -> bool:
        """True if the child is alive, and was not inherited from another process through a fork."""
        return self._parent_pid == os.getpid() and self._process.poll() is None


def take_process(tracking: str | os.PathLike[str] | None) -> SyncProcess:
    """Return an idle child process, or else start one."""
    while _idle_processes:
        process = _idle_processes.pop()
        if process.is_usable:
            return process
    return SyncProcess(tracking)


def warm_up(tracking: str | os.PathLike[str] | None) -> None:
    """Start a child process for a coming launch, unless one is idle."""
    with suppress(OSError):  # the launch tries again, and reports the error
        take_process(tracking).keep_for_next_launch()


@atexit.register
def _kill_idle_processes() -> None:
    for process in _idle_processes:
        if process.is_usable:
            process.kill()
            process.detach()
