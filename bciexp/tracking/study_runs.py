"""The MLflow runs of `bciexp tune`: one for each study, with a child run for each search trial.

A study is one hyperparameter search, and a search trial is one candidate setting in it. A trial's
selection score is its validation score, by which the best trial is chosen. A trial gets its run
when it ends, or, if it trains a network, with its first epoch. A later launch (execution of the
command) with a larger budget adds to the same study's run. In that run, the series
``selection_score`` has the best score so far.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

from bciexp.atomic import Content
from bciexp.datasets.subjects import subject_ranges
from bciexp.engine.board import TaskEnded, TaskState
from bciexp.engine.outcome import Outcome
from bciexp.engine.tasks import StudyTask, Task
from bciexp.engine.workload import Workload
from bciexp.hashing import digest
from bciexp.progress_events import EpochEnded, ProgressEvent
from bciexp.report.study_report import StudyReport
from bciexp.report.table_files import csv_text
from bciexp.results.scores import target_use
from bciexp.results.studies import candidate_table, search_trial_numbers
from bciexp.spec.record import Record
from bciexp.tracking.run_labels import (
    as_texts,
    common_files,
    common_tags,
    error_tags,
    flat_settings,
    pipeline_figures,
    winning_tags,
)
from bciexp.tracking.run_record import (
    INNER_FOLDS,
    KIND_TAG,
    METRIC_TAG,
    NOTE_TAG,
    RunRecord,
    Series,
    Status,
    View,
    as_errors,
)
from bciexp.tracking.tracker import Tracker
from bciexp.tracking.views import TRIALS, ChartAxes, absolute_storage
from bciexp.tuning.history import (
    History,
    Point,
    SearchTrial,
    SearchTrialEnded,
    StudyBegan,
    point_key,
    shown_settings,
)
from bciexp.tuning.tuned import tuned_in

_SCORE = "selection_score"
_SELECTION_WARNING = "Scores here are selection scores, not held-out ones."
_INHERITED_TAGS = (  # copied from a study's run to its children
    *("pipeline", "subject", "subjects", "dataset", "simulated", METRIC_TAG),
    *("target_use", "controls", "verdict"),
)
_INHERITED_PARAMS = ("pipeline", "band", "window")
_STATUS_OF_STATE: dict[str, Status] = {"failed": "FAILED", "running": "RUNNING"}
_N_COMPARED_PARAMS = 3  # MLflow's Compare page shows this many params at first
_MAX_SETTING_COLUMNS = 12


class StudyRuns:
    """The runs of one launch. `run_studies` calls it with each progress event of the tasks."""

    def __init__(
        self, tracker: Tracker, work: Workload, record: Record, tasks: Sequence[StudyTask]
    ) -> None:
        assert record.experiment.tuning
        self._tracker = tracker
        self._storage = absolute_storage(record.experiment.tuning.storage)
        self._runs: dict[Task[Outcome], _StudyRun] = {
            task: _StudyRun(tracker, work, record, task) for task in tasks
        }
        tuned = [
            member
            for task in tasks
            for member in tuned_in(work.pipelines_and_members[task.pipeline])
        ]
        searches = [search for member in tuned for search in member.space.searches]
        self._searches_channels = any(_is_channel_subset(search.name) for search in searches)
        self._seen_settings: dict[str, None] = {}  # an ordered set
        self._axes = ChartAxes()
        self._show_view()

    def __call__(self, state: TaskState, event: ProgressEvent) -> None:
        run = self._runs[state.task]
        if run.is_of_an_earlier_study(event):
            return
        match event:
            case TaskEnded(outcome) if outcome.search:
                run.add_winner(outcome.search)
            case StudyBegan():
                run.begin(event.name, event.study_id)
            case SearchTrialEnded(trial):
                run.add_ended_trial(trial, state)
                self._show_settings(run, trial)
            case EpochEnded() if not event.context.is_inner_fit:
                if running_trial := state.running_trials.get(event.context.search_trial):
                    run.add_epoch(running_trial, event)
                    self._show_settings(run, running_trial)

    def finish(
        self, report: StudyReport, outcomes: Sequence[Outcome], best_files: Sequence[str]
    ) -> dict[str, str]:
        """Log the results, and return the runs' ids by their names, if the store has taken them.

        Each task has an outcome, and the name of the experiment file with its best settings.
        """
        finished = []
        for run, outcome, best_file in zip(self._runs.values(), outcomes, best_files, strict=True):
            if outcome.search:
                finished.append(run.finished(report, outcome.search, best_file))
        return self._tracker.finish(finished)

    def _show_settings(self, run: "_StudyRun", trial: SearchTrial) -> None:
        """Add a search trial's settings to the columns and the charts of MLflow's table of runs."""
        settings = _listed_settings(trial)
        self._seen_settings |= dict.fromkeys(settings)
        self._axes.add(as_texts({"study": run.label} | settings))
        self._show_view()

    def _show_view(self) -> None:
        columns = list(self._seen_settings)[:_MAX_SETTING_COLUMNS]
        if self._searches_channels:
            columns.append("channels")
        axes = self._axes.names
        self._tracker.show(View(TRIALS, _SCORE, columns, storage=self._storage, axes=axes))


class _StudyRun:
    """The run of one study, and its children."""

    _opening: RunRecord  # the run's first record; `begin` makes it, once the study has an id

    def __init__(self, tracker: Tracker, work: Workload, record: Record, task: StudyTask) -> None:
        self._tracker = tracker
        self._record = record
        self._pipeline = work.pipelines_and_members[task.pipeline]
        self._subject = task.subject
        subjects = list(work.trials.rows) if task.subject is None else [task.subject]
        self._subjects = subject_ranges(subjects)
        self._target_use = target_use(self._pipeline, work.trials, task.splits)
        self._has_begun = False
        self._drawn_steps: set[tuple[int, int]] = set()  # with their search trials' numbers

    @property
    def label(self) -> str:
        return self._label(self._opening)

    def _label(self, opening: RunRecord) -> str:
        """Name the study apart from those of other launches. A chart shows only the name's ends."""
        return f"{self._pipeline.name} {opening.key[:4]} {self._subjects}"

    def is_of_an_earlier_study(self, event: ProgressEvent) -> bool:
        """Say whether an event belongs to a study that must precede this one, as a candidate's."""
        if isinstance(event, StudyBegan):
            self._has_begun = not event.context.member
        return not self._has_begun

    def add_winner(self, history: History) -> None:
        self._tracker.add(self._opening.addition(tags=winning_tags(candidate_table(history, {}))))

    def begin(self, study_name: str, study_id: str) -> None:
        """Open the run. ``study_id`` tells a resumed study from a new study of the same name."""
        self._opening = self._opening_record(study_name, study_id)
        self._tracker.add(self._opening)

    def add_epoch(self, trial: SearchTrial, epoch: EpochEnded) -> None:
        """Extend a search trial's curves. As in its history, a step keeps its first value."""
        if (trial.number, epoch.step) in self._drawn_steps:
            return
        self._drawn_steps.add((trial.number, epoch.step))
        curves = {name: [[epoch.step, value]] for name, value in epoch.values.items()}
        self._add_child(replace(trial, curves=curves), series={}, tags={})

    def add_ended_trial(self, trial: SearchTrial, state: TaskState) -> None:
        series = {}
        if trial.state == "complete" and trial.selection_score is not None:
            series[_SCORE] = {trial.number: state.best_score}
        budget = f" of {state.most_trials}" if state.most_trials else ""
        self._add_child(trial, series, tags={"progress": f"{trial.number + 1}{budget} trials"})

    def finished(self, report: StudyReport, history: History, best_file: str) -> RunRecord:
        """Make the run's final record. The best settings are tags, as params cannot change."""
        opening = self._opening_record(history.study, history.study_id)
        results = report.studies
        is_its_row = results.search["study"] == history.study
        tags = opening.tags | {"progress": f"done, {len(history.trials)} trials"}
        tags |= error_tags(history.failure, tags[NOTE_TAG])
        metrics = {"tune_s": history.seconds, "n_trials": len(history.trials)}
        files: dict[str, Content] = {
            **common_files(results.record, results.findings),
            **pipeline_figures(report.figures, self._pipeline.name),
            "report.html": report.html,
            "search.csv": csv_text(results.search[is_its_row]),
            "candidates.csv": csv_text(results.candidates[is_its_row]),
        }
        if winner := history.winner:
            metrics |= search_trial_numbers(history.best)
            metrics[_SCORE] = winner.selection_score
            metrics["corrected_score"] = winner.corrected_score
            tags |= winning_tags(candidate_table(history, {}))
            best_settings = as_texts(history.best.settings)
            tags |= {f"best.{name}": value for name, value in best_settings.items()}
            if best_file in results.experiment_files:  # an ensemble has none if a member failed
                files["best.yaml"] = results.experiment_files[best_file]
        # All trials are given again, because on a cluster a trial's event may have come too late.
        children = [self._child_record(opening, trial) for trial in history.trials]
        return replace(
            opening,
            status="FAILED" if history.failure else "FINISHED",
            metrics=metrics,
            series=_score_series(history),
            tags=tags,
            files=files,
            children={child.key: child for child in children},
        )

    def _add_child(self, trial: SearchTrial, series: Series, tags: dict[str, str]) -> None:
        """Log a search trial, with what it adds to the study's own series and tags."""
        child = self._child_record(self._opening, trial)
        addition = self._opening.addition(series=series, tags=tags, children={child.key: child})
        self._tracker.add(addition)

    def _opening_record(self, study_name: str, study_id: str) -> RunRecord:
        record, pipeline = self._record, self._pipeline
        params = as_texts(flat_settings(record.experiment, pipeline.name, pipeline.spec))
        del params["tuning.trials"], params["tuning.seconds"]  # a later launch may raise them
        tags = {
            **common_tags(record, uses_unlabelled_test=pipeline.adapts, remark=_SELECTION_WARNING),
            KIND_TAG: "study",
            METRIC_TAG: _SCORE,
            "subjects": self._subjects,
            "study": study_name,
            "pipeline": pipeline.name,
            "target_use": self._target_use,
            "controls": "not run",
            "verdict": _SELECTION_WARNING,
        }
        name = f"tune {pipeline.name}"
        if self._subject is not None:
            name += f", subject {self._subject}"
            params["dataset.subjects"] = tags["subject"] = str(self._subject)
        return RunRecord(
            name=name,
            key=digest(study_name, study_id, params),
            grows=True,
            params=params,
            tags=tags,
            dataset=(record.dataset_name, record.data_fingerprint),
        )

    def _child_record(self, parent: RunRecord, trial: SearchTrial) -> RunRecord:
        assert self._record.experiment.tuning
        objective = self._record.experiment.tuning.metric
        trial_metrics = search_trial_numbers(trial)
        metrics = {objective: trial_metrics[_SCORE], **trial_metrics, "trial": trial.number}
        params = {name: parent.params[name] for name in _INHERITED_PARAMS if name in parent.params}
        params |= {"study": self._label(parent)} | shown_settings(trial)
        # MLflow's Compare page opens on the first params in the alphabet, so the main settings are
        # copied to names that sort first.
        if any(map(_is_channel_subset, trial.settings)):  # "axis." sorts before "channels."
            compared = list(_listed_settings(trial))[:_N_COMPARED_PARAMS]
            params |= {f"axis.{name}": params[name] for name in compared}
        if trial.channels:
            params["channels"] = " ".join(trial.channels)
        tags = {name: parent.tags[name] for name in _INHERITED_TAGS if name in parent.tags}
        tags |= {KIND_TAG: "trial", "state": trial.state, NOTE_TAG: _SELECTION_WARNING}
        series = {}
        for name, points in trial.curves.items():
            series[INNER_FOLDS + name] = {int(step): value for step, value in points}
        return RunRecord(
            name=f"trial {trial.number}",
            key=digest(point_key(trial.settings), parent.key),
            status=_STATUS_OF_STATE.get(trial.state, "FINISHED"),
            started=_milliseconds(trial.started),
            ended=_milliseconds(trial.ended),
            params=as_texts(params),
            metrics={} if trial.state == "running" else metrics,
            series=as_errors(series),
            tags=tags | error_tags(trial.error, ""),
        )


def _score_series(history: History) -> Series:
    """Return the best score up to each search trial, by the trial's number."""
    scores = {
        trial.number: trial.selection_score
        for trial in history.complete
        if trial.selection_score is not None
    }
    return {_SCORE: dict(zip(scores, accumulate(scores.values(), max), strict=True))}


def _is_channel_subset(setting: str) -> bool:
    """Say whether a searched setting is a list of channels, such as ``branch_1.channels``."""
    return setting.rpartition(".")[2] == "channels"


def _listed_settings(trial: SearchTrial) -> Point:
    """Return a search trial's settings, with only the size of a list of channels."""
    settings = shown_settings(trial).items()
    return {name: value for name, value in settings if not _is_channel_subset(name)}


def _milliseconds(seconds: float | None) -> int | None:
    return None if seconds is None else round(seconds * 1000)
