"""Result tables that an earlier release stored, in MLflow runs and in ``--out`` folders.

The tables have only ever gained columns, so there is no format version to compare. Each column that
an older run lacks is computed here from the run's other files.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bciexp.atomic import checksum

_PROBABILITY_COLUMNS = ("brier", "calibration_error")
_MTIME_TOLERANCE_S = 2  # in a copied folder, a table can be slightly newer than about.json


@dataclass(frozen=True, kw_only=True)
class ScoreFormulas:
    """The functions that score new runs. They are passed in to avoid a circular import.

    Attributes
    ----------
    brier_score : takes the true classes, the class probabilities and the number of trained classes
    calibration_error : takes the true classes and the class probabilities
    summary_row : reduces one pipeline's rows of the ``scores`` table to its row of ``summary``
    """

    brier_score: Callable[[np.ndarray, np.ndarray, int], float]
    calibration_error: Callable[[np.ndarray, np.ndarray], float]
    summary_row: Callable[[pd.DataFrame], Mapping[str, Any]]


def current_run_tables(
    tables: Mapping[str, pd.DataFrame],
    *,
    traits: Mapping[str, Any],
    steps_param: str,
    read_design: Callable[[], tuple[pd.DataFrame, Sequence[Mapping[str, Any]]]],
    formulas: ScoreFormulas,
) -> dict[str, pd.DataFrame]:
    """Add the columns that one MLflow run's tables lack. The tables of a new run stay as they are.

    Parameters
    ----------
    tables : by name, with at least ``scores`` and ``summary``
    traits : the values for the summary columns ``band``, ``window``, ``causal`` and ``family``
    steps_param : the MLflow param ``steps``, which lists the pipeline's steps as text
    read_design : returns the run's ``trials.csv``, and the ``splits`` of its ``splits.json``
    """
    tables = dict(tables)
    summary = tables["summary"]
    if "target_use" not in summary:
        summary = summary.assign(target_use=_target_use(summary, *read_design()))
    if "predictions" in tables and "dataset" not in tables["predictions"]:
        tables["predictions"] = tables["predictions"].assign(dataset=summary["dataset"].iloc[0])
    if "brier" not in summary:
        tables["scores"], summary = with_probability_scores(
            tables["scores"], summary, tables.get("predictions"), formulas
        )
    # Before the column `depends_on_seed` existed, only neural networks used a seed.
    later_columns = {**traits, "depends_on_seed": "network" in steps_param}
    missing = {name: value for name, value in later_columns.items() if name not in summary}
    return tables | {"summary": summary.assign(**missing)}


def _target_use(
    summary: pd.DataFrame, trials: pd.DataFrame, splits: Sequence[Mapping[str, Any]]
) -> str:
    """Say which data of the test subject the pipeline used: labelled, unlabelled or none."""
    subjects = trials["subject"].to_numpy(str)
    if any(np.isin(subjects[split["test"]], subjects[split["train"]]).any() for split in splits):
        return "labelled"
    return "unlabelled" if summary["uses_unlabelled_test"].any() else "none"


def with_probability_scores(
    scores: pd.DataFrame,
    summary: pd.DataFrame,
    predictions: pd.DataFrame | None,
    formulas: ScoreFormulas,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Add the Brier score and the calibration error to one run's ``scores`` and ``summary``.

    They are NaN unless the class scores are probabilities: none negative, and with a sum of 1.
    """
    scores = scores.assign(**dict.fromkeys(_PROBABILITY_COLUMNS, np.nan))
    if predictions is not None and _are_probabilities(predictions.filter(regex="^score_")):

        def brier_score(truth: np.ndarray, probabilities: np.ndarray) -> float:
            # A class that the fold was not trained on has NaN scores.
            n_trained_classes = int(np.isfinite(probabilities[0]).sum())
            return formulas.brier_score(truth, probabilities, n_trained_classes)

        # The Brier score is per fold. The calibration error pools all of a subject's folds.
        subject_keys = list(scores.columns.intersection(["subject", "seed"]))
        fold_keys = [*subject_keys, "split_id", "fold"]
        scores["brier"] = _scored_by_group(brier_score, predictions, scores[fold_keys])
        scores["calibration_error"] = _scored_by_group(
            formulas.calibration_error, predictions, scores[subject_keys]
        )
    row = formulas.summary_row(scores)
    # The prefixes also match derived columns, such as the bounds of an interval.
    new_columns = {name: row[name] for name in row if name.startswith(_PROBABILITY_COLUMNS)}
    return scores, summary.assign(**new_columns)


def _are_probabilities(class_scores: pd.DataFrame) -> bool:
    if class_scores.empty or (class_scores < 0).any(axis=None):
        return False
    return np.allclose(class_scores.sum(axis=1), 1, atol=1e-4)


def _scored_by_group(
    score: Callable[[np.ndarray, np.ndarray], float], predictions: pd.DataFrame, keys: pd.DataFrame
) -> list[float]:
    """For each row of ``keys``, score the predictions that have the same values in its columns."""
    by_key = {}
    for key, rows in predictions.groupby(list(keys.columns)):
        probabilities = rows.filter(regex="^score_")
        # Each trial's true class, as the index of its column `score_<label>`.
        truth = probabilities.columns.get_indexer("score_" + rows["label"])
        by_key[key] = score(truth, probabilities.to_numpy(float))
    return [by_key.get(key, np.nan) for key in keys.itertuples(index=False)]


def lists_its_tables(about: Mapping[str, Any]) -> bool:
    """Say whether ``about.json`` lists the tables' checksums. Only then does it have its own."""
    return "checksum" in about


def unlisted_table_checksums(about_file: Path, names: Iterable[str]) -> dict[str, str]:
    """Compute the checksums of the tables beside an ``about.json`` that does not list them.

    The checksums mark the files that bciexp wrote. A table that is newer than ``about.json`` counts
    as edited by the user, and is left out.
    """
    latest_unedited_mtime = about_file.stat().st_mtime + _MTIME_TOLERANCE_S
    checksums = {}
    for name in names:
        table = about_file.parent / name
        if (table_checksum := checksum(table)) and table.stat().st_mtime <= latest_unedited_mtime:
            checksums[name] = table_checksum
    return checksums
