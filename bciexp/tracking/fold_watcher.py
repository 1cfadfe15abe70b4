"""Live updates of each pipeline's MLflow run while its folds are scored: curves, scores, progress.

MLflow plots a metric against an integer step. A run shows all its folds on one curve, on which each
fold has a fixed range of steps: with 100 epochs, the second fold has steps 100 to 199. So a value's
step does not depend on the order in which folds end, and a resumed command logs no value twice.
A fold that trains for fewer epochs, or is not checked at each, leaves some of its steps empty.
Curves are a `Series`, each metric's values by step: ``{"selection_score": {0: 0.61, 1: 0.74}}``.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import Any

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
from bciexp.tracking.run_record import OVERVIEW, RunRecord, Series
from bciexp.tracking.tracker import Tracker
from bciexp.tuning.history import SearchTrialEnded
from bciexp.tuning.tuned import tuned_in, tuning_of

_FOLDS_SHOWN_AT_ONCE = 10  # after so many folds, what has won is updated only at every tenth
_STEPS_OF_UNBOUNDED_SEARCH = 1000  # steps per fold, for a search that has only a time limit
# Validation and rejection take some of a fold's training trials, but hardly more than this leaves.
_LEAST_TRAINED_SHARE = 0.5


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
        self._index_in_run = {fold: index for index, fold in enumerate(self.folds)}
        n_training_trials = min(len(work.splits[split].train) for split in splits)
        self._epochs_per_fold = _most_epochs(pipeline, n_training_trials)
        self._trials_per_fold = _most_search_trials(pipeline, work)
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
        """Log some points of a fold that is under way. ``member`` is empty outside an ensemble."""
        if fold in self._unfinished_folds:
            self._send(self._shift_to_fold(fold, member, curves), metrics={})

    def add_outcome(self, fold: int, outcome: Outcome) -> None:
        """Log a finished fold's whole curves, and the scores that it completes."""
        if fold not in self._unfinished_folds:
            return
        self._unfinished_folds.remove(fold)
        self.add_winner(fold, outcome)
        self._outcomes[fold] = outcome
        series = self._subject_scores(fold)
        for member, member_outcome in {**outcome.members, "": outcome}.items():
            series |= self._shift_to_fold(fold, member, _curves_of(member_outcome))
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

    def _shift_to_fold(self, fold: int, member: str, curves: Series) -> Series:
        """Shift curves from step 0 to the fold's range of steps, and prefix their names."""
        prefix = f"{OVERVIEW}{member}." if member else OVERVIEW
        shifted = {}
        for name, values in curves.items():
            is_search = name == "selection_score"
            steps_per_fold = self._trials_per_fold if is_search else self._epochs_per_fold
            first_step = self._index_in_run[fold] * steps_per_fold
            shifted[prefix + name] = {
                first_step + step: value for step, value in values.items() if step < steps_per_fold
            }
        return shifted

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
        return {f"{OVERVIEW}subject_{work.metric}": score_by_subject}

    def _mean_scores(self) -> dict[str, float]:
        """Compute the run's means, so that it shows them while other pipelines still work."""
        work = self._work
        splits = [work.folds[fold] for fold in self.folds]
        outcomes = [self._outcomes[fold] for fold in self.folds]
        summary = summary_row(score_table(self.pipeline.name, work.trials, splits, outcomes))
        names = (*METRICS, f"{work.metric}_low", f"{work.metric}_high")
        return {name: summary[name] for name in names}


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


def _most_search_trials(pipeline: Pipeline, work: Workload) -> int:
    if work.has_time_budget:
        return _STEPS_OF_UNBOUNDED_SEARCH
    budgets = (tuning_of(tuned, work.tuning).most_trials for tuned in tuned_in(pipeline))
    return max((budget or _STEPS_OF_UNBOUNDED_SEARCH for budget in budgets), default=0)


def _most_epochs(pipeline: Pipeline, n_training_trials: int) -> int:
    """Return the most epochs that any of a pipeline's networks trains for in a fold, or 0."""
    networks = [step.settings for step in pipeline.all_steps if step.is_network]
    return max((_epoch_limit(settings, n_training_trials) for settings in networks), default=0)


def _epoch_limit(settings: Mapping[str, Any], n_training_trials: int) -> int:
    """Return a network's ``epochs``, or else a bound on the epochs that ``min_steps`` takes."""
    if isinstance(epochs := settings.get("epochs"), int):
        return epochs
    if not {"min_steps", "min_epochs", "batch_size"} <= settings.keys():  # not one of ours
        return 0
    n_batches = math.ceil(_LEAST_TRAINED_SHARE * n_training_trials / settings["batch_size"])
    return int(max(math.ceil(settings["min_steps"] / n_batches), settings["min_epochs"]))
