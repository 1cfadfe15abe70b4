"""Write an XDF file as its samples come, so that `bciexp live` can record a session.

An XDF file is a sequence of chunks, each with its length and a tag that says what it is. The file
is whole after every chunk, so a session that is killed loses nothing that was written.
"""

import struct
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from bciexp.dsp import Array

# The tags of chunks.
_FILE_HEADER = 1
_STREAM_HEADER = 2
_SAMPLES = 3
_FOOTER = 6
# The ids of the two streams.
_EEG = 1
_MARKERS = 2
_TIMESTAMP_BYTES = 8  # each sample begins with this count, and then its timestamp


class StreamChannel(NamedTuple):
    """What the header of an LSL stream, and so an XDF file, says of one channel."""

    label: str
    unit: str
    type: str


class XdfWriter:
    """Writes one stream of signals, and one of markers once there is any. It raises `OSError`."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("xb", buffering=0)
        self._n_samples_by_stream: dict[int, int] = {}
        self._file.write(b"XDF:")
        self._write_chunk(_FILE_HEADER, _xml(_element("info", version="1.0")))

    def begin(self, name: str, channels: Sequence[StreamChannel], sfreq: float) -> None:
        """Describe the stream of signals. Call this once, before `add_samples`."""
        info = _element(
            "info",
            name=name,
            type="EEG",
            channel_count=len(channels),
            nominal_srate=sfreq,
            channel_format="double64",
        )
        channel_list = SubElement(SubElement(info, "desc"), "channels")
        channel_list.extend(_element("channel", **channel._asdict()) for channel in channels)
        self._begin_stream(_EEG, info)

    def add_samples(self, samples: Array, times: Array) -> None:
        """Append ``samples`` (n_channels, n_samples) with their ``times`` (n_samples,)."""
        layout = [("time_bytes", "u1"), ("time", "<f8"), ("values", "<f8", (len(samples),))]
        rows = np.empty(len(times), layout)
        rows["time_bytes"] = _TIMESTAMP_BYTES
        rows["time"] = times
        rows["values"] = samples.T
        self._add_rows(_EEG, len(rows), rows.tobytes())

    def add_marker(self, code: str, time: float) -> None:
        """Append a marker, at a time on the clock of the samples."""
        if _MARKERS not in self._n_samples_by_stream:
            info = _element(
                "info",
                name="markers",
                type="Markers",
                channel_count=1,
                nominal_srate=0,
                channel_format="string",
            )
            self._begin_stream(_MARKERS, info)
        text = code.encode(errors="replace")
        timestamp = struct.pack("<Bd", _TIMESTAMP_BYTES, time)
        self._add_rows(_MARKERS, 1, timestamp + _variable_length_number(len(text)) + text)

    def close(self) -> None:
        """Write the footers if there is room for them, and close the file."""
        with self._file, suppress(OSError):
            for stream, n_samples in self._n_samples_by_stream.items():
                footer = _xml(_element("info", sample_count=n_samples))
                self._write_chunk(_FOOTER, struct.pack("<I", stream) + footer)

    def _begin_stream(self, stream: int, info: Element) -> None:
        self._write_chunk(_STREAM_HEADER, struct.pack("<I", stream) + _xml(info))
        self._n_samples_by_stream[stream] = 0

    def _add_rows(self, stream: int, n_samples: int, rows: bytes) -> None:
        start = struct.pack("<I", stream) + _variable_length_number(n_samples)
        self._write_chunk(_SAMPLES, start + rows)
        self._n_samples_by_stream[stream] += n_samples

    def _write_chunk(self, tag: int, content: bytes) -> None:
        tagged = struct.pack("<H", tag) + content
        unwritten = _variable_length_number(len(tagged)) + tagged
        start = self._file.tell()
        try:
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        except OSError:  # on a full disk, half a chunk would spoil the file
            self._file.truncate(start)
            self._file.seek(start)
            raise


def _element(tag: str, /, **children: object) -> Element:
    element = Element(tag)
    for child, value in children.items():
        SubElement(element, child).text = "".join(filter(str.isprintable, str(value)))
    return element


def _xml(element: Element) -> bytes:
    return b'<?xml version="1.0"?>' + tostring(element, "unicode").encode()


def _variable_length_number(number: int) -> bytes:
    """Encode a number as XDF does: the count of its bytes, which is always 4 here, and then it."""
    return struct.pack("<BI", 4, number)
