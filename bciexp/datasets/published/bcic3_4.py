"""BCI Competition III, data sets IVa, IVb and IVc."""

import re
from collections.abc import Sequence
from types import MappingProxyType

from bciexp.data.archive import File
from bciexp.data.download import RemoteFile
from bciexp.data.matlab import labels_of
from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets.dataset import subjects_text
from bciexp.datasets.published.berlin import SITE, BerlinDataset, BerlinRun, ContinuousBerlinDataset
from bciexp.datasets.published.berlin_labels import labelled_periods
from bciexp.errors import DataError

_CODES = {-1: "left_hand", 0: "rest", 1: "feet"}
_LAG_S = 0.5  # of IVb's labels behind the spoken cues


class _BerlinIV(BerlinDataset):
    spellings = MappingProxyType(
        {"left": "left_hand", "right": "right_hand", "foot": "feet", "relax": "rest"}
    )
    window = (0.0, 3.5)
    task_s = 3.5
    homepage = f"{SITE}/iii/"
    citation = "Dornhege, Blankertz, Curio and Müller, IEEE TBME 51(6):993-1002, 2004"

    def load(self, file: File, *, has_markers: bool = True) -> BerlinRun:
        found = super().load(file, has_markers=has_markers)
        if found.classes and len(found.channels) == 59:
            raise DataError(f"{file} has the channels of bcic4_1. Is it a file of {self.name}?")
        return found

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
        if here := [s for s in self.known_subjects() if self.locate(f"data_set_IVa_{s}")]:
            return here
        raise self._lacking_at_rate("data_set_IVa_aa")

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        if (file := self.locate(f"data_set_IVa_{subject}")) is None:
            raise self._lacking_at_rate(f"data_set_IVa_{subject}", subject)
        return [Run(subject, 1, 1, file)]

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        found, meanings = self.load(run.path), {1: "right_hand", 2: "feet"}
        labels = labels_of(found.codes, {0: "", **meanings}, len(found.cues), run.path)
        parts = ["train" if label else "test" for label in labels]
        if (file := self._labels_file(run.subject)) is not None:
            true = labels_of(self.true_codes(file), meanings, len(labels), file)
            if any(label not in ("", other) for label, other in zip(labels, true, strict=True)):
                raise DataError(
                    f"{file} disagrees with the training labels in {run.path}. "
                    "Is it another subject's file?"
                )
            labels = true
        return found.labelled(labels, parts)

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        without = [subject for subject in subjects if self._labels_file(subject) is None]
        cause = f"true_labels_*.mat is missing for {subjects_text(without)}"
        note = f"{cause}, so only training trials are used. {self.cure(without)}"
        return super().notes(subjects) + ([note] if without else [])

    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        signals = f"{SITE}/download/competition_iii/berlin/{self.rate or 100}Hz/data_set_IVa"
        files = []
        for subject in subjects:
            remote = self.remote(f"{signals}_{subject}_mat.zip")
            path = self.root / f"{self.rate or 100}Hz" / remote.path.name
            files.append(remote._replace(path=path, here=self.locate(f"data_set_IVa_{subject}")))
            labels = f"{SITE}/iii/results/berlin_IVa/true_labels_{subject}.mat"
            files.append(self.remote(labels, f"true_labels_{subject}.txt"))
        return files

    def _labels_file(self, subject: Subject) -> File | None:
        return self.find_labels(f"true_labels_{subject}")


class _SubjectAl(_BerlinIV):
    """The training part that IVb and IVc share."""

    classes: Sequence[str] = ("left_hand", "feet")

    def known_subjects(self) -> list[Subject]:
        return ["al"]

    def subjects(self) -> list[Subject]:
        return [self.runs("al", self.classes)[0].subject]

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        file = self.locate("data_set_IVb_al_train") or self.locate("data_set_IVc_al_train")
        if file is None:
            raise self._lacking_at_rate("data_set_IVb_al_train")
        return [Run(subject, 1, 1, file)]

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        found = self.load(run.path)
        labels = labels_of(found.codes, {-1: "left_hand", 1: "feet"}, len(found.cues), run.path)
        return found.labelled(labels, ["train"] * len(labels))

    def _labels_files(self) -> list[File]:
        """With the numbered names that browsers give the second of two equal ones."""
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
        test = self.locate("data_set_IVb_al_test") if self.test_part else None
        return super().runs(subject, classes) + ([Run(subject, 2, 1, test)] if test else [])

    def read(self, run: Run) -> Recording:
        if run.session == 1:
            return super().read(run)
        assert isinstance(run.path, File)
        found, periods = self.load(run.path, has_markers=False), []
        # IVc's labels, one for each trial, come in a file of the same name.
        if codes := {file: self.true_codes(file) for file in self._labels_files()}:
            file = max(codes, key=lambda own: len(codes[own]))
            periods = labelled_periods(codes[file], _CODES, found.n_samples, found.sfreq, file)
        return found.as_test_part(periods, _LAG_S)

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        if not self.test_part or (self._labels_files() and self.locate("data_set_IVb_al_test")):
            return super().notes(subjects)
        cause = "data_set_IVb_al_test.mat or its true_labels.mat is missing"
        return [*super().notes(subjects), f"{cause}, so there is no test part. {self.cure()}"]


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
        test = self.locate("data_set_IVc_al_test")
        return super().runs(subject, classes) + ([Run(subject, 2, 1, test)] if test else [])

    def read(self, run: Run) -> Recording:
        if run.session == 1:
            return super().read(run)
        assert isinstance(run.path, File)
        found = self.load(run.path)
        count = len(found.cues)
        labels = [""] * count
        if files := self._labels_files():
            # IVb's labels, one for each sample, come in a file of the same name.
            codes = {file: self.true_codes(file) for file in files}
            file = next((file for file in files if len(codes[file]) == count), files[0])
            if len(codes[file]) > 10 * count:
                raise DataError(
                    f"{file} has {len(codes[file])} labels for {count} trials, like IVb's file of "
                    f"that name. Get IVc's from {self.homepage}, and put it in {self.root}"
                )
            labels = labels_of(codes[file], _CODES, count, file)
        return found.labelled(labels, ["test"] * count)

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        if self._labels_files() and self.locate("data_set_IVc_al_test"):
            return super().notes(subjects)
        cause = "data_set_IVc_al_test.mat or its true_labels.mat is missing"
        return [
            *super().notes(subjects),
            f"{cause}, so only training trials are used. {self.cure()}",
        ]
