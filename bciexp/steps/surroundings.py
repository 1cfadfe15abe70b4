"""What a step may be told of the task that it runs in."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Surroundings:
    """Steps get these as `Given` arguments.

    Attributes
    ----------
    device : torch's name for where to compute
    on_epoch : takes an epoch's number and its validation accuracy. It raises to end a trial.
    """

    device: str = "cpu"
    on_epoch: Callable[[int, float], None] | None = None


_current: ContextVar[Surroundings | None] = ContextVar("surroundings", default=None)


def surroundings() -> Surroundings:
    return _current.get() or Surroundings()


@contextmanager
def surrounded(**changes: Any) -> Iterator[None]:
    token = _current.set(replace(surroundings(), **changes))
    try:
        yield
    finally:
        _current.reset(token)
