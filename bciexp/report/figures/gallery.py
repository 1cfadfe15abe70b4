"""Chooses the figures that an experiment's tables allow, and draws them as SVG files.

A figure of all the pipelines is named ``<kind>.svg``, and one of a single pipeline
``<pipeline>.<kind>.svg``. The report's template places each figure by its kind.
"""

import math
from functools import partial
from typing import Any

import matplotlib
import pandas as pd

from bciexp.data.electrodes import has_position
from bciexp.engine.pool import Pool
from bciexp.evaluation.conditions import CALIBRATION_TRIALS
from bciexp.evaluation.metrics import chance_of
from bciexp.report.figures import pipelines, scores, trade_offs
from bciexp.report.figures.canvas import Drawing, as_svg, short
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
"""Functions that each make a figure, by its file name without ``.svg``."""

_MOST_PATTERN_FIGURES = 4
_FEWEST_PATTERN_CHANNELS = 4


def dataset_figures(dataset: DatasetResults, pool: Pool | None = None) -> dict[str, bytes]:
    """Draw one dataset's figures, in the pool's workers if there is one."""
    drawings = _score_drawings(dataset) | _pipeline_drawings(dataset)
    if pool is None:
        return _drawn(drawings)
    # A spawned worker needs the user's style, but not the user's backend, which may open windows.
    style = {key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key != "backend"}
    # The pool yields (index, result) pairs in the order in which they finish.
    svg_by_index = dict(pool.map(_draw_in_worker, (drawings, style), list(drawings)))
    return {f"{name}.svg": svg_by_index[index] for index, name in enumerate(drawings)}


def _draw_in_worker(drawings_and_style: tuple[Drawings, dict[Any, Any]], name: str) -> bytes:
    drawings, style = drawings_and_style
    with matplotlib.rc_context(style):
        return as_svg(drawings[name])


def overall_figures(analysis: Analysis) -> dict[str, bytes]:
    """Draw the figures over several datasets. A single ranked pipeline gets none."""
    if len(analysis.across.ranked) < 2:
        return {}
    caveats = analysis_caveats(analysis).lower()
    ranks = partial(scores.mean_ranks, analysis.across, caveats)
    forest = partial(scores.forest, analysis.across, caveats)
    return _drawn({"ranks": ranks, "forest": forest})


def study_figures(studies: StudyResults) -> dict[str, bytes]:
    """Draw the figures of `bciexp tune`."""
    drawings: Drawings = {}
    for pipeline in studies.search["pipeline"].unique():
        title = short(pipeline) + record_caveats(studies.record).lower()
        search = rows_of(studies.search, pipeline)
        by_kind = _search_drawings(title, search, studies.tuning.objectives)
        by_kind |= _choice_drawings(title, studies, pipeline, "share of studies")
        drawings |= _named_after(pipeline, by_kind)
    return _drawn(drawings)


def _drawn(drawings: Drawings) -> dict[str, bytes]:
    return {f"{name}.svg": as_svg(drawing) for name, drawing in drawings.items()}


def _named_after(owner: str, by_kind: Drawings) -> Drawings:
    return {f"{file_stem(owner)}.{kind}": drawing for kind, drawing in by_kind.items()}


def _score_drawings(dataset: DatasetResults) -> Drawings:
    """Choose the figures that compare the pipelines."""
    record, tables, comparison = dataset.record, dataset.tables, dataset.comparison
    condition = dataset.compared_condition  # such as {"calibration_trials": 20}; usually empty
    caveats = record_caveats(record).lower()
    suffix = f" at {short(condition_name(condition))}{caveats}" if condition else caveats
    drawings: Drawings = {}
    if len(comparison.scores):
        drawings["accuracy"] = partial(scores.ranking, comparison, tables.controls, suffix)
        drawings["subjects"] = partial(scores.subject_grid, comparison, suffix)
        if len(comparison.pairs):
            drawings["differences"] = partial(scores.leads, comparison, suffix)
            drawings["time"] = partial(trade_offs.score_against_time, comparison, suffix)
        if "classes" not in tables.scores:  # that column exists only if class pairs were scored
            drawings["confusion"] = partial(scores.confusions, comparison, record.classes, suffix)
        if "train_size" in tables.scores:
            curve_rows = rows_in(tables.summary, condition)
            drawings["learning"] = partial(trade_offs.learning_curves, curve_rows, suffix)
        if "n_harmed" in tables.summary:  # a column of the calibration evaluation alone
            drawings["calibration"] = partial(
                trade_offs.calibration_curves, comparison, tables.summary, caveats
            )
        specs = record.experiment.pipelines
        if series := by_window_length(dataset.compared_summary, specs, dataset.traits):
            drawings["lengths"] = partial(trade_offs.window_lengths, series, suffix)
        if headsets := headsets_of(dataset):
            chance = chance_of(comparison.metric, comparison.guessing)
            drawings["electrodes"] = partial(
                trade_offs.score_against_electrodes, headsets, chance, suffix
            )
    if len(streams := dataset.stream_summary):
        curves = at_largest_size(rows_in(tables.replay_curve, condition))
        drawings["replay"] = partial(trade_offs.hits_against_false, curves, streams, caveats)
    return drawings


def _pipeline_drawings(dataset: DatasetResults) -> Drawings:
    """Choose each pipeline's own figures. The best go first, as pattern figures are limited."""
    means = dataset.tables.summary.groupby("pipeline")[dataset.comparison.metric].mean()
    drawings: Drawings = {}
    shown_patterns: list[pd.DataFrame] = []
    for pipeline in means.sort_values(ascending=False, kind="stable").index:
        title = short(pipeline) + record_caveats(dataset.record).lower()
        by_kind = _drawings_of_pipeline(dataset, pipeline, title)
        by_kind |= _drawings_of_members(dataset, pipeline)
        patterns = _drawable_patterns(rows_of(dataset.tables.patterns, pipeline))
        # Pipelines that differ only after their CSP step share their patterns.
        is_new = patterns is not None and not any(map(patterns.equals, shown_patterns))
        if is_new and len(shown_patterns) < _MOST_PATTERN_FIGURES:
            shown_patterns.append(patterns)
            by_kind["patterns"] = partial(pipelines.pattern_maps, title, patterns)
        drawings |= _named_after(pipeline, by_kind)
    return drawings


def _drawings_of_pipeline(dataset: DatasetResults, pipeline: str, title: str) -> Drawings:
    tables = dataset.tables
    drawings: Drawings = {}
    if len(search := without_members(rows_of(tables.search, pipeline))):
        metric = _searched_metric(dataset, pipeline)
        summary = rows_of(tables.summary, pipeline)
        if CALIBRATION_TRIALS in summary:  # a search is scored without calibration trials
            summary = rows_in(summary, {CALIBRATION_TRIALS: 0})
        drawings |= _search_drawings(title, search, (metric,), held_out=summary[metric].mean())
    drawings |= _choice_drawings(title, tables, pipeline, "share of folds")
    if len(curves := without_members(rows_of(tables.curves, pipeline))):
        drawings["loss"] = partial(pipelines.losses, title, curves)
    if len(occlusion := rows_of(tables.occlusion, pipeline)):
        drawings["occlusion"] = partial(pipelines.occlusion_map, title, occlusion)
    if len(decisions := rows_of(tables.timeline, pipeline)):
        # Of several conditions, such as class pairs, only the last is drawn.
        condition, rows = by_condition(decisions, dataset.conditions)[-1]
        suffix = f", {short(condition_name(condition))}" if condition else ""
        drawings["timeline"] = partial(pipelines.timeline, rows, title + suffix)
    return drawings


def _drawings_of_members(dataset: DatasetResults, ensemble: str) -> Drawings:
    """Choose the figures of those members of an ensemble that are not also scored alone."""
    caveats = record_caveats(dataset.record).lower()
    scored_alone = set(dataset.tables.summary["pipeline"])

    def by_member(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
        groups = rows_of(table, ensemble).groupby("member", sort=False) if "member" in table else ()
        return [(member, rows) for member, rows in groups if member and member not in scored_alone]

    drawings: Drawings = {}
    for member, search in by_member(dataset.tables.search):
        metric = _searched_metric(dataset, ensemble)
        by_kind = _search_drawings(short(member) + caveats, search, (metric,))
        drawings |= _named_after(member, by_kind)
    for member, curves in by_member(dataset.tables.curves):
        drawing = partial(pipelines.losses, short(member) + caveats, curves)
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


def _choice_drawings(
    title: str, tables: Tables | StudyResults, pipeline: str, share_label: str
) -> Drawings:
    """Choose the figures of what won, of the params that mattered, and of the chosen channels."""
    drawings: Drawings = {}
    candidates = without_members(rows_of(tables.candidates, pipeline))
    if len(candidates) and (shares := winning_shares(candidates)):
        drawings["won"] = partial(pipelines.what_won, title, shares)
    if len(importance := rows_of(tables.importance, pipeline)):
        drawings["importance"] = partial(pipelines.param_importance, title, importance)
    if len(channels := rows_of(tables.channels, pipeline)):
        drawings["channels"] = partial(pipelines.channel_shares, title, channels, share_label)
    return drawings


def _drawable_patterns(rows: pd.DataFrame) -> pd.DataFrame | None:
    """Return one pipeline's patterns as channels by filters, if they can be mapped."""
    if len(rows) < _FEWEST_PATTERN_CHANNELS or not all(map(has_position, rows["channel"])):
        return None
    return rows.set_index("channel").filter(like="pattern_").dropna(axis=1)
