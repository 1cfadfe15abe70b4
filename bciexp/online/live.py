"""`bciexp live`: decoding a Lab Streaming Layer (LSL) stream, and reconnecting when it is lost.

`open_live` sets up the recorder, LSL and the outlets that publish the decisions. `Live.run` finds
the headset's stream, and passes its samples to a `LiveSession`, which decodes them. A `Rule` turns
class scores into commands. A *cued* rule decides only after the events of a marker stream.
"Stream" means an LSL stream here, except for the class `Stream`, which is the session's decoder.
"""

import json
import logging
import math
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bciexp.data.recording import VoltageUnit
from bciexp.errors import BciexpError, DataError, counted, listing
from bciexp.online.decoder import Decoder, require_rate
from bciexp.online.live_session import LiveSession, Recorder, WarnOnce
from bciexp.online.lsl import (
    ChannelMap,
    Inlet,
    SenderLost,
    configure,
    library,
    marker_outlet,
    named,
)
from bciexp.online.rule import Rule
from bciexp.online.stream import Decision, Stream

_log = logging.getLogger("bciexp")
_SILENT_S = 2.0  # a stream counts as silent after this long without a sample
_PULL_S = 0.1  # the longest wait for samples
_SEARCH_S = 0.5  # the interval between searches for streams
_MARKERS_LAG_S = 3.0  # how long to wait for the marker stream once the EEG stream is found


@dataclass(frozen=True, kw_only=True)
class LiveSettings:
    """Where the samples come from, and where the decisions go.

    Attributes
    ----------
    name : the name of the EEG stream
    channels, unit : override the channel names and unit in that stream's metadata
    markers : the name of a stream of markers
    event_column : the channel or the JSON key of a marker that holds its code
    cues : the marker codes that start a decision, if the rule is cued
    gap_s : a jump in the timestamps longer than this counts as lost samples
    wait_s : the session ends after this long without a sample
    publish : the prefix of the names of the output streams
    record : the XDF file to write
    network : whether to open LSL to the local network
    """

    name: str
    channels: Sequence[str] | None
    unit: VoltageUnit | None
    markers: str | None
    event_column: str | None = None
    cues: Collection[str]
    gap_s: float
    wait_s: float
    publish: str
    record: Path | None
    network: bool


@contextmanager
def open_live(decoder: Decoder, rule: Rule, settings: LiveSettings) -> Iterator["Live"]:
    """Prepare a live session, and close its recording afterwards."""
    if rule.cued and not settings.markers:
        raise BciexpError("this model decides after each cue. Name their stream with --markers")
    with closing(Recorder(settings.record)) if settings.record else nullcontext() as recorder:
        yield Live(decoder, rule, settings, recorder)


class Live:
    """Keeps a `LiveSession` connected to its streams, and publishes the decisions.

    A stream that does not suit the model is an error at the first connection. On a reconnection, it
    is skipped with a warning.

    Attributes
    ----------
    reach : a sentence that says whether other machines can find the streams
    published : the names of the two output streams
    """

    def __init__(
        self, decoder: Decoder, rule: Rule, settings: LiveSettings, recorder: Recorder | None
    ) -> None:
        self._decoder = decoder
        self._rule = rule
        self._settings = settings
        self._recorder = recorder
        self._warnings = WarnOnce()

        self.reach = configure(network=settings.network)
        self.published = f"{settings.publish}-decisions", f"{settings.publish}-commands"
        self._decision_outlet, self._command_outlet = map(marker_outlet, self.published)

        # `library()` is pylsl. The resolver lists a stream until 2 s after it was last seen.
        self._resolver = library().ContinuousResolver(forget_after=2.0)
        self._ignored_uids: set[str] = set()  # lost or rejected streams that may still be listed
        self._eeg_inlet: Inlet | None = None
        self._marker_inlet: Inlet | None = None
        self._first_channel_map: ChannelMap | None = None  # of the first connection
        self._session: LiveSession | None = None
        self._last_search = self._last_sample = self._last_eeg_absence = time.monotonic()

    def run(self, on_decision: Callable[[Decision], None], stops: Collection[object]) -> None:
        """Decode until the caller adds any item to ``stops``, or the stream times out."""
        settings = self._settings
        while self._silent_s() < settings.wait_s:
            if stops:
                return
            if time.monotonic() - self._last_search > _SEARCH_S:
                self._search()
            if self._eeg_inlet is None:
                self._pull_markers()  # only to learn whether their sender is gone
                time.sleep(_PULL_S)
                continue
            for decision in self._pull(self._eeg_inlet):
                self._publish(decision)
                on_decision(decision)
        if self._session is None or not self._session.n_samples:
            raise DataError(
                f"no usable sample came from the stream {settings.name} in {settings.wait_s:g} s. "
                "Start its sender, and check its name. One on another machine needs --network, and "
                "an open firewall"
            )

    def _silent_s(self) -> float:
        return time.monotonic() - self._last_sample

    def _publish(self, decision: Decision) -> None:
        """Send any command as its class, and the whole decision as JSON."""
        if decision.command is not None:
            self._command_outlet.push_sample([decision.command])
        values = decision._asdict()
        for key in ("scores", "evidence"):
            pairs = zip(self._decoder.classes, values[key].tolist(), strict=True)
            # JSON has no NaN or infinity, so these become null.
            values[key] = {name: value if math.isfinite(value) else None for name, value in pairs}
        self._decision_outlet.push_sample([json.dumps(values, ensure_ascii=False)])

    def _pull(self, inlet: Inlet) -> list[Decision]:
        """Pull the new samples and markers, and return the decisions that they complete."""
        assert self._session is not None
        try:
            samples, times = inlet.pull(_PULL_S)
        except SenderLost:
            self._eeg_inlet = None
            self._last_eeg_absence = time.monotonic()
            self._ignored_uids.add(inlet.uid)
            message = f"the stream {inlet.name} has gone. No command until it is back"
            self._warnings.warn("away", message)
            return []
        self._session.mark(self._pull_markers())
        if not len(times):
            return []
        self._last_sample = time.monotonic()
        return self._session.take(samples, times, library().local_clock())

    def _pull_markers(self) -> list[tuple[float, str]]:
        if self._marker_inlet is None:
            return []
        try:
            return self._marker_inlet.markers(self._settings.event_column)
        except SenderLost:
            self._ignored_uids.add(self._marker_inlet.uid)
            self._marker_inlet = None
            return []

    def _search(self) -> None:
        """Look for whichever stream is missing or silent, and connect to it."""
        self._last_search = time.monotonic()
        name = self._settings.name
        is_silent = self._silent_s() > _SILENT_S
        if self._eeg_inlet and is_silent:
            self._warnings.warn("silent", f"the stream {name} is silent. No command until it sends")
        elif self._eeg_inlet and not self._lacks_markers():
            return  # all is well
        present = self._present_streams()
        with suppress(SenderLost):  # the next search tries again
            # Connect markers first. A sender of recordings starts as soon as its EEG stream has a
            # receiver, and its first markers would be missed.
            if self._lacks_markers():
                self._connect_markers(present)
            if self._eeg_inlet is None:
                info = self._only_stream(name, present, warn_if_absent=is_silent)
                if info is None:
                    self._last_eeg_absence = time.monotonic()
                elif not self._awaits_markers():
                    self._connect_eeg(info)
            elif is_silent:  # the sender may have been restarted, as a new stream of that name
                others = [info for info in present if info.uid() != self._eeg_inlet.uid]
                if (info := self._only_stream(name, others, warn_if_absent=False)) is not None:
                    self._connect_eeg(info)

    def _present_streams(self) -> list[Any]:
        """Return pylsl's ``StreamInfo`` of each listed stream that is not ignored."""
        listed = self._resolver.results()
        self._ignored_uids &= {info.uid() for info in listed}  # forget those that have expired
        return [info for info in listed if info.uid() not in self._ignored_uids]

    def _lacks_markers(self) -> bool:
        return bool(self._settings.markers) and self._marker_inlet is None

    def _awaits_markers(self) -> bool:
        """Tell whether the EEG stream is so new that its marker stream may still appear."""
        return self._lacks_markers() and time.monotonic() - self._last_eeg_absence < _MARKERS_LAG_S

    def _only_stream(self, name: str, present: Sequence[Any], *, warn_if_absent: bool) -> Any:
        """Return the one stream of this name. Return None if there is none, or several."""
        matches = named(present, name)
        if len(matches) > 1:
            hosts = listing(info.hostname() for info in matches)
            cause = f"{len(matches)} streams are named {name}, on {hosts}"
            self._warnings.warn("several", f"{cause}. Waiting until only one is left")
        elif not matches and warn_if_absent:
            present_names = listing(sorted({info.name() for info in present}))
            topic = "away" if name == self._settings.name else "markers"
            cause = f"no stream is named {name}, among {present_names or 'none'}"
            self._warnings.warn(topic, f"{cause}. Waiting for it; one elsewhere needs --network")
        return matches[0] if len(matches) == 1 else None

    def _connect_markers(self, present: Sequence[Any]) -> None:
        assert self._settings.markers
        has_eeg_stream = self._eeg_inlet is not None
        info = self._only_stream(self._settings.markers, present, warn_if_absent=has_eeg_stream)
        if info is not None:
            inlet = Inlet(info)
            inlet.open()
            self._marker_inlet = inlet

    def _connect_eeg(self, info: Any) -> None:
        """Connect to an EEG stream, replacing any that is connected."""
        inlet = Inlet(info)
        try:
            channel_map = ChannelMap.of(
                inlet,
                self._decoder.channels,
                names=self._settings.channels,
                unit=self._settings.unit,
                first=self._first_channel_map,
            )
        except DataError as error:
            if self._first_channel_map is None:
                raise
            self._ignored_uids.add(inlet.uid)
            self._warnings.warn(str(error), f"{error}. Waiting for one that suits")
            return
        if self._session is None:
            self._session = self._new_session(inlet.name, channel_map)
            self._first_channel_map = channel_map
        inlet.open()
        if self._eeg_inlet:
            self._ignored_uids.add(self._eeg_inlet.uid)
        self._session.connect(channel_map)
        self._eeg_inlet = inlet
        self._last_sample = time.monotonic()
        sfreq = self._decoder.sfreq
        resampled = "" if sfreq == inlet.sfreq else f", resampled to the model's {sfreq:g} Hz"
        count = counted(len(inlet.channels), "channel")
        _log.info(f"Reading {inlet.name}: {count} at {inlet.sfreq:g} Hz{resampled}.")

    def _new_session(self, name: str, channel_map: ChannelMap) -> LiveSession:
        title = f"the stream {name}"
        require_rate(title, channel_map.sfreq, self._decoder)
        labels = [channel.label for channel in channel_map.channels]
        stream = Stream(
            self._decoder, self._rule, sfreq=channel_map.sfreq, channels=labels, name=title
        )
        if self._recorder:
            self._recorder.begin(name, channel_map)
        return LiveSession(
            stream,
            cues=self._settings.cues if self._rule.cued else None,
            gap_s=self._settings.gap_s,
            recorder=self._recorder,
            warnings=self._warnings,
        )
