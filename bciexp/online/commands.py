"""From the class scores of a stream's windows to commands.

A `Trace` holds what a pipeline has said of each window, before any `Rule` is applied. So many rules
can be tried on one trace without decoding anything again. A rule is applied in three stages:

1. `evidence_of` pools the scores of the last few windows into a share for each class.
2. `states_of` gives each window a *state*: the leading class if its share passes the threshold.
3. A `Trigger` gives a command once a state has lasted long enough.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.special import softmax

from bciexp.dsp import Array
from bciexp.online.rule import Rule
from bciexp.pipeline.prediction import Prediction

IDLE = -1
"""Stands in place of a class's position where there is no command, or no task."""

_LEAST_PROBABILITY = 1e-300  # so that its logarithm is a number


@dataclass(frozen=True, eq=False)
class Trace:
    """A row for each window of one run, in the order of time. Times are seconds from its start.

    Attributes
    ----------
    times : (n_windows,), the end of each window
    cues : (n_windows,), the marker that each follows. Without markers, the time of the cue that a
        trial with this window would have.
    ages : (n_windows,), how many windows came before each since its marker, or since the last gap
    predicted, scores : (n_windows,) and (n_windows, n_classes), as in `Prediction`
    logits : (n_windows, n_classes), from `logits_of`
    is_usable : (n_windows,), false where the signal had a wrong size or a dead channel
    """

    times: Array
    cues: Array
    ages: Array
    predicted: Array
    scores: Array
    logits: Array
    is_usable: Array

    def __len__(self) -> int:
        return len(self.times)

    @classmethod
    def empty(cls, n_classes: int) -> Self:
        return cls(
            times=np.empty(0),
            cues=np.empty(0),
            ages=np.empty(0, int),
            predicted=np.empty(0, int),
            scores=np.empty((0, n_classes)),
            logits=np.empty((0, n_classes)),
            is_usable=np.empty(0, bool),
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Join one or more consecutive traces."""
        if len(parts) == 1:
            return parts[0]
        columns = {}
        for field in fields(cls):
            columns[field.name] = np.concatenate([getattr(part, field.name) for part in parts])
        return cls(**columns)

    def only(self, rows: slice | Array) -> Self:
        """Return some of the windows, chosen by a slice or by a mask (n_windows,)."""
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


def logits_of(prediction: Prediction) -> Array:
    """Return scores (n_windows, n_classes) that can be added up across windows.

    They are log probabilities, or decision values. A class that was not trained gets -inf.
    """
    scores = prediction.scores_or_votes()
    if prediction.has_probabilities and prediction.has_scores:
        scores = np.log(np.maximum(scores, _LEAST_PROBABILITY))
    return np.where(np.isnan(scores), -np.inf, scores)


def evidence_of(trace: Trace, rule: Rule) -> Array:
    """Return each class's share (n_windows, n_classes): the softmax of the recent mean logits.

    For probabilities, that is their geometric mean. Windows from before a marker or a gap count as
    undecided. So strong evidence passes a threshold after few windows, and weak after more.
    """
    is_untrained = np.isneginf(trace.logits)
    logits = np.where(trace.is_usable[:, None] & ~is_untrained, trace.logits, 0.0)
    total = logits.copy()
    for lag in range(1, min(rule.n_gathered, len(trace))):
        total[lag:] += np.where(trace.ages[lag:, None] >= lag, logits[:-lag], 0.0)
    mean = total / (rule.n_gathered * rule.temperature)
    mean[is_untrained & ~is_untrained.all(axis=1, keepdims=True)] = -np.inf
    return np.asarray(softmax(mean, axis=1))


def leading_classes(
    trace: Trace, evidence: Array, rule: Rule, classes: Sequence[str]
) -> tuple[Array, Array]:
    """Return each window's leading class (n_windows,), and its confidence (n_windows,).

    The confidence is the class's share of the evidence. It is 0 where no threshold should let the
    class pass: for the idle class, in a tie, and where the signal is not usable.
    """
    idle = IDLE if rule.idle is None else classes.index(rule.idle)
    leading = evidence.argmax(axis=1)
    second_share, first_share = np.sort(evidence, axis=1)[:, -2:].T
    may_pass = trace.is_usable & (leading != idle) & (first_share > second_share)
    return leading, np.where(may_pass, first_share, 0.0)


def states_of(leading: Array, confidences: Array, threshold: float) -> Array:
    """Return each window's leading class (n_windows,) if it passes the threshold, else `IDLE`."""
    return np.where(confidences > threshold, leading, IDLE)


class Trigger:
    """Gives a command once a state has lasted the dwell time, outside the refractory period.

    A state gives one command however long it lasts, and a marker gives one at most.
    """

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._state = IDLE
        self._n_held = 0  # windows since the state began
        self._has_fired = False
        self._last_command_s = -math.inf

    def commands(self, trace: Trace, states: Array) -> Array:
        """Take the next windows and their states, and return a class or `IDLE`: (n_windows,)."""
        commands = np.full(len(trace), IDLE)
        n_dwell_windows = self._rule.n_dwell_windows
        refractory = self._rule.refractory - 1e-9
        windows = zip(states.tolist(), trace.times.tolist(), trace.ages.tolist(), strict=True)
        for index, (state, time, age) in enumerate(windows):
            if age > 0 and state == self._state:
                self._n_held += 1
            else:
                self._state = state
                self._n_held = 0
                follows_same_marker = self._rule.cued and age > 0
                if not follows_same_marker:
                    self._has_fired = False
            is_ready = state != IDLE and not self._has_fired and self._n_held >= n_dwell_windows
            if is_ready and time - self._last_command_s >= refractory:
                commands[index] = state
                self._has_fired = True
                self._last_command_s = time
        return commands
