"""Lets several fits run side by side, so that they can do their heaviest work as one batch.

`side_by_side` starts some calls, such as the folds of a network. Each runs until it asks for work
through `jointly`, and then waits. Once all of them wait, the work is done for all at once, and they
go on. A fit needs to know nothing of this: outside `side_by_side`, `jointly` does the work at once.

Each call has a thread, a *strand*, but only one of them ever runs. So nothing needs a lock, and the
order of events is fixed. The joint work is done in the outermost caller's thread.
"""

import contextvars
import threading
import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

from bciexp.pipeline.context import clock, credit, in_context, run_context

T = TypeVar("T")

_Request = tuple[Callable[[list[Any]], None], Any]
"""A function that works on a list of items, and one item for it."""

_this_thread = threading.local()


def jointly(work_on: Callable[[list[T]], None], item: T) -> None:
    """Have ``work_on`` called with a list of this item and those of any calls beside this one.

    The function leaves each item's result, or its error, in the item. The `clock` stands still
    meanwhile, as only the function knows what part of the time is this item's.
    """
    start_time = perf_counter()
    _serve([(work_on, item)])
    credit(start_time - perf_counter())


def side_by_side(calls: Sequence[Callable[[], T]], bytes_each: float) -> list[T]:
    """Return the results of some calls, which meet in `jointly`. An error in one ends them all.

    A call holds about ``bytes_each`` while it waits, and as many are under way as fit into the
    context's ``spare_bytes``. The `clock` advances as if they had run one after another.
    """
    spare_bytes = run_context().spare_bytes
    n_at_once = min(len(calls), int(spare_bytes // bytes_each))
    if n_at_once <= 1:
        return [call() for call in calls]
    start_time = perf_counter()
    with in_context(spare_bytes=spare_bytes / n_at_once), warnings.catch_warnings():
        thread_pools = ThreadpoolController()
        strands = [_Strand(call, thread_pools) for call in calls]
        _take_turns(strands, n_at_once)
    credit(sum(strand.seconds for strand in strands) - (perf_counter() - start_time))
    return [strand.result for strand in strands]


def _take_turns(strands: Sequence["_Strand[Any]"], n_at_once: int) -> None:
    to_run = deque(strands)  # those that were served come before those that have not begun
    waiting: list[_Strand[Any]] = []
    try:
        while to_run:
            while to_run and len(waiting) < n_at_once:
                to_run[0].run_until_it_waits()
                if (strand := to_run.popleft()).requests:
                    waiting.append(strand)
            if waiting:
                _serve([request for strand in waiting for request in strand.requests])
            to_run.extendleft(reversed(waiting))
            waiting = []
    finally:
        for strand in [*to_run, *waiting]:  # after Ctrl-C, the first of these may still be running
            strand.cancel()


def _serve(requests: list[_Request]) -> None:
    """Do the requested work, or inside a strand wait until the outer caller has had it done."""
    if strand := getattr(_this_thread, "strand", None):
        strand.wait_for(requests)
        return
    items_by_function = defaultdict(list)
    for function, item in requests:
        items_by_function[function].append(item)
    for function, items in items_by_function.items():
        function(items)


class _Cancelled(BaseException):
    """Unwinds a strand whose result is not wanted any more."""


class _Strand(Generic[T]):
    """A call in a thread of its own, which runs only while the caller waits for it.

    Python's warning filters belong to the whole process. So each side keeps its own, by handing
    over inside `warnings.catch_warnings`.

    Attributes
    ----------
    requests : the work that it waits for; empty once it has ended
    seconds : how long the call took, by its own `clock`
    """

    result: T

    def __init__(self, call: Callable[[], T], thread_pools: ThreadpoolController) -> None:
        self.requests: list[_Request] = []
        self.seconds = 0.0
        self._error: BaseException | None = None
        self._is_cancelled = False
        self._may_run = threading.Semaphore(0)
        self._has_stopped = threading.Semaphore(0)
        arguments = self._run, call, thread_pools
        context = contextvars.copy_context()
        self._thread = threading.Thread(target=context.run, args=arguments, daemon=True)

    def run_until_it_waits(self) -> None:
        """Let the call run until it asks for work or ends, and raise any error of its."""
        self.requests = []
        with warnings.catch_warnings():
            if self._thread.ident is None:
                self._thread.start()
            else:
                self._may_run.release()
            self._has_stopped.acquire()
        if not self.requests:
            self._thread.join()
        if self._error:
            raise self._error

    def wait_for(self, requests: list[_Request]) -> None:
        """Hand over to the caller until the work is done. This runs in the strand's thread."""
        self.requests = requests
        if not self._is_cancelled:
            with warnings.catch_warnings():
                self._has_stopped.release()
                self._may_run.acquire()
        if self._is_cancelled:
            raise _Cancelled

    def cancel(self) -> None:
        """End the call where it waits, or next would."""
        self._is_cancelled = True
        self._may_run.release()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self, call: Callable[[], T], thread_pools: ThreadpoolController) -> None:
        _this_thread.strand = self
        try:
            # A new thread does not inherit OpenMP's limit.
            with thread_pools.limit(limits=1, user_api="openmp"):
                start_time = clock()
                self.result = call()
                self.seconds = clock() - start_time
        except BaseException as error:
            self._error = error
        self._has_stopped.release()
