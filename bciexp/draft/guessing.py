"""Guessing how to read a folder of a user's own files, and what study it holds.

`scan_folder` guesses a path pattern and reads the first subject's first runs. A file reader may
suggest a setting (an `Advice`), and the runs are then read again with it, until nothing new is
suggested. The events in those runs then give the classes, the paradigm and the window.
``drafting.py`` writes the result into an experiment file.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.data.archive import File
from bciexp.data.event_codes import GRAZ_CLASSES, classes_of, code_key
from bciexp.data.formats.by_suffix import TABLE_SUFFIXES
from bciexp.data.formats.sidecars import bids_entities
from bciexp.data.formats.table_header import holds_samples
from bciexp.data.recording import Advice, RecordedEvent
from bciexp.datasets.path_patterns import guess_pattern
from bciexp.datasets.user_files import Files
from bciexp.errors import counted
from bciexp.paradigms.account import EventCount
from bciexp.paradigms.layout import Span
from bciexp.paradigms.run_summary import RunSummary, summarise_recording
from bciexp.paradigms.screening import MOST_LOST
from bciexp.settings import check_settings, match_key, settings_of

_MAX_RUNS = 8
_MAX_SINGLE_CLASS_RUNS = 200  # where the path gives the class, a file may be a single trial
_MAX_SAMPLES = 100_000_000  # summed over channels; reading stops after this many
# If each file is one class, and the files are long and few, a trial starts every _TRIAL_STEP_S.
_LONG_FILE_S = 20
_TRIAL_STEP_S = 2
_MIN_FILES_PER_CLASS = 5


@dataclass(frozen=True)
class FolderScan:
    """What the first runs of a folder hold, and the settings that read them.

    Attributes
    ----------
    files : the dataset, opened with ``settings``
    settings : the settings of that dataset that the user gave, or that were guessed
    reasons : for the guessed settings, why they have their values
    summaries : the first subject's first runs
    classes : the labels in those runs, without non-class events such as run starts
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
    allowed = {key: setting for key, setting in settings_of(Files).items() if key != "root"}
    checked = check_settings(allowed, user_settings)
    names = [match_key(key, allowed) for key in user_settings]  # as the dataset spells them
    settings = {name: checked[name] for name in names}

    plain_dataset = Files(folder)
    recordings = plain_dataset.recordings()
    is_bids = any(map(bids_entities, recordings))  # BIDS names need no pattern
    paths = [] if is_bids else list(map(plain_dataset.relative, _in_commonest_format(recordings)))
    guesses = {"pattern": Advice(guess_pattern(paths), reason=""), **_task_guess(recordings)}
    scan = _read_first_runs(folder, settings, guesses)

    if "pattern" not in settings:  # revise the guessed pattern by what was read
        if _is_pattern_redundant(scan.files, n_files=len(paths)):
            del guesses["pattern"]
            scan = _read_first_runs(folder, settings, guesses)
        # If no event can be a class, the class may be in the path, as in left/trial1.csv.
        has_events = any(e.code and not e.why_no_class for e in _events_of(scan.summaries))
        pattern = None if has_events else guess_pattern(paths, has_labels=True)
        if pattern and "{label}" in pattern:
            guesses["pattern"] = Advice(pattern, reason="")
            scan = _read_first_runs(folder, settings, guesses)

    # Reading with one suggested setting may lead to another suggestion, so repeat.
    while True:
        settled = {*settings, *never_guessed, *guesses}
        new_advice = {key: advice for key, advice in _advice(scan).items() if key not in settled}
        if not new_advice:
            return scan
        guesses |= new_advice
        scan = _read_first_runs(folder, settings, guesses)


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
    # A tiny MAT file beside large ones holds metadata, such as stimulus frequencies.
    mat_sizes = {
        file: file.path.stat().st_size
        for file in files
        if file.suffix == ".mat" and file.path.exists()
    }
    min_size = max(mat_sizes.values(), default=0) / 200
    files = [file for file in files if file not in mat_sizes or mat_sizes[file] >= min_size]
    if not files:
        return []
    suffix, _ = Counter(file.suffix for file in files).most_common(1)[0]
    return [file for file in files if file.suffix == suffix]


def _is_pattern_redundant(dataset: Files, n_files: int) -> bool:
    """Tell whether each file stores its own subject id, so that a guessed pattern adds nothing."""
    if dataset.subject_doubt or not dataset.pattern:
        return False
    return "{subject}" not in dataset.pattern and len(dataset.subjects()) >= n_files


def _read_first_runs(
    folder: Path, user_settings: Mapping[str, Any], guesses: Mapping[str, Advice]
) -> FolderScan:
    used_guesses = {
        key: guess for key, guess in guesses.items() if guess.value and key not in user_settings
    }
    settings: dict[str, Any] = {key: guess.value for key, guess in used_guesses.items()}
    settings |= user_settings
    dataset = Files(folder, **settings)
    runs = dataset.runs(dataset.subjects()[0], classes=())  # `Files` lists runs of any class
    summaries = []
    n_samples = 0
    for run in runs[: _MAX_SINGLE_CLASS_RUNS if dataset.has_labels else _MAX_RUNS]:
        if n_samples >= _MAX_SAMPLES:
            break
        recording = dataset.read(run)
        # The real window is not known yet, so one second is a placeholder.
        summaries.append(summarise_recording(recording, run, window=(0, 1)))
        n_samples += recording.signals.size
    labels = classes_of(_events_of(summaries))
    n_read = len(summaries)
    runs_read = "all runs" if n_read == len(runs) else f"the first {counted(n_read, 'run')}"
    return FolderScan(
        files=dataset,
        settings=settings,
        reasons={key: guess.reason for key, guess in used_guesses.items() if guess.reason},
        summaries=summaries,
        # The user's `events` may make a class of any code, even of a usual non-class event.
        classes=labels.all_labels if dataset.events else labels.usual,
        runs_read=f"{runs_read} of subject {runs[0].subject}",
    )


def _events_of(summaries: Sequence[RunSummary]) -> list[RecordedEvent]:
    return [event for summary in summaries for event in summary.reading.events]


def _advice(scan: FolderScan) -> dict[str, Advice]:
    """Gather the settings that would likely read the folder better."""
    first_run = scan.summaries[0]
    advice = dict(first_run.reading.advice)  # what the file's reader suggests
    if scan.files.options.channels:  # renaming would invalidate the chosen channels' names
        advice.pop("channel_names", None)
    # With the class in the path, a file is one trial, unless it has cue events or holds epochs.
    is_one_trial_per_file = scan.files.has_labels and not (scan.files.cue or first_run.is_cut)
    are_long = min(run.n_samples / run.sfreq for run in scan.summaries) >= _LONG_FILE_S
    are_few = len(scan.summaries) < _MIN_FILES_PER_CLASS * len(scan.classes)
    if is_one_trial_per_file and are_long and are_few:
        reason = "seconds; there are too few files for each to be one trial"
        advice["every"] = Advice(_TRIAL_STEP_S, reason)  # the reason is printed after the value
    return advice


# The classes and the window

MOST_CODES = 60
"""A draft lists at most so many event codes."""
_MIN_EVENTS = 5  # a code with fewer events is probably not a class
_MAX_RARE_CODES = 12  # if there are no more codes than this, rare ones may be classes too
_SHORTEST_STATE_S = 0.5  # a code that lasts less is a momentary marker, not a state
_LONGEST_WINDOW_S = 4.0
_SHORTEST_WINDOW_BEFORE_GAP_S = 2.0  # gaps closer than this to a cue do not shorten the window
_MAX_ODDBALL_INTERVAL_S = 1.5
_MIN_TARGETS = 10  # the rare class of an oddball experiment needs this many events

LabelsByCode = Mapping[str, str]
"""The label of each event code that is a class, keyed by the normalized code (`code_key`)."""


def guess_labels(scan: FolderScan, event_counts: Sequence[EventCount]) -> LabelsByCode:
    """Choose the codes that are likely classes, unless the user's `events` has done so."""
    usable = [event for event in event_counts if event.is_used]
    if scan.files.events:
        return {code_key(event.code): event.fate for event in usable}  # `fate` is its label
    frequent = [event for event in usable if event.count >= _MIN_EVENTS]
    is_epoched = scan.summaries[0].is_cut
    accept_rare_codes = len(frequent) < 2 and (len(usable) <= _MAX_RARE_CODES or is_epoched)
    candidates = usable if scan.files.has_labels or accept_rare_codes else frequent
    codes = [event.code for event in candidates[:MOST_CODES]]
    # BrainVision also lists a person's responses and the experimenter's comments.
    stimuli = [code for code in codes if code.startswith("Stimulus/")]
    if len(stimuli) > 1:
        codes = stimuli
    if len(codes) == 1 and _is_zero_a_class(scan):
        codes.append("0")  # normally 0 means "no event"
    # An SSVEP pattern such as {label}hz.csv gives labels such as 12hz.
    unit = "hz" if "{label}hz" in (scan.files.pattern or "").lower() else ""
    # The Graz datasets' standard codes, such as 769, have known labels.
    return {code_key(code): GRAZ_CLASSES.get(code, code_key(code) + unit) for code in codes}


def _is_zero_a_class(scan: FolderScan) -> bool:
    """Tell whether 0 is a class, as in a label column where long 1s (task) and 0s alternate."""
    durations_s = [
        (following.sample - event.sample) / summary.sfreq
        for summary in scan.summaries
        for event, following in pairwise(summary.reading.events)
        if following.code == "0"
    ]
    return len(durations_s) > 1 and bool(np.median(durations_s) >= _SHORTEST_STATE_S)


def oddball_codes(scan: FolderScan, labels: LabelsByCode) -> list[str]:
    """Return the common and then the rare code of an oddball experiment, or else nothing.

    Such an experiment has just two classes, one at most half as frequent, in quick succession.
    """
    has_two_classes = len(labels) == 2 and len(set(labels.values())) == 2
    if not has_two_classes or scan.summaries[0].is_cut or scan.files.has_labels:
        return []
    counts = Counter[str]()
    intervals_s = []
    for summary in scan.summaries:
        events = _class_events(summary, labels)
        counts.update(code_key(event.code) for event in events)
        intervals_s += (np.diff([event.sample for event in events]) / summary.sfreq).tolist()
    if len(counts) != 2:
        return []
    (common, n_common), (rare, n_rare) = counts.most_common()
    is_quick = bool(intervals_s) and np.median(intervals_s) < _MAX_ODDBALL_INTERVAL_S
    is_oddball = is_quick and n_rare >= _MIN_TARGETS and n_common >= 2 * n_rare
    return [common, rare] if is_oddball else []


def guess_window(scan: FolderScan, labels: LabelsByCode) -> Span:
    """Choose the longest window of up to 4 s, in half seconds, that ends before the next cue.

    For nearly all cues it also ends before the next gap, and before the end of the run.
    """
    if scan.summaries[0].is_cut:
        return scan.files.window
    limits_s = [_LONGEST_WINDOW_S]  # the window may be no longer than any of these
    seconds_to_gap = []  # for each cue, how long the recording goes on
    for summary in scan.summaries:
        cues = np.unique([event.sample for event in _class_events(summary, labels)])
        limits_s += (np.diff(cues) / summary.sfreq).tolist()
        gaps = [gap.sample for gap in summary.reading.breaks]
        next_gap = np.searchsorted(gaps, cues + _SHORTEST_WINDOW_BEFORE_GAP_S * summary.sfreq)
        stops = np.array([*gaps, summary.n_samples])[next_gap]
        seconds_to_gap += ((stops - cues) / summary.sfreq).tolist()
    if seconds_to_gap:
        # Ignore the cues that are nearest to a gap, up to half the share of trials that an
        # experiment may drop for overlong windows (MOST_LOST).
        n_ignored = int(MOST_LOST / 2 * len(seconds_to_gap))
        limits_s.append(sorted(seconds_to_gap)[n_ignored])
    n_half_seconds = np.floor(2 * min(limits_s) + 1e-9)  # tolerate rounding error
    return 0, max(n_half_seconds / 2, 0.5)


def _class_events(summary: RunSummary, labels: LabelsByCode) -> list[RecordedEvent]:
    events = summary.reading.events
    return [event for event in events if event.label and code_key(event.code) in labels]
