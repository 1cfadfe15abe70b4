"""Datasets that live in a folder of files."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from bciexp.data.archive import File, name_key, walk
from bciexp.data.download import RemoteFile, download
from bciexp.data.recording import Run, Subject
from bciexp.datasets.dataset import Dataset, subject_ranges, subjects_text
from bciexp.errors import DataError, MissingFiles, listing

STAND_IN_MARK = "SIMULATED.txt"
"""A folder with this file in it holds a simulated stand-in."""


class FolderDataset(Dataset):
    """A dataset whose files lie anywhere below ``root``, zipped or not, in any letter case.

    Attributes
    ----------
    homepage : where users get what is not openly served
    own_files : matches the names of its recordings
    companions_up : how many folders above a recording its index or labels may lie
    """

    homepage = ""
    own_files = re.compile(r"(?i).*(\.mat|_cnt\.txt)(\.gz)?")
    companions_up = 1

    def __init__(self, root: Path | None = None) -> None:
        self.root = Path("datasets", self.name) if root is None else Path(root).expanduser()
        self._damaged: list[str] = []
        self._needs_whole_root = True

    @property
    def simulated(self) -> bool:  # type: ignore[override]
        return self.find(STAND_IN_MARK) is not None

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        return self.damaged_archives()

    def briefly(self, message: str) -> str:
        return re.sub(rf"(?<!\S){re.escape(f'{self.root}{os.sep}')}", "", message)

    def damaged_archives(self) -> list[str]:
        """A message for each archive that cannot be opened, and may hide subjects or sessions."""
        damaged = self._damaged if self.files else []  # listing the files is what finds them
        return [f"{cause}, so its files are left out. Download it again" for cause in damaged]

    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        """Where the files for these subjects and classes are served, and where they go."""
        return []

    def fetch(self, subjects: Sequence[Subject], classes: Sequence[str], *, verify: bool) -> int:
        files = self.remote_files(subjects, classes)
        if verify and self.simulated:
            raise DataError(f"{self.root} holds a simulated stand-in. Choose another --data")
        if verify and not files:
            raise DataError(f"{self.name} cannot be downloaded from here. {self.cure()}")
        wanted = [f for f in files if not (f.is_intact() if verify else f.here or self.simulated)]
        download(wanted)
        self.rescan()
        if verify and wanted:
            self._refuse_damaged_copies(wanted, subjects, classes)
        return len(wanted)

    def _refuse_damaged_copies(
        self, fetched: Sequence[RemoteFile], subjects: Sequence[Subject], classes: Sequence[str]
    ) -> None:
        """An unpacked copy is read in preference to the download, and is not ours to remove."""
        urls = {file.url for file in fetched}
        for file in self.remote_files(subjects, classes):
            elsewhere = file.url in urls and file.here and file.here.path != file.path
            if elsewhere and not file.is_intact():
                raise DataError(f"{file.here} is damaged. Remove it, and {file.path} will be read")

    def all_subjects(self) -> list[Subject]:
        """The subjects that are here, with labels or without."""
        return self.subjects()

    def runs_in(self, path: Path) -> list[Run]:
        """The runs of one file, if it is this dataset's. It moves the root to where they lie."""
        if not self.own_files.fullmatch(path.name):
            return []
        self.root = list(path.absolute().parents)[: self.companions_up][-1]
        self._needs_whole_root = False  # what else lies there is no concern
        self.rescan()
        with suppress(MissingFiles):
            runs = [r for s in self.all_subjects() for r in self.runs(s, self.classes)]
            return [run for run in runs if run.path == File(path.absolute())]
        return []

    def rescan(self) -> None:
        """Forget what was found below the root."""
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)

    def cure(self, subjects: Sequence[Subject] = ()) -> str:
        """How to get these subjects' files."""
        if not self.remote_files(subjects or self.known_subjects()[:1], self.classes):
            return f"Get it from {self.homepage}, and put it in {self.root}, zipped or not"
        return f"Download it: {self.fetch_command(subjects)}"

    def fetch_command(self, subjects: Sequence[Subject] = ()) -> str:
        """The command that downloads these subjects to this dataset's folder."""
        command = f"bciexp datasets fetch {self.name}"
        if subjects:
            command += f" --subjects {subject_ranges(subjects).replace(' ', '')}"
        if self.root != Path("datasets", self.name):
            command += f' --data "{self.root}"' if " " in str(self.root) else f" --data {self.root}"
        return command

    def lacking(self, what: str, subjects: Sequence[Subject] = ()) -> DataError:
        """The error for files that are not there."""
        if not self.root.exists():
            state = f"the data folder {self.root} does not exist. Point --data at the folder of "
            state += self.name
        else:
            state = "; ".join([f"{self.root} lacks {what}", *self._damaged[:3]])
        return MissingFiles(f"{state}. {self.cure(subjects)}")

    def lacking_all(self, errors: Mapping[Subject, MissingFiles]) -> MissingFiles:
        (first, error), *others = errors.items()
        cause = str(error).removesuffix(self.cure([first]))
        if not others or cause == str(error):
            return error
        who = subjects_text(list(errors)[1:])
        return MissingFiles(f"{cause}Files of {who} are missing too. {self.cure(list(errors))}")

    def find(self, name: str) -> File | None:
        """The file of this name. Of several copies, an unpacked one nearest to the root."""
        return next(iter(self.find_all(name)), None)

    def find_all(self, name: str) -> list[File]:
        return self.files.get(name_key(name).removesuffix(".gz"), [])

    def remote(self, url: str, *names: str, sha256: str | None = None) -> RemoteFile:
        """A download. It is not needed if its file is here, or one of the other ``names``."""
        own = url.rpartition("/")[2]
        here = next(filter(None, map(self.find, (*names, own))), None)
        return RemoteFile(url, self.root / own, sha256, here)

    @cached_property
    def files(self) -> dict[str, list[File]]:
        """Every file below the root, by lower-case name."""
        found, closed = defaultdict(list), list[str]()
        self._damaged.clear()
        for file in walk(self.root, self._damaged, closed):
            found[file.parts[-1]].append(file)
        if closed and self._needs_whole_root:
            raise DataError(
                f"{listing(closed, 3)}, so recordings may be missing. Make that readable, or move "
                f"it out of {self.root}"
            )
        return {
            name: sorted(files, key=lambda file: (bool(file.member), len(file.parts), file))
            for name, files in found.items()
        }
