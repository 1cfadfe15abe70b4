"""BCI Competition III, data set I, which was recorded in Tübingen.

The training trials are session 1, and the test trials from about a week later are session 2. Both
come cut, as MAT or ASCII files. The test labels were published afterwards, in a file of their own.
"""

from collections.abc import Sequence
from types import MappingProxyType

import numpy as np

from bciexp.data.archive import File
from bciexp.data.download import RemoteFile
from bciexp.data.formats.mat_file import MatStruct, labels_of
from bciexp.data.formats.text_table import read_matrix
from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.published.berlin import SITE, TERMS
from bciexp.dsp import Array
from bciexp.errors import DataError
from bciexp.findings import Finding

_PART_OF_SESSION = {1: "train", 2: "test"}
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
        if self._signal_file("train") is None:
            raise self.lacking("Competition_train.mat.gz")
        runs = [
            Run(subject, session, 1, self._signal_file(part))
            for session, part in _PART_OF_SESSION.items()
        ]
        return [run for run in runs if run.path]

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        part = _PART_OF_SESSION[int(run.session)]
        variables = MatStruct.read(run.path, self.name) if run.path.suffix == ".mat" else None
        trials = _ascii_trials(run.path) if variables is None else variables.numbers("X", 3)
        labels_file: File | None
        if variables is not None and part == "train":
            labels_file = run.path
            codes = variables.numbers("Y")
        else:
            labels_file = self._labels_file(part, len(trials))
            codes = (
                read_matrix(labels_file).ravel() if labels_file else np.full(len(trials), np.nan)
            )
        return Recording(
            np.ascontiguousarray(trials, float),
            sfreq=1000,
            channels=[f"G{index + 1}" for index in range(trials.shape[1])],  # G for the grid
            cues=[0] * len(trials),
            labels=labels_of(codes, {-1: "finger", 1: "tongue"}, len(trials), labels_file),
            parts=[part] * len(trials),
        )

    def findings(self, subjects: Sequence[Subject]) -> list[Finding]:
        findings = super().findings(subjects)
        if not (self._signal_file("test") and self.find("true_labels.txt")):
            cause = "Competition_test.mat.gz or true_labels.txt is missing"
            text = f"{cause}, so only training trials are used. {self.cure()}"
            findings.append(Finding("missing_files", text))
        return findings

    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        folder = f"{SITE}/download/competition_iii/tuebingen"
        return [
            self.remote(f"{folder}/Competition_train.mat.gz", "Competition_train_cnt.txt"),
            self.remote(f"{folder}/Competition_test.mat.gz", "Competition_test_cnt.txt"),
            self.remote(f"{SITE}/iii/results/tuebingen/true_labels.txt"),
        ]

    def _signal_file(self, part: str) -> File | None:
        return self.find(f"Competition_{part}.mat") or self.find(f"Competition_{part}_cnt.txt")

    def _labels_file(self, part: str, n_trials: int) -> File | None:
        """Find a part's text file of labels. Only the test part may go without one."""
        if part == "test":
            # IVb's and IVc's labels come in files of the same name.
            files = self.find_all("true_labels.txt")
            fitting = (file for file in files if read_matrix(file).size == n_trials)
            return next(fitting, self.find("true_labels.txt"))
        if (train_labels := self.find("Competition_train_lab.txt")) is None:
            raise self.lacking("Competition_train_lab.txt")
        return train_labels


def _ascii_trials(file: File) -> Array:
    """Read (n_trials, n_channels, n_samples) from a file with a row per trial and channel."""
    rows = read_matrix(file)
    if len(rows) % _N_CHANNELS:
        cause = f"has {len(rows)} rows, but each trial has {_N_CHANNELS}"
        raise DataError(f"{file} {cause}. Download it again")
    return rows.reshape(-1, _N_CHANNELS, rows.shape[1])
