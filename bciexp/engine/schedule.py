"""Every pipeline on every fold, and every study, over a pool of processes."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from bciexp.data.recording import Run, Subject
from bciexp.datasets.base import Dataset
from bciexp.engine.boards import FoldBoard, StudyBoard
from bciexp.engine.checkpoints import load_outcome, save_outcome
from bciexp.engine.details import vote_details
from bciexp.engine.outcome import Outcome, attempt
from bciexp.engine.pool import C, Pool, R, T
from bciexp.engine.shortcuts import covariance_first
from bciexp.engine.storage_plan import storage_points
from bciexp.engine.watching import Cell, Watcher, Watchers
from bciexp.engine.workload import Workload, named_members
from bciexp.evaluation.calibration import CalibrationSplit
from bciexp.evaluation.splits import Split
from bciexp.events import announce, within
from bciexp.hashing import digest
from bciexp.paradigms.run_summary import RunSummary, summarise_run
from bciexp.pipeline.prediction import vote
from bciexp.pipeline.tree import Pipeline
from bciexp.progress import progress_bar, shown
from bciexp.tuning.space import TunedPipeline


def read_runs(pool: Pool, dataset: Dataset, runs: Sequence[Run]) -> list[RunSummary]:
    """Read and check every run."""
    return in_order(pool, "Reading recordings", summarise_run, dataset, runs)


def run_folds(
    pool: Pool, work: Workload, metric: str, watcher: Watcher | None
) -> tuple[list[list[Outcome]], int]:
    """Each pipeline's outcomes on its `repeated` splits, and how many were there already."""
    counts = [len(work.splits) * pipeline.seeds for pipeline in work.pipelines]
    wanted = [(p, s) for s in range(max(counts)) for p, count in enumerate(counts) if s < count]
    agenda = _Agenda(work)
    for cell in wanted:
        agenda.add(*cell)
    outcomes = agenda.finished
    n_reused = sum(cell in outcomes for cell in wanted)
    # The workers need most memory for this, so it comes before a large grid's lists of tasks.
    prepare(pool, work, sorted({p for p, _ in agenda.to_score}))

    groups, sharing = defaultdict(list), _sharing_groups(work.numbered)
    for p, s in agenda.to_score:
        groups[_shared_fit(work.folds[s]) or s, sharing[p]].append((p, s))
    tasks = list(groups.values())
    board = FoldBoard(work, agenda.to_score, metric)
    watching = Watchers([board, watcher] if watcher else [board])

    def note(cell: Cell, outcome: Outcome) -> None:
        outcomes[cell] = outcome
        watching.ended(cell, outcome)
        count_votes(cell[1])

    def count_votes(s: int) -> None:
        for p, members in agenda.votes[s].items():
            if (p, s) not in outcomes and all((m, s) in outcomes for m in members):
                count = partial(_vote, work, work.numbered[p], [outcomes[m, s] for m in members])
                _save(work, work.numbered[p], work.folds[s], outcome := attempt(count))
                note((p, s), outcome)

    for cell, outcome in list(outcomes.items()) if tasks else ():
        watching.ended(cell, outcome)
    for s in list(agenda.votes):
        count_votes(s)
    with shown(board.progress) if tasks else nullcontext():
        for index, results in pool.map(_run_task, work, tasks, watching.heard):
            for (p, s), outcome in zip(tasks[index], results, strict=True):
                if not pool.is_local:  # whose workers may have another disk
                    _save(work, work.numbered[p], work.folds[s], outcome)
                note((p, s), outcome)
    return [[outcomes[p, s] for s in range(count)] for p, count in enumerate(counts)], n_reused


class _Agenda:
    """What is left to do. A vote is counted from its members' folds, so it fits nothing itself,
    unless it is replayed.

    Attributes
    ----------
    votes : by fold, each with the numbers of its members
    """

    def __init__(self, work: Workload) -> None:
        self.finished: dict[Cell, Outcome] = {}
        self.to_score: dict[Cell, None] = {}
        self.votes: dict[int, dict[int, list[int]]] = defaultdict(dict)
        self._work = work
        self._first = {own.key: number for number, own in list(enumerate(work.numbered))[::-1]}

    def add(self, p: int, s: int) -> None:
        if (p, s) in self.finished or (p, s) in self.to_score or p in self.votes[s]:
            return
        work, pipeline = self._work, self._work.numbered[p]
        if outcome := _finished(work, pipeline, work.folds[s]):
            self.finished[p, s] = outcome
        elif pipeline.join == "vote" and work.cache is not None and not work.is_replayed(pipeline):
            members = [self._first[member.key] for member in pipeline.branches]
            for member in members:
                self.add(member, s)
            self.votes[s][p] = members
        else:
            self.to_score[p, s] = None


def _shared_fit(split: Split) -> str | None:
    """A subject's calibrations all start from one fit on the others, so one worker does them."""
    return digest(split.test, split.repeat) if isinstance(split, CalibrationSplit) else None


def _sharing_groups(pipelines: Sequence[Pipeline]) -> list[int]:
    """For each pipeline, a number that it has in common with those that it can share steps with.

    They go to one worker together. A study or a network is slow, and shares only with its stacks.
    """
    groups, owners = list(range(len(pipelines))), dict[str, int]()
    for number, pipeline in enumerate(pipelines):
        for key in () if pipeline.join == "vote" else _starting_keys(pipeline):
            old, new = groups[number], groups[owners.setdefault(key, number)]
            groups = [new if group == old else group for group in groups]
    return groups


def _starting_keys(pipeline: Pipeline) -> list[str]:
    """The keys of the first results that it could share with another pipeline."""
    if pipeline.is_ensemble:
        return [key for member in pipeline.branches for key in _starting_keys(member)]
    if isinstance(pipeline, TunedPipeline) or pipeline.uses_device:
        return [pipeline.key]
    chains = map(covariance_first, pipeline.chains())
    return [chain.keys[min(storage_points(chain))] for chain in chains]


def _vote(work: Workload, pipeline: Pipeline, members: Sequence[Outcome]) -> Outcome:
    names = [member.name for member in pipeline.branches]
    outcome = Outcome(
        warnings=tuple(dict.fromkeys(text for own in members for text in own.warnings)),
        device=next((own.device for own in members if own.device != "cpu"), "cpu"),
        members=named_members(pipeline, members),
    )
    for name, own in zip(names, members, strict=True):
        if own.error:
            return replace(outcome, error=f"{name}: {own.error}", traceback=own.traceback)
    predictions = [own.prediction for own in members if own.prediction]
    alone, layout = [own.alone for own in members if own.alone], work.runner.trials.layout
    found = [own.details for own in members if own.details is not None]
    return replace(
        outcome,
        prediction=vote(names, predictions, layout),
        alone=vote(names, alone, layout) if len(alone) == len(members) else None,
        details=vote_details(found) if len(found) == len(members) else None,
    )


class StudyTask(NamedTuple):
    """A pipeline, by its number, to tune on the splits of one subject or of all."""

    pipeline: int
    subject: Subject | None
    splits: Sequence[Split]


def run_studies(
    pool: Pool, work: Workload, tasks: Sequence[StudyTask], watcher: Watcher | None
) -> list[Outcome]:
    """Each study's outcome, which has a search and no prediction."""
    prepare(pool, work, sorted({task.pipeline for task in tasks}))
    whose = ("" if task.subject is None else f", subject {task.subject}" for task in tasks)
    pipelines = [work.numbered[task.pipeline] for task in tasks]
    titled = [(own.name + who, own) for own, who in zip(pipelines, whose, strict=True)]
    board, outcomes = StudyBoard(work, titled), {}
    watching = Watchers([board, watcher] if watcher else [board])
    with shown(board.progress):
        for index, outcome in pool.map(_run_study, work, list(enumerate(tasks)), watching.heard):
            outcomes[index] = outcome
            board.study_ended(index)
    return [outcomes[index] for index in range(len(tasks))]


def prepare(pool: Pool, work: Workload, needed: list[int]) -> None:
    """Store what the pipelines of these numbers need of every subject."""
    if work.cache is not None and needed:
        subjects = [(subject, needed) for subject in work.runner.trials.rows]
        in_order(pool, "Filtering", Workload.prepare, work, subjects)


def in_order(
    pool: Pool, title: str, function: Callable[[C, T], R], context: C, items: Sequence[T]
) -> list[R]:
    """The result for each item, under a progress bar."""
    results = {}
    with progress_bar(title, len(items)) as advance:
        for index, result in pool.map(function, context, items):
            results[index] = result
            advance()
    return [results[index] for index in range(len(items))]


def _finished(work: Workload, pipeline: Pipeline, split: Split) -> Outcome | None:
    key = work.fold_key(pipeline, split)
    outcome = load_outcome(work.cache, key) if work.cache and key else None
    # A few folds have more to tell, which they lack if an earlier experiment did not ask for it.
    if outcome is None or (split is work.detailed and outcome.details is None):
        return None
    if work.is_replayed(pipeline) and outcome.replay is None:
        return None
    if not work.is_occluded(pipeline, split):
        return replace(outcome, occlusion=None)
    return None if outcome.occlusion is None else outcome


def _run_task(work: Workload, cells: list[Cell]) -> list[Outcome]:
    outcomes = []
    for before, (p, s) in pairwise([(), *cells]):
        pipeline, split = work.numbered[p], work.folds[s]
        with work.running_on(device := work.device_of(pipeline, cells[0][1])), within(cell=(p, s)):
            announce("fold", after=before)
            outcome = attempt(partial(work.score_fold, pipeline, split))
            outcomes.append(replace(outcome, device=device))
            _save(work, pipeline, split, outcomes[-1])
    return outcomes


def _save(work: Workload, pipeline: Pipeline, split: Split, outcome: Outcome) -> None:
    if work.cache and (key := work.fold_key(pipeline, split)):
        save_outcome(work.cache, key, outcome)


def _run_study(work: Workload, numbered: tuple[int, StudyTask]) -> Outcome:
    number, task = numbered

    def search() -> Outcome:
        pipeline = work.numbered[task.pipeline]
        assert isinstance(pipeline, TunedPipeline)
        pipeline.load_libraries()
        part = "all subjects" if task.subject is None else f"subject {task.subject}"
        with work.running_on(work.device_of(pipeline, number)), within(task=number):
            history = work.search(pipeline, task.splits, part)
        return Outcome(error=history.failure, traceback=history.failure, search=history)

    return attempt(search)
