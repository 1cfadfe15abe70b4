"""Which files of a user's folder are read, and as which subject, session and run."""

import re
import unicodedata
from abc import abstractmethod
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from bciexp.data import bids
from bciexp.data.archive import File
from bciexp.data.arrays import identifier
from bciexp.data.formats import KNOWN_SUFFIXES
from bciexp.data.recording import ADDRESS, Run, Subject
from bciexp.datasets.file_choice import (
    PossibleRecordings,
    in_best_format,
    possible_recordings,
    without_side_files,
)
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.path_patterns import compiled, natural_key
from bciexp.datasets.pattern_guessing import guessed, with_subject_field
from bciexp.datasets.side_files import SideFiles
from bciexp.errors import DataError, NoRecording, listing

_NOT_RAW = {"derivatives", "sourcedata"}


class Origin(NamedTuple):
    """A run's address inside its file, and whether that or the file's path says whose it is."""

    inner: Run
    has_subject: bool


class FileListing(FolderDataset):
    """The half of the ``files`` dataset that deals with paths."""

    def __init__(
        self, root: Path | None, pattern: str | None, task: str | None, events_file: str | None
    ) -> None:
        super().__init__(root)
        self.pattern = pattern
        self.task = task
        self._matcher = None if pattern is None else compiled(pattern)
        self.has_labels = self._matcher is not None and "label" in self._matcher.groupindex
        self._side_files = SideFiles(self, events_file)

    @abstractmethod
    def _addresses_in(self, file: File) -> list[Run]:
        """What a file says of each of its runs; "" where it says nothing."""

    def subjects(self) -> list[Subject]:
        return list(dict.fromkeys(run.subject for run in self._runs))

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        return [run for run in self._runs if run.subject == subject]

    def unused_files(self) -> dict[str, str]:
        """The paths below the root that may hold signals and are not read, each with the reason."""
        known, unknown = self._possible
        readable, used = set(known), {run.path for run in self._runs}
        used |= {
            self._side_files.events_file_of(f, self._path_fields(f) or {})
            for f in known
            if f in used
        }
        reasons = {
            file: self._why_unused(file) if file in readable else "in no format that is read"
            for file in self._sorted([*known, *unknown])
            if file not in used
        }
        return {self.relative(file): reason for file, reason in reasons.items()}

    @cached_property
    def subject_doubt(self) -> str:  # type: ignore[override]
        paths = self._paths_without_subject()
        if len(paths) < 2:
            return ""
        example = with_subject_field(self.pattern or guessed(paths), paths)
        return (
            f"nothing says whose the {len(paths)} files are, so they count as runs of one person. "
            f"If they are of several, put {{subject}} in the dataset's `pattern`, as in {example}"
        )

    def _paths_without_subject(self) -> list[str]:
        files = (run.path for run, origin in self._runs.items() if not origin.has_subject)
        return [self.relative(file) for file in dict.fromkeys(files) if isinstance(file, File)]

    def cure(self, subjects: Sequence[Subject] = ()) -> str:
        return "Check the folder and the pattern, or draft both with `bciexp init --from DIR`"

    def recordings(self) -> list[File]:
        """Every file that may be a recording. Without a pattern, those of one family of formats."""
        files = self._possible.readable
        return self._sorted(files if self.pattern else in_best_format(files))

    def wants(self, file: File) -> bool:
        return self._path_fields(file) is not None

    def relative(self, file: File) -> str:
        inside = file.path.relative_to(self.root).as_posix()
        parts = [part for part in (inside, file.member.replace("\\", "/")) if part not in ("", ".")]
        path = unicodedata.normalize("NFC", "/".join(parts) or file.path.name)
        return re.sub(r"(?i)\.gz$", "", path)

    @cached_property
    def _possible(self) -> PossibleRecordings:
        """Those below the root, but for BIDS' derived and source data."""
        files = (file for own in self.files.values() for file in own)
        return possible_recordings(
            f for f in files if not _NOT_RAW & {*self.relative(f).split("/")}
        )

    @cached_property
    def _runs(self) -> dict[Run, Origin]:
        files = self.recordings()
        self._require_one_task(files)
        runs: dict[Run, Origin] = {}
        counts: Counter[tuple[Subject, ...]] = Counter()
        seen: dict[tuple[Subject, ...], File] = {}
        refusal = None
        for file in self._wanted(files):
            fields = self._path_fields(file) or {}
            try:
                inside = self._addresses_in(file)
            except NoRecording as error:  # such as a table of frequencies among MAT files
                inside, refusal = [], refusal or error
            # The path is believed, unless the file holds several of what it names one of.
            varied = {key for key in ADDRESS if len({getattr(run, key) for run in inside}) > 1}
            for inner in inside:
                stated = {k: v for k, v in zip(ADDRESS, inner, strict=False) if v != ""}
                given = stated | {k: v for k, v in fields.items() if k not in varied}
                key = tuple(identifier(given.get(name, 1)) for name in ADDRESS[:2])
                counts[key] += 1
                # Each class, and each MAT file of several runs, numbers its own from 1.
                is_counted = self.has_labels or (file.suffix == ".mat" and inner.run != "")
                if self.pattern is None and "subject" not in given:
                    is_counted = inner.run != ""  # and otherwise its file names it
                    given.setdefault("run", self.relative(file).rpartition(".")[0])
                number = counts[key] if is_counted else given.get("run", counts[key])
                address = (*key, identifier(number))
                if seen.setdefault(address, file) != file:
                    raise DataError(
                        f"{seen[address]} and {file} are both subject {key[0]}, session {key[1]}, "
                        f"run {address[2]}. Add {{session}} to the pattern, or name a task"
                    )
                runs[Run(key[0], key[1], address[2], file)] = Origin(inner, "subject" in given)
        if not runs:
            raise refusal or self._nothing_found(files)
        examples = {origin.has_subject: run.path for run, origin in runs.items()}
        if len(examples) > 1:
            raise DataError(
                f"{examples[True]} says whose it is, but {examples[False]} does not. Put "
                "{subject} in the dataset's `pattern`, or leave that file out with it"
            )
        return runs

    def _wanted(self, files: Sequence[File]) -> list[File]:
        wanted = without_side_files(list(filter(self.wants, files)))
        tables = {self._side_files.given_events_file(f, self._path_fields(f) or {}) for f in wanted}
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
        if unknown := self._possible.unreadable:
            return DataError(
                f"{self.root} has {listing(map(self.relative, self._sorted(unknown)), 3)}, in no "
                f"format that is read. Export to one of these: {KNOWN_SUFFIXES}"
            )
        return self.lacking("recordings")

    def _why_unused(self, file: File) -> str:
        if self.wants(file):
            return "no recording, or of another format or naming than those that are read here"
        return "not matched by `pattern`" if self.pattern else "of another task"

    def _sorted(self, files: Sequence[File]) -> list[File]:
        return sorted(files, key=lambda file: natural_key(self.relative(file)))

    def _require_one_task(self, files: Sequence[File]) -> None:
        """Imagined and executed movements must not be pooled unasked."""
        tasks = {own.get("task") for file in files if (own := bids.entities(file))}
        if len(tasks) > 1 and not (self.task or self.pattern):
            cause = f"{self.root} holds the tasks {listing(sorted(map(str, tasks)))}"
            raise DataError(f"{cause}. Choose one with the dataset's `task`")

    def _path_fields(self, file: File) -> dict[str, str] | None:
        """What a file's path says of it, or None if it is not wanted."""
        if self._matcher is not None:
            match = self._matcher.fullmatch(self.relative(file))
            return dict(match.groupdict()) if match else None
        if (found := bids.entities(file)) is None:
            return {}
        if self.task and found.get("task", "").casefold() != self.task.casefold():
            return None
        keys = zip(ADDRESS, ("sub", "ses", "run"), strict=True)
        return {field: found[key] for field, key in keys if key in found}
