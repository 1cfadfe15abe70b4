"""Finding the trials to label, in a recording or in a dataset's folder."""

import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bciexp.datasets import DATASETS, get_dataset
from bciexp.datasets.base import Recording, Run
from bciexp.datasets.events import relabelled
from bciexp.datasets.files import Files
from bciexp.datasets.folder import FolderDataset
from bciexp.dsp.filters import sample_range
from bciexp.errors import BciexpError, DataError, MissingFiles, listing
from bciexp.models.model import Model
from bciexp.settings import check_settings, settings_of

_log = logging.getLogger("bciexp")


@dataclass(frozen=True)
class Input:
    """Runs, and the means to read them with the labels that are known, else with empty ones."""

    dataset: FolderDataset
    runs: Sequence[Run]
    read: Callable[[Run], Recording]


def open_input(
    model: Model,
    path: Path,
    settings: Mapping[str, Any],
    events: Sequence[str],
    every: float | None,
) -> Input:
    """Files that the model's own dataset knows are read by it, and any others as ``files``."""
    if not path.exists():
        raise DataError(f"{path} does not exist. Name a recording, or a dataset's folder")
    trained = dict(model.about["experiment"]["dataset"])
    name = trained.pop("name")
    own = {key: value for key, value in trained.items() if key not in ("subjects", "parts", "root")}
    if name != "files" and name in DATASETS and issubclass(DATASETS[name], FolderDataset):
        with suppress(_Foreign):
            dataset, runs = _known_runs(name, own | dict(settings), path, model.classes)
            if events:
                raise BciexpError(f"--events is for files of your own, and {name} has its cues")
            return Input(dataset, runs, lambda run: _spaced(model, dataset.read(run), every))
    known = (own if name == "files" else {}) | {"root": path}
    files = _files(known | dict(settings))
    if "pattern" not in settings and not any(map(files.wants, files.recordings())):
        files = _files(known | {"pattern": None} | dict(settings))
    runs = [run for subject in files.subjects() for run in files.runs(subject, ())]
    return Input(files, runs, lambda run: _with_cues(model, files, run, events, every))


def _files(settings: Mapping[str, Any]) -> Files:
    return Files(**check_settings(settings_of(Files), settings))


class _Foreign(Exception):
    """The files are not those of the model's dataset."""


def _known_runs(
    name: str, settings: Mapping[str, Any], path: Path, classes: Sequence[str]
) -> tuple[FolderDataset, list[Run]]:
    single = path.is_file() and path.suffix.lower() != ".zip"
    dataset = get_dataset(name, **{**settings, "root": path})
    assert isinstance(dataset, FolderDataset)
    if single:
        if not (runs := dataset.runs_in(path)):
            raise _Foreign
        return dataset, runs
    try:
        subjects = dataset.all_subjects()
    except MissingFiles:
        raise _Foreign from None
    return dataset, [run for subject in subjects for run in dataset.runs(subject, classes)]


def _with_cues(
    model: Model, files: Files, run: Run, events: Sequence[str], every: float | None
) -> Recording:
    stored = files.as_stored(run)
    if every is not None:
        return _spaced(model, stored, every)
    meanings = {name: name for name in model.classes} | (files.events or {})
    found = relabelled(stored, meanings)
    if events or not found.cues:
        truth = dict(zip(found.cues, found.labels, strict=True))
        found = relabelled(stored, dict.fromkeys(events, "cue"))
        codes = listing(Counter(stored.labels))
        if not found.cues:
            cure = (
                f"Its events are {codes}" if codes else "Label a window every S seconds: --every S"
            )
            raise DataError(
                f"{run} has no event{' ' * bool(events)}{listing(events)} to take as a cue. {cure}"
            )
        if not events and stored.signals.ndim == 2:
            _log.warning(
                f"{run}: all its events ({codes}) are taken as cues. --events chooses some"
            )
        found = replace(found, labels=[truth.get(cue, "") for cue in found.cues])
    return found


def _spaced(model: Model, recording: Recording, every: float | None) -> Recording:
    """With ``every``, cues at even steps along the run in place of its own."""
    if every is None:
        return recording
    span, length = sample_range(model.window, recording.sfreq), recording.signals.shape[-1]
    if recording.signals.ndim == 3 or length < len(span) or every * recording.sfreq < 1:
        raise BciexpError(
            "--every needs a continuous run as long as the window, and a step of a sample or more"
        )
    count = int((length - len(span)) / (every * recording.sfreq)) + 1
    cues = [round(index * every * recording.sfreq) - span.start for index in range(count)]
    return replace(recording, cues=cues, labels=[""] * count, parts=None, runs=None)
