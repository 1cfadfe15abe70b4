"""Interpret the columns of times and of events, in a recording's table or a table of events."""

import re
import warnings
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pandas as pd

from bciexp.data.event_codes import IDLE, code_text
from bciexp.data.formats.text_table import TextTable
from bciexp.data.headsets import Headset, starts_like
from bciexp.data.recording import RecordedEvent
from bciexp.data.timestamps import unix_ticks_per_second
from bciexp.data.triggers import trigger_events
from bciexp.dsp import Array
from bciexp.dsp.arrays import plateaus
from bciexp.errors import DataError

TIME_UNIT = r"(?:[ _(\[]*(?:in[ _])?(s|secs?|seconds|ms|msecs?|milli\w*|[uµμ]s|micro\w*)[)\]]?)?"
"""Matches the end of a column's name. Its group is the unit of time, if there is one."""
TIME_COLUMN = re.compile(
    r"(?i)(?:(?:lsl|unix|elapsed|date)?[ _]?time(?:[ _]?stamp)?s?|t|seconds)"
    rf"(?:{TIME_UNIT}|:[\d.]+hz)"
)
EVENT_COLUMN = re.compile(
    r"(?i)(marker|event|trigger|stim|label|class|annotation)s?([ _]?(id|code|channel|\d))?"
)
"""Matches the usual names of a column of events."""

_JOINED_CODES = re.compile(r"\d+(:\d+)+")


def times_of(table: TextTable, *, is_needed: bool) -> Array | None:
    """Return the times (n_rows,) in seconds. Invalid times give None unless ``is_needed``."""
    names = list(table.rows.columns)
    indices = [index for index, name in enumerate(names) if TIME_COLUMN.fullmatch(name)]
    if not indices:
        return None
    # Of several, a plain `time` or `timestamp` is preferred to an `lsl_timestamp`.
    time_index = min(indices, key=lambda index: not names[index].lower().startswith("t"))
    column = table.rows.iloc[:, time_index]
    try:
        return seconds_in(table, column, unit_in_name(TIME_COLUMN, names[time_index]))
    except DataError:
        # If the first column ends in a word such as "Mean", the last row is a summary. Raise even
        # if the times are not needed, or that row would be read as a sample.
        have_digits = [bool(re.search(r"\d", str(cell))) for cell in column.iloc[-2:]]
        if is_needed or (time_index == 0 and have_digits == [True, False]):
            raise
        return None


def unit_in_name(pattern: re.Pattern[str], name: str) -> str:
    """Return the unit of time that a pattern's group finds in a column's name, or ""."""
    match = pattern.fullmatch(name)
    return (match[1] or "").lower() if match else ""


def seconds_in(table: TextTable, column: pd.Series, unit: str) -> Array:
    """Convert a column of dates, times of day or numbers in ``unit`` to seconds (n_rows,)."""
    first_cell = str(next(iter(column.dropna().head(1)), "")).strip()
    hour_or_date, colon, _ = first_cell.partition(":")
    if not colon:
        numbers = table.numbers_in(column)
        ticks_per_second = 1e3 if unit[:3] in ("ms", "mse", "mil") else 1e6
        ticks_per_second = ticks_per_second if unit[:1] not in ("", "s") else 1
        return numbers / (unix_ticks_per_second(numbers) or ticks_per_second)
    texts = column.astype(str).str.strip()
    with warnings.catch_warnings(action="ignore"):
        if hour_or_date.isdecimal():  # `to_datetime` would put a time of the day on today's date
            times = pd.to_timedelta(texts, errors="coerce")
        else:
            # Without a format, pandas expects the first row's number of decimals in every row.
            date_format = "ISO8601" if hour_or_date[4:5] == "-" else None  # as in 2024-03-05
            dates = pd.to_datetime(texts, errors="coerce", format=date_format, utc=True)
            times = dates - pd.Timestamp(0, tz="UTC").as_unit("s")  # since 1970
    if times.isna().any():
        line = times.isna().idxmax()  # the rows are indexed by their line numbers
        raise table.wrong(line, f"{column.name} is {texts[line]!r}, not a time. Repair the line")
    return np.asarray(np.unwrap(times.dt.total_seconds(), period=86_400))  # continues past midnight


def column_codes(table: TextTable, name: str) -> dict[int, str]:
    """Return the code in the first row, and in each that differs from the last. Empty is ""."""
    indices, values = pd.factorize(table.column(name), use_na_sentinel=False)
    texts = np.array(["" if pd.isna(value) else code_text(value) for value in values], object)
    rows, codes, _ = plateaus(texts[indices])
    return dict(zip(rows.tolist(), codes, strict=True))


def column_events(
    table: TextTable, name: str, samples: Array, sfreq: float, headset: Headset | None
) -> list[RecordedEvent]:
    """Make an event wherever a column changes to a value that is not empty.

    ``samples`` (n_rows,) maps rows to samples. A row without EEG maps to the next sample.
    """
    column, is_dated = table.column(name), "Event Date" in table
    # A column of numbers without empty cells is decoded as a trigger channel.
    if column.dtype.kind in "iuf" and np.isfinite(column).all():
        changes = trigger_events(column.to_numpy(float), name, sfreq)
    else:
        codes = column_codes(table, name)
        changes = [
            RecordedEvent(row, code, name, why_no_class=IDLE * (code == "0"), length=end - row)
            for row, end in pairwise([*codes, len(column)])
            if (code := codes[row])
        ]
    events = []
    for change in changes:  # so far, its sample is a row
        event = change._replace(sample=int(samples[change.sample]))
        if headset and starts_like(headset.message_codes, event.code):
            event = event._replace(why_no_class="a message of the device")
        events += _openvibe_events(event, table, change.sample, sfreq) if is_dated else [event]
    return sorted(events, key=lambda event: event.sample)


def _openvibe_events(
    event: RecordedEvent, table: TextTable, row: int, sfreq: float
) -> list[RecordedEvent]:
    """Make an event for each of a row's codes. OpenViBE joins codes, and their dates, by colons.

    A date is an event's true time in seconds. OpenViBE may write the event up to a second away
    from that time, in which case the date gives the sample.
    """
    codes = event.code.split(":") if _JOINED_CODES.fullmatch(event.code) else [event.code]
    # The joined text, such as "769:786", remains a second name of each event.
    aliases = (event.code,) if len(codes) > 1 else event.aliases
    events = [event._replace(code=code, aliases=aliases) for code in codes]
    with suppress(ValueError, OverflowError):  # faulty dates are ignored
        start = float(table.rows.iloc[0, 0])  # the first column has the times
        dates = str(table.column("Event Date").iloc[row]).split(":")
        dated_samples = [round((float(date) - start) * sfreq) for date in dates]
        # A difference of one sample is only rounding, and `sfreq` samples are one second.
        events = [
            single._replace(sample=sample) if 1 < abs(sample - single.sample) <= sfreq else single
            for single, sample in zip(events, dated_samples, strict=True)
        ]
    return events
