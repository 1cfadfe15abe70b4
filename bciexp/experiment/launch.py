"""The common start of ``bciexp run``, ``tune`` and ``fit``. One execution of them is a *launch*.

`launched` reads the experiment file, checks the outputs, starts the workers, reads the recordings
and makes a `Plan` for each dataset. The three commands differ only in what they then do with the
plans. The ``purpose`` is the command's name.
"""

import logging
import math
import shlex
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from bciexp.code_files import pointing_at_code
from bciexp.config.dataset_section import DataFolders
from bciexp.config.experiment import Experiment
from bciexp.config.experiment_file import ExperimentFile, PathOrMapping
from bciexp.data.parsed_files import shelving
from bciexp.datasets.derived import source_of
from bciexp.engine.cache import Cache, LaunchShelf, opened_cache
from bciexp.engine.pool import Pool, available_cores
from bciexp.engine.workload import Workload
from bciexp.errors import BciexpError, Place, SettingError, listing, under
from bciexp.experiment.plan import Plan, Purpose, make_plans
from bciexp.experiment.reading import read_recordings, trials_of
from bciexp.experiment.skipping import (
    errors_on_dataset,
    require_every_pipeline_used,
    require_some_pipeline,
    skip_reasons,
)
from bciexp.findings import across_datasets, log_findings
from bciexp.neural.devices import check_spelling, find_devices, most_workers, unusable_gpu_warning
from bciexp.outputs import MODEL, PathLike, require_apart
from bciexp.pipeline.context import in_context
from bciexp.pipeline.tree import Pipeline
from bciexp.progress import stage
from bciexp.report.result_folder import ExperimentIdentity, check_results_folder
from bciexp.results.analysis import skip_findings
from bciexp.settings import json_safe, match_key
from bciexp.spec.experiment import read_datasets
from bciexp.steps.presets import PRESETS
from bciexp.tracking.store import Store
from bciexp.tracking.tracker import Tracker

_log = logging.getLogger("bciexp")


@dataclass(frozen=True, kw_only=True)
class LaunchOptions:
    """How to launch an experiment. `run_experiment` explains each option.

    Attributes
    ----------
    out : the folder for the results, or under `fit` the model's file
    store : the MLflow store for the runs, if any
    pipeline : under `fit`, the name of the one pipeline to fit
    started : when the launch began, in seconds since 1970. Its ``minutes`` count from then.
    """

    overrides: Sequence[str] = ()
    data: DataFolders = None
    own: Sequence[Any] = ()
    offline: bool = False
    jobs: int | None = None
    device: str = "auto"
    scheduler: str | None = None
    cache: bool = True
    plain: bool = False
    out: PathLike | None = None
    store: Store | None = None
    pipeline: str | None = None
    minutes: float | None = None
    started: float = field(default_factory=time.time)

    def __post_init__(self) -> None:
        jobs = self.jobs
        if jobs is not None and jobs < 1 and jobs != -1:  # -1 means all cores, as in scikit-learn
            raise BciexpError(
                f"--jobs must be 1 or more, not {jobs}. Leave it out to use all cores"
            )
        if self.minutes is not None and not 0 < self.minutes < math.inf:
            raise BciexpError(f"--minutes must be a number above 0, not {self.minutes:g}")
        if self.minutes and self.plain:
            raise BciexpError("--minutes extends studies, which --plain does not keep. Remove one")

    @property
    def resumes(self) -> bool:
        """True if results are cached, so that a later launch can resume from them."""
        return self.cache and not self.plain

    @property
    def may_download(self) -> bool:
        return not self.offline and self.data is None  # never download into a --data folder


@dataclass(frozen=True)
class Launch:
    """A plan for each dataset that is scored, with the workers and the torch devices for them.

    The pool and the cache close in `stop_workers`. The tracker stays open to the end, because the
    MLflow runs are logged last.
    """

    plans: list[Plan]
    pool: Pool
    devices: list[str]
    options: LaunchOptions
    _until_workers_stop: ExitStack
    _until_end: ExitStack
    _cache: Callable[[], Cache]  # opens it at the first call

    def open_workloads(self, *, with_controls: bool = False) -> list[Workload]:
        """Open the cache, and return what the workers need for each plan."""
        options = self.options
        opened = self._cache()
        return [
            plan.workload(
                None if options.plain else opened,
                devices=self.devices,
                controls=plan.controls[0] if with_controls else (),
                occludes=with_controls and bool(plan.experiment.controls),
                resumes=options.resumes,
                has_time_budget=bool(options.minutes),
            )
            for plan in self.plans
        ]

    def with_devices(self) -> "Launch":
        """Find the torch devices, for pipelines with torch steps that were added to the plans."""
        device = check_spelling(self.options.device)
        if device == "cpu" or self.pool.device_jobs != self.pool.jobs:  # its workers have started
            return self
        return replace(self, devices=_devices(device, self.pool, will_use=True))

    def open_tracker(self) -> Tracker | None:
        """Begin to log to MLflow, if there is a store."""
        if self.options.store is None:
            return None
        name = self.plans[0].experiment.name
        tracker = Tracker(self.options.store, name, resumes=self.options.resumes)
        return self._until_end.enter_context(tracker)

    def stop_workers(self) -> None:
        """End the workers and close the cache. Only the writing of the results is left."""
        self._until_workers_stop.close()
        self._until_end.enter_context(stage("Writing the results"))


@contextmanager
def launched(
    source: PathOrMapping, options: LaunchOptions, purpose: Purpose = "run"
) -> Iterator[Launch]:
    """Check an experiment against its data, and start the workers for the ``with`` block.

    The outputs are checked before any recording is read. The plans' warnings are logged.
    """
    device = check_spelling(options.device)
    with ExitStack() as until_end, ExitStack() as until_workers_stop:
        open_cache = until_workers_stop.enter_context(lazy_cache(options))
        experiments = until_workers_stop.enter_context(opened_experiment(source, options, purpose))
        _check_outputs(experiments, input_paths(source, experiments), purpose, options)
        pool = until_workers_stop.enter_context(new_pool(options))
        uses_device = any(
            pipeline.uses_device for experiment in experiments for pipeline in experiment.pipelines
        )
        needs_torch = device != "cpu" and (device != "auto" or uses_device)
        devices = _devices(device, pool, will_use=uses_device) if needs_torch else ["cpu"]
        summaries = read_recordings(experiments, pool, may_download=options.may_download)
        trials = list(map(trials_of, experiments, summaries))
        plans = make_plans(experiments, trials, purpose)
        _load_libraries(plans, pool, offline=not options.may_download)
        _log_findings(plans)
        if options.resumes:
            _log_uncached(plans)
        until_workers_stop.enter_context(stage("Starting the work"))
        yield Launch(plans, pool, devices, options, until_workers_stop, until_end, open_cache)


@contextmanager
def lazy_cache(options: LaunchOptions) -> Iterator[Callable[[], Cache]]:
    """Yield a function that opens the cache once. Users' files are kept there once parsed."""
    with ExitStack() as stack:
        open_cache = cache(lambda: stack.enter_context(opened_cache(options.resumes)))
        with shelving(cache(lambda: LaunchShelf(open_cache()))):
            yield open_cache


@contextmanager
def opened_experiment(
    source: PathOrMapping, options: LaunchOptions, purpose: Purpose = "run"
) -> Iterator[list[Experiment]]:
    """Parse an experiment file into one `Experiment` for each dataset that is scored.

    Any `SettingError` in the block gets the file's name and the line.
    """
    file = ExperimentFile.open(source, options.overrides, data=options.data, own=options.own)
    offline = not options.may_download
    with (
        file.locating(),
        pointing_at_code(),
        in_context(offline=offline),
        stage("Checking the experiment"),
    ):
        experiments = file.experiments()
        for experiment in experiments:
            with errors_on_dataset(experiment, is_one_of_several=len(experiments) > 1):
                require_some_pipeline(experiment)
        require_every_pipeline_used(experiments)
        experiments = _for_purpose(experiments, purpose, options.pipeline)
        yield list(map(file.with_override_findings, experiments))


def input_paths(source: PathOrMapping, experiments: Sequence[Experiment]) -> list[PathLike]:
    """List the experiment's file and its datasets' folders, which outputs must not overwrite."""
    datasets = [entry.dataset for experiment in experiments for entry in experiment.entries]
    paths = [source, *(getattr(source_of(dataset), "root", None) for dataset in datasets)]
    return [path for path in paths if isinstance(path, str | Path)]  # not None or a mapping


def new_pool(options: LaunchOptions) -> Pool:
    """Make a pool of local workers, or one on a Dask cluster."""
    if options.scheduler is None:
        jobs = options.jobs
        return Pool(available_cores() if jobs is None or jobs == -1 else int(jobs))
    from bciexp.engine.cluster import Cluster

    return Cluster(options.scheduler)


def _for_purpose(
    experiments: Sequence[Experiment], purpose: Purpose, pipeline: str | None
) -> list[Experiment]:
    """Narrow the experiments to what a command works on, or refuse them."""
    if purpose != "run":
        _require_one_dataset(experiments, purpose)
    if purpose == "tune":
        if not experiments[0].tuned:
            raise SettingError(
                "has nothing to tune. Add the preset auto, or a search such as `csp: {n_filters: "
                "{search: int, low: 2, high: 8}}`",
                "pipelines",
            )
        return list(experiments)
    # Drop the tuning options that only `tune` supports, such as several objectives.
    experiments = [
        replace(experiment, tuning=experiment.tuning.for_folds()) for experiment in experiments
    ]
    return [_with_one_pipeline(experiments[0], pipeline)] if purpose == "fit" else experiments


def _require_one_dataset(experiments: Sequence[Experiment], purpose: Purpose) -> None:
    entries = [entry for experiment in experiments for entry in experiment.entries]
    names = list(dict.fromkeys(entry.dataset.name for entry in entries))
    if len(names) > 1:
        raise SettingError(
            f"has {listing(names)}, and `bciexp {purpose}` takes one. Choose it, as in --set "
            + shlex.quote(f"dataset={names[0]}"),
            "dataset",
        )


def _with_one_pipeline(experiment: Experiment, name: str | None) -> Experiment:
    """Keep only the named pipeline, which may also be a preset that the file does not list."""
    by_name = {pipeline.name: pipeline for pipeline in experiment.pipelines}
    if name is None and len(by_name) > 1:
        raise SettingError(f"has {listing(by_name)}. Choose one with --pipeline", "pipelines")
    if name and name.casefold() not in map(str.casefold, by_name):
        # An entry with `lengths` expands to one pipeline per window length, such as `cca_1s` and
        # `cca_2s`. The entry's name, `cca`, must not be mistaken for a preset. A `place` is a
        # pipeline's key path in the file, which ends in the entry's name.
        generated = [
            generated_name
            for generated_name, place in experiment.place_of.items()
            if place and str(place[-1]).casefold() == name.casefold()
        ]
        if generated:
            cause = f"{name} stands for {listing(generated)}. Choose one with --pipeline"
            raise SettingError(cause, "pipelines")
    name = match_key(name or next(iter(by_name)), {**by_name, **PRESETS}, "pipeline")
    if name in by_name:
        experiment = replace(experiment, pipelines=(by_name[name],))
    else:
        experiment = experiment.with_preset(name)
    # A model is fitted on all classes, even if the experiment scores them in pairs.
    return replace(experiment, paradigm=replace(experiment.paradigm, pairs=False))


def _check_outputs(
    experiments: Sequence[Experiment],
    inputs: Sequence[PathLike],
    purpose: Purpose,
    options: LaunchOptions,
) -> None:
    """Refuse an MLflow store or an ``out`` that would overwrite one of the user's files."""
    if options.store and options.store.file:
        require_apart(options.store.file, inputs, "--tracking")
    if options.out is None:
        return
    if purpose == "fit":
        MODEL.check(options.out, inputs)
        return
    first = experiments[0]
    sections = [entry.section for experiment in experiments for entry in experiment.entries]
    # The folder may be reused only if it holds results of this same experiment.
    identity = ExperimentIdentity(
        name=first.name,
        datasets=read_datasets(json_safe(sections)),
        shuffle_labels=first.shuffle_labels,
        tunes_per_subject=first.tuning.per_subject,
    )
    check_results_folder(options.out, purpose, identity, inputs)


def _devices(wanted: str, pool: Pool, *, will_use: bool) -> list[str]:
    """Find the torch devices for ``--device``, and start the workers for any GPUs among them."""
    with stage("Loading torch"):  # in a worker: one task, no shared context
        [(_, (devices, n_workers, why_no_gpu))] = pool.map(_find_devices, None, [wanted])
    if why_no_gpu:
        _log.warning(why_no_gpu)
    if will_use and devices != ["cpu"]:
        pool.limit_device_jobs(n_workers)
    return devices


def _find_devices(_context: None, wanted: str) -> tuple[list[str], int, str]:
    """Return the devices, the workers that they have room for, and any warning of a bad GPU."""
    devices = find_devices(wanted)
    return devices, most_workers(devices), unusable_gpu_warning() if wanted == "auto" else ""


def _load_libraries(plans: Sequence[Plan], pool: Pool, *, offline: bool) -> None:
    """Import each pipeline's libraries in the workers, so that a missing one fails early."""
    pipelines = [
        (plan.experiment.place_of[pipeline.name], pipeline)
        for plan in plans
        for pipeline in plan.experiment.pipelines
    ]
    with stage("Loading libraries"):
        indices = range(len(pipelines))
        on_device = [index for index in indices if pipelines[index][1].uses_device]
        list(pool.map(_load_for_pipeline, (pipelines, offline), indices, on_device=on_device))


def _load_for_pipeline(context: tuple[list[tuple[Place, Pipeline]], bool], index: int) -> None:
    """Run in a worker: load one pipeline's libraries, and locate any error in the file."""
    pipelines, offline = context
    place, pipeline = pipelines[index]
    with under(*place), in_context(offline=offline):
        pipeline.load_libraries()


def _log_uncached(plans: Sequence[Plan]) -> None:
    """Say which pipelines a later launch will have to fit again, and why."""
    pipelines = (pipeline for plan in plans for pipeline in plan.experiment.pipelines)
    gaps = {p.name: step.trace.gap for p in pipelines for step in p.all_steps if step.trace.gap}
    for name, gap in gaps.items():
        _log.info(f"{name} is not kept for later launches, as {gap}.")


def _log_findings(plans: Sequence[Plan]) -> None:
    by_dataset = {
        plan.dataset_name: [*plan.findings, *skip_findings(skip_reasons(plan.experiment))]
        for plan in plans
    }
    log_findings(across_datasets(by_dataset))
