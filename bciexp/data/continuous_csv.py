"""A recording as a table: a row per sample, and a column per channel."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from bciexp.data.appearance import oddity_of
from bciexp.data.archive import File
from bciexp.data.arrays import ADDRESS_NAMES
from bciexp.data.clock import counter_breaks, merged_breaks, time_breaks
from bciexp.data.contents import Contents, Signal
from bciexp.data.dates import when_by_timestamps
from bciexp.data.delimited import Table, read_rows
from bciexp.data.devices import Device, starts_like
from bciexp.data.electrodes import bare_name
from bciexp.data.headings import first_lines, heading_of
from bciexp.data.options import ReadOptions
from bciexp.data.recording import Advice, Discontinuity, RecordedEvent, is_rate
from bciexp.data.signal_kinds import with_kinds
from bciexp.data.table_events import (
    codes_in,
    column_events,
    event_column,
    holds_codes,
    times_jump_at,
    trial_starts,
)
from bciexp.data.table_layout import TableLayout, layout_of
from bciexp.data.table_times import TIME, agreed_rate, times_of
from bciexp.data.units import MICROVOLTS
from bciexp.dsp import Array
from bciexp.errors import DataError, counted, listing
from bciexp.text import as_utf8

_NO_SAMPLES = np.empty(0)


def read_continuous(file: File, options: ReadOptions) -> Contents:
    whole, layout = _table(file, options)
    _require_one_subject(whole)
    device, names = layout.device, layout.names
    source = event_column(whole, device, options.event_column) if options.needs_events else None
    places = [i for i, name in enumerate(names) if name != source and not TIME.fullmatch(name)]
    named = with_kinds([Signal(names[i], _NO_SAMPLES) for i in places], device, is_table=True)
    columns = dict(zip(places, named, strict=True))
    is_sample = _sample_rows(whole, columns, options)
    table = whole if is_sample.all() else Table(whole.rows[is_sample], file)
    if not columns or len(table.rows) < 2:
        raise DataError(f"{file} has no samples under {listing(names)}. Is it a recording?")

    # A known device's title is trusted. Another's may give some other rate than that of the rows.
    titled = layout.sfreq or _rate_column(whole)
    stated, usual = (titled, device.sfreq) if device else (None, titled)
    times = times_of(table, is_needed=not (stated or options.sfreq or usual))
    sfreq, times, remarks = agreed_rate(table, times, options.sfreq, stated, usual)
    unit = layout.unit or (device.unit if device else None)
    unit = None if options.unit else unit
    scale = MICROVOLTS[unit or options.unit or "uV"]
    samples = np.cumsum(is_sample) - is_sample  # for each row, its own sample or the next
    events = column_events(whole, source, samples, sfreq, device) if source else []
    contents = Contents(
        f"table of {device.name}" if device else "table",
        sfreq,
        [_with_samples(own, table, index, scale) for index, own in columns.items()],
        events,
        unit=unit,
        times=times,
        breaks=_breaks(table, times, sfreq, device) or _empty_row_breaks(is_sample, events, times),
        when=when_by_timestamps(times),
        remarks=remarks,
        advice=_channel_name_advice(device, named),
        source=source or "",
        is_rate_assumed=times is None and sfreq not in (stated, usual),
    )
    contents = _with_possible_eeg_marked(contents) if device and device.columns else contents
    if (
        options.needs_events
        and not options.event_column
        and all(own.why_no_class for own in events)
    ):
        contents = _with_events_of_unusual_column(contents, whole, samples)
    return _as_trials(contents, table, options) if contents.source else contents


def _table(file: File, options: ReadOptions) -> tuple[Table, TableLayout]:
    file.require_fits_in_memory()
    content = as_utf8(file.read("Copy it again"), file)
    if (heading := heading_of(first_lines(content))) is None:
        cause = f"{file} has no rows of numbers" if content.strip() else f"{file} is empty"
        raise DataError(
            f"{cause}. If it is no recording, leave it out with the dataset's `pattern`"
        )
    layout = layout_of(heading, file, options.channel_names)
    return read_rows(content, heading._replace(names=layout.names), file), layout


def _require_one_subject(table: Table) -> None:
    for name in table.rows.columns.drop_duplicates(keep=False):
        if name.lower().replace(" ", "_") in ADDRESS_NAMES["subject"]:
            subjects = [code for code in codes_in(table, name)[1] if code]
            if len(subjects) > 1:
                raise DataError(
                    f"{table.file} holds several people: its column {name} has "
                    f"{listing(subjects, 4)}. Save a file for each"
                )


def _sample_rows(table: Table, columns: dict[int, Signal], options: ReadOptions) -> Array:
    """Which rows have EEG. Some programs write an event or another sensor on a row of its own."""
    asked = {bare_name(name).casefold() for name in options.channels or ()}
    places = [
        i for i, s in columns.items() if s.kind == "eeg" or bare_name(s.name).casefold() in asked
    ]
    is_sample = np.zeros(len(table.rows), bool)
    for index in places:
        is_sample |= table.rows.iloc[:, index].notna().to_numpy()
    return is_sample if len(places) > 1 else np.ones(len(is_sample), bool)


def _with_samples(signal: Signal, table: Table, index: int, scale: float) -> Signal:
    """A column with a faulty cell is an error only if it is used."""
    column = table.rows.iloc[:, index]
    try:
        numbers = table.numbers_in(column)
    except DataError as error:
        signal = replace(signal, samples=np.broadcast_to(np.nan, len(column)), fault=str(error))
        some = column.iloc[:: max(len(column) // 500, 1)].astype(str).str.replace(",", ".")
        share = pd.to_numeric(some.str.replace("−", "-"), errors="coerce").notna().mean()
        if signal.kind == "eeg" and share < 0.1:
            return replace(signal, kind="other", why="it holds text, or is mostly empty")
        return signal
    if scale == 1:
        return replace(signal, samples=numbers)
    return replace(signal, samples=numbers * scale, scale=scale)


def _rate_column(table: Table) -> float | None:
    """OpenViBE 1 gives the rate in the first row of a column of its own."""
    with suppress(DataError, ValueError):
        rate = float(table.column("Sampling Rate").iloc[0])
        return rate if is_rate(rate) else None
    return None


def _breaks(
    table: Table, times: Array | None, sfreq: float, device: Device | None
) -> list[Discontinuity]:
    by_count = []
    for name in (own for own in table.rows.columns if device and starts_like(device.counter, own)):
        with suppress(DataError):
            by_count = counter_breaks(table.numbers(name), sfreq)
    return merged_breaks([] if times is None else time_breaks(times, sfreq), by_count, sfreq)


def _empty_row_breaks(
    is_sample: Array, events: Sequence[RecordedEvent], times: Array | None
) -> list[Discontinuity]:
    """Without times, rows that have neither EEG nor an event may be samples that were lost."""
    counts = Counter(np.cumsum(is_sample)[~is_sample].tolist() if times is None else ())
    counts -= Counter(own.sample for own in events)
    return [
        Discontinuity(at, f"{counted(count, 'row')} without EEG", count)
        for at, count in counts.items()
    ]


def _channel_name_advice(device: Device | None, signals: Sequence[Signal]) -> dict[str, Advice]:
    numbered = [own for own in signals if own.kind == "eeg" and own.name[-1:].isdecimal()]
    if device and len(numbered) == len(device.electrodes) > 0:
        return {"channel_names": Advice(list(device.electrodes), f"as on the {device.name}'s cap")}
    return {}


def _with_possible_eeg_marked(contents: Contents) -> Contents:
    """Mark a device's unnamed columns that look like EEG, to say so when they are left out.

    Two boards may write as many columns, and yet differ in their number of channels.
    """
    like_eeg = [
        own.name
        for own in contents.signals
        if own.name.startswith("Other") and not own.fault and not oddity_of(own.samples)
        if not (own.samples == np.round(own.samples)).all()
    ]
    why = "a column that this device does not name, but lively like EEG"
    signals = [
        replace(s, kind="other", why=why) if s.name in like_eeg else s for s in contents.signals
    ]
    return replace(contents, signals=signals)


def _with_events_of_unusual_column(contents: Contents, table: Table, samples: Array) -> Contents:
    """Without a usual column of events, one that is no EEG and holds a few codes gives them."""
    names = [own.name for own in contents.signals if own.kind in ("other", "trigger")]
    names = [name for name in names if list(table.rows.columns).count(name) == 1]
    if not (found := [name for name in names if holds_codes(table, name)]):
        return contents
    if len(found) > 1 or contents.source:
        note = f"its events may be in {listing(found)}. Set `event_column`"
        return replace(contents, notes=[*contents.notes, note])
    note = f"its events are taken from {found[0]}. If that is right, set `event_column`"
    return replace(
        contents,
        signals=[own for own in contents.signals if own.name != found[0]],
        events=column_events(table, found[0], samples, contents.sfreq, None),
        notes=[*contents.notes, note],
        source=found[0],
    )


def _as_trials(contents: Contents, table: Table, options: ReadOptions) -> Contents:
    """For a table with a label on every row: an event for each of the trials that it numbers.

    That parts two trials of one class in a row. If the times jump between trials of one length,
    they count as stored cut.
    """
    source = contents.source
    positions, codes = codes_in(table, source)
    if "" in codes:
        return contents
    if not (starts := trial_starts(table, positions, contents.times, contents.sfreq)):
        notes = [] if options.every else _merged_trial_notes(contents)
        return replace(contents, notes=[*contents.notes, *notes])
    events = [RecordedEvent(start, codes[positions[start]], source) for start in starts]
    length, rest = divmod(contents.n_samples, len(starts))
    is_even = not rest and (np.diff(starts) == length).all()
    if not (is_even and times_jump_at(starts, contents.times, contents.sfreq)):
        return replace(contents, events=events)
    assert contents.times is not None
    first = contents.times[0]  # times that start again below 0 count from the cue
    cue = round(-first * contents.sfreq) if contents.times[length] == first < 0 else 0
    return replace(
        contents,
        signals=[replace(own, samples=own.samples.reshape(-1, length)) for own in contents.signals],
        events=[e._replace(sample=cue, moment=float(contents.times[e.sample])) for e in events],
        times=None,
        breaks=[],
    )


def _merged_trial_notes(contents: Contents) -> list[str]:
    """A label on every row cannot show where one trial of a class ends and the next begins."""
    ends = [*(own.sample for own in contents.events[1:]), contents.n_samples]
    pairs = zip(contents.events, ends, strict=False)
    lengths = np.array([end - own.sample for own, end in pairs if not own.why_no_class])
    if len(lengths) < 3 or len(lengths) < len(ends) - 1 or lengths.min() < contents.sfreq / 2:
        return []
    parts = lengths / lengths.min()
    if parts.max() < 1.9 or np.abs(parts - np.round(parts)).max() > 0.02:
        return []
    seconds = f"{lengths.min() / contents.sfreq:.4g}"
    return [
        f"its labels last multiples of {seconds} s, so trials of one class in a row may have "
        f"become one. To part them, set `every: {seconds}`"
    ]
