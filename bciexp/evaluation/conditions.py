"""Conditions: what sets splits apart whose scores must never be averaged."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from bciexp.errors import SettingError
from bciexp.evaluation.metrics import METRICS
from bciexp.evaluation.splits import Split

BUILT_IN = ("classes", "train_size")
"""Any other condition is the number of calibration trials, or that of a user's evaluation."""

# The columns of the result tables that no condition can stand in for.
_TAKEN = {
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
    return list(dict.fromkeys(name for split in splits for name in split.condition))


def with_tidy_conditions(splits: Sequence[Split]) -> list[Split]:
    """Every split with every condition, whose values are all numbers or all text."""
    columns = {}
    for name in condition_columns(splits):
        if not isinstance(name, str) or name in _TAKEN:
            raise SettingError(
                f"its splits have the condition {name!r}, which cannot be a column of its own in "
                "the result tables. Give the condition another name"
            )
        columns[name] = _tidy([split.condition.get(name) for split in splits])
    if not columns:
        return list(splits)
    return [
        replace(split, condition={name: values[index] for name, values in columns.items()})
        for index, split in enumerate(splits)
    ]


def _tidy(values: list[Any]) -> list[Any]:
    if all(isinstance(value, Integral) and not isinstance(value, bool) for value in values):
        return list(map(int, values))
    if all(isinstance(v, Real) and not isinstance(v, bool) and v == v for v in values):
        return list(map(float, values))
    return ["none" if value is None else str(value) for value in values]


def compared_splits(splits: Sequence[Split]) -> list[int]:
    """The positions of the splits that the verdict is of.

    Those are the most calibration trials, a user's last condition, and each class pair's largest
    training size.
    """
    conditions = [
        tuple(value for name, value in split.condition.items() if name not in BUILT_IN)
        for split in splits
    ]
    last = list(dict.fromkeys(conditions))[-1]
    kept = {n: splits[n].condition for n, own in enumerate(conditions) if own == last}
    largest: dict[Any, Any] = {}
    for own in sorted(kept.values(), key=lambda own: own.get("train_size", 0)):
        largest[own.get("classes")] = own.get("train_size")
    return [n for n, own in kept.items() if own.get("train_size") == largest[own.get("classes")]]
