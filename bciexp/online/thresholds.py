"""Tuning a `Rule`, the threshold and timing that turn class scores into commands.

`chosen_rule` tries candidate rules on replayed training runs. This module also chooses the softmax
temperature, and rescales a threshold once a pipeline is calibrated with a new person's labels.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import expit, logit

from bciexp.online.command_scores import CommandEvaluator, evaluators, thresholds_along
from bciexp.online.commands import logits_of
from bciexp.online.replay import UNKNOWN, Replayed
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


def chosen_rule(settings: Replay, training: Replayed) -> Rule:
    """Return the rule with the most hits among those with few enough false commands.

    If no rule has few enough, return the one with the fewest. Among ties, the middle candidate is
    chosen, as it is furthest from the rules that do worse.

    ``settings`` is the experiment's ``replay`` section, which lists the values to try.
    """
    rules_by_rank: dict[tuple[float, ...], list[Rule]] = {}
    for gather in settings.values("gather"):
        base = replace(training.rule, gather=gather)
        run_evaluators = evaluators(training, base)
        most_false = settings.false_per_minute * sum(run.minutes() for run in run_evaluators)
        confidences = (run.confidences for run in run_evaluators)
        # `threshold: auto` lists no values, so quantiles of the confidences are tried.
        thresholds = settings.values("threshold") or thresholds_along(confidences, _N_THRESHOLDS)
        dwells, refractories = settings.values("dwell"), settings.values("refractory")
        for dwell, refractory, threshold in product(dwells, refractories, sorted(thresholds)):
            rule = replace(base, dwell=dwell, refractory=refractory, threshold=threshold)
            n_hits, n_false = np.sum([run.counts(rule) for run in run_evaluators], axis=0).tolist()
            is_acceptable = n_false <= most_false
            # Tuples compare from the left, so any acceptable rule outranks every other rule.
            rank = (1, n_hits, -n_false) if is_acceptable else (0, -n_false, n_hits)
            rules_by_rank.setdefault(rank, []).append(rule)
    tied_best = rules_by_rank[max(rules_by_rank)]
    rule = tied_best[len(tied_best) // 2]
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
    """Rescale a threshold tuned for the uncalibrated pipeline, to suit the calibrated one.

    Calibration trials have no idle time in which to count false commands. So the threshold's log
    odds above chance are scaled by how much calibration changes the logits' standard deviation, as
    measured by cross-validation on the calibration trials.

    Parameters
    ----------
    general : the uncalibrated pipeline
    rows : the calibration trials
    calibrate : calibrates ``general`` on some of those trials
    """
    variance_before = variance_after = 0.0
    by_time = rows.index[rows.in_time_order()]
    for held_out in np.array_split(by_time, min(_CALIBRATION_FOLDS, len(rows))):
        train = rows.only(np.setdiff1d(rows.index, held_out))
        if not len(train):
            continue
        tested = Rows(rows.source, np.sort(held_out), "test")
        with suppress(ValueError):  # the training trials may be too few for a step
            # Even uncalibrated, adaptive steps start from the person's unlabelled trials.
            before = walk.predict(with_starting_references(walk, general, train), tested)
            after = walk.predict(calibrate(train), tested)
            variance_before += _logit_variance(before)
            variance_after += _logit_variance(after)
    if not (0 < threshold < 1 and variance_before and variance_after):
        return threshold
    n_classes = len(general.trained or rows.source.classes)
    chance = logit(1 / n_classes)
    above_chance = (logit(threshold) - chance) * np.sqrt(variance_after / variance_before)
    capped = min(above_chance, 2 * _LARGEST_MARGIN)  # so that the threshold does not round to 1
    return float(expit(chance + capped))


def temperature_of(replayed: Replayed) -> float:
    """Return the divisor of the logits after which only 1% of margins exceed `_LARGEST_MARGIN`."""
    logits = np.sort(np.vstack([run.trace.logits for run in replayed.runs]), axis=1)
    top_two = logits[np.isfinite(logits[:, -2]), -2:]  # untrained classes have -inf
    if not len(top_two):
        return 1.0
    return float(np.quantile(np.diff(top_two), 0.99)) / _LARGEST_MARGIN or 1.0


def with_temperature(replayed: Replayed) -> Replayed:
    """Divide the logits of all the runs by their `temperature_of`."""
    temperature = temperature_of(replayed)
    runs = [
        replace(run, trace=replace(run.trace, logits=run.trace.logits / temperature))
        for run in replayed.runs
    ]
    return replace(replayed, runs=runs)


def _logit_variance(prediction: Prediction) -> float:
    """Measure confidence as the logits' variance across classes, summed over the trials."""
    logits = logits_of(prediction)
    return float(logits[:, np.isfinite(logits).all(axis=0)].var(axis=1).sum())


def _fitted_gain(run_evaluators: Sequence[CommandEvaluator]) -> float:
    """Fit the gain of the continuous control signal, for two commands.

    The signal is the difference between the commands' pooled scores, and its target is -1, 1, or 0
    when idle. The gain is the least-squares slope through the origin, or 0 if that is negative.
    """
    products = squares = 0.0
    for run in run_evaluators:
        assert run.truth is not None
        classes = run.truth.at(run.trace.times)
        is_known = classes != UNKNOWN
        control = run.control()[is_known]
        products += control @ run.wanted_control(classes[is_known])
        squares += control @ control
    return max(float(products / squares), 0.0) if squares else 0.0
