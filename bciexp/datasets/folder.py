"""Datasets that live in a folder of files."""

import os
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from bciexp.datasets.base import Dataset, Subject, subject_ranges
from bciexp.datasets.download import RemoteFile
from bciexp.errors import DataError

_DEEPEST = 6  # MOABB keeps PhysioNet's files five folders down


class FolderDataset(Dataset):
    """A dataset whose files lie anywhere below ``root``, with names in any letter case."""

    def __init__(self, root: Path | None = None) -> None:
        self.root = Path("datasets", self.name) if root is None else Path(root).expanduser()

    @abstractmethod
    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        """Where the files for these subjects and classes are served, and where they go."""

    def fetch_command(self, subjects: Sequence[Subject] = ()) -> str:
        """The command that downloads these subjects to this dataset's folder."""
        command = f"bciexp datasets fetch {self.name}"
        if subjects:
            command += f" --subjects {subject_ranges(subjects).replace(' ', '')}"
        if self.root != Path("datasets", self.name):
            command += f' --data "{self.root}"' if " " in str(self.root) else f" --data {self.root}"
        return command

    def require_root(self, subjects: Sequence[Subject] = ()) -> None:
        if not self.root.is_dir():
            state = "is not a folder" if self.root.exists() else "does not exist"
            raise DataError(
                f"the data folder {self.root} {state}. Point --data at the folder of "
                f"{self.name}, or download it: {self.fetch_command(subjects)}"
            )

    def find(self, name: str) -> Path | None:
        """The file of this name. Of several copies, the one nearest to the root."""
        return next(iter(self.files.get(name.casefold(), [])), None)

    def rescan(self) -> None:
        """Forget which files were there."""
        self.__dict__.pop("files", None)

    @cached_property
    def files(self) -> dict[str, list[Path]]:
        """Every file below the root, by lower-case name."""
        found = defaultdict(list)
        for folder, subfolders, names in os.walk(self.root, followlinks=True):
            too_deep = len(Path(folder).parts) - len(self.root.parts) >= _DEEPEST
            subfolders[:] = [] if too_deep else [s for s in subfolders if s[0] != "."]
            for name in names:
                found[name.casefold()].append(Path(folder, name))
        return {name: sorted(found[name], key=lambda p: (len(p.parts), p)) for name in found}
