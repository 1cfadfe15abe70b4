"""Events in a file of their own."""

import re
import tempfile
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bciexp.data.archive import File
from bciexp.data.clock import Placed, placed_by_time
from bciexp.data.contents import Contents
from bciexp.data.delimited import Table, read_rows
from bciexp.data.events import marked_breaks
from bciexp.data.fif import require_whole_fif
from bciexp.data.headings import SEPARATORS, Heading, cells_of, first_lines
from bciexp.data.recording import Advice, Discontinuity, RecordedEvent
from bciexp.data.table_events import EVENTS
from bciexp.data.table_times import TIME, is_unix_time, seconds_in
from bciexp.dsp import Array
from bciexp.errors import DataError, cause_of, counted, listing
from bciexp.text import as_utf8

USUAL_NAMES = (
    *(
        f"{{stem}}{gap}{word}{end}"
        for gap in "_-."
        for word in ("events", "markers")
        for end in (".csv", ".tsv", ".txt")
    ),
    *("{stem}_intervalMarker.csv", "{stem}-eve.fif", "{stem}.eve"),
)
"""Beside a recording that has no events of its own, these are read unasked."""

_ONSET = re.compile(r"(?i)(?:onset|start)(?:[ _]?time)?(?:[ _(\[]*(s|sec|seconds|ms)[)\]]?)?")
_SAMPLE = re.compile(r"(?i)(onset[ _]?)?samples?([ _]?(index|number))?|latency")
_LIKELY_CODES = ("trial_type", "value", "marker_value")
_POSSIBLE_CODES = ("type", "description", "condition", "code", "name")
_EMPTY = {"", "n/a"}


def with_event_file(contents: Contents, file: File, column: str | None) -> Contents:
    """The file's events take the place of the recording's own, but for its pauses."""
    if file.suffix in (".fif", ".eve"):
        events = _mne_events(file, contents.first_sample)
        return replace(contents, events=events, source=file.name)
    table = _table(file)
    source, advice = _code_column(table, column)
    breaks = [*contents.breaks, *_boundaries(table, contents)]
    table = _rows_where(table, source, lambda code: code not in _EMPTY)
    name = _time_column(list(table.rows.columns))
    assert name is not None
    n_untimed = table.texts(name).count("n/a")
    remarks = list(contents.remarks)
    if n_untimed:
        count = counted(n_untimed, "event")
        remarks.append(f"{count} with no time in its file of events cannot be used")
    table = _rows_where(table, name, lambda place: place != "n/a")
    events = [RecordedEvent(0, code) for code in table.texts(source)]
    if contents.is_cut:
        if len(events) != (n_trials := len(contents.events)):
            cause = f"{file} has {len(events)} events for {n_trials} trials"
            raise DataError(f"{cause}. Give one for each")
        pairs = zip(contents.events, events, strict=True)
        events = [RecordedEvent(old.sample, new.code, flaw=old.flaw) for old, new in pairs]
        return replace(
            contents,
            events=events,
            source=file.name,
            remarks=remarks,
            advice={**contents.advice, **advice},
        )
    if "duration" in table:
        seconds = pd.to_numeric(pd.Series(table.texts("duration")).str.replace(",", "."), "coerce")
        lengths = _rounded(np.nan_to_num(seconds.to_numpy(float)) * contents.sfreq)
        events = [event._replace(length=n) for event, n in zip(events, lengths, strict=True)]
    placed = _placed(events, table, name, contents) if events else Placed([], [], [])
    samples = [event.sample for event in placed.events]
    if 10 * sum(0 <= sample < contents.n_samples for sample in samples) < len(samples):
        raise DataError(
            f"{file} has most of its events outside the recording's "
            f"{contents.n_samples / contents.sfreq:g} s. Name the column `onset` for seconds, "
            "`onset_ms` for milliseconds, or `sample`"
        )
    return replace(
        contents,
        events=sorted(placed.events),
        source=file.name,
        breaks=breaks,
        notes=[*contents.notes, *placed.notes],
        remarks=[*remarks, *placed.remarks],
        advice={**contents.advice, **advice},
    )


def _boundaries(table: Table, contents: Contents) -> list[Discontinuity]:
    """EEGLAB's exports mark where data was cut out in ``value``, whatever holds the classes."""
    if contents.is_cut or not ("value" in table and "onset" in table):
        return []
    rows = _rows_where(table, "value", lambda code: code == "boundary")
    samples = _rounded(rows.numbers("onset") * contents.sfreq)
    return marked_breaks([RecordedEvent(own, "boundary") for own in samples], contents.n_samples)


def _rows_where(table: Table, name: str, is_wanted: Callable[[str], bool]) -> Table:
    return Table(
        table.rows.loc[np.array(list(map(is_wanted, table.texts(name))), bool)], table.file
    )


def _table(file: File) -> Table:
    content = as_utf8(file.read("Copy it again"), file)
    for index, line in enumerate(first_lines(content)):
        for separator in [*sorted(SEPARATORS, key=line.count, reverse=True), " "]:
            names = cells_of(line, separator)
            if len(names) > 1 and _time_column(names) and not (separator == " " and index):
                return read_rows(content, Heading(index + 1, separator, names), file)
    raise DataError(
        f"{file} has no column that says when an event was. Give it a header with `onset` in "
        "seconds, `sample` or `timestamp`, and `label`"
    )


def _time_column(names: Sequence[str]) -> str | None:
    patterns = (_ONSET, TIME, _SAMPLE)
    return next((name for own in patterns for name in names if own.fullmatch(name)), None)


def _code_column(table: Table, given: str | None) -> tuple[str, dict[str, Advice]]:
    """BIDS has the classes in ``trial_type``, but exports often have them in ``value`` alone."""
    names = list(table.rows.columns)
    if given:
        table.require(given)
        return given, {}
    usual = [*(own for own in _LIKELY_CODES if own in table), *filter(EVENTS.fullmatch, names)]
    usual += [own for own in _POSSIBLE_CODES if own in table]
    others = [own for own in names if not _time_column([own]) and own.lower() != "duration"]
    if not (usual := usual or (others if len(others) == 1 else [])):
        cure = f"Set event_column to one of {listing(others)}" if others else "Add one named label"
        raise DataError(f"{table.file} has no column that is named like its codes. {cure}")
    counts = {name: len(set(table.texts(name)) - _EMPTY) for name in [*usual, *others]}
    chosen = next((name for name in usual if counts[name]), usual[0])
    varied = [name for name, count in counts.items() if 1 < count <= len(table.rows) / 2]
    if counts[chosen] == 1 and varied:
        return chosen, {"event_column": Advice(varied[0], f"{chosen} is the same in every row")}
    return chosen, {}


def _placed(events: Sequence[RecordedEvent], table: Table, name: str, contents: Contents) -> Placed:
    """Timestamps are on the recording's own clock. Other times count from its first sample."""

    def at(samples: Array) -> Placed:
        pairs = zip(events, _rounded(samples), strict=True)
        return Placed([event._replace(sample=sample) for event, sample in pairs], [], [])

    if _SAMPLE.fullmatch(name):
        numbers = table.numbers(name)
        if name.lower() == "latency":  # EEGLAB's are samples from 1, and Emotiv's are seconds
            is_seconds = numbers.max() * contents.sfreq < contents.n_samples
            return at(numbers * contents.sfreq if is_seconds else numbers - 1)
        if (is_fraction := numbers != np.round(numbers)).any() and numbers.max() < 1000:
            raise table.wrong(
                table.rows.index[is_fraction.argmax()],
                f"{name} is no whole number. Save it without thousands separators",
            )
        return at(numbers)
    found = _ONSET.fullmatch(name) or TIME.fullmatch(name)
    seconds, times = seconds_in(table, table.column(name), found and found[1]), contents.times
    middle = np.median(seconds)
    if times is not None and name.lower() != "onset" and times[0] - 1 <= middle <= times.max() + 1:
        return placed_by_time(events, seconds, times, contents.breaks, contents.sfreq)
    if is_unix_time(seconds):
        if "latency" in table:
            return _placed(events, table, "latency", contents)
        cause = "the recording has no timestamps" if times is None else "they miss the recording's"
        raise DataError(
            f"{table.file} has dates, but {cause}. Give `onset`, in seconds from its start"
        )
    if times is not None and contents.breaks:
        return placed_by_time(events, times[0] + seconds, times, contents.breaks, contents.sfreq)
    return at(seconds * contents.sfreq)


def _rounded(samples: Array) -> list[int]:
    return list(map(int, np.round(np.clip(samples, -1e12, 1e12))))


def _mne_events(file: File, first_sample: int) -> list[RecordedEvent]:
    import mne

    with tempfile.TemporaryDirectory(prefix="bciexp-") as folder:
        path = Path(folder, "own-eve.fif" if file.suffix == ".fif" else "own.eve")
        path.write_bytes(file.read("Copy it again"))
        try:
            if file.suffix == ".fif":
                require_whole_fif(path)
            with warnings.catch_warnings(action="ignore"):
                rows = mne.read_events(path, verbose="error")
        except Exception as error:  # MNE raises many kinds
            cause = f"{file} cannot be read as MNE's events ({cause_of(error)})"
            raise DataError(f"{cause}. Write it again with mne.write_events") from None
    return [RecordedEvent(int(sample) - first_sample, str(code)) for sample, _, code in rows]
