"""Every pipeline on every fold, and every study, over a pool of processes."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from bciexp.datasets.base import Dataset
from bciexp.evaluation.outcome import Outcome, attempt
from bciexp.evaluation.splits import Split
from bciexp.execution.checkpoints import load_outcome, save_outcome
from bciexp.execution.plan import plan
from bciexp.execution.pool import C, Pool, R, T, one_thread
from bciexp.execution.work import Work
from bciexp.io.recording import Run, Subject
from bciexp.paradigms.run_summary import RunSummary, summarise_run
from bciexp.progress import progress_bar
from bciexp.steps.pipeline import Pipeline
from bciexp.steps.surroundings import surrounded
from bciexp.tuning.space import TunedPipeline


def read_runs(pool: Pool, dataset: Dataset, runs: Sequence[Run]) -> list[RunSummary]:
    """Read and check every run."""
    return _in_order(pool, "Reading recordings", summarise_run, dataset, runs)


def run_folds(pool: Pool, work: Work) -> tuple[list[list[Outcome]], int]:
    """Each pipeline's outcomes on its `repeated` splits, and how many were there already."""
    counts = [len(work.splits) * pipeline.seeds for pipeline in work.pipelines]
    cells = [(p, s) for s in range(max(counts)) for p, count in enumerate(counts) if s < count]
    outcomes = {cell: outcome for cell in cells if (outcome := _finished(work, *cell))}
    n_reused = len(outcomes)
    # Pipelines that start from the same trials go to one worker together, to share their steps.
    # A study or a network is a task of its own.
    roots = [
        index if isinstance(p, TunedPipeline) or p.uses_device else plan(p).stored_key
        for index, p in enumerate(work.pipelines)
    ]
    groups = defaultdict(list)
    for p, s in (cell for cell in cells if cell not in outcomes):
        groups[s, roots[p]].append(p)
    tasks = [(s, members) for (s, _), members in groups.items()]

    prepare(pool, work, sorted({p for _, members in tasks for p in members}))
    with progress_bar("Scoring folds", len(cells) - n_reused) as advance:
        for index, results in pool.map(_run_task, work, tasks):
            s, members = tasks[index]
            for p, outcome in zip(members, results, strict=True):
                outcomes[p, s] = outcome
                if not pool.is_local:  # whose workers may have another disk
                    _save(work, work.pipelines[p], work.folds[s], outcome)
                advance()
    return [[outcomes[p, s] for s in range(count)] for p, count in enumerate(counts)], n_reused


class StudyTask(NamedTuple):
    """A pipeline, by its position, to tune on the splits of one subject or of all."""

    pipeline: int
    subject: Subject | None
    splits: Sequence[Split]


def run_studies(pool: Pool, work: Work, tasks: Sequence[StudyTask]) -> list[Outcome]:
    """Each study's outcome, which has a search and no prediction."""
    prepare(pool, work, sorted({task.pipeline for task in tasks}))
    if pool.is_local and len(tasks) == 1 and work.tuning.most_trials:
        with progress_bar("Trials", work.tuning.most_trials) as advance, one_thread():
            return [_run_study(work, tasks[0], on_trial=advance)]
    return _in_order(pool, "Studies", _run_study, work, tasks)


def prepare(pool: Pool, work: Work, needed: list[int]) -> None:
    """Store what the pipelines at these positions need of every subject."""
    if work.cache is not None and needed:
        subjects = [(subject, needed) for subject in work.runner.trials.rows]
        _in_order(pool, "Filtering", Work.prepare, work, subjects)


def _in_order(
    pool: Pool, title: str, function: Callable[[C, T], R], context: C, items: Sequence[T]
) -> list[R]:
    results = {}
    with progress_bar(title, len(items)) as advance:
        for index, result in pool.map(function, context, items):
            results[index] = result
            advance()
    return [results[index] for index in range(len(items))]


def _finished(work: Work, p: int, s: int) -> Outcome | None:
    key = work.fold_key(work.pipelines[p], work.folds[s])
    outcome = load_outcome(work.cache, key) if work.cache and key else None
    # One fold has more to tell, which it lacks if another experiment did not examine it.
    lacking = outcome and work.folds[s] is work.examined and outcome.details is None
    return None if lacking else outcome


def _run_task(work: Work, task: tuple[int, list[int]]) -> list[Outcome]:
    split, outcomes = work.folds[task[0]], []
    for pipeline in (work.pipelines[p] for p in task[1]):
        device = work.device_of(pipeline, task[0])
        with surrounded(device=device):
            outcome = attempt(partial(work.run_fold, pipeline, split))
        outcomes.append(replace(outcome, device=device))
        _save(work, pipeline, split, outcomes[-1])
    return outcomes


def _save(work: Work, pipeline: Pipeline, split: Split, outcome: Outcome) -> None:
    if work.cache and (key := work.fold_key(pipeline, split)):
        save_outcome(work.cache, key, outcome)


def _run_study(work: Work, task: StudyTask, on_trial: Callable[[], None] = lambda: None) -> Outcome:
    def search() -> Outcome:
        pipeline = work.pipelines[task.pipeline]
        assert isinstance(pipeline, TunedPipeline)
        pipeline.load_libraries()
        part = "all subjects" if task.subject is None else f"subject {task.subject}"
        turn = 0 if task.subject is None else list(work.runner.trials.rows).index(task.subject)
        with surrounded(device=work.device_of(pipeline, task.pipeline + turn)):
            history = work.search(pipeline, task.splits, part, on_trial)
        return Outcome(error=history.failure, traceback=history.failure, search=history)

    return attempt(search)
