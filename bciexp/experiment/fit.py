"""The function that fits one pipeline on all labelled trials."""

import logging
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from bciexp.config.dataset_section import Data
from bciexp.config.experiment import resolved_replay
from bciexp.config.experiment_file import PathOrMapping
from bciexp.engine.cache import opened_cache
from bciexp.engine.outcome import Outcome
from bciexp.engine.pool import Pool
from bciexp.engine.scheduler import run_fit
from bciexp.engine.workload import Workload, first_failure
from bciexp.errors import FATAL, BciexpError, described
from bciexp.evaluation.inner import whole_splits
from bciexp.evaluation.training_size import Calibration
from bciexp.experiment.launch import LaunchOptions, launched
from bciexp.experiment.plan import Plan
from bciexp.findings import lines
from bciexp.models.decoder import Decoder, amplitude
from bciexp.models.marks import training_marks
from bciexp.models.model import Model
from bciexp.models.pooling import TrainingSets, pooled_in
from bciexp.models.streaming import stored_values
from bciexp.online.folds import FoldReplayer, quick_rule
from bciexp.online.options import Replay
from bciexp.outputs import PathLike
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk
from bciexp.progress import stage
from bciexp.tracking.logged_model import model_record
from bciexp.tracking.tracker import Tracker, open_store
from bciexp.tracking.views import SCORES
from bciexp.tuning.history import History
from bciexp.tuning.space import TunedPipeline, tuned_in, with_winners

_log = logging.getLogger("bciexp")


def fit_model(
    experiment: PathOrMapping,
    pipeline: str | None = None,
    *,
    path: PathLike | None = None,
    data: Data = None,
    tracking: PathLike | Literal[False] | None = None,
    jobs: int | None = None,
    device: str = "auto",
    overrides: Sequence[str] = (),
    cache: bool = True,
    offline: bool = False,
    own: Sequence[Any] = (),
) -> Model:
    """Fit a pipeline on all labelled trials, after a study over them if it has a search.

    Parameters
    ----------
    pipeline : a name in the experiment, or a preset. It may be left out if there is only one.
    path : where to save the model

    The other arguments are those of `run_experiment`. ``about["run_id"]`` is its MLflow run.
    """
    options = LaunchOptions(
        overrides=overrides,
        data=data,
        own=own,
        offline=offline,
        jobs=jobs,
        device=device,
        out=path,
        pipeline=pipeline,
        store=open_store(tracking),
    )
    store = options.store
    with launched(experiment, options, "fit") as launch, opened_cache(cache) as opened:
        [plan] = launch.plans
        work = Workload(plan, opened, devices=launch.devices, resumes=cache)
        model, notes = _fit(plan, work, launch.pool)

    for note in notes:
        _log.warning(note)
    if path is not None:
        model.save(path)
    if store:
        view = {"name": SCORES, "metric": str(plan.experiment.metric), "settings": []}
        with stage("Logging to MLflow"), Tracker(store, plan.experiment.name, view) as tracker:
            record = model_record(
                model, plan.trials, plan.splits, [*lines(plan.findings, "warning"), *notes]
            )
            model.about["run_id"] = tracker.log([record]).get(record.name)
    return model


def _fit(plan: Plan, work: Workload, pool: Pool) -> tuple[Model, list[str]]:
    """The model, and the warnings that its fitting gave."""
    [pipeline], models = work.plan.experiment.pipelines, []

    def fit() -> Outcome:
        histories = {tuned: _study(plan, work, tuned) for tuned in tuned_in(pipeline)}
        if failure := first_failure(pipeline, histories):
            return Outcome(error=failure)
        chosen = with_winners(pipeline, histories)
        fitted, prediction = work.runner.run(chosen, plan.model_split())
        models.append(model := _model(plan, work, chosen, fitted))
        if chosen.causal and (found := _stream_settings(plan, work, chosen, fitted)):
            model.about["replay"] = found
        if isinstance(pipeline, TunedPipeline):
            model.about["measured"]["selection_score"] = histories[pipeline].best.selection_score
        return Outcome(prediction)

    if (prediction := (outcome := run_fit(pool, work, fit)).prediction) is None:
        raise BciexpError(f"{pipeline.name} failed: {outcome.error}")
    return models[0], [*map(str, prediction.findings), *outcome.warnings[:3]]


def _stream_settings(
    plan: Plan, work: Workload, chosen: Pipeline, fitted: FittedPipeline
) -> dict[str, Any]:
    """Without a ``replay`` section it has the defaults, if its data and its steps allow them."""
    experiment = plan.experiment
    if experiment.replay is False or (plan.trials.stored_cut and not experiment.replay):
        return {}
    split = plan.model_split()
    if replay := experiment.replay:
        return stored_values(replay, FoldReplayer(work.runner, replay).rule(chosen, fitted, split))
    replay = resolved_replay(Replay(), experiment.paradigm, experiment.dataset)
    try:
        return stored_values(replay, quick_rule(work.runner, replay, chosen, fitted, split))
    except FATAL:
        raise
    except Exception as error:  # nobody has asked for a stream yet, which will say what it lacks
        _log.info(f"No threshold for commands could be chosen ({described(error)})")
        return {}


def _study(plan: Plan, work: Workload, pipeline: TunedPipeline) -> History:
    inner = whole_splits(
        plan.trials.table, plan.splits, plan.experiment.tuning.inner_folds, work.runner.seed
    )
    return work.search(pipeline, inner, "all subjects")


def _model(plan: Plan, work: Workload, chosen: Pipeline, fitted: FittedPipeline) -> Model:
    trials, seed, subjects = plan.trials, work.runner.seed, list(plan.trials.rows)
    found = work.details_of(fitted, (), subjects[0])
    measured = {"fit_s": fitted.fit_s, "n_train": fitted.n_train, **found}
    about = plan.record().to_json() | {"pipeline": chosen.spec.to_json(), "measured": measured}
    sides = (Rows(trials, trials.rows[subject], "training") for subject in subjects[:3])
    usual = float(np.median([amplitude(Walk(seed), chosen, rows) for rows in sides]))
    evaluation, sets = plan.experiment.evaluation, None
    if isinstance(evaluation, Calibration) and pooled_in(fitted.pipeline):
        sets = TrainingSets.of(work.runner, fitted.pipeline, evaluation.weight)
    about["task_s"] = resolved_replay(Replay(), plan.experiment.paradigm, trials.dataset).task
    if trials.stored_cut:
        runs = (run for subject in subjects for run in trials.summaries(subject))
        cuts = {(run.n_samples, int(run.cues[0]), run.sfreq) for run in runs if run.cues}
        if len(cuts) == 1:
            about["stored_trial"] = dict(zip(("n_samples", "cue", "sfreq"), *cuts, strict=True))
    model = Model(Decoder(fitted, trials.layout, trials.classes, seed, usual, sets), about)
    about["training_marks"] = training_marks(trials, model.channels)
    return model
