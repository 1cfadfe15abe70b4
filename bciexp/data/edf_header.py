"""The header of an EDF, BDF or GDF file, and whether the file is as long as it says."""

import os
import struct
from typing import BinaryIO, NamedTuple

from bciexp.data.archive import CutOff

_GDF_UNITS = {4256: "V", 4274: "mV", 4275: "uV", 4276: "nV"}


class SignalHeader(NamedTuple):
    """What the header says of one signal. ``step`` is what one digital unit is worth."""

    label: str
    unit: str
    per_record: int
    step: float = 0.0


def signal_headers(stream: BinaryIO, form: str) -> list[SignalHeader]:
    stream.seek(0)
    if len(head := stream.read(256)) < 256:
        raise CutOff(f"it ends inside its header, after {len(head)} bytes")
    count = struct.unpack_from("<H", head, 252)[0] if form == "GDF" else _number(head[252:])
    if len(rest := stream.read(256 * max(count, 0))) < 256 * count:
        raise CutOff(f"it ends inside its header, after {256 + len(rest)} bytes")

    def each(offset: int, width: int) -> list[bytes]:
        return [rest[offset * count + width * index :][:width] for index in range(count)]

    def texts(offset: int, width: int) -> list[str]:
        return [own.decode("latin-1").replace("\0", " ").strip() for own in each(offset, width)]

    if form != "GDF":
        steps = map(_step, *(texts(offset, 8) for offset in (104, 112, 120, 128)))
        counts = map(_number, each(216, 8))
        return list(map(SignalHeader, texts(0, 16), texts(96, 8), counts, steps))
    units = texts(96, 8)
    if float(head[4:8]) >= 1.9:
        codes = (int.from_bytes(own, "little") for own in each(102, 2))
        units = [_GDF_UNITS.get(code, text) for code, text in zip(codes, texts(96, 6), strict=True)]
    lengths = (int.from_bytes(own, "little") for own in each(216, 4))
    return list(map(SignalHeader, texts(0, 16), units, lengths))


def whole_records(stream: BinaryIO, form: str, headers: list[SignalHeader]) -> tuple[int, int]:
    """How many records an EDF or BDF file states, and how many it has. Raises if it is cut off.

    The libraries accept such a file, and its last trials would go missing unnoticed.
    """
    stream.seek(236)
    stated, each = _number(stream.read(8)), sum(own.per_record for own in headers)
    size = stream.seek(0, os.SEEK_END) - 256 * (len(headers) + 1)
    present, rest = divmod(size, max(each, 1) * (3 if form == "BDF" else 2))
    if present < stated:
        raise CutOff(f"it ends after {present} of its {stated} records")
    if (rest and present != stated) or not present:
        raise CutOff(f"it ends inside record {present + 1}")
    return stated, present


def _step(*limits: str) -> float:
    """From the physical and the digital minimum and maximum. The reader refuses faulty ones."""
    try:
        low, high, digital_low, digital_high = map(float, limits)
        return abs((high - low) / (digital_high - digital_low))
    except (ValueError, ZeroDivisionError):
        return 0.0


def _number(field: bytes) -> int:
    try:
        return int(field.partition(b"\0")[0])
    except ValueError:
        raise CutOff(f"it has {field.decode('latin-1')!r} for a number in its header") from None
