"""Where the rows of a table of numbers begin, and what its columns are called."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from statistics import median
from typing import NamedTuple

from bciexp.data.archive import File
from bciexp.errors import DataError
from bciexp.text import decode

SEPARATORS = ",;\t|"
HEAD_BYTES = 2**20
_MOST_LINES, _MOST_TITLE_LINES, _MOST_NUMERIC_TITLES = 120, 40, 8
_NUMBER = re.compile(r"(?i)[-+−]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?")
GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}(?:,\d{3})+")
"""Such as ``1,300``, whose comma may part the thousands or the decimals."""
_COMMENT = re.compile(r'\s*"?[#%]')


class Heading(NamedTuple):
    """What stands above a table's rows.

    Attributes
    ----------
    n_lines : above the first row
    names : of the columns; all empty if there is no header
    title : the lines above the header
    rows : the first rows of numbers, as cells
    """

    n_lines: int
    separator: str
    names: Sequence[str]
    title: str = ""
    rows: Sequence[Sequence[str]] = ()
    decimal: str = "."


def first_lines(content: bytes) -> list[str]:
    """Of UTF-8."""
    lines = content[:HEAD_BYTES].splitlines()[:_MOST_LINES]
    return [line.decode(errors="replace")[:100_000] for line in lines]


def peek(file: File) -> Heading | None:
    """A file's heading, from its first bytes alone."""
    head = file.head()
    for cut in range(4):  # a character may be cut in two
        with suppress(DataError):
            return heading_of(first_lines(decode(head[: len(head) - cut], file).encode()))
    return None


def cells_of(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split()
    cells = csv.reader([line.replace("\0", "")], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(cells, [])]


def heading_of(lines: Sequence[str]) -> Heading | None:
    """The last of the lines show what a row looks like. None if they are no rows of numbers."""
    filled = [index for index, line in enumerate(lines) if line.strip(SEPARATORS + ' "')]
    last = [lines[index] for index in filled[-min(max(len(filled) // 2, 1), 12) :]]
    separator = max(("\t", ";", "|", ",", " "), key=lambda own: _numeric_share(last, own))
    if not last or _numeric_share(last, separator) < 0.5:
        return None
    cells = {index: cells_of(lines[index], separator) for index in filled}
    usual = median(_n_numbers(cells_of(line, separator)) for line in last)
    rows = [
        index
        for index in filled
        if _n_numbers(cells[index]) > usual / 2 and not _COMMENT.match(lines[index])
    ]
    # A title may hold numbers too, such as each channel's gain.
    headers = [
        i
        for i in filled[:_MOST_TITLE_LINES]
        if not _n_numbers(cells[i]) and sum(map(bool, cells[i])) >= max(usual, 2)
    ]
    if headers and len([index for index in rows if index < headers[-1]]) <= _MOST_NUMERIC_TITLES:
        rows = [index for index in rows if index > headers[-1]]
    if not rows:
        return None
    width = max(len(cells[index]) for index in rows)
    if len(rows) > 1 and _are_numbered_names(cells[rows[0]]):
        header: int | None = rows.pop(0)
    else:
        header = _header_among([index for index in filled if index < rows[0]], lines, cells, width)
    n_above = rows[0] if header is None else header
    names = [""] * width if header is None else cells[header]
    body = [cells[index] for index in rows]
    numbers = [cell for row in body for cell in row if _NUMBER.fullmatch(cell)]
    has_commas = any("," in cell and not GROUPED.fullmatch(cell) for cell in numbers)
    has_commas &= not any("." in cell for cell in numbers)
    return Heading(
        n_above + (header is not None),
        separator,
        names if header is None else _uncommented(names, separator),
        "\n".join(lines[:n_above]),
        body,
        "," if has_commas and separator != "," else ".",
    )


def _header_among(
    above: Sequence[int], lines: Sequence[str], cells: dict[int, list[str]], width: int
) -> int | None:
    """The nearest line of names. Rows that hold just an event may stand below it."""
    for index in reversed(above):
        names = [cell for cell in cells[index] if cell.strip("#%")]
        if 2 * _n_numbers(names) >= len(names) or len(names) < 2 or "labels:" in lines[index]:
            continue
        if _COMMENT.match(lines[index]):
            if len(names) == width and "=" not in lines[index]:
                return index
        elif len(names) > width / 2 or (index == above[-1] and all(cells[index])):
            return index
    return None


def _uncommented(names: list[str], separator: str) -> list[str]:
    first = names[0].lstrip("#% ")
    return [first, *names[1:]] if first or separator != " " else names[1:]


def _are_numbered_names(cells: Sequence[str]) -> bool:
    """As in ``time,1,2,3`` and in pandas' ``0,1,2``."""
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    counts = (list(map(str, range(first, first + len(numbers)))) for first in (0, 1))
    return len(numbers) > 2 and numbers in counts


def _n_numbers(cells: Sequence[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _numeric_share(lines: Sequence[str], separator: str) -> float:
    rows = [cells for line in lines if len(cells := cells_of(line, separator)) > 1]
    if 2 * len(rows) <= len(lines):
        return 0.0
    return sum(map(_n_numbers, rows)) / max(sum(bool(cell) for row in rows for cell in row), 1)
