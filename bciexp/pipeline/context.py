"""What a step may be told of the task that it runs in."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, Protocol

from bciexp.dsp import Array


class Drafts(Protocol):
    """Where a long fit keeps how far it has got: arrays by name, and JSON values."""

    def load(self, key: str) -> tuple[Mapping[str, Array], Mapping[str, Any]] | None:
        """Arrays of any shape (...)."""

    def save(self, key: str, arrays: Mapping[str, Array], facts: Mapping[str, Any]) -> None:
        """Arrays of any shape (...)."""

    def clear(self) -> None:
        """Remove those that were loaded or saved, as their work has ended."""


@dataclass(frozen=True)
class RunContext:
    """Steps get these as `Given` arguments.

    Attributes
    ----------
    device : torch's name for where to compute
    on_epoch : takes an epoch's number and its validation accuracy. It raises to prune a search
        trial.
    drafts : None where nothing is kept across launches
    offline : whether nothing may be downloaded
    """

    device: str = "cpu"
    on_epoch: Callable[[int, float], None] | None = None
    drafts: Drafts | None = None
    offline: bool = False


_OUTSIDE = RunContext()
_current: ContextVar[RunContext] = ContextVar("run_context", default=_OUTSIDE)
_credited: ContextVar[float] = ContextVar("credited", default=0.0)


def clock() -> float:
    """Seconds, for timing a fit that may have begun in an earlier launch."""
    return perf_counter() + _credited.get()


def credit(seconds: float) -> None:
    """Count the time of an earlier launch; or, with a minus, leave out time that is not fitting."""
    _credited.set(_credited.get() + seconds)


def run_context() -> RunContext:
    return _current.get()


@contextmanager
def in_context(**changes: Any) -> Iterator[None]:
    token = _current.set(replace(run_context(), **changes))
    try:
        yield
    finally:
        _current.reset(token)
