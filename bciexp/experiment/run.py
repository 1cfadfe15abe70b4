"""`run_experiment`: scoring every pipeline and every control on the same splits.

A *control* checks whether artefacts alone predict the labels. The outcomes of the folds become
result tables, from which the report, the files in ``out`` and the MLflow runs are made.
"""

import logging
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from importlib import import_module
from typing import Any, Literal

from bciexp.config.dataset_section import DataFolders
from bciexp.config.experiment_file import PathOrMapping
from bciexp.data.electrodes import has_position
from bciexp.engine.board import Watcher
from bciexp.engine.pool import Pool
from bciexp.engine.scheduler import FoldScores, score_controls
from bciexp.engine.workload import Workload
from bciexp.errors import BciexpError, listing
from bciexp.experiment.budget import Budget
from bciexp.experiment.dry_run import print_work
from bciexp.experiment.fold_models import FoldModels
from bciexp.experiment.launch import LaunchOptions, launched
from bciexp.experiment.plan import Plan
from bciexp.findings import Finding, across_datasets, log_findings
from bciexp.outputs import PathLike
from bciexp.progress import stage, titled
from bciexp.report.public import Results
from bciexp.report.report import Report
from bciexp.report.result_folder import has_fuller_results
from bciexp.results.analysis import FITTING_KINDS, DatasetResults
from bciexp.results.controls import ScoredControl
from bciexp.results.predictions import MOST_UNPACKED
from bciexp.results.tabulate import tabulate_folds
from bciexp.tracking.pipeline_runs import PipelineRuns
from bciexp.tracking.tracker import open_store

_log = logging.getLogger("bciexp")


def run_experiment(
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
    plain: bool = False,
    offline: bool = False,
    own: Sequence[Any] = (),
    dry_run: bool = False,
) -> Results | Any:  # Any is a dry run's None, which other callers need not check for
    """Score every pipeline of an experiment, and its controls, on the same splits.

    A fold that fails does not raise: it has an ``error`` in ``scores``, and is logged.

    Parameters
    ----------
    experiment : an experiment file, or a mapping of the same shape. A mapping may hold
        scikit-learn estimators as steps or as pipelines, and a `Dataset` as the dataset.
    data : the dataset's folder, or a mapping from dataset names to folders. If it is given,
        nothing is downloaded.
    out : a folder for the tables and the report. Only this experiment's earlier, unedited
        results are replaced there.
    tracking : an MLflow URI, or a folder for an embedded store; by default
        ``MLFLOW_TRACKING_URI``, else ``mlruns``. False logs nothing.
    jobs : worker processes; by default one per core. Scores do not depend on it.
    device : for torch: ``auto``, ``cpu``, ``cuda`` (all GPUs), ``cuda:N``, ``mps``
    scheduler : a Dask scheduler's address or ``.json`` file, in place of local processes
    overrides : changes to the experiment, such as ``["dataset.subjects=1-4"]``
    minutes : the time for the whole call. The searches get what the other work leaves of it.
    cache : whether to reuse cached work from earlier calls, and to keep this call's
    plain : refit everything from the files in every fold, sharing nothing. Slow; for checks.
    offline : never download
    own : your Python files, or the objects themselves, that names such as ``own.MyStep`` refer to
    dry_run : only check the experiment against its data, print the work that it would take, and
        return None

    Raises
    ------
    BciexpError : for a bad experiment, bad data, or if other files in ``out`` would be overwritten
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
        plain=plain,
        out=out,
        store=None if dry_run else open_store(tracking),
    )
    if dry_run:
        print_work(experiment, options, "run")
        return None
    results, _ = run_launch(experiment, options)
    return results


def run_launch(source: PathOrMapping, options: LaunchOptions) -> tuple[Results, Report]:
    """Do the work of `run_experiment`, and also return the report, which the command prints."""
    needs_figures = options.store is not None or options.out is not None
    if needs_figures:
        _import_for_figures()
    scorings: list[_Scoring] = []
    try:
        with launched(source, options) as launch:
            budget = Budget(launch, "run") if options.minutes else None
            launch = budget.launch if budget else launch
            workloads = launch.open_workloads(with_controls=True)
            scorings += map(_Scoring, launch.plans, workloads)
            tracker = launch.open_tracker()
            records = [scoring.record for scoring in scorings]
            mlflow_runs = PipelineRuns(tracker, workloads, records) if tracker else None
            watchers = mlflow_runs.watchers if mlflow_runs else [None] * len(scorings)
            _score(scorings, launch.pool, watchers, budget)

            pool = launch.pool
            if pool.is_local and sum(map(_n_predictions, launch.plans)) > MOST_UNPACKED:
                pool.shrink(1)  # large result tables need the workers' memory
            with stage("Writing the results"):
                fold_models = {
                    each.plan.dataset_name: FoldModels.of(each.plan, options, each.folds.finished())
                    for each in scorings
                }
                # `pop` frees each dataset's outcomes as soon as its tables are made.
                report = Report([scorings.pop(0).tabulate() for _ in records])
                if needs_figures:
                    report.draw_in(pool, for_print=options.out is not None)
            launch.stop_workers()

            _log_new_warnings_and_failures(report.datasets)
            results = Results(report, fold_models)
            try:
                if options.out is not None:
                    results.save(options.out)
            finally:  # the runs are logged also if the folder cannot be written
                if tracker and mlflow_runs:
                    results.run_ids.update(mlflow_runs.finish(report))
                    if tracker.has_lost_runs:
                        results.about["unlogged"] = True
    except (KeyboardInterrupt, SystemExit):
        if options.out is not None:
            _save_finished(scorings, options.out)
        raise
    return results, report


class _Scoring:
    """What has been scored of one dataset so far."""

    def __init__(self, plan: Plan, work: Workload) -> None:
        self.plan, self.work = plan, work
        self.record = plan.record()
        self.folds = FoldScores(work)
        self.controls: dict[str, ScoredControl | str] = dict.fromkeys(
            plan.experiment.controls, "the launch was stopped"
        )

    def tabulate(self) -> DatasetResults:
        """Make the results of the pipelines that have finished."""
        plan, outcomes = self.plan, self.folds.finished()
        pipelines = [plan.experiment.pipelines[index] for index in outcomes]
        specs = {pipeline.name: pipeline.spec for pipeline in pipelines}
        findings = plan.warnings
        if unfinished := [p.name for p in plan.experiment.pipelines if p.name not in specs]:
            text = f"The launch was stopped, and these results lack {listing(unfinished)}"
            findings = [Finding("stopped", text), *findings]
        experiment = replace(self.record.experiment, pipelines=specs)
        return tabulate_folds(
            record=replace(self.record, experiment=experiment, n_reused=self.folds.n_reused),
            trials=plan.trials,
            paradigm=plan.experiment.paradigm,
            pipelines=pipelines,
            splits=plan.splits,
            outcomes=list(outcomes.values()),
            controls=self.controls,
            findings=findings,
        )


def _score(
    scorings: Sequence[_Scoring],
    pool: Pool,
    watchers: Sequence[Watcher | None],
    budget: Budget | None,
) -> None:
    """Score the folds and the controls. With a budget, the searches come last, and get the rest."""

    def title(scoring: _Scoring) -> AbstractContextManager[None]:  # of the progress display
        return titled(scoring.plan.dataset_name if len(scorings) > 1 else "")

    for scoring, watcher in zip(scorings, watchers, strict=True):
        with title(scoring):
            scoring.folds.score(pool, scoring.work, watcher, searched=budget is None)
            scoring.controls = _score_controls(scoring.plan, scoring.work, pool)
    if budget:
        spent = budget.spend([scoring.work for scoring in scorings], watchers)
        for scoring, (plan, work), watcher in zip(scorings, spent, watchers, strict=True):
            scoring.plan, scoring.work = plan, work
            with title(scoring):
                scoring.folds.score(pool, work, watcher)


def _save_finished(scorings: Sequence[_Scoring], out: PathLike) -> None:
    """Write the pipelines that a stopped launch has finished, unless ``out`` has more already."""
    begun = [scoring for scoring in scorings if scoring.folds.finished()]
    if not begun:
        return
    results = Results(Report([scoring.tabulate() for scoring in begun]))
    names = list(results.about["experiment"]["pipelines"])
    if has_fuller_results(out, results.about):
        _log.info(f"{out} is left as it was, as this launch had not got further.")
        return
    try:
        results.save(out)
    except BciexpError as error:
        _log.error(str(error))
    else:
        _log.info(f"{out} has the pipelines that finished: {listing(names)}.")


def _score_controls(plan: Plan, work: Workload, pool: Pool) -> dict[str, ScoredControl | str]:
    """Return each control's scores, or the reason why it has none, in the experiment's order."""
    _, skipped = plan.controls
    controls: dict[str, ScoredControl | str] = dict(skipped)
    for control, scores in score_controls(pool, work).items():
        if isinstance(scores, str):
            controls[control.name] = scores
        else:
            controls[control.name] = ScoredControl(control, work.compared_splits, scores)
    return {name: controls[name] for name in plan.experiment.controls}


def _n_predictions(plan: Plan) -> int:
    fits_per_split = sum(pipeline.seeds for pipeline in plan.experiment.pipelines)
    return fits_per_split * sum(len(split.test) for split in plan.splits)


def _log_new_warnings_and_failures(datasets: Sequence[DatasetResults]) -> None:
    """Log the warnings and failures from fitting. The others were logged before it began."""
    warnings = {
        dataset.name: [finding for finding in dataset.findings if finding.kind in FITTING_KINDS]
        for dataset in datasets
    }
    log_findings(across_datasets(warnings))
    for failure in across_datasets({dataset.name: dataset.failures for dataset in datasets}):
        _log.error(str(failure))


def _import_for_figures() -> None:
    """Import what drawing needs before the workers are forked, so that they inherit it."""
    import_module("bciexp.report.figures.gallery")
    import_module("matplotlib.backends.backend_svg")
    has_position("Cz")  # called only to load and cache MNE's montage
