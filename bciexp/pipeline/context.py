"""The settings of the running task that steps may use, and the clock that times fits.

The engine sets the `RunContext` around each task. A step receives a field, such as the device, by
declaring a constructor argument of that name, as in ``device: Given[str]``.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, Protocol


class Drafts(Protocol):
    """A store of checkpoints ("drafts"), from which a later run can resume an interrupted fit."""

    def get(self, key: str) -> dict[str, Any] | None:
        """Return the checkpoint under a key, or None."""

    def put(self, key: str, state: Mapping[str, Any]) -> None:
        """Save a checkpoint, which may hold arrays and nested containers, under a key."""

    def clear(self) -> None:
        """Delete every checkpoint that this object has read or saved, once the fit has ended."""


@dataclass(frozen=True)
class RunContext:
    """The settings of a running task.

    Attributes
    ----------
    device : the torch device, such as "cuda:0"
    on_epoch : called with a training epoch's number and its validation accuracy. It may raise an
        exception to prune a trial of a hyperparameter search.
    drafts : the checkpoint store; None if no checkpoints are saved
    offline : whether downloads are forbidden
    spare_bytes : the host's memory that fits may hold while they wait to be trained together
    """

    device: str = "cpu"
    on_epoch: Callable[[int, float], None] | None = None
    drafts: Drafts | None = None
    offline: bool = False
    spare_bytes: float = 0


_OUTSIDE_ANY_TASK = RunContext()
_current: ContextVar[RunContext] = ContextVar("run_context", default=_OUTSIDE_ANY_TASK)
_credited_s: ContextVar[float] = ContextVar("credited", default=0.0)


def run_context() -> RunContext:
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
    """Read the clock that times fits: `perf_counter` plus all the seconds passed to `credit`.

    A fit that resumes from a checkpoint thus reports its whole duration.
    """
    return perf_counter() + _credited_s.get()


def credit(seconds: float) -> None:
    """Advance the `clock`, as by the time that a resumed fit had taken before its interruption.

    A negative value excludes time that was not spent on fitting.
    """
    _credited_s.set(_credited_s.get() + seconds)
