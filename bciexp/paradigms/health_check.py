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


def check_dataset(
    dataset: Dataset, subjects: Sequence[Subject], classes: Sequence[str]
) -> HealthCheck:
    """Read every run of these subjects and classes. A fault in one does not hide the others."""
    summaries: list[RunSummary] = []
    faults: list[str] = []
    subjects_by_absent_classes: dict[str, list[Subject]] = defaultdict(list)
    with progress_bar("Checking subjects", len(subjects)) as advance:
        for subject in subjects:
            runs, errors_by_class = _runs_on_disk(dataset, subject, classes)
            # Rest has no files of its own in PhysioNet: its trials lie in the other classes' runs.
            absent_classes = [label for label in errors_by_class if label != "rest"]
            if not runs:
                faults.append(next(iter(errors_by_class.values()), ""))  # one error is enough
            elif absent_classes:
                subjects_by_absent_classes[listing(absent_classes)].append(subject)
            readable, errors_by_run = _summarise_runs(dataset, runs)
            summaries += readable
            faults += errors_by_run.values()
            faulty_files = [run.path for run in errors_by_run]
            faults += _checksum_faults(dataset, subject, classes, skipped=faulty_files)
            advance()

    findings = [
        Finding("missing_files", f"{subjects_text(affected)}: runs for {absent} are missing")
        for absent, affected in subjects_by_absent_classes.items()
    ]
    if any(summary.cue_numbers(classes) for summary in summaries):
        trials = assemble_trials(dataset, classes, summaries)
        shown_elsewhere = INVENTORY, DAMAGED_ARCHIVE  # in the table, and among the faults
        findings += [finding for finding in trials.findings if finding.kind not in shown_elsewhere]
    if isinstance(dataset, FolderDataset):
        faults += map(str, dataset.damaged_archives())
    return HealthCheck(_subject_table(summaries, classes), findings, list(dict.fromkeys(faults)))


def _runs_on_disk(
    dataset: Dataset, subject: Subject, classes: Sequence[str]
) -> tuple[list[Run], dict[str, str]]:
    """Return the runs of the classes that have all their files, and each other class's error."""
    runs: list[Run] = []
    errors = {}
    for label in classes:
        try:
            runs += dataset.runs(subject, [label])
        except DataError as error:
            errors[label] = str(error)
    return list(dict.fromkeys(runs)), errors


def _summarise_runs(
    dataset: Dataset, runs: Sequence[Run]
) -> tuple[list[RunSummary], dict[Run, str]]:
    """Return the summaries of the runs that can be read, and the error of each faulty run."""
    summaries = []
    errors = {}
    for run in runs:
        try:
            summaries.append(summarise_run(dataset, run))
            _require_whole_text_file(summaries[-1], dataset)
        except DataError as error:
            errors[run] = str(error)
    return summaries, errors


def _checksum_faults(
    dataset: Dataset, subject: Subject, classes: Sequence[str], skipped: Sequence[object]
) -> list[str]:
    """Name each local copy (``file.local_copy``) that differs from its published checksum."""
    if not isinstance(dataset, FolderDataset) or dataset.simulated:
        return []
    advice = f"Download it again: {dataset.fetch_command([subject])}"
    return [
        f"{file.local_copy} differs from the published file. {advice}"
        for file in dataset.remote_files([subject], classes)
        if file.sha256
        and file.local_copy
        and file.local_copy not in skipped
        and not file.is_intact()
    ]


def _require_whole_text_file(summary: RunSummary, dataset: Dataset) -> None:
    """Refuse a Berlin ASCII signal that ends inside its last trial. Truncated text still parses."""
    file = summary.run.path
    if not (isinstance(file, File) and file.parts[-1].endswith("_cnt.txt")):
        return
    cues = [cue for cue, label in zip(summary.cues, summary.labels, strict=True) if label]
    span = sample_range(dataset.window, summary.sfreq)
    if cues and max(cues) + span.stop > summary.n_samples:
        raise DataError(
            f"{summary.run} ends at {summary.n_samples / summary.sfreq:g} s, inside the trial that "
            f"starts at {max(cues) / summary.sfreq:g} s. If it is cut off, download it again"
        )


def _subject_table(all_summaries: Sequence[RunSummary], classes: Sequence[str]) -> pd.DataFrame:
    rows = []
    for subject in dict.fromkeys(summary.run.subject for summary in all_summaries):
        summaries = [summary for summary in all_summaries if summary.run.subject == subject]
        n_dropout_samples = sum(summary.n_held for summary in summaries)
        n_samples = sum(summary.total_samples for summary in summaries)
        label_counts = Counter(label for summary in summaries for label in summary.labels)
        rates = sorted({summary.sfreq for summary in summaries})
        rows.append(
            {
                "subject": subject,
                "sessions": len({summary.run.session for summary in summaries}),
                "runs": len(summaries),
                "channels": listing(sorted({len(summary.channels) for summary in summaries})),
                "Hz": listing(f"{rate:g}" for rate in rates),
                **{label: label_counts[label] for label in classes},
                "unlabelled": label_counts[""],
                "dropouts": f"{n_dropout_samples / n_samples:.1%}",
            }
        )
    return pd.DataFrame(rows)
