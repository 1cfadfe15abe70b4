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
from bciexp.experiment.launch import PathLike, Spec, launched, opened_cache
from bciexp.io.electrodes import has_position
from bciexp.reporting.console import failure_lines
from bciexp.reporting.files import output_folder
from bciexp.reporting.results import Results
from bciexp.results.controls import ScoredControl
from bciexp.results.gathering import gather
from bciexp.tracking.run_records import run_records
from bciexp.tracking.store import Store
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
    store = None if tracking is False else Store.at(tracking)
    launch = launched(experiment, overrides, data, jobs, offline, device, scheduler, own=own)
    loading = None
    with ExitStack() as tracked:
        with launch as (setup, pool):
            spec, trials, splits = setup.experiment, setup.trials, setup.splits
            folder = None if out is None else output_folder(out)
            tracker = tracked.enter_context(Tracker(store, spec.name))
            if pool.is_local and pool.jobs == 1:
                tracker.wait()  # or its imports would be timed with the first folds
            elif store or folder:
                loading = threading.Thread(target=_load_reporting, args=(tracker,), daemon=True)
                loading.start()
            supported, skipped = plan_controls(spec.controls, trials, spec.paradigm, spec.pipelines)
            with opened_cache(cache and not plain) as opened:
                work = setup.workload(
                    None if plain else opened, supported if spec.controls else None
                )
                outcomes, n_reused = run_folds(pool, work)
                controls = _scored(pool, work) | skipped

        if loading:
            loading.join()
        about = setup.about() | {"n_reused": n_reused}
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
            if store:
                repeatable = cache and not plain
                records = run_records(
                    results, trials, splits, spec.pipelines, repeatable=repeatable
                )
                results.run_ids.update(tracker.log(records))
    return results


def _scored(pool: Pool, work: Workload) -> dict[str, ScoredControl | str]:
    splits = [work.splits[number] for number in work.compared]
    return {
        control.name: scores if isinstance(scores, str) else ScoredControl(control, splits, scores)
        for control, scores in run_controls(pool, work).items()
    }


def _load_reporting(tracker: Tracker) -> None:
    """Import for the report while the workers compute, rather than alone at the end."""
    tracker.wait()
    import_module("bciexp.reporting.figures.gallery")
    import_module("bciexp.reporting.report")
    import_module("matplotlib.backends.backend_svg")
    has_position("Cz")  # loads MNE's montage
