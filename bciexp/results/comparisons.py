"""What the report concludes from the scores."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from bciexp.errors import BciexpError
from bciexp.evaluation.statistics import Estimate, chance_threshold, holm, mean_interval, paired_p
from bciexp.results.conditions import largest

ALPHA = 0.05
_BALANCED = 0.02  # up to this far above chance, the commonest class's share is an odd trial or two
_COLUMNS = ["first", "second", "difference", "low", "high", "p", "p_holm", "wins", "losses", "n"]


@dataclass(frozen=True, eq=False)
class Comparison:
    """The pipelines that finished, compared by accuracy.

    Class pairs are averaged within each subject, and a learning curve counts at its largest size.
    ``majority`` is the accuracy of always naming each subject's commonest class.
    """

    all_scores: pd.DataFrame
    all_predictions: pd.DataFrame
    chance: float
    majority: float

    @property
    def baseline(self) -> float:
        """What can be scored without looking at the signals."""
        return self.majority if self.majority > self.chance + _BALANCED else self.chance

    @cached_property
    def scores(self) -> pd.DataFrame:
        scores = largest(self.all_scores)
        scores = scores[~scores["pipeline"].isin(scores["pipeline"][scores["error"] != ""])]
        if scores.groupby("pipeline")["split_id"].agg(frozenset).nunique() > 1:
            raise BciexpError("these runs differ in their splits, so they cannot be paired")
        return scores

    @cached_property
    def predictions(self) -> pd.DataFrame:
        return largest(self.all_predictions)

    @cached_property
    def by_subject(self) -> pd.DataFrame:
        """Subjects by pipelines, the most accurate first."""
        return self._ranked(self._means(["subject"]))

    @property
    def one_subject(self) -> bool:
        return len(self.by_subject) == 1

    @cached_property
    def units(self) -> pd.DataFrame:
        """What the tests count: the subjects, or the folds of the only one."""
        if not self.one_subject:
            return self.by_subject
        return self._means(["session", "fold"])[self.by_subject.columns]

    def estimate(self, values: pd.Series) -> Estimate:
        return mean_interval(values.to_numpy(), self._overlap)

    def beats_chance(self, pipeline: str) -> bool:
        """Whether it is above the `baseline`, corrected for the number of pipelines.

        Scores that do not vary allow no t-test, so they are held to the subjects' thresholds.
        """
        lead = self.units[pipeline].to_numpy() - self.baseline
        if np.ptp(lead) < 1e-9:
            return bool((self.by_subject[pipeline] > self.thresholds + 1e-9).all())
        return bool(lead.mean() > 0 and paired_p(lead, self._overlap) * self.units.shape[1] < ALPHA)

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """Every pair, with the more accurate first. The leader is not known beforehand."""
        rows = []
        for first, second in combinations(self.units.columns, 2):
            gaps = self.units[first] - self.units[second]
            tests = paired_p(gaps.to_numpy(), self._overlap), np.nan
            counts = int((gaps > 1e-9).sum()), int((gaps < -1e-9).sum()), len(gaps)
            # Equal gaps would give an interval of no width.
            gap = self.estimate(gaps) if np.ptp(gaps.to_numpy()) > 1e-9 else Estimate(gaps.mean())
            rows.append((first, second, *gap, *tests, *counts))
        table = pd.DataFrame(rows, columns=_COLUMNS)
        return table.assign(p_holm=holm(table["p"].to_numpy(float)))

    @cached_property
    def thresholds(self) -> pd.Series:
        """The accuracy that guessing rarely exceeds, given each subject's commonest class."""
        own = self.predictions[self.predictions["pipeline"] == self.by_subject.columns[0]]
        keys = ["subject", *own.columns.intersection(["classes"])]
        groups = own.drop_duplicates([*keys, "session", "run", "trial"]).groupby(keys)["label"]
        sizes, commonest = groups.size(), groups.value_counts(normalize=True).groupby(keys).max()
        found = chance_threshold(sizes.to_numpy(), np.maximum(commonest.to_numpy(), self.chance))
        return pd.Series(found, sizes.index).groupby("subject").mean()[self.by_subject.index]

    @cached_property
    def _overlap(self) -> float:
        return float(self.scores["n_test"].sum() / self.scores["n_train"].sum() * self.one_subject)

    def _means(self, keys: list[str]) -> pd.DataFrame:
        means = self.scores.groupby([*keys, "pipeline"], sort=False)["accuracy"].mean()
        rows, columns = means.index.droplevel("pipeline").unique(), means.index.unique("pipeline")
        return means.unstack("pipeline").reindex(index=rows, columns=columns)

    @staticmethod
    def _ranked(table: pd.DataFrame) -> pd.DataFrame:
        return table[table.mean().round(12).sort_values(ascending=False, kind="stable").index]
