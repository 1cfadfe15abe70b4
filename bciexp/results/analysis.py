"""An experiment's results as data, with the comparisons and the verdict drawn from them.

`DatasetResults` holds one dataset's results, whether just computed or read back from MLflow.
`Analysis` joins those of all datasets. Users see both through `bciexp.Results`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import pandas as pd

from bciexp.errors import counted, joined, listing
from bciexp.evaluation.conditions import BUILT_IN_CONDITIONS
from bciexp.findings import Finding
from bciexp.results.across_datasets import AcrossDatasets
from bciexp.results.comparisons import Comparison, trains_on_others
from bciexp.results.overall_verdict import OverallVerdict
from bciexp.results.predictions import Predictions
from bciexp.results.reliance import SHORTCUT
from bciexp.results.replay import stream_sentence
from bciexp.results.shortcuts import Shortcuts
from bciexp.results.tables import (
    TableRow,
    Tables,
    at_largest_size,
    by_condition,
    condition_name,
    rows_in,
    stacked,
    with_shuffled_column,
)
from bciexp.results.traits import traits_of
from bciexp.results.verdict import Verdict, calibration_paragraph
from bciexp.spec.experiment import ALL_DATASETS
from bciexp.spec.record import Record

SKIPPED_PIPELINE = "skipped_pipeline"
"""The `Finding.kind` of the warning that a pipeline does not suit a dataset."""
FITTING_KINDS = ("probe", "python_warning", "failed_search_trials", SHORTCUT)
"""The kinds of warning that arise while the folds run, and not in the checks before them.

"probe" is a test of a user's step for leakage, and `SHORTCUT` is reliance on a confound.
"""


@dataclass(frozen=True, eq=False, kw_only=True)
class DatasetResults:
    """What an experiment found on one dataset.

    Attributes
    ----------
    tracebacks : for each pipeline with failed folds, the traceback of its first failure
    """

    record: Record
    tables: Tables
    predictions: Predictions
    findings: list[Finding]
    tracebacks: dict[str, str]

    @property
    def name(self) -> str:
        return self.record.dataset_name

    @property
    def conditions(self) -> list[str]:
        """The columns whose values are never averaged together, such as the class pair."""
        return self.record.conditions

    @property
    def metric(self) -> str:
        """The requested metric. `comparison` falls back to accuracy if no pipeline has it."""
        return self.record.experiment.metric

    @cached_property
    def compared_condition(self) -> dict[str, Any]:
        """The condition that the verdict is about, which is the last one in the summary.

        An example is ``{"calibration_trials": 20}``, the largest number tried. The class pair and
        the training size (`BUILT_IN_CONDITIONS`) are left out, as `comparison` handles them itself.
        """
        columns = [column for column in self.conditions if column not in BUILT_IN_CONDITIONS]
        condition, _ = by_condition(self.tables.summary, columns)[-1]
        return condition

    @cached_property
    def compared_summary(self) -> pd.DataFrame:
        """The rows of the summary that the verdict is about."""
        return at_largest_size(rows_in(self.tables.summary, self.compared_condition))

    @cached_property
    def comparison(self) -> Comparison:
        summary = self.compared_summary
        experiment = self.record.experiment
        guessing, majority = summary[["chance", "majority"]].mean().tolist()
        return Comparison(
            all_scores=rows_in(self.tables.scores, self.compared_condition),
            predictions_of=partial(self.predictions.of, condition=self.compared_condition),
            guessing=guessing,
            majority=majority,
            wanted_metric=self.metric,
            wanted_test=experiment.test,
            reference=experiment.reference,
            margin=experiment.margin,
            trains_on_others=trains_on_others(experiment.evaluation, summary),
            seeded=set(summary["pipeline"][summary["depends_on_seed"]]),
        )

    @property
    def pair_table(self) -> pd.DataFrame:
        """A row for each compared pair of pipelines, with the test of their difference."""
        pairs = self.comparison.pairs
        pairs = pairs.assign(**self.compared_condition, simulated=self.record.simulated)
        return with_shuffled_column(pairs, shuffled=self.record.experiment.shuffle_labels)

    @cached_property
    def traits(self) -> dict[str, TableRow]:
        """Each pipeline's row of `compared_summary`, with its band, window, causality and family.

        The summary has columns for these four too, but a user's condition of the same name would
        replace one. So they are taken from the record.
        """
        return {
            row["pipeline"]: row | traits_of(self.record, row["pipeline"])
            for row in self.compared_summary.to_dict("records")
        }

    @property
    def stream_summary(self) -> pd.DataFrame:
        """A row for each pipeline that was replayed as a live stream, averaged over class pairs."""
        summary = self.compared_summary
        if "hit_rate" not in summary:  # only a replay measures it
            return summary[:0]
        by_pipeline = summary.dropna(subset="hit_rate").groupby("pipeline", sort=False)
        return by_pipeline.mean(numeric_only=True).reset_index()

    @property
    def failures(self) -> list[Finding]:
        """One finding for each pipeline and each different error that ended some of its folds."""
        scores = self.tables.scores
        by_error = scores[scores["error"] != ""].groupby(["pipeline", "error"], sort=False)
        failures = []
        for (pipeline, error), rows in by_error:
            subjects = rows["subject"].unique()
            noun = "subjects" if len(subjects) > 1 else "subject"
            folds = counted(rows["split_id"].nunique(), "fold")
            text = f"{pipeline} failed on {folds} (test {noun} {listing(subjects)}): {error}"
            failures.append(Finding("failed_folds", text))
        return failures

    @cached_property
    def score_verdict(self) -> Verdict:
        """The part of the verdict that comes from the scores and the checks for confounds."""
        return Verdict(
            comparison=self.comparison,
            traits=self.traits,
            shortcuts=Shortcuts(self.tables.controls, self.tables.reliance),
            curves=self.tables.curves,
            shuffled=self.record.experiment.shuffle_labels,
        )

    @cached_property
    def verdict(self) -> list[str]:
        """What the experiment shows on this dataset, in about three lines."""
        lines = _at_condition(self.score_verdict.lines(), [self])
        return _labelled(lines, [self])

    @cached_property
    def details(self) -> list[str]:
        """The verdict's evidence and limits, and paragraphs on calibration and on stream replay."""
        paragraphs = self.score_verdict.details()
        comparison = self.comparison
        if len(comparison.scores) and not self.record.experiment.shuffle_labels:
            summary = self.tables.summary
            paragraphs.append(calibration_paragraph(summary, comparison.focus, comparison.metric))
        streams = self.stream_summary
        if len(streams):
            hit_rate_above_chance = streams["hit_rate"] - streams["chance_hit_rate"]
            best_stream = streams.iloc[int(hit_rate_above_chance.argmax())]
            paragraphs.append(stream_sentence(best_stream))
        return [paragraph for paragraph in paragraphs if paragraph]


class Analysis:
    """The results of all the datasets of an experiment, as one.

    With one dataset, its results are passed through. With several, each table starts with the
    column ``dataset``, and the comparisons and the verdict start with the overall result.
    """

    def __init__(self, datasets: Sequence[DatasetResults]) -> None:
        self.datasets = list(datasets)
        self.has_several_datasets = len(datasets) > 1
        self.name = datasets[0].record.experiment.name
        self.shuffled = datasets[0].record.experiment.shuffle_labels
        self.simulated = any(dataset.record.simulated for dataset in datasets)
        conditions = (column for dataset in datasets for column in dataset.conditions)
        self.conditions = list(dict.fromkeys(conditions))

    @cached_property
    def tables(self) -> Tables:
        if not self.has_several_datasets:
            return self.datasets[0].tables
        joint_tables = {}
        for name in vars(self.datasets[0].tables):
            by_dataset = {dataset.name: getattr(dataset.tables, name) for dataset in self.datasets}
            joint_tables[name] = _stacked_by_dataset(by_dataset)
        return Tables(**joint_tables)

    @cached_property
    def predictions(self) -> Predictions:
        if not self.has_several_datasets:
            return self.datasets[0].predictions
        return Predictions(
            _with_dataset_first(part, dataset.name)
            for dataset in self.datasets
            for part in dataset.predictions.parts()
        )

    @cached_property
    def across(self) -> AcrossDatasets:
        return AcrossDatasets({dataset.name: dataset.comparison for dataset in self.datasets})

    @property
    def pair_table(self) -> pd.DataFrame:
        """A row for each compared pair: over ``all`` datasets, and then within each."""
        if not self.has_several_datasets:
            return self.datasets[0].pair_table
        by_dataset = {ALL_DATASETS: self.with_caveat_columns(self.across.pairs)}
        by_dataset |= {dataset.name: dataset.pair_table for dataset in self.datasets}
        return _stacked_by_dataset(by_dataset)

    def with_caveat_columns(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the columns ``simulated`` and ``shuffled`` to a table over all the datasets."""
        return with_shuffled_column(table.assign(simulated=self.simulated), shuffled=self.shuffled)

    @cached_property
    def verdict(self) -> list[str]:
        """What the experiment shows, in about three lines."""
        if not self.has_several_datasets:
            return self.datasets[0].verdict
        lines = _at_condition(self._overall.lines(), self.datasets)
        return _labelled(lines, self.datasets)

    @cached_property
    def details(self) -> list[str]:
        """The paragraphs that give the verdict's evidence and its limits."""
        return self._overall.details() if self.has_several_datasets else self.datasets[0].details

    @property
    def _overall(self) -> OverallVerdict:
        verdicts = {dataset.name: dataset.score_verdict for dataset in self.datasets}
        return OverallVerdict(self.across, verdicts)


def _labelled(lines: list[str], datasets: Sequence[DatasetResults]) -> list[str]:
    """End a verdict by saying which data is simulated, if any is."""
    simulated = [dataset.name for dataset in datasets if dataset.record.simulated]
    if not simulated:
        return lines
    which = "" if len(simulated) == len(datasets) else f" of {joined(simulated)}"
    return [*lines[:-1], f"{lines[-1]} The data{which} is simulated."]


def _at_condition(lines: list[str], datasets: Sequence[DatasetResults]) -> list[str]:
    """Open a verdict with the condition that it is about, if there is one."""
    condition, summary = datasets[0].compared_condition, datasets[0].compared_summary
    parts = [f"at {condition_name(condition)}"] if condition else []
    if "train_size" in summary:
        sizes = {size for dataset in datasets for size in dataset.compared_summary["train_size"]}
        parts.append(
            f"at {sizes.pop()} training trials" if len(sizes) == 1 else "at the largest size"
        )
    if "classes" in summary and summary["classes"].nunique() > 1:
        parts.append("over the class pairs")
    opening = ", ".join(parts)
    return [f"{opening[0].upper()}{opening[1:]}: {lines[0]}", *lines[1:]] if parts else lines


def _stacked_by_dataset(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return stacked([_with_dataset_first(table, dataset) for dataset, table in tables.items()])


def _with_dataset_first(table: pd.DataFrame, dataset: str) -> pd.DataFrame:
    other_columns = table.columns.drop("dataset", errors="ignore")
    return table.assign(dataset=dataset)[["dataset", *other_columns]]


def skip_findings(skipped: Mapping[str, str]) -> list[Finding]:
    """Make a warning for each skipped pipeline. ``skipped`` maps its name to the reason."""
    return [Finding(SKIPPED_PIPELINE, f"{name} is skipped: {why}") for name, why in skipped.items()]
