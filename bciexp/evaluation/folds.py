"""Fitting and testing a pipeline on one fold of an experiment.

`FoldRunner` turns a `Split` into the `Training` and the test `Rows` that the walk takes. It is the
only place where an experiment's labels are handed to the walk, and it hands over no test label.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from cachetools import LRUCache

from bciexp.dsp import Array
from bciexp.errors import FATAL
from bciexp.evaluation.inner import can_hold_out, inner_splits
from bciexp.evaluation.splits import SHUFFLED, Split, group_codes
from bciexp.evaluation.stretches import training_stretches
from bciexp.evaluation.training_size import CalibrationSplit, calibrates
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.block import USES_OTHER_TRIALS, Block
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.memo import Memo
from bciexp.pipeline.personalisation import (
    calibrate_with_labels,
    with_references_from_training,
    with_starting_references,
)
from bciexp.pipeline.prediction import Prediction
from bciexp.pipeline.rows import Rows, Training
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk
from bciexp.progress_events import within

AllAtOnce = Callable[[Pipeline], list[Prediction] | None]
"""Gives a pipeline's predictions on several folds together, or None if it has no way to."""

_N_STRETCHES = 10  # of time, which serve as groups where the training trials have no others


class FoldRunner:
    """Runs folds. Without a memo it reads, filters and fits everything anew, as ``--plain`` does.

    The engine's subclass adds a memo, and overrides `as_run` and `all_at_once` with shortcuts.
    """

    def __init__(self, trials: Trials, seed: int, memo: Memo | None = None) -> None:
        self.trials = trials
        self.seed = seed
        self._memo = memo or Memo()
        self._groups_by_unit: dict[tuple[str, ...], Array] = {}
        self._stretches_by_rows: LRUCache[bytes, Array] = LRUCache(256)

    def run(
        self, pipeline: Pipeline, split: Split, *, is_outer: bool = True
    ) -> tuple[FittedPipeline, Prediction]:
        """Fit on the split's training trials, and predict its test trials."""
        walk = self.walk(is_outer=is_outer)
        training = self._training(split.source_train, split.unit, split.repeat)
        fitted = walk.fit(self.as_run(pipeline), training)
        if isinstance(split, CalibrationSplit) and calibrates(split):
            fitted = self.calibrate(walk, fitted, split)
        tested = Rows(self.trials, split.test, "test")
        fitted = with_references_from_training(walk, fitted, training, tested)
        prediction = walk.predict(fitted, tested)
        if prediction.uses_other_trials:
            findings = prediction.findings
            keys = [finding.step_key for finding in findings if finding.kind == USES_OTHER_TRIALS]
            fitted = fitted.with_batch_steps(keys)
        return fitted, prediction

    def fit(self, pipeline: Pipeline, split: Split) -> FittedPipeline:
        """Fit on the training trials of an inner fold, and predict nothing."""
        walk = self.walk()
        training = self._training(split.train, split.unit, split.repeat)
        fitted = walk.fit(self.as_run(pipeline), training)
        tested = Rows(self.trials, split.test, "test")
        return with_references_from_training(walk, fitted, training, tested)

    def calibrate(
        self, walk: Walk, general: FittedPipeline, split: CalibrationSplit
    ) -> FittedPipeline:
        """Teach a pipeline that the other subjects trained the split's calibration trials."""
        person = self._training(split.calibration, (), split.repeat)
        return calibrate_with_labels(walk, general, person, partial(self._refit, walk, split))

    def predict_from_calibration_only(self, pipeline: Pipeline, split: Split) -> Prediction | None:
        """Fit on the calibration trials alone, and predict. Return None if that is impossible."""
        if not (isinstance(split, CalibrationSplit) and calibrates(split)):
            return None
        walk = self.walk()
        person = self._training(split.calibration, (), split.repeat)
        if set(self.trials.labels[split.train]) - set(person.classes):
            return None  # it could never name that class, which would pass for a gain of transfer
        try:
            with warnings.catch_warnings(action="ignore"), within(is_inner_fit=True):
                fitted = walk.fit(self.as_run(pipeline), person)
                fitted = with_starting_references(walk, fitted, person.rows)
                return walk.predict(fitted, Rows(self.trials, split.test, "test"))
        except FATAL:
            raise
        except Exception:  # the trials are too few, since the same steps were fitted on more
            return None

    def kept_rows(self, pipeline: Pipeline, rows: Array) -> Rows:
        """Return those of some training trials (n_trials,) that no step rejects."""
        return self.walk().without_rejected(pipeline, self._training(rows, (), 0)).rows

    def training_block(self, pipeline: Pipeline, rows: Array, unit: tuple[str, ...]) -> Block:
        """Fit a pipeline without a classifier on trials (n_trials,), and return its output."""
        walked = self.as_run(pipeline)
        training = self._training(rows, unit, 0)
        return self.walk().fit_transform(walked, len(walked.steps), training)[1]

    def walk(self, *, is_outer: bool = False) -> Walk:
        return Walk(self.seed, self._memo, checks_scopes=True, is_outer=is_outer)

    def as_run(self, pipeline: Pipeline) -> Pipeline:
        """Return the pipeline to walk in place of the written one. It gives the same result."""
        return pipeline

    def all_at_once(self, splits: Sequence[Split]) -> AllAtOnce:
        """Return a quicker way to predict all of these inner folds. This class knows none."""
        return lambda pipeline: None

    def _refit(self, walk: Walk, split: CalibrationSplit, pipeline: Pipeline) -> FittedPipeline:
        """Fit on the other subjects' trials and the calibration trials, which weigh more."""
        others = self._training(split.source_train, split.unit, split.repeat)
        rows = np.union1d(walk.without_rejected(pipeline, others).rows.index, split.calibration)
        weights = np.where(np.isin(rows, split.calibration), split.weight, 1)
        training = replace(self._training(rows, split.unit, split.repeat), weights=weights)
        return walk.fit_on_all(pipeline, training)

    def _training(self, rows: Array, unit: tuple[str, ...], repeat: int) -> Training:
        return Training(
            rows=Rows(self.trials, rows, "training"),
            labels=self.trials.labels[rows],
            groups=self._groups(rows, unit),
            unit=unit,
            seed=(self.seed + repeat) % 2**32,
            inner_folds=partial(self._inner_folds, unit),
        )

    def _groups(self, rows: Array, unit: tuple[str, ...]) -> Array | None:
        """Return the groups that a step must keep whole if it splits these training trials.

        As in `inner_splits`, they are the split's unit if there are enough of those, and else
        stretches of time.
        """
        if unit == SHUFFLED:
            return None
        if unit:
            if unit not in self._groups_by_unit:
                self._groups_by_unit[unit] = group_codes(self.trials.table, unit)
            groups = self._groups_by_unit[unit][rows]
            if can_hold_out(groups, self.trials.codes[rows], unit):
                return groups
        key = rows.tobytes()
        if key not in self._stretches_by_rows:
            table = self.trials.table.iloc[rows]
            self._stretches_by_rows[key] = training_stretches(table, _N_STRETCHES)
        return self._stretches_by_rows[key]

    def _inner_folds(
        self, unit: tuple[str, ...], rows: Array, n_folds: int
    ) -> list[tuple[Array, Array]]:
        splits = inner_splits(self.trials.table, rows, unit, n_folds, self.seed)
        return [(split.train, split.test) for split in splits]
