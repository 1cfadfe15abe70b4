"""The chain of tags in a FIF file: whether it is whole, what it holds, and where it goes on."""

import io
import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from bciexp.data.archive import CutOff, File
from bciexp.errors import DataError

_BLOCK_START, _BLOCK_END, _REFERENCE_ROLE, _REFERENCE_NAME = 104, 105, 115, 118
_EPOCHS_BLOCK, _NEXT_FILE = 373, 2


class Outline(NamedTuple):
    """``next_part`` names the file that it goes on in, as MNE splits a large recording."""

    holds_epochs: bool
    next_part: str


def require_whole_fif(path: Path) -> None:
    """MNE follows a file's chain of tags without a check, even in a circle."""
    with path.open("rb") as stream:
        if sum((kind == _BLOCK_START) - (kind == _BLOCK_END) for kind, _ in _tags(stream)):
            raise CutOff("it ends inside a block")


def outline_of(file: File) -> Outline:
    """What a file says before any damage, which reading it will report."""
    holds_epochs, role, next_part = False, 0, ""
    is_packed = file.member or file.path.suffix.lower() == ".gz"
    with (
        suppress(CutOff, DataError, OSError),
        io.BytesIO(file.read()) if is_packed else file.path.open("rb") as stream,
    ):
        for kind, size in _tags(stream):
            if kind == _BLOCK_START:
                holds_epochs |= int.from_bytes(stream.read(4)) == _EPOCHS_BLOCK
            elif kind == _REFERENCE_ROLE:
                role = int.from_bytes(stream.read(4))
            elif kind == _REFERENCE_NAME and role == _NEXT_FILE:
                next_part = Path(stream.read(size).decode("latin-1")).name
    return Outline(holds_epochs, next_part)


def _tags(stream: BinaryIO) -> Iterator[tuple[int, int]]:
    """The kind and the size of each tag, while the stream stands at its content."""
    length, at = stream.seek(0, os.SEEK_END), 0
    while 0 <= at < length:
        stream.seek(at)
        kind, _, size, following = struct.unpack(">4i", stream.read(16).ljust(16, b"\xff"))
        if not 0 <= size <= length - at - 16 or 0 < following <= at:
            raise CutOff(f"the tag at byte {at} is broken")
        yield kind, size
        at = following or at + 16 + size
