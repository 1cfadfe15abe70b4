"""Adapters."""  # SHIM

from typing import Any

from bciexp.engine import scheduler
from bciexp.engine.tasks import FoldTask
from bciexp.engine.tasks import StudyTask as StudyTask  # SHIM
from bciexp.paradigms.run_summary import summarise_run


def read_runs(pool: Any, dataset: Any, runs: Any) -> Any:
    return pool.collect("Reading recordings", summarise_run, dataset, runs)


def in_order(pool: Any, *arguments: Any) -> Any:
    return pool.collect(*arguments)


def run_folds(pool: Any, work: Any, metric: str, watcher: Any) -> Any:
    if work.plan.experiment.metric != metric:
        work.plan.experiment.metric = metric
    return scheduler.score_folds(pool, work, watcher)


def run_studies(pool: Any, work: Any, tasks: Any, watcher: Any) -> Any:
    if watcher:
        watcher.tasks = list(tasks)
    return scheduler.run_studies(pool, work, tasks, watcher)


def prepare(pool: Any, work: Any, needed: Any) -> None:
    agenda: Any = scheduler._Agenda(work, [])
    agenda._to_run = {FoldTask(number, 0): None for number in needed}
    agenda.store_trials(pool)
