"""From each pipeline's outcome on each split to the result tables."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bciexp.engine.details import LATENCIES
from bciexp.engine.outcome import Outcome
from bciexp.evaluation.calibration import CalibrationSplit
from bciexp.evaluation.conditions import compared_splits
from bciexp.evaluation.splits import Split, detailed_fold, repeated
from bciexp.online.replayed import Replayed
from bciexp.paradigms.paradigm import Paradigm
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline
from bciexp.results import replay
from bciexp.results.calibration import alone_summary, with_alone
from bciexp.results.conditions import by_condition, in_condition
from bciexp.results.controls import ScoredControl, control_table
from bciexp.results.data import REPLAYS, TABLES
from bciexp.results.entries import skip_notes
from bciexp.results.predictions import Predictions
from bciexp.results.published import published_columns
from bciexp.results.reliance import reliance_rows, reliance_table
from bciexp.results.searches import importance_table, nested_search_table, stacked
from bciexp.results.shortcuts import shortcut_notes
from bciexp.results.tables import (
    by_member,
    chance_levels,
    channel_table,
    curve_table,
    occlusion_table,
    pattern_table,
    prediction_tables,
    score_table,
    subject_means,
    summary_row,
    with_shuffled,
)
from bciexp.results.target_use import subject_sides, target_use, unlabelled_use
from bciexp.results.traits import depends_on_seed, traits_of
from bciexp.tuning.history import History


def gather(
    trials: Trials,
    paradigm: Paradigm,
    pipelines: Sequence[Pipeline],
    splits: Sequence[Split],
    outcomes: Sequence[Sequence[Outcome]],
    notes: Sequence[str],
    about: dict[str, Any],
    controls: Mapping[str, ScoredControl | str],
) -> dict[str, Any]:
    """The fields of `ResultTables`.

    ``controls`` has, for each that was asked for, its scores or else why it has none.
    """
    parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
    summary, tracebacks, notes = [], {}, [*notes, *skip_notes(about.get("skipped", {}))]
    folds_of = _folds(pipelines, splits, about["experiment"]["seed"])
    scored_on = list(zip(pipelines, folds_of, outcomes, strict=True))
    for pipeline, folds, own in scored_on:
        for name, table in _tables(pipeline.name, trials, splits, folds, own).items():
            parts[name].append(table)
        scores, streamed = parts["scores"][-1], []
        for condition, rows in by_condition(scores, about["conditions"]):
            inside = set(in_condition(folds, condition))
            replays = [o.replay for s, o in zip(folds, own, strict=True) if s in inside]
            tables = _replay_tables(pipeline.name, trials, condition, rows, replays)
            streamed.append(replay.summary_columns(tables.get("replay", pd.DataFrame())))
            for name, table in tables.items():
                parts[name].append(table)
        rows = _summary(pipeline, trials, paradigm, splits, own, scores, about)
        summary += [row | more for row, more in zip(rows, streamed, strict=True)]
        if failed := [outcome.traceback for outcome in own if outcome.error]:
            tracebacks[pipeline.name] = failed[0]
        notes += outcome_notes(pipeline.name, own, "folds")
    parts["summary"] = [pd.DataFrame(summary)]
    tables = {name: stacked(parts[name]) for name in (*TABLES, *REPLAYS, "occlusion")}
    tables["controls"] = scored = control_table(trials, controls, about["experiment"]["metric"])
    above = [controls[name] for name in scored["control"][scored["above_chance"]]]
    tables["reliance"] = _reliance(pipelines, splits, outcomes, above)
    notes += shortcut_notes(tables["controls"], tables["reliance"])
    tables = {name: with_shuffled(table, about) for name, table in tables.items()}
    each = (part for p, s, o in scored_on for part in prediction_tables(p.name, trials, s, o))
    marked = (with_shuffled(part, about) for part in each)
    tables["predictions"] = Predictions.from_parts(marked, about["conditions"])
    return tables | {"notes": notes, "tracebacks": tracebacks, "about": about}


def _folds(pipelines: Sequence[Pipeline], splits: Sequence[Split], seed: int) -> list[list[Split]]:
    """Each pipeline's splits, once for each of its seeds. If any has several, they name theirs."""
    folds = repeated(splits, most := max(pipeline.seeds for pipeline in pipelines))
    if most > 1:
        folds = [replace(s, condition={**s.condition, "seed": seed + s.repeat}) for s in folds]
    return [folds[: len(splits) * pipeline.seeds] for pipeline in pipelines]


def outcome_notes(name: str, outcomes: Sequence[Outcome], unit: str) -> list[str]:
    """What probes found, the commonest warnings, and failed search trials of studies that won."""
    found = (own.prediction.findings.notes for own in outcomes if own.prediction)
    notes = [f"{name}: {text}" for text in dict.fromkeys(text for own in found for text in own)]
    warned = Counter(message for outcome in outcomes for message in outcome.warnings)
    notes += [
        f"{name}, in {n} of {len(outcomes)} {unit}: {text}" for text, n in warned.most_common(3)
    ]
    tried = [t for o in outcomes if not o.error for search in o.searches for t in search.trials]
    if failed := [trial.error for trial in tried if trial.error]:
        notes.append(
            f"{name}: {len(failed)} of {len(tried)} search trials failed, "
            f"the first with {failed[0]}"
        )
    return notes


def _reliance(
    pipelines: Sequence[Pipeline],
    splits: Sequence[Split],
    outcomes: Sequence[Sequence[Outcome]],
    controls: Sequence[ScoredControl | str],
) -> pd.DataFrame:
    scored, rows = [own for own in controls if isinstance(own, ScoredControl)], []
    for pipeline, own in zip(pipelines, outcomes, strict=True) if scored else ():
        folds = (
            own[n * len(splits) + s] for n in range(pipeline.seeds) for s in compared_splits(splits)
        )
        found = [outcome.prediction for outcome in folds]
        if len(said := [one.predicted for one in found if one]) == len(found):
            truth = scored[0].control.trials.codes[scored[0].tested]
            is_right = (np.concatenate(said).reshape(pipeline.seeds, -1) == truth).mean(axis=0)
            rows += reliance_rows(pipeline, is_right, scored)
    return reliance_table(rows)


def _tables(
    name: str,
    trials: Trials,
    splits: Sequence[Split],
    folds: Sequence[Split],
    outcomes: Sequence[Outcome],
) -> dict[str, pd.DataFrame]:
    """One pipeline's rows. ``folds`` are the splits, once for each of its seeds."""
    once = outcomes[: len(splits)]  # further seeds share the first one's study
    studies: dict[str, list[History]] = defaultdict(list)
    for member, own in (pair for outcome in once for pair in by_member(outcome)):
        studies[f"{member['member']}: " if member else ""] += own.searches
    used = [outcome.prediction.channels for outcome in outcomes if outcome.prediction]
    details = outcomes[detailed_fold(splits)].details or {}
    scores = score_table(name, trials, folds, outcomes)
    if isinstance(splits[0], CalibrationSplit):
        scores = with_alone(scores, trials, folds, outcomes)
    return {
        "scores": scores,
        "curves": curve_table(name, folds, outcomes),
        "search": nested_search_table(name, trials, splits, once),
        "importance": stacked([importance_table(name, own, at) for at, own in studies.items()]),
        "channels": channel_table(name, trials, used),
        "occlusion": occlusion_table(name, outcomes),
        "patterns": pattern_table(name, details.get("patterns", {})),
    }


def _replay_tables(
    name: str,
    trials: Trials,
    condition: Mapping[str, Any],
    scores: pd.DataFrame,
    replays: Sequence[Replayed | None],
) -> dict[str, pd.DataFrame]:
    """One pipeline's rows in one condition. As with a failed fold, a failed replay leaves none."""
    if len(folds := [own for own in replays if own]) < len(replays):
        return {}
    subjects = replay.subject_table(folds)
    subjects["accuracy"] = subjects["subject"].map(subject_means(scores)["accuracy"])
    subjects["simulated"] = list(map(trials.is_simulated, subjects["subject"]))
    tables = subjects, replay.curve_table(folds), replay.timeline_table(folds[0])
    first = {"dataset": trials.dataset.name, "pipeline": name, **condition}
    return {
        title: pd.DataFrame(first, table.index).join(table).reset_index(drop=True)
        for title, table in zip(REPLAYS, tables, strict=True)
    }


def _summary(
    pipeline: Pipeline,
    trials: Trials,
    paradigm: Paradigm,
    splits: Sequence[Split],
    outcomes: Sequence[Outcome],
    scores: pd.DataFrame,
    about: Mapping[str, Any],
) -> list[dict[str, Any]]:
    """One pipeline's row for each condition."""
    details = outcomes[detailed_fold(splits)].details or {}
    probed = (own.prediction.findings.batch_steps for own in outcomes if own.prediction)
    unlabelled = unlabelled_use(pipeline, any(probed))
    lead, spans = trials.dataset.lead_s, (variant.span for variant in pipeline.variants())
    seconds = max(paradigm.selection_s((start + lead, end + lead)) or 0 for start, end in spans)
    traits = traits_of(about["experiment"]["pipelines"][pipeline.name])
    traits["depends_on_seed"] = depends_on_seed(pipeline)
    rows = []
    for condition, own in by_condition(scores, about["conditions"]):
        inside = in_condition(splits, condition)
        chance = chance_levels(trials, inside)
        rows.append(
            summary_row(own, condition, chance["chance"], seconds)
            | alone_summary(own, about["experiment"]["metric"])
            | chance
            | {name: details.get(name, math.nan) for name in LATENCIES}
            | {"uses_unlabelled_test": unlabelled != "none", "simulated": trials.dataset.simulated}
            | {"target_use": target_use(subject_sides(trials, inside), unlabelled)}
            | {name: value for name, value in traits.items() if name not in condition}
        )
    best = max(rows, key=lambda row: (not row["n_failed"], row["accuracy"]))
    return [row | published_columns(about, row, row is best) for row in rows]
