"""Which files of a user's folder are read, and as which subject, session and run."""

import os
import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from bciexp.datasets.file_choice import (
    PossibleRecordings,
    in_best_format,
    possible_recordings,
    without_side_files,
)
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.path_fields import compiled, natural_key
from bciexp.datasets.side_files import SideFiles
from bciexp.errors import DataError, NoRecording, listing
from bciexp.io import bids
from bciexp.io.archive import File
from bciexp.io.arrays import identifier
from bciexp.io.formats import KNOWN_SUFFIXES
from bciexp.io.recording import ADDRESS, Run, Subject

_NOT_RAW = {"derivatives", "sourcedata"}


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

    def briefly(self, message: str) -> str:
        return re.sub(rf"(?<!\S){re.escape(f'{self.root}{os.sep}')}", "", message)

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

    def is_subject_a_file(self) -> bool:
        """Whether nothing says whose the recordings are."""
        first, inner = next(iter(self._runs.items()))
        assert isinstance(first.path, File)
        return not (self.pattern or inner.subject != "" or bids.entities(first.path))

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
        return re.sub(r"(?i)\.gz$", "", "/".join(parts) or file.path.name)

    @cached_property
    def _possible(self) -> PossibleRecordings:
        """Those below the root, but for BIDS' derived and source data."""
        files = (file for own in self.files.values() for file in own)
        return possible_recordings(
            f for f in files if not _NOT_RAW & {*self.relative(f).split("/")}
        )

    @cached_property
    def _runs(self) -> dict[Run, Run]:
        """Each run, with its address inside its file."""
        files = self.recordings()
        self._require_one_task(files)
        runs: dict[Run, Run] = {}
        counts: Counter[tuple[Subject, ...]] = Counter()
        seen: dict[tuple[Subject, ...], File] = {}
        refusal = None
        for file in self._wanted(files):
            fields = self._path_fields(file) or {}
            try:
                inside = self._addresses_in(file)
            except NoRecording as error:  # such as a table of frequencies among MAT files
                inside, refusal = [], refusal or error
            for inner in inside:
                given = fields | {k: v for k, v in zip(ADDRESS, inner, strict=False) if v != ""}
                key = tuple(identifier(given.get(name, 1)) for name in ADDRESS[:2])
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
            raise refusal or self._nothing_found(files)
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
            return {"subject": self.relative(file).rpartition(".")[0]}
        if self.task and found.get("task", "").casefold() != self.task.casefold():
            return None
        keys = zip(ADDRESS, ("sub", "ses", "run"), strict=True)
        return {field: found[key] for field, key in keys if key in found}
