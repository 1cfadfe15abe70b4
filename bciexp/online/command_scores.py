"""Scoring a replay's commands against the truth: hits, false commands, delay and agreement.

A *task* is the time after a cue in which the person tries to give one command. It is a *hit* if its
first command is right. A later right command is a *repeat*, and any other command is *false*. A
`CommandEvaluator` counts these for one run, as a `Tally` that adds up over runs.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from bciexp.dsp import Array
from bciexp.online.commands import (
    IDLE,
    ROUNDING_S,
    Trigger,
    evidence_of,
    leading_classes,
    states_of,
)
from bciexp.online.replay import UNKNOWN, Replayed, ReplayedRun, rows_at
from bciexp.online.rule import Rule

HIT = "hit"
REPEAT = "repeat"
FALSE = "false"

_N_SHIFTS = 40  # the number of time shifts over which the chance level is averaged
_START, _END, _CLASS = range(3)  # the columns of `Truth.tasks` and `Truth.periods`


@dataclass(frozen=True, kw_only=True)
class Tally:
    """Counts that add up over runs and folds.

    Attributes
    ----------
    n_false : the commands while the person was idle, plus those for another class than the task's
    n_idle_false, idle_minutes : the part of ``n_false`` and of ``minutes`` without a task
    minutes : the time in which a command was possible and the truth is known
    delay_s : the summed time from a cue to its hit
    chance_hits : the hits that the same commands get when they are shifted to other times
    confusion : (n_classes + 1, n_classes + 1), true class by decoded class, with idle last
    n_samples, squared_error, squared_truth : sums for the mean squared error of the continuous
        control signal (`CommandEvaluator.control`), and of a signal that is always 0
    """

    n_tasks: int = 0
    n_hits: int = 0
    n_false: int = 0
    n_idle_false: int = 0
    minutes: float = 0.0
    idle_minutes: float = 0.0
    delay_s: float = 0.0
    chance_hits: float = 0.0
    confusion: Any = 0  # 0 adds to a matrix of any size
    n_samples: int = 0
    squared_error: float = 0.0
    squared_truth: float = 0.0

    @classmethod
    def of_all(cls, tallies: Iterable["Tally"]) -> Self:
        """Add up several tallies."""
        tallies = list(tallies)
        names = [field.name for field in fields(cls)]
        return cls(**{name: sum(getattr(tally, name) for tally in tallies) for name in names})

    def scores(self) -> dict[str, float]:
        """Turn the counts into the columns of the replay table."""
        scores = {
            "hit_rate": _ratio(self.n_hits, self.n_tasks),
            "false_per_minute": _ratio(self.n_false, self.minutes),
            "delay_s": _ratio(self.delay_s, self.n_hits),
            "nmcc": normalised_mcc(np.atleast_2d(self.confusion)),
            "chance_hit_rate": _ratio(self.chance_hits, self.n_tasks),
            "idle_false_per_minute": _ratio(self.n_idle_false, self.idle_minutes),
        }
        if self.n_samples:
            scores["mse"] = self.squared_error / self.n_samples
            scores["mse_of_zero"] = self.squared_truth / self.n_samples
        return scores


class CommandEvaluator:
    """Scores the commands of one run.

    A run's ``trace`` has the class scores of each sliding window, which ``rule`` pools over recent
    windows into *evidence*. A window's *state* is its best class if that passes the threshold, and
    otherwise `IDLE`. A `Trigger` turns states into commands. If ``rule.cued``, only the first few
    windows after each event marker count, and ``trace.ages`` numbers them: 0, 1, 2, 0, 1, 2, ...

    The evidence is computed once. The methods accept any rule that differs from ``rule`` only in
    its threshold, its dwell time, its refractory period or its gain.

    Attributes
    ----------
    evidence : (n_windows, n_classes)
    confidences : (n_windows,), the evidence of the best class; 0 where it may give no command
    labels : (n_windows,), the true class: of the window's marker if cued, else at its midpoint
    """

    def __init__(self, replayed: Replayed, run: ReplayedRun, rule: Rule) -> None:
        # A cued trace may hold more windows per marker than this rule pools, so drop the rest.
        trace = run.trace.only(run.trace.ages < rule.n_gathered) if rule.cued else run.trace
        self.trace = trace
        self.truth = run.truth
        self._replayed = replayed
        self._rule = rule
        self.evidence = evidence_of(trace, rule)
        self._leading, self.confidences = leading_classes(
            trace, self.evidence, rule, replayed.classes
        )
        # `_task_of_window` is a row of `truth.tasks`, IDLE (no task) or UNKNOWN (not scored).
        if self.truth is None:
            self._task_of_window = self.labels = np.full(len(trace), UNKNOWN)
        elif rule.cued:
            self._task_of_window = self.truth.task_rows_by_cue(trace.cues)
            self.labels = self.truth.classes_of(self._task_of_window)
        else:
            self._task_of_window = self.truth.task_rows(trace.times)
            self.labels = self.truth.at(trace.times - replayed.window_s / 2)

    def commands(self, rule: Rule) -> Array:
        """Return the command or `IDLE` (n_windows,) that a stream with this rule gives."""
        return Trigger(rule).commands(self.trace, self._states(rule))

    def outcomes(self, commands: Array) -> dict[int, str]:
        """Judge commands (n_windows,), as {window index: `HIT`, `REPEAT` or `FALSE`}."""
        outcomes = {}
        answered_tasks = set()
        is_judged = (commands != IDLE) & (self._task_of_window != UNKNOWN)
        for window in np.flatnonzero(is_judged).tolist():
            assert self.truth is not None
            task = self._task_of_window[window]
            if task == IDLE or commands[window] != self.truth.tasks[task, _CLASS]:
                outcomes[window] = FALSE
            else:
                outcomes[window] = REPEAT if task in answered_tasks else HIT
            answered_tasks.add(task)
        return outcomes

    def counts(self, rule: Rule) -> tuple[int, int]:
        """Count the hits and the false commands, which is all that a search over rules needs."""
        outcomes = list(self.outcomes(self.commands(rule)).values())
        return outcomes.count(HIT), outcomes.count(FALSE)

    def minutes(self, *, idle: bool = False) -> float:
        """Return the time with a usable signal and a known truth, or only the idle part of it."""
        is_counted = (self._task_of_window == IDLE) if idle else (self._task_of_window != UNKNOWN)
        is_counted &= self.trace.is_usable
        if not (self._rule.cued and len(self.trace)):
            return float(is_counted.sum() * self._rule.every / 60)
        # Each marker has an equal share of the time from the first one to the last decision.
        seconds = self.trace.times[-1] - self.trace.cues[0]
        return float(is_counted[self.trace.ages == 0].mean() * seconds / 60)

    def tally(self, rule: Rule) -> Tally:
        """Tally the commands that a rule gives, with the confusion matrix and the control error."""
        commands = self.commands(rule)
        confusion = self._confusion(commands if rule.cued else self._states(rule))
        tally = replace(self.tally_of(commands), confusion=confusion)
        return self._with_control_error(tally, rule.gain)

    def tally_of(self, commands: Array, n_shifts: int = _N_SHIFTS) -> Tally:
        """Tally given commands (n_windows,), without the confusion matrix and the control error."""
        if self.truth is None:
            return Tally()
        outcomes = self.outcomes(commands)
        hit_windows = [window for window, outcome in outcomes.items() if outcome == HIT]
        false_windows = [window for window, outcome in outcomes.items() if outcome == FALSE]
        cue_times = self.truth.tasks[self._task_of_window[hit_windows], _START]
        return Tally(
            n_tasks=len(self.truth.tasks),
            n_hits=len(hit_windows),
            n_false=len(false_windows),
            n_idle_false=int(np.sum(self._task_of_window[false_windows] == IDLE)),
            minutes=self.minutes(),
            idle_minutes=self.minutes(idle=True),
            delay_s=float(np.sum(self.trace.times[hit_windows] - cue_times)),
            chance_hits=self._chance_hits(commands, n_shifts),
        )

    def control(self) -> Array:
        """Return the control signal (n_windows,): second minus first command class, in evidence."""
        first, second = self._replayed.commands
        return np.asarray(self.evidence[:, second] - self.evidence[:, first])

    def wanted_control(self, classes: Array) -> Array:
        """Return the ideal control signal (n,) for true classes: -1, 1, or 0 for no command."""
        first, second = self._replayed.commands
        return np.asarray((classes == second) * 1.0 - (classes == first))

    def _states(self, rule: Rule) -> Array:
        """Return each window's state (n_windows,)."""
        return states_of(self._leading, self.confidences, rule.threshold)

    def _scored_windows(self, states: Array) -> tuple[Array, Array]:
        """Return the indices of the windows that are scored, and their states.

        Without cues, every window is scored. With cues, each marker's first window stands for all
        its windows, and their maximum picks out the command, as `IDLE` is negative.
        """
        if not (self._rule.cued and len(states)):
            return np.arange(len(states)), states
        firsts = np.flatnonzero(self.trace.ages == 0)
        return firsts, np.maximum.reduceat(states, firsts)

    def _chance_hits(self, commands: Array, n_shifts: int) -> float:
        """Return the mean number of hits when the commands are rotated to other times."""
        windows, scored_commands = self._scored_windows(commands)
        shifted = np.full_like(commands, IDLE)
        hit_counts = []
        # Multiples of the golden ratio give evenly spread shifts that never match the cues' period.
        fractions = (np.arange(1, n_shifts + 1) * (math.sqrt(5) - 1) / 2) % 1
        for fraction in fractions:
            shifted[windows] = np.roll(scored_commands, 1 + int(fraction * (len(windows) - 1)))
            hit_counts.append(list(self.outcomes(shifted).values()).count(HIT))
        return float(np.mean(hit_counts))

    def _confusion(self, states: Array) -> Array:
        windows, decoded = self._scored_windows(states)
        true = self.labels[windows]
        n_states = len(self._replayed.classes) + 1  # IDLE is -1, and so the last
        counts = np.zeros((n_states, n_states), int)
        np.add.at(counts, (true[true != UNKNOWN], decoded[true != UNKNOWN]), 1)
        return counts

    def _with_control_error(self, tally: Tally, gain: float) -> Tally:
        """Add the control signal's squared error, holding each decision until the next one."""
        truth = self.truth
        if truth is None or not len(truth.periods) or len(self._replayed.commands) != 2:
            return tally
        n_samples = round(truth.periods[-1, _END] * truth.sfreq)
        sample_ends = np.arange(1, n_samples + 1) / truth.sfreq
        period_of_sample = rows_at(truth.periods, sample_ends)
        is_labelled = period_of_sample != IDLE
        wanted = self.wanted_control(truth.periods[period_of_sample[is_labelled], _CLASS])
        # control_after[n] is the signal after n decisions, and 0 before the first.
        control_after = np.append(0.0, np.clip(gain * self.control(), -1, 1))
        n_decided = np.searchsorted(self.trace.times, sample_ends[is_labelled] + ROUNDING_S)
        errors = control_after[n_decided] - wanted
        return replace(
            tally,
            n_samples=len(wanted),
            squared_error=float(errors @ errors),
            squared_truth=float(wanted @ wanted),
        )


def evaluators(replayed: Replayed, rule: Rule | None = None) -> list[CommandEvaluator]:
    """Make an evaluator for each run, by this rule or else by the replay's own."""
    return [CommandEvaluator(replayed, run, rule or replayed.rule) for run in replayed.runs]


def thresholds_along(confidences: Iterable[Array], count: int) -> list[float]:
    """Return candidate thresholds in ascending order.

    They are 0, 1, and ``count`` quantiles of the nonzero confidences (n,), from 10% to 99.9%.
    """
    pooled = np.concatenate([np.empty(0), *confidences])
    shares_below = 1 - np.geomspace(0.9, 0.001, count)
    between = np.quantile(pooled[pooled > 0], shares_below) if pooled.any() else []
    return sorted({0.0, *map(float, between), 1.0})


def normalised_mcc(confusion: Array) -> float:
    """Return the Matthews correlation of a confusion matrix (n, n), rescaled to the range 0 to 1.

    Guessing scores 0.5, and so does giving no command at all.
    """
    counts = confusion.astype(float)
    total = counts.sum()
    if not total:
        return math.nan
    true, decoded = counts.sum(axis=1), counts.sum(axis=0)
    denominator = math.sqrt((total**2 - true @ true) * (total**2 - decoded @ decoded))
    mcc = (np.trace(counts) * total - true @ decoded) / denominator if denominator else 0
    return float(0.5 + mcc / 2)


def _ratio(count: float, total: float) -> float:
    return count / total if total else math.nan
