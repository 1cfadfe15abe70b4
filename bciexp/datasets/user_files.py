"""A folder of a user's own recordings."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from bciexp.data.archive import File
from bciexp.data.channel_choice import reasons_text
from bciexp.data.contents import WHOLE, Contents
from bciexp.data.dates import date_in_path
from bciexp.data.events import classes_of, code_key, labelled, relabelled
from bciexp.data.formats import may_hold_runs, read_contents
from bciexp.data.options import Axis, BadChannels, BadTrials, Options
from bciexp.data.readers import file_recording
from bciexp.data.recording import Event, Recording, Run, Subject, When
from bciexp.data.units import Unit
from bciexp.datasets.file_listing import FileListing
from bciexp.datasets.in_memory import usual_window
from bciexp.datasets.pattern_guessing import guessed, subjects_by
from bciexp.datasets.side_files import with_named_class, with_repeats
from bciexp.errors import DataError, SettingError, counted
from bciexp.settings import Names, Positive


class Files(FileListing):
    """Your own recordings: headsets' tables, EDF, XDF, MAT, BIDS and what else MNE reads as EEG.

    Parameters
    ----------
    root : the folder
    pattern : the files' paths below it, with {subject}, {session}, {run}, {label}, * and **; by
        default a BIDS folder's recordings, or else every recording as a run of one person
    events : the label of each event code; by default every code is a class, but for housekeeping
    channels : the ones to read; by default all that are EEG by their name, type and look
    sfreq : the rate in Hz, for files that do not give it
    unit : of the stored numbers, for files that give none or an impossible one; by default uV
    event_column : the column, signal, stream or variable with the events, if its name is unusual
    task : in a BIDS folder, the task to read
    channel_names : for files that only number their channels, a name for each
    bad_channels : what to do with those that a file marks as bad, or that jump at the cues; by
        default they are dropped unless `channels` lists them
    bad_trials : what to do with those that a file marks as bad, or that hold a gap or a pause
    events_file : where each recording's events are, such as {stem}_log.csv
    cue : with {label}, the codes of the events that start trials; by default a file is one trial
    every : start a trial every so many seconds while a class lasts: to the next event, or with
        {label} through the file
    stream : in an XDF file with several, the name of the EEG
    variable : in a MAT file, the array of signals; by default the largest
    axes : of that array, in order, such as [channel, sample, trial]
    """

    name = "files"

    def __init__(
        self,
        root: Path | None = None,
        *,
        pattern: str | None = None,
        events: Annotated[dict[str, str], Field(description="a mapping such as {T1: left_hand}")]
        | None = None,
        channels: Names | None = None,
        sfreq: Positive | None = None,
        unit: Unit | None = None,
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
        super().__init__(root, pattern, task, events_file)
        self.events = events
        self.cue = cue
        self.every = every
        self.is_class_a_file = self.has_labels
        if cue and (every or not self.has_labels):
            cause = (
                "says where the trials of a {label} in the pattern start, in the place of `every`"
            )
            raise SettingError(f"{cause}. For events that are classes, use `events`", "cue")
        self.options = Options(
            sfreq=sfreq,
            unit=unit,
            channels=channels,
            channel_names=channel_names,
            bad_channels=bad_channels,
            bad_trials=bad_trials,
            every=every,
            event_column=event_column,
            stream=stream,
            variable=variable,
            axes=axes,
            codes=tuple(events or ()),
            needs_events=not self.has_labels or bool(cue),
        )
        self._last_read: tuple[object, dict[Run, Contents]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last_read": None}

    @cached_property
    def classes(self) -> Sequence[str]:  # type: ignore[override]
        if self.events:
            return list(dict.fromkeys(self.events.values()))
        if not (found := classes_of(self._distinct_events).every):
            raise DataError(
                f"the recordings in {self.root} have no events. Say where they are with the "
                "dataset's event_column or events_file, or with {label} in its pattern"
            )
        return found

    @cached_property
    def default_classes(self) -> Sequence[str]:  # type: ignore[override]
        return () if self.events else classes_of(self._distinct_events).usual

    def class_named(self, name: str) -> str:
        """Without `events`, a class may also be named as the file has its code."""
        if not self.events:
            key, events = code_key(name), self._distinct_events
            aliased = (own.label for own in events if key in map(code_key, own.aliases))
            name = key if key in self.classes else next(aliased, name)
        return super().class_named(name)

    @cached_property
    def window(self) -> tuple[float, float]:  # type: ignore[override]
        return usual_window(self.read(next(iter(self._runs))))

    def read(self, run: Run) -> Recording:
        return relabelled(self.as_stored(run), self.events)

    def as_stored(self, run: Run) -> Recording:
        """A run with all of its events, under their own codes."""
        assert isinstance(run.path, File)
        contents = self._contents(run.path)[self._runs[run].inner]
        fields = self._path_fields(run.path) or {}
        contents = replace(contents, when=self._when(run, contents, fields.get("run", "")))
        contents = self._side_files.applied(contents, run.path, fields, self.options)
        recording = file_recording(contents, self.options, run.path)
        if self.is_class_a_file:
            return with_named_class(recording, fields.get("label", ""), self.cue, self.every)
        if self.every and not contents.is_cut:
            return with_repeats(recording, self.every)
        return recording

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        notes = super().notes(subjects)
        if self.pattern:  # and so the user has said which files count, and as what
            return notes
        if not self.task:
            notes += [f"{line}. A `pattern` says which to read" for line in self.unused_lines()]
        paths = self._paths_without_subject()
        if len(subjects_by(guessed(paths), paths)) > 1:
            notes.append(self.subject_doubt)
        return notes

    def remarks(self, subjects: Sequence[Subject]) -> list[str]:
        lines, notes = [*self.unused_lines(), self.subject_doubt], "".join(self.notes(subjects))
        return [line for line in lines if line not in notes]

    def unused_lines(self) -> list[str]:
        """A line on the files that may hold signals and are not read, if there are any."""
        if not (unused := self.unused_files()):
            return []
        return [f"{counted(len(unused), 'file')} left out: {reasons_text(unused, 4)}"]

    def _when(self, run: Run, contents: Contents, run_in_path: str) -> When:
        """What its file says of a run's time, and what its path adds."""
        assert isinstance(run.path, File)
        when, start = contents.when, date_in_path(self.relative(run.path))
        # A MAT file's runs are only counted, and its reader knows if that gives their order.
        run_in_file = when.run_ids[1] if run.path.suffix == ".mat" else self._runs[run].inner.run
        named = (
            None if start is None else (start, start + contents.n_samples / (contents.sfreq or 1))
        )
        return when._replace(named_date=named, run_ids=(run_in_path, run_in_file))

    @cached_property
    def _distinct_events(self) -> list[Event]:
        events = (own for run in self._runs for own in labelled(self.as_stored(run), None))
        return list({own._replace(sample=0) for own in events})

    def cut_as_labelled(self, cue: Sequence[str] | None, every: float | None) -> None:
        """Find trials as a pattern with {label} does, for a model trained on such files."""
        self.is_class_a_file = True
        self.cue, self.every = (list(cue), None) if cue else (None, every)
        self.options = replace(self.options, needs_events=bool(cue))

    def _addresses_in(self, file: File) -> list[Run]:
        return list(self._contents(file)) if may_hold_runs(file) else [WHOLE]

    def _contents(self, file: File) -> dict[Run, Contents]:
        """A file of many runs is kept while it is unchanged, as each run would read all of it."""
        key = None
        with suppress(OSError):  # its reader says what is wrong
            status = file.path.stat()
            key = file, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        if self._last_read is not None and self._last_read[0] == key:
            return self._last_read[1]
        found = read_contents(file, self.options)
        self._last_read = (key, found) if key and len(found) > 1 else None
        return found
