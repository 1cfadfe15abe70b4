"""Every pipeline on every fold, over a pool of processes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from bciexp.datasets.base import Dataset, Run, Subject
from bciexp.evaluation.blocks import by_subject
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.outcome import Outcome, attempt
from bciexp.evaluation.splits import Split
from bciexp.execution.cache import Cache
from bciexp.execution.checkpoints import load_outcome, save_outcome
from bciexp.execution.engine import Engine
from bciexp.execution.plan import plan
from bciexp.execution.pool import Pool
from bciexp.hashing import digest
from bciexp.paradigms.survey import Survey, survey_run
from bciexp.paradigms.trials import Trials
from bciexp.progress import progress_bar
from bciexp.steps.pipeline import Pipeline


@dataclass(frozen=True)
class Work:
    """What every task of one launch needs. Without a cache, folds take the plain path."""

    runner: FoldRunner
    pipelines: Sequence[Pipeline]
    splits: Sequence[Split]
    cache: Cache | None

    def fold_key(self, pipeline: Pipeline, split: Split) -> str | None:
        """A hash of all that a fold's outcome depends on, or None if that cannot be known."""
        if not pipeline.built_in:
            return None
        trials = self.runner.trials
        sides = [*by_subject(trials, split.train), *by_subject(trials, split.test)]
        data = [trials.fingerprints[subject] for subject, _ in sides]
        return digest(pipeline.key, split.id, split.unit, data, trials.classes, self.runner.seed)


def read_runs(pool: Pool, dataset: Dataset, runs: Sequence[Run]) -> list[Survey]:
    """Read and check every run."""
    surveys = {}
    with progress_bar("Reading recordings", len(runs)) as advance:
        for index, survey in pool.map(survey_run, dataset, runs):
            surveys[index] = survey
            advance()
    return [surveys[index] for index in range(len(runs))]


def new_work(
    trials: Trials,
    pipelines: Sequence[Pipeline],
    splits: Sequence[Split],
    seed: int,
    cache: Cache | None,
) -> Work:
    runner = FoldRunner(trials, seed) if cache is None else Engine(trials, seed, cache)
    return Work(runner, pipelines, splits, cache)


def run_folds(pool: Pool, work: Work) -> tuple[list[list[Outcome]], int]:
    """The outcomes by pipeline and split, and how many of them an earlier launch had finished."""
    cells = [(p, s) for s in range(len(work.splits)) for p in range(len(work.pipelines))]
    outcomes = {cell: outcome for cell in cells if (outcome := _finished(work, *cell))}
    n_reused = len(outcomes)
    # Pipelines that start from the same trials go to one worker together, to share their steps.
    roots = [plan(pipeline).stored_key for pipeline in work.pipelines]
    groups = defaultdict(list)
    for p, s in (cell for cell in cells if cell not in outcomes):
        groups[s, roots[p]].append(p)
    tasks = [(s, members) for (s, _), members in groups.items()]

    if work.cache is not None and tasks:
        needed = sorted({p for _, members in tasks for p in members})
        subjects = [(subject, needed) for subject in work.runner.trials.rows]
        with progress_bar("Filtering", len(subjects)) as advance:
            for _ in pool.map(_prepare, work, subjects):
                advance()
    with progress_bar("Scoring folds", len(cells) - n_reused) as advance:
        for index, results in pool.map(_run_task, work, tasks):
            s, members = tasks[index]
            for p, outcome in zip(members, results, strict=True):
                outcomes[p, s] = outcome
                advance()
    n_splits = len(work.splits)
    return [[outcomes[p, s] for s in range(n_splits)] for p in range(len(roots))], n_reused


def _finished(work: Work, p: int, s: int) -> Outcome | None:
    key = work.fold_key(work.pipelines[p], work.splits[s])
    return load_outcome(work.cache, key) if work.cache and key else None


def _prepare(work: Work, task: tuple[Subject, list[int]]) -> None:
    assert isinstance(work.runner, Engine)
    work.runner.prepare([work.pipelines[p] for p in task[1]], task[0])


def _run_task(work: Work, task: tuple[int, list[int]]) -> list[Outcome]:
    split, outcomes = work.splits[task[0]], []
    for pipeline in (work.pipelines[p] for p in task[1]):
        outcomes.append(attempt(partial(_run_fold, work, pipeline, split)))
        if work.cache and (key := work.fold_key(pipeline, split)):
            save_outcome(work.cache, key, outcomes[-1])
    return outcomes


def _run_fold(work: Work, pipeline: Pipeline, split: Split) -> Outcome:
    pipeline.load_libraries()
    return Outcome(work.runner.predict(pipeline, split))
