"""The events in a table's columns."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from bciexp.data.delimited import Table
from bciexp.data.devices import Device, starts_like
from bciexp.data.events import IDLE, code_text
from bciexp.data.recording import RecordedEvent
from bciexp.data.triggers import trigger_events
from bciexp.dsp import Array
from bciexp.errors import DataError, listing

EVENTS = re.compile(
    r"(?i)(marker|event|trigger|stim|label|class|annotation)s?([ _]?(id|code|channel|\d))?"
)
_SECOND_BEST = re.compile(
    r"(?i)condition|target|stimulus|cue|trig|status|sti ?\d+|y|(trial|event|marker|class|label)"
    r"[ _]?(type|name|value|label)"
)
_JOINED_CODES = re.compile(r"\d+(:\d+)+")


def event_column(table: Table, device: Device | None, given: str | None) -> str | None:
    """The name of the column with the events. One that is empty or all 0 is the last choice."""
    names = list(table.rows.columns)
    if given:
        table.require(given)
        return table.spelled(given)
    own = [table.spelled(name) for name in (device.events if device else ()) if name in table]
    usual = list(filter(EVENTS.fullmatch, names))
    for group in (usual, own, list(filter(_SECOND_BEST.fullmatch, names))):
        live = [name for name in group if set(codes_in(table, name)[1]) - {"", "0"}]
        if len(live) > 1 and not set(live) <= set(own):
            if group is not usual:
                continue
            raise DataError(
                f"{table.file} may have its events in {listing(live)}. Set event_column"
            )
        if live:
            return next((name for name in own if name in live), live[0])
    return next(iter([*own, *usual]), None)


def codes_in(table: Table, name: str) -> tuple[Array, list[str]]:
    """For each row (n_rows,), the position of its code among the codes, "" included."""
    positions, values = pd.factorize(table.column(name), use_na_sentinel=False)
    texts, codes = pd.factorize(np.array([code_text(v) if v == v else "" for v in values], object))
    return texts[positions], list(codes)


def holds_codes(table: Table, name: str) -> bool:
    """Whether a column has a few values, which seldom change."""
    positions, codes = codes_in(table, name)
    return 1 < len(codes) <= 50 and bool(np.mean(np.diff(positions) != 0) < 1 / 8)


def column_events(
    table: Table, name: str, samples: Array, sfreq: float, device: Device | None
) -> list[RecordedEvent]:
    """An event starts wherever the column changes to a value that is not empty.

    ``samples`` (n_rows,) has each row's sample. A row that holds only an event has the next one.
    """
    column = table.column(name)
    if column.dtype.kind in "iuf" and np.isfinite(column).all():
        events = trigger_events(column.to_numpy(float), name, sfreq)
    else:
        positions, codes = codes_in(table, name)
        rows = np.flatnonzero(np.diff(positions, prepend=-1)).tolist()
        events = [RecordedEvent(row, code, name) for row in rows if (code := codes[positions[row]])]
        events = [own._replace(why_no_class=IDLE) if own.code == "0" else own for own in events]
    dates = table.column("Event Date") if "Event Date" in table else None
    found = []
    for event in events:
        if device and starts_like(device.message_codes, event.code):
            event = event._replace(why_no_class="a message of the device")
        date = "" if dates is None else str(dates.iloc[event.sample])
        found += _split_joined_codes(
            event._replace(sample=int(samples[event.sample])), date, table, sfreq
        )
    return sorted(found, key=lambda own: own.sample)


def trial_starts(table: Table, labels: Array, times: Array | None, sfreq: float) -> Sequence[int]:
    """The first rows of trials that were pasted into one table; none if it is a continuous run.

    Such a table numbers its trials, and has a label in ``labels`` (n_rows,) on every row of each.
    OpenViBE's Epoch numbers packets, and its times go on from one to the next.
    """
    for name in table.rows.columns.drop_duplicates(keep=False):
        if re.fullmatch(r"(?i)(trial|epoch)s?([ _]?(id|no|nr|num|number|index))?", name):
            starts = np.flatnonzero(np.diff(codes_in(table, name)[0], prepend=-1))
            changes = np.flatnonzero(np.diff(labels, prepend=-1))
            is_apart = name.lower().startswith("trial") or times_jump_at(starts, times, sfreq)
            if is_apart and len(starts) > 1 and np.isin(changes, starts).all():
                return list(starts.tolist()) if np.median(np.diff(starts)) >= sfreq / 5 else []
    return []


def times_jump_at(starts: Sequence[int] | Array, times: Array | None, sfreq: float) -> bool:
    """Whether the times (n_rows,) jump at most of the ``starts`` (n_trials,)."""
    if times is None or len(starts) < 2:
        return False
    later = np.asarray(starts[1:])
    return bool(np.mean(np.abs((times[later] - times[later - 1]) * sfreq - 1) > 0.6) > 0.5)


def _split_joined_codes(
    event: RecordedEvent, dates: str, table: Table, sfreq: float
) -> list[RecordedEvent]:
    """OpenViBE joins a row's codes by colons, and may write them a little after their date."""
    codes = event.code.split(":") if dates and _JOINED_CODES.fullmatch(event.code) else [event.code]
    samples = [event.sample] * len(codes)
    with suppress(ValueError, OverflowError):
        start = float(table.rows.iloc[0, 0])
        dated = [round((float(date) - start) * sfreq) for date in dates.split(":")]
        pairs = zip(samples, dated, strict=True)
        samples = [date if 1 < abs(date - row) <= sfreq else row for row, date in pairs]
    aliases = (event.code,) if len(codes) > 1 else event.aliases
    return [
        event._replace(sample=sample, code=code, aliases=aliases)
        for sample, code in zip(samples, codes, strict=True)
    ]
