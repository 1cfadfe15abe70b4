"""`fit_model`, which is ``bciexp fit``: one pipeline, fitted on all labelled trials.

Any hyperparameter searches run first. The pipeline is then fitted by the same code as a
cross-validation fold. The `Model` holds the fitted pipeline, the rule that turns its online
predictions into commands (the *replay* settings), and what it needs to check new input.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from bciexp.config.dataset_section import DataFolders
from bciexp.config.experiment import resolved_replay
from bciexp.config.experiment_file import PathOrMapping
from bciexp.engine.outcome import Outcome
from bciexp.engine.pool import Pool, one_thread
from bciexp.engine.scheduler import run_fit
from bciexp.engine.workload import Workload
from bciexp.errors import FATAL, BciexpError, described
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.splits import Split
from bciexp.evaluation.training_size import Calibration, calibrates
from bciexp.experiment.budget import Budget
from bciexp.experiment.launch import LaunchOptions, launched
from bciexp.experiment.plan import Plan
from bciexp.findings import Finding, log_findings
from bciexp.models.model import Model, stored_values, trial_amplitude
from bciexp.models.training_sets import TrainingSets, refitted_members, training_marks
from bciexp.online.fold_replay import FoldReplayer, quick_rule
from bciexp.online.rule import Replay
from bciexp.outputs import PathLike
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.measurements import details
from bciexp.pipeline.prediction import Prediction
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.sources import find_sources
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk
from bciexp.spec.record import ModelRecord, StoredTrial
from bciexp.tracking.model_run import log_model
from bciexp.tracking.tracker import open_store

_log = logging.getLogger("bciexp")
_MOST_WARNINGS = 3  # how many of the estimators' warnings are shown
_AMPLITUDE_SUBJECTS = 3  # how many subjects the typical amplitude is measured on


def fit_model(
    experiment: PathOrMapping,
    pipeline: str | None = None,
    *,
    path: PathLike | None = None,
    data: DataFolders = None,
    tracking: PathLike | Literal[False] | None = None,
    jobs: int | None = None,
    device: str = "auto",
    overrides: Sequence[str] = (),
    minutes: float | None = None,
    cache: bool = True,
    offline: bool = False,
    own: Sequence[Any] = (),
) -> Model:
    """Fit a pipeline on all labelled trials, after tuning it if it has a search space.

    Parameters
    ----------
    pipeline : a name in the experiment, or a preset. It may be left out if there is only one.
    path : where to save the model

    The other arguments are those of `run_experiment`. If the model is logged to MLflow,
    ``model.about["run_id"]`` is the id of that run.
    """
    options = LaunchOptions(
        overrides=overrides,
        minutes=minutes,
        data=data,
        own=own,
        offline=offline,
        jobs=jobs,
        device=device,
        cache=cache,
        out=path,
        pipeline=pipeline,
        store=open_store(tracking),
    )
    return fit_launch(experiment, options)


def fit_launch(source: PathOrMapping, options: LaunchOptions) -> Model:
    """Do the work of `fit_model`."""
    with launched(source, options, "fit") as launch:
        budget = Budget(launch, "fit") if options.minutes else None
        launch = budget.launch if budget else launch
        [plan] = launch.plans
        [work] = launch.open_workloads()
        if budget:
            [(plan, work)] = budget.spend([work], [None])
        model, findings = _fit(plan, work, launch.pool)
        launch.stop_workers()

        log_findings(findings)
        try:
            if options.out is not None:
                model.save(options.out)
        finally:  # the model is logged also if its file cannot be written
            if tracker := launch.open_tracker():
                warnings = [*plan.warnings, *findings]
                run_id = log_model(tracker, model, plan.trials, plan.splits, warnings)
                model = replace(model, record=replace(model.record, run_id=run_id))
    return model


def _fit(plan: Plan, work: Workload, pool: Pool) -> tuple[Model, list[Finding]]:
    """Run the fit as a task of the engine, and return the model with the fit's warnings."""
    fit = _Fit(plan, work, times_latency=True)
    outcome = run_fit(pool, work, fit)
    model, _, findings = fit.result(outcome)
    return model, findings


def fit_split(
    plan: Plan, work: Workload, winner: Pipeline | None = None, split: Split | None = None
) -> tuple[Model, Prediction]:
    """Fit a plan's one pipeline in this process, and return the model and its test prediction.

    By default it is tuned and fitted on all trials. A fold gives its ``split`` and its ``winner``.
    """
    fit = _Fit(plan, work, winner, split)
    with one_thread():
        outcome = work.attempt(work.pipelines[0], fit)
    model, prediction, findings = fit.result(outcome)
    log_findings(findings)
    return model, prediction


@dataclass(eq=False)
class _Fit:
    """A fit, which keeps its model because the engine's tasks return only an `Outcome`."""

    plan: Plan
    work: Workload
    winner: Pipeline | None = None
    split: Split | None = None
    times_latency: bool = False
    model: Model | None = None

    def __call__(self) -> Outcome:
        plan, work, chosen = self.plan, self.work, self.winner
        measured: dict[str, Any] = {}
        if chosen is None:
            searched = work.choose(work.pipelines[0], plan.search_splits, "all subjects")
            if searched.failure:
                return Outcome(error=searched.failure)
            chosen = searched.pipeline
            if (history := searched.histories.get(chosen.name)) and history.winner:
                measured["selection_score"] = history.winner.selection_score
                measured["corrected_score"] = history.winner.corrected_score
        split = self.split or plan.model_split()
        fitted, prediction = work.runner.run(chosen, split)
        measured |= {"fit_s": fitted.fit_s, "n_train": fitted.n_train}
        if self.times_latency:
            measured |= details(fitted, plan.trials, next(iter(plan.trials.rows)), work.seed)
        self.model = _new_model(plan, work.runner, chosen, fitted, split, measured)
        return Outcome(prediction)

    def result(self, outcome: Outcome) -> tuple[Model, Prediction, list[Finding]]:
        """Return the model, its test prediction and the fit's warnings, or raise if it failed."""
        if self.model is None or outcome.prediction is None:
            raise BciexpError(f"{self.work.pipelines[0].name} failed: {outcome.error}")
        warnings = [Finding("estimator_warning", text) for text in outcome.warnings]
        findings = [*outcome.prediction.warnings, *warnings[:_MOST_WARNINGS]]
        return self.model, outcome.prediction, findings


def _new_model(
    plan: Plan,
    runner: FoldRunner,
    chosen: Pipeline,
    fitted: FittedPipeline,
    split: Split,
    measured: dict[str, Any],
) -> Model:
    """Build the `Model`. ``chosen`` is the pipeline with the best hyperparameters filled in.

    All that it holds comes from the split's training trials.
    """
    trials, evaluation = plan.trials, plan.experiment.evaluation
    n_labelled = len(split.calibration) if calibrates(split) else 0
    # The model stores its training data only if calibrating it to a new user needs a refit.
    training_sets = None
    if isinstance(evaluation, Calibration) and refitted_members(fitted.pipeline) and not n_labelled:
        training_sets = TrainingSets.of(runner, fitted.pipeline, split.train, evaluation.weight)
    record = ModelRecord(
        **vars(plan.record()),
        pipeline=chosen.spec,
        measured=measured,
        task_s=_default_replay(plan).task,
        stored_trial=_epoch_shape(trials),
        replay=_chosen_replay(plan, runner, chosen, fitted, split),
    )
    # A model that is calibrated expects the amplitude of that person.
    typical_rows = split.calibration if calibrates(split) else split.train
    model = Model(
        fitted=fitted,
        layout=trials.layout,
        classes=trials.classes,
        seed=runner.seed,
        amplitude=_typical_amplitude(Rows(trials, typical_rows, "training"), chosen, runner.seed),
        record=record,
        training_sets=training_sets,
        n_labelled=n_labelled,
        sources=find_sources(runner.walk(), fitted, runner.kept_rows(chosen, split.source_train)),
    )
    # These fingerprints let the model notice when it is asked to predict its training data.
    fingerprints = training_marks(trials, split.train, model.channels)
    return replace(model, record=replace(record, training_marks=fingerprints))


def _typical_amplitude(rows: Rows, pipeline: Pipeline, seed: int) -> float:
    """Return the median amplitude of the filtered trials over the first few subjects."""
    subjects = rows.each_subject()[:_AMPLITUDE_SUBJECTS]
    return float(np.median([trial_amplitude(Walk(seed), pipeline, each) for each in subjects]))


def _epoch_shape(trials: Trials) -> StoredTrial | None:
    """Return the shape of the trials, if the files hold epochs that all have the same shape."""
    if not trials.stored_cut:  # the files hold continuous runs
        return None
    shapes = {
        StoredTrial(n_samples=summary.n_samples, cue=int(summary.cues[0]), sfreq=summary.sfreq)
        for subject in trials.rows
        for summary in trials.summaries(subject)
        if summary.cues
    }
    return shapes.pop() if len(shapes) == 1 else None


def _default_replay(plan: Plan) -> Replay:
    return resolved_replay(Replay(), plan.experiment.paradigm, plan.experiment.dataset)


def _chosen_replay(
    plan: Plan, runner: FoldRunner, chosen: Pipeline, fitted: FittedPipeline, split: Split
) -> dict[str, Any] | None:
    """Choose the threshold and timing for online commands. Return None if there can be none."""
    section = plan.experiment.replay  # None if the file does not mention `replay`
    if not chosen.causal or section is False:  # cannot run online, or `replay: false`
        return None
    if section:
        return stored_values(section, FoldReplayer(runner, section).rule(chosen, fitted, split))
    if plan.trials.stored_cut:  # epochs cannot be replayed as a continuous stream
        return None
    # Without a `replay` section, still try a quick estimate, so that the model can be used live.
    replay = _default_replay(plan)
    try:
        return stored_values(replay, quick_rule(runner, replay, chosen, fitted, split))
    except FATAL:
        raise
    except Exception as error:  # replay was not requested, so the fit must not fail
        _log.info(f"No threshold for commands could be chosen ({described(error)})")
        return None
