"""Local worker processes, each with one BLAS thread."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, Self, TypeVar

import cloudpickle
import loky
from threadpoolctl import threadpool_limits

from bciexp.engine.event_line import EventLine, Sender
from bciexp.engine.signals import STOPS, handlers_delayed, signals_held
from bciexp.errors import BciexpError, WorkerDied
from bciexp.events import Listener, heard_by
from bciexp.memory import keep_freed_memory

C = TypeVar("C")
T = TypeVar("T")
R = TypeVar("R")

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

# In a worker: the context that it last unpacked, which keeps its memory between tasks.
_context: tuple[str, Any] = ("", None)
# In a local worker: the bytes of the next context, and the pool's gate.
_received = b""
_gate: "_Gate"
_sender: Sender
_number: int | None = None


class _Gate(NamedTuple):
    """Semaphores that hold each worker until all have a context, so that none gets two."""

    arrived: Any
    opened: Any


def worker_number() -> int | None:
    """This worker's among those of its machine, from 0. None in the command's own process."""
    return _number


def available_cores() -> int:
    """The cores that this process may use, within any container or scheduler limit."""
    return int(loky.cpu_count())


class Pool:
    """Maps functions over items in ``jobs`` processes, or in this one if ``jobs`` is 1.

    Every task runs on one thread either way, so the number of jobs cannot change a result.
    """

    is_local = True

    def __init__(self, jobs: int) -> None:
        self.jobs = jobs
        self._executor: Executor | None = None
        self._workers: set[Any] = set()
        self._packed: tuple[Any, str, bytes] | None = None
        self._sent = ""

    def __enter__(self) -> Self:
        if self.jobs > 1:
            others = set(multiprocessing.active_children())
            self._executor, self._gate, self._events = _start(self.jobs)
            self._workers = set(multiprocessing.active_children()) - others
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if self._executor is not None:
            for worker in self._workers if error_type else ():
                worker.terminate()
            self._executor.shutdown()
            self._events.close()

    def shrink(self, jobs: int) -> None:
        """Go on with new and fewer workers."""
        self.__exit__(None)
        self.jobs, self._executor, self._sent = jobs, None, ""
        self.__enter__()

    def map(
        self,
        function: Callable[[C, T], R],
        context: C,
        items: Sequence[T],
        listener: Listener | None = None,
    ) -> Iterator[tuple[int, R]]:
        """Yield ``(index, function(context, item))`` as the items finish, and pass on their events.

        A worker is sent a context once, so whatever that remembers serves later tasks.
        Only the context may hold classes that a script or a notebook defines.
        """
        if self._executor is None:
            with one_thread():
                for index, item in enumerate(items):
                    with heard_by(listener):
                        result = function(context, item)
                    yield index, result
            return
        token, packed = self._pack(context)
        try:
            if items and token != self._sent:
                self._send(self._executor, packed)
                self._sent = token
            call = partial(_call, function, token, listener is not None)
            ended = _submit(self._executor, call, items)
            for _ in items:
                index, future = self._listen_for(ended, listener) if listener else ended.get()
                yield index, future.result()
        except BrokenExecutor:
            raise WorkerDied(
                "a worker process died, most often for lack of memory. Finished folds are kept: "
                "run the same command again, with fewer --jobs"
            ) from None

    def _listen_for(self, ended: SimpleQueue[T], listener: Listener) -> T:
        """The next task that ends, after its events."""
        found = None
        while found is None:
            with suppress(Empty):
                found = ended.get(timeout=0.1)
            for event in self._events.arrived():
                listener(event)
        return found

    def _send(self, executor: Executor, packed: bytes) -> None:
        copies = list(enumerate([packed] * self.jobs))
        ended = _submit(executor, _receive, copies)
        for _ in copies:
            while not self._gate.arrived.acquire(timeout=0.2):
                if not ended.empty():
                    ended.get()[1].result()  # before the gate opens, only a dead worker ends one
        for _ in copies:
            self._gate.opened.release()
        for _ in copies:
            ended.get()[1].result()

    def _pack(self, context: Any) -> tuple[str, bytes]:
        if self._packed is None or self._packed[0] is not context:
            try:
                self._packed = context, uuid.uuid4().hex, cloudpickle.dumps(context)
            except Exception as error:
                raise BciexpError(
                    f"the experiment cannot be sent to worker processes ({error}). Use jobs=1"
                ) from error
        return self._packed[1:]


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


def _submit(
    executor: Executor, function: Callable[[T], R], items: Sequence[T]
) -> SimpleQueue[tuple[int, Future[R]]]:
    """A queue that gets each item's index and future once that has ended.

    Ctrl-C can leave a future's lock held, and the executor would then wait for it forever as it
    shuts down. So a pending future is touched only here, and not through ``as_completed``.
    """
    ended: SimpleQueue[tuple[int, Future[R]]] = SimpleQueue()

    def note(index: int, future: Future[R]) -> None:
        ended.put((index, future))

    with handlers_delayed():
        for index, item in enumerate(items):
            executor.submit(function, item).add_done_callback(partial(note, index))
    return ended


def _start(jobs: int) -> tuple[Executor, _Gate, EventLine]:
    """Fork where that is safe, which spares each worker its imports and their memory.

    Elsewhere loky starts new interpreters, without running the user's script again.
    """
    executor: Executor
    forks = sys.platform == "linux" and threading.active_count() == 1 and "torch" not in sys.modules
    way = multiprocessing.get_context("fork") if forks else loky.backend.get_context()
    gate, events = _Gate(way.Semaphore(0), way.Semaphore(0)), EventLine(way.Lock())
    given = os.getpid(), gate, events.sender
    if forks:
        executor = ProcessPoolExecutor(jobs, way, _enter_worker, given)
    else:
        # loky would take the memory that a worker keeps on purpose for a leak, and restart it.
        env = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
        executor = loky.ProcessPoolExecutor(
            jobs, initializer=_enter_worker, initargs=given, env=env
        )
    # The first task starts all workers. Python 3.12 warns of BLAS's threads, which survive a fork.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning), signals_held():
        executor.submit(int)
    return executor, gate, events


def _enter_worker(parent: int, gate: _Gate, sender: Sender) -> None:
    global _gate, _sender
    _gate, _sender = gate, sender
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if os.name == "posix":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOPS)
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    os.environ.update(_ONE_THREAD)
    threadpool_limits(1)
    keep_freed_memory()


def _end_with(parent: int) -> None:
    """End this worker once its parent is gone, even after ``kill -9``."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _receive(numbered: tuple[int, bytes]) -> None:
    global _number, _received
    # A worker keeps its first number, and with it its device.
    _number, _received = numbered[0] if _number is None else _number, numbered[1]
    _gate.arrived.release()
    _gate.opened.acquire()


def _call(function: Callable[[Any, T], R], token: str, is_heard: bool, item: T) -> R:
    global _received
    with heard_by(_sender if is_heard else None):
        result = call_packed(function, token, _received, item, _number)
    _received = b""
    return result


def call_packed(
    function: Callable[[Any, T], R], token: str, packed: bytes, item: T, number: int | None
) -> R:
    """In the worker of this number."""
    global _context, _number
    _number = number
    if _context[0] != token:
        _context = "", None  # frees the old one's memory first
        _context = token, pickle.loads(packed)  # from the parent's memory, never from a file
    return function(_context[1], item)
