"""The rule for every output: it replaces nothing but an unedited output of the same kind.

A folder of results lists its own checksums (`reporting/files.py`). A table of labels or a model has
no room for one, so each file that is written here leaves a receipt in the cache.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from bciexp.atomic import Content, Files, replace_file
from bciexp.errors import BciexpError, joined
from bciexp.folders import cache_folder, make_private_cache
from bciexp.swapping import checksum, recover, swapping

PathLike = str | os.PathLike[str]


class NotWritten(BciexpError):
    """The work is done, but its output could not be written."""


class Output(NamedTuple):
    """A kind of output. ``place`` is what messages call the flag or argument that says where."""

    kind: str
    place: str

    def check(self, path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
        """Refuse a path for one file, unless writing there would cost the user nothing."""
        file = Path(path).expanduser()
        require_apart(file, inputs, self.place)
        self._check_files(file.parent, [file.name])

    def check_folder(
        self, path: PathLike, names: Iterable[str], inputs: Iterable[PathLike | None] = ()
    ) -> None:
        """Refuse a folder for files of these names, as `check` does for one."""
        folder, names, inputs = Path(path).expanduser(), list(names), list(inputs)
        for target in [folder, *(folder / name for name in names)]:
            require_apart(target, inputs, self.place)
        self._check_files(folder, names)

    def write(self, path: PathLike, content: Content) -> None:
        """Write one file, whole or not at all."""
        self.check(file := Path(path).expanduser())
        with writing_to(file, self.place):
            replace_file(file, content)
        self._leave_receipts([checksum(file)])

    def write_folder(self, path: PathLike, files: Files) -> None:
        """Write all of these files, or none."""
        self._check_files(folder := Path(path).expanduser(), list(files))
        with writing_to(folder, self.place), swapping(folder) as swap:
            swap.add(files)
            self._leave_receipts(swap.checksums.values())
            swap.commit({name: mark for name in files if (mark := checksum(folder / name))})

    def _check_files(self, folder: Path, names: list[str]) -> None:
        with checking(folder, self.place):
            require_ours(folder, names, self._has_receipt, self.place)

    def _has_receipt(self, path: Path) -> bool:
        return self._receipt(checksum(path)).exists()

    def _receipt(self, mark: str) -> Path:
        return cache_folder() / "receipts" / f"{self.kind}-{mark}"

    def _leave_receipts(self, marks: Iterable[str]) -> None:
        with suppress(OSError):  # without a receipt, the file is only safer
            make_private_cache(cache_folder())
            for mark in marks:
                self._receipt(mark).touch()


MODEL = Output("model", "--model")
LABELS = Output("labels", "--out")
INSPECTION = Output("inspection", "--out")
REPLAY = Output("replay", "--out")
DRAFT = Output("draft", "file name")
STAND_IN = Output("stand-in", "folder")


def require_apart(output: Path, inputs: Iterable[PathLike | None], place: str) -> None:
    """Refuse an output that is an input, or lies in an input folder, by any path or link.

    An input folder that holds the working directory is the user's project, and takes outputs too.
    """
    real = Path(os.path.realpath(output))
    for source in (Path(path).expanduser() for path in inputs if path is not None):
        if _is_among(source, [Path.cwd(), *Path.cwd().parents]):
            continue
        if _is_among(source, [real]):
            raise BciexpError(f"{output} is an input of this command. Choose another {place}")
        if _is_among(source, real.parents):
            raise BciexpError(
                f"{output} lies in {source}, which this command reads. Choose a {place} outside it"
            )


def require_ours(
    folder: Path, names: Iterable[str], is_ours: Callable[[Path], bool], place: str
) -> None:
    """Refuse if something has one of these names that ``is_ours`` does not vouch for."""
    paths = (folder / name for name in names)
    if foreign := [path for path in paths if os.path.lexists(path) and not is_ours(path)]:
        them = "it" if len(foreign) == 1 else "them"
        raise BciexpError(
            f"this would overwrite {joined(foreign, 4)}, which may be your work: only an unedited "
            f"output of the same command is replaced. Move or remove {them}, or choose another "
            f"{place}"
        )


@contextmanager
def checking(folder: Path, place: str) -> Iterator[None]:
    """Refuse a folder that cannot take files, or that the block cannot read. Nothing is made."""
    try:
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            state = "read-only" if nearest.is_dir() else "no folder"
            raise BciexpError(
                f"cannot write to {folder}: {nearest} is {state}. Choose another {place}"
            )
        recover(folder)
        yield
    except OSError as error:
        raise BciexpError(
            f"cannot check {error.filename or folder}: {error.strerror}. Close it if it is open, "
            f"or choose another {place}"
        ) from None


@contextmanager
def writing_to(path: Path, place: str) -> Iterator[None]:
    """Turn a failure of the block, which must have changed nothing, into `NotWritten`."""
    try:
        yield
    except OSError as error:
        is_users = error.filename and ".part" not in str(error.filename)
        raise NotWritten(
            f"cannot write {error.filename if is_users else path}: {error.strerror}. Nothing was "
            f"replaced. Free some space, close the file if it is open, or choose another {place}"
        ) from None


def _is_among(path: Path, others: Iterable[Path]) -> bool:
    for other in others:
        with suppress(OSError):
            if path.samefile(other):
                return True
    return False
