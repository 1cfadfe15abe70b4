"""Finding and reading the recordings that a user gives to a saved model.

The input of `bciexp predict` and `bciexp replay` is a file or a folder. There are two readers:

- Files of the published dataset that trained the model are read by that dataset's class.
- Anything else is read by `Files`, the dataset named "files", which reads a user's own recordings.

A user's recordings may have any events, so the functions at the end choose the *cues*: the events
at which trials are cut. A *code* is an event's name in the file, and a *label* is its class.
"""

import logging
import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.data.conversion import reasons_text
from bciexp.data.event_codes import labelled_events, relabelled, with_only_trials
from bciexp.data.parsed_files import ParsedFiles
from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets import DATASETS, get_dataset
from bciexp.datasets.continuous_part import settings_to_read_continuous_part
from bciexp.datasets.derived import relabelled_as
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.folder_reader import FolderReader
from bciexp.datasets.guessing.recordings import possible_recordings
from bciexp.datasets.user_files import Files
from bciexp.dsp.filters import sample_range
from bciexp.errors import BciexpError, DataError, MissingFiles, counted, listing
from bciexp.findings import Finding, log_findings
from bciexp.models.model import Model
from bciexp.online.rule import IDLE_NAMES
from bciexp.paradigms.layout import Span
from bciexp.settings import settings_of

_log = logging.getLogger("bciexp")
_GENERAL_SUFFIXES = {".csv", ".mat", ".txt"}  # formats that may hold signals or metadata
_MOST_LISTED = 4  # file names in one warning


@dataclass(frozen=True)
class Input:
    """The runs that a model is given.

    ``read`` returns a run's recording. Each cue's label is its class, or "" if that is unknown.
    """

    dataset: FolderDataset
    runs: Sequence[Run]
    read: Callable[[Run], Recording]

    def read_and_log(self, run: Run) -> Recording:
        """Read a run, and log its reader's findings."""
        recording = self.read(run)
        log_findings(finding.at(str(run)) for finding in recording.findings)
        return recording

    def person(self, run: Run) -> tuple[Subject, object]:
        """Return a key that is equal for one person's runs. If in doubt, each file is a person."""
        reader = self.dataset
        is_subject_unclear = (
            isinstance(reader, Files) and not reader.given.pattern and reader.subject_doubt
        )
        return run.subject, (run.path if is_subject_unclear else None)


def open_input(
    model: Model,
    path: Path,
    settings: Mapping[str, Any],
    *,
    events: Sequence[str] = (),
    every: float | None = None,
    needs_cues: bool = True,
) -> Input:
    """Find the runs in a file or a folder, and the way to read them for a model.

    Parameters
    ----------
    settings : the user's changes to the settings of the reader
    events : the codes of the events that are cues
    every : if given, the events are ignored, and cues are placed at this interval in seconds
    needs_cues : if false, a run keeps only the cues whose class is known, and may have none
    """
    _require_exists(path)
    trained_on = model.record.experiment.tested_dataset  # a model is fitted on this one
    accepted = _setting_names(trained_on.name)
    inherited = {  # the reader's settings in training, except those that say which data to read
        key: value
        for key, value in trained_on.settings.items()
        if key in accepted and key not in ("parts", "root", "exclude")
    }
    if accepted and not needs_cues:  # a replay wants the dataset's continuous recordings
        inherited |= settings_to_read_continuous_part(DATASETS[trained_on.name])

    published = _open_as_published(model, path, inherited, settings)
    if published and events:
        raise BciexpError(f"--events is for files of your own, and {trained_on.name} has its cues")
    if trained_on.name != "files":
        inherited = {}  # another dataset's settings do not apply to `Files`
    opened = published or _open_as_own_files(
        model, inherited, {**settings, "root": path}, events, every=every, needs_cues=needs_cues
    )

    def read(run: Run) -> Recording:
        recording = opened.read(run)
        if every is not None:
            recording = with_even_cues(recording, model.window, every)
        return relabelled_as(recording, _renamed_classes(model))

    return replace(opened, read=read)


def _open_as_own_files(
    model: Model,
    inherited: Mapping[str, Any],
    changes: Mapping[str, Any],
    cue_events: Sequence[str],
    *,
    every: float | None,
    needs_cues: bool,
) -> Input:
    reader = _reader_for_model(model, inherited, changes, cue_events)
    if every is not None:
        reader = reader.as_input(event_column=None, events_file=None)
    class_names = *_original_classes(model), *model.classes
    class_of_code = {name: name for name in class_names} | dict(reader.events or {})
    should_warn_of_rate = "sfreq" not in changes

    def read(run: Run) -> Recording:
        nonlocal should_warn_of_rate
        if every is not None:
            recording = reader.as_stored(run)
        elif needs_cues:
            recording = _read_with_cues(reader, run, class_of_code, cue_events)
        else:  # keep the events that name a class or rest
            label_of_code = {name: name for name in IDLE_NAMES} | class_of_code
            recording = relabelled(_read_with_or_without_events(reader, run), label_of_code)
        if recording.reading.is_rate_assumed and should_warn_of_rate:
            should_warn_of_rate = False
            _log.warning(
                f"files that give no rate are taken to be at {recording.sfreq:g} Hz, as in "
                "training. If they are not, use --set sfreq=HZ"
            )
        return recording

    return Input(reader, _runs_of(reader, is_pattern_inherited="pattern" not in changes), read)


def input_without_model(path: Path, settings: Mapping[str, Any]) -> Input:
    """Find the runs in a file or a folder. Without the setting ``events``, codes are labels."""
    _require_exists(path)
    reader = _new_reader({**settings, "root": path}).as_input()

    def read(run: Run) -> Recording:
        recording = relabelled(_read_with_or_without_events(reader, run), reader.events)
        if reader.events:
            return recording
        codes = [event.code for event in recording.reading.events if event.label]
        return replace(recording, labels=codes)

    return Input(reader, _runs_of(reader), read)


def cues_for(model: Model, recording: Recording) -> list[int]:
    """Return the indices of the cues whose class is one of the model's, or is unknown."""
    return [index for index, label in enumerate(recording.labels) if label in ("", *model.classes)]


def cue_codes(model: Model) -> list[str]:
    """Return the codes that a marker may have to be a cue: the classes, and their event codes."""
    trained_on = model.record.experiment.tested_dataset
    renamed = {old: new or "" for old, new in trained_on.renamed_classes.items()}
    # A code is an original class name or a key of `events`, whose label may be renamed in turn.
    label_of_code = {**renamed, **(trained_on.settings.get("events") or {})}
    codes = [
        code for code, label in label_of_code.items() if renamed.get(label, label) in model.classes
    ]
    return [*model.classes, *codes]


def _require_exists(path: Path) -> None:
    if not path.exists():
        raise DataError(f"{path} does not exist. Name a recording, or a dataset's folder")


def _setting_names(name: str) -> Collection[str]:
    """Return the names of a dataset's settings; none for a dataset that was given from Python."""
    return settings_of(DATASETS[name]) if name in DATASETS else ()


def _renamed_classes(model: Model) -> dict[str, str]:
    """Map the dataset's class names to the experiment's; "" marks a class that was left out."""
    trained_on = model.record.experiment.tested_dataset
    if "classes" in _setting_names(trained_on.name):  # then the dataset renames them itself
        return {}
    return {old: new or "" for old, new in trained_on.renamed_classes.items()}


def _original_classes(model: Model) -> list[str]:
    """Return the names that the model's classes had in its dataset, before any renaming."""
    renamed = _renamed_classes(model)
    old_names = [old for old, new in renamed.items() if new in model.classes]
    unchanged = [name for name in model.classes if name not in {*renamed, *renamed.values()}]
    return old_names + unchanged


def _open_as_published(
    model: Model, path: Path, inherited: Mapping[str, Any], changes: Mapping[str, Any]
) -> Input | None:
    """Open the input as the published dataset that trained the model, or else return None."""
    name = model.record.experiment.tested_dataset.name
    accepted = _setting_names(name)
    if name == "files" or not accepted or not issubclass(DATASETS[name], FolderDataset):
        return None
    # A setting that only `Files` accepts shows that the user wants that reader.
    if any(key in settings_of(Files) and key not in accepted for key in changes):
        return None
    dataset = get_dataset(name, **{**inherited, **changes, "root": path})
    assert isinstance(dataset, FolderDataset)
    if path.is_file() and path.suffix.lower() != ".zip":
        runs = dataset.runs_in(path)
        return Input(dataset, runs, dataset.read) if runs else None
    try:
        subjects = dataset.all_subjects()
    except MissingFiles:
        return None
    _warn_of_other_recordings(dataset, path)
    classes = _original_classes(model)
    runs = [run for subject in subjects for run in dataset.runs(subject, classes)]
    return Input(dataset, runs, dataset.read)


def _warn_of_other_recordings(dataset: FolderDataset, path: Path) -> None:
    """Warn of recordings that are skipped because their names do not match the dataset's."""
    files = possible_recordings(dataset).readable
    recognised = {file for file in files if dataset.recording_name.fullmatch(file.name)}
    others = [file for file in files if file not in recognised]
    if any(file.suffix in _GENERAL_SUFFIXES for file in recognised):
        # If the dataset's recordings have such a format, other such files are indexes and labels.
        others = [file for file in others if file.suffix not in _GENERAL_SUFFIXES]
    if others:
        _log.warning(
            f"{counted(len(others), 'file')} left out, as {path} is read as {dataset.name}: "
            f"{listing(others, _MOST_LISTED)}. To use one, give it as the input"
        )


def _reader_for_model(
    model: Model,
    inherited: Mapping[str, Any],
    changes: Mapping[str, Any],
    cue_events: Sequence[str],
) -> Files:
    """Make a reader of a user's files from the training settings and the user's ``changes``."""
    # If training selected channels, select only those that the model uses.
    channel_setting = {"channels": list(model.channels)} if inherited.get("channels") else {}
    settings = {**inherited, **channel_setting, **changes}
    cue = settings.pop("cue", None)
    reader = _new_reader({**settings, "pattern": changes.get("pattern")})
    # The file name pattern from training is kept only if some file matches it.
    if "pattern" not in changes and inherited.get("pattern"):
        with_pattern = _new_reader(settings)
        wants = FolderReader(with_pattern, ParsedFiles(), with_pattern.given).wants
        if any(map(wants, possible_recordings(with_pattern).readable)):
            reader = with_pattern
    # If paths give the class, here or in training, trials are cut at cues or else at intervals.
    if reader.given.has_labels or "{label" in str(inherited.get("pattern")).lower():
        if cue_events:  # --events overrides the settings `cue` and `every`
            cue = cue_events
        elif changes.get("every"):  # --set every=S overrides `cue`
            cue = None
        cues = list(map(str, np.ravel(cue))) if cue else None
        reader = reader.as_input(
            is_labelled=True, cue=cues, every=None if cue else reader.given.every
        )
    return reader.as_input(model_channels=tuple(model.channels))


def _new_reader(settings: Mapping[str, Any]) -> Files:
    reader = get_dataset("files", **settings)
    assert isinstance(reader, Files)
    return reader


def _runs_of(reader: Files, *, is_pattern_inherited: bool = False) -> list[Run]:
    """List all the runs, and warn of the files that may hold signals but are left out."""
    runs = [run for subject in reader.subjects() for run in reader.runs(subject, ())]
    log_findings(reader.guess.findings)
    if unused := reader.guess.unused_files():
        advice = "To use one, give it as the input"
        if reader.given.pattern and is_pattern_inherited:
            advice = (
                f"The model's pattern is {reader.given.pattern}, and --set pattern=null drops it"
            )
        reasons = reasons_text(unused, _MOST_LISTED)
        _log.warning(f"{counted(len(unused), 'file')} left out: {reasons}. {advice}")
    return runs


def _read_with_cues(
    reader: Files, run: Run, class_of_code: Mapping[str, str], cue_events: Sequence[str]
) -> Recording:
    """Read a run. Its cues are the ``cue_events``, else the events of a class, else all."""
    stored = reader.as_stored(run)  # every event is a cue, with its code as its label
    codes, classes = stored.labels, _event_labels(stored, class_of_code)  # "" for no class
    if reader.given.has_labels:  # unknown classes are skipped later
        labels = [name or code for name, code in zip(classes, codes, strict=True)]
        return replace(stored, labels=labels)
    if any(classes) and not cue_events:  # an event without a code is a trial of unknown class
        is_cue = [bool(name or not code) for name, code in zip(classes, codes, strict=True)]
    else:
        is_cue = _named_or_all_events(stored, run, cue_events)
    if stored.signals.ndim == 2:  # in a continuous run, a simultaneous event may give a cue's class
        pairs = list(zip(stored.cues, classes, strict=True))
        class_at = {cue: name for cue, name in pairs if name}
        classes = [name or class_at.get(cue, "") for cue, name in pairs]
    return with_only_trials(replace(stored, labels=classes), np.flatnonzero(is_cue).tolist())


def with_even_cues(recording: Recording, window: Span, every: float) -> Recording:
    """Replace a recording's cues by one every ``every`` seconds, wherever the window fits."""
    span = sample_range(window, recording.sfreq)
    n_samples = recording.signals.shape[-1]
    step = every * recording.sfreq
    if recording.signals.ndim == 3 or n_samples < len(span) or not 1 <= step < math.inf:
        raise BciexpError(
            "--every needs a continuous run as long as the window, and a step of a sample or more"
        )
    n_cues = int((n_samples - len(span)) / step) + 1
    # Place each cue so that its window starts at the sample `index * step`.
    cues = [round(index * step) - span.start for index in range(n_cues)]
    return replace(recording, cues=cues, labels=[""] * n_cues, parts=None, runs=None)


def _read_with_or_without_events(reader: Files, run: Run) -> Recording:
    """Read a run. If that fails, retry without requiring events or an event column."""
    try:
        return reader.as_stored(run)
    except DataError as error:
        recording = reader.as_stored(run, event_column=None, events_file=None)
        finding = Finding("no_events", f"it is read without events: {error}")
        return replace(recording, findings=[*recording.findings, finding])


def _event_labels(stored: Recording, label_of_code: Mapping[str, str]) -> list[str]:
    """Map each event's code to a label. If the map is empty, possible cues keep their codes."""
    events = labelled_events(stored, label_of_code)
    # `why_no_class` is set for an event that cannot be a cue, such as a device's message.
    return [event.label if label_of_code or not event.why_no_class else "" for event in events]


def _named_or_all_events(stored: Recording, run: Run, cue_events: Sequence[str]) -> list[bool]:
    """Tell which of a run's events are cues: the ``cue_events``, or all if none is named."""
    if stored.signals.ndim == 3 and not cue_events:  # epoched data: every event is a trial
        return [True] * len(stored.cues)
    matched_codes = _event_labels(stored, {code: code for code in cue_events})
    codes = listing(Counter(filter(None, stored.labels)))
    if not any(matched_codes):
        advice = f"Its events are {codes}" if codes else "Label a window every S seconds: --every S"
        wanted = f"event {listing(cue_events)}" if cue_events else "event"
        raise DataError(f"{run} has no {wanted} to take as a cue. {advice}")
    if not cue_events:
        _log.warning(f"{run}: all its events ({codes}) are taken as cues. --events chooses some")
    if absent := [code for code in cue_events if code not in matched_codes]:
        _log.warning(f"{run} has no event {listing(absent)}. Its events are {codes}")
    return list(map(bool, matched_codes))
