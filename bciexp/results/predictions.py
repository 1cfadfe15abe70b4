"""The table of predictions, which has a row for each pipeline, fold and test trial.

An experiment with many splits has millions of rows. To save memory, a large table is made in parts,
and each part is *packed*: kept as Parquet bytes, which are ten times smaller.
"""

import io
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bciexp.datasets.derived import Pooled
from bciexp.dsp.arrays import slices
from bciexp.engine.outcome import Outcome
from bciexp.evaluation.splits import Split
from bciexp.paradigms.trials import IDENTITY, Trials
from bciexp.results.tables import Condition, rows_in, stacked

MOST_UNPACKED = 200_000  # rows, of about 200 bytes each
_PART_ROWS = 50_000


class _PackedPart(NamedTuple):
    """Some rows of a large table.

    Attributes
    ----------
    content : the rows as Parquet, or as a table if Parquet could not keep their types
    first_rows : the first row of each pipeline and condition, to see what it holds while packed
    """

    content: pd.DataFrame | bytes
    first_rows: pd.DataFrame

    def unpacked(self) -> pd.DataFrame:
        if isinstance(self.content, pd.DataFrame):
            return self.content
        return pd.read_parquet(io.BytesIO(self.content), use_threads=False)


class Predictions:
    """The rows of several tables of predictions: as one table if they are few, and else packed.

    Parameters
    ----------
    tables : each one is packed as it comes, so a generator keeps the memory low
    conditions : the columns, beside ``pipeline``, by which `has` and `of` will look up rows
    """

    def __init__(self, tables: Iterable[pd.DataFrame], conditions: Sequence[str] = ()) -> None:
        self._packed_parts: list[_PackedPart] = []
        unpacked, n_rows = [], 0
        for table in tables:
            unpacked.append(table)
            n_rows += len(table)
            if n_rows > MOST_UNPACKED:  # stays true, so all later tables are packed too
                self._packed_parts += [_pack(part, conditions) for part in unpacked if len(part)]
                unpacked.clear()
        self._table = stacked(unpacked)  # concatenated; empty if the tables were packed

    @property
    def is_packed(self) -> bool:
        return bool(self._packed_parts)

    def whole(self) -> pd.DataFrame:
        """Return all rows as one table. It stays unpacked, so a user's edits to it persist."""
        if self.is_packed:
            self._table = stacked([part.unpacked() for part in self._packed_parts])
            self._packed_parts = []
        return self._table

    def parts(self) -> Iterator[pd.DataFrame]:
        """Yield the rows in one table or more, each with the columns and types of the whole."""
        if not self.is_packed:
            yield self._table
            return
        # Concatenating with one row of every part gives each part the columns and dtypes of all.
        template = stacked([part.first_rows[:1] for part in self._packed_parts])
        for part in self._packed_parts:
            yield stacked([template, part.unpacked()])[len(template) :]

    def has(self, pipeline: str, condition: Condition) -> bool:
        """Say whether `of` would return any row, without unpacking one."""
        tables = [part.first_rows for part in self._packed_parts] or [self._table]
        return any(len(_selected(table, pipeline, condition)) for table in tables)

    def of(self, pipeline: str, condition: Condition) -> pd.DataFrame:
        """Return one pipeline's rows that have the values of a condition."""
        if not self.is_packed:
            return _selected(self._table, pipeline, condition)
        tables = [
            _selected(part.unpacked(), pipeline, condition)
            for part in self._packed_parts
            if len(_selected(part.first_rows, pipeline, condition))
        ]
        empty_with_columns = self._packed_parts[0].first_rows[:0]
        return stacked(tables or [empty_with_columns])


def _selected(table: pd.DataFrame, pipeline: str, condition: Condition) -> pd.DataFrame:
    # An empty table may lack the columns.
    return rows_in(table, {"pipeline": pipeline, **condition}) if len(table) else table


def _pack(table: pd.DataFrame, conditions: Sequence[str]) -> _PackedPart:
    first_rows = table.drop_duplicates(table.columns.intersection(["pipeline", *conditions]))
    has_mixed_types = (table.dtypes == "object").any()  # such as subjects 1 and "a"
    return _PackedPart(table if has_mixed_types else table.to_parquet(index=False), first_rows)


def prediction_tables(
    pipeline: str, trials: Trials, splits: Sequence[Split], outcomes: Sequence[Outcome]
) -> Iterator[pd.DataFrame]:
    """Yield one pipeline's predictions, some folds at a time. A failed fold has no rows."""
    folds_per_part = _PART_ROWS // max(len(split.test) for split in splits)
    for fold_slice in slices(len(splits), folds_per_part):
        yield _prediction_table(pipeline, trials, splits[fold_slice], outcomes[fold_slice])


def _prediction_table(
    pipeline: str, trials: Trials, splits: Sequence[Split], outcomes: Sequence[Outcome]
) -> pd.DataFrame:
    finished = [
        split for split, outcome in zip(splits, outcomes, strict=True) if outcome.prediction
    ]
    predictions = [outcome.prediction for outcome in outcomes if outcome.prediction]
    test_sizes = [len(split.test) for split in finished]

    # The empty arrays keep the shapes right when every fold failed.
    no_indices = np.empty(0, int)
    no_scores = np.empty((0, len(trials.classes)))
    trial_indices = np.concatenate([no_indices, *(split.test for split in finished)])
    predicted = np.concatenate([no_indices, *(prediction.predicted for prediction in predictions)])
    scores = np.vstack([no_scores, *(prediction.scores for prediction in predictions)])

    table = trials.table.iloc[trial_indices][IDENTITY].reset_index(drop=True)
    if isinstance(trials.dataset, Pooled):  # pooling datasets can leave ids of dtype object
        table = table.infer_objects()
    table.insert(0, "pipeline", pipeline)
    columns = {
        "fold": np.repeat(np.array([split.fold for split in finished], int), test_sizes),
        "label": trials.labels[trial_indices],
        "predicted": np.asarray(trials.classes)[predicted],
        **{f"score_{label}": scores[:, code] for code, label in enumerate(trials.classes)},
        "split_id": np.repeat(np.array([split.id for split in finished], str), test_sizes),
    }
    for name in splits[0].condition:
        columns[name] = np.repeat([split.condition[name] for split in finished], test_sizes)
    columns["simulated"] = table["subject"].isin(list(filter(trials.is_simulated, trials.rows)))
    columns.setdefault("dataset", trials.dataset.name)  # a user's condition may have this name
    return table.assign(**columns)
