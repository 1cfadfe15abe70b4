"""BCI Competition IV, data set 1."""

from collections import defaultdict
from collections.abc import Sequence
from types import MappingProxyType

from bciexp.data.archive import File
from bciexp.data.download import RemoteFile
from bciexp.data.matlab import labels_of
from bciexp.data.recording import Period, Recording, Run, Subject
from bciexp.datasets.dataset import subjects_text
from bciexp.datasets.published.berlin import SITE, BerlinRun, ContinuousBerlinDataset
from bciexp.datasets.published.berlin_labels import labelled_periods
from bciexp.errors import DataError

_LAG_S = 1.0  # the first second after each spoken cue has no labels


class BerlinCalibration(ContinuousBerlinDataset):
    """Two of left hand, right hand and foot for each of 7 subjects: 59 channels.

    Parameters
    ----------
    root : the folder that holds the MAT or ASCII files
    rate : 100 or 1000 Hz; by default the lower one that is there
    test_part : read the continuous evaluation part too, with cues from its true labels; by default
        only for replay under holdout
    """

    name = "bcic4_1"
    classes = ("left_hand", "right_hand", "feet")
    spellings = MappingProxyType({"left": "left_hand", "right": "right_hand", "foot": "feet"})
    classes_vary = True
    window = (0.0, 4.0)
    task_s = 4.0
    n_markers = (200,)
    simulated_subjects = ("c", "d", "e")
    citation = "Blankertz, Dornhege, Krauledat, Müller and Curio, NeuroImage 37(2):539-550, 2007"

    def known_subjects(self) -> list[Subject]:
        return list("abcdefg")

    def subjects(self) -> list[Subject]:
        if here := [s for s in self.known_subjects() if self.locate(f"BCICIV_calib_ds1{s}")]:
            return here
        raise self.lacking(f"files such as {self._file_name('a')}")

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        if (file := self.locate(f"BCICIV_calib_ds1{subject}")) is None:
            raise self.lacking(self._file_name(subject), [subject])
        test = self.locate(f"BCICIV_eval_ds1{subject}") if self.test_part else None
        return [Run(subject, 1, 1, file)] + ([Run(subject, 2, 1, test)] if test else [])

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        found = self.load(run.path, has_markers=run.session == 1)
        pair = [self.spellings.get(name.lower()) for name in found.classes]
        if len(pair) != 2 or pair[0] == pair[1] or not (pair[0] and pair[1]):
            raise DataError(
                f"{run.path} has the classes {found.classes} in nfo.classes, where two of left, "
                f"right and foot are expected. Is it a file of {self.name}?"
            )
        meanings = {-1: pair[0], 1: pair[1]}
        if run.session == 2:
            return found.as_test_part(self._periods(run.subject, found, meanings), _LAG_S)
        labels = labels_of(found.codes, meanings, len(found.cues), run.path)
        return found.labelled(labels, ["train"] * len(labels) if self.test_part else None)

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        without = [
            subject
            for subject in (subjects if self.test_part else ())
            if not (self.locate(f"BCICIV_eval_ds1{subject}") and self._labels_file(subject))
        ]
        cause = f"BCICIV_eval_ds1*.mat or its true labels are missing for {subjects_text(without)}"
        verb = "has" if len(without) == 1 else "have"
        note = f"{cause}, who {verb} no test part. {self.cure(without)}"
        return super().notes(subjects) + ([note] if without else [])

    def fetch_command(self, subjects: Sequence[Subject] = ()) -> str:
        return super().fetch_command(subjects) + (" --set test_part=true" if self.test_part else "")

    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        site = f"{SITE}/download/competition_iv"
        wanted: dict[str, list[File | None]] = defaultdict(list)
        for part in ["calib", "eval"] if self.test_part else ["calib"]:
            archive = f"BCICIV_1{part}_1000Hz_mat.zip" if self.rate == 1000 else "BCICIV_1_mat.zip"
            wanted[f"{site}/{archive}"] += [self.locate(f"BCICIV_{part}_ds1{s}") for s in subjects]
        if self.test_part:
            wanted[f"{SITE}/iv/results/ds1/true_labels.zip"] = list(
                map(self._labels_file, subjects)
            )
        return [
            self.remote(url)._replace(here=here[0]) if here and all(here) else self.remote(url)
            for url, here in wanted.items()
        ]

    def _periods(
        self, subject: Subject, found: BerlinRun, meanings: dict[int, str]
    ) -> list[Period]:
        if (file := self._labels_file(subject)) is None:
            return []
        return labelled_periods(
            self.true_codes(file),
            meanings | {0: "rest"},
            found.n_samples,
            found.sfreq,
            file,
            may_be_longer=subject == "a",  # an early copy of its signal ends before its labels do
        )

    def _labels_file(self, subject: Subject) -> File | None:
        return self.find_labels(f"BCICIV_eval_ds1{subject}_1000Hz_true_y")

    def _file_name(self, subject: Subject) -> str:
        return f"BCICIV_calib_ds1{subject}{'_1000Hz' if self.rate == 1000 else ''}.mat"
