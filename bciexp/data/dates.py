"""When a recording was made, by its header, its timestamps or its path."""

import re
from contextlib import suppress
from datetime import UTC, datetime

from bciexp.data.recording import RecordingTime
from bciexp.dsp import Array

UNIX = 9e8, 4e9
"""Seconds since 1970, from 1998 to 2096."""

# Programs write 1970 or 1985 for no date, and BIDS moves dates to before 1925 to hide them.
_FIRST_YEAR = 1986
_ANONYMISED = 2000, 1, 1  # as MNE does it
_DATE = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?([01]\d)[-_.]?([0-3]\d)"
    r"(?:[-_. T]*([0-2]\d)[-_.:h]?([0-5]\d)(?:[-_.:m]?([0-5]\d))?)?(?!\d)"
)
_UNIX_TIME = re.compile(r"(?<!\d)(1\d{9})(?:\d{3})?(?!\d)")


def when_by_header(date: datetime | None, start: float, end: float) -> RecordingTime:
    """For a run from ``start`` to ``end`` seconds after a date. A placeholder says nothing."""
    if date is None or date.year < _FIRST_YEAR or date.timetuple()[:3] == _ANONYMISED:
        return RecordingTime()
    return RecordingTime(date=(date.timestamp() + start, date.timestamp() + end))


def when_by_timestamps(times: Array | None) -> RecordingTime:
    """For a run whose samples have timestamps (n_samples,), in seconds."""
    if times is None:
        return RecordingTime()
    span = float(times.min()), float(times.max())
    return RecordingTime(date=span) if UNIX[0] < span[0] < UNIX[1] else RecordingTime(clock=span)


def date_in_path(path: str) -> float | None:
    """The last date in a path, in seconds since 1970. Only one that starts with its year is sure.

    >>> [date_in_path(name) for name in ("1999-12-31/rec_2024-03-05 10_11_07", "05-03-2024")]
    [1709633467.0, None]
    """
    for fields in reversed(_DATE.findall(path)):
        year, month, day, hour, minute, second = (int(field or 0) for field in fields)
        with suppress(ValueError):
            return datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()
    return float(stamps[-1]) if (stamps := _UNIX_TIME.findall(path)) else None
