"""`tune_experiment`: choosing the hyperparameters to deploy, by a search over all the data.

A *study* is the hyperparameter search of one pipeline, and its *winner* is the best setting found.
The winners are written into an experiment file for `bciexp fit`.
"""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from bciexp.building.builder import runnable_entry
from bciexp.config.dataset_section import DataFolders
from bciexp.config.experiment_file import PathOrMapping
from bciexp.data.recording import Subject
from bciexp.engine.outcome import Outcome
from bciexp.engine.scheduler import run_studies
from bciexp.engine.workload import Workload
from bciexp.errors import StorageError
from bciexp.evaluation.inner import trained_rows
from bciexp.experiment.budget import Budget
from bciexp.experiment.design_checks import searched_trial_hashes
from bciexp.experiment.dry_run import print_work
from bciexp.experiment.forecast import study_tasks
from bciexp.experiment.launch import LaunchOptions, launched
from bciexp.experiment.plan import Plan
from bciexp.findings import log_findings
from bciexp.outputs import PathLike
from bciexp.report.public import Winners
from bciexp.report.study_report import StudyReport
from bciexp.report.table_files import file_stem
from bciexp.results.analysis import FITTING_KINDS
from bciexp.results.studies import tabulate_studies
from bciexp.settings import to_yaml
from bciexp.tracking.study_runs import StudyRuns
from bciexp.tracking.tracker import open_store
from bciexp.tuning.choosing import choose
from bciexp.tuning.history import History, Studied
from bciexp.tuning.tuned import tuned_in

if TYPE_CHECKING:
    import optuna

_log = logging.getLogger("bciexp")
_MAX_NAME_PREFIX = 190  # leaves room for "-best" within the limit on an experiment's name

_Outcomes = Mapping[str, Mapping[Subject | None, Outcome]]
"""Each study's outcome, by its pipeline's name and its subject. None stands for all subjects."""


def tune_experiment(
    experiment: PathOrMapping,
    *,
    data: DataFolders = None,
    out: PathLike | None = None,
    tracking: PathLike | Literal[False] | None = None,
    jobs: int | None = None,
    device: str = "auto",
    scheduler: str | None = None,
    overrides: Sequence[str] = (),
    minutes: float | None = None,
    cache: bool = True,
    offline: bool = False,
    own: Sequence[Any] = (),
    dry_run: bool = False,
) -> Winners | Any:  # as for `run_experiment`
    """Choose the settings to deploy: one study over all the data for each pipeline with a search.

    The arguments are those of `run_experiment`, which gives the held-out score of the same search.
    """
    options = LaunchOptions(
        overrides=overrides,
        minutes=minutes,
        data=data,
        own=own,
        offline=offline,
        jobs=jobs,
        device=device,
        scheduler=scheduler,
        cache=cache,
        out=out,
        store=None if dry_run else open_store(tracking),
    )
    if dry_run:
        print_work(experiment, options, "tune")
        return None
    winners, _ = tune_launch(experiment, options)
    return winners


def tune_launch(source: PathOrMapping, options: LaunchOptions) -> tuple[Winners, StudyReport]:
    """Do the work of `tune_experiment`, and also return the report, which the command prints."""
    with launched(source, options, "tune") as launch:
        budget = Budget(launch, "tune") if options.minutes else None
        launch = budget.launch if budget else launch
        [plan] = launch.plans
        [work] = launch.open_workloads()
        tasks = [task for tuned in plan.experiment.tuned for task in study_tasks(plan, work, tuned)]
        tracker = launch.open_tracker()
        mlflow_runs = StudyRuns(tracker, work, plan.record(), tasks) if tracker else None
        if budget:
            [(plan, work)] = budget.spend([work], [mlflow_runs])
        outcomes = run_studies(launch.pool, work, tasks, mlflow_runs)

        by_study: dict[str, dict[Subject | None, Outcome]] = defaultdict(dict)
        for task, outcome in zip(tasks, outcomes, strict=True):
            for name, member in outcome.members.items():  # the studies that came before its own
                by_study[name].setdefault(task.subject, member)
            by_study[work.pipelines_and_members[task.pipeline].name][task.subject] = outcome
        copies = {  # made now, as a temporary cache ends with the workers
            name: {
                "all" if subject is None else str(subject): _copy_of(work, outcome.search)
                for subject, outcome in by_subject.items()
            }
            for name, by_subject in by_study.items()
        }
        launch.stop_workers()

        studies = tabulate_studies(
            record=plan.record(),
            trials=plan.trials,
            outcomes=by_study,
            findings=plan.warnings,
            experiment_files=_winner_files(plan, by_study),
        )
        # Log only the warnings that arose during the search. The others were logged before it.
        log_findings(finding for finding in studies.findings if finding.kind in FITTING_KINDS)
        for study, cause in studies.errors.items():
            _log.error(f"{study}: {cause}")
        report = StudyReport(studies)
        winners = Winners(report, copies)
        try:
            if options.out is not None:
                winners.save(options.out)
        finally:  # the runs are logged also if the folder cannot be written
            if mlflow_runs:
                file_names = [_file_name(task.subject) for task in tasks]
                winners.run_ids.update(mlflow_runs.finish(report, outcomes, file_names))
    return winners, report


def _copy_of(work: Workload, history: History | None) -> "optuna.Study | None":
    """Copy a study's finished trials into memory. Return None if its storage is out of reach."""
    import optuna

    from bciexp.tuning.storage import journal_path, stored_study

    if history is None or work.cache is None:
        return None
    storage = work.tuning.storage or str(work.cache.folder / "studies")
    if "://" not in storage and not journal_path(storage, history.study).exists():
        return None
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    directions: list[Any] = ["maximize", *["minimize"] * (len(history.objectives) - 1)]
    study = optuna.create_study(study_name=history.study, directions=directions)
    with suppress(StorageError), stored_study(storage, history.study, study.directions) as stored:
        study.add_trials(stored.finished()[: len(history.trials)])
    return study if study.get_trials(deepcopy=False) else None


def _winner_files(plan: Plan, outcomes: _Outcomes) -> dict[str, str]:
    """Return the text of each experiment file of winners, by file name."""
    histories: dict[Subject | None, dict[str, History]] = defaultdict(dict)
    for name, by_subject in outcomes.items():
        for subject, outcome in by_subject.items():
            if outcome.search and not outcome.error:
                histories[subject][name] = outcome.search
    texts = {subject: _winner_file(plan, subject, histories[subject]) for subject in histories}
    return {_file_name(subject): text for subject, text in texts.items() if text}


def _file_name(subject: Subject | None) -> str:
    return "best.yaml" if subject is None else f"best-{file_stem(subject)}.yaml"


def _winner_file(plan: Plan, subject: Subject | None, histories: Mapping[str, History]) -> str:
    """Return an experiment file's text, with each search replaced by its winner.

    A pipeline is left out if any of its studies failed. If no pipeline remains, the text is empty.
    """
    experiment, trials = plan.experiment, plan.trials
    entries = {}
    for pipeline in experiment.pipelines:
        if tuned_in(pipeline):
            with suppress(KeyError):  # a study has failed
                chosen = choose(pipeline, lambda _: lambda tuned: Studied(histories[tuned.name]))
                entries[pipeline.name] = runnable_entry(chosen.pipeline, experiment.paradigm)
    if not entries:
        return ""

    subjects = list(trials.rows)
    searched_rows = trained_rows(plan.splits)
    if subject is not None:
        subjects = [subject]
        searched_rows = np.intersect1d(searched_rows, trials.rows[subject])
    spec = replace(
        experiment.spec({plan.dataset_name: subjects}),
        # A new name keeps its MLflow runs apart from the held-out scores of the search.
        name=f"{experiment.name[:_MAX_NAME_PREFIX]}-best",
        tuning=None,
        reference=experiment.reference if experiment.reference in entries else None,
        published=None,  # drops the comparison with published scores
        # Hashes of the tuning trials, so that `bciexp run` can refuse to test on them.
        chosen_on=experiment.chosen_on + searched_trial_hashes(trials, searched_rows),
    )
    comments = [
        f"Chosen by `bciexp tune`{' on SIMULATED DATA' if trials.dataset.simulated else ''}.",
        *(
            f"{name}: selection score {winner.selection_score:.3f} ({history.objectives[0]}) after "
            f"{len(history.trials)} search trials, and "
            f"corrected for selection {winner.corrected_score:.3f}"
            for name, history in histories.items()
            if (winner := history.winner)
        ),
        "A selection score is too high, so `bciexp run` refuses this file on the same trials.",
        "For a held-out score, run the file with the search in it. For a model, `bciexp fit` this.",
    ]
    header = "".join(f"# {comment}\n" for comment in comments)
    return header + to_yaml(spec.to_json() | {"pipelines": entries})
