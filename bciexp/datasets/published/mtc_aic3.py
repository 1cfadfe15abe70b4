"""The MTC-AIC3 competition: motor imagery and SSVEP, from Kaggle."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Annotated, NamedTuple, get_args

import numpy as np
from pydantic import Field

from bciexp.data.archive import File
from bciexp.data.delimited import Table, read_table
from bciexp.data.electrodes import standard_name
from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets.dataset import Part
from bciexp.datasets.folder import FolderDataset
from bciexp.errors import DataError, SettingError, listing

EEG = ("FZ", "C3", "CZ", "C4", "PZ", "PO7", "OZ", "PO8")
MOTION = ("AccX", "AccY", "AccZ", "Gyro1", "Gyro2", "Gyro3")
SFREQ = 250  # the Time column is the host's clock, and too bursty to tell the rate
_TRIALS = 10  # in a session
_INDEX = ("id", "subject_id", "task", "trial_session", "trial")


class IndexRow(NamedTuple):
    """A row of an index."""

    trial: int
    id: str
    label: str
    part: str


class Competition(FolderDataset):
    """What the two tasks share."""

    task: str
    trial_samples: int
    cue_sample: int

    classes_vary = True  # a validation subject has 10 trials, and may lack a class
    window = (0.0, 4.0)
    own_files = re.compile(r"(?i)eegdata\.csv(\.gz)?")
    companions_up = 5
    homepage = "https://www.kaggle.com/competitions/mtcaic3"
    licence = "No open licence: the rules of the Kaggle competition apply"
    citation = "MTC-AIC3 BCI competition, Kaggle (mtcaic3)"

    def __init__(
        self,
        root: Path | None = None,
        *,
        parts: Annotated[
            list[Part], Field(min_length=1, description="a list from train, validation and test")
        ]
        | None = None,
    ) -> None:
        super().__init__(root)
        self.parts = parts

    def known_subjects(self) -> list[Subject]:
        if not self.root.exists() or not any(self.find(f"{p}.csv") for p in get_args(Part)):
            return [f"S{number}" for number in range(1, 46)]
        return list(dict.fromkeys(subject for subject, _ in self._index))

    def subjects(self) -> list[Subject]:
        here = (key for key, rows in self._index.items() if rows[0].label and self._file(*key))
        if subjects := list(dict.fromkeys(subject for subject, _ in here)):
            return list(subjects)
        raise self.lacking(f"labelled sessions, such as {self.task}/train/S1/1/EEGdata.csv")

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        sessions = [session for own, session in self._index if own == subject]
        runs = [Run(subject, session, 1, self._file(str(subject), session)) for session in sessions]
        if here := [run for run in runs if run.path]:
            return here
        raise self.lacking(f"every {self.task} session of subject {subject}")

    def read(self, run: Run) -> Recording:
        assert isinstance(run.path, File)
        table, listed, length = read_table(run.path, EEG), self.listed(run), self.trial_samples
        if len(table.rows) % length or len(table.rows) < listed[-1].trial * length:
            raise DataError(
                f"{run.path} has {len(table.rows)} rows, but its {listed[-1].trial} trials of "
                f"{self.task} take {listed[-1].trial * length}. Unpack it again from the download"
            )
        return Recording(
            np.array([table.numbers(name) for name in EEG]),
            SFREQ,
            [standard_name(name) for name in EEG],
            [(row.trial - 1) * length + self.cue_sample for row in listed],
            [row.label for row in listed],
            parts=[row.part for row in listed],
            auxiliary={name: table.numbers(name) for name in MOTION if name in table},
        )

    def all_subjects(self) -> list[Subject]:
        if subjects := list(dict.fromkeys(key[0] for key in self._index if self._file(*key))):
            return list(subjects)
        raise self.lacking(f"sessions such as {self.task}/test/S36/1/EEGdata.csv")

    def test_ids(self) -> list[str]:
        """The ids of both tasks' test trials, in the order of their index."""
        if (file := self.find("test.csv")) is None:
            raise self.lacking("test.csv")
        return read_table(file, _INDEX).texts("id")

    def listed(self, run: Run) -> list[IndexRow]:
        """A run's rows of the index, in the order of its trials."""
        return self._index[str(run.subject), int(run.session)]

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        notes = super().notes(subjects)
        labelled = [key for key, rows in self._index.items() if rows[0].label]
        if absent := ["{}/{}".format(*key) for key in labelled if not self._file(*key)]:
            count = f"{len(absent)} of the {len(labelled)} labelled {self.task} sessions"
            notes.append(f"{count} in the index are not in {self.root}: {listing(absent, 4)}")
        for part in self.parts or ("train", "validation"):
            if unlisted := self._sessions_with_unlisted_trials(part):
                notes.append(
                    f"{part}.csv lacks trials of the {self.task} sessions {listing(unlisted, 4)}, "
                    "so they are left out. If it is missing or cut off, unpack it again"
                )
        return notes

    def _sessions_with_unlisted_trials(self, part: str) -> list[str]:
        """An index that is cut between two lines looks whole, but the recordings outnumber it."""
        counts = {(s.lower(), str(n)): len(rows) for (s, n), rows in self._index.items()}
        return [
            f"{subject.upper()}/{session}"
            for (task, subject, session), file in sorted(self._signal_files.items())
            if (task, file.parts[-4]) == (self.task.lower(), part)
            and counts.get((subject, session), 0) < _TRIALS
        ]

    def _file(self, subject: str, session: int) -> File | None:
        return self._signal_files.get((self.task.lower(), subject.lower(), str(session)))

    @cached_property
    def _signal_files(self) -> dict[tuple[str, ...], File]:
        files = [file for file in self.find_all("EEGdata.csv") if len(file.parts) >= 5]
        return {(f.parts[-5], *f.parts[-3:-1]): f for f in reversed(files)}

    @cached_property
    def _index(self) -> dict[tuple[str, int], list[IndexRow]]:
        """The trials of each subject and session."""
        files = {part: self.find(f"{part}.csv") for part in self.parts or get_args(Part)}
        if not any(files.values()):
            raise self.lacking(listing(f"{part}.csv" for part in files))
        sessions: dict[tuple[str, int], dict[int, IndexRow]] = defaultdict(dict)
        for part, file in files.items():
            if file is not None:
                table = read_table(file, _INDEX if part == "test" else (*_INDEX, "label"))
                self._add_rows(table, part, sessions)
        order = sorted(sessions, key=lambda key: (int(key[0][1:]), key[1]))
        return {key: sorted(sessions[key].values()) for key in order}

    def _add_rows(
        self, table: Table, part: str, sessions: dict[tuple[str, int], dict[int, IndexRow]]
    ) -> None:
        labels = table.texts("label") if "label" in table else [""] * len(table.rows)
        rows = zip(table.rows.index, *map(table.texts, _INDEX), labels, strict=True)
        for line, number, subject, task, session, trial, label in rows:
            if task.upper() not in ("MI", "SSVEP"):
                raise table.wrong(line, f"the task is {task!r}. It must be MI or SSVEP")
            if task.upper() != self.task:
                continue
            if not re.fullmatch(
                r"(?ai)s\d{1,6} \d{1,6} [1-9]\d{0,5}", f"{subject} {session} {trial}"
            ):
                found = f"{subject!r}, {session!r} and {trial!r}"
                raise table.wrong(
                    line, f"subject, session and trial are {found}, not like S1, 1, 1"
                )
            trials = sessions[subject.upper(), int(session)]
            if int(trial) in trials:
                cause = f"trial {trial} of {subject}/{session} is listed twice. Remove one"
                raise table.wrong(line, cause)
            try:
                label = self.class_named(label) if label or part != "test" else ""
            except SettingError:
                known = listing(name.title() for name in self.spellings or self.classes)
                cause = f"unknown label {label!r}. For {self.task} it must be one of {known}"
                raise table.wrong(line, cause) from None
            trials[int(trial)] = IndexRow(int(trial), number, label, part)


class MotorImageryTask(Competition):
    """MTC-AIC3 left against right hand: 8 channels and motion sensors, with an official split.

    Parameters
    ----------
    root : the folder or the zip archive of the Kaggle download
    parts : the indexes to read; by default all
    """

    name = "mtc_aic3_mi"
    task, trial_samples, cue_sample = "MI", 2250, 875
    classes = ("left_hand", "right_hand")
    spellings = MappingProxyType({"Left": "left_hand", "Right": "right_hand"})


class FlickerTask(Competition):
    """MTC-AIC3 SSVEP at 7, 8, 10 and 13 Hz: 8 channels and motion sensors, with an official split.

    Parameters
    ----------
    root : the folder or the zip archive of the Kaggle download
    parts : the indexes to read; by default all
    """

    name = "mtc_aic3_ssvep"
    task, trial_samples, cue_sample = "SSVEP", 1750, 500
    paradigm = "ssvep"
    classes = ("forward", "backward", "left", "right")
    frequencies = MappingProxyType({"forward": 7.0, "backward": 8.0, "left": 10.0, "right": 13.0})
