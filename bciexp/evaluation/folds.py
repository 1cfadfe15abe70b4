"""Scoring a pipeline on a fold: the walk, with the labels and groups of the training side."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from cachetools import LRUCache

from bciexp.dsp import Array
from bciexp.errors import FATAL
from bciexp.evaluation.calibration import CalibrationSplit, calibrates
from bciexp.evaluation.inner import can_hold_out, inner_splits
from bciexp.evaluation.splits import SHUFFLED, Split, group_codes
from bciexp.evaluation.stretches import training_stretches
from bciexp.events import within
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.block import Block
from bciexp.pipeline.calibration import (
    calibrate_with_labels,
    knowing_the_person,
    with_running_references,
)
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.memo import Memo
from bciexp.pipeline.prediction import Prediction
from bciexp.pipeline.rows import Rows, Training
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk

AllAtOnce = Callable[[Pipeline], list[Prediction] | None]
_N_STRETCHES = 10  # of training trials, as the groups of a step that splits them


class FoldRunner:
    """With no memo, it reads, filters and refits everything in every fold: ``--plain``."""

    def __init__(self, trials: Trials, seed: int, memo: Memo | None = None) -> None:
        self.trials = trials
        self.seed = seed
        self._memo = memo or Memo()
        self._units: dict[tuple[str, ...], Array] = {}
        self._stretches: LRUCache[bytes, Array] = LRUCache(256)

    def run(
        self, pipeline: Pipeline, split: Split, *, is_outer: bool = True
    ) -> tuple[FittedPipeline, Prediction]:
        """Fit on the split's training trials, and predict its test trials."""
        walk = self.walk(is_outer=is_outer)
        general = self._training(split.general, split.unit, split.repeat)
        fitted = walk.fit(self.as_run(pipeline), general)
        if isinstance(split, CalibrationSplit) and calibrates(split):
            fitted = self.calibrated(walk, fitted, split)
        tested = Rows(self.trials, split.test, "test")
        fitted = knowing_the_person(walk, fitted, general, tested)
        prediction = walk.predict(fitted, tested)
        if found := prediction.findings.batch_steps:
            fitted = fitted.with_batch_steps(found)
        return fitted, prediction

    def calibrated(
        self, walk: Walk, general: FittedPipeline, split: CalibrationSplit
    ) -> FittedPipeline:
        """A pipeline that the other subjects trained, after the split's calibration trials."""
        calibration = self._training(split.calibration, (), split.repeat)
        return calibrate_with_labels(walk, general, calibration, partial(self._pooled, walk, split))

    def all_at_once(self, splits: Sequence[Split]) -> AllAtOnce:
        """For inner folds: from a pipeline to its predictions on all, where that is quicker."""
        return lambda pipeline: None

    def fit(self, pipeline: Pipeline, split: Split) -> FittedPipeline:
        """On the training trials of an inner fold, with no prediction."""
        training = self._training(split.train, split.unit, split.repeat)
        fitted = (walk := self.walk()).fit(self.as_run(pipeline), training)
        return knowing_the_person(walk, fitted, training, Rows(self.trials, split.test, "test"))

    def alone(self, pipeline: Pipeline, split: Split) -> Prediction | None:
        """What a model of the calibration trials alone predicts; None if there can be none."""
        if not (isinstance(split, CalibrationSplit) and calibrates(split)):
            return None
        walk, own = self.walk(), self._training(split.calibration, (), split.repeat)
        if set(self.trials.labels[split.train]) - set(own.classes):
            return None  # it could never name that class, which would pass for a gain of transfer
        try:
            with warnings.catch_warnings(action="ignore"), within(aside=True):
                fitted = walk.fit(self.as_run(pipeline), own)
                fitted = with_running_references(walk, fitted, own.rows)
                return walk.predict(fitted, Rows(self.trials, split.test, "test"))
        except FATAL:
            raise
        except Exception:  # they are too few, as the same steps were fitted on more
            return None

    def kept_rows(self, pipeline: Pipeline, rows: Array) -> Rows:
        """Of training trials (n_trials,), those that no step rejects."""
        return self.walk().without_rejected(pipeline, self._training(rows, (), 0)).rows

    def training_block(self, pipeline: Pipeline, rows: Array, unit: tuple[str, ...]) -> Block:
        """Training trials (n_trials,) after all the steps of a pipeline without a classifier."""
        own = self.as_run(pipeline)
        return self.walk().fit_transform(own, len(own.steps), self._training(rows, unit, 0))[1]

    def as_run(self, pipeline: Pipeline) -> Pipeline:
        """The pipeline that is walked in place of the one that is written."""
        return pipeline

    def walk(self, *, is_outer: bool = False) -> Walk:
        return Walk(self.seed, self._memo, checks_scopes=True, is_outer=is_outer)

    def _pooled(self, walk: Walk, split: CalibrationSplit, pipeline: Pipeline) -> FittedPipeline:
        general = self._training(split.general, split.unit, split.repeat)
        rows = np.union1d(walk.without_rejected(pipeline, general).rows.index, split.calibration)
        weights = np.where(np.isin(rows, split.calibration), split.weight, 1)
        training = replace(self._training(rows, split.unit, split.repeat), weights=weights)
        return walk.fit_on_all(pipeline, training)

    def _training(self, rows: Array, unit: tuple[str, ...], repeat: int) -> Training:
        return Training(
            Rows(self.trials, rows, "training"),
            self.trials.labels[rows],
            self._groups(rows, unit),
            unit,
            (self.seed + repeat) % 2**32,
            partial(self._inner_folds, unit),
        )

    def _groups(self, rows: Array, unit: tuple[str, ...]) -> Array | None:
        """What a step that splits its training trials keeps whole, as `inner_splits` does."""
        if unit == SHUFFLED:
            return None
        if unit:
            if unit not in self._units:
                self._units[unit] = group_codes(self.trials.table, unit)
            if can_hold_out(groups := self._units[unit][rows], self.trials.codes[rows], unit):
                return groups
        if (key := rows.tobytes()) not in self._stretches:
            self._stretches[key] = training_stretches(self.trials.table.iloc[rows], _N_STRETCHES)
        return self._stretches[key]

    def _inner_folds(
        self, unit: tuple[str, ...], rows: Array, n_folds: int
    ) -> list[tuple[Array, Array]]:
        splits = inner_splits(self.trials.table, rows, unit, n_folds, self.seed)
        return [(split.train, split.test) for split in splits]
