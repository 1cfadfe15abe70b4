"""Handling the timestamps of a live session: finding gaps, placing markers, and detecting delays.

A `Stream` decodes samples, but knows no timestamps. `LiveSession` turns a connection's timestamped
chunks and markers into calls of the stream. A `Recorder` gets exactly what the stream gets, so that
`bciexp replay` can repeat the decisions.
"""

import logging
from collections import deque
from collections.abc import Callable, Collection, Iterable
from itertools import pairwise
from pathlib import Path

import numpy as np

from bciexp.data.event_codes import code_key
from bciexp.dsp import Array
from bciexp.dsp.arrays import stretches_of
from bciexp.errors import BciexpError, listing
from bciexp.online.lsl import ChannelMap
from bciexp.online.stream import Decision, Stream
from bciexp.online.windows import NO_NUMBERS, finite_samples
from bciexp.online.xdf_writer import XdfWriter

_log = logging.getLogger("bciexp")

_STALE_S = 2.0  # samples that arrive this much later than usual give no command
_RATE_TOLERANCE = 0.05  # the relative difference allowed between measured and nominal rate
_MOST_WAITING_MARKERS = 1000
_MOST_WARNED_CODES = 20  # the limit on warnings about unknown marker codes

_HISTORY_S = 10.0  # the history of timestamps that is kept, to place markers and measure the rate
_COMPARED_S = 1.0  # the history before a jump that is used to tell a gap from jitter
_USUAL_DELAY_S = 60  # the history over which the usual (smallest) delay is measured
_JITTER_FREE_S = 1e-5  # the most by which sample intervals without jitter may vary
_SMALLEST_JUMP = 0.6  # in sample intervals; a smaller excess cannot be a lost sample
_BACKWARDS_S = 0.5  # a longer step back means that the sender's clock was reset

_SHORTEST_GAP_S = 0.1  # recorded gaps are widened to this, so that no reader takes them for jitter


class WarnOnce:
    """Gives each kind of warning once, until `clear` says that the signal is good again."""

    def __init__(self) -> None:
        self._warned: set[str] = set()

    def warn(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            _log.warning(message)

    def clear(self) -> None:
        if self._warned:
            self._warned.clear()
            _log.info("The signal is good.")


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
        self._segment_start = 0.0  # the first timestamp of the current gap-free segment
        self._n_in_segment = 0
        self._is_empty = True

    def begin(self, name: str, channel_map: ChannelMap) -> None:
        """Write the description of the stream, before its first sample."""
        self._sfreq = channel_map.sfreq
        self._write(lambda writer: writer.begin(name, channel_map.channels, channel_map.sfreq))

    def add(self, samples: Array, time: float, *, after_gap: bool) -> None:
        """Write samples (n_channels, n_samples), the first of which has the timestamp ``time``."""
        if after_gap:  # start a new segment, at least two samples plus `_SHORTEST_GAP_S` later
            earliest = self._time_of(self._n_in_segment + 2) + _SHORTEST_GAP_S
            self._segment_start = time if self._is_empty else max(time, earliest)
            self._n_in_segment = 0
        indices = self._n_in_segment + np.arange(samples.shape[1])
        times = self._segment_start + indices / self._sfreq
        self._n_in_segment += len(times)
        self._is_empty = False
        self._write(lambda writer: writer.add_samples(samples, times))

    def mark(self, code: str, samples_ago: int) -> None:
        """Write a marker that lies ``samples_ago`` samples before the next sample."""
        time = self._time_of(self._n_in_segment - samples_ago)
        self._write(lambda writer: writer.add_marker(code, time))

    def close(self) -> None:
        """Finish the file, or remove it if no sample has come."""
        if self._writer:
            self._writer.close()
        if self._is_empty:
            self._path.unlink(missing_ok=True)

    def _time_of(self, index_in_segment: int) -> float:
        return self._segment_start + index_in_segment / self._sfreq

    def _write(self, write: Callable[[XdfWriter], None]) -> None:
        if self._writer is None:
            return
        try:
            write(self._writer)
        except OSError as error:
            _log.warning(f"{self._path} ends here ({error.strerror}). Decoding goes on without it")
            self._writer.close()
            self._writer = None


class LiveSession:
    """Feeds one `Stream` from one or more connections in turn, and warns of their faults.

    Parameters
    ----------
    cues : the marker codes that trigger a decision; None if the stream decides continuously
    gap_s : the longest jump of the timestamps that may still be jitter

    Attributes
    ----------
    n_samples : how many usable samples have come
    """

    def __init__(
        self,
        stream: Stream,
        *,
        cues: Collection[str] | None,
        gap_s: float,
        recorder: Recorder | None,
        warnings: WarnOnce,
    ) -> None:
        self._stream = stream
        self._cues = cues
        self._gap_s = gap_s
        self._recorder = recorder
        self._warnings = warnings
        self._waiting_markers: list[tuple[float, str]] = []
        self._warned_codes: set[str] = set()
        self.n_samples = 0

    def connect(self, channel_map: ChannelMap) -> None:
        """Begin a connection. Call this first, and again whenever the sender reconnects.

        ``channel_map`` reorders and scales this connection's channels to the session's.
        """
        self._channel_map = channel_map
        self._clock = _SampleClock(channel_map.sfreq, self._gap_s)
        self._is_after_gap = True
        self._has_warned_of_rate = False

    def mark(self, markers: Iterable[tuple[float, str]]) -> None:
        """Queue markers, each (timestamp, code), until the samples at their times arrive."""
        self._waiting_markers = [*self._waiting_markers, *markers][-_MOST_WAITING_MARKERS:]

    def take(self, samples: Array, times: Array, now: float) -> list[Decision]:
        """Decode a connection's samples (n_channels, n_samples), which have arrived at ``now``."""
        samples = self._channel_map(samples)
        is_usable = finite_samples(
            samples[self._channel_map.model_indices]
        )  # finite on the model's channels
        gaps = self._clock.gaps(times)
        # Split the chunk at each gap, and wherever it changes between finite and non-finite.
        starts = {0, *gaps, *(part.start for part in stretches_of(is_usable))}
        decisions = []
        for start, stop in pairwise([*sorted(starts), len(times)]):
            if start in gaps and not self._is_after_gap:
                hint = " (if it is only jitter, raise --gap)" if gaps[start] > self._gap_s else ""
                self._note_gap("gap", f"the stream has a gap of {gaps[start]:.3g} s{hint}")
            if is_usable[start]:
                decisions += self._decode(samples[:, start:stop], times[start:stop], now)
            else:
                self._note_gap(kind=NO_NUMBERS, cause=NO_NUMBERS)  # NaN counts as a gap
        self._check_rate()
        return decisions

    def _note_gap(self, kind: str, cause: str) -> None:
        self._is_after_gap = True
        self._warnings.warn(kind, f"{cause}. No command until a whole window is good again")

    def _decode(self, samples: Array, times: Array, now: float) -> list[Decision]:
        """Record and push usable samples that have no gap among them."""
        if self._is_after_gap:
            self._stream.restart()
        if self._recorder:
            self._recorder.add(samples, times[0], after_gap=self._is_after_gap)
        self._clock.add(times, after_gap=self._is_after_gap)
        self._is_after_gap = False
        self.n_samples += len(times)
        decisions = self._stream.push(samples, self._take_due_cues())
        if fault := self._stream.fault:  # a message, such as that the signal is flat
            self._warnings.warn(fault, f"{fault}. No command until a whole window is good again")

        # A decision's time is in *stream seconds*: the duration of the samples received until then.
        usual_delay = self._clock.record_arrival(now)
        late_by_s = now - times[-1] - usual_delay
        now_in_stream_s = self.n_samples / self._channel_map.sfreq + late_by_s
        stale_before_s = now_in_stream_s - _STALE_S
        if any(decision.time_s < stale_before_s for decision in decisions):
            message = f"samples come over {_STALE_S:g} s late, so they give no command"
            self._warnings.warn("late", message)
            return [
                decision._replace(command=None) if decision.time_s < stale_before_s else decision
                for decision in decisions
            ]
        if decisions and not fault:
            self._warnings.clear()
        return decisions

    def _take_due_cues(self) -> list[float]:
        """Record the markers whose samples have come, and return the cues in stream seconds."""
        latest = self._clock.latest
        due = [(time, code) for time, code in self._waiting_markers if time <= latest]
        self._waiting_markers = [marker for marker in self._waiting_markers if marker[0] > latest]
        cues = []
        for time, code in due:
            samples_ago = self._clock.samples_ago(time)
            if samples_ago is None:
                self._warnings.warn(
                    "marker",
                    "a marker falls in a gap, came far too late, or has another clock than the "
                    "EEG. It is left out",
                )
                continue
            if self._recorder:
                self._recorder.mark(code, samples_ago)
            if self._is_cue(code):
                cues.append((self.n_samples - samples_ago) / self._channel_map.sfreq)
        return cues

    def _is_cue(self, code: str) -> bool:
        """Tell whether to decide after a marker. Each other code gets one warning."""
        if self._cues is None:
            return False
        if code_key(code) in map(code_key, self._cues):
            return True
        if code not in self._warned_codes and len(self._warned_codes) < _MOST_WARNED_CODES:
            self._warned_codes.add(code)
            _log.warning(
                f"the marker {code!r} is no cue. Those are {listing(self._cues)}, or --events"
            )
        return False

    def _check_rate(self) -> None:
        stated = self._channel_map.sfreq
        measured = self._clock.measured_rate()
        is_wrong = measured and abs(measured / stated - 1) > _RATE_TOLERANCE
        if is_wrong and not self._has_warned_of_rate:
            self._has_warned_of_rate = True
            _log.warning(
                f"the stream says that it is at {stated:g} Hz, but its timestamps run at about "
                f"{measured:.0f} Hz. Samples are lost or its rate is wrong, and so are these "
                "decisions"
            )


class _SampleClock:
    """Follows the timestamps of one connection."""

    def __init__(self, sfreq: float, gap_s: float) -> None:
        self._sfreq = sfreq
        self._gap_s = gap_s
        self._times = np.empty(0)  # the latest timestamps since the last gap
        # For each recent second of the local clock: that second, and its smallest delay.
        self._delays: deque[tuple[int, float]] = deque(maxlen=_USUAL_DELAY_S)

    @property
    def latest(self) -> float:
        return float(self._times[-1]) if len(self._times) else -np.inf

    def gaps(self, times: Array) -> dict[int, float]:
        """Find gaps in new timestamps, as {index of the sample after the gap: seconds lost}."""
        n_compared = round(_COMPARED_S * self._sfreq)
        history = self._times[-n_compared - 1 :]
        # By how much each interval between two samples is longer than it should be.
        excess = np.diff(np.concatenate([history, times])) - 1 / self._sfreq
        gaps = {}
        for jump in np.flatnonzero(excess > _SMALLEST_JUMP / self._sfreq).tolist():
            index_after_jump = jump + 1 - len(history)  # in `times`
            if index_after_jump < 0:  # an earlier call has handled this jump
                continue
            preceding_excess = excess[max(jump - n_compared, 0) : jump]
            is_jitter_free = (
                len(preceding_excess) == n_compared and np.ptp(preceding_excess) < _JITTER_FREE_S
            )
            if is_jitter_free:  # then even a small jump is a gap
                gaps[index_after_jump] = float(excess[jump])
                continue
            # A sender that stamps samples in bursts gives short intervals and then a jump, with no
            # loss. So reduce the jump by the largest summed shortfall of the preceding intervals.
            shortfall = -np.cumsum(preceding_excess[::-1]).min(initial=0)
            if (lost_s := excess[jump] - shortfall) > self._gap_s:
                gaps[index_after_jump] = float(lost_s)
        new_excess = excess[max(len(history) - 1, 0) :]
        if (new_excess < -_BACKWARDS_S).any():  # the clock was reset, so old delays are void
            self._delays.clear()
        return gaps

    def add(self, times: Array, *, after_gap: bool) -> None:
        """Append gap-free timestamps to the history, which restarts after a gap."""
        kept = self._times[:0] if after_gap else self._times[-round(_HISTORY_S * self._sfreq) :]
        self._times = np.concatenate([kept, times])

    def samples_ago(self, time: float) -> int | None:
        """Count the samples from ``time`` to the next sample; None if it precedes the history."""
        if len(self._times) < 2:
            return None
        # Fit a line to the timestamps to remove their jitter, and invert it to get the index.
        slope, offset = np.polyfit(np.arange(len(self._times)), self._times - self._times[0], 1)
        index = round((time - self._times[0] - offset) / slope) if slope > 0 else -1
        return len(self._times) - index if index >= 0 else None

    def measured_rate(self) -> float | None:
        """Return the rate at which the timestamps run; None until there are enough of them."""
        if len(self._times) > _HISTORY_S * self._sfreq and self._times[-1] > self._times[0]:
            return float((len(self._times) - 1) / (self._times[-1] - self._times[0]))
        return None

    def record_arrival(self, now: float) -> float:
        """Note that the latest chunk came at ``now``. Return the usual (smallest) earlier delay.

        A delay is the time from a timestamp to its arrival. The sender's clock may have any offset,
        so only the excess over the usual delay shows that a sample is late.
        """
        usual = min((delay for _, delay in self._delays), default=np.inf)
        second = int(now)
        delay = now - self.latest
        if self._delays and self._delays[-1][0] == second:
            delay = min(delay, self._delays.pop()[1])
        self._delays.append((second, delay))
        return usual
