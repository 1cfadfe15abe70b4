"""Who is told of folds and studies while they run."""

from collections.abc import Sequence
from dataclasses import dataclass

from bciexp.engine.outcome import Outcome
from bciexp.events import Event

Cell = tuple[int, int]
"""A pipeline and a fold, by their positions in `Workload.numbered` and `Workload.folds`."""


class Watcher:
    """Its methods are called in the command's own thread, and must be quick."""

    def heard(self, event: Event) -> None:
        """From a cluster, an event may come after the end of its fold."""

    def ended(self, cell: Cell, outcome: Outcome) -> None:
        """A fold has ended, in this launch or in an earlier one."""


@dataclass
class Watchers(Watcher):
    each: Sequence[Watcher]

    def heard(self, event: Event) -> None:
        for watcher in self.each:
            watcher.heard(event)

    def ended(self, cell: Cell, outcome: Outcome) -> None:
        for watcher in self.each:
            watcher.ended(cell, outcome)
