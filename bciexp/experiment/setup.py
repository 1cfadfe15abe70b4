"""Check the experiment against the recordings, before the first fit."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Literal

import numpy as np

from bciexp.config.spec import Experiment
from bciexp.engine.cache import Cache
from bciexp.engine.controls import ControlRunner
from bciexp.engine.engine import Engine
from bciexp.engine.pool import Pool
from bciexp.engine.workload import Workload
from bciexp.errors import Place, Problems, SettingError, counted, under
from bciexp.evaluation.conditions import CALIBRATION_TRIALS, condition_columns, with_tidy_conditions
from bciexp.evaluation.controls.base import Control
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.inner import nested_splits, whole_splits
from bciexp.evaluation.splits import Split
from bciexp.experiment.cautions import Notes, imbalances, note_design, twice_counted
from bciexp.experiment.checks import check_pipeline
from bciexp.experiment.pretraining import require_unseen_dataset
from bciexp.experiment.provenance import provenance
from bciexp.experiment.reading import Recordings
from bciexp.experiment.refusals import (
    require_other_people,
    require_scored_model,
    require_tested_classes,
    require_unseen_trials,
    require_who_and_when,
)
from bciexp.experiment.replaying import check_replay, require_test_part
from bciexp.experiment.suitability import (
    on_dataset,
    reason_text,
    require_pipelines,
    require_use,
    without,
)
from bciexp.neural.devices import find_devices, unusable_gpu
from bciexp.paradigms.pooled import subjects_by_dataset
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.context import in_context, run_context
from bciexp.pipeline.tree import Pipeline
from bciexp.progress import stage
from bciexp.results.entries import skip_notes
from bciexp.results.merging import named_notes

_log = logging.getLogger("bciexp")
Purpose = Literal["run", "tune", "fit"]


@dataclass(frozen=True)
class Setup:
    """An experiment with its trials and its splits, known to be able to run.

    Attributes
    ----------
    notes : the warnings
    reading : the lines under "What was read"
    """

    experiment: Experiment
    trials: Trials
    splits: list[Split]
    devices: list[str]
    notes: list[str]
    reading: list[str]

    @property
    def name(self) -> str:
        """That of its dataset, in the tables."""
        return self.experiment.dataset.name

    @property
    def skipped(self) -> dict[str, str]:
        return {name: reason_text(own) for name, own in self.experiment.skipped.items()}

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
            experiment.replay or None,
        )

    def about(self) -> dict[str, Any]:
        """What a reader needs to repeat the experiment."""
        trials, subjects = self.trials, subjects_by_dataset(self.trials)
        counts = trials.table["dataset"].value_counts()
        trained_on = {
            name: {
                "n_subjects": len(subjects[name]),
                "n_trials": int(counts[name]),
                "window": list(entry.window or ()),
            }
            for entry in self.experiment.others
            for name in [entry.dataset.name]
        }
        return {
            "experiment": self.experiment.resolved(subjects),
            "simulated": trials.dataset.simulated,
            "n_subjects": len(subjects[self.name]),
            "n_trials": int(counts[self.name]),
            **({"trained_on": trained_on} if trained_on else {}),
            **({"skipped": self.skipped} if self.skipped else {}),
            "classes": list(trials.classes),
            "citation": trials.dataset.citation,
            "n_folds": len(self.splits),
            "conditions": condition_columns(self.splits),
            "channels": list(trials.layout.channels),
            "sfreq": trials.layout.sfreq,
            "stored_cut": trials.stored_cut,
            "data_fingerprint": trials.fingerprint,
            **({"reading": self.reading} if self.reading else {}),
            **provenance(),
        }


def set_up(
    experiments: Sequence[Experiment],
    recordings: Recordings,
    pool: Pool,
    purpose: Purpose,
    device: str,
    *,
    may_shrink: bool = False,
) -> list[Setup]:
    """For each dataset: read it, make the splits, and check every pipeline against both.

    With ``may_shrink``, the pool is left with a worker for each GPU that the pipelines use.
    """
    uses_device = any(own.uses_device for each in experiments for own in each.pipelines)
    devices, several, setups = ["cpu"], len(experiments) > 1, []
    if device != "cpu" and (device != "auto" or uses_device):
        with stage("Loading torch"):
            [(_, (devices, unusable))] = pool.map(_find_devices, None, [device])
        if unusable:
            _log.warning(unusable)
    read = [(experiment, recordings.trials(experiment, pool)) for experiment in experiments]
    is_unequal = any(any(imbalances(*own)) for own in read)
    metric = "balanced_accuracy" if is_unequal else "accuracy"
    for experiment, trials in read:
        with on_dataset(experiment, is_one_of_several=several):
            setup = _checked(_with_metric(experiment, metric), trials, purpose, may_skip=several)
        setups.append(replace(setup, devices=devices))
    require_use([own.experiment for own in setups])
    if may_shrink and uses_device and devices != ["cpu"] and pool.is_local:
        _shrink_to_gpus(pool, devices)
    with stage("Loading libraries"):
        for experiment in (own.experiment for own in setups):
            placed = list(zip(experiment.places, experiment.pipelines, strict=True))
            list(pool.map(_load_libraries, (placed, run_context().offline), range(len(placed))))
    for setup in setups:
        setup.notes.extend(twice_counted(setup.experiment, read))
    for line in named_notes({own.name: own.reading for own in setups}):
        _log.info(line)
    for note in named_notes({own.name: [*own.notes, *skip_notes(own.skipped)] for own in setups}):
        _log.warning(note)
    return setups


def _with_metric(experiment: Experiment, usual: str) -> Experiment:
    """Where the file names no metric, this one ranks the pipelines and the search trials alike."""
    if experiment.metric:
        return experiment
    return replace(experiment, metric=usual, tuning=replace(experiment.tuning, objectives=(usual,)))


def _checked(experiment: Experiment, trials: Trials, purpose: Purpose, *, may_skip: bool) -> Setup:
    # A model is fitted on everything, so it can do without the evaluation's folds.
    needs_folds = purpose != "fit" or bool(experiment.tuned)
    problems, notes, splits = Problems(), Notes([*experiment.notes, *trials.notes]), []
    with problems.under("evaluation") if needs_folds else suppress(SettingError):
        require_test_part(experiment)
        require_who_and_when(experiment, trials)
        require_other_people(experiment, trials)
        pairs = list(combinations(trials.classes, 2)) if experiment.paradigm.pairs else []
        splits = experiment.evaluation.splits(trials.table, experiment.seed, pairs)
        splits = with_tidy_conditions(splits)
    if purpose == "run" and splits:
        with problems.under("evaluation"):
            require_tested_classes(trials, splits)
        with problems.under("chosen_on"):
            require_unseen_trials(experiment, trials, splits)
    if purpose == "fit":
        with problems.under():
            require_scored_model(experiment, trials, splits)
        folds = [whole_split(trials, splits)]
    else:
        folds = splits if purpose == "run" else []
    inner: list[Split] = []
    if experiment.tuned and splits:
        with problems.under("tuning"):
            inner = tuning_splits(experiment, trials, splits, nested=purpose == "run")
    unsuited = {}
    for place, pipeline in zip(experiment.places, experiment.pipelines, strict=True):
        with problems.under():
            try:
                check_pipeline(experiment, place, pipeline, trials, folds, inner, notes)
                if purpose != "fit":
                    with under(*place):
                        require_unseen_dataset(pipeline, trials)
            except SettingError as error:
                if not (may_skip or pipeline.name in experiment.optional):
                    raise
                unsuited[pipeline.name] = error.problems
    problems.raise_any()
    require_pipelines(experiment := without(experiment, unsuited))
    if experiment.replay and purpose != "tune":
        if may_skip and splits and trials.table["time"].iloc[splits[0].test].isna().all():
            experiment = replace(experiment, replay=None)
            notes.remarks.append("Nothing is replayed, as the test trials are stored cut")
        else:
            check_replay(experiment, trials, folds, notes, tests=purpose == "run")
    note_design(notes, experiment, trials, splits)
    reading = [*trials.account, *experiment.remarks, *dict.fromkeys(notes.remarks)]
    return Setup(experiment, trials, splits, ["cpu"], list(dict.fromkeys(notes.warnings)), reading)


def tuning_splits(
    experiment: Experiment, trials: Trials, splits: list[Split], *, nested: bool
) -> list[Split]:
    """All the splits that score search trials. Raises `SettingError` if the data allows none."""
    table, tuning = trials.table, experiment.tuning
    if nested:
        return nested_splits(table, splits, tuning.inner_folds, experiment.seed)
    if splits[0].condition.keys() - {CALIBRATION_TRIALS}:
        raise SettingError(
            "a search over all the data needs one set of classes and of trials, not pairs, a curve "
            "or other conditions. Remove those for `bciexp tune` and `bciexp fit`"
        )
    if tuning.per_subject and "subject" in splits[0].unit:
        cause = "needs an evaluation inside each subject, such as within_subject"
        raise SettingError(cause, "per_subject")
    return whole_splits(table, splits, tuning.inner_folds, experiment.seed)


def whole_split(trials: Trials, splits: list[Split]) -> Split:
    """What a model is fitted on: everything. The first subject's trials serve to probe it."""
    rows = np.arange(len(trials.table))
    return Split(0, rows, trials.by_subject(rows)[0][1], splits[0].unit if splits else ())


def _shrink_to_gpus(pool: Pool, devices: list[str]) -> None:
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
