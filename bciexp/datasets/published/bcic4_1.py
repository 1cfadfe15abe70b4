"""BCI Competition IV, data set 1: motor imagery from Berlin.

Each subject has a calibration run with cued trials, as session 1, and a continuous evaluation run,
as session 2. The organisers made subjects c, d and e artificially.
"""

from collections.abc import Sequence
from types import MappingProxyType

from bciexp.data.archive import File
from bciexp.data.download import RemoteFile
from bciexp.data.formats.mat_file import labels_of
from bciexp.data.recording import Period, Recording, Run, Subject
from bciexp.datasets.published.berlin import SITE, BerlinRun, ContinuousBerlinDataset
from bciexp.datasets.subjects import subjects_text
from bciexp.errors import DataError
from bciexp.findings import Finding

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
        if present := list(filter(self._calibration_file, self.known_subjects())):
            return present
        raise self.lacking(f"files such as {self._file_name('a')}")

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        if (file := self._calibration_file(subject)) is None:
            raise self.lacking(self._file_name(subject), [subject])
        test = self._evaluation_file(subject) if self.test_part else None
        return [Run(subject, 1, 1, file)] + ([Run(subject, 2, 1, test)] if test else [])

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        content = self.read_run(run.path, has_markers=run.session == 1)
        # Each subject chose two of the three classes, and the file says which.
        pair = [self.spellings.get(name.lower()) for name in content.classes]
        if len(pair) != 2 or pair[0] == pair[1] or not (pair[0] and pair[1]):
            raise DataError(
                f"{run.path} has the classes {content.classes} in nfo.classes, where two of left, "
                f"right and foot are expected. Is it a file of {self.name}?"
            )
        meanings = {-1: pair[0], 1: pair[1]}
        if run.session == 2:
            return content.as_test_part(self._periods(run.subject, content, meanings), _LAG_S)
        labels = labels_of(content.codes, meanings, len(content.cues), run.path)
        return content.labelled(labels, ["train"] * len(labels) if self.test_part else None)

    def findings(self, subjects: Sequence[Subject]) -> list[Finding]:
        findings = super().findings(subjects)
        if not self.test_part:
            return findings
        incomplete = [
            subject
            for subject in subjects
            if not (self._evaluation_file(subject) and self._labels_file(subject))
        ]
        if incomplete:
            verb = "has" if len(incomplete) == 1 else "have"
            text = (
                "BCICIV_eval_ds1*.mat or its true labels are missing for "
                f"{subjects_text(incomplete)}, who {verb} no test part. {self.cure(incomplete)}"
            )
            findings.append(Finding("missing_files", text))
        return findings

    def fetch_command(self, subjects: Sequence[Subject] = ()) -> str:
        return super().fetch_command(subjects) + (" --set test_part=true" if self.test_part else "")

    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        # For each archive, the local copy of each file that is needed from it, or None.
        copies_by_url: dict[str, list[File | None]] = {}
        for part in ["calib", "eval"] if self.test_part else ["calib"]:
            archive = f"BCICIV_1{part}_1000Hz_mat.zip" if self.rate == 1000 else "BCICIV_1_mat.zip"
            copies = copies_by_url.setdefault(f"{SITE}/download/competition_iv/{archive}", [])
            copies += [self.find_signal(f"BCICIV_{part}_ds1{subject}") for subject in subjects]
        if self.test_part:
            labels_url = f"{SITE}/iv/results/ds1/true_labels.zip"
            copies_by_url[labels_url] = [self._labels_file(subject) for subject in subjects]
        files = []
        for url, copies in copies_by_url.items():
            archive_file = self.remote(url)
            if copies and all(copies):  # the archive is not needed, as all is unpacked
                archive_file = archive_file._replace(here=copies[0])
            files.append(archive_file)
        return files

    def _periods(
        self, subject: Subject, content: BerlinRun, meanings: dict[int, str]
    ) -> list[Period]:
        file = self._labels_file(subject)
        if file is None:
            return []
        return content.periods(
            self.read_true_codes(file),
            meanings | {0: "rest"},
            file,
            may_be_longer=subject == "a",  # an early copy of its signal ends before its labels do
        )

    def _calibration_file(self, subject: Subject) -> File | None:
        return self.find_signal(f"BCICIV_calib_ds1{subject}")

    def _evaluation_file(self, subject: Subject) -> File | None:
        return self.find_signal(f"BCICIV_eval_ds1{subject}")

    def _labels_file(self, subject: Subject) -> File | None:
        return self.find_labels(f"BCICIV_eval_ds1{subject}_1000Hz_true_y")

    def _file_name(self, subject: Subject) -> str:
        return f"BCICIV_calib_ds1{subject}{'_1000Hz' if self.rate == 1000 else ''}.mat"
