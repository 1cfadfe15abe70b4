"""Open a file for MNE, convert what MNE returns, and read MNE's own format, FIF.

MNE needs plain files on disk, raises many kinds of errors, and returns volts. This module adapts it
for the file readers, and for datasets that receive MNE objects from other libraries. Throughout,
``cure`` is the advice that ends an error message.
"""

import io
import os
import re
import struct
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from bciexp.data.archive import DamagedFile, File, unpack_with_companions
from bciexp.data.contents import Contents, ReadOptions, Signal
from bciexp.data.electrodes import standard_name
from bciexp.data.recording import (
    ADDRESS_NAMES,
    RecordedEvent,
    Recording,
    Run,
    VoltageUnit,
    identifier,
)
from bciexp.data.signal_kinds import sensor_kind, sensor_name, with_stated_type
from bciexp.data.timestamps import when_by_header
from bciexp.data.triggers import exact_codes
from bciexp.dsp import Array
from bciexp.errors import DataError, InstallError, cause_of, counted

BRAIN_TYPES = ("eeg", "ecog", "seeg")
"""MNE's types of the channels that pipelines decode."""

_TRIGGER_BITS = 0xFFFF  # BioSemi keeps the amplifier's state in the higher bits
# MNE reports these two faults only as warnings, which only their text identifies.
_CUT_OFF_WARNING = "(?s).*(Invalid tag|is truncated)"
_OMITTED_WARNING = re.compile(r"Omitted (\d+) annotation")


@contextmanager
def opened_for_library(file: File, cure: str, format_name: str) -> Iterator[Path]:
    """Yield a plain path that a library can open, and convert its errors to bciexp's errors."""
    import mne

    with tempfile.TemporaryDirectory(prefix="bciexp-") as folder:
        path = file.path
        # Libraries need a plain file (no archive member, no .gz) with a lower-case suffix. Nihon
        # Kohden's .eeg is always copied, as MNE finds its sidecar files in one letter case only.
        if file.member or path.suffix in (".gz", ".eeg") or path.suffix != path.suffix.lower():
            path = unpack_with_companions(file, Path(folder), cure)
        try:
            if file.suffix == ".fif":
                _require_whole_fif(path)
            with mne.use_log_level("warning"), warnings.catch_warnings(action="ignore"):
                # MNE only warns about a truncated file, so its last trials would be lost unnoticed.
                warnings.filterwarnings("error", _CUT_OFF_WARNING)
                yield path
        except DataError:
            raise
        except (DamagedFile, RuntimeWarning) as error:
            raise DataError(f"{file} is cut off or damaged ({cause_of(error)}). {cure}") from None
        except ImportError as error:
            cause = f"{file} is {format_name}, and a library for that does not load"
            raise InstallError(f"{cause} ({cause_of(error)}). Install it with pip") from None
        except FileNotFoundError as error:
            cause = f"{file} needs a file that is not there ({error.filename or cause_of(error)})"
            raise DataError(f"{cause}. Copy it into the same folder") from None
        except Exception as error:  # MNE raises many kinds
            cause = f"{file} cannot be read as {format_name} ({cause_of(error)})"
            raise DataError(f"{cause}. {cure}") from None


def read_through_mne(
    file: File, format_name: str, read: Callable[[Path], Contents] | None
) -> Contents:
    """Call ``read`` on a user's file, and report the events that MNE drops as outside the signal.

    A format without a ``read`` of its own is left to MNE. Such events are then an error, as nothing
    else would show that the file is truncated.
    """
    import mne

    cure = "Copy it again, or export it in another format"
    with (
        opened_for_library(file, cure, format_name) as path,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.filterwarnings("always", _OMITTED_WARNING.pattern)
        contents = read(path) if read else contents_of(mne.io.read_raw(path), format_name)
        matches = (_OMITTED_WARNING.match(str(warning.message)) for warning in caught)
        n_outside = max((int(match[1]) for match in matches if match), default=0)
        if n_outside and not read:
            raise DamagedFile(f"it ends before {counted(n_outside, 'event')}")
    text = f"{counted(n_outside, 'event')} outside its signal cannot be used"
    return contents.with_remark("unusable_events", text) if n_outside else contents


def contents_of(raw_or_epochs: Any, format_name: str, unit: VoltageUnit | None = "uV") -> Contents:
    """Convert MNE's ``Raw`` or ``Epochs``. ``unit`` is the one in which the format stores EEG."""
    volts = raw_or_epochs.get_data(range(len(raw_or_epochs.ch_names)))
    signals = []
    for row, channel_type in enumerate(raw_or_epochs.get_channel_types()):
        name = raw_or_epochs.ch_names[row]
        if channel_type == "stim":
            signals.append(_trigger_signal(name, volts[..., row, :]))
            continue
        is_bad = name in raw_or_epochs.info["bads"]
        signal = Signal(name, volts[..., row, :] * 1e6, scale=1e6, is_bad=is_bad)
        signals.append(with_stated_type(signal, channel_type, stated_in="the file"))
    contents = Contents(format_name, raw_or_epochs.info["sfreq"], signals, unit=unit)
    if volts.ndim == 3:  # epochs
        return _with_events_of_epochs(contents, raw_or_epochs)
    first, sfreq = raw_or_epochs.first_samp, contents.sfreq
    end_s = (first + contents.n_samples) / sfreq
    when = when_by_header(raw_or_epochs.info["meas_date"], first / sfreq, end_s)
    return replace(contents, events=annotated_events(raw_or_epochs), when=when, first_sample=first)


def _trigger_signal(name: str, samples: Any) -> Signal:
    codes = np.abs(exact_codes(samples))  # undoes the rounding errors of the file's scaling
    if (codes == np.round(codes)).all():
        codes = codes % (_TRIGGER_BITS + 1)  # like `codes & _TRIGGER_BITS`, but for floats
    return Signal(name, codes, "trigger", "a trigger signal by its type", is_typed_trigger=True)


def _with_events_of_epochs(contents: Contents, epochs: Any) -> Contents:
    names = {code: name for name, code in epochs.event_id.items()}
    cue_sample = round(-epochs.tmin * contents.sfreq)
    # Event samples refer to the sampling rate before any resampling, which MNE keeps private.
    onsets_s = epochs.events[:, 0] / epochs._raw_sfreq
    end_s = onsets_s.max() + contents.n_samples / contents.sfreq
    return replace(
        contents,
        events=[RecordedEvent(cue_sample, names[code]) for code in epochs.events[:, 2]],
        when=when_by_header(epochs.info["meas_date"], onsets_s.min(), end_s),
        addresses=_runs_of_epochs(epochs),
    )


def _runs_of_epochs(epochs: Any) -> list[Run]:
    """Return each epoch's subject, session and run from the metadata. An absent id is ""."""
    if epochs.metadata is None:
        return []
    ids_by_field = []
    for usual_names in ADDRESS_NAMES.values():
        column = next((name for name in epochs.metadata if usual_names.fullmatch(str(name))), None)
        if column is not None and epochs.metadata[column].isna().any():
            raise DataError(f"{epochs} has no {column} for some epochs in its metadata. Fill it in")
        values = [""] * len(epochs) if column is None else epochs.metadata[column]
        ids_by_field.append(list(map(identifier, values)))
    return [Run(*ids) for ids in zip(*ids_by_field, strict=True)]


def annotated_events(raw: Any) -> list[RecordedEvent]:
    """Return the annotations of MNE's ``Raw`` as events, with their texts as codes."""
    annotations, sfreq = raw.annotations, raw.info["sfreq"]
    samples = np.round(annotations.onset * sfreq).astype(int) - raw.first_samp
    lengths = np.round(np.nan_to_num(annotations.duration) * sfreq).astype(int)
    return [
        RecordedEvent(int(sample), str(text).strip(), length=int(length))
        for sample, text, length in zip(samples, annotations.description, lengths, strict=True)
    ]


def require_brain_channels(raw_or_epochs: Any) -> None:
    """Refuse MNE's ``Raw`` or ``Epochs`` if it has nothing that a pipeline could decode."""
    if not set(BRAIN_TYPES) & set(raw_or_epochs.get_channel_types()):
        raise DataError(f"{raw_or_epochs} has no channel of the types {', '.join(BRAIN_TYPES)}")


def published_recording(
    raw: Any, events: Sequence[tuple[int, str]], meanings: Mapping[str, str], microvolts: float
) -> Recording:
    """Convert a run of a published dataset, whose channels' types and events need no guessing.

    Each of the ``events`` is a sample and a code. ``meanings`` gives the label of each code that is
    a cue, and ``microvolts`` is the factor that converts the samples to that unit.
    """
    require_brain_channels(raw)
    brain_rows, sensors = [], {}
    for row, channel_type in enumerate(raw.get_channel_types()):
        name = raw.ch_names[row]
        if channel_type in BRAIN_TYPES:
            brain_rows.append(row)
        elif kind := ("EOG" if channel_type == "eog" else sensor_kind(name)):
            sensors[sensor_name(name, kind)] = raw.get_data([row])[0] * microvolts
    return Recording(
        raw.get_data(brain_rows) * microvolts,
        raw.info["sfreq"],
        channels=[standard_name(raw.ch_names[row]) for row in brain_rows],
        cues=[sample for sample, code in events if code in meanings],
        labels=[meanings[code] for _, code in events if code in meanings],
        sensors=sensors,
    )


# A FIF file is a linked list of tags, each with a kind, a size and data. Tags of these kinds open
# and close a block, or give the role and the name of another file that this one refers to.
_BLOCK_START, _BLOCK_END, _REFERENCE_ROLE, _REFERENCE_NAME = 104, 105, 115, 118
_EPOCHS_BLOCK, _RAW_BLOCKS = 373, {102, 112, 119}  # the data of a _BLOCK_START tag
_NEXT_FILE_ROLE = 2  # the data of a _REFERENCE_ROLE tag, if the other file continues this one
_TAG_HEADER_BYTES = 16


def read_fif(file: File, _: ReadOptions) -> Contents:
    """Read a user's FIF file, with any later parts that it was split into."""
    import mne

    def read(path: Path) -> Contents:
        kind = mne.what(path)
        if kind not in ("raw", "epochs", "unknown"):  # try an unknown file as raw
            raise DataError(f"{file} holds MNE's {kind}, not a recording. List it in `exclude`")
        load = mne.read_epochs if kind == "epochs" else mne.io.read_raw_fif
        return contents_of(load(path, preload=True), "FIF", unit="V")

    return read_through_mne(file, "FIF", read)


def _require_whole_fif(path: Path) -> None:
    """Raise `DamagedFile` for a broken chain of tags. MNE could loop on it forever."""
    with path.open("rb") as stream:
        kinds = [kind for kind, _ in _fif_tags(stream)]
    if kinds.count(_BLOCK_START) != kinds.count(_BLOCK_END):
        raise DamagedFile("it ends inside a block")


class FifOutline(NamedTuple):
    """What a FIF file holds. ``next_part`` names the file that continues a split recording."""

    holds_epochs: bool
    holds_signals: bool
    next_part: str


def outline_of(file: File) -> FifOutline:
    """Scan a file's tags, stopping silently at any damage, which `read_fif` reports later."""
    blocks, next_part, role = set(), "", 0
    is_packed = file.member or file.path.suffix.lower() == ".gz"
    with (
        suppress(DamagedFile, DataError, OSError),
        io.BytesIO(file.read()) if is_packed else file.path.open("rb") as stream,
    ):
        for kind, size in _fif_tags(stream):
            if kind == _BLOCK_START:
                blocks.add(int.from_bytes(stream.read(4)))
            elif kind == _REFERENCE_ROLE:
                role = int.from_bytes(stream.read(4))
            elif kind == _REFERENCE_NAME and role == _NEXT_FILE_ROLE:
                next_part = Path(stream.read(size).decode("latin-1")).name
    return FifOutline(
        _EPOCHS_BLOCK in blocks, bool(blocks & {_EPOCHS_BLOCK, *_RAW_BLOCKS}), next_part
    )


def _fif_tags(stream: BinaryIO) -> Iterator[tuple[int, int]]:
    """Yield the kind and the size of each tag, with the stream positioned at the tag's data."""
    file_size = stream.seek(0, os.SEEK_END)
    start = 0
    while 0 <= start < file_size:
        stream.seek(start)
        # Pad a truncated header. Its `end` then lies beyond the file, or its size is negative.
        header = stream.read(_TAG_HEADER_BYTES).ljust(_TAG_HEADER_BYTES, b"\xff")
        # `next_start` is 0 if the next tag follows at once, and -1 in the last tag.
        kind, _, size, next_start = struct.unpack(">4i", header)
        end = start + _TAG_HEADER_BYTES + size
        if size < 0 or end > file_size or 0 < next_start <= start:
            raise DamagedFile(f"the tag at byte {start} is broken")
        yield kind, size
        start = next_start or end


def read_mne_events(file: File, cure: str) -> Array:
    """Read MNE's file of events: (n_events, 3), the sample, the code before it and the code."""
    import mne

    with opened_for_library(file, cure, "MNE's events") as path:
        return np.asarray(mne.read_events(path))
