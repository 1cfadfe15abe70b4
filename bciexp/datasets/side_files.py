"""The tables of events and of channels that lie beside a user's recording.

The events are taken from the first of these that exists: the file named by the setting
``events_file``, a BIDS sidecar, or a table with a conventional name such as ``run1_events.csv``.
The last is used only if the recording itself has no usable events.
"""

import posixpath
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from bciexp.data.archive import File, name_key
from bciexp.data.contents import Contents, ReadOptions
from bciexp.data.event_codes import has_cues, marked_breaks, marked_spans
from bciexp.data.formats.sidecars import (
    USUAL_EVENT_FILES,
    bids_entities,
    bids_sidecar,
    with_channel_table,
    with_event_file,
)
from bciexp.data.recording import Advice
from bciexp.data.triggers import with_trigger_events
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.path_patterns import FIELDS
from bciexp.errors import DataError, SettingError, unknown
from bciexp.findings import Finding

_FIELD = re.compile(r"\{([^}]*)\}")
_EVENTS_FILE_FIELDS = ("stem", *FIELDS)
# Recorders add these to the name of a recording, but not to the name of its events file.
_STEM_ENDINGS = re.compile(r"(?i)([-_.](raw|eeg|data|md|pm|bp|mc|fe))+$")


class SideFiles:
    """Finds a recording's tables of events and of channels, and applies them.

    Its methods take ``fields``: the subject, session, run and label in the recording's path.

    Parameters
    ----------
    events_file : a path relative to the recording's folder or to the root. It may contain
        {subject}, {session}, {run}, {label} and {stem}.
    """

    def __init__(self, dataset: FolderDataset, events_file: str | None) -> None:
        self._dataset = dataset
        self._events_file = events_file
        for field in _FIELD.findall(events_file or ""):
            if field.lower() not in _EVENTS_FILE_FIELDS:
                raise SettingError(unknown("field", field, _EVENTS_FILE_FIELDS), "events_file")

    def apply(
        self, contents: Contents, file: File, fields: Mapping[str, str], options: ReadOptions
    ) -> Contents:
        """Return a file's contents with the channel types and the events of its side files."""
        if channel_table := self._bids_sidecar(file, "channels"):
            contents = with_channel_table(contents, channel_table)
        if not options.needs_events:
            return contents
        named_table = self.named_events_file(file, fields)
        if self._events_file and named_table is None:
            wanted = _with_fields_filled(self._events_file, file, fields)
            cause = f"{file} has no events file {wanted}, beside it or in {self._dataset.root}"
            raise DataError(f"{cause}. Check the dataset's events_file")
        if table := named_table or self._bids_sidecar(file, "events"):
            return _with_events_from(table, contents, options)
        if table := self._conventional_events_file(file):
            return _with_events_if_needed(table, contents, file, options)
        return contents

    def events_file_of(self, file: File, fields: Mapping[str, str]) -> File | None:
        """Find the table that the setting names for a recording, or a conventionally named one."""
        return self.named_events_file(file, fields) or self._conventional_events_file(file)

    def named_events_file(self, file: File, fields: Mapping[str, str]) -> File | None:
        """Find the table that the setting ``events_file`` names for a recording."""
        if not self._events_file:
            return None
        wanted = _with_fields_filled(self._events_file, file, fields)
        any_file_in_root = File(self._dataset.root / "_")  # a dummy: only its folder is used
        return self._find_beside(file, wanted) or self._find_beside(any_file_in_root, wanted)

    def _conventional_events_file(self, file: File) -> File | None:
        # The dataset lists all files below a root folder, so a name that is not listed needs no
        # disk access. If the root is a single recording, the files beside it are not listed.
        root_is_folder = file.path != self._dataset.root
        for stem in dict.fromkeys([file.stem, _STEM_ENDINGS.sub("", file.stem)]):
            for template in USUAL_EVENT_FILES:
                name = template.replace("{stem}", stem)
                may_exist = not root_is_folder or self._dataset.find_all(name)
                if may_exist and (table := self._find_beside(file, name)):
                    return table
        return None

    def _bids_sidecar(self, file: File, kind: str) -> File | None:
        if not bids_entities(file):
            return None
        # Sidecars on disk are found by their paths. Members of zip archives must be listed.
        all_files = (other for same_name in self._dataset.files.values() for other in same_name)
        return bids_sidecar(file, kind, (other for other in all_files if other.member))

    def _find_beside(self, file: File, relative: str) -> File | None:
        """Find the file at a path from ``file``'s folder, in any letter case.

        If several differ only in case, the exact spelling wins.
        """
        joined = Path(*file.parts[:-1], name_key(relative))  # `name_key` folds the letter case
        wanted = Path(posixpath.normpath(joined.as_posix()))  # resolves any ".."
        same_name = self._dataset.find_all(wanted.name)
        matches = [other for other in same_name if Path(*other.parts) == wanted]
        exact_path = file.path.parent / relative
        # With no listed match or several, try the exact spelling on disk (not inside an archive).
        if len(matches) != 1 and not file.member and exact_path.is_file():
            return File(exact_path)
        return next(iter(matches), None)


def _with_events_if_needed(
    table: File, contents: Contents, file: File, options: ReadOptions
) -> Contents:
    """Use the table if the recording has no wanted events. Otherwise report it as unused."""
    file_events = with_trigger_events(contents, options, file).events
    # `why_no_class` is set for events that are not cues, such as a fixation cross.
    has_no_events = all(event.why_no_class or not event.code for event in file_events)
    has_usable_events = has_cues(file_events, options.codes)
    if has_no_events or (options.codes and not has_usable_events):
        return _with_events_from(table, contents, options)
    text = "its own events are used. For those in the file beside it, set `events_file`"
    finding = Finding("unused_events_file", text, "remark" if has_usable_events else "warning")
    advice = dict(contents.advice)
    # Suggest a value of `events_file` that would also fit the other recordings.
    template = table.name.replace(file.stem, "{stem}", 1)
    if not has_usable_events and "{stem}" in template:
        advice["events_file"] = Advice(template, "the recordings have next to no events")
    return replace(contents.with_findings(finding), advice=advice)


def _with_events_from(table: File, contents: Contents, options: ReadOptions) -> Contents:
    """Take the events from ``table``. Keep the pauses and bad spans that the old events marked."""
    pauses = [] if contents.is_cut else marked_breaks(contents.events, contents.n_samples)
    bad_spans = marked_spans(contents.events, options.codes)
    contents = with_event_file(contents, table, options.event_column)
    return replace(
        contents,
        format=f"{contents.format} with a file of events",
        breaks=[*contents.breaks, *pauses],
        bad_spans=bad_spans,
    )


def _with_fields_filled(template: str, file: File, fields: Mapping[str, str]) -> str:
    values = {**fields, "stem": file.stem}
    template = template.replace("\\", "/")
    return _FIELD.sub(lambda field: values.get(field[1].lower(), field[0]), template)
