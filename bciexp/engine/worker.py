"""The part of a pool that runs inside a worker process.

A task is a call ``function(context, item)``. The context is large and the same for many items, so
each worker receives it once, pickled, and keeps it. The *command* is the main bciexp process, and
*local* workers are its child processes. Workers on a Dask cluster use `adopt_context`,
`event_line` and `one_thread` too.
"""

import base64
import os
import pickle
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

from threadpoolctl import threadpool_limits

from bciexp.engine.signals import STOP_SIGNALS
from bciexp.memory import keep_freed_memory
from bciexp.progress_events import ProgressEvent, listening

T = TypeVar("T")
R = TypeVar("R")

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class PackedContext(NamedTuple):
    """A pickled context, with a unique ``token`` that spares a worker unpickling it twice."""

    token: str
    content: bytes


class Link(NamedTuple):
    """What the local workers share with the command that started them.

    Attributes
    ----------
    command_pid : a worker ends when this process is gone
    arrived, released : two semaphores that form a barrier. The command submits one
        `receive_context` task per worker. Each blocks until all have arrived, so no worker can
        take two of these tasks and leave another worker without the context.
    events, events_lock : the socket that carries progress events, and a lock for writing to it
    """

    command_pid: int
    arrived: Any
    released: Any
    events: socket.socket
    events_lock: Any


@dataclass
class _WorkerState:
    number: int | None = None
    token: str = ""
    context: Any = None
    link: Link | None = None


_state = _WorkerState()


def worker_number() -> int | None:
    """Return this worker's number on its machine, from 0. The command's own process has None."""
    return _state.number


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS, OpenMP and torch to one thread inside the block."""
    torch = sys.modules.get("torch")
    with ExitStack() as stack:
        if torch is not None:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(threadpool_limits(1))
        yield


def adopt_context(packed: PackedContext, number: int) -> Any:
    """Set this worker's number, and return the context, which is unpickled only once."""
    _state.number = number
    if _state.token != packed.token:
        _state.token = ""  # so that no token is left without its context if unpickling fails
        _state.context = None  # frees the old one's memory first
        _state.context = pickle.loads(packed.content)  # safe: the command pickled it
        _state.token = packed.token
    return _state.context


def event_line(index: int, event: ProgressEvent) -> str:
    """Pack an event, with the index of the item that it comes from, as one line of text."""
    return base64.b64encode(pickle.dumps((index, event))).decode()


def read_event_line(line: str | bytes) -> tuple[int, ProgressEvent]:
    """Unpack an `event_line` that one of this command's own workers has sent."""
    index, event = pickle.loads(base64.b64decode(line))
    return index, event


def start_local_worker(link: Link) -> None:
    """Set up a new local worker's signals, threads and memory."""
    _state.link = link
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # only the command handles Ctrl-C
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if os.name == "posix":
        # The command blocks these signals while it starts workers, and workers inherit that.
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        threading.Thread(target=_exit_when_orphaned, args=(link.command_pid,), daemon=True).start()
    os.environ.update(ONE_THREAD)
    threadpool_limits(1)
    keep_freed_memory()  # makes malloc reuse freed memory, not return it to the system


def receive_context(packed: PackedContext, number: int) -> None:
    """Take a local worker's copy of the context, and wait until all the others have theirs."""
    assert _state.link is not None
    _state.link.arrived.release()
    _state.link.released.acquire()
    # The number selects the worker's GPU, so it must not change with a later context.
    adopt_context(packed, number if _state.number is None else _state.number)


def run_item(function: Callable[[Any, T], R], index: int, item: T, *, sends_events: bool) -> R:
    """Call a function on the context that this local worker has received, and on one item."""
    with listening(partial(_send_event, index)) if sends_events else nullcontext():
        return function(_state.context, item)


def _send_event(index: int, event: ProgressEvent) -> None:
    link = _state.link
    assert link is not None
    line = f"{event_line(index, event)}\n".encode()
    with link.events_lock, suppress(OSError):  # an OSError means that the command has ended
        link.events.sendall(line)


def _exit_when_orphaned(command_pid: int) -> None:
    """End this worker once the command is gone, even after ``kill -9``."""
    while os.getppid() == command_pid:
        time.sleep(0.5)
    os._exit(1)
