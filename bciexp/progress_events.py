"""Events by which running work reports its progress to the terminal and to MLflow.

Code deep inside a fit calls `announce`, and need not know who listens or in which process. The
events of hyperparameter searches are in `bciexp.tuning.history`. `bciexp.engine.board` listens.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")


class OneOf(NamedTuple):
    """A 0-based position among repetitions. The second of five inner folds is ``OneOf(1, 5)``."""

    number: int
    total: int


_ONLY_ONE = OneOf(0, 1)


@dataclass(frozen=True)
class EventContext:
    """The part of a fit that an event comes from. Code sets these fields with `within`.

    Attributes
    ----------
    member : the name of the ensemble's member that is being fitted, or empty
    inner_fold : in a hyperparameter search, the fold that a candidate is being scored on
    vote : which copy is being trained, if several copies of a network are trained and then vote
    is_inner_fit : whether this is an auxiliary fit, such as one that makes out-of-fold scores for
        stacking. It is unrelated to ``inner_fold``. Its training curves are not reported.
    """

    member: str = ""
    inner_fold: OneOf | None = None
    vote: OneOf = _ONLY_ONE
    is_inner_fit: bool = False


_TOP_LEVEL = EventContext()
_context: ContextVar[EventContext] = ContextVar("event_context", default=_TOP_LEVEL)


@dataclass(frozen=True)
class ProgressEvent:
    """The base class of all events. An event remembers the context in which it was made."""

    context: EventContext = field(default_factory=_context.get, kw_only=True)


@dataclass(frozen=True)
class EpochEnded(ProgressEvent):
    """A network has been trained for one more epoch.

    Attributes
    ----------
    epoch : its number, from 1
    n_epochs : the maximum number of epochs
    values : the latest value of each training curve, such as ``train_loss``
    """

    epoch: int
    n_epochs: int
    values: Mapping[str, float]

    @property
    def step(self) -> int:
        """The epoch's 0-based index on a curve that joins all the inner folds end to end."""
        n_earlier_folds = self.context.inner_fold.number if self.context.inner_fold else 0
        return n_earlier_folds * self.n_epochs + self.epoch - 1


Listener = Callable[[ProgressEvent], None]
_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())


def announce(event: ProgressEvent) -> None:
    for listener in _listeners.get():
        listener(event)


def within(**fields: Any) -> AbstractContextManager[None]:
    """Set some fields of `EventContext` for the events of a block."""
    return _temporarily_set(_context, replace(_context.get(), **fields))


def listening(listener: Listener) -> AbstractContextManager[None]:
    """Send the events of a block to this listener, and then to any that listen already."""
    return _temporarily_set(_listeners, (listener, *_listeners.get()))


@contextmanager
def _temporarily_set(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
