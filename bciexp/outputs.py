"""Writing to a path that a user names, without ever overwriting the user's own work.

An output may replace only an unedited output of the same kind. To recognise those, each file that
is written here leaves a *receipt*: an empty file in the cache, named after the output's kind and
checksum. An edited file has another checksum, and so has no receipt.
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
        """Refuse a path that is an input, is not writable, or holds a file without a receipt."""
        file = Path(path).expanduser()
        require_apart(file, inputs, self.option)
        self._check_files(file.parent, [file.name])

    def check_folder(
        self, path: PathLike, names: Iterable[str], inputs: Iterable[PathLike | None] = ()
    ) -> None:
        """Apply `check` to a folder, and to the files of these names inside it."""
        folder = Path(path).expanduser()
        names, inputs = list(names), list(inputs)
        for target in [folder, *(folder / name for name in names)]:
            require_apart(target, inputs, self.option)
        self._check_files(folder, names)

    def write(self, path: PathLike, content: Content) -> None:
        """Write one file, whole or not at all."""
        file = Path(path).expanduser()
        self.check(file)  # again, as the file may have changed during the work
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
            old_checksums = {name: hashed for name in files if (hashed := checksum(folder / name))}
            swap.commit(old_checksums)

    def _check_files(self, folder: Path, names: list[str]) -> None:
        with checking_folder(folder, self.option):
            require_ours(folder, names, self._has_receipt, self.option)

    def _has_receipt(self, path: Path) -> bool:
        return self._receipt(checksum(path)).exists()

    def _receipt(self, hashed: str) -> Path:
        return cache_folder() / "receipts" / f"{self.kind}-{hashed}"

    def _leave_receipts(self, checksums: Iterable[str]) -> None:
        with suppress(OSError):  # a missing receipt only means that the file is never replaced
            make_private_cache(cache_folder())
            for hashed in checksums:
                self._receipt(hashed).touch()


MODEL = Output("model", "--model")
LABELS = Output("labels", "--out")
INSPECTION = Output("inspection", "--out")
REPLAY = Output("replay", "--out")
DRAFT = Output("draft", "file name")  # an experiment file that `bciexp init` writes
STAND_IN = Output("stand-in", "folder")  # simulated files in a real dataset's format


def require_apart(output: Path, inputs: Iterable[PathLike | None], option: str) -> None:
    """Refuse an output that is one of the inputs or lies in an input folder, even through a link.

    An input folder that contains the working directory is exempt, because it is the user's project.
    """
    resolved_output = Path(os.path.realpath(output))
    for source in (Path(path).expanduser() for path in inputs if path is not None):
        if _is_among(source, [Path.cwd(), *Path.cwd().parents]):
            continue
        if _is_among(source, [resolved_output]):
            raise BciexpError(f"{output} is an input of this command. Choose another {option}")
        if _is_among(source, resolved_output.parents):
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
    """Refuse an unwritable folder, and report an `OSError` of the block as a failed check.

    The folder is not created. If a killed command left a write unfinished there, it is undone.
    """
    try:
        nearest_existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not (nearest_existing.is_dir() and os.access(nearest_existing, os.W_OK)):
            state = "read-only" if nearest_existing.is_dir() else "no folder"
            raise BciexpError(
                f"cannot write to {folder}: {nearest_existing} is {state}. Choose another {option}"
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
    """Turn an `OSError` into `NotWritten`. The block must write atomically."""
    try:
        yield
    except OSError as error:
        # The name of a temporary (.part) file would mean nothing to the user.
        names_real_file = error.filename and ".part" not in str(error.filename)
        failed = error.filename if names_real_file else path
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
