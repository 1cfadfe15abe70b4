"""The controls' scores, and whether they are above chance."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bciexp.dsp import Array
from bciexp.evaluation.controls.base import Control
from bciexp.evaluation.metrics import chance_of, lowest_of, metrics
from bciexp.evaluation.splits import SHUFFLED, Split
from bciexp.evaluation.statistics import (
    ALPHA,
    Estimate,
    association,
    holm,
    one_sided_p,
    score_interval,
)
from bciexp.paradigms.trials import Trials
from bciexp.results.tables import chance_levels

COLUMNS = [
    *("dataset", "control", "metric", "score", "low", "high", "chance", "above_chance"),
    *("p", "later_score", "reads", "skipped", "simulated"),
]
_CLEARLY_FADES, _LASTING_SHARE = 0.01, 1 / 3


@dataclass(frozen=True, eq=False)
class ScoredControl:
    """A control with its class scores (n_readings, n_test, n_classes) on each of the splits."""

    control: Control
    splits: Sequence[Split]
    scores: Sequence[Array]

    @cached_property
    def tested(self) -> Array:
        """The rows (n_tested,) of all splits' test trials, one split after another."""
        return np.concatenate([split.test for split in self.splits])

    @cached_property
    def predicted(self) -> Array:
        """(n_readings, n_tested)."""
        return np.nan_to_num(np.concatenate(self.scores, axis=1), nan=-np.inf).argmax(axis=-1)

    @cached_property
    def chance(self) -> float:
        """The accuracy of guessing."""
        return chance_levels(self.control.trials, self.splits)["chance"]

    @cached_property
    def subjects(self) -> Array:
        """A number for the subject of each row of the trial table: (n_trials,)."""
        sizes = list(map(len, self.control.trials.rows.values()))
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def is_right(self) -> Array:
        """(n_readings, n_tested)."""
        return np.asarray(self.predicted == self.control.trials.codes[self.tested])

    def estimate(self, metric: str, reading: int = 0) -> Estimate:
        """As for a pipeline: over subjects, or over the folds of the only one."""
        trials, values = self.control.trials, defaultdict(list)
        for split, scores in zip(self.splits, self.scores, strict=True):
            for subject, rows in trials.by_subject(split.test):
                own = scores[reading, split.test.searchsorted(rows)]
                said = np.nan_to_num(own, nan=-np.inf).argmax(axis=1)
                own = own if metric == "roc_auc" else own * np.nan  # spares the AUC's time
                if not np.isnan(value := metrics(trials.codes[rows], said, own)[metric]):
                    values[subject].append(value)
        units, overlap = np.array([np.mean(scores) for scores in values.values()]), 0.0
        if len(values) == 1:
            overlap = len(self.tested) / sum(len(split.train) for split in self.splits)
            units = np.array(*values.values())
        return score_interval(units, overlap, len(np.unique(self.tested)), lowest_of(metric))

    def p_value(self) -> float:
        """That its answers would agree as well with labels shuffled inside each subject.

        The unit is the trial, so one subject is enough. One that is tested again counts once.
        """
        trials, splits = self.control.trials, self.splits
        one_hot, size = np.eye(len(trials.classes)), len(trials.table)
        pairs = pd.factorize(np.array([str(split.condition.get("classes")) for split in splits]))[0]
        cases = np.repeat(pairs, [len(split.test) for split in splits]) * size + self.tested
        cases, numbers, counts = np.unique(cases, return_inverse=True, return_counts=True)
        rows, said = cases % size, np.zeros((len(cases), len(one_hot)))
        np.add.at(said, numbers, one_hot[self.predicted[0]] / counts[numbers, None])
        strata = cases // size * size + self.subjects[rows]
        runs = trials.table.groupby(["session", "run"], sort=False).ngroup().to_numpy()[rows]
        excess, variance, by_stretch = association(said, one_hot[trials.codes[rows]], strata, runs)
        # Where test trials train in other folds, a chance likeness of two trials counts twice.
        trained = np.concatenate([split.train for split in splits])
        variance *= 2 if np.isin(rows, trained).any() else 1
        if (tilt := self.control.tilt()) is not None:
            excess -= max(np.sum(said * tilt[rows]), 0)
        elif splits[0].unit not in ((), SHUFFLED):  # then a block of one class is one guess
            variance = max(variance, by_stretch)
        return one_sided_p(excess, variance * len(rows) / len(np.unique(rows)))

    def lasts(self) -> bool:
        """Whether its second reading keeps enough of its lead, and McNemar's test finds no loss."""
        first, *later = self.is_right.mean(axis=1) - self.chance
        if not later or later[0] < _LASTING_SHARE * first:
            return False
        gaps = np.bincount(self.tested, np.subtract(*self.is_right, dtype=float))
        return one_sided_p(float(gaps.sum()), float(gaps @ gaps)) >= _CLEARLY_FADES


def control_table(
    trials: Trials, found: Mapping[str, ScoredControl | str], metric: str
) -> pd.DataFrame:
    """A row for each control. Holm's correction covers all that were not skipped."""
    found = {name: _if_testable(own) for name, own in found.items()}
    scored = {name: own for name, own in found.items() if isinstance(own, ScoredControl)}
    corrected = dict(
        zip(scored, holm(np.array([own.p_value() for own in scored.values()])), strict=True)
    )
    rows = []
    for name, own in found.items():
        row: dict[str, Any] = {"dataset": trials.dataset.name, "control": name, "metric": metric}
        row |= {"above_chance": False, "reads": "", "simulated": trials.dataset.simulated}
        if isinstance(own, str):
            rows.append(row | {"skipped": own})
            continue
        score, low, high = own.estimate(metric)
        chance = chance_of(metric, own.chance)
        row |= {"score": score, "low": low, "high": high, "chance": chance, "p": corrected[name]}
        row["above_chance"] = bool(corrected[name] < ALPHA and not score <= chance)
        row["later_score"] = own.estimate(metric, 1).mean if len(own.predicted) > 1 else np.nan
        rows.append(row | {"reads": own.control.reads, "skipped": ""})
    return pd.DataFrame(rows, columns=COLUMNS).astype({"above_chance": bool})


def _if_testable(found: ScoredControl | str) -> ScoredControl | str:
    if isinstance(found, str):
        return found
    codes = pd.Series(found.control.trials.codes[found.tested])
    is_mixed = codes.groupby(found.subjects[found.tested]).nunique().max() > 1
    return found if is_mixed else "each subject's test trials are of one class"


def no_controls() -> pd.DataFrame:
    return pd.DataFrame(columns=COLUMNS).astype({"above_chance": bool})
