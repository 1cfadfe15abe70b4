"""The SSVEP recordings of Kalunga and others.

Each run is a FIF file. Its events are in a trigger channel, or else in an ``-eve.fif`` beside it.
"""

import re
from collections.abc import Iterator, Sequence
from types import MappingProxyType

from bciexp.data.archive import File
from bciexp.data.contents import ReadOptions
from bciexp.data.conversion import mne_contents
from bciexp.data.download import RemoteFile
from bciexp.data.formats.through_mne import (
    opened_for_library,
    published_recording,
    read_mne_events,
)
from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets.folder import FolderDataset
from bciexp.errors import DataError, listing

# The codes are not in the order of the frequencies.
_LABELS_BY_CODE = {"1": "rest", "2": "13", "3": "21", "4": "17"}
_N_RUNS = {1: 2, 2: 2, 3: 2, 4: 2, 5: 2, 6: 2, 7: 3, 8: 2, 9: 2, 10: 4, 11: 2, 12: 5}  # by subject


class Kalunga(FolderDataset):
    """SSVEP at 13, 17 and 21 Hz, and rest: 12 subjects, 8 occipital channels, 256 Hz.

    Parameters
    ----------
    root : the folder that holds the FIF files
    """

    name = "kalunga2016"
    published_subjects = tuple(_N_RUNS)
    paradigm = "ssvep"
    classes = ("13", "17", "21", "rest")
    default_classes = ("13", "17", "21")
    frequencies = MappingProxyType({"13": 13.0, "17": 17.0, "21": 21.0})
    window = (1.0, 5.0)  # the response to the previous trial's flicker lasts into the first second
    task_s = 5.0  # how long the flicker lasts
    recording_name = re.compile(r"(?i)subject\d\d_run\d_raw\.fif(\.gz)?")
    licence = "CC0 1.0"
    citation = (
        "Kalunga, Chevallier, Barthélemy, Djouani, Monacelli and Hamam, Neurocomputing, 2016; "
        "doi:10.1016/j.neucom.2016.01.007"
    )

    def subjects(self) -> list[Subject]:
        if present := [s for s in self.known_subjects() if any(map(self.find, _file_names(s)))]:
            return present
        raise self.missing_error("files such as subject01_run1_raw.fif")

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        files = enumerate(map(self.find, _file_names(subject)), start=1)
        if runs := [Run(subject, session=1, run=n, path=file) for n, file in files if file]:
            return runs
        raise self.missing_error(listing(_file_names(subject)), [subject])

    def read(self, run: Run) -> Recording:
        import mne

        assert isinstance(run.path, File)
        advice = f"Remove it and download it again: {self.fetch_command([run.subject])}"
        with opened_for_library(run.path, advice, "FIF") as path:
            raw = mne.io.read_raw_fif(path, preload=True)
        events = [(event.sample, event.code) for event in mne_contents(raw, ReadOptions()).events]
        events_file = self.find(run.path.parts[-1].replace("_raw.", "-eve."))
        if not events and events_file:
            table = read_mne_events(events_file, advice)
            events = [(sample - raw.first_samp, str(code)) for sample, _, code in table]
        if not any(code in _LABELS_BY_CODE for _, code in events):
            raise DataError(f"{run.path} has no event from 1 to 4 in a trigger channel. {advice}")
        # The header says volts, but the values are millivolts: one unit is 1000 microvolts.
        return published_recording(raw, events, _LABELS_BY_CODE, microvolts=1e3)

    def incomplete_data_warnings(self, subjects: Sequence[Subject]) -> Iterator[str]:
        names = (name for subject in subjects for name in _file_names(subject))
        if absent := [name for name in names if not self.find(name)]:
            yield f"{self.root} lacks {listing(absent, most=4)}; the other runs are used"

    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        names = (name for subject in subjects for name in _file_names(subject))
        return [self.remote(f"https://zenodo.org/record/2392979/files/{name}") for name in names]


def _file_names(subject: Subject) -> list[str]:
    numbers = range(1, _N_RUNS[int(subject)] + 1)
    return [f"subject{subject:02}_run{number}_raw.fif" for number in numbers]
