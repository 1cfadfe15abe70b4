"""Scoring commands against the truth: hits, false commands, delay and agreement."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from bciexp.dsp import Array
from bciexp.online.commands import IDLE, Trigger, evidence_of, idle_code, leading_classes, states_of
from bciexp.online.replayed import Replayed, ReplayedRun
from bciexp.online.rule import Rule
from bciexp.online.truth import UNKNOWN, rows_at

HIT, REPEAT, FALSE = "hit", "repeat", "false"
_SHIFTS = 40  # of the commands in time, over which the chance level is averaged


@dataclass(frozen=True, kw_only=True)
class Tally:
    """Counts that add up over runs and folds.

    Attributes
    ----------
    n_false : commands while idle, and those for another class than the task's
    minutes : in which a command was possible and the truth is known
    chance_hits : the hits of the same commands at other times
    confusion : (n_classes + 1, n_classes + 1), true by decoded state; the last is idle
    n_samples, squared_error, squared_truth : of the control signal, where samples have labels
    """

    n_tasks: int = 0
    n_hits: int = 0
    n_false: int = 0
    n_idle_false: int = 0
    minutes: float = 0.0
    idle_minutes: float = 0.0
    delay_s: float = 0.0
    chance_hits: float = 0.0
    confusion: Any = 0
    n_samples: int = 0
    squared_error: float = 0.0
    squared_truth: float = 0.0

    @classmethod
    def of_all(cls, parts: Iterable["Tally"]) -> Self:
        each = list(parts)
        return cls(**{f.name: sum(getattr(part, f.name) for part in each) for f in fields(cls)})

    def scores(self) -> dict[str, float]:
        found = {
            "hit_rate": _ratio(self.n_hits, self.n_tasks),
            "false_per_minute": _ratio(self.n_false, self.minutes),
            "delay_s": _ratio(self.delay_s, self.n_hits),
            "nmcc": normalised_mcc(np.atleast_2d(self.confusion)),
            "chance_hit_rate": _ratio(self.chance_hits, self.n_tasks),
            "idle_false_per_minute": _ratio(self.n_idle_false, self.idle_minutes),
        }
        errors = {"mse": self.squared_error, "mse_of_zero": self.squared_truth}
        return found | {
            name: error / self.n_samples for name, error in errors.items() if self.n_samples
        }


def normalised_mcc(confusion: Array) -> float:
    """Matthews correlation of counts (n, n), moved to 0 to 1. Guessing and silence score 0.5."""
    counts = confusion.astype(float)
    total, true, decoded = counts.sum(), counts.sum(axis=1), counts.sum(axis=0)
    spread = math.sqrt((total**2 - true @ true) * (total**2 - decoded @ decoded))
    if not total:
        return math.nan
    return float(0.5 + (np.trace(counts) * total - true @ decoded) / spread / 2) if spread else 0.5


class CommandEvaluator:
    """Scores the commands of one run, under any rule that gathers evidence as ``rule`` does.

    Attributes
    ----------
    evidence : (n_windows, n_classes)
    strengths : (n_windows,), from `leading_classes`
    labels : (n_windows,), the true class: of the marker, or else at the middle of the window
    """

    def __init__(self, replayed: Replayed, run: ReplayedRun, rule: Rule) -> None:
        trace, self.truth = run.trace, run.truth
        self.trace = trace = trace.only(trace.ages < rule.n_gathered) if rule.cued else trace
        self._replayed, self._rule = replayed, rule
        self.evidence = evidence_of(trace, rule)
        idle = idle_code(rule, replayed.classes)
        self._leading, self.confidences = leading_classes(trace, self.evidence, idle)
        if self.truth is None:
            self._task_rows = self.labels = np.full(len(trace), UNKNOWN)
        elif rule.cued:
            self._task_rows = self.truth.task_rows_by_cue(trace.cues)
            self.labels = self.truth.classes_of(self._task_rows)
        else:
            self._task_rows = self.truth.task_rows(trace.times)
            self.labels = self.truth.at(trace.times - replayed.window_s / 2)

    def commands(self, rule: Rule) -> Array:
        """(n_windows,), as a stream gives them."""
        return Trigger(rule).commands(self.trace, self._states(rule))

    def outcomes(self, commands: Array) -> dict[int, str]:
        """By window, for ``commands`` (n_windows,). A task is hit if its first command is right."""
        found, answered = {}, set()
        for index in np.flatnonzero((commands != IDLE) & (self._task_rows != UNKNOWN)).tolist():
            assert self.truth is not None
            task_row = self._task_rows[index]
            if task_row == IDLE or commands[index] != self.truth.tasks[task_row, 2]:
                found[index] = FALSE
            else:
                found[index] = REPEAT if task_row in answered else HIT
            answered.add(task_row)
        return found

    def counts(self, rule: Rule) -> tuple[int, int]:
        """The hits and the false commands, which is all that a search needs."""
        outcomes = list(self.outcomes(self.commands(rule)).values())
        return outcomes.count(HIT), outcomes.count(FALSE)

    def minutes(self, *, idle: bool = False) -> float:
        counted = self._task_rows == IDLE if idle else self._task_rows != UNKNOWN
        counted &= self.trace.is_usable
        if not (self._rule.cued and len(self.trace)):
            return float(counted.sum() * self._rule.every / 60)
        # Each marker has an equal share of the time from the first one to the last decision.
        seconds = self.trace.times[-1] - self.trace.cues[0]
        return float(counted[self.trace.ages == 0].mean() * seconds / 60)

    def tally(self, rule: Rule) -> Tally:
        commands = self.commands(rule)
        confusion = self._confusion(commands if rule.cued else self._states(rule))
        return replace(self.tally_of(commands), confusion=confusion, **self._errors(rule.gain))

    def tally_of(self, commands: Array, n_shifts: int = _SHIFTS) -> Tally:
        """Of ``commands`` (n_windows,) alone: without the confusion and the squared errors."""
        if (truth := self.truth) is None:
            return Tally()
        outcomes = self.outcomes(commands)
        hits, false = (
            [i for i, outcome in outcomes.items() if outcome == kind] for kind in (HIT, FALSE)
        )
        return Tally(
            n_tasks=len(truth.tasks),
            n_hits=len(hits),
            n_false=len(false),
            n_idle_false=int(np.sum(self._task_rows[false] == IDLE)),
            minutes=self.minutes(),
            idle_minutes=self.minutes(idle=True),
            delay_s=float(np.sum(self.trace.times[hits] - truth.tasks[self._task_rows[hits], 0])),
            chance_hits=self._chance_hits(commands, n_shifts),
        )

    def control(self) -> Array:
        """The control signal (n_windows,): the second command's evidence less the first's."""
        first, second = self._replayed.commands
        return np.asarray(self.evidence[:, second] - self.evidence[:, first])

    def wanted_control(self, classes: Array) -> Array:
        """For true classes (n,): -1 for the first command, 1 for the second, and else 0."""
        first, second = self._replayed.commands
        return np.asarray((classes == second) * 1.0 - (classes == first))

    def _states(self, rule: Rule) -> Array:
        return states_of(self._leading, self.confidences, rule.threshold)

    def _counted_windows(self, values: Array) -> tuple[Array, Array]:
        """The windows that count, and their values. A marker's windows count as its first."""
        if not (self._rule.cued and len(values)):
            return np.arange(len(values)), values
        firsts = np.flatnonzero(self.trace.ages == 0)
        return firsts, np.maximum.reduceat(values, firsts)

    def _chance_hits(self, commands: Array, n_shifts: int) -> float:
        (places, own), moved, hits = (
            self._counted_windows(commands),
            np.full_like(commands, IDLE),
            [],
        )
        # Steps of the golden ratio never keep in time with the cues.
        for share in np.arange(1, n_shifts + 1) * (math.sqrt(5) - 1) / 2 % 1:
            moved[places] = np.roll(own, 1 + int(share * (len(own) - 1)))
            hits.append(list(self.outcomes(moved).values()).count(HIT))
        return float(np.mean(hits))

    def _confusion(self, states: Array) -> Array:
        (places, decoded), size = self._counted_windows(states), len(self._replayed.classes) + 1
        true, counts = self.labels[places], np.zeros((size, size), int)
        np.add.at(counts, (true[true != UNKNOWN], decoded[true != UNKNOWN]), 1)
        return counts

    def _errors(self, gain: float) -> dict[str, Any]:
        """The control signal's squared error. Each sample gets the latest decision made by then."""
        truth = self.truth
        if truth is None or not len(truth.periods) or len(self._replayed.commands) != 2:
            return {}
        ends = np.arange(1, round(truth.periods[-1, 1] * truth.sfreq) + 1) / truth.sfreq
        rows = rows_at(truth.periods, ends)
        wanted = self.wanted_control(truth.periods[rows[rows != IDLE], 2])
        output = np.append(0.0, np.clip(gain * self.control(), -1, 1))
        errors = output[np.searchsorted(self.trace.times, ends[rows != IDLE] + 1e-9)] - wanted
        squares = {"squared_error": errors @ errors, "squared_truth": wanted @ wanted}
        return {"n_samples": len(wanted), **squares}


def evaluators(replayed: Replayed, rule: Rule | None = None) -> list[CommandEvaluator]:
    return [CommandEvaluator(replayed, run, rule or replayed.rule) for run in replayed.runs]


def thresholds_along(confidences: Iterable[Array], count: int) -> list[float]:
    """Rising thresholds from 0 to 1, with ever fewer of the ``confidences`` (n,) above them."""
    pooled = np.concatenate([np.empty(0), *confidences])
    shares = 1 - np.geomspace(0.9, 0.001, count)
    inner = np.quantile(pooled[pooled > 0], shares) if pooled.any() else []
    return sorted({0.0, *map(float, inner), 1.0})


def _ratio(count: float, total: float) -> float:
    return count / total if total else math.nan
