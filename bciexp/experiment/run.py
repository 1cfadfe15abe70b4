"""The function that runs an experiment."""

import logging
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from importlib import import_module
from typing import Any, Literal

from bciexp.evaluation.controls import plan_controls
from bciexp.execution.control_schedule import run_controls
from bciexp.execution.pool import Pool
from bciexp.execution.schedule import run_folds
from bciexp.execution.workload import Workload
from bciexp.experiment.launch import PathLike, Spec, launched, opened_cache, opened_store
from bciexp.io.electrodes import has_position
from bciexp.progress import stage
from bciexp.reporting.console import failure_lines
from bciexp.reporting.files import output_folder
from bciexp.reporting.results import Results
from bciexp.results.controls import ScoredControl
from bciexp.results.gathering import gather
from bciexp.tracking.live_runs import LiveRuns, scores_view
from bciexp.tracking.run_records import planned_runs, run_records
from bciexp.tracking.tracker import Tracker

_log = logging.getLogger("bciexp")


def run_experiment(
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
    data : the dataset's folder. With it, nothing is downloaded.
    out : a folder for the tables and the report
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
    BciexpError : for a bad experiment or bad data
    """
    store, resumes = opened_store(tracking), cache and not plain
    launch = launched(experiment, overrides, data, jobs, offline, device, scheduler, own=own)
    loading = tracker = live = None
    with ExitStack() as tracked:
        with launch as (setup, pool), opened_cache(resumes) as opened:
            spec, trials, splits = setup.experiment, setup.trials, setup.splits
            folder = None if out is None else output_folder(out)
            about, metric = setup.about(), str(spec.metric)
            supported, skipped = plan_controls(spec.controls, trials, spec.paradigm, spec.pipelines)
            checked = supported if spec.controls else None
            work = setup.workload(None if plain else opened, checked, resumes=resumes)
            if store:
                view = scores_view(planned := planned_runs(work, about), about["experiment"])
                tracker = tracked.enter_context(Tracker(store, spec.name, view, resumes=resumes))
                live = LiveRuns(tracker, work, planned, metric)
            # With one job, its imports would be timed with the first folds.
            if (store or folder) and not (pool.is_local and pool.jobs == 1):
                loading = threading.Thread(target=_load_reporting, daemon=True)
                loading.start()
            outcomes, about["n_reused"] = run_folds(pool, work, metric, live)
            controls = _scored(pool, work) | skipped

        tracked.enter_context(stage("Writing the results"))
        if loading:
            loading.join()
        checks = {name: controls[name] for name in spec.controls}
        tables = gather(
            trials, spec.paradigm, spec.pipelines, splits, outcomes, setup.notes, about, checks
        )
        results = Results(**vars(tables))
        for note in results.notes[len(setup.notes) :]:
            _log.warning(note)
        for line in failure_lines(results):
            _log.error(line)
        try:
            if folder:
                results.save(folder)
        finally:
            if tracker:
                results.run_ids.update(tracker.log(run_records(results, trials, splits, planned)))
    return results


def _scored(pool: Pool, work: Workload) -> dict[str, ScoredControl | str]:
    splits = [work.splits[number] for number in work.compared]
    return {
        control.name: scores if isinstance(scores, str) else ScoredControl(control, splits, scores)
        for control, scores in run_controls(pool, work).items()
    }


def _load_reporting() -> None:
    """Import for the report while the workers compute, rather than alone at the end."""
    import_module("bciexp.reporting.figures.gallery")
    import_module("bciexp.reporting.report")
    import_module("matplotlib.backends.backend_svg")
    has_position("Cz")  # loads MNE's montage
