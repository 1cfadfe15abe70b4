"""BCI Competition III, data sets IVa, IVb and IVc: motor imagery from Berlin.

IVa has five subjects, each with training and test trials in one run. IVb and IVc share one training
run of subject al, as session 1, and each has its own test run as session 2. The test labels were
published afterwards, in files of their own.
"""

import re
from collections.abc import Sequence
from types import MappingProxyType

from bciexp.data.archive import File
from bciexp.data.download import RemoteFile
from bciexp.data.formats.mat_file import labels_of
from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets.published.berlin import SITE, BerlinDataset, BerlinRun, ContinuousBerlinDataset
from bciexp.datasets.subjects import subjects_text
from bciexp.errors import DataError
from bciexp.findings import Finding

_TEST_CODES = {-1: "left_hand", 0: "rest", 1: "feet"}
_LAG_S = 0.5  # IVb's labels start this long after the spoken cues


class _BerlinIV(BerlinDataset):
    """What all three data sets share."""

    spellings = MappingProxyType(
        {"left": "left_hand", "right": "right_hand", "foot": "feet", "relax": "rest"}
    )
    window = (0.0, 3.5)
    task_s = 3.5
    homepage = f"{SITE}/iii/"
    citation = "Dornhege, Blankertz, Curio and Müller, IEEE TBME 51(6):993-1002, 2004"

    def read_run(self, file: File, *, has_markers: bool = True) -> BerlinRun:
        content = super().read_run(file, has_markers=has_markers)
        if content.classes and len(content.channels) == 59:
            raise DataError(f"{file} has the channels of bcic4_1. Is it a file of {self.name}?")
        return content

    def _lacking_at_rate(self, stem: str, subject: Subject | None = None) -> DataError:
        rate = f" at {self.rate} Hz" if self.rate else ""
        return self.lacking(f"{stem}.mat{rate}", [] if subject is None else [subject])


class BerlinIVa(_BerlinIV):
    """Right hand against foot: 5 subjects, 118 channels, with an official split of each.

    Parameters
    ----------
    root : the folder that holds the MAT or ASCII files, and the true labels
    rate : 100 or 1000 Hz; by default the lower one that is there
    """

    name = "bcic3_4a"
    classes = ("right_hand", "feet")
    n_markers = (280,)

    def known_subjects(self) -> list[Subject]:
        return ["aa", "al", "av", "aw", "ay"]

    def subjects(self) -> list[Subject]:
        if present := [s for s in self.known_subjects() if self.find_signal(f"data_set_IVa_{s}")]:
            return present
        raise self._lacking_at_rate("data_set_IVa_aa")

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        if (file := self.find_signal(f"data_set_IVa_{subject}")) is None:
            raise self._lacking_at_rate(f"data_set_IVa_{subject}", subject)
        return [Run(subject, 1, 1, file)]

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        content = self.read_run(run.path)
        meanings = {1: "right_hand", 2: "feet"}
        # The code of a test trial is NaN, or 0 in the ASCII files.
        labels = labels_of(content.codes, {0: "", **meanings}, len(content.cues), run.path)
        parts = ["train" if label else "test" for label in labels]
        labels_file = self._labels_file(run.subject)
        if labels_file is None:
            return content.labelled(labels, parts)
        true_labels = labels_of(
            self.read_true_codes(labels_file), meanings, len(labels), labels_file
        )
        if any(label not in ("", true) for label, true in zip(labels, true_labels, strict=True)):
            raise DataError(
                f"{labels_file} disagrees with the training labels in {run.path}. "
                "Is it another subject's file?"
            )
        return content.labelled(true_labels, parts)

    def findings(self, subjects: Sequence[Subject]) -> list[Finding]:
        findings = super().findings(subjects)
        if unlabelled := [subject for subject in subjects if not self._labels_file(subject)]:
            cause = f"true_labels_*.mat is missing for {subjects_text(unlabelled)}"
            text = f"{cause}, so only training trials are used. {self.cure(unlabelled)}"
            findings.append(Finding("missing_files", text))
        return findings

    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        files = []
        for subject in subjects:
            # The archives of both rates have the same name, so each rate gets a folder.
            archive = f"{self.rate or 100}Hz/data_set_IVa_{subject}_mat.zip"
            url = f"{SITE}/download/competition_iii/berlin/{archive}"
            local_copy = self.find_signal(f"data_set_IVa_{subject}")
            files.append(RemoteFile(url, self.root / archive, None, local_copy))
            labels_url = f"{SITE}/iii/results/berlin_IVa/true_labels_{subject}.mat"
            files.append(self.remote(labels_url, f"true_labels_{subject}.txt"))
        return files

    def _labels_file(self, subject: Subject) -> File | None:
        return self.find_labels(f"true_labels_{subject}")


class _SubjectAl(_BerlinIV):
    """Reads the training run that IVb and IVc share."""

    classes: Sequence[str] = ("left_hand", "feet")

    def known_subjects(self) -> list[Subject]:
        return ["al"]

    def subjects(self) -> list[Subject]:
        return [self.runs("al", self.classes)[0].subject]

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        file = self.find_signal("data_set_IVb_al_train") or self.find_signal(
            "data_set_IVc_al_train"
        )
        if file is None:
            raise self._lacking_at_rate("data_set_IVb_al_train")
        return [Run(subject, 1, 1, file)]

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        content = self.read_run(run.path)
        labels = labels_of(content.codes, {-1: "left_hand", 1: "feet"}, len(content.cues), run.path)
        return content.labelled(labels, ["train"] * len(labels))

    def _labels_files(self) -> list[File]:
        """Find the files named true_labels, also as a browser numbers a second download."""
        pattern = r"true_labels( ?\(\d+\)|[ -]\d+)?\.(mat|txt)"
        names = sorted(name for name in self.files if re.fullmatch(pattern, name))
        return [file for name in names for file in self.files[name]]


class BerlinIVb(_SubjectAl, ContinuousBerlinDataset):
    """Left hand against foot: 1 subject, 118 channels. Its test part is continuous.

    Parameters
    ----------
    root : the folder that holds the MAT or ASCII files
    rate : 100 or 1000 Hz; by default the lower one that is there
    test_part : read the test part too, with cues from its true labels; by default only for replay
        under holdout
    """

    name = "bcic3_4b"
    n_markers = (210,)

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        test = self.find_signal("data_set_IVb_al_test") if self.test_part else None
        return super().runs(subject, classes) + ([Run(subject, 2, 1, test)] if test else [])

    def read(self, run: Run) -> Recording:
        if run.session == 1:
            return super().read(run)
        assert isinstance(run.path, File)
        content = self.read_run(run.path, has_markers=False)
        codes_by_file = {file: self.read_true_codes(file) for file in self._labels_files()}
        if not codes_by_file:
            return content.as_test_part([], _LAG_S)
        # IVc's labels come in a file of the same name, but are far fewer: one for each trial.
        file = max(codes_by_file, key=lambda file: len(codes_by_file[file]))
        return content.as_test_part(content.periods(codes_by_file[file], _TEST_CODES, file), _LAG_S)

    def findings(self, subjects: Sequence[Subject]) -> list[Finding]:
        findings = super().findings(subjects)
        if self.test_part and not (
            self._labels_files() and self.find_signal("data_set_IVb_al_test")
        ):
            cause = "data_set_IVb_al_test.mat or its true_labels.mat is missing"
            text = f"{cause}, so there is no test part. {self.cure()}"
            findings.append(Finding("missing_files", text))
        return findings


class BerlinIVc(_SubjectAl):
    """IVb's training part, and short test trials from hours later, with rest among them.

    Parameters
    ----------
    root : the folder that holds the MAT or ASCII files, and the true labels
    rate : 100 or 1000 Hz; by default the lower one that is there
    """

    name = "bcic3_4c"
    classes = ("left_hand", "feet", "rest")
    default_classes = ("left_hand", "feet")
    window = (0.0, 1.0)
    task_s = 1.0
    n_markers = (210, 420)

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        test = self.find_signal("data_set_IVc_al_test")
        return super().runs(subject, classes) + ([Run(subject, 2, 1, test)] if test else [])

    def read(self, run: Run) -> Recording:
        if run.session == 1:
            return super().read(run)
        assert isinstance(run.path, File)
        content = self.read_run(run.path)
        n_trials = len(content.cues)
        return content.labelled(self._test_labels(n_trials), ["test"] * n_trials)

    def _test_labels(self, n_trials: int) -> list[str]:
        files = self._labels_files()
        if not files:
            return [""] * n_trials
        # IVb's labels come in a file of the same name, but are far more: one for each sample.
        codes_by_file = {file: self.read_true_codes(file) for file in files}
        file = next((file for file in files if len(codes_by_file[file]) == n_trials), files[0])
        codes = codes_by_file[file]
        if len(codes) > 10 * n_trials:
            raise DataError(
                f"{file} has {len(codes)} labels for {n_trials} trials, like IVb's file of "
                f"that name. Get IVc's from {self.homepage}, and put it in {self.root}"
            )
        return labels_of(codes, _TEST_CODES, n_trials, file)

    def findings(self, subjects: Sequence[Subject]) -> list[Finding]:
        findings = super().findings(subjects)
        if not (self._labels_files() and self.find_signal("data_set_IVc_al_test")):
            cause = "data_set_IVc_al_test.mat or its true_labels.mat is missing"
            text = f"{cause}, so only training trials are used. {self.cure()}"
            findings.append(Finding("missing_files", text))
        return findings
