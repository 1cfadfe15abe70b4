"""BNCI Horizon 2020, data set 2015-004: five mental tasks.

Each subject has one MAT file, with both days in it. A day is stored as one signal, and its runs are
told apart by the pauses between them. The files do not name their channels.
"""

from collections.abc import Sequence
from types import MappingProxyType

import numpy as np

from bciexp.data.archive import File
from bciexp.data.download import RemoteFile
from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.published.mat_variables import MatVariables, cues_of, labels_of

_CHANNELS = (
    "AFz F7 F3 Fz F4 F8 FC3 FCz FC4 T3 C3 Cz C4 T4 CP3 CPz CP4 P7 P5 P3 P1 Pz P2 P4 P6 P8 "
    "PO3 PO4 O1 O2"
)
_SFREQ = 256
_CUE_S = 3  # the files mark the fixation cross, and the cue comes this long after it
_PAUSE_S = 17  # markers are at most 13.5 s apart within a run, and over 20 s between runs


class MentalTasks(FolderDataset):
    """Five mental tasks by 9 users with stroke or spinal cord injury: 30 channels, 2 days.

    Parameters
    ----------
    root : the folder that holds A.mat to L.mat
    """

    name = "bnci2015_004"
    published_subjects = tuple("ACDEFGHJL")
    classes = ("word", "sub", "nav", "right_hand", "feet")
    spellings = MappingProxyType(
        {
            "word association": "word",
            "subtraction": "sub",
            "navigation": "nav",
            "hand": "right_hand",
        }
    )
    window = (0.0, 7.0)
    task_s = 7.0
    licence = "CC BY-NC-ND 4.0"
    citation = "Scherer and others, PLoS ONE 10(5), 2015; doi:10.1371/journal.pone.0123727"

    def subjects(self) -> list[Subject]:
        if present := [s for s in self.known_subjects() if self.find(f"{s}.mat")]:
            return present
        raise self.missing_error("files such as A.mat")

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        if (file := self.find(f"{subject}.mat")) is None:
            raise self.missing_error(f"{subject}.mat", [subject])
        # A `Run` is the unit of reading, here a whole day. `read` numbers the runs inside it.
        return [Run(subject, session=day, run=1, path=file) for day in (1, 2)]

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        variables = MatVariables.read(run.path, self.name)
        days = {name.split(".")[1] for name in variables.arrays if name.startswith("data.")}
        if days != {"1", "2"}:
            raise variables.wrong("has not the 2 sessions in data that are expected")
        day = f"data.{run.session}"
        channels = _CHANNELS.split()
        samples = variables.array(f"{day}.X", ndim=2)  # (n_samples, n_channels)
        sfreq = float(variables.array(f"{day}.fs")[0])
        if samples.shape[1] != len(channels) or sfreq != _SFREQ:
            raise variables.wrong(
                f"has {samples.shape[1]} channels at {sfreq:g} Hz, not 30 at 256 Hz"
            )
        # The field "trial" holds the sample of each fixation cross, and "y" its class code.
        fixation_onsets = np.array(cues_of(variables.array(f"{day}.trial"), len(samples), run.path))
        starts_a_run = np.diff(fixation_onsets, prepend=-np.inf) > _PAUSE_S * sfreq
        labels_by_code = dict(enumerate(self.classes, 1))
        return Recording(
            np.ascontiguousarray(samples.T, float),
            sfreq,
            channels,
            cues=(fixation_onsets + _CUE_S * _SFREQ).tolist(),
            labels=labels_of(
                variables.array(f"{day}.y"), labels_by_code, len(fixation_onsets), run.path
            ),
            runs=np.cumsum(starts_a_run).tolist(),  # each trial's run number, from 1
        )

    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        folder = "https://lampx.tugraz.at/~bci/database/004-2015"
        return [self.remote(f"{folder}/{subject}.mat") for subject in subjects]
