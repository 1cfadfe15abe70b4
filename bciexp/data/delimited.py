"""Tables of text, as programs and spreadsheets save them."""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bciexp.data.archive import File
from bciexp.data.events import WHOLE_NUMBER
from bciexp.data.headings import GROUPED, HEAD_BYTES, SEPARATORS, Heading, cells_of, first_lines
from bciexp.dsp import Array
from bciexp.errors import DataError, listing, unknown
from bciexp.text import as_utf8, decode

_MOST_TITLE_LINES = 30


@dataclass(frozen=True)
class Table:
    """Rows indexed by their line in the file, and columns by name in any letter case."""

    rows: pd.DataFrame
    file: File

    def __contains__(self, name: str) -> bool:
        return bool(self._positions_of(name))

    def column(self, name: str) -> pd.Series:
        if len(found := self._positions_of(name)) != 1:
            raise DataError(
                f"{self.file} has {len(found) or 'no'} columns named {name!r}. It needs one, "
                f"and has {listing(self.rows.columns, 20)}"
            )
        return self.rows.iloc[:, found[0]]

    def require(self, name: str) -> None:
        """For a name that a user gave, which may be misspelled."""
        if name not in self:
            raise DataError(f"{self.file} has {unknown('column', name, self.rows.columns)}")

    def spelled(self, name: str) -> str:
        """A column's name as the file has it."""
        return str(self.column(name).name)

    def texts(self, name: str) -> list[str]:
        """A column without its padding, and with ``3.0`` as ``3``."""
        texts = self.column(name).astype(str).fillna("").str.strip()
        return list(texts.str.replace(WHOLE_NUMBER, r"\1", regex=True))

    def numbers(self, name: str) -> Array:
        """A column: (n_rows,)."""
        return self.numbers_in(self.column(name))

    def numbers_in(self, column: pd.Series) -> Array:
        """One of its columns: (n_rows,)."""
        name, numbers = column.name, column
        if column.dtype.kind not in "iuf":
            texts = column.astype(str).str.strip().str.replace("−", "-")
            if texts.str.contains(",").any():
                if (both := texts.str.contains(".", regex=False) & _is_text(column)).any():
                    raise self.wrong(
                        both.idxmax(),
                        f"{name} has both points and commas, as in {texts[both.idxmax()]!r}. "
                        "Save it with one decimal mark and no thousands separator",
                    )
                texts = texts.str.replace(",", ".")
            numbers = pd.to_numeric(texts, errors="coerce")
        if not (finite := np.isfinite(numbers)).all():
            cell = column[finite.idxmin()]
            found = "is empty" if pd.isna(cell) else f"is {str(cell)!r}, not a number"
            cure = "Repair the line, or fetch the file again"
            if finite.idxmin() == column.index[-1]:
                cure = (
                    "It is the last line, so the file may be cut off. Fetch it again, or remove it"
                )
            raise self.wrong(finite.idxmin(), f"{name} {found}. {cure}")
        return np.asarray(numbers, float)

    def wrong(self, line: object, cause: str) -> DataError:
        return DataError(f"{self.file}, line {line}: {cause}")

    def _positions_of(self, name: str) -> list[int]:
        return [
            i for i, own in enumerate(self.rows.columns) if _column_key(own) == _column_key(name)
        ]


def read_table(file: File, needs: Sequence[str]) -> Table:
    """Read from the first line that names the ``needs`` columns. Empty rows are left out."""
    content = as_utf8(file.read(), file)
    return read_rows(content, _header(first_lines(content), needs, file), file)


def read_rows(content: bytes, heading: Heading, file: File) -> Table:
    """The rows below a heading, parsed from the bytes so that no copy of the text is made."""
    stream, names = io.BytesIO(content), heading.names
    stream.seek(sum(map(len, content[:HEAD_BYTES].splitlines(keepends=True)[: heading.n_lines])))
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            rows = pd.read_csv(
                stream,
                sep=r"\s+" if heading.separator == " " else heading.separator,
                decimal=heading.decimal,
                header=None,
                names=range(len(names) + 1),  # the last shows cells that have no heading
                index_col=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
            )
    except (ValueError, OverflowError, pd.errors.ParserWarning) as error:
        cause = re.sub(
            r"(?<=line )\d+", lambda line: str(int(line[0]) + heading.n_lines), str(error).strip()
        )
        raise DataError(f"{file} is not a regular table ({cause}). Repair it") from None
    rows.index += heading.n_lines + 1
    if (surplus := rows.pop(len(names)).notna()).any():
        cause = "has more cells than the header. With decimal commas, separate by semicolons"
        raise DataError(f"{file}, line {surplus.idxmax()}: {cause}")
    if not (is_filled := rows.notna().any(axis=1)).all():
        rows = rows[is_filled]
    if heading.decimal == ".":
        rows = _without_thousands_separators(rows, heading, file)
    return Table(rows.set_axis(names, axis=1), file)


def _without_thousands_separators(rows: pd.DataFrame, heading: Heading, file: File) -> pd.DataFrame:
    """Where all of a table's commas may part thousands, its other cells must show if they do."""
    grouped, has_plain = {}, False
    for place in rows.select_dtypes(exclude="number"):
        texts = rows[place].dropna().astype(str).str.strip()
        commas = texts[texts.str.contains(",", regex=False)]
        if len(commas) and commas.str.fullmatch(r"[-+−]?[\d,]+(?:[eE][-+]?\d+)?").all():
            if not commas.str.fullmatch(GROUPED).all():
                return rows  # such as 0,25: the table has decimal commas
            grouped[place], has_plain = commas, has_plain or len(commas) < len(texts)
    if not grouped:
        return rows
    has_points = (rows.select_dtypes("float") % 1 > 0).any(axis=None)
    if has_points or any((cells.str.count(",") > 1).any() for cells in grouped.values()):
        for place, cells in grouped.items():
            rows[place] = rows[place].astype(object)
            rows.loc[cells.index, place] = cells.str.replace(",", "")
    elif has_plain or heading.separator != ";":  # semicolons go with decimal commas
        place, cells = next(iter(grouped.items()))
        raise DataError(
            f"{file}, line {cells.index[0]}: {heading.names[int(place)] or 'a cell'} is "
            f"{cells.iloc[0]!r}, and nothing shows whether its comma parts thousands or decimals. "
            "Save it with decimal points and no thousands separators"
        )
    return rows


def read_matrix(file: File) -> Array:
    """Rows of numbers with no header, such as MATLAB's ASCII files hold.

    The result is (n_rows, n_columns).
    """
    text = decode(file.read(), file)
    if ";" in text[:100_000] or re.search(r"\d[ \t]+[-\d]", text[:100_000]):
        text = text.replace(",", ".")
    text = text.replace(";", " ").replace(",", " ")
    try:
        if not text.strip():
            raise ValueError("it is empty")
        return np.loadtxt(io.StringIO(text, newline=None), comments=None, ndmin=2)
    except ValueError as error:
        cause = str(error).partition(";")[0]
        raise DataError(
            f"{file} is cut off or no table of numbers ({cause}). Download it again"
        ) from None


def _header(lines: Sequence[str], needs: Sequence[str], file: File) -> Heading:
    wanted, nearest = set(map(_column_key, needs)), set[str]()
    for index, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for separator in sorted(SEPARATORS, key=line.count, reverse=True):
            names = cells_of(line, separator)
            found = wanted & set(map(_column_key, names))
            if found == wanted:
                return Heading(index + 1, separator, names)
            nearest = max(nearest, found, key=len)
    missing = [name for name in needs if _column_key(name) not in nearest]
    raise DataError(f"{file} has no column named {listing(missing)}. Is it the right file?")


def _is_text(column: pd.Series) -> pd.Series:
    """Which cells are text. pandas parses a long column in chunks, so it may hold numbers too."""
    return column.map(type) == str  # noqa: E721


def _column_key(name: object) -> str:
    return re.sub(r"[\s_]+", "_", str(name).strip().casefold())
