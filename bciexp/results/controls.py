"""The scores of the controls, and the test of whether each one is above chance.

A *control* predicts the labels, on the experiment's own splits, from a possible confound such as
eye movement. This module makes the table ``controls`` from the controls' class scores.
*Rows* are indices into the table of all trials. If the paradigm has ``pairs``, each *class pair*
has splits of its own. Otherwise all the splits count as one class pair.
"""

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
from bciexp.results.scores import chance_accuracy
from bciexp.results.tables import controls_table

# For `ScoredControl.lasts`, which compares a later time window with the first:
_LASTING_SHARE = 1 / 3  # the later window must keep this share of the margin over chance
_CLEARLY_FADES_P = 0.01  # below this p-value, the later window is significantly worse


@dataclass(frozen=True, eq=False)
class ScoredControl:
    """A control with its class scores.

    Most controls score one time window. The control ``cue`` also scores a later one, to tell a
    brief response to the cue from lasting imagery. Only the first is tested against chance.

    Attributes
    ----------
    scores : for each of the splits, an array (n_windows, n_test, n_classes)
    """

    control: Control
    splits: Sequence[Split]
    scores: Sequence[Array]

    @cached_property
    def tested_rows(self) -> Array:
        """The rows (n_tested,) of all splits' test trials, one split after another."""
        return np.concatenate([split.test for split in self.splits])

    @cached_property
    def predicted(self) -> Array:
        """The predicted class of each tested row in each window: (n_windows, n_tested)."""
        return _best_class(np.concatenate(self.scores, axis=1))

    @property
    def is_right(self) -> Array:
        """Whether each prediction is correct: (n_windows, n_tested)."""
        return np.asarray(self.predicted == self.control.trials.codes[self.tested_rows])

    @cached_property
    def chance(self) -> float:
        """The accuracy of guessing."""
        return chance_accuracy(self.control.trials, self.splits)

    @cached_property
    def subject_numbers(self) -> Array:
        """The index of each trial's subject: (n_trials,)."""
        trial_counts = [len(rows) for rows in self.control.trials.rows.values()]
        return np.repeat(np.arange(len(trial_counts)), trial_counts)

    @property
    def is_testable(self) -> bool:
        """Whether any subject has test trials of more than one class."""
        codes = pd.Series(self.control.trials.codes[self.tested_rows])
        return bool(codes.groupby(self.subject_numbers[self.tested_rows]).nunique().max() > 1)

    def estimate(self, metric: str, window: int = 0) -> Estimate:
        """Estimate the mean score over subjects, or over folds if there is only one subject."""
        trials = self.control.trials
        scores_by_subject = defaultdict(list)
        for split, by_window in zip(self.splits, self.scores, strict=True):
            for subject, rows in trials.by_subject(split.test):
                class_scores = by_window[window, split.test.searchsorted(rows)]
                predicted = _best_class(class_scores)
                if metric != "roc_auc":
                    class_scores = class_scores * np.nan  # NaN makes `metrics` skip the slow AUC
                score = metrics(trials.codes[rows], predicted, class_scores)[metric]
                if not np.isnan(score):
                    scores_by_subject[subject].append(score)
        if len(scores_by_subject) == 1:
            [values] = scores_by_subject.values()
            # The test/train ratio corrects the variance for folds that share training trials.
            n_trained = sum(len(split.train) for split in self.splits)
            test_train_ratio = len(self.tested_rows) / n_trained
        else:
            values = [float(np.mean(scores)) for scores in scores_by_subject.values()]
            test_train_ratio = 0.0
        n_trials = len(np.unique(self.tested_rows))
        return score_interval(np.array(values), test_train_ratio, n_trials, lowest_of(metric))

    def p_value(self) -> float:
        """Test whether the predictions agree with the labels better than with shuffled labels.

        Labels are shuffled within each subject and class pair. Each *case* (one trial in one class
        pair) is an observation, so one subject is enough.
        """
        trials = self.control.trials
        case_rows, pair_numbers, class_shares = self._mean_predictions()
        # One stratum number for each class pair and subject.
        strata = pair_numbers * len(trials.table) + self.subject_numbers[case_rows]
        run_numbers = trials.table.groupby(["session", "run"], sort=False).ngroup().to_numpy()
        one_hot_labels = np.eye(len(trials.classes))[trials.codes[case_rows]]
        excess_agreement, variance, block_variance = association(
            class_shares, one_hot_labels, strata, run_numbers[case_rows]
        )

        # In cross-validation, two trials that are similar by chance each help to predict the other.
        # Every coincidence then counts twice, which doubles the variance.
        trained_rows = np.concatenate([split.train for split in self.splits])
        if np.isin(case_rows, trained_rows).any():
            variance *= 2
        # Some controls beat chance even in a well-randomized experiment.
        if (expected_bias := self.control.expected_bias()) is not None:
            excess_agreement -= max(np.sum(class_shares * expected_bias[case_rows]), 0)
        elif self.splits[0].unit not in ((), SHUFFLED):  # whole runs or the like are held out
            # Consecutive trials of one class then count as one observation.
            variance = max(variance, block_variance)
        # Inflate the variance if trials occur in several class pairs: those are not independent.
        return one_sided_p(excess_agreement, variance * len(case_rows) / len(np.unique(case_rows)))

    def _mean_predictions(self) -> tuple[Array, Array, Array]:
        """Average the predictions of all folds for each case.

        Return each case's row in the trial table (n_cases,), a number for its class pair
        (n_cases,), and each class's share of the predictions (n_cases, n_classes).
        """
        n_trials = len(self.control.trials.table)
        one_hot = np.eye(len(self.control.trials.classes))
        pair_names = np.array([str(split.condition.get("classes")) for split in self.splits])
        test_sizes = [len(split.test) for split in self.splits]
        pair_numbers = np.repeat(pd.factorize(pair_names)[0], test_sizes)
        # A case is encoded as pair * n_trials + row, which the last line decodes.
        cases, case_indices, counts = np.unique(
            pair_numbers * n_trials + self.tested_rows, return_inverse=True, return_counts=True
        )
        shares = np.zeros((len(cases), len(one_hot)))
        votes = one_hot[self.predicted[0]] / counts[case_indices, None]
        np.add.at(shares, case_indices, votes)
        return cases % n_trials, cases // n_trials, shares

    def lasts(self) -> bool:
        """Say whether the later window does about as well as the first.

        It must keep enough of the lead over chance, and McNemar's test must find no loss.
        """
        if len(self.predicted) < 2:  # there is no later window
            return False
        first, later = self.is_right
        if later.mean() - self.chance < _LASTING_SHARE * (first.mean() - self.chance):
            return False
        # For each trial, how often only the first window is right, minus how often only the later.
        losses = np.bincount(self.tested_rows, np.subtract(first, later, dtype=float))
        return one_sided_p(float(losses.sum()), float(losses @ losses)) >= _CLEARLY_FADES_P


def _best_class(class_scores: Array) -> Array:
    """Return the index of the highest score. A class that was not trained has NaN."""
    return np.asarray(np.nan_to_num(class_scores, nan=-np.inf).argmax(axis=-1))


def tabulate_controls(
    trials: Trials, controls: Mapping[str, ScoredControl | str], metric: str
) -> pd.DataFrame:
    """Make a row for each control. Holm's correction covers all that were not skipped.

    ``controls`` has, for each name, the control's scores or else why it was skipped.
    """
    testable = {
        name: control
        for name, control in controls.items()
        if isinstance(control, ScoredControl) and control.is_testable
    }
    corrected = holm(np.array([control.p_value() for control in testable.values()]))
    p_values = dict(zip(testable, corrected, strict=True))
    table_rows = []
    for name, control in controls.items():
        row: dict[str, Any] = {
            "dataset": trials.dataset.name,
            "control": name,
            "metric": metric,
            "above_chance": False,
            "reads": "",
            "simulated": trials.dataset.simulated,
        }
        if isinstance(control, str):
            row["skipped"] = control
        elif name not in testable:
            row["skipped"] = "each subject's test trials are of one class"
        else:
            row |= _score_columns(control, metric, p_values[name])
        table_rows.append(row)
    return controls_table(table_rows)


def _score_columns(scored: ScoredControl, metric: str, p: float) -> dict[str, Any]:
    score, low, high = scored.estimate(metric)
    chance = chance_of(metric, scored.chance)
    has_later_window = len(scored.predicted) > 1
    return {
        "score": score,
        "low": low,
        "high": high,
        "chance": chance,
        "p": p,
        "above_chance": bool(p < ALPHA and not score <= chance),  # with a NaN score, p decides
        "later_score": scored.estimate(metric, window=1).mean if has_later_window else np.nan,
        "reads": scored.control.reads,
        "skipped": "",
    }
