"""The MTC-AIC3 competition on Kaggle: a dataset of motor imagery, and one of SSVEP.

Both come in one download. The official split has three parts, each with an index file that lists
its trials: ``train.csv``, ``validation.csv`` and ``test.csv``. The samples of a session are in
``<task>/<part>/<subject>/<session>/EEGdata.csv``, which holds ten trials end to end.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Annotated, Literal, NamedTuple, get_args

import numpy as np
from pydantic import Field

from bciexp.data.archive import File
from bciexp.data.electrodes import standard_name
from bciexp.data.formats.text_table import TextTable, read_table
from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets.folder import FolderDataset
from bciexp.errors import DataError, SettingError, listing

OfficialPart = Literal["train", "validation", "test"]

_EEG_COLUMNS = ("FZ", "C3", "CZ", "C4", "PZ", "PO7", "OZ", "PO8")
_MOTION_COLUMNS = ("AccX", "AccY", "AccZ", "Gyro1", "Gyro2", "Gyro3")
_INDEX_COLUMNS = ("id", "subject_id", "task", "trial_session", "trial")
_SFREQ = 250  # the Time column holds arrival times, which are too irregular to give the rate
_TRIALS_PER_SESSION = 10
_N_SUBJECTS = 45
_PATH_DEPTH = 5  # task, part, subject, session and file name
_SUBJECT_SESSION_TRIAL = re.compile(r"(?ai)s\d{1,6} \d{1,6} [1-9]\d{0,5}")  # "S1 2 10"

_SessionKey = tuple[str, int]
"""A subject, such as ``S1``, and the number of a session."""


class IndexRow(NamedTuple):
    """One trial's row of an index. ``id`` identifies the trial in a Kaggle submission."""

    trial: int
    id: str
    label: str
    part: str


class Competition(FolderDataset):
    """The reader that the competition's two tasks share.

    Attributes
    ----------
    task : the task's name in the indexes and the paths
    trial_samples : how many rows of a session's table one trial takes
    cue_sample : the sample within a trial at which the imagery or the flicker starts
    """

    task: str
    trial_samples: int
    cue_sample: int

    classes_vary = True  # a validation subject has 10 trials, and may lack a class
    window = (0.0, 4.0)
    recording_name = re.compile(r"(?i)eegdata\.csv(\.gz)?")
    root_depth = _PATH_DEPTH
    homepage = "https://www.kaggle.com/competitions/mtcaic3"
    licence = "No open licence: the rules of the Kaggle competition apply"
    citation = "MTC-AIC3 BCI competition, Kaggle (mtcaic3)"

    def __init__(
        self,
        root: Path | None = None,
        *,
        parts: Annotated[
            list[OfficialPart],
            Field(min_length=1, description="a list from train, validation and test"),
        ]
        | None = None,
    ) -> None:
        super().__init__(root)
        self.parts = parts

    def known_subjects(self) -> list[Subject]:
        """List the subjects in the indexes, or all published subjects if there is no index."""
        index_names = (f"{part}.csv" for part in get_args(OfficialPart))
        if not self.root.exists() or not any(map(self.find, index_names)):
            return [f"S{number}" for number in range(1, _N_SUBJECTS + 1)]
        return _distinct_subjects(self._trials_by_session)

    def subjects(self) -> list[Subject]:
        """List the subjects that have a labelled session on disk."""
        if present := list(filter(self._session_file, self._labelled_sessions())):
            return _distinct_subjects(present)
        raise self.missing_error(f"labelled sessions, such as {self.task}/train/S1/1/EEGdata.csv")

    def all_subjects(self) -> list[Subject]:
        """List the subjects that have any session on disk, labelled or not."""
        if present := list(filter(self._session_file, self._trials_by_session)):
            return _distinct_subjects(present)
        raise self.missing_error(f"sessions such as {self.task}/test/S36/1/EEGdata.csv")

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        keys = [key for key in self._trials_by_session if key[0] == subject]
        if present := list(filter(self._session_file, keys)):
            return [Run(*key, run=1, path=self._session_file(key)) for key in present]
        raise self.missing_error(f"every {self.task} session of subject {subject}")

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        table = read_table(run.path, _EEG_COLUMNS)
        trials = self.listed(run)
        n_trials = trials[-1].trial  # trials are sorted, and numbered from 1
        if len(table.rows) % self.trial_samples or len(table.rows) < n_trials * self.trial_samples:
            raise DataError(
                f"{run.path} has {len(table.rows)} rows, but its {n_trials} trials of {self.task} "
                f"take {n_trials * self.trial_samples}. Unpack it again from the download"
            )
        return Recording(
            np.array([table.numbers(name) for name in _EEG_COLUMNS]),
            _SFREQ,
            channels=[standard_name(name) for name in _EEG_COLUMNS],
            cues=[(row.trial - 1) * self.trial_samples + self.cue_sample for row in trials],
            labels=[row.label for row in trials],
            parts=[row.part for row in trials],
            sensors={name: table.numbers(name) for name in _MOTION_COLUMNS if name in table},
        )

    def listed(self, run: Run) -> list[IndexRow]:
        """Return a run's rows of the index, in the order of its trials."""
        return self._trials_by_session[str(run.subject), int(run.session)]

    def test_ids(self) -> list[str]:
        """Return the ids of both tasks' test trials, in the order that a submission needs."""
        if (file := self.find("test.csv")) is None:
            raise self.missing_error("test.csv")
        return read_table(file, _INDEX_COLUMNS).texts("id")

    def incomplete_data_warnings(self, subjects: Sequence[Subject]) -> Iterator[str]:
        """Yield a message on labelled sessions that are absent, and on incomplete index files."""
        labelled = self._labelled_sessions()
        absent_keys = [key for key in labelled if not self._session_file(key)]
        if absent := [f"{subject}/{session}" for subject, session in absent_keys]:
            count = f"{len(absent)} of the {len(labelled)} labelled {self.task} sessions"
            yield f"{count} in the index are not in {self.root}: {listing(absent, 4)}"
        for part in self.parts or ("train", "validation"):
            if sessions := self._sessions_with_unlisted_trials(part):
                yield (
                    f"{part}.csv lacks trials of the {self.task} sessions {listing(sessions, 4)}, "
                    "so they are left out. If it is missing or cut off, unpack it again"
                )

    def _labelled_sessions(self) -> list[_SessionKey]:
        return [key for key, rows in self._trials_by_session.items() if rows[0].label]

    def _sessions_with_unlisted_trials(self, part: str) -> list[str]:
        """List the sessions on disk with too few rows in the index, which may be truncated."""
        n_listed = {
            (subject.lower(), str(session)): len(rows)
            for (subject, session), rows in self._trials_by_session.items()
        }
        return [
            f"{subject.upper()}/{session}"
            for (subject, session), file in sorted(self._session_files.items())
            if file.parts[-4] == part  # the path ends in <part>/<subject>/<session>/EEGdata.csv
            and n_listed.get((subject, session), 0) < _TRIALS_PER_SESSION
        ]

    def _session_file(self, key: _SessionKey) -> File | None:
        subject, session = key
        return self._session_files.get((subject.lower(), str(session)))

    @cached_property
    def _session_files(self) -> dict[tuple[str, str], File]:
        """This task's EEG files, by (subject, session) in lower case, as `File.parts` is."""
        files: dict[tuple[str, str], File] = {}
        for file in self.find_all("EEGdata.csv"):
            if len(file.parts) >= _PATH_DEPTH:
                task, _, subject, session, _ = file.parts[-_PATH_DEPTH:]
                if task == self.task.lower():
                    files.setdefault((subject, session), file)
        return files

    @cached_property
    def _trials_by_session(self) -> dict[_SessionKey, list[IndexRow]]:
        """This task's trials in all indexes that are read, by session."""
        files = {part: self.find(f"{part}.csv") for part in self.parts or get_args(OfficialPart)}
        if not any(files.values()):
            raise self.missing_error(listing(f"{part}.csv" for part in files))
        sessions: dict[_SessionKey, dict[int, IndexRow]] = defaultdict(dict)
        for part, file in files.items():
            if file is not None:
                columns = _INDEX_COLUMNS if part == "test" else (*_INDEX_COLUMNS, "label")
                self._add_index_rows(read_table(file, columns), part, sessions)
        return {key: sorted(sessions[key].values()) for key in sorted(sessions, key=_numeric_order)}

    def _add_index_rows(
        self, table: TextTable, part: str, sessions: dict[_SessionKey, dict[int, IndexRow]]
    ) -> None:
        """Check one index, and add its rows of this task to ``sessions``, by trial number."""
        labels = table.texts("label") if "label" in table else [""] * len(table.rows)
        rows = zip(table.rows.index, *map(table.texts, _INDEX_COLUMNS), labels, strict=True)
        for line, trial_id, subject, task, session, trial, label in rows:
            if task.upper() not in ("MI", "SSVEP"):
                raise table.wrong(line, f"the task is {task!r}. It must be MI or SSVEP")
            if task.upper() != self.task:
                continue
            if not _SUBJECT_SESSION_TRIAL.fullmatch(f"{subject} {session} {trial}"):
                values = f"{subject!r}, {session!r} and {trial!r}"
                cause = f"subject, session and trial are {values}, not like S1, 1, 1"
                raise table.wrong(line, cause)
            trials = sessions[subject.upper(), int(session)]
            if int(trial) in trials:
                cause = f"trial {trial} of {subject}/{session} is listed twice. Remove one"
                raise table.wrong(line, cause)
            try:  # only a test trial may have an empty label
                label = self.class_named(label) if label or part != "test" else ""
            except SettingError:
                choices = listing(name.title() for name in self.spellings or self.classes)
                cause = f"unknown label {label!r}. For {self.task} it must be one of {choices}"
                raise table.wrong(line, cause) from None
            trials[int(trial)] = IndexRow(int(trial), trial_id, label, part)


def _numeric_order(key: _SessionKey) -> tuple[int, int]:
    subject, session = key
    return int(subject.removeprefix("S")), session


def _distinct_subjects(sessions: Iterable[_SessionKey]) -> list[Subject]:
    return list(dict.fromkeys(subject for subject, _ in sessions))


class MotorImageryTask(Competition):
    """MTC-AIC3 left against right hand: 8 channels and motion sensors, with an official split.

    Parameters
    ----------
    root : the folder or the zip archive of the Kaggle download
    parts : the parts of the official split to read; by default all
    """

    name = "mtc_aic3_mi"
    task = "MI"
    trial_samples = 2250  # 9 s
    cue_sample = 875  # 3.5 s
    classes = ("left_hand", "right_hand")
    spellings = MappingProxyType({"Left": "left_hand", "Right": "right_hand"})


class FlickerTask(Competition):
    """MTC-AIC3 SSVEP at 7, 8, 10 and 13 Hz: 8 channels and motion sensors, with an official split.

    Parameters
    ----------
    root : the folder or the zip archive of the Kaggle download
    parts : the parts of the official split to read; by default all
    """

    name = "mtc_aic3_ssvep"
    task = "SSVEP"
    trial_samples = 1750  # 7 s
    cue_sample = 500  # 2 s
    paradigm = "ssvep"
    classes = ("forward", "backward", "left", "right")
    frequencies = MappingProxyType({"forward": 7.0, "backward": 8.0, "left": 10.0, "right": 13.0})
