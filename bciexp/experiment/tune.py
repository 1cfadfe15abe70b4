"""The function that tunes an experiment's pipelines over all of its data."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, Literal

from bciexp.config.pipelines import unparse_pipeline
from bciexp.errors import BciexpError
from bciexp.evaluation.blocks import by_subject
from bciexp.evaluation.history import History
from bciexp.evaluation.outcome import Outcome
from bciexp.evaluation.splits import Split
from bciexp.execution.schedule import StudyTask, run_studies
from bciexp.experiment.cautions import subject_mark
from bciexp.experiment.launch import PathLike, Spec, launched, opened_cache
from bciexp.experiment.setup import Setup, tuning_splits
from bciexp.experiment.study_records import study_record
from bciexp.io.recording import Subject
from bciexp.reporting.files import file_stem, output_folder
from bciexp.reporting.results import outcome_notes
from bciexp.reporting.searches import importance_table, search_table, stacked
from bciexp.reporting.tables import channel_table
from bciexp.reporting.winners import Winners
from bciexp.serialising import json_safe, to_yaml
from bciexp.tracking.store import Store
from bciexp.tracking.tracker import Tracker
from bciexp.tuning.space import TunedPipeline

_log = logging.getLogger("bciexp")


def tune_experiment(
    experiment: Spec,
    *,
    data: PathLike | None = None,
    out: PathLike | None = None,
    tracking: PathLike | Literal[False] | None = None,
    jobs: int | None = None,
    device: str = "auto",
    scheduler: str | None = None,
    overrides: Sequence[str] = (),
    cache: bool = True,
    offline: bool = False,
) -> Winners:
    """Choose the settings to deploy: one study over all the data for each pipeline with a search.

    The arguments are those of `run_experiment`, which gives the held-out score of the same search.
    """
    store = None if tracking is False else Store.at(tracking)
    launch = launched(experiment, overrides, data, jobs, offline, device, scheduler, purpose="tune")
    with ExitStack() as tracked:
        with launch as (setup, pool):
            folder = None if out is None else output_folder(out)
            tracker = tracked.enter_context(Tracker(store, setup.experiment.name))
            tasks = study_tasks(setup)
            if pool.is_local and 1 in (pool.jobs, len(tasks)):
                tracker.wait()  # or its imports would be timed with the first trials
            with opened_cache(cache) as opened:
                outcomes = run_studies(pool, setup.work(opened), tasks)

        winners = _gather(setup, tasks, outcomes)
        for note in winners.notes[len(setup.notes) :]:
            _log.warning(note)
        for name, cause in winners.errors.items():
            _log.error(f"{name}: {cause}")
        try:
            if folder:
                winners.save(folder)
        finally:
            if store:
                records = [
                    study_record(setup, winners, task, outcome.search, _file_name(task.subject))
                    for task, outcome in zip(tasks, outcomes, strict=True)
                    if outcome.search
                ]
                winners.run_ids.update(tracker.log(records))
    return winners


def study_tasks(setup: Setup) -> list[StudyTask]:
    """A study for each tuned pipeline, over all subjects or over each."""
    experiment = setup.experiment
    parts: dict[Subject | None, list[Split]] = defaultdict(list)
    for split in tuning_splits(experiment, setup.trials, setup.splits, nested=False):
        subject = by_subject(setup.trials, split.test)[0][0]
        parts[subject if experiment.tuning.per_subject else None].append(split)
    return [
        StudyTask(index, subject, splits)
        for index, pipeline in enumerate(experiment.pipelines)
        if isinstance(pipeline, TunedPipeline)
        for subject, splits in parts.items()
    ]


def _gather(setup: Setup, tasks: Sequence[StudyTask], outcomes: Sequence[Outcome]) -> Winners:
    trials, notes, errors = setup.trials, list(setup.notes), {}
    search, importance, channels = [], [], []
    won: dict[Subject | None, dict[TunedPipeline, History]] = defaultdict(dict)
    for pipeline in setup.experiment.tuned:
        name, index = pipeline.name, setup.experiment.pipelines.index(pipeline)
        own = {t.subject: o for t, o in zip(tasks, outcomes, strict=True) if t.pipeline == index}
        for subject, outcome in own.items():
            if outcome.error:
                errors[name + f", subject {subject}" * (subject is not None)] = outcome.error
            elif outcome.search:
                won[subject][pipeline] = outcome.search
            if outcome.search:
                who, simulated = "all" if subject is None else subject, trials.dataset.simulated
                search.append(
                    search_table(outcome.search, pipeline=name, subject=who, simulated=simulated)
                )
        histories = [found[pipeline] for found in won.values() if pipeline in found]
        importance.append(importance_table(name, histories))
        channels.append(channel_table(name, trials, [h.best.channels for h in histories]))
        notes += outcome_notes(name, list(own.values()), "studies")
    if not search:
        raise BciexpError("\nerror: ".join(f"{name}: {cause}" for name, cause in errors.items()))
    return Winners(
        search=stacked(search),
        importance=stacked(importance),
        channels=stacked(channels),
        experiments={_file_name(s): _winner_file(setup, s, found) for s, found in won.items()},
        errors=errors,
        notes=notes,
        about=setup.about(),
    )


def _file_name(subject: Subject | None) -> str:
    return "best.yaml" if subject is None else f"best-{file_stem(subject)}.yaml"


def _winner_file(setup: Setup, subject: Subject | None, won: dict[TunedPipeline, History]) -> str:
    subjects = list(setup.trials.rows) if subject is None else [subject]
    values: dict[str, Any] = setup.experiment.resolved(subjects)
    values["name"] = f"{values['name'][:190]}-best"  # or its runs would displace the held-out ones
    del values["tuning"]
    values.pop("published", None)
    values["pipelines"] = {
        pipeline.name: json_safe(unparse_pipeline(pipeline.space.pipeline(history.best.settings)))
        for pipeline, history in won.items()
    }
    values["chosen_on"] = setup.experiment.chosen_on + [
        subject_mark(setup.trials, s) for s in subjects
    ]
    lines = [
        f"Chosen by `bciexp tune`{' on SIMULATED DATA' * setup.trials.dataset.simulated}.",
        *(
            f"{pipeline.name}: selection score {history.best.selection_score:.3f} "
            f"({history.objectives[0]}), the best of {len(history.attempts)} trials"
            for pipeline, history in won.items()
        ),
        "A selection score is too high, and so is any score of this file on the same data.",
        "For a held-out score, give `bciexp run` the file with the search in it.",
    ]
    return "".join(f"# {line}\n" for line in lines) + to_yaml(values)
