"""From each pipeline's outcome on each fold to the results of one dataset.

`tabulate_folds` assembles the tables and the warnings of an experiment that has just run. A *fold*
is a train/test split with one random seed. A *condition*, such as ``{"train_size": 20}``, groups
the folds whose scores are averaged, and gets its own row of the summary.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, cast

import numpy as np
import pandas as pd

from bciexp.engine.outcome import Outcome
from bciexp.evaluation.conditions import compared_splits
from bciexp.evaluation.splits import Split, detailed_fold, repeated
from bciexp.findings import Finding
from bciexp.paradigms.paradigm import Paradigm
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.measurements import LATENCIES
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
from bciexp.results.studies import (
    candidate_table,
    channel_table,
    importance_table,
    outcome_findings,
    search_table,
)
from bciexp.results.tables import (
    REPLAY_TABLES,
    Condition,
    TableRow,
    Tables,
    by_condition,
    occlusion_table,
    reliance_table,
    stacked,
    with_shuffled_column,
)
from bciexp.results.training_curves import recorded_epochs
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
    controls : for each control, its scores or why it was skipped
    findings : the warnings from the checks before the folds ran
    """
    most_seeds = max(pipeline.seeds for pipeline in pipelines)
    folds = _seeded_folds(splits, most_seeds, record.experiment.seed)
    control_table = tabulate_controls(trials, controls, record.experiment.metric)
    # A control that is above chance is a *shortcut*. The table `reliance` tests who exploits it.
    above_chance = control_table["control"][control_table["above_chance"]]
    shortcuts = [cast(ScoredControl, controls[name]) for name in above_chance]

    parts = defaultdict(list)  # such as {"scores": [the first pipeline's table, the second's]}
    summary, reliance, prediction_parts = [], [], []
    findings = [*findings, *skip_findings(record.skipped)]
    tracebacks = {}
    for pipeline, fold_outcomes in zip(pipelines, outcomes, strict=True):
        name = pipeline.name
        pipeline_folds = folds[: len(splits) * pipeline.seeds]
        scored = _ScoredPipeline(
            record, trials, paradigm, pipeline, splits, pipeline_folds, fold_outcomes
        )
        pipeline_tables, summary_rows = scored.tabulate()
        for table_name, table in pipeline_tables.items():
            parts[table_name].append(table)
        summary += summary_rows
        reliance += scored.reliance_rows(shortcuts)
        prediction_parts.append(prediction_tables(name, trials, pipeline_folds, fold_outcomes))
        findings += outcome_findings(name, fold_outcomes, unit="folds")
        if failed := [outcome for outcome in fold_outcomes if outcome.error]:
            tracebacks[name] = failed[0].traceback

    tables = {name: stacked(parts[name]) for name in parts}
    tables["summary"] = pd.DataFrame(summary)
    tables["controls"] = control_table
    tables["reliance"] = reliance_table(reliance)
    mark_shuffling = partial(with_shuffled_column, shuffled=record.experiment.shuffle_labels)
    return DatasetResults(
        record=record,
        tables=Tables(**{name: mark_shuffling(table) for name, table in tables.items()}),
        predictions=Predictions(map(mark_shuffling, chain(*prediction_parts)), record.conditions),
        findings=[*findings, *shortcut_findings(control_table, tables["reliance"])],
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


@dataclass(frozen=True, eq=False)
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

    @property
    def _latencies_and_patterns(self) -> Mapping[str, Any]:
        """The latencies and the scalp patterns. To save time, only one fold measures them."""
        return self.outcomes[detailed_fold(self.splits)].details or {}

    def tabulate(self) -> tuple[dict[str, pd.DataFrame], list[dict[str, Any]]]:
        """Return the pipeline's tables by name, and its row of the summary for each condition."""
        scores = score_table(self.name, self.trials, self.folds, self.outcomes)
        predictions = [outcome.prediction for outcome in self.outcomes if outcome.prediction]
        channel_choices = [prediction.channels for prediction in predictions]
        search, candidates, importance = self._search_tables()
        tables = {
            "scores": scores,
            "curves": self._curve_table(),
            "search": search,
            "candidates": candidates,
            "importance": importance,
            "channels": channel_table(self.name, self.trials, channel_choices),
            "occlusion": self._occlusion_table(),
            "patterns": self._pattern_table(),
        }
        summary_rows, replay_tables = [], []  # both have an item for each condition
        for condition, condition_scores in by_condition(scores, self.record.conditions):
            summary_rows.append(self._summary_row(condition, condition_scores))
            replay_tables.append(self._replay_tables(condition, condition_scores))
        # The most accurate condition, preferring those without failed folds.
        best = max(summary_rows, key=lambda row: (not row["n_failed"], row["accuracy"]))
        for row, by_name in zip(summary_rows, replay_tables, strict=True):
            row |= _published_columns(self.record, row, is_best=row is best)
            row |= stream_summary_columns(by_name.get("replay", pd.DataFrame()))
        for name in REPLAY_TABLES:
            tables[name] = stacked([by_name[name] for by_name in replay_tables if by_name])
        return tables, summary_rows

    def _curve_table(self) -> pd.DataFrame:
        """Make a row for each epoch at which a network was checked, in each fold."""
        rows = []
        for fold, fold_outcome in zip(self.folds, self.outcomes, strict=True):
            for member_column, outcome in _members_and_whole(fold_outcome):
                id_columns = {"pipeline": self.name, **member_column, **_fold_columns(fold)}
                curves = {name: curve for name, curve in outcome.curves.items() if name != "epoch"}
                for epoch, *values in zip(
                    recorded_epochs(outcome.curves), *curves.values(), strict=True
                ):
                    measured = dict(zip(curves, values, strict=True))
                    rows.append(id_columns | {"epoch": epoch} | measured)
        return pd.DataFrame(rows, columns=None if rows else ["pipeline"])

    def _search_tables(self) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """Make the rows of ``search``, ``candidates`` and ``importance`` of each fold's study."""
        search_tables, candidate_tables = [], []
        # An ensemble's member prefixes its hyperparameters with its name.
        studies_by_prefix: dict[str, list[History]] = defaultdict(list)
        # Later seeds reuse the first seed's studies, so zip stops after the first seed's outcomes.
        for split, fold_outcome in zip(self.splits, self.outcomes, strict=False):
            for member_column, outcome in _members_and_whole(fold_outcome):
                prefix = f"{member_column['member']}: " if member_column else ""
                if not outcome.search:
                    continue
                studies_by_prefix[prefix].append(outcome.search)
                subjects = [str(subject) for subject, _ in self.trials.by_subject(split.test)]
                id_columns = {
                    "pipeline": self.name,
                    **member_column,
                    "subject": " ".join(subjects),
                    **_fold_columns(split),
                    "simulated": self.record.simulated,
                }
                search_tables.append(search_table(outcome.search, id_columns))
                candidate_tables.append(candidate_table(outcome.search, id_columns))
        importance_tables = [
            importance_table(self.name, studies, prefix)
            for prefix, studies in studies_by_prefix.items()
        ]
        return stacked(search_tables), stacked(candidate_tables), stacked(importance_tables)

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
        if not rows:
            return table
        keys = ["pipeline", "channel", "start_s", "end_s"]
        return table.groupby(keys, sort=False, dropna=False, as_index=False).mean()

    def _pattern_table(self) -> pd.DataFrame:
        by_channel = self._latencies_and_patterns.get("patterns", {})
        weights = pd.DataFrame(list(by_channel.values()))
        weights = weights.rename(columns=lambda index: f"pattern_{index + 1}")
        names = enumerate(self._latencies_and_patterns.get("sources", ()), 1)
        table = pd.DataFrame({"pipeline": self.name, "channel": list(by_channel)}).join(weights)
        return table.assign(**{f"source_{number}": name for number, name in names})

    def _summary_row(self, condition: Condition, scores: pd.DataFrame) -> dict[str, Any]:
        pipeline, trials = self.pipeline, self.trials
        splits = [split for split in self.splits if _is_in(split, condition)]
        chance = chance_accuracy(trials, splits)
        predictions = [outcome.prediction for outcome in self.outcomes if outcome.prediction]
        # Whether a check at run time found that a prediction depends on other test trials.
        probed = any(prediction.uses_other_trials for prediction in predictions)
        return {
            **summary_row(scores, condition, chance, self._selection_seconds),
            **transfer_columns(scores, self.record.experiment.metric),
            "chance": chance,
            "majority": majority_accuracy(trials, splits),
            **{name: self._latencies_and_patterns.get(name, math.nan) for name in LATENCIES},
            "uses_unlabelled_test": unlabelled_use(pipeline, probed=probed) != "none",
            "simulated": self.record.simulated,
            "target_use": target_use(pipeline, trials, splits, probed=probed),
            # If a user's condition has the name of a trait, such as `band`, the condition wins.
            **{name: value for name, value in self._traits.items() if name not in condition},
        }

    @cached_property
    def _traits(self) -> dict[str, Any]:
        traits = traits_of(self.record, self.name)
        predictions = filter(None, (outcome.prediction for outcome in self.outcomes))
        has_drawn = any(prediction.has_drawn for prediction in predictions)
        return traits | {"depends_on_seed": has_drawn or depends_on_seed(self.pipeline)}

    @cached_property
    def _selection_seconds(self) -> float:
        """The seconds per selection for the information transfer rate, or 0 if none."""
        lead_s = self.trials.dataset.lead_s  # how long before its cue a stimulus may begin
        spans = [variant.span for variant in self.pipeline.variants()]
        return max(
            self.paradigm.selection_s((start + lead_s, end + lead_s)) or 0 for start, end in spans
        )

    def _replay_tables(self, condition: Condition, scores: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Make one condition's `REPLAY_TABLES` by name, or {} if one of its folds has no replay."""
        replays = []
        for fold, outcome in zip(self.folds, self.outcomes, strict=True):
            if _is_in(fold, condition):
                if not outcome.replay:
                    return {}
                replays.append(outcome.replay)
        by_subject = stream_score_table(replays)
        by_subject["accuracy"] = by_subject["subject"].map(subject_means(scores)["accuracy"])
        by_subject["simulated"] = list(map(self.trials.is_simulated, by_subject["subject"]))
        tables = {
            "replay": by_subject,
            "replay_curve": threshold_curve_table(replays),
            "timeline": timeline_table(replays[0]),
        }
        id_columns = {"dataset": self.trials.dataset.name, "pipeline": self.name, **condition}
        return {
            name: pd.DataFrame(id_columns, table.index).join(table).reset_index(drop=True)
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


def _members_and_whole(outcome: Outcome) -> list[tuple[dict[str, str], Outcome]]:
    """List an ensemble's members, each with its ``member`` column, and then the outcome itself."""
    members = [({"member": name}, member) for name, member in outcome.members.items()]
    return [*members, ({}, outcome)]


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
