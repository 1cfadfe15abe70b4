"""The table of predictions, which a grid of many splits makes larger than the memory."""

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import pandas as pd

from bciexp.results.conditions import rows_in
from bciexp.results.searches import stacked

MOST_UNPACKED = 200_000  # rows, of about 200 bytes each


class _Part(NamedTuple):
    """
    Attributes
    ----------
    content : a table, or that as Parquet, which takes a tenth of the memory
    first_rows : that of each pipeline and condition, to tell what it holds without unpacking
    """

    content: pd.DataFrame | bytes
    first_rows: pd.DataFrame

    def table(self) -> pd.DataFrame:
        if isinstance(self.content, pd.DataFrame):
            return self.content
        return pd.read_parquet(io.BytesIO(self.content), use_threads=False)


class Predictions:
    """A large table is kept in parts, and put together only for a user who asks for the `whole`.

    From then on there is only the whole, so what a user changes in it is what is written.
    """

    def __init__(self, whole: pd.DataFrame) -> None:
        self._whole: pd.DataFrame | None = whole
        self._parts: list[_Part] = []

    @classmethod
    def from_parts(cls, tables: Iterable[pd.DataFrame], conditions: Sequence[str]) -> Self:
        """The rows of all the tables. If the rows are many, each table is packed as it comes."""
        waiting, parts, count = [], [], 0
        for table in tables:
            waiting.append(table)
            if (count := count + len(table)) > MOST_UNPACKED:
                parts += [_packed(own, conditions) for own in waiting if len(own)]
                waiting.clear()
        found = cls(stacked(waiting))
        if parts:
            found._whole, found._parts = None, parts
        return found

    @property
    def is_packed(self) -> bool:
        return self._whole is None

    def whole(self) -> pd.DataFrame:
        if self._whole is None:
            self._whole, self._parts = stacked([part.table() for part in self._parts]), []
        return self._whole

    def parts(self) -> Iterator[pd.DataFrame]:
        """At least one, and all with the columns and the types of the `whole`."""
        if self._whole is not None:
            yield self._whole
            return
        # Stacked below a row of every part, a part takes on the columns and the types of all.
        template = stacked([part.first_rows[:1] for part in self._parts])
        for part in self._parts:
            yield stacked([template, part.table()])[len(template) :]

    def has(self, pipeline: str, condition: Mapping[str, Any]) -> bool:
        tables = [p.first_rows for p in self._parts] if self._whole is None else [self._whole]
        return any(len(_rows_of(table, pipeline, condition)) for table in tables)

    def of(self, pipeline: str, condition: Mapping[str, Any]) -> pd.DataFrame:
        """One pipeline's rows, in all the conditions that have these values."""
        if self._whole is not None:
            return _rows_of(self._whole, pipeline, condition)
        own = (part for part in self._parts if len(_rows_of(part.first_rows, pipeline, condition)))
        tables = [_rows_of(part.table(), pipeline, condition) for part in own]
        return stacked(tables or [self._parts[0].first_rows[:0]])


class WholeWhenRead:
    """A dataclass field that takes a table or `Predictions`, and gives a table.

    The `Predictions` are in the attribute of the same name with a leading underscore.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = f"_{name}"

    def __get__(self, instance: object, owner: type | None = None) -> pd.DataFrame:
        if instance is None:
            raise AttributeError(self._name)  # so the field has no default
        return getattr(instance, self._name).whole()

    def __set__(self, instance: object, value: pd.DataFrame | Predictions) -> None:
        vars(instance)[self._name] = value if isinstance(value, Predictions) else Predictions(value)


def _rows_of(table: pd.DataFrame, pipeline: str, condition: Mapping[str, Any]) -> pd.DataFrame:
    return rows_in(table, {"pipeline": pipeline, **condition}) if len(table) else table


def _packed(table: pd.DataFrame, conditions: Sequence[str]) -> _Part:
    first_rows = table.drop_duplicates(table.columns.intersection(["pipeline", *conditions]))
    if (table.dtypes == "object").any():  # such as ids of two types, which Parquet would not keep
        return _Part(table, first_rows)
    return _Part(table.to_parquet(index=False), first_rows)
