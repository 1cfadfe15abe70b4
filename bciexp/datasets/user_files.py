"""The dataset ``files``: a folder of a user's own recordings.

The base class `FileListing` decides which files are which runs, and keeps that in ``origins``. One
file may hold several runs, each at an *address*: its (subject, session, run) inside the file. This
module reads a run: it loads the file's contents, applies the tables of events and channels beside
the file, and makes cues from the events, or from the class that the path names ({label}).
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from bciexp.data.archive import File
from bciexp.data.contents import WHOLE_FILE, Axis, BadChannels, BadTrials, Contents, ReadOptions
from bciexp.data.conversion import file_recording, reasons_text
from bciexp.data.event_codes import classes_of, code_key, labelled_events, relabelled
from bciexp.data.formats.by_suffix import may_hold_runs, read_contents
from bciexp.data.recording import RecordedEvent, Recording, RecordingTime, Run, Subject, VoltageUnit
from bciexp.data.timestamps import date_in_path
from bciexp.datasets.file_listing import FileListing
from bciexp.datasets.in_memory import default_window
from bciexp.datasets.path_patterns import guess_pattern, subjects_in
from bciexp.errors import DataError, SettingError, counted, listing
from bciexp.findings import Finding, Level
from bciexp.settings import Names, Positive


class Files(FileListing):
    """Your own recordings: headset CSV, EDF, XDF, MAT, BIDS and other EEG formats of MNE.

    Parameters
    ----------
    root : the folder
    pattern : the files' paths below it, with {subject}, {session}, {run}, {label}, * and **; by
        default a BIDS folder's recordings, or else every recording as a run of one person
    events : the label of each event code; by default every code is a class, except for markers
        that are not cues, such as a fixation cross
    channels : the channels to read; by default all whose name, type and signal look like EEG
    sfreq : the rate in Hz, for files that do not give it
    unit : the samples' unit, for files that give none or an impossible one; by default uV
    event_column : the column, signal, stream or variable with the events, if its name is unusual
    task : in a BIDS folder, the task to read
    channel_names : for files that only number their channels, a name for each
    bad_channels : what to do with channels that a file marks as bad, or that jump at the cues; by
        default they are dropped unless `channels` lists them
    bad_trials : what to do with trials that a file marks as bad, or that hold a gap or a pause
    events_file : where each recording's events are, such as {stem}_log.csv
    cue : with {label}, the codes of the events that start trials; by default a file is one trial
    every : start a trial at this interval in seconds, from each event until the next, or with
        {label} throughout the file
    stream : in an XDF file with several streams, the name of the EEG stream
    variable : in a MAT file, the array of signals; by default the largest
    axes : the axes of that array, in order, such as [channel, sample, trial]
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
        super().__init__(root, pattern=pattern, task=task, events_file=events_file)
        self.events = events
        self.cue = cue
        self.every = every
        self.has_one_class_per_file = self.has_labels  # whether all trials of a file have one class
        if cue and (every or not self.has_labels):
            raise SettingError(
                "says where the trials of a {label} in the pattern start, in the place of `every`. "
                "For events that are classes, use `events`",
                "cue",
            )
        self.options = ReadOptions(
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
        # The cache key and the contents of the file that was read last.
        self._last_read: tuple[object, dict[Run, Contents]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached contents of the last file out of the pickle for a worker process."""
        return vars(self) | {"_last_read": None}

    def cut_as_labelled(self, cue: Sequence[str] | None, every: float | None) -> None:
        """Treat each file as one class, as {label} does. Used to predict with a saved model."""
        self.has_one_class_per_file = True
        self.cue = list(cue) if cue else None
        self.every = None if cue else every
        self.options = replace(self.options, needs_events=bool(cue))

    @cached_property
    def classes(self) -> Sequence[str]:  # type: ignore[override]
        if self.events:
            return list(dict.fromkeys(self.events.values()))
        labels = classes_of(
            self._distinct_events
        ).all_labels  # even those that are probably not cues
        if not labels:
            raise DataError(
                f"the recordings in {self.root} have no events. Say where they are with the "
                "dataset's event_column or events_file, or with {label} in its pattern"
            )
        return labels

    @cached_property
    def default_classes(self) -> Sequence[str]:  # type: ignore[override]
        return () if self.events else classes_of(self._distinct_events).usual

    def class_named(self, name: str) -> str:
        """Return a class's label. Without the setting `events`, accept a code's alias too."""
        if not self.events:
            code = code_key(name)
            by_alias = (e.label for e in self._distinct_events if code in map(code_key, e.aliases))
            name = code if code in self.classes else next(by_alias, name)
        return super().class_named(name)

    @cached_property
    def _distinct_events(self) -> list[RecordedEvent]:
        """The events of all runs, without their times and without repeats."""
        events = (
            event
            for run in self.origins
            for event in labelled_events(self.as_stored(run), meanings=None)
        )
        return list({event._replace(sample=0) for event in events})

    @cached_property
    def window(self) -> tuple[float, float]:  # type: ignore[override]
        return default_window(self.read(next(iter(self.origins))))

    def read(self, run: Run) -> Recording:
        return relabelled(self.as_stored(run), self.events)

    def as_stored(self, run: Run) -> Recording:
        """Read a run with all of its events as cues, and their codes as labels."""
        assert isinstance(run.path, File)
        fields = self.path_fields(run.path)
        contents = self._contents_by_run(run.path)[self.origins[run].address_in_file]
        contents = replace(contents, when=self._recording_time(run, contents))
        contents = self.side_files.apply(contents, run.path, fields, self.options)
        recording = file_recording(contents, self.options, run.path)
        if self.has_one_class_per_file:
            return _with_one_class(recording, fields.get("label", ""), self.cue, self.every)
        if self.every and not contents.is_cut:
            return _with_repeated_events(recording, self.every)
        return recording

    def addresses_in(self, file: File) -> list[Run]:
        return list(self._contents_by_run(file)) if may_hold_runs(file) else [WHOLE_FILE]

    def _contents_by_run(self, file: File) -> dict[Run, Contents]:
        """Read a file. A file of several runs is cached, so that it is not read once per run."""
        cache_key = None
        with suppress(OSError):  # the reader will say what is wrong
            status = file.path.stat()
            cache_key = file, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        if self._last_read is not None and self._last_read[0] == cache_key:
            return self._last_read[1]
        contents_by_run = read_contents(file, self.options)
        should_cache = cache_key and len(contents_by_run) > 1
        self._last_read = (cache_key, contents_by_run) if should_cache else None
        return contents_by_run

    def _recording_time(self, run: Run, contents: Contents) -> RecordingTime:
        """Combine the file's own timing with the date and the run number in its path."""
        assert isinstance(run.path, File)
        id_in_path = self.path_fields(run.path).get("run", "")
        id_in_file = self.origins[run].address_in_file.run
        if run.path.suffix == ".mat":
            # The MAT reader makes up its addresses. Its `run_ids` say whether the order is real.
            _, id_in_file = contents.when.run_ids
        start = date_in_path(self.relative(run.path))
        duration_s = contents.n_samples / (contents.sfreq or 1)
        named_date = None if start is None else (start, start + duration_s)
        return contents.when._replace(named_date=named_date, run_ids=(id_in_path, id_in_file))

    def findings(self, subjects: Sequence[Subject]) -> list[Finding]:
        """Report unused files and unknown subjects.

        They are remarks rather than warnings if the user chose the files with a pattern or task.
        """
        findings = super().findings(subjects)
        if text := self.unused_files_text():
            if self.pattern or self.task:
                findings.append(Finding("unused_files", text, "remark"))
            else:
                findings.append(Finding("unused_files", f"{text}. A `pattern` says which to read"))
        if self.subject_doubt:
            paths = self.paths_without_subject()
            may_be_several = not self.pattern and len(subjects_in(paths, guess_pattern(paths))) > 1
            level: Level = "warning" if may_be_several else "remark"
            findings.append(Finding("unknown_subjects", self.subject_doubt, level))
        return findings

    def unused_files_text(self) -> str:
        """Name the files that may hold signals and are not read. Empty if there are none."""
        reasons = self.unused_files()
        if not reasons:
            return ""
        return f"{counted(len(reasons), 'file')} left out: {reasons_text(reasons, most=4)}"


def _with_one_class(
    recording: Recording, label: str, cue_codes: Sequence[str] | None, every: float | None
) -> Recording:
    """Make trials of one class: at ``cue_codes``, at the interval ``every``, or at sample 0."""
    # With `cue_codes`, an event's label is "cue" if its code is listed, and otherwise "".
    events = labelled_events(recording, dict.fromkeys(cue_codes or (), "cue"))
    if recording.signals.ndim == 3:  # already epoched
        starts = events
    elif cue_codes:
        starts = [event for event in events if event.label]
    elif every:
        step = _step_in_samples(every, recording.sfreq)
        n_steps = int(recording.signals.shape[-1] / step + 1e-9)  # tolerate rounding error
        starts = [RecordedEvent(round(index * step), "") for index in range(n_steps)]
    else:
        starts = [RecordedEvent(0, "")]
    unused = [event for event in events if not event.label] if cue_codes else events
    unused_codes = sorted({event.code for event in unused if event.code and not event.why_no_class})
    if unused_codes:
        text = f"its class is in its path, and its events {listing(unused_codes)} are not used"
        finding = Finding("unused_events", text, "remark")
        recording = replace(recording, findings=[*recording.findings, finding])
    trial_events = [
        RecordedEvent(start.sample, label, flaw=start.flaw, moment=start.moment) for start in starts
    ]
    return _with_events(recording, trial_events)


def _with_repeated_events(recording: Recording, every: float) -> Recording:
    """Repeat each event at the interval ``every``, while a whole interval fits before the next."""
    events = recording.reading.events  # as the file has them
    step = _step_in_samples(every, recording.sfreq)
    ends = [*(event.sample for event in events[1:]), recording.signals.shape[-1]]
    repeated = []
    for event, end in zip(events, ends, strict=False):
        may_be_class = not event.why_no_class or event.code == "0"  # 0 may stand for rest
        n_steps = int((end - event.sample + 1) / step)  # the extra sample tolerates rounding
        count = max(n_steps, 1) if may_be_class else 1
        repeated += [event._replace(sample=event.sample + round(n * step)) for n in range(count)]
    return _with_events(recording, repeated)


def _step_in_samples(every: float, sfreq: float) -> float:
    # Equal events that are only one sample apart would be taken for copies of one cue.
    return max(every * sfreq, 2)


def _with_events(recording: Recording, events: list[RecordedEvent]) -> Recording:
    return replace(
        recording,
        cues=[event.sample for event in events],
        labels=[event.code for event in events],
        reading=replace(recording.reading, events=events),
    )
