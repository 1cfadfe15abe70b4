"""Trials on their way through a pipeline, and the one place where a step meets them.

Scopes are enforced here. Only `fit_step` and `classify` hand out labels, and only training labels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, Self

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.filters import butterworth
from bciexp.io.recording import Subject
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Trials, trial_layout
from bciexp.steps.base import Step
from bciexp.steps.pipeline import Pipeline
from bciexp.steps.recipe import Recipe, layout_after


@dataclass(frozen=True, eq=False)
class Block:
    """Some trials after some steps.

    Attributes
    ----------
    rows : their rising rows of the trial table
    seconds : what it took to make them from raw samples, whoever did the work and whenever
    fitted : the fitted steps that they have passed
    """

    data: Array
    layout: Layout
    rows: Array
    seconds: float = 0.0
    fitted: tuple[Any, ...] = ()

    def take(self, rows: Array) -> Self:
        """Some of the rows, with their share of the cost."""
        if len(rows) == len(self.rows):
            return self
        own = np.searchsorted(self.rows, rows)[:, None] * self.pieces + np.arange(self.pieces)
        seconds = self.seconds * len(rows) / len(self.rows)
        return replace(self, data=self.data[own.ravel()], rows=rows, seconds=seconds)

    @property
    def pieces(self) -> int:
        """The consecutive rows of ``data`` that each trial has."""
        return len(self.data) // len(self.rows)

    def by_trial(self, values: Array) -> Array:
        """From a value for each piece, the mean of each trial."""
        if self.pieces == 1:
            return values
        return np.asarray(values.reshape(len(self.rows), self.pieces, *values.shape[1:]).mean(1))

    def by_piece(self, labels: Array, groups: Array | None) -> tuple[Array, Array | None]:
        """Each piece's label and group. Where nothing else groups them, their trial does."""
        if self.pieces == 1:
            return labels, groups
        return labels.repeat(self.pieces), (
            self.rows if groups is None or np.ptp(groups) == 0 else groups
        ).repeat(self.pieces)


def join(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    return Block(
        np.concatenate([block.data for block in blocks]),
        blocks[0].layout,
        np.concatenate([block.rows for block in blocks]),
        sum(block.seconds for block in blocks),
        blocks[0].fitted,
    )


def by_subject(trials: Trials, rows: Array) -> list[tuple[Subject, Array]]:
    """Divide rising rows among their subjects."""
    starts = np.searchsorted(rows, [own[0] for own in trials.rows.values()])
    parts = zip(trials.rows, np.split(rows, starts[1:]), strict=True)
    return [(subject, part) for subject, part in parts if len(part)]


def cut_trials(
    trials: Trials, subject: Subject, runs: list[Array], pipeline: Pipeline, seed: int
) -> Block:
    """Take a subject's loaded runs through the band and the continuous steps, and cut them."""
    start = perf_counter()
    runs, layout = continuous(runs, trials.layout, pipeline, seed)
    data = trials.cut(subject, runs, layout.sfreq, pipeline.window)
    layout = trial_layout(layout, pipeline.window)
    return Block(data, layout, trials.rows[subject], perf_counter() - start)


def continuous(
    runs: list[Array], layout: Layout, pipeline: Pipeline, seed: int
) -> tuple[list[Array], Layout]:
    """Runs after a pipeline's band and its continuous steps."""
    layout = replace(layout, band=pipeline.band)
    if pipeline.band is not None:
        runs = [butterworth(run, layout.sfreq, *pipeline.band) for run in runs]
    for recipe in pipeline.steps[: pipeline.n_continuous]:
        step = recipe.build(layout, seed)
        batches = [step.transform(guarded(recipe, r.reshape(-1, *r.shape[-2:]))) for r in runs]
        runs = [b[0] if run.ndim == 2 else b for run, b in zip(runs, batches, strict=True)]
        layout = layout_after(step, layout, batches[0])
    return runs, layout


def transformed(recipe: Recipe, step: Any, block: Block) -> Block:
    """A block after a step that needs no fitting, or that has had it."""
    start = perf_counter()
    return _after(step, block, step.transform(guarded(recipe, block.data)), start)


def apply_step(recipe: Recipe, block: Block, trials: Trials, seed: int) -> Block:
    """Run a label-free step. A subject-scope one gets each subject's trials on their own."""
    if recipe.scope == "subject" and len(parts := by_subject(trials, block.rows)) > 1:
        return join([apply_step(recipe, block.take(rows), trials, seed) for _, rows in parts])
    step = recipe.build(block.layout, seed)
    result = transformed(recipe, step, block)
    if recipe.scope == "trial" and not recipe.built_in:
        alone, among = (
            np.asarray(step.transform(block.data[-1:].copy())),
            result.data[-result.pieces // block.pieces :],
        )
        if not np.allclose(alone, among, rtol=1e-4, atol=1e-5 * np.abs(among).max()):
            raise ValueError(
                f"{recipe.name} says that its scope is 'trial', but what it gives for a trial "
                "depends on the other trials. Declare the scope 'fitted' or 'subject'"
            )
    return result


def fit_step(
    recipe: Recipe, train: Block, test: Block, labels: Array, groups: Array | None, seed: int
) -> tuple[Block, Block]:
    """Fit a transformer on the training block, and apply it to both."""
    step = recipe.build(train.layout, seed)
    start = perf_counter()
    labels, groups = train.by_piece(labels, groups)
    arguments, keywords = (guarded(recipe, train.data), labels), group_keywords(step, groups)
    if hasattr(step, "fit_transform"):
        output = step.fit_transform(*arguments, **keywords)
    else:
        step.fit(*arguments, **keywords)
        output = step.transform(guarded(recipe, train.data))
    train = _after(step, train, output, start)
    return replace(train, fitted=(*train.fitted, step)), transformed(recipe, step, test)


def guarded(recipe: Recipe, data: Array) -> Array:
    """Other folds share this array, and a user's estimator may work in place."""
    return data if recipe.is_ours else data.copy()


def group_keywords(step: Any, groups: Array | None) -> dict[str, Array | None]:
    return {"groups": groups} if isinstance(step, Step) and step.takes_groups else {}


def _after(step: Any, before: Block, output: Any, start: float) -> Block:
    data = np.asarray(output)
    count, several = len(before.data), isinstance(step, Step) and step.multiplies
    if data.shape[:1] != (count,) and not (several and len(data) and len(data) % count == 0):
        raise ValueError(
            f"{type(step).__name__} turned {count} trials into an array of shape "
            f"{data.shape}. A step must return one row per trial"
        )
    layout = layout_after(step, before.layout, data)
    return Block(data, layout, before.rows, before.seconds + perf_counter() - start, before.fitted)
