"""What a step may be told of the task that it runs in."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class RunContext:
    """Steps get these as `Given` arguments.

    Attributes
    ----------
    device : torch's name for where to compute
    on_epoch : takes an epoch's number and its validation accuracy. It raises to prune a search
        trial.
    """

    device: str = "cpu"
    on_epoch: Callable[[int, float], None] | None = None


_OUTSIDE = RunContext()
_current: ContextVar[RunContext] = ContextVar("run_context", default=_OUTSIDE)


def run_context() -> RunContext:
    return _current.get()


@contextmanager
def in_context(**changes: Any) -> Iterator[None]:
    token = _current.set(replace(run_context(), **changes))
    try:
        yield
    finally:
        _current.reset(token)
