"""Events by which running work reports its progress to the terminal and to MLflow.

Code deep inside a fit calls `announce`, and need not know who listens or in which process. The
events of hyperparameter searches are in `bciexp.tuning.history`. `bciexp.engine.board` listens.
"""

import math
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
    task : the index of the engine's task in its batch, as several may be under way in one worker
    search_trial : the number of the search trial that is being scored, if any
    member : the name of the ensemble's member that is being fitted, or empty
    inner_fold : in a hyperparameter search, the fold that a candidate is being scored on
    vote : which copy is being trained, if several copies of a network are trained and then vote
    is_inner_fit : whether this is an auxiliary fit, such as one that makes out-of-fold scores for
        stacking. It is unrelated to ``inner_fold``. Its training curves are not reported.
    """

    task: int = 0
    search_trial: int | None = None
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
    """A network has been trained up to an epoch. Very short epochs are not all announced.

    Attributes
    ----------
    epoch : its number, from 1
    n_epochs : the maximum number of epochs
    values : the latest value of each training curve, such as ``train_loss``
    is_length_fixed : whether ``n_epochs`` is the same in every fold
    """

    epoch: int
    n_epochs: int
    values: Mapping[str, float]
    is_length_fixed: bool = True

    @property
    def step(self) -> int:
        """The 0-based place on a curve that joins any inner folds end to end.

        It counts epochs, or percent of the training if the inner folds may differ in length.
        """
        inner_fold = self.context.inner_fold
        if inner_fold is None:
            return self.epoch - 1
        length = self.n_epochs if self.is_length_fixed else 100
        return inner_fold.number * length + math.ceil(self.epoch * length / self.n_epochs) - 1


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
