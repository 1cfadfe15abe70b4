"""The dataset ``files``: a folder of a user's own recordings.

The guesser fills in the settings that are not given, and a `FolderReader` follows them. This module
lists the runs. A run's subject, session and number (its *ids*) come from its file's path, and else
from inside the file.
"""

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self, cast

from pydantic import Field

from bciexp.data.archive import File
from bciexp.data.contents import WHOLE_FILE, Axis, BadChannels, BadTrials, ReadOptions
from bciexp.data.conversion import reasons_text
from bciexp.data.event_codes import code_key, relabelled
from bciexp.data.formats.by_suffix import ARRAY_SUFFIXES
from bciexp.data.formats.through_mne import outline_of
from bciexp.data.parsed_files import ParsedFiles
from bciexp.data.path_patterns import FIELDS, natural_key, pattern_regex
from bciexp.data.recording import (
    ADDRESS,
    Recording,
    Run,
    Subject,
    VoltageUnit,
    identifier,
)
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.folder_reader import FIELD, FolderReader
from bciexp.datasets.guessing.cues import EventRun, find_cues
from bciexp.datasets.guessing.settings import EXCLUDED, NO_RECORDING, Guess
from bciexp.datasets.in_memory import default_window
from bciexp.errors import DataError, NoRecording, SettingError, counted, unknown
from bciexp.findings import Finding, Level
from bciexp.settings import Names, Positive, settings_of


class Files(FolderDataset):
    """Your own recordings: headset CSV, EDF, XDF, BIDS, arrays and other EEG formats of MNE.

    Parameters
    ----------
    root : the folder
    pattern : the files' paths below it, with {subject}, {session}, {run}, {label}, * and **; by
        default it is guessed, like every setting that the files need
    exclude : the paths of files to leave out, with * and **
    events : the label of each event code; by default the codes that behave like cues are classes
    channels : the channels to read; by default all whose name, type and signal look like EEG
    sfreq : the rate in Hz, for files that do not give it
    unit : the samples' unit, for files that give none or an impossible one; by default uV
    event_column : the column, signal, stream or variable with the events
    task : in a BIDS folder, the task to read
    channel_names : for files that only number their channels, a name for each
    bad_channels : what to do with channels that a file marks as bad, or that jump at the cues; by
        default they are dropped unless `channels` lists them
    bad_trials : what to do with trials that a file marks as bad, or that hold a gap or a pause
    events_file : where each recording's events or labels are, such as {stem}_log.csv
    cue : with {label}, the codes of the events that start trials; by default a file is one trial
    every : start a trial at this interval in seconds, from each event until the next, or with
        {label} throughout the file
    stream : in an XDF file with several streams, the name of the EEG stream
    variable : in a file of arrays, the signals, such as X or subject{subject}.eeg
    axes : the axes of that array, in order, such as [channel, sample, trial]
    """

    name = "files"

    def __init__(
        self,
        root: Path | None = None,
        *,
        pattern: str | None = None,
        exclude: Names | None = None,
        events: Annotated[dict[str, str], Field(description="a mapping such as {T1: left_hand}")]
        | None = None,
        channels: Names | None = None,
        sfreq: Positive | None = None,
        unit: VoltageUnit | None = None,
        event_column: str | None = None,
        task: str | None = None,
        channel_names: Names | None = None,
        bad_channels: BadChannels | None = None,
        bad_trials: BadTrials = "drop",
        events_file: str | None = None,
        cue: Names | None = None,
        every: Positive | None = None,
        stream: str | None = None,
        variable: str | None = None,
        axes: list[Axis] | None = None,
    ) -> None:
        arguments = locals()
        super().__init__(root)
        self.given = ReadOptions(**{key: arguments[key] for key in SETTINGS})
        self.is_input = False  # set by `as_input`
        self._is_sample = False
        self._parsed = ParsedFiles()
        self._chosen_subjects: Sequence[Subject] = ()
        pattern_regex(pattern or "")
        for field in FIELD.findall(events_file or ""):
            if field.lower() not in ("stem", *FIELDS):
                raise SettingError(unknown("field", field, ("stem", *FIELDS)), "events_file")
        if cue and (every or (pattern and not self.given.has_labels)):
            raise SettingError(
                "says where the trials of a {label} in the pattern start, in the place of `every`. "
                "For events that are classes, use `events`",
                "cue",
            )

    @classmethod
    def of_sample(cls, guess: Guess) -> Self:
        """Return a dataset of only the files that a guess has looked into, and could read."""
        files = cls(guess.reader.folder.root)
        files.given, files.guess, files._is_sample = guess.reader.options, guess, True
        files.files = guess.reader.folder.files
        return files

    def as_input(self, **options: Any) -> Self:
        """Return a copy that reads files for a model, with these `ReadOptions` changed."""
        files = copy.copy(self)
        files.rescan()
        files.given, files.is_input = replace(self.given, **options), True
        return files

    def for_subjects(self, subjects: Sequence[Subject]) -> Self:
        files = copy.copy(self)
        files._chosen_subjects = subjects
        for name in "_chosen_runs", "_event_runs", "classes", "default_classes", "events", "window":
            vars(files).pop(name, None)
        return files

    @cached_property
    def guess(self) -> Guess:
        return Guess(FolderReader(self, self._parsed, self.given), is_input=self.is_input)

    @property
    def reader(self) -> FolderReader:
        return self.guess.reader

    def decided_settings(self) -> dict[str, Any]:
        return self.guess.settings | ({"events": self.events} if self.events else {})

    # The runs

    def subjects(self) -> list[Subject]:
        return list(dict.fromkeys(run.subject for run in self._origins))

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        return [run for run in self._origins if run.subject == subject]

    def cure(self, subjects: Sequence[Subject] = ()) -> str:
        return "Check the folder and the pattern, or draft both with `bciexp init --from DIR`"

    @cached_property
    def _origins(self) -> dict[Run, Run]:
        """Every run of the dataset, with its address inside its file."""
        guess, reader = self.guess, self.reader
        sample = set(guess.sample) - guess.faults.keys() if self._is_sample else None
        files = [file for file in guess.files if sample is None or file in sample]
        if reader.options.has_labels:  # interleave the classes: left_1, right_1, left_2, ...
            label = {file: reader.fields(file).get("label", "") for file in files}
            files.sort(key=lambda file: natural_key(reader.relative(file).replace(label[file], "")))
        origins: dict[Run, Run] = {}
        examples = {}  # a file that says whose it is, and one that does not
        n_runs = Counter[tuple[Subject, Subject]]()  # so far, of each subject and session
        file_by_address: dict[Run, File] = {}
        for file in files:
            in_file = self._addresses_in(file)
            fields = reader.fields(file)
            for key in ADDRESS:  # if run1.mat holds the runs 1 to 6, its name gives no run id
                if len({getattr(address, key) for address in in_file}) > 1:
                    fields.pop(key, None)
            for address in in_file:
                ids = {key: id_ for key in ADDRESS if (id_ := getattr(address, key)) != ""} | fields
                subject, session = (identifier(ids.get(key, 1)) for key in ("subject", "session"))
                n_runs[subject, session] += 1
                run = Run(subject, session, identifier(ids.get("run", n_runs[subject, session])))
                # left_1 and right_1 are both run 1, and so is the first array of each file.
                is_taken = run in file_by_address and address.run != ""
                if reader.options.has_labels or is_taken:
                    run = run._replace(run=n_runs[subject, session])
                elif not reader.options.pattern and not ids.keys() & {"subject", "run"}:
                    run = run._replace(run=identifier(reader.relative(file).rpartition(".")[0]))
                if file_by_address.setdefault(run, file) != file:
                    cause = f"{file_by_address[run]} and {file} are both {run}"
                    raise DataError(f"{cause}. Add {{session}} to the pattern, or name a task")
                origins[run._replace(path=file)], examples["subject" in ids] = address, file
        if len(examples) > 1:
            cause = f"{examples[True]} says whose it is, but {examples[False]} does not"
            raise DataError(f"{cause}. Put {{subject}} in the dataset's `pattern`, or `exclude` it")
        if not origins:
            reader.contents(files[0])  # which says what that file holds
        return origins

    def _addresses_in(self, file: File) -> list[Run]:
        """List the runs in a file. Only a file that may hold several is read for that."""
        is_fif_of_epochs = file.suffix == ".fif" and outline_of(file).holds_epochs
        if file.suffix not in ARRAY_SUFFIXES and not is_fif_of_epochs:
            return [WHOLE_FILE]
        try:
            return list(self.reader.contents(file))
        except NoRecording:  # such as a list of frequencies among MAT files
            return []

    def read(self, run: Run) -> Recording:
        events = self.events  # first, as finding them may read this run too
        return relabelled(self.as_stored(run), events)

    def as_stored(self, run: Run, **changes: Any) -> Recording:
        """Read a run with all of its events as cues, and their codes as labels."""
        reader, file = self.reader.changed(**changes), cast(File, run.path)
        return reader.recording(file, reader.contents(file)[self._origins[run]])

    # The classes

    @cached_property
    def _chosen_runs(self) -> list[Run]:
        chosen = self._chosen_subjects
        return [run for run in self._origins if not chosen or run.subject in chosen]

    @cached_property
    def _event_runs(self) -> list[EventRun]:
        """The events of all chosen runs. Where the path gives the class, no file is read."""
        if self.reader.options.has_labels:
            files = ((run.subject, cast(File, run.path)) for run in self._chosen_runs)
            return [self.guess.labelled_run(subject, file) for subject, file in files]
        return [EventRun.of(run.subject, self.as_stored(run)) for run in self._chosen_runs]

    @cached_property
    def default_classes(self) -> Sequence[str]:  # type: ignore[override]
        cues = None if self.given.events or self.is_input else find_cues(self._event_runs)
        return cues.classes if cues and len(cues.classes) > 1 else ()

    @cached_property
    def events(self) -> Mapping[str, str] | None:
        """The label of each code. It is needed if 0 is a class, which otherwise means no event."""
        if "0" not in self.default_classes:
            return self.given.events
        labels = {event.label or "0" for run in self._event_runs for event in run.events}
        return {code: code for code in sorted(labels)}

    @cached_property
    def classes(self) -> Sequence[str]:  # type: ignore[override]
        if self.events:
            return list(dict.fromkeys(self.events.values()))
        if labels := {event.label for run in self._event_runs for event in run.events} - {""}:
            return sorted(labels)
        raise DataError(
            f"the recordings in {self.root} have no events. Say where they are with the "
            "dataset's event_column or events_file, or with {label} in its pattern"
        )

    def class_named(self, name: str) -> str:
        """Return a class's label. Without the setting `events`, accept a code's alias too."""
        if not self.given.events:
            code = code_key(name)
            events = (event for run in self._event_runs for event in run.events)
            by_alias = (event.label for event in events if code in map(code_key, event.aliases))
            name = code if code in self.classes else next(by_alias, name)
        return super().class_named(name)

    @cached_property
    def window(self) -> tuple[float, float]:  # type: ignore[override]
        return default_window(self.as_stored(self._chosen_runs[0]))

    # What is left open

    def findings(self, subjects: Sequence[Subject]) -> list[Finding]:
        """Report the guesses, the unused files and unknown subjects.

        The last two are remarks rather than warnings if the user chose the files.
        """
        findings = [*super().findings(subjects), *self.guess.findings]
        is_chosen = (self.given.pattern or self.given.task) and "pattern" not in self.guess.reasons
        level: Level = "remark" if is_chosen else "warning"
        if reasons := self.guess.unused_files():
            text = f"{counted(len(reasons), 'file')} left out: {reasons_text(reasons, most=4)}"
            is_sure = set(reasons.values()) <= {NO_RECORDING, EXCLUDED}
            findings.append(Finding("unused_files", text, "remark" if is_sure else level))
        if self.subject_doubt:
            level = "warning" if "pattern" in self.guess.reasons else "remark"
            findings.append(Finding("unknown_subjects", self.subject_doubt, level))
        return findings

    @cached_property
    def subject_doubt(self) -> str:  # type: ignore[override]
        in_file = next(iter(self._origins.values())).subject
        return self.guess.subject_doubt(self.guess.subject_of(self.guess.files[0], in_file) != "")


SETTINGS = [field.name for field in fields(ReadOptions) if field.name in settings_of(Files)]
"""The names of the settings but ``root``, in the order in which they apply."""
