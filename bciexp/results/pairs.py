"""Which pairs of pipelines are compared, and what their tests allow one to say.

With a *reference*, the pairs are that pipeline and each other one. Otherwise they are all pairs.
A lead is *clear*, and two pipelines are *equivalent*, if the test of that is significant after
Holm's correction over these pairs.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from bciexp.evaluation.metrics import lowest_of
from bciexp.evaluation.statistics import (
    ALPHA,
    Noise,
    equivalence_p,
    holm,
    student_interval,
    units_needed,
)
from bciexp.results.tables import TableRow

TIE = 1e-9  # two scores that differ by less than this are equal
PAIR_COLUMNS = [
    *("first", "second", "difference", "low", "high", "p", "p_holm", "wins", "losses", "n"),
    *("metric", "test", "one_seed", "clear", "favours", "equivalent", "n_needed"),
]


@dataclass(frozen=True, kw_only=True)
class PairTest:
    """The uncorrected test of ``first`` minus ``second``.

    Attributes
    ----------
    noise : the variance of the ``difference``, which is NaN if there is no estimate
    wins, losses, n : in how many of the n subjects, or folds, ``first`` is better and worse
    one_seed : whether one of the two is random in training and had one seed, which allows no test
    favours : the pipeline that the test's statistic speaks for, or ""
    needs_subjects : whether more subjects are what would shrink the ``noise``
    is_firm : False rules out a clear lead, whatever ``p`` is
    largest_gap : of a mean over datasets, the largest difference on any one. Opposite leads that
        cancel are no equivalence.
    """

    first: str
    second: str
    difference: float
    noise: Noise
    p: float
    wins: int
    losses: int
    n: int
    metric: str
    test: str
    one_seed: bool
    favours: str
    needs_subjects: bool
    is_firm: bool = True
    largest_gap: float = 0.0

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the difference. Equal differences have none."""
        _, low, high = student_interval(self.difference, self.noise)
        largest = 1 - lowest_of(self.metric)
        return (max(low, -largest), min(high, largest)) if high - low > TIE else (np.nan, np.nan)

    def untested(self) -> Self:
        """Return a copy for a pair with only one seed."""
        return replace(self, one_seed=True, p=np.nan, noise=Noise(np.nan, np.nan))


def planned_pairs(best_first: Sequence[str], reference: str | None) -> list[tuple[str, str]]:
    """List the pairs to compare. A reference comes first in each, and else the better pipeline."""
    if reference and reference in best_first:
        return [(reference, name) for name in best_first if name != reference]
    return list(combinations(best_first, 2))


def pair_table(tests: Sequence[PairTest], margin: float) -> pd.DataFrame:
    """Correct a family of tests for their number, and make a row of each.

    ``n_needed`` is for an open question: the subjects that would find the difference, or the
    ``margin`` if that is larger.
    """
    p_values = holm(np.array([test.p for test in tests]))
    p_equivalent = holm(np.array([equivalence_p(t.difference, t.noise, margin) for t in tests]))
    strictest_level = ALPHA / max(int(np.isfinite(p_values).sum()), 1)
    rows = []
    for test, p_holm, is_within_margin in zip(tests, p_values, p_equivalent < ALPHA, strict=True):
        low, high = test.interval
        better = test.first if test.difference > 0 else test.second
        is_clear = bool(p_holm < ALPHA and test.favours == better and test.is_firm)
        n_needed = np.nan
        if test.needs_subjects and not (p_holm < ALPHA or is_within_margin or np.isnan(low)):
            gap = max(abs(test.difference), margin)
            enough = units_needed(gap, test.noise.variance * test.n, strictest_level)
            n_needed = max(enough, test.n + 1)
        is_equivalent = bool(is_within_margin and test.largest_gap <= margin)
        findings = {"clear": is_clear, "equivalent": is_equivalent, "n_needed": n_needed}
        rows.append(vars(test) | {"low": low, "high": high, "p_holm": p_holm} | findings)
    return pd.DataFrame(rows, columns=PAIR_COLUMNS)


def pairs_of(pairs: pd.DataFrame, pipeline: str, rivals: Iterable[str]) -> dict[str, TableRow]:
    """Return the rows of a pipeline minus each rival that it was compared with, by the rival."""
    by_rival = {}
    for row in pairs.to_dict("records"):
        if row["first"] == pipeline:
            by_rival[row["second"]] = row
        elif row["second"] == pipeline:
            by_rival[row["first"]] = row | {
                "first": pipeline,
                "second": row["first"],
                "difference": -row["difference"],
                "low": -row["high"],
                "high": -row["low"],
                "wins": row["losses"],
                "losses": row["wins"],
            }
    return {rival: by_rival[rival] for rival in rivals if rival in by_rival}
