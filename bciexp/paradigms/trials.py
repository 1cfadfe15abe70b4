"""The trials of an experiment: a table of them, and the way to their samples."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from bciexp.data.electrodes import channel_indices
from bciexp.data.recording import Recording, Subject, fingerprint
from bciexp.datasets.dataset import Dataset, subjects_text
from bciexp.dsp import Array
from bciexp.dsp.filters import resample, sample_range
from bciexp.errors import DataError, SettingError, listing
from bciexp.findings import Finding
from bciexp.hashing import digest
from bciexp.memory import size_text
from bciexp.paradigms.account import (
    account,
    classless_remarks,
    gap_remarks,
    reading_notes,
    reading_remarks,
    swing_notes,
)
from bciexp.paradigms.across_runs import (
    common_channels,
    common_rate,
    copy_remarks,
    flat_remarks,
    lost_channel_notes,
)
from bciexp.paradigms.chronology import ORDER, chronology_of, time_order
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.layout import Span as Span  # SHIM
from bciexp.paradigms.layout import trial_layout as trial_layout  # SHIM
from bciexp.paradigms.run_summary import RunSummary
from bciexp.paradigms.screening import KEEP_THEM, overruns, without_bad_trials, without_overruns

IDENTITY = ["subject", "session", "run", "trial"]
GAP = "gap"
"""Where epochs overlap, the column with the seconds that must part training and test trials."""
RECORDING = "recording"
"""Beside it, the column that numbers the unbroken recordings. One may hold several runs."""
KNOWN_ORDER = "known_order"
"""The column with the widest unit inside which the files give the order of a subject's trials.

It is ``subject``, ``session`` or ``run``, and empty where they give no order at all.
"""


class Trials:
    """The trials of some classes in some runs, on common channels and at a common rate.

    The few that one of the ``windows`` would take beyond their recording are dropped, and so
    are those that are known to be bad.

    Attributes
    ----------
    table : one row per trial, with ``subject, session, run, trial, label, part, digest, dataset,
        time``, `ORDER` and `KNOWN_ORDER`.
        ``trial`` counts all the cues of a run from 1, so it does not depend on the classes.
        ``time`` is the cue's, in seconds from the start of its run; NaN for trials stored cut.
    labels, codes : each trial's class, and its position in ``classes``
    auxiliary : one row per trial, with the means of channels such as motion
    layout : the channels and the rate of every run, once loaded
    rows : for each subject, its rows of the table, which are consecutive
    notes : warnings of what a user must decide about this data
    remarks : what was done to it and needs no decision
    order_doubt : where `KNOWN_ORDER` is not ``subject``, why not and how to give the order
    read_runs : every run as it was read, also those without trials
    """

    def __init__(
        self,
        dataset: Dataset,
        classes: Sequence[str],
        summaries: Sequence[RunSummary],
        frequencies: Mapping[str, float] | None = None,
        windows: Sequence[Span] = (),
    ) -> None:
        self.dataset = dataset
        self.classes = self._asked = tuple(classes)
        self._summaries: dict[Subject, list[RunSummary]] = defaultdict(list)
        self.read_runs = tuple(summaries)
        starts, ends = zip(*windows or [dataset.window], strict=True)
        span = min(starts), max(ends)
        summaries, of_overruns = without_overruns(summaries, classes, windows)
        screened = without_bad_trials(summaries, classes, span)
        self._screened = screened.subjects
        for summary in screened.summaries:
            self._summaries[summary.run.subject] += [summary] if self._kept(summary) else []
        self.notes = [*dataset.notes(list(self._summaries)), *screened.notes]
        self.notes += reading_notes(self.read_runs)
        classless = classless_remarks(self.read_runs, classes)
        if not self._all_summaries():
            cause = f"{dataset.name} has no trial of {listing(classes)} in these runs"
            hints = screened.notes or [*classless[:1], *self.notes[:2], *dataset.remarks([])[:1]]
            raise DataError(". ".join([cause, *hints]))
        self.table = pd.DataFrame(
            [
                (*s.run[:2], s.runs[i], i + 1, s.labels[i], s.parts[i], s.digests[i])
                for s in self._all_summaries()
                for i in self._kept(s)
            ],
            columns=[*IDENTITY, "label", "part", "digest"],
        )
        self.table["dataset"] = dataset.name
        self.table["time"] = [
            np.nan if s.is_cut else s.cues[i] / s.sfreq
            for s in self._all_summaries()
            for i in self._kept(s)
        ]
        if dataset.classes_vary:
            self.classes = tuple(c for c in classes if (self.table["label"] == c).any())
        self.auxiliary = pd.DataFrame(
            {name: values[index] for name, values in summary.auxiliary.items()}
            for summary in self._all_summaries()
            for index in self._kept(summary)
        ).dropna(axis=1)
        self.labels: Array = self.table["label"].to_numpy(dtype=str)
        self.codes: Array = pd.Index(self.classes).get_indexer(self.labels)
        subjects = self.table["subject"].to_numpy()
        self.rows = {subject: np.flatnonzero(subjects == subject) for subject in self._summaries}
        self.order_doubt = dataset.briefly(self._add_order())
        flickers = (
            [(name, frequencies.get(name, 0.0)) for name in self.classes] if frequencies else []
        )
        channels, sfreq, of_layout = self._common_layout()
        self.layout = Layout(
            channels,
            sfreq,
            frequencies=tuple(sorted(flickers, key=lambda pair: pair[::-1])),
            auxiliary=tuple(self.auxiliary),
        )
        self.table["digest"] = self._copies()
        runs = self._all_summaries()
        self.notes += [*self._lost_channel_notes(), *swing_notes(runs, classes, span)]
        self.remarks = [*dataset.remarks(list(self._summaries)), *of_layout, *classless]
        self.remarks += [*reading_remarks(self.read_runs), *gap_remarks(self.read_runs)]
        self.remarks += [*of_overruns, *screened.remarks, *flat_remarks(runs)]
        self.remarks += [*copy_remarks(self.table), *filter(None, [self.order_doubt])]
        if self.unordered_subjects:
            self.remarks.append("a causal step that adapts meets those trials in a random order")
        if made := [s for s in self._summaries if s in dataset.simulated_subjects]:
            self.remarks.append(f"{subjects_text(made)}: artificial data, which is reported apart")
        self.notes = list(map(dataset.briefly, self.notes))
        self.remarks = list(map(dataset.briefly, self.remarks))

    def _add_order(self) -> str:
        """Add the columns `ORDER` and `KNOWN_ORDER`, and return the first subject's doubt."""
        places, known, doubts = [], [], []
        self._reordered: dict[Subject, list[int]] = {}
        for subject, runs in self._summaries.items():
            if runs:
                rows = self.table.iloc[self.rows[subject]]
                chronology = chronology_of(runs, self.cue_numbers(subject), rows)
                places += chronology.places.tolist()
                known += [chronology.known] * len(rows)
                doubts.append(chronology.doubt)
                if (np.argsort(chronology.places) != time_order(rows)).any():
                    self._reordered[subject] = chronology.places.tolist()
        self.table[ORDER], self.table[KNOWN_ORDER] = places, known
        return next(filter(None, doubts), "")

    @cached_property
    def unordered_subjects(self) -> list[Subject]:
        """Those whose classes may have been recorded one after the other, for all the files say.

        Where every run holds every class in a known order, the order of the runs does not matter.
        """
        doubted = self.table[self.table[KNOWN_ORDER] != "subject"]
        return [
            subject
            for subject, rows in doubted.groupby("subject", sort=False)
            if not rows[KNOWN_ORDER].all()
            or rows.groupby(["session", "run"])["label"].nunique().min() < rows["label"].nunique()
        ]

    @cached_property
    def fingerprints(self) -> dict[Subject, str]:
        """For each subject, a hash of everything that `load` depends on but its arguments."""
        return {subject: self._fingerprint_of(subject) for subject in self._summaries}

    def _fingerprint_of(self, subject: Subject) -> str:
        runs = self._summaries[subject]
        contents: list[object] = [
            [s.fingerprint, s.dropped] if s.dropped else s.fingerprint for s in runs
        ]
        if subject in self._reordered:  # by dates, which are no part of the runs' own fingerprints
            contents.append([self._reordered[subject]])
        return digest((sorted(self.classes), repr(self.layout)), contents)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all the data."""
        return digest([(str(subject), key) for subject, key in self.fingerprints.items()])

    @property
    def account(self) -> list[str]:
        """The lines of "What was read": the files, channels and events, and then the remarks."""
        lines = account(self.read_runs, self.classes, self.layout.channels, self.layout.sfreq)
        return [*map(self.dataset.briefly, lines), *self.remarks]

    @property
    def findings(self) -> list[Finding]:
        inventory = self.account[: len(self.account) - len(self.remarks)]
        return [
            *(Finding("inventory", text, "remark") for text in inventory),
            *(Finding("data", text, "remark") for text in self.remarks),
            *(Finding("data", text) for text in self.notes),
        ]

    @property
    def stored_cut(self) -> bool:
        """Whether the files hold trials, and no continuous runs."""
        return all(summary.is_cut for summary in self._all_summaries())

    def load(self, subject: Subject, *, causal: bool = False) -> list[Array]:
        """A subject's continuous runs, each ``(..., n_channels, n_samples)`` as `layout` says.

        ``causal`` is for the resampling of those that were recorded at another rate.
        """
        return [self.read(summary, causal=causal) for summary in self._summaries[subject]]

    def is_resampled(self, subject: Subject) -> bool:
        return any(summary.sfreq != self.layout.sfreq for summary in self._summaries[subject])

    def summaries(self, subject: Subject) -> list[RunSummary]:
        return self._summaries[subject]

    def cue_numbers(self, subject: Subject) -> list[list[int]]:
        """For each of its runs, the positions of its trials among that run's cues."""
        return list(map(self._kept, self._summaries[subject]))

    def first_run(self, subject: Subject) -> Array:
        """(..., n_channels, n_samples), as `load` gives it."""
        return self.read(self._summaries[subject][0])

    def cut(self, subject: Subject, runs: list[Array], sfreq: float, window: Span) -> Array:
        """Cut a subject's runs, now at ``sfreq``, into ``(n_trials, n_channels, n_samples)``."""
        trials: list[Array] = []
        for summary, signals in zip(self._summaries[subject], runs, strict=True):
            cues = ((index, summary.cues[index]) for index in self._kept(summary))
            trials += cut_run(signals, cues, summary.sfreq, sfreq, window)
        return np.stack(trials)

    def run_sizes(self, subject: Subject) -> list[int]:
        """How many trials each of a subject's runs holds."""
        return [len(self._kept(summary)) for summary in self._summaries[subject]]

    def by_subject(self, rows: Array) -> list[tuple[Subject, Array]]:
        """Divide rising rows (n_trials,) among their subjects."""
        ends = np.searchsorted(rows, self._bounds).tolist()
        parts = zip(self.rows, ends, ends[1:], strict=False)
        return [(subject, rows[start:end]) for subject, start, end in parts if start < end]

    @cached_property
    def facts(self) -> Mapping[str, Array]:
        """For each trial (n_trials,), its dataset, its `IDENTITY`, its ``time`` and `ORDER`.

        A causal step adapts in that order. For `unordered_subjects` it is a random one, as a list
        by class would have the step take the first class for the person's resting state.
        """
        names = "dataset", *IDENTITY, "time", ORDER
        facts = {name: np.array(self.table[name].tolist()) for name in names}
        for rows in map(self.rows.__getitem__, self.unordered_subjects):
            facts[ORDER][rows] = np.random.RandomState(0).permutation(len(rows))
        return facts

    @cached_property
    def _bounds(self) -> Array:
        return np.cumsum([0, *map(len, self.rows.values())])

    def check_band(self, band: Span | None) -> None:
        slowest = min(self._all_summaries(), key=lambda summary: summary.sfreq)
        if band is not None and band[1] >= slowest.sfreq / 2:
            raise SettingError(
                f"{band[1]:g} Hz is too high for {slowest.run}, which is sampled at "
                f"{slowest.sfreq:g} Hz. Keep the band below {slowest.sfreq / 2:g} Hz",
                "band",
            )

    def extents(self) -> Array:
        """(n_trials, 2): where each trial's recording starts and ends, in seconds from its cue."""
        return np.array(
            [
                (-cue / summary.sfreq, (summary.n_samples - cue) / summary.sfreq)
                for summary in self._all_summaries()
                for cue in (summary.cues[index] for index in self._kept(summary))
            ]
        )

    def check_window(self, window: Span) -> None:
        """Refuse a window that reaches outside a run. A few such trials are dropped by now."""
        summaries = self._all_summaries()
        if outside := overruns(summaries, self.classes, window):
            size, (starts, ends) = self.window_bytes(window), self.extents().T
            need = f" would need {size_text(size)} for {len(self.table):,} trials, and"
            huge = need if size > 1e9 else ""
            run, index = summaries[outside[0][0]], outside[0][1]
            cure = f"Keep it within [{starts.max():g}, {ends.min():g}]"
            if ends.min() <= 0 or starts.max() > 0:
                cure = "Some cues lie outside their recording: check its rate, and that it is whole"
            raise SettingError(
                f"the window [{window[0]:g}, {window[1]:g}]{huge} reaches outside the recording "
                f"for {len(outside)} of {len(self.table)} trials, too many to drop: {run.run} "
                f"lasts {run.n_samples / run.sfreq:g} s, and the cue of its trial {index + 1} "
                f"is at {run.cues[index] / run.sfreq:g} s. {cure}",
                "window",
            )

    def largest_bytes(self) -> int:
        """Of one subject's runs, once loaded."""
        return max(
            sum(8 * len(s.channels) * s.total_samples for s in own)
            for own in self._summaries.values()
        )

    def window_bytes(self, window: Span) -> float:
        """Of all trials, cut to a window."""
        return (
            8
            * len(self.table)
            * len(self.layout.channels)
            * (window[1] - window[0])
            * self.layout.sfreq
        )

    def shortest_gap(self) -> float:
        """The least time in seconds between two trials' cues. Longer windows share samples."""
        gaps = (
            np.diff(np.sort(np.take(summary.cues, self._kept(summary)))) / summary.sfreq
            for summary in self._all_summaries()
            if not summary.is_cut
        )
        return float(min((gap.min(initial=np.inf) for gap in gaps), default=np.inf))

    def read(self, summary: RunSummary, *, causal: bool = False) -> Array:
        """One run (..., n_channels, n_samples), as `load` gives it."""
        signals = np.asarray(self.recording(summary).signals, float)
        if summary.channels != self.layout.channels:
            signals = signals[..., channel_indices(self.layout.channels, summary.channels), :]
        return resample(signals, summary.sfreq, self.layout.sfreq, causal=causal)

    def recording(self, summary: RunSummary) -> Recording:
        """One run as its dataset gives it."""
        recording = self.dataset.read(summary.run)
        if fingerprint(recording) != summary.fingerprint:
            raise DataError(f"{summary.run} changed while it was in use. Start again")
        return recording

    def _common_layout(self) -> tuple[tuple[str, ...], float, list[str]]:
        """The channels and the rate, and remarks on the runs that differ."""
        channels, of_channels = common_channels(self._all_summaries())
        sfreq, of_rates = common_rate(self._all_summaries())
        return channels, sfreq, [*of_channels, *of_rates]

    def _lost_channel_notes(self) -> list[str]:
        return lost_channel_notes(self._all_summaries())

    def _copies(self) -> pd.Series:
        """For each trial, a digest that only its copies share."""
        return self.table["digest"]

    def _kept(self, summary: RunSummary) -> list[int]:
        return [index for index, label in enumerate(summary.labels) if label in self.classes]

    def _all_summaries(self) -> list[RunSummary]:
        return [summary for summaries in self._summaries.values() for summary in summaries]

    def shuffle_labels(self, seed: int) -> None:
        """Permute the labels inside each session and part, before any split is made."""
        rng, order = np.random.default_rng(seed), np.arange(len(self.table))
        for rows in self.table.groupby(["subject", "session", "part"], sort=False).indices.values():
            order[rows] = rng.permutation(rows)
        self.labels, self.codes = self.labels[order], self.codes[order]
        self.table["label"] = self.labels

    def is_simulated(self, subject: Subject) -> bool:
        return self.dataset.simulated or subject in self.dataset.simulated_subjects

    def require_every_class(self) -> None:
        present = set(zip(self.table["subject"], self.table["label"], strict=True))
        for subject in self._summaries:
            absent = [name for name in self._asked if (subject, name) not in present]
            if absent and not (self.dataset.classes_vary and len(self._asked) - len(absent) > 1):
                raise DataError(
                    f"subject {subject} of {self.dataset.name} has no trial of {listing(absent)}. "
                    "Leave out the subject or the class"
                    + (
                        f". Some of its trials are bad. {KEEP_THEM}"
                        if subject in self._screened
                        else ""
                    )
                )


def cut_run(
    signals: Array, cues: Iterable[tuple[int, int]], cue_sfreq: float, sfreq: float, window: Span
) -> Iterator[Array]:
    """The window (n_channels, n_samples) at each cue.

    Parameters
    ----------
    signals : (n_channels, n_samples), or (n_cues, n_channels, n_samples) if stored cut
    cues : each one's position among the run's cues, and its sample at ``cue_sfreq``
    sfreq : the rate of the signals
    """
    span = sample_range(window, sfreq)
    if signals.shape[-1] < len(span):
        raise ValueError(f"{signals.shape[-1]} samples are left for a window of {len(span)}")
    for index, cue in cues:
        start = round(cue * sfreq / cue_sfreq) + span.start
        # Resampling can round a window that fitted the run one sample too far.
        start = min(max(start, 0), signals.shape[-1] - len(span))
        yield (signals[index] if signals.ndim == 3 else signals)[:, start : start + len(span)]
