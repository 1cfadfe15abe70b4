"""What running and tuning an experiment find, apart from any view of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import pandas as pd

from bciexp.evaluation.conditions import BUILT_IN
from bciexp.results.across_datasets import AcrossDatasets
from bciexp.results.calibration import calibration_sentences
from bciexp.results.comparisons import COLUMNS as PAIR_COLUMNS
from bciexp.results.comparisons import Comparison
from bciexp.results.conditions import by_condition, condition_name, largest, rows_in
from bciexp.results.controls import no_controls
from bciexp.results.entries import tested_name
from bciexp.results.moabb_table import moabb_table
from bciexp.results.predictions import Predictions, WholeWhenRead
from bciexp.results.reliance import reliance_table
from bciexp.results.replay import stream_sentence
from bciexp.results.searches import stacked
from bciexp.results.tables import occlusion_table, with_shuffled
from bciexp.results.traits import traits_of
from bciexp.results.verdict import Verdict

FORMAT = 1
"""The version of the result files and of what a run holds in MLflow."""
TABLES = (
    "scores",
    "summary",
    "search",
    "importance",
    "channels",
    "curves",
    "patterns",
)
"""Beside these, every experiment has ``predictions``, which are kept in their own way."""
REPLAYS = ("replay", "replay_curve", "timeline")
"""The tables that only an experiment with ``replay`` has rows in, and files of."""
OWN_CHECKS = ("reliance", "occlusion")
CHECKS = ("controls", *OWN_CHECKS)
"""The tables of what the pipelines read. Each launch renews them, also in runs that it reuses."""


def _no_rows() -> pd.DataFrame:
    return stacked([])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultTables:
    """The tables of an experiment. With several datasets, each has the column ``dataset``.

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
    controls : a row per control, with its score, or else why it was ``skipped``
    reliance : a row per pipeline and control that is above chance
    occlusion : a row per network or tangent-space pipeline and electrode or moment
    replay : a row per replayed pipeline, condition and subject, with its scores as a stream
    replay_curve : a row per replayed pipeline, condition and threshold, with means over subjects
    timeline : a row per replayed pipeline, condition and decision, for the start of one test run
    notes : what a reader of the scores should know
    tracebacks : for each pipeline with failed folds, the traceback of the first
    about : the resolved experiment, the data fingerprint, package versions and the git commit
    run_ids : each pipeline's MLflow run
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame = WholeWhenRead()  # noqa: RUF009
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
    controls: pd.DataFrame = field(default_factory=no_controls)
    reliance: pd.DataFrame = field(default_factory=reliance_table)
    occlusion: pd.DataFrame = field(default_factory=occlusion_table)
    replay: pd.DataFrame = field(default_factory=_no_rows)
    replay_curve: pd.DataFrame = field(default_factory=_no_rows)
    timeline: pd.DataFrame = field(default_factory=_no_rows)
    _predictions: ClassVar[Predictions]  # each instance's own, which `WholeWhenRead` sets

    @property
    def comparisons(self) -> pd.DataFrame:
        """A row per pair of pipelines that finished, with the test of their difference."""
        comparison = self._comparison
        table = comparison.pairs if len(comparison.scores) else pd.DataFrame(columns=PAIR_COLUMNS)
        table = table.assign(**self._compared, simulated=self.about["simulated"])
        return with_shuffled(table, self.about)

    @property
    def datasets(self) -> Mapping[str, Self]:
        """Each dataset's own results, by its name in the tables."""
        return {tested_name(self.about): self}

    @property
    def ranking(self) -> pd.DataFrame:
        """A row per pipeline: its score on each dataset, its ``mean`` and its ``mean_rank``."""
        return self._across.ranking.copy()

    def to_moabb(self, metric: str | None = None) -> pd.DataFrame:
        """The table that MOABB's plots and statistics take, of the pipelines that finished.

        Its ``score`` is by default the experiment's metric, in the condition of the verdict.
        """
        tables = [moabb_table(own._comparison, metric) for own in self.datasets.values()]
        return pd.concat(tables, ignore_index=True)

    @property
    def verdict(self) -> str:
        """What the experiment shows, as plain text with a line for each paragraph."""
        return "\n".join(self._verdict)

    @cached_property
    def _across(self) -> AcrossDatasets:
        return AcrossDatasets({name: own._comparison for name, own in self.datasets.items()})

    @cached_property
    def _comparison_verdict(self) -> Verdict:
        """The part of the verdict that the scores and the controls give."""
        shuffled = self.about["experiment"]["shuffle_labels"]
        return Verdict(self._comparison, self._traits, self.controls, self.reliance, shuffled)

    @property
    def _compared_name(self) -> str:
        return condition_name(self._compared)

    @cached_property
    def _verdict(self) -> list[str]:
        paragraphs = self._comparison_verdict.paragraphs()
        if self._compared:
            paragraphs[0] = f"At {self._compared_name}: {paragraphs[0]}"
        if len((comparison := self._comparison).scores) and not self._comparison_verdict.shuffled:
            leader = comparison.units.columns[0]
            paragraphs += calibration_sentences(self.summary, leader, comparison.metric)
        if len(rows := self._replayed_rows):
            leads = rows["hit_rate"] - rows["chance_hit_rate"]
            paragraphs.append(stream_sentence(rows.iloc[int(leads.argmax())]))
        if self.about["simulated"]:
            paragraphs.append("The data is simulated.")
        return paragraphs

    @property
    def _replayed_rows(self) -> pd.DataFrame:
        """Those of the summary in the verdict's condition, with class pairs averaged."""
        if "hit_rate" not in (rows := self._compared_summary):
            return rows[:0]
        by_pipeline = rows.dropna(subset="hit_rate").groupby("pipeline", sort=False)
        return by_pipeline.mean(numeric_only=True).reset_index()

    @cached_property
    def _traits(self) -> dict[str, dict[str, Any]]:
        """Each pipeline's row of the summary, with its traits read again from its entry.

        In the summary, a user's condition may have taken the column of a trait.
        """
        entries, rows = self.about["experiment"]["pipelines"], self._compared_summary
        return {
            row["pipeline"]: row | traits_of(entries[row["pipeline"]])
            for row in rows.to_dict("records")
        }

    @property
    def _metric(self) -> str:
        return str(self.about["experiment"].get("metric", "accuracy"))

    @cached_property
    def _compared_summary(self) -> pd.DataFrame:
        return largest(rows_in(self.summary, self._compared))

    @property
    def _conditions(self) -> list[str]:
        """The columns in which rows differ that are never averaged."""
        return list(self.about.get("conditions", self.summary.columns.intersection(BUILT_IN)))

    @cached_property
    def _compared(self) -> dict[str, Any]:
        """The last of the calibrations, or of a user's conditions: that of the verdict."""
        own = [column for column in self._conditions if column not in BUILT_IN]
        return by_condition(self.summary, own)[-1][0]

    @cached_property
    def _comparison(self) -> Comparison:
        summary, test = self._compared_summary, self.about["experiment"].get("test", "t")
        scores = rows_in(self.scores, self._compared)
        predictions = partial(self._predictions.of, condition=self._compared)
        guessing, majority = summary[["chance", "majority"]].mean().tolist()
        seeded = set(summary["pipeline"][summary["depends_on_seed"]])
        return Comparison(scores, predictions, guessing, majority, self._metric, test, seeded)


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
