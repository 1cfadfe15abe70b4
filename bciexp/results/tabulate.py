"""From each pipeline's outcome on each fold to the results of one dataset.

`tabulate_folds` assembles the tables and the warnings of an experiment that has just run. A *fold*
is a train/test split with one random seed. A *condition* is a variant of the evaluation, such as a
class pair or a training size.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bciexp.engine.outcome import LATENCIES, Outcome
from bciexp.evaluation.conditions import compared_splits
from bciexp.evaluation.splits import Split, detailed_fold, repeated
from bciexp.findings import Finding
from bciexp.paradigms.paradigm import Paradigm
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline
from bciexp.results.analysis import DatasetResults, skip_findings
from bciexp.results.controls import ScoredControl, tabulate_controls
from bciexp.results.predictions import Predictions, prediction_tables
from bciexp.results.reliance import reliance_rows, shortcut_findings
from bciexp.results.replay import (
    stream_score_table,
    stream_summary_columns,
    threshold_curve_table,
    timeline_table,
)
from bciexp.results.scores import (
    chance_accuracy,
    majority_accuracy,
    score_table,
    subject_means,
    summary_row,
    target_use,
    transfer_columns,
    unlabelled_use,
)
from bciexp.results.studies import channel_table, importance_table, outcome_findings, search_table
from bciexp.results.tables import (
    Condition,
    TableRow,
    Tables,
    by_condition,
    occlusion_table,
    reliance_table,
    stacked,
    with_shuffled_column,
)
from bciexp.results.traits import depends_on_seed, traits_of
from bciexp.spec.record import Record
from bciexp.tuning.history import History


def tabulate_folds(
    *,
    record: Record,
    trials: Trials,
    paradigm: Paradigm,
    pipelines: Sequence[Pipeline],
    splits: Sequence[Split],
    outcomes: Sequence[Sequence[Outcome]],
    controls: Mapping[str, ScoredControl | str],
    findings: Sequence[Finding],
) -> DatasetResults:
    """Make one dataset's results.

    Parameters
    ----------
    outcomes : for each pipeline, each fold's outcome: all splits of the first seed, then the next
    controls : for each control (a decoder of a possible confound), its scores or why it was skipped
    findings : the warnings from the checks before the folds ran
    """
    most_seeds = max(pipeline.seeds for pipeline in pipelines)
    folds = _seeded_folds(splits, most_seeds, record.experiment.seed)
    scored_pipelines = [
        _ScoredPipeline(
            record=record,
            trials=trials,
            paradigm=paradigm,
            pipeline=pipeline,
            splits=splits,
            folds=folds[: len(splits) * pipeline.seeds],
            outcomes=pipeline_outcomes,
        )
        for pipeline, pipeline_outcomes in zip(pipelines, outcomes, strict=True)
    ]
    tables = _joint_tables(scored_pipelines)
    tables["controls"] = tabulate_controls(trials, controls, record.experiment.metric)
    control_table = tables["controls"]
    # A control that is above chance is a *shortcut* that the pipelines may exploit. The table
    # `reliance` tests whether they do.
    names_above_chance = control_table["control"][control_table["above_chance"]]
    above_chance = [controls[name] for name in names_above_chance]
    shortcuts = [control for control in above_chance if isinstance(control, ScoredControl)]
    tables["reliance"] = reliance_table(
        row for scored in scored_pipelines for row in scored.reliance_rows(shortcuts)
    )

    findings = [*findings, *skip_findings(record.skipped)]
    tracebacks = {}
    for scored in scored_pipelines:
        findings += outcome_findings(scored.name, scored.outcomes, unit="folds")
        failed = [outcome for outcome in scored.outcomes if outcome.error]
        if failed:
            tracebacks[scored.name] = failed[0].traceback
    findings += shortcut_findings(tables["controls"], tables["reliance"])

    shuffled = record.experiment.shuffle_labels
    final_tables = {
        name: with_shuffled_column(table, shuffled=shuffled) for name, table in tables.items()
    }
    prediction_chunks = (
        with_shuffled_column(chunk, shuffled=shuffled)
        for scored in scored_pipelines
        for chunk in prediction_tables(scored.name, trials, scored.folds, scored.outcomes)
    )
    return DatasetResults(
        record=record,
        tables=Tables(**final_tables),
        predictions=Predictions(prediction_chunks, record.conditions),
        findings=findings,
        tracebacks=tracebacks,
    )


def _seeded_folds(splits: Sequence[Split], n_seeds: int, first_seed: int) -> list[Split]:
    """Repeat the splits for each seed. If there are several, each fold names its ``seed``."""
    folds = repeated(splits, n_seeds)
    if n_seeds == 1:
        return folds
    return [
        replace(fold, condition={**fold.condition, "seed": first_seed + fold.repeat})
        for fold in folds
    ]


def _joint_tables(scored_pipelines: Sequence["_ScoredPipeline"]) -> dict[str, pd.DataFrame]:
    """Stack the pipelines' rows of each table, and return the tables by name."""
    tables_by_name = defaultdict(list)
    summary_rows = []
    for scored in scored_pipelines:
        for name, table in scored.tables().items():
            tables_by_name[name].append(table)
        for row, replay_tables in zip(scored.summary_rows(), scored.replay_tables(), strict=True):
            for name, table in replay_tables.items():
                tables_by_name[name].append(table)
            stream_columns = stream_summary_columns(replay_tables.get("replay", pd.DataFrame()))
            summary_rows.append(row | stream_columns)
    tables = {name: stacked(tables_by_name[name]) for name in tables_by_name}
    return tables | {"summary": pd.DataFrame(summary_rows)}


@dataclass(frozen=True, eq=False, kw_only=True)
class _ScoredPipeline:
    """One pipeline with its outcomes. It makes that pipeline's rows of each table.

    Attributes
    ----------
    folds : the splits, once for each of the pipeline's seeds
    outcomes : one for each of the folds
    """

    record: Record
    trials: Trials
    paradigm: Paradigm
    pipeline: Pipeline
    splits: Sequence[Split]
    folds: Sequence[Split]
    outcomes: Sequence[Outcome]

    @property
    def name(self) -> str:
        return self.pipeline.name

    @cached_property
    def _scores(self) -> pd.DataFrame:
        return score_table(self.name, self.trials, self.folds, self.outcomes)

    @cached_property
    def _scores_by_condition(self) -> list[tuple[dict[str, Any], pd.DataFrame]]:
        return by_condition(self._scores, self.record.conditions)

    @property
    def _latencies_and_patterns(self) -> Mapping[str, Any]:
        """The latencies and the CSP patterns. To save time, only one fold measures them."""
        return self.outcomes[detailed_fold(self.splits)].details or {}

    def tables(self) -> dict[str, pd.DataFrame]:
        """Make the pipeline's rows of all tables but the summary, the replays and ``reliance``."""
        predictions = [outcome.prediction for outcome in self.outcomes if outcome.prediction]
        channel_choices = [prediction.channels for prediction in predictions]
        search, importance = self._search_tables()
        return {
            "scores": self._scores,
            "curves": self._curve_table(),
            "search": search,
            "importance": importance,
            "channels": channel_table(self.name, self.trials, channel_choices),
            "occlusion": self._occlusion_table(),
            "patterns": self._pattern_table(),
        }

    def _curve_table(self) -> pd.DataFrame:
        """Make a row for each epoch that a network trained in each fold."""
        rows = []
        for fold, fold_outcome in zip(self.folds, self.outcomes, strict=True):
            for member_column, outcome in _members_or_whole(fold_outcome):
                identity = {"pipeline": self.name, **member_column, **_fold_columns(fold)}
                for epoch, values in enumerate(zip(*outcome.curves.values(), strict=True), 1):
                    measured = dict(zip(outcome.curves, values, strict=True))
                    rows.append(identity | {"epoch": epoch} | measured)
        return pd.DataFrame(rows, columns=None if rows else ["pipeline"])

    def _search_tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Make the rows of ``search`` and ``importance``, from each fold's hyperparameter study."""
        search_tables = []
        # An ensemble's member prefixes its hyperparameters with its name.
        studies_by_prefix: dict[str, list[History]] = defaultdict(list)
        # Later seeds reuse the first seed's studies, so zip stops after the first seed's outcomes.
        for split, fold_outcome in zip(self.splits, self.outcomes, strict=False):
            for member_column, outcome in _members_or_whole(fold_outcome):
                prefix = f"{member_column['member']}: " if member_column else ""
                studies_by_prefix[prefix] += outcome.searches
                if not outcome.search:
                    continue
                subjects = [str(subject) for subject, _ in self.trials.by_subject(split.test)]
                identity = {
                    "pipeline": self.name,
                    **member_column,
                    "subject": " ".join(subjects),
                    **_fold_columns(split),
                    "simulated": self.record.simulated,
                }
                search_tables.append(search_table(outcome.search, identity))
        importance_tables = [
            importance_table(self.name, studies, prefix)
            for prefix, studies in studies_by_prefix.items()
        ]
        return stacked(search_tables), stacked(importance_tables)

    def _occlusion_table(self) -> pd.DataFrame:
        """Average over folds how class scores change when an electrode or time span is masked."""
        occlusions = [outcome.occlusion for outcome in self.outcomes if outcome.occlusion]
        rows = []
        for occlusion in occlusions:
            for channel, change in occlusion["electrodes"].items():
                rows.append({"channel": channel, "change": change})
        for occlusion in occlusions:
            for start_s, end_s, change in occlusion["moments"]:  # time spans, on all channels
                rows.append({"channel": "", "start_s": start_s, "end_s": end_s, "change": change})
        table = occlusion_table({"pipeline": self.name, **row} for row in rows)
        keys = ["pipeline", "channel", "start_s", "end_s"]
        return (
            table.groupby(keys, sort=False, dropna=False, as_index=False).mean() if rows else table
        )

    def _pattern_table(self) -> pd.DataFrame:
        by_channel = self._latencies_and_patterns.get("patterns", {})
        weights = pd.DataFrame(list(by_channel.values()))
        weights = weights.rename(columns=lambda index: f"pattern_{index + 1}")
        return pd.DataFrame({"pipeline": self.name, "channel": list(by_channel)}).join(weights)

    def summary_rows(self) -> list[dict[str, Any]]:
        """Make the pipeline's row of the summary for each condition."""
        pipeline, trials = self.pipeline, self.trials
        predictions = [outcome.prediction for outcome in self.outcomes if outcome.prediction]
        # True if a check at run time found that a prediction depends on other test trials.
        uses_other_trials = any(prediction.uses_other_trials for prediction in predictions)
        traits = traits_of(self.record, self.name)  # its band, window and the like
        traits["depends_on_seed"] = depends_on_seed(pipeline)
        selection_s = self._selection_seconds()
        rows = []
        for condition, scores in self._scores_by_condition:
            splits = [split for split in self.splits if _is_in(split, condition)]
            chance = chance_accuracy(trials, splits)
            row = {
                **summary_row(scores, condition, chance, selection_s),
                **transfer_columns(scores, self.record.experiment.metric),
                "chance": chance,
                "majority": majority_accuracy(trials, splits),
                **{name: self._latencies_and_patterns.get(name, math.nan) for name in LATENCIES},
                "uses_unlabelled_test": unlabelled_use(pipeline, probed=uses_other_trials)
                != "none",
                "simulated": self.record.simulated,
                "target_use": target_use(pipeline, trials, splits, probed=uses_other_trials),
            }
            # If a user's condition has the name of a trait, such as `band`, the condition wins.
            rows.append(row | {name: traits[name] for name in traits if name not in condition})
        # The most accurate condition, preferring those without failed folds.
        best = max(rows, key=lambda row: (not row["n_failed"], row["accuracy"]))
        return [row | _published_columns(self.record, row, is_best=row is best) for row in rows]

    def _selection_seconds(self) -> float:
        """Return the seconds per selection for the information transfer rate, or 0 if none."""
        lead_s = self.trials.dataset.lead_s  # how long before its cue a stimulus may begin
        spans = [variant.span for variant in self.pipeline.variants()]
        return max(
            self.paradigm.selection_s((start + lead_s, end + lead_s)) or 0 for start, end in spans
        )

    def replay_tables(self) -> Iterator[dict[str, pd.DataFrame]]:
        """Yield each condition's stream replay tables, or {} if one of its folds has no replay."""
        for condition, scores in self._scores_by_condition:
            replays = [
                outcome.replay
                for fold, outcome in zip(self.folds, self.outcomes, strict=True)
                if _is_in(fold, condition)
            ]
            replayed = [replay for replay in replays if replay]
            if len(replayed) < len(replays):
                yield {}
                continue
            subject_scores = stream_score_table(replayed)
            subject_scores["accuracy"] = subject_scores["subject"].map(
                subject_means(scores)["accuracy"]
            )
            subject_scores["simulated"] = list(
                map(self.trials.is_simulated, subject_scores["subject"])
            )
            tables = {
                "replay": subject_scores,
                "replay_curve": threshold_curve_table(replayed),
                "timeline": timeline_table(replayed[0]),
            }
            identity = {"dataset": self.trials.dataset.name, "pipeline": self.name, **condition}
            yield {
                name: pd.DataFrame(identity, table.index).join(table).reset_index(drop=True)
                for name, table in tables.items()
            }

    def reliance_rows(self, shortcuts: Sequence[ScoredControl]) -> list[dict[str, Any]]:
        """Compare the pipeline's correct trials with each shortcut's. A failed fold gives []."""
        if not shortcuts:
            return []
        split_indices = compared_splits(self.splits)  # the controls ran on these
        predicted = []
        for seed_number in range(self.pipeline.seeds):
            for split_index in split_indices:
                fold_index = seed_number * len(self.splits) + split_index
                prediction = self.outcomes[fold_index].prediction
                if prediction is None:
                    return []
                predicted.append(prediction.predicted)
        truth = self.trials.codes[shortcuts[0].tested_rows]  # the same for every control
        by_seed = np.concatenate(predicted).reshape(self.pipeline.seeds, -1)
        accuracy_per_trial = (by_seed == truth).mean(axis=0)  # over the seeds
        return reliance_rows(self.pipeline, accuracy_per_trial, shortcuts)


def _members_or_whole(outcome: Outcome) -> list[tuple[dict[str, str], Outcome]]:
    """List an ensemble's members, each with its ``member`` column, or else the outcome itself."""
    members = [({"member": name}, member) for name, member in outcome.members.items()]
    return members or [({}, outcome)]


def _fold_columns(fold: Split) -> dict[str, Any]:
    return {"fold": fold.fold, "split_id": fold.id, **fold.condition}


def _is_in(split: Split, condition: Condition) -> bool:
    return condition.items() <= split.condition.items()


def _published_columns(record: Record, row: TableRow, *, is_best: bool) -> dict[str, Any]:
    """Return the scores that a paper gives for a row of the summary, if they are comparable.

    ``is_best`` says that no other class pair of this pipeline scores higher.
    """
    experiment = record.experiment
    published = experiment.published
    if published is None or record.simulated or experiment.shuffle_labels:
        return {}
    if published.dataset.lower() != experiment.tested_dataset.name.lower():
        return {}
    if published.evaluation not in (None, experiment.evaluation.name):
        return {}
    published_scores = dict(published.figures.get(row["pipeline"], {}))
    class_pair = published_scores.pop("classes", None)
    # A paper reports on all rows (None), on one class pair, or on its best class pair.
    if class_pair in (None, row.get("classes")) or (class_pair == "best" and is_best):
        return {f"published_{name}": value for name, value in published_scores.items()}
    return {}
