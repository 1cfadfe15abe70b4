"""Bringing the channels of a live stream into one fixed order, in microvolts.

A sender may go and come back with its channels in another order or unit. The first connection fixes
the channels of the session, and each connection gets a `ChannelMap` from its own channels to those.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bciexp.data.electrodes import channel_index
from bciexp.data.formats.xdf_writer import StreamChannel
from bciexp.data.units import MICROVOLTS, VoltageUnit, unit_named
from bciexp.dsp import Array
from bciexp.errors import DataError, listing
from bciexp.online.decoder import matched_channels
from bciexp.online.lsl import Inlet

_log = logging.getLogger("bciexp")
_UNIT_OF_POWER = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}  # as MNE-LSL writes units
_NO_UNIT = ("", "none", "n/a", "unknown")


@dataclass(frozen=True, eq=False)
class ChannelMap:
    """Turns the samples of one connection into the session's channels, in microvolts.

    Attributes
    ----------
    channels : the session's channels
    needed : the positions among them of the channels that the model needs
    rows : for each of the session's channels, its row in this connection's samples
    gains : (n_channels,), the microvolts in one unit of each; 0 if this connection lacks it
    """

    channels: Sequence[StreamChannel]
    needed: list[int]
    sfreq: float
    rows: list[int]
    gains: Array

    @classmethod
    def of(
        cls,
        inlet: Inlet,
        needed: Sequence[str],
        *,
        names: Sequence[str] | None = None,
        unit: VoltageUnit | None = None,
        first: "ChannelMap | None" = None,
    ) -> Self:
        """Make the map of a connection, or raise `DataError` if its stream does not suit.

        Parameters
        ----------
        needed : the model's channels
        names, unit : what the user says of the stream, in place of what it says itself
        first : the map of the session's first connection, if this is a later one
        """
        title = f"the stream {inlet.name}"
        if inlet.is_text or not inlet.sfreq:
            raise DataError(f"{title} has markers, or no regular rate. Name the stream of the EEG")
        if first and inlet.sfreq != first.sfreq:
            cause = f"{title} is now at {inlet.sfreq:g} Hz, and was at {first.sfreq:g}"
            raise DataError(f"{cause}. Set it back, or start again")
        labels = _labels(title, inlet.channels, names)
        needed_rows = matched_channels(title, needed, labels)
        units = [unit or _unit_of(channel) for channel in inlet.channels]
        _check_units(title, [inlet.channels[row] for row in needed_rows if units[row] is None])

        channels = []
        for row, (label, channel) in enumerate(zip(labels, inlet.channels, strict=True)):
            if row in needed_rows:
                channels.append(StreamChannel(label, "microvolts", "EEG"))
            else:
                unit_text = "microvolts" if units[row] else channel.unit
                channels.append(StreamChannel(label, unit_text, channel.type))
        gains = np.array([MICROVOLTS[channel_unit or "uV"] for channel_unit in units])
        as_sent = cls(channels, needed_rows, inlet.sfreq, list(range(len(labels))), gains)
        return as_sent if first is None else as_sent._in_order_of(first)

    def __call__(self, samples: Array) -> Array:
        """Turn this connection's samples (n_channels, n_samples) into the session's."""
        with np.errstate(all="ignore"):  # the samples may be NaN or infinite
            return np.asarray(samples[self.rows] * self.gains[:, None])

    def _in_order_of(self, first: "ChannelMap") -> Self:
        """Rearrange a later connection's map, so that it gives the channels of the first."""
        labels = [channel.label for channel in self.channels]
        matches = [channel_index(channel.label, labels) for channel in first.channels]
        for position, row in zip(first.needed, self.needed, strict=True):
            matches[position] = row
        rows = [row or 0 for row in matches]
        gains = self.gains[rows] * np.array([row is not None for row in matches])
        return replace(self, channels=first.channels, needed=first.needed, rows=rows, gains=gains)


def _labels(
    title: str, channels: Sequence[StreamChannel], names: Sequence[str] | None
) -> list[str]:
    """Return a name for each of a stream's channels: the user's, or else the stream's own."""
    if names is not None and len(names) != len(channels):
        cause = f"{title} has {len(channels)} channels, and --channels names {len(names)}"
        raise DataError(f"{cause}. Give a name for each, in order")
    if names is None and not any(channel.label for channel in channels):
        cause = f"{title} does not name its {len(channels)} channels"
        raise DataError(f"{cause}. Name them in order, as in --channels C3,Cz,C4")
    return list(names or (channel.label or f"Ch{n}" for n, channel in enumerate(channels, 1)))


def _unit_of(channel: StreamChannel) -> VoltageUnit | None:
    return unit_named(_UNIT_OF_POWER.get(channel.unit.strip(), channel.unit))


def _check_units(title: str, without_voltage: Sequence[StreamChannel]) -> None:
    """Refuse needed channels whose unit is no voltage, and warn of those that give no unit."""
    units = {channel.unit for channel in without_voltage}
    if odd := sorted(unit for unit in units if unit.strip().casefold() not in _NO_UNIT):
        cause = f"{title} is in {listing(map(repr, odd))}, which is no unit of voltage"
        raise DataError(f"{cause}. If you know what its numbers are, say so, as in --unit uV")
    if without_voltage:
        _log.warning(f"{title} gives no unit, so it is taken to be in µV. If not, use --unit")
