"""Parse text tables, as recording programs and spreadsheets save them.

A table may have any separator, decimal commas, and title lines above the header. Once a
`TableHeading` (title and header) is found, `read_rows` parses the rows. This serves recordings,
event files and the index files of published datasets. Errors name the line.
"""

import csv
import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bciexp.data.archive import File
from bciexp.data.event_codes import WHOLE_NUMBER
from bciexp.dsp import Array
from bciexp.errors import DataError, listing
from bciexp.text import decode

NUMBER = re.compile(r"(?i)[-+−]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?")
"""Matches a cell that is a number, with either decimal mark."""
MAY_BE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}(?:,\d{3})+")
"""Matches a cell such as ``1,300``, whose comma may be a thousands separator or a decimal mark."""

# In order of preference. Commas and spaces come last, as they also occur inside cells.
_SEPARATORS = "\t;|, "
_HEAD_BYTES, _HEAD_LINES = 2**20, 120  # how much of a file's start is searched for the heading
_LONGEST_LINE = 100_000  # the csv module refuses much longer cells


class TableHeading(NamedTuple):
    """What the first lines of a table show.

    Attributes
    ----------
    n_lines : how many lines stand above the first row
    separator : the cell delimiter. A space stands for any white space.
    names : the names of the columns; all empty if there is no header
    title : the lines above the header
    first_rows : the cells of the first rows of numbers
    decimal : the decimal mark of those rows
    """

    n_lines: int
    separator: str
    names: Sequence[str]
    title: str = ""
    first_rows: Sequence[Sequence[str]] = ()
    decimal: str = "."


@dataclass(frozen=True)
class TextTable:
    """A parsed table. Rows are indexed by line number, and column names ignore letter case."""

    rows: pd.DataFrame
    file: File

    def __contains__(self, name: str) -> bool:
        return _column_key(name) in map(_column_key, self.rows.columns)

    def column(self, name: str) -> pd.Series:
        """Return the one column of this name."""
        keys = list(map(_column_key, self.rows.columns))
        if (count := keys.count(_column_key(name))) != 1:
            cause = f"{self.file} has {count or 'no'} columns named {name!r}"
            raise DataError(f"{cause}. It needs one, and has {listing(self.rows.columns, 20)}")
        return self.rows.iloc[:, keys.index(_column_key(name))]

    def only_rows(self, is_kept: Sequence[bool] | Array) -> "TextTable":
        return TextTable(self.rows.loc[np.asarray(is_kept, bool)], self.file)

    def texts(self, name: str) -> list[str]:
        """Return a column's cells as text, without padding, and with ``3.0`` as ``3``."""
        texts = self.column(name).astype(str).fillna("").str.strip()
        return list(texts.str.replace(WHOLE_NUMBER, r"\1", regex=True))

    def numbers(self, name: str) -> Array:
        return self.numbers_in(self.column(name))

    def numbers_in(self, column: pd.Series) -> Array:
        """Return a column as numbers (n_rows,). An empty or non-numeric cell is an error."""
        numbers = column
        if column.dtype.kind not in "iuf":
            numbers = numbers_or_nan(column)
            # pandas parses a long column in chunks, so some cells may be numbers already.
            for line, cell in column.items() if column.astype(str).str.contains(",").any() else ():
                if isinstance(cell, str) and "." in cell:
                    cause = f"{column.name} has both points and commas, as in {cell.strip()!r}"
                    raise self.wrong(
                        line, f"{cause}. Save it with one mark, and none for thousands"
                    )
        is_finite = np.isfinite(numbers)
        if is_finite.all():
            return np.asarray(numbers, float)
        line = is_finite.idxmin()  # the line number of the first False
        fault = "is empty" if pd.isna(column[line]) else f"is {str(column[line])!r}, not a number"
        cure = "Repair the line, or fetch the file again"
        if line == column.index[-1]:
            cure = "It is the last line, so the file may be cut off. Fetch it again, or remove it"
        raise self.wrong(line, f"{column.name} {fault}. {cure}")

    def wrong(self, line: object, cause: str) -> DataError:
        """Build the error for a fault in one line."""
        return DataError(f"{self.file}, line {line}: {cause}")


def _column_key(name: object) -> str:
    return re.sub(r"[\s_]+", "_", str(name).strip().casefold())


def numbers_or_nan(cells: pd.Series) -> pd.Series:
    """Turn cells with either decimal mark and either minus sign into numbers, and others to NaN."""
    texts = cells.astype(str).str.strip().str.replace("−", "-").str.replace(",", ".")
    return pd.to_numeric(texts, errors="coerce")


def table_content(file: File, cure: str) -> bytes:
    """Read a table's file as UTF-8. ``cure`` is the advice in an error message."""
    content = file.read(cure)
    # Large tables are mostly ASCII, and decoding one would need two more copies of it.
    is_ascii = content.isascii() and b"\0" not in content[:2]  # a zero byte shows UTF-16
    return content if is_ascii else decode(content, file).encode()


def first_lines(content: bytes) -> list[str]:
    """Return the first lines of UTF-8 content, in which a table's heading is looked for."""
    lines = content[:_HEAD_BYTES].splitlines()[:_HEAD_LINES]
    return [line.decode(errors="replace")[:_LONGEST_LINE] for line in lines]


def cells_of(line: str, separator: str) -> list[str]:
    """Split a line into its cells, without their quotes and their padding."""
    if separator == " ":
        return line.split()
    rows = csv.reader([line.replace("\0", "")], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(rows, [])]


def count_numbers(cells: Sequence[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells)


def separator_of_numbers(lines: Sequence[str]) -> tuple[str, float]:
    """Return the separator that gives the highest share of numeric cells, and that share.

    `csv.Sniffer` cannot do this. It splits ``1,5 2,5`` at its commas, and gives up on rows of
    unequal length, which the Mind Monitor app writes.

    >>> separator_of_numbers(["1,5 2,5"]), separator_of_numbers(["1,5;2,5"])
    ((' ', 1.0), (';', 1.0))
    """

    def share_of_numbers(separator: str) -> float:
        rows = [cells for line in lines if len(cells := cells_of(line, separator)) > 1]
        filled = [cell for cells in rows for cell in cells if cell]
        splits_most = len(rows) > len(lines) / 2
        return splits_most * count_numbers(filled) / max(len(filled), 1)

    best = max(_SEPARATORS, key=share_of_numbers)
    return best, share_of_numbers(best)


def heading_by_names(content: bytes, is_header: Callable[[list[str]], bool]) -> TableHeading | None:
    """Find the first line that, split at some separator, has names that ``is_header`` accepts."""
    for number, line in enumerate(first_lines(content), 1):
        # Try the line's most frequent separator first. Spaces are tried on the first line only,
        # as further down the words of a title could be mistaken for names.
        separators = sorted(_SEPARATORS.replace(" ", ""), key=line.count, reverse=True)
        for separator in [*separators, *" " * (number == 1)]:
            if is_header(names := cells_of(line, separator)):
                return TableHeading(number, separator, names)
    return None


def read_table(file: File, needs: Sequence[str]) -> TextTable:
    """Read a table whose header is the first line with all the column names in ``needs``."""
    content = table_content(file, "Download it again")
    missing = [list(needs)]  # from each line that is tried

    def has_all_names(names: list[str]) -> bool:
        missing.append([name for name in needs if _column_key(name) not in map(_column_key, names)])
        return not missing[-1]

    if heading := heading_by_names(content, has_all_names):
        return read_rows(content, heading, file)
    fewest = min(missing, key=len)
    raise DataError(f"{file} has no column named {listing(fewest)}. Is it the right file?")


def transposed(content: bytes, heading: TableHeading, file: File) -> bytes:
    """Turn the rows of numbers of a table into its columns. The heading is left out."""
    lines = content.decode().splitlines()[heading.n_lines :]
    rows = [cells for line in lines if any(cells := cells_of(line, heading.separator))]
    if len(set(map(len, rows))) > 1:
        raise DataError(f"{file} has a row for each channel, but they differ in length. Repair it")
    separator = "," if heading.separator == "," and b'"' not in content else "\t"
    return "\n".join(map(separator.join, zip(*rows, strict=True))).encode()


def read_rows(content: bytes, heading: TableHeading, file: File, late_name: str = "") -> TextTable:
    """Parse the rows below a heading, from UTF-8 content. Empty rows are left out.

    ``late_name`` names a last column of codes that the header and the first row lack. A recorder
    writes one if its markers begin to arrive after the samples.
    """
    stream = io.BytesIO(content)
    heading_lines = content[:_HEAD_BYTES].splitlines(keepends=True)[: heading.n_lines]
    stream.seek(sum(map(len, heading_lines)))
    n_columns = len(heading.names)
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            rows = pd.read_csv(
                stream,
                sep=r"\s+" if heading.separator == " " else heading.separator,
                decimal=heading.decimal,
                header=None,
                names=range(n_columns + 1),  # the extra column catches surplus cells
                index_col=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
            )
    except (ValueError, OverflowError, pd.errors.ParserWarning) as error:
        # pandas counts lines from the first row, so add the heading's lines to its message.
        cause = re.sub(r"(?<=line )\d+", lambda n: str(int(n[0]) + heading.n_lines), str(error))
        raise DataError(f"{file} is not a regular table ({cause.strip()}). Repair it") from None
    rows.index += heading.n_lines + 1  # index the rows by their line number in the file
    names = list(heading.names)
    surplus = rows[n_columns].dropna()
    has_points = any("." in cell for cells in heading.first_rows for cell in cells)
    is_late = len(surplus) and surplus.index[0] > rows.index[0] and has_points
    if late_name and is_late and surplus.nunique() <= min(len(surplus) / 4, 50):
        names.append(late_name)
    elif len(surplus):
        cure = "Repair the line" if len(surplus) == 1 else "Add the missing name to the header"
        if heading.separator == "," and not has_points:
            cure += ". With decimal commas, separate the cells by semicolons"
        raise DataError(f"{file}, line {surplus.index[0]}: has more cells than the header. {cure}")
    else:
        del rows[n_columns]
    rows = rows.dropna(how="all")
    if heading.decimal == ".":
        rows = _without_thousands(rows, heading, file)
    return TextTable(rows.set_axis(names, axis=1), file)


def _without_thousands(rows: pd.DataFrame, heading: TableHeading, file: File) -> pd.DataFrame:
    """Remove thousands commas. Refuse a table in which they could be decimal commas."""
    ambiguous_cells, has_cells_without_comma = {}, False  # the cells are by column
    for column in rows.select_dtypes(exclude="number"):
        texts = rows[column].dropna().astype(str).str.strip()
        with_comma = texts[texts.str.contains(",", regex=False)]
        are_numbers = with_comma.str.fullmatch(r"[-+−]?[\d,]+(?:[eE][-+]?\d+)?").all()
        if len(with_comma) and are_numbers:
            if not with_comma.str.fullmatch(MAY_BE_THOUSANDS).all():
                return rows  # a cell such as 0,25 shows that the table has decimal commas
            ambiguous_cells[column] = with_comma
            has_cells_without_comma |= len(with_comma) < len(texts)
    if not ambiguous_cells:
        return rows
    has_decimal_points = (rows.select_dtypes("float") % 1 > 0).any(axis=None)
    has_millions = any((cells.str.count(",") > 1).any() for cells in ambiguous_cells.values())
    if has_decimal_points or has_millions:  # 2.5 or 1,300,000 shows that commas mark thousands
        for column, cells in ambiguous_cells.items():
            rows[column] = cells.str.replace(",", "").combine_first(rows[column])
    elif heading.separator != ";" or has_cells_without_comma:  # semicolons go with decimal commas
        column, cells = next(iter(ambiguous_cells.items()))
        raise DataError(
            f"{file}, line {cells.index[0]}: {heading.names[int(column)] or 'a cell'} is "
            f"{cells.iloc[0]!r}, and nothing shows whether its comma parts thousands or decimals. "
            "Save it with decimal points and no thousands separators"
        )
    return rows


def read_matrix(file: File) -> Array:
    """Read rows of numbers with no header, as in MATLAB's ASCII files: (n_rows, n_columns)."""
    content = table_content(file, "Download it again")
    lines = [line for line in first_lines(content) if line.strip()]
    separator, _ = separator_of_numbers(lines[:12])
    # Once the separators are spaces, any remaining comma is a decimal mark.
    content = content.replace(separator.encode(), b" ").replace(b",", b".")
    try:
        if not lines:
            raise ValueError("it is empty")
        return np.loadtxt(io.StringIO(content.decode(), newline=None), comments=None, ndmin=2)
    except ValueError as error:
        without_advice = str(error).partition(";")[0]  # NumPy goes on to suggest its own arguments
        cause = f"{file} is cut off or no table of numbers ({without_advice})"
        raise DataError(f"{cause}. Download it again") from None
