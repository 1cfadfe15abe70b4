"""Makes a study's winner from its candidates' predictions on the inner folds.

Accuracy moves in steps of one trial, so the best of many accuracies is mostly luck. Candidates are
therefore compared by a *smooth score*, and the winner may be a *blend*: the mean of the best
few candidates' decision values, each scaled to one spread.

``values`` are decision values (n_classes, n_trials) for the test trials of all inner folds, one
fold after the other. They have only the classes that the study has, and sum to 0 over those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bciexp.dsp import Array
from bciexp.dsp.arrays import safe_divide
from bciexp.dsp.linear_classifiers import best_gain
from bciexp.evaluation.metrics import metric
from bciexp.evaluation.splits import Split
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.prediction import Prediction

# A trial whose margin is the candidate's typical one counts as 0.82 of a hit. A larger factor would
# bring back the steps of accuracy, and a smaller one would let a few large margins decide.
_SHARPNESS = 1.5
_CLEAR_HARM = 2  # standard errors
_TIE = 1e-9


class Unit(NamedTuple):
    """One subject's test trials in one inner fold. ``trials`` are their places in ``values``."""

    split: int
    subject: int
    trials: slice


@dataclass(frozen=True, eq=False)
class Judge:
    """Scores decision values on the inner folds of one study. Every subject counts alike.

    Attributes
    ----------
    classes : the indices of the study's classes among the experiment's
    codes : (n_trials,), each trial's class, as an index into ``classes``
    folds : (n_trials,), the number of each trial's inner fold
    """

    metric: str
    classes: Array
    codes: Array
    folds: Array
    units: Sequence[Unit]

    @classmethod
    def of(cls, trials: Trials, splits: Sequence[Split], metric: str) -> "Judge":
        tested = np.concatenate([split.test for split in splits])
        classes, codes = np.unique(trials.codes[tested], return_inverse=True)
        units: list[Unit] = []
        subject_numbers: dict[object, int] = {}
        for index, split in enumerate(splits):
            for subject, rows in trials.by_subject(split.test):
                start = units[-1].trials.stop if units else 0
                number = subject_numbers.setdefault(subject, len(subject_numbers))
                units.append(Unit(index, number, slice(start, start + len(rows))))
        folds = np.repeat([split.fold for split in splits], [len(split.test) for split in splits])
        return cls(metric, classes, codes, folds, units)

    def values_of(self, predictions: Sequence[Prediction]) -> Array:
        """Join the predictions of the first inner folds, rounded as the storage keeps them."""
        values = np.concatenate([each.decision_values() for each in predictions]).T[self.classes]
        if not np.isfinite(values).all():  # a class that a fold never saw gets the lowest value
            known = values[np.isfinite(values)]
            if not len(known):
                raise ValueError("it gives no finite class scores")
            values = np.nan_to_num(values, nan=known.min(), posinf=known.max(), neginf=known.min())
        return np.asarray(values - values.mean(axis=0), np.float32)

    def metric_of(self, values: Array, predicted: Array | None = None) -> float:
        """Return the metric over the trials that ``values`` has, which may end after any fold.

        ``predicted`` has the experiment's class indices (n_trials,), by default of the top values.
        """
        truth = self.classes[self.codes]
        if predicted is None:
            predicted = self.classes[values.argmax(axis=0)]
        units = [unit for unit in self.units if unit.trials.stop <= len(predicted)]
        if self.metric == "accuracy":
            hits = np.add.reduceat(
                predicted == truth[: len(predicted)], self._starts[: len(units)], dtype=int
            )
            scores = hits / self._sizes[: len(units)]
        else:
            by_class = np.full((len(predicted), self.classes.max() + 1), np.nan)
            # Two classes are ranked by their values, which unlike probabilities never saturate.
            by_class[:, self.classes] = (values if len(values) == 2 else softmax(values, axis=0)).T
            parts = (unit.trials for unit in units)
            scores = np.array(
                [metric(self.metric, truth[p], predicted[p], by_class[p]) for p in parts]
            )
        if np.isnan(scores).any():
            raise ValueError(f"{self.metric} is undefined on an inner fold")
        subjects = [unit.subject for unit in units]
        means = np.bincount(subjects, scores) / np.bincount(subjects)
        return round(float(means.mean()), 12)  # so that equal scores tie, in any order of summing

    def smooth_score(self, values: Array) -> float:
        """Return the mean probability of the true class, once the values have a standard spread.

        It is like an accuracy, and no candidate gains or loses by the scale of its values.
        """
        return round(float(self.smooth_terms(self.levelled(values)) @ self.weights), 12)

    def smooth_by_unit(self, values: Array, split: int) -> dict[int, float]:
        """Return the smooth score of each unit of one inner fold, from that fold's values alone."""
        numbers = [number for number, unit in enumerate(self.units) if unit.split == split]
        parts = [self.units[number].trials for number in numbers]
        whole = np.zeros((len(self.classes), len(self.codes)))
        start, stop = parts[0].start, parts[-1].stop
        whole[:, start:stop] = values
        terms = self.smooth_terms(self.levelled(whole), slice(start, stop))
        return {
            number: float(
                np.average(
                    terms[part.start - start : part.stop - start], weights=self.weights[part]
                )
            )
            for number, part in zip(numbers, parts, strict=True)
        }

    def levelled(self, values: Array) -> Array:
        """ROC AUC ignores an offset, so for that metric remove each unit's mean values."""
        values = np.asarray(values, float)
        if self.metric != "roc_auc":
            return values
        means = np.add.reduceat(values, self._starts, axis=-1) / self._sizes
        return np.asarray(values - means.repeat(self._sizes, axis=-1))

    def smooth_terms(self, values: Array, part: slice = slice(None)) -> Array:
        """Turn `levelled` values (..., n_classes, n_trials) into each trial's smooth score."""
        values, codes = values[..., part], self.codes[part]
        scaled = values * safe_divide(np.asarray(_SHARPNESS), spread(values))[..., None, None]
        margins = scaled - scaled[..., codes, np.arange(len(codes))][..., None, :]
        return np.asarray(1 / np.exp(np.minimum(margins, 50)).sum(axis=-2))

    @cached_property
    def weights(self) -> Array:
        """The trials' weights (n_trials,), of sum 1. Classes count alike, except for accuracy."""
        n_units_of = np.bincount([unit.subject for unit in self.units])
        weights = np.ones(len(self.codes))
        for unit in self.units:
            if self.metric != "accuracy":
                codes = self.codes[unit.trials]
                weights[unit.trials] = 1 / np.bincount(codes)[codes]
            weights[unit.trials] /= weights[unit.trials].sum() * n_units_of[unit.subject]
        return weights / len(n_units_of)

    @cached_property
    def _starts(self) -> Array:
        return np.array([unit.trials.start for unit in self.units])

    @cached_property
    def _sizes(self) -> Array:
        return np.diff([*self._starts, len(self.codes)])


def spread(values: Array) -> Array:
    """Return the typical difference of two classes' values, from (..., n_classes, n_trials)."""
    return np.asarray(np.sqrt(2 * (values**2).sum(axis=-2).mean(axis=-1) / (values.shape[-2] - 1)))


class Selection(NamedTuple):
    """What `select` has found.

    Attributes
    ----------
    shares : (n_candidates,), each one's part in the winner, of sum 1
    factors : (n_candidates,), the weights that turn their decision values into the winner's
    score : the winner's metric on the inner folds
    corrected_score : that score, less the luck of having been selected
    held_out : for each inner fold, the values of the winner of the other folds
    """

    shares: Array
    factors: Array
    score: float
    corrected_score: float
    held_out: Array


def select(
    judge: Judge,
    values: Array,
    keep: int,
    *,
    has_default: bool,
    unseen: Callable[[int, int], Array | None] = lambda candidate, fold: None,
) -> Selection:
    """Choose a winner of up to ``keep`` members among candidates (n_candidates, n_classes, n).

    With ``has_default``, the first candidate wins unless choosing another can be shown to pay: on
    each inner fold in turn, with the choice made on the others. Ties go to the earlier candidate.

    A candidate may itself have been made with an inner fold's labels. ``unseen`` then gives the
    values for that fold of the candidate that would have been made without them.
    """
    levelled = judge.levelled(values)
    scales = safe_divide(np.ones(len(values)), spread(levelled))
    standard = levelled * scales[:, None, None]
    terms = judge.smooth_terms(standard)

    def blend(shares: Array) -> Array:
        members = np.flatnonzero(shares)
        return np.tensordot((shares * scales)[members], values[members], 1)

    shares = _shares(judge, standard, terms, judge.weights, keep)
    blended = blend(shares)
    cross_chosen, held_out = blended.copy(), blended.copy()
    folds = np.unique(judge.folds).tolist()
    for fold in folds if len(folds) > 1 else ():
        is_out = judge.folds == fold
        others = _shares(judge, standard, terms, judge.weights * ~is_out, keep)
        cross_chosen[:, is_out] = held_out[:, is_out] = blend(others)[:, is_out]
        for member in np.flatnonzero(others).tolist():
            if (fair := unseen(member, fold)) is not None:
                change = fair - values[member][:, is_out]
                held_out[:, is_out] += others[member] * scales[member] * change

    # Each inner fold trains the others' models, so the folds share their luck, and a fold that did
    # not choose still has about half of it. Two folds share nearly all.
    score, held_out_score = judge.metric_of(blended), judge.metric_of(held_out)
    luck = max(score - judge.metric_of(cross_chosen), 0)
    corrected = held_out_score - (2 if len(folds) == 2 else 1) * luck
    if has_default and judge.smooth_score(held_out) <= terms[0] @ judge.weights + _TIE:
        shares = np.eye(len(values))[0]
        score = judge.metric_of(values[0])
        # The default has then won one comparison only, and half of its lead may be luck.
        corrected = (score + held_out_score) / 2

    # One factor for all members makes the blend's probabilities fit the inner folds.
    gain = 1.0
    if np.count_nonzero(shares) > 1:
        one_hot = np.eye(len(judge.classes))[judge.codes]
        gain = best_gain(blended.T, one_hot, judge.weights * len(one_hot))[1] or 1.0
    return Selection(shares, gain * shares * scales, score, min(corrected, score), held_out)


def _shares(judge: Judge, standard: Array, terms: Array, weights: Array, keep: int) -> Array:
    """Give equal shares to the best candidates: to as many as do not clearly harm the blend.

    Fitted weights, as of a greedy ensemble selection, follow the noise of a few dozen trials.
    """
    ranked = np.argsort(-(terms @ weights).round(12), kind="stable")[:keep]
    if (is_varied := spread(standard[ranked]) > 0).any():  # constant values would add nothing
        ranked = ranked[is_varied]
    blends = judge.smooth_terms(np.cumsum(standard[ranked], axis=0))  # of the best 1, 2, 3...
    losses = blends[(blends @ weights).argmax()] - blends
    mean_losses = losses @ weights
    errors = np.sqrt((losses - mean_losses[:, None] / weights.sum()) ** 2 @ weights**2)
    n_members = np.flatnonzero(mean_losses <= _CLEAR_HARM * errors + _TIE)[-1] + 1
    shares = np.zeros(len(standard))
    shares[ranked[:n_members]] = 1 / n_members
    return shares
