"""Conditions of splits: the values across which scores must not be averaged.

A split's condition is a mapping such as ``{"classes": "left vs right", "train_size": 40}``. A
user's evaluation may add its own keys. Each key becomes a column of the result tables.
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
"""Pipelines are ranked by their mean over the class pairs, at the largest training size. For every
other condition, `CALIBRATION_TRIALS` included, they are ranked at its last value.
"""

# These columns of the result tables cannot be the name of a condition.
_RESERVED_COLUMNS = {
    *METRICS,
    *("pipeline", "member", "subject", "fold", "split_id", "seed", "simulated", "shuffled"),
    *("n_train", "n_test", "error", "device", "fit_s", "predict_s", "tune_s"),
    *("trial", "label", "predicted", "state", "chosen", "study", "channels", "n_channels", "epoch"),
    *("chance", "majority", "n_subjects", "n_folds", "n_failed", "target_use", "depends_on_seed"),
}


def condition_columns(splits: Sequence[Split]) -> list[str]:
    """List the names of the conditions that any split has."""
    return list(dict.fromkeys(name for split in splits for name in split.condition))


def with_tidy_conditions(splits: Sequence[Split]) -> list[Split]:
    """Give every split a value for every condition, with one type of value per condition."""
    columns = {}
    for name in condition_columns(splits):
        if not isinstance(name, str) or name in _RESERVED_COLUMNS:
            raise SettingError(
                f"its splits have the condition {name!r}, which cannot be a column of its own in "
                "the result tables. Give the condition another name"
            )
        columns[name] = _with_common_type([split.condition.get(name) for split in splits])
    if not columns:
        return list(splits)
    return [
        replace(split, condition={name: values[index] for name, values in columns.items()})
        for index, split in enumerate(splits)
    ]


def _with_common_type(values: list[Any]) -> list[Any]:
    """Convert the values to the first type that suits them all: int, float (no NaN) or str."""
    if all(isinstance(value, Integral) and not isinstance(value, bool) for value in values):
        return list(map(int, values))
    # `v == v` is false only for NaN.
    if all(isinstance(v, Real) and not isinstance(v, bool) and v == v for v in values):
        return list(map(float, values))
    return ["none" if value is None else str(value) for value in values]


def compared_splits(splits: Sequence[Split]) -> list[int]:
    """Return the indices of the splits on which the report ranks the pipelines.

    These splits have the last value of every condition outside `BUILT_IN_CONDITIONS`, such as the
    most calibration trials, and the largest training size of their class pair.
    """
    other_conditions = [  # for each split, a tuple such as (20,) for 20 calibration trials
        tuple(value for name, value in split.condition.items() if name not in BUILT_IN_CONDITIONS)
        for split in splits
    ]
    distinct = list(dict.fromkeys(other_conditions))  # in order of first appearance
    candidates = {
        index: split.condition
        for index, split in enumerate(splits)
        if other_conditions[index] == distinct[-1]
    }
    by_size = sorted(candidates.values(), key=lambda condition: condition.get("train_size", 0))
    # Later entries overwrite earlier ones, so each class pair ends with its largest size.
    largest_size = {condition.get("classes"): condition.get("train_size") for condition in by_size}
    return [
        index
        for index, condition in candidates.items()
        if condition.get("train_size") == largest_size[condition.get("classes")]
    ]
