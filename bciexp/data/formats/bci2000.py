"""BCI2000's ``.dat`` files. MNE's reader leaves out their gains, their names and most states.

A file is a header of text and then one frame for each sample. A frame holds the channels' values,
and a vector of bits that is divided into named *states*. Those say what the experiment was doing,
and so are its trigger signals.
"""

import re
from urllib.parse import unquote

import numpy as np

from bciexp.data.archive import File
from bciexp.data.contents import Contents, ReadOptions, Signal
from bciexp.data.electrodes import numbered_channels
from bciexp.data.units import MICROVOLTS, unit_named
from bciexp.dsp import Array
from bciexp.errors import DataError

_SAMPLE_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_CUE_STATES = "TargetCode", "StimulusCode"  # the first is preferred
# Such as "TargetCode 8 0 0 1": the name, the length in bits, a first value, the byte and the bit.
_STATE_LINE = re.compile(r"(?m)^(\w+) (\d{1,2}) -?\d+ (\d+) (\d)\s*$")
# Such as "Source int SamplingRate= 256Hz // a comment", after a section and a type.
_PARAMETER_LINE = re.compile(r"(?m)^\S+ \S+ (\w+)= (.*)$")
_QUANTITY = re.compile(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)(.*)")


def read_bci2000(file: File, options: ReadOptions) -> Contents:
    """Read a file, with the states that hold cues and any that `event_column` names as triggers."""
    file.require_fits_in_memory()
    content = file.read("Copy it again")
    try:
        header, frames = _header_and_frames(content)
        parameters = {
            name: value.partition("//")[0].split()
            for name, value in _PARAMETER_LINE.findall(header)
        }
        signals = _channels(frames["channels"], parameters)
        signals += _cue_states(frames["states"], header, options.event_column or "")
        rate, rate_unit = _quantity(parameters["SamplingRate"][0])
    except (ValueError, KeyError, IndexError, OverflowError) as error:
        cause = f"its header lacks {error}" if isinstance(error, KeyError) else error
        raise DataError(f"{file} is cut off or damaged ({cause}). Copy it again") from None
    return Contents("BCI2000", rate * (1000 if rate_unit == "kHz" else 1), signals, unit="uV")


def _header_and_frames(content: bytes) -> tuple[str, Array]:
    """Split a file by the sizes in its first line."""
    first_line = content[:200].decode("latin-1").partition("\n")[0]
    sizes = dict(re.findall(r"(\w+)=\s*(\S+)", first_line))
    header_bytes = int(sizes["HeaderLen"])
    n_channels = int(sizes["SourceCh"])
    state_bytes = int(sizes.get("StatevectorLen") or sizes["StateVectorLength"])
    if not (0 < n_channels < header_bytes < len(content) and 0 <= state_bytes < 2**16):
        raise ValueError("it ends before its first sample")
    sample_type = _SAMPLE_TYPES[sizes.get("DataFormat", "int16")]
    frame = np.dtype([("channels", sample_type, (n_channels,)), ("states", "u1", (state_bytes,))])
    if (len(content) - header_bytes) % frame.itemsize:
        raise ValueError("it ends inside a sample")
    header = content[:header_bytes].decode("latin-1")
    return header, np.frombuffer(content, frame, offset=header_bytes)


def _channels(stored: Array, parameters: dict[str, list[str]]) -> list[Signal]:
    """Name and scale the stored values (n_samples, n_channels)."""
    n_channels = stored.shape[1]
    names = list(map(unquote, _list_items(parameters.get("ChannelNames", []))[:n_channels]))
    names += numbered_channels(n_channels)[len(names) :]
    gains = _list_items(parameters["SourceChGain"])
    offsets = _list_items(parameters["SourceChOffset"])
    signals = []
    for index, name in enumerate(names):
        offset, _ = _quantity(offsets[index])
        gain, unit = _quantity(gains[index])
        microvolts = gain * MICROVOLTS[unit_named(unit.replace("mu", "u")) or "uV"]
        signals.append(Signal(name, (stored[:, index] - offset) * microvolts))
    return signals


def _cue_states(state_vectors: Array, header: str, asked_for: str) -> list[Signal]:
    """Unpack the usual states of cues, and the one ``asked_for``, from (n_samples, n_bytes)."""
    triggers = []
    for name, length, byte, bit in _STATE_LINE.findall(header):
        if name in _CUE_STATES or name.casefold() == asked_for.casefold():
            nine_bytes = state_vectors[:, int(byte) : int(byte) + 9]  # 64 bits, at any offset
            bits = np.unpackbits(nine_bytes, axis=1, bitorder="little")[:, int(bit) :]
            level = bits[:, : int(length)] @ 2.0 ** np.arange(int(length))
            triggers.append(Signal(name, level, "trigger", "a state of BCI2000"))
    return sorted(triggers, key=lambda trigger: trigger.name != _CUE_STATES[0])


def _list_items(words: list[str]) -> list[str]:
    """Return the items of a list parameter.

    It starts with its length, or with a label for each item in braces. Its default and its range
    follow the items.

    >>> _list_items("2 a b % %".split()), _list_items("{ x y } a b % %".split())
    (['a', 'b'], ['a', 'b'])
    """
    if words and words[0] in "{[":
        closing = next((index for index, word in enumerate(words) if word in "}]"), 0)
        return words[closing + 1 : 2 * closing]
    return words[1 : 1 + int(words[0])] if words else []


def _quantity(text: str) -> tuple[float, str]:
    """Split a text such as ``0.5muV`` into its number and its unit."""
    match = _QUANTITY.fullmatch(text)
    if match is None:
        raise ValueError(f"its header has {text!r} for a number")
    return float(match[1]), match[2]
