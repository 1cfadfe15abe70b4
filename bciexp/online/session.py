"""A live session: from timestamped chunks and markers to decisions. It knows nothing of LSL."""

import logging
from collections.abc import Collection, Iterable
from itertools import pairwise

from bciexp.data.events import code_key
from bciexp.dsp import Array
from bciexp.dsp.stretches import stretches_of
from bciexp.errors import listing
from bciexp.online.channel_map import ChannelMap
from bciexp.online.clock import SampleClock
from bciexp.online.faults import NO_NUMBERS, are_numbers
from bciexp.online.recorder import Recorder
from bciexp.online.stream import Decision, Stream

_log = logging.getLogger("bciexp")
STALE_S = 2.0
"""No command is given on samples that come so much later than usual."""
_RATE_SLACK = 0.05  # the share by which the true rate may differ from the stated one
_MOST_WAITING = 1000  # markers
_MOST_CODES = 20  # of markers that are no cues, and get a warning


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


class Session:
    """``cues`` are the codes of the markers to decide after; None if the stream is not cued."""

    def __init__(
        self,
        stream: Stream,
        cues: Collection[str] | None,
        gap_s: float,
        recorder: Recorder | None,
        warnings: WarnOnce,
    ) -> None:
        self._stream, self._cues, self._gap_s = stream, cues, gap_s
        self._recorder, self._warnings = recorder, warnings
        self._markers: list[tuple[float, str]] = []
        self._other_codes: set[str] = set()
        self.n_samples = 0

    def connect(self, channel_map: ChannelMap) -> None:
        """Call it first, and again whenever the sender has come back."""
        self._channel_map, self._clock = channel_map, SampleClock(channel_map.sfreq, self._gap_s)
        self._follows_gap, self._has_warned_of_rate = True, False

    def mark(self, markers: Iterable[tuple[float, str]]) -> None:
        """Keep the markers' times and codes until the samples of those times have come."""
        self._markers = [*self._markers, *markers][-_MOST_WAITING:]

    def take(self, samples: Array, times: Array, now: float) -> list[Decision]:
        """The connection's ``samples`` (n_channels, n_samples), with ``times`` (n_samples,)."""
        samples, gaps = self._channel_map(samples), self._clock.gaps(times)
        is_usable, decisions = are_numbers(samples[self._channel_map.needed]), []
        starts = {0, *gaps, *(part.start for part in stretches_of(is_usable))}
        for start, stop in pairwise([*sorted(starts), len(times)]):
            if start in gaps and not self._follows_gap:
                hint = " (if it is only jitter, raise --gap)" if gaps[start] > self._gap_s else ""
                self._note_gap("gap", f"the stream has a gap of {gaps[start]:.3g} s{hint}")
            if is_usable[start]:
                decisions += self._decided(samples[:, start:stop], times[start:stop], now)
            else:
                self._note_gap(NO_NUMBERS, NO_NUMBERS)
        self._check_rate()
        return decisions

    def _note_gap(self, kind: str, cause: str) -> None:
        self._follows_gap = True
        self._warnings.warn(kind, f"{cause}. No command until a whole window is good again")

    def _decided(self, samples: Array, times: Array, now: float) -> list[Decision]:
        if self._follows_gap:
            self._stream.restart()
        if self._recorder:
            self._recorder.add(samples, times[0], after_gap=self._follows_gap)
        self._clock.add(times, after_gap=self._follows_gap)
        self._follows_gap, self.n_samples = False, self.n_samples + len(times)
        decisions = self._stream.push(samples, self._due_cues())
        if fault := self._stream.fault:
            self._warnings.warn(fault, f"{fault}. No command until a whole window is good again")
        delay = now - times[-1] - self._clock.usual_delay(now)
        oldest = self.n_samples / self._channel_map.sfreq + delay - STALE_S
        if any(decision.time_s < oldest for decision in decisions):
            self._warnings.warn(
                "late", f"samples come over {STALE_S:g} s late, so they give no command"
            )
            return [
                decision._replace(command=None) if decision.time_s < oldest else decision
                for decision in decisions
            ]
        if decisions and not fault:
            self._warnings.clear()
        return decisions

    def _due_cues(self) -> list[float]:
        """The cues whose samples have come, in seconds of the stream. It records all markers."""
        latest, cues = self._clock.latest, []
        due = [marker for marker in self._markers if marker[0] <= latest]
        self._markers = [marker for marker in self._markers if marker[0] > latest]
        for time, code in due:
            if (ago := self._clock.samples_ago(time)) is None:
                cause = (
                    "a marker falls in a gap, came far too late, or has another clock than the EEG"
                )
                self._warnings.warn("marker", f"{cause}. It is left out")
                continue
            if self._recorder:
                self._recorder.mark(code, ago)
            if self._is_cue(code):
                cues.append((self.n_samples - ago) / self._channel_map.sfreq)
        return cues

    def _is_cue(self, code: str) -> bool:
        if self._cues is None:
            return False
        if code_key(code) in map(code_key, self._cues):
            return True
        if code not in self._other_codes and len(self._other_codes) < _MOST_CODES:
            self._other_codes.add(code)
            _log.warning(
                f"the marker {code!r} is no cue. Those are {listing(self._cues)}, or --events"
            )
        return False

    def _check_rate(self) -> None:
        stated, rate = self._channel_map.sfreq, self._clock.true_rate()
        if rate and abs(rate / stated - 1) > _RATE_SLACK and not self._has_warned_of_rate:
            self._has_warned_of_rate = True
            _log.warning(
                f"the stream says that it is at {stated:g} Hz, but its timestamps run at about "
                f"{rate:.0f} Hz. Samples are lost or its rate is wrong, and so are these decisions"
            )
