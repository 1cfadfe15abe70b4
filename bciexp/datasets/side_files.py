"""What a recording gets from outside itself: from the files beside it, and from its path."""

import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.path_fields import FIELDS
from bciexp.errors import DataError, SettingError, listing, unknown
from bciexp.io import bids
from bciexp.io.archive import File
from bciexp.io.contents import Contents
from bciexp.io.event_files import USUAL_NAMES, with_event_file
from bciexp.io.events import has_cues, labelled, marked_breaks
from bciexp.io.options import Options
from bciexp.io.recording import Advice, Event, Recording
from bciexp.io.signal_events import with_trigger_events

_FIELD = re.compile(r"\{([^}]*)\}")
_FIELDS = ("stem", *FIELDS)


class SideFiles:
    """Finds and applies a recording's tables of events and of channels.

    Parameters
    ----------
    events_file : its path from the recording's folder or from the root, with fields
    """

    def __init__(self, dataset: FolderDataset, events_file: str | None) -> None:
        self._dataset = dataset
        self._events_file = events_file
        for field in _FIELD.findall(events_file or ""):
            if field.lower() not in _FIELDS:
                raise SettingError(unknown("field", field, _FIELDS), "events_file")

    def applied(
        self, contents: Contents, file: File, fields: Mapping[str, str], options: Options
    ) -> Contents:
        if table := self._sidecar(file, "channels"):
            contents = bids.with_channel_table(contents, table)
        if not options.needs_events:
            return contents
        table = self.given_events_file(file, fields)
        if self._events_file and table is None:
            wanted = _with_fields_filled(self._events_file, file, fields)
            cause = f"{file} has no events file {wanted}, beside it or in {self._dataset.root}"
            raise DataError(f"{cause}. Check the dataset's events_file")
        if table := table or self._sidecar(file, "events"):
            return _with_events_of(table, contents, options)
        if (table := self._usual_events_file(file)) is None:
            return contents
        own = with_trigger_events(contents, options, file).events
        is_empty = all(event.aside or not event.code for event in own)
        if is_empty or (options.codes and not has_cues(own, options.codes)):
            return _with_events_of(table, contents, options)
        template = table.name.replace(file.stem, "{stem}", 1)
        advice = dict(contents.advice)
        if "{stem}" in template and not has_cues(own, ()):
            advice["events_file"] = Advice(template, "the recordings have next to no events")
        note = "its own events are used. For those in the file beside it, set `events_file`"
        return replace(contents, notes=[*contents.notes, note], advice=advice)

    def events_file_of(self, file: File, fields: Mapping[str, str]) -> File | None:
        return self.given_events_file(file, fields) or self._usual_events_file(file)

    def given_events_file(self, file: File, fields: Mapping[str, str]) -> File | None:
        """The one that the setting `events_file` names."""
        if not self._events_file:
            return None
        wanted = _with_fields_filled(self._events_file, file, fields)
        return self._beside(file, wanted) or self._beside(File(self._dataset.root / "_"), wanted)

    def _usual_events_file(self, file: File) -> File | None:
        stems = dict.fromkeys(
            [file.stem, re.sub(r"(?i)([-_.](raw|eeg|data|md|pm|bp|mc|fe))+$", "", file.stem)]
        )
        names = (own.replace("{stem}", stem) for stem in stems for own in USUAL_NAMES)
        if file.path != self._dataset.root:  # the folder's listing then has all that is beside it
            names = (name for name in names if self._dataset.find_all(name))
        return next(filter(None, (self._beside(file, name) for name in names)), None)

    def _sidecar(self, file: File, kind: str) -> File | None:
        zipped = (own for files in self._dataset.files.values() for own in files if own.member)
        return (bids.entities(file) and bids.sidecar(file, kind, zipped)) or None

    def _beside(self, file: File, relative: str) -> File | None:
        """The file at a path from ``file``'s folder. Below the root, letter case does not count."""
        wanted = Path(posixpath.normpath(Path(*file.parts[:-1], relative.casefold()).as_posix()))
        found = self._dataset.find_all(wanted.name)
        path = file.path.parent / relative
        outside = File(path) if not file.member and path.is_file() else None
        return next((own for own in found if Path(*own.parts) == wanted), outside)


def with_named_class(
    recording: Recording, label: str, cue: Sequence[str] | None, every: float | None
) -> Recording:
    """With the class from its path: at each ``cue``, ``every`` so many seconds, or at its start."""
    length = recording.signals.shape[-1]
    events = labelled(recording, dict.fromkeys(cue or (), "cue"))
    if recording.signals.ndim == 3:
        samples = list(recording.cues)
    elif cue:
        samples = [own.sample for own in events if own.label]
    elif every:
        step = _step(every, recording.sfreq)
        samples = [round(index * step) for index in range(int(length / step + 1e-9))]
    else:
        samples = [0]
    unused = [own.code for own in events if own.code and not own.aside and not (cue and own.label)]
    if unused:
        note = f"its class is in its path, and its events {listing(sorted({*unused}))} are not used"
        recording = replace(recording, notes=[*recording.notes, note])
    return _with_events(recording, [Event(sample, label) for sample in samples])


def with_repeats(recording: Recording, every: float) -> Recording:
    """With each event again ``every`` so many seconds, while a step fits before the next."""
    stored, step, events = recording.reading.events, _step(every, recording.sfreq), []
    ends = [*(own.sample for own in stored[1:]), recording.signals.shape[-1]]
    for event, end in zip(stored, ends, strict=False):
        may_be_class = not event.aside or event.code == "0"
        count = max(int((end - event.sample + 1) / step), 1) if may_be_class else 1
        events += [event._replace(sample=event.sample + round(n * step)) for n in range(count)]
    return _with_events(recording, events)


def _step(every: float, sfreq: float) -> float:
    """In samples."""
    return max(every * sfreq, 2)


def _with_events(recording: Recording, events: list[Event]) -> Recording:
    return replace(
        recording,
        cues=[own.sample for own in events],
        labels=[own.code for own in events],
        reading=replace(recording.reading, events=events),
    )


def _with_events_of(table: File, contents: Contents, options: Options) -> Contents:
    pauses = [] if contents.is_cut else marked_breaks(contents.events, contents.n_samples)
    contents = with_event_file(contents, table, options.event_column)
    form = f"{contents.format} with a file of events"
    return replace(contents, format=form, breaks=[*contents.breaks, *pauses])


def _with_fields_filled(template: str, file: File, fields: Mapping[str, str]) -> str:
    values = {**fields, "stem": file.stem}
    return _FIELD.sub(
        lambda field: values.get(field[1].lower(), field[0]), template.replace("\\", "/")
    )
