"""Writing the experiment file that ``bciexp init --from DIR`` drafts.

If the folder holds a published dataset, the draft names it. Otherwise the folder is scanned as a
user's own files, and the draft has the guessed settings, with comments on what was guessed and why.
The text is put together line by line, as a YAML library would not keep those comments.

``scan.files`` is the folder as a `Files` dataset, and ``labels`` maps the event codes that are
classes to their names, as in ``{"769": "left_hand"}``.
"""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from bciexp.data.archive import File
from bciexp.data.conversion import reasons_text
from bciexp.data.event_codes import code_key
from bciexp.data.recording import Run
from bciexp.datasets import DATASETS
from bciexp.datasets.dataset import Dataset, with_short_paths
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.path_patterns import announces_subject
from bciexp.datasets.user_files import Files
from bciexp.draft.guessing import (
    MOST_CODES,
    FolderScan,
    LabelsByCode,
    guess_labels,
    guess_window,
    oddball_codes,
    scan_folder,
)
from bciexp.errors import BciexpError, counted, listing
from bciexp.findings import Finding, lines
from bciexp.paradigms.account import (
    NO_LABEL,
    EventCount,
    channels_left_out,
    event_counts,
    flat_channel_findings,
    gap_findings,
    reader_findings,
)
from bciexp.paradigms.built_in import CUE_S, ERP_WINDOW
from bciexp.paradigms.layout import Span
from bciexp.settings import from_settings, json_safe

_DEFAULT_FOLDS = 5
_FREQUENCY = re.compile(r"(?i)(\d\d?(?:\.\d+)?) ?hz")
_NOT_ALLOWED_IN_YAML = re.compile(r"[\x7f-\x9f\u2028\u2029\ud800-\udfff\ufeff\ufffe\uffff]")


class Draft(NamedTuple):
    """The text of an experiment file, and the warnings that are also among its comments."""

    text: str
    warnings: list[Finding]


class _ParadigmDraft(NamedTuple):
    """The lines of the ``paradigm`` section, and the pipelines that suit it, as a YAML list."""

    lines: list[str]
    pipelines: str


def draft(folder: Path, user_settings: Mapping[str, Any]) -> Draft:
    """Draft an experiment for a folder. The user's settings of the dataset replace any guess."""
    settings = dict(user_settings)
    # The choice of subjects is written into the file, but the dataset's class does not accept it.
    subject_choice = {"subjects": settings.pop("subjects")} if "subjects" in settings else {}
    if datasets := _published_datasets_in(folder, settings):
        return _draft_for_published(folder, datasets, settings | subject_choice)
    return _draft_for_users_files(folder, settings, subject_choice)


# A published dataset


def _published_datasets_in(folder: Path, settings: Mapping[str, Any]) -> list[Dataset]:
    """Find the published datasets in a folder. Drop any whose files are a subset of another's."""
    dataset_by_files: dict[frozenset[object], Dataset] = {}
    for name in DATASETS:
        cls = DATASETS[name]
        if issubclass(cls, FolderDataset) and cls is not Files:
            with suppress(BciexpError):  # the folder does not hold this dataset
                dataset = from_settings(cls, {**settings, "root": folder})
                if runs := _runs_of_first_subject(dataset):
                    dataset_by_files.setdefault(frozenset(run.path for run in runs), dataset)
    return [
        dataset
        for files, dataset in dataset_by_files.items()
        if not any(files < other_files for other_files in dataset_by_files)
    ]


def _runs_of_first_subject(dataset: Dataset) -> list[Run]:
    classes = dataset.default_classes or dataset.classes
    runs = [run for subject in dataset.subjects()[:1] for run in dataset.runs(subject, classes)]
    if runs and isinstance(runs[0].path, File) and runs[0].path.suffix == ".mat":
        dataset.read(runs[0])  # a name such as A.mat proves nothing, so the content must fit too
    return runs


def _draft_for_published(
    folder: Path, datasets: Sequence[Dataset], settings: Mapping[str, Any]
) -> Draft:
    dataset, *others = datasets
    warnings = []
    for other in others:
        text = f"the folder also holds {other.name}. To use it, make that the dataset's name"
        if other.paradigm == "ssvep":
            text += ", remove the band, and run cca"
        warnings.append(Finding("other_dataset", text))
    if dataset.paradigm == "ssvep":
        paradigm = _ParadigmDraft([], "[fbcca, auto]")
    else:
        paradigm = _ParadigmDraft(["band: [8, 32]"], "[csp_lda, auto]")
    dataset_lines = [*_setting_lines(settings, reasons={}), *_finding_lines(warnings)]
    return Draft(_file_text(folder, dataset, dataset_lines, paradigm, folds=None), warnings)


# A user's own files


def _draft_for_users_files(
    folder: Path, user_settings: Mapping[str, Any], subject_choice: Mapping[str, Any]
) -> Draft:
    scan = scan_folder(folder, user_settings)
    code_counts = event_counts(scan.summaries, scan.classes)
    labels = guess_labels(scan, code_counts)
    if oddball := oddball_codes(scan, labels):  # the frequent and the rare code of a P300 study
        if not scan.files.events:  # the user has not named the classes
            labels = dict(zip(oddball, ("nontarget", "target"), strict=True))
        # Guessed `channels` add a spare input, which a P300 does not need.
        if "channels" in scan.reasons:
            scan = scan_folder(folder, user_settings, never_guessed=["channels"])
        paradigm = _erp_paradigm(scan.summaries[0].sfreq, [labels[code] for code in oddball])
    else:
        window = guess_window(scan, labels)
        paradigm = _imagery_or_ssvep_paradigm(scan.summaries[0].sfreq, window, labels)

    findings = _findings(scan, labels, is_pattern_guessed="pattern" not in user_settings)
    # The pattern and the events get their own commented lines.
    settings = {k: v for k, v in scan.settings.items() if k not in ("pattern", "events")}
    dataset_lines = [
        *_pattern_lines(scan),
        *_setting_lines({**settings, **subject_choice}, scan.reasons),
        *_channel_lines(scan),
        *_event_lines(scan, code_counts, labels),
        *_finding_lines(findings),
    ]
    folds = _fewer_folds(code_counts, labels)
    text = _file_text(folder, scan.files, dataset_lines, paradigm, folds)
    return Draft(text, [finding for finding in findings if finding.level == "warning"])


def _findings(scan: FolderScan, labels: LabelsByCode, *, is_pattern_guessed: bool) -> list[Finding]:
    findings = scan.files.damaged_archives()
    if is_pattern_guessed:
        findings += _pattern_warnings(scan.files)
    for check in (reader_findings, gap_findings, flat_channel_findings):
        findings += [with_short_paths(finding, scan.files) for finding in check(scan.summaries)]
    if len(set(labels.values())) < 2:
        text = (
            "fewer than two classes were found. Name them in `events`, or say where they are: with "
            "--set event_column=NAME, --set events_file=NAME, or {label} in --set pattern=PATTERN"
        )
        findings.append(Finding("too_few_classes", text))
    return findings


def _pattern_warnings(dataset: Files) -> list[Finding]:
    """Warn of files that a guessed pattern leaves out, and of uncertain subjects."""
    findings = []
    if text := dataset.unused_files_text():
        findings.append(Finding("unused_files", text))
    if dataset.subject_doubt:
        findings.append(Finding("unknown_subjects", dataset.subject_doubt))
    pattern = dataset.pattern or ""
    # {subject} surely matches a person only if a word such as "sub" precedes it.
    if "{subject}" in pattern and not announces_subject(pattern):
        text = (
            f"{listing(dataset.subjects(), 4)} are taken for the names of people. If they are not, "
            "put {session} for {subject} in the `pattern`"
        )
        findings.append(Finding("guessed_subjects", text))
    return findings


def _fewer_folds(code_counts: Sequence[EventCount], labels: LabelsByCode) -> int | None:
    """Return a number of folds if the rarest class has too few trials for the default."""
    n_trials = Counter[str]()
    for event in code_counts:
        if label := labels.get(code_key(event.code)):
            n_trials[label] += event.count
    rarest_count = min(n_trials.values(), default=_DEFAULT_FOLDS)
    return max(rarest_count, 2) if rarest_count < _DEFAULT_FOLDS else None  # 2 folds at least


def _pattern_lines(scan: FolderScan) -> list[str]:
    dataset = scan.files
    subjects = dataset.subjects()
    runs = [run for subject in subjects for run in dataset.runs(subject, ())]  # of any class
    n_files = len({run.path for run in runs})
    formats = listing(dict.fromkeys(summary.reading.format for summary in scan.summaries))
    pattern = f"pattern: {_quoted(dataset.pattern)}   " if dataset.pattern else ""
    return [
        f"{pattern}# subjects {_for_comment(listing(subjects, 8))}",
        f"# {counted(n_files, 'file')} ({formats}), with {counted(len(runs), 'run')}",
    ]


def _channel_lines(scan: FolderScan) -> list[str]:
    first_run = scan.summaries[0]
    count = counted(len(first_run.channels), "channel")
    texts = [f"{count} at {first_run.sfreq:g} Hz: {listing(first_run.channels, 64)}"]
    if left_out := channels_left_out(scan.summaries, first_run.channels):
        texts.append(f"Left out: {reasons_text(left_out, 20)}")
    return [f"# {_for_comment(text)}" for text in texts]


def _event_lines(
    scan: FolderScan, code_counts: Sequence[EventCount], labels: LabelsByCode
) -> list[str]:
    """List the codes that are classes, and then the other codes as comments."""
    heading = "events:   # code: label. Name your classes, and remove the other lines."
    if user_events := scan.files.events:  # listed whole, as the scan covers only a few runs
        entries = [f"  {_quoted(code)}: {_quoted(label)}" for code, label in user_events.items()]
        return [heading, *entries]
    line_by_code: dict[str, str] = {}
    if "0" in labels:  # it is not in `code_counts`, as 0 normally means "no event"
        line_by_code["0"] = '  "0": "0"   # taken for a class, as the only other one lasts'
    for event in code_counts[:MOST_CODES]:
        if event.fate == NO_LABEL:
            continue
        code = code_key(event.code)
        entry = f"{_quoted(event.code)}: {_quoted(labels.get(code, code))}   # {event.count}"
        if code in line_by_code:  # a code has one count for each fate: its class, or why unused
            line_by_code[code] += f"; {event.count} more are {_for_comment(event.fate)}"
        elif code in labels:
            line_by_code[code] = f"  {entry}"
        else:
            reason = "likely no class" if event.is_used else _for_comment(event.fate)
            line_by_code[code] = f"  # {entry}; {reason}"
    classes_first = sorted(line_by_code, key=lambda code: (code not in labels, code))
    entries = [line_by_code[code] for code in classes_first]
    if len(code_counts) > MOST_CODES:
        entries.append(f"  # and {len(code_counts) - MOST_CODES} rarer ones")
    return [f"# The counts are of {_for_comment(scan.runs_read)}.", heading, *entries]


def _erp_paradigm(sfreq: float, classes: Sequence[str]) -> _ParadigmDraft:
    section = [
        "name: erp   # a guess: of two events that follow each other quickly, one is rare",
        f"classes: {_quoted(list(classes))}   # the target comes second",
        _band_line(1, 24, sfreq),
        f"window: {list(ERP_WINDOW)}   # seconds from each stimulus",
    ]
    return _ParadigmDraft(section, "[xdawn_lda, auto]")


def _imagery_or_ssvep_paradigm(sfreq: float, window: Span, labels: LabelsByCode) -> _ParadigmDraft:
    """Draft SSVEP if several classes are named like 12Hz, and otherwise motor imagery."""
    start, end = window
    is_ssvep = sum(bool(_FREQUENCY.fullmatch(label)) for label in labels.values()) > 1
    # Skip the response evoked by the cue (the first CUE_S seconds), if as much time remains.
    if not is_ssvep and end >= 2 * CUE_S:
        start = max(start, CUE_S)
    window_line = f"window: [{start:.10g}, {end:.10g}]   # seconds from each event; a guess"
    if is_ssvep:
        section = ["name: ssvep", _band_line(5, 45, sfreq), window_line]
        return _ParadigmDraft(section, "[fbcca, auto]")
    section = [
        "# For SSVEP: add `name: ssvep`, remove the band, name classes like 12Hz, and run cca.",
        "# For a P300: keep two classes, put `name: erp` for the lines below, and run xdawn_ts_lr.",
        f"{_band_line(8, 32, sfreq)}; a usual band for motor imagery",
        window_line,
    ]
    return _ParadigmDraft(section, "[csp_lda, auto]")


def _band_line(low: int, high: int, sfreq: float) -> str:
    highest = int(0.45 * sfreq)  # clear of the Nyquist frequency
    return f"band: [{low}, {min(high, highest)}]   # Hz"


# The text of the file


def _file_text(
    folder: Path,
    dataset: Dataset,
    dataset_lines: Sequence[str],
    paradigm: _ParadigmDraft,
    folds: int | None,
) -> str:
    evaluation = f"{{name: within_subject, folds: {folds}}}" if folds else "within_subject"
    if len(dataset.subjects()) > 1:
        evaluation += "   # or loso, for new subjects"
    file_lines = [
        "# Drafted by `bciexp init --from`. Check it, and look at the data with `bciexp inspect`.",
        f"name: {_quoted(folder.resolve().name or 'experiment')}",
        "dataset:",
        f"  name: {dataset.name}",
        f"  root: {_quoted(folder.as_posix())}",
        *(f"  {line}" for line in dataset_lines),
        *(["paradigm:"] if paradigm.lines else []),
        *(f"  {line}" for line in paradigm.lines),
        f"evaluation: {evaluation}",
        f"pipelines: {paradigm.pipelines}",
    ]
    return "\n".join(file_lines) + "\n"


def _setting_lines(settings: Mapping[str, Any], reasons: Mapping[str, str]) -> list[str]:
    return [
        f"{key}: {_quoted(json_safe(value))}"
        + (f"   # {_for_comment(reasons[key])}" if key in reasons else "")
        for key, value in settings.items()
    ]


def _finding_lines(findings: Sequence[Finding]) -> list[str]:
    return [
        *(f"# {_for_comment(text)}." for text in lines(findings, "remark")),
        *(f"# Warning: {_for_comment(text)}." for text in lines(findings, "warning")),
    ]


def _quoted(value: Any) -> str:
    """Format a value as JSON, which is valid YAML once a few characters are escaped."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = json.dumps(value, ensure_ascii=False)
    return _NOT_ALLOWED_IN_YAML.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def _for_comment(text: str) -> str:
    """Escape line breaks and control characters, so that a text stays within one YAML comment."""
    return _quoted(text)[1:-1].replace('\\"', '"')
