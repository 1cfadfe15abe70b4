"""Tables of text, as programs and spreadsheets save them."""

import csv
import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
import pandas as pd

from bciexp.dsp import Array
from bciexp.errors import DataError, listing
from bciexp.io.archive import File
from bciexp.text import decode

_SEPARATORS = ",;\t|"
_MOST_TITLE_LINES = 30
_NUMBER = re.compile(r"(?i)[-+−]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?")


@dataclass(frozen=True)
class Table:
    """Rows indexed by their line in the file, and columns by name in any letter case."""

    rows: pd.DataFrame
    file: File

    def __contains__(self, name: str) -> bool:
        return bool(self._named(name))

    def texts(self, name: str) -> list[str]:
        """A column without its padding, and with ``3.0`` as ``3``."""
        texts = self._column(name).astype(str).fillna("").str.strip()
        return list(texts.str.replace(r"^(-?\d+)[.,]0+$", r"\1", regex=True))

    def numbers(self, name: str) -> Array:
        """A column: (n_rows,)."""
        column = numbers = self._column(name)
        if column.dtype.kind not in "iuf":
            texts = column.astype(str).str.strip().str.replace("−", "-")
            if texts.str.contains(",").any():
                if (both := texts.str.contains(".", regex=False)).any():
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
            raise self.wrong(
                finite.idxmin(), f"{name} {found}. Repair the line, or fetch the file again"
            )
        return np.asarray(numbers, float)

    def wrong(self, line: object, cause: str) -> DataError:
        return DataError(f"{self.file}, line {line}: {cause}")

    def _named(self, name: str) -> list[int]:
        return [i for i, own in enumerate(self.rows.columns) if _key(own) == _key(name)]

    def _column(self, name: str) -> pd.Series:
        if len(found := self._named(name)) != 1:
            raise DataError(
                f"{self.file} has {len(found) or 'no'} columns named {name!r}. It needs one, "
                f"and has {listing(self.rows.columns, 20)}"
            )
        return self.rows.iloc[:, found[0]]


def read_table(file: File, needs: Sequence[str]) -> Table:
    """Read from the first line that names the ``needs`` columns, or with none from the names above
    the first numbers. Empty rows are left out.
    """
    text = decode(file.read(), file)
    line, separator, names = _header(text, needs, file) if needs else _any_header(text, file)
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            rows = pd.read_csv(
                io.StringIO(text, newline=None),
                sep=separator,
                header=None,
                names=range(len(names) + 1),  # the last shows cells that have no heading
                index_col=False,
                skiprows=line,
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
                low_memory=False,
            )
    except (ValueError, pd.errors.ParserWarning) as error:
        raise DataError(
            f"{file} is not a regular table ({str(error).strip()}). Repair it"
        ) from None
    rows.index += line + 1
    if (surplus := rows.pop(len(names)).notna()).any():
        cause = "has more cells than the header. With decimal commas, separate by semicolons"
        raise DataError(f"{file}, line {surplus.idxmax()}: {cause}")
    return Table(rows.dropna(how="all").set_axis(names, axis=1), file)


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


def _header(text: str, needs: Sequence[str], file: File) -> tuple[int, str, list[str]]:
    wanted, nearest = set(map(_key, needs)), set[str]()
    for index, line in enumerate(islice(io.StringIO(text[:1_000_000], None), _MOST_TITLE_LINES)):
        for separator in sorted(_SEPARATORS, key=line.count, reverse=True):
            cells = csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True)
            names = [name.strip() for name in next(cells, [])]
            found = wanted & set(map(_key, names))
            if found == wanted:
                return index + 1, separator, names
            nearest = max(nearest, found, key=len)
    missing = [name for name in needs if _key(name) not in nearest]
    raise DataError(f"{file} has no column named {listing(missing)}. Is it the right file?")


def _any_header(text: str, file: File) -> tuple[int, str, list[str]]:
    lines = enumerate(islice(io.StringIO(text[:1_000_000], None), _MOST_TITLE_LINES), 1)
    filled = [(number, line[:100_000]) for number, line in lines if line.strip(_SEPARATORS + " \n")]
    for (number, line), (_, below) in pairwise(filled):
        separator = max(_SEPARATORS, key=line.count)
        names, cells = (next(csv.reader([own], delimiter=separator)) for own in (line, below))
        numeric = [sum(bool(_NUMBER.fullmatch(c.strip())) for c in own) for own in (names, cells)]
        if len(names) > 1 and not numeric[0] and 2 * numeric[1] >= sum(map(bool, cells)):
            return number, separator, [name.strip() for name in names]
    raise DataError(f"{file} has no row of column names above rows of numbers. Add one")


def _key(name: object) -> str:
    return re.sub(r"[\s_]+", "_", str(name).strip().casefold())
