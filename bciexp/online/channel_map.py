"""What the channels of a live stream are, and how they become microvolts in one fixed order."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from bciexp.data.electrodes import channel_index
from bciexp.data.units import MICROVOLTS, Unit, unit_named
from bciexp.data.xdf_writer import Channel
from bciexp.dsp import Array
from bciexp.errors import DataError, listing
from bciexp.online.lsl import Inlet
from bciexp.online.matching import matched_channels

_log = logging.getLogger("bciexp")
_POWERS = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}  # as MNE-LSL writes units
_NO_UNIT = ("", "none", "n/a", "unknown")


@dataclass(frozen=True, eq=False)
class ChannelMap:
    """From the channels of one connection to those of the session, in microvolts.

    Attributes
    ----------
    channels : those of the session, which are those of its first connection
    needed : the positions of the model's among them
    rows, gains : (n_channels,), each one's row in this connection, and the microvolts that one of
        its units is. A channel that this connection lacks has a gain of 0.
    """

    channels: Sequence[Channel]
    needed: list[int]
    sfreq: float
    rows: list[int]
    gains: Array

    @classmethod
    def of(
        cls,
        inlet: Inlet,
        needed: Sequence[str],
        names: Sequence[str] | None,
        unit: Unit | None,
        first: "ChannelMap | None",
    ) -> Self:
        """``names`` and ``unit`` are the user's, in place of the stream's own.

        ``first`` is the map of the session's first connection, if this is a later one.
        """
        title = f"the stream {inlet.name}"
        if inlet.is_text or not inlet.sfreq:
            raise DataError(f"{title} has markers, or no regular rate. Name the stream of the EEG")
        if first and inlet.sfreq != first.sfreq:
            cause = f"{title} is now at {inlet.sfreq:g} Hz, and was at {first.sfreq:g}"
            raise DataError(f"{cause}. Set it back, or start again")
        labels = _labels(title, inlet.channels, names)
        places = matched_channels(title, needed, labels)
        units = [unit or _unit_of(channel) for channel in inlet.channels]
        _check_units(title, [inlet.channels[place] for place in places if units[place] is None])
        channels = [
            Channel(label, "microvolts", "EEG")
            if place in places
            else Channel(label, "microvolts" if units[place] else channel.unit, channel.type)
            for place, (label, channel) in enumerate(zip(labels, inlet.channels, strict=True))
        ]
        gains = np.array([MICROVOLTS[own_unit or "uV"] for own_unit in units])
        if first is None:
            return cls(channels, places, inlet.sfreq, list(range(len(labels))), gains)
        found = [channel_index(channel.label, labels) for channel in first.channels]
        for place, row in zip(first.needed, places, strict=True):
            found[place] = row
        rows = [row or 0 for row in found]
        is_here = np.array([row is not None for row in found])
        return cls(first.channels, first.needed, first.sfreq, rows, gains[rows] * is_here)

    def __call__(self, samples: Array) -> Array:
        """From this connection's (n_channels, n_samples) to the session's."""
        with np.errstate(all="ignore"):
            return np.asarray(samples[self.rows] * self.gains[:, None])


def _labels(title: str, channels: Sequence[Channel], names: Sequence[str] | None) -> list[str]:
    if names is not None and len(names) != len(channels):
        cause = f"{title} has {len(channels)} channels, and --channels names {len(names)}"
        raise DataError(f"{cause}. Give a name for each, in order")
    if names is None and not any(channel.label for channel in channels):
        cause = f"{title} does not name its {len(channels)} channels"
        raise DataError(f"{cause}. Name them in order, as in --channels C3,Cz,C4")
    return list(names or (channel.label or f"Ch{n}" for n, channel in enumerate(channels, 1)))


def _unit_of(channel: Channel) -> Unit | None:
    return unit_named(_POWERS.get(channel.unit.strip(), channel.unit))


def _check_units(title: str, without_unit: Sequence[Channel]) -> None:
    if odd := {
        channel.unit for channel in without_unit if channel.unit.strip().casefold() not in _NO_UNIT
    }:
        cause = f"{title} is in {listing(map(repr, sorted(odd)))}, which is no unit of voltage"
        raise DataError(f"{cause}. If you know what its numbers are, say so, as in --unit uV")
    if without_unit:
        _log.warning(f"{title} gives no unit, so it is taken to be in µV. If not, use --unit")
