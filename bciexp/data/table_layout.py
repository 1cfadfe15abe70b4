"""What a table's heading says: the device, the names of the columns, the rate and the unit."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bciexp.data.archive import File
from bciexp.data.devices import DEVICES, Device, recognised_device, starts_like
from bciexp.data.electrodes import electrode_of, numbered_channels
from bciexp.data.headings import Heading, cells_of, peek
from bciexp.data.table_times import TIME, is_unix_time
from bciexp.data.units import Unit, unit_named
from bciexp.dsp import Array
from bciexp.errors import DataError

_KEY = r"(?im)(?:^|[,;\t])[#%\s\"]*(?:eeg[ _])?"  # a key starts a line or a cell
_EQUALS = r"[ \t]*[=:,;\t][ \t,;]*"
_RATE = re.compile(
    rf"{_KEY}(?:sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|sampling|srate|sfreq|fs)"
    rf"[ _]*(?:[(\[]hz[)\]])?{_EQUALS}(?:eeg_)?(\d{{2,5}}(?:\.\d+)?)\b"
    r"|^time:(\d{1,5}(?:\.\d+)?)hz"  # OpenViBE's header
)
_UNIT = re.compile(rf"{_KEY}(?:sensor_)?(?:data[ _])?units?{_EQUALS}(\w+)")
_NUMBERED = re.compile(r"(?i)(ch|chan|channel|eeg|exg|e)[ _.]?\d+")
_MOST_COLUMNS = 2000


@dataclass(frozen=True)
class TableLayout:
    """``sfreq`` and ``unit`` are those that the file states."""

    names: list[str]
    device: Device | None
    sfreq: float | None
    unit: Unit | None


def layout_of(heading: Heading, file: File, channel_names: Sequence[str] | None) -> TableLayout:
    names, title = list(heading.names), f"{file.suffix}\n{heading.title}"
    if len(names) > _MOST_COLUMNS:
        cause = f"{file} has {len(names):,} columns or more, and so a row for each channel or trial"
        raise DataError(f"{cause}. Save it with a row for each sample, or as an .npz")
    above = cells_of(heading.title.rpartition("\n")[2], heading.separator)
    is_below_names = len(above) == len(names) and _n_electrodes(above) > 1 > _n_electrodes(names)
    if (is_below_names and any(names)) or sum(bool(unit_named(n.strip("[]()"))) for n in names) > 1:
        cause = "has units where the names of channels belong. Remove the line, and set `unit`"
        raise DataError(f"{file}, line {heading.n_lines}: {cause}")
    device = recognised_device(names, title)
    if not any(names) or all(map(str.isdecimal, filter(None, names))):
        device, names = _names_without_header(heading, device, channel_names)
    stated = _RATE.search(f"{heading.title}\n{names[0]}")
    unit = _UNIT.search(heading.title)
    return TableLayout(
        _made_unique(names) if device else names,
        device,
        float(stated[1] or stated[2]) or None if stated else None,
        (unit and unit_named(unit[1])) or None,
    )


def holds_samples(file: File) -> bool:
    """Whether a table's first lines are surely those of a recording."""
    if (heading := peek(file)) is None:
        return False
    try:
        layout = layout_of(heading, file, None)
    except DataError:
        return True  # and reading it says what is wrong with it
    if layout.device or "onset" in map(str.lower, layout.names):
        return bool(layout.device)
    named = [name for name in layout.names if electrode_of(name) or _NUMBERED.match(name)]
    steps = (np.diff(column) for column in _first_numbers(heading))
    n_like_eeg = sum(
        min((own > 0).sum(), (own < 0).sum()) > 3 and len(set(own)) > 20 for own in steps
    )
    return len(heading.rows) > 50 and max(len(named), n_like_eeg) > 1


def device_by_columns(columns: Sequence[Array]) -> tuple[Device, list[str]] | None:
    """A device that names no columns, and their names, from the first cells (n_rows,) of each."""
    for device in DEVICES:
        names = device.columns("", len(columns)) if device.counter and device.columns else None
        if names and _fits_device(device, dict(zip(names, columns, strict=True))):
            return device, names
    return None


def _n_electrodes(names: Sequence[str]) -> int:
    return sum(electrode_of(name) is not None for name in names)


def _names_without_header(
    heading: Heading, device: Device | None, channel_names: Sequence[str] | None
) -> tuple[Device | None, list[str]]:
    width, columns = len(heading.names), _first_numbers(heading)
    if channel_names and len(channel_names) == width:
        return None, list(channel_names)
    names = device.columns(heading.title, width) if device and device.columns else None
    index = ["index"] if any(heading.names) and not heading.names[0] else []  # as pandas adds one
    if not names and (found := device_by_columns(columns[len(index) :])):
        return found[0], [*index, *found[1]]
    if any(heading.names):
        return device, list(heading.names)
    names = names or numbered_channels(width)
    clocks = [place for place in range(width) if _is_clock(heading, place, columns[place])]
    if clocks and clocks[-1] < len(names) and not any(map(TIME.fullmatch, names)):
        names = [*names[: clocks[-1]], "Timestamp", *names[clocks[-1] + 1 :]]
    return device, names


def _fits_device(device: Device, columns: dict[str, Array]) -> bool:
    """Whether the first rows have a count, a clock and flags where the device has them."""
    counts = [own for name, own in columns.items() if starts_like(device.counter, name)]
    if not counts or len(counts[0]) < 3 or (counts[0] != np.round(counts[0])).any():
        return False
    if "Timestamp" in columns and not is_unix_time(columns["Timestamp"]):
        return False
    if (valid := columns.get("Validation Indicator")) is None:
        return "Timestamp" in columns
    return bool(np.median(np.diff(counts[0])) == 1 and np.isin(valid, (0, 1)).all())


def _is_clock(heading: Heading, index: int, column: Array) -> bool:
    cell = heading.rows[0][index] if index < len(heading.rows[0]) else ""
    if re.search(r"\d:\d\d:\d\d", cell) or is_unix_time(column):
        return True
    steps = np.diff(column)
    return len(steps) > 9 and bool(((steps > 0) & (steps < 0.05)).all() and np.ptp(steps) < 0.002)


def _first_numbers(heading: Heading) -> list[Array]:
    """Each column's first cells, with NaN for those that are no numbers."""
    table = np.full((len(heading.rows), len(heading.names)), np.nan)
    for row, cells in zip(table, heading.rows, strict=True):
        for index, cell in enumerate(cells[: len(row)]):
            with suppress(ValueError):
                row[index] = float(cell.replace(",", "."))
    return list(table[: max(len(table) - 1, 1)].T)  # the last may be cut short


def _made_unique(names: list[str]) -> list[str]:
    """OpenBCI calls several columns Other. The second becomes Other.1, as in pandas."""
    seen: Counter[str] = Counter()
    found = []
    for name in names:
        found.append(f"{name}.{seen[name]}" if seen[name] and not electrode_of(name) else name)
        seen[name] += 1
    return found
