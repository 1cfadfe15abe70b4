"""What an experiment returns."""

import math
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from bciexp.evaluation.outcome import Outcome
from bciexp.evaluation.splits import Split, examined, repeated
from bciexp.paradigms.base import Paradigm
from bciexp.paradigms.trials import Trials
from bciexp.reporting import tables
from bciexp.reporting.comparisons import Comparison, largest
from bciexp.reporting.console import marks
from bciexp.reporting.files import csv_text, write_files, write_listed
from bciexp.reporting.published import published_columns
from bciexp.reporting.searches import importance_table, nested_search_table, stacked
from bciexp.steps.pipeline import Pipeline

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
class Results:
    """The tables of an experiment.

    Attributes
    ----------
    scores : a row per pipeline, test subject and fold. A failed fold has an ``error``.
    predictions : a row per pipeline, fold and test trial
    summary : a row per pipeline (and class pair or training size), with means over subjects
    search : a row per tuned pipeline, fold and trial of its study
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

    def __repr__(self) -> str:
        columns = [column for column in ("pipeline", *tables.CONDITIONS) if column in self.summary]
        columns += ["accuracy", "accuracy_low", "accuracy_high", "roc_auc", "n_failed"]
        table = self.summary[columns].round(3).to_string(index=False)
        return f"Results of {self.about['experiment']['name']}{marks(self.about).lower()}\n{table}"

    def _repr_html_(self) -> str:
        columns = self.summary.columns.intersection(["pipeline", *tables.CONDITIONS]).tolist()
        columns += ["accuracy", "accuracy_low", "accuracy_high", "roc_auc", "fit_s", "simulated"]
        return str(self.summary[columns].round(3).to_html(index=False))

    @cached_property
    def figures(self) -> dict[str, bytes]:
        """The report's figures as SVG, by file name."""
        from bciexp.reporting.figures.gallery import result_figures

        return result_figures(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, the report, its figures and ``about.json``, replacing earlier ones."""
        tables = {f"{name}.csv": csv_text(getattr(self, name)) for name in TABLES}
        write_files(folder, tables)  # first, so that no fault in a figure can cost them
        files = {f"figures/{name}": svg for name, svg in self.figures.items()} | self._report
        about = {"format": FORMAT, **self.about, "notes": self.notes, "tracebacks": self.tracebacks}
        write_listed(folder, files, about)

    @cached_property
    def _report(self) -> dict[str, str]:
        from bciexp.reporting.report import report_files

        return report_files(self)

    @cached_property
    def _comparison(self) -> Comparison:
        levels = largest(self.summary)[["chance", "majority"]].mean().tolist()
        return Comparison(self.scores, self.predictions, *levels)


def gather(
    trials: Trials,
    paradigm: Paradigm,
    pipelines: Sequence[Pipeline],
    splits: Sequence[Split],
    outcomes: Sequence[Sequence[Outcome]],
    notes: Sequence[str],
    about: dict[str, Any],
) -> Results:
    """Make the tables from each pipeline's outcome on each split."""
    scores, predictions, summary, tracebacks, notes = [], [], [], {}, list(notes)
    search, importance, channels, curves, patterns = [], [], [], [], []
    several_seeds = any(pipeline.seeds > 1 for pipeline in pipelines)
    for pipeline, own in zip(pipelines, outcomes, strict=True):
        folds = repeated(splits, pipeline.seeds)
        if several_seeds:
            seed = about["experiment"]["seed"]
            folds = [replace(s, condition={**s.condition, "seed": seed + s.repeat}) for s in folds]
        scores.append(tables.score_table(pipeline.name, trials, folds, own))
        predictions.append(tables.prediction_table(pipeline.name, trials, folds, own))
        curves.append(tables.curve_table(pipeline.name, folds, own))
        once = own[: len(splits)]  # further seeds share the first one's study
        search.append(nested_search_table(pipeline.name, trials, splits, once))
        importance.append(importance_table(pipeline.name, [o.search for o in once if o.search]))
        used = [outcome.prediction.channels for outcome in own if outcome.prediction]
        channels.append(tables.channel_table(pipeline.name, trials, used))
        details = own[examined(splits)].details or {}
        patterns.append(tables.pattern_table(pipeline.name, details.get("patterns", {})))
        flags = {
            **{name: details.get(name, math.nan) for name in ("latency_s", "latency_p99_s")},
            "uses_unlabelled_test": pipeline.uses_test_trials,
            "simulated": trials.dataset.simulated,
        }
        seconds = max(paradigm.selection_s(variant.window) or 0 for variant in pipeline.variants())
        means = []
        for condition, rows in tables.by_condition(scores[-1]):
            chance = tables.chance_levels(trials, tables.in_condition(splits, condition))
            means.append(tables.summary_row(rows, chance["chance"], seconds) | chance | flags)
        best = max(means, key=lambda row: (not row["n_failed"], row["accuracy"]))
        summary += [row | published_columns(about, row, row is best) for row in means]
        if failed := [outcome.traceback for outcome in own if outcome.error]:
            tracebacks[pipeline.name] = failed[0]
        notes += outcome_notes(pipeline.name, own, "folds")
    return Results(
        scores=pd.concat(scores, ignore_index=True),
        predictions=stacked(predictions),
        search=stacked(search),
        importance=stacked(importance),
        channels=stacked(channels),
        curves=stacked(curves),
        patterns=stacked(patterns),
        summary=pd.DataFrame(summary),
        notes=notes,
        tracebacks=tracebacks,
        about=about,
    )


def outcome_notes(name: str, outcomes: Sequence[Outcome], unit: str) -> list[str]:
    """A pipeline's commonest warnings, and the trials that failed in studies that went on."""
    warned = Counter(message for outcome in outcomes for message in outcome.warnings)
    notes = [
        f"{name}, in {n} of {len(outcomes)} {unit}: {text}" for text, n in warned.most_common(3)
    ]
    attempts = [a for o in outcomes if o.search and not o.error for a in o.search.attempts]
    if failed := [attempt.error for attempt in attempts if attempt.error]:
        notes.append(
            f"{name}: {len(failed)} of {len(attempts)} trials failed, the first with {failed[0]}"
        )
    return notes
