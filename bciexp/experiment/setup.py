"""Check the experiment against the recordings, before the first fit."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, Literal

import numpy as np

from bciexp.config.spec import Experiment
from bciexp.errors import Place, Problems, SettingError, counted, under
from bciexp.evaluation.calibration import CONDITION
from bciexp.evaluation.conditions import condition_columns, with_tidy_conditions
from bciexp.evaluation.controls.base import Control
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.inner import inner_splits, whole_splits
from bciexp.evaluation.splits import Split
from bciexp.execution.cache import Cache
from bciexp.execution.controls import ControlRunner
from bciexp.execution.engine import Engine
from bciexp.execution.pool import Pool
from bciexp.execution.schedule import read_runs
from bciexp.execution.workload import Workload
from bciexp.experiment.cautions import (
    data_notes,
    imbalances,
    one_class_notes,
    order_notes,
    unit_notes,
)
from bciexp.experiment.checks import check_pipeline
from bciexp.experiment.provenance import provenance
from bciexp.experiment.reach import reach_notes
from bciexp.io.recording import Run
from bciexp.neural.devices import find_devices, unusable_gpu
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.context import in_context, run_context
from bciexp.pipeline.tree import Pipeline
from bciexp.progress import stage

_log = logging.getLogger("bciexp")
Purpose = Literal["run", "tune", "fit"]


@dataclass(frozen=True)
class Setup:
    """An experiment with its trials and its splits, known to be able to run."""

    experiment: Experiment
    trials: Trials
    splits: list[Split]
    devices: list[str]
    notes: list[str] = field(default_factory=list)

    def workload(
        self,
        cache: Cache | None,
        controls: Sequence[Control] | None = None,
        *,
        resumes: bool = False,
    ) -> Workload:
        """What the workers need. Without a cache, they take the plain path."""
        experiment, trials, seed = self.experiment, self.trials, self.experiment.seed
        runner = (
            FoldRunner(trials, seed)
            if cache is None
            else Engine(trials, seed, cache, experiment.pipelines, self.splits)
        )
        checks = None if controls is None else ControlRunner(trials, controls, cache)
        return Workload(
            runner,
            experiment.pipelines,
            self.splits,
            experiment.tuning,
            cache,
            self.devices,
            checks,
            resumes,
            run_context().offline,
        )

    def about(self) -> dict[str, Any]:
        """What a reader needs to repeat the experiment."""
        trials = self.trials
        return {
            "experiment": self.experiment.resolved(list(trials.rows)),
            "simulated": trials.dataset.simulated,
            "n_subjects": len(trials.rows),
            "n_trials": len(trials.table),
            "classes": list(trials.classes),
            "citation": trials.dataset.citation,
            "n_folds": len(self.splits),
            "conditions": condition_columns(self.splits),
            "channels": list(trials.layout.channels),
            "sfreq": trials.layout.sfreq,
            "stored_cut": trials.stored_cut,
            "data_fingerprint": trials.fingerprint,
            **({"reading": account} if (account := trials.account) else {}),
            **provenance(),
        }


def find_runs(experiment: Experiment, may_download: bool) -> list[Run]:
    """The runs to read. Missing files of subjects that are named are downloaded, if allowed."""
    dataset, subjects = experiment.dataset, experiment.subjects
    if may_download and subjects:
        dataset.fetch(subjects, experiment.paradigm.classes or (), verify=False)
    return experiment.paradigm.runs(dataset, subjects or dataset.subjects())


def set_up(
    experiment: Experiment,
    runs: list[Run],
    pool: Pool,
    purpose: Purpose,
    device: str,
    *,
    may_shrink: bool = False,
) -> Setup:
    """Read the recordings, make the splits, and check every pipeline against both.

    With ``may_shrink``, the pool is left with a worker for each GPU that the pipelines use.
    """
    devices, uses_device = ["cpu"], any(p.uses_device for p in experiment.pipelines)
    if device != "cpu" and (device != "auto" or uses_device):
        with stage("Loading torch"):
            [(_, (devices, unusable))] = pool.map(_find_devices, None, [device])
        if unusable:
            _log.warning(unusable)
    summaries = read_runs(pool, experiment.dataset, runs)
    trials = experiment.paradigm.trials(experiment.dataset, summaries, experiment.windows)
    if experiment.shuffle_labels:
        trials.shuffle_labels(experiment.seed)
    if experiment.metric is None:
        is_unequal = any(imbalances(experiment, trials))
        experiment = replace(experiment, metric="balanced_accuracy" if is_unequal else "accuracy")
    # A model is fitted on everything, so it can do without the evaluation's folds.
    needs_folds = purpose != "fit" or bool(experiment.tuned)
    problems, notes, splits = Problems(), list(trials.notes), []
    with problems.under("evaluation") if needs_folds else suppress(SettingError):
        pairs = list(combinations(trials.classes, 2)) if experiment.paradigm.pairs else []
        splits = experiment.evaluation.splits(trials.table, experiment.seed, pairs)
        splits = with_tidy_conditions(splits)
    if purpose == "fit":
        folds = [whole_split(trials, splits)]
    else:
        folds = splits if purpose == "run" else []
    inner: list[Split] = []
    if experiment.tuned and splits:
        with problems.under("tuning"):
            inner = tuning_splits(experiment, trials, splits, nested=purpose == "run")
    placed = list(zip(experiment.places, experiment.pipelines, strict=True))
    for place, pipeline in placed:
        with problems.under():
            notes += check_pipeline(experiment, place, pipeline, trials, folds, inner)
    problems.raise_any()
    if may_shrink and uses_device and devices != ["cpu"] and pool.is_local:
        _share_out(pool, devices)
    with stage("Loading libraries"):
        list(pool.map(_load_libraries, (placed, run_context().offline), range(len(placed))))
    notes += [*data_notes(experiment, trials), *unit_notes(experiment, trials, splits)]
    notes += [*reach_notes(experiment.pipelines, trials), *order_notes(experiment, trials)]
    notes += one_class_notes(trials, splits) if purpose != "fit" else []
    notes = list(dict.fromkeys(notes))
    for line in trials.account:
        _log.info(line)
    for note in notes:
        _log.warning(note)
    return Setup(experiment, trials, splits, devices, notes)


def tuning_splits(
    experiment: Experiment, trials: Trials, splits: list[Split], *, nested: bool
) -> list[Split]:
    """All the splits that score search trials. Raises `SettingError` if the data allows none."""
    table, tuning = trials.table, experiment.tuning
    how = tuning.inner_folds, experiment.seed
    if nested:
        return [inner for s in splits for inner in inner_splits(table, s.general, s.unit, *how)]
    if splits[0].condition.keys() - {CONDITION}:
        raise SettingError(
            "a search over all the data needs one set of classes and of trials, not pairs, a curve "
            "or other conditions. Remove those for `bciexp tune` and `bciexp fit`"
        )
    if tuning.per_subject and "subject" in splits[0].unit:
        cause = "needs an evaluation inside each subject, such as within_subject"
        raise SettingError(cause, "per_subject")
    return whole_splits(table, splits, *how)


def whole_split(trials: Trials, splits: list[Split]) -> Split:
    """What a model is fitted on: everything. The first subject's trials serve to probe it."""
    rows = np.arange(len(trials.table))
    return Split(0, rows, trials.by_subject(rows)[0][1], splits[0].unit if splits else ())


def _share_out(pool: Pool, devices: list[str]) -> None:
    """Each worker holds a copy of torch's runtime on its GPU, so one per core would fill it."""
    if pool.jobs > len(devices):
        workers = counted(len(devices), "worker")
        _log.info(f"Using {workers}, one for each GPU. If they have memory to spare, raise --jobs")
        pool.shrink(len(devices))


def _find_devices(_: None, wanted: str) -> tuple[list[str], str]:
    """In a worker, which spares the parent torch's import and its memory."""
    return find_devices(wanted), unusable_gpu() if wanted == "auto" else ""


def _load_libraries(given: tuple[list[tuple[Place, Pipeline]], bool], index: int) -> None:
    place, pipeline = given[0][index]
    with under(*place), in_context(offline=given[1]):
        pipeline.load_libraries()
