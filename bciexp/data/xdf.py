"""XDF, as LabRecorder saves LSL streams: one of EEG, and any number of markers."""

import io
import json
import logging
import struct
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from bciexp.data.archive import File
from bciexp.data.clock import placed_by_time, rate_mismatch, rate_of, rates_agree, time_breaks
from bciexp.data.contents import Contents, Signal
from bciexp.data.dates import when_by_timestamps
from bciexp.data.electrodes import numbered_channels
from bciexp.data.events import code_text
from bciexp.data.options import ReadOptions, no_rate
from bciexp.data.recording import RecordedEvent, is_rate
from bciexp.data.signal_kinds import typed
from bciexp.data.table_layout import device_by_columns
from bciexp.data.triggers import exact_codes, trigger_events
from bciexp.data.units import MICROVOLTS, Unit, unit_named
from bciexp.errors import DataError, cause_of, listing, unknown

Stream = dict[str, Any]
"""As pyxdf gives it: every element of its header is a list."""

_SAMPLES = 3
_LABEL_KEYS = ("trial_type", "label", "class", "condition", "marker", "event", "value", "code")


def read_xdf(file: File, options: ReadOptions) -> Contents:
    streams = _streams(file)
    eeg = _eeg_stream(streams, options.stream, file)
    times, notes, remarks = eeg["time_stamps"], list[str](), list[str]()
    nominal, actual = _rate(eeg), rate_of(times)
    sfreq = nominal or options.sfreq or actual
    if not is_rate(sfreq):
        raise no_rate(f"{file} gives its stream {_name(eeg)} no rate")
    if not rates_agree(actual, sfreq):
        if options.sfreq and rates_agree(actual, options.sfreq):
            sfreq = options.sfreq
        elif options.sfreq and rates_agree(sfreq, options.sfreq):
            remarks.append(f"it is read at {sfreq:g} Hz, though its times run at {actual:.4g} Hz")
        else:
            raise rate_mismatch(file, sfreq, actual)
    breaks = time_breaks(times, actual or sfreq)
    markers = [own for own in streams if own is not eeg and _is_markers(own)]
    asked = (options.event_column or "").casefold()
    named = [own for own in markers if _name(own).casefold() == asked]
    events, is_found = [], bool(named)
    for stream in named or markers:
        rows, codes, has_key = _markers(stream, asked)
        unplaced = [RecordedEvent(0, code, _name(stream)) for code in codes]
        placed = placed_by_time(unplaced, stream["time_stamps"][rows], times, breaks, sfreq)
        events += placed.events
        notes += placed.notes
        remarks += placed.remarks
        is_found |= has_key
    if others := [_name(own) for own in streams if not any(own is s for s in [eeg, *markers])]:
        remarks.append(f"it is read without the stream {listing(others)}")
    if empty := [_name(own) for own in markers if not len(own["time_stamps"])]:
        remarks.append(f"its marker stream {listing(empty)} is empty")
    if "footer" not in eeg and eeg["clock_times"]:  # as LabRecorder writes, not a script
        remarks.append("it has no footer, so it was cut off or its recorder did not stop as usual")
    signals, unit = _signals(eeg, options.unit or "uV")
    return Contents(
        "XDF",
        sfreq,
        signals,
        sorted(events, key=lambda own: own.sample),
        unit=unit,
        times=times,
        breaks=breaks,
        when=when_by_timestamps(times),
        notes=notes,
        remarks=remarks,
        source=asked if is_found else "",
        is_rate_assumed=not (nominal or actual),
    )


class _RaiseOnError(logging.Handler):
    """pyxdf logs damage, skips it and goes on."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            raise _Damage(record.getMessage().partition(", scanning")[0])


class _Damage(BaseException):
    """Not an `Exception`, which pyxdf would catch."""


def _streams(file: File) -> list[Stream]:
    import pyxdf

    file.require_fits_in_memory()
    content, log = file.read("Copy it again"), logging.getLogger("pyxdf")
    before = log.handlers, log.propagate
    log.handlers, log.propagate = [_RaiseOnError()], False
    try:
        _require_whole(content)
        with warnings.catch_warnings(action="ignore"):
            # Its own smoothing would spread a short gap over the whole run.
            streams, _ = pyxdf.load_xdf(io.BytesIO(content), dejitter_timestamps=False)
        for stream in streams:
            _rate(stream)
            if not (np.abs(stream["time_stamps"]) < 1e12).all():
                raise ValueError(f"a timestamp of {_name(stream)} is no time")
    except (Exception, _Damage) as error:  # pyxdf has no error type of its own
        raise DataError(
            f"{file} is cut off or damaged ({cause_of(error)}). Copy it again"
        ) from None
    finally:
        log.handlers, log.propagate = before
    return list(streams)


def _require_whole(content: bytes) -> None:
    """pyxdf reads what there is of a cut-off file, and believes any count of samples."""
    at = 4
    while at < len(content):
        length, start = _variable_length_number(content, at)
        if length < 2 or start + length > len(content):
            raise ValueError(f"it ends inside the chunk at byte {at}")
        [tag] = struct.unpack_from("<H", content, start)
        if tag == _SAMPLES and _variable_length_number(content, start + 6)[0] > length:
            raise ValueError(f"the chunk at byte {at} counts more samples than it holds")
        at = start + length


def _variable_length_number(content: bytes, at: int) -> tuple[int, int]:
    """A number that follows the count of its bytes, and where it ends."""
    if at >= len(content) or (width := content[at]) not in (1, 4, 8):
        raise ValueError(f"the chunk at byte {at} is broken")
    return int.from_bytes(content[at + 1 : at + 1 + width], "little"), at + 1 + width


def _eeg_stream(streams: Sequence[Stream], wanted: str | None, file: File) -> Stream:
    filled = [own for own in streams if len(own["time_stamps"]) > 1 and not _is_text(own)]
    filled = [own for own in filled if own["time_series"].size]
    if wanted:
        found = [own for own in filled if _name(own).casefold() == wanted.casefold()]
        if not found:
            raise DataError(f"{file} has {unknown('stream', wanted, map(_name, filled))}")
    else:
        found = [own for own in filled if _text(own["info"], "type").casefold() in ("eeg", "exg")]
        found = found or [own for own in filled if _rate(own) >= 100 and not _is_markers(own)]
    if not found:
        held = listing(f"{_name(own)} ({len(own['time_stamps'])} samples)" for own in streams)
        raise DataError(f"{file} has no stream of EEG, only {held or 'its header'}. Set `stream`")
    if len(found) > 1:
        raise DataError(f"{file} has EEG in {listing(map(_name, found))}. Choose one with `stream`")
    return found[0]


def _signals(stream: Stream, assumed: Unit) -> tuple[list[Signal], Unit | None]:
    data = stream["time_series"]
    described, device = (
        _channel_headers(stream, data.shape[1]),
        device_by_columns(list(data[:100].T)),
    )
    usual = device[1] if device else numbered_channels(data.shape[1])
    signals, units = [], [unit_named(_text(own, "unit")) for own in described]
    for index, (own, unit) in enumerate(zip(described, units, strict=True)):
        name = _text(own, "label") or _text(own, "name") or usual[index]
        scale = MICROVOLTS[unit or assumed]
        with np.errstate(all="ignore"):
            signal = Signal(name, np.multiply(data[:, index], scale, dtype=float), scale=scale)
        signals.append(typed(signal, _text(own, "type"), "its stream"))
    return signals, next(filter(None, units), None)


def _markers(stream: Stream, key: str) -> tuple[list[int], list[str], bool]:
    """The rows that are events, their codes, and whether it has the channel or JSON ``key``."""
    series = stream["time_series"]
    if not len(series) or not len(series[0]):
        return [], [], False
    names = [_text(own, "label").casefold() for own in _channel_headers(stream, len(series[0]))]
    column = names.index(key) if key and key in names else _code_column(series)
    if _is_level(stream):
        events = trigger_events(exact_codes(series[:, column]), "", _rate(stream))
        events = [own for own in events if not own.why_no_class]
        return [own.sample for own in events], [own.code for own in events], names[column] == key
    texts = [code_text(row[column]) for row in series]
    values = list(map(_from_json, texts))
    objects = [own for own in values if isinstance(own, dict)]
    keys = [key] if any(key in own for own in objects) else _label_keys(objects)
    codes = [
        next((code_text(value[own]) for own in keys if own in value), text)
        if isinstance(value, dict)
        else code_text(value)
        for value, text in zip(values, texts, strict=True)
    ]
    rows = [row for row, code in enumerate(codes) if code]
    return rows, [codes[row] for row in rows], keys == [key] or names[column] == key


def _is_level(stream: Stream) -> bool:
    """Whether it has a number at every tick of its rate. Many that declare one send only events."""
    if _is_text(stream) or not _rate(stream) or len(stream["time_stamps"]) < 2:
        return False
    return bool(np.median(np.diff(stream["time_stamps"])) < 2 / _rate(stream))


def _code_column(series: Any) -> int:
    """Of a marker's channels, the one with the fewest values. The others may be times."""
    counts = [len(set(column)) for column in zip(*series[:5000], strict=True)]
    return min(range(len(counts)), key=lambda index: (counts[index] < 2, counts[index]))


def _channel_headers(stream: Stream, count: int) -> list[dict[str, Any]]:
    """What its header says of each channel."""
    found = _element(_element(stream["info"], "desc"), "channels").get("channel", [])
    if len(found) != count:
        return [{}] * count
    return [own if isinstance(own, dict) else {} for own in found]


def _label_keys(objects: Sequence[dict[str, Any]]) -> list[str]:
    """The usual keys, and then those with few values. A time or a count has many."""
    values: dict[str, set[str]] = {}
    for key, value in (item for own in objects for item in own.items()):
        values.setdefault(key, set()).add(str(value))
    few = [key for key, own in values.items() if 1 < len(own) <= len(objects) / 2]
    ranked = [key for key in _LABEL_KEYS if key in values]
    return [*(key for key in ranked if key in few), *few, *ranked]


def _from_json(text: str) -> Any:
    """A JSON marker as a flat mapping with lower-case keys, or as its one value."""
    with suppress(ValueError, RecursionError):
        if text[:1] in ("{", "[", '"'):
            value = json.loads(text)
            value = value[0] if isinstance(value, list) and len(value) == 1 else value
            return _flattened(value) if isinstance(value, dict) else value
    return text


def _flattened(mapping: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in mapping.items():
        flat |= _flattened(value) if isinstance(value, dict) else {key.casefold(): value}
    return flat


def _is_markers(stream: Stream) -> bool:
    kind = _text(stream["info"], "type").casefold()
    is_named = kind.startswith(("marker", "event", "trig", "stim", "tag"))
    is_one = _is_text(stream) or stream["time_series"].shape[1] == 1
    return is_named or (is_one and not _rate(stream))


def _is_text(stream: Stream) -> bool:
    return isinstance(stream["time_series"], list)


def _rate(stream: Stream) -> float:
    return float(_text(stream["info"], "nominal_srate"))


def _name(stream: Stream) -> str:
    return _text(stream["info"], "name") or "without a name"


def _text(parent: dict[str, Any], key: str) -> str:
    value = next(iter(parent.get(key, [])), None)
    return value.strip() if isinstance(value, str) else ""


def _element(parent: dict[str, Any], key: str) -> dict[str, Any]:
    value = next(iter(parent.get(key, [])), None)
    return value if isinstance(value, dict) else {}
