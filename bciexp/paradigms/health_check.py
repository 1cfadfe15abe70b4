"""The work of ``bciexp datasets check``: read every run, and say what is damaged or missing."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from bciexp.data.archive import File
from bciexp.data.recording import Run, Subject
from bciexp.datasets.dataset import Dataset
from bciexp.datasets.folder import DAMAGED_ARCHIVE, FolderDataset
from bciexp.datasets.subjects import subjects_text
from bciexp.dsp.filters import sample_range
from bciexp.errors import DataError, listing
from bciexp.findings import Finding
from bciexp.paradigms.account import INVENTORY
from bciexp.paradigms.assembly import assemble_trials
from bciexp.paradigms.run_summary import RunSummary, summarise_run
from bciexp.progress import progress_bar


class HealthCheck(NamedTuple):
    """The outcome of a check.

    Attributes
    ----------
    table : a row per subject, with the counts of runs, channels and trials
    findings : what an experiment on this data would warn of or remark on
    faults : an error message for each file that is damaged, and each subject without files
    """

    table: pd.DataFrame
    findings: list[Finding]
    faults: list[str]


class _SubjectCheck(NamedTuple):
    summaries: list[RunSummary]
    classes_without_files: list[str]
    faults: list[str]


def check_dataset(
    dataset: Dataset, subjects: Sequence[Subject], classes: Sequence[str]
) -> HealthCheck:
    """Read every run of these subjects and classes. A fault in one does not hide the others."""
    summaries: list[RunSummary] = []
    faults: list[str] = []
    subjects_by_absent_classes: dict[str, list[Subject]] = defaultdict(list)
    with progress_bar("Checking subjects", len(subjects)) as advance:
        for subject in subjects:
            check = _check_subject(dataset, subject, classes)
            summaries += check.summaries
            faults += check.faults
            if check.classes_without_files:
                subjects_by_absent_classes[listing(check.classes_without_files)].append(subject)
            advance()

    findings = [
        Finding("missing_files", f"{subjects_text(affected)}: runs for {absent} are missing")
        for absent, affected in subjects_by_absent_classes.items()
    ]
    has_trials = any(summary.cue_numbers(classes) for summary in summaries)
    if has_trials:
        trials = assemble_trials(dataset, classes, summaries)
        # Skip two kinds of finding: the table already counts the files and events (the inventory),
        # and damaged archives go into `faults` below.
        shown_elsewhere = INVENTORY, DAMAGED_ARCHIVE
        findings += [finding for finding in trials.findings if finding.kind not in shown_elsewhere]
    if isinstance(dataset, FolderDataset):
        faults += map(str, dataset.damaged_archives())
    unique_faults = list(dict.fromkeys(faults))
    return HealthCheck(_subject_table(summaries, classes), findings, unique_faults)


def _check_subject(dataset: Dataset, subject: Subject, classes: Sequence[str]) -> _SubjectCheck:
    runs: list[Run] = []
    errors_by_class: dict[str, str] = {}
    for label in classes:
        try:
            runs += dataset.runs(subject, [label])
        except DataError as error:
            errors_by_class[label] = str(error)
    if runs:
        faults = []
        # Rest has no files of its own in PhysioNet: its trials lie in the other classes' runs.
        classes_without_files = [label for label in errors_by_class if label != "rest"]
    else:
        faults = [next(iter(errors_by_class.values()), "")]  # no files at all: one error is enough
        classes_without_files = []

    summaries = []
    unreadable_files = []
    for run in dict.fromkeys(runs):  # a run with several classes was listed for each
        try:
            summaries.append(summarise_run(dataset, run))
            # The Berlin BCI competition sets store signals as text (*_cnt.txt). A truncated text
            # file still parses, so check its length.
            if isinstance(run.path, File) and run.path.parts[-1].endswith("_cnt.txt"):
                _require_last_trial(summaries[-1], dataset)
        except DataError as error:
            faults.append(str(error))
            unreadable_files.append(run.path)
    if isinstance(dataset, FolderDataset) and not dataset.simulated:
        faults += [  # compare each local copy (`file.here`) with its published checksum
            f"{file.here} differs from the published file. Download it again: "
            f"{dataset.fetch_command([subject])}"
            for file in dataset.remote_files([subject], classes)
            if file.sha256 and file.here and file.here not in unreadable_files
            if not file.is_intact()
        ]
    return _SubjectCheck(summaries, classes_without_files, faults)


def _require_last_trial(summary: RunSummary, dataset: Dataset) -> None:
    """Refuse a run that ends inside its last trial."""
    cues = [cue for cue, label in zip(summary.cues, summary.labels, strict=True) if label]
    span = sample_range(dataset.window, summary.sfreq)
    if cues and max(cues) + span.stop > summary.n_samples:
        raise DataError(
            f"{summary.run} ends at {summary.n_samples / summary.sfreq:g} s, inside the trial that "
            f"starts at {max(cues) / summary.sfreq:g} s. If it is cut off, download it again"
        )


def _subject_table(summaries: Sequence[RunSummary], classes: Sequence[str]) -> pd.DataFrame:
    rows = []
    for subject in dict.fromkeys(summary.run.subject for summary in summaries):
        runs = [summary for summary in summaries if summary.run.subject == subject]
        # In a dropout, the recorder holds (repeats) its last value.
        n_dropout_samples = sum(summary.n_held for summary in runs)
        n_samples = sum(summary.total_samples for summary in runs)
        label_counts = Counter(label for summary in runs for label in summary.labels)
        rows.append(
            {
                "subject": subject,
                "sessions": len({summary.run.session for summary in runs}),
                "runs": len(runs),
                "channels": listing(sorted({len(summary.channels) for summary in runs})),
                "Hz": listing(f"{rate:g}" for rate in sorted({summary.sfreq for summary in runs})),
                **{label: label_counts[label] for label in classes},
                "unlabelled": label_counts[""],
                "dropouts": f"{n_dropout_samples / n_samples:.1%}",
            }
        )
    return pd.DataFrame(rows)
