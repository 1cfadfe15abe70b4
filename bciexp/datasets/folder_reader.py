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
# A recording's name has such words at its start or its end, which that of its events file lacks.
SIGNAL_WORDS = re.compile(
    r"(?i:^(x[-_]|(eeg|raw|data)[-_. ]?)|([-_.](x|md|pm|bp|mc|fe)|[-_.]?(eeg|raw|data))+$)|X$"
)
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

    def excludes(self, file: File) -> bool:
        patterns = (pattern_regex(one, "exclude") for one in self.options.exclude or ())
        return any(pattern.fullmatch(self.relative(file)) for pattern in patterns)

    def wants(self, file: File) -> bool:
        """Tell whether a file matches the pattern or the chosen BIDS task, and is not excluded."""
        pattern, task = self.options.pattern, (self.options.task or "").casefold()
        if not pattern and task and (entities := bids_entities(file)):
            return entities.get("task", "").casefold() == task and not self.excludes(file)
        is_matched = not pattern or pattern_regex(pattern).fullmatch(self.relative(file))
        return bool(is_matched) and not self.excludes(file)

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
        for values["stem"] in file.stem, SIGNAL_WORDS.sub("", file.stem, count=1):
            path = FIELD.sub(lambda field: values.get(field[1].lower(), field[0]), template)
            for start in file, File(self.folder.root / "_"):
                if (found := self._beside(start, path)) not in (None, file):
                    return found
        return None

    def _beside(self, file: File, relative: str) -> File | None:
        """Find the file at a path from ``file``'s folder, in any letter case, but best exactly."""
        joined = Path(*file.parts[:-1], name_key(relative))
        wanted = Path(posixpath.normpath(joined.as_posix()))  # resolves any ".."
        matches = [one for one in self.folder.find_all(wanted.name) if one.parts == wanted.parts]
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
        if isinstance(parsed, Contents):
            runs = [parsed]
        else:
            runs = list(map(with_signal_kinds, array_contents(parsed, file, self.options)))
        events_file = self.events_file(file) or self._bids_sidecar(file, "events")
        by_address: dict[Run, Contents] = {}
        for contents in runs:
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
            cause = f"its labels last multiples of {seconds:g} s, so trials of one class in a row"
            text = f"{cause} may have become one. To part them, set `every: {seconds:g}`"
            contents = contents.with_warning("merged_trials", text)
        recording = file_recording(contents, options, file)
        events = list(recording.reading.events)
        if options.has_labels:
            events, findings = _of_one_class(recording, fields.get("label", ""), options.cue)
            recording = replace(recording, findings=[*recording.findings, *findings])
        if options.every and not contents.is_cut:
            # A label's end may be rounded to the sample before, which a file's end is not.
            slack = 1e-6 if options.has_labels else 1
            events = _repeated(events, options.every * contents.sfreq, contents.n_samples, slack)
        reading = replace(recording.reading, events=events)
        cues, codes = [event.sample for event in events], [event.code for event in events]
        return replace(recording, cues=cues, labels=codes, reading=reading)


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


def _of_one_class(
    recording: Recording, label: str, cue_codes: Sequence[str] | None
) -> tuple[list[RecordedEvent], list[Finding]]:
    """Start trials of one class in each epoch, at ``cue_codes``, or at sample 0."""
    events = labelled_events(recording, dict.fromkeys(cue_codes or (), "cue"))
    starts = [event for event in events if event.label] if cue_codes else [RecordedEvent(0, "")]
    unused = {e.code for e in events if e.code and not e.why_no_class and e not in starts}
    text = f"its class is in its path, and its events {listing(sorted(unused))} are not used"
    starts = events if recording.signals.ndim == 3 else starts
    # A cued trial lasts until the next event, but one within 2 s is taken for a part of it.
    ends = np.array([event.sample for event in events if cue_codes and not event.label], int)
    trials = []
    for start in starts:
        length = int((ends[ends >= start.sample + 2 * recording.sfreq][:1] - start.sample).sum())
        trial = RecordedEvent(start.sample, label, length=length)
        trials.append(trial._replace(flaw=start.flaw, moment=start.moment))
    return trials, [Finding("unused_events", text, "remark")] * bool(unused)


def _repeated(
    events: Sequence[RecordedEvent], step: float, n_samples: int, slack: float
) -> list[RecordedEvent]:
    """Repeat each event every ``step`` samples, while a whole step fits before the next event."""
    step = max(step, 2)  # equal events one sample apart would be taken for copies of one cue
    repeated = []
    for event, end in zip(events, [*(one.sample for one in events[1:]), n_samples], strict=False):
        may_be_class = not event.why_no_class or event.code == "0"  # 0 may stand for rest
        count = max(int((end - event.sample + slack) / step), 1) if may_be_class else 1
        repeated += [event._replace(sample=event.sample + round(n * step)) for n in range(count)]
    return repeated
