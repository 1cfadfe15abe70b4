"""A first look at a folder of a user's own files, to find the settings that read it.

The scan guesses a pattern, reads the first subject's first runs, and takes up the settings that
the readers advise. It reads again until they have no new advice. ``drafting.py`` then writes an
experiment file from the result.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bciexp.data.archive import File
from bciexp.data.event_codes import classes_of
from bciexp.data.formats.bids import bids_entities
from bciexp.data.formats.by_suffix import TABLE_SUFFIXES
from bciexp.data.formats.table_header import holds_samples
from bciexp.data.recording import Advice, RecordedEvent
from bciexp.datasets.pattern_guessing import guess_pattern
from bciexp.datasets.user_files import Files
from bciexp.errors import counted
from bciexp.paradigms.run_summary import RunSummary, summarise_recording
from bciexp.settings import check_settings, match_key, settings_of

_MOST_RUNS = 8
_MOST_RUNS_OF_ONE_CLASS = 200  # where the path gives the class, a file may be a single trial
_MOST_SAMPLES = 100_000_000  # of all channels; no more runs are read after so many
_SMALLEST_MAT_SHARE = 1 / 200  # of the largest MAT file's size; a smaller one is no recording
# A few files of one class each, and of at least that length, get a trial at each step.
_LONG_FILE_S = 20
_TRIAL_STEP_S = 2
_FEWEST_FILES_PER_CLASS = 5


@dataclass(frozen=True)
class FolderScan:
    """What the first runs of a folder hold, and the settings that read them.

    Attributes
    ----------
    files : the dataset, opened with ``settings``
    settings : the settings of that dataset that the user gave, or that were guessed
    reasons : for the guessed settings, why they have their values
    summaries : the first subject's first runs
    classes : the labels in those runs, without housekeeping events
    runs_read : which runs those are, in words
    """

    files: Files
    settings: Mapping[str, Any]
    reasons: Mapping[str, str]
    summaries: list[RunSummary]
    classes: list[str]
    runs_read: str


def scan_folder(
    folder: Path, user_settings: Mapping[str, Any], never_guessed: Collection[str] = ()
) -> FolderScan:
    """Read a folder with the user's settings, and guess the others except ``never_guessed``."""
    settings = _checked(user_settings)
    listing = Files(folder)
    recordings = listing.recordings()
    is_bids = any(map(bids_entities, recordings))  # its names need no pattern
    paths = [] if is_bids else list(map(listing.relative, _in_commonest_format(recordings)))
    guesses = {"pattern": Advice(guess_pattern(paths), ""), **_task_guess(recordings)}
    scan = _read_first_runs(folder, settings, guesses)

    if "pattern" not in settings:
        if _pattern_only_numbers_subjects(scan.files, n_files=len(paths)):
            del guesses["pattern"]
            scan = _read_first_runs(folder, settings, guesses)
        has_events = any(e.code and not e.why_no_class for e in _events_of(scan.summaries))
        pattern = None if has_events else guess_pattern(paths, has_labels=True)
        if pattern and "{label}" in pattern:  # the class is then in the path
            guesses["pattern"] = Advice(pattern, "")
            scan = _read_first_runs(folder, settings, guesses)

    # One setting may bring up the next: a column of classes, say, and then the unit.
    while True:
        settled = {*settings, *never_guessed, *guesses}
        new_advice = {key: advice for key, advice in _advice(scan).items() if key not in settled}
        if not new_advice:
            return scan
        guesses |= new_advice
        scan = _read_first_runs(folder, settings, guesses)


def _checked(user_settings: Mapping[str, Any]) -> dict[str, Any]:
    """Validate the user's settings, and spell their names as the dataset does."""
    allowed = {key: setting for key, setting in settings_of(Files).items() if key != "root"}
    values = check_settings(allowed, user_settings)
    names = [match_key(key, allowed) for key in user_settings]
    return {name: values[name] for name in names}


def _task_guess(recordings: Sequence[File]) -> dict[str, Advice]:
    """Choose the commonest task of a BIDS folder that has several."""
    tasks = Counter(fields.get("task") for fields in map(bids_entities, recordings) if fields)
    if len(tasks) < 2:
        return {}
    commonest, _ = tasks.most_common(1)[0]
    return {"task": Advice(commonest, f"the folder has the tasks {', '.join(map(str, tasks))}")}


def _in_commonest_format(recordings: Sequence[File]) -> list[File]:
    """Choose the files that a pattern should match."""
    files = [
        file for file in recordings if file.suffix not in TABLE_SUFFIXES or holds_samples(file)
    ]
    files = files or list(recordings)
    # A tiny MAT file beside large ones holds a study's frequencies or the like.
    mat_sizes = {
        file: file.path.stat().st_size
        for file in files
        if file.suffix == ".mat" and file.path.exists()
    }
    least_size = _SMALLEST_MAT_SHARE * max(mat_sizes.values(), default=0)
    files = [file for file in files if file not in mat_sizes or mat_sizes[file] >= least_size]
    if not files:
        return []
    suffix, _ = Counter(file.suffix for file in files).most_common(1)[0]
    return [file for file in files if file.suffix == suffix]


def _pattern_only_numbers_subjects(dataset: Files, n_files: int) -> bool:
    """Tell whether each file names its own subject, so that a guessed pattern adds nothing."""
    if dataset.subject_doubt or not dataset.pattern or "{subject}" in dataset.pattern:
        return False
    return len(dataset.subjects()) >= n_files


def _read_first_runs(
    folder: Path, user_settings: Mapping[str, Any], guesses: Mapping[str, Advice]
) -> FolderScan:
    taken = {
        key: guess for key, guess in guesses.items() if guess.value and key not in user_settings
    }
    settings: dict[str, Any] = {key: guess.value for key, guess in taken.items()}
    settings |= user_settings
    dataset = Files(folder, **settings)
    runs = dataset.runs(dataset.subjects()[0], ())
    summaries = []
    n_samples = 0
    for run in runs[: _MOST_RUNS_OF_ONE_CLASS if dataset.has_labels else _MOST_RUNS]:
        if n_samples >= _MOST_SAMPLES:
            break
        recording = dataset.read(run)
        summaries.append(summarise_recording(recording, run, window=(0, 1)))
        n_samples += recording.signals.size
    classes = classes_of(_events_of(summaries))
    are_all = len(summaries) == len(runs)
    runs_read = "all runs" if are_all else f"the first {counted(len(summaries), 'run')}"
    return FolderScan(
        files=dataset,
        settings=settings,
        reasons={key: guess.reason for key, guess in taken.items() if guess.reason},
        summaries=summaries,
        classes=classes.every if dataset.events else classes.usual,
        runs_read=f"{runs_read} of subject {runs[0].subject}",
    )


def _events_of(summaries: Sequence[RunSummary]) -> list[RecordedEvent]:
    return [event for summary in summaries for event in summary.reading.events]


def _advice(scan: FolderScan) -> dict[str, Advice]:
    """Gather the settings that would likely read the folder better."""
    first_run = scan.summaries[0]
    advice = dict(first_run.reading.advice)
    if scan.files.options.channels:  # they are listed under the names that they have now
        advice.pop("channel_names", None)
    is_one_trial_per_file = scan.files.has_labels and not (scan.files.cue or first_run.is_cut)
    are_long = min(run.n_samples / run.sfreq for run in scan.summaries) >= _LONG_FILE_S
    are_few = len(scan.summaries) < _FEWEST_FILES_PER_CLASS * len(scan.classes)
    if is_one_trial_per_file and are_long and are_few:
        reason = "seconds; there are too few files for each to be one trial"
        advice["every"] = Advice(_TRIAL_STEP_S, reason)
    return advice
