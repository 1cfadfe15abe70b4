"""Read the files of a user's folder as its settings say. Nothing is guessed here.

A file's *fields* are the subject, session, run and label that its path gives, by the pattern or by
a BIDS name. One file may hold several runs, each at an *address*: its ids inside the file.
"""

import posixpath
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from bciexp.data.archive import File, name_key
from bciexp.data.contents import Contents, ReadOptions, split_by_address
from bciexp.data.conversion import file_recording
from bciexp.data.event_codes import labelled_events
from bciexp.data.event_sources import with_events
from bciexp.data.formats.array_files import Variables
from bciexp.data.formats.arrays import array_contents
from bciexp.data.formats.by_suffix import ARRAY_SUFFIXES, with_signal_kinds
from bciexp.data.formats.sidecars import (
    Events,
    bids_entities,
    bids_sidecar,
    read_events,
    with_channel_table,
    with_event_file,
)
from bciexp.data.parsed_files import ParsedFiles
from bciexp.data.path_patterns import pattern_regex
from bciexp.data.recording import RecordedEvent, Recording, Run
from bciexp.data.timestamps import date_in_path
from bciexp.datasets.folder import FolderDataset
from bciexp.errors import listing
from bciexp.findings import Finding

FIELD = re.compile(r"\{([^}]*)\}")
"""Matches a field in the setting `events_file`."""
# Recorders add these to the name of a recording, but not to the name of its events file.
STEM_ENDINGS = re.compile(r"(?i)([-_.](raw|eeg|data|md|pm|bp|mc|fe))+$")
_BIDS_KEYS = {"subject": "sub", "session": "ses", "run": "run"}


@dataclass(frozen=True)
class FolderReader:
    """A folder, and the options to read it with."""

    folder: FolderDataset
    parsed: ParsedFiles
    options: ReadOptions

    def changed(self, **options: Any) -> Self:
        return replace(self, options=replace(self.options, **options))

    # Paths

    def relative(self, file: File) -> str:
        """Return a file's path below the root as a pattern sees it: with slashes, without .gz."""
        return _relative(file, self.folder.root)

    def wants(self, file: File) -> bool:
        """Tell whether a file matches the pattern or the chosen BIDS task, and is not excluded."""
        options, path = self.options, self.relative(file)
        if any(pattern_regex(one, "exclude").fullmatch(path) for one in options.exclude or ()):
            return False
        if options.pattern:
            return bool(pattern_regex(options.pattern).fullmatch(path))
        entities = bids_entities(file) if options.task else None
        return not entities or entities.get("task", "").casefold() == str(options.task).casefold()

    def fields(self, file: File) -> dict[str, str]:
        if self.options.pattern:
            match = pattern_regex(self.options.pattern).fullmatch(self.relative(file))
            return match.groupdict() if match else {}
        entities = bids_entities(file) or {}
        return {field: entities[key] for field, key in _BIDS_KEYS.items() if key in entities}

    def events_file(self, file: File) -> File | None:
        """Find the file that `events_file` names for a recording, from its folder or the root."""
        if not self.options.events_file:
            return None
        values = self.fields(file)
        template = self.options.events_file.replace("\\", "/").replace("*", "{star}")
        for values["stem"] in file.stem, STEM_ENDINGS.sub("", file.stem):
            path = FIELD.sub(lambda field: values.get(field[1].lower(), field[0]), template)
            if found := self._beside(file, path) or self._beside(
                File(self.folder.root / "_"), path
            ):
                return found
        return None

    def _beside(self, file: File, relative: str) -> File | None:
        """Find the file at a path from ``file``'s folder, in any letter case, but best exactly."""
        joined = Path(*file.parts[:-1], name_key(relative))
        wanted = Path(posixpath.normpath(joined.as_posix()))  # resolves any ".."
        matches = [
            other for other in self.folder.find_all(wanted.name) if other.parts == wanted.parts
        ]
        exact_path = file.path.parent / relative  # it is not listed if the root is one recording
        if len(matches) != 1 and not file.member and exact_path.is_file():
            return File(exact_path)
        return next(iter(matches), None)

    def _bids_sidecar(self, file: File, kind: str) -> File | None:
        zipped = (one for copies in self.folder.files.values() for one in copies if one.member)
        return bids_sidecar(file, kind, zipped) if bids_entities(file) else None

    # Contents

    def variables(self, file: File) -> Variables:
        """Return the arrays in a file of arrays."""
        parsed = self.parsed(file, self.options)
        assert isinstance(parsed, dict)
        return parsed

    def events_in(self, file: File) -> Events:
        return self.variables(file) if file.suffix in ARRAY_SUFFIXES else read_events(file)

    def contents(self, file: File) -> dict[Run, Contents]:
        """Return a file's runs by their addresses, with what the files beside it add."""
        parsed = self.parsed(file, self.options)
        runs = (
            [parsed] if isinstance(parsed, Contents) else array_contents(parsed, file, self.options)
        )
        events_file = self.events_file(file) or self._bids_sidecar(file, "events")
        by_address: dict[Run, Contents] = {}
        for contents in runs:
            if isinstance(parsed, dict):
                contents = with_signal_kinds(contents)
            if channel_table := self._bids_sidecar(file, "channels"):
                contents = with_channel_table(contents, channel_table)
            if events_file and (self.options.cue or not self.options.has_labels):
                contents = with_event_file(contents, self.events_in(events_file), events_file, file)
            elif self.options.events_file and not events_file:
                text = f"it has no events file {self.options.events_file}. Add one, or `exclude` it"
                contents = contents.with_warning("no_events_file", text)
            by_address |= split_by_address(contents)
        return by_address

    def recording(self, file: File, contents: Contents) -> Recording:
        """Convert one of a file's runs. All its events become cues, with their codes as labels."""
        options, fields = self.options, self.fields(file)
        if options.has_labels and not options.cue:
            options = replace(options, event_column=None)
        start = date_in_path(self.relative(file))
        duration_s = contents.n_samples / (contents.sfreq or 1)
        when = contents.when._replace(
            named_date=None if start is None else (start, start + duration_s),
            run_ids=(fields.get("run", ""), contents.when.run_ids[1]),
        )
        contents = with_events(replace(contents, when=when), options, file)
        if not options.every and not options.has_labels and (seconds := merged_seconds(contents)):
            text = (
                f"its labels last multiples of {seconds:g} s, so trials of one class in a row may"
            )
            text += f" have become one. To part them, set `every: {seconds:g}`"
            contents = contents.with_warning("merged_trials", text)
        recording = file_recording(contents, options, file)
        if options.has_labels:
            return _with_one_class(recording, fields.get("label", ""), options.cue, options.every)
        if options.every and not contents.is_cut:
            return _with_repeated_events(recording, options.every)
        return recording


@lru_cache(2**16)
def _relative(file: File, root: Path) -> str:
    below_root = "/".join(file.path.parts[len(root.parts) :])
    path = "/".join(filter(None, [below_root, file.member.replace("\\", "/")])) or file.path.name
    path = unicodedata.normalize("NFC", path)
    return path[:-3] if path.lower().endswith(".gz") else path


def merged_seconds(contents: Contents) -> float | None:
    """Return the length of a trial, if labels fill a run and last multiples of the shortest one.

    Labels of 4 s, 8 s and 4 s suggest that two trials of one class have become one.
    """
    lengths = np.array([event.length for event in contents.events if not event.why_no_class])
    has_pauses = len(lengths) < len(contents.events) - 1 or lengths.sum() < 0.9 * contents.n_samples
    if len(lengths) < 3 or has_pauses or lengths.min() < contents.sfreq / 2:
        return None
    multiples = lengths / lengths.min()
    if multiples.max() < 1.9 or not np.allclose(multiples, multiples.round(), rtol=0, atol=0.02):
        return None
    return float(f"{lengths.min() / contents.sfreq:.4g}")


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
