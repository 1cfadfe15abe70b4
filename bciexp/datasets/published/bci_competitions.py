"""The datasets of BCI Competitions III and IV.

- III-I is ECoG from Tübingen, already epoched. Its test trials, from a week later, are session 2.
- III-IVa has five subjects, each with training and test trials in one run.
- III-IVb and IVc share one training run of subject al. Each has its own test run as session 2.
- IV-1 has a calibration run with cued trials, and a continuous evaluation run as session 2.

A *part* is one side of a competition's official split: train or test. The test labels were
published afterwards, in separate files. All but III-I use the Berlin group's file format,
which ``berlin.py`` reads.
"""

import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from types import MappingProxyType

import numpy as np

from bciexp.data.archive import File
from bciexp.data.download import RemoteFile
from bciexp.data.formats.text_table import read_matrix
from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.published.berlin import (
    SITE,
    TERMS,
    BerlinDataset,
    BerlinRun,
    ContinuousBerlinDataset,
)
from bciexp.datasets.published.mat_variables import MatVariables, labels_of
from bciexp.datasets.subjects import subjects_text
from bciexp.dsp import Array
from bciexp.errors import DataError

_N_ECOG_CHANNELS = 64
_N_IV1_CHANNELS = 59
_IVB_IVC_TEST_LABELS = {-1: "left_hand", 0: "rest", 1: "feet"}


def _runs_of_sessions(subject: Subject, train: File, test: File | None = None) -> list[Run]:
    """Make the training file session 1, and the test file, if there is one, session 2."""
    files = enumerate([train, test], start=1)
    return [Run(subject, session, run=1, path=file) for session, file in files if file]


class Tuebingen(FolderDataset):
    """ECoG of one patient, little finger against tongue: 64 channels, 1000 Hz, epochs of 3 s.

    Parameters
    ----------
    root : the folder that holds the MAT or ASCII files, and the true labels
    """

    name = "bcic3_1"
    published_subjects = (1,)
    classes = ("finger", "tongue")
    spellings = MappingProxyType({"pinky": "finger", "left little finger": "finger"})
    window = (0.0, 3.0)
    licence = TERMS
    citation = (
        "Lal and others, Methods Towards Invasive Human Brain Computer Interfaces, NIPS 17:737-744"
    )

    def subjects(self) -> list[Subject]:
        return [self.runs(1, self.classes)[0].subject]  # `runs` raises if the files are missing

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        if (train := self._signal_file("train")) is None:
            raise self.missing_error("Competition_train.mat.gz")
        return _runs_of_sessions(subject, train, self._signal_file("test"))

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        part = "train" if run.session == 1 else "test"
        variables = MatVariables.read(run.path, self.name) if run.path.suffix == ".mat" else None
        trials = _ascii_trials(run.path) if variables is None else variables.array("X", ndim=3)
        n_trials = len(trials)
        labels_file: File | None
        if variables is not None and part == "train":
            labels_file = run.path
            codes = variables.array("Y")
        else:  # the labels are in a text file; without one, the code NaN leaves trials unlabelled
            labels_file = self._labels_file(part, n_trials)
            codes = read_matrix(labels_file).ravel() if labels_file else np.full(n_trials, np.nan)
        return Recording(
            np.ascontiguousarray(trials, float),
            sfreq=1000,
            channels=[f"G{index + 1}" for index in range(trials.shape[1])],  # the ECoG grid
            cues=[0] * n_trials,
            labels=labels_of(codes, {-1: "finger", 1: "tongue"}, n_trials, labels_file),
            parts=[part] * n_trials,
        )

    def incomplete_data_warnings(self, subjects: Sequence[Subject]) -> Iterator[str]:
        if not (self._signal_file("test") and self.find("true_labels.txt")):
            cause = "Competition_test.mat.gz or true_labels.txt is missing"
            yield f"{cause}, so only training trials are used. {self.cure()}"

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
            # IVb's and IVc's label files may lie in this folder under the same name,
            # so choose by the number of labels.
            files = self.find_all("true_labels.txt")
            matching = (file for file in files if read_matrix(file).size == n_trials)
            return next(matching, self.find("true_labels.txt"))
        if (train_labels := self.find("Competition_train_lab.txt")) is None:
            raise self.missing_error("Competition_train_lab.txt")
        return train_labels


def _ascii_trials(file: File) -> Array:
    """Read (n_trials, n_channels, n_samples) from a file with a row per trial and channel."""
    rows = read_matrix(file)
    if len(rows) % _N_ECOG_CHANNELS:
        cause = f"has {len(rows)} rows, but each trial has {_N_ECOG_CHANNELS}"
        raise DataError(f"{file} {cause}. Download it again")
    return rows.reshape(-1, _N_ECOG_CHANNELS, rows.shape[1])


class _CompetitionIIIImagery(BerlinDataset):
    """What the data sets IVa, IVb and IVc of competition III share."""

    spellings = MappingProxyType(
        {"left": "left_hand", "right": "right_hand", "foot": "feet", "relax": "rest"}
    )
    window = (0.0, 3.5)
    task_s = 3.5
    homepage = f"{SITE}/iii/"
    citation = "Dornhege, Blankertz, Curio and Müller, IEEE TBME 51(6):993-1002, 2004"

    def read_run(self, file: File, *, has_markers: bool = True) -> BerlinRun:
        content = super().read_run(file, has_markers=has_markers)
        if content.classes and len(content.channels) == _N_IV1_CHANNELS:
            raise DataError(f"{file} has the channels of bcic4_1. Is it a file of {self.name}?")
        return content

    def _lacking_at_rate(self, stem: str, subject: Subject | None = None) -> DataError:
        rate = f" at {self.rate} Hz" if self.rate else ""
        return self.missing_error(f"{stem}.mat{rate}", [] if subject is None else [subject])


class BerlinIVa(_CompetitionIIIImagery):
    """Right hand against foot: 5 subjects, 118 channels, with an official split of each.

    Parameters
    ----------
    root : the folder that holds the MAT or ASCII files, and the true labels
    rate : 100 or 1000 Hz; by default the lower one that is there
    """

    name = "bcic3_4a"
    published_subjects = ("aa", "al", "av", "aw", "ay")
    classes = ("right_hand", "feet")
    n_markers = (280,)

    def subjects(self) -> list[Subject]:
        if present := [s for s in self.known_subjects() if self.find_signal(f"data_set_IVa_{s}")]:
            return present
        raise self._lacking_at_rate("data_set_IVa_aa")

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        if (file := self.find_signal(f"data_set_IVa_{subject}")) is None:
            raise self._lacking_at_rate(f"data_set_IVa_{subject}", subject)
        return _runs_of_sessions(subject, file)

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        content = self.read_run(run.path)
        labels_by_code = {1: "right_hand", 2: "feet"}
        # The code of a test trial is NaN, or 0 in the ASCII files.
        labels = labels_of(content.codes, {0: "", **labels_by_code}, len(content.cues), run.path)
        parts = ["train" if label else "test" for label in labels]
        if (file := self._labels_file(run.subject)) is None:
            return content.labelled(labels, parts)
        true_labels = labels_of(self.read_true_codes(file), labels_by_code, len(labels), file)
        if any(label not in ("", true) for label, true in zip(labels, true_labels, strict=True)):
            raise DataError(
                f"{file} disagrees with the training labels in {run.path}. "
                "Is it another subject's file?"
            )
        return content.labelled(true_labels, parts)

    def incomplete_data_warnings(self, subjects: Sequence[Subject]) -> Iterator[str]:
        yield from super().incomplete_data_warnings(subjects)
        if unlabelled := [subject for subject in subjects if not self._labels_file(subject)]:
            cause = f"true_labels_*.mat is missing for {subjects_text(unlabelled)}"
            yield f"{cause}, so only training trials are used. {self.cure(unlabelled)}"

    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        files = []
        for subject in subjects:
            # The archives of both rates have the same name, so each rate gets a folder.
            archive = f"{self.rate or 100}Hz/data_set_IVa_{subject}_mat.zip"
            url = f"{SITE}/download/competition_iii/berlin/{archive}"
            local_copy = self.find_signal(f"data_set_IVa_{subject}")
            files.append(RemoteFile(url, self.root / archive, sha256=None, local_copy=local_copy))
            labels_url = f"{SITE}/iii/results/berlin_IVa/true_labels_{subject}.mat"
            files.append(self.remote(labels_url, f"true_labels_{subject}.txt"))
        return files

    def _labels_file(self, subject: Subject) -> File | None:
        return self.find_labels(f"true_labels_{subject}")


class _SubjectAl(_CompetitionIIIImagery):
    """What IVb and IVc share: the training run, and the search for a test run and its labels."""

    test_stem: str
    missing_test_consequence: str  # ends the warning about a missing test run
    test_part = True  # whether the test run is read; a setting in IVb
    published_subjects = ("al",)
    classes: Sequence[str] = ("left_hand", "feet")

    def subjects(self) -> list[Subject]:
        return [self.runs("al", self.classes)[0].subject]  # `runs` raises if files are missing

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        train = self.find_signal("data_set_IVb_al_train")
        train = train or self.find_signal("data_set_IVc_al_train")
        if train is None:
            raise self._lacking_at_rate("data_set_IVb_al_train")
        test = self.find_signal(self.test_stem) if self.test_part else None
        return _runs_of_sessions(subject, train, test)

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        if run.session != 1:
            codes_by_file = {file: self.read_true_codes(file) for file in self._labels_files()}
            return self._read_test_run(run.path, codes_by_file)
        content = self.read_run(run.path)
        labels = labels_of(content.codes, {-1: "left_hand", 1: "feet"}, len(content.cues), run.path)
        return content.labelled(labels, ["train"] * len(labels))

    @abstractmethod
    def _read_test_run(self, signal: File, codes_by_file: dict[File, Array]) -> Recording:
        """Read session 2. Its labels are in one of the files named true_labels."""

    def incomplete_data_warnings(self, subjects: Sequence[Subject]) -> Iterator[str]:
        yield from super().incomplete_data_warnings(subjects)
        if self.test_part and not (self._labels_files() and self.find_signal(self.test_stem)):
            cause = f"{self.test_stem}.mat or its true_labels.mat is missing"
            yield f"{cause}, so {self.missing_test_consequence}. {self.cure()}"

    def _labels_files(self) -> list[File]:
        """Find the files named true_labels, including copies such as ``true_labels (1).mat``."""
        pattern = r"true_labels( ?\(\d+\)|[ -]\d+)?\.(mat|txt)"
        names = sorted(name for name in self.files if re.fullmatch(pattern, name))
        return [file for name in names for file in self.files[name]]


class BerlinIVb(_SubjectAl, ContinuousBerlinDataset):
    """Left hand against foot: 1 subject, 118 channels. Its test part is continuous.

    Parameters
    ----------
    root : the folder that holds the MAT or ASCII files
    rate : 100 or 1000 Hz; by default the lower one that is there
    test_part : read the test part too, with cues from its true labels; by default only if the
        experiment has `replay` and the evaluation `holdout`
    """

    name = "bcic3_4b"
    n_markers = (210,)
    test_stem = "data_set_IVb_al_test"
    missing_test_consequence = "there is no test part"

    def _read_test_run(self, signal: File, codes_by_file: dict[File, Array]) -> Recording:
        content = self.read_run(signal, has_markers=False)
        periods = []
        if codes_by_file:
            # IVc's labels come in a file of the same name, but are far fewer: one for each trial.
            file = max(codes_by_file, key=lambda file: len(codes_by_file[file]))
            periods = content.periods(codes_by_file[file], _IVB_IVC_TEST_LABELS, file)
        return content.as_test_part(periods, lag_s=0.5)  # the labels lag behind the spoken cues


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
    test_stem = "data_set_IVc_al_test"
    missing_test_consequence = "only training trials are used"

    def _read_test_run(self, signal: File, codes_by_file: dict[File, Array]) -> Recording:
        content = self.read_run(signal)
        n_trials = len(content.cues)
        if not codes_by_file:
            return content.labelled([""] * n_trials, ["test"] * n_trials)
        # IVb's labels come in a file of the same name, but there is one for each sample.
        matching = (file for file, codes in codes_by_file.items() if len(codes) == n_trials)
        file = next(matching, next(iter(codes_by_file)))  # or the first, for the error below
        codes = codes_by_file[file]
        if len(codes) > 10 * n_trials:  # far too many to be trial labels
            raise DataError(
                f"{file} has {len(codes)} labels for {n_trials} trials, like IVb's file of "
                f"that name. Get IVc's from {self.homepage}, and put it in {self.root}"
            )
        labels = labels_of(codes, _IVB_IVC_TEST_LABELS, n_trials, file)
        return content.labelled(labels, ["test"] * n_trials)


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
    published_subjects = tuple("abcdefg")
    classes = ("left_hand", "right_hand", "feet")
    spellings = MappingProxyType({"left": "left_hand", "right": "right_hand", "foot": "feet"})
    classes_vary = True
    window = (0.0, 4.0)
    task_s = 4.0
    n_markers = (200,)
    simulated_subjects = ("c", "d", "e")
    citation = "Blankertz, Dornhege, Krauledat, Müller and Curio, NeuroImage 37(2):539-550, 2007"

    def subjects(self) -> list[Subject]:
        if present := list(filter(self._calibration_file, self.known_subjects())):
            return present
        raise self.missing_error(f"files such as {self._file_name('a')}")

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        if (file := self._calibration_file(subject)) is None:
            raise self.missing_error(self._file_name(subject), [subject])
        test = self._evaluation_file(subject) if self.test_part else None
        return _runs_of_sessions(subject, file, test)

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        content = self.read_run(run.path, has_markers=run.session == 1)
        # Each subject chose two of the three classes, and the file says which.
        pair = [self.spellings.get(name.lower()) for name in content.classes]  # None if unknown
        if len(pair) != 2 or pair[0] == pair[1] or not (pair[0] and pair[1]):
            raise DataError(
                f"{run.path} has the classes {content.classes} in nfo.classes, where two of left, "
                f"right and foot are expected. Is it a file of {self.name}?"
            )
        labels_by_code = {-1: pair[0], 1: pair[1]}
        if run.session == 1:
            labels = labels_of(content.codes, labels_by_code, len(content.cues), run.path)
            return content.labelled(labels, ["train"] * len(labels) if self.test_part else None)
        periods = []
        if file := self._labels_file(run.subject):
            codes = self.read_true_codes(file)
            labels_by_code[0] = "rest"
            # An early release of subject a's signal ends before its labels.
            periods = content.periods(codes, labels_by_code, file, may_be_longer=run.subject == "a")
        return content.as_test_part(periods, lag_s=1.0)  # the labels lag behind the spoken cues

    def incomplete_data_warnings(self, subjects: Sequence[Subject]) -> Iterator[str]:
        yield from super().incomplete_data_warnings(subjects)
        tested = subjects if self.test_part else []
        incomplete = [s for s in tested if not (self._evaluation_file(s) and self._labels_file(s))]
        if incomplete:
            verb = "has" if len(incomplete) == 1 else "have"
            yield (
                "BCICIV_eval_ds1*.mat or its true labels are missing for "
                f"{subjects_text(incomplete)}, who {verb} no test part. {self.cure(incomplete)}"
            )

    def fetch_command(self, subjects: Sequence[Subject] = ()) -> str:
        return super().fetch_command(subjects) + (" --set test_part=true" if self.test_part else "")

    def remote_files(self, subjects: Sequence[Subject], classes: Sequence[str]) -> list[RemoteFile]:
        # For each archive, the local copy of each file that is needed from it, or None.
        copies_by_url: dict[str, list[File | None]] = {}
        for kind in ["calib", "eval"] if self.test_part else ["calib"]:
            archive = f"BCICIV_1{kind}_1000Hz_mat.zip" if self.rate == 1000 else "BCICIV_1_mat.zip"
            copies = copies_by_url.setdefault(f"{SITE}/download/competition_iv/{archive}", [])
            copies += [self.find_signal(f"BCICIV_{kind}_ds1{subject}") for subject in subjects]
        if self.test_part:
            labels_url = f"{SITE}/iv/results/ds1/true_labels.zip"
            copies_by_url[labels_url] = [self._labels_file(subject) for subject in subjects]
        files = []
        for url, copies in copies_by_url.items():
            archive_file = self.remote(url)
            if copies and all(copies):  # everything is unpacked, so mark the archive as present
                archive_file = archive_file._replace(local_copy=copies[0])
            files.append(archive_file)
        return files

    def _calibration_file(self, subject: Subject) -> File | None:
        return self.find_signal(f"BCICIV_calib_ds1{subject}")

    def _evaluation_file(self, subject: Subject) -> File | None:
        return self.find_signal(f"BCICIV_eval_ds1{subject}")

    def _labels_file(self, subject: Subject) -> File | None:
        return self.find_labels(f"BCICIV_eval_ds1{subject}_1000Hz_true_y")

    def _file_name(self, subject: Subject) -> str:
        return f"BCICIV_calib_ds1{subject}{'_1000Hz' if self.rate == 1000 else ''}.mat"
