"""The SSVEP recordings of Kalunga and others."""

import re
from collections.abc import Sequence
from types import MappingProxyType

from bciexp.data.archive import File
from bciexp.data.download import RemoteFile
from bciexp.data.mne_files import path_for_library, stim_events, to_recording
from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets.folder import FolderDataset
from bciexp.errors import DataError, listing

EVENTS = {"1": "rest", "2": "13", "3": "21", "4": "17"}  # not in the order of the frequencies
_RUNS = dict(enumerate([2, 2, 2, 2, 2, 2, 3, 2, 2, 4, 2, 5], 1))


class Kalunga(FolderDataset):
    """SSVEP at 13, 17 and 21 Hz, and rest: 12 subjects, 8 occipital channels, 256 Hz.

    Parameters
    ----------
    root : the folder that holds the FIF files
    """

    name = "kalunga2016"
    paradigm = "ssvep"
    classes = ("13", "17", "21", "rest")
    default_classes = ("13", "17", "21")
    frequencies = MappingProxyType({"13": 13.0, "17": 17.0, "21": 21.0})
    window = (1.0, 5.0)  # the previous response lingers for a second
    task_s = 5.0
    own_files = re.compile(r"(?i)subject\d\d_run\d_raw\.fif(\.gz)?")
    licence = "CC0 1.0"
    citation = (
        "Kalunga, Chevallier, Barthélemy, Djouani, Monacelli and Hamam, Neurocomputing, 2016; "
        "doi:10.1016/j.neucom.2016.01.007"
    )

    def known_subjects(self) -> list[Subject]:
        return list(_RUNS)

    def subjects(self) -> list[Subject]:
        if here := [s for s in self.known_subjects() if any(map(self.find, _names(s)))]:
            return here
        raise self.lacking("files such as subject01_run1_raw.fif")

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        runs = [Run(subject, 1, n, self.find(name)) for n, name in enumerate(_names(subject), 1)]
        if here := [run for run in runs if run.path]:
            return here
        raise self.lacking(listing(_names(subject)), [subject])

    def read(self, run: Run) -> Recording:
        import mne

        assert isinstance(run.path, File)
        cure = f"Remove it and download it again: {self.fetch_command([run.subject])}"
        with path_for_library(run.path, cure) as path:
            raw = mne.io.read_raw_fif(path, preload=True)
            events = stim_events(raw)
        if not events and (file := self.find(run.path.parts[-1].replace("_raw.", "-eve."))):
            with path_for_library(file, cure) as path:
                events = [(n - raw.first_samp, str(code)) for n, _, code in mne.read_events(path)]
        if not any(code in EVENTS for _, code in events):
            raise DataError(f"{run.path} has no event from 1 to 4 in a trigger channel. {cure}")
        # The header says volts, but the values are evidently millivolts.
        return to_recording(raw, events, EVENTS, microvolts=1e3)

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        absent = [name for subject in subjects for name in _names(subject) if not self.find(name)]
        note = f"{self.root} lacks {listing(absent, 4)}; the other runs are used"
        return super().notes(subjects) + ([note] if absent else [])

    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        names = (name for subject in subjects for name in _names(subject))
        return [self.remote(f"https://zenodo.org/record/2392979/files/{name}") for name in names]


def _names(subject: Subject) -> list[str]:
    return [f"subject{subject:02}_run{run + 1}_raw.fif" for run in range(_RUNS[int(subject)])]
