"""A look at a folder of a user's own files, to find the settings that read it."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.data import bids
from bciexp.data.events import classes_of
from bciexp.data.formats import TABLES
from bciexp.data.recording import Advice
from bciexp.data.table_layout import holds_samples
from bciexp.datasets.pattern_guessing import guessed
from bciexp.datasets.user_files import Files
from bciexp.errors import counted
from bciexp.paradigms.run_summary import RunSummary, summarise_recording
from bciexp.settings import check_settings, match_key, settings_of

_MOST_RUNS = 8
_MOST_TRIAL_FILES = 200  # where each file is of one class
_MOST_SAMPLES = 100_000_000  # of all channels; no more runs are read after so many
_LONG_FILE_S, _STEP_S = 20, 2  # a few files of one class and that long get a trial at each step


@dataclass(frozen=True)
class FolderScan:
    """What the first runs of a folder hold, and the settings that read them.

    Attributes
    ----------
    settings : those of ``files`` that the user gave, or that were found
    reasons : why each one that was found has its value
    summaries : of the first subject's first runs
    classes : the labels in those runs that are no housekeeping
    runs_read : which runs those are, in words
    """

    files: Files
    settings: Mapping[str, Any]
    reasons: Mapping[str, str]
    summaries: list[RunSummary]
    classes: list[str]
    runs_read: str


def scan_folder(
    folder: Path, given: Mapping[str, Any], never_guessed: Collection[str] = ()
) -> FolderScan:
    """``given`` are the user's settings. It guesses the others, but for ``never_guessed``."""
    known = {key: setting for key, setting in settings_of(Files).items() if key != "root"}
    checked = check_settings(known, given)
    settings = {name: checked[name] for name in (match_key(key, known) for key in given)}
    paths, task = _paths_and_task(folder)
    advice = {"pattern": Advice(guessed(paths), ""), "task": task}
    scan = _read(folder, settings, advice)
    files = scan.files
    says_whose = not files.subject_doubt and "{subject}" not in (files.pattern or "{subject}")
    if says_whose and "pattern" not in settings and len(files.subjects()) >= len(paths):
        scan = _read(folder, settings, advice := {"task": task})  # a field would only number them
    events = (event for summary in scan.summaries for event in summary.reading.events)
    if "pattern" not in settings and not any(event.code and not event.aside for event in events):
        pattern = guessed(paths, has_labels=True)
        if pattern and "{label}" in pattern:
            scan = _read(folder, settings, advice := advice | {"pattern": Advice(pattern, "")})
    fixed = {*settings, *never_guessed}
    # One setting may bring up the next: a column of classes, and then the unit.
    while new := {k: v for k, v in _advice(scan).items() if k not in {*fixed, *advice}}:
        scan = _read(folder, settings, advice := advice | new)
    return scan


def _paths_and_task(folder: Path) -> tuple[list[str], Advice]:
    """The paths of the commonest format's recordings. For BIDS, no paths but the commonest task.

    A tiny MAT file beside large ones holds a study's frequencies or the like.
    """
    files = Files(folder)
    recordings = files.recordings()
    tasks = Counter(named.get("task") for file in recordings if (named := bids.entities(file)))
    if tasks:
        task = tasks.most_common(1)[0][0] if len(tasks) > 1 else None
        return [], Advice(task, f"the folder has the tasks {', '.join(map(str, tasks))}")
    likely = [file for file in recordings if file.suffix not in TABLES or holds_samples(file)]
    likely = likely or recordings
    sizes = {
        file: file.path.stat().st_size
        for file in likely
        if file.suffix == ".mat" and file.path.exists()
    }
    likely = [
        file for file in likely if 200 * sizes.get(file, np.inf) >= max(sizes.values(), default=0)
    ]
    kinds = Counter(file.suffix for file in likely).most_common(1)
    return [files.relative(file) for file in likely if file.suffix == kinds[0][0]], Advice(None, "")


def _read(folder: Path, given: Mapping[str, Any], advice: Mapping[str, Advice]) -> FolderScan:
    taken = {key: hint for key, hint in advice.items() if hint.value and key not in given}
    settings: dict[str, Any] = {key: hint.value for key, hint in taken.items()} | dict(given)
    files = Files(folder, **settings)
    runs, size = files.runs(files.subjects()[0], ()), 0
    summaries = []
    for run in runs[: _MOST_TRIAL_FILES if files.has_labels else _MOST_RUNS]:
        if size < _MOST_SAMPLES:
            summaries.append(summarise_recording(recording := files.read(run), run, (0, 1)))
            size += recording.signals.size
    events = [event for summary in summaries for event in summary.reading.events]
    runs_read = (
        "all runs" if len(summaries) == len(runs) else f"the first {counted(len(summaries), 'run')}"
    )
    return FolderScan(
        files,
        settings,
        {key: hint.reason for key, hint in taken.items() if hint.reason},
        summaries,
        classes_of(events)[0 if files.events else 1],
        f"{runs_read} of subject {runs[0].subject}",
    )


def _advice(scan: FolderScan) -> dict[str, Advice]:
    advice = dict(scan.summaries[0].reading.advice)
    if "channel_names" in advice and scan.files.options.channels:
        del advice["channel_names"]
    seconds = min(summary.n_samples / summary.sfreq for summary in scan.summaries)
    is_one_trial = scan.files.has_labels and not (scan.files.cue or scan.summaries[0].is_cut)
    if is_one_trial and seconds >= _LONG_FILE_S and len(scan.summaries) < 5 * len(scan.classes):
        advice["every"] = Advice(
            _STEP_S, "seconds; there are too few files for each to be one trial"
        )
    return advice
