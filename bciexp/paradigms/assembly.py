"""Building `Trials` from the summaries of runs.

`assemble_trials` drops the trials that cannot be used, finds the channels and the rate that all
runs share, puts the trials in order and gathers the findings (warnings and remarks). The
dataset may be a *pool* (`Pooled`): one dataset to test on, joined with others to train on.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bciexp.data.recording import Subject
from bciexp.datasets.dataset import Dataset, with_short_paths
from bciexp.datasets.derived import Pooled
from bciexp.datasets.subjects import subjects_text
from bciexp.errors import DataError, listing
from bciexp.findings import Finding, lines
from bciexp.hashing import digest
from bciexp.paradigms.account import (
    flat_channel_findings,
    gap_findings,
    inventory,
    reader_findings,
    runs_without_trials,
    swing_findings,
)
from bciexp.paradigms.chronology import ORDER, Chronology, chronology_of
from bciexp.paradigms.layout import Layout, Span
from bciexp.paradigms.matching import (
    CommonMontage,
    digests_across_datasets,
    duplicate_findings,
    montage_of_dataset,
    montage_of_datasets,
)
from bciexp.paradigms.run_summary import RunSummary
from bciexp.paradigms.screening import KEEP_BAD_TRIALS, Screening, screen_trials
from bciexp.paradigms.trials import IDENTITY, KNOWN_ORDER, Trials


def assemble_trials(
    dataset: Dataset,
    classes: Sequence[str],
    summaries: Sequence[RunSummary],
    *,
    frequencies: Mapping[str, float] | None = None,
    windows: Sequence[Span] = (),
) -> Trials:
    """Find the usable trials of some classes in the given runs.

    Parameters
    ----------
    frequencies : for SSVEP, the frequency of each class that has one
    windows : the windows of all pipelines. A trial that one of them cannot use is dropped for all,
        so that the pipelines are scored on the same trials.
    """
    all_runs = tuple(_with_cues_aligned(dataset, summary) for summary in summaries)
    starts, ends = zip(*(windows or [dataset.window]), strict=True)
    widest_window = min(starts), max(ends)
    screening = screen_trials(all_runs, classes, windows, widest_window)

    # A subject without usable trials keeps an empty list, and is reported as lacking a class.
    runs_by_subject: dict[Subject, list[RunSummary]] = {
        summary.run.subject: [] for summary in all_runs
    }
    for summary in screening.summaries:
        if summary.cue_numbers(classes):
            runs_by_subject[summary.run.subject].append(summary)
    usable_runs = [summary for runs in runs_by_subject.values() for summary in runs]
    if not usable_runs:
        raise _no_trials_error(dataset, classes, all_runs, screening)

    table = _trial_table(dataset, usable_runs, classes)
    chronologies = {
        subject: chronology_of(runs_by_subject[subject], classes, subject_table)
        for subject, subject_table in table.groupby("subject", sort=False)
    }
    table[ORDER] = [rank for each in chronologies.values() for rank in each.ranks.tolist()]
    table[KNOWN_ORDER] = [each.known_within for each in chronologies.values() for _ in each.ranks]
    unordered_subjects = _unordered_subjects(table)
    order_doubt = next((each.doubt for each in chronologies.values() if each.doubt), "")

    montage = montage_of_datasets(_by_dataset(dataset, usable_runs))
    if isinstance(dataset, Pooled):  # rehash the trials, to find copies in other datasets
        table["digest"] = digests_across_datasets(dataset, usable_runs, classes, montage.channels)
    motion = _motion_table(usable_runs, classes)
    kept_classes = tuple(classes)
    if dataset.classes_vary:  # subjects may lack classes, so keep those that occur
        kept_classes = tuple(label for label in classes if (table["label"] == label).any())
    layout = Layout(
        montage.channels,
        montage.sfreq,
        frequencies=_flicker_frequencies(kept_classes, frequencies),
        auxiliary=tuple(motion),
    )

    findings = [
        *_inventory_of_tested_dataset(dataset, all_runs, kept_classes, montage),
        *dataset.findings(list(runs_by_subject)),
        *montage.findings,
        *runs_without_trials(all_runs, classes),
        *reader_findings(all_runs),
        *gap_findings(all_runs),
        *screening.findings,
        *swing_findings(usable_runs, classes, widest_window),
        *flat_channel_findings(usable_runs),
        *duplicate_findings(table),
    ]
    if order_doubt:
        findings.append(Finding("unknown_order", order_doubt, "remark"))
    if unordered_subjects:
        text = "a causal step that adapts meets those trials in a random order"
        findings.append(Finding("random_order", text, "remark"))
    if artificial := [s for s in runs_by_subject if s in dataset.simulated_subjects]:
        text = f"{subjects_text(artificial)}: artificial data, which is reported apart"
        findings.append(Finding("artificial_subjects", text, "remark"))
    return Trials(
        dataset=dataset,
        classes=kept_classes,
        table=table,
        auxiliary=motion,
        layout=layout,
        runs_by_subject=runs_by_subject,
        read_runs=all_runs,
        fingerprints={
            subject: _fingerprint(dataset, runs, kept_classes, layout, chronologies.get(subject))
            for subject, runs in runs_by_subject.items()
        },
        unordered_subjects=unordered_subjects,
        order_doubt=dataset.briefly(order_doubt),
        missing_class=_missing_class_message(dataset, classes, runs_by_subject, screening),
        findings=[with_short_paths(finding, dataset) for finding in findings],
    )


def _cue_shift(dataset: Dataset, summary: RunSummary) -> int:
    if isinstance(dataset, Pooled):
        return dataset.cue_shift(summary.run.subject, summary.sfreq)
    return 0


def _with_cues_aligned(dataset: Dataset, summary: RunSummary) -> RunSummary:
    """In a pool, move a training dataset's cues so that the tested dataset's window suits them."""
    shift = _cue_shift(dataset, summary)
    return replace(summary, cues=tuple(cue + shift for cue in summary.cues)) if shift else summary


def _dataset_name(dataset: Dataset, summary: RunSummary) -> str:
    return dataset.dataset_of(summary.run.subject) if isinstance(dataset, Pooled) else dataset.name


def _by_dataset(dataset: Dataset, runs: Sequence[RunSummary]) -> dict[str, list[RunSummary]]:
    runs_by_dataset: dict[str, list[RunSummary]] = {}
    for summary in runs:
        runs_by_dataset.setdefault(_dataset_name(dataset, summary), []).append(summary)
    return runs_by_dataset


def _trial_table(
    dataset: Dataset, runs: Sequence[RunSummary], classes: Sequence[str]
) -> pd.DataFrame:
    """Make the columns of `Trials.table`, except those on the order of the trials."""
    rows = []
    for summary in runs:
        dataset_name = _dataset_name(dataset, summary)
        for index in summary.cue_numbers(classes):
            identity = summary.run.subject, summary.run.session, summary.runs[index], index + 1
            content = summary.labels[index], summary.parts[index], summary.digests[index]
            time = np.nan if summary.is_cut else summary.cues[index] / summary.sfreq
            rows.append((*identity, *content, dataset_name, time))
    return pd.DataFrame(rows, columns=[*IDENTITY, "label", "part", "digest", "dataset", "time"])


def _motion_table(runs: Sequence[RunSummary], classes: Sequence[str]) -> pd.DataFrame:
    """Make a row per trial, with the mean of each motion sensor that every run has."""
    rows = [
        {sensor: means[index] for sensor, means in summary.auxiliary.items()}
        for summary in runs
        for index in summary.cue_numbers(classes)
    ]
    return pd.DataFrame(rows).dropna(axis=1)


def _flicker_frequencies(
    classes: Sequence[str], frequencies: Mapping[str, float] | None
) -> tuple[tuple[str, float], ...]:
    """For SSVEP, pair the classes with their Hz, lowest first: ``(("rest", 0.0), ("13", 13))``."""
    if not frequencies:
        return ()
    lowest_first = sorted((frequencies.get(label, 0.0), label) for label in classes)
    return tuple((label, hz) for hz, label in lowest_first)


def _unordered_subjects(table: pd.DataFrame) -> list[Subject]:
    """List the subjects whose trial order is too uncertain to rule out one block per class.

    Where every run holds every class in a known order, the order of the runs does not matter.
    """
    subjects = []
    # KNOWN_ORDER says within what the order is known: "subject", "session", "run", or "" for none.
    in_doubt = table[table[KNOWN_ORDER] != "subject"]
    for subject, rows in in_doubt.groupby("subject", sort=False):
        fewest_classes = rows.groupby(["session", "run"])["label"].nunique().min()
        some_run_lacks_a_class = fewest_classes < rows["label"].nunique()
        is_ordered_within_runs = rows[KNOWN_ORDER].all()
        if some_run_lacks_a_class or not is_ordered_within_runs:
            subjects.append(subject)
    return subjects


def _fingerprint(
    dataset: Dataset,
    runs: Sequence[RunSummary],
    classes: Sequence[str],
    layout: Layout,
    chronology: Chronology | None,
) -> str:
    """Hash all that a subject's loaded trials depend on. Equal hashes mean comparable results."""
    contents: list[object] = [
        [summary.fingerprint, summary.dropped] if summary.dropped else summary.fingerprint
        for summary in runs
    ]
    # Recording dates may have reordered the trials, and a run's fingerprint omits the dates.
    if chronology and chronology.differs_from_listing:
        contents.append([chronology.ranks.tolist()])
    key = digest((sorted(classes), repr(layout)), contents)
    shifts = [_cue_shift(dataset, summary) for summary in runs]
    return digest(key, shifts) if any(shifts) else key


def _inventory_of_tested_dataset(
    dataset: Dataset, runs: Sequence[RunSummary], classes: Sequence[str], montage: CommonMontage
) -> list[Finding]:
    """Describe the data. In a pool, describe only the tested dataset, with its own channels."""
    if isinstance(dataset, Pooled):
        runs = _by_dataset(dataset, runs)[dataset.name]
        montage = montage_of_dataset(runs)
    return inventory(runs, classes, montage.channels, montage.sfreq)


def _no_trials_error(
    dataset: Dataset, classes: Sequence[str], runs: Sequence[RunSummary], screening: Screening
) -> DataError:
    """Say that there are no trials, with the few findings that are most likely to explain it."""
    likely_causes = lines(screening.findings, "warning")
    if not likely_causes:
        subjects = list(dict.fromkeys(summary.run.subject for summary in runs))
        dataset_findings = dataset.findings(subjects)
        likely_causes = [
            *lines(runs_without_trials(runs, classes), "remark")[:1],
            *lines([*dataset_findings, *reader_findings(runs)], "warning")[:2],
            *lines(dataset_findings, "remark")[:1],
        ]
    cause = f"{dataset.name} has no trial of {listing(classes)} in these runs"
    return DataError(". ".join([cause, *likely_causes]))


def _missing_class_message(
    dataset: Dataset,
    classes: Sequence[str],
    runs_by_subject: Mapping[Subject, Sequence[RunSummary]],
    screening: Screening,
) -> str:
    """Name the first subject who lacks a class. Where classes vary, any two of them are enough."""
    for subject, runs in runs_by_subject.items():
        labels = {label for summary in runs for label in summary.labels}
        absent = [label for label in classes if label not in labels]
        has_enough = dataset.classes_vary and len(classes) - len(absent) >= 2
        if absent and not has_enough:
            message = (
                f"subject {subject} of {dataset.name} has no trial of {listing(absent)}. "
                "Leave out the subject or the class"
            )
            if subject in screening.subjects_with_bad_trials:
                message += f". Some of its trials are bad. {KEEP_BAD_TRIALS}"
            return message
    return ""
