"""MNE's own format, FIF: continuous recordings and epochs.

A FIF file is a chain of tags. MNE follows that chain without a check, even in a circle, so it is
checked here first. The chain also shows cheaply what a file holds, when a folder is listed.
"""

import io
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from bciexp.data.archive import DamagedFile, File
from bciexp.data.contents import Contents, ReadOptions
from bciexp.data.formats.through_mne import contents_of, opened_for_library, read_through_mne
from bciexp.errors import DataError

# The kinds of tags that matter here.
_BLOCK_START = 104
_BLOCK_END = 105
_REFERENCE_ROLE = 115
_REFERENCE_NAME = 118
# The values of such tags.
_EPOCHS_BLOCK = 373
_NEXT_FILE_ROLE = 2
_TAG_HEADER_BYTES = 16


def read_fif(file: File, _: ReadOptions) -> Contents:
    """Read a user's FIF file, with any later parts that it was split into."""
    import mne

    def read(path: Path) -> Contents:
        require_whole_fif(path)
        kind = mne.what(path)
        if kind not in ("raw", "epochs", "unknown"):
            cause = f"{file} holds MNE's {kind}, not a recording"
            raise DataError(f"{cause}. Leave it out with `pattern`")
        load = mne.read_epochs if kind == "epochs" else mne.io.read_raw_fif
        return contents_of(load(path, preload=True), "FIF", unit="V")

    return read_through_mne(file, "FIF", read)


@contextmanager
def opened_fif(file: File, cure: str) -> Iterator[Path]:
    """Give a path of a whole FIF file for MNE to open. ``cure`` ends the message of any error."""
    with opened_for_library(file, cure, "FIF") as path:
        require_whole_fif(path)
        yield path


def require_whole_fif(path: Path) -> None:
    """Raise `DamagedFile` unless every tag is whole and every block is closed."""
    with path.open("rb") as stream:
        kinds = [kind for kind, _ in _tags(stream)]
    if kinds.count(_BLOCK_START) != kinds.count(_BLOCK_END):
        raise DamagedFile("it ends inside a block")


class FifOutline(NamedTuple):
    """What a FIF file holds. ``next_part`` names the file in which a split recording goes on."""

    holds_epochs: bool
    next_part: str


def outline_of(file: File) -> FifOutline:
    """Skim a file's tags up to any damage, which is left for the reader to report."""
    holds_epochs = False
    next_part = ""
    role = 0
    is_packed = file.member or file.path.suffix.lower() == ".gz"
    with (
        suppress(DamagedFile, DataError, OSError),
        io.BytesIO(file.read()) if is_packed else file.path.open("rb") as stream,
    ):
        for kind, size in _tags(stream):
            if kind == _BLOCK_START:
                holds_epochs |= int.from_bytes(stream.read(4)) == _EPOCHS_BLOCK
            elif kind == _REFERENCE_ROLE:
                role = int.from_bytes(stream.read(4))
            elif kind == _REFERENCE_NAME and role == _NEXT_FILE_ROLE:
                next_part = Path(stream.read(size).decode("latin-1")).name
    return FifOutline(holds_epochs, next_part)


def _tags(stream: BinaryIO) -> Iterator[tuple[int, int]]:
    """Yield the kind and the size of each tag, while the stream stands at the tag's content."""
    file_size = stream.seek(0, os.SEEK_END)
    start = 0
    while 0 <= start < file_size:
        stream.seek(start)
        header = stream.read(_TAG_HEADER_BYTES).ljust(_TAG_HEADER_BYTES, b"\xff")
        # `next_start` is 0 if the next tag follows at once, and -1 in the last tag.
        kind, _, size, next_start = struct.unpack(">4i", header)
        end = start + _TAG_HEADER_BYTES + size
        if size < 0 or end > file_size or 0 < next_start <= start:
            raise DamagedFile(f"the tag at byte {start} is broken")
        yield kind, size
        start = next_start or end
