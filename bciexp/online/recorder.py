"""Recording a live session to an XDF file, so that `bciexp replay` can repeat its decisions.

A `LiveSession` hands the recorder exactly the samples and markers that it hands to its stream.
"""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bciexp.data.formats.xdf_writer import XdfWriter
from bciexp.dsp import Array
from bciexp.errors import BciexpError
from bciexp.online.channel_map import ChannelMap

_log = logging.getLogger("bciexp")
_SHORTEST_GAP_S = 0.1  # so that no reader takes a gap for jitter


class Recorder:
    """Writes a session to a new file. If writing fails, the file ends there and decoding goes on.

    The file's timestamps are evenly spaced except at gaps, so a reader finds the session's gaps and
    no others.
    """

    def __init__(self, path: Path) -> None:
        if path.suffix.lower() != ".xdf":
            raise BciexpError(f"--record writes XDF. Give it a name such as {path.stem}.xdf")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._writer: XdfWriter | None = XdfWriter(path)
        except FileExistsError as error:
            cause = f"{error.filename} is already there, and a recording never replaces anything"
            raise BciexpError(f"{cause}. Choose another --record") from None
        except OSError as error:
            cause = f"cannot record to {path}: {error.strerror}"
            raise BciexpError(f"{cause}. Choose another --record") from None
        self._path = path
        self._sfreq = 0.0
        self._gap_end = 0.0  # the timestamp of the first sample since the last gap
        self._n_since_gap = 0
        self.is_empty = True

    def begin(self, name: str, channel_map: ChannelMap) -> None:
        """Write the description of the stream, before its first sample."""
        self._sfreq = channel_map.sfreq
        self._write(lambda writer: writer.begin(name, channel_map.channels, channel_map.sfreq))

    def add(self, samples: Array, time: float, *, after_gap: bool) -> None:
        """Write samples (n_channels, n_samples), the first of which has the timestamp ``time``."""
        if after_gap:
            earliest = self._time_of(self._n_since_gap + 2) + _SHORTEST_GAP_S
            self._gap_end = time if self.is_empty else max(time, earliest)
            self._n_since_gap = 0
        times = self._gap_end + (self._n_since_gap + np.arange(samples.shape[1])) / self._sfreq
        self._n_since_gap += len(times)
        self.is_empty = False
        self._write(lambda writer: writer.add_samples(samples, times))

    def mark(self, code: str, samples_ago: int) -> None:
        """Write a marker that lies so many samples before the next one."""
        time = self._time_of(self._n_since_gap - samples_ago)
        self._write(lambda writer: writer.add_marker(code, time))

    def close(self) -> None:
        """Finish the file, or remove it if no sample has come."""
        if self._writer:
            self._writer.close()
        if self.is_empty:
            self._path.unlink(missing_ok=True)

    def _time_of(self, sample_since_gap: int) -> float:
        return self._gap_end + sample_since_gap / self._sfreq

    def _write(self, write: Callable[[XdfWriter], None]) -> None:
        if self._writer is None:
            return
        try:
            write(self._writer)
        except OSError as error:
            _log.warning(f"{self._path} ends here ({error.strerror}). Decoding goes on without it")
            self._writer.close()
            self._writer = None
