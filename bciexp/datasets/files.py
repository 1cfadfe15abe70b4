"""A folder of a user's own recordings."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.in_memory import usual_window
from bciexp.datasets.patterns import FIELDS, compiled
from bciexp.errors import DataError, listing
from bciexp.io import bids
from bciexp.io.archive import File
from bciexp.io.arrays import identifier
from bciexp.io.events import relabelled
from bciexp.io.readers import SUFFIXES, TEXT, Reader, suffix_of
from bciexp.io.recording import Recording, Run, Subject
from bciexp.io.units import Unit
from bciexp.settings import Names, Positive

_PROSE = re.compile(r"(?i)read.?me|licen[cs]e|notes")
_NOT_RAW = {"derivatives", "sourcedata"}


class Files(FolderDataset):
    """Your own EDF, BDF, GDF, FIF, BrainVision, EEGLAB, CSV or NPZ files, or a BIDS folder.

    Parameters
    ----------
    root : the folder
    pattern : the files' paths below it, with {subject}, {session}, {run}, * and **; by default a
        BIDS folder's recordings, or else every recording as a subject of its own
    events : the label of each event code; by default every code is a class
    channels : the ones to read; by default all but those named like EOG, EMG, triggers or time
    sfreq : the rate in Hz, for CSV and NPZ files that do not give it
    unit : of the stored numbers, for files that do not give it; by default uV
    event_column : of a CSV file or of BIDS events, if its name is unusual
    task : in a BIDS folder, the task to read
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
    ) -> None:
        super().__init__(root)
        self.pattern = pattern
        self.events = events
        self.task = task
        self.reader = Reader(sfreq=sfreq, unit=unit, channels=channels, event_column=event_column)
        self._matcher = None if pattern is None else compiled(pattern)
        self._last: tuple[object, dict[Run, Recording]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    @cached_property
    def classes(self) -> Sequence[str]:  # type: ignore[override]
        if self.events:
            return list(dict.fromkeys(self.events.values()))
        if not (found := sorted({label for run in self._runs for label in self.read(run).labels})):
            raise DataError(f"the recordings in {self.root} have no events. Check event_column")
        return found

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
        recording = self._content(run.path)[self._runs[run]]
        if bids.entities(run.path) is None:
            return recording
        return bids.with_sidecars(
            recording, run.path, partial(self._beside, run.path), self.reader.event_column
        )

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        notes, first = super().notes(subjects), next(iter(self._runs))
        if self.events and not (self.read(first).cues):
            codes = listing(Counter(self.as_stored(first).labels)) or "none"
            notes.append(
                f"{first} has none of the events that are mapped as `code: label`. Its own codes "
                f"are: {codes}"
            )
        if len(subjects) > 1 and self.is_subject_a_file():
            notes.append(
                "each file counts as a subject of its own. If one person has several, give a "
                "`pattern`, or scores across subjects will be too high"
            )
        return notes

    def is_subject_a_file(self) -> bool:
        """Whether nothing says whose the recordings are."""
        first, inner = next(iter(self._runs.items()))
        assert isinstance(first.path, File)
        return not (self.pattern or inner.subject != "" or bids.entities(first.path))

    def cure(self, subjects: Sequence[Subject] = ()) -> str:
        return "Check the folder and the pattern, or draft both with `bciexp init --from DIR`"

    def recordings(self) -> list[File]:
        """Every file that may be a recording. Tables count only where there is nothing else."""
        files = [f for own in self.files.values() for f in own if suffix_of(f) in SUFFIXES]
        files = [file for file in files if not _NOT_RAW & set(self.relative(file).split("/"))]
        if self.pattern is None:
            signals = [file for file in files if suffix_of(file) not in TEXT]
            tables = [file for file in files if suffix_of(file) != ".txt"]
            texts = [file for file in files if not _PROSE.match(file.name)]
            files = list(filter(bids.entities, files)) or signals or tables or texts
        return sorted(files, key=lambda file: _natural(self.relative(file)))

    def wants(self, file: File) -> bool:
        return self._named(file) is not None

    def relative(self, file: File) -> str:
        inside = file.path.relative_to(self.root).as_posix()
        parts = [part for part in (inside, file.member.replace("\\", "/")) if part not in ("", ".")]
        return re.sub(r"(?i)\.gz$", "", "/".join(parts) or file.path.name)

    @cached_property
    def _runs(self) -> dict[Run, Run]:
        """Each run, with its address inside its file."""
        self._require_one_task()
        runs: dict[Run, Run] = {}
        counts: Counter[tuple[Subject, ...]] = Counter()
        seen: dict[tuple[Subject, ...], File] = {}
        for file in self.recordings():
            if (named := self._named(file)) is None:
                continue
            for inner in self._content(file) if suffix_of(file) == ".npz" else [Run("")]:
                own = {key: value for key, value in zip(FIELDS, inner, strict=False) if value != ""}
                given = named | own if suffix_of(file) == ".npz" else named
                key = tuple(identifier(given.get(name, 1)) for name in FIELDS[:2])
                counts[key] += 1
                address = (*key, identifier(given.get("run", counts[key])))
                if seen.setdefault(address, file) != file:
                    raise DataError(
                        f"{seen[address]} and {file} are both subject {key[0]}, session {key[1]}, "
                        f"run {address[2]}. Add {{session}} to the pattern, or name a task"
                    )
                runs[Run(key[0], key[1], address[2], file)] = inner
        if not runs:
            some = listing(map(self.relative, self.recordings()), 3)
            what = (
                f"files like {self.pattern or self.task}, but has {some}" if some else "recordings"
            )
            raise self.lacking(what)
        return runs

    def _content(self, file: File) -> dict[Run, Recording]:
        """A file of many runs is kept while it is unchanged, as each run would read all of it."""
        with suppress(OSError):
            status = file.path.stat()
            key = file, status.st_size, status.st_mtime_ns, status.st_ctime_ns
            if self._last is None or self._last[0] != key:
                found = self.reader.read(file)
                self._last = (key, found) if len(found) > 1 else None
                return found
            return self._last[1]
        return self.reader.read(file)  # which says what is wrong

    def _beside(self, file: File, name: str) -> File | None:
        path = file.path.with_name(name)
        return File(path) if not file.member and path.is_file() else self.find(name)

    def _require_one_task(self) -> None:
        """Imagined and executed movements must not be pooled unasked."""
        tasks = {own.get("task") for file in self.recordings() if (own := bids.entities(file))}
        if len(tasks) > 1 and not (self.task or self.pattern):
            cause = f"{self.root} holds the tasks {listing(sorted(map(str, tasks)))}"
            raise DataError(f"{cause}. Choose one with the dataset's `task`")

    def _named(self, file: File) -> dict[str, Subject] | None:
        """What a file's path says of it, or None if it is not wanted."""
        if self._matcher is not None:
            match = self._matcher.fullmatch(self.relative(file))
            return dict(match.groupdict()) if match else None
        if (found := bids.entities(file)) is None:
            return {"subject": self.relative(file).rpartition(".")[0]}
        if self.task and found.get("task", "").casefold() != self.task.casefold():
            return None
        keys = zip(FIELDS, ("sub", "ses", "run"), strict=True)
        return {field: found[key] for field, key in keys if key in found}


def _natural(text: str) -> list[tuple[int, str]]:
    """An order in which 2 comes before 10."""
    return [(int(p), "") if p.isdecimal() else (-1, p) for p in re.split(r"(\d+)", text.casefold())]
