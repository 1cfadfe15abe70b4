"""Files as users receive them: plain, gzipped or in a zip archive, which is read in place."""

import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from bciexp.errors import DataError
from bciexp.memory import size_text, total_memory

_DEEPEST = 8
_LARGEST = 4 * 2**30  # unpacked; the largest published file is a fifth of this
_DAMAGE = (
    *(OSError, EOFError, RuntimeError, ValueError, KeyError, OverflowError),
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
)


def most_unpacked() -> int:
    """The bytes that one file may unpack to."""
    return min(_LARGEST, total_memory() // 4)


@dataclass(frozen=True, order=True)
class File:
    """A file on the disk, or with ``member`` one inside a zip archive."""

    path: Path
    member: str = ""

    def __str__(self) -> str:
        return f"{self.path}/{self.member}" if self.member else str(self.path)

    @property
    def name(self) -> str:
        """In its own letter case, without ``.gz``."""
        name = self.member.replace("\\", "/").rpartition("/")[2] or self.path.name
        return name[:-3] if name.lower().endswith(".gz") else name

    @property
    def parts(self) -> tuple[str, ...]:
        """Its folders and its name, in lower case and without ``.gz``."""
        inside = PurePosixPath(self.member.replace("\\", "/")).parts
        *folders, name = (part.casefold() for part in (*self.path.parts, *inside))
        return (*folders, name.removesuffix(".gz"))

    def read(self, cure: str = "Download it again") -> bytes:
        """The content, decompressed."""
        try:
            if self.member:
                with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as stream:
                    content = self._limited(stream)
            else:
                content = self.path.read_bytes()
            # Browsers sometimes unpack a download and keep its name, so the content decides.
            if content[:3] == b"\x1f\x8b\x08":
                with gzip.open(io.BytesIO(content)) as unzipped:
                    content = self._limited(unzipped)
        except _DAMAGE as error:
            cause = getattr(error, "strerror", None) or str(error) or "it is cut off"
            raise DataError(f"{self} cannot be read: {cause}. {cure}") from None
        return content

    def _limited(self, stream: IO[bytes] | gzip.GzipFile) -> bytes:
        most, content = most_unpacked(), io.BytesIO()
        while chunk := stream.read(2**24):
            content.write(chunk)
            if content.tell() > most:
                raise DataError(
                    f"{self} unpacks to more than {size_text(most)}. Is it a recording?"
                )
        return content.getvalue()


def is_whole_archive(path: Path) -> bool:
    """Whether every member of a zip archive matches its checksum."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except _DAMAGE:
        return False


def walk(root: Path, damaged: list[str]) -> Iterator[File]:
    """Every file below a folder or in an archive. Unreadable archives are named in ``damaged``."""
    if root.is_file():
        yield from _contents(root, damaged)
    seen = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        too_deep = len(Path(folder).parts) - len(root.parts) >= _DEEPEST
        if (real := os.path.realpath(folder)) in seen:
            subfolders.clear()
            continue
        seen.add(real)
        subfolders[:] = [] if too_deep else sorted(filter(_visible, subfolders))
        for name in filter(_visible, names):
            yield from _contents(Path(folder, name), damaged)


def _contents(path: Path, damaged: list[str]) -> Iterator[File]:
    yield File(path)
    if path.suffix.lower() == ".zip":
        try:
            with zipfile.ZipFile(path) as archive:
                names = archive.namelist()
        except _DAMAGE:
            damaged.append(f"{path} is not a whole zip archive")
            return
        for name in names:
            if name and not name.endswith(("/", "\\")) and all(map(_visible, name.split("/"))):
                yield File(path, name)


def _visible(name: str) -> bool:
    return name == "." or (not name.startswith(".") and name != "__MACOSX")
