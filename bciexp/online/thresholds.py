"""Tuning a `Rule`, the threshold and timing that turn class scores into commands.

`chosen_rule` tries candidate rules on replayed training runs. This module also chooses the softmax
temperature, and rescales a threshold once a pipeline is calibrated with a new person's labels. A
`Walk` runs a pipeline on the trials that `Rows` selects.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import expit, logit

from bciexp.online.command_scores import CommandEvaluator, evaluators, thresholds_along
from bciexp.online.commands import logits_of
from bciexp.online.replay import UNKNOWN, Replayed, ReplayedRun
from bciexp.online.rule import Replay, Rule
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.personalisation import with_starting_references
from bciexp.pipeline.prediction import Prediction
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.walk import Walk

_N_THRESHOLDS = 60  # the number of candidates for `threshold: auto`
_CALIBRATION_FOLDS = 3
# A margin is the lead of the best class over the next, in log odds. From about 37, the probability
# rounds to 1 and no threshold can separate windows, so margins are kept well below that.
_LARGEST_MARGIN = 15.0
_MARGIN_QUANTILE = 0.99  # the temperature scales this quantile of the margins to `_LARGEST_MARGIN`


def chosen_rule(replay: Replay, training: Replayed) -> Rule:
    """Return the rule with the most hits among those with few enough false commands.

    If no rule has few enough, return the one with the fewest. Among ties, the middle candidate is
    chosen, as it is furthest from the rules that do worse.
    """
    rules_by_rank: dict[tuple[float, ...], list[Rule]] = {}
    for gather in replay.values("gather"):
        base = replace(training.rule, gather=gather)
        runs = evaluators(training, base)
        n_allowed = replay.false_per_minute * sum(run.minutes() for run in runs)
        confidences = (run.confidences for run in runs)
        thresholds = replay.values("threshold") or thresholds_along(confidences, _N_THRESHOLDS)
        settings = product(replay.values("dwell"), replay.values("refractory"), sorted(thresholds))
        for dwell, refractory, threshold in settings:
            rule = replace(base, dwell=dwell, refractory=refractory, threshold=threshold)
            n_hits, n_false = np.sum([run.counts(rule) for run in runs], axis=0).tolist()
            is_acceptable = n_false <= n_allowed
            rank = (1, n_hits, -n_false) if is_acceptable else (0, -n_false, n_hits)
            rules_by_rank.setdefault(rank, []).append(rule)
    best = rules_by_rank[max(rules_by_rank)]
    rule = best[len(best) // 2]
    if len(training.commands) != 2:  # the gain scales the difference between two commands
        return rule
    return replace(rule, gain=_fitted_gain(evaluators(training, rule)))


def threshold_after_calibration(
    threshold: float,
    walk: Walk,
    general: FittedPipeline,
    rows: Rows,
    calibrate: Callable[[Rows], FittedPipeline],
) -> float:
    """Rescale the threshold of the uncalibrated ``general`` pipeline, for calibration on ``rows``.

    Calibration trials have no idle time in which to count false commands. So the threshold's log
    odds above chance are scaled by the ratio of the logits' spread after and before ``calibrate``.
    The spread is measured by cross-validation on the rows.
    """
    variance_before = variance_after = 0.0
    by_time = rows.index[rows.in_time_order()]
    for held_out in np.array_split(by_time, min(_CALIBRATION_FOLDS, len(rows))):
        train = rows.only(np.setdiff1d(rows.index, held_out))
        if not len(train):
            continue
        tested = Rows(rows.source, np.sort(held_out), "test")
        with suppress(ValueError):  # the training trials may be too few for a step
            before = walk.predict(with_starting_references(walk, general, train), tested)
            after = walk.predict(calibrate(train), tested)
            variance_before += _logit_variance(before)
            variance_after += _logit_variance(after)
    if not (0 < threshold < 1 and variance_before and variance_after):
        return threshold
    chance = logit(1 / len(general.trained or rows.source.classes))
    margin = (logit(threshold) - chance) * np.sqrt(variance_after / variance_before)
    return float(
        expit(chance + min(margin, 2 * _LARGEST_MARGIN))
    )  # capped so that it stays below 1


def temperature_of(runs: Sequence[ReplayedRun]) -> float:
    """Return the divisor of one fit's logits that leaves 1% of the margins above the largest."""
    logits = np.sort(np.vstack([run.trace.logits for run in runs]), axis=1)
    top_two = logits[np.isfinite(logits[:, -2]), -2:]  # untrained classes have -inf
    margins = np.diff(top_two)
    if not len(margins):
        return 1.0
    temperature = float(np.quantile(margins, _MARGIN_QUANTILE)) / _LARGEST_MARGIN
    return temperature or 1.0


def with_temperature(runs: Sequence[ReplayedRun]) -> list[ReplayedRun]:
    """Divide the logits of one fit's runs by that fit's temperature."""
    temperature = temperature_of(runs)
    return [
        replace(run, trace=replace(run.trace, logits=run.trace.logits / temperature))
        for run in runs
    ]


def _logit_variance(prediction: Prediction) -> float:
    """Measure confidence as the logits' variance across classes, summed over the trials."""
    logits = logits_of(prediction)
    return float(logits[:, np.isfinite(logits).all(axis=0)].var(axis=1).sum())


def _fitted_gain(runs: Sequence[CommandEvaluator]) -> float:
    """Fit the factor from the two commands' difference in evidence to the target (-1, 0 or 1).

    It is the least-squares slope, or 0 if that is negative.
    """
    products = squares = 0.0
    for run in runs:
        assert run.truth is not None
        classes = run.truth.at(run.trace.times)
        is_known = classes != UNKNOWN
        control = run.control()[is_known]
        products += control @ run.wanted_control(classes[is_known])
        squares += control @ control
    return max(float(products / squares), 0.0) if squares else 0.0
