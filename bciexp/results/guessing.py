"""The scores that guessing rarely exceeds, for each subject and for all of them together.

These tests are over trials. So they speak of the people who were tested, and not of others.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bciexp.evaluation.statistics import ALPHA, area_threshold, chance_threshold
from bciexp.results.pairs import TIE

_CROSS_VALIDATED_VARIANCE = 1.5  # times the binomial one; benchmarks/false_leads.py checks it


@dataclass(frozen=True, eq=False)
class Guessing:
    """What guessing scores on an experiment's test trials.

    Attributes
    ----------
    metric : ``accuracy``, ``balanced_accuracy``, or the ``roc_auc`` of two classes
    n_trials : for each subject, how many independent trials their score is worth
    shares : for each subject, what guessing scores; for ``roc_auc``, their commonest class's share
    """

    metric: str
    n_trials: pd.Series
    shares: pd.Series

    @classmethod
    def of(
        cls, predictions: pd.DataFrame, metric: str, chance: float, *, is_cross_validated: bool
    ) -> "Guessing":
        """Count the trials of a pipeline's predictions. ``chance`` is the accuracy of guessing.

        If a subject's trials are cross-validated, two that are alike by luck each help to predict
        the other. That raises the variance, so they count as fewer.
        """
        keys = ["subject", *predictions.columns.intersection(["classes"])]
        trials = predictions.drop_duplicates([*keys, "session", "run", "trial"])
        class_sizes = trials.groupby([*keys, "label"]).size()
        n_trials = class_sizes.groupby(keys).sum()
        shares = np.maximum(class_sizes.groupby(keys).max() / n_trials, chance)
        if metric == "balanced_accuracy":  # its variance is that of so many trials of equal classes
            n_classes = class_sizes.groupby(keys).size()
            n_trials, shares = n_classes**2 / (1 / class_sizes).groupby(keys).sum(), 1 / n_classes
        n_trials = n_trials / (_CROSS_VALIDATED_VARIANCE if is_cross_validated else 1)
        # Class pairs share trials, so a subject's mean over them is worth about one of them.
        return cls(metric, n_trials.groupby("subject").mean(), shares.groupby("subject").mean())

    def thresholds(self, alpha: float = ALPHA) -> pd.Series:
        """Return each subject's score that guessing exceeds with the probability ``alpha``."""
        threshold_of = area_threshold if self.metric == "roc_auc" else chance_threshold
        n_trials = np.maximum(self.n_trials.round().to_numpy(), 1)
        return pd.Series(threshold_of(n_trials, self.shares.to_numpy(), alpha), self.n_trials.index)

    def is_beaten(self, scores: pd.Series, alpha: float = ALPHA) -> pd.Series:
        """Say which of the subjects' scores are above their thresholds."""
        return scores > self.thresholds(alpha)[scores.index] + TIE

    def is_beaten_on_average(self, scores: pd.Series, alpha: float, inflation: float) -> bool:
        """Test the subjects' mean score, whose variance is ``inflation`` times the usual."""
        n_trials = len(scores) ** 2 / (1 / self.n_trials[scores.index]).sum() / inflation
        share = self.shares[scores.index].mean()
        together = Guessing(self.metric, pd.Series([n_trials]), pd.Series([share]))
        return bool(scores.mean() > together.thresholds(alpha)[0] + TIE)
