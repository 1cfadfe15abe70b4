"""What the report concludes from the scores."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bciexp.dsp import Array
from bciexp.errors import BciexpError
from bciexp.evaluation.metrics import chance_of, lowest_of
from bciexp.evaluation.statistics import (
    ALPHA,
    Estimate,
    Noise,
    area_threshold,
    chance_threshold,
    favoured_side,
    holm,
    mean_interval,
    noise_of,
    paired_p,
    score_interval,
    sign_flip_p,
)
from bciexp.results.conditions import largest
from bciexp.results.tables import n_tested, rows_of

TESTS = ("t", "permutation", "wilcoxon")
COLUMNS = [
    *("first", "second", "difference", "low", "high", "p", "p_holm", "wins", "losses", "n"),
    *("metric", "test", "one_seed", "clear", "favours"),
]
_BALANCED = 0.02  # up to this far above chance, the commonest class's share is an odd trial or two


@dataclass(frozen=True, eq=False)
class Comparison:
    """The pipelines that finished, compared by one metric.

    Class pairs are averaged within each subject, and a learning curve counts at its largest size.

    Attributes
    ----------
    all_predictions : gives one pipeline's
    guessing, majority : the accuracy of guessing, and of naming each subject's commonest class
    seeded : the pipelines that another seed would train otherwise
    """

    all_scores: pd.DataFrame
    all_predictions: Callable[[str], pd.DataFrame]
    guessing: float
    majority: float
    wanted_metric: str = "accuracy"
    wanted_test: str = "t"
    seeded: Collection[str] = ()

    @cached_property
    def metric(self) -> str:
        """Accuracy if no pipeline has the wanted one, as without class scores there is no AUC."""
        has_it = self.scores[self.wanted_metric].notna().any() or self.scores.empty
        return self.wanted_metric if has_it else "accuracy"

    @property
    def test(self) -> str:
        """One subject's folds share training trials, which only the t-test can allow for."""
        return "t" if self.one_subject else self.wanted_test

    @property
    def chance(self) -> float:
        return chance_of(self.metric, self.guessing)

    @property
    def baseline(self) -> float:
        """What can be scored without looking at the signals."""
        return self.majority if self._rewards_majority else self.chance

    @cached_property
    def scores(self) -> pd.DataFrame:
        scores = largest(self.all_scores)
        scores = scores[~scores["pipeline"].isin(scores["pipeline"][scores["error"] != ""])]
        if scores.groupby("pipeline")["split_id"].agg(frozenset).nunique() > 1:
            raise BciexpError("these runs differ in their splits, so they cannot be paired")
        return scores

    def predictions(self, pipeline: str) -> pd.DataFrame:
        return largest(self.all_predictions(pipeline))

    @cached_property
    def by_subject(self) -> pd.DataFrame:
        """Subjects by pipelines: the best first, and the `blind` last."""
        table = self.means(["subject"], self.metric).dropna(axis=1, how="all").dropna()
        order = table.mean().round(12).sort_values(ascending=False, kind="stable").index
        return table[sorted(order, key=lambda name: name in self.blind)]

    @cached_property
    def blind(self) -> set[str]:
        """Pipelines that owe their score to the class shares alone. They never lead."""
        found = set(filter(self._names_one_class, self.scores["pipeline"].unique()))
        if found:
            # Its class scores can still rank the trials. And a single trial gets a single class.
            areas = self.scores.groupby("pipeline")["roc_auc"].mean()
            ranking = areas.index[(areas - 0.5).abs() > 1e-9] if self.metric == "roc_auc" else ()
            found = found - set(ranking) if self.scores["n_test"].max() > 3 else set()
        if self._rewards_majority and "balanced_accuracy" in self.scores:
            leads = self.scores.groupby("pipeline")["balanced_accuracy"].mean() - self.guessing
            found |= set(leads.index[leads < leads.max() / 3]) if leads.max() > 0.1 else set()
        return found

    def _names_one_class(self, pipeline: str) -> bool:
        """Whether it predicts a single class in every fold that tests several."""
        if not len(own := self.predictions(pipeline)):
            return False
        folds = own.groupby(["split_id", "fold"])
        return bool(folds["predicted"].nunique()[folds["label"].nunique() > 1].max() == 1)

    @property
    def one_subject(self) -> bool:
        return len(self.by_subject) == 1

    @cached_property
    def units(self) -> pd.DataFrame:
        """What the tests count: the subjects, or the folds of the only one."""
        if not self.one_subject:
            return self.by_subject
        return self.means(["session", "fold"], self.metric)[self.by_subject.columns].dropna()

    def estimate(self, pipeline: str) -> Estimate:
        """Its mean score and the 95% interval, as in the summary."""
        scores, n_trials = self.units[pipeline].to_numpy(), n_tested(rows_of(self.scores, pipeline))
        return score_interval(scores, self._overlap, n_trials, lowest_of(self.metric))

    def beats_chance(self, pipeline: str) -> bool:
        """Whether it is above the `baseline`, corrected for the number of pipelines.

        Scores that do not vary allow no t-test, so they are held to the subjects' thresholds.
        """
        lead = self.units[pipeline].to_numpy() - self.baseline
        if np.ptp(lead) < 1e-9:
            accuracies = self.means(["subject"], "accuracy")[pipeline][self.thresholds.index]
            return bool(lead[0] > 0 and (accuracies > self.thresholds + 1e-9).all())
        return bool(lead.mean() > 0 and paired_p(lead, self._overlap) * self.units.shape[1] < ALPHA)

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """Every pair, in the order of `by_subject`. The leader is not known beforehand."""
        rows = [self._pair(*names) for names in combinations(self.units.columns, 2)]
        return corrected_pairs(pd.DataFrame(rows, columns=COLUMNS))

    def pair(self, first: str, second: str) -> pd.Series:
        """Its row of `pairs`, in whichever order that has the two."""
        names = self.pairs[["first", "second"]]
        return self.pairs[names.isin([first, second]).all(axis=1)].iloc[0]

    def noise(self, first: str, second: str) -> Noise:
        """That of the mean difference of two pipelines; NaN with one subject and one fold."""
        if len(gaps := (self.units[first] - self.units[second]).to_numpy()) < 2:
            return Noise(np.nan, np.nan)
        return noise_of(gaps, self._overlap, self._shared_noise(first, second))

    @property
    def has_rare_class(self) -> bool:
        """Whether there are two classes, of which one is at least twice as common."""
        return self.guessing == 0.5 and self.majority > 2 / 3

    @cached_property
    def thresholds(self) -> pd.Series:
        """The accuracy that guessing rarely exceeds, given each subject's commonest class."""
        return self._for_subjects(chance_threshold)

    @cached_property
    def area_thresholds(self) -> pd.Series:
        """The same for the ROC AUC of two classes."""
        return self._for_subjects(area_threshold)

    def _for_subjects(self, threshold: Callable[[Array, Array], Array]) -> pd.Series:
        own = self.predictions(self.by_subject.columns[0])
        keys = ["subject", *own.columns.intersection(["classes"])]
        groups = own.drop_duplicates([*keys, "session", "run", "trial"]).groupby(keys)["label"]
        sizes, commonest = groups.size(), groups.value_counts(normalize=True).groupby(keys).max()
        found = threshold(sizes.to_numpy(), np.maximum(commonest.to_numpy(), self.guessing))
        return pd.Series(found, sizes.index).groupby("subject").mean()[self.by_subject.index]

    @cached_property
    def seed_noise(self) -> dict[str, Noise]:
        """For each pipeline whose seeds gave different decoders, what they add to its mean."""
        if "seed" not in self.scores:
            return {}
        by_seed = self.means(["seed", "subject"], self.metric).groupby("seed").mean()
        found = {}
        for name in self.units:
            own = by_seed[name].dropna()
            # An estimator with a random_state of its own is the same under every seed of ours.
            if len(own) > 1 and (np.ptp(own) > 0 or self._varies_by_seed(name)):
                found[name] = Noise(float(own.var() / len(own)), len(own) - 1)
        return found

    def _varies_by_seed(self, pipeline: str) -> bool:
        own = self.predictions(pipeline)
        numbers = own.filter(regex="^score_").abs().pow(2).sum(axis=1)
        return bool(np.ptp(numbers.groupby(own["seed"]).sum()) > 0)

    def means(self, keys: list[str], metric: str) -> pd.DataFrame:
        """Groups by pipelines, both in the order of the scores."""
        means = self.scores.groupby([*keys, "pipeline"], sort=False)[metric].mean()
        rows, columns = means.index.droplevel("pipeline").unique(), means.index.unique("pipeline")
        return means.unstack("pipeline").reindex(index=rows, columns=columns)

    def _pair(self, first: str, second: str) -> dict[str, Any]:
        gaps = (self.units[first] - self.units[second]).to_numpy()
        shared = self._shared_noise(first, second)
        p = paired_p(gaps, self._overlap, shared)
        if self.test != "t":
            # Flipping signs knows nothing of noise that the subjects share, so the t-test counts.
            p = max(sign_flip_p(gaps, ranks=self.test == "wilcoxon"), p if shared else 0)
        mean, low, high = mean_interval(gaps, self._overlap, shared)
        most = 1 - lowest_of(self.metric)
        # Equal gaps would give an interval of no width.
        low, high = np.clip([low, high], -most, most) if high - low > 1e-9 else (np.nan, np.nan)
        if has_one_seed := self._has_one_seed(first, second):
            p = low = high = np.nan  # luck in training shifts all subjects, and one seed hides it
        return {
            "first": first,
            "second": second,
            "difference": mean,
            "low": low,
            "high": high,
            "p": p,
            "wins": int((gaps > 1e-9).sum()),
            "losses": int((gaps < -1e-9).sum()),
            "n": len(gaps),
            "metric": self.metric,
            "test": self.test,
            "one_seed": has_one_seed,
            "favours": ("", first, second)[favoured_side(gaps, ranks=self.test == "wilcoxon")],
        }

    def _has_one_seed(self, *names: str) -> bool:
        return any(name in self.seeded and name not in self.seed_noise for name in names)

    def _shared_noise(self, first: str, second: str) -> list[Noise]:
        """What training adds to the difference of the two, and no spread over subjects shows."""
        return [self.seed_noise[name] for name in (first, second) if name in self.seed_noise]

    @property
    def _rewards_majority(self) -> bool:
        return self.metric == "accuracy" and self.majority > self.guessing + _BALANCED

    @cached_property
    def _overlap(self) -> float:
        if not self.one_subject:
            return 0.0
        return float(self.scores["n_test"].sum() / self.scores["n_train"].sum())


def corrected_pairs(table: pd.DataFrame) -> pd.DataFrame:
    """With ``p_holm`` and ``clear``. A test that favours the lower mean makes no lead clear."""
    corrected = holm(table["p"].to_numpy(float))
    leaders = table["first"].where(table["difference"] > 0, table["second"])
    return table.assign(p_holm=corrected, clear=(corrected < ALPHA) & (table["favours"] == leaders))
