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
    """(n_windows, n_classes), each row summing to 1: the softmax of the last windows' mean weights.

    For probabilities that is their geometric mean. Windows from before a marker or a gap count as
    undecided, so strong evidence passes a threshold after few windows, and weak after more.
    """
    is_unknown, n_gathered = np.isneginf(trace.weights), rule.n_gathered
    weights = np.where(trace.is_sound[:, None] & ~is_unknown, trace.weights, 0.0)
    total = weights.copy()
    for lag in range(1, min(n_gathered, len(trace))):
        total[lag:] += np.where(trace.ages[lag:, None] >= lag, weights[:-lag], 0.0)
    mean = total / (n_gathered * rule.temperature)
    mean[is_unknown & ~is_unknown.all(axis=1, keepdims=True)] = -np.inf
    return np.asarray(softmax(mean, axis=1))


def leaders(trace: Trace, evidence: Array, idle: int) -> tuple[Array, Array]:
    """Each window's leading class (n_windows,), and its share of the evidence (n_windows,).

    The share is 0 where no threshold should let it pass: for the ``idle`` class, in a tie, and
    where the signal is unsound.
    """
    codes, (second, first) = evidence.argmax(axis=1), np.sort(evidence, axis=1)[:, -2:].T
    return codes, np.where(trace.is_sound & (codes != idle) & (first > second), first, 0.0)


def states_of(codes: Array, strengths: Array, threshold: float) -> Array:
    """(n_windows,): from `leaders`, the class where it is above the threshold, and else `IDLE`."""
    return np.where(strengths > threshold, codes, IDLE)


def idle_code(rule: Rule, classes: Sequence[str]) -> int:
    return IDLE if rule.idle is None else classes.index(rule.idle)


class Trigger:
    """Gives a command once a state has lasted the dwell time, outside the refractory period.

    A state gives one command however long it lasts, and a marker gives one at most.
    """

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._state, self._n_held, self._is_spent, self._last = IDLE, 0, False, -math.inf

    def commands(self, trace: Trace, states: Array) -> Array:
        """For the next windows and their states (n_windows,), a class or `IDLE` (n_windows,)."""
        found, rule = np.full(len(trace), IDLE), self._rule
        n_dwelt, refractory = rule.n_dwelt, rule.refractory - 1e-9
        rows = zip(states.tolist(), trace.times.tolist(), trace.ages.tolist(), strict=True)
        for index, (state, time, age) in enumerate(rows):
            if age and state == self._state:
                self._n_held += 1
            else:
                self._state, self._n_held = state, 0
                self._is_spent &= rule.cued and age > 0
            is_ready = state != IDLE and not self._is_spent and self._n_held >= n_dwelt
            if is_ready and time - self._last >= refractory:
                found[index], self._is_spent, self._last = state, True, time
        return found
