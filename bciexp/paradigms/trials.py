"""`Trials`: the table of an experiment's trials, and access to their samples.

Splits, pipelines and results all refer to a trial by its row in this table. The samples are not
held in memory, but read from the dataset one subject at a time. ``assembly.py`` builds the table.
A `RunSummary` describes one run without its samples. A *cue number* is an index into its cues.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from bciexp.data.electrodes import channel_indices
from bciexp.data.recording import Recording, Subject, fingerprint
from bciexp.datasets.dataset import Dataset
from bciexp.datasets.derived import Pooled
from bciexp.dsp import Array
from bciexp.dsp.filters import resample, sample_range
from bciexp.errors import DataError, SettingError
from bciexp.findings import Finding
from bciexp.hashing import digest
from bciexp.memory import size_text
from bciexp.paradigms.chronology import ORDER
from bciexp.paradigms.layout import Layout, Span
from bciexp.paradigms.run_summary import RunSummary
from bciexp.paradigms.screening import overrunning_trials

IDENTITY = ["subject", "session", "run", "trial"]
"""The columns that together name one trial."""
KNOWN_ORDER = "known_order"
"""The column that says how far the recording order of a subject's trials is known.

It is ``subject`` if the whole order is known, ``session`` or ``run`` if it is known only inside
each of those, and empty if it is not known at all.
"""
GAP = "gap"
"""For overlapping epochs (ERP): the column with the seconds to keep free around test cues."""
RECORDING = "recording"
"""For overlapping epochs: the column that numbers the recordings, which may hold several runs."""

_BYTES_PER_SAMPLE = 8


@dataclass(kw_only=True, eq=False, repr=False)
class Trials:
    """The trials of some classes in some runs, on common channels and at a common rate.

    Attributes
    ----------
    classes : the labels that the trials have
    table : one row per trial, with these columns:
        ``subject, session, run``;
        ``trial``, which counts all the cues of a run from 1, and so does not depend on the classes;
        ``label``;
        ``part``, the trial's part of an official train/test split, or empty;
        ``digest``, a hash of the trial's samples, to find duplicates;
        ``dataset``, the name of the dataset that the subject belongs to;
        ``time``, the seconds from the start of the run to the cue, or NaN in files of epochs;
        `ORDER`, the trial's rank in time within its subject, and `KNOWN_ORDER`.
    auxiliary : one row per trial, with the mean of each motion sensor
    layout : the channels and the rate that every run has once it is loaded
    runs_by_subject : the runs that hold each subject's trials, in the order of the table
    read_runs : all the runs that were read, including those without trials
    fingerprints : for each subject, a hash of everything that determines the loaded trials
    unordered_subjects : the subjects whose trials may have been recorded one class after another,
        as far as their files show
    order_doubt : a message on why some subject's trial order is not fully known, or empty
    missing_class : if a subject lacks a class that was asked for, the message that says so
    findings : the warnings and remarks on this data, for the report
    labels : (n_trials,), each trial's class
    codes : (n_trials,), the index of each trial's class in ``classes``
    rows : each subject's rows of the table, which are consecutive
    """

    dataset: Dataset
    classes: tuple[str, ...]
    table: pd.DataFrame
    auxiliary: pd.DataFrame
    layout: Layout
    runs_by_subject: dict[Subject, list[RunSummary]]
    read_runs: tuple[RunSummary, ...]
    fingerprints: dict[Subject, str]
    unordered_subjects: list[Subject]
    order_doubt: str
    missing_class: str
    findings: list[Finding]

    def __post_init__(self) -> None:
        self.labels: Array = self.table["label"].to_numpy(dtype=str)
        self.codes: Array = pd.Index(self.classes).get_indexer(self.labels)
        subjects = self.table["subject"].to_numpy()
        self.rows: dict[Subject, Array] = {
            subject: np.flatnonzero(subjects == subject) for subject in self.runs_by_subject
        }
        # Subject i has the rows from bounds[i] up to bounds[i + 1].
        self._subject_bounds = np.cumsum([0, *map(len, self.rows.values())])

    # The table

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all subjects' data."""
        return digest([(str(subject), hashed) for subject, hashed in self.fingerprints.items()])

    @cached_property
    def facts(self) -> Mapping[str, Array]:
        """The columns that a pipeline's steps may see, as arrays (n_trials,); never the labels.

        An adaptive step, such as running alignment, takes trials in the order of `ORDER`. For
        `unordered_subjects` that column is shuffled. Their trials may be sorted by class, and the
        step would then estimate its baseline from the first class alone.
        """
        columns = ["dataset", *IDENTITY, "time", ORDER]
        facts = {column: np.array(self.table[column].tolist()) for column in columns}
        for subject in self.unordered_subjects:
            rows = self.rows[subject]
            facts[ORDER][rows] = np.random.RandomState(0).permutation(len(rows))
        return facts

    def by_subject(self, rows: Array) -> list[tuple[Subject, Array]]:
        """Group sorted row indices (n_trials,) by subject."""
        bounds = np.searchsorted(rows, self._subject_bounds).tolist()
        spans = zip(self.rows, pairwise(bounds), strict=True)
        return [(subject, rows[start:end]) for subject, (start, end) in spans if start < end]

    def is_simulated(self, subject: Subject) -> bool:
        return self.dataset.simulated or subject in self.dataset.simulated_subjects

    def shuffle_labels(self, seed: int) -> None:
        """Permute the labels inside each session and part. Call it before any split is made."""
        rng = np.random.default_rng(seed)
        order = np.arange(len(self.table))
        groups = self.table.groupby(["subject", "session", "part"], sort=False)
        for rows in groups.indices.values():
            order[rows] = rng.permutation(rows)
        self.labels = self.labels[order]
        self.codes = self.codes[order]
        self.table["label"] = self.labels

    # The runs

    def summaries(self, subject: Subject) -> list[RunSummary]:
        return self.runs_by_subject[subject]

    def cue_numbers(self, subject: Subject) -> list[list[int]]:
        """For each of a subject's runs, list the numbers of the cues that have one of `classes`."""
        return [summary.cue_numbers(self.classes) for summary in self.summaries(subject)]

    def run_sizes(self, subject: Subject) -> list[int]:
        """Count the trials in each of a subject's runs."""
        return [len(numbers) for numbers in self.cue_numbers(subject)]

    def is_resampled(self, subject: Subject) -> bool:
        """Tell whether any of a subject's runs was recorded at another rate than the layout's."""
        return any(summary.sfreq != self.layout.sfreq for summary in self.summaries(subject))

    @property
    def stored_cut(self) -> bool:
        """True if the files hold only epochs, and no continuous runs."""
        return all(summary.is_cut for summary in self._all_summaries())

    def extents(self) -> Array:
        """Return (n_trials, 2): where each trial's run starts and ends, in seconds from its cue."""
        return np.array(
            [
                (-cue / summary.sfreq, (summary.n_samples - cue) / summary.sfreq)
                for summary in self._all_summaries()
                for cue in self._cue_samples(summary)
            ]
        )

    def shortest_cue_interval(self) -> float:
        """Return the shortest interval between cues, in seconds. Longer epochs would overlap."""
        shortest = np.inf
        for summary in self._all_summaries():
            if not summary.is_cut:  # a file of epochs has no intervals
                gaps = np.diff(np.sort(self._cue_samples(summary))) / summary.sfreq
                shortest = min(shortest, gaps.min(initial=np.inf))
        return float(shortest)

    def _all_summaries(self) -> list[RunSummary]:
        return [summary for summaries in self.runs_by_subject.values() for summary in summaries]

    def _cue_samples(self, summary: RunSummary) -> list[int]:
        return [summary.cues[number] for number in summary.cue_numbers(self.classes)]

    # The samples

    def recording(self, summary: RunSummary) -> Recording:
        """Return one run as its dataset gives it. Refuse it if it differs from its summary."""
        recording = self.dataset.read(summary.run)
        if fingerprint(recording) != summary.fingerprint:
            raise DataError(f"{summary.run} changed while it was in use. Start again")
        return recording

    def read(self, summary: RunSummary, *, causal: bool = False) -> Array:
        """Read one run's signals (..., n_channels, n_samples), on the layout's channels and rate.

        With ``causal``, the filter that resamples a run of another rate runs forwards only.
        """
        signals = np.asarray(self.recording(summary).signals, float)
        if summary.channels != self.layout.channels:
            signals = signals[..., channel_indices(self.layout.channels, summary.channels), :]
        return resample(signals, summary.sfreq, self.layout.sfreq, causal=causal)

    def load(self, subject: Subject, *, causal: bool = False) -> list[Array]:
        """Read each of a subject's runs as `read` does, into (..., n_channels, n_samples)."""
        return [self.read(summary, causal=causal) for summary in self.summaries(subject)]

    def first_run(self, subject: Subject) -> Array:
        """Read a subject's first run as `read` does, into (..., n_channels, n_samples)."""
        return self.read(self.summaries(subject)[0])

    def cut(self, subject: Subject, runs: list[Array], sfreq: float, window: Span) -> Array:
        """Cut a subject's loaded runs into trials (n_trials, n_channels, n_samples).

        ``sfreq`` is the rate of ``runs``, which a step may have changed since they were loaded.
        """
        trials: list[Array] = []
        for summary, signals in zip(self.summaries(subject), runs, strict=True):
            cues = [(number, summary.cues[number]) for number in summary.cue_numbers(self.classes)]
            trials += cut_run(signals, cues, summary.sfreq, sfreq, window)
        return np.stack(trials)

    def largest_bytes(self) -> int:
        """Return the memory that the largest subject's runs take once they are loaded."""
        return _BYTES_PER_SAMPLE * max(
            sum(len(summary.channels) * summary.total_samples for summary in summaries)
            for summaries in self.runs_by_subject.values()
        )

    def window_bytes(self, window: Span) -> float:
        """Return the memory that all trials take when they are cut to a window."""
        n_samples = (window[1] - window[0]) * self.layout.sfreq
        return _BYTES_PER_SAMPLE * len(self.table) * len(self.layout.channels) * n_samples

    # Checks

    def require_every_class(self) -> None:
        if self.missing_class:
            raise DataError(self.missing_class)

    def check_band(self, band: Span | None) -> None:
        """Refuse a band that reaches half the rate of the slowest run."""
        slowest = min(self._all_summaries(), key=lambda summary: summary.sfreq)
        if band is not None and band[1] >= slowest.sfreq / 2:
            raise SettingError(
                f"{band[1]:g} Hz is too high for {slowest.run}, which is sampled at "
                f"{slowest.sfreq:g} Hz. Keep the band below {slowest.sfreq / 2:g} Hz",
                "band",
            )

    def check_window(self, window: Span) -> None:
        """Refuse a window that reaches outside a run.

        Such trials have already been dropped if they were few, so any that remain are too many.
        """
        summaries = self._all_summaries()
        overruns = overrunning_trials(summaries, self.classes, window)
        if not overruns:
            return
        n_bytes = self.window_bytes(window)
        memory_text = ""
        if n_bytes > 1e9:
            memory_text = f" would need {size_text(n_bytes)} for {len(self.table):,} trials, and"
        starts, ends = self.extents().T
        advice = f"Keep it within [{starts.max():g}, {ends.min():g}]"
        if ends.min() <= 0 or starts.max() > 0:
            advice = "Some cues lie outside their recording: check its rate, and that it is whole"
        run_index, cue_number = overruns[0]
        example = summaries[run_index]
        raise SettingError(
            f"the window [{window[0]:g}, {window[1]:g}]{memory_text} reaches outside the recording "
            f"for {len(overruns)} of {len(self.table)} trials, too many to drop: {example.run} "
            f"lasts {example.n_samples / example.sfreq:g} s, and the cue of its trial "
            f"{cue_number + 1} is at {example.cues[cue_number] / example.sfreq:g} s. {advice}",
            "window",
        )


def cut_run(
    signals: Array, cues: Iterable[tuple[int, int]], cue_sfreq: float, sfreq: float, window: Span
) -> Iterator[Array]:
    """Yield the samples (n_channels, n_samples) of the window at each cue.

    Parameters
    ----------
    signals : (n_channels, n_samples), or (n_cues, n_channels, n_samples) if already epoched
    cues : pairs of a cue number and that cue's sample index at ``cue_sfreq``
    cue_sfreq, sfreq : the rates of the original run and of ``signals``, which may be resampled
    """
    offsets = sample_range(window, sfreq)
    if signals.shape[-1] < len(offsets):
        raise ValueError(f"{signals.shape[-1]} samples are left for a window of {len(offsets)}")
    for number, cue in cues:
        start = round(cue * sfreq / cue_sfreq) + offsets.start
        # After resampling, rounding may push the window one sample outside the run, so clip it.
        start = min(max(start, 0), signals.shape[-1] - len(offsets))
        run_or_epoch = signals[number] if signals.ndim == 3 else signals
        yield run_or_epoch[:, start : start + len(offsets)]


def subjects_by_dataset(trials: Trials) -> dict[str, list[Subject]]:
    """List the subjects of each dataset, under the ids that they have in that dataset."""
    dataset = trials.dataset
    if isinstance(dataset, Pooled):
        return {name: dataset.subjects_of(name) for name in dataset.members}
    return {dataset.name: list(trials.rows)}
