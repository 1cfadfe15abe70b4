"""A table's column of times, and the rate that the table is read at."""

import re
import warnings

import numpy as np
import pandas as pd

from bciexp.data.clock import is_even, rate_mismatch, rate_of, rates_agree
from bciexp.data.dates import UNIX
from bciexp.data.delimited import Table
from bciexp.data.options import no_rate
from bciexp.dsp import Array
from bciexp.errors import DataError

TIME = re.compile(
    r"(?i)(?:(?:lsl|unix|elapsed|date)?[ _]?time(?:[ _]?stamp)?s?|t|seconds)"
    r"(?:[ _(\[]*(s|sec|seconds|ms|us)[)\]]?|:[\d.]+hz)?"
)
_PER_SECOND = {"ms": 1e3, "us": 1e6}
_DAY = 86_400


def is_unix_time(numbers: Array) -> bool:
    """Whether numbers (n,) are dates, in seconds, milliseconds or finer since 1970."""
    return _unix_ticks_per_second(numbers) is not None


def seconds_in(table: Table, column: pd.Series, unit: str | None = None) -> Array:
    """(n_rows,), from numbers, dates or times of the day."""
    first = column.dropna().astype(str).head(1).sum() or ""
    if not re.search(r"\d:\d\d", first):
        numbers = table.numbers_in(column)
        return numbers / (
            _unix_ticks_per_second(numbers) or _PER_SECOND.get((unit or "").lower(), 1)
        )
    texts = column.astype(str).str.strip()
    with warnings.catch_warnings(action="ignore"):
        if re.match(r"\s*\d\d?:", first):
            times = pd.to_timedelta(texts, errors="coerce")
        else:
            form = "ISO8601" if re.match(r"\s*\d{4}-", first) else None
            times = pd.to_datetime(texts, errors="coerce", format=form, utc=True)
            times = times - pd.Timestamp(0, tz="UTC").as_unit("s")
    if times.isna().any():
        line = times.isna().idxmax()
        raise table.wrong(line, f"{column.name} is {texts[line]!r}, not a time. Repair the line")
    return np.asarray(np.unwrap(times.dt.total_seconds(), period=_DAY))


def times_of(table: Table, *, is_needed: bool) -> Array | None:
    """(n_rows,), in seconds. Unless the rate depends on them, faulty ones are passed over."""
    found = [(i, own) for i, own in enumerate(map(TIME.fullmatch, table.rows.columns)) if own]
    if not found:
        return None
    index, name = min(found, key=lambda pair: not pair[1][0].lower().startswith("t"))
    try:
        return seconds_in(table, table.rows.iloc[:, index], name[1])
    except DataError:
        if is_needed:
            raise
        return None


def agreed_rate(
    table: Table,
    times: Array | None,
    given: float | None,
    stated: float | None,
    usual: float | None,
) -> tuple[float, Array | None, list[str]]:
    """The rate, the times (n_rows,) if they run at it, and remarks.

    Parameters
    ----------
    given : the user's rate
    stated : the one in a device's title
    usual : one that counts only where there is no other
    """
    own, known = 0.0 if times is None else rate_of(times), given or stated
    if times is not None and not 20 < own < 50_000:
        if (rate := known or usual) and rates_agree(1000 * own, rate):  # milliseconds
            return rate, times / 1000, []
        if not known and 0 < own <= 20 and is_unix_time(times):
            cause = f"{table.file} has {own:g} rows a second, which is too few for raw EEG"
            raise DataError(f"{cause}. Record every sample: in Mind Monitor, the interval Constant")
        if not rate:
            step = (times[-1] - times[0]) / (len(times) - 1)
            raise no_rate(f"{table.file} has times {step:g} apart, which are no seconds")
        times = None
    if times is None:
        if not (rate := known or usual):
            raise no_rate(f"{table.file} has no column of times")
        remark = f"it is read at the {rate:g} Hz of `sfreq`, though its title says {stated}"
        return rate, None, [remark] if stated not in (None, rate) else []
    if not known or rates_agree(own, known):
        return known or own, times, []
    if given and given == stated and not is_even(times):
        return given, None, [f"it is read at {given:g} Hz, though its times run at {own:.4g} Hz"]
    if given:
        cause = f"{table.file} has times at {own:g} Hz, but sfreq is {given:g}"
        raise DataError(f"{cause}. Set sfreq to {own:g}, or remove the column if it is wrong")
    if not is_even(times):
        raise rate_mismatch(table.file, known, own)
    return (
        own,
        times,
        [f"it is read at the {own:g} Hz of its times, though its title says {known:g}"],
    )


def _unix_ticks_per_second(numbers: Array) -> float | None:
    """None if the numbers are no dates in any unit."""
    ticks = (1.0, 1e3, 1e6, 1e9)
    fits = (n for n in ticks if ((UNIX[0] * n < numbers) & (numbers < UNIX[1] * n)).all())
    return next(fits, None) if len(numbers) else None
