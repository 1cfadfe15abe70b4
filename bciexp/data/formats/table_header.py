"""Interpret the first lines of a recording that is stored as a table.

A table's *heading* is an optional *title* of free text, and then an optional *header* of column
names. `heading_above_numbers` finds both, and where the rows of numbers begin. `layout_of` then
works out the headset, the column names, the rate and the unit. Many headsets write no header, and
are recognised by their title or by the values in their columns.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from statistics import median
from typing import NamedTuple

import numpy as np

from bciexp.data.archive import File
from bciexp.data.electrodes import electrode_of, numbered_channels
from bciexp.data.formats.table_columns import TIME_COLUMN
from bciexp.data.formats.text_table import (
    MAY_BE_THOUSANDS,
    NUMBER,
    TableHeading,
    cells_of,
    count_numbers,
    first_lines,
    separator_of_numbers,
)
from bciexp.data.headsets import HEADSETS, Headset, recognised_headset, starts_like
from bciexp.data.recording import VoltageUnit, unit_named
from bciexp.data.timestamps import are_timestamps, is_unix_time
from bciexp.dsp import Array
from bciexp.errors import DataError
from bciexp.text import decode

_MOST_TITLE_LINES = 40
_MOST_NUMERIC_TITLE_LINES = 8
_MOST_COLUMNS = 1000
_MOST_EXAMPLE_ROWS = 12
_MOST_ROWS_OF_A_LIST = 50  # a table this short is a list, such as of events, and not a recording
_COMMENT = re.compile(r'\s*"?[#%]')
_NUMBERED_NAME = re.compile(r"(?i)(ch|chan|channel|eeg|exg|e)[ _.]?\d+")
# A title states a fact as in "# Sampling rate = 250 Hz". Its key starts a line or a cell.
_BEFORE_KEY = r"(?im)(?:^|[,;\t])[#%\s\"]*(?:eeg[ _])?"
_EQUALS = r"[ \t]*[=:,;\t][ \t,;]*"
_STATED_RATE = re.compile(
    rf"{_BEFORE_KEY}(?:sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|sampling|srate|sfreq|fs)"
    rf"[ _]*(?:[(\[]hz[)\]])?{_EQUALS}(?:eeg_)?(\d{{2,5}}(?:\.\d+)?)\b"
    r"|^time:(\d{1,5}(?:\.\d+)?)hz"  # OpenViBE's first column
)
_STATED_UNIT = re.compile(rf"{_BEFORE_KEY}(?:sensor_)?(?:data[ _])?units?{_EQUALS}(\w+)")


def heading_above_numbers(lines: Sequence[str]) -> TableHeading | None:
    """Divide a file's first lines into title, header and rows; None without rows of numbers."""
    nonempty = [index for index, line in enumerate(lines) if line.strip(',;\t| "')]
    # Take the last lines as examples of data rows, since they are surely below the title.
    n_examples = min(max(len(nonempty) // 2, 1), _MOST_EXAMPLE_ROWS)
    examples = nonempty[-n_examples:]
    separator, numeric_share = separator_of_numbers([lines[index] for index in examples])
    if numeric_share < 0.5:
        return None
    cells_by_line = {index: cells_of(lines[index], separator) for index in nonempty}
    numbers_per_row = median(count_numbers(cells_by_line[index]) for index in examples)
    data_lines = _data_lines(lines, cells_by_line, numbers_per_row)
    if not data_lines:
        return None
    width = max(len(cells_by_line[index]) for index in data_lines)
    if len(data_lines) > 1 and _are_column_numbers(cells_by_line[data_lines[0]]):
        header_line: int | None = data_lines.pop(0)
    else:
        above = {index: cells_by_line[index] for index in nonempty if index < data_lines[0]}
        header_line = _header_among(above, lines, width)
    first_rows = [cells_by_line[index] for index in data_lines]
    n_lines, n_title_lines, names = data_lines[0], data_lines[0], [""] * width
    if header_line is not None:
        n_title_lines, n_lines = header_line, header_line + 1
        first, *names = cells_by_line[header_line]
        first = first.lstrip("#% ")  # between spaces, a comment's sign is a whole cell
        names = [first, *names] if first or separator != " " else names
    numbers = [cell for cells in first_rows for cell in cells if NUMBER.fullmatch(cell)]
    has_comma = any("," in cell and not MAY_BE_THOUSANDS.fullmatch(cell) for cell in numbers)
    decimal = "," if has_comma and separator != "," and "." not in "".join(numbers) else "."
    title = "\n".join(lines[:n_title_lines])
    return TableHeading(n_lines, separator, names, title, first_rows, decimal)


def _data_lines(
    lines: Sequence[str], cells_by_line: dict[int, list[str]], numbers_per_row: float
) -> list[int]:
    """Return the indices of the lines with over half the usual count of numbers."""
    numeric_lines = [
        index
        for index, line_cells in cells_by_line.items()
        if count_numbers(line_cells) > numbers_per_row / 2 and not _COMMENT.match(lines[index])
    ]
    # A few numeric lines above the column names, such as channel gains, belong to the title.
    lines_of_names = [
        index
        for index in list(cells_by_line)[:_MOST_TITLE_LINES]
        if not count_numbers(cells_by_line[index])
        and sum(map(bool, cells_by_line[index])) >= max(numbers_per_row, 2)
    ]
    below = [index for index in numeric_lines if index > max(lines_of_names, default=-1)]
    return below if len(numeric_lines) - len(below) <= _MOST_NUMERIC_TITLE_LINES else numeric_lines


def _are_column_numbers(cells: Sequence[str]) -> bool:
    """Tell whether a line numbers the columns, as ``time,4,5,6`` and pandas' ``0,1,2`` do."""
    numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
    starts = range(20 if len(numbers) < len(cells) else 2)
    counts = (list(map(str, range(start, start + len(numbers)))) for start in starts)
    return len(numbers) > 2 and numbers in counts


def _header_among(above: dict[int, list[str]], lines: Sequence[str], width: int) -> int | None:
    """Return the index of the header line, given the cells of each line ``above`` the data.

    The search goes upwards, as rows that hold only an event may lie between header and data.
    """
    for index, cells in reversed(above.items()):
        names = [cell for cell in cells if cell.strip("#%")]
        is_testbench_title = "labels:" in lines[index]  # from Emotiv's TestBench program
        is_half_numbers = 2 * count_numbers(names) >= len(names)
        if is_half_numbers or len(names) < 2 or is_testbench_title:
            continue
        if _COMMENT.match(lines[index]):
            # A comment is a header only if it names every column, and is no `key = value`.
            if len(names) == width and "=" not in lines[index]:
                return index
        elif len(names) > width / 2 or (index == max(above) and all(cells)):
            # It names most columns, or lies directly above the data and has no empty cell.
            return index
    return None


def is_wide(heading: TableHeading) -> bool:
    """Tell whether a table has a row for each channel: few rows, and many unnamed columns."""
    n_numbered = sum(not name or bool(NUMBER.fullmatch(name)) for name in heading.names)
    n_rows = len(heading.first_rows)  # only the first hundred or so are counted
    return n_numbered > (max(2 * n_rows, 40) if n_rows < 100 else _MOST_COLUMNS / 2)


class TableLayout(NamedTuple):
    """What a table's heading says. ``sfreq`` and ``unit`` are None unless it states them."""

    names: list[str]
    headset: Headset | None
    sfreq: float | None
    unit: VoltageUnit | None


def layout_of(
    heading: TableHeading, file: File, channel_names: Sequence[str] | None
) -> TableLayout:
    """Interpret a heading. The user's ``channel_names`` apply if the table has no header."""
    _require_column_per_channel(heading, file)
    names = list(heading.names)
    # A headset's signature may be the file's suffix, so search that along with the title.
    headset = recognised_headset(names, f"{file.suffix}\n{heading.title}")
    if all(name.isdecimal() for name in names if name):  # the names are empty, or just numbers
        headset, names = _names_without_header(heading, headset, channel_names)
    # OpenViBE states the rate in the first column's name, as in "Time:512Hz".
    rate_match = _STATED_RATE.search(f"{heading.title}\n{names[0]}")
    stated_rate = float(rate_match[1] or rate_match[2]) if rate_match else 0
    unit_match = _STATED_UNIT.search(heading.title)
    if headset:  # OpenBCI calls several columns Other, which are numbered as in pandas
        counts = (
            0 if electrode_of(name) else names[:n].count(name) for n, name in enumerate(names)
        )
        names = [f"{name}.{n}" if n else name for name, n in zip(names, counts, strict=True)]
    return TableLayout(
        names, headset, stated_rate or None, unit_match and unit_named(unit_match[1])
    )


def _require_column_per_channel(heading: TableHeading, file: File) -> None:
    """Refuse a table with channels in its rows, or with a line of units below their names."""
    names = heading.names
    if len(names) > _MOST_COLUMNS:
        cause = f"{file} has {len(names):,} columns or more, and so perhaps a row for each trial"
        raise DataError(f"{cause}. Save it as an .npz of trials by channels by samples")
    # If the line above the supposed header names electrodes, the "header" is a line of units.
    line_above = cells_of(heading.title.rpartition("\n")[2], heading.separator)
    n_above, n_here = (sum(map(bool, map(electrode_of, line))) for line in (line_above, names))
    are_electrodes_above = len(line_above) == len(names) and n_above > 1 and not n_here
    n_units = sum(bool(unit_named(name.strip("[]()"))) for name in names)
    if (are_electrodes_above and any(names)) or n_units > 1:
        cause = "has units where the names of channels belong. Remove the line, and set `unit`"
        raise DataError(f"{file}, line {heading.n_lines}: {cause}")


def _names_without_header(
    heading: TableHeading, headset: Headset | None, channel_names: Sequence[str] | None
) -> tuple[Headset | None, list[str]]:
    """Name columns that are unnamed or only numbered, and recognise the headset by them.

    The user's names come first. Next, if the title's ``headset`` gives no names, the values may
    reveal one that does. Otherwise a numbered header stays, and a missing one is filled in.
    """
    width = len(heading.names)
    if channel_names and len(channel_names) == width:
        return None, list(channel_names)
    columns = _first_values_by_column(heading)
    is_numbered = any(heading.names)  # a header such as 0,1,2, as opposed to none
    headset_names = (
        next(iter(headset.name_columns(heading.title, width)), None) if headset else None
    )
    if not headset_names:
        # pandas writes its row index as a first column without a name.
        index_column = ["index"] if is_numbered and not heading.names[0] else []
        if recognised := headset_by_columns(columns[len(index_column) :]):
            headset, headset_names = recognised
            return headset, [*index_column, *headset_names]
    if is_numbered:
        return headset, list(heading.names)
    names = list(headset_names or numbered_channels(width))
    dated = {n for n, cell in enumerate(heading.first_rows[0]) if re.search(r"\d:\d\d:\d\d", cell)}
    time_columns = [n for n in range(width) if n in dated or are_timestamps(columns[n])]
    has_time_name = any(map(TIME_COLUMN.fullmatch, names))
    if time_columns and time_columns[-1] < len(names) and not has_time_name:
        names[time_columns[-1]] = "Timestamp"
    return headset, names


def headset_by_columns(columns: Sequence[Array]) -> tuple[Headset, list[str]] | None:
    """Recognise a headset by each column's first cells (n_rows,). Also return the column names."""
    for width, headset in product(range(len(columns), len(columns) - 3, -1), HEADSETS):
        for names in headset.name_columns("", width) if width > 0 else ():
            added = [f"Other {n}" for n in range(width, len(columns))]  # by a lab's own script
            if _fits_headset(headset, dict(zip(names, columns, strict=False))):
                return headset, [*names, *added]
    return None


def _fits_headset(headset: Headset, columns: dict[str, Array]) -> bool:
    """Tell whether columns hold a counter, times and flags where the headset writes them."""
    counter = next((columns[name] for name in columns if starts_like(headset.counter, name)), None)
    if counter is None or len(counter) < 3 or (counter != np.round(counter)).any():
        return False
    if any(np.ptp(columns[name]) for name in columns if name.startswith("Resistance")):
        return False  # another board of as many columns has EEG there
    if "Timestamp" in columns and not is_unix_time(columns["Timestamp"]):
        return False
    if "Validation Indicator" not in columns:
        return "Timestamp" in columns
    # The Unicorn writes 0 or 1 in this column, and its counter rises in steps of 1.
    are_flags = np.isin(columns["Validation Indicator"], (0, 1)).all()
    return bool(are_flags and np.median(np.diff(counter)) == 1)


def _first_values_by_column(heading: TableHeading) -> list[Array]:
    """Return each column's first cells (n_rows,), with NaN for those that are no numbers."""
    rows = heading.first_rows[:-1] or heading.first_rows  # the last row may be incomplete
    numbers = np.full((len(rows), len(heading.names)), np.nan)
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells[: len(heading.names)]):
            with suppress(ValueError):
                numbers[row, column] = float(cell.replace(",", "."))
    return list(numbers.T)


def holds_samples(file: File) -> bool:
    """Tell from its first lines whether a table is surely a recording, and not a log or a list."""
    head = file.head()
    try:  # the last line may end inside a character, and in UTF-16 a line ends in a zero byte
        end = head.rfind(b"\n") + 1 or len(head)
        text = decode(head[: end + (head[end : end + 1] == b"\0")], file)
        heading = heading_above_numbers(first_lines(text.encode()))
        if heading is None or is_wide(heading):
            return heading is not None
        layout = layout_of(heading, file, channel_names=None)
    except DataError:
        return True  # so that the reader reports the fault
    if layout.headset or len(heading.first_rows) <= _MOST_ROWS_OF_A_LIST:
        return bool(layout.headset)
    if sum(bool(electrode_of(name) or _NUMBERED_NAME.match(name)) for name in layout.names) > 1:
        return True
    # A log of trials has some columns that vary as well, such as reaction times, but more of words.
    columns = _first_values_by_column(heading)
    n_of_words = sum(bool(np.isnan(column).all()) for column in columns)
    steps = map(np.diff, columns)  # EEG goes up and down by many different steps
    n_lively = sum(min(sum(one > 0), sum(one < 0)) > 3 and len(set(one)) > 20 for one in steps)
    return "onset" not in layout.names and bool(n_lively > max(n_of_words - 1, 0))
