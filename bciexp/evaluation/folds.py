"""Fit and test a pipeline on one fold of an experiment.

A `Walk` executes a pipeline's steps. `FoldRunner` turns a `Split` into its inputs: a `Training`,
which has labels, and the test `Rows`, which do not. So no test label can reach a pipeline.

``rows`` are row numbers of the trial table. A ``unit`` names the columns that a split holds out
whole: ``("subject",)`` for leave-one-subject-out, or ``()`` for none.
"""

import math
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
"""Returns a pipeline's predictions on several folds at once, or None if it cannot."""

_N_STRETCHES = 10  # how many blocks of consecutive trials `FoldRunner._groups` falls back on


class FoldRunner:
    """Runs folds. Without ``memo``, a cache of intermediate results, it recomputes everything.

    The engine's subclass adds a memo, and overrides `as_run`, `prepare`, `all_at_once` and
    `inner_prediction` with faster equivalents.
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
        """Fit on a split and predict its test trials. ``is_outer`` is False for inner folds."""
        walk = self.walk(is_outer=is_outer)
        # `source_train` is `train` without any calibration trials of the test subject.
        training = self._training(split.source_train, split.unit, split.repeat)
        fitted = walk.fit(self.as_run(pipeline), training)
        if calibrates(split):
            fitted = self.calibrate(walk, fitted, split)
        test_rows = Rows(self.trials, split.test, "test")
        # Give causal alignment steps a starting reference, such as the training mean covariance.
        fitted = with_references_from_training(walk, fitted, training, test_rows)
        prediction = walk.predict(fitted, test_rows)
        # Record any steps whose output for a trial was found to depend on the other test trials.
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
        test_rows = Rows(self.trials, split.test, "test")
        return with_references_from_training(walk, fitted, training, test_rows)

    def calibrate(
        self, walk: Walk, general: FittedPipeline, split: CalibrationSplit
    ) -> FittedPipeline:
        """Adapt ``general``, fitted on the other subjects, to the split's calibration trials."""
        calibration = self._training(split.calibration, repeat=split.repeat)
        return calibrate_with_labels(walk, general, calibration, partial(self._refit, walk, split))

    def predict_from_calibration_only(self, pipeline: Pipeline, split: Split) -> Prediction | None:
        """Predict from the calibration trials alone, as a baseline for transfer, or give None."""
        if not calibrates(split):
            return None
        walk = self.walk()
        calibration = self._training(split.calibration, repeat=split.repeat)
        if set(self.trials.labels[split.train]) - set(calibration.classes):
            return None  # a missing class would make transfer look better than it is
        try:
            with warnings.catch_warnings(action="ignore"), within(is_inner_fit=True):
                fitted = walk.fit(self.as_run(pipeline), calibration)
                fitted = with_starting_references(walk, fitted, calibration.rows)
                return walk.predict(fitted, Rows(self.trials, split.test, "test"))
        except FATAL:
            raise
        except Exception:  # the same steps worked on more trials, so these are too few
            return None

    def kept_rows(self, pipeline: Pipeline, rows: Array) -> Rows:
        """Return the training ``rows`` (n_trials,) that no step of the pipeline rejects."""
        return self.walk().without_rejected(pipeline, self._training(rows)).rows

    def training_block(self, pipeline: Pipeline, rows: Array, unit: tuple[str, ...]) -> Block:
        """Fit a pipeline that has no classifier on ``rows`` (n_trials,), and transform them."""
        executed = self.as_run(pipeline)
        training = self._training(rows, unit)
        _, output = self.walk().fit_transform(executed, len(executed.steps), training)
        return output

    def walk(self, *, is_outer: bool = False) -> Walk:
        """Make a `Walk` that also checks which trials the output of a user's step depends on."""
        return Walk(self.seed, self._memo, checks_scopes=True, is_outer=is_outer)

    def as_run(self, pipeline: Pipeline) -> Pipeline:
        """Return the pipeline to execute. A subclass may substitute an equivalent, faster one."""
        return pipeline

    def prepare(self, pipeline: Pipeline, splits: Sequence[Split]) -> None:
        """Do ahead any work that is quicker for all these outer folds together than for each.

        Call it in the run context of the folds, and then `run` them. It changes their results
        only by rounding, and leaves any error for them to raise. The base class does nothing.
        """

    def waiting_bytes(self, pipeline: Pipeline, splits: Sequence[Split]) -> float:
        """Return the memory that each of these folds holds if they run `side_by_side`.

        Infinity has them run one after another, as the base class always does.
        """
        return math.inf

    def all_at_once(self, splits: Sequence[Split]) -> AllAtOnce:
        """Return a faster way to predict all of these inner folds. The base class has none."""
        return lambda pipeline: None

    def inner_prediction(
        self, pipeline: Pipeline, split: Split, compute: Callable[[], Prediction]
    ) -> Prediction:
        """Return a prediction of an inner fold that other searches may need too."""
        return compute()

    def _refit(self, walk: Walk, split: CalibrationSplit, pipeline: Pipeline) -> FittedPipeline:
        """Fit on the other subjects' trials and the calibration trials, which weigh more."""
        others = self._training(split.source_train, split.unit, split.repeat)
        # Only the other subjects' trials may be rejected; all calibration trials are kept.
        kept_others = walk.without_rejected(pipeline, others).rows.index
        rows = np.union1d(kept_others, split.calibration)
        weights = np.where(np.isin(rows, split.calibration), split.weight, 1)
        training = replace(self._training(rows, split.unit, split.repeat), weights=weights)
        return walk.fit_on_all(pipeline, training)

    def _training(self, rows: Array, unit: tuple[str, ...] = (), repeat: int = 0) -> Training:
        return Training(
            rows=Rows(self.trials, rows, "training"),
            labels=self.trials.labels[rows],
            groups=self._groups(rows, unit),
            unit=unit,
            seed=(self.seed + repeat) % 2**32,  # the range of NumPy's seeds
            inner_folds=partial(self._inner_folds, unit),
        )

    def _groups(self, rows: Array, unit: tuple[str, ...]) -> Array | None:
        """Return the groups that a step must keep whole if it splits these training trials.

        As in `inner_splits`, the groups follow the split's ``unit`` if there are enough of them.
        Otherwise they are stretches of time. Shuffled splits have no groups.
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
