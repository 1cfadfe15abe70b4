"""The last step of a fold: from features to labels and class scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from bciexp.dsp import Array
from bciexp.evaluation.blocks import Block, group_keywords, guarded
from bciexp.steps.recipe import Recipe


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
    model.fit(guarded(recipe, train.data), labels, **group_keywords(model, groups))
    fit_s = train.seconds + perf_counter() - start
    predicted, scores, seconds = judge(recipe, model, test, labels, classes)
    steps, predict_s = (*train.fitted, model), test.seconds + seconds
    channels = test.layout.channels
    return Prediction(predicted, scores, fit_s, predict_s, channels, len(train.rows), steps)


def judge(
    recipe: Recipe, model: Any, block: Block, trained: Array, classes: Sequence[str]
) -> tuple[Array, Array, float]:
    """Each trial's class and class scores by a fitted classifier, and the time for the classes."""
    start = perf_counter()
    predicted = np.asarray(model.predict(guarded(recipe, block.data)))
    seconds = perf_counter() - start
    matches = predicted.astype(str).reshape(-1, 1) == np.asarray(classes)
    if predicted.shape != block.data.shape[:1] or not matches.any(axis=1).all():
        raise ValueError(
            f"{recipe.name} must predict one of the labels {list(classes)} for each of "
            f"{len(block.data)} trials, but gave {predicted.size} values like {predicted.flat[0]}"
        )
    scores = block.by_trial(_class_scores(model, guarded(recipe, block.data), trained, classes))
    votes = block.by_trial(matches)
    if block.pieces > 1 and not np.isnan(scores).all():
        votes = np.nan_to_num(scores, nan=-np.inf)
    return votes.argmax(axis=1), scores, seconds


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
