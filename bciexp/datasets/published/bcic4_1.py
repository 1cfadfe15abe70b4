"""BCI Competition IV, data set 1."""

from collections.abc import Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Literal

from bciexp.datasets.published.berlin import SITE, BerlinDataset
from bciexp.errors import DataError
from bciexp.io.archive import File
from bciexp.io.download import RemoteFile
from bciexp.io.matlab import labels_of
from bciexp.io.recording import Recording, Run, Subject


class BerlinCalibration(BerlinDataset):
    """Two of left hand, right hand and foot for each of 7 subjects: 59 channels, calibration part.

    Parameters
    ----------
    root : the folder that holds the MAT or ASCII files
    rate : 100 or 1000 Hz; by default the lower one that is there
    """

    name = "bcic4_1"
    classes = ("left_hand", "right_hand", "feet")
    spellings = MappingProxyType({"left": "left_hand", "right": "right_hand", "foot": "feet"})
    classes_vary = True
    window = (0.0, 4.0)
    n_markers = (200,)
    simulated_subjects = ("c", "d", "e")
    citation = "Blankertz, Dornhege, Krauledat, Müller and Curio, NeuroImage 37(2):539-550, 2007"

    def __init__(self, root: Path | None = None, *, rate: Literal[100, 1000] | None = None) -> None:
        super().__init__(root)
        self.rate = rate

    def known_subjects(self) -> list[Subject]:
        return list("abcdefg")

    def subjects(self) -> list[Subject]:
        if here := [s for s in self.known_subjects() if self.locate(f"BCICIV_calib_ds1{s}")]:
            return here
        raise self.lacking(f"files such as {self._name('a')}")

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        if (file := self.locate(f"BCICIV_calib_ds1{subject}")) is None:
            raise self.lacking(self._name(subject), [subject])
        return [Run(subject, 1, 1, file)]

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        found = self.load(run.path)
        pair = [self.spellings.get(name.lower()) for name in found.classes]
        if len(pair) != 2 or pair[0] == pair[1] or not (pair[0] and pair[1]):
            raise DataError(
                f"{run.path} has the classes {found.classes} in nfo.classes, where two of left, "
                f"right and foot are expected. Is it a file of {self.name}?"
            )
        labels = labels_of(found.codes, {-1: pair[0], 1: pair[1]}, len(found.cues), run.path)
        return Recording(found.signals, found.sfreq, found.channels, found.cues, labels)

    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        archive = "BCICIV_1calib_1000Hz_mat.zip" if self.rate == 1000 else "BCICIV_1_mat.zip"
        remote = self.remote(f"{SITE}/download/competition_iv/{archive}")
        here = [self.locate(f"BCICIV_calib_ds1{subject}") for subject in subjects]
        return [remote._replace(here=here[0]) if here and all(here) else remote]

    def _name(self, subject: Subject) -> str:
        return f"BCICIV_calib_ds1{subject}{'_1000Hz' if self.rate == 1000 else ''}.mat"
