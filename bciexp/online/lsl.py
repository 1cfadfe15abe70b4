"""The Lab Streaming Layer, through pylsl. It has no authentication."""

import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.data.events import code_text
from bciexp.data.xdf_writer import Channel
from bciexp.dsp import Array
from bciexp.errors import InstallError, cause_of

_QUIET = "[log]\nlevel = -3\n"
# Searches go to loopback, and the port on which streams are found listens there. liblsl has no
# setting that confines an outlet's own ports.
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
_CONNECT_S, _MOST_SAMPLES = 5.0, 16384


class Lost(Exception):
    """The sender has gone."""


@cache
def library() -> Any:
    try:
        import pylsl
    except (ImportError, OSError, RuntimeError) as error:  # the last if liblsl is missing
        raise InstallError(
            f"LSL cannot be loaded ({cause_of(error)}). Install it with the extra `live`: "
            "pip install '.[live]'"
        ) from None
    return pylsl


def configure(network: bool) -> str:
    """Keep LSL to this machine or open it, before its first use, and say which in a sentence."""
    if not network:
        library().set_config_content(_QUIET + _THIS_MACHINE)
        return "LSL looks for streams, and announces them, on this machine only (see --network)."
    # Any content of ours would take the place of the user's own file.
    has_file = any(Path(path).expanduser().exists() for path in _CONFIG_FILES)
    if not (has_file or "LSLAPICFG" in os.environ):
        library().set_config_content(_QUIET)
    return (
        "LSL has no authentication: anyone on this network can read these streams, and can send "
        "one of the same name."
    )


def named(streams: Sequence[Any], name: str) -> list[Any]:
    """Those of that name, in any letter case. LSL's own queries would take quotes for syntax."""
    exact = [info for info in streams if info.name() == name]
    return exact or [info for info in streams if info.name().casefold() == name.casefold()]


class Inlet:
    """An open stream. Its times are on this machine's clock. Every method may raise `Lost`."""

    def __init__(self, found: Any) -> None:
        lsl = library()
        # A sender that comes back may have other channels, so it is never reconnected silently.
        self._inlet = lsl.StreamInlet(found, recover=False, as_numpy=True)
        try:
            info = self._inlet.info(_CONNECT_S)
            self._offset = self._inlet.time_correction(_CONNECT_S)
        except RuntimeError as error:  # pylsl's errors for a loss and for a timeout
            raise Lost from error
        self.name, self.uid, self.sfreq = info.name(), info.uid(), float(info.nominal_srate())
        self.is_text = info.channel_format() == lsl.cf_string
        self.channels = _channels_of(info)

    def open(self) -> None:
        """Samples are kept from here on."""
        try:
            self._inlet.open_stream(_CONNECT_S)
        except RuntimeError as error:
            raise Lost from error

    def pull(self, seconds: float) -> tuple[Array, Array]:
        """All that has come, waiting so long for any: (n_channels, n_samples), (n_samples,)."""
        try:
            samples, times = self._inlet.pull_chunk(seconds, _MOST_SAMPLES, min_samples=1)
        except RuntimeError as error:
            raise Lost from error
        with suppress(RuntimeError):
            self._offset = self._inlet.time_correction(0.0)
        return np.reshape(samples, (len(times), len(self.channels))).T, np.add(times, self._offset)

    def markers(self) -> list[tuple[float, str]]:
        """The times and codes that have come, from its first channel."""
        values, times = self.pull(0.0)
        return list(zip(times.tolist(), map(code_text, values[0].tolist()), strict=True))


def _channels_of(info: Any) -> list[Channel]:
    found, node = [], info.desc().child("channels").child("channel")
    while not node.empty():
        label = node.child_value("label") or node.child_value("name")
        found.append(Channel(label.strip(), node.child_value("unit"), node.child_value("type")))
        node = node.next_sibling("channel")
    count = info.channel_count()
    return found if len(found) == count else [Channel("", "", "")] * count


def marker_outlet(name: str) -> Any:
    lsl = library()
    return lsl.StreamOutlet(lsl.StreamInfo(name, "Markers", 1, 0, "string", f"bciexp {name}"))


def signal_outlet(name: str, channels: Sequence[str], sfreq: float) -> Any:
    """In microvolts, and without rounding."""
    lsl = library()
    info = lsl.StreamInfo(name, "EEG", len(channels), sfreq, "double64", f"bciexp {name}")
    info.set_channel_labels(list(channels))
    info.set_channel_types("EEG")
    info.set_channel_units("microvolts")
    return lsl.StreamOutlet(info)
