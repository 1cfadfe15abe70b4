"""What running, tuning and fitting have in common: the options, and the way to the data."""

import shlex
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from bciexp.atomic import is_orphan, process_mark, remove_all
from bciexp.cache_folder import cache_folder
from bciexp.config.datasets import Data
from bciexp.config.ignored_overrides import with_override_notes
from bciexp.config.pipelines import parse_pipelines
from bciexp.config.source import load
from bciexp.config.spec import Experiment, parse
from bciexp.datasets.derived import source_of
from bciexp.engine.cache import Cache
from bciexp.engine.eviction import size_limit, trim
from bciexp.engine.pool import Pool, available_cores
from bciexp.errors import BciexpError, SettingError, listing
from bciexp.experiment.reading import Recordings
from bciexp.experiment.setup import Purpose, Setup, set_up
from bciexp.experiment.suitability import on_dataset, require_pipelines, require_use
from bciexp.neural.devices import check_spelling
from bciexp.outputs import MODEL, require_apart
from bciexp.outputs import PathLike as PathLike
from bciexp.pipeline.context import in_context
from bciexp.progress import stage
from bciexp.report.files import check_results_folder
from bciexp.settings import match_key
from bciexp.steps.presets import PRESETS
from bciexp.tracking.store import Store
from bciexp.tracking.writer_process import warm_up

Spec = PathLike | Mapping[str, Any]


@contextmanager
def launched(
    spec: Spec,
    overrides: Sequence[str],
    data: Data,
    jobs: int | None,
    offline: bool,
    device: str,
    scheduler: str | None = None,
    *,
    purpose: Purpose = "run",
    only: str | None = None,
    own: Sequence[Any] = (),
    out: PathLike | None = None,
    store: Store | None = None,
) -> Iterator[tuple[list[Setup], Pool]]:
    """Check an experiment against its data, and keep a pool of workers for the block.

    ``out`` is the folder for the results, or the model's file. It and the ``store`` are checked
    before any recording is read.
    """
    _check_jobs(jobs)
    device = check_spelling(device)
    offline = offline or data is not None
    overrides = [overrides] if isinstance(overrides, str) else overrides

    def parse_with(others: Sequence[str]) -> list[Experiment]:
        return parse(load(spec, others).values, "experiment", data, own)

    with opened_experiment(spec, overrides, data, offline, own) as parts:
        if purpose != "run":
            _require_one_dataset(parts, purpose)
        parts = [_for_purpose(part, purpose, only) for part in parts]
        parts = [with_override_notes(part, overrides, parse_with) for part in parts]
        _check_outputs(parts, input_paths(spec, parts), purpose, out, store)
        recordings = Recordings(parts, may_download=not offline)
        with new_pool(jobs, scheduler) as pool:
            setups = set_up(parts, recordings, pool, purpose, device, may_shrink=jobs is None)
            with stage("Starting the work"):
                yield setups, pool


@contextmanager
def opened_experiment(
    spec: Spec,
    overrides: Sequence[str],
    data: Data,
    offline: bool,
    own: Sequence[Any] = (),
) -> Iterator[list[Experiment]]:
    """One for each dataset. A `SettingError` in the block gets its file and its line."""
    source = load(spec, [overrides] if isinstance(overrides, str) else overrides)
    with source.locating(), in_context(offline=offline), stage("Checking the experiment"):
        parts = parse(source.values, Path(source.name).stem or "experiment", data, own)
        for part in parts:
            with on_dataset(part, is_one_of_several=len(parts) > 1):
                require_pipelines(part)
        require_use(parts)
        yield parts


def input_paths(spec: Spec, parts: Sequence[Experiment]) -> list[PathLike]:
    """List the experiment's file and the folders of its datasets."""
    sources = (source_of(entry.dataset) for part in parts for entry in part.entries)
    paths = [spec, *(getattr(source, "root", None) for source in sources)]
    return [path for path in paths if isinstance(path, str | Path)]


def _check_outputs(
    parts: Sequence[Experiment],
    inputs: Sequence[PathLike],
    purpose: Purpose,
    out: PathLike | None,
    store: Store | None,
) -> None:
    if store and store.file:
        require_apart(store.file, inputs, "--tracking")
    if out is None:
        return
    if purpose == "fit":
        MODEL.check(out, inputs)
        return
    identity = {
        "name": parts[0].name,
        "dataset": [entry.section for part in parts for entry in part.entries],
        "shuffle_labels": parts[0].shuffle_labels,
        "tuning": vars(parts[0].tuning),
    }
    check_results_folder(out, purpose, identity, inputs)


def opened_store(tracking: PathLike | Literal[False] | None) -> Store | None:
    """Where to log, if anywhere. The writer gets ready meanwhile."""
    if tracking is False:
        return None
    store = Store.at(tracking)
    warm_up(tracking)
    return store


@contextmanager
def opened_cache(persistent: bool) -> Iterator[Cache]:
    """The user's cache, which is cut down to its limit afterwards, or one just for the block."""
    if persistent:
        limit, cache = size_limit(), Cache(cache_folder())
        try:
            yield cache
        finally:
            cache.remove_scratch()
        trim(cache.folder, limit)
    else:
        remove_all(filter(is_orphan, Path(tempfile.gettempdir()).glob("bciexp-*")))
        prefix = f"bciexp-{process_mark()}-"
        with tempfile.TemporaryDirectory(prefix=prefix, ignore_cleanup_errors=True) as folder:
            yield Cache(Path(folder))


def _check_jobs(jobs: int | None) -> None:
    if jobs is not None and jobs < 1 and jobs != -1:
        raise BciexpError(f"--jobs must be 1 or more, not {jobs}. Leave it out to use all cores")


def new_pool(jobs: int | None, scheduler: str | None = None) -> Pool:
    _check_jobs(jobs)
    if scheduler is None:
        return Pool(available_cores() if jobs in (None, -1) else int(jobs or 1))
    from bciexp.engine.cluster import Cluster

    return Cluster(scheduler)


def _require_one_dataset(parts: Sequence[Experiment], purpose: Purpose) -> None:
    if len(names := dict.fromkeys(own.dataset.name for p in parts for own in p.entries)) > 1:
        raise SettingError(
            f"has {listing(names)}, and `bciexp {purpose}` takes one. Choose it, as in --set "
            + shlex.quote(f"dataset={next(iter(names))}"),
            "dataset",
        )


def _for_purpose(experiment: Experiment, purpose: Purpose, only: str | None) -> Experiment:
    if purpose == "tune":
        if not experiment.tuned:
            raise SettingError(
                "has nothing to tune. Add a search, such as `csp: {n_filters: {search: int, "
                "low: 2, high: 8}}`, or the preset tuned_channels_csp_lda",
                "pipelines",
            )
        return experiment
    experiment = replace(experiment, tuning=experiment.tuning.for_folds())
    return _with_one_pipeline(experiment, only) if purpose == "fit" else experiment


def _with_one_pipeline(experiment: Experiment, name: str | None) -> Experiment:
    placed = {
        p.name: (p, at) for p, at in zip(experiment.pipelines, experiment.places, strict=True)
    }
    if name is None and len(placed) > 1:
        raise SettingError(f"has {listing(placed)}. Choose one with --pipeline", "pipelines")
    if name and name.casefold() not in map(str.casefold, placed):
        # An entry with `lengths` may have a preset's name, and is not that preset.
        written = {own: str(at[-1]).casefold() for own, (_, at) in placed.items() if at}
        if made := [own for own, entry in written.items() if entry == name.casefold()]:
            cause = f"{name} stands for {listing(made)}. Choose one with --pipeline"
            raise SettingError(cause, "pipelines")
    name = match_key(name or next(iter(placed)), {**placed, **PRESETS}, "pipeline")
    paradigm = experiment.paradigm
    if name not in placed:
        placed[name] = next(iter(parse_pipelines(name, paradigm, {}).places.items()))
    pipeline, place = placed[name]
    # A model is of all the classes. The `sections` still say that the scores are of pairs.
    return replace(
        experiment, pipelines=(pipeline,), places=(place,), paradigm=replace(paradigm, pairs=False)
    )
