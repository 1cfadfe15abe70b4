"""Chooses the figures that an experiment's tables allow, and draws them as files.

A figure of all the pipelines is named ``<kind>``, and one of a single pipeline
``<pipeline>.<kind>``. The report's template places each figure by its kind.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import matplotlib
import pandas as pd

from bciexp.data.electrodes import has_position
from bciexp.engine.pool import Pool
from bciexp.evaluation.conditions import CALIBRATION_TRIALS
from bciexp.evaluation.metrics import chance_of
from bciexp.report.figures import pipelines, scores, trade_offs
from bciexp.report.figures.canvas import Drawing, as_files, short, with_note
from bciexp.report.pages import analysis_caveats, record_caveats
from bciexp.report.table_files import file_stem
from bciexp.results.analysis import Analysis, DatasetResults
from bciexp.results.headsets import headsets_of
from bciexp.results.studies import StudyResults, winning_shares
from bciexp.results.tables import (
    Tables,
    at_largest_size,
    by_condition,
    condition_name,
    rows_in,
    rows_of,
    without_members,
)
from bciexp.results.traits import by_window_length

Drawings = dict[str, Drawing]
"""Functions that each make a figure, by its file name without its suffix."""

_MOST_PATTERN_FIGURES = 4
_FEWEST_PATTERN_CHANNELS = 4


def figure_files(drawings: Drawings, formats: Sequence[str], pool: Pool | None) -> dict[str, bytes]:
    """Draw the figures' files, in the pool's workers if there is one."""
    names = list(drawings)
    if pool is None:
        contents = dict(enumerate(as_files(drawing, formats) for drawing in drawings.values()))
    else:
        # A spawned worker needs the user's style, but not the backend, which may open windows.
        style = {key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key != "backend"}
        # The pool yields (index, result) pairs in the order in which they finish.
        contents = dict(pool.map(_draw_in_worker, (drawings, formats, style), names))
    return {f"{name}.{end}": contents[i][end] for i, name in enumerate(names) for end in formats}


def _draw_in_worker(context: tuple[Drawings, Sequence[str], Any], name: str) -> dict[str, bytes]:
    drawings, formats, style = context
    with matplotlib.rc_context(style):
        return as_files(drawings[name], formats)


def drawings_of(results: DatasetResults | Analysis | StudyResults) -> Drawings:
    """Choose the figures of one dataset, of all datasets together, or of `bciexp tune`."""
    if isinstance(results, DatasetResults):
        return _dataset_drawings(results)
    return _overall_drawings(results) if isinstance(results, Analysis) else _study_drawings(results)


def _dataset_drawings(dataset: DatasetResults) -> Drawings:
    caveats = record_caveats(dataset.record)
    # Most figures are of one condition, such as {"calibration_trials": 20}. Usually there is none.
    condition = short(condition_name(dataset.compared_condition))
    drawings = _noted(
        _score_drawings(dataset), f"at {condition}{caveats}" if condition else caveats
    )
    others = _pipeline_drawings(dataset)
    if len(dataset.comparison.scores) and "n_harmed" in dataset.tables.summary:
        curves = partial(trade_offs.calibration_curves, dataset.comparison, dataset.tables.summary)
        others = {"calibration": curves, **others}
    return drawings | _noted(others, caveats)


def _overall_drawings(analysis: Analysis) -> Drawings:
    if not analysis.has_several_datasets or len(analysis.across.ranked) < 2:
        return {}
    ranks = partial(scores.mean_ranks, analysis.across)
    forest = partial(scores.forest, analysis.across)
    return _noted({"ranks": ranks, "forest": forest}, analysis_caveats(analysis))


def _study_drawings(studies: StudyResults) -> Drawings:
    drawings: Drawings = {}
    for pipeline in studies.search["pipeline"].unique():
        search = rows_of(studies.search, pipeline)
        by_kind = _search_drawings(pipeline, search, studies.tuning.objectives)
        by_kind |= _choice_drawings(studies, pipeline, "share of studies")
        drawings |= _named_after(pipeline, by_kind)
    return _noted(drawings, record_caveats(studies.record))


def _noted(drawings: Drawings, note: str) -> Drawings:
    return {name: partial(with_note, drawing, note) for name, drawing in drawings.items()}


def _named_after(owner: str, by_kind: Drawings) -> Drawings:
    return {f"{file_stem(owner)}.{kind}": drawing for kind, drawing in by_kind.items()}


def _score_drawings(dataset: DatasetResults) -> Drawings:
    """Choose the figures that compare the pipelines."""
    record, tables, comparison = dataset.record, dataset.tables, dataset.comparison
    condition = dataset.compared_condition
    drawings: Drawings = {}
    if len(comparison.scores):
        drawings["accuracy"] = partial(scores.ranking, comparison, tables.controls)
        drawings["subjects"] = partial(scores.subject_grid, comparison)
        if len(comparison.pairs):
            drawings["differences"] = partial(scores.leads, comparison)
            drawings["time"] = partial(trade_offs.score_against_time, comparison)
        if "classes" not in tables.scores:  # that column exists only if class pairs were scored
            drawings["confusion"] = partial(scores.confusions, comparison, record.classes)
        if "train_size" in tables.scores:
            curve_rows = rows_in(tables.summary, condition)
            drawings["learning"] = partial(trade_offs.learning_curves, curve_rows)
        specs = record.experiment.pipelines
        if series := by_window_length(dataset.compared_summary, specs, dataset.traits):
            drawings["lengths"] = partial(trade_offs.window_lengths, series)
        if headsets := headsets_of(dataset):
            chance = chance_of(comparison.metric, comparison.guessing)
            drawings["electrodes"] = partial(trade_offs.score_against_electrodes, headsets, chance)
    if len(streams := dataset.stream_summary):
        curves = at_largest_size(rows_in(tables.replay_curve, condition))
        drawings["replay"] = partial(trade_offs.hits_against_false, curves, streams)
    return drawings


def _pipeline_drawings(dataset: DatasetResults) -> Drawings:
    """Choose each pipeline's own figures. The best go first, as pattern figures are limited."""
    means = dataset.tables.summary.groupby("pipeline")[dataset.comparison.metric].mean()
    drawings: Drawings = {}
    shown_patterns: list[pd.DataFrame] = []
    for pipeline in means.sort_values(ascending=False, kind="stable").index:
        by_kind = _drawings_of_pipeline(dataset, pipeline)
        by_kind |= _drawings_of_members(dataset, pipeline)
        patterns = _drawable_patterns(rows_of(dataset.tables.patterns, pipeline))
        # Pipelines that differ only after their CSP step share their patterns.
        is_new = patterns is not None and not any(map(patterns.equals, shown_patterns))
        if is_new and len(shown_patterns) < _MOST_PATTERN_FIGURES:
            shown_patterns.append(patterns)
            by_kind["patterns"] = partial(pipelines.pattern_maps, pipeline, patterns)
        drawings |= _named_after(pipeline, by_kind)
    return drawings


def _drawings_of_pipeline(dataset: DatasetResults, pipeline: str) -> Drawings:
    tables = dataset.tables
    drawings: Drawings = {}
    if len(search := without_members(rows_of(tables.search, pipeline))):
        metric = _searched_metric(dataset, pipeline)
        summary = rows_of(tables.summary, pipeline)
        if CALIBRATION_TRIALS in summary:  # a search is scored without calibration trials
            summary = rows_in(summary, {CALIBRATION_TRIALS: 0})
        drawings |= _search_drawings(pipeline, search, (metric,), held_out=summary[metric].mean())
    drawings |= _choice_drawings(tables, pipeline, "share of folds")
    if len(curves := without_members(rows_of(tables.curves, pipeline))):
        drawings["loss"] = partial(pipelines.losses, pipeline, curves)
    if len(occlusion := rows_of(tables.occlusion, pipeline)):
        drawings["occlusion"] = partial(pipelines.occlusion_map, pipeline, occlusion)
    if len(decisions := rows_of(tables.timeline, pipeline)):
        # Of several conditions, such as class pairs, only the last is drawn.
        condition, rows = by_condition(decisions, dataset.conditions)[-1]
        suffix = f", {short(condition_name(condition))}" if condition else ""
        drawings["timeline"] = partial(pipelines.timeline, rows, pipeline + suffix)
    return drawings


def _drawings_of_members(dataset: DatasetResults, ensemble: str) -> Drawings:
    """Choose the figures of those members of an ensemble that are not also scored alone."""
    scored_alone = set(dataset.tables.summary["pipeline"])

    def by_member(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
        groups = rows_of(table, ensemble).groupby("member", sort=False) if "member" in table else ()
        return [(member, rows) for member, rows in groups if member and member not in scored_alone]

    drawings: Drawings = {}
    for member, search in by_member(dataset.tables.search):
        metric = _searched_metric(dataset, ensemble)
        by_kind = _search_drawings(member, search, (metric,))
        drawings |= _named_after(member, by_kind)
    for member, curves in by_member(dataset.tables.curves):
        drawing = partial(pipelines.losses, member, curves)
        drawings |= _named_after(member, {"loss": drawing})
    return drawings


def _searched_metric(dataset: DatasetResults, pipeline: str) -> str:
    tuning = dataset.record.experiment_of(pipeline).tuning
    return tuning.metric if tuning else "accuracy"


def _search_drawings(
    title: str, search: pd.DataFrame, objectives: tuple[str, ...], held_out: float = math.nan
) -> Drawings:
    """Choose a search's figures. ``held_out`` is the pipeline's test score, if known."""
    trials = search[search["state"] == "complete"]
    if trials.empty:
        return {}
    history = partial(pipelines.search_history, title, trials, objectives[0], held_out)
    pareto = partial(pipelines.pareto_front, title, trials, objectives)
    return {"history": history, "pareto": pareto} if len(objectives) > 1 else {"history": history}


def _choice_drawings(tables: Tables | StudyResults, pipeline: str, share_label: str) -> Drawings:
    """Choose the figures of what won, of the params that mattered, and of the chosen channels."""
    drawings: Drawings = {}
    candidates = without_members(rows_of(tables.candidates, pipeline))
    if len(candidates) and (shares := winning_shares(candidates)):
        drawings["won"] = partial(pipelines.what_won, pipeline, shares)
    if len(importance := rows_of(tables.importance, pipeline)):
        drawings["importance"] = partial(pipelines.param_importance, pipeline, importance)
    if len(channels := rows_of(tables.channels, pipeline)):
        drawings["channels"] = partial(pipelines.channel_shares, pipeline, channels, share_label)
    return drawings


def _drawable_patterns(rows: pd.DataFrame) -> pd.DataFrame | None:
    """Return one pipeline's patterns as channels by filters, if they can be mapped."""
    if len(rows) < _FEWEST_PATTERN_CHANNELS or not all(map(has_position, rows["channel"])):
        return None
    patterns = rows.set_index("channel").filter(like="pattern_").dropna(axis=1)
    names = rows.iloc[0].dropna()  # older results have no names
    numbers = range(1, patterns.shape[1] + 1)
    return patterns.set_axis([names.get(f"source_{n}", f"filter {n}") for n in numbers], axis=1)
