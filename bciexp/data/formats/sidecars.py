"""Sidecars: the files beside a recording that hold its events or the types of its channels.

An event file is a table, a file of arrays, or MNE's. In a BIDS folder, the names of the files say
which tables apply to which recording. The ``with_*`` functions return a recording's `Contents`
updated from a sidecar.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from bciexp.data.archive import File, name_behind_stub
from bciexp.data.contents import Contents
from bciexp.data.electrodes import bare_name
from bciexp.data.event_codes import marked_breaks
from bciexp.data.formats.arrays import with_labels
from bciexp.data.formats.table_columns import (
    EVENT_COLUMN,
    TIME_COLUMN,
    TIME_UNIT,
    seconds_in,
    unit_in_name,
)
from bciexp.data.formats.text_table import (
    NUMBER,
    TableHeading,
    TextTable,
    first_lines,
    heading_by_names,
    numbers_or_nan,
    read_matrix,
    read_rows,
    read_table,
    table_content,
)
from bciexp.data.formats.through_mne import read_mne_events
from bciexp.data.recording import RecordedEvent
from bciexp.data.signal_kinds import with_stated_type
from bciexp.data.timestamps import is_unix_time
from bciexp.dsp import Array
from bciexp.errors import DataError, counted

_ONSET_COLUMN = re.compile(
    rf"(?i)(?:onset|start|(?:event|marker|cue)(?=.?t))(?:[ _]?time)?{TIME_UNIT}"
)
_SAMPLE_COLUMN = re.compile(r"(?i)(onset[ _]?)?samples?([ _]?(index|number))?|latency")
_CUE_COLUMN = re.compile(r"(?i)(cue|stim(ulus)?|task)[ _]?(onset|start)([ _]?(time|s))?")
_END_COLUMN = re.compile(r"(?i)((trial|cue|stim|task)[ _]?)?(end|stop|offset)([ _]?(time|s))?")
# The names of a column of codes, the likeliest first. BIDS has the classes in `trial_type`.
_CODE_COLUMNS = (
    *(re.compile(f"(?i){name}") for name in ("trial[ _]type", "value", "marker[ _]value")),
    EVENT_COLUMN,
    *(re.compile(f"(?i){name}") for name in ("type", "description", "condition", "code|name|y")),
)
_NO_CODE = {"", "n/a"}

Events = TextTable | dict[str, Array]
"""A parsed event file: a table with a column of times, or else arrays by name."""


def read_events(file: File) -> Events:
    """Parse a table of events or of labels, with or without a header, or MNE's event file."""
    if file.suffix in (".fif", ".eve"):
        return {"events": read_mne_events(file, "Write it again with mne.write_events")}
    content = table_content(file, "Copy it again")

    def has_code_name(names: list[str]) -> bool:
        return any(pattern.fullmatch(name) for pattern in _CODE_COLUMNS for name in names)

    heading = heading_by_names(content, lambda names: len(names) > 1 and bool(_time_column(names)))
    if heading:
        return read_rows(content, heading, file)
    lines = [line for line in first_lines(content) if line.strip()]
    if heading := heading_by_names(content, has_code_name):
        table = read_rows(content, heading, file)
    elif lines and all(map(NUMBER.fullmatch, re.split(r"[\s,;]+", lines[0].strip()))):
        return {"labels": read_matrix(file).squeeze()}
    else:  # a word on each line
        table = read_rows(content, TableHeading(0, "\t", ["labels"]), file)
    return {name: np.array(table.texts(name)) for name in table.rows if name}


def with_event_file(contents: Contents, parsed: Events, file: File, recording: File) -> Contents:
    """Make tracks of the events in ``file``, in the place of the recording's own."""
    contents = replace(contents, format=f"{contents.format} with a file of events")
    if isinstance(parsed, dict):
        return with_labels(contents, _rows_about(recording, parsed), file)
    columns = _code_columns(parsed)
    if contents.is_cut:
        return with_labels(contents, {name: np.array(parsed.texts(name)) for name in columns}, file)

    time_column = _time_column(list(parsed.rows.columns))
    has_time = np.array([time not in _NO_CODE for time in parsed.texts(time_column)], bool)
    if n_untimed := len(has_time) - has_time.sum():
        text = f"{counted(n_untimed, 'event')} with no time in its file of events cannot be used"
        contents = contents.with_remark("unusable_events", text)
    table = parsed.only_rows(has_time)
    rows = _placed_rows(contents, table, time_column) if has_time.any() else []
    tracks = {
        name: [
            row._replace(code=code)
            for row, code in zip(rows, table.texts(name), strict=True)
            if code not in _NO_CODE
        ]
        for name in columns
    }
    source = next((name for name in columns if tracks[name]), columns[0])
    # EEGLAB's exports mark where data was cut out in the column `value`, whichever has the classes.
    gaps = marked_breaks(tracks.get("value", []), contents.n_samples)
    return replace(contents, tracks=tracks, event_source=source, breaks=[*contents.breaks, *gaps])


def _rows_about(recording: File, columns: dict[str, Array]) -> dict[str, Array]:
    """Keep a recording's own rows of a table that labels many files, and names them in a column."""
    for key, cells in columns.items():
        if cells.dtype.kind == "U" and cells.ndim == 1:
            names = [re.split(r"[/\\]", cell)[-1] for cell in cells.tolist()]
            is_about = np.isin(names, [recording.name, recording.stem])
            if is_about.sum() == 1 and len(set(names)) == len(names):
                others = (name for name in columns if name != key)
                return {name: columns[name][is_about].squeeze() for name in others}
    return columns


def _code_columns(table: TextTable) -> list[str]:
    """List the columns that may hold the codes, the likeliest first."""
    names = table.rows.columns.drop_duplicates(keep=False)
    usable = [name for name in names if not _time_column([name]) and name.lower() != "duration"]
    if not usable:
        raise DataError(f"{table.file} has times but no codes. Add a column named label")
    likely = [name for pattern in _CODE_COLUMNS for name in usable if pattern.fullmatch(name)]
    return list(dict.fromkeys([*likely, *usable]))


def _time_column(names: Sequence[str]) -> str:
    """Choose the column that says when each event was, or return "" if there is none."""
    for pattern in (_ONSET_COLUMN, TIME_COLUMN, _SAMPLE_COLUMN, _CUE_COLUMN):
        if matching := list(filter(pattern.fullmatch, names)):
            return matching[0]
    return ""


def _placed_rows(contents: Contents, table: TextTable, column: str) -> list[RecordedEvent]:
    """Make an event without a code for each row, at the samples or the times in ``column``.

    Times are on the recording's own clock if their median lies within its timestamps, give or take
    a second. Other times, and BIDS's ``onset``, count from the recording's start.
    """
    clock, moments, seconds = contents.times, None, None
    if _SAMPLE_COLUMN.fullmatch(column):
        samples = _samples_in(table, column, contents)
    else:
        unit = unit_in_name(_ONSET_COLUMN, column) or unit_in_name(TIME_COLUMN, column)
        seconds = seconds_in(table, table.column(column), unit)
        samples = seconds * contents.sfreq
        is_on_clock = clock is not None and clock[0] - 1 <= np.median(seconds) <= clock.max() + 1
        if is_on_clock and column.lower() != "onset":
            moments, samples = seconds, np.zeros(len(seconds))
        elif is_unix_time(seconds) and "latency" in table:  # as Emotiv gives beside each date
            return _placed_rows(contents, table, "latency")
        elif is_unix_time(seconds):
            lack = "the recording has no timestamps" if clock is None else "they miss the recording"
            cause = f"{table.file} has dates, but {lack}"
            raise DataError(f"{cause}. Give `onset`, in seconds from its start")
        elif clock is not None and contents.breaks:  # seconds are not proportional to samples
            moments = clock[0] + seconds
    if np.mean((samples >= 0) & (samples < contents.n_samples)) < 0.1:
        raise DataError(
            f"{table.file} has most of its events outside the recording's "
            f"{contents.n_samples / contents.sfreq:g} s. Name the column `onset` for seconds, "
            "`onset_ms` for milliseconds, or `sample`"
        )
    lengths = np.zeros(len(samples))
    if "duration" in table:
        lengths = np.nan_to_num(numbers_or_nan(table.column("duration")).to_numpy(float))
    elif end := next(filter(_END_COLUMN.fullmatch, table.rows.columns), None):
        first, last = (numbers_or_nan(table.column(name)).to_numpy(float) for name in (column, end))
        if seconds is not None and np.array_equal(first, seconds):  # else the end's unit is unknown
            lengths = np.nan_to_num(last - first).clip(0)
    places = np.clip([samples, lengths * contents.sfreq], -1e12, 1e12).round().astype(int).T
    return [
        RecordedEvent(at, "", length=length, moment=None if moments is None else moments[row])
        for row, (at, length) in enumerate(places.tolist())
    ]


def _samples_in(table: TextTable, column: str, contents: Contents) -> Array:
    """Return a column of samples or latencies as samples from 0: (n_events,)."""
    numbers = table.numbers(column)
    if column.lower() == "latency":  # EEGLAB's are samples from 1, and Emotiv's are seconds
        # Take them as seconds if they would then all lie inside the recording.
        are_seconds = numbers.max() * contents.sfreq < contents.n_samples
        return numbers * contents.sfreq if are_seconds else numbers - 1
    is_fraction = numbers != np.round(numbers)
    if is_fraction.any() and numbers.max() < 1000:  # 1.300 is probably 1300 with a separator
        cause = f"{column} is no whole number. Save it without thousands separators"
        raise table.wrong(table.rows.index[is_fraction.argmax()], cause)
    return numbers


_ENTITY = r"[a-z]+-[a-z0-9+]+"  # a key-value pair in a BIDS file name, such as sub-01
# XDF and GDF are not in the standard, but LabRecorder gives its files BIDS names.
_RECORDING_NAME = re.compile(
    rf"(?i)(sub-[a-z0-9]+(?:_{_ENTITY})*)_i?eeg\.(edf|bdf|vhdr|set|fif|xdf|gdf)"
)
_BIDS_DEPTH = 4  # the folders of the dataset, the subject, the session and the type of data


def bids_entities(file: File) -> dict[str, str] | None:
    """Return the entities of a raw recording in a BIDS folder, or None for any other file.

    They are the pairs in its name, such as ``{"sub": "01", "task": "mi"}``.
    """
    match = _RECORDING_NAME.fullmatch(file.name)
    is_in_eeg_folder = file.parts[-2:-1] in (("eeg",), ("ieeg",))
    return _parse_entities(match[1]) if match and is_in_eeg_folder else None


def _parse_entities(text: str) -> dict[str, str]:
    pairs = (entity.partition("-") for entity in text.split("_") if entity)
    return {key.lower(): value for key, _, value in pairs}


def bids_sidecar(file: File, kind: str, zipped: Iterable[File]) -> File | None:
    """Find a recording's BIDS table, if it has one. ``kind`` is "events" or "channels".

    A table in the recording's folder or above applies if its entities are a subset of the
    recording's. The deepest such table wins, and then the one with the most entities.

    ``zipped`` are the dataset's files inside archives, searched if the recording is in an archive.
    mne-bids is not used, as it cannot look into an archive.
    """
    entities = {key: value.casefold() for key, value in (bids_entities(file) or {}).items()}
    sidecar_name = re.compile(rf"(?i)(?:((?:{_ENTITY}_)*{_ENTITY})_)?{kind}\.tsv")
    above = {file.parts[:depth] for depth in range(len(file.parts))}
    tables = [one for one in zipped if one.parts[:-1] in above] if file.member else []
    # They are looked for on the disk, as the root may be only a subject's folder or a file.
    for level, folder in enumerate(file.path.absolute().parents[: _BIDS_DEPTH * (not file.member)]):
        names = (name_behind_stub(one.name) for one in folder.glob("*.[tT][sS][vV]*"))
        tables += [File(folder / name) for name in names]
        if level and not folder.name.lower().startswith(("sub-", "ses-")):  # the top of BIDS
            break
    specificity = {}
    for table in tables:
        if match := sidecar_name.fullmatch(table.name):
            table_entities = _parse_entities((match[1] or "").casefold())
            if table_entities.items() <= entities.items():
                specificity[table] = len(table.parts), len(table_entities)
    return max(specificity, key=specificity.__getitem__, default=None)


def with_channel_table(contents: Contents, file: File) -> Contents:
    """Add the types and the bad channels of a ``channels.tsv`` to those of the recording."""
    table = read_table(file, ["name", "type"])
    names = [bare_name(name).casefold() for name in table.texts("name")]
    types = dict(zip(names, table.texts("type"), strict=True))
    statuses = dict(zip(names, table.texts("status"), strict=True)) if "status" in table else {}
    signals = []
    for signal in contents.signals:
        name = bare_name(signal.name).casefold()
        if name not in types:  # MNE shortens an EDF label such as "EEG 001" to "001"
            name = next((listed for listed in types if listed.endswith(f" {name}")), name)
        is_bad = signal.is_bad or statuses.get(name, "").lower() == "bad"
        typed = with_stated_type(signal, types.get(name, ""), "channels.tsv")
        signals.append(replace(typed, is_bad=is_bad))
    return replace(contents, signals=signals)
