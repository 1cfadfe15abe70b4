"""BCI2000's .dat files. MNE's reader leaves out their gains, their names and most states."""

import re
from urllib.parse import unquote

import numpy as np

from bciexp.data.archive import File
from bciexp.data.contents import Contents, Signal
from bciexp.data.electrodes import numbered_channels
from bciexp.data.options import ReadOptions
from bciexp.data.units import MICROVOLTS, unit_named
from bciexp.errors import DataError

SIGNATURES = b"BCI2000V=", b"HeaderLen="
_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_CUE_STATES = "TargetCode", "StimulusCode"
_QUANTITY = re.compile(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)(.*)")


def read_bci2000(file: File, options: ReadOptions) -> Contents:
    """The events are in the state TargetCode or StimulusCode, or in the one of `event_column`."""
    file.require_fits_in_memory()
    content = file.read("Copy it again")
    try:
        return _contents(content, options.event_column or "")
    except (ValueError, KeyError, IndexError, OverflowError) as error:
        cause = f"its header lacks {error}" if isinstance(error, KeyError) else error
        raise DataError(f"{file} is cut off or damaged ({cause}). Copy it again") from None


def _contents(content: bytes, asked: str) -> Contents:
    first = dict(re.findall(r"(\w+)=\s*(\S+)", content[:200].decode("latin-1").partition("\n")[0]))
    start, count = int(first["HeaderLen"]), int(first["SourceCh"])
    n_bytes = int(first.get("StatevectorLen") or first["StateVectorLength"])
    if not (0 < start < len(content) and 0 < count < start and 0 <= n_bytes < 2**16):
        raise ValueError("it ends before its first sample")
    header = content[:start].decode("latin-1")
    frame = np.dtype(
        [
            ("signal", _TYPES[first.get("DataFormat", "int16")], (count,)),
            ("states", "u1", (n_bytes,)),
        ]
    )
    if (len(content) - start) % frame.itemsize:
        raise ValueError("it ends inside a sample")
    frames = np.frombuffer(content, frame, offset=start)
    values = {
        name: text.partition("//")[0].split()
        for name, text in re.findall(r"(?m)^\S+ \S+ (\w+)= (.*)$", header)
    }
    names = _list_items(values.get("ChannelNames", []))[:count]
    names = list(map(unquote, names)) + numbered_channels(count)[len(names) :]
    gains, offsets = _list_items(values["SourceChGain"]), _list_items(values["SourceChOffset"])
    signals = [
        Signal(name, (frames["signal"][:, i] - _quantity(offsets[i])[0]) * _microvolts(gains[i]))
        for i, name in enumerate(names)
    ]
    states = re.findall(r"(?m)^(\w+) (\d{1,2}) -?\d+ (\d+) (\d)\s*$", header)
    for name, *place in sorted(states, key=lambda own: own[0] != _CUE_STATES[0]):
        if name in _CUE_STATES or name.casefold() == asked.casefold():
            length, byte, bit = map(int, place)
            bits = np.unpackbits(frames["states"][:, byte : byte + 9], axis=1, bitorder="little")
            level = bits[:, bit : bit + length] @ 2.0 ** np.arange(length)
            signals.append(Signal(name, level, "trigger", "a state of BCI2000"))
    rate, unit = _quantity(values["SamplingRate"][0])
    return Contents("BCI2000", rate * (1000 if unit == "kHz" else 1), signals, unit="uV")


def _list_items(words: list[str]) -> list[str]:
    """A list starts with its length, or with its labels in braces. Its default and range follow."""
    if words and words[0] in "{[":
        end = next((index for index, word in enumerate(words) if word in "}]"), 0)
        return words[end + 1 : 2 * end]
    return words[1 : 1 + int(words[0])] if words else []


def _quantity(text: str) -> tuple[float, str]:
    if (found := _QUANTITY.fullmatch(text)) is None:
        raise ValueError(f"its header has {text!r} for a number")
    return float(found[1]), found[2]


def _microvolts(gain: str) -> float:
    number, unit = _quantity(gain)
    return number * MICROVOLTS[unit_named(unit.replace("mu", "u")) or "uV"]
