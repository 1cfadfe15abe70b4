"""The function that fits one pipeline on all labelled trials."""

import logging
from collections.abc import Sequence
from typing import Literal

import numpy as np

from bciexp.config.pipelines import unparse_pipeline
from bciexp.errors import BciexpError
from bciexp.evaluation.blocks import by_subject, continuous
from bciexp.evaluation.details import details
from bciexp.evaluation.inner import whole_splits
from bciexp.evaluation.outcome import Outcome, attempt
from bciexp.evaluation.splits import Split
from bciexp.execution.pool import one_thread
from bciexp.execution.schedule import prepare
from bciexp.execution.work import Work
from bciexp.experiment.launch import PathLike, Spec, launched, opened_cache
from bciexp.experiment.records import common_files, common_tags, pipeline_params
from bciexp.experiment.setup import Setup
from bciexp.models.model import Model, amplitude
from bciexp.models.pyfunc import pyfunc_files
from bciexp.paradigms.trials import Trials
from bciexp.progress import progress_bar
from bciexp.serialising import json_safe
from bciexp.steps.pipeline import Pipeline
from bciexp.steps.surroundings import surrounded
from bciexp.tracking.record import Record
from bciexp.tracking.store import Store
from bciexp.tracking.tracker import Tracker
from bciexp.tuning.space import TunedPipeline

_log = logging.getLogger("bciexp")


def fit_model(
    experiment: Spec,
    pipeline: str | None = None,
    *,
    path: PathLike | None = None,
    data: PathLike | None = None,
    tracking: PathLike | Literal[False] | None = None,
    jobs: int | None = None,
    device: str = "auto",
    overrides: Sequence[str] = (),
    cache: bool = True,
    offline: bool = False,
) -> Model:
    """Fit a pipeline on all labelled trials, after a study over them if it has a search.

    Parameters
    ----------
    pipeline : a name in the experiment, or a preset. It may be left out if there is only one.
    path : where to save the model

    The other arguments are those of `run_experiment`. ``about["run_id"]`` is its MLflow run.
    """
    store = None if tracking is False else Store.at(tracking)
    launch = launched(
        experiment, overrides, data, jobs, offline, device, purpose="fit", only=pipeline
    )
    with launch as (setup, pool), opened_cache(cache) as opened:
        work = setup.work(opened)
        prepare(pool, work, [0])
        with one_thread(), surrounded(device=work.device_of(work.pipelines[0], 0)):
            model, outcome = _fit(setup, work)

    for message in [*outcome.warnings[:3], *_unscored_notes(setup)]:
        _log.warning(message)
    if path is not None:
        model.save(path)
    if store:
        name, chosen = f"fit {work.pipelines[0].name}", model._chain.pipeline
        resolved = model.about["experiment"] | {"pipelines": {chosen.name: model.about["pipeline"]}}
        record = Record(
            name=name,
            key=None,
            params=pipeline_params(resolved, chosen),
            metrics=model.about["measured"],
            tags=common_tags(model.about, chosen) | {"bciexp.kind": "model"},
            files={**common_files(model.about, setup.notes), **pyfunc_files(model)},
            dataset=(setup.trials.dataset.name, setup.trials.fingerprint),
        )
        with Tracker(store, setup.experiment.name) as tracker:
            model.about["run_id"] = tracker.log([record]).get(name)
    return model


def _fit(setup: Setup, work: Work) -> tuple[Model, Outcome]:
    trials, [pipeline], measured = setup.trials, work.pipelines, {}
    rows = np.arange(len(trials.table))
    everything = Split(
        0, rows, by_subject(trials, rows)[0][1], setup.splits[0].unit if setup.splits else ()
    )

    def fit() -> Outcome:
        nonlocal pipeline
        pipeline.load_libraries()
        if isinstance(pipeline, TunedPipeline):
            inner = whole_splits(
                trials.table, setup.splits, work.tuning.inner_folds, work.runner.seed
            )
            with progress_bar("Trials", work.tuning.most_trials or 0) as advance:
                history = work.search(pipeline, inner, "all subjects", advance)
            if history.failure:
                return Outcome(error=history.failure)
            pipeline = pipeline.space.pipeline(history.best.settings)
            measured["selection_score"] = history.best.selection_score
        return Outcome(work.runner.predict(pipeline, everything))

    if (prediction := (outcome := attempt(fit)).prediction) is None:
        raise BciexpError(f"{pipeline.name} failed: {outcome.error}")
    chain = work.runner.chain(pipeline, prediction)
    found = details(chain, prediction.channels, trials.load(next(iter(trials.rows)))[0])
    found.pop("patterns", None)
    measured |= {"fit_s": prediction.fit_s, "n_train": prediction.n_train, **found}
    about = setup.about() | {
        "pipeline": json_safe(unparse_pipeline(pipeline)),
        "measured": measured,
    }
    return Model(chain, _amplitude(trials, pipeline), about), outcome


def _amplitude(trials: Trials, pipeline: Pipeline) -> float:
    found = []
    for subject in list(trials.rows)[:3]:
        runs, layout = continuous(trials.load(subject), trials.layout, pipeline, 0)
        found.append(amplitude(trials.cut(subject, runs, layout.sfreq, pipeline.window)))
    return float(np.median(found))


def _unscored_notes(setup: Setup) -> list[str]:
    """Where the model is not the one that the experiment's scores are of."""
    experiment, trials, notes = setup.experiment, setup.trials, []
    subjects = trials.table["subject"].to_numpy()
    sizes = {len({*subjects[split.train], *subjects[split.test]}) for split in setup.splits}
    if len(trials.rows) > 1 and sizes == {1}:
        notes.append(
            f"this is one model of {len(trials.rows)} subjects, while the evaluation scores one "
            "for each. For one person's model, add --set dataset.subjects=ID"
        )
    if experiment.paradigm.pairs and len(trials.classes) > 2:
        notes.append("this is one model of all the classes, while the evaluation scores each pair")
    if experiment.shuffle_labels:
        notes.append("the labels are shuffled, so this model has learnt nothing")
    return notes
