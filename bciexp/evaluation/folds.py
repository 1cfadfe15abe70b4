"""Running a pipeline on a fold, the plain way: from the files, sharing nothing."""

from dataclasses import replace

from bciexp.dsp import Array
from bciexp.evaluation.blocks import (
    Block,
    apply_step,
    by_subject,
    cut_trials,
    fit_step,
    join,
)
from bciexp.evaluation.chain import Chain
from bciexp.evaluation.prediction import Prediction, classify
from bciexp.evaluation.splits import Split, group_codes
from bciexp.paradigms.trials import Trials
from bciexp.steps.cleaning import Rejection
from bciexp.steps.pipeline import Pipeline
from bciexp.steps.recipe import Recipe


class FoldRunner:
    """The reference that the fast engine is held to."""

    def __init__(self, trials: Trials, seed: int) -> None:
        self.trials = trials
        self.seed = seed
        self._groups: dict[tuple[str, ...], Array] = {}

    def predict(self, pipeline: Pipeline, split: Split) -> Prediction:
        """Fit on the split's training trials, and predict its test trials."""
        for recipe in pipeline.steps:
            if recipe.is_step and issubclass(recipe.source, Rejection):
                auxiliary = self.trials.auxiliary.iloc[split.train]
                kept = recipe.build(self.trials.layout, self.seed).keeps(auxiliary)
                split = replace(split, train=split.train[kept])
        train, test = self.before_classifier(pipeline, split)
        known = self._known(split)
        return classify(
            pipeline.steps[-1], train, test, *known, self.seed_of(split), self.trials.classes
        )

    def before_classifier(self, pipeline: Pipeline, split: Split) -> tuple[Block, Block]:
        """Both sides of a split, after all steps but the last."""
        sides = self._cut(pipeline, split.train), self._cut(pipeline, split.test)
        for recipe in pipeline.steps[pipeline.n_continuous : -1]:
            sides = self.advance(recipe, *sides, split)
        return sides

    def training_block(self, pipeline: Pipeline, rows: Array, unit: tuple[str, ...]) -> Block:
        """Some training trials after all steps but the last."""
        first = by_subject(self.trials, rows)[0][1]
        return self.before_classifier(pipeline, Split(0, rows, first, unit))[0]

    def advance(
        self, recipe: Recipe, train: Block, test: Block, split: Split
    ) -> tuple[Block, Block]:
        """Take both sides of a split through one step."""
        if recipe.scope == "fitted":
            return fit_step(recipe, train, test, *self._known(split), self.seed_of(split))
        return (
            apply_step(recipe, train, self.trials, self.seed),
            apply_step(recipe, test, self.trials, self.seed),
        )

    def chain(self, pipeline: Pipeline, prediction: Prediction) -> Chain:
        """The pipeline as that prediction fitted it."""
        return Chain(pipeline, self.trials.layout, self.trials.classes, prediction.fitted)

    def seed_of(self, split: Split) -> int:
        return (self.seed + split.repeat) % 2**32

    def _known(self, split: Split) -> tuple[Array, Array | None]:
        """The labels and the groups of the training trials: all that fitting may know."""
        if split.unit and split.unit not in self._groups:
            self._groups[split.unit] = group_codes(self.trials.table, split.unit)
        groups = self._groups[split.unit][split.train] if split.unit else None
        return self.trials.labels[split.train], groups

    def _cut(self, pipeline: Pipeline, rows: Array) -> Block:
        trials = self.trials
        return join(
            [
                cut_trials(trials, subject, trials.load(subject), pipeline, self.seed).take(own)
                for subject, own in by_subject(trials, rows)
            ]
        )
