"""Where trials come from: an experiment's dataset, or recordings that a model is given."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Span, cut_run


class Source(Protocol):
    """Trials, numbered from 0, with the way to their samples. `Trials` describes the members."""

    layout: Layout
    classes: tuple[str, ...]
    rows: dict[Subject, Array]

    @property
    def auxiliary(self) -> pd.DataFrame: ...

    @property
    def facts(self) -> Mapping[str, Array]:
        """Who each trial is from and when, each (n_trials,)."""

    def by_subject(self, rows: Array) -> list[tuple[Subject, Array]]:
        """Divide rising rows (n_trials,) among their subjects."""

    def load(self, subject: Subject, *, causal: bool = False) -> list[Array]:
        """Its runs, each (..., n_channels, n_samples)."""

    def run_sizes(self, subject: Subject) -> list[int]:
        """How many of its trials each of those runs holds."""

    def cut(self, subject: Subject, runs: list[Array], sfreq: float, window: Span) -> Array:
        """Its trials (n_trials, n_channels, n_samples)."""


class CuedRun(NamedTuple):
    """A run on a model's channels and at its rate.

    Attributes
    ----------
    signals : (n_channels, n_samples), or (n_trials, n_channels, n_samples) with a cue for each
    cues : in samples at ``cue_sfreq``, the rate that it was recorded at
    runs : each cue's run; by default 1
    trials : each cue's number in the run; by default they count from 1
    """

    signals: Array
    cues: Sequence[int]
    cue_sfreq: float
    session: int | str = 1
    runs: Sequence[int | str] = ()
    trials: Sequence[int] = ()


class OneSubject:
    """A `Source` of one person's runs, which are in memory."""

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
        self._names = dataset, subject

    @property
    def auxiliary(self) -> pd.DataFrame:
        return pd.DataFrame()

    @cached_property
    def facts(self) -> Mapping[str, Array]:
        """As in `Trials.facts`: arrays (n_trials,)."""
        rows = [
            (*self._names, run.session, name, trial, time)
            for run in self._runs
            for name, trial, time in zip(
                run.runs or [1] * len(run.cues),
                run.trials or range(1, len(run.cues) + 1),
                np.divide(run.cues, run.cue_sfreq if run.signals.ndim == 2 else np.nan),
                strict=True,
            )
        ]
        names = "dataset", "subject", "session", "run", "trial", "time"
        return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))

    def by_subject(self, rows: Array) -> list[tuple[Subject, Array]]:
        """All of the rows (n_trials,) are its one subject's."""
        return [(self._names[1], rows)]

    def load(self, subject: Subject, *, causal: bool = False) -> list[Array]:
        """Its runs, each (..., n_channels, n_samples), which are at the model's rate already."""
        return [run.signals for run in self._runs]

    def run_sizes(self, subject: Subject) -> list[int]:
        return [len(run.cues) for run in self._runs]

    def cut(self, subject: Subject, runs: list[Array], sfreq: float, window: Span) -> Array:
        """Its runs, now at ``sfreq``, as trials (n_trials, n_channels, n_samples)."""
        return np.stack(
            [
                trial
                for run, signals in zip(self._runs, runs, strict=True)
                for trial in cut_run(signals, enumerate(run.cues), run.cue_sfreq, sfreq, window)
            ]
        )
