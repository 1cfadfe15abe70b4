"""Drafting an experiment from a look at a folder."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bciexp.data import graz
from bciexp.data.archive import File
from bciexp.data.channel_choice import reasons_text
from bciexp.data.events import code_key
from bciexp.data.recording import Event, Run
from bciexp.datasets import DATASETS
from bciexp.datasets.dataset import Dataset
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.pattern_guessing import names_subject
from bciexp.datasets.user_files import Files
from bciexp.draft.folder_scan import FolderScan, scan_folder
from bciexp.errors import BciexpError, counted, listing
from bciexp.paradigms.account import (
    NO_LABEL,
    EventCount,
    channels_left_out,
    event_counts,
    gap_remarks,
    reading_notes,
    reading_remarks,
)
from bciexp.paradigms.across_runs import flat_remarks
from bciexp.paradigms.built_in import CUE_S, USUAL_WINDOW
from bciexp.paradigms.run_summary import RunSummary
from bciexp.paradigms.screening import MOST_LOST
from bciexp.serialising import json_safe
from bciexp.settings import from_settings

_FEWEST_EVENTS, _MOST_CODES, _USUAL_FOLDS = 5, 60, 5
_LONGEST_WINDOW_S, _ODDBALL_STEP_S = 4.0, 1.5
_SHORTEST_SAVING_S = 2.0  # no window is made shorter than this to end before a gap
_FREQUENCY = re.compile(r"(?i)(\d\d?(?:\.\d+)?) ?hz")


class Draft(NamedTuple):
    """The text of an experiment file, with comments on what was guessed, and warnings."""

    text: str
    notes: list[str]


def draft(folder: Path, given: Mapping[str, Any]) -> Draft:
    """``given`` are settings of the dataset, which take the place of the guesses."""
    given = dict(given)
    chosen = {"subjects": given.pop("subjects")} if "subjects" in given else {}
    if published := _published_datasets(folder, given):
        return _published_draft(folder, published, given | chosen)
    scan = scan_folder(folder, given)
    events = event_counts(scan.summaries, scan.classes)
    labels = _guessed_labels(scan, events)
    oddball = _oddball_codes(scan, labels)
    if oddball and not scan.files.events:
        labels = dict(zip(oddball, ("nontarget", "target"), strict=True))
    if oddball and "channels" in scan.reasons:  # that guess adds a spare input
        scan = scan_folder(folder, given, never_guessed=["channels"])
    window = USUAL_WINDOW if oddball else _guessed_window(scan, labels)
    notes = _file_notes(scan, is_pattern_given="pattern" in given)
    notes += map(scan.files.briefly, reading_notes(scan.summaries))
    remarks = [*reading_remarks(scan.summaries), *gap_remarks(scan.summaries)]
    remarks += flat_remarks(scan.summaries)
    if len(set(labels.values())) < 2:
        notes.append(
            "fewer than two classes were found. Name them in `events`, or say where they are: with "
            "--set event_column=NAME, --set events_file=NAME, or {label} in --set pattern=PATTERN"
        )
    lines = [
        "name: files",
        *_file_lines(scan),
        *_setting_lines(
            {k: v for k, v in scan.settings.items() if k not in ("pattern", "events")} | chosen,
            scan.reasons,
        ),
        *_channel_lines(scan),
        *_event_lines(events, labels, scan),
        *(f"# {_comment(scan.files.briefly(remark))}." for remark in remarks),
        *_warning_lines(notes),
    ]
    counts = Counter[str]()
    for event in events:
        counts[labels.get(code_key(event.code), "")] += event.count
    fewest = min((count for label, count in counts.items() if label), default=_USUAL_FOLDS)
    # The default suits the runs and blocks that there are, but needs enough trials.
    folds = max(fewest, 2) if fewest < _USUAL_FOLDS else None
    sfreq = scan.summaries[0].sfreq
    paradigm, pipelines = _imagery_or_ssvep_paradigm(sfreq, window, list(labels.values()))
    if oddball:
        paradigm, pipelines = _erp_paradigm(sfreq, [labels[code] for code in oddball])
    has_subjects = len(scan.files.subjects()) > 1
    return Draft(_file_text(folder, lines, paradigm, folds, pipelines, has_subjects), notes)


def _file_notes(scan: FolderScan, *, is_pattern_given: bool) -> list[str]:
    """Warnings of what a guessed pattern leaves out or cannot know."""
    files = scan.files
    notes = files.damaged_archives()
    if is_pattern_given:
        return notes
    notes += [*files.unused_lines(), *filter(None, [files.subject_doubt])]
    if files.pattern and "{subject}" in files.pattern and not names_subject(files.pattern):
        notes.append(
            f"{listing(files.subjects(), 4)} are taken for the names of people. If they are not, "
            "put {session} for {subject} in the `pattern`"
        )
    return notes


def _published_draft(
    folder: Path, datasets: Sequence[Dataset], settings: Mapping[str, Any]
) -> Draft:
    first, *others = datasets
    notes = [
        f"the folder also holds {own.name}. To use it, make that the dataset's name"
        + (", remove the band, and run cca" if own.paradigm == "ssvep" else "")
        for own in others
    ]
    lines = [f"name: {first.name}", *_setting_lines(settings, {}), *_warning_lines(notes)]
    pipelines = "[cca, fbcca, fbcca_svm]" if first.paradigm == "ssvep" else "[csp_lda, ts_lr]"
    paradigm = [] if first.paradigm == "ssvep" else ["band: [8, 32]"]
    return Draft(
        _file_text(folder, lines, paradigm, None, pipelines, len(first.subjects()) > 1), notes
    )


def _published_datasets(folder: Path, given: Mapping[str, Any]) -> list[Dataset]:
    """Those that the folder holds. Of two that share files, it is the one that reads more."""
    found: dict[frozenset[object], Dataset] = {}
    for name in DATASETS:
        if issubclass(cls := DATASETS[name], FolderDataset) and cls is not Files:
            with suppress(BciexpError):
                dataset = from_settings(cls, {**given, "root": folder})
                if runs := _first_subjects_runs(dataset):
                    found.setdefault(frozenset(run.path for run in runs), dataset)
    return [own for files, own in found.items() if not any(files < other for other in found)]


def _first_subjects_runs(dataset: Dataset) -> list[Run]:
    """The first is read if it is a MAT file, as a name such as A.mat proves nothing."""
    classes = dataset.default_classes or dataset.classes
    runs = [run for subject in dataset.subjects()[:1] for run in dataset.runs(subject, classes)]
    if runs and isinstance(runs[0].path, File) and runs[0].path.suffix == ".mat":
        dataset.read(runs[0])
    return runs


def _guessed_labels(scan: FolderScan, events: Sequence[EventCount]) -> dict[str, str]:
    """The class of each code that is likely one, by the code's key."""
    if scan.files.events:
        return {code_key(event.code): event.fate for event in events if event.is_used}
    usable = [event for event in events if event.is_used]
    is_cut = scan.summaries[0].is_cut
    common = [event for event in usable if event.count >= _FEWEST_EVENTS]
    takes_all = scan.files.has_labels or (len(common) < 2 and (len(usable) <= 12 or is_cut))
    codes = [event.code for event in (usable if takes_all else common)[:_MOST_CODES]]
    # BrainVision also lists a person's responses and the experimenter's comments.
    if len(stimuli := [code for code in codes if code.startswith("Stimulus/")]) > 1:
        codes = stimuli
    codes += ["0"] if len(codes) == 1 and _is_zero_a_class(scan) else []
    unit = "hz" if "{label}hz" in (scan.files.pattern or "").lower() else ""
    return {code_key(code): graz.CLASSES.get(code, code_key(code) + unit) for code in codes}


def _is_zero_a_class(scan: FolderScan) -> bool:
    """The code 0 is a class if it alternates with one that lasts, and not with brief markers."""
    lengths = [
        (later.sample - event.sample) / run.sfreq
        for run in scan.summaries
        for event, later in pairwise(run.reading.events)
        if later.code == "0"
    ]
    return len(lengths) > 1 and bool(np.median(lengths) >= 0.5)


def _file_lines(scan: FolderScan) -> list[str]:
    files, subjects = scan.files, scan.files.subjects()
    runs = [run for subject in subjects for run in files.runs(subject, ())]
    forms = listing(dict.fromkeys(summary.reading.format for summary in scan.summaries))
    lines = [f"pattern: {_quoted(files.pattern)}   "] if files.pattern else [""]
    lines[0] += f"# subjects {_comment(listing(subjects, 8))}"
    n_files = len({run.path for run in runs})
    lines.append(f"# {counted(n_files, 'file')} ({forms}), with {counted(len(runs), 'run')}")
    return lines


def _setting_lines(settings: Mapping[str, Any], reasons: Mapping[str, str]) -> list[str]:
    return [
        f"{key}: {_quoted(json_safe(value))}"
        + (f"   # {_comment(reasons[key])}" if key in reasons else "")
        for key, value in settings.items()
    ]


def _warning_lines(notes: Sequence[str]) -> list[str]:
    return [f"# Warning: {_comment(note)}." for note in notes]


def _channel_lines(scan: FolderScan) -> list[str]:
    first = scan.summaries[0]
    left_out = channels_left_out(scan.summaries, first.channels)
    count = counted(len(first.channels), "channel")
    lines = [f"{count} at {first.sfreq:g} Hz: {listing(first.channels, 64)}"]
    lines += [f"Left out: {reasons_text(left_out, 20)}"] if left_out else []
    return [f"# {_comment(line)}" for line in lines]


def _event_lines(
    events: Sequence[EventCount], labels: Mapping[str, str], scan: FolderScan
) -> list[str]:
    lines = [
        f"# The counts are of {_comment(scan.runs_read)}.",
        "events:   # code: label. Name your classes, and remove the other lines.",
    ]
    if scan.files.events:  # a code may be in other files than those that were read
        return [lines[1], *(f"  {_quoted(k)}: {_quoted(v)}" for k, v in scan.files.events.items())]
    shown: dict[str, str] = {}
    if "0" in labels:
        shown["0"] = '  "0": "0"   # taken for a class, as the only other one lasts'
    for event in (event for event in events[:_MOST_CODES] if event.fate != NO_LABEL):
        key = code_key(event.code)
        line = f"{_quoted(event.code)}: {_quoted(labels.get(key, key))}   # {event.count}"
        if key in shown:
            shown[key] += f"; {event.count} more are {_comment(event.fate)}"
        elif key in labels:
            shown[key] = f"  {line}"
        else:
            shown[key] = (
                f"  # {line}; {'likely no class' if event.is_used else _comment(event.fate)}"
            )
    lines += [shown[key] for key in sorted(shown, key=lambda key: (key not in labels, key))]
    if len(events) > _MOST_CODES:
        lines.append(f"  # and {len(events) - _MOST_CODES} rarer ones")
    return lines


def _guessed_window(scan: FolderScan, labels: Mapping[str, str]) -> tuple[float, float]:
    """Up to 4 s that end before the next cue, and for nearly all cues before a gap or the end."""
    if scan.summaries[0].is_cut:
        return scan.files.window
    limits, ends = [_LONGEST_WINDOW_S], []
    for summary in scan.summaries:
        cues = np.unique([event.sample for event in _class_events(summary, labels)])
        limits += (np.diff(cues) / summary.sfreq).tolist()
        stops = np.array([*(place.sample for place in summary.reading.breaks), summary.n_samples])
        following = np.searchsorted(stops[:-1], cues + _SHORTEST_SAVING_S * summary.sfreq)
        ends += ((stops[following] - cues) / summary.sfreq).tolist()
    limits += sorted(ends)[int(MOST_LOST / 2 * len(ends)) :][:1]
    return 0, max(np.floor(2 * min(limits) + 1e-9) / 2, 0.5)


def _oddball_codes(scan: FolderScan, labels: Mapping[str, str]) -> list[str]:
    """The common and then the rare code, where there are just those two and they come quickly."""
    counts, gaps = Counter[str](), []
    for summary in scan.summaries:
        events = _class_events(summary, labels)
        counts.update(code_key(event.code) for event in events)
        gaps += (np.diff([event.sample for event in events]) / summary.sfreq).tolist()
    if len(counts) != 2 or len(labels) != 2 or scan.summaries[0].is_cut or scan.files.has_labels:
        return []
    (common, n_common), (rare, n_rare) = counts.most_common()
    is_quick = bool(gaps) and np.median(gaps) < _ODDBALL_STEP_S
    is_named = len(set(labels.values())) == 2
    return [common, rare] if is_quick and is_named and n_common >= 2 * n_rare >= 20 else []


def _class_events(summary: RunSummary, labels: Mapping[str, str]) -> list[Event]:
    events = summary.reading.events
    return [event for event in events if event.label and code_key(event.code) in labels]


def _band_line(low: int, high: int, sfreq: float) -> str:
    """The upper edge stays clear of the Nyquist frequency."""
    return f"band: [{low}, {min(high, int(0.45 * sfreq))}]   # Hz"


def _erp_paradigm(sfreq: float, classes: Sequence[str]) -> tuple[list[str], str]:
    return [
        "name: erp   # a guess: of two events that follow each other quickly, one is rare",
        f"classes: {_quoted(list(classes))}   # the target comes second",
        _band_line(1, 24, sfreq),
        f"window: {list(USUAL_WINDOW)}   # seconds from each stimulus",
    ], "[xdawn_ts_lr, xdawn_lda]"


def _imagery_or_ssvep_paradigm(
    sfreq: float, window: tuple[float, float], labels: Sequence[str]
) -> tuple[list[str], str]:
    """Its lines, and pipelines that suit it."""
    start, end = window
    is_ssvep = sum(bool(_FREQUENCY.fullmatch(label)) for label in labels) > 1
    if not is_ssvep and end >= 2 * CUE_S:
        start = max(start, CUE_S)
    span = f"window: [{start:.10g}, {end:.10g}]   # seconds from each event; a guess"
    if is_ssvep:
        return ["name: ssvep", _band_line(5, 45, sfreq), span], "[cca, fbcca]"
    return [
        "# For SSVEP: add `name: ssvep`, remove the band, name classes like 12Hz, and run cca.",
        "# For a P300: keep two classes, put `name: erp` for the lines below, and run xdawn_ts_lr.",
        f"{_band_line(8, 32, sfreq)}; a usual band for motor imagery",
        span,
    ], "[csp_lda, ts_lr]"


def _file_text(
    folder: Path,
    dataset: list[str],
    paradigm: list[str],
    folds: int | None,
    pipelines: str,
    has_subjects: bool,
) -> str:
    evaluation = f"{{name: within_subject, folds: {folds}}}" if folds else "within_subject"
    dataset.insert(1, f"root: {_quoted(folder.as_posix())}")
    lines = [
        "# Drafted by `bciexp init --from`. Check it, and look at the data with `bciexp inspect`.",
        f"name: {_quoted(folder.resolve().name or 'experiment')}",
        "dataset:",
        *(f"  {line}" for line in dataset),
        *(["paradigm:"] if paradigm else []),
        *(f"  {line}" for line in paradigm),
        f"evaluation: {evaluation}" + ("   # or loso, for new subjects" if has_subjects else ""),
        f"pipelines: {pipelines}",
    ]
    return "\n".join(lines) + "\n"


def _quoted(value: Any) -> str:
    """JSON is YAML, once the characters that YAML does not allow are escaped too."""
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    text = json.dumps(value, ensure_ascii=False)
    return re.sub(
        r"[\x7f-\x9f\u2028\u2029\ud800-\udfff\ufeff\ufffe\uffff]",
        lambda own: f"\\u{ord(own[0]):04x}",
        text,
    )


def _comment(text: str) -> str:
    return _quoted(text)[1:-1].replace('\\"', '"')
