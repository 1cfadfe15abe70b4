"""Finding the trials to label, in a recording or in a dataset's folder."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.data.channel_choice import reasons_text
from bciexp.data.events import labelled, only, relabelled
from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets import DATASETS, get_dataset
from bciexp.datasets.continuous_part import settings_to_read_continuous_part
from bciexp.datasets.derived import relabelled_as
from bciexp.datasets.file_choice import possible_recordings
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.user_files import Files
from bciexp.dsp.filters import sample_range
from bciexp.errors import BciexpError, DataError, MissingFiles, counted, listing
from bciexp.models.model import Model
from bciexp.online.options import IDLE_NAMES
from bciexp.settings import settings_of

_log = logging.getLogger("bciexp")
_PLAIN = {".csv", ".mat", ".txt"}
_WITHOUT_EVENTS: dict[str, Any] = {"needs_events": False, "event_column": None}


@dataclass(frozen=True)
class Input:
    """The runs to label. ``read`` gives a cue its class where that is known, or an empty label."""

    dataset: FolderDataset
    runs: Sequence[Run]
    read: Callable[[Run], Recording]

    def read_aloud(self, run: Run) -> Recording:
        """Read a run, and log what its reader has to say."""
        recording = self.read(run)
        for remark in recording.reading.remarks:
            _log.info(f"{run}: {remark}")
        for note in recording.notes:
            _log.warning(f"{run}: {note}")
        return recording

    def person(self, run: Run) -> tuple[Subject, object]:
        """Equal for the runs that a model adapts to together: without a pattern, a file's."""
        files = self.dataset
        is_unknown = isinstance(files, Files) and not files.pattern and files.subject_doubt
        return run.subject, run.path if is_unknown else None


def open_input(
    model: Model,
    path: Path,
    settings: Mapping[str, Any],
    events: Sequence[str],
    every: float | None,
    *,
    needs_cues: bool = True,
) -> Input:
    """Files that the model's own dataset knows are read by it, and any others as ``files``.

    Without ``needs_cues``, a run keeps only the cues whose class is known, and may have none.
    """
    _require_exists(path)
    trained = model.about["experiment"]["dataset"]
    known = settings_of(DATASETS[name]) if (name := trained["name"]) in DATASETS else {}
    inherited = {k: v for k, v in trained.items() if k in known and k not in ("parts", "root")}
    if known and not needs_cues:
        inherited |= settings_to_read_continuous_part(DATASETS[name])
    renamed = _renamed_classes(trained.get("classes") if "classes" not in known else None)
    # The files' own names for the model's classes.
    classes = [k for k, v in renamed.items() if v in model.classes]
    classes += [label for label in model.classes if label not in {*renamed, *renamed.values()}]

    def opened(dataset: FolderDataset, runs: list[Run], read: Callable[[Run], Recording]) -> Input:
        return Input(dataset, runs, lambda run: relabelled_as(read(run), renamed))

    # A setting that only the reader of users' files has asks for that reader.
    is_for_files = any(key not in known and key in settings_of(Files) for key in settings)
    is_published = name != "files" and known and issubclass(DATASETS[name], FolderDataset)
    if (
        is_published
        and not is_for_files
        and (found := _published_runs(name, inherited | dict(settings), path, classes))
    ):
        if events:
            raise BciexpError(f"--events is for files of your own, and {name} has its cues")
        dataset, runs = found
        return opened(dataset, runs, lambda run: _with_even_cues(model, dataset.read(run), every))
    inherited = inherited if name == "files" else {}
    files = _reader_of_files(model, inherited, {**settings, "root": path}, events)
    if every is not None:
        files.options = replace(files.options, needs_events=False)
    runs = _runs_to_read(files, is_models_pattern="pattern" not in settings)
    is_rate_known = "sfreq" in settings  # the user has given it, or has been warned

    def read(run: Run) -> Recording:
        nonlocal is_rate_known
        if needs_cues:
            recording = _with_cues(model, classes, files, run, events, every)
        else:
            recording = _with_known_cues(model, classes, files, run)
        if recording.reading.is_rate_assumed and not is_rate_known:
            is_rate_known = True
            _log.warning(
                f"files that give no rate are taken to be at {recording.sfreq:g} Hz, as in "
                "training. If they are not, use --set sfreq=HZ"
            )
        return recording

    return opened(files, runs, read)


def input_without_model(path: Path, settings: Mapping[str, Any]) -> Input:
    """Files with all their events, for no model."""
    _require_exists(path)
    files = _files({**settings, "root": path})
    return Input(
        files,
        _runs_to_read(files),
        lambda run: _with_all_events(files, run),
    )


def cue_codes(model: Model) -> list[str]:
    """What the cues of its classes are called, here and in the files of its training."""
    trained = model.about["experiment"]["dataset"]
    renamed = _renamed_classes(trained.get("classes"))
    labels = {**renamed, **(trained.get("events") or {})}
    known = (code for code, label in labels.items() if renamed.get(label, label) in model.classes)
    return [*model.classes, *known]


def _require_exists(path: Path) -> None:
    if not path.exists():
        raise DataError(f"{path} does not exist. Name a recording, or a dataset's folder")


def _renamed_classes(classes: Any) -> dict[str, str]:
    """The new name of each class, if the ``classes`` of the dataset's entry are a mapping."""
    return {old: new or "" for old, new in classes.items()} if isinstance(classes, dict) else {}


def _reader_of_files(
    model: Model, trained: Mapping[str, Any], given: Mapping[str, Any], events: Sequence[str]
) -> Files:
    """A reader with the settings of training, as far as they suit these files."""
    needed = {"channels": list(model.channels)} if trained.get("channels") else {}
    settings = {**trained, **needed, **given}
    cue = settings.pop("cue", None)
    files = _files({**settings, "pattern": given.get("pattern")})
    if "pattern" not in given and trained.get("pattern"):
        patterned = _files(settings)
        if any(map(patterned.wants, patterned.recordings())):
            files = patterned
    if files.has_labels or "{label}" in str(trained.get("pattern")).lower():
        cue = events or (None if given.get("every") else cue)
        files.cut_as_labelled(list(map(str, np.ravel(cue))) if cue else None, files.every)
    files.options = replace(files.options, needed=tuple(model.channels))
    return files


def _files(settings: Mapping[str, Any]) -> Files:
    files = get_dataset("files", **settings)
    assert isinstance(files, Files)
    return files


def _runs_to_read(files: Files, *, is_models_pattern: bool = False) -> list[Run]:
    """All its runs. A warning names the files that may hold signals and are left out."""
    runs = [run for subject in files.subjects() for run in files.runs(subject, ())]
    if unused := files.unused_files():
        cure = "To use one, give it as the input"
        if files.pattern and is_models_pattern:
            cure = f"The model's pattern is {files.pattern}, and --set pattern=null drops it"
        _log.warning(f"{counted(len(unused), 'file')} left out: {reasons_text(unused, 4)}. {cure}")
    return runs


def _published_runs(
    name: str, settings: Mapping[str, Any], path: Path, classes: Sequence[str]
) -> tuple[FolderDataset, list[Run]] | None:
    """None if the files are not those of that dataset."""
    dataset = get_dataset(name, **{**settings, "root": path})
    assert isinstance(dataset, FolderDataset)
    if path.is_file() and path.suffix.lower() != ".zip":
        runs = dataset.runs_in(path)
        return (dataset, runs) if runs else None
    try:
        subjects = dataset.all_subjects()
    except MissingFiles:
        return None
    _warn_of_other_recordings(dataset, path)
    return dataset, [run for subject in subjects for run in dataset.runs(subject, classes)]


def _warn_of_other_recordings(dataset: FolderDataset, path: Path) -> None:
    """A published dataset's loader passes over every file that is not named as its own."""
    files = possible_recordings(file for named in dataset.files.values() for file in named).readable
    # Beside tables and MAT files, further ones are the dataset's indexes and labels.
    plain = {file.suffix for file in files if dataset.own_files.fullmatch(file.name)} & _PLAIN
    others = [
        file
        for file in files
        if not (dataset.own_files.fullmatch(file.name) or (plain and file.suffix in _PLAIN))
    ]
    if others:
        _log.warning(
            f"{counted(len(others), 'file')} left out, as {path} is read as {dataset.name}: "
            f"{listing(others, 4)}. To use one, give it as the input"
        )


def _with_cues(
    model: Model,
    classes: Sequence[str],
    files: Files,
    run: Run,
    events: Sequence[str],
    every: float | None,
) -> Recording:
    """The cues: by ``every``, or those of ``events``, or of the model's classes, or else all."""
    stored = files.as_stored(run)
    if every is not None:
        return _with_even_cues(model, stored, every)
    truth = _labels(stored, _labels_by_code(model, classes, files))
    if files.is_class_a_file:  # a class that the model does not know is passed over later
        labels = [label or code for label, code in zip(truth, stored.labels, strict=True)]
        return replace(stored, labels=labels)
    if any(truth) and not events:
        wanted = [bool(label or not code) for label, code in zip(truth, stored.labels, strict=True)]
    else:
        wanted = _which_are_cues(stored, run, events)
    if stored.signals.ndim == 2:  # the class may be a second event at the cue's sample
        known = {cue: label for cue, label in zip(stored.cues, truth, strict=True) if label}
        truth = [label or known.get(cue, "") for cue, label in zip(stored.cues, truth, strict=True)]
    return only(
        replace(stored, labels=truth), [index for index, is_cue in enumerate(wanted) if is_cue]
    )


def _with_known_cues(model: Model, classes: Sequence[str], files: Files, run: Run) -> Recording:
    labels = {name: name for name in IDLE_NAMES} | _labels_by_code(model, classes, files)
    return relabelled(_with_events_if_any(files, run), labels)


def _with_all_events(files: Files, run: Run) -> Recording:
    """Labelled as `events` says, or else with each code as the file spells it."""
    recording = relabelled(_with_events_if_any(files, run), files.events)
    if files.events:
        return recording
    codes = [event.code for event in recording.reading.events if event.label]
    return replace(recording, labels=codes)


def _with_events_if_any(files: Files, run: Run) -> Recording:
    """A file may lack the events of those that trained, and even the column that held them."""
    try:
        return files.as_stored(run)
    except DataError as error:
        options, files.options = files.options, replace(files.options, **_WITHOUT_EVENTS)
        try:
            recording = files.as_stored(run)
        finally:
            files.options = options
        return replace(recording, notes=[*recording.notes, f"it is read without events: {error}"])


def _labels_by_code(model: Model, classes: Sequence[str], files: Files) -> dict[str, str]:
    return {name: name for name in (*classes, *model.classes)} | (files.events or {})


def _labels(stored: Recording, meanings: Mapping[str, str]) -> list[str]:
    """A label for each event. Without ``meanings`` it is the code, and empty for housekeeping."""
    return [
        event.label if meanings or not event.aside else "" for event in labelled(stored, meanings)
    ]


def _which_are_cues(stored: Recording, run: Run, events: Sequence[str]) -> list[bool]:
    """Which of a run's events are cues: those that are named, or else all."""
    if stored.signals.ndim == 3 and not events:
        return [True] * len(stored.cues)
    found = _labels(stored, {code: code for code in events})
    codes = listing(Counter(filter(None, stored.labels)))
    if not any(found):
        cure = f"Its events are {codes}" if codes else "Label a window every S seconds: --every S"
        wanted = f"event {listing(events)}" if events else "event"
        raise DataError(f"{run} has no {wanted} to take as a cue. {cure}")
    if not events:
        _log.warning(f"{run}: all its events ({codes}) are taken as cues. --events chooses some")
    if absent := [code for code in events if code not in found]:
        _log.warning(f"{run} has no event {listing(absent)}. Its events are {codes}")
    return list(map(bool, found))


def _with_even_cues(model: Model, recording: Recording, every: float | None) -> Recording:
    """With ``every``, cues at even steps along the run in place of its own."""
    if every is None:
        return recording
    span, length = sample_range(model.window, recording.sfreq), recording.signals.shape[-1]
    step = every * recording.sfreq
    if recording.signals.ndim == 3 or length < len(span) or not 1 <= step < math.inf:
        raise BciexpError(
            "--every needs a continuous run as long as the window, and a step of a sample or more"
        )
    count = int((length - len(span)) / step) + 1
    cues = [round(index * step) - span.start for index in range(count)]
    return replace(recording, cues=cues, labels=[""] * count, parts=None, runs=None)
