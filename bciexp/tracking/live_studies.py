"""Each study's MLflow run while its search trials end."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from bciexp.engine.watching import Watcher
from bciexp.events import Event
from bciexp.spec.experiment import Tuning
from bciexp.tracking.run_record import RunRecord, View
from bciexp.tracking.study_records import StudyRun, score_series, settings_of
from bciexp.tracking.tracker import Tracker
from bciexp.tracking.views import TRIALS, absolute_storage
from bciexp.tuning.history import SearchTrial
from bciexp.tuning.space import tuned_in, tuning_of


@dataclass
class _Begun:
    record: RunRecord
    best: float = -math.inf


class LiveStudies(Watcher):
    """A trial gets its run when it ends, or if it trains a network, with its first epoch."""

    def __init__(self, tracker: Tracker, studies: Sequence[StudyRun], tuning: Tuning) -> None:
        self._tracker, self._studies, self._tuning = tracker, studies, tuning
        self._begun: dict[int, _Begun] = {}
        self._settings: dict[str, None] = {}
        searches = (s for own in studies for t in tuned_in(own.pipeline) for s in t.space.searches)
        self._has_subset = any(own.name.rpartition(".")[2] == "channels" for own in searches)
        self._storage = absolute_storage(studies[0].about["experiment"]["tuning"]["storage"])
        self._show([])

    def heard(self, event: Event) -> None:
        study = self._studies[task := event["task"]]
        if event["kind"] == "study":
            self._begun[task] = _Begun(study.begun(event["name"], event["begun"]))
            self._tracker.add(self._begun[task].record)
        elif event["kind"] == "trial":
            trial, begun = SearchTrial(**event["found"]), self._begun[task]
            series = score_series([trial], begun.best)
            begun.best = max([begun.best, *series["trial_score"].values()])
            most = tuning_of(study.pipeline, self._tuning).most_trials
            budget = f" of {most}" if most else ""
            tags = {"progress": f"{trial.number + 1}{budget} trials"}
            self._add(task, trial, series=series, tags=tags)
        elif event["kind"] == "epoch" and "trying" in event and not event.get("aside"):
            step = event["inner"] * event["epochs"] + event["epoch"] - 1
            curves = {name: [[step, value]] for name, value in event["values"].items()}
            self._add(task, replace(SearchTrial(**event["trying"]), curves=curves))

    def _add(self, task: int, trial: SearchTrial, **news: Any) -> None:
        parent = self._begun[task].record
        child = self._studies[task].child(parent, trial)
        self._tracker.add(
            RunRecord(name=parent.name, key=parent.key, children={child.key: child}, **news)
        )
        self._show(settings_of([trial]))

    def _show(self, settings: Sequence[str]) -> None:
        self._settings |= dict.fromkeys(settings)
        names = sorted(self._settings, key=lambda name: "channels." in name)[:12]
        if self._has_subset:
            names.append("channels")
        self._tracker.show(View(TRIALS, "selection_score", names, storage=self._storage))
