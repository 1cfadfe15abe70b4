"""The statistics that compare the pipelines on one dataset.

`Comparison` ranks the pipelines, tests each against chance and tests every pair. A *gap* is one
pipeline's score minus another's, and a lead is *clear* if significant after Holm's correction.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bciexp.dsp import Array
from bciexp.errors import BciexpError, SettingError, unknown
from bciexp.evaluation.metrics import METRICS, chance_of, lowest_of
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
from bciexp.results.scores import n_tested_trials
from bciexp.results.tables import at_largest_size, rows_of

TESTS = ("t", "permutation", "wilcoxon")
PAIR_COLUMNS = [
    *("first", "second", "difference", "low", "high", "p", "p_holm", "wins", "losses", "n"),
    *("metric", "test", "one_seed", "clear", "favours"),
]
TIE = 1e-9  # two scores that differ by less than this are equal
TIE_DECIMALS = 12  # means are rounded for ranking, so that floating-point error breaks no tie

_BALANCE_TOLERANCE = 0.02  # classes are balanced if the largest one's share is this near to chance
_TINY_FOLD = 3  # with so few test trials, even a good decoder may predict a single class


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """The pipelines that finished all their folds, compared by one metric.

    Class pairs are averaged within each subject, and a learning curve counts at its largest size.

    Attributes
    ----------
    all_scores : rows of the table ``scores``, including those of failed pipelines
    predictions_of : a function from a pipeline's name to its rows of the table ``predictions``
    guessing : the accuracy of guessing
    majority : the accuracy of always predicting each subject's commonest class
    wanted_metric, wanted_test : what the experiment asks for; `metric` and `test` are what is used
    seeded : the pipelines whose training depends on the random seed
    """

    all_scores: pd.DataFrame
    predictions_of: Callable[[str], pd.DataFrame]
    guessing: float
    majority: float
    wanted_metric: str = "accuracy"
    wanted_test: str = "t"
    seeded: Collection[str] = ()

    @cached_property
    def scores(self) -> pd.DataFrame:
        """The rows of the pipelines that finished. It is empty if none did."""
        scores = at_largest_size(self.all_scores)
        failed_pipelines = scores["pipeline"][scores["error"] != ""]
        scores = scores[~scores["pipeline"].isin(failed_pipelines)]
        if scores.groupby("pipeline")["split_id"].agg(frozenset).nunique() > 1:
            raise BciexpError("these runs differ in their splits, so they cannot be paired")
        return scores

    def predictions(self, pipeline: str) -> pd.DataFrame:
        """Return the predictions behind a pipeline's `scores`."""
        return at_largest_size(self.predictions_of(pipeline))

    def means(self, keys: list[str], metric: str) -> pd.DataFrame:
        """Average a metric into a row for each value of the keys and a column per pipeline."""
        means = self.scores.groupby([*keys, "pipeline"], sort=False)[metric].mean()
        rows = means.index.droplevel("pipeline").unique()
        return means.unstack("pipeline").reindex(index=rows, columns=means.index.unique("pipeline"))

    # What is compared, and how

    @cached_property
    def metric(self) -> str:
        """The wanted metric, or accuracy if no pipeline has it. An AUC needs class scores."""
        is_available = self.scores[self.wanted_metric].notna().any() or self.scores.empty
        return self.wanted_metric if is_available else "accuracy"

    @property
    def test(self) -> str:
        """The paired test. One subject's folds share training trials, which only ``t`` corrects."""
        return "t" if self.one_subject else self.wanted_test

    @property
    def one_subject(self) -> bool:
        return len(self.by_subject) == 1

    @cached_property
    def by_subject(self) -> pd.DataFrame:
        """A row for each subject and a column for each pipeline: the best first, `blind` last."""
        table = self.means(["subject"], self.metric).dropna(axis=1, how="all").dropna()
        means = table.mean().round(TIE_DECIMALS)
        best_first = means.sort_values(ascending=False, kind="stable").index
        return table[sorted(best_first, key=lambda name: name in self.blind)]

    @cached_property
    def unit_scores(self) -> pd.DataFrame:
        """The tests' observations: `by_subject`, or a row per fold if there is one subject."""
        if not self.one_subject:
            return self.by_subject
        return self.means(["session", "fold"], self.metric)[self.by_subject.columns].dropna()

    @property
    def leader(self) -> str:
        return str(self.unit_scores.columns[0])

    @cached_property
    def blind(self) -> set[str]:
        """The pipelines that hardly tell the classes apart, and so are never ranked.

        Their score comes from the class proportions alone.
        """
        blind = set(filter(self._predicts_one_class, self.scores["pipeline"].unique()))
        if blind and self.scores["n_test"].max() <= _TINY_FOLD:
            blind = set()
        # One predicted class does not matter to the AUC, as long as the scores rank the trials.
        if blind and self.metric == "roc_auc":
            aucs = self.scores.groupby("pipeline")["roc_auc"].mean()
            blind -= set(aucs.index[(aucs - 0.5).abs() > TIE])
        if self._rewards_majority and "balanced_accuracy" in self.scores:
            blind |= self._far_behind_in_balanced_accuracy()
        return blind

    def _far_behind_in_balanced_accuracy(self) -> set[str]:
        """Name the pipelines with under a third of the best lead on chance, if that is large."""
        margins = self.scores.groupby("pipeline")["balanced_accuracy"].mean() - self.guessing
        return set(margins.index[margins < margins.max() / 3]) if margins.max() > 0.1 else set()

    def _predicts_one_class(self, pipeline: str) -> bool:
        """Say whether a pipeline predicts a single class in every fold that tests several."""
        predictions = self.predictions(pipeline)
        if not len(predictions):
            return False
        folds = predictions.groupby(["split_id", "fold"])
        n_predicted_classes = folds["predicted"].nunique()
        tests_several_classes = folds["label"].nunique() > 1
        return bool(n_predicted_classes[tests_several_classes].max() == 1)

    @cached_property
    def _test_train_ratio(self) -> float:
        """The test/train ratio of Nadeau and Bengio's corrected t-test; 0 for several subjects."""
        if not self.one_subject:
            return 0.0
        return float(self.scores["n_test"].sum() / self.scores["n_train"].sum())

    # Each pipeline against chance

    @property
    def chance(self) -> float:
        return chance_of(self.metric, self.guessing)

    @property
    def baseline(self) -> float:
        """The best score that can be had without looking at the signals."""
        return self.majority if self._rewards_majority else self.chance

    @property
    def _rewards_majority(self) -> bool:
        return self.metric == "accuracy" and self.majority > self.guessing + _BALANCE_TOLERANCE

    @property
    def has_rare_class(self) -> bool:
        """Whether there are two classes, of which one is more than twice as common."""
        return self.guessing == 0.5 and self.majority > 2 / 3

    def estimate(self, pipeline: str) -> Estimate:
        """Return a pipeline's mean score with its 95% interval, as the summary has them."""
        n_trials = n_tested_trials(rows_of(self.scores, pipeline))
        scores = self.unit_scores[pipeline].to_numpy()
        return score_interval(scores, self._test_train_ratio, n_trials, lowest_of(self.metric))

    def beats_chance(self, pipeline: str) -> bool:
        """Test whether a pipeline is above the `baseline`, corrected for the number of pipelines.

        Constant scores allow no t-test. Each subject must then exceed `accuracy_thresholds`.
        """
        margins = self.unit_scores[pipeline].to_numpy() - self.baseline
        if np.ptp(margins) < TIE:
            thresholds = self.accuracy_thresholds
            accuracies = self.means(["subject"], "accuracy")[pipeline][thresholds.index]
            return bool(margins[0] > 0 and (accuracies > thresholds + TIE).all())
        bonferroni_p = paired_p(margins, self._test_train_ratio) * self.unit_scores.shape[1]
        return bool(margins.mean() > 0 and bonferroni_p < ALPHA)

    @cached_property
    def accuracy_thresholds(self) -> pd.Series:
        """For each subject, the accuracy that guessing rarely exceeds."""
        return self._subject_thresholds(chance_threshold)

    @cached_property
    def auc_thresholds(self) -> pd.Series:
        """For each subject, the ROC AUC of two classes that guessing rarely exceeds."""
        return self._subject_thresholds(area_threshold)

    def _subject_thresholds(self, threshold_of: Callable[[Array, Array], Array]) -> pd.Series:
        """Apply a function to each subject's number of trials and share of the commonest class."""
        predictions = self.predictions(self.by_subject.columns[0])  # all have the same test trials
        # If class pairs were scored, find a threshold for each, and average them at the end.
        keys = ["subject", *predictions.columns.intersection(["classes"])]
        trials = predictions.drop_duplicates([*keys, "session", "run", "trial"])
        labels = trials.groupby(keys)["label"]
        n_trials = labels.size()
        majority_shares = labels.value_counts(normalize=True).groupby(keys).max()
        baselines = np.maximum(majority_shares.to_numpy(), self.guessing)
        values = threshold_of(n_trials.to_numpy(), baselines)
        return pd.Series(values, n_trials.index).groupby("subject").mean()[self.by_subject.index]

    # The pipelines against each other

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """A row for every pair of pipelines, the better one first, corrected for all the pairs."""
        rows = [self._pair_row(*names) for names in combinations(self.unit_scores.columns, 2)]
        return with_holm_correction(pd.DataFrame(rows, columns=PAIR_COLUMNS))

    def pair(self, first: str, second: str) -> pd.Series:
        """Return the row of `pairs` for two pipelines, given in either order."""
        names = self.pairs[["first", "second"]]
        return self.pairs[names.isin([first, second]).all(axis=1)].iloc[0]

    def differences(self, first: str, second: str) -> pd.Series:
        return self.unit_scores[first] - self.unit_scores[second]

    def noise(self, first: str, second: str) -> Noise:
        """Return the variance of the mean of two pipelines' `gaps`. A single gap gives NaN."""
        gaps = self.differences(first, second).to_numpy()
        if len(gaps) < 2:
            return Noise(np.nan, np.nan)
        return noise_of(gaps, self._test_train_ratio, self._seed_noises(first, second))

    def _pair_row(self, first: str, second: str) -> dict[str, Any]:
        gaps = self.differences(first, second).to_numpy()
        seed_noises = self._seed_noises(first, second)
        by_ranks = self.test == "wilcoxon"
        p = t_test_p = paired_p(gaps, self._test_train_ratio, seed_noises)
        if self.test != "t":
            # The sign-flip tests ignore seed variance. If there is any, the t-test must pass too.
            p = max(sign_flip_p(gaps, ranks=by_ranks), t_test_p if seed_noises else 0)
        mean, low, high = mean_interval(gaps, self._test_train_ratio, seed_noises)
        if high - low > TIE:
            metric_range = 1 - lowest_of(self.metric)
            low, high = np.clip([low, high], -metric_range, metric_range)
        else:  # equal gaps would give an interval of no width
            low = high = np.nan
        # Where training is random, a single seed gives no estimate of the seed variance.
        has_one_seed = any(
            name in self.seeded and name not in self.seed_noise for name in (first, second)
        )
        if has_one_seed:
            p = low = high = np.nan
        return {
            "first": first,
            "second": second,
            "difference": mean,
            "low": low,
            "high": high,
            "p": p,
            "wins": int((gaps > TIE).sum()),
            "losses": int((gaps < -TIE).sum()),
            "n": len(gaps),
            "metric": self.metric,
            "test": self.test,
            "one_seed": has_one_seed,
            "favours": {1: first, 0: "", -1: second}[favoured_side(gaps, ranks=by_ranks)],
        }

    @cached_property
    def seed_noise(self) -> dict[str, Noise]:
        """The variance of the mean over seeds, for each pipeline whose results vary by seed."""
        if "seed" not in self.scores:
            return {}
        by_seed = self.means(["seed", "subject"], self.metric).groupby("seed").mean()
        noise = {}
        for name in self.unit_scores:
            means = by_seed[name].dropna()
            # An estimator with a fixed random_state gives identical results under every seed.
            if len(means) > 1 and (np.ptp(means) > 0 or self._class_scores_vary_by_seed(name)):
                noise[name] = Noise(float(means.var() / len(means)), len(means) - 1)
        return noise

    def _class_scores_vary_by_seed(self, pipeline: str) -> bool:
        predictions = self.predictions(pipeline)
        # Compare the seeds cheaply, by the sum of the squares of all their class scores.
        squares = predictions.filter(regex="^score_").abs().pow(2).sum(axis=1)
        checksums = squares.groupby(predictions["seed"]).sum()
        return bool(np.ptp(checksums) > 0)

    def _seed_noises(self, first: str, second: str) -> list[Noise]:
        """Return both pipelines' seed variance, which the variance over subjects leaves out."""
        return [self.seed_noise[name] for name in (first, second) if name in self.seed_noise]


def with_holm_correction(pairs: pd.DataFrame) -> pd.DataFrame:
    """Fill in ``p_holm``, and ``clear``: significant, and in favour of the higher mean."""
    corrected = holm(pairs["p"].to_numpy(float))
    better = pairs["first"].where(pairs["difference"] > 0, pairs["second"])
    return pairs.assign(p_holm=corrected, clear=(corrected < ALPHA) & (pairs["favours"] == better))


def moabb_table(comparison: Comparison, metric: str | None) -> pd.DataFrame:
    """Make the table that MOABB's plots take: a row for each pipeline, subject and session."""
    metric = metric or comparison.metric
    if metric not in METRICS:
        raise SettingError(unknown("metric", metric, METRICS))
    scores = comparison.scores.dropna(subset=metric).astype({"subject": str, "session": str})
    keys = ["dataset", "pipeline", "subject", "session"]
    table = scores.groupby(keys, sort=False, as_index=False).agg(
        score=(metric, "mean"),
        time=("fit_s", "mean"),
        samples=("n_train", "mean"),
        samples_test=("n_test", "mean"),
        channels=("n_channels", "max"),
    )
    n_sessions = table.groupby("subject")["session"].nunique().min()
    table = table.assign(n_classes=round(1 / comparison.guessing), n_sessions=n_sessions)
    first_columns = ["score", "time", "samples", "samples_test", "n_classes", "subject", "session"]
    return table[[*first_columns, "channels", "n_sessions", "dataset", "pipeline"]]
