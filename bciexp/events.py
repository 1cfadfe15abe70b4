"""Events that report on running work, for the terminal and MLflow. No result depends on it.

An event is a mapping of JSON values: its ``kind``, its own facts, and those of blocks around it.

| Kind | Its facts |
|---|---|
| ``fold`` | a pipeline begins a fold, ``after`` any other cell of the same task |
| ``study`` | ``name`` and ``begun``, as in `History` |
| ``trial`` | ``found``: a search trial that has ended; ``is_earlier`` if not in this process |
| ``epoch`` | ``epoch`` from 1, the most ``epochs``, and the ``values`` of the curves |

| Around it | Meaning |
|---|---|
| ``cell`` | a pipeline and a fold, by their numbers |
| ``task`` | a study of `bciexp tune`, by its number |
| ``member`` | the name of an ensemble's member |
| ``trying`` | the search trial that runs |
| ``inner``, ``n_inner`` | the number of that trial's fold, and how many it has |
| ``vote`` | which of a network's votes trains, and how many it has |
| ``aside`` | true in a training whose curves are not the pipeline's, such as a stack's inner ones |
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

Event = Mapping[str, Any]
Listener = Callable[[Event], None]

_around: ContextVar[tuple[Listener | None, Event]] = ContextVar("events", default=(None, {}))


def announce(kind: str, **facts: Any) -> None:
    listener, around = _around.get()
    if listener is not None:
        listener({**around, "kind": kind, **facts})


def heard_by(listener: Listener | None) -> AbstractContextManager[None]:
    return _set(listener, {})


def overheard_by(other: Listener) -> AbstractContextManager[None]:
    """Hand the events of a block to a further listener."""
    listener, around = _around.get()

    def both(event: Event) -> None:
        other(event)
        if listener is not None:
            listener(event)

    return _set(both, around)


def within(**facts: Any) -> AbstractContextManager[None]:
    """Add facts to the events of a block."""
    listener, around = _around.get()
    return _set(listener, {**around, **facts})


@contextmanager
def _set(listener: Listener | None, around: Event) -> Iterator[None]:
    token = _around.set((listener, around))
    try:
        yield
    finally:
        _around.reset(token)
