"""What a recording gets from outside itself: from the files beside it, and from its path."""

import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bciexp.data import bids
from bciexp.data.archive import File, name_key
from bciexp.data.contents import Contents
from bciexp.data.event_files import USUAL_NAMES, with_event_file
from bciexp.data.events import has_cues, labelled, marked_breaks, marked_spans
from bciexp.data.options import Options
from bciexp.data.recording import Advice, Event, Recording
from bciexp.data.signal_events import with_trigger_events
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.path_patterns import FIELDS
from bciexp.errors import DataError, SettingError, listing, unknown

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
        text = "its own events are used. For those in the file beside it, set `events_file`"
        if has_cues(own, options.codes):
            return replace(contents, remarks=[*contents.remarks, text])
        advice = dict(contents.advice)
        if "{stem}" in template:
            advice["events_file"] = Advice(template, "the recordings have next to no events")
        return replace(contents, notes=[*contents.notes, text], advice=advice)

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
        """The file at a path from ``file``'s folder, or else one in another letter case."""
        path = file.path.parent / relative
        exact = File(path) if not file.member and path.is_file() else None
        wanted = Path(posixpath.normpath(Path(*file.parts[:-1], name_key(relative)).as_posix()))
        alike = [
            other for other in self._dataset.find_all(wanted.name) if Path(*other.parts) == wanted
        ]
        return alike[0] if len(alike) == 1 else exact or next(iter(alike), None)


def with_named_class(
    recording: Recording, label: str, cue: Sequence[str] | None, every: float | None
) -> Recording:
    """With the class from its path: at each ``cue``, ``every`` so many seconds, or at its start."""
    length = recording.signals.shape[-1]
    events = labelled(recording, dict.fromkeys(cue or (), "cue"))
    if recording.signals.ndim == 3:
        starts = events
    elif cue:
        starts = [event for event in events if event.label]
    elif every:
        step = _step(every, recording.sfreq)
        starts = [Event(round(index * step), "") for index in range(int(length / step + 1e-9))]
    else:
        starts = [Event(0, "")]
    unused = [own.code for own in events if own.code and not own.aside and not (cue and own.label)]
    if unused:
        text = f"its class is in its path, and its events {listing(sorted({*unused}))} are not used"
        reading = replace(recording.reading, remarks=[*recording.reading.remarks, text])
        recording = replace(recording, reading=reading)
    cues = [Event(start.sample, label, flaw=start.flaw, moment=start.moment) for start in starts]
    return _with_events(recording, cues)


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
    bad_spans = marked_spans(contents.events, options.codes)
    contents = with_event_file(contents, table, options.event_column)
    form = f"{contents.format} with a file of events"
    return replace(contents, format=form, breaks=[*contents.breaks, *pauses], bad_spans=bad_spans)


def _with_fields_filled(template: str, file: File, fields: Mapping[str, str]) -> str:
    values = {**fields, "stem": file.stem}
    return _FIELD.sub(
        lambda field: values.get(field[1].lower(), field[0]), template.replace("\\", "/")
    )
