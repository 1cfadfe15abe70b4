"""Choosing the threshold, and any searched times, on replayed training runs."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from bciexp.online.judging import Judge, judges, thresholds_along
from bciexp.online.options import Replay
from bciexp.online.passage import Passage, Replayed
from bciexp.online.rule import Rule
from bciexp.online.truth import UNKNOWN

_THRESHOLDS = 60
_LONGEST_LEAD = 15.0  # in log odds. From 37 on, a share is 1 to the last bit.


def chosen_rule(replay: Replay, training: Replayed) -> Rule:
    """The one with the most hits among those with few enough false commands.

    If none has few enough, it is the one with the fewest. Of equal ones it is the middle one,
    which is furthest from those that fail.
    """
    ranked: dict[tuple[float, ...], list[Rule]] = {}
    for gather in replay.values("gather"):
        each = judges(training, gathering := replace(training.rule, gather=gather))
        allowed = replay.false_per_minute * sum(judge.minutes() for judge in each)
        strengths = (judge.strengths for judge in each)
        thresholds = replay.values("threshold") or thresholds_along(strengths, _THRESHOLDS)
        timings = replay.values("dwell"), replay.values("refractory")
        for dwell, refractory, threshold in product(*timings, sorted(thresholds)):
            rule = replace(gathering, dwell=dwell, refractory=refractory, threshold=threshold)
            n_hits, n_false = np.sum([judge.counts(rule) for judge in each], axis=0).tolist()
            rank = (1, n_hits, -n_false) if n_false <= allowed else (0, -n_false, n_hits)
            ranked.setdefault(rank, []).append(rule)
    best = ranked[max(ranked)]
    rule = best[len(best) // 2]
    if len(training.commands) != 2:
        return rule
    return replace(rule, gain=_gain(judges(training, rule)))


def temperature_of(passages: Sequence[Passage]) -> float:
    """Of one fit. It is above 1 if over a hundredth of the windows are all but certain."""
    weights = np.sort(np.vstack([own.trace.weights for own in passages]), axis=1)
    leads = np.diff(weights[np.isfinite(weights[:, -2]), -2:])
    return (float(np.quantile(leads, 0.99)) / _LONGEST_LEAD or 1.0) if len(leads) else 1.0


def tempered(passages: Sequence[Passage]) -> list[Passage]:
    """Those of one fit, with its temperature in their weights."""
    temperature = temperature_of(passages)
    return [
        replace(own, trace=replace(own.trace, weights=own.trace.weights / temperature))
        for own in passages
    ]


def _gain(each: Sequence[Judge]) -> float:
    """By least squares against the task in progress. A decoder that knows nothing gets 0."""
    products = squares = 0.0
    for judge in each:
        assert judge.truth is not None
        classes = judge.truth.at(judge.trace.times)
        control = judge.control()[classes != UNKNOWN]
        products += control @ judge.wanted_control(classes[classes != UNKNOWN])
        squares += control @ control
    return max(float(products / squares), 0.0) if squares else 0.0
