"""Choosing the threshold, and any searched times, on replayed training runs."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import expit, logit

from bciexp.online.metrics import CommandEvaluator, evaluators, thresholds_along
from bciexp.online.options import Replay
from bciexp.online.replayed import Replayed, ReplayedRun
from bciexp.online.rule import Rule
from bciexp.online.trace import logits_of
from bciexp.online.truth import UNKNOWN
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.personalisation import with_starting_references
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.walk import Walk

_N_THRESHOLDS, _CALIBRATION_FOLDS = 60, 3
# Of the best class over the next, in log odds. From 37 on, its probability rounds to 1.
_LARGEST_MARGIN = 15.0


def chosen_rule(replay: Replay, training: Replayed) -> Rule:
    """The rule with the most hits among those with few enough false commands.

    If none has few enough, it is the one with the fewest. Of equal ones it is the middle one,
    which is furthest from those that fail.
    """
    ranked: dict[tuple[float, ...], list[Rule]] = {}
    for gather in replay.values("gather"):
        of_runs = evaluators(training, base := replace(training.rule, gather=gather))
        allowed = replay.false_per_minute * sum(evaluator.minutes() for evaluator in of_runs)
        confidences = (evaluator.confidences for evaluator in of_runs)
        thresholds = replay.values("threshold") or thresholds_along(confidences, _N_THRESHOLDS)
        timings = replay.values("dwell"), replay.values("refractory")
        for dwell, refractory, threshold in product(*timings, sorted(thresholds)):
            rule = replace(base, dwell=dwell, refractory=refractory, threshold=threshold)
            counts = [evaluator.counts(rule) for evaluator in of_runs]
            n_hits, n_false = np.sum(counts, axis=0).tolist()
            rank = (1, n_hits, -n_false) if n_false <= allowed else (0, -n_false, n_hits)
            ranked.setdefault(rank, []).append(rule)
    best = ranked[max(ranked)]
    rule = best[len(best) // 2]
    if len(training.commands) != 2:
        return rule
    return replace(rule, gain=_gain(evaluators(training, rule)))


def threshold_after(
    threshold: float,
    walk: Walk,
    general: FittedPipeline,
    rows: Rows,
    calibrate: Callable[[Rows], FittedPipeline],
) -> float:
    """The threshold for the ``general`` pipeline once it has learnt one person's labelled rows.

    Those hold no idle time to count false commands in. So the threshold's log odds grow by as much
    as calibration makes the pipeline surer of trials that it has not learnt, a third at a time.
    """
    spreads, n_classes = np.zeros(2), len(general.trained or rows.source.classes)
    for part in np.array_split(
        rows.index[rows.in_time_order()], min(_CALIBRATION_FOLDS, len(rows))
    ):
        if not len(learnt := np.setdiff1d(rows.index, part)):
            continue
        tested, known = Rows(rows.source, np.sort(part), "test"), rows.only(learnt)
        with suppress(ValueError):  # the rest may be too few for a step
            fits = with_starting_references(walk, general, known), calibrate(known)
            logits = [logits_of(walk.predict(fitted, tested)) for fitted in fits]
            spreads += [x[:, np.isfinite(x).all(axis=0)].var(axis=1).sum() for x in logits]
    if not (0 < threshold < 1 and spreads.all()):
        return threshold
    undecided = logit(1 / n_classes)
    margin = (logit(threshold) - undecided) * np.sqrt(spreads[1] / spreads[0])
    return float(expit(undecided + min(margin, 2 * _LARGEST_MARGIN)))


def temperature_of(runs: Sequence[ReplayedRun]) -> float:
    """What scales one fit's logits so that 1% of its windows have over the largest margin."""
    logits = np.sort(np.vstack([run.trace.logits for run in runs]), axis=1)
    margins = np.diff(logits[np.isfinite(logits[:, -2]), -2:])
    return (float(np.quantile(margins, 0.99)) / _LARGEST_MARGIN or 1.0) if len(margins) else 1.0


def with_temperature(runs: Sequence[ReplayedRun]) -> list[ReplayedRun]:
    """The runs of one fit, with their logits divided by that fit's temperature."""
    temperature = temperature_of(runs)
    return [
        replace(run, trace=replace(run.trace, logits=run.trace.logits / temperature))
        for run in runs
    ]


def _gain(of_runs: Sequence[CommandEvaluator]) -> float:
    """`Rule.gain`, by least squares against the task in progress. A useless decoder gets 0."""
    products = squares = 0.0
    for evaluator in of_runs:
        assert evaluator.truth is not None
        classes = evaluator.truth.at(evaluator.trace.times)
        control = evaluator.control()[classes != UNKNOWN]
        products += control @ evaluator.wanted_control(classes[classes != UNKNOWN])
        squares += control @ control
    return max(float(products / squares), 0.0) if squares else 0.0
