"""Sidecars: the files beside a recording that hold its events or the types of its channels.

An event file is a table with a time and a code for each event, or an MNE file. In a BIDS
folder, the names of the files say which tables apply to which recording. The dataset chooses the
sidecars, and the ``with_*`` functions return a recording's `Contents` updated from them.
A recording ``is_cut`` if its file holds separate epochs, and no continuous signal.
"""

import re
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bciexp.data.archive import File, name_behind_stub
from bciexp.data.contents import Contents
from bciexp.data.electrodes import bare_name
from bciexp.data.event_codes import marked_breaks
from bciexp.data.formats.table_columns import EVENT_COLUMN, TIME_COLUMN, seconds_in, unit_in_name
from bciexp.data.formats.text_table import (
    TextTable,
    heading_by_names,
    numbers_or_nan,
    read_rows,
    read_table,
    table_content,
)
from bciexp.data.formats.through_mne import require_whole_fif
from bciexp.data.recording import Advice, Discontinuity, RecordedEvent
from bciexp.data.signal_kinds import with_stated_type
from bciexp.data.timestamps import is_unix_time, with_timed_events
from bciexp.dsp import Array
from bciexp.errors import DataError, cause_of, counted, listing

USUAL_EVENT_FILES = (
    *(
        f"{{stem}}{separator}{word}{suffix}"
        for separator in "_-."
        for word in ("events", "markers")
        for suffix in (".csv", ".tsv", ".txt")
    ),
    "{stem}_intervalMarker.csv",
    "{stem}-eve.fif",
    "{stem}.eve",
)
"""The default event files for a recording without events. ``{stem}`` is the recording's stem."""

_ONSET_COLUMN = re.compile(
    r"(?i)(?:onset|start)(?:[ _]?time)?(?:[ _(\[]*(s|sec|seconds|ms)[)\]]?)?"
)
_SAMPLE_COLUMN = re.compile(r"(?i)(onset[ _]?)?samples?([ _]?(index|number))?|latency")
_LIKELY_CODE_COLUMNS = ("trial_type", "value", "marker_value")
_POSSIBLE_CODE_COLUMNS = ("type", "description", "condition", "code", "name")
_NO_CODE = {"", "n/a"}


def with_event_file(contents: Contents, file: File, column: str | None) -> Contents:
    """Replace the recording's events with a file's. ``column`` may name the column of codes."""
    contents = replace(contents, event_source=file.name)
    if file.suffix in (".fif", ".eve"):
        return replace(contents, events=_mne_events(file, contents.first_sample))
    table = _read_event_table(file)
    code_column, advice = _code_column(table, column)
    contents = replace(contents, advice={**contents.advice, **advice})
    gaps = [] if contents.is_cut else _eeglab_gaps(table, contents)

    # Keep the rows that have a code and a time.
    table = table.only_rows([code not in _NO_CODE for code in table.texts(code_column)])
    time_column = _time_column(list(table.rows.columns))
    has_time = [time != "n/a" for time in table.texts(time_column)]
    if n_untimed := has_time.count(False):
        text = f"{counted(n_untimed, 'event')} with no time in its file of events cannot be used"
        contents = contents.with_remark("unusable_events", text)
    table = table.only_rows(has_time)
    codes = table.texts(code_column)
    if contents.is_cut:
        return _with_epoch_codes(contents, codes, file)

    events = [  # sample 0 is a placeholder, which `_with_placed_events` replaces
        RecordedEvent(0, code, length=length)
        for code, length in zip(codes, _lengths(table, contents.sfreq), strict=True)
    ]
    contents = replace(contents, events=[])
    if events:
        contents = _with_placed_events(contents, events, table, time_column)
    _require_events_inside(contents, file)
    return replace(contents, events=sorted(contents.events), breaks=[*contents.breaks, *gaps])


def _require_events_inside(contents: Contents, file: File) -> None:
    n_inside = sum(0 <= event.sample < contents.n_samples for event in contents.events)
    if n_inside < len(contents.events) / 10:  # their times are probably in another unit
        raise DataError(
            f"{file} has most of its events outside the recording's "
            f"{contents.n_samples / contents.sfreq:g} s. Name the column `onset` for seconds, "
            "`onset_ms` for milliseconds, or `sample`"
        )


def _read_event_table(file: File) -> TextTable:
    content = table_content(file, "Copy it again")
    # The header is a line with several names, of which one is a time column.
    heading = heading_by_names(content, lambda names: len(names) > 1 and bool(_time_column(names)))
    if heading is None:
        raise DataError(
            f"{file} has no column that says when an event was. Give it a header with `onset` in "
            "seconds, `sample` or `timestamp`, and `label`"
        )
    return read_rows(content, heading, file)


def _time_column(names: Sequence[str]) -> str:
    """Choose the column that says when each event was, or return "" if there is none."""
    for pattern in (_ONSET_COLUMN, TIME_COLUMN, _SAMPLE_COLUMN):
        if matching := list(filter(pattern.fullmatch, names)):
            return matching[0]
    return ""


def _is_about_time(column: str) -> bool:
    return bool(_time_column([column])) or column.lower() == "duration"


def _code_column(table: TextTable, asked_for: str | None) -> tuple[str, dict[str, Advice]]:
    """Choose the column of event codes, and return it with any advice for the user's settings.

    If the column is constant, the advice suggests another one as the setting `event_column`.
    BIDS has the classes in ``trial_type``, but exports often leave that empty and use ``value``.
    """
    if asked_for:
        return table.spelled(asked_for), {}
    names = list(table.rows.columns)
    usable = [name for name in names if not _is_about_time(name)]
    candidates = [name for name in _LIKELY_CODE_COLUMNS if name in table]
    candidates += filter(EVENT_COLUMN.fullmatch, names)
    candidates += [name for name in _POSSIBLE_CODE_COLUMNS if name in table]
    if not candidates and len(usable) == 1:
        candidates = usable
    if not candidates:
        cure = f"Set event_column to one of {listing(usable)}" if usable else "Add one named label"
        raise DataError(f"{table.file} has no column that is named like its codes. {cure}")
    n_codes = {name: len(set(table.texts(name)) - _NO_CODE) for name in [*candidates, *usable]}
    chosen = next((name for name in candidates if n_codes[name]), candidates[0])
    # A column looks like classes if it has several codes, and each occurs twice on average.
    class_like = [name for name, count in n_codes.items() if 1 < count <= len(table.rows) / 2]
    if n_codes[chosen] == 1 and class_like:
        return chosen, {"event_column": Advice(class_like[0], f"{chosen} is the same in every row")}
    return chosen, {}


def _eeglab_gaps(table: TextTable, contents: Contents) -> list[Discontinuity]:
    """Find where EEGLAB cut data out. Its exports always mark that in the column ``value``."""
    if "value" not in table or "onset" not in table:
        return []
    boundaries = table.only_rows([code == "boundary" for code in table.texts("value")])
    samples = _rounded(boundaries.numbers("onset") * contents.sfreq)
    events = [RecordedEvent(sample, "boundary") for sample in samples]
    return marked_breaks(events, contents.n_samples)


def _with_epoch_codes(contents: Contents, codes: list[str], file: File) -> Contents:
    """Give epochs the codes of an event file that has one row for each epoch, in order."""
    if len(codes) != len(contents.events):
        cause = f"{file} has {len(codes)} events for {len(contents.events)} trials"
        raise DataError(f"{cause}. Give one for each")
    events = [
        RecordedEvent(cue.sample, code, flaw=cue.flaw)
        for cue, code in zip(contents.events, codes, strict=True)
    ]
    return replace(contents, events=events)


def _lengths(table: TextTable, sfreq: float) -> list[int]:
    """Return how many samples each event lasts; 0 where the table does not say."""
    if "duration" not in table:
        return [0] * len(table.rows)
    seconds = numbers_or_nan(table.column("duration")).to_numpy(float)
    return _rounded(np.nan_to_num(seconds) * sfreq)


def _with_placed_events(
    contents: Contents, events: Sequence[RecordedEvent], table: TextTable, column: str
) -> Contents:
    """Set each event's sample index from ``column``, which holds samples or times.

    Times are on the recording's own clock if their median lies within its timestamps, give or take
    a second. Other times, and BIDS's ``onset``, count from the recording's start.
    """
    if _SAMPLE_COLUMN.fullmatch(column):
        return _with_events_at(contents, events, _samples_in(table, column, contents))
    unit = unit_in_name(_ONSET_COLUMN, column) or unit_in_name(TIME_COLUMN, column)
    seconds = seconds_in(table, table.column(column), unit)
    clock = contents.times  # the recording's timestamps, or None
    is_on_clock = clock is not None and clock[0] - 1 <= np.median(seconds) <= clock.max() + 1
    if is_on_clock and column.lower() != "onset":
        return with_timed_events(contents, events, seconds)
    if is_unix_time(seconds):
        if "latency" in table:  # Emotiv gives a latency beside each Unix time
            return _with_placed_events(contents, events, table, "latency")
        cause = "the recording has no timestamps" if clock is None else "they miss the recording's"
        cure = "Give `onset`, in seconds from its start"
        raise DataError(f"{table.file} has dates, but {cause}. {cure}")
    # After a gap, seconds from the start are not proportional to samples.
    if clock is not None and contents.breaks:
        return with_timed_events(contents, events, clock[0] + seconds)
    return _with_events_at(contents, events, seconds * contents.sfreq)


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


def _with_events_at(
    contents: Contents, events: Sequence[RecordedEvent], samples: Array
) -> Contents:
    pairs = zip(events, _rounded(samples), strict=True)
    return replace(contents, events=[event._replace(sample=sample) for event, sample in pairs])


def _rounded(samples: Array) -> list[int]:
    return list(map(int, np.round(np.clip(samples, -1e12, 1e12))))  # clipped to fit an integer


def _mne_events(file: File, first_sample: int) -> list[RecordedEvent]:
    """Read an MNE event file, whose samples are offset by the recording's ``first_sample``."""
    import mne

    with tempfile.TemporaryDirectory(prefix="bciexp-") as folder:
        # MNE infers the format from the end of the file's name.
        path = Path(folder, "copy-eve.fif" if file.suffix == ".fif" else "copy.eve")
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


_ENTITY = r"[a-z]+-[a-z0-9+]+"  # a key-value pair in a BIDS file name, such as sub-01
# XDF and GDF are not in the standard, but LabRecorder gives its files BIDS names.
_RECORDING_NAME = re.compile(
    rf"(?i)(sub-[a-z0-9]+(?:_{_ENTITY})*)_i?eeg\.(edf|bdf|vhdr|set|fif|xdf|gdf)"
)
_BIDS_DEPTH = 4  # the folders of the dataset, the subject, the session and the type of data


def bids_entities(file: File) -> dict[str, str] | None:
    """Return the entities of a raw recording in a BIDS folder, or None for any other file.

    >>> bids_entities(File(Path("sub-01/eeg/sub-01_task-mi_eeg.edf")))
    {'sub': '01', 'task': 'mi'}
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
    if file.member:
        folders = {file.parts[:depth] for depth in range(len(file.parts))}
        tables = [other for other in zipped if other.parts[:-1] in folders]
    else:
        tables = list(_tables_above(file.path))
    specificity = {}
    for table in tables:
        if match := sidecar_name.fullmatch(table.name):
            table_entities = _parse_entities((match[1] or "").casefold())
            if table_entities.items() <= entities.items():
                specificity[table] = len(table.parts), len(table_entities)
    return max(specificity, key=lambda table: specificity[table], default=None)


def _tables_above(recording: Path) -> Iterator[File]:
    """Yield the TSV files in a recording's folder and above it, up to the top of the BIDS folder.

    They are looked for on the disk, as the dataset's root may be only a subject's folder or a file.
    """
    for level, folder in enumerate(recording.absolute().parents[:_BIDS_DEPTH]):
        for table in folder.glob("*.[tT][sS][vV]*"):
            yield File(folder / name_behind_stub(table.name))
        is_top = level > 0 and not folder.name.lower().startswith(("sub-", "ses-"))
        if is_top:
            return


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
