"""From the outcomes of folds to the tables of scores, predictions and means."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bciexp.datasets.derived import Pooled
from bciexp.dsp.arrays import slices
from bciexp.engine.outcome import Outcome
from bciexp.evaluation.calibration import calibrates
from bciexp.evaluation.metrics import (
    CALIBRATION,
    METRICS,
    bits_per_choice,
    brier_score,
    calibration_error,
    lowest_of,
    metrics,
    relative_absolute_error,
)
from bciexp.evaluation.splits import Split
from bciexp.evaluation.statistics import Estimate, mean_interval, score_interval
from bciexp.paradigms.trials import IDENTITY, Trials

TIMES = ("fit_s", "predict_s")
NUMBERS = (
    *METRICS,
    "relative_absolute_error",
    *CALIBRATION,
    *TIMES,
    "n_channels",
    "selection_score",
    "optimism",
    "tune_s",
)
_PART_ROWS = 50_000  # of predictions
_RANGES = {
    "kappa": (-1, 1),
    "brier": (0, 2),
    "selection_score": (-1, 1),
    "optimism": (-2, 2),
    **dict.fromkeys(
        (*TIMES, "tune_s", "n_channels", "relative_absolute_error", "itr"), (0, np.inf)
    ),
}


def score_table(
    name: str, trials: Trials, splits: Sequence[Split], outcomes: Sequence[Outcome]
) -> pd.DataFrame:
    """One pipeline's row for each test subject of each fold. A failed fold has no numbers."""
    return pd.DataFrame(_score_rows(name, trials, splits, outcomes))


def _score_rows(
    name: str, trials: Trials, splits: Sequence[Split], outcomes: Sequence[Outcome]
) -> Iterator[dict[str, Any]]:
    sessions, errors = (
        trials.table["session"].to_numpy(),
        _calibration_errors(trials, splits, outcomes),
    )
    for split, outcome in zip(splits, outcomes, strict=True):
        for subject, rows in trials.by_subject(split.test):
            numbers: dict[str, float] = dict.fromkeys(NUMBERS, np.nan)
            if (found := outcome.prediction) is not None:
                own = np.searchsorted(split.test, rows)
                numbers |= metrics(trials.codes[rows], found.predicted[own], found.scores[own])
                priors = np.bincount(trials.codes[split.train], minlength=len(trials.classes))
                numbers["relative_absolute_error"] = relative_absolute_error(
                    trials.codes[rows], found.scores[own], priors / len(split.train)
                )
                if found.has_probabilities:
                    trained = int(np.count_nonzero(priors))
                    numbers["brier"] = brier_score(trials.codes[rows], found.scores[own], trained)
                    numbers["calibration_error"] = errors[_pool_of(split, subject)]
                numbers["fit_s"] = found.fit_s
                numbers["predict_s"] = found.predict_s * len(rows) / len(split.test)
                numbers["n_channels"] = len(found.channels)
                if (search := outcome.search) is not None:
                    numbers["selection_score"] = selected = search.best.selection_score or 0.0
                    if not calibrates(split):  # as no search trial has calibration trials
                        numbers["optimism"] = selected - numbers[search.objectives[0]]
                if outcome.searches:
                    numbers["tune_s"] = sum(search.seconds for search in outcome.searches)
            yield {
                "dataset": trials.dataset.name,
                "pipeline": name,
                "subject": subject,
                "session": str(sessions[rows[0]]) if len(set(sessions[rows])) == 1 else "all",
                "fold": split.fold,
                "split_id": split.id,
                **split.condition,
                "n_train": found.n_train if found else len(split.train),
                "n_test": len(rows),
                **numbers,
                "device": outcome.device,
                "simulated": trials.is_simulated(subject),
                "error": outcome.error,
            }


def _calibration_errors(
    trials: Trials, splits: Sequence[Split], outcomes: Sequence[Outcome]
) -> dict[object, float]:
    """Each subject's error over all its folds. On one fold's few trials it is mostly noise."""
    pools = defaultdict(list)
    for split, outcome in zip(splits, outcomes, strict=True):
        if (found := outcome.prediction) is not None and found.has_probabilities:
            for subject, rows in trials.by_subject(split.test):
                own = found.scores[np.searchsorted(split.test, rows)]
                pools[_pool_of(split, subject)].append((trials.codes[rows], own))
    return {
        key: calibration_error(*map(np.concatenate, zip(*parts, strict=True)))
        for key, parts in pools.items()
    }


def _pool_of(split: Split, subject: object) -> object:
    return subject, split.repeat, *split.condition.values()


def prediction_tables(
    name: str, trials: Trials, splits: Sequence[Split], outcomes: Sequence[Outcome]
) -> Iterator[pd.DataFrame]:
    """One pipeline's row for each test trial of each fold that succeeded, in parts."""
    for part in slices(len(splits), _PART_ROWS // max(len(split.test) for split in splits)):
        yield _prediction_table(name, trials, splits[part], outcomes[part])


def _prediction_table(
    name: str, trials: Trials, splits: Sequence[Split], outcomes: Sequence[Outcome]
) -> pd.DataFrame:
    done = [(s, o.prediction) for s, o in zip(splits, outcomes, strict=True) if o.prediction]
    none = np.empty(0, int)
    rows = np.concatenate([none, *(split.test for split, _ in done)])
    sizes = [len(split.test) for split, _ in done]
    predicted = np.concatenate([none, *(found.predicted for _, found in done)])
    scores = np.vstack([np.empty((0, len(trials.classes))), *(found.scores for _, found in done)])
    table = trials.table.iloc[rows][IDENTITY].reset_index(drop=True)
    if isinstance(trials.dataset, Pooled):  # whose other subjects' ids may be of another type
        table = table.infer_objects()
    table.insert(0, "pipeline", name)
    return table.assign(
        fold=np.repeat(np.array([split.fold for split, _ in done], int), sizes),
        label=trials.labels[rows],
        predicted=np.asarray(trials.classes)[predicted],
        **{f"score_{label}": scores[:, index] for index, label in enumerate(trials.classes)},
        split_id=np.repeat(np.array([split.id for split, _ in done], str), sizes),
        **{
            key: np.repeat([s.condition[key] for s, _ in done], sizes)
            for key in splits[0].condition
        },
        simulated=table["subject"].isin(list(filter(trials.is_simulated, trials.rows))),
        **({} if "dataset" in splits[0].condition else {"dataset": trials.dataset.name}),
    )


def curve_table(name: str, splits: Sequence[Split], outcomes: Sequence[Outcome]) -> pd.DataFrame:
    """A network's row for each epoch of each fold. In an ensemble, it names its ``member``."""
    rows = [
        {"pipeline": name, **member, "fold": split.fold, "split_id": split.id, **split.condition}
        | {"epoch": epoch, **dict(zip(own.curves, values, strict=True))}
        for split, outcome in zip(splits, outcomes, strict=True)
        for member, own in by_member(outcome)
        for epoch, values in enumerate(zip(*own.curves.values(), strict=True), 1)
    ]
    return pd.DataFrame(rows, columns=None if rows else ["pipeline"])


def by_member(outcome: Outcome) -> list[tuple[dict[str, str], Outcome]]:
    """An ensemble's members, each with its ``member`` column; or else the outcome alone."""
    return [({"member": name}, own) for name, own in outcome.members.items()] or [({}, outcome)]


def pattern_table(name: str, patterns: Mapping[str, Sequence[float]]) -> pd.DataFrame:
    table = pd.DataFrame(list(patterns.values())).rename(columns=lambda n: f"pattern_{n + 1}")
    return pd.DataFrame({"pipeline": name, "channel": list(patterns)}).join(table)


def occlusion_table(name: str = "", outcomes: Sequence[Outcome] = ()) -> pd.DataFrame:
    """The mean, over the folds that have one, of the change for each electrode and moment."""
    found = [outcome.occlusion for outcome in outcomes if outcome.occlusion]
    rows: list[tuple[Any, ...]]
    rows = [(name, c, np.nan, np.nan, v) for own in found for c, v in own["electrodes"].items()]
    rows += [(name, "", *moment) for own in found for moment in own["moments"]]
    keys = ["pipeline", "channel", "start_s", "end_s"]
    table = pd.DataFrame(rows, columns=[*keys, "change"])
    return table.groupby(keys, sort=False, dropna=False, as_index=False).mean() if rows else table


def with_shuffled(table: pd.DataFrame, about: Mapping[str, Any]) -> pd.DataFrame:
    """A table of scores, which is one that says if it is simulated, also says if it is shuffled."""
    if "simulated" not in table or "shuffled" in table:
        return table
    place, marked = table.columns.get_loc("simulated") + 1, table.copy(deep=False)
    marked.insert(place, "shuffled", about["experiment"]["shuffle_labels"])
    return marked


def rows_of(table: pd.DataFrame, pipeline: str) -> pd.DataFrame:
    return table[table["pipeline"] == pipeline]


def channel_table(name: str, trials: Trials, used: Sequence[Sequence[str]]) -> pd.DataFrame:
    """How many of the ``used`` sets hold each channel. Empty if all hold all."""
    sets = Counter(map(tuple, used)).items()
    counts = np.array([sum(n for own, n in sets if c in own) for c in trials.layout.channels])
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


def n_tested(scores: pd.DataFrame) -> int:
    """How many different trials one pipeline's scores are of. Repeated splits test some again."""
    folds = scores.drop_duplicates(["subject", "split_id"])
    sizes = folds.assign(n_all=folds["n_train"] + folds["n_test"]).groupby("subject")
    return int(np.minimum(sizes["n_test"].sum(), sizes["n_all"].max()).sum())


def summary_row(
    scores: pd.DataFrame, condition: Mapping[str, Any], chance: float, selection_s: float | None
) -> dict[str, Any]:
    """One pipeline's means over subjects, in one condition.

    If a fold failed there are none, as the rest could not be compared with another pipeline's.
    """
    failed = scores["error"] != ""
    means = subject_means(scores)
    row = {"dataset": scores["dataset"].iloc[0], "pipeline": scores["pipeline"].iloc[0]}
    row |= condition
    if selection_s:
        # From each subject's mean: the formula is convex, so a mean over small folds would flatter.
        means["itr"] = bits_per_choice(means["accuracy"].to_numpy(), 1 / chance) * 60 / selection_s
    n_trials = n_tested(scores)
    for column in means:
        values, overlap = means[column].dropna().to_numpy(), 0.0
        if len(means) == 1 and column not in ("itr", "calibration_error"):
            overlap = scores["n_test"].sum() / scores["n_train"].sum()
            by_fold = scores.groupby(["split_id", "fold"])[column].mean()  # seeds are no new folds
            values = by_fold.dropna().to_numpy()
        if failed.any():
            estimate = Estimate(np.nan)
        elif column in METRICS:
            estimate = score_interval(values, overlap, n_trials, lowest_of(column))
        else:
            estimate = mean_interval(values, overlap)
        low, high = np.clip(estimate[1:], *_RANGES.get(column, (0, 1)))
        row |= {column: estimate.mean, f"{column}_low": low, f"{column}_high": high}
    if "seed" in scores and scores["seed"].nunique() > 1 and not failed.any():
        by_seed = scores.groupby(["seed", "subject"])["accuracy"].mean().groupby("seed").mean()
        row |= {"n_seeds": len(by_seed), "accuracy_seed_sd": by_seed.std()}
    is_artificial = scores.groupby("subject", sort=False)["simulated"].first()
    if is_artificial.nunique() > 1 and not failed.any():
        row["accuracy_real"] = means["accuracy"][~is_artificial].mean()
        row["accuracy_artificial"] = means["accuracy"][is_artificial].mean()
    folds = scores[["split_id", "fold"]]
    return row | {
        "n_subjects": len(means),
        "n_folds": len(folds.drop_duplicates()),
        "n_failed": len(folds[failed].drop_duplicates()),
    }


def chance_levels(trials: Trials, splits: Sequence[Split]) -> dict[str, float]:
    """The accuracy of guessing a trained class, and of naming each subject's commonest class."""
    guesses = [1 / np.count_nonzero(np.bincount(trials.codes[split.train])) for split in splits]
    tested = trials.by_subject(np.unique(np.concatenate([split.test for split in splits])))
    shares = [np.bincount(trials.codes[rows]).max() / len(rows) for _, rows in tested]
    return {"chance": statistics.mean(guesses), "majority": float(np.mean(shares))}
