"""Decoding an LSL stream, for as long as it takes and whatever becomes of its sender."""

import json
import logging
import math
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from bciexp.data.units import Unit
from bciexp.errors import DataError, counted, listing
from bciexp.online.channel_map import ChannelMap
from bciexp.online.lsl import Inlet, Lost, library, marker_outlet, named
from bciexp.online.recorder import Recorder
from bciexp.online.rule import Rule
from bciexp.online.scorer import Streamable
from bciexp.online.session import Session, WarnOnce
from bciexp.online.stream import Decision, Stream

_log = logging.getLogger("bciexp")
_SILENT_S = 2.0
_PULL_S = 0.1  # the longest wait for samples
_SEARCH_S = 0.5  # between two searches for streams
_MARKERS_LAG_S = 3.0  # by which a search may find a sender's markers later than its signals


@dataclass(frozen=True, kw_only=True)
class LiveSettings:
    """Where the samples come from.

    Attributes
    ----------
    channels, unit : in place of what the stream says
    markers : the name of a stream of markers
    cues : the codes among those that a cued stream decides after
    gap_s : the longest jump of the timestamps that is no gap
    wait_s : how long without a sample ends the session
    """

    name: str
    channels: Sequence[str] | None
    unit: Unit | None
    markers: str | None
    cues: Collection[str]
    gap_s: float
    wait_s: float


class Publisher:
    """``<name>-decisions`` has each decision as JSON, and ``<name>-commands`` each command."""

    def __init__(self, name: str, classes: Sequence[str]) -> None:
        self.names, self._classes = (f"{name}-decisions", f"{name}-commands"), classes
        self._decisions, self._commands = map(marker_outlet, self.names)

    def __call__(self, decision: Decision) -> None:
        if decision.command is not None:
            self._commands.push_sample([decision.command])
        values = decision._asdict()
        for key in ("scores", "evidence"):
            pairs = zip(self._classes, values[key].tolist(), strict=True)
            values[key] = {name: value if math.isfinite(value) else None for name, value in pairs}
        self._decisions.push_sample([json.dumps(values, ensure_ascii=False)])


class Live:
    """Finds the streams, reconnects to them, and hands their samples to a `Session`.

    A stream that does not suit the model is an error at the first connection. Later it is passed
    over, until one comes that does.
    """

    def __init__(
        self, decoder: Streamable, rule: Rule, settings: LiveSettings, recorder: Recorder | None
    ) -> None:
        self._decoder, self._rule, self._settings, self._recorder = (
            decoder,
            rule,
            settings,
            recorder,
        )
        self._warnings = WarnOnce()
        self._inlet: Inlet | None = None
        self._markers: Inlet | None = None
        self._first_map: ChannelMap | None = None
        self._session: Session | None = None
        self._resolver = library().ContinuousResolver(forget_after=2.0)
        self._gone: set[str] = set()  # the resolver remembers them for a while
        self._last_search = self._last_sample = self._last_absent = time.monotonic()

    def run(self, decided: Callable[[Decision], None], stops: Collection[object]) -> None:
        """Until ``stops`` holds a request to stop, or the stream has been away for too long."""
        while (silent_s := time.monotonic() - self._last_sample) < self._settings.wait_s:
            if stops:
                return
            if time.monotonic() - self._last_search > _SEARCH_S:
                self._search(silent_s)
            if self._inlet is None:
                self._new_markers()  # only to learn whether their sender is gone
                time.sleep(_PULL_S)
                continue
            for decision in self._pull(self._inlet):
                decided(decision)
        if self._session is None or not self._session.n_samples:
            name, wait_s = self._settings.name, self._settings.wait_s
            raise DataError(
                f"no usable sample came from the stream {name} in {wait_s:g} s. Start its sender, "
                "and check its name. One on another machine needs --network, and an open firewall"
            )

    def _pull(self, inlet: Inlet) -> list[Decision]:
        assert self._session is not None
        try:
            samples, times = inlet.pull(_PULL_S)
        except Lost:
            self._inlet, self._last_absent = None, time.monotonic()
            self._gone.add(inlet.uid)
            self._warnings.warn(
                "away", f"the stream {inlet.name} has gone. No command until it is back"
            )
            return []
        self._session.mark(self._new_markers())
        if not len(times):
            return []
        self._last_sample = time.monotonic()
        return self._session.take(samples, times, library().local_clock())

    def _new_markers(self) -> list[tuple[float, str]]:
        if self._markers is None:
            return []
        try:
            return self._markers.markers()
        except Lost:
            self._gone.add(self._markers.uid)
            self._markers = None
            return []

    def _search(self, silent_s: float) -> None:
        self._last_search, settings = time.monotonic(), self._settings
        if self._inlet and silent_s > _SILENT_S:
            self._warnings.warn(
                "silent", f"the stream {settings.name} is silent. No command until it sends"
            )
        if self._inlet and silent_s < _SILENT_S and (self._markers or not settings.markers):
            return
        seen = self._resolver.results()
        self._gone &= {info.uid() for info in seen}
        seen = [info for info in seen if info.uid() not in self._gone]
        with suppress(Lost):
            # Markers first, as a player begins once its signals have a receiver.
            if settings.markers and not self._markers:
                self._markers = self._open_markers(settings.markers, seen)
            if self._inlet is None:
                found = self._single_stream(settings.name, seen, silent_s > _SILENT_S)
                if not self._awaits_markers(found):
                    self._connect(found)
            elif silent_s > _SILENT_S:  # a sender that hangs may have been started again
                others = [info for info in seen if info.uid() != self._inlet.uid]
                self._connect(self._single_stream(settings.name, others, warns_if_absent=False))

    def _awaits_markers(self, signals: Any) -> bool:
        """Whether to put off connecting to the ``signals``, as their markers may still appear."""
        if signals is None:
            self._last_absent = time.monotonic()
        is_missing = bool(self._settings.markers) and self._markers is None
        return is_missing and time.monotonic() - self._last_absent < _MARKERS_LAG_S

    def _open_markers(self, name: str, seen: Sequence[Any]) -> Inlet | None:
        if (
            found := self._single_stream(name, seen, warns_if_absent=self._inlet is not None)
        ) is None:
            return None
        (inlet := Inlet(found)).open()
        return inlet

    def _single_stream(self, name: str, seen: Sequence[Any], warns_if_absent: bool) -> Any:
        if len(found := named(seen, name)) > 1:
            hosts = listing(info.hostname() for info in found)
            cause = f"{len(found)} streams are named {name}, on {hosts}"
            self._warnings.warn("several", f"{cause}. Waiting until only one is left")
        elif not found and warns_if_absent:
            others = listing(sorted({info.name() for info in seen}))
            kind = "away" if name == self._settings.name else "markers"
            cause = f"no stream is named {name}, among {others or 'none'}"
            self._warnings.warn(kind, f"{cause}. Waiting for it; one elsewhere needs --network")
        return found[0] if len(found) == 1 else None

    def _connect(self, found: Any) -> None:
        if found is None:
            return
        settings, inlet = self._settings, Inlet(found)
        try:
            channel_map = ChannelMap.of(
                inlet, self._decoder.channels, settings.channels, settings.unit, self._first_map
            )
        except DataError as error:
            if self._first_map is None:
                raise
            self._gone.add(inlet.uid)
            self._warnings.warn(str(error), f"{error}. Waiting for one that suits")
            return
        if self._session is None:
            self._first_map, self._session = channel_map, self._new_session(inlet.name, channel_map)
        inlet.open()
        if self._inlet:
            self._gone.add(self._inlet.uid)
        self._session.connect(channel_map)
        self._inlet, self._last_sample = inlet, time.monotonic()
        rate = self._decoder.layout.sfreq
        resampled = "" if rate == inlet.sfreq else f", resampled to the model's {rate:g} Hz"
        count = counted(len(inlet.channels), "channel")
        _log.info(f"Reading {inlet.name}: {count} at {inlet.sfreq:g} Hz{resampled}.")

    def _new_session(self, name: str, channel_map: ChannelMap) -> Session:
        labels, settings = [channel.label for channel in channel_map.channels], self._settings
        stream = Stream(
            self._decoder, self._rule, labels, channel_map.sfreq, name=f"the stream {name}"
        )
        if self._recorder:
            self._recorder.begin(name, channel_map)
        cues = settings.cues if self._rule.cued else None
        return Session(stream, cues, settings.gap_s, self._recorder, self._warnings)
