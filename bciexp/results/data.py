"""What running and tuning an experiment find, apart from any view of it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from bciexp.results.comparisons import Comparison
from bciexp.results.conditions import BUILT_IN, by_condition, largest, rows_in

FORMAT = 1
"""The version of the result files and of what a run holds in MLflow."""
TABLES = (
    "scores",
    "predictions",
    "summary",
    "search",
    "importance",
    "channels",
    "curves",
    "patterns",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultTables:
    """The tables of an experiment.

    Attributes
    ----------
    scores : a row per pipeline, test subject and fold. A failed fold has an ``error``.
    predictions : a row per pipeline, fold and test trial
    summary : a row per pipeline and condition, with means over subjects
    search : a row per tuned pipeline, fold and search trial
    importance : a row per tuned pipeline and searched param
    channels : a row per channel and pipeline that leaves some out, with how often it was kept
    curves : a row per network, fold and epoch, with its losses
    patterns : a row per pipeline with CSP and channel, with the first fold's patterns
    notes : what a reader of the scores should know
    tracebacks : for each pipeline with failed folds, the traceback of the first
    about : the resolved experiment, the data fingerprint, package versions and the git commit
    run_ids : each pipeline's MLflow run
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame
    summary: pd.DataFrame
    search: pd.DataFrame
    importance: pd.DataFrame
    channels: pd.DataFrame
    curves: pd.DataFrame
    patterns: pd.DataFrame
    notes: list[str]
    tracebacks: dict[str, str]
    about: dict[str, Any]
    run_ids: dict[str, str] = field(default_factory=dict)

    @property
    def _conditions(self) -> list[str]:
        """The columns in which rows differ that are never averaged."""
        return list(self.about.get("conditions", self.summary.columns.intersection(BUILT_IN)))

    @cached_property
    def _compared(self) -> dict[str, Any]:
        """Of the conditions of a user's evaluation, the last: that of the verdict and its tests."""
        own = [column for column in self._conditions if column not in BUILT_IN]
        return by_condition(self.summary, own)[-1][0]

    @cached_property
    def _comparison(self) -> Comparison:
        summary, scores, predictions = (
            rows_in(table, self._compared)
            for table in (self.summary, self.scores, self.predictions)
        )
        levels = largest(summary)[["chance", "majority"]].mean().tolist()
        return Comparison(scores, predictions, *levels)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StudyTables:
    """The settings that a search over all the data chose.

    Their scores are selection scores: the best of many tries, and so too high.

    Attributes
    ----------
    search : a row per pipeline, study and search trial
    importance : a row per pipeline and searched param
    channels : for each pipeline that leaves channels out, how many of its winners keep each
    experiments : ready-to-run experiment files, as text by file name
    errors : for each study in which every trial failed, the first cause
    notes, about, run_ids : as in `Results`
    """

    search: pd.DataFrame
    importance: pd.DataFrame
    channels: pd.DataFrame
    experiments: dict[str, str]
    errors: dict[str, str]
    notes: list[str]
    about: dict[str, Any]
    run_ids: dict[str, str] = field(default_factory=dict)

    @property
    def best(self) -> pd.DataFrame:
        """The row of each study's winner."""
        return self.search[self.search["chosen"]]

    @property
    def front(self) -> pd.DataFrame:
        """The rows that no other of their study beats on every objective."""
        return self.search[self.search["pareto" if "pareto" in self.search else "chosen"]]
