"""Read a recording stored as a text table, with a row for each sample and a column for each signal.

This is what most headsets' programs write. ``table_header`` interprets the first lines,
``text_table`` parses the rows, and ``table_columns`` interprets the times and the events. This
module puts them together, and recognises a table that is really a series of epochs. A table's
*title* is any free text above its header.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bciexp.data.archive import File
from bciexp.data.contents import Contents, ReadOptions, Signal
from bciexp.data.electrodes import bare_name
from bciexp.data.formats.table_columns import (
    TIME_COLUMN,
    ColumnCodes,
    agreed_rate,
    column_codes,
    column_events,
    event_column,
    times_of,
)
from bciexp.data.formats.table_header import TableLayout, heading_above_numbers, layout_of
from bciexp.data.formats.text_table import (
    TextTable,
    first_lines,
    numbers_or_nan,
    read_rows,
    table_content,
)
from bciexp.data.formats.trial_arrays import ADDRESS_NAMES
from bciexp.data.headsets import Headset, starts_like
from bciexp.data.recording import MICROVOLTS, Advice, Discontinuity, RecordedEvent, is_rate
from bciexp.data.signal_kinds import with_kinds_by_name
from bciexp.data.signal_quality import oddity_of
from bciexp.data.timestamps import counter_breaks, time_breaks, when_by_timestamps
from bciexp.dsp import Array
from bciexp.errors import DataError, counted, listing
from bciexp.findings import Finding

_TRIAL_NUMBER_COLUMN = re.compile(r"(?i)(trial|epoch)s?([ _]?(id|no|nr|num|number|index))?")
_MIN_NUMERIC_SHARE = 0.1  # a column with a smaller share of numeric cells is not EEG
_STEP_TOLERANCE = 0.6  # in samples; a time step that is further from 1 sample is a jump


def read_recording_table(file: File, options: ReadOptions) -> Contents:
    """Read a CSV, TSV or text file."""
    table, layout = _parse(file, options)
    _require_one_subject(table)
    headset = layout.headset
    event_source = None  # the name of the column of events
    if options.needs_events:
        event_source = event_column(table, headset, options.event_column)
    columns = _signal_columns(layout, event_source)
    has_eeg = _rows_with_eeg(table, columns, options)
    eeg_table = table if has_eeg.all() else table.only_rows(has_eeg)
    if not columns or len(eeg_table.rows) < 2:
        raise DataError(f"{file} has no samples under {listing(layout.names)}. Is it a recording?")
    _require_no_totals(eeg_table, columns)

    # Only a known headset's title is trusted to state the rate. In any other file, the title's rate
    # may not be that of the rows, so it is used only if neither the user nor the times give one.
    title_rate = layout.sfreq or _rate_in_column(table)
    stated_rate = title_rate if headset else None
    fallback_rate = headset.sfreq if headset else title_rate
    has_rate = options.sfreq or stated_rate or fallback_rate
    sfreq, times, rate_remark = agreed_rate(
        times_of(eeg_table, is_needed=not has_rate),
        user_rate=options.sfreq,
        stated_rate=stated_rate,
        fallback_rate=fallback_rate,
        file=file,
    )

    file_unit = None if options.unit else layout.unit or (headset.unit if headset else None)
    scale = MICROVOLTS[options.unit or file_unit or "uV"]
    signals = [_with_samples(signal, eeg_table, index, scale) for index, signal in columns.items()]
    if headset and headset.name_columns:  # this headset's columns may be named by position
        signals = list(map(_with_note_if_like_eeg, signals))
    sample_of_row = np.cumsum(has_eeg) - has_eeg  # a row without EEG maps to the next sample
    events: list[RecordedEvent] = []
    if event_source:
        events = column_events(table, event_source, sample_of_row, sfreq, headset)
    breaks = _breaks(eeg_table, times, sfreq, headset)
    if not breaks and times is None:
        breaks = _gaps_at_empty_rows(sample_of_row[~has_eeg], events)
    contents = Contents(
        f"table of {headset.name}" if headset else "table",
        sfreq,
        signals,
        events,
        unit=file_unit,
        times=times,
        breaks=breaks,
        when=when_by_timestamps(times),
        findings=[Finding("rate", rate_remark, "remark")] if rate_remark else [],
        advice=_channel_name_advice(headset, list(columns.values())),
        event_source=event_source or "",
        is_rate_assumed=times is None and sfreq not in (stated_rate, fallback_rate),
    )
    has_cues = any(not event.why_no_class for event in events)
    if options.needs_events and not options.event_column and not has_cues:
        contents = _with_guessed_event_column(contents, table, sample_of_row)
    if contents.event_source:
        contents = _with_numbered_trials(contents, eeg_table, options)
    return contents


def _parse(file: File, options: ReadOptions) -> tuple[TextTable, TableLayout]:
    file.require_fits_in_memory()
    content = table_content(file, cure="Copy it again")
    heading = heading_above_numbers(first_lines(content))
    if heading is None:
        cause = f"{file} has no rows of numbers" if content.strip() else f"{file} is empty"
        cure = "If it is no recording, leave it out with the dataset's `pattern`"
        raise DataError(f"{cause}. {cure}")
    layout = layout_of(heading, file, options.channel_names)
    return read_rows(content, heading._replace(names=layout.names), file), layout


def _unique_names(table: TextTable) -> list[str]:
    """Return the names that only one column has."""
    return list(table.rows.columns.drop_duplicates(keep=False))


def _require_one_subject(table: TextTable) -> None:
    """Refuse a table whose subject column holds more than one id."""
    for name in _unique_names(table):
        if name.lower().replace(" ", "_") in ADDRESS_NAMES["subject"]:
            subjects = [code for code in column_codes(table, name).codes if code]
            if len(subjects) > 1:
                cause = f"{table.file} holds several people: its column {name} has"
                raise DataError(f"{cause} {listing(subjects, 4)}. Save a file for each")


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


def _signal_columns(layout: TableLayout, event_source: str | None) -> dict[int, Signal]:
    """Map column indices to signals, as yet without samples. Skip time and event columns."""
    indices = [
        index
        for index, name in enumerate(layout.names)
        if name != event_source and not TIME_COLUMN.fullmatch(name)
    ]
    signals = [Signal(layout.names[index], np.empty(0)) for index in indices]
    signals = with_kinds_by_name(signals, layout.headset, is_table=True)
    return dict(zip(indices, signals, strict=True))


def _rows_with_eeg(table: TextTable, columns: dict[int, Signal], options: ReadOptions) -> Array:
    """Return a mask of the rows that hold EEG. Some programs write events on separate rows."""
    asked_for = {bare_name(name).casefold() for name in options.channels or ()}
    indices = [
        index
        for index, signal in columns.items()
        if signal.kind == "eeg" or bare_name(signal.name).casefold() in asked_for
    ]
    if len(indices) < 2:  # with one channel, an empty cell is a fault, which is reported later
        return np.ones(len(table.rows), bool)
    return np.asarray(table.rows.notna().iloc[:, indices].any(axis=1))


def _rate_in_column(table: TextTable) -> float | None:
    """Return the first value in OpenViBE 1's "Sampling Rate" column, if there is one."""
    with suppress(DataError, ValueError):
        rate = float(table.column("Sampling Rate").iloc[0])
        return rate if is_rate(rate) else None
    return None


def _with_samples(signal: Signal, table: TextTable, index: int, scale: float) -> Signal:
    """Fill a signal from its column. A faulty cell becomes its ``read_error``."""
    column = table.rows.iloc[:, index]
    try:
        numbers = table.numbers_in(column)
    except DataError as error:
        missing = np.broadcast_to(np.nan, len(column))
        signal = replace(signal, samples=missing, read_error=str(error))
        some_cells = column.iloc[:: max(len(column) // 500, 1)]  # about 500, for speed
        if signal.kind == "eeg" and numbers_or_nan(some_cells).notna().mean() < _MIN_NUMERIC_SHARE:
            return replace(signal, kind="other", why_no_eeg="it holds text, or is mostly empty")
        return signal
    # Not multiplying by 1 saves a copy of the whole table.
    return replace(signal, samples=numbers if scale == 1 else numbers * scale, scale=scale)


def _with_note_if_like_eeg(signal: Signal) -> Signal:
    """Point out a column that is left out as "Other", but whose values look like EEG.

    A board with more channels can write as many columns as the board that was recognised.
    """
    if not signal.name.startswith("Other") or signal.read_error or oddity_of(signal.samples):
        return signal
    if (signal.samples == np.round(signal.samples)).all():  # integers suggest a counter or a flag
        return signal
    reason = "a column that this device does not name, but lively like EEG"
    return replace(signal, kind="other", why_no_eeg=reason)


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


def _gaps_at_empty_rows(
    next_samples: Array, events: Sequence[RecordedEvent]
) -> list[Discontinuity]:
    """Treat each row that has neither EEG nor an event as a lost sample.

    ``next_samples`` has, for each row without EEG, the index of the sample that follows it.
    """
    n_lost = Counter(next_samples.tolist()) - Counter(event.sample for event in events)
    return [
        Discontinuity(sample, f"{counted(count, 'row')} without EEG", count)
        for sample, count in n_lost.items()
    ]


def _channel_name_advice(headset: Headset | None, signals: Sequence[Signal]) -> dict[str, Advice]:
    """Suggest names for numbered channels, if the headset's electrodes are always the same."""
    n_numbered = sum(signal.kind == "eeg" and signal.name[-1:].isdecimal() for signal in signals)
    if headset and headset.electrodes and n_numbered == len(headset.electrodes):
        reason = f"as on the {headset.name}'s cap"
        return {"channel_names": Advice(list(headset.electrodes), reason)}
    return {}


def _with_guessed_event_column(
    contents: Contents, table: TextTable, sample_of_row: Array
) -> Contents:
    """Guess the event column from its values. If several columns qualify, only warn."""
    unique_names = _unique_names(table)
    candidates = [
        signal.name
        for signal in contents.signals
        if signal.kind in ("other", "trigger")
        and signal.name in unique_names
        and _looks_like_events(column_codes(table, signal.name))
    ]
    if not candidates:
        return contents
    if len(candidates) > 1 or contents.event_source:
        text = f"its events may be in {listing(candidates)}. Set `event_column`"
        return contents.with_warning("guessed_events", text)
    [source] = candidates
    text = f"its events are taken from {source}. If that is right, set `event_column`"
    return replace(
        contents.with_warning("guessed_events", text),
        signals=[signal for signal in contents.signals if signal.name != source],
        events=column_events(table, source, sample_of_row, contents.sfreq, headset=None),
        event_source=source,
    )


def _looks_like_events(column: ColumnCodes) -> bool:
    """Tell whether a column has few distinct codes, and changes on a small share of the rows."""
    return 1 < len(column.codes) <= 50 and bool(np.mean(np.diff(column.indices) != 0) < 1 / 8)


def _with_numbered_trials(contents: Contents, table: TextTable, options: ReadOptions) -> Contents:
    """In a table with a label on every row, make an event wherever the trial number changes.

    The labels alone cannot separate consecutive trials of one class. If the trials are equally long
    and the times jump between them, the signals are reshaped into epochs.
    """
    labels = column_codes(table, contents.event_source)
    if "" in labels.codes:  # some rows have no label
        return contents
    starts = _trial_starts(table, labels, contents)
    if not starts:  # warn, unless the setting `every` splits long labels into trials anyway
        return contents if options.every else _with_merged_trials_warning(contents)
    events = [RecordedEvent(start, labels.at(start), contents.event_source) for start in starts]
    times = contents.times
    length, remainder = divmod(contents.n_samples, len(starts))  # of one trial, in samples
    are_equally_long = not remainder and (np.diff(starts) == length).all()
    if times is None or not are_equally_long or not _times_jump_at(starts, contents):
        return replace(contents, events=events)  # the signals stay continuous
    # If the first two epochs start at the same negative time, times are relative to the cue.
    cue = round(-times[0] * contents.sfreq) if times[length] == times[0] < 0 else 0
    cues = [event._replace(sample=cue, moment=float(times[event.sample])) for event in events]
    epochs = [
        replace(signal, samples=signal.samples.reshape(-1, length)) for signal in contents.signals
    ]
    return replace(contents, signals=epochs, events=cues, times=None, breaks=[])


def _trial_starts(table: TextTable, labels: ColumnCodes, contents: Contents) -> list[int]:
    """Return each trial's first row, from a column of trial numbers; [] if there is none."""
    for name in filter(_TRIAL_NUMBER_COLUMN.fullmatch, _unique_names(table)):
        starts = column_codes(table, name).changes()
        # OpenViBE's column Epoch counts packets, not trials. Its times do not jump between them.
        are_trials = name.lower().startswith("trial") or _times_jump_at(starts, contents)
        # A trial has one label, so the label may change only where a trial starts.
        if are_trials and len(starts) > 1 and set(labels.changes()) <= set(starts):
            are_long_enough = np.median(np.diff(starts)) >= contents.sfreq / 5  # 0.2 s
            return starts if are_long_enough else []
    return []


def _times_jump_at(starts: Sequence[int], contents: Contents) -> bool:
    """Tell whether the times jump at most of the rows ``starts``."""
    if contents.times is None or len(starts) < 2:
        return False
    rows = np.asarray(starts[1:])
    steps_in_samples = (contents.times[rows] - contents.times[rows - 1]) * contents.sfreq
    is_jump = np.abs(steps_in_samples - 1) > _STEP_TOLERANCE
    return bool(np.mean(is_jump) > 0.5)


def _with_merged_trials_warning(contents: Contents) -> Contents:
    """Warn if all label durations are multiples of the shortest one.

    Durations of 4 s, 8 s and 4 s suggest that two consecutive trials of one class were merged.
    """
    events = contents.events
    durations = np.diff([*(event.sample for event in events), contents.n_samples])
    cue_durations = durations[np.array([not event.why_no_class for event in events], bool)]
    has_pauses = len(cue_durations) < len(events) - 1  # rest periods keep trials apart
    if len(cue_durations) < 3 or has_pauses or cue_durations.min() < contents.sfreq / 2:
        return contents
    multiples = cue_durations / cue_durations.min()
    if multiples.max() < 1.9 or not np.allclose(multiples, np.round(multiples), rtol=0, atol=0.02):
        return contents
    seconds = f"{cue_durations.min() / contents.sfreq:.4g}"
    text = (
        f"its labels last multiples of {seconds} s, so trials of one class in a row may have "
        f"become one. To part them, set `every: {seconds}`"
    )
    return contents.with_warning("merged_trials", text)
