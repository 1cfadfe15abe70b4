"""The statistics that compare the pipelines on one dataset.

`Comparison` ranks the pipelines, and tests them against chance and against each other. A *gap* is
one pipeline's score minus another's.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bciexp.errors import BciexpError, SettingError, unknown
from bciexp.evaluation.metrics import METRICS, chance_of, lowest_of
from bciexp.evaluation.statistics import (
    ALPHA,
    Estimate,
    Noise,
    favoured_side,
    noise_of,
    paired_p,
    score_interval,
    sign_flip_p,
)
from bciexp.results.guessing import Guessing
from bciexp.results.pairs import TIE, PairTest, pair_table, planned_pairs
from bciexp.results.scores import n_tested_trials
from bciexp.results.tables import at_largest_size, rows_of
from bciexp.spec.experiment import USUAL_MARGIN, SectionSpec

TESTS = ("t", "permutation", "wilcoxon")
TIE_DECIMALS = 12  # means are rounded for ranking, so that floating-point error breaks no tie

IMBALANCE_RATIO = 1.2  # classes are imbalanced if the largest exceeds the mean size by this factor

# The built-in evaluations that are within subjects, or that train on subjects who are not tested.
_NO_SHARED_TRAINING = (
    *("within_subject", "within_session", "subsampling", "chronological", "cross_session"),
    *("cross_dataset", "holdout"),
)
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
    reference, margin : the experiment's
    trains_on_others : whether each tested subject also trains the models that test the others
    """

    all_scores: pd.DataFrame
    predictions_of: Callable[[str], pd.DataFrame]
    guessing: float
    majority: float
    wanted_metric: str = "accuracy"
    wanted_test: str = "t"
    seeded: Collection[str] = ()
    reference: str | None = None
    margin: float = USUAL_MARGIN
    trains_on_others: bool = False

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

    @property
    def is_planned(self) -> bool:
        """Whether there is a reference, and it has a score."""
        return self.reference in self.unit_scores

    @property
    def focus(self) -> str:
        """The pipeline that the verdict and the figures are about: the reference, or the leader."""
        return str(self.reference) if self.is_planned else self.leader

    @cached_property
    def ranked(self) -> list[str]:
        """The pipelines that tell the classes apart, the best first."""
        return [name for name in self.unit_scores.columns if name not in self.blind]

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
        if self.metric == "accuracy" and self.is_imbalanced and "balanced_accuracy" in self.scores:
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

    @property
    def _overlap(self) -> float:
        """That ratio for a test, where it also allows for subjects who train each other's models.

        Two subjects who are alike by luck each raise the other's score. Near chance, that doubles
        the variance of the mean, and so does this ratio. benchmarks/false_leads.py measures it.
        """
        if self.trains_on_others and not self.one_subject:
            return 1 / (len(self.by_subject) - 1)
        return self._test_train_ratio

    # Each pipeline against chance

    @property
    def chance(self) -> float:
        return chance_of(self.metric, self.guessing)

    @property
    def baseline(self) -> float:
        """The best score that can be had without looking at the signals."""
        rewards_majority = self.majority > self.guessing + _BALANCE_TOLERANCE
        return self.majority if self.metric == "accuracy" and rewards_majority else self.chance

    @property
    def is_imbalanced(self) -> bool:
        return self.majority > IMBALANCE_RATIO * self.guessing

    def estimate(self, pipeline: str) -> Estimate:
        """Return a pipeline's mean score with its 95% interval, as the summary has them."""
        n_trials = n_tested_trials(rows_of(self.scores, pipeline))
        scores = self.unit_scores[pipeline].to_numpy()
        return score_interval(scores, self._test_train_ratio, n_trials, lowest_of(self.metric))

    def beats_chance(self, pipeline: str) -> bool:
        """Test whether a pipeline would be above the `baseline` for other subjects too.

        The test is corrected for the number of pipelines. Constant scores allow no t-test, and each
        subject must then be above chance.
        """
        margins = self.unit_scores[pipeline].to_numpy() - self.baseline
        if np.ptp(margins) < TIE:
            return bool(margins[0] > 0 and self.subjects_above_chance(pipeline).all())
        bonferroni_p = paired_p(margins, self._overlap) * self.unit_scores.shape[1]
        return bool(margins.mean() > 0 and bonferroni_p < ALPHA)

    def decodes(self, pipeline: str) -> bool:
        """Test whether a pipeline is above chance at least for these subjects, or for one of them.

        `beats_chance` uses up half of the level, and each of the two tests over trials a quarter.
        """
        scores = self.subject_scores[pipeline].dropna()
        alpha = ALPHA / 4 / self.unit_scores.shape[1]
        return pipeline not in self.blind and (
            self.beats_chance(pipeline)
            or self.guesses.is_beaten_on_average(scores, alpha, self._inflation)
            or bool(self.guesses.is_beaten(scores, alpha / len(scores)).any())
        )

    def may_decode(self, pipeline: str) -> bool:
        """Test more leniently than `decodes`: by the mean alone, and with no correction."""
        scores = self.subject_scores[pipeline].dropna()
        return pipeline not in self.blind and (
            self.decodes(pipeline)
            or self.guesses.is_beaten_on_average(scores, ALPHA, self._inflation)
            or self.estimate(pipeline).low > self.baseline
        )

    @property
    def _inflation(self) -> int:
        return 2 if self.trains_on_others else 1  # see `_overlap`

    def subjects_above_chance(self, pipeline: str) -> pd.Series:
        """Say for each subject whether a pipeline is above their chance threshold."""
        return self.guesses.is_beaten(self.subject_scores[pipeline])

    @cached_property
    def guesses(self) -> Guessing:
        """What guessing scores: in accuracy, unless imbalanced classes make that uninformative."""
        metric = "accuracy"
        if self.is_imbalanced:
            is_area = self.metric == "roc_auc" and self.guessing == 0.5
            metric = "roc_auc" if is_area else "balanced_accuracy"
        keys = ["subject", *self.scores.columns.intersection(["classes"])]
        has_several_folds = self.scores.groupby(keys)["split_id"].nunique().max() > 1
        predictions = self.predictions(self.leader)  # all have the same test trials
        return Guessing.of(predictions, metric, self.guessing, is_cross_validated=has_several_folds)

    @cached_property
    def subject_scores(self) -> pd.DataFrame:
        """`by_subject`, in the metric of the `guesses`."""
        means = self.means(["subject"], self.guesses.metric)
        return means.loc[self.by_subject.index, self.by_subject.columns]

    # The pipelines against each other

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """A row for each of the `planned_pairs`, corrected for their number."""
        names = planned_pairs(list(self.unit_scores) if len(self.scores) else [], self.reference)
        return pair_table([self.pair_test(*pair) for pair in names], self.margin)

    def differences(self, first: str, second: str) -> pd.Series:
        return self.unit_scores[first] - self.unit_scores[second]

    def pair_test(self, first: str, second: str) -> PairTest:
        """Test any two pipelines' difference, without a correction for other pairs."""
        gaps = self.differences(first, second).to_numpy()
        # The variance over subjects leaves out that of the seeds.
        seed_noises = [self.seed_noise[name] for name in (first, second) if name in self.seed_noise]
        by_ranks = self.test == "wilcoxon"
        p = t_test_p = paired_p(gaps, self._overlap, seed_noises)
        if self.test != "t":
            # The sign-flip tests take the gaps for independent. If not, the t-test must pass too.
            p = max(
                sign_flip_p(gaps, ranks=by_ranks), t_test_p if seed_noises or self._overlap else 0
            )
        noise = (
            noise_of(gaps, self._overlap, seed_noises) if gaps[1:].size else Noise(np.nan, np.nan)
        )
        is_mostly_seeds = sum(part.variance for part in seed_noises) > noise.variance / 2
        test = PairTest(
            first=first,
            second=second,
            difference=float(gaps.mean()),
            noise=noise,
            p=p,
            wins=int((gaps > TIE).sum()),
            losses=int((gaps < -TIE).sum()),
            n=len(gaps),
            metric=self.metric,
            test=self.test,
            one_seed=False,
            favours={1: first, 0: "", -1: second}[favoured_side(gaps, ranks=by_ranks)],
            needs_subjects=not (self.one_subject or is_mostly_seeds),
        )
        # Where training is random, a single seed gives no estimate of the seed variance.
        seeded = {first, second}.intersection(self.seeded)
        seeds = (rows_of(self.scores, name).get("seed", ()) for name in seeded)
        return test.untested() if any(len(set(each)) < 2 for each in seeds) else test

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
        return bool(checksums.nunique() > 1)


def trains_on_others(evaluation: SectionSpec, summary: pd.DataFrame) -> bool:
    """Say whether an evaluation tests each subject with models that other tested subjects trained.

    A user's own is taken to, if it keeps the test subject's labelled trials out of training.
    """
    name = evaluation.settings["of"] if evaluation.name == "learning_curve" else evaluation.name
    if name in ("loso", "cross_subject", "calibration"):
        return True
    if name in _NO_SHARED_TRAINING:
        return False
    return bool(summary["target_use"].ne("labelled").all() and summary["n_folds"].max() > 1)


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
