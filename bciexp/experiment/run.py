"""The function that runs an experiment."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from importlib import import_module
from typing import Any, Literal

from bciexp.config.dataset_section import Data
from bciexp.config.experiment_file import PathOrMapping
from bciexp.data.electrodes import has_position
from bciexp.engine.cache import Cache, opened_cache
from bciexp.engine.outcome import Outcome
from bciexp.engine.pool import Pool
from bciexp.engine.scheduler import score_controls, score_folds
from bciexp.engine.workload import Workload
from bciexp.experiment.launch import LaunchOptions, launched
from bciexp.experiment.plan import Plan
from bciexp.findings import lines
from bciexp.outputs import PathLike
from bciexp.progress import stage, titled
from bciexp.report.combined import combined
from bciexp.report.console import failure_lines
from bciexp.report.results import Results
from bciexp.results.controls import ScoredControl
from bciexp.results.gathering import gather
from bciexp.results.merging import named_notes
from bciexp.results.predictions import MOST_UNPACKED
from bciexp.tracking.live_runs import LiveRuns, scores_view
from bciexp.tracking.run_records import planned_runs, run_records
from bciexp.tracking.tracker import Tracker, open_store

_log = logging.getLogger("bciexp")


def run_experiment(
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
    data : the dataset's folder, or for several a mapping from their names to theirs. With it,
        nothing is downloaded.
    out : a folder for the tables and the report. Only this experiment's earlier, unedited
        results are replaced there.
    tracking : an MLflow URI, or a folder for an embedded store; by default
        ``MLFLOW_TRACKING_URI``, else ``mlruns``. False logs nothing.
    jobs : worker processes; by default one per core. Scores do not depend on it.
    device : for torch: ``auto``, ``cpu``, ``cuda`` (all GPUs), ``cuda:N``, ``mps``
    scheduler : a Dask scheduler's address or ``.json`` file, in place of local processes
    overrides : changes to the experiment, such as ``["dataset.subjects=1-4"]``
    cache : whether to use and to keep work across launches
    plain : refit everything from the files in every fold, sharing nothing. Slow; for checks.
    offline : never download
    own : your classes, estimators and functions that the file names, as in ``own.MyStep``

    Raises
    ------
    BciexpError : for a bad experiment, bad data, or an ``out`` that holds what would be lost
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
    store, resumes = options.store, cache and not plain
    tracker, has_report = None, store is not None or out is not None
    if has_report:
        _load_reporting()
    with ExitStack() as tracked:
        with (
            launched(experiment, options) as (plans, pool, devices),
            opened_cache(resumes) as opened,
        ):
            dataset_jobs = [
                _DatasetJob(own, None if plain else opened, devices, resumes=resumes)
                for own in plans
            ]
            planned = [
                planned_runs(job.work, job.about, names_dataset=len(plans) > 1) if store else []
                for job in dataset_jobs
            ]
            if store:
                view = scores_view(planned, [job.about["experiment"] for job in dataset_jobs])
                name = plans[0].experiment.name
                tracker = tracked.enter_context(Tracker(store, name, view, resumes=resumes))
            watchers = [
                LiveRuns(tracker, job.work, runs, job.metric) if tracker else None
                for job, runs in zip(dataset_jobs, planned, strict=True)
            ]
            for job in dataset_jobs:
                with titled(job.plan.dataset_name if len(plans) > 1 else ""):
                    job.run(pool, watchers.pop(0))  # which holds the outcomes, and so must go
            if pool.is_local and sum(job.n_predictions for job in dataset_jobs) > MOST_UNPACKED:
                pool.shrink(1)  # the tables need the workers' memory
            with stage("Writing the results"):
                parts = [job.results() for job in dataset_jobs]
                for part in parts if has_report else ():
                    part._draw_in(pool)

        tracked.enter_context(stage("Writing the results"))
        _log_warnings_and_failures(plans, parts)
        results = combined(parts)
        try:
            if out is not None:
                results.save(out)
        finally:
            if tracker:
                designs = [(plan.trials, plan.splits) for plan in plans]
                results.run_ids.update(tracker.log(run_records(results, designs, planned)))
                if tracker.has_lost_runs:
                    results.about["unlogged"] = True
    return results


class _DatasetJob:
    """The work on one dataset."""

    def __init__(
        self, plan: Plan, cache: Cache | None, devices: list[str], *, resumes: bool
    ) -> None:
        spec = plan.experiment
        self.plan, self.about, self.metric = plan, plan.record().to_json(), str(spec.metric)
        supported, skipped = plan.controls()
        controls = supported if spec.controls else None
        self.work = Workload(plan, cache, devices=devices, controls=controls, resumes=resumes)
        self._controls: dict[str, ScoredControl | str] = dict(skipped)
        self._outcomes: list[list[Outcome]] = []

    def run(self, pool: Pool, watcher: LiveRuns | None) -> None:
        self._outcomes, self.about["n_reused"] = score_folds(pool, self.work, watcher)
        self._controls |= _scored_controls(pool, self.work)

    @property
    def n_predictions(self) -> int:
        seeds = sum(pipeline.seeds for pipeline in self.work.plan.experiment.pipelines)
        return seeds * sum(len(split.test) for split in self.plan.splits)

    def results(self) -> Results:
        """Only once, as it lets the outcomes go."""
        plan, spec = self.plan, self.plan.experiment
        checks = {name: self._controls[name] for name in spec.controls}
        how = plan.trials, spec.paradigm, spec.pipelines, plan.splits
        outcomes, self._outcomes = self._outcomes, []
        return Results(
            **gather(*how, outcomes, lines(plan.findings, "warning"), self.about, checks)
        )


def _log_warnings_and_failures(plans: Sequence[Plan], parts: Sequence[Results]) -> None:
    """The warnings that the checks before the work could not give, and the failures."""
    named = list(zip(plans, parts, strict=True))
    new_notes = {
        s.dataset_name: own.notes[len(s.warnings) + len(s.experiment.skipped) :] for s, own in named
    }
    for note in named_notes(new_notes):
        _log.warning(note)
    for line in named_notes({plan.dataset_name: failure_lines(own) for plan, own in named}):
        _log.error(line)


def _scored_controls(pool: Pool, work: Workload) -> dict[str, ScoredControl | str]:
    splits = [work.plan.splits[number] for number in work.compared]
    return {
        control.name: scores if isinstance(scores, str) else ScoredControl(control, splits, scores)
        for control, scores in score_controls(pool, work).items()
    }


def _load_reporting() -> None:
    """Before the workers are forked, so that they can draw the figures without an import."""
    import_module("bciexp.report.figures.gallery")
    import_module("bciexp.report.report")
    import_module("matplotlib.backends.backend_svg")
    has_position("Cz")  # loads MNE's montage
