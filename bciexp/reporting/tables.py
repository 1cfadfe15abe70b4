"""From the outcomes of folds to the tables of scores, predictions and means."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bciexp.evaluation.blocks import by_subject
from bciexp.evaluation.metrics import METRICS, metrics
from bciexp.evaluation.outcome import Outcome
from bciexp.evaluation.splits import Split
from bciexp.evaluation.statistics import Estimate, mean_interval
from bciexp.paradigms.trials import IDENTITY, Trials

TIMES = ("fit_s", "predict_s")
NUMBERS = (*METRICS, *TIMES, "n_channels", "selection_score", "optimism", "tune_s")
_RANGES = {
    "kappa": (-1, 1),
    "selection_score": (-1, 1),
    "optimism": (-2, 2),
    **dict.fromkeys((*TIMES, "tune_s", "n_channels"), (0, np.inf)),
}


def score_table(
    name: str, trials: Trials, splits: Sequence[Split], outcomes: Sequence[Outcome]
) -> pd.DataFrame:
    """One pipeline's row for each test subject of each fold. A failed fold has no numbers."""
    return pd.DataFrame(_score_rows(name, trials, splits, outcomes))


def _score_rows(
    name: str, trials: Trials, splits: Sequence[Split], outcomes: Sequence[Outcome]
) -> Iterator[dict[str, Any]]:
    sessions = trials.table["session"].to_numpy()
    for split, outcome in zip(splits, outcomes, strict=True):
        for subject, rows in by_subject(trials, split.test):
            numbers: dict[str, float] = dict.fromkeys(NUMBERS, np.nan)
            if (found := outcome.prediction) is not None:
                own = np.searchsorted(split.test, rows)
                numbers |= metrics(trials.codes[rows], found.predicted[own], found.scores[own])
                numbers["fit_s"] = found.fit_s
                numbers["predict_s"] = found.predict_s * len(rows) / len(split.test)
                numbers["n_channels"] = len(found.channels)
                if (search := outcome.search) is not None:
                    numbers["selection_score"] = selected = search.best.selection_score or 0.0
                    numbers["optimism"] = selected - numbers[search.objectives[0]]
                    numbers["tune_s"] = search.seconds
            yield {
                "dataset": trials.dataset.name,
                "pipeline": name,
                "subject": subject,
                "session": str(sessions[rows[0]]) if len(set(sessions[rows])) == 1 else "all",
                "fold": split.fold,
                "split_id": split.id,
                "n_train": len(split.train),
                "n_test": len(rows),
                **numbers,
                "simulated": trials.dataset.simulated,
                "error": outcome.error,
            }


def prediction_table(
    name: str, trials: Trials, splits: Sequence[Split], outcomes: Sequence[Outcome]
) -> pd.DataFrame:
    """One pipeline's row for each test trial of each fold that succeeded."""
    done = [(s, o.prediction) for s, o in zip(splits, outcomes, strict=True) if o.prediction]
    none = np.empty(0, int)
    rows = np.concatenate([none, *(split.test for split, _ in done)])
    sizes = [len(split.test) for split, _ in done]
    predicted = np.concatenate([none, *(found.predicted for _, found in done)])
    scores = np.vstack([np.empty((0, len(trials.classes))), *(found.scores for _, found in done)])
    table = trials.table.iloc[rows][IDENTITY].reset_index(drop=True)
    table.insert(0, "pipeline", name)
    return table.assign(
        fold=np.repeat(np.array([split.fold for split, _ in done], int), sizes),
        label=trials.labels[rows],
        predicted=np.asarray(trials.classes)[predicted],
        **{f"score_{label}": scores[:, index] for index, label in enumerate(trials.classes)},
        split_id=np.repeat(np.array([split.id for split, _ in done], str), sizes),
        simulated=trials.dataset.simulated,
    )


def channel_table(name: str, trials: Trials, used: Sequence[Sequence[str]]) -> pd.DataFrame:
    """How many of the ``used`` sets hold each channel. Empty if all hold all."""
    counts = np.array([sum(c in fold for fold in used) for c in trials.layout.channels])
    table = pd.DataFrame(
        {
            "pipeline": name,
            "channel": trials.layout.channels,
            "n_chosen": counts,
            "share": counts / max(len(used), 1),
        }
    )
    return table if counts.any() and counts.min() < len(used) else table[:0]


def subject_means(scores: pd.DataFrame) -> pd.DataFrame:
    """One pipeline's mean over folds, for each subject. A subject with a failed fold has none."""
    means = scores.groupby("subject", sort=False)[list(NUMBERS)].mean()
    means.loc[scores.loc[scores["error"] != "", "subject"].unique()] = np.nan
    return means


def summary_row(scores: pd.DataFrame) -> dict[str, Any]:
    """One pipeline's means over subjects.

    If a fold failed there are none, as the rest could not be compared with another pipeline's.
    """
    failed = scores["error"] != ""
    means = subject_means(scores)
    row = {"dataset": scores["dataset"].iloc[0], "pipeline": scores["pipeline"].iloc[0]}
    for column in means:
        if failed.any():
            estimate = Estimate(np.nan)
        elif len(means) > 1:
            estimate = mean_interval(means[column].dropna().to_numpy())
        else:
            overlap = scores["n_test"].sum() / scores["n_train"].sum()
            estimate = mean_interval(scores[column].dropna().to_numpy(), overlap)
        low, high = np.clip(estimate[1:], *_RANGES.get(column, (0, 1)))
        row |= {column: estimate.mean, f"{column}_low": low, f"{column}_high": high}
    folds = scores[["split_id", "fold"]]
    return row | {
        "n_subjects": len(means),
        "n_folds": len(folds.drop_duplicates()),
        "n_failed": len(folds[failed].drop_duplicates()),
    }


def chance_levels(trials: Trials) -> dict[str, float]:
    """The accuracy of guessing, and of always naming each subject's commonest class."""
    shares = [
        np.unique(trials.labels[rows], return_counts=True)[1].max() / len(rows)
        for rows in trials.rows.values()
    ]
    return {"chance": 1 / len(trials.classes), "majority": float(np.mean(shares))}
