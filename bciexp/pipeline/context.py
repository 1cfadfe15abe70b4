"""What a step may be told about the task that it runs in, and the clock that times it.

The engine sets the `RunContext` around a task. A step gets the fields that it asks for, such as the
device, as constructor arguments marked `Given`.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, Protocol


class Drafts(Protocol):
    """A store in which a long fit keeps its progress, so that a later launch can resume it."""

    def get(self, key: str) -> dict[str, Any] | None:
        """Return the state that was kept under a key, or None."""

    def put(self, key: str, state: Mapping[str, Any]) -> None:
        """Keep a state, which may hold arrays and nested containers, under a key."""

    def clear(self) -> None:
        """Remove every draft that was read or kept here, once its fit has ended."""


@dataclass(frozen=True)
class RunContext:
    """The surroundings of a running task.

    Attributes
    ----------
    device : torch's name for where to compute
    on_epoch : called with an epoch's number and its validation accuracy. It raises an error to
        prune a search trial.
    drafts : None if nothing is kept across launches
    offline : whether downloads are forbidden
    """

    device: str = "cpu"
    on_epoch: Callable[[int, float], None] | None = None
    drafts: Drafts | None = None
    offline: bool = False


_OUTSIDE_ANY_TASK = RunContext()
_current: ContextVar[RunContext] = ContextVar("run_context", default=_OUTSIDE_ANY_TASK)
_credited_s: ContextVar[float] = ContextVar("credited", default=0.0)


def run_context() -> RunContext:
    """Return the context of the task that is running."""
    return _current.get()


@contextmanager
def in_context(**changes: Any) -> Iterator[None]:
    """Change some fields of the `RunContext` for the length of a ``with`` block."""
    token = _current.set(replace(run_context(), **changes))
    try:
        yield
    finally:
        _current.reset(token)


def clock() -> float:
    """Read the clock that times fits, in seconds. It includes any time given to `credit`."""
    return perf_counter() + _credited_s.get()


def credit(seconds: float) -> None:
    """Move the `clock` on, by the time that an earlier launch spent on a resumed fit.

    Negative seconds leave out time that was not spent on fitting.
    """
    _credited_s.set(_credited_s.get() + seconds)
