"""Read a recording stored as a text table, with a row for each sample and a column for each signal.

This is what most headsets' programs write. ``table_header`` interprets the first lines,
``text_table`` parses the rows, and ``table_columns`` interprets the times and the events. This
module puts them together, and recognises a table that is really a series of epochs. A table's
*title* is any free text above its header. Each column that may hold events becomes a track.
"""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from bciexp.data.archive import File
from bciexp.data.contents import Contents, ReadOptions, Signal
from bciexp.data.electrodes import electrode_of
from bciexp.data.formats.table_columns import (
    EVENT_COLUMN,
    TIME_COLUMN,
    column_codes,
    column_events,
    times_of,
)
from bciexp.data.formats.table_header import TableLayout, heading_above_numbers, is_wide, layout_of
from bciexp.data.formats.text_table import (
    TextTable,
    first_lines,
    read_rows,
    table_content,
    transposed,
)
from bciexp.data.headsets import Headset, starts_like
from bciexp.data.recording import (
    ADDRESS_NAMES,
    MICROVOLTS,
    Discontinuity,
    RecordedEvent,
    VoltageUnit,
    is_rate,
)
from bciexp.data.signal_kinds import with_kinds_by_name
from bciexp.data.timestamps import agreed_rate, counter_breaks, time_breaks, when_by_timestamps
from bciexp.dsp import Array
from bciexp.errors import DataError, counted, listing

_TRIAL_NUMBER_COLUMN = re.compile(r"(?i)(trial|epoch)s?([ _]?(id|no|nr|num|number|index))?")
_MIN_NUMERIC_SHARE = 0.1  # a column with a smaller share of numeric cells is not EEG
_STEP_TOLERANCE = 0.6  # in samples; a time step that is further from 1 sample is a jump


def read_recording_table(file: File, options: ReadOptions) -> Contents:
    """Read a CSV, TSV or text file."""
    table, layout, format_name = _parse(file, options)
    headset, names = layout.headset, list(table.rows.columns.drop_duplicates(keep=False))
    for name in filter(ADDRESS_NAMES["subject"].fullmatch, names):
        if len(subjects := dict.fromkeys(filter(None, column_codes(table, name).values()))) > 1:
            cause = f"{file} holds several people: its column {name} has {listing(subjects, 4)}"
            raise DataError(f"{cause}. Save a file for each")
    columns = _signal_columns(layout)
    has_eeg = _rows_with_eeg(table, columns)
    eeg_table = table if has_eeg.all() else table.only_rows(has_eeg)
    if not columns or len(eeg_table.rows) < 2:
        raise DataError(f"{file} has no samples under {listing(layout.names)}. Is it a recording?")
    _require_no_totals(eeg_table, columns)

    # Only a known headset's title is trusted to state the rate. In any other file, the title's rate
    # may not be that of the rows, so it is used only if neither the user nor the times give one.
    title_rate = layout.sfreq or _rate_in_column(table)
    stated_rate = title_rate if headset else None
    fallback_rate = headset.sfreq if headset else title_rate
    times = times_of(eeg_table, is_needed=not (options.sfreq or stated_rate or fallback_rate))
    sfreq, times, findings = agreed_rate(times, file, options.sfreq, stated_rate, fallback_rate)

    unit = layout.unit or (headset.unit if headset else None)
    signals = [_with_samples(signal, eeg_table, index, unit) for index, signal in columns.items()]
    sample_of_row = np.cumsum(has_eeg) - has_eeg  # a row without EEG maps to the next sample
    sources = [name for name in names if _may_hold_events(table, name, headset)]
    tracks = {name: column_events(table, name, sample_of_row, sfreq, headset) for name in sources}
    source = _conventional_source(tracks, headset)
    breaks = _breaks(eeg_table, times, sfreq, headset)
    if not breaks and times is None:  # a row with neither EEG nor an event is a lost sample
        lost = Counter(sample_of_row[~has_eeg].tolist())
        lost -= Counter(event.sample for event in tracks.get(source, ()))
        breaks = [
            Discontinuity(at, f"{counted(n, 'row')} without EEG", n) for at, n in lost.items()
        ]
    contents = Contents(
        f"{format_name} of {headset.name}" if headset else format_name,
        sfreq,
        signals,
        tracks=tracks,
        event_source=source,
        unit=unit,
        times=times,
        breaks=breaks,
        when=when_by_timestamps(times),
        findings=findings,
        is_rate_assumed=times is None and sfreq not in (stated_rate, fallback_rate),
    )
    numbers = next(filter(_TRIAL_NUMBER_COLUMN.fullmatch, names), None)
    return _with_numbered_trials(contents, eeg_table, numbers) if numbers else contents


def _parse(file: File, options: ReadOptions) -> tuple[TextTable, TableLayout, str]:
    file.require_fits_in_memory()
    content = table_content(file, cure="Copy it again")
    heading = heading_above_numbers(first_lines(content))
    format_name = "table"
    if heading and (options.axes[0] == "channel" if options.axes else is_wide(heading)):
        content, format_name = transposed(content, heading, file), "table with channels in rows"
        heading = heading_above_numbers(first_lines(content))
    if heading is None:
        cause = f"{file} has no rows of numbers" if content.strip() else f"{file} is empty"
        raise DataError(f"{cause}. If it is no recording, list it in the dataset's `exclude`")
    layout = layout_of(heading, file, options.channel_names)
    table = read_rows(content, heading._replace(names=layout.names), file, late_name="Marker")
    return table, layout._replace(names=list(table.rows.columns)), format_name


def _require_no_totals(table: TextTable, columns: dict[int, Signal]) -> None:
    """Refuse a table whose last row holds the sums of its EEG columns (a spreadsheet's totals)."""
    n_sums = 0
    for index, signal in columns.items():
        cells = table.rows.iloc[:, index].to_numpy()
        if signal.kind == "eeg" and cells.dtype.kind in "iuf" and cells[-1]:  # 0 is no evidence
            if not np.isclose(cells[-1], cells[:-1].sum(), rtol=1e-4, atol=0):
                return
            n_sums += 1
    if n_sums > 1:  # a single column could match by chance
        raise table.wrong(table.rows.index[-1], "holds the totals of the rows above it. Remove it")


def _signal_columns(layout: TableLayout) -> dict[int, Signal]:
    """Map column indices to signals, as yet without samples. Skip the columns of times."""
    signals = {
        index: Signal(name, np.empty(0), "trigger", "a column of events")
        if _is_named_for_events(name, layout.headset)
        else Signal(name, np.empty(0))
        for index, name in enumerate(layout.names)
        if not TIME_COLUMN.fullmatch(name)
    }
    classified = with_kinds_by_name(list(signals.values()), layout.headset, is_table=True)
    return dict(zip(signals, classified, strict=True))


def _is_named_for_events(name: str, headset: Headset | None) -> bool:
    headset_names = map(str.casefold, headset.event_signals if headset else ())
    return bool(EVENT_COLUMN.fullmatch(name)) or name.casefold() in headset_names


def _may_hold_events(table: TextTable, name: str, headset: Headset | None) -> bool:
    """Tell whether a column is named for events, or seldom changes and is not the device's own."""
    if _is_named_for_events(name, headset):
        return True
    is_devices = headset is not None and starts_like(headset.bookkeeping, name)
    if is_devices or electrode_of(name) or TIME_COLUMN.fullmatch(name) or not name:
        return False
    cells = table.column(name)
    return bool((cells.notna() & cells.ne(cells.shift())).mean() < 1 / 8)


def _conventional_source(tracks: dict[str, list[RecordedEvent]], headset: Headset | None) -> str:
    """Choose the only column with a usual name and with events, or else the headset's first."""
    in_use = [name for name, events in tracks.items() if any(e.code != "0" for e in events)]
    usual = list(filter(EVENT_COLUMN.fullmatch, in_use))
    spellings = {name.casefold(): name for name in usual or in_use}
    for name in headset.event_signals if headset else ():
        if name.casefold() in spellings:
            return spellings[name.casefold()]
    return usual[0] if len(usual) == 1 else ""


def _rows_with_eeg(table: TextTable, columns: dict[int, Signal]) -> Array:
    """Return a mask of the rows that hold EEG. Some programs write events on separate rows."""
    is_filled = table.rows.notna().iloc[:, [i for i in columns if columns[i].kind == "eeg"]]
    is_filled = is_filled.loc[:, (is_filled.mean() > _MIN_NUMERIC_SHARE).to_numpy()]
    if is_filled.shape[1] < 2:  # with one channel, an empty cell is a fault, reported later
        return np.ones(len(table.rows), bool)
    return np.asarray(is_filled.any(axis=1))


def _rate_in_column(table: TextTable) -> float | None:
    """Return the first value in OpenViBE 1's "Sampling Rate" column, if there is one."""
    with suppress(DataError, ValueError):
        rate = float(table.column("Sampling Rate").iloc[0])
        return rate if is_rate(rate) else None
    return None


def _with_samples(signal: Signal, table: TextTable, index: int, unit: VoltageUnit | None) -> Signal:
    """Fill a signal from its column. A faulty cell becomes its ``read_error``."""
    column = table.rows.iloc[:, index]
    try:
        numbers = table.numbers_in(column)
    except DataError as error:
        missing = np.broadcast_to(np.nan, len(column))
        signal = replace(signal, samples=missing, read_error=str(error))
        some_cells = column.iloc[:: max(len(column) // 500, 1)]  # about 500, for speed
        are_numbers = some_cells.astype(str).str.fullmatch(r"\s*[-+−(]?\d[\d.,'’\s]*(e.\d+)?[-)]?")
        if signal.kind == "eeg" and are_numbers.mean() < _MIN_NUMERIC_SHARE:
            return replace(signal, kind="other", why_no_eeg="it holds text, or is mostly empty")
        return signal
    scale = MICROVOLTS[unit or "uV"]
    samples = numbers if scale == 1 else numbers * scale  # which saves a copy of the whole table
    return replace(signal, samples=samples, scale=scale, has_unit=bool(unit))


def _breaks(
    table: TextTable, times: Array | None, sfreq: float, headset: Headset | None
) -> list[Discontinuity]:
    """Find gaps in the recording, from its timestamps and from the headset's sample counter."""
    by_time = [] if times is None else time_breaks(times, sfreq)
    by_counter = []
    for name in table.rows.columns:
        if headset and starts_like(headset.counter, name):
            with suppress(DataError):
                by_counter = counter_breaks(table.numbers(name), sfreq)
    # If both show a gap within half a second, keep the timestamps' version, because a counter wraps
    # around and so can underestimate a long gap.
    timed_at = np.array([gap.sample for gap in by_time])
    by_counter = [gap for gap in by_counter if (np.abs(timed_at - gap.sample) >= sfreq / 2).all()]
    return sorted([*by_time, *by_counter])


def _with_numbered_trials(contents: Contents, table: TextTable, numbers: str) -> Contents:
    """In a column with a label on every row, make an event wherever the trial number changes.

    The labels alone cannot separate consecutive trials of one class. If the trials are equally long
    and the times jump between them, the signals are reshaped into epochs.
    """
    starts, times = list(column_codes(table, numbers)), contents.times
    if len(starts) < 2 or np.median(np.diff(starts)) < contents.sfreq / 5:
        return contents
    # OpenViBE's column Epoch counts packets, not trials. Its times do not jump between them.
    steps = [1] if times is None else np.diff(times, prepend=0)[starts[1:]] * contents.sfreq
    are_apart = np.mean(np.abs(np.subtract(steps, 1)) > _STEP_TOLERANCE) > 0.5
    if not are_apart and not numbers.lower().startswith("trial"):
        return contents
    by_trial = {}
    for name in contents.tracks.keys() - {numbers}:
        labels = column_codes(table, name)
        if all(labels.values()) and labels.keys() <= {*starts}:
            codes = pd.Series(labels).reindex(starts).ffill()
            by_trial[name] = [RecordedEvent(start, code, name) for start, code in codes.items()]
    length = starts[1]
    are_equally_long = (np.diff([*starts, contents.n_samples]) == length).all()
    has_labels = contents.event_source in by_trial if contents.event_source else by_trial
    if times is None or not (are_apart and are_equally_long and has_labels):
        return replace(contents, tracks={**contents.tracks, **by_trial})
    # If the first two epochs start at the same negative time, times are relative to the cue.
    cue = round(-times[0] * contents.sfreq) if times[length] == times[0] < 0 else 0
    cues = [RecordedEvent(cue, "", moment=float(times[start])) for start in starts]
    signals = [replace(one, samples=one.samples.reshape(-1, length)) for one in contents.signals]
    tracks = {
        name: [cue._replace(code=event.code) for cue, event in zip(cues, track, strict=True)]
        for name, track in sorted(by_trial.items())
    }
    return replace(contents, signals=signals, events=cues, tracks=tracks, times=None, breaks=[])
