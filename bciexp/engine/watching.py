"""An adapter from watchers of mappings to watchers of typed events."""  # SHIM

from typing import Any

from bciexp.engine.board import TaskEnded
from bciexp.events import as_mapping

Cell = tuple[int, int]


class Watcher:
    tasks: Any = ()

    def heard(self, event: Any) -> None:
        pass

    def ended(self, cell: Cell, outcome: Any) -> None:
        pass

    def __call__(self, state: Any, event: Any) -> None:
        task = state.task
        if isinstance(event, TaskEnded):
            if not self.tasks:
                self.ended((task.pipeline, task.fold), event.result)
            return
        facts = as_mapping(event)
        if self.tasks:
            facts["task"] = self.tasks.index(task)
        else:
            facts["cell"] = task.pipeline, task.fold
        if state.running_trial:
            facts["trying"] = vars(state.running_trial)
        self.heard(facts)
