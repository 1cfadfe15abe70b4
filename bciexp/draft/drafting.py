"""Writing the experiment file that ``bciexp init --from DIR`` drafts.

If the folder holds a published dataset, the draft names it. Otherwise the folder is surveyed as a
user's own files, and the draft has every setting that was decided, with the reason as a comment.
The text is put together line by line, as a YAML library would not keep those comments.
"""

import json
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from bciexp.data.archive import File
from bciexp.data.contents import ReadOptions
from bciexp.data.conversion import reasons_text
from bciexp.data.event_codes import code_key
from bciexp.data.parsed_files import ParsedFiles
from bciexp.data.recording import Run, Subject
from bciexp.datasets import DATASETS
from bciexp.datasets.dataset import Dataset
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.user_files import SETTINGS, Files
from bciexp.draft.survey import Survey, survey
from bciexp.errors import BciexpError, OpenQuestion, SettingError, counted, listing
from bciexp.evaluation.within import WithinSubject
from bciexp.findings import Finding, lines
from bciexp.paradigms.account import INVENTORY, channels_left_out, event_counts
from bciexp.paradigms.assembly import assemble_trials
from bciexp.paradigms.run_summary import RunSummary, summarise_run
from bciexp.paradigms.trials import Trials
from bciexp.settings import from_settings, json_safe

_BANDS = {"motor_imagery": (8, 32), "ssvep": (5, 45), "erp": (1, 24)}
_PIPELINES = {
    "motor_imagery": "[csp_lda, auto]",
    "ssvep": "[fbcca, auto]",
    "ssvep with rest": "[fbcca_svm, auto]",
    "erp": "[xdawn_lda, auto]",
}
_MOST_OTHERS = 12
_LOSO_HINT = "   # or loso, for new subjects"
_SAID_ELSEWHERE = INVENTORY, "unknown_order", "random_order", "overruns"
_NOT_ALLOWED_IN_YAML = re.compile(r"[\x7f-\x9f\u2028\u2029\ud800-\udfff\ufeff\ufffe\uffff]")


class Draft(NamedTuple):
    """The text of an experiment file, and the warnings that are also among its comments."""

    text: str
    warnings: list[Finding]


def draft(
    folder: Path,
    user_settings: Mapping[str, Any],
    answer: Callable[[OpenQuestion], Mapping[str, Any]],
) -> Draft:
    """Draft an experiment for a folder. The user's settings of the dataset replace any guess.

    ``answer`` returns the setting that the files leave open.
    """
    settings = dict(user_settings)
    # The choice of subjects is written into the file, but the dataset's class does not accept it.
    subjects = settings.pop("subjects", None)
    if datasets := _published_datasets_in(folder, settings):
        return _draft_for_published(folder, datasets, user_settings)
    parsed = ParsedFiles()
    with parsed.holding():
        while True:
            try:
                return _draft_for_own(folder, survey(folder, settings, subjects, parsed), subjects)
            except OpenQuestion as question:
                if question.setting in settings:
                    raise
                settings |= answer(question)


# A published dataset


def _published_datasets_in(folder: Path, settings: Mapping[str, Any]) -> list[Dataset]:
    """Find the published datasets in a folder. Drop any whose files are a subset of another's."""
    dataset_by_files: dict[frozenset[object], Dataset] = {}
    listed = Files(folder)
    for name in DATASETS:
        cls = DATASETS[name]
        if issubclass(cls, FolderDataset) and cls is not Files:
            with suppress(BciexpError):  # the folder does not hold this dataset
                dataset = from_settings(cls, {**settings, "root": folder})
                dataset.files = listed.files  # the folder is listed once for all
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
    paradigm = [] if dataset.paradigm == "ssvep" else ["band: [8, 32]"]
    evaluation = "within_subject" + _LOSO_HINT * (len(dataset.subjects()) > 1)
    dataset_lines = [*_setting_lines(settings, reasons={}), *_finding_lines(warnings)]
    text = _file_text(folder, dataset.name, dataset_lines, paradigm, evaluation, dataset.paradigm)
    return Draft(text, warnings)


# A user's own files


def _draft_for_own(folder: Path, found: Survey, chosen_subjects: Any) -> Draft:
    """Try the decided settings on the sample, and write them down with what they gave."""
    guess, design = found.guess, found.design
    options = guess.reader.options
    dataset = Files.of_sample(guess)
    summaries = [
        summarise_run(dataset, run) for who in dataset.subjects() for run in dataset.runs(who, ())
    ]
    low, high = _BANDS[design.name]
    band = low, min(high, int(0.45 * min(summary.sfreq for summary in summaries)))
    trials = assemble_trials(dataset, design.classes, summaries, windows=[design.window])
    everyone = dict.fromkeys(filter(None, map(guess.subject_of, guess.files))) or dataset.subjects()
    evaluation, findings = _evaluation(trials, found.complete, len(everyone) > 1)
    findings += [finding for finding in trials.findings if finding.kind not in _SAID_ELSEWHERE]

    settings = {key: getattr(options, key) for key in SETTINGS if key != "events"}
    settings = {key: value for key, value in settings.items() if value != getattr(ReadOptions, key)}
    formats = listing(dict.fromkeys(summary.reading.format for summary in summaries))
    reasons = guess.reasons | {"pattern": f"subjects {listing(everyone, 8)}"}
    if subjects := chosen_subjects or found.subjects:
        settings["subjects"] = subjects
    n_sampled = len({summary.run.path for summary in summaries})
    facts = [f"{counted(len(guess.files), 'file')} ({formats}) at {trials.layout.sfreq:g} Hz."]
    if left_out := channels_left_out(summaries, options.channels or ()):
        facts.append(f"Signals left out: {reasons_text({**left_out, **options.not_eeg}, 20)}")
    dataset_lines = [
        *_setting_lines(settings, reasons),
        *(f"# {_for_comment(fact)}" for fact in facts),
        *_event_lines(found, summaries, n_sampled),
        *_finding_lines(findings),
    ]
    start, end = design.window
    paradigm_lines = [
        f"name: {design.name}   # {design.reason}",
        *[f"classes: {_quoted(design.classes)}   # the target comes second"]
        * (design.name == "erp"),
        *[f"frequencies: {_quoted(design.frequencies)}   # Hz"] * bool(design.frequencies),
        f"band: {list(band)}   # Hz",
        f"window: [{start:.10g}, {end:.10g}]   # seconds from each cue",
    ]
    unlit = [one for one in design.classes if one not in design.frequencies and one[-2:] != "Hz"]
    kind = "ssvep with rest" if design.name == "ssvep" and unlit else design.name
    text = _file_text(folder, "files", dataset_lines, paradigm_lines, evaluation, kind)
    return Draft(text, [finding for finding in findings if finding.level == "warning"])


def _evaluation(
    trials: Trials, complete: Sequence[Subject], has_several: bool
) -> tuple[str, list[Finding]]:
    """Choose the first evaluation that can split the subjects whose trials are all known."""
    table = trials.table[trials.table["subject"].isin(complete)]
    errors = []
    for folds in None, 4, 3, 2:
        try:
            list(WithinSubject(folds=folds).propose(table, seed=0))
        except SettingError as error:
            errors.append(error.problems[0].message)
            continue
        name = f"{{name: within_subject, folds: {folds}}}" if folds else "within_subject"
        return name + _LOSO_HINT * has_several, []
    if has_several:
        return f"loso   # {_for_comment(errors[-1].partition(',')[0])}", []
    return "within_subject", [Finding("no_split", f"it cannot be scored: {errors[-1]}")]


def _event_lines(found: Survey, summaries: Sequence[RunSummary], n_sampled: int) -> list[str]:
    """List the codes that are classes, and then the other codes as comments."""
    guess = found.guess
    events = guess.reader.options.events or {}
    counts, spellings = Counter[str](), {}
    for event in event_counts(summaries, list(events.values())):
        counts.setdefault(code_key(event.code), event.count)  # the used ones come first
        spellings[code_key(event.code)] = event.code
    if not events:
        seen = listing(spellings.get(code, code) for code in found.design.classes)
        return [f"# Each run's cues are its classes. {n_sampled} files have {_for_comment(seen)}."]
    whose = "" if n_sampled == len(guess.files) else f" in {counted(n_sampled, 'file')}"
    entries = [
        f"  {_quoted(spellings.get(code, code))}: {_quoted(label)}   # {counts[code_key(code)]}"
        for code, label in events.items()
    ]
    others = [code for code in counts if code in found.others and code not in map(code_key, events)]
    for code in others[:_MOST_OTHERS]:
        name = _quoted(spellings[code])
        entries.append(f"  # {name}: {name}   # {counts[code]}; {found.others[code]}")
    if len(others) > _MOST_OTHERS:
        entries.append(f"  # and {len(others) - _MOST_OTHERS} rarer ones")
    return [f"events:   # code: label, and how often it comes{whose}", *entries]


# The text of the file


def _file_text(
    folder: Path,
    dataset: str,
    dataset_lines: Sequence[str],
    paradigm_lines: Sequence[str],
    evaluation: str,
    paradigm: str,
) -> str:
    file_lines = [
        "# Drafted by `bciexp init --from`. Check it, and look at the data with `bciexp inspect`.",
        f"name: {_quoted(folder.resolve().name or 'experiment')}",
        "dataset:",
        f"  name: {dataset}",
        f"  root: {_quoted(folder.as_posix())}",
        *(f"  {line}" for line in dataset_lines),
        *(["paradigm:"] if paradigm_lines else []),
        *(f"  {line}" for line in paradigm_lines),
        f"evaluation: {evaluation}",
        f"pipelines: {_PIPELINES[paradigm]}",
    ]
    return "\n".join(file_lines) + "\n"


def _setting_lines(settings: Mapping[str, Any], reasons: Mapping[str, str]) -> list[str]:
    return [
        f"{key}: {_quoted(json_safe(value))}"
        + (f"   # {_for_comment(reasons[key])}" if reasons.get(key) else "")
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
