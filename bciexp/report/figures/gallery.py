"""Chooses the figures that an experiment's tables allow, and draws them as SVG files.

A figure of all the pipelines is named ``<kind>.svg``, and one of a single pipeline
``<pipeline>.<kind>.svg``. The report's template places each figure by its kind.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import matplotlib
import pandas as pd

from bciexp.data.electrodes import has_position
from bciexp.engine.pool import Pool
from bciexp.evaluation.conditions import CALIBRATION_TRIALS
from bciexp.report.figures import pipelines, scores, trade_offs
from bciexp.report.figures.canvas import Drawing, as_svg, short
from bciexp.report.pages import analysis_caveats, record_caveats
from bciexp.report.table_files import file_stem
from bciexp.results.analysis import Analysis, DatasetResults
from bciexp.results.likeness import by_window_length
from bciexp.results.studies import StudyResults
from bciexp.results.tables import at_largest_size, by_condition, condition_name, rows_in, rows_of

Drawings = dict[str, Drawing]
"""Functions that each make a figure, by its file name without ``.svg``."""

_MOST_PATTERN_FIGURES = 4
_FEWEST_PATTERN_CHANNELS = 4


def dataset_figures(dataset: DatasetResults, pool: Pool | None = None) -> dict[str, bytes]:
    """Draw one dataset's figures, in the pool's workers if there is one."""
    drawings = _score_drawings(dataset) | _pipeline_drawings(dataset)
    if pool is None:
        return _drawn(drawings)
    # A worker needs the user's style, but not the user's backend, which may open windows.
    style = {key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key != "backend"}
    names = list(drawings)
    # The pool yields (index, result) pairs in the order in which they finish.
    svg_by_index = dict(pool.map(_WorkerDrawings.draw, _WorkerDrawings(drawings, style), names))
    return {f"{name}.svg": svg_by_index[index] for index, name in enumerate(names)}


def overall_figures(analysis: Analysis) -> dict[str, bytes]:
    """Draw the figures over several datasets. A single ranked pipeline gets none."""
    across = analysis.across
    title_suffix = analysis_caveats(analysis).lower()  # warns of simulated data or shuffled labels
    if len(across.ranked) < 2:
        return {}
    ranks = partial(scores.mean_ranks, across, title_suffix)
    forest = partial(scores.forest, across, title_suffix)
    return _drawn({"ranks": ranks, "forest": forest})


def study_figures(studies: StudyResults) -> dict[str, bytes]:
    """Draw the figures of `bciexp tune`."""
    drawings: Drawings = {}
    for pipeline in studies.search["pipeline"].unique():
        title = short(pipeline) + record_caveats(studies.record).lower()
        by_kind = {
            **_search_drawings(title, rows_of(studies.search, pipeline), studies.tuning.objectives),
            **_importance_drawings(title, rows_of(studies.importance, pipeline)),
            **_channel_drawings(title, rows_of(studies.channels, pipeline), "share of studies"),
        }
        drawings |= _named_after(pipeline, by_kind)
    return _drawn(drawings)


def _drawn(drawings: Drawings) -> dict[str, bytes]:
    return {f"{name}.svg": as_svg(drawing) for name, drawing in drawings.items()}


@dataclass(frozen=True)
class _WorkerDrawings:
    """The drawings for a worker, with the user's rcParams, which a spawned process lacks."""

    drawings: Drawings
    style: dict[Any, Any]

    def draw(self, name: str) -> bytes:
        with matplotlib.rc_context(self.style):
            return as_svg(self.drawings[name])


def _named_after(owner: str, by_kind: Drawings) -> Drawings:
    """Put a pipeline's or member's name in front of each figure's kind."""
    return {f"{file_stem(owner)}.{kind}": drawing for kind, drawing in by_kind.items()}


def _score_drawings(dataset: DatasetResults) -> Drawings:
    """Choose the figures that compare the pipelines."""
    record, tables, comparison = dataset.record, dataset.tables, dataset.comparison
    condition = dataset.compared_condition  # such as {"calibration_trials": 20}; usually empty
    title_suffix = record_caveats(record).lower()
    condition_suffix = (
        f" at {short(condition_name(condition))}{title_suffix}" if condition else title_suffix
    )
    drawings: Drawings = {}
    if len(comparison.scores):
        drawings["accuracy"] = partial(
            scores.ranking, comparison, tables.controls, condition_suffix
        )
        drawings["subjects"] = partial(scores.subject_grid, comparison, condition_suffix)
        if len(comparison.pairs):
            drawings["differences"] = partial(scores.leads, comparison, condition_suffix)
            drawings["time"] = partial(trade_offs.score_against_time, comparison, condition_suffix)
        if "classes" not in tables.scores:  # that column exists only if class pairs were scored
            drawings["confusion"] = partial(
                scores.confusions, comparison, record.classes, condition_suffix
            )
        if "train_size" in tables.scores:
            curve_rows = rows_in(tables.summary, condition)
            drawings["learning"] = partial(trade_offs.learning_curves, curve_rows, condition_suffix)
        has_calibration = "n_harmed" in tables.summary  # a column of that evaluation alone
        if has_calibration:
            best_first = list(comparison.units.columns)  # the pipelines' names
            drawings["calibration"] = partial(
                trade_offs.calibration_curves,
                tables.summary,
                best_first,
                comparison.metric,
                title_suffix,
            )
        specs = record.experiment.pipelines
        # Each series is a group of pipelines that differ only in their window's length.
        if series := by_window_length(dataset.compared_summary, specs, dataset.traits):
            drawings["lengths"] = partial(trade_offs.window_lengths, series, condition_suffix)
    if len(dataset.stream_summary):  # some pipelines were replayed as a live stream
        curves = at_largest_size(rows_in(tables.replay_curve, condition))
        drawings["replay"] = partial(
            trade_offs.hits_against_false, curves, dataset.stream_summary, title_suffix
        )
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
            by_kind["patterns"] = partial(
                pipelines.pattern_maps, f"{title}: CSP patterns", patterns
            )
        drawings |= _named_after(pipeline, by_kind)
    return drawings


def _drawings_of_pipeline(dataset: DatasetResults, pipeline: str, title: str) -> Drawings:
    tables = dataset.tables
    drawings: Drawings = {}
    search = _without_members(rows_of(tables.search, pipeline))
    if len(search):
        metric = _searched_metric(dataset, pipeline)
        summary = rows_of(tables.summary, pipeline)
        if CALIBRATION_TRIALS in summary:  # a search is scored without calibration trials
            summary = rows_in(summary, {CALIBRATION_TRIALS: 0})
        drawings |= _search_drawings(
            title, search, (metric,), held_out_score=summary[metric].mean()
        )
    drawings |= _importance_drawings(title, rows_of(tables.importance, pipeline))
    drawings |= _channel_drawings(title, rows_of(tables.channels, pipeline), "share of folds")
    curves = _without_members(rows_of(tables.curves, pipeline))
    if len(curves):
        drawings["loss"] = partial(pipelines.losses, title, curves)
    occlusion = rows_of(tables.occlusion, pipeline)
    if len(occlusion):
        drawings["occlusion"] = partial(pipelines.occlusion_map, title, occlusion)
    decisions = rows_of(tables.timeline, pipeline)
    if len(decisions):
        # Of several conditions, such as class pairs, only the last is drawn.
        condition, rows = by_condition(decisions, dataset.conditions)[-1]
        suffix = f", {short(condition_name(condition))}" if condition else ""
        drawings["timeline"] = partial(pipelines.timeline, rows, title + suffix)
    return drawings


def _drawings_of_members(dataset: DatasetResults, ensemble: str) -> Drawings:
    """Choose the figures of those members of an ensemble that are not also scored alone."""
    title_suffix = record_caveats(dataset.record).lower()
    drawings: Drawings = {}
    for member, search in _rows_by_member(dataset, dataset.tables.search, ensemble).items():
        metric = _searched_metric(dataset, ensemble)
        drawings |= _named_after(
            member, _search_drawings(short(member) + title_suffix, search, (metric,))
        )
    for member, curves in _rows_by_member(dataset, dataset.tables.curves, ensemble).items():
        drawing = partial(pipelines.losses, short(member) + title_suffix, curves)
        drawings |= _named_after(member, {"loss": drawing})
    return drawings


def _rows_by_member(
    dataset: DatasetResults, table: pd.DataFrame, ensemble: str
) -> dict[str, pd.DataFrame]:
    """Group an ensemble's rows by member, without the members that are also scored alone."""
    if "member" not in table:
        return {}
    scored_alone = set(dataset.tables.summary["pipeline"])
    groups = rows_of(table, ensemble).groupby("member", sort=False)
    return {member: rows for member, rows in groups if member and member not in scored_alone}


def _without_members(rows: pd.DataFrame) -> pd.DataFrame:
    """Leave out the rows that belong to an ensemble's members."""
    return rows[rows["member"].fillna("") == ""] if "member" in rows else rows


def _searched_metric(dataset: DatasetResults, pipeline: str) -> str:
    tuning = dataset.record.experiment_of(pipeline).tuning
    return tuning.metric if tuning else "accuracy"


def _search_drawings(
    title: str, search: pd.DataFrame, objectives: tuple[str, ...], held_out_score: float = math.nan
) -> Drawings:
    """Choose a search's figures. ``held_out_score`` is the pipeline's test score, if known."""
    complete = search[search["state"] == "complete"]
    drawings: Drawings = {}
    if len(complete):
        metric = objectives[0]
        drawings["history"] = partial(
            pipelines.search_history, title, complete, metric, held_out_score
        )
    if len(complete) and len(objectives) > 1:
        drawings["pareto"] = partial(pipelines.pareto_front, title, complete, objectives)
    return drawings


def _importance_drawings(title: str, importance: pd.DataFrame) -> Drawings:
    if not len(importance):
        return {}
    return {"importance": partial(pipelines.param_importance, title, importance)}


def _channel_drawings(title: str, channels: pd.DataFrame, axis_label: str) -> Drawings:
    if not len(channels):
        return {}
    shares = channels.set_index("channel")["share"]
    title = f"{title}: the channels chosen"
    return {"channels": partial(pipelines.channel_shares, title, shares, axis_label)}


def _drawable_patterns(rows: pd.DataFrame) -> pd.DataFrame | None:
    """Return one pipeline's patterns as channels by filters, if they can be mapped."""
    if len(rows) < _FEWEST_PATTERN_CHANNELS or not all(map(has_position, rows["channel"])):
        return None
    return rows.set_index("channel").filter(like="pattern_").dropna(axis=1)
