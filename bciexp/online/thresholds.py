"""Choosing a rule's threshold, and any searched times, on training runs that were replayed.

`fold_replay.py` replays those runs, and calls `chosen_rule`. This file also chooses the rule's
temperature, and moves a chosen threshold when a pipeline has learnt a new person's labels.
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

_N_THRESHOLDS = 60  # that `auto` tries
_CALIBRATION_FOLDS = 3
# A margin is the lead of the best class over the next, in log odds. From 37 on, the best class's
# probability rounds to 1, and no threshold could tell such windows apart.
_LARGEST_MARGIN = 15.0


def chosen_rule(replay: Replay, training: Replayed) -> Rule:
    """Return the rule with the most hits among those with few enough false commands.

    If none has few enough, it is the one with the fewest. Among equally good rules it is the middle
    one, which is furthest from those that do worse.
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
            rank = (1, n_hits, -n_false) if n_false <= n_allowed else (0, -n_false, n_hits)
            rules_by_rank.setdefault(rank, []).append(rule)
    best = rules_by_rank[max(rules_by_rank)]
    rule = best[len(best) // 2]
    if len(training.commands) != 2:
        return rule
    return replace(rule, gain=_fitted_gain(evaluators(training, rule)))


def threshold_after_calibration(
    threshold: float,
    walk: Walk,
    general: FittedPipeline,
    rows: Rows,
    calibrate: Callable[[Rows], FittedPipeline],
) -> float:
    """Move the threshold of the ``general`` pipeline, for when it has learnt a person's ``rows``.

    Calibration trials hold no idle time in which to count false commands. So the threshold's log
    odds grow by as much as calibration makes the pipeline surer of trials that it has not learnt.
    That is measured on a third of the rows at a time, after ``calibrate`` on the rest.
    """
    variance_before = variance_after = 0.0
    by_time = rows.index[rows.in_time_order()]
    for held_out in np.array_split(by_time, min(_CALIBRATION_FOLDS, len(rows))):
        learnt = rows.only(np.setdiff1d(rows.index, held_out))
        if not len(learnt):
            continue
        tested = Rows(rows.source, np.sort(held_out), "test")
        with suppress(ValueError):  # the learnt trials may be too few for a step
            before = walk.predict(with_starting_references(walk, general, learnt), tested)
            after = walk.predict(calibrate(learnt), tested)
            variance_before += _logit_variance(before)
            variance_after += _logit_variance(after)
    if not (0 < threshold < 1 and variance_before and variance_after):
        return threshold
    undecided = logit(1 / len(general.trained or rows.source.classes))
    margin = (logit(threshold) - undecided) * np.sqrt(variance_after / variance_before)
    return float(expit(undecided + min(margin, 2 * _LARGEST_MARGIN)))


def temperature_of(runs: Sequence[ReplayedRun]) -> float:
    """Return the divisor of one fit's logits that leaves 1% of them above the largest margin."""
    logits = np.sort(np.vstack([run.trace.logits for run in runs]), axis=1)
    margins = np.diff(logits[np.isfinite(logits[:, -2]), -2:])
    if not len(margins):
        return 1.0
    return float(np.quantile(margins, 0.99)) / _LARGEST_MARGIN or 1.0


def with_temperature(runs: Sequence[ReplayedRun]) -> list[ReplayedRun]:
    """Divide the logits of one fit's runs by that fit's temperature."""
    temperature = temperature_of(runs)
    return [
        replace(run, trace=replace(run.trace, logits=run.trace.logits / temperature))
        for run in runs
    ]


def _logit_variance(prediction: Prediction) -> float:
    """Measure how sure a prediction is: the variance across classes, summed over its trials."""
    logits = logits_of(prediction)
    return float(logits[:, np.isfinite(logits).all(axis=0)].var(axis=1).sum())


def _fitted_gain(runs: Sequence[CommandEvaluator]) -> float:
    """Fit `Rule.gain` by least squares against the task in progress. A useless decoder gets 0."""
    products = squares = 0.0
    for run in runs:
        assert run.truth is not None
        classes = run.truth.at(run.trace.times)
        is_known = classes != UNKNOWN
        control = run.control()[is_known]
        products += control @ run.wanted_control(classes[is_known])
        squares += control @ control
    return max(float(products / squares), 0.0) if squares else 0.0
