"""Selections of trials: the input of fitting and predicting.

A `TrialSource` holds trials, which are identified by their row numbers in its table. It is either
an experiment's `Trials`, or a `OneSubject` of new recordings for a saved model. `Rows` selects some
of those trials, without their labels. `Training` adds the labels, for fitting only.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.hashing import digest
from bciexp.paradigms.chronology import time_order
from bciexp.paradigms.layout import Layout, Span
from bciexp.paradigms.trials import cut_run

Role = Literal["training", "calibration", "test"]

FACTS = ("dataset", "subject", "session", "run", "trial", "time", "role")
"""The metadata that a step may ask for about each trial. The label is not among them."""

InnerFolds = Callable[[Array, int], list[tuple[Array, Array]]]
"""Called with (row numbers, most folds), it returns each fold's (training rows, test rows)."""


class TrialSource(Protocol):
    """A table of trials, with rows numbered from 0, and access to their samples.

    Attributes
    ----------
    layout : the channels and sampling rate of the continuous runs
    rows : the row numbers of each subject's trials
    """

    layout: Layout
    classes: tuple[str, ...]
    rows: dict[Subject, Array]

    @property
    def auxiliary(self) -> pd.DataFrame:
        """A row for each trial, with its measures of sensors such as head motion."""

    @property
    def facts(self) -> Mapping[str, Array]:
        """The metadata: an array (n_trials,) for each of `FACTS` except "role"."""

    def by_subject(self, rows: Array) -> list[tuple[Subject, Array]]:
        """Group sorted row numbers (n_trials,) by subject."""

    def load(self, subject: Subject, *, causal: bool = False) -> list[Array]:
        """Return a subject's runs, each (..., n_channels, n_samples).

        With ``causal``, any resampling of the runs uses no future samples.
        """

    def run_sizes(self, subject: Subject) -> list[int]:
        """Return the number of trials in each of a subject's runs."""

    def cut(self, subject: Subject, runs: list[Array], sfreq: float, window: Span) -> Array:
        """Cut a subject's runs, at ``sfreq``, into trials (n_trials, n_channels, n_samples)."""


class CuedRun(NamedTuple):
    """A run with its cues, already on a model's channels and at the model's sampling rate.

    Attributes
    ----------
    signals : (n_channels, n_samples), or (n_trials, n_channels, n_samples) with a cue for each
    cues : the cue onsets, in samples at ``cue_sfreq``
    cue_sfreq : the rate that the run was recorded at, which may differ from that of ``signals``
    runs : for each cue, the run name to put in its metadata; by default 1
    trials : for each cue, the trial number to put in its metadata; by default 1, 2, 3, ...
    """

    signals: Array
    cues: Sequence[int]
    cue_sfreq: float
    session: int | str = 1
    runs: Sequence[int | str] = ()
    trials: Sequence[int] = ()


class OneSubject:
    """A `TrialSource` of one person's runs, which are held in memory."""

    def __init__(
        self,
        runs: Sequence[CuedRun],
        layout: Layout,
        classes: tuple[str, ...],
        subject: Subject = "new",
        dataset: str = "new",
    ) -> None:
        self.layout = layout
        self.classes = classes
        self.rows = {subject: np.arange(sum(len(run.cues) for run in runs))}
        self._runs = runs
        self._subject = subject
        self._dataset = dataset

    @property
    def auxiliary(self) -> pd.DataFrame:
        return pd.DataFrame()

    @cached_property
    def facts(self) -> Mapping[str, Array]:
        sessions: list[int | str] = []
        run_names: list[int | str] = []
        trial_numbers: list[int] = []
        times: list[float] = []
        for run in self._runs:
            n_cues = len(run.cues)
            sessions += [run.session] * n_cues
            run_names += run.runs or [1] * n_cues
            trial_numbers += run.trials or range(1, n_cues + 1)
            # Trials that arrive already epoched have no onset time, so theirs is NaN.
            sfreq = run.cue_sfreq if run.signals.ndim == 2 else np.nan
            times += [cue / sfreq for cue in run.cues]
        return {
            "dataset": np.full(len(times), self._dataset),
            "subject": np.full(len(times), self._subject),
            "session": np.array(sessions),
            "run": np.array(run_names),
            "trial": np.array(trial_numbers),
            "time": np.array(times),
        }

    def by_subject(self, rows: Array) -> list[tuple[Subject, Array]]:
        return [(self._subject, rows)]

    def load(self, subject: Subject, *, causal: bool = False) -> list[Array]:
        return [run.signals for run in self._runs]

    def run_sizes(self, subject: Subject) -> list[int]:
        return [len(run.cues) for run in self._runs]

    def cut(self, subject: Subject, runs: list[Array], sfreq: float, window: Span) -> Array:
        trials: list[Array] = []
        for run, signals in zip(self._runs, runs, strict=True):
            trials.extend(cut_run(signals, enumerate(run.cues), run.cue_sfreq, sfreq, window))
        return np.stack(trials)


@dataclass(frozen=True, eq=False)
class Rows:
    """Some trials of a source, without their labels.

    Attributes
    ----------
    index : (n_trials,), the trials' row numbers in the source, sorted
    role : what the trials are used for
    """

    source: TrialSource
    index: Array
    role: Role

    @classmethod
    def all_of(cls, source: TrialSource, role: Role) -> Self:
        return cls(source, np.concatenate(list(source.rows.values())), role)

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def key(self) -> str:
        """A hash that identifies the trials within their source, whatever their role."""
        return digest(self.index)

    def fact(self, name: str) -> Array:
        """Return one of `FACTS` for each trial: (n_trials,)."""
        if name == "role":
            return np.full(len(self), self.role)
        return self.source.facts[name][self.index]

    def only(self, index: Array) -> "Rows":
        """Return the trials with these row numbers (n_trials,), of the same source and role."""
        return Rows(self.source, index, self.role)

    def by_subject(self) -> list[tuple[Subject, "Rows"]]:
        divided = self.source.by_subject(self.index)
        return [(subject, self.only(index)) for subject, index in divided]

    def each_subject(self) -> list["Rows"]:
        return [rows for _, rows in self.by_subject()]

    def by_session(self) -> list["Rows"]:
        """Divide the trials by subject and session."""
        parts = []
        for rows in self.each_subject():
            sessions = rows.fact("session")
            parts += [self.only(rows.index[sessions == name]) for name in np.unique(sessions)]
        return parts

    def in_time_order(self) -> Array:
        """Return the indices (n_trials,) into ``index`` that sort one subject's trials by time."""
        return time_order(self.source.facts, self.index)


def _no_inner_folds(rows: Array, n_folds: int) -> list[tuple[Array, Array]]:
    return []


@dataclass(frozen=True, eq=False)
class Training:
    """Training trials with their labels, and the settings of the fit.

    Attributes
    ----------
    labels : (n_trials,)
    groups : (n_trials,), the groups for any cross-validation inside a step; None allows shuffling
    unit : the metadata that the outer split groups by, such as ``("subject",)``
    seed : the random state of fitted steps
    inner_folds : splits these trials for a stacking ensemble
    weights : (n_trials,), how many times each trial is repeated in a fit; None for once
    """

    rows: Rows
    labels: Array
    groups: Array | None = None
    unit: tuple[str, ...] = ()
    seed: int = 0
    inner_folds: InnerFolds = _no_inner_folds
    weights: Array | None = None

    @cached_property
    def key(self) -> str:
        """A hash that identifies this training within one experiment."""
        # The labels follow from the rows. The groups do not, as `only` keeps those of more rows.
        return digest(self.rows.key, self.unit, self.seed, self.groups, self.weights)

    @cached_property
    def classes(self) -> tuple[str, ...]:
        """The classes among the labels, sorted."""
        return tuple(sorted(set(self.labels.tolist())))

    def only(self, index: Array) -> Self:
        """Keep only the trials with these row numbers (n_trials,)."""
        positions = np.searchsorted(self.rows.index, index)
        return replace(
            self,
            rows=self.rows.only(index),
            labels=self.labels[positions],
            groups=None if self.groups is None else self.groups[positions],
            weights=None if self.weights is None else self.weights[positions],
        )
