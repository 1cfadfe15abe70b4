"""The function that fits one pipeline on all labelled trials."""

import logging
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from bciexp.config.datasets import Data
from bciexp.config.spec import resolved_replay
from bciexp.config.unparsing import described_entry
from bciexp.engine.boards import FitBoard
from bciexp.engine.details import details
from bciexp.engine.outcome import Outcome, attempt
from bciexp.engine.pool import one_thread
from bciexp.engine.schedule import prepare
from bciexp.engine.workload import Workload, first_failure
from bciexp.errors import FATAL, BciexpError, described
from bciexp.evaluation.inner import whole_splits
from bciexp.evaluation.training_size import Calibration
from bciexp.events import heard_by
from bciexp.experiment.launch import PathLike, Spec, launched, opened_cache, opened_store
from bciexp.experiment.setup import Setup, whole_split
from bciexp.models.decoder import Decoder, amplitude
from bciexp.models.marks import training_marks
from bciexp.models.model import Model
from bciexp.models.pooling import TrainingSets, pooled_in
from bciexp.models.streaming import stored_values
from bciexp.online.folds import FoldReplayer, quick_rule
from bciexp.online.options import Replay
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk
from bciexp.progress import shown, stage
from bciexp.tracking.logged_model import model_record
from bciexp.tracking.tracker import Tracker
from bciexp.tracking.view import SCORES
from bciexp.tuning.history import History
from bciexp.tuning.space import TunedPipeline, tuned_in, with_winners

_log = logging.getLogger("bciexp")


def fit_model(
    experiment: Spec,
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
    store = opened_store(tracking)
    options = overrides, data, jobs, offline, device
    launch = launched(
        experiment, *options, purpose="fit", only=pipeline, own=own, out=path, store=store
    )
    with launch as ([setup], pool), opened_cache(cache) as opened:
        work = setup.workload(opened, resumes=cache)
        prepare(pool, work, [0])
        board = FitBoard(work)
        with (
            one_thread(),
            work.running_on(work.device_of(work.pipelines[0], 0)),
            heard_by(board.heard),
            shown(board.progress),
        ):
            model, notes = _fit(setup, work)

    for note in notes:
        _log.warning(note)
    if path is not None:
        model.save(path)
    if store:
        view = {"name": SCORES, "metric": str(setup.experiment.metric), "settings": []}
        with stage("Logging to MLflow"), Tracker(store, setup.experiment.name, view) as tracker:
            record = model_record(model, setup.trials, setup.splits, [*setup.notes, *notes])
            model.about["run_id"] = tracker.log([record]).get(record.name)
    return model


def _fit(setup: Setup, work: Workload) -> tuple[Model, list[str]]:
    """The model, and the warnings that its fitting gave."""
    [pipeline], models = work.pipelines, []

    def fit() -> Outcome:
        pipeline.load_libraries()
        histories = {tuned: _study(setup, work, tuned) for tuned in tuned_in(pipeline)}
        if failure := first_failure(pipeline, histories):
            return Outcome(error=failure)
        chosen = with_winners(pipeline, histories)
        fitted, prediction = work.runner.run(chosen, whole_split(setup.trials, setup.splits))
        models.append(model := _model(setup, work, chosen, fitted))
        if chosen.causal and (found := _stream_settings(setup, work, chosen, fitted)):
            model.about["replay"] = found
        if isinstance(pipeline, TunedPipeline):
            model.about["measured"]["selection_score"] = histories[pipeline].best.selection_score
        return Outcome(prediction)

    if (prediction := (outcome := attempt(fit)).prediction) is None:
        raise BciexpError(f"{pipeline.name} failed: {outcome.error}")
    return models[0], [*prediction.findings.notes, *outcome.warnings[:3]]


def _stream_settings(
    setup: Setup, work: Workload, chosen: Pipeline, fitted: FittedPipeline
) -> dict[str, Any]:
    """Without a ``replay`` section it has the defaults, if its data and its steps allow them."""
    experiment = setup.experiment
    if experiment.replay is False or (setup.trials.stored_cut and not experiment.replay):
        return {}
    split = whole_split(setup.trials, setup.splits)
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


def _study(setup: Setup, work: Workload, pipeline: TunedPipeline) -> History:
    inner = whole_splits(
        setup.trials.table, setup.splits, work.tuning.inner_folds, work.runner.seed
    )
    return work.search(pipeline, inner, "all subjects")


def _model(setup: Setup, work: Workload, chosen: Pipeline, fitted: FittedPipeline) -> Model:
    trials, seed, subjects = setup.trials, work.runner.seed, list(setup.trials.rows)
    found = details(work.runner, fitted, (), trials.first_run(subjects[0]))
    measured = {"fit_s": fitted.fit_s, "n_train": fitted.n_train, **found}
    about = setup.about() | {"pipeline": described_entry(chosen), "measured": measured}
    sides = (Rows(trials, trials.rows[subject], "training") for subject in subjects[:3])
    usual = float(np.median([amplitude(Walk(seed), chosen, rows) for rows in sides]))
    evaluation, sets = setup.experiment.evaluation, None
    if isinstance(evaluation, Calibration) and pooled_in(fitted.pipeline):
        sets = TrainingSets.of(work.runner, fitted.pipeline, evaluation.weight)
    about["task_s"] = resolved_replay(Replay(), setup.experiment.paradigm, trials.dataset).task
    if trials.stored_cut:
        runs = (run for subject in subjects for run in trials.summaries(subject))
        cuts = {(run.n_samples, int(run.cues[0]), run.sfreq) for run in runs if run.cues}
        if len(cuts) == 1:
            about["stored_trial"] = dict(zip(("n_samples", "cue", "sfreq"), *cuts, strict=True))
    model = Model(Decoder(fitted, trials.layout, trials.classes, seed, usual, sets), about)
    about["training_marks"] = training_marks(trials, model.channels)
    return model
