"""A folder of a user's own recordings."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from bciexp.datasets.file_choice import possible_recordings, preferred, without_side_files
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.in_memory import usual_window
from bciexp.datasets.path_fields import compiled, natural_key
from bciexp.datasets.side_files import SideFiles, with_named_class
from bciexp.errors import DataError, SettingError, counted, listing
from bciexp.io import bids
from bciexp.io.archive import File
from bciexp.io.arrays import identifier
from bciexp.io.channel_choice import reasons_text
from bciexp.io.contents import WHOLE, Contents
from bciexp.io.events import classes_of, code_key, labelled, relabelled
from bciexp.io.formats import FORMATS, MAY_HOLD_RUNS, read_contents
from bciexp.io.options import Axis, BadChannels, Options
from bciexp.io.readers import file_recording
from bciexp.io.recording import Event, Recording, Run, Subject
from bciexp.io.units import Unit
from bciexp.settings import Names, Positive

_NOT_RAW = {"derivatives", "sourcedata"}
_ADDRESS = ("subject", "session", "run")


class Files(FolderDataset):
    """Your own recordings: headsets' tables, EDF, XDF, MAT, BIDS and what else MNE reads as EEG.

    Parameters
    ----------
    root : the folder
    pattern : the files' paths below it, with {subject}, {session}, {run}, {label}, * and **; by
        default a BIDS folder's recordings, or else every recording as a subject of its own
    events : the label of each event code; by default every code is a class, but for housekeeping
    channels : the ones to read; by default all that are EEG by their name, type and look
    sfreq : the rate in Hz, for files that do not give it
    unit : of the stored numbers, for files that give none or an impossible one; by default uV
    event_column : the column, signal, stream or variable with the events, if its name is unusual
    task : in a BIDS folder, the task to read
    channel_names : for files that only number their channels, a name for each
    bad_channels : what to do with those that a file marks as bad
    events_file : where each recording's events are, such as {stem}_log.csv
    cue : with {label}, the codes of the events that start trials; by default a file is one trial
    every : with {label}, start a trial every so many seconds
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
        bad_channels: BadChannels = "keep",
        events_file: str | None = None,
        cue: Names | None = None,
        every: Positive | None = None,
        stream: str | None = None,
        variable: str | None = None,
        axes: list[Axis] | None = None,
    ) -> None:
        super().__init__(root)
        self.pattern = pattern
        self.events = events
        self.task = task
        self.cue = cue
        self.every = every
        self._matcher = None if pattern is None else compiled(pattern)
        self.has_labels = self._matcher is not None and "label" in self._matcher.groupindex
        if (cue or every) and (not self.has_labels or (cue and every)):
            cause = "`cue` or `every`, not both, says where the trials of a {label} start"
            raise SettingError(
                f"{cause}. Remove it, or change the pattern", "cue" if cue else "every"
            )
        self.options = Options(
            sfreq=sfreq,
            unit=unit,
            channels=channels,
            channel_names=channel_names,
            bad_channels=bad_channels,
            event_column=event_column,
            stream=stream,
            variable=variable,
            axes=axes,
            needs_events=not self.has_labels or bool(cue),
        )
        self._side_files = SideFiles(self, events_file)
        self._last: tuple[object, dict[Run, Contents]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    @cached_property
    def classes(self) -> Sequence[str]:  # type: ignore[override]
        if self.events:
            return list(dict.fromkeys(self.events.values()))
        if not (found := classes_of(self._kinds_of_event)[0]):
            raise DataError(
                f"the recordings in {self.root} have no events. Say where they are with the "
                "dataset's event_column or events_file, or with {label} in its pattern"
            )
        return found

    @cached_property
    def default_classes(self) -> Sequence[str]:  # type: ignore[override]
        return () if self.events else classes_of(self._kinds_of_event)[1]

    def class_named(self, name: str) -> str:
        """Without `events`, a class may also be named as the file has its code."""
        if not self.events and code_key(name) not in self.classes:
            events = self._kinds_of_event
            name = next(
                (e.label for e in events if code_key(name) in map(code_key, e.aliases)), name
            )
        return super().class_named(name)

    @cached_property
    def window(self) -> tuple[float, float]:  # type: ignore[override]
        return usual_window(self.read(next(iter(self._runs))))

    def subjects(self) -> list[Subject]:
        return list(dict.fromkeys(run.subject for run in self._runs))

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        return [run for run in self._runs if run.subject == subject]

    def read(self, run: Run) -> Recording:
        return relabelled(self.as_stored(run), self.events)

    def as_stored(self, run: Run) -> Recording:
        """A run with all of its events, under their own codes."""
        assert isinstance(run.path, File)
        contents, named = self._content(run.path)[self._runs[run]], self._named(run.path) or {}
        contents = self._side_files.applied(contents, run.path, named, self.options)
        recording = file_recording(contents, self.options, run.path)
        if "label" in named:
            return with_named_class(recording, named["label"], self.cue, self.every)
        return recording

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        notes = super().notes(subjects)
        if unused := self.unused_files():
            notes.append(f"{counted(len(unused), 'file')} left out: {reasons_text(unused, 4)}")
        if len(subjects) > 1 and self.is_subject_a_file():
            notes.append(
                "each file counts as a subject of its own. If one person has several, give a "
                "`pattern`, or scores across subjects will be too high"
            )
        if self.has_labels and (self.cue or self.every):
            notes.append(
                "each file holds one class, so whatever sets its recording apart gives the class "
                "away. Only a score on whole files that were held out says more"
            )
        return notes

    def briefly(self, message: str) -> str:
        return re.sub(rf"(?<!\S){re.escape(f'{self.root}{os.sep}')}", "", message)

    def unused_files(self) -> dict[str, str]:
        """The paths below the root that may hold signals and are not read, each with the reason."""
        known, unknown = self._possible
        used = {run.path for run in self._runs}
        used |= {self._side_files.events_of(f, self._named(f) or {}) for f in known if f in used}
        reasons = {
            file: "in no format that is read" if file in unknown else self._why_unused(file)
            for file in self._sorted([*known, *unknown])
            if file not in used
        }
        return {self.relative(file): reason for file, reason in reasons.items()}

    def is_subject_a_file(self) -> bool:
        """Whether nothing says whose the recordings are."""
        first, inner = next(iter(self._runs.items()))
        assert isinstance(first.path, File)
        return not (self.pattern or inner.subject != "" or bids.entities(first.path))

    def cure(self, subjects: Sequence[Subject] = ()) -> str:
        return "Check the folder and the pattern, or draft both with `bciexp init --from DIR`"

    def recordings(self) -> list[File]:
        """Every file that may be a recording. Without a pattern, those of one family of formats."""
        files = self._possible[0]
        return self._sorted(files if self.pattern else preferred(files))

    def wants(self, file: File) -> bool:
        return self._named(file) is not None

    def relative(self, file: File) -> str:
        inside = file.path.relative_to(self.root).as_posix()
        parts = [part for part in (inside, file.member.replace("\\", "/")) if part not in ("", ".")]
        return re.sub(r"(?i)\.gz$", "", "/".join(parts) or file.path.name)

    @cached_property
    def _possible(self) -> tuple[list[File], list[File]]:
        files = (file for own in self.files.values() for file in own)
        return possible_recordings(
            f for f in files if not _NOT_RAW & {*self.relative(f).split("/")}
        )

    @cached_property
    def _kinds_of_event(self) -> list[Event]:
        events = (own for run in self._runs for own in labelled(self.as_stored(run), None))
        return list({own._replace(sample=0) for own in events})

    @cached_property
    def _runs(self) -> dict[Run, Run]:
        """Each run, with its address inside its file."""
        files = self.recordings()
        self._require_one_task(files)
        runs: dict[Run, Run] = {}
        counts: Counter[tuple[Subject, ...]] = Counter()
        seen: dict[tuple[Subject, ...], File] = {}
        for file in self._wanted(files):
            named = self._named(file) or {}
            for inner in self._content(file) if file.suffix in MAY_HOLD_RUNS else [WHOLE]:
                given = named | {k: v for k, v in zip(_ADDRESS, inner, strict=False) if v != ""}
                key = tuple(identifier(given.get(name, 1)) for name in _ADDRESS[:2])
                counts[key] += 1
                # Each class, and each MAT file of several runs, numbers its own from 1.
                is_counted = self.has_labels or (file.suffix == ".mat" and inner.run != "")
                number = counts[key] if is_counted else given.get("run", counts[key])
                address = (*key, identifier(number))
                if seen.setdefault(address, file) != file:
                    raise DataError(
                        f"{seen[address]} and {file} are both subject {key[0]}, session {key[1]}, "
                        f"run {address[2]}. Add {{session}} to the pattern, or name a task"
                    )
                runs[Run(key[0], key[1], address[2], file)] = inner
        if not runs:
            raise self._nothing_found(files)
        return runs

    def _wanted(self, files: Sequence[File]) -> list[File]:
        wanted = without_side_files(list(filter(self.wants, files)))
        named = (self._side_files.named_events(file, self._named(file) or {}) for file in wanted)
        tables = set(named)
        wanted = [file for file in wanted if file not in tables]
        if not self.has_labels:
            return wanted
        # By their paths, all trials of one class would come before those of the next.
        return sorted(wanted, key=lambda file: natural_key(self._without_label(file)))

    def _without_label(self, file: File) -> str:
        path = self.relative(file)
        match = self._matcher and self._matcher.fullmatch(path)
        return path[: match.start("label")] + path[match.end("label") :] if match else path

    def _nothing_found(self, files: Sequence[File]) -> DataError:
        if some := listing(map(self.relative, files), 3):
            return self.lacking(f"files like {self.pattern or self.task}, but has {some}")
        if unknown := self._possible[1]:
            return DataError(
                f"{self.root} has {listing(map(self.relative, self._sorted(unknown)), 3)}, in no "
                f"format that is read. Export to one of these: {listing(FORMATS, 40)}"
            )
        return self.lacking("recordings")

    def _why_unused(self, file: File) -> str:
        if self.wants(file):
            return "of another format than those that are read here"
        return "not matched by `pattern`" if self.pattern else "of another task"

    def _sorted(self, files: Sequence[File]) -> list[File]:
        return sorted(files, key=lambda file: natural_key(self.relative(file)))

    def _content(self, file: File) -> dict[Run, Contents]:
        """A file of many runs is kept while it is unchanged, as each run would read all of it."""
        key = None
        with suppress(OSError):  # its reader says what is wrong
            status = file.path.stat()
            key = file, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        if self._last is not None and self._last[0] == key:
            return self._last[1]
        found = read_contents(file, self.options)
        self._last = (key, found) if key and len(found) > 1 else None
        return found

    def _require_one_task(self, files: Sequence[File]) -> None:
        """Imagined and executed movements must not be pooled unasked."""
        tasks = {own.get("task") for file in files if (own := bids.entities(file))}
        if len(tasks) > 1 and not (self.task or self.pattern):
            cause = f"{self.root} holds the tasks {listing(sorted(map(str, tasks)))}"
            raise DataError(f"{cause}. Choose one with the dataset's `task`")

    def _named(self, file: File) -> dict[str, str] | None:
        """What a file's path says of it, or None if it is not wanted."""
        if self._matcher is not None:
            match = self._matcher.fullmatch(self.relative(file))
            return dict(match.groupdict()) if match else None
        if (found := bids.entities(file)) is None:
            return {"subject": self.relative(file).rpartition(".")[0]}
        if self.task and found.get("task", "").casefold() != self.task.casefold():
            return None
        keys = zip(_ADDRESS, ("sub", "ses", "run"), strict=True)
        return {field: found[key] for field, key in keys if key in found}
