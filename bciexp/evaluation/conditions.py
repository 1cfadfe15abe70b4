"""Conditions: the values that set splits apart whose scores must never be averaged.

A condition is a class pair, a training size, a number of calibration trials, or whatever a user's
evaluation names. Each becomes a column of the result tables.
"""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from bciexp.errors import SettingError
from bciexp.evaluation.metrics import METRICS
from bciexp.evaluation.splits import Split

CALIBRATION_TRIALS = "calibration_trials"
BUILT_IN_CONDITIONS = ("classes", "train_size")
"""The verdict averages over class pairs, at the largest training size. Of any other condition,
such as `CALIBRATION_TRIALS`, it takes the last value."""

# These columns of the result tables cannot be the name of a condition.
_RESERVED_COLUMNS = {
    *METRICS,
    "pipeline",
    "subject",
    "fold",
    "split_id",
    "seed",
    "n_train",
    "n_test",
    "error",
    "device",
    "simulated",
    "shuffled",
    "trial",
    "label",
    "predicted",
    "state",
    "chosen",
    "study",
    "channels",
    "n_channels",
    "epoch",
    "member",
    "fit_s",
    "predict_s",
    "tune_s",
    "chance",
    "majority",
    "n_subjects",
    "n_folds",
    "n_failed",
    "target_use",
    "depends_on_seed",
}


def condition_columns(splits: Sequence[Split]) -> list[str]:
    """List the names of the conditions that any split has."""
    return list(dict.fromkeys(name for split in splits for name in split.condition))


def with_tidy_conditions(splits: Sequence[Split]) -> list[Split]:
    """Give every split every condition, and make the values of each all numbers or all text."""
    columns = {}
    for name in condition_columns(splits):
        if not isinstance(name, str) or name in _RESERVED_COLUMNS:
            raise SettingError(
                f"its splits have the condition {name!r}, which cannot be a column of its own in "
                "the result tables. Give the condition another name"
            )
        columns[name] = _of_one_type([split.condition.get(name) for split in splits])
    if not columns:
        return list(splits)
    return [
        replace(split, condition={name: values[index] for name, values in columns.items()})
        for index, split in enumerate(splits)
    ]


def _of_one_type(values: list[Any]) -> list[Any]:
    """Convert the values to integers if all are, else to floats if all are, and else to text."""
    if all(isinstance(value, Integral) and not isinstance(value, bool) for value in values):
        return list(map(int, values))
    if all(isinstance(v, Real) and not isinstance(v, bool) and v == v for v in values):
        return list(map(float, values))
    return ["none" if value is None else str(value) for value in values]


def compared_splits(splits: Sequence[Split]) -> list[int]:
    """Return the positions of the splits that the verdict is about.

    They have the most calibration trials, the last of a user's conditions, and the largest training
    size of their class pair.
    """
    other_values = [
        tuple(value for name, value in split.condition.items() if name not in BUILT_IN_CONDITIONS)
        for split in splits
    ]
    last = list(dict.fromkeys(other_values))[-1]
    conditions = {
        position: split.condition
        for position, split in enumerate(splits)
        if other_values[position] == last
    }
    by_size = sorted(conditions.values(), key=lambda condition: condition.get("train_size", 0))
    largest = {condition.get("classes"): condition.get("train_size") for condition in by_size}
    return [
        position
        for position, condition in conditions.items()
        if condition.get("train_size") == largest[condition.get("classes")]
    ]
