"""Scoring a pipeline on a fold: the walk, with the labels and groups of the training side."""

from functools import partial

from bciexp.dsp import Array
from bciexp.evaluation.inner import inner_splits
from bciexp.evaluation.splits import Split, group_codes
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.block import Block
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.memo import Memo
from bciexp.pipeline.prediction import Prediction
from bciexp.pipeline.rows import Rows, Training
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk


class FoldRunner:
    """With no memo, it reads, filters and refits everything in every fold: ``--plain``."""

    def __init__(self, trials: Trials, seed: int, memo: Memo | None = None) -> None:
        self.trials = trials
        self.seed = seed
        self._memo = memo or Memo()
        self._groups: dict[tuple[str, ...], Array] = {}

    def run(
        self, pipeline: Pipeline, split: Split, *, is_outer: bool = True
    ) -> tuple[FittedPipeline, Prediction]:
        """Fit on the split's training trials, and predict its test trials."""
        walk = self.walk(is_outer=is_outer)
        training = self._training(split.train, split.unit, split.repeat)
        fitted = walk.fit(self.as_run(pipeline), training)
        prediction = walk.predict(fitted, Rows(self.trials, split.test, "test"))
        if found := prediction.findings.batch_steps:
            fitted = fitted.with_batch_steps(found)
        return fitted, prediction

    def training_block(self, pipeline: Pipeline, rows: Array, unit: tuple[str, ...]) -> Block:
        """Training trials (n_trials,) after all the steps of a pipeline without a classifier."""
        own = self.as_run(pipeline)
        return self.walk().fit_transform(own, len(own.steps), self._training(rows, unit, 0))[1]

    def as_run(self, pipeline: Pipeline) -> Pipeline:
        """The pipeline that is walked in place of the one that is written."""
        return pipeline

    def walk(self, *, is_outer: bool = False) -> Walk:
        return Walk(self.seed, self._memo, checks_scopes=True, is_outer=is_outer)

    def _training(self, rows: Array, unit: tuple[str, ...], repeat: int) -> Training:
        if unit and unit not in self._groups:
            self._groups[unit] = group_codes(self.trials.table, unit)
        return Training(
            Rows(self.trials, rows, "training"),
            self.trials.labels[rows],
            self._groups[unit][rows] if unit else None,
            unit,
            (self.seed + repeat) % 2**32,
            partial(self._inner_folds, unit),
        )

    def _inner_folds(
        self, unit: tuple[str, ...], rows: Array, n_folds: int
    ) -> list[tuple[Array, Array]]:
        splits = inner_splits(self.trials.table, rows, unit, n_folds, self.seed)
        return [(split.train, split.test) for split in splits]
