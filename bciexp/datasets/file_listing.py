"""Which files of a user's folder are read, and as which subject, session and run.

`FileListing` is the half of the ``files`` dataset that deals with paths. The half that reads the
recordings is its subclass in ``user_files.py``. A run's *address* is its subject, session and run.
Each of these three *ids* comes from the user's path pattern (such as ``P{subject}/run{run}.edf``)
or a BIDS name, and else from inside the file.
"""

import re
import unicodedata
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from bciexp.data.archive import File
from bciexp.data.formats.by_suffix import KNOWN_SUFFIXES
from bciexp.data.formats.sidecars import bids_entities
from bciexp.data.formats.trial_arrays import identifier
from bciexp.data.recording import ADDRESS, Run, Subject
from bciexp.datasets.file_choice import (
    PossibleRecordings,
    in_best_format,
    in_usual_formats,
    possible_recordings,
)
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.path_patterns import (
    guess_pattern,
    natural_key,
    pattern_regex,
    with_subject_field,
)
from bciexp.datasets.side_files import SideFiles
from bciexp.errors import DataError, NoRecording, listing

_BIDS_KEYS = {"subject": "sub", "session": "ses", "run": "run"}
_BIDS_FOLDERS_TO_SKIP = {"derivatives", "sourcedata"}


class RunOrigin(NamedTuple):
    """The ids stored inside a run's file ("" if absent), and whether anything names its subject."""

    address_in_file: Run
    has_subject: bool


class FileListing(FolderDataset):
    """Lists the runs in a user's folder. If it ``has_labels``, a file's path gives its class."""

    def __init__(
        self, root: Path | None, *, pattern: str | None, task: str | None, events_file: str | None
    ) -> None:
        super().__init__(root)
        self.pattern = pattern
        self.task = task
        self._regex = None if pattern is None else pattern_regex(pattern)
        self.has_labels = self._regex is not None and "label" in self._regex.groupindex
        self.side_files = SideFiles(self, events_file)

    @abstractmethod
    def addresses_in(self, file: File) -> list[Run]:
        """List the address of each run in a file, with "" for ids that the file does not store."""

    def subjects(self) -> list[Subject]:
        return list(dict.fromkeys(run.subject for run in self.origins))

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        return [run for run in self.origins if run.subject == subject]

    def cure(self, subjects: Sequence[Subject] = ()) -> str:
        return "Check the folder and the pattern, or draft both with `bciexp init --from DIR`"

    # Paths

    def relative(self, file: File) -> str:
        """Return a file's path below the root as a pattern sees it: with slashes, without .gz."""
        below_root = file.path.relative_to(self.root).as_posix()
        in_archive = file.member.replace("\\", "/")
        parts = [part for part in (below_root, in_archive) if part not in ("", ".")]
        path = unicodedata.normalize("NFC", "/".join(parts) or file.path.name)
        return re.sub(r"(?i)\.gz$", "", path)

    def wants(self, file: File) -> bool:
        """Tell whether a file matches the pattern or, without a pattern, the chosen BIDS task."""
        if self._regex is not None:
            return bool(self._regex.fullmatch(self.relative(file)))
        bids_fields = bids_entities(file)
        if bids_fields is None or not self.task:
            return True
        return bids_fields.get("task", "").casefold() == self.task.casefold()

    def path_fields(self, file: File) -> dict[str, str]:
        """Return the subject, session, run and label that a wanted file's path gives, if any."""
        if self._regex is not None:
            match = self._regex.fullmatch(self.relative(file))
            return match.groupdict() if match else {}
        bids_fields = bids_entities(file) or {}
        return {field: bids_fields[key] for field, key in _BIDS_KEYS.items() if key in bids_fields}

    def _sorted(self, files: Iterable[File]) -> list[File]:
        return sorted(files, key=lambda file: natural_key(self.relative(file)))

    # Choosing the files

    def recordings(self) -> list[File]:
        """List the files that may be recordings. Without a pattern, keep only the best format."""
        files = self._possible_recordings.readable
        return self._sorted(files if self.pattern else in_best_format(files))

    @cached_property
    def _possible_recordings(self) -> PossibleRecordings:
        return possible_recordings(
            file
            for same_name in self.files.values()
            for file in same_name
            if _BIDS_FOLDERS_TO_SKIP.isdisjoint(self.relative(file).split("/"))
        )

    def _files_to_read(self, recordings: Sequence[File]) -> list[File]:
        files = in_usual_formats([file for file in recordings if self.wants(file)])
        tables = {self.side_files.named_events_file(file, self.path_fields(file)) for file in files}
        files = [file for file in files if file not in tables]  # events files are no recordings
        if self.has_labels:  # interleave the classes: left_1, right_1, left_2, ...
            files.sort(key=lambda file: natural_key(self._path_without_label(file)))
        return files

    def _path_without_label(self, file: File) -> str:
        path = self.relative(file)
        match = self._regex and self._regex.fullmatch(path)
        return path[: match.start("label")] + path[match.end("label") :] if match else path

    def _require_one_task(self, files: Sequence[File]) -> None:
        """Refuse a BIDS folder of several tasks, so that imagery and movement are never pooled."""
        tasks = {fields.get("task") for fields in map(bids_entities, files) if fields}
        if len(tasks) > 1 and not (self.task or self.pattern):
            cause = f"{self.root} holds the tasks {listing(sorted(map(str, tasks)))}"
            raise DataError(f"{cause}. Choose one with the dataset's `task`")

    # Addressing the runs

    @cached_property
    def origins(self) -> dict[Run, RunOrigin]:
        """Every run of the dataset, with where it comes from."""
        recordings = self.recordings()
        self._require_one_task(recordings)
        origins: dict[Run, RunOrigin] = {}
        n_runs = Counter[tuple[Subject, Subject]]()  # so far, of each subject and session
        file_by_address: dict[Run, File] = {}
        first_error = None
        for file in self._files_to_read(recordings):
            try:
                addresses_in_file = self.addresses_in(file)
            except NoRecording as error:  # such as a table of frequencies among MAT files
                first_error = first_error or error
                continue
            path_ids = self._path_ids(file, addresses_in_file)
            for address_in_file in addresses_in_file:
                ids = _stored_ids(address_in_file) | path_ids  # such as {"subject": "7", "run": 2}
                subject = identifier(ids.get("subject", 1))
                session = identifier(ids.get("session", 1))
                n_runs[subject, session] += 1
                run_id = self._run_id(file, address_in_file, ids, n_runs[subject, session])
                address = Run(subject, session, identifier(run_id))
                if file_by_address.setdefault(address, file) != file:
                    raise DataError(
                        f"{file_by_address[address]} and {file} are both {address}. "
                        "Add {session} to the pattern, or name a task"
                    )
                origins[address._replace(path=file)] = RunOrigin(address_in_file, "subject" in ids)
        if not origins:
            raise first_error or self._nothing_found(recordings)
        _require_subject_for_all_or_none(origins)
        return origins

    def _path_ids(self, file: File, addresses_in_file: Sequence[Run]) -> dict[str, str]:
        """Return the path's fields, without the ids that differ between the runs in the file."""
        fields = self.path_fields(file)
        for key in ADDRESS:  # if run1.mat holds the runs 1 to 6, its name gives no run id
            if len({getattr(address, key) for address in addresses_in_file}) > 1:
                fields.pop(key, None)
        return fields

    def _run_id(
        self, file: File, address_in_file: Run, ids: Mapping[str, Subject], number_in_session: int
    ) -> Subject:
        """Return the run id in ``ids``. If it is missing or may collide, number or name the run."""
        file_numbers_its_runs = address_in_file.run != ""
        if self.pattern is None and "subject" not in ids:  # all files are runs of one person
            file_stem = self.relative(file).rpartition(".")[0]
            return number_in_session if file_numbers_its_runs else ids.get("run", file_stem)
        # The stated run ids would collide: left_1 and right_1 are both run 1, and each MAT file
        # numbers its own runs from 1.
        if self.has_labels or (file.suffix == ".mat" and file_numbers_its_runs):
            return number_in_session
        return ids.get("run", number_in_session)

    def _nothing_found(self, recordings: Sequence[File]) -> DataError:
        if examples := listing(map(self.relative, recordings), 3):
            return self.missing_error(f"files like {self.pattern or self.task}, but has {examples}")
        if unreadable := self._sorted(self._possible_recordings.unreadable):
            return DataError(
                f"{self.root} has {listing(map(self.relative, unreadable), 3)}, in no "
                f"format that is read. Export to one of these: {KNOWN_SUFFIXES}"
            )
        return self.missing_error("recordings")

    # Unused files and unknown subjects

    def unused_files(self) -> dict[str, str]:
        """For each path that may hold signals and is not read, say why it is not."""
        readable, unreadable = self._possible_recordings
        used = {run.path for run in self.origins}
        used |= {  # the events files of the used recordings
            self.side_files.events_file_of(file, self.path_fields(file))
            for file in readable
            if file in used
        }
        reasons = {file: self._why_unused(file) for file in readable if file not in used}
        reasons |= {file: "in no format that is read" for file in unreadable if file not in used}
        return {self.relative(file): reasons[file] for file in self._sorted(reasons)}

    def _why_unused(self, file: File) -> str:
        if self.wants(file):
            return "no recording, or of another format or naming than those that are read here"
        return "not matched by `pattern`" if self.pattern else "of another task"

    def paths_without_subject(self) -> list[str]:
        """List the files that are read although nothing says who was recorded in them."""
        files = (run.path for run, origin in self.origins.items() if not origin.has_subject)
        return [self.relative(file) for file in dict.fromkeys(files) if isinstance(file, File)]

    @cached_property
    def subject_doubt(self) -> str:  # type: ignore[override]
        """A warning if several files do not identify their subject; otherwise empty."""
        paths = self.paths_without_subject()
        if len(paths) < 2:
            return ""
        example = with_subject_field(self.pattern or guess_pattern(paths), paths)
        return (
            f"nothing says whose the {len(paths)} files are, so they count as runs of one person. "
            f"If they are of several, put {{subject}} in the dataset's `pattern`, as in {example}"
        )


def _stored_ids(address: Run) -> dict[str, Subject]:
    return {key: getattr(address, key) for key in ADDRESS if getattr(address, key) != ""}


def _require_subject_for_all_or_none(origins: Mapping[Run, RunOrigin]) -> None:
    # One example of a file with a subject (True), and of one without (False).
    examples = {origin.has_subject: run.path for run, origin in origins.items()}
    if len(examples) > 1:
        raise DataError(
            f"{examples[True]} says whose it is, but {examples[False]} does not. Put "
            "{subject} in the dataset's `pattern`, or leave that file out with it"
        )
