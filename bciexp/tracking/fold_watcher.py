"""Live updates of each pipeline's MLflow run while its folds are scored: curves, scores, progress.

MLflow cannot take back a value, so a curve's mean over the folds is logged only at the end. Until
then a run shows the curves of its first fold. A value's step does not depend on the order in which
folds end, so a resumed command logs no value twice.
Curves are a `Series`, each metric's values by step: ``{"selection_score": {0: 0.61, 1: 0.74}}``.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import fmean

import pandas as pd

from bciexp.data.recording import Subject
from bciexp.engine.board import TaskEnded, TaskState
from bciexp.engine.outcome import Outcome
from bciexp.engine.tasks import FoldStudyTask, FoldTask
from bciexp.engine.workload import Workload
from bciexp.evaluation.metrics import METRICS
from bciexp.pipeline.tree import Pipeline
from bciexp.progress_events import EpochEnded, ProgressEvent
from bciexp.results.scores import score_table, summary_row
from bciexp.results.studies import candidate_table
from bciexp.results.tables import Condition
from bciexp.results.training_curves import recorded_epochs
from bciexp.tracking.run_labels import winning_tags
from bciexp.tracking.run_record import FIRST_FOLD, OVERVIEW, RunRecord, Series, as_errors
from bciexp.tracking.tracker import Tracker
from bciexp.tuning.history import SearchTrialEnded

_FOLDS_SHOWN_AT_ONCE = 10  # after so many folds, what has won is updated only at every tenth


class FoldWatcher:
    """A callback that passes each progress event of one dataset's folds to their MLflow runs."""

    def __init__(self, work: Workload, runs: Sequence["OpenRun"]) -> None:
        self._run_of: dict[FoldTask, OpenRun] = {}
        for run in runs:
            pipeline_index = work.pipelines_and_members.index(run.pipeline)
            self._run_of.update((FoldTask(pipeline_index, fold), run) for fold in run.folds)
        # A voting ensemble reuses its members' fits, so their curves are drawn in its run too.
        self._ensembles_by_member = [
            _ensembles_containing(member, work.pipelines) for member in work.pipelines_and_members
        ]
        self._last_epoch: dict[tuple[object, str], int] = {}

    def __call__(self, state: TaskState, event: ProgressEvent) -> None:
        task = state.task
        assert isinstance(task, FoldTask | FoldStudyTask)
        context = event.context
        match event:
            case TaskEnded(outcome):
                run = self._run_of.get(FoldTask(task.pipeline, task.fold))
                if run and isinstance(task, FoldTask):
                    run.add_outcome(task.fold, outcome)
                elif run:
                    run.add_winner(task.fold, outcome)
            case SearchTrialEnded(trial) if trial.state == "complete":
                point = {trial.number: trial.selection_score or 0}
                self._add_curves(task, context.member, {"selection_score": point})
            case EpochEnded() if context.inner_fold is None and not context.is_inner_fit:
                # If an estimator trains several networks, the epochs restart. Draw each only once.
                # Of networks that vote, only the first has its curves in the fold's outcome.
                is_new = event.epoch > self._last_epoch.get((task, context.member), 0)
                if is_new and context.vote.number == 0:
                    self._last_epoch[task, context.member] = event.epoch
                    curves = {name: {event.step: value} for name, value in event.values.items()}
                    self._add_curves(task, context.member, curves)

    def _add_curves(self, task: FoldTask | FoldStudyTask, member: str, curves: Series) -> None:
        """Add curves to the run of the task's pipeline, and to the ensembles that contain it."""
        targets = [(task.pipeline, ""), *self._ensembles_by_member[task.pipeline]]
        for pipeline_index, name_in_ensemble in targets:
            if run := self._run_of.get(FoldTask(pipeline_index, task.fold)):
                run.add_curves(task.fold, member or name_in_ensemble, curves)


class OpenRun:
    """The MLflow run of one pipeline in one condition (such as a class pair), while it is scored.

    Attributes
    ----------
    splits : the indices of the plan's splits that belong to the condition
    opening : the record with which the run begins. It is logged at once.
    folds : the indices of the run's folds in `Workload.folds`, ordered by seed and then by split
    """

    def __init__(
        self,
        tracker: Tracker,
        work: Workload,
        pipeline: Pipeline,
        condition: Condition,
        splits: Sequence[int],
        opening: RunRecord,
    ) -> None:
        self.pipeline = pipeline
        self.condition = condition
        self.splits = splits
        self.opening = opening
        self._tracker = tracker
        self._work = work
        n_splits = len(work.splits)
        self.folds = [seed * n_splits + split for seed in range(pipeline.seeds) for split in splits]
        self._folds_by_test_subject: dict[Subject, list[int]] = defaultdict(list)
        for fold in self.folds:
            for subject in work.tested_subjects(work.folds[fold]):
                self._folds_by_test_subject[subject].append(fold)
        self._unfinished_folds = set(self.folds)
        self._outcomes: dict[int, Outcome] = {}
        self._candidates: dict[int, pd.DataFrame] = {}
        tracker.add(opening)
        self._send(series={}, metrics={})  # shows the progress as 0 folds

    def add_curves(self, fold: int, member: str, curves: Series) -> None:
        """Log points of the first fold while it works. ``member`` is empty outside an ensemble."""
        if fold == self.folds[0] and fold in self._unfinished_folds:
            self._send(_as_first_fold(member, curves), metrics={})

    def add_outcome(self, fold: int, outcome: Outcome) -> None:
        """Log the scores that a finished fold completes, and of the first fold its whole curves."""
        if fold not in self._unfinished_folds:
            return
        self._unfinished_folds.remove(fold)
        self.add_winner(fold, outcome)
        self._outcomes[fold] = outcome
        series = self._subject_scores(fold)
        if fold == self.folds[0]:
            for member, member_outcome in {**outcome.members, "": outcome}.items():
                series |= _as_first_fold(member, _curves_of(member_outcome))
        if self._unfinished_folds:
            self._send(series, metrics={})
        else:
            self._send(series, metrics=self._mean_scores())
            self._outcomes.clear()  # the result tables will need the memory

    def add_winner(self, fold: int, outcome: Outcome) -> None:
        """Show what has won in the folds so far, if the candidates are of different kinds."""
        if outcome.search and len({str(trial.traits) for trial in outcome.search.complete}) > 1:
            self._candidates[fold] = candidate_table(outcome.search, {})
            if len(self._candidates) <= _FOLDS_SHOWN_AT_ONCE or fold % _FOLDS_SHOWN_AT_ONCE == 0:
                tags = winning_tags(pd.concat(self._candidates.values()))
                self._tracker.add(self.opening.addition(tags=tags))

    def _send(self, series: Series, metrics: dict[str, float]) -> None:
        """Send the tracker an addition to the run, together with the current progress."""
        n_finished = len(self.folds) - len(self._unfinished_folds)
        tags = {"progress": f"{n_finished} of {len(self.folds)} folds"}
        self._tracker.add(self.opening.addition(tags=tags, series=series, metrics=metrics))

    def _subject_scores(self, fold: int) -> Series:
        """Score each test subject of the fold, once all folds that test it have succeeded."""
        work = self._work
        score_by_subject = {}
        for subject in work.tested_subjects(work.folds[fold]):
            subject_folds = self._folds_by_test_subject[subject]
            is_complete = self._unfinished_folds.isdisjoint(subject_folds)
            if not is_complete or any(self._outcomes[each].error for each in subject_folds):
                continue
            fold_scores = [
                work.metrics_of(work.folds[each], self._outcomes[each], subject)[work.metric]
                for each in subject_folds
            ]
            if defined_scores := [score for score in fold_scores if not math.isnan(score)]:
                subject_number = list(self._folds_by_test_subject).index(subject)
                score_by_subject[subject_number] = fmean(defined_scores)
        return subject_series(work.metric, score_by_subject, len(self._folds_by_test_subject))

    def _mean_scores(self) -> dict[str, float]:
        """Compute the run's means, so that it shows them while other pipelines still work."""
        work = self._work
        splits = [work.folds[fold] for fold in self.folds]
        outcomes = [self._outcomes[fold] for fold in self.folds]
        summary = summary_row(score_table(self.pipeline.name, work.trials, splits, outcomes))
        names = (*METRICS, f"{work.metric}_low", f"{work.metric}_high")
        return {name: summary[name] for name in names}


def subject_series(
    metric: str, scores: dict[int, float], n_subjects: int, mean: float = math.nan
) -> Series:
    """Make the series of the subjects' scores, which are given by the subjects' indices.

    MLflow ranks runs by a series' last value. So after the subjects comes NaN, even before all have
    a score, and then the mean if there is one.
    """
    end = {n_subjects: math.nan} | ({} if math.isnan(mean) else {n_subjects + 1: mean})
    return {f"{OVERVIEW}subject_{metric}": scores | end if scores else {}}


def _as_first_fold(member: str, curves: Series) -> Series:
    prefix = f"{FIRST_FOLD}{member}." if member else FIRST_FOLD
    return {prefix + name: values for name, values in as_errors(curves).items()}


def _curves_of(outcome: Outcome) -> Series:
    """Return a fold's training curves by epoch, and its selection scores by search trial."""
    steps = [epoch - 1 for epoch in recorded_epochs(outcome.curves)]
    curves = {
        name: dict(zip(steps, values, strict=True))
        for name, values in outcome.curves.items()
        if name not in ("epoch", "kept")  # "kept" flags the epoch whose weights the network kept
    }
    if outcome.search:
        trials = outcome.search.complete
        curves["selection_score"] = {trial.number: trial.selection_score or 0 for trial in trials}
    return curves


def _ensembles_containing(member: Pipeline, pipelines: Sequence[Pipeline]) -> list[tuple[int, str]]:
    """List the voting ensembles with this member, as (ensemble's index, member's name in it)."""
    ensembles = []
    for index, pipeline in enumerate(pipelines):
        voters = _voters(pipeline) if pipeline.join == "vote" else ()
        ensembles += [(index, voter.name) for voter in voters if voter.key == member.key]
    return ensembles


def _voters(ensemble: Pipeline) -> Iterator[Pipeline]:
    """Yield the members of a voting ensemble, with nested voting ensembles flattened."""
    for member in ensemble.branches:
        yield from _voters(member) if member.join == "vote" else [member]
