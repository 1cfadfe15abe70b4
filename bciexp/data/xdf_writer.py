"""Writing an XDF file as its samples come. It is whole after every chunk."""

import struct
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from bciexp.dsp import Array

_FILE_HEADER, _STREAM_HEADER, _SAMPLES, _FOOTER = 1, 2, 3, 6
_EEG, _MARKERS = 1, 2


class Channel(NamedTuple):
    label: str
    unit: str
    type: str


class XdfWriter:
    """One stream of signals, and one of markers once there is any. Raises `OSError`."""

    def __init__(self, path: Path) -> None:
        self._file, self._counts = path.open("xb", buffering=0), dict[int, int]()
        self._file.write(b"XDF:")
        self._write(_FILE_HEADER, _xml(_info(version="1.0")))

    def begin(self, name: str, channels: Sequence[Channel], sfreq: float) -> None:
        info = _stream(name, "EEG", len(channels), sfreq, "double64")
        listed = SubElement(SubElement(info, "desc"), "channels")
        listed.extend(_info("channel", **channel._asdict()) for channel in channels)
        self._begin(_EEG, info)

    def add_samples(self, samples: Array, times: Array) -> None:
        """``samples`` are (n_channels, n_samples), and ``times`` (n_samples,)."""
        rows = np.empty(
            len(times), [("size", "u1"), ("time", "<f8"), ("x", "<f8", (len(samples),))]
        )
        rows["size"], rows["time"], rows["x"] = 8, times, samples.T
        self._add(_EEG, len(rows), rows.tobytes())

    def add_marker(self, code: str, time: float) -> None:
        if _MARKERS not in self._counts:
            self._begin(_MARKERS, _stream("markers", "Markers", 1, 0, "string"))
        text = code.encode(errors="replace")
        self._add(
            _MARKERS, 1, struct.pack("<Bd", 8, time) + _variable_length_number(len(text)) + text
        )

    def close(self) -> None:
        with self._file, suppress(OSError):
            for stream, count in self._counts.items():
                self._write(_FOOTER, struct.pack("<I", stream) + _xml(_info(sample_count=count)))

    def _begin(self, stream: int, info: Element) -> None:
        self._write(_STREAM_HEADER, struct.pack("<I", stream) + _xml(info))
        self._counts[stream] = 0

    def _add(self, stream: int, count: int, rows: bytes) -> None:
        self._write(_SAMPLES, struct.pack("<I", stream) + _variable_length_number(count) + rows)
        self._counts[stream] += count

    def _write(self, tag: int, content: bytes) -> None:
        chunk = _variable_length_number(len(content) + 2) + struct.pack("<H", tag) + content
        start = self._file.tell()
        try:
            while chunk:
                chunk = chunk[self._file.write(chunk) :]
        except OSError:  # a full disk must not cost what is there
            self._file.truncate(start)
            self._file.seek(start)
            raise


def _stream(name: str, kind: str, count: int, sfreq: float, form: str) -> Element:
    return _info(
        name=name, type=kind, channel_count=count, nominal_srate=sfreq, channel_format=form
    )


def _info(tag: str = "info", /, **values: object) -> Element:
    element = Element(tag)
    for key, value in values.items():
        SubElement(element, key).text = "".join(filter(str.isprintable, str(value)))
    return element


def _xml(element: Element) -> bytes:
    return b'<?xml version="1.0"?>' + tostring(element, "unicode").encode()


def _variable_length_number(number: int) -> bytes:
    return struct.pack("<BI", 4, number)
