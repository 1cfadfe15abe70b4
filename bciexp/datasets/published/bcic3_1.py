"""BCI Competition III, data set I."""

from collections.abc import Sequence
from types import MappingProxyType

import numpy as np

from bciexp.data.archive import File
from bciexp.data.delimited import read_matrix
from bciexp.data.download import RemoteFile
from bciexp.data.matlab import Struct, labels_of
from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.published.berlin import SITE, TERMS
from bciexp.dsp import Array
from bciexp.errors import DataError

_PARTS = {1: "train", 2: "test"}
_N_CHANNELS = 64


class Tuebingen(FolderDataset):
    """ECoG of one patient, little finger against tongue: 64 channels, 1000 Hz, cut trials of 3 s.

    Parameters
    ----------
    root : the folder that holds the MAT or ASCII files, and the true labels
    """

    name = "bcic3_1"
    classes = ("finger", "tongue")
    spellings = MappingProxyType({"pinky": "finger", "left little finger": "finger"})
    window = (0.0, 3.0)
    licence = TERMS
    citation = (
        "Lal and others, Methods Towards Invasive Human Brain Computer Interfaces, NIPS 17:737-744"
    )

    def known_subjects(self) -> list[Subject]:
        return [1]

    def subjects(self) -> list[Subject]:
        return [self.runs(1, self.classes)[0].subject]

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        if self._signals("train") is None:
            raise self.lacking("Competition_train.mat.gz")
        runs = [Run(subject, session, 1, self._signals(part)) for session, part in _PARTS.items()]
        return [run for run in runs if run.path]

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        part = _PARTS[int(run.session)]
        content = Struct.read(run.path, self.name) if run.path.suffix == ".mat" else None
        trials = _ascii_trials(run.path) if content is None else content.numbers("X", 3)
        if content is not None and part == "train":
            file: File | None = run.path
            codes = content.numbers("Y")
        else:
            file = self._labels_file(part, len(trials))
            codes = read_matrix(file).ravel() if file else np.full(len(trials), np.nan)
        return Recording(
            np.ascontiguousarray(trials, float),
            1000,
            [f"G{index + 1}" for index in range(trials.shape[1])],
            [0] * len(trials),
            labels_of(codes, {-1: "finger", 1: "tongue"}, len(trials), file),
            parts=[part] * len(trials),
        )

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        if self._signals("test") and self.find("true_labels.txt"):
            return super().notes(subjects)
        cause = "Competition_test.mat.gz or true_labels.txt is missing"
        return [
            *super().notes(subjects),
            f"{cause}, so only training trials are used. {self.cure()}",
        ]

    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        signals = f"{SITE}/download/competition_iii/tuebingen/Competition"
        return [
            *(
                self.remote(f"{signals}_{p}.mat.gz", f"Competition_{p}_cnt.txt")
                for p in _PARTS.values()
            ),
            self.remote(f"{SITE}/iii/results/tuebingen/true_labels.txt"),
        ]

    def _signals(self, part: str) -> File | None:
        return self.find(f"Competition_{part}.mat") or self.find(f"Competition_{part}_cnt.txt")

    def _labels_file(self, part: str, n_trials: int) -> File | None:
        """The test trials may lack one."""
        if part == "test":
            # IVb's and IVc's labels come in files of the same name.
            files = self.find_all("true_labels.txt")
            fitting = (own for own in files if read_matrix(own).size == n_trials)
            return next(fitting, self.find("true_labels.txt"))
        if (file := self.find("Competition_train_lab.txt")) is None:
            raise self.lacking("Competition_train_lab.txt")
        return file


def _ascii_trials(file: File) -> Array:
    rows = read_matrix(file)
    if len(rows) % _N_CHANNELS:
        cause = f"has {len(rows)} rows, but each trial has {_N_CHANNELS}"
        raise DataError(f"{file} {cause}. Download it again")
    return rows.reshape(-1, _N_CHANNELS, rows.shape[1])
