"""A pool of local worker processes, followed by the code that runs inside them.

A worker makes calls of the form ``function(context, item)``. The context is large and the same for
many items, so each worker receives it once. The *command* is the process that starts the workers.
"""

import base64
import gc
import multiprocessing
import os
import pickle
import signal
import socket
import sys
import threading
import time
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, Self, TypeVar

import loky
from threadpoolctl import threadpool_limits

from bciexp.code_files import pointing_at_code
from bciexp.engine import parcel
from bciexp.engine.signals import STOP_SIGNALS, handlers_delayed, signals_blocked
from bciexp.errors import BciexpError, WorkerDied
from bciexp.memory import keep_freed_memory
from bciexp.progress import progress_bar
from bciexp.progress_events import ProgressEvent, listening

C = TypeVar("C")  # the context, which all the calls of one `Pool.map` share
T = TypeVar("T")  # an item
R = TypeVar("R")  # a result

ItemListener = Callable[[int, ProgressEvent], None]
"""A callback for progress events. Its first argument is the index of the item in `Pool.map`."""

_Finished = SimpleQueue[tuple[int, Future[R]]]

_EVENT_POLL_S = 0.05
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class PackedContext(NamedTuple):
    """A pickled context, with a unique ``token`` that spares a worker unpickling it twice."""

    token: str
    content: bytes


def available_cores() -> int:
    """Count the cores that this process may use, within any container's or scheduler's limit."""
    return int(loky.cpu_count())


class Pool:
    """Maps functions over items in ``jobs`` processes, or in this one if ``jobs`` is 1.

    Every call runs on one thread either way, so the number of jobs cannot change a call's result.
    The processes run inside a ``with`` block. Work on a GPU may get further workers of its own.
    """

    is_local = True  # False in the subclass for a cluster

    def __init__(self, jobs: int) -> None:
        self.jobs = jobs
        self._workers: _LocalWorkers | None = None
        self._device_workers: _LocalWorkers | None = None
        self._last_packed: tuple[Any, PackedContext] | None = None

    def __enter__(self) -> Self:
        if self.jobs > 1:
            self._workers = _LocalWorkers(self.jobs)
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        for workers in filter(None, (self._workers, self._device_workers)):
            workers.stop(at_once=error_type is not None)
        self._workers = self._device_workers = None

    def shrink(self, jobs: int) -> None:
        """Replace the workers by fewer new ones."""
        self.__exit__(None)
        self.jobs = jobs
        self.__enter__()

    @property
    def device_jobs(self) -> int:
        """How many workers take the items that are ``on_device``."""
        return self._device_workers.count if self._device_workers else self.jobs

    def limit_device_jobs(self, count: int) -> None:
        """Let only so many workers use the GPUs. They are started beside those on the cores."""
        if self._workers is not None and count < self.jobs:
            self._device_workers = _LocalWorkers(count)

    def map(
        self,
        function: Callable[[C, T], R],
        context: C,
        items: Sequence[T],
        on_event: ItemListener | None = None,
        on_device: Container[int] = (),
    ) -> Iterator[tuple[int, R]]:
        """Yield ``(index, function(context, item))`` for each item, in the order that they end.

        Each worker receives the context once, so the context's caches serve later items too.
        The context may hold a user's classes, whose code is sent with it.
        ``on_device`` has the indices of the items that use a GPU.
        """
        if self._workers is None:
            with one_thread():
                for index, item in enumerate(items):
                    with listening(partial(on_event, index)) if on_event else nullcontext():
                        result = function(context, item)
                    yield index, result
        elif items:
            try:
                calls_by_workers: dict[_LocalWorkers, dict[int, Callable[[], R]]] = defaultdict(
                    dict
                )
                for index, item in enumerate(items):
                    workers = (index in on_device and self._device_workers) or self._workers
                    calls_by_workers[workers][index] = partial(
                        _run_item, function, index, item, sends_events=on_event is not None
                    )
                yield from _results(calls_by_workers, self._pack(context), on_event)
            except BrokenExecutor:
                raise WorkerDied(
                    "a worker process died, most often for lack of memory. Finished folds are "
                    "kept: run the same command again, with fewer --jobs"
                ) from None

    def collect(
        self,
        title: str,
        function: Callable[[C, T], R],
        context: C,
        items: Sequence[T],
        *,
        on_device: bool = False,
    ) -> list[R]:
        """Return the results of `map` in the order of the items, and show a progress bar."""
        results = {}
        device_items = range(len(items)) if on_device else ()
        with progress_bar(title, len(items)) as advance:
            for index, result in self.map(function, context, items, on_device=device_items):
                results[index] = result
                advance()
        return [results[index] for index in range(len(items))]

    def _pack(self, context: Any) -> PackedContext:
        """Pickle a context, unless it is the same object as in the last call."""
        if self._last_packed is None or self._last_packed[0] is not context:
            try:
                content = parcel.packed(context)
            except Exception as error:
                raise BciexpError(
                    f"the experiment cannot be sent to worker processes ({error}). Use jobs=1"
                ) from error
            self._last_packed = context, PackedContext(uuid.uuid4().hex, content)
        return self._last_packed[1]


class _LocalWorkers:
    """The processes of a pool.

    They are forked where that is safe, which saves the time and memory of imports. Elsewhere
    loky starts new interpreters, without running the user's script again.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._sent_token = ""  # the id of the context that all workers hold; "" if none
        # Events come one per line. Reading never waits, as a worker may die halfway through one.
        self._events, workers_end = socket.socketpair()
        self._events.setblocking(False)
        self._unfinished_line = b""

        # Forking is unsafe with other threads running, or with torch loaded.
        can_fork = (
            sys.platform == "linux" and threading.active_count() == 1 and "torch" not in sys.modules
        )
        mp = multiprocessing.get_context("fork") if can_fork else loky.backend.get_context()
        self._link = _Link(
            command_pid=os.getpid(),
            arrived=mp.Semaphore(0),
            released=mp.Semaphore(0),
            events=workers_end,
            events_lock=mp.Lock(),
        )
        other_children = set(multiprocessing.active_children())
        self._executor: Executor
        if can_fork:
            self._executor = ProcessPoolExecutor(count, mp, start_local_worker, (self._link,))
        else:
            # loky would mistake a worker's caches for a memory leak, and restart the worker.
            environment = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
            self._executor = loky.ProcessPoolExecutor(
                count, initializer=start_local_worker, initargs=(self._link,), env=environment
            )
        self._start_all()
        self._processes = set(multiprocessing.active_children()) - other_children

    def _start_all(self) -> None:
        # A forked worker shares this process's memory until either writes to it. The garbage
        # collector writes to every object that it scans, but it does not scan frozen ones.
        gc.freeze()
        with (
            # Python 3.12 warns of forking a process that has BLAS threads.
            warnings.catch_warnings(action="ignore", category=DeprecationWarning),
            signals_blocked(),  # the workers inherit this, so Ctrl-C cannot break their start
        ):
            self._executor.submit(int)  # any first call starts them all
        gc.unfreeze()

    def stop(self, *, at_once: bool) -> None:
        if at_once:
            for process in self._processes:
                process.terminate()
        self._executor.shutdown()
        self._events.close()
        self._link.events.close()

    def send_context(self, packed: PackedContext) -> None:
        """Give each worker exactly one copy of a context, unless they all have it already."""
        if packed.token == self._sent_token:
            return
        self._sent_token = ""  # in case the sending fails halfway
        workers = range(self.count)
        # Each call signals `arrived` and waits for `released`, so no worker can take two calls.
        finished: _Finished[None] = SimpleQueue()
        self.submit(
            {number: partial(_receive_context, packed, number) for number in workers}, finished
        )
        for _ in workers:
            while not self._link.arrived.acquire(timeout=0.2):
                if not finished.empty():  # a call can end this early only if its worker died
                    _, future = finished.get()
                    future.result()  # raises
        for _ in workers:
            self._link.released.release()
        for _ in workers:
            _, future = finished.get()
            future.result()
        self._sent_token = packed.token

    def submit(self, calls: Mapping[int, Callable[[], R]], finished: _Finished[R]) -> None:
        """Submit calls by index, and put ``(index, future)`` into a queue as each finishes.

        If Ctrl-C arrives while a future's lock is held, the executor hangs as it shuts down. So
        Ctrl-C is postponed here, and callers wait on the queue, which takes no future's lock.
        """

        def on_finish(index: int, future: Future[R]) -> None:
            finished.put((index, future))

        with handlers_delayed():
            for index, call in calls.items():
                self._executor.submit(call).add_done_callback(partial(on_finish, index))

    def arrived_lines(self) -> Iterator[bytes]:
        """Yield the complete lines of events that the socket holds, without waiting."""
        with suppress(BlockingIOError):
            while data := self._events.recv(2**16):
                *lines, self._unfinished_line = (self._unfinished_line + data).split(b"\n")
                yield from lines


def _results(
    calls_by_workers: Mapping[_LocalWorkers, Mapping[int, Callable[[], R]]],
    context: PackedContext,
    on_event: ItemListener | None,
) -> Iterator[tuple[int, R]]:
    """Yield each call's index and result, once ``on_event`` has had that call's events."""
    finished: _Finished[R] = SimpleQueue()
    for workers, calls in calls_by_workers.items():
        workers.send_context(context)
        workers.submit(calls, finished)
    n_unfinished = sum(map(len, calls_by_workers.values()))
    while n_unfinished:
        future = None
        with suppress(Empty):
            index, future = finished.get(timeout=_EVENT_POLL_S if on_event else None)
        if on_event:
            for workers in calls_by_workers:
                for line in workers.arrived_lines():
                    on_event(*read_event_line(line))
        if future is not None:
            n_unfinished -= 1
            yield index, future.result()


class _Link(NamedTuple):
    """What the local workers share with the command that started them.

    Attributes
    ----------
    command_pid : a worker ends when this process is gone
    arrived, released : the semaphores of the barrier in `_LocalWorkers.send_context`
    events, events_lock : the socket that carries progress events, and a lock for writing to it
    """

    command_pid: int
    arrived: Any
    released: Any
    events: socket.socket
    events_lock: Any


@dataclass
class _WorkerState:
    """What a worker process keeps between calls. ``token`` is that of its ``context``."""

    number: int | None = None
    token: str = ""
    context: Any = None
    link: _Link | None = None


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
        with pointing_at_code():
            _state.context = parcel.unpacked(packed.content)
        _state.token = packed.token
    return _state.context


def call_in_worker(function: Callable[[C, T], R], context: C, item: T) -> R:
    with pointing_at_code():  # an error's frames do not reach the command
        return function(context, item)


def event_line(index: int, event: ProgressEvent) -> str:
    """Pack an event, with the index of its item, as one line. Base64 has no line breaks."""
    return base64.b64encode(pickle.dumps((index, event))).decode()


def read_event_line(line: str | bytes) -> tuple[int, ProgressEvent]:
    """Unpack an `event_line` that one of this command's own workers has sent."""
    index, event = pickle.loads(base64.b64decode(line))
    return index, event


def start_local_worker(link: _Link) -> None:
    _state.link = link
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # only the command handles Ctrl-C
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if os.name == "posix":
        # The command blocks these signals while it starts workers, and workers inherit that.
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        threading.Thread(target=_exit_when_orphaned, args=(link.command_pid,), daemon=True).start()
    os.environ.update(_ONE_THREAD)
    threadpool_limits(1)
    keep_freed_memory()  # spares the page faults of each new array


def _receive_context(packed: PackedContext, number: int) -> None:
    """Take a local worker's copy of the context, and wait until all the others have theirs."""
    assert _state.link is not None
    _state.link.arrived.release()
    _state.link.released.acquire()
    # The number selects the worker's GPU, so it must not change with a later context.
    adopt_context(packed, number if _state.number is None else _state.number)


def _run_item(function: Callable[[Any, T], R], index: int, item: T, *, sends_events: bool) -> R:
    with listening(partial(_send_event, index)) if sends_events else nullcontext():
        return call_in_worker(function, _state.context, item)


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
