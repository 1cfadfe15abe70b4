"""From the class scores of windows to commands."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from bciexp.dsp import Array
from bciexp.online.rule import Rule
from bciexp.online.trace import Trace

IDLE = -1
"""In place of a class's position: no command, or no task."""


def evidence_of(trace: Trace, rule: Rule) -> Array:
    """(n_windows, n_classes), each row summing to 1: the softmax of the last windows' mean logits.

    For probabilities that is their geometric mean. Windows from before a marker or a gap count as
    undecided, so strong evidence passes a threshold after few windows, and weak after more.
    """
    is_untrained, n_gathered = np.isneginf(trace.logits), rule.n_gathered
    logits = np.where(trace.is_usable[:, None] & ~is_untrained, trace.logits, 0.0)
    total = logits.copy()
    for lag in range(1, min(n_gathered, len(trace))):
        total[lag:] += np.where(trace.ages[lag:, None] >= lag, logits[:-lag], 0.0)
    mean = total / (n_gathered * rule.temperature)
    mean[is_untrained & ~is_untrained.all(axis=1, keepdims=True)] = -np.inf
    return np.asarray(softmax(mean, axis=1))


def leading_classes(trace: Trace, evidence: Array, idle: int) -> tuple[Array, Array]:
    """Each window's leading class (n_windows,) and confidence (n_windows,): its share of evidence.

    That is 0 where no threshold should let it pass: for the ``idle`` class, in a tie, and
    where the signal is not usable.
    """
    codes, (second, first) = evidence.argmax(axis=1), np.sort(evidence, axis=1)[:, -2:].T
    return codes, np.where(trace.is_usable & (codes != idle) & (first > second), first, 0.0)


def states_of(codes: Array, confidences: Array, threshold: float) -> Array:
    """(n_windows,): the leading class where its confidence passes the threshold, else `IDLE`."""
    return np.where(confidences > threshold, codes, IDLE)


def idle_code(rule: Rule, classes: Sequence[str]) -> int:
    return IDLE if rule.idle is None else classes.index(rule.idle)


class Trigger:
    """Gives a command once a state has lasted the dwell time, outside the refractory period.

    A state gives one command however long it lasts, and a marker gives one at most.
    """

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._state, self._n_held, self._has_fired, self._last = IDLE, 0, False, -math.inf

    def commands(self, trace: Trace, states: Array) -> Array:
        """For the next windows and their states (n_windows,), a class or `IDLE` (n_windows,)."""
        found, rule = np.full(len(trace), IDLE), self._rule
        n_dwell_windows, refractory = rule.n_dwell_windows, rule.refractory - 1e-9
        rows = zip(states.tolist(), trace.times.tolist(), trace.ages.tolist(), strict=True)
        for index, (state, time, age) in enumerate(rows):
            if age and state == self._state:
                self._n_held += 1
            else:
                self._state, self._n_held = state, 0
                self._has_fired &= rule.cued and age > 0
            is_ready = state != IDLE and not self._has_fired and self._n_held >= n_dwell_windows
            if is_ready and time - self._last >= refractory:
                found[index], self._has_fired, self._last = state, True, time
        return found
