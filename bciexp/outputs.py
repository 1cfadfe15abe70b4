"""Writing to a path that a user names, without ever costing them a file.

An output replaces nothing but an unedited output of the same kind. A folder of results lists its
own checksums. A table of labels or a model has no room for one, so each file that is written here
leaves a *receipt*: an empty file in the cache, named after its kind and its checksum.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from bciexp.atomic import Content, FileContents, checksum, recover, replace_file, swapping
from bciexp.cache_folder import cache_folder, make_private_cache
from bciexp.errors import BciexpError, joined

PathLike = str | os.PathLike[str]


class NotWritten(BciexpError):
    """The work is done, but its output could not be written."""


class Output(NamedTuple):
    """A kind of output. Call a ``check`` method before the work, and a ``write`` method after it.

    Attributes
    ----------
    kind : its name in receipts
    option : the flag or argument that says where it goes, for messages
    """

    kind: str
    option: str

    def check(self, path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
        """Refuse a path for one file, unless writing there would cost the user nothing."""
        file = Path(path).expanduser()
        require_apart(file, inputs, self.option)
        self._check_files(file.parent, [file.name])

    def check_folder(
        self, path: PathLike, names: Iterable[str], inputs: Iterable[PathLike | None] = ()
    ) -> None:
        """Refuse a folder for files of these names, as `check` does for one."""
        folder = Path(path).expanduser()
        names, inputs = list(names), list(inputs)
        for target in [folder, *(folder / name for name in names)]:
            require_apart(target, inputs, self.option)
        self._check_files(folder, names)

    def write(self, path: PathLike, content: Content) -> None:
        """Write one file, whole or not at all."""
        file = Path(path).expanduser()
        self.check(file)
        with writing_to(file, self.option):
            replace_file(file, content)
        self._leave_receipts([checksum(file)])

    def write_folder(self, path: PathLike, files: FileContents) -> None:
        """Write all of these files, or none."""
        folder = Path(path).expanduser()
        self._check_files(folder, list(files))
        with writing_to(folder, self.option), swapping(folder) as swap:
            swap.add(files)
            self._leave_receipts(swap.checksums.values())
            swap.commit({name: hashed for name in files if (hashed := checksum(folder / name))})

    def _check_files(self, folder: Path, names: list[str]) -> None:
        with checking_folder(folder, self.option):
            require_ours(folder, names, self._has_receipt, self.option)

    def _has_receipt(self, path: Path) -> bool:
        return self._receipt(checksum(path)).exists()

    def _receipt(self, hashed: str) -> Path:
        return cache_folder() / "receipts" / f"{self.kind}-{hashed}"

    def _leave_receipts(self, checksums: Iterable[str]) -> None:
        with suppress(OSError):  # without a receipt, the file is only safer
            make_private_cache(cache_folder())
            for hashed in checksums:
                self._receipt(hashed).touch()


MODEL = Output("model", "--model")
LABELS = Output("labels", "--out")
INSPECTION = Output("inspection", "--out")
REPLAY = Output("replay", "--out")
DRAFT = Output("draft", "file name")
STAND_IN = Output("stand-in", "folder")


def require_apart(output: Path, inputs: Iterable[PathLike | None], option: str) -> None:
    """Refuse an output that is an input, or lies in an input folder, by any path or link.

    An input folder that holds the working directory is the user's project, and takes outputs too.
    """
    real = Path(os.path.realpath(output))
    for source in (Path(path).expanduser() for path in inputs if path is not None):
        if _is_among(source, [Path.cwd(), *Path.cwd().parents]):
            continue
        if _is_among(source, [real]):
            raise BciexpError(f"{output} is an input of this command. Choose another {option}")
        if _is_among(source, real.parents):
            raise BciexpError(
                f"{output} lies in {source}, which this command reads. Choose a {option} outside it"
            )


def require_ours(
    folder: Path, names: Iterable[str], is_ours: Callable[[Path], bool], option: str
) -> None:
    """Refuse to replace any named file of a folder for which ``is_ours`` is false."""
    paths = (folder / name for name in names)
    if foreign := [path for path in paths if os.path.lexists(path) and not is_ours(path)]:
        them = "it" if len(foreign) == 1 else "them"
        raise BciexpError(
            f"this would overwrite {joined(foreign, 4)}, which may be your work: only an unedited "
            f"output of the same command is replaced. Move or remove {them}, or choose another "
            f"{option}"
        )


@contextmanager
def checking_folder(folder: Path, option: str) -> Iterator[None]:
    """Refuse a folder that cannot take files, or that the block cannot read. Nothing is made."""
    try:
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            state = "read-only" if nearest.is_dir() else "no folder"
            raise BciexpError(
                f"cannot write to {folder}: {nearest} is {state}. Choose another {option}"
            )
        recover(folder)
        yield
    except OSError as error:
        raise BciexpError(
            f"cannot check {error.filename or folder}: {error.strerror}. Close it if it is open, "
            f"or choose another {option}"
        ) from None


@contextmanager
def writing_to(path: Path, option: str) -> Iterator[None]:
    """Turn a failure of the block, which must have changed nothing, into `NotWritten`."""
    try:
        yield
    except OSError as error:
        # A temporary file's name would mean nothing to the user.
        failed = error.filename if error.filename and ".part" not in str(error.filename) else path
        raise NotWritten(
            f"cannot write {failed}: {error.strerror}. Nothing was replaced. Free some space, "
            f"close the file if it is open, or choose another {option}"
        ) from None


def _is_among(path: Path, others: Iterable[Path]) -> bool:
    """Say whether a path is the same file or folder as any of the others."""
    for other in others:
        with suppress(OSError):
            if path.samefile(other):
                return True
    return False
