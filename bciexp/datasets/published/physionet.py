"""The PhysioNet EEG Motor Movement/Imagery Dataset."""

import re
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from types import MappingProxyType

from bciexp.data.archive import File
from bciexp.data.download import RemoteFile
from bciexp.data.edf import read_edf
from bciexp.data.electrodes import standard_name
from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets.folder import FolderDataset
from bciexp.errors import DataError, listing

# The classes that T1 and T2 stand for, and the imagined runs that have them. T0 is rest in all.
# Each executed run comes just before its imagined twin.
_TASKS = {("left_hand", "right_hand"): (4, 8, 12), ("hands", "feet"): (6, 10, 14)}


class PhysioNet(FolderDataset):
    """Fists and feet, imagined or executed: 109 subjects, 64 channels, 160 Hz.

    Parameters
    ----------
    root : the folder that holds the EDF files, at any depth
    executed : use the runs with real movement in place of the imagined ones
    url : where to download from; a mirror must serve the same files
    """

    name = "physionet"
    classes = ("left_hand", "right_hand", "hands", "feet", "rest")
    default_classes = ("left_hand", "right_hand")
    spellings = MappingProxyType({"T0": "rest"})
    window = (0.0, 3.0)
    task_s = 4.1
    own_files = re.compile(r"(?i)s(\d{3})r(\d\d)\.edf(\.gz)?")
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

    def known_subjects(self) -> list[Subject]:
        return list(range(1, 110))

    def subjects(self) -> list[Subject]:
        matches = (re.fullmatch(r"s(\d{3})r\d\d\.edf", name) for name in self.files)
        present = sorted({int(match[1]) for match in matches if match})
        if not present:
            raise self.lacking("PhysioNet's recordings, such as S001/S001R04.edf")
        return list(present)

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        runs = [Run(subject, 1, n, self.find(_name(subject, n))) for n in self._numbers(classes)]
        if missing := [_name(subject, run.run) for run in runs if run.path is None]:
            what = f"{listing(missing)}, which subject {subject} needs for {listing(classes)}"
            raise self.lacking(what, [subject])
        return runs

    def runs_in(self, path: Path) -> list[Run]:
        match = self.own_files.fullmatch(path.name)
        if match is None or int(match[2]) not in self._numbers(self.classes):
            return []
        return [Run(int(match[1]), 1, int(match[2]), File(path))]

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        cure = f"Download it again: {self.fetch_command([run.subject])}"
        raw = read_edf(run.path, cure)
        pair = next(pair for pair in _TASKS if run.run in self._numbers(pair))
        meaning = {"T0": "rest", "T1": pair[0], "T2": pair[1]}
        events = zip(raw.cues, raw.labels, strict=True)
        cues = [(cue, meaning[code]) for cue, code in events if code in meaning]
        if all(label == "rest" for _, label in cues):
            raise DataError(f"{run.path} has no T1 or T2 annotation. {cure}")
        return Recording(
            raw.signals,
            raw.sfreq,
            channels=[standard_name(name) for name in raw.channels],
            cues=[cue for cue, _ in cues],
            labels=[label for _, label in cues],
        )

    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        registry = (files("mne") / "data" / "eegbci_checksums.txt").read_text().split()
        checksums = dict(zip(registry[::2], registry[1::2], strict=True))
        names = [
            _name(subject, number) for subject in subjects for number in self._numbers(classes)
        ]
        return [
            RemoteFile(
                f"{self.url.rstrip('/')}/{name[:4]}/{name}",
                here.path if here and not here.member else self.root / name[:4] / name,
                checksums[f"{name[:4]}/{name}"],
                here,
            )
            for name, here in zip(names, map(self.find, names), strict=True)
        ]

    def fetch_command(self, subjects: Sequence[Subject] = ()) -> str:
        return super().fetch_command(subjects) + (" --set executed=true" if self.executed else "")

    def _numbers(self, classes: Sequence[str]) -> list[int]:
        """The runs for these classes. Rest comes from the same runs as the movements."""
        tasks = [runs for pair, runs in _TASKS.items() if set(pair) & set(classes)]
        return sorted(n - self.executed for runs in tasks or _TASKS.values() for n in runs)


def _name(subject: Subject, run: int | str) -> str:
    return f"S{subject:03}R{run:02}.edf"
