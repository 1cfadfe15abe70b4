"""From the class scores of a stream's windows to commands.

A *cued* stream scores a few windows after each event marker, and a self-paced stream scores windows
at a fixed interval. A `Trace` holds the scores. A `Rule` holds the threshold, the dwell time and
the other settings that turn them into commands, in three stages:

1. `evidence_of` pools the scores of the last few windows into a probability for each class.
2. `states_of` gives each window a *state*: the best class if it exceeds the threshold, else `IDLE`.
3. A `Trigger` gives a command once a state has lasted long enough.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import softmax

from bciexp.dsp import Array
from bciexp.online.rule import Rule
from bciexp.pipeline.prediction import Prediction

IDLE = -1
"""The class index that means no command, or no task."""

_LEAST_PROBABILITY = 1e-300  # keeps the logarithm finite
ROUNDING_S = 1e-9  # the tolerance for floating-point error in times


@dataclass(frozen=True, eq=False)
class Trace:
    """A row for each window of one run, in time order. Times are seconds from the run's start.

    Attributes
    ----------
    times : (n_windows,), the end of each window
    cues : (n_windows,), the time of each window's marker. In a self-paced stream, it is the time
        at which a marker would have given this window.
    ages : (n_windows,), each window's index, counted from 0 at its marker or after the last gap
    predicted, scores : (n_windows,) class indices, and (n_windows, n_classes) class scores
    logits : (n_windows, n_classes), from `logits_of`
    is_usable : (n_windows,), false where the signal had an implausible amplitude or a dead channel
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
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def only(self, rows: slice | Array) -> Self:
        """Return some of the windows, chosen by a slice or by a mask (n_windows,)."""
        return type(self)(*(column[rows] for column in vars(self).values()))


def logits_of(prediction: Prediction) -> Array:
    """Return scores (n_windows, n_classes) that can be added up across windows.

    They are log probabilities, or decision values. A class that was not trained gets -inf.
    """
    scores = prediction.scores_or_votes()
    if prediction.has_probabilities and prediction.has_scores:
        scores = np.log(np.maximum(scores, _LEAST_PROBABILITY))
    return np.where(np.isnan(scores), -np.inf, scores)


def evidence_of(trace: Trace, rule: Rule) -> Array:
    """Return the evidence (n_windows, n_classes): the softmax of the last few windows' mean logits.

    The mean is over ``rule.n_gathered`` windows. For probabilities, the result is their normalised
    geometric mean. A window that is unusable, or precedes the last marker or gap, counts as zero
    logits, which pulls the evidence towards chance.
    """
    is_untrained = np.isneginf(trace.logits)
    logits = np.where(trace.is_usable[:, None] & ~is_untrained, trace.logits, 0.0)
    total = logits.copy()
    for lag in range(1, min(rule.n_gathered, len(trace))):
        # Add the window `lag` steps back, unless a marker or a gap lies in between.
        total[lag:] += np.where(trace.ages[lag:, None] >= lag, logits[:-lag], 0.0)
    mean_logits = total / (rule.n_gathered * rule.temperature)
    # Exclude untrained classes, unless that would leave a window without any class.
    mean_logits[is_untrained & ~is_untrained.all(axis=1, keepdims=True)] = -np.inf
    return np.asarray(softmax(mean_logits, axis=1))


def leading_classes(
    trace: Trace, evidence: Array, rule: Rule, classes: Sequence[str]
) -> tuple[Array, Array]:
    """Return each window's leading class (n_windows,), and its confidence (n_windows,).

    The confidence is the class's evidence. It is set to 0, which passes no threshold, in a tie,
    where the signal is not usable, and for ``rule.idle``, the trained class that means rest.
    """
    idle = IDLE if rule.idle is None else classes.index(rule.idle)
    leading = evidence.argmax(axis=1)
    runner_up, highest = np.sort(evidence, axis=1)[:, -2:].T
    is_eligible = trace.is_usable & (leading != idle) & (highest > runner_up)
    return leading, np.where(is_eligible, highest, 0.0)


def states_of(leading: Array, confidences: Array, threshold: float) -> Array:
    """Return each window's leading class (n_windows,) if it passes the threshold, else `IDLE`."""
    return np.where(confidences > threshold, leading, IDLE)


class Trigger:
    """Gives a command once a state has lasted the dwell time, outside the refractory period.

    A state gives only one command, however long it lasts. In a cued stream, each marker gives at
    most one command, even if the state changes.
    """

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._state = IDLE
        self._n_held = 0  # windows since the state began
        self._has_fired = False
        self._last_command_s = -math.inf

    def commands(self, trace: Trace, states: Array) -> Array:
        """Process the next windows. Return each window's command (n_windows,), or `IDLE`."""
        commands = np.full(len(trace), IDLE)
        n_dwell_windows = self._rule.n_dwell_windows
        refractory = self._rule.refractory - ROUNDING_S
        windows = zip(states.tolist(), trace.times.tolist(), trace.ages.tolist(), strict=True)
        for index, (state, time, age) in enumerate(windows):
            if age > 0 and state == self._state:  # a marker or a gap restarts the dwell time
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
