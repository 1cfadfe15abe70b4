"""`FolderDataset`: the base of the datasets that live in a folder of files.

It finds files by name anywhere below the folder, downloads public files, and builds
the errors for missing ones. The published datasets and a user's own files both build on it.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path

from bciexp.data.archive import File, files_below, name_key
from bciexp.data.download import RemoteFile, download
from bciexp.data.recording import Run, Subject
from bciexp.datasets.dataset import Dataset
from bciexp.datasets.subjects import subject_ranges, subjects_text
from bciexp.errors import DataError, MissingFiles, listing
from bciexp.findings import Finding

STAND_IN_MARK = "SIMULATED.txt"
"""This file marks a folder as a stand-in: simulated data in a published dataset's format."""
DAMAGED_ARCHIVE = "damaged_archive"
"""The `Finding.kind` of the warning about a zip archive that cannot be opened."""


class _MissingFromFolder(MissingFiles):
    """Keeps the cause and the advice as two arguments, so that several errors can be merged."""

    def __str__(self) -> str:
        return ". ".join(self.args)


class FolderDataset(Dataset):
    """A dataset whose files lie anywhere below ``root``, zipped or not, in any letter case.

    Attributes
    ----------
    published_subjects : the subjects of the full dataset, if it is a published one
    homepage : where users get the files that cannot be downloaded
    recording_name : matches the file names of its recordings; by default the BCI Competitions'
    root_depth : for `runs_in`, which parent of a recording is the root; 1 is its own folder
    """

    published_subjects: Sequence[Subject] = ()
    homepage = ""
    recording_name = re.compile(r"(?i).*(\.mat|_cnt\.txt)(\.gz)?")
    root_depth = 1

    def __init__(self, root: Path | None = None) -> None:
        self.root = Path("datasets", self.name) if root is None else Path(root).expanduser()
        self._archive_errors: list[str] = []
        self._refuse_unreadable_folders = True

    @property
    def simulated(self) -> bool:  # type: ignore[override]
        return self.find(STAND_IN_MARK) is not None

    def findings(self, subjects: Sequence[Subject]) -> list[Finding]:
        missing = (
            Finding("missing_files", text) for text in self.incomplete_data_warnings(subjects)
        )
        return [*self.damaged_archives(), *missing]

    def incomplete_data_warnings(self, subjects: Sequence[Subject]) -> Iterator[str]:
        """Yield a warning text for each missing file that is optional, such as test labels."""
        yield from ()

    def known_subjects(self) -> list[Subject]:
        return list(self.published_subjects) or self.subjects()

    def briefly(self, message: str) -> str:
        """Remove the root folder from the start of each path in a message."""
        return re.sub(rf"(?<!\S){re.escape(f'{self.root}{os.sep}')}", "", message)

    # Finding files

    @cached_property
    def files(self) -> dict[str, list[File]]:
        """Every file below the root, by its lower-case name. The preferred copy comes first."""
        copies = defaultdict(list)
        unreadable_folders: list[str] = []
        self._archive_errors.clear()
        for file in files_below(self.root, self._archive_errors, unreadable_folders):
            copies[file.parts[-1]].append(file)
        if unreadable_folders and self._refuse_unreadable_folders:
            raise DataError(
                f"{listing(unreadable_folders, most=3)}, so recordings may be missing. "
                f"Make that readable, or move it out of {self.root}"
            )
        return {  # unzipped copies first (`member` is a path in a zip), then those nearest the root
            name: sorted(files, key=lambda file: (bool(file.member), len(file.parts), file))
            for name, files in copies.items()
        }

    def find(self, name: str) -> File | None:
        """Find the preferred copy of the file of this name."""
        return next(iter(self.find_all(name)), None)

    def find_all(self, name: str) -> list[File]:
        """Find every file of this name, in any letter case, gzipped or not."""
        return self.files.get(name_key(name).removesuffix(".gz"), [])

    def rescan(self) -> None:
        """Forget the listing of the folder, and every cached property that was made from it."""
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)

    def damaged_archives(self) -> list[Finding]:
        """Warn of each archive that cannot be opened, as it may hide subjects or sessions."""
        # Evaluating `self.files` scans the folder, which fills `_archive_errors`.
        errors = self._archive_errors if self.files else []
        return [
            Finding(DAMAGED_ARCHIVE, f"{error}, so its files are left out. Download it again")
            for error in errors
        ]

    def all_subjects(self) -> list[Subject]:
        """List the subjects on disk, including any that `subjects` omits for having no labels."""
        return self.subjects()

    def runs_in(self, path: Path) -> list[Run]:
        """List the runs in one file, or none if the file is not of this dataset.

        Used when a model predicts a single file. As a side effect, `root` moves to that file.
        """
        if not self.recording_name.fullmatch(path.name):
            return []
        self.root = path.absolute().parents[: self.root_depth][-1]
        self._refuse_unreadable_folders = False  # only this one file matters
        self.rescan()
        try:
            subjects = self.all_subjects()
            runs = [run for subject in subjects for run in self.runs(subject, self.classes)]
        except MissingFiles:
            return []
        return [run for run in runs if run.path == File(path.absolute())]

    # Downloading

    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        """List the downloads that these subjects and classes need; none if no server has them."""
        return []

    def remote(self, url: str, *other_names: str) -> RemoteFile:
        """Describe a download into the root. A file with one of ``other_names`` will do too."""
        name = url.rpartition("/")[2]
        local_copy = next(filter(None, map(self.find, (*other_names, name))), None)
        return RemoteFile(url, self.root / name, sha256=None, local_copy=local_copy)

    def fetch(self, subjects: Sequence[Subject], classes: Sequence[str], *, verify: bool) -> int:
        remotes = self.remote_files(subjects, classes)
        if verify:
            if self.simulated:
                raise DataError(f"{self.root} holds a simulated stand-in. Choose another --data")
            if not remotes:
                raise DataError(f"{self.name} cannot be downloaded from here. {self.cure()}")
            needed = [remote for remote in remotes if not remote.is_intact()]
        else:
            # `here` is the local copy, if any. Real files must not be mixed into a stand-in.
            needed = [remote for remote in remotes if not remote.local_copy and not self.simulated]
        download(needed)
        self.rescan()
        if verify and needed:
            _refuse_damaged_copies(self.remote_files(subjects, classes), downloaded=needed)
        return len(needed)

    # Messages on missing files

    def cure(self, subjects: Sequence[Subject] = ()) -> str:
        """Say how to get these subjects' files."""
        if self.remote_files(subjects or self.known_subjects()[:1], self.classes):
            return f"Download it: {self.fetch_command(subjects)}"
        return f"Get it from {self.homepage}, and put it in {self.root}, zipped or not"

    def fetch_command(self, subjects: Sequence[Subject] = ()) -> str:
        """Return the command that downloads these subjects to this dataset's folder."""
        command = f"bciexp datasets fetch {self.name}"
        if subjects:
            command += f" --subjects {subject_ranges(subjects).replace(' ', '')}"
        if self.root != Path("datasets", self.name):
            command += f' --data "{self.root}"' if " " in str(self.root) else f" --data {self.root}"
        return command

    def missing_error(self, what: str, subjects: Sequence[Subject] = ()) -> MissingFiles:
        """Build the error for missing files, which ``what`` describes."""
        if self.root.exists():
            cause = "; ".join([f"{self.root} lacks {what}", *self._archive_errors[:3]])
        else:
            cause = f"the data folder {self.root} does not exist"
            cause += f". Point --data at the folder of {self.name}"
        return _MissingFromFolder(cause, self.cure(subjects))

    def lacking_all(self, errors: Mapping[Subject, MissingFiles]) -> MissingFiles:
        first, *others = errors
        if not others or not isinstance(errors[first], _MissingFromFolder):
            return errors[first]
        cause = f"{errors[first].args[0]}. Files of {subjects_text(others)} are missing too"
        return _MissingFromFolder(cause, self.cure(list(errors)))


def _refuse_damaged_copies(remotes: Sequence[RemoteFile], downloaded: Sequence[RemoteFile]) -> None:
    """Raise if a damaged copy (``here``) would be read in place of a download (``path``)."""
    urls = {remote.url for remote in downloaded}
    for remote in remotes:
        is_shadowed = (
            remote.url in urls and remote.local_copy and remote.local_copy.path != remote.path
        )
        if is_shadowed and not remote.is_intact():
            raise DataError(
                f"{remote.local_copy} is damaged. Remove it, and {remote.path} will be read"
            )
