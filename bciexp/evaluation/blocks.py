"""Trials on their way through a pipeline, and the one place where a step meets them.

Scopes are enforced here: only `fit_step` and `classify` hand out labels, and only training labels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, Self

import numpy as np

from bciexp.datasets.base import Subject
from bciexp.dsp import Array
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
    start, layout = perf_counter(), replace(trials.layout, band=pipeline.band)
    runs = trials.filter(runs, pipeline.band)
    for recipe in pipeline.steps[: pipeline.n_continuous]:
        step = recipe.build(layout, seed)
        batches = [
            step.transform(_guarded(recipe, run.reshape(-1, *run.shape[-2:]))) for run in runs
        ]
        runs = [
            batch[0] if run.ndim == 2 else batch for run, batch in zip(runs, batches, strict=True)
        ]
        layout = layout_after(step, layout, batches[0])
    data = trials.cut(subject, runs, layout.sfreq, pipeline.window)
    layout = trial_layout(layout, pipeline.window)
    return Block(data, layout, trials.rows[subject], perf_counter() - start)


def apply_step(recipe: Recipe, block: Block, trials: Trials, seed: int) -> Block:
    """Run a label-free step. A subject-scope one gets each subject's trials on their own."""
    if recipe.scope == "subject" and len(parts := by_subject(trials, block.rows)) > 1:
        return join([apply_step(recipe, block.take(rows), trials, seed) for _, rows in parts])
    start = perf_counter()
    step = recipe.build(block.layout, seed)
    result = _after(step, block, step.transform(_guarded(recipe, block.data)), start)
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
    arguments, keywords = (_guarded(recipe, train.data), labels), _groups(step, groups)
    if hasattr(step, "fit_transform"):
        output = step.fit_transform(*arguments, **keywords)
    else:
        step.fit(*arguments, **keywords)
        output = step.transform(_guarded(recipe, train.data))
    train = _after(step, train, output, start)
    start = perf_counter()
    test = _after(step, test, step.transform(_guarded(recipe, test.data)), start)
    return replace(train, fitted=(*train.fitted, step)), test


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a pipeline says of a fold's test trials.

    Attributes
    ----------
    predicted : (n_test,), positions in the experiment's classes
    scores : (n_test, n_classes), probabilities or decision values; NaN where there are none
    channels : the channels that reached the last step
    n_train : the training trials that no step rejected
    fitted : the fitted steps, with the classifier last; they stay in the process that fitted them
    """

    predicted: Array
    scores: Array
    fit_s: float
    predict_s: float
    channels: tuple[str, ...]
    n_train: int
    fitted: tuple[Any, ...] = ()


def classify(
    recipe: Recipe,
    train: Block,
    test: Block,
    labels: Array,
    groups: Array | None,
    seed: int,
    classes: Sequence[str],
) -> Prediction:
    """Fit the last step on the training block, and predict the test block."""
    model = recipe.build(train.layout, seed)
    start = perf_counter()
    labels, groups = train.by_piece(labels, groups)
    model.fit(_guarded(recipe, train.data), labels, **_groups(model, groups))
    fitted = perf_counter()
    predicted = np.asarray(model.predict(_guarded(recipe, test.data)))
    fit_s, predict_s = train.seconds + fitted - start, test.seconds + perf_counter() - fitted
    matches = predicted.astype(str).reshape(-1, 1) == np.asarray(classes)
    if predicted.shape != test.data.shape[:1] or not matches.any(axis=1).all():
        raise ValueError(
            f"{recipe.name} must predict one of the labels {list(classes)} for each of "
            f"{len(test.data)} trials, but gave {predicted.size} values like {predicted.flat[0]}"
        )
    scores = _class_scores(model, _guarded(recipe, test.data), labels, classes)
    votes, scores = test.by_trial(matches), test.by_trial(scores)
    if test.pieces > 1 and not np.isnan(scores).all():
        votes = np.nan_to_num(scores, nan=-np.inf)
    channels, steps = test.layout.channels, (*train.fitted, model)
    return Prediction(
        votes.argmax(axis=1), scores, fit_s, predict_s, channels, len(train.rows), steps
    )


def _class_scores(model: Any, X: Array, labels: Array, classes: Sequence[str]) -> Array:
    scores = np.full((len(X), len(classes)), np.nan)
    if hasattr(model, "predict_proba"):
        known = np.asarray(model.predict_proba(X))
    elif hasattr(model, "decision_function"):
        known = np.asarray(model.decision_function(X))
        known = np.stack([-known, known], axis=1) if known.ndim == 1 else known
    else:
        return scores
    order = model.classes_ if hasattr(model, "classes_") else np.unique(labels)
    scores[:, [list(classes).index(str(label)) for label in order]] = known
    return scores


def _guarded(recipe: Recipe, data: Array) -> Array:
    """Other folds share this array, and a user's estimator may work in place."""
    return data if recipe.built_in else data.copy()


def _groups(step: Any, groups: Array | None) -> dict[str, Array | None]:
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
