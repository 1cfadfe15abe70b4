"""A look at a folder of a user's own files, to find the settings that read it."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.datasets.files import Files
from bciexp.datasets.patterns import guessed
from bciexp.errors import counted
from bciexp.io import bids
from bciexp.io.events import classes_of
from bciexp.io.formats import TABLES
from bciexp.io.recording import Advice
from bciexp.io.table_layout import holds_samples
from bciexp.paradigms.run_summary import RunSummary, summarise_recording
from bciexp.settings import check_settings, match_key, settings_of

_MOST_RUNS, _MOST_TRIAL_FILES = 8, 200
_MOST_SAMPLES = 100_000_000  # of all channels; no more runs are read after so many
_LONG_FILE_S, _STEP_S = 20, 2


@dataclass(frozen=True)
class Survey:
    """
    Attributes
    ----------
    settings : those of ``files`` that the user gave, or that were found
    reasons : why each one that was found has its value
    summaries : of the first subject's first runs
    classes : the labels in those runs that are no housekeeping
    extent : which runs those are, in words
    """

    files: Files
    settings: Mapping[str, Any]
    reasons: Mapping[str, str]
    summaries: list[RunSummary]
    classes: list[str]
    extent: str


def survey(folder: Path, given: Mapping[str, Any], unheeded: Collection[str] = ()) -> Survey:
    """``unheeded`` are settings that it must not guess."""
    known = {key: own for key, own in settings_of(Files).items() if key != "root"}
    checked = check_settings(known, given)
    settings = {name: checked[name] for name in (match_key(key, known) for key in given)}
    paths, task = _paths_and_task(folder)
    advice = {"pattern": Advice(guessed(paths), ""), "task": task}
    found = _read(folder, settings, advice)
    if (
        not any(own.code and not own.aside for s in found.summaries for own in s.reading.events)
        and "pattern" not in settings
    ):
        pattern = guessed(paths, has_labels=True)
        if pattern and "{label}" in pattern:
            found = _read(folder, settings, advice := advice | {"pattern": Advice(pattern, "")})
    fixed = {*settings, *unheeded}
    # One setting may bring up the next: a column of classes, and then the unit.
    while new := {k: v for k, v in _advice(found).items() if k not in {*fixed, *advice}}:
        found = _read(folder, settings, advice := advice | new)
    return found


def _paths_and_task(folder: Path) -> tuple[list[str], Advice]:
    """The recordings of the commonest format, unless they are named by BIDS, and then its task.

    A tiny MAT file beside large ones holds a study's frequencies or the like.
    """
    files = Files(folder)
    found = files.recordings()
    tasks = Counter(named.get("task") for file in found if (named := bids.entities(file)))
    if tasks:
        task = tasks.most_common(1)[0][0] if len(tasks) > 1 else None
        return [], Advice(task, f"the folder has the tasks {', '.join(map(str, tasks))}")
    sure = [file for file in found if file.suffix not in TABLES or holds_samples(file)] or found
    sizes = {
        file: file.path.stat().st_size
        for file in sure
        if file.suffix == ".mat" and file.path.exists()
    }
    sure = [
        file for file in sure if 200 * sizes.get(file, np.inf) >= max(sizes.values(), default=0)
    ]
    kinds = Counter(file.suffix for file in sure).most_common(1)
    return [files.relative(file) for file in sure if file.suffix == kinds[0][0]], Advice(None, "")


def _read(folder: Path, given: Mapping[str, Any], advice: Mapping[str, Advice]) -> Survey:
    taken = {key: own for key, own in advice.items() if own.value and key not in given}
    settings: dict[str, Any] = {key: own.value for key, own in taken.items()} | dict(given)
    files = Files(folder, **settings)
    runs, size = files.runs(files.subjects()[0], ()), 0
    summaries = []
    for run in runs[: _MOST_TRIAL_FILES if files.has_labels else _MOST_RUNS]:
        if size < _MOST_SAMPLES:
            summaries.append(summarise_recording(recording := files.read(run), run, (0, 1)))
            size += recording.signals.size
    events = [event for own in summaries for event in own.reading.events]
    extent = (
        "all runs" if len(summaries) == len(runs) else f"the first {counted(len(summaries), 'run')}"
    )
    return Survey(
        files,
        settings,
        {key: own.reason for key, own in taken.items() if own.reason},
        summaries,
        classes_of(events)[0 if files.events else 1],
        f"{extent} of subject {runs[0].subject}",
    )


def _advice(found: Survey) -> dict[str, Advice]:
    advice = dict(found.summaries[0].reading.advice)
    if "channel_names" in advice and found.files.options.channels:
        del advice["channel_names"]
    seconds = min(own.n_samples / own.sfreq for own in found.summaries)
    is_one_trial = found.files.has_labels and not (found.files.cue or found.summaries[0].is_cut)
    if is_one_trial and seconds >= _LONG_FILE_S and len(found.summaries) < 5 * len(found.classes):
        advice["every"] = Advice(
            _STEP_S, "seconds; there are too few files for each to be one trial"
        )
    return advice
