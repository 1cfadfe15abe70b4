"""A health check of a dataset's files."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from bciexp.data.archive import File
from bciexp.data.recording import Run, Subject
from bciexp.datasets.dataset import Dataset, subjects_text
from bciexp.datasets.folder import FolderDataset
from bciexp.dsp.filters import sample_range
from bciexp.errors import DataError, listing
from bciexp.paradigms.run_summary import RunSummary, summarise_run
from bciexp.paradigms.trials import Trials
from bciexp.progress import progress_bar


class HealthCheck(NamedTuple):
    """A row per subject, things worth knowing, and files that are damaged."""

    table: pd.DataFrame
    notes: list[str]
    faults: list[str]


def check_dataset(
    dataset: Dataset, subjects: Sequence[Subject], classes: Sequence[str]
) -> HealthCheck:
    """Read every run that is here. A fault in one does not hide the others."""
    summaries: list[RunSummary] = []
    faults: list[str] = []
    lacking: dict[str, list[Subject]] = defaultdict(list)
    with progress_bar("Checking subjects", len(subjects)) as advance:
        for subject in subjects:
            runs, absent, cause = _runs_here(dataset, subject, classes)
            if not runs:
                faults.append(cause)
            elif absent := [name for name in absent if name != "rest"]:
                lacking[listing(absent)].append(subject)
            unreadable = []
            for run in runs:
                try:
                    summaries.append(summarise_run(dataset, run))
                    if isinstance(run.path, File) and run.path.parts[-1].endswith("_cnt.txt"):
                        _require_last_trial(summaries[-1], dataset)
                except DataError as error:
                    faults.append(str(error))
                    unreadable.append(run.path)
            if isinstance(dataset, FolderDataset) and not dataset.simulated:
                faults += [
                    f"{file.here} differs from the published file. Download it again: "
                    f"{dataset.fetch_command([subject])}"
                    for file in dataset.remote_files([subject], classes)
                    if file.sha256 and file.here not in (None, *unreadable) and not file.is_intact()
                ]
            advance()
    notes = [f"{subjects_text(who)}: runs for {what} are missing" for what, who in lacking.items()]
    if any(label in classes for summary in summaries for label in summary.labels):
        trials = Trials(dataset, classes, summaries)
        notes += [*trials.notes, *trials.remarks]
    if isinstance(dataset, FolderDataset):
        faults += dataset.damaged_archives()
    notes = [note for note in notes if note not in faults]
    return HealthCheck(_table(summaries, classes), notes, list(dict.fromkeys(faults)))


def _require_last_trial(summary: RunSummary, dataset: Dataset) -> None:
    """A text file that is cut between two lines looks whole."""
    cues = [cue for cue, label in zip(summary.cues, summary.labels, strict=True) if label]
    last = max(cues, default=None)
    span = sample_range(dataset.window, summary.sfreq)
    if last is not None and last + span.stop > summary.n_samples:
        raise DataError(
            f"{summary.run} ends at {summary.n_samples / summary.sfreq:g} s, inside the trial that "
            f"starts at {last / summary.sfreq:g} s. If it is cut off, download it again"
        )


def _runs_here(
    dataset: Dataset, subject: Subject, classes: Sequence[str]
) -> tuple[list[Run], list[str], str]:
    """The runs of the classes whose files are all here, the other classes, and the first error."""
    runs: dict[Run, None] = {}
    absent, cause = [], ""
    for name in classes:
        try:
            runs |= dict.fromkeys(dataset.runs(subject, [name]))
        except DataError as error:
            absent.append(name)
            cause = cause or str(error)
    return list(runs), absent, cause


def _table(summaries: Sequence[RunSummary], classes: Sequence[str]) -> pd.DataFrame:
    rows = []
    for subject in dict.fromkeys(summary.run.subject for summary in summaries):
        own = [summary for summary in summaries if summary.run.subject == subject]
        n_held, n_samples = sum(s.n_held for s in own), sum(s.total_samples for s in own)
        counts = Counter(label for summary in own for label in summary.labels)
        rows.append(
            {
                "subject": subject,
                "sessions": len({summary.run.session for summary in own}),
                "runs": len(own),
                "channels": listing(sorted({len(summary.channels) for summary in own})),
                "Hz": listing(f"{rate:g}" for rate in sorted({summary.sfreq for summary in own})),
                **{name: counts[name] for name in classes},
                "unlabelled": counts[""],
                "dropouts": f"{n_held / n_samples:.1%}",
            }
        )
    return pd.DataFrame(rows)
