"""Building the score tables of one pipeline from the outcomes of its folds.

The table ``scores`` has a row for each test subject of each fold. A row of ``summary`` averages
them over each subject's folds, and then over the subjects. "Calibration" has two senses here:
*calibration trials* adapt a model to the test subject, and the *calibration error* measures how far
predicted probabilities are from the observed frequencies.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from bciexp.dsp import Array
from bciexp.engine.outcome import Outcome
from bciexp.evaluation.metrics import (
    METRICS,
    PROBABILITY_METRICS,
    bits_per_choice,
    brier_score,
    calibration_error,
    lowest_of,
    metrics,
    relative_absolute_error,
)
from bciexp.evaluation.splits import Split
from bciexp.evaluation.statistics import Estimate, mean_interval, score_interval
from bciexp.evaluation.training_size import CalibrationSplit, calibrates
from bciexp.migrations.result_tables import ScoreFormulas
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline
from bciexp.results.tables import Condition, TableRow

TargetUse = Literal["none", "past", "unlabelled", "labelled"]
"""What a pipeline uses of the test subject's data: nothing, earlier unlabelled trials only, any
unlabelled trials, or labelled trials."""

ALONE_COLUMNS = {metric: f"{metric}_alone" for metric in METRICS}
"""For each metric, the column for a model trained only on the test subject's calibration trials."""

_NUMBER_COLUMNS = (
    *METRICS,
    "relative_absolute_error",
    *PROBABILITY_METRICS,
    *("fit_s", "predict_s", "n_channels", "selection_score", "optimism", "tune_s"),
)
_WITHOUT_MAXIMUM = ("fit_s", "predict_s", "tune_s", "n_channels", "relative_absolute_error", "itr")
# Confidence intervals are clipped to these ranges. Any other column ranges from 0 to 1.
_VALUE_RANGES = {
    "kappa": (-1, 1),
    "brier": (0, 2),
    "selection_score": (-1, 1),
    "optimism": (-2, 2),
    **dict.fromkeys(_WITHOUT_MAXIMUM, (0, np.inf)),
}


def score_table(
    pipeline: str, trials: Trials, splits: Sequence[Split], outcomes: Sequence[Outcome]
) -> pd.DataFrame:
    """Make a pipeline's row for each test subject of each fold. A failed fold has no numbers."""
    sessions = trials.table["session"].to_numpy()
    calibration_errors = _calibration_errors(trials, splits, outcomes)
    table_rows = []
    for split, outcome in zip(splits, outcomes, strict=True):
        prediction = outcome.prediction
        for subject, trial_indices in trials.by_subject(split.test):
            numbers = dict.fromkeys(_NUMBER_COLUMNS, np.nan)
            numbers |= _measured_numbers(trials, split, outcome, trial_indices)
            if prediction and prediction.has_probabilities:
                numbers["calibration_error"] = calibration_errors[_pooling_key(split, subject)]
            tested_sessions = sessions[trial_indices]
            session = str(tested_sessions[0]) if len(set(tested_sessions)) == 1 else "all"
            table_rows.append(
                {
                    "dataset": trials.dataset.name,
                    "pipeline": pipeline,
                    "subject": subject,
                    "session": session,
                    "fold": split.fold,
                    "split_id": split.id,
                    **split.condition,
                    "n_train": prediction.n_train if prediction else len(split.train),
                    "n_test": len(trial_indices),
                    **numbers,
                    "device": outcome.device,
                    "simulated": trials.is_simulated(subject),
                    "error": outcome.error,
                }
            )
    table = pd.DataFrame(table_rows)
    if isinstance(splits[0], CalibrationSplit):  # it tests one subject, so each fold has one row
        alone = list(map(partial(_scores_without_transfer, trials), splits, outcomes))
        alone_table = pd.DataFrame(alone, columns=list(METRICS), dtype=float)
        return table.join(alone_table.rename(columns=ALONE_COLUMNS))
    return table


def _measured_numbers(
    trials: Trials, split: Split, outcome: Outcome, trial_indices: Array
) -> dict[str, float]:
    """Score a fold on one subject's test trials."""
    prediction = outcome.prediction
    if prediction is None:
        return {}
    prediction_rows = np.searchsorted(split.test, trial_indices)
    truth = trials.codes[trial_indices]
    class_scores = prediction.scores[prediction_rows]
    training_counts = np.bincount(trials.codes[split.train], minlength=len(trials.classes))
    priors = training_counts / len(split.train)
    numbers = {
        **metrics(truth, prediction.predicted[prediction_rows], class_scores),
        "relative_absolute_error": relative_absolute_error(truth, class_scores, priors),
        "fit_s": prediction.fit_s,
        "predict_s": prediction.predict_s * len(trial_indices) / len(split.test),
        "n_channels": len(prediction.channels),
    }
    if prediction.has_probabilities:
        n_trained_classes = int(np.count_nonzero(priors))
        numbers["brier"] = brier_score(truth, class_scores, n_trained_classes)
    if outcome.search and outcome.search.winner:  # the pipeline's own search
        numbers["selection_score"] = outcome.search.winner.selection_score
        # Optimism is the search's inner score minus the held-out score. The search never uses the
        # test subject's calibration trials, so with those the two scores are not comparable.
        if not calibrates(split):
            held_out_score = numbers[outcome.search.objectives[0]]
            numbers["optimism"] = numbers["selection_score"] - held_out_score
    if outcome.searches:  # its own search, or those of an ensemble's members
        numbers["tune_s"] = sum(search.seconds for search in outcome.searches)
    return numbers


def _calibration_errors(
    trials: Trials, splits: Sequence[Split], outcomes: Sequence[Outcome]
) -> dict[object, float]:
    """Compute each subject's calibration error over all their folds, as one fold is too small."""
    truths = defaultdict(list)
    probabilities = defaultdict(list)
    for split, outcome in zip(splits, outcomes, strict=True):
        prediction = outcome.prediction
        if prediction is None or not prediction.has_probabilities:
            continue
        for subject, trial_indices in trials.by_subject(split.test):
            key = _pooling_key(split, subject)
            truths[key].append(trials.codes[trial_indices])
            probabilities[key].append(prediction.scores[np.searchsorted(split.test, trial_indices)])
    return {
        key: calibration_error(np.concatenate(truths[key]), np.concatenate(probabilities[key]))
        for key in truths
    }


def _pooling_key(split: Split, subject: object) -> object:
    """Return what the folds of one calibration error share: the subject, seed and condition."""
    return subject, split.repeat, *split.condition.values()


def _scores_without_transfer(trials: Trials, split: Split, outcome: Outcome) -> dict[str, float]:
    alone = outcome.calibration_only
    return metrics(trials.codes[split.test], alone.predicted, alone.scores) if alone else {}


def subject_means(scores: pd.DataFrame) -> pd.DataFrame:
    """Average a pipeline's scores over each subject's folds. A failed fold leaves NaN."""
    means = scores.groupby("subject", sort=False)[list(_NUMBER_COLUMNS)].mean()
    means.loc[scores.loc[scores["error"] != "", "subject"].unique()] = np.nan
    return means


def n_tested_trials(scores: pd.DataFrame) -> int:
    """Count the distinct test trials.

    Repeated splits test some trials again, so a subject's count is capped at the largest number of
    trials (training plus test) in any of that subject's folds.
    """
    folds = scores.drop_duplicates(["subject", "split_id"])
    by_subject = folds.assign(n_all=folds["n_train"] + folds["n_test"]).groupby("subject")
    return int(np.minimum(by_subject["n_test"].sum(), by_subject["n_all"].max()).sum())


def summary_row(
    scores: pd.DataFrame,
    condition: Condition | None = None,
    chance: float = math.nan,
    selection_s: float | None = None,
) -> dict[str, Any]:
    """Average one pipeline's scores in one condition over subjects, with 95% intervals.

    If a fold failed the means are NaN, since the rest cannot be compared with another pipeline's.
    Given ``selection_s``, the seconds that one selection takes, and ``chance``, the accuracy of
    guessing, the row gets an information transfer rate (ITR).
    """
    has_failed = scores["error"].ne("").any()
    means = subject_means(scores)
    if selection_s:
        # ITR in bits per minute, among 1 / chance classes. It uses each subject's mean accuracy:
        # the formula is convex, so averaging the folds' ITRs would overestimate it.
        means["itr"] = bits_per_choice(means["accuracy"].to_numpy(), 1 / chance) * 60 / selection_s
    row = {"dataset": scores["dataset"].iloc[0], "pipeline": scores["pipeline"].iloc[0]}
    row |= condition or {}
    n_trials = n_tested_trials(scores)
    for column in means:
        estimate = Estimate(np.nan) if has_failed else _estimate(scores, means[column], n_trials)
        low, high = np.clip([estimate.low, estimate.high], *_VALUE_RANGES.get(column, (0, 1)))
        row |= {column: estimate.mean, f"{column}_low": low, f"{column}_high": high}
    if not has_failed:
        row |= _seed_columns(scores) | _real_and_simulated_columns(scores, means["accuracy"])
    folds = scores[["split_id", "fold"]]
    return row | {
        "n_subjects": len(means),
        "n_folds": len(folds.drop_duplicates()),
        "n_failed": len(folds[scores["error"] != ""].drop_duplicates()),
    }


SCORE_FORMULAS = ScoreFormulas(
    brier_score=brier_score, calibration_error=calibration_error, summary_row=summary_row
)
"""The functions that fill in missing columns when a run of an older release is read."""


def _estimate(scores: pd.DataFrame, by_subject: pd.Series, n_trials: int) -> Estimate:
    """Estimate a column's mean from the subjects, or from the folds of the only subject."""
    column = by_subject.name
    values = by_subject.dropna().to_numpy()
    test_train_ratio = 0.0
    has_value_for_each_fold = column not in ("itr", "calibration_error")  # these are per subject
    if len(by_subject) == 1 and has_value_for_each_fold:
        by_fold = scores.groupby(["split_id", "fold"])[column].mean()  # averages over seeds
        values = by_fold.dropna().to_numpy()
        # This corrects the variance for folds that share training trials.
        test_train_ratio = scores["n_test"].sum() / scores["n_train"].sum()
    if column in METRICS:
        return score_interval(values, test_train_ratio, n_trials, lowest_of(column))
    return mean_interval(values, test_train_ratio)


def _seed_columns(scores: pd.DataFrame) -> dict[str, float]:
    """Return the number of seeds and the SD of accuracy across them, if there are several."""
    if "seed" not in scores or scores["seed"].nunique() < 2:
        return {}
    by_seed = scores.groupby(["seed", "subject"])["accuracy"].mean().groupby("seed").mean()
    return {"n_seeds": len(by_seed), "accuracy_seed_sd": by_seed.std()}


def _real_and_simulated_columns(scores: pd.DataFrame, accuracies: pd.Series) -> dict[str, float]:
    """Give the two kinds of subject a mean each, in a dataset that has real and simulated ones."""
    is_simulated = scores.groupby("subject", sort=False)["simulated"].first()
    if is_simulated.nunique() < 2:
        return {}
    return {
        "accuracy_real": accuracies[~is_simulated].mean(),
        "accuracy_artificial": accuracies[is_simulated].mean(),
    }


def transfer_columns(scores: pd.DataFrame, metric: str) -> dict[str, float]:
    """Average the `ALONE_COLUMNS` over subjects, if the evaluation has calibration trials.

    ``n_harmed`` counts the subjects who do better without transfer. All are NaN if a fold failed,
    or had too few calibration trials for a model.
    """
    if ALONE_COLUMNS[metric] not in scores:
        return {}
    if scores[["accuracy", ALONE_COLUMNS["accuracy"]]].isna().any(axis=None):
        return dict.fromkeys([*ALONE_COLUMNS.values(), "n_harmed"], math.nan)
    means = scores.groupby("subject")[[*METRICS, *ALONE_COLUMNS.values()]].mean()
    is_harmed = means[metric] < means[ALONE_COLUMNS[metric]] - 1e-9  # a tie is no harm
    columns = {column: means[column].mean() for column in ALONE_COLUMNS.values()}
    return columns | {"n_harmed": int(is_harmed.sum())}


def harmed_text(row: TableRow) -> str:
    """Write how many subjects do better without transfer, as in ``2 of 9``."""
    return "-" if math.isnan(row["n_harmed"]) else f"{row['n_harmed']:.0f} of {row['n_subjects']}"


def chance_accuracy(trials: Trials, splits: Sequence[Split]) -> float:
    """Return the accuracy of guessing among the classes that the splits train on."""
    class_counts = (np.bincount(trials.codes[split.train]) for split in splits)
    return float(statistics.mean(1 / np.count_nonzero(counts) for counts in class_counts))


def majority_accuracy(trials: Trials, splits: Sequence[Split]) -> float:
    """Return the accuracy of always naming the commonest class of each subject's test trials."""
    tested = np.unique(np.concatenate([split.test for split in splits]))
    codes_by_subject = [trials.codes[indices] for _, indices in trials.by_subject(tested)]
    return float(np.mean([np.bincount(codes).max() / len(codes) for codes in codes_by_subject]))


def unlabelled_use(pipeline: Pipeline, *, probed: bool = False) -> TargetUse:
    """Say which other test trials a pipeline uses, unlabelled, to classify a test trial.

    ``probed`` means that a run-time check caught a step using them without declaring it. Every
    branch of the pipeline is then assumed to use them.
    """
    adapting = [
        node for node in pipeline.nodes() if probed or any(step.adapts for step in node.steps)
    ]
    if not adapting:
        return "none"
    return "past" if all(node.causal for node in adapting) else "unlabelled"


def target_use(
    pipeline: Pipeline, trials: Trials, splits: Iterable[Split], *, probed: bool = False
) -> TargetUse:
    """Say which of the test subject's data a pipeline uses, at most, in any of these splits."""
    subjects = trials.facts["subject"]
    if any(np.isin(subjects[split.test], subjects[split.train]).any() for split in splits):
        return "labelled"
    return unlabelled_use(pipeline, probed=probed)
