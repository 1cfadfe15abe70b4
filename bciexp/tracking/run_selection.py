"""Finding the MLflow runs that a report is made of: the newest, the named, or those of one launch.

A launch is one execution of `bciexp run`. It reuses a finished run that it would repeat exactly, so
a run may belong to several launches. A run's design is a hash of its data and its splits.
"""

import json
import logging
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from bciexp.errors import BciexpError, counted, listing, unknown
from bciexp.migrations.mlflow_runs import current_run_params, current_run_tags
from bciexp.tracking.launch_names import launch_names, places_of
from bciexp.tracking.run_record import (
    CONDITION_TAG,
    DESIGN_TAG,
    KIND_TAG,
    LAUNCH_DESIGNS_TAG,
    LAUNCHED_TAG,
    MAX_SEARCH_RESULTS,
)
from bciexp.tracking.store import Store

_log = logging.getLogger("bciexp")
_MOST_LISTED = 20  # launches in an error


class StoredRun:
    """The params, tags and accuracy of a pipeline's finished or failed run, without its files."""

    def __init__(self, run: Any) -> None:
        self.id: str = run.info.run_id
        self.name: str = run.info.run_name
        self.start_and_end: tuple[int, int] = run.info.start_time, run.info.end_time
        self.tags = current_run_tags(run.data.tags, run.data.params)
        self.params = current_run_params(run.data.params)
        self.accuracy: float = run.data.metrics.get("accuracy", math.nan)
        self.pipeline = self.params["pipeline"]
        self.condition: dict[str, Any] = json.loads(self.tags[CONDITION_TAG])
        self.design = self.tags[DESIGN_TAG]
        self.launched = int(self.tags[LAUNCHED_TAG])
        self.pipeline_and_condition = self.pipeline, json.dumps(self.condition, sort_keys=True)
        self.places = places_of(self.tags)


@dataclass(frozen=True)
class StoredLaunch:
    """A launch that has results in the store. As text, it is ``EXPERIMENT@NAME``.

    Attributes
    ----------
    name : as in the column ``launch`` of MLflow's table, such as ``Jan02-10:04``
    started : in milliseconds since 1970
    runs : its runs in their order, with those that it reused
    """

    experiment: str
    name: str
    started: int
    runs: list[StoredRun] = field(repr=False, compare=False)

    def __str__(self) -> str:
        return f"{self.experiment}@{self.name}"


class ExperimentRuns:
    """The finished and failed pipeline runs of the experiment that a user's ``name`` refers to.

    That is ``EXPERIMENT``, ``EXPERIMENT@LAUNCH``, ``EXPERIMENT@-N`` or the id of a run.

    Attributes
    ----------
    runs, launches : the latest first
    named_launch : None if the name is only that of the experiment
    """

    def __init__(self, store: Store, client: Any, name: str) -> None:
        experiment, wanted = _find_experiment(store, client, name)
        self.name: str = experiment.name
        query = f"tags.`{KIND_TAG}` = 'pipeline'"
        runs = client.search_runs([experiment.experiment_id], query, max_results=MAX_SEARCH_RESULTS)
        ended = [StoredRun(run) for run in runs if run.info.status in ("FINISHED", "FAILED")]
        self.runs = sorted(ended, key=lambda run: -run.launched)
        starts = {start for run in ended for start in run.places or [run.launched]}
        names = launch_names(experiment.tags, starts)
        self.launches = [
            StoredLaunch(self.name, names[start], start, _runs_of_launch(ended, start))
            for start in sorted(starts, reverse=True)
        ]
        self.named_launch = None if wanted is None else self.launch(wanted)

    def launch(self, wanted: str) -> StoredLaunch:
        """Find a launch by its name, by ``0``, ``-1`` and so on, or as the latest of a run."""
        for age, launch in enumerate(self.launches):
            if wanted.casefold() in (launch.name.casefold(), str(-age), *_run_ids(launch)):
                return launch
        if not self.launches:
            raise BciexpError(f"{self.name} has no finished run of `bciexp run` to report on")
        lines = [
            f"  {launch} (or @{-age}): {listing((run.name for run in launch.runs), 5)}"
            for age, launch in enumerate(self.launches[:_MOST_LISTED])
        ]
        if len(self.launches) > _MOST_LISTED:
            lines.append(f"  and {len(self.launches) - _MOST_LISTED} earlier")
        cause = f"{wanted!r} names no launch of `bciexp run` with results in {self.name}"
        raise BciexpError("\n".join([f"{cause}. Choose from these, the latest first:", *lines]))


def _find_experiment(store: Store, client: Any, name: str) -> tuple[Any, str | None]:
    """Return MLflow's experiment, and the part of the name that says which launch is meant."""
    from mlflow import MlflowException

    if experiment := client.get_experiment_by_name(name):  # its own name may have an "@"
        return experiment, None
    before_at, _, launch = name.rpartition("@")
    if before_at and (experiment := client.get_experiment_by_name(before_at)):
        return experiment, launch
    if re.fullmatch(r"[0-9a-f]{32}", name):
        try:
            return client.get_experiment(client.get_run(name).info.experiment_id), name
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            raise BciexpError(
                f"{store} has no run {name}. Check --tracking, or name the experiment"
            ) from None
    names = [other.name for other in client.search_experiments() if other.name != "Default"]
    raise BciexpError(f"{store} has {unknown('experiment', before_at or name, names)}")


def _run_ids(launch: StoredLaunch) -> list[str]:
    return [run.id for run in launch.runs]


def _runs_of_launch(runs: Sequence[StoredRun], start: int) -> list[StoredRun]:
    if placed := [run for run in runs if start in run.places]:
        return sorted(placed, key=lambda run: run.places[start])
    # The run of an earlier release knows only its first and its latest launch.
    unplaced = [run for run in runs if start in (run.start_and_end[0], run.launched)]
    return sorted(unplaced, key=lambda run: run.start_and_end)


def launch_runs(launch: StoredLaunch) -> list[list[StoredRun]]:
    """Group a launch's runs by dataset, and warn if the store has lost any."""
    _, n_runs = launch.runs[0].places.get(launch.started, (0, len(launch.runs)))
    if n_lost := n_runs - len(launch.runs):
        _log.warning(
            f"{launch} lacks {counted(n_lost, 'run')} of {n_runs}: a run is gone once it is "
            "deleted, or has failed and was tried again"
        )
    runs_by_dataset = defaultdict(list)
    for run in launch.runs:
        runs_by_dataset[run.tags["dataset"]].append(run)
    return list(runs_by_dataset.values())


def named_runs(runs: Sequence[StoredRun], run_ids: Sequence[str]) -> list[list[StoredRun]]:
    """Group the runs of these ids by dataset. Raise if a dataset's runs cannot be compared."""
    run_by_id = {run.id: run for run in runs}
    if absent := [run_id for run_id in run_ids if run_id not in run_by_id]:
        raise BciexpError(f"this experiment has no finished pipeline run {listing(absent)}")
    runs_by_dataset = defaultdict(list)
    for run_id in dict.fromkeys(run_ids):
        run = run_by_id[run_id]
        runs_by_dataset[run.tags["dataset"]].append(run)
    for chosen in runs_by_dataset.values():
        if len({run.design for run in chosen}) > 1:
            splits = listing(f"{run.name} ({run.tags['splits']})" for run in chosen)
            raise BciexpError(
                f"these runs differ in their splits, so they cannot be paired: {splits}. "
                "Run them in one experiment file"
            )
        if len({run.pipeline_and_condition for run in chosen}) < len(chosen):
            raise BciexpError("two of these runs have the same name. Rename a pipeline, and run it")
    return list(runs_by_dataset.values())


def latest_runs(runs: Sequence[StoredRun], experiment: str) -> list[list[StoredRun]]:
    """Choose the runs for each dataset of the latest launch, and name any that are left out."""
    # Runs with shuffled labels are reported only if there are no others.
    runs = [run for run in runs if run.tags["shuffled_labels"] == "false"] or runs
    if not runs:
        raise BciexpError(f"{experiment} has no finished run of `bciexp run` to report on")
    latest_designs = runs[0].tags[LAUNCH_DESIGNS_TAG].split()
    runs_by_dataset = []
    for design in latest_designs:
        # The runs are sorted newest first, so in reverse a newer run overwrites an older run.
        newest = {run.pipeline_and_condition: run for run in reversed(runs) if run.design == design}
        if newest:
            runs_by_dataset.append(sorted(newest.values(), key=lambda run: run.start_and_end))
    if left_out := dict.fromkeys(run.name for run in runs if run.design not in latest_designs):
        _log.info(f"Earlier runs of {listing(left_out)} have other splits, so they are left out")
    return runs_by_dataset
