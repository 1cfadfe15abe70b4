"""A live session: from timestamped chunks and markers to decisions. It knows nothing of LSL."""

import logging
from collections.abc import Collection, Iterable
from itertools import pairwise

from bciexp.dsp import Array
from bciexp.dsp.stretches import stretches_of
from bciexp.errors import listing
from bciexp.io.events import code_key
from bciexp.online.clock import SampleClock
from bciexp.online.faults import NO_NUMBERS, are_numbers
from bciexp.online.intake import Intake
from bciexp.online.recorder import Recorder
from bciexp.online.stream import Decision, Stream

_log = logging.getLogger("bciexp")
STALE_S = 2.0
"""No command is given on samples that come so much later than usual."""
_RATE_SLACK, _MOST_WAITING, _MOST_CODES = 0.05, 1000, 20


class Trouble:
    """Tells of each kind of trouble once, and of its end."""

    def __init__(self) -> None:
        self._told: set[str] = set()

    def tell(self, kind: str, message: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            _log.warning(message)

    def end(self) -> None:
        if self._told:
            self._told.clear()
            _log.info("The signal is good.")


class Session:
    """``cues`` are the codes of the markers to decide after; None if the stream is not cued."""

    def __init__(
        self,
        stream: Stream,
        cues: Collection[str] | None,
        gap_s: float,
        recorder: Recorder | None,
        trouble: Trouble,
    ) -> None:
        self._stream, self._cues, self._gap_s = stream, cues, gap_s
        self._recorder, self._trouble = recorder, trouble
        self._markers: list[tuple[float, str]] = []
        self._other_codes: set[str] = set()
        self.n_samples = 0

    def connect(self, intake: Intake) -> None:
        """It comes first, and again whenever the sender has come back."""
        self._intake, self._clock = intake, SampleClock(intake.sfreq, self._gap_s)
        self._is_broken, self._doubts_rate = True, False

    def mark(self, markers: Iterable[tuple[float, str]]) -> None:
        """Each waits for the samples of its time."""
        self._markers = [*self._markers, *markers][-_MOST_WAITING:]

    def take(self, samples: Array, times: Array, now: float) -> list[Decision]:
        """The connection's ``samples`` (n_channels, n_samples), with ``times`` (n_samples,)."""
        samples, gaps = self._intake(samples), self._clock.gaps(times)
        is_usable, decisions = are_numbers(samples[self._intake.needed]), []
        starts = {0, *gaps, *(part.start for part in stretches_of(is_usable))}
        for start, stop in pairwise([*sorted(starts), len(times)]):
            if start in gaps and not self._is_broken:
                hint = " (if it is only jitter, raise --gap)" if gaps[start] > self._gap_s else ""
                self._break("gap", f"the stream has a gap of {gaps[start]:.3g} s{hint}")
            if is_usable[start]:
                decisions += self._decided(samples[:, start:stop], times[start:stop], now)
            else:
                self._break(NO_NUMBERS, NO_NUMBERS)
        self._check_rate()
        return decisions

    def _break(self, kind: str, cause: str) -> None:
        self._is_broken = True
        self._trouble.tell(kind, f"{cause}. No command until a whole window is good again")

    def _decided(self, samples: Array, times: Array, now: float) -> list[Decision]:
        if self._is_broken:
            self._stream.restart()
        if self._recorder:
            self._recorder.add(samples, times[0], after_gap=self._is_broken)
        self._clock.add(times, after_gap=self._is_broken)
        self._is_broken, self.n_samples = False, self.n_samples + len(times)
        decisions = self._stream.push(samples, self._due_cues())
        if fault := self._stream.fault:
            self._trouble.tell(fault, f"{fault}. No command until a whole window is good again")
        delay = now - times[-1] - self._clock.usual_delay(now)
        oldest = self.n_samples / self._intake.sfreq + delay - STALE_S
        if any(own.time_s < oldest for own in decisions):
            self._trouble.tell(
                "late", f"samples come over {STALE_S:g} s late, so they give no command"
            )
            return [own._replace(command=None) if own.time_s < oldest else own for own in decisions]
        if decisions and not fault:
            self._trouble.end()
        return decisions

    def _due_cues(self) -> list[float]:
        """In seconds of the stream. All markers that are due are recorded."""
        latest, cues = self._clock.latest, []
        due = [own for own in self._markers if own[0] <= latest]
        self._markers = [own for own in self._markers if own[0] > latest]
        for time, code in due:
            if (ago := self._clock.samples_ago(time)) is None:
                cause = (
                    "a marker falls in a gap, came far too late, or has another clock than the EEG"
                )
                self._trouble.tell("marker", f"{cause}. It is left out")
                continue
            if self._recorder:
                self._recorder.mark(code, ago)
            if self._is_cue(code):
                cues.append((self.n_samples - ago) / self._intake.sfreq)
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
        stated, rate = self._intake.sfreq, self._clock.true_rate()
        if rate and abs(rate / stated - 1) > _RATE_SLACK and not self._doubts_rate:
            self._doubts_rate = True
            _log.warning(
                f"the stream says that it is at {stated:g} Hz, but its timestamps run at about "
                f"{rate:.0f} Hz. Samples are lost or its rate is wrong, and so are these decisions"
            )
