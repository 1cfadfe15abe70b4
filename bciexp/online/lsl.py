"""The Lab Streaming Layer (LSL), through pylsl: receiving streams, and sending them.

`live.py` reads a headset through an `Inlet`, whose `ChannelMap` brings the channels into one fixed
order and unit. `play` sends recordings in place of a headset. LSL has no authentication, so
`configure` keeps it to this machine unless the user asks for the network.
"""

import logging
import os
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np

from bciexp.data.electrodes import channel_index
from bciexp.data.lsl_streams import MarkerReader, StreamChannel, marker_code
from bciexp.data.recording import MICROVOLTS, Recording, VoltageUnit
from bciexp.dsp import Array
from bciexp.errors import DataError, InstallError, cause_of, listing
from bciexp.online.decoder import matched_channels

_log = logging.getLogger("bciexp")

_QUIET = "[log]\nlevel = -3\n"  # a liblsl configuration that logs only fatal errors
# A liblsl configuration that restricts stream discovery to the loopback interface. liblsl has no
# setting that restricts an outlet's data ports.
_THIS_MACHINE = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
Interfaces = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
"""
_CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")
_CONNECT_S = 5.0  # the timeout for connecting
_MOST_SAMPLES = 16384  # in one pull

_CHUNK_S = 1 / 32  # the duration of each chunk that `play` sends
_SHORTEST_PAUSE_S = 1.0  # the shortest pause that `play` makes at a gap and between runs
_LINGER_S = 2.0  # the wait after the last chunk, as unread samples are lost when a sender exits

_NO_UNIT = ("", "none", "n/a", "unknown")


class SenderLost(Exception):
    """The sender of a stream has gone."""


@cache
def library() -> Any:
    """Import pylsl, which is an optional dependency."""
    try:
        import pylsl
    except (ImportError, OSError, RuntimeError) as error:  # the last if liblsl is missing
        raise InstallError(
            f"LSL cannot be loaded ({cause_of(error)}). Install it with the extra `live`: "
            "pip install '.[live]'"
        ) from None
    return pylsl


def configure(*, network: bool) -> str:
    """Restrict LSL to this machine, unless ``network``. Call it before LSL's first use.

    Return a sentence that tells the user who can reach the streams.
    """
    if not network:
        library().set_config_content(_QUIET + _THIS_MACHINE)
        return "LSL looks for streams, and announces them, on this machine only (see --network)."
    # set_config_content would override the user's own configuration file.
    has_file = any(Path(path).expanduser().exists() for path in _CONFIG_FILES)
    if not (has_file or "LSLAPICFG" in os.environ):
        library().set_config_content(_QUIET)
    return (
        "LSL has no authentication: anyone on this network can read these streams, and can send "
        "one of the same name."
    )


def named(streams: Sequence[Any], name: str) -> list[Any]:
    """Return the streams with this name. If none matches exactly, ignore the letter case."""
    # Match here rather than in an LSL query, where quotes in a name would be syntax.
    exact = [info for info in streams if info.name() == name]
    return exact or [info for info in streams if info.name().casefold() == name.casefold()]


class Inlet:
    """A connection to a stream that a search has found. Every method may raise `SenderLost`.

    Its timestamps are converted to this machine's clock.
    """

    def __init__(self, stream_info: Any) -> None:
        lsl = library()
        # A sender that comes back may have other channels, so it is never reconnected silently.
        self._inlet = lsl.StreamInlet(stream_info, recover=False, as_numpy=True)
        try:
            info = self._inlet.info(_CONNECT_S)
            self._clock_offset = self._inlet.time_correction(_CONNECT_S)
        except RuntimeError as error:  # pylsl's errors for a loss and for a timeout
            raise SenderLost from error
        self.name = info.name()
        self.uid = info.uid()
        self.sfreq = float(info.nominal_srate())
        self.is_text = info.channel_format() == lsl.cf_string
        self.channels = _channels_of(info)
        self._marker_reader = MarkerReader(self.name, self.channels, self.sfreq)

    def open(self) -> None:
        """Start to receive samples."""
        try:
            self._inlet.open_stream(_CONNECT_S)
        except RuntimeError as error:
            raise SenderLost from error

    def pull(self, wait_s: float) -> tuple[Array, Array]:
        """Return the samples (n_channels, n_samples) that have come, and their timestamps.

        If there are none yet, it waits up to ``wait_s`` for the first.
        """
        try:
            samples, times = self._inlet.pull_chunk(wait_s, _MOST_SAMPLES, min_samples=1)
        except RuntimeError as error:
            raise SenderLost from error
        with suppress(RuntimeError):  # keep the last offset if no new estimate is ready
            self._clock_offset = self._inlet.time_correction(0.0)
        by_channel = np.reshape(samples, (len(times), len(self.channels))).T
        return by_channel, np.add(times, self._clock_offset)

    def markers(self, event_column: str | None = None) -> list[tuple[float, str]]:
        """Return the time and the code of each marker that has come."""
        values, times = self.pull(0.0)
        markers = self._marker_reader.markers(values.T, times)
        return [(time, marker_code(fields, event_column)) for time, fields in markers]


def _channels_of(info: Any) -> list[StreamChannel]:
    """Read the channels from a stream's description. If it is incomplete, all are unnamed."""
    channels = []
    node = info.desc().child("channels").child("channel")
    while not node.empty():
        label = node.child_value("label") or node.child_value("name")
        unit = node.child_value("unit")
        channels.append(StreamChannel(label.strip(), unit, node.child_value("type")))
        node = node.next_sibling("channel")
    count = info.channel_count()
    return channels if len(channels) == count else [StreamChannel("", "", "")] * count


def marker_outlet(name: str) -> Any:
    """Open a stream that sends texts."""
    lsl = library()
    # One channel, at a rate of 0, which means irregular. The last argument is the source id.
    return lsl.StreamOutlet(lsl.StreamInfo(name, "Markers", 1, 0, "string", f"bciexp {name}"))


def play(name: str, recordings: Iterable[tuple[object, Recording]], speed: float) -> float:
    """Stream each (run name, recording) once a receiver connects. Return the seconds of EEG sent.

    Cues go to the stream ``<name>-markers``. ``speed`` changes how fast samples are sent, but not
    their timestamps, which follow the recording's rate and jump at a gap and between runs.
    """
    player = None
    seconds = 0.0
    for run, recording in recordings:
        player = player or _Player(name, recording, speed)
        if (recording.sfreq, list(recording.channels)) != (player.sfreq, player.channels):
            raise DataError(
                f"{run} has other channels or another rate than the first. Play it alone"
            )
        _log.info(f"Playing {run}")
        player.play(recording)
        seconds += recording.signals.shape[1] / recording.sfreq
    time.sleep(_LINGER_S)
    return seconds


class _Player:
    """Sends recordings that have the channels and the rate of the ``first``."""

    def __init__(self, name: str, first: Recording, speed: float) -> None:
        self.sfreq = first.sfreq
        self.channels = list(first.channels)
        self._speed = speed
        self._marker_outlet = marker_outlet(f"{name}-markers")
        info = library().StreamInfo(
            name, "EEG", len(self.channels), self.sfreq, "double64", f"bciexp {name}"
        )
        info.set_channel_labels(self.channels)
        info.set_channel_types("EEG")
        info.set_channel_units("microvolts")
        self._eeg_outlet = library().StreamOutlet(info)
        _log.info(f"Waiting for a receiver of {name}")
        while not self._eeg_outlet.wait_for_consumers(0.2):
            pass
        self._start_time = library().local_clock()
        self._played_s = -_SHORTEST_PAUSE_S  # so that the first run's pause ends at 0

    def play(self, recording: Recording) -> None:
        sfreq = self.sfreq
        n_samples = recording.signals.shape[1]
        # Sample index -> seconds to pause before it: at the run's start, and after each gap.
        pauses = {0: 0.0} | {gap.sample: gap.n_missing / sfreq for gap in recording.reading.breaks}
        chunk_length = max(round(_CHUNK_S * sfreq), 1)
        chunk_starts = {*pauses, *range(0, n_samples, chunk_length)}
        # Latest first, so that `pop` gives the next cue.
        unsent_cues = sorted(zip(recording.cues, recording.labels, strict=True), reverse=True)
        for start, stop in pairwise([*sorted(chunk_starts), n_samples]):
            if start in pauses:
                self._played_s += max(pauses[start], _SHORTEST_PAUSE_S)
            times = self._start_time + self._played_s + np.arange(stop - start) / sfreq
            self._played_s += (stop - start) / sfreq
            due_time = self._start_time + self._played_s / self._speed
            time.sleep(max(due_time - library().local_clock(), 0))
            while unsent_cues and unsent_cues[-1][0] < stop:
                cue, label = unsent_cues.pop()
                self._marker_outlet.push_sample([label or "cue"], times[0] + (cue - start) / sfreq)
            samples = np.array(recording.signals[:, start:stop].T, float, order="C")
            self._eeg_outlet.push_chunk(samples, times.tolist())


@dataclass(frozen=True, eq=False)
class ChannelMap:
    """Turns the samples of one connection into the session's channels, in microvolts.

    A sender may reconnect with other channels or units. The session keeps the channels and the
    order of its first connection.

    Attributes
    ----------
    channels : the session's channels
    model_indices : the indices in ``channels`` of the channels that the model needs
    rows : for each of the session's channels, its row in this connection's samples
    gains : (n_channels,), each channel's factor to microvolts; 0 if this connection lacks it
    """

    channels: Sequence[StreamChannel]
    model_indices: list[int]
    sfreq: float
    rows: list[int]
    gains: Array

    @classmethod
    def of(
        cls,
        inlet: Inlet,
        model_channels: Sequence[str],
        *,
        names: Sequence[str] | None = None,
        unit: VoltageUnit | None = None,
        first: "ChannelMap | None" = None,
    ) -> Self:
        """Make the map of a connection, or raise `DataError` if its stream does not suit.

        Parameters
        ----------
        names, unit : the user's overrides of the stream's channel names and unit
        first : the map of the session's first connection, if this is a later one
        """
        title = f"the stream {inlet.name}"
        if inlet.is_text or not inlet.sfreq:
            raise DataError(f"{title} has markers, or no regular rate. Name the stream of the EEG")
        if first and inlet.sfreq != first.sfreq:
            cause = f"{title} is now at {inlet.sfreq:g} Hz, and was at {first.sfreq:g}"
            raise DataError(f"{cause}. Set it back, or start again")
        labels = _labels(title, inlet.channels, names)
        model_rows = matched_channels(title, model_channels, labels)
        units = [
            unit or channel.voltage_unit for channel in inlet.channels
        ]  # None if not a voltage
        _check_units(title, [inlet.channels[row] for row in model_rows if units[row] is None])
        # A channel without a unit of voltage gets a gain of 1.
        gains = np.array([MICROVOLTS[channel_unit or "uV"] for channel_unit in units])

        if first is None:  # this connection defines the session's channels
            channels = []
            for row, (label, channel) in enumerate(zip(labels, inlet.channels, strict=True)):
                if row in model_rows:
                    channels.append(StreamChannel(label, "microvolts", "EEG"))
                else:
                    unit_text = "microvolts" if units[row] else channel.unit
                    channels.append(StreamChannel(label, unit_text, channel.type))
            return cls(channels, model_rows, inlet.sfreq, list(range(len(labels))), gains)

        # Find the row of each of the session's channels in this connection, or None.
        found_rows = [channel_index(channel.label, labels) for channel in first.channels]
        for session_index, row in zip(first.model_indices, model_rows, strict=True):
            found_rows[session_index] = row
        rows = [row or 0 for row in found_rows]  # a missing channel reads row 0, with a gain of 0
        is_sent = np.array([row is not None for row in found_rows])
        return cls(first.channels, first.model_indices, first.sfreq, rows, gains[rows] * is_sent)

    def __call__(self, samples: Array) -> Array:
        """Turn this connection's samples (n_channels, n_samples) into the session's."""
        with np.errstate(all="ignore"):  # the samples may be NaN or infinite
            return np.asarray(samples[self.rows] * self.gains[:, None])


def _labels(
    title: str, channels: Sequence[StreamChannel], names: Sequence[str] | None
) -> list[str]:
    """Return a label for each of a stream's channels: the user's name, or else the stream's."""
    if names is not None and len(names) != len(channels):
        cause = f"{title} has {len(channels)} channels, and --channels names {len(names)}"
        raise DataError(f"{cause}. Give a name for each, in order")
    if names is None and not any(channel.label for channel in channels):
        cause = f"{title} does not name its {len(channels)} channels"
        raise DataError(f"{cause}. Name them in order, as in --channels C3,Cz,C4")
    return list(names or (channel.label or f"Ch{n}" for n, channel in enumerate(channels, 1)))


def _check_units(title: str, without_voltage: Sequence[StreamChannel]) -> None:
    """Refuse a model's channels if their unit is not a voltage, and warn if they have none."""
    units = {channel.unit for channel in without_voltage}
    if unrecognised := sorted(unit for unit in units if unit.strip().casefold() not in _NO_UNIT):
        cause = f"{title} is in {listing(map(repr, unrecognised))}, which is no unit of voltage"
        raise DataError(f"{cause}. If you know what its numbers are, say so, as in --unit uV")
    if without_voltage:
        _log.warning(f"{title} gives no unit, so it is taken to be in µV. If not, use --unit")
