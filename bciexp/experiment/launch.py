"""What running, tuning and a dry run have in common: the options, and the way to the data."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from bciexp.errors import BciexpError, SettingError
from bciexp.execution.cache import Cache, cache_folder
from bciexp.execution.pool import Pool, available_cores
from bciexp.experiment.setup import Setup, find_runs, set_up
from bciexp.experiment.source import load
from bciexp.experiment.spec import parse
from bciexp.neural.devices import check_spelling

PathLike = str | os.PathLike[str]
Spec = PathLike | Mapping[str, Any]


@contextmanager
def launched(
    spec: Spec,
    overrides: Sequence[str],
    data: PathLike | None,
    jobs: int | None,
    offline: bool,
    *,
    nested: bool = True,
    device: str = "auto",
) -> Iterator[tuple[Setup, Pool]]:
    """Check an experiment against its data, and keep a pool of workers for the block."""
    if jobs is not None and jobs < 1 and jobs != -1:
        raise BciexpError(f"--jobs must be 1 or more, not {jobs}. Leave it out to use all cores")
    device = check_spelling(device)
    source = load(spec, [overrides] if isinstance(overrides, str) else overrides)
    with source.locating():
        experiment = parse(source.values, Path(source.name).stem or "experiment", data)
        if not nested and not experiment.tuned:
            raise SettingError(
                "has nothing to tune. Add a search, such as `csp: {n_filters: {search: int, "
                "low: 2, high: 8}}`, or the preset tuned_channels_csp_lda",
                "pipelines",
            )
        if nested:
            experiment = replace(experiment, tuning=experiment.tuning.for_folds())
        runs = find_runs(experiment, may_download=data is None and not offline)
        with Pool(available_cores() if jobs in (None, -1) else int(jobs or 1)) as pool:
            yield set_up(experiment, runs, pool, nested=nested, device=device), pool


@contextmanager
def opened_cache(persistent: bool) -> Iterator[Cache]:
    """The user's cache, or one that lasts only for the block."""
    if persistent:
        yield Cache(cache_folder())
    else:
        with tempfile.TemporaryDirectory(prefix="bciexp-", ignore_cleanup_errors=True) as folder:
            yield Cache(Path(folder))
