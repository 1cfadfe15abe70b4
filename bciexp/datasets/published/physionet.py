"""The PhysioNet EEG Motor Movement/Imagery Dataset.

Each run is an EDF file, such as ``S001R04.edf``. Its annotations T1 and T2 stand for different
classes in different runs, so the run's number gives their meaning.
"""

import re
from collections.abc import Sequence
from importlib import resources
from itertools import product
from pathlib import Path
from types import MappingProxyType

from bciexp.data.archive import File
from bciexp.data.download import RemoteFile
from bciexp.data.electrodes import standard_name
from bciexp.data.formats.edf import read_published_edf
from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets.folder import FolderDataset
from bciexp.errors import DataError, listing

# Maps the classes of (T1, T2) to the runs in which they are imagined. T0 is always rest.
# Each of these runs follows one in which the same movements are executed: 3, 7, 11 and 5, 9, 13.
_IMAGINED_RUNS = {("left_hand", "right_hand"): (4, 8, 12), ("hands", "feet"): (6, 10, 14)}


class PhysioNet(FolderDataset):
    """Fists and feet, imagined or executed: 109 subjects, 64 channels, 160 Hz.

    Parameters
    ----------
    root : the folder that holds the EDF files, at any depth
    executed : use the runs with real movement in place of the imagined ones
    url : where to download from; a mirror must serve the same files
    """

    name = "physionet"
    published_subjects = range(1, 110)
    classes = ("left_hand", "right_hand", "hands", "feet", "rest")
    default_classes = ("left_hand", "right_hand")
    spellings = MappingProxyType({"T0": "rest"})
    window = (0.0, 3.0)
    task_s = 4.1
    recording_name = re.compile(r"(?i)s(?P<subject>\d{3})r(?P<run>\d\d)\.edf(\.gz)?")
    licence = "ODC-By 1.0"
    citation = (
        "Schalk, McFarland, Hinterberger, Birbaumer and Wolpaw, IEEE TBME 51(6), 2004; "
        "Goldberger et al., Circulation 101(23), 2000; doi:10.13026/C28G6P"
    )

    def __init__(
        self,
        root: Path | None = None,
        *,
        executed: bool = False,
        url: str = "https://physionet.org/files/eegmmidb/1.0.0",
    ) -> None:
        super().__init__(root)
        self.executed = executed
        self.url = url

    def subjects(self) -> list[Subject]:
        matches = (self.recording_name.fullmatch(name) for name in self.files)
        present = sorted({int(match["subject"]) for match in matches if match})
        if not present:
            raise self.missing_error("PhysioNet's recordings, such as S001/S001R04.edf")
        return list(present)

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        runs = [
            Run(subject, session=1, run=n, path=self.find(_file_name(subject, n)))
            for n in self._run_numbers(classes)
        ]
        if missing := [_file_name(subject, run.run) for run in runs if run.path is None]:
            what = f"{listing(missing)}, which subject {subject} needs for {listing(classes)}"
            raise self.missing_error(what, [subject])
        return runs

    def runs_in(self, path: Path) -> list[Run]:
        """Identify a single file's run by its name. The list is empty for any other file."""
        match = self.recording_name.fullmatch(path.name)
        if match is None or int(match["run"]) not in self._run_numbers(self.classes):
            return []
        return [Run(int(match["subject"]), session=1, run=int(match["run"]), path=File(path))]

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        advice = f"Download it again: {self.fetch_command([run.subject])}"
        stored = read_published_edf(run.path, advice)
        pair = next(pair for pair in _IMAGINED_RUNS if run.run in self._run_numbers(pair))
        labels_by_code = {"T0": "rest", "T1": pair[0], "T2": pair[1]}
        codes = stored.labels
        known = [index for index, code in enumerate(codes) if code in labels_by_code]
        if all(codes[index] == "T0" for index in known):
            raise DataError(f"{run.path} has no T1 or T2 annotation. {advice}")
        return Recording(
            stored.signals,
            stored.sfreq,
            channels=[standard_name(name) for name in stored.channels],
            cues=[stored.cues[index] for index in known],
            labels=[labels_by_code[codes[index]] for index in known],
        )

    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        checksums = _published_checksums()
        downloads = []
        for subject, number in product(subjects, self._run_numbers(classes)):
            path = f"S{subject:03}/{_file_name(subject, number)}"
            local_copy = self.find(_file_name(subject, number))
            # A download overwrites the local copy, unless that copy is a `member` of a zip file.
            target = local_copy.path if local_copy and not local_copy.member else self.root / path
            url = f"{self.url.rstrip('/')}/{path}"
            downloads.append(RemoteFile(url, target, checksums[path], local_copy))
        return downloads

    def fetch_command(self, subjects: Sequence[Subject] = ()) -> str:
        return super().fetch_command(subjects) + (" --set executed=true" if self.executed else "")

    def _run_numbers(self, classes: Sequence[str]) -> list[int]:
        """List the runs that hold any of these tasks, or all runs if only rest is asked for."""
        pairs = [pair for pair in _IMAGINED_RUNS if set(pair) & set(classes)] or [*_IMAGINED_RUNS]
        imagined = sorted(number for pair in pairs for number in _IMAGINED_RUNS[pair])
        return [number - 1 for number in imagined] if self.executed else imagined


def _file_name(subject: Subject, run: int | str) -> str:
    return f"S{subject:03}R{run:02}.edf"


def _published_checksums() -> dict[str, str]:
    """Return the SHA-256 of each file, by its path on the server. MNE ships that list."""
    words = (resources.files("mne") / "data" / "eegbci_checksums.txt").read_text().split()
    return dict(zip(words[::2], words[1::2], strict=True))
