"""The engine's entry points: score folds or controls, run hyperparameter studies, or fit a model.

Each entry point lists its tasks, and gives them to an `_Agenda`. The agenda loads the results that
an earlier launch has cached, and runs the other tasks on a pool. Tasks go to the workers in
*batches*: the tasks of a batch run in one worker, and so can share their work.
A `Board` holds the batches and displays their progress. A `Watcher` is told of each result.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Generic, TypeVar, cast

import numpy as np

from bciexp.dsp import Array
from bciexp.engine.batches import fold_batches, run_batch, uses_device
from bciexp.engine.board import Board, Leader, Watcher
from bciexp.engine.controls import Answers
from bciexp.engine.outcome import Outcome
from bciexp.engine.pool import Pool
from bciexp.engine.tasks import ControlTask, FitTask, FoldTask, Task
from bciexp.engine.workload import Workload, filters_on_device
from bciexp.errors import WorkerDied
from bciexp.evaluation.controls.base import Control
from bciexp.evaluation.splits import subjects_in
from bciexp.progress import shown
from bciexp.tuning.tuned import tuned_in

R = TypeVar("R")


class FoldScores:
    """The outcomes of one dataset's folds, which fill up as they are scored.

    Attributes
    ----------
    n_reused : how many of the outcomes came from the cache
    """

    def __init__(self, work: Workload) -> None:
        self.n_reused = 0
        self._results: dict[Task[Outcome], Outcome] = {}
        self._tasks = [
            [FoldTask(index, fold) for fold in range(len(work.splits) * pipeline.seeds)]
            for index, pipeline in enumerate(work.pipelines)
        ]

    def score(
        self, pool: Pool, work: Workload, watcher: Watcher | None, *, searched: bool = True
    ) -> None:
        """Score the folds that are left. Without ``searched``, skip the pipelines with a search."""
        tasks = [
            task
            for pipeline, its_tasks in zip(work.pipelines, self._tasks, strict=True)
            for task in its_tasks
            if task not in self._results and (searched or not tuned_in(pipeline))
        ]
        # Going fold by fold lets the pipelines be compared long before the end.
        agenda = _Agenda(work, sorted(tasks, key=lambda task: task.fold), self._results)
        self.n_reused += sum(task in agenda.results for task in tasks)
        agenda.store_trials(pool)
        batches = fold_batches(work, pool, cast(list[FoldTask], list(agenda.to_run)))
        leader = Leader(work)  # tracks the best pipeline so far, for the progress display
        board = Board(
            work, "Scoring folds", batches, watchers=[leader, watcher], footer=leader.lines
        )
        agenda.run(pool, board)

    def finished(self) -> dict[int, list[Outcome]]:
        """Return the outcomes of each pipeline that has them all, by the pipeline's index.

        They are those of all its splits with the first seed, and then with the next.
        """
        return {
            index: [self._results[task] for task in tasks]
            for index, tasks in enumerate(self._tasks)
            if all(task in self._results for task in tasks)
        }


def score_controls(pool: Pool, work: Workload) -> dict[Control, list[Array] | str]:
    """Score every control on the splits on which the pipelines are compared.

    Each control maps to an error message, or to an array (n_readings, n_test, n_classes) of class
    scores per split. n_readings is 1, or more if the control also decodes a later time window.
    """
    if not work.controls:
        return {}
    splits_by_subjects = defaultdict(list)
    for split_index in work.compared_indices:
        splits_by_subjects[subjects_in(work.trials, work.splits[split_index])].append(split_index)
    tasks_by_control = {
        control: [ControlTask(index, tuple(splits)) for splits in splits_by_subjects.values()]
        for index, control in enumerate(work.controls)
    }
    agenda = _Agenda(work, [task for tasks in tasks_by_control.values() for task in tasks])
    # Normally one batch holds all the controls of a group of subjects. With too few groups to keep
    # the workers busy, each task is a batch of its own.
    has_few_groups = len(splits_by_subjects) < 2 * pool.jobs
    batches = agenda.batches(lambda task: task if has_few_groups else task.splits)
    with suppress(WorkerDied):  # the pipelines' scores are still valid
        agenda.run(pool, Board(work, "Controls", batches))
    return {
        control: _scores_by_split(work, {task: agenda.results.get(task) for task in tasks})
        for control, tasks in tasks_by_control.items()
    }


def run_studies(
    pool: Pool, work: Workload, tasks: Sequence[Task[Outcome]], watcher: Watcher | None = None
) -> list[Outcome]:
    """Run or resume some studies. Each outcome has a search, and no prediction."""
    agenda = _Agenda(work, tasks)
    agenda.store_trials(pool)
    batches = [[task] for task in tasks]
    board = Board(work, "Search trials", batches, watchers=[watcher], counts="search trials")
    agenda.run(pool, board)
    return [agenda.results[task] for task in tasks]


def run_fit(pool: Pool, work: Workload, fit: Callable[[], Outcome]) -> Outcome:
    """Call a function that fits the experiment's one pipeline, and show its progress.

    The pool only filters the recordings. ``fit`` runs in this process, which thus keeps the model.
    """
    task = FitTask(fit)
    agenda = _Agenda(work, [task])
    agenda.store_trials(pool)
    agenda.run(Pool(1), Board(work, "Fitting", [[task]], counts="nothing"))
    return agenda.results[task]


class _Agenda(Generic[R]):
    """Runs tasks and collects their results. A task with parts is not run, but combined from them.

    Attributes
    ----------
    results : at first only the given and the cached results, and after `run` those of all the tasks
    to_run : the tasks that have neither a cached result nor parts
    """

    def __init__(
        self, work: Workload, tasks: Iterable[Task[R]], results: dict[Task[R], R] | None = None
    ) -> None:
        self.results = {} if results is None else results
        self._work = work
        self.to_run: dict[Task[R], None] = {}  # an ordered set
        self._parts_of: dict[Task[R], Sequence[Task[R]]] = {}
        self._dependents_of: dict[Task[R], list[Task[R]]] = defaultdict(list)
        for task in tasks:
            self._add(task)

    def store_trials(self, pool: Pool) -> None:
        """Filter each subject's runs once for all the tasks, and put the trials into the cache."""
        work = self._work
        if work.cache is None:
            return
        # The pipelines that filter on a GPU go to its workers, and all others to every core.
        by_device: dict[bool, list[int]] = defaultdict(list)
        for index in sorted({task.pipeline for task in self.to_run if task.pipeline is not None}):
            on_device = work.has_gpu and filters_on_device(work.pipelines_and_members[index])
            by_device[on_device].append(index)
        for on_device, indices in by_device.items():
            store = partial(Workload.store_trials, pipelines=indices)
            pool.collect("Filtering", store, work, list(work.trials.rows), on_device=on_device)

    def batches(self, key: Callable[..., Hashable]) -> list[list[Task[R]]]:
        """Group the tasks that are still to be run, by a key."""
        batches = defaultdict(list)
        for task in self.to_run:
            batches[key(task)].append(task)
        return list(batches.values())

    def run(self, pool: Pool, board: Board) -> None:
        """Run the board's batches, and combine the results of the tasks that have parts."""
        if board.batches:  # show the cached results too, unless nothing is left to run
            for task, result in self.results.items():
                board.on_result(task, result)
        for task in self._parts_of:  # all of a task's parts may have been cached
            self._combine_if_ready(task, board)
        if not board.batches:
            return
        work, batches = self._work, board.batches
        on_device = {index for index, batch in enumerate(batches) if uses_device(work, batch)}
        with shown(board.progress):
            for index, results in pool.map(run_batch, work, batches, board.on_event, on_device):
                for task, result in zip(batches[index], results, strict=True):
                    if not pool.is_local:  # a remote worker may have saved it to another disk
                        task.save(work, result)
                    self._finish(task, result, board)

    def _add(self, task: Task[R]) -> None:
        if task in self.results or task in self.to_run or task in self._parts_of:
            return
        if (result := task.load(self._work)) is not None:
            self.results[task] = result
        elif parts := task.parts(self._work):
            self._parts_of[task] = parts
            for part in parts:
                self._add(part)
                self._dependents_of[part].append(task)
        else:
            self.to_run[task] = None

    def _finish(self, task: Task[R], result: R, board: Board) -> None:
        self.results[task] = result
        board.on_result(task, result)
        for dependent in self._dependents_of.get(task, ()):
            self._combine_if_ready(dependent, board)

    def _combine_if_ready(self, task: Task[R], board: Board) -> None:
        parts = self._parts_of[task]
        if task not in self.results and all(part in self.results for part in parts):
            result = task.combine(self._work, [self.results[part] for part in parts])
            task.save(self._work, result)
            self._finish(task, result, board)


def _scores_by_split(
    work: Workload, results: dict[ControlTask, Answers | None]
) -> list[Array] | str:
    """Regroup one control's class scores by split, or return its first error message."""
    scores: dict[int, Array] = {}
    for task, result in results.items():
        if result is None:
            return "its worker died, most often for lack of memory"
        if isinstance(result, str):
            return result
        # A task's result has the test trials of all its splits concatenated along axis 1.
        boundaries = np.cumsum([len(work.splits[index].test) for index in task.splits])
        scores |= dict(zip(task.splits, np.split(result, boundaries[:-1], axis=1), strict=True))
    return [scores[index] for index in work.compared_indices]
