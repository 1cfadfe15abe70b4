"""Conditions: what sets splits apart whose scores must never be averaged."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from bciexp.errors import SettingError
from bciexp.evaluation.metrics import METRICS
from bciexp.evaluation.splits import Split

# The columns of the result tables that no condition can stand in for.
_TAKEN = {
    *METRICS,
    *[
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
    ],
    *[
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
    ],
    *[
        "fit_s",
        "predict_s",
        "tune_s",
        "chance",
        "majority",
        "n_subjects",
        "n_folds",
        "n_failed",
        "target_use",
    ],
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
