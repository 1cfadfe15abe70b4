"""The function that tunes an experiment's pipelines over all of its data."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, Literal, NamedTuple

import numpy as np

from bciexp.building.file_entries import runnable_entry
from bciexp.config.dataset_section import Data
from bciexp.config.experiment_file import PathOrMapping
from bciexp.data.recording import Subject
from bciexp.engine.cache import opened_cache
from bciexp.engine.outcome import Outcome
from bciexp.engine.scheduler import run_studies
from bciexp.engine.tasks import StudyTask
from bciexp.engine.workload import Workload
from bciexp.errors import BciexpError
from bciexp.evaluation.inner import trained_rows
from bciexp.evaluation.splits import Split
from bciexp.experiment.design_checks import search_marks
from bciexp.experiment.launch import LaunchOptions, launched
from bciexp.experiment.plan import Plan
from bciexp.findings import lines
from bciexp.outputs import PathLike
from bciexp.pipeline.tree import Pipeline
from bciexp.progress import stage
from bciexp.report.files import file_stem
from bciexp.report.winners import Winners
from bciexp.results.gathering import outcome_notes
from bciexp.results.searches import importance_table, search_table, stacked
from bciexp.results.tables import channel_table, with_shuffled
from bciexp.serialising import to_yaml
from bciexp.tracking.descriptions import declared_use
from bciexp.tracking.live_studies import LiveStudies
from bciexp.tracking.study_records import StudyRun
from bciexp.tracking.tracker import Tracker, open_store
from bciexp.tuning.history import History
from bciexp.tuning.space import tuned_in, with_winners

_log = logging.getLogger("bciexp")


def tune_experiment(
    experiment: PathOrMapping,
    *,
    data: Data = None,
    out: PathLike | None = None,
    tracking: PathLike | Literal[False] | None = None,
    jobs: int | None = None,
    device: str = "auto",
    scheduler: str | None = None,
    overrides: Sequence[str] = (),
    cache: bool = True,
    offline: bool = False,
    own: Sequence[Any] = (),
) -> Winners:
    """Choose the settings to deploy: one study over all the data for each pipeline with a search.

    The arguments are those of `run_experiment`, which gives the held-out score of the same search.
    """
    options = LaunchOptions(
        overrides=overrides,
        data=data,
        own=own,
        offline=offline,
        jobs=jobs,
        device=device,
        scheduler=scheduler,
        out=out,
        store=open_store(tracking),
    )
    store, tracker, live = options.store, None, None
    with ExitStack() as tracked:
        with (
            launched(experiment, options, "tune") as ([plan], pool, devices),
            opened_cache(cache) as opened,
        ):
            tasks = study_tasks(
                plan, work := Workload(plan, opened, devices=devices, resumes=cache)
            )
            if store:
                runs = _study_runs(plan, work, tasks)
                tracker = Tracker(store, plan.experiment.name, resumes=cache)
                live = LiveStudies(tracked.enter_context(tracker), runs, plan.experiment.tuning)
                live.tasks = list(tasks)
            outcomes = run_studies(pool, work, tasks, live)

        tracked.enter_context(stage("Writing the results"))
        studies = [
            _Finished(work.numbered[task.pipeline], task.subject, outcome)
            for task, outcome in zip(tasks, outcomes, strict=True)
        ]
        winners = _gather(plan, studies)
        for note in winners.notes[len(lines(plan.findings, "warning")) :]:
            _log.warning(note)
        for name, cause in winners.errors.items():
            _log.error(f"{name}: {cause}")
        try:
            if out is not None:
                winners.save(out)
        finally:
            if tracker:
                records = [
                    run.ended(winners, outcome.search, _file_name(run.subject))
                    for run, outcome in zip(runs, outcomes, strict=True)
                    if outcome.search
                ]
                winners.run_ids.update(tracker.log(records))
    return winners


def study_tasks(plan: Plan, work: Workload) -> list[StudyTask]:
    """A study for each tuned pipeline or member of an ensemble, over all subjects or over each."""
    experiment = plan.experiment
    parts: dict[Subject | None, list[Split]] = defaultdict(list)
    for split in plan.search_splits("tune"):
        subject = plan.trials.by_subject(split.test)[0][0]
        parts[subject if experiment.tuning.per_subject else None].append(split)
    return [
        StudyTask(work.numbered.index(pipeline), subject, splits)
        for pipeline in experiment.tuned
        for subject, splits in parts.items()
    ]


def _study_runs(plan: Plan, work: Workload, tasks: Sequence[StudyTask]) -> list[StudyRun]:
    about, runs = plan.record().to_json(), []
    for task in tasks:
        pipeline = work.numbered[task.pipeline]
        use = declared_use(pipeline, plan.trials, task.splits)
        runs.append(StudyRun(about, pipeline, pipeline.spec.to_json(), task.subject, use))
    return runs


class _Finished(NamedTuple):
    pipeline: Pipeline
    subject: Subject | None
    outcome: Outcome


def _gather(plan: Plan, studies: Sequence[_Finished]) -> Winners:
    trials, notes, errors = plan.trials, list(lines(plan.findings, "warning")), {}
    search, importance, channels = [], [], []
    won: dict[Subject | None, dict[str, History]] = defaultdict(dict)
    for pipeline in plan.experiment.tuned:
        name = pipeline.name
        own = {study.subject: study.outcome for study in studies if study.pipeline is pipeline}
        for subject, outcome in own.items():
            if outcome.error:
                errors[name if subject is None else f"{name}, subject {subject}"] = outcome.error
            elif outcome.search:
                won[subject][name] = outcome.search
            if outcome.search:
                who, simulated = "all" if subject is None else subject, trials.dataset.simulated
                search.append(
                    search_table(outcome.search, pipeline=name, subject=who, simulated=simulated)
                )
        histories = [found[name] for found in won.values() if name in found]
        importance.append(importance_table(name, histories))
        channels.append(channel_table(name, trials, [h.best.channels for h in histories]))
        notes += outcome_notes(name, list(own.values()), "studies")
    if not search:
        raise BciexpError("\nerror: ".join(f"{name}: {cause}" for name, cause in errors.items()))
    files = {_file_name(s): _winner_file(plan, s, found) for s, found in won.items()}
    return Winners(
        search=with_shuffled(stacked(search), about := plan.record().to_json()),
        importance=stacked(importance),
        channels=stacked(channels),
        experiments={name: text for name, text in files.items() if text},
        errors=errors,
        notes=notes,
        about=about,
    )


def _file_name(subject: Subject | None) -> str:
    return "best.yaml" if subject is None else f"best-{file_stem(subject)}.yaml"


def _winner_file(plan: Plan, subject: Subject | None, won: dict[str, History]) -> str:
    """With each pipeline whose studies all have a winner. Empty if there is none."""
    subjects = list(plan.trials.rows) if subject is None else [subject]
    values: dict[str, Any] = plan.experiment.spec({plan.dataset_name: subjects}).to_json()
    values["name"] = f"{values['name'][:190]}-best"  # or its runs would displace the held-out ones
    del values["tuning"]
    values.pop("published", None)
    values["pipelines"] = {
        pipeline.name: runnable_entry(
            with_winners(pipeline, {p: won[p.name] for p in tuned}), plan.experiment.paradigm
        )
        for pipeline in plan.experiment.pipelines
        if (tuned := tuned_in(pipeline)) and all(p.name in won for p in tuned)
    }
    if not values["pipelines"]:
        return ""
    searched = trained_rows(plan.splits)
    searched = searched if subject is None else np.intersect1d(searched, plan.trials.rows[subject])
    values["chosen_on"] = plan.experiment.chosen_on + search_marks(plan.trials, searched)
    mark = " on SIMULATED DATA" if plan.trials.dataset.simulated else ""
    lines = [
        f"Chosen by `bciexp tune`{mark}.",
        *(
            f"{name}: selection score {history.best.selection_score:.3f} "
            f"({history.objectives[0]}), the best of {len(history.trials)} search trials"
            for name, history in won.items()
        ),
        "A selection score is too high, so `bciexp run` refuses this file on the same trials.",
        "For a held-out score, run the file with the search in it. For a model, `bciexp fit` this.",
    ]
    return "".join(f"# {line}\n" for line in lines) + to_yaml(values)
