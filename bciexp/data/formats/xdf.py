"""Read XDF files of LSL streams: one stream of EEG, and any number of others with markers.

A file is a sequence of chunks, each with its length and a tag that says what it is. pyxdf parses
it. Each stream has timestamps of its own, so markers are aligned by time.
"""

import io
import logging
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from bciexp.data.archive import File
from bciexp.data.contents import Contents, ReadOptions, Signal
from bciexp.data.electrodes import numbered_channels
from bciexp.data.formats.table_header import headset_by_columns
from bciexp.data.lsl_streams import MarkerReader, StreamChannel, marker_code
from bciexp.data.recording import MICROVOLTS, RecordedEvent, is_rate
from bciexp.data.signal_kinds import with_stated_type
from bciexp.data.timestamps import (
    rate_mismatch_error,
    rate_of,
    rates_agree,
    time_breaks,
    when_by_timestamps,
)
from bciexp.errors import DataError, OpenQuestion, cause_of, listing, unknown
from bciexp.findings import Finding

_Xml = dict[str, Any]
"""An XML element as pyxdf gives it, a list for each tag: ``{"name": ["EEG"], "desc": [{...}]}``."""

FILE_HEADER_TAG, STREAM_HEADER_TAG, SAMPLES_TAG, CLOCK_TAG, FOOTER_TAG = 1, 2, 3, 4, 6
_MOST_FIELDS = 20
_LOWEST_EEG_RATE = 100  # in Hz, for taking a stream of another type as EEG
_MAX_TIMESTAMP_S = 1e12  # a larger timestamp means that the file is damaged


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
        self.name = _text(self._info, "name") or "without a name"
        self.type = _text(self._info, "type").casefold()
        self.nominal_rate = float(_text(self._info, "nominal_srate"))
        self.times = parsed["time_stamps"]
        self.values = parsed["time_series"]
        self.is_text = isinstance(self.values, list)
        n_channels = len(self.values[0]) if len(self.values) else 0
        entries = _child(_child(self._info, "desc"), "channels").get("channel", [])
        if len(entries) != n_channels or not all(isinstance(entry, dict) for entry in entries):
            entries = [{}] * n_channels
        self.channels = [
            StreamChannel(_text(one, "label", "name"), _text(one, "unit"), _text(one, "type"))
            for one in entries
        ]

    @property
    def is_typed_markers(self) -> bool:
        return self.type.startswith(("marker", "event", "trig", "stim", "tag"))

    def tracks(self) -> dict[str, list[RecordedEvent]]:
        """Return its markers under its name, and again under each field's if there are several."""
        if not self.channels:
            return {}
        if not self.is_text and self.nominal_rate and len(self.times) > _LOWEST_EEG_RATE:
            is_signal = np.diff(self.values, axis=0).any(axis=1).mean() > 0.25
            if is_signal and np.median(np.diff(self.times)) < 2 / self.nominal_rate:
                return {}
        reader = MarkerReader(self.name, self.channels, self.nominal_rate)
        markers = reader.markers(self.values, self.times)
        keys = dict.fromkeys(key for _, fields in markers for key in fields)
        return {  # sample 0 is a placeholder, until an event is placed by its moment
            name: [
                RecordedEvent(0, code, self.name, moment=time)
                for time, fields in markers
                if (code := marker_code(fields, name))
            ]
            for name in (self.name, *list(keys)[: _MOST_FIELDS if len(keys) > 1 else 0])
        }


def _child(parent: _Xml, tag: str) -> _Xml:
    child = next(iter(parent.get(tag, [])), None)
    return child if isinstance(child, dict) else {}


def _text(parent: _Xml, *tags: str) -> str:
    children = (child for tag in tags for child in parent.get(tag, [])[:1])
    return next((child.strip() for child in children if isinstance(child, str)), "")


def read_xdf(file: File, options: ReadOptions) -> Contents:
    """Read the stream of EEG. Its own events are those of the streams that are typed as markers."""
    streams, lacks_footer = _load_streams(file)
    eeg = _eeg_stream(streams, options.stream, file)
    measured_rate = rate_of(eeg.times)
    sfreq, findings = eeg.nominal_rate or options.sfreq or measured_rate, []
    if not is_rate(sfreq):
        raise OpenQuestion(f"{file} gives its stream {eeg.name} no rate", "sfreq", 250)
    if not rates_agree(measured_rate, sfreq):  # then the user must decide
        if not any(rates_agree(options.sfreq or 0, rate) for rate in (sfreq, measured_rate or 1)):
            raise rate_mismatch_error(file, sfreq, measured_rate)
        sfreq = options.sfreq or sfreq
        text = f"it is read at {sfreq:g} Hz, though its times run at {measured_rate:.4g} Hz"
        findings += [Finding("rate", text, "remark")] * (not rates_agree(measured_rate, sfreq))
    others = [stream for stream in streams if stream is not eeg]
    tracks = {name: track for stream in others for name, track in stream.tracks().items()}
    with_markers = [stream for stream in others if tracks.get(stream.name)]
    own = [stream for stream in with_markers if stream.is_typed_markers]
    own = own or [stream for stream in with_markers if stream.is_text]
    if unused := [stream.name for stream in others if stream not in with_markers]:
        findings.append(Finding("unused_streams", f"no markers are in {listing(unused)}", "remark"))
    if lacks_footer:
        text = "it has no whole footer, so it was cut off or its recorder did not stop as usual"
        findings.append(Finding("no_footer", text, "remark"))
    return Contents(
        "XDF",
        sfreq,
        signals=_signals(eeg),
        events=[event for stream in own for event in tracks[stream.name]],
        tracks=tracks,
        unit=next(filter(None, (channel.voltage_unit for channel in eeg.channels)), None),
        times=eeg.times,
        breaks=time_breaks(eeg.times, measured_rate or sfreq),
        when=when_by_timestamps(eeg.times),
        findings=findings,
        is_rate_assumed=not (eeg.nominal_rate or measured_rate),
    )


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
        fast = [one for one in numeric if one.nominal_rate >= _LOWEST_EEG_RATE]
        candidates = [stream for stream in numeric if stream.type in ("eeg", "exg")]
        candidates = candidates or [stream for stream in fast if not stream.is_typed_markers]
        # OpenBCI's GUI gives its stream of markers the type EEG too.
        candidates = [one for one in candidates if len(one.channels) > 1] or candidates
    if not candidates:
        held = listing(f"{stream.name} ({len(stream.times)} samples)" for stream in streams)
        cure = "Name one in `stream`, or list the file in `exclude`"
        raise DataError(f"{file} has no stream of EEG, only {held or 'its header'}. {cure}")
    if len(candidates) > 1:
        cause = f"{file} has EEG in {listing(stream.name for stream in candidates)}"
        raise OpenQuestion(cause, "stream", max(candidates, key=lambda one: one.values.size).name)
    return candidates[0]


def _signals(eeg: _XdfStream) -> list[Signal]:
    # A BrainFlow stream may lack channel names, but has the same columns as BrainFlow's CSV files.
    recognised = headset_by_columns(list(eeg.values[:100].T))
    default_names = recognised[1] if recognised else numbered_channels(len(eeg.channels))
    signals = []
    for channel, name, stored in zip(eeg.channels, default_names, eeg.values.T, strict=True):
        scale = MICROVOLTS[channel.voltage_unit or "uV"]
        with np.errstate(all="ignore"):
            samples = np.multiply(stored, scale, dtype=float)
        has_unit = bool(channel.voltage_unit)
        signal = Signal(channel.label or name, samples, scale=scale, has_unit=has_unit)
        signals.append(with_stated_type(signal, channel.type, stated_in="its stream"))
    return signals


class _LoggedDamage(BaseException):
    """pyxdf has logged an error. Not an `Exception`, which pyxdf would catch."""


class _RaiseOnError(logging.Handler):
    """Stops pyxdf at damage, which it would only log and skip."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            raise _LoggedDamage(record.getMessage().partition(", scanning")[0])


def _load_streams(file: File) -> tuple[list[_XdfStream], bool]:
    """Return the streams, and whether a footer is missing."""
    import pyxdf

    file.require_fits_in_memory()
    content = file.read("Copy it again")
    log = logging.getLogger("pyxdf")
    log_settings = log.handlers, log.propagate
    log.handlers, log.propagate = [_RaiseOnError()], False
    try:
        content, lacks_footer = _without_footers(content)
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
    return streams, lacks_footer


def _without_footers(content: bytes) -> tuple[bytes, bool]:
    """Check each chunk's length, as pyxdf accepts truncated files and any count of samples.

    Footers are removed. They add nothing, and a recorder that crashes often leaves a broken one.
    Also return whether one is missing. LabRecorder writes them and clock offsets, scripts neither.
    """
    start = len(b"XDF:")
    kept = [memoryview(content)[:start]]
    tags = Counter[int]()
    while start < len(content):
        length, body_start = _read_count(content, start)
        end = body_start + length
        tag = int.from_bytes(content[body_start : body_start + 2], "little")
        if tag != FOOTER_TAG and (length < 2 or end > len(content)):
            raise ValueError(f"it ends inside the chunk at byte {start}")
        # The sample count follows the tag (2 bytes) and the stream id (4 bytes).
        if tag == SAMPLES_TAG and _read_count(content, body_start + 6)[0] > length:
            raise ValueError(f"the chunk at byte {start} counts more samples than it holds")
        kept += [] if tag == FOOTER_TAG else [memoryview(content)[start:end]]
        tags[tag] += end <= len(content)
        start = end
    return b"".join(kept), bool(tags[CLOCK_TAG]) and tags[FOOTER_TAG] < tags[STREAM_HEADER_TAG]


def _read_count(content: bytes, start: int) -> tuple[int, int]:
    """Read an integer that is prefixed by its size in bytes. Return it and the next offset."""
    if start >= len(content) or content[start] not in (1, 4, 8):
        raise ValueError(f"the chunk at byte {start} is broken")
    end = start + 1 + content[start]
    return int.from_bytes(content[start + 1 : end], "little"), end
