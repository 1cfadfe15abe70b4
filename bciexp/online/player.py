"""Playing recordings as an LSL stream, in place of a headset."""

import logging
import time
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from bciexp.data.recording import Recording
from bciexp.errors import DataError
from bciexp.online.lsl import library, marker_outlet, signal_outlet

_log = logging.getLogger("bciexp")
_CHUNK_S = 1 / 32
_PAUSE_S = 1.0  # the shortest, at a gap and between runs
_LINGER_S = 2.0


def play(name: str, recordings: Iterable[tuple[object, Recording]], speed: float) -> float:
    """Wait for a receiver, play the recordings, and return the seconds of signal.

    Cues go to ``<name>-markers``. The timestamps are those of the signal at any ``speed``. They
    jump at a gap and between runs.
    """
    player, seconds = None, 0.0
    for run, recording in recordings:
        player = player or _Player(name, recording, speed)
        if (recording.sfreq, list(recording.channels)) != player.layout:
            raise DataError(
                f"{run} has other channels or another rate than the first. Play it alone"
            )
        _log.info(f"Playing {run}")
        player.play(recording)
        seconds += recording.signals.shape[1] / recording.sfreq
    time.sleep(_LINGER_S)  # a receiver loses what it has not yet read when the sender ends
    return seconds


class _Player:
    def __init__(self, name: str, first: Recording, speed: float) -> None:
        self.layout = first.sfreq, list(first.channels)
        self._markers: Any = marker_outlet(f"{name}-markers")
        self._signals: Any = signal_outlet(name, first.channels, first.sfreq)
        _log.info(f"Waiting for a receiver of {name}")
        while not self._signals.wait_for_consumers(0.2):
            pass
        self._speed, self._begun, self._played = speed, library().local_clock(), -_PAUSE_S

    def play(self, recording: Recording) -> None:
        sfreq, length = recording.sfreq, recording.signals.shape[1]
        pauses = {gap.sample: gap.n_missing / sfreq for gap in recording.reading.breaks}
        starts = {0, *pauses, *range(0, length, max(round(_CHUNK_S * sfreq), 1))}
        cues = sorted(zip(recording.cues, recording.labels, strict=True), reverse=True)
        for start, stop in pairwise([*sorted(starts), length]):
            if start in pauses or not start:
                self._played += max(pauses.get(start, 0), _PAUSE_S)
            times = self._begun + self._played + np.arange(stop - start) / sfreq
            self._played += (stop - start) / sfreq
            time.sleep(max(self._begun + self._played / self._speed - library().local_clock(), 0))
            while cues and cues[-1][0] < stop:
                cue, label = cues.pop()
                self._markers.push_sample([label or "cue"], times[0] + (cue - start) / sfreq)
            samples = np.array(recording.signals[:, start:stop].T, float, order="C")
            self._signals.push_chunk(samples, times.tolist())
