"""Read files that are plain, gzipped or inside a zip archive, without extracting the archive.

A dataset lists its folder with `files_below`, and the readers open each `File` without knowing how
it is packed. Nothing is unpacked past a limit, so a hostile archive cannot fill the memory.
"""

import gzip
import io
import lzma
import os
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from bciexp.errors import DataError
from bciexp.memory import size_text, total_memory

_MAX_FOLDER_DEPTH = 8
# Some formats keep samples or markers in companion files, which share the main file's stem. These
# are their suffixes, in the letter case that MNE expects.
_MNE_SUFFIXES = (
    ".eeg .vmrk .amrk .dat .fdt .evt .21E .PNT .LOG .head .rs3 .cef .ceo .cdt.dpa .cdt.dpo "
    ".cdt.cef .cdt.ceo"
)
_COMPANION_SUFFIXES = {suffix.lower(): suffix for suffix in _MNE_SUFFIXES.split()}
SPLIT_NUMBER = re.compile(r"(?i)-\d+$|_split-\d+")
"""The number that MNE adds to each stem when it splits a long FIF recording into files."""
# macOS leaves a stub, .NAME.icloud, in place of a file that it has moved to iCloud.
_ICLOUD_STUB = re.compile(r"\.(.+)\.icloud")
_SYSTEM_FOLDERS = ("__MACOSX", "lost+found", "System Volume Information", "$RECYCLE.BIN")
_GZIP_MAGIC = b"\x1f\x8b\x08"
_MOST_BYTES = 4 * 2**30  # five times the largest file of a published dataset
_READ_ERRORS = (
    *(OSError, EOFError, RuntimeError, ValueError, KeyError, OverflowError),
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
)


class DamagedFile(ValueError):
    """A file is shorter than its header says, or its structure is broken.

    The message gives only the cause. The code that catches it adds the file's name and advice.
    """


def name_key(name: str) -> str:
    """Normalize the letter case and the Unicode form of a file name, for comparisons."""
    return unicodedata.normalize("NFC", name).casefold()


def most_unpacked() -> int:
    """Return the size limit of one unpacked file, in bytes: at most a quarter of the memory."""
    return min(_MOST_BYTES, total_memory() // 4)


@dataclass(frozen=True, order=True)
class File:
    """A file on the disk, or the ``member`` (a path) of the zip archive at ``path``."""

    path: Path
    member: str = ""

    def __str__(self) -> str:
        return f"{self.path}/{self.member}" if self.member else str(self.path)

    @property
    def name(self) -> str:
        """The file's name in its own letter case, without ``.gz``."""
        name = self.member.replace("\\", "/").rpartition("/")[2] or self.path.name
        return name[: -len(".gz")] if name.lower().endswith(".gz") else name

    @cached_property
    def size(self) -> int:
        """Roughly its bytes: those of the archive for a member, and 0 if it is not there."""
        try:
            return self.path.stat().st_size
        except OSError:
            return 0

    @cached_property
    def suffix(self) -> str:
        """The suffix in lower case, such as ``.edf`` for ``A.EDF.gz``."""
        return "." + self.parts[-1].rpartition(".")[2]

    @property
    def stem(self) -> str:
        return self.name.rpartition(".")[0]

    @cached_property
    def parts(self) -> tuple[str, ...]:
        """The path's components, also inside an archive, in lower case and without ``.gz``."""
        inside = PurePosixPath(self.member.replace("\\", "/")).parts if self.member else ()
        *folders, name = map(name_key, (*self.path.parts, *inside))
        return (*folders, name.removesuffix(".gz"))

    def read(self, cure: str = "Download it again") -> bytes:
        """Return the content, decompressed. ``cure`` is the advice in an error message."""
        content, limit = io.BytesIO(), most_unpacked()
        try:
            with self._opened() as stream:
                if isinstance(stream, io.BufferedReader):  # a plain file, which cannot swell
                    return self.path.read_bytes()
                while content.tell() <= limit and content.write(stream.read(2**24)):
                    pass
        except _READ_ERRORS as error:
            stub = self.path.parent / f".{self.path.name}.icloud"
            if isinstance(error, FileNotFoundError) and stub.exists():
                raise DataError(f"{self.path} is only in iCloud. Download it in Finder") from None
            cause = getattr(error, "strerror", None) or str(error) or "it is cut off"
            raise DataError(f"{self} cannot be read: {cause}. {cure}") from None
        if content.tell() > limit:
            raise DataError(f"{self} unpacks to more than {size_text(limit)}. Is it a recording?")
        return content.getvalue()

    def head(self, size: int = 2**18) -> bytes:
        """Return the first bytes of the content, or ``b""`` if it cannot be read."""
        with suppress(*_READ_ERRORS), self._opened() as stream:
            return bytes(stream.read(size))
        return b""

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with ExitStack() as opened:
            archive = opened.enter_context(zipfile.ZipFile(self.path)) if self.member else None
            stream: Any = archive.open(self.member) if archive else self.path.open("rb")
            opened.enter_context(stream)
            # Browsers may unpack a download and keep its .gz, so only the content tells.
            yield gzip.GzipFile(fileobj=stream) if stream.peek(3)[:3] == _GZIP_MAGIC else stream

    def require_fits_in_memory(self) -> None:
        """Refuse a file that is too large to be read whole, before trying to."""
        if not self.member and self.size > most_unpacked():  # a member is checked as it is unpacked
            raise DataError(
                f"{self} has {size_text(self.size)}, and the limit for its format on this machine "
                f"is {size_text(most_unpacked())}. Split it into runs, or save it as EDF or FIF"
            )


def unpack_with_companions(file: File, folder: Path, cure: str) -> Path:
    """Copy a file into a folder, unpacked and with a lower-case suffix, and return the copy.

    Its companion files are copied too, such as BrainVision's samples and markers, or the later
    parts of a FIF recording. ``cure`` is the advice in an error message.
    """
    beside = map(File, file.path.parent.iterdir())
    neighbours = _file_and_members(file.path, damaged=[]) if file.member else beside
    # `Path(...).name` strips any folder from a name, so that nothing is written outside `folder`.
    for other in neighbours:
        if other == file or other.parts[:-1] != file.parts[:-1]:
            continue
        is_same_recording = SPLIT_NUMBER.sub("", other.stem) == SPLIT_NUMBER.sub("", file.stem)
        if suffix := _COMPANION_SUFFIXES.get(other.parts[-1].removeprefix(name_key(file.stem))):
            (folder / Path(file.stem + suffix).name).write_bytes(other.read(cure))
        elif other.suffix == file.suffix == ".fif" and is_same_recording:
            (folder / Path(other.name).name).write_bytes(other.read(cure))
    copy = folder / Path(file.stem + file.suffix).name
    copy.write_bytes(file.read(cure))
    return copy


def is_whole_archive(path: Path) -> bool:
    """Tell whether every member of a zip archive matches its checksum."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except _READ_ERRORS:
        return False


def files_below(root: Path, damaged: list[str], inaccessible: list[str]) -> Iterator[File]:
    """Yield every file below a folder or in an archive, also those that are only in iCloud.

    The lists are outputs: ``damaged`` gets a message for each unreadable archive, and
    ``inaccessible`` one for each unreadable folder.
    """
    if root.is_file():
        yield from _file_and_members(root, damaged)  # `os.walk` below then yields nothing

    def report_folder(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError | NotADirectoryError):
            inaccessible.append(f"the folder {error.filename} cannot be read ({error.strerror})")

    visited_folders = set()
    for folder, subfolders, names in os.walk(root, onerror=report_folder, followlinks=True):
        too_deep = len(Path(folder).parts) - len(root.parts) >= _MAX_FOLDER_DEPTH
        real_path = os.path.realpath(folder)
        if real_path in visited_folders:  # links may lead in a circle
            subfolders.clear()
            continue
        visited_folders.add(real_path)
        subfolders[:] = [] if too_deep else sorted(filter(_is_visible, subfolders))
        unique_names = dict.fromkeys(map(name_behind_stub, names))  # a file may have a stub too
        for name in filter(_is_visible, unique_names):
            path = Path(folder, name)
            # A dead link without a suffix probably led to a folder. A dead link to a file is
            # reported only if the file is read.
            if not path.suffix and not os.access(path, os.F_OK):
                inaccessible.append(f"{path} is a link to something that is not there")
            yield from _file_and_members(path, damaged)


def name_behind_stub(name: str) -> str:
    """Return the name of the file that an iCloud stub stands for. Other names stay as they are.

    >>> name_behind_stub(".a.edf.icloud"), name_behind_stub("b.edf")
    ('a.edf', 'b.edf')
    """
    stub = _ICLOUD_STUB.fullmatch(name)
    return stub[1] if stub else name


def _file_and_members(path: Path, damaged: list[str]) -> Iterator[File]:
    """Yield the file itself, and for a zip archive also the files in it."""
    yield File(path)
    if path.suffix.lower() == ".zip":
        try:
            with zipfile.ZipFile(path) as archive:
                names = archive.namelist()
        except _READ_ERRORS:
            damaged.append(f"{path} is not a whole zip archive")
            return
        for name in names:
            if name and not name.endswith(("/", "\\")) and all(map(_is_visible, name.split("/"))):
                yield File(path, name)


def _is_visible(name: str) -> bool:
    """Reject hidden and system names. Paths in an archive may start with "./", so "." passes."""
    return name == "." or (not name.startswith(".") and name not in _SYSTEM_FOLDERS)
