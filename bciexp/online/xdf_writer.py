"""Write the samples and the markers of a live session to an XDF file."""

import struct
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from bciexp.data.formats.xdf import FILE_HEADER_TAG, FOOTER_TAG, SAMPLES_TAG, STREAM_HEADER_TAG
from bciexp.data.lsl_streams import StreamChannel
from bciexp.dsp import Array

_EEG_STREAM_ID = 1
_MARKER_STREAM_ID = 2
_TIMESTAMP_BYTES = 8  # a stored sample is: the size of its timestamp, the timestamp, the values


class XdfWriter:
    """Appends an EEG stream and a marker stream to a new file. Failures raise `OSError`.

    The file is valid after every chunk, so a session that is killed loses nothing that was written.
    """

    def __init__(self, path: Path) -> None:
        self._file = path.open("xb", buffering=0)
        self._n_samples_by_stream: dict[int, int] = {}
        self._file.write(b"XDF:")
        self._write_chunk(FILE_HEADER_TAG, _xml(_element("info", version="1.0")))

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
                self._write_chunk(FOOTER_TAG, struct.pack("<I", stream_id) + footer)

    def _begin_stream(self, stream_id: int, info: Element) -> None:
        self._write_chunk(STREAM_HEADER_TAG, struct.pack("<I", stream_id) + _xml(info))
        self._n_samples_by_stream[stream_id] = 0

    def _add_rows(self, stream_id: int, n_samples: int, rows: bytes) -> None:
        prefix = struct.pack("<I", stream_id) + _encoded_count(n_samples)
        self._write_chunk(SAMPLES_TAG, prefix + rows)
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
