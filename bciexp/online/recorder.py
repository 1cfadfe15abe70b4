"""Recording a live session, so that its replay repeats it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bciexp.data.xdf_writer import XdfWriter
from bciexp.dsp import Array
from bciexp.errors import BciexpError
from bciexp.online.channel_map import ChannelMap

_log = logging.getLogger("bciexp")
_SHORTEST_GAP_S = 0.1


class Recorder:
    """Its timestamps are evenly spaced but at gaps, so a reader finds the session's gaps only."""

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
        self._path, self._sfreq = path, 0.0
        self._start, self._count = 0.0, 0  # of the samples since the last gap
        self.is_empty = True

    def begin(self, name: str, channel_map: ChannelMap) -> None:
        self._sfreq = channel_map.sfreq
        with self._writing():
            if self._writer:
                self._writer.begin(name, channel_map.channels, channel_map.sfreq)

    def add(self, samples: Array, time: float, *, after_gap: bool) -> None:
        """``samples`` (n_channels, n_samples) of which the first has that ``time``."""
        if after_gap:
            earliest = self._time(self._count + 2) + _SHORTEST_GAP_S
            self._start, self._count = time if self.is_empty else max(time, earliest), 0
        times = self._start + (self._count + np.arange(samples.shape[1])) / self._sfreq
        self._count, self.is_empty = self._count + len(times), False
        with self._writing():
            if self._writer:
                self._writer.add_samples(samples, times)

    def mark(self, code: str, samples_ago: int) -> None:
        with self._writing():
            if self._writer:
                self._writer.add_marker(code, self._time(self._count - samples_ago))

    def close(self) -> None:
        if self._writer:
            self._writer.close()
        if self.is_empty:
            self._path.unlink(missing_ok=True)

    def _time(self, sample: int) -> float:
        return self._start + sample / self._sfreq

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            _log.warning(f"{self._path} ends here ({error.strerror}). Decoding goes on without it")
            assert self._writer is not None
            self._writer.close()
            self._writer = None
