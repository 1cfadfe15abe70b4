"""Read and write XDF files of LSL streams: one EEG stream, and any number of marker streams.

A file is a sequence of chunks, each with its length and a tag that says what it is. pyxdf parses
it. Each stream has timestamps of its own, so markers are aligned by time. `bciexp live`
records its sessions with `XdfWriter`.
"""

import io
import json
import logging
import struct
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from bciexp.data.archive import File
from bciexp.data.contents import Contents, ReadOptions, Signal, no_rate_error
from bciexp.data.electrodes import numbered_channels
from bciexp.data.event_codes import code_text
from bciexp.data.formats.table_header import headset_by_columns
from bciexp.data.recording import MICROVOLTS, RecordedEvent, VoltageUnit, is_rate, unit_named
from bciexp.data.signal_kinds import with_stated_type
from bciexp.data.timestamps import (
    rate_mismatch_error,
    rate_of,
    rates_agree,
    time_breaks,
    when_by_timestamps,
    with_timed_events,
)
from bciexp.data.triggers import exact_codes, trigger_events
from bciexp.dsp import Array
from bciexp.errors import DataError, cause_of, listing, unknown
from bciexp.findings import Finding

_Xml = dict[str, Any]
"""An XML element as pyxdf gives it, a list for each tag: ``{"name": ["EEG"], "desc": [{...}]}``."""

_FILE_HEADER_TAG = 1
_STREAM_HEADER_TAG = 2
_SAMPLES_TAG = 3
_FOOTER_TAG = 6
_EEG_STREAM_ID = 1
_MARKER_STREAM_ID = 2
_TIMESTAMP_BYTES = 8  # a stored sample is: the size of its timestamp, the timestamp, the values
_LOWEST_EEG_RATE = 100  # in Hz, for taking a stream of another type as EEG
_MAX_TIMESTAMP_S = 1e12  # a larger timestamp means that the file is damaged
_LABEL_KEYS = ("trial_type", "label", "class", "condition", "marker", "event", "value", "code")


class _XdfStream:
    """One stream of a file, from the dictionary that pyxdf gives.

    Attributes
    ----------
    times : (n_samples,), in seconds
    values : an array (n_samples, n_channels), or for a stream of text a list of lists
    nominal_rate : the rate that the stream declares; 0 if its samples come at any time
    """

    def __init__(self, parsed: dict[str, Any]) -> None:
        self._info: _Xml = parsed["info"]
        self.name = _child_text(self._info, "name") or "without a name"
        self.type = _child_text(self._info, "type").casefold()
        self.nominal_rate = float(_child_text(self._info, "nominal_srate"))
        self.times = parsed["time_stamps"]
        self.values = parsed["time_series"]
        self.is_text = isinstance(self.values, list)
        # A footer is expected only with clock offsets: LabRecorder writes both, scripts neither.
        self.lacks_footer = "footer" not in parsed and bool(parsed["clock_times"])

    @property
    def is_markers(self) -> bool:
        """Whether its type says markers, or it has no rate and holds text or a single channel."""
        if self.type.startswith(("marker", "event", "trig", "stim", "tag")):
            return True
        return (self.is_text or self.values.shape[1] == 1) and not self.nominal_rate

    @property
    def is_sampled_regularly(self) -> bool:
        """Whether it is numeric and reaches at least half its declared rate, as a trigger does."""
        if self.is_text or not self.nominal_rate or len(self.times) < 2:
            return False
        return bool(np.median(np.diff(self.times)) < 2 / self.nominal_rate)

    def channel_texts(self, tag: str) -> list[str]:
        """Return each channel's text for an XML tag, such as ``unit``, or "" if there is none."""
        n_channels = len(self.values[0])
        channels = _child(_child(self._info, "desc"), "channels").get("channel", [])
        if len(channels) != n_channels:
            return [""] * n_channels
        return [_child_text(entry, tag) if isinstance(entry, dict) else "" for entry in channels]


def _child(parent: _Xml, tag: str) -> _Xml:
    child = next(iter(parent.get(tag, [])), None)
    return child if isinstance(child, dict) else {}


def _child_text(parent: _Xml, tag: str) -> str:
    child = next(iter(parent.get(tag, [])), None)
    return child.strip() if isinstance(child, str) else ""


def read_xdf(file: File, options: ReadOptions) -> Contents:
    """Read the stream of EEG, with the events of all marker streams or of `event_column`."""
    streams = _load_streams(file)
    eeg = _eeg_stream(streams, options.stream, file)
    measured_rate = rate_of(eeg.times)
    sfreq, findings = _sampling_rate(eeg, measured_rate, options.sfreq, file)
    units = list(map(unit_named, eeg.channel_texts("unit")))
    contents = Contents(
        "XDF",
        sfreq,
        signals=_signals(eeg, [unit or options.unit or "uV" for unit in units]),
        unit=next(filter(None, units), None),
        times=eeg.times,
        breaks=time_breaks(eeg.times, measured_rate or sfreq),
        when=when_by_timestamps(eeg.times),
        findings=findings,
        is_rate_assumed=not (eeg.nominal_rate or measured_rate),
    )

    marker_streams = [stream for stream in streams if stream is not eeg and stream.is_markers]
    # `event_column` may name a stream, a channel of one, or a key of its JSON markers.
    event_column = (options.event_column or "").casefold()
    named_streams = [stream for stream in marker_streams if stream.name.casefold() == event_column]
    for stream in named_streams or marker_streams:
        codes_by_row, has_channel_or_key = _marker_codes(stream, event_column)
        if named_streams or has_channel_or_key:
            contents = replace(contents, event_source=event_column)
        # Sample 0 is a placeholder: `with_timed_events` places each event by its timestamp.
        events = [RecordedEvent(0, code, stream.name) for code in codes_by_row.values()]
        contents = with_timed_events(contents, events, stream.times[list(codes_by_row)])
    contents = replace(contents, events=sorted(contents.events, key=lambda event: event.sample))

    if unused := [stream.name for stream in streams if stream not in (eeg, *marker_streams)]:
        text = f"it is read without the stream {listing(unused)}"
        contents = contents.with_remark("unused_streams", text)
    if empty := [stream.name for stream in marker_streams if not len(stream.times)]:
        text = f"its marker stream {listing(empty)} is empty"
        contents = contents.with_remark("unused_streams", text)
    if eeg.lacks_footer:
        text = "it has no footer, so it was cut off or its recorder did not stop as usual"
        contents = contents.with_remark("no_footer", text)
    return contents


def _eeg_stream(streams: Sequence[_XdfStream], name: str | None, file: File) -> _XdfStream:
    """Choose the stream of that name, or else the only one that is typed or sampled like EEG."""
    numeric = [stream for stream in streams if not stream.is_text]
    numeric = [stream for stream in numeric if len(stream.times) > 1 and stream.values.size]
    if name:
        candidates = [stream for stream in numeric if stream.name.casefold() == name.casefold()]
        if not candidates:
            names = (stream.name for stream in numeric)
            raise DataError(f"{file} has {unknown('stream', name, names)}")
    else:
        typed = [stream for stream in numeric if stream.type in ("eeg", "exg")]
        fast = [stream for stream in numeric if stream.nominal_rate >= _LOWEST_EEG_RATE]
        candidates = typed or [stream for stream in fast if not stream.is_markers]
    if not candidates:
        held = listing(f"{stream.name} ({len(stream.times)} samples)" for stream in streams)
        raise DataError(f"{file} has no stream of EEG, only {held or 'its header'}. Set `stream`")
    if len(candidates) > 1:
        held = listing(stream.name for stream in candidates)
        raise DataError(f"{file} has EEG in {held}. Choose one with `stream`")
    return candidates[0]


def _sampling_rate(
    eeg: _XdfStream, measured_rate: float, user_rate: float | None, file: File
) -> tuple[float, list[Finding]]:
    """Take the rate that the stream declares. If its timestamps disagree, the user must decide."""
    sfreq = eeg.nominal_rate or user_rate or measured_rate
    if not is_rate(sfreq):
        raise no_rate_error(f"{file} gives its stream {eeg.name} no rate")
    if rates_agree(measured_rate, sfreq):
        return sfreq, []
    if user_rate and rates_agree(measured_rate, user_rate):
        return user_rate, []
    if user_rate and rates_agree(sfreq, user_rate):
        text = f"it is read at {sfreq:g} Hz, though its times run at {measured_rate:.4g} Hz"
        return sfreq, [Finding("rate", text, "remark")]
    raise rate_mismatch_error(file, sfreq, measured_rate)


def _signals(eeg: _XdfStream, units: Sequence[VoltageUnit]) -> list[Signal]:
    # A BrainFlow stream may lack channel names, but has the same columns as BrainFlow's CSV files.
    default_names = numbered_channels(len(units))
    if recognised := headset_by_columns(list(eeg.values[:100].T)):
        _, default_names = recognised
    labels = eeg.channel_texts("label")  # a channel's name may stand under either tag
    names = eeg.channel_texts("name")
    signals = []
    for index, stated_type in enumerate(eeg.channel_texts("type")):
        scale = MICROVOLTS[units[index]]
        with np.errstate(all="ignore"):
            samples = np.multiply(eeg.values[:, index], scale, dtype=float)
        signal = Signal(labels[index] or names[index] or default_names[index], samples, scale=scale)
        signals.append(with_stated_type(signal, stated_type, stated_in="its stream"))
    return signals


def _marker_codes(stream: _XdfStream, event_column: str) -> tuple[dict[int, str], bool]:
    """Return a marker stream's event codes by row of its ``values``, such as ``{0: "left"}``.

    Also return whether ``event_column`` names one of the stream's channels or JSON keys.
    """
    if not len(stream.values) or not len(stream.values[0]):
        return {}, False
    channels = [name.casefold() for name in stream.channel_texts("label")]
    names_a_channel = bool(event_column) and event_column in channels
    channel = channels.index(event_column) if names_a_channel else _channel_of_codes(stream.values)
    if stream.is_sampled_regularly:  # a trigger channel, where an event is a change of level
        levels = exact_codes(stream.values[:, channel])
        changes = trigger_events(levels, source="", sfreq=stream.nominal_rate)
        codes_by_row = {event.sample: event.code for event in changes if not event.why_no_class}
        return codes_by_row, names_a_channel
    texts = [code_text(sample[channel]) for sample in stream.values]
    codes_by_row, names_a_key = _codes_in_texts(texts, event_column)
    return codes_by_row, names_a_channel or names_a_key


def _codes_in_texts(texts: Sequence[str], event_column: str) -> tuple[dict[int, str], bool]:
    """Do as `_marker_codes` for markers such as ``left``, or ``{"class": "left", "trial": 3}``."""
    markers = list(map(_from_json, texts))
    json_objects = [marker for marker in markers if isinstance(marker, dict)]
    names_a_key = any(event_column in marker for marker in json_objects)
    keys = [event_column] if names_a_key else _likely_label_keys(json_objects)
    codes_by_row = {}
    for row, marker in enumerate(markers):
        if isinstance(marker, dict):  # use the best key that it has, or else its whole text
            marker = next((marker[key] for key in keys if key in marker), texts[row])
        if code := code_text(marker):
            codes_by_row[row] = code
    return codes_by_row, names_a_key


def _channel_of_codes(values: Any) -> int:
    """Choose the non-constant channel with the fewest distinct values. Others may hold times."""
    n_distinct = [len(set(channel)) for channel in zip(*values[:5000], strict=True)]
    varying = [count for count in n_distinct if count > 1]
    return n_distinct.index(min(varying or n_distinct))


def _likely_label_keys(objects: Sequence[dict[str, Any]]) -> list[str]:
    """Rank the keys of JSON markers by how likely each holds the class.

    A class label has few distinct values, unlike a time or a counter. Keys that have few values and
    are in `_LABEL_KEYS` come first, then other keys with few values, then other `_LABEL_KEYS`.
    """
    values_by_key = defaultdict(set)
    for marker in objects:
        for key, value in marker.items():
            values_by_key[key].add(str(value))
    few_valued = [key for key, seen in values_by_key.items() if 1 < len(seen) <= len(objects) / 2]
    usual = [key for key in _LABEL_KEYS if key in values_by_key]
    return [*(key for key in usual if key in few_valued), *few_valued, *usual]


def _from_json(text: str) -> Any:
    """Parse a JSON marker into a flat mapping or its one value. Other text stays as it is."""
    if text.startswith(("{", "[", '"')):
        with suppress(ValueError, RecursionError):
            value = json.loads(text)
            if isinstance(value, list) and len(value) == 1:
                [value] = value
            return _flattened(value) if isinstance(value, dict) else value
    return text


def _flattened(mapping: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in mapping.items():
        flat |= _flattened(value) if isinstance(value, dict) else {key.casefold(): value}
    return flat


class _LoggedDamage(BaseException):
    """pyxdf has logged an error. Not an `Exception`, which pyxdf would catch."""


class _RaiseOnError(logging.Handler):
    """Stops pyxdf at damage, which it would only log and skip."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            raise _LoggedDamage(record.getMessage().partition(", scanning")[0])


def _load_streams(file: File) -> list[_XdfStream]:
    import pyxdf

    file.require_fits_in_memory()
    content = file.read("Copy it again")
    log = logging.getLogger("pyxdf")
    log_settings = log.handlers, log.propagate
    log.handlers, log.propagate = [_RaiseOnError()], False
    try:
        _require_whole_chunks(content)
        with warnings.catch_warnings(action="ignore"):
            # pyxdf's own smoothing would spread a short gap over the whole run.
            parsed, _ = pyxdf.load_xdf(io.BytesIO(content), dejitter_timestamps=False)
        streams = list(map(_XdfStream, parsed))
        for stream in streams:
            if not (np.abs(stream.times) < _MAX_TIMESTAMP_S).all():
                raise ValueError(f"a timestamp of {stream.name} is no time")
    except (Exception, _LoggedDamage) as error:  # pyxdf has no error type of its own
        cause = f"{file} is cut off or damaged ({cause_of(error)})"
        raise DataError(f"{cause}. Copy it again") from None
    finally:
        log.handlers, log.propagate = log_settings
    return streams


def _require_whole_chunks(content: bytes) -> None:
    """Check each chunk's length. pyxdf accepts truncated files and any count of samples."""
    start = len(b"XDF:")
    while start < len(content):
        length, body_start = _read_count(content, start)
        if length < 2 or body_start + length > len(content):
            raise ValueError(f"it ends inside the chunk at byte {start}")
        [tag] = struct.unpack_from("<H", content, body_start)
        if tag == _SAMPLES_TAG:
            # The sample count follows the tag (2 bytes) and the stream id (4 bytes).
            n_samples, _ = _read_count(content, body_start + 6)
            if n_samples > length:
                raise ValueError(f"the chunk at byte {start} counts more samples than it holds")
        start = body_start + length


def _read_count(content: bytes, start: int) -> tuple[int, int]:
    """Read an integer that is prefixed by its size in bytes. Return it and the next offset."""
    if start >= len(content) or content[start] not in (1, 4, 8):
        raise ValueError(f"the chunk at byte {start} is broken")
    end = start + 1 + content[start]
    return int.from_bytes(content[start + 1 : end], "little"), end


class StreamChannel(NamedTuple):
    """What the header of an LSL stream, and so an XDF file, says of one channel."""

    label: str
    unit: str
    type: str


class XdfWriter:
    """Appends an EEG stream and a marker stream to a new file. Failures raise `OSError`.

    The file is valid after every chunk, so a session that is killed loses nothing that was written.
    """

    def __init__(self, path: Path) -> None:
        self._file = path.open("xb", buffering=0)
        self._n_samples_by_stream: dict[int, int] = {}
        self._file.write(b"XDF:")
        self._write_chunk(_FILE_HEADER_TAG, _xml(_element("info", version="1.0")))

    def begin(self, name: str, channels: Sequence[StreamChannel], sfreq: float) -> None:
        """Describe the stream of signals. Call this once, before `add_samples`."""
        info = _stream_info(name, "EEG", len(channels), sfreq, "double64")
        channel_list = SubElement(SubElement(info, "desc"), "channels")
        channel_list.extend(_element("channel", **channel._asdict()) for channel in channels)
        self._begin_stream(_EEG_STREAM_ID, info)

    def add_samples(self, samples: Array, times: Array) -> None:
        """Append ``samples`` (n_channels, n_samples) with their ``times`` (n_samples,)."""
        row_dtype = [("time_bytes", "u1"), ("time", "<f8"), ("values", "<f8", (len(samples),))]
        rows = np.empty(len(times), row_dtype)
        rows["time_bytes"] = _TIMESTAMP_BYTES
        rows["time"] = times
        rows["values"] = samples.T
        self._add_rows(_EEG_STREAM_ID, len(rows), rows.tobytes())

    def add_marker(self, code: str, time: float) -> None:
        """Append a marker, at a time on the clock of the samples."""
        if _MARKER_STREAM_ID not in self._n_samples_by_stream:
            info = _stream_info("markers", "Markers", n_channels=1, sfreq=0, dtype="string")
            self._begin_stream(_MARKER_STREAM_ID, info)
        text = code.encode(errors="replace")
        timestamp = struct.pack("<Bd", _TIMESTAMP_BYTES, time)
        self._add_rows(_MARKER_STREAM_ID, 1, timestamp + _encoded_count(len(text)) + text)

    def close(self) -> None:
        """Close the file, after writing the footers unless that fails, as on a full disk."""
        with self._file, suppress(OSError):
            for stream_id, n_samples in self._n_samples_by_stream.items():
                footer = _xml(_element("info", sample_count=n_samples))
                self._write_chunk(_FOOTER_TAG, struct.pack("<I", stream_id) + footer)

    def _begin_stream(self, stream_id: int, info: Element) -> None:
        self._write_chunk(_STREAM_HEADER_TAG, struct.pack("<I", stream_id) + _xml(info))
        self._n_samples_by_stream[stream_id] = 0

    def _add_rows(self, stream_id: int, n_samples: int, rows: bytes) -> None:
        prefix = struct.pack("<I", stream_id) + _encoded_count(n_samples)
        self._write_chunk(_SAMPLES_TAG, prefix + rows)
        self._n_samples_by_stream[stream_id] += n_samples

    def _write_chunk(self, tag: int, content: bytes) -> None:
        tagged = struct.pack("<H", tag) + content
        unwritten = _encoded_count(len(tagged)) + tagged
        start = self._file.tell()
        try:
            while unwritten:
                n_written = self._file.write(unwritten)
                unwritten = unwritten[n_written:]
        except OSError:  # on a full disk, half a chunk would spoil the file
            self._file.truncate(start)
            self._file.seek(start)
            raise


def _stream_info(name: str, kind: str, n_channels: int, sfreq: float, dtype: str) -> Element:
    sampling = {"channel_count": n_channels, "nominal_srate": sfreq, "channel_format": dtype}
    return _element("info", name=name, type=kind, **sampling)


def _element(tag: str, /, **children: object) -> Element:
    element = Element(tag)
    for child, value in children.items():
        SubElement(element, child).text = "".join(filter(str.isprintable, str(value)))
    return element


def _xml(element: Element) -> bytes:
    return b'<?xml version="1.0"?>' + tostring(element, "unicode").encode()


def _encoded_count(number: int) -> bytes:
    """Encode a number as XDF does: its size in bytes, always 4 here, and then its value."""
    return struct.pack("<BI", 4, number)
