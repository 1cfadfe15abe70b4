"""`run_experiment`: scoring every pipeline and every control on the same splits.

A *control* checks whether artefacts alone predict the labels. The outcomes of the folds become
result tables, from which the report, the files in ``out`` and the MLflow runs are made.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any, Literal

from bciexp.config.dataset_section import DataFolders
from bciexp.config.experiment_file import PathOrMapping
from bciexp.data.electrodes import has_position
from bciexp.engine.pool import Pool
from bciexp.engine.scheduler import ScoredFolds, score_controls, score_folds
from bciexp.engine.workload import Workload
from bciexp.experiment.launch import LaunchOptions, launched
from bciexp.experiment.plan import Plan
from bciexp.findings import across_datasets, log_findings
from bciexp.outputs import PathLike
from bciexp.progress import stage, titled
from bciexp.report.public import Results
from bciexp.report.report import Report
from bciexp.results.analysis import FITTING_KINDS, DatasetResults
from bciexp.results.controls import ScoredControl
from bciexp.results.predictions import MOST_UNPACKED
from bciexp.results.tabulate import tabulate_folds
from bciexp.spec.record import Record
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
    cache: bool = True,
    plain: bool = False,
    offline: bool = False,
    own: Sequence[Any] = (),
) -> Results:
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
    cache : whether to reuse cached work from earlier calls, and to keep this call's
    plain : refit everything from the files in every fold, sharing nothing. Slow; for checks.
    offline : never download
    own : your classes, estimators and functions that the file names, as in ``own.MyStep``

    Raises
    ------
    BciexpError : for a bad experiment, bad data, or if other files in ``out`` would be overwritten
    """
    options = LaunchOptions(
        overrides=overrides,
        data=data,
        own=own,
        offline=offline,
        jobs=jobs,
        device=device,
        scheduler=scheduler,
        cache=cache,
        plain=plain,
        out=out,
        store=open_store(tracking),
    )
    results, _ = run_launch(experiment, options)
    return results


def run_launch(source: PathOrMapping, options: LaunchOptions) -> tuple[Results, Report]:
    """Do the work of `run_experiment`, and also return the report, which the command prints."""
    needs_figures = options.store is not None or options.out is not None
    if needs_figures:
        _import_for_figures()
    with launched(source, options) as launch:
        plans, pool = launch.plans, launch.pool
        workloads = launch.open_workloads(with_controls=True)
        records = [plan.record() for plan in plans]
        tracker = launch.open_tracker()
        mlflow_runs = PipelineRuns(tracker, workloads, records) if tracker else None

        scored = []
        for index, (plan, work) in enumerate(zip(plans, workloads, strict=True)):
            with titled(plan.dataset_name if len(plans) > 1 else ""):  # of the progress display
                watcher = mlflow_runs.watchers[index] if mlflow_runs else None
                scored.append((score_folds(pool, work, watcher), _score_controls(plan, work, pool)))

        if pool.is_local and sum(map(_n_predictions, plans)) > MOST_UNPACKED:
            pool.shrink(1)  # large result tables need the workers' memory
        with stage("Writing the results"):
            datasets = [  # `pop` frees each dataset's outcomes as soon as its tables are made
                _tabulate(plan, record, *scored.pop(0))
                for plan, record in zip(plans, records, strict=True)
            ]
            report = Report(datasets)
            if needs_figures:
                report.draw_in(pool)
        launch.stop_workers()

        _log_new_warnings_and_failures(report.datasets)
        results = Results(report)
        try:
            if options.out is not None:
                results.save(options.out)
        finally:  # the runs are logged also if the folder cannot be written
            if tracker and mlflow_runs:
                results.run_ids.update(mlflow_runs.finish(report))
                if tracker.has_lost_runs:
                    results.about["unlogged"] = True
    return results, report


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


def _tabulate(
    plan: Plan, record: Record, folds: ScoredFolds, controls: dict[str, ScoredControl | str]
) -> DatasetResults:
    return tabulate_folds(
        record=replace(record, n_reused=folds.n_reused),
        trials=plan.trials,
        paradigm=plan.experiment.paradigm,
        pipelines=plan.experiment.pipelines,
        splits=plan.splits,
        outcomes=folds.outcomes,
        controls=controls,
        findings=plan.warnings,
    )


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
