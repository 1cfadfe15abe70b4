"""The result tables of one dataset: their names, their columns, and ways to select their rows.

`bciexp.results.tabulate` fills the tables from the outcomes of the folds, and tracking reads them
back from MLflow. A *condition* is a variant of the evaluation whose scores are never averaged with
another's, such as ``{"classes": "feet vs rest", "train_size": 40}``.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bciexp.evaluation.conditions import CALIBRATION_TRIALS

FORMAT = 1
"""The format version of the result files and of the MLflow runs."""

SEARCH_TABLES = ("search", "candidates", "importance", "channels")
"""The tables of searches, which `bciexp tune` writes too."""
TABLES = ("scores", "summary", *SEARCH_TABLES, "curves", "patterns")
"""The tables that every experiment writes. Its predictions are kept apart, in `Predictions`."""
REPLAY_TABLES = ("replay", "replay_curve", "timeline")
"""The tables of decoding as a simulated stream. Written only with a ``replay`` section."""
PIPELINE_CHECK_TABLES = ("reliance", "occlusion")
"""The tables that show, for each pipeline, which confounds, channels and times it depends on."""
CHECK_TABLES = ("controls", *PIPELINE_CHECK_TABLES)
"""The tables that check for confounds. They are rewritten even when a stored run is reused."""

Condition = Mapping[str, Any]
TableRow = Mapping[str, Any]
"""One row of a result table, by column."""

_CONTROL_COLUMNS = [
    *("dataset", "control", "metric", "score", "low", "high", "chance", "above_chance"),
    *("p", "later_score", "reads", "skipped", "simulated"),
]
# A pipeline's accuracy on the trials that a control gets right, and on those that it gets wrong.
_RELIANCE_COLUMNS = [
    *("dataset", "pipeline", "control", "accuracy_where_right", "accuracy_where_wrong", "leans"),
    *("right_low", "right_high", "wrong_low", "wrong_high", "n_right", "n_wrong"),
    *("p", "finding", "simulated"),
]
# How much the class scores change when one channel or one time span is masked.
_OCCLUSION_COLUMNS = ["pipeline", "channel", "start_s", "end_s", "change"]


def empty_table() -> pd.DataFrame:
    """Return an empty table that has the column ``pipeline``, so that `rows_of` works on it."""
    return pd.DataFrame({"pipeline": []})


def controls_table(rows: Iterable[TableRow] = ()) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=_CONTROL_COLUMNS).astype({"above_chance": bool})


def reliance_table(rows: Iterable[TableRow] = ()) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=_RELIANCE_COLUMNS).astype({"leans": bool})


def occlusion_table(rows: Iterable[TableRow] = ()) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=_OCCLUSION_COLUMNS)


@dataclass(frozen=True, eq=False, kw_only=True)
class Tables:
    """All result tables but the predictions. `bciexp.Results` says what a row of each one is."""

    scores: pd.DataFrame = field(default_factory=empty_table)
    summary: pd.DataFrame = field(default_factory=empty_table)
    search: pd.DataFrame = field(default_factory=empty_table)
    candidates: pd.DataFrame = field(default_factory=empty_table)
    importance: pd.DataFrame = field(default_factory=empty_table)
    channels: pd.DataFrame = field(default_factory=empty_table)
    curves: pd.DataFrame = field(default_factory=empty_table)
    patterns: pd.DataFrame = field(default_factory=empty_table)
    replay: pd.DataFrame = field(default_factory=empty_table)
    replay_curve: pd.DataFrame = field(default_factory=empty_table)
    timeline: pd.DataFrame = field(default_factory=empty_table)
    controls: pd.DataFrame = field(default_factory=controls_table)
    reliance: pd.DataFrame = field(default_factory=reliance_table)
    occlusion: pd.DataFrame = field(default_factory=occlusion_table)

    def named(self, names: Iterable[str]) -> dict[str, pd.DataFrame]:
        return {name: getattr(self, name) for name in names}


def stacked(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate tables. Empty tables are ignored, unless all are empty."""
    if not tables:
        return empty_table()
    with_rows = [table for table in tables if len(table)]
    return pd.concat(with_rows or tables, ignore_index=True)


def with_shuffled_column(table: pd.DataFrame, *, shuffled: bool) -> pd.DataFrame:
    """Add the column ``shuffled``, which says whether the labels were permuted.

    It goes after ``simulated``. A table without that column holds no scores, and stays as it is.
    """
    if "simulated" not in table or "shuffled" in table:
        return table
    copy = table.copy(deep=False)
    copy.insert(table.columns.get_loc("simulated") + 1, "shuffled", shuffled)
    return copy


def rows_of(table: pd.DataFrame, pipeline: str) -> pd.DataFrame:
    return table[table["pipeline"] == pipeline]


def without_members(table: pd.DataFrame) -> pd.DataFrame:
    """Select the rows that are about whole pipelines, and not about their members."""
    return table[table["member"].fillna("") == ""] if "member" in table else table


def rows_in(table: pd.DataFrame, condition: Condition) -> pd.DataFrame:
    """Select the rows that have all the values of a condition."""
    for column, value in condition.items():
        table = table[table[column] == value]
    return table


def by_condition(
    table: pd.DataFrame, columns: Sequence[str]
) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """Group the rows by the condition ``columns``. Without columns, all rows form one group."""
    if not columns:
        return [({}, table)]
    groups = []
    for key, rows in table.groupby(list(columns), sort=False):
        values = [value.item() if isinstance(value, np.generic) else value for value in key]
        groups.append((dict(zip(columns, values, strict=True)), rows))
    return groups


def at_largest_size(table: pd.DataFrame) -> pd.DataFrame:
    """Select a learning curve's rows at the largest training size of each class pair."""
    if "train_size" not in table:
        return table
    sizes = table["train_size"]
    if "classes" in table:
        return table[sizes == sizes.groupby(table["classes"]).transform("max")]
    return table[sizes == sizes.max()]


def condition_name(condition: Condition) -> str:
    """Put a condition into words, for a title.

    >>> condition_name({"classes": "feet vs rest", "train_size": 40, "k": 2})
    'feet vs rest, 40 training trials, k = 2'
    """
    forms = {
        "classes": "{value}",
        "train_size": "{value} training trials",
        CALIBRATION_TRIALS: "{value} calibration trials",
    }
    return ", ".join(
        forms.get(column, "{column} = {value}").format(column=column, value=value)
        for column, value in condition.items()
    )
