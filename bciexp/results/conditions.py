"""Rows of the result tables that differ in a condition, and so are never averaged."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bciexp.evaluation.calibration import CONDITION
from bciexp.evaluation.splits import Split


def by_condition(
    table: pd.DataFrame, columns: Sequence[str]
) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """The rows of each condition, with the values that make it."""
    if not columns:
        return [({}, table)]
    groups = table.groupby(list(columns), sort=False)
    return [(dict(zip(columns, map(_scalar, key), strict=True)), rows) for key, rows in groups]


def condition_name(condition: Mapping[str, Any]) -> str:
    """
    >>> condition_name({"classes": "feet vs rest", "train_size": 40, "k": 2})
    'feet vs rest, 40 training trials, k = 2'
    """
    forms = {"classes": "{1}", "train_size": "{1} training trials"}
    forms[CONDITION] = "{1} calibration trials"
    return ", ".join(forms.get(k, "{0} = {1}").format(k, v) for k, v in condition.items())


def in_condition(splits: Sequence[Split], condition: Mapping[str, Any]) -> list[Split]:
    return [split for split in splits if condition.items() <= split.condition.items()]


def rows_in(table: pd.DataFrame, condition: Mapping[str, Any]) -> pd.DataFrame:
    for column, value in condition.items():
        table = table[table[column] == value]
    return table


def largest(table: pd.DataFrame) -> pd.DataFrame:
    """Of a learning curve, the rows at the largest size, which each class pair has its own of."""
    if "train_size" not in table:
        return table
    sizes = table["train_size"]
    most = sizes.groupby(table["classes"]).transform("max") if "classes" in table else sizes.max()
    return table[sizes == most]


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
