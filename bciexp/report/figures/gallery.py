"""All the figures of an experiment, as SVG files."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import matplotlib
import pandas as pd

from bciexp.data.electrodes import has_position
from bciexp.engine.pool import Pool
from bciexp.evaluation.calibration import CONDITION
from bciexp.evaluation.metrics import METRICS
from bciexp.report.console import marks, own_section
from bciexp.report.figures import scores, streams, trade_offs
from bciexp.report.figures.canvas import Drawing, as_svg, short
from bciexp.report.figures.losses import losses
from bciexp.report.figures.occlusion import occlusion_figure
from bciexp.report.figures.scalp import pattern_maps
from bciexp.report.figures.search import search_figures
from bciexp.report.files import file_stem
from bciexp.results.conditions import by_condition, condition_name, largest, rows_in
from bciexp.results.data import ResultTables, StudyTables
from bciexp.results.lengths import by_length
from bciexp.results.tables import rows_of

_MOST_PATTERNS = 4


def result_figures(results: ResultTables, pool: Pool | None = None) -> dict[str, bytes]:
    """Those of the comparison are ``<kind>.svg``, and a pipeline's are ``<stem>.<kind>.svg``."""
    named = {f"{name}.svg": drawing for name, drawing in _of_results(results)}
    if pool is None:
        return {name: as_svg(drawing) for name, drawing in named.items()}
    # A worker that was not forked lacks the style that a user's program has set.
    style = {key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key != "backend"}
    drawn = dict(pool.map(_drawn, (list(named.values()), style), range(len(named))))
    return {name: drawn[number] for number, name in enumerate(named)}


def _drawn(given: tuple[list[Drawing], dict[Any, Any]], number: int) -> bytes:
    drawings, style = given
    with matplotlib.rc_context(style):
        return as_svg(drawings[number])


def winner_figures(winners: StudyTables) -> dict[str, bytes]:
    objectives = tuple(winners.about["experiment"]["tuning"]["objectives"])
    files: dict[str, bytes] = {}
    for name in winners.search["pipeline"].unique():
        tables = (rows_of(t, name) for t in (winners.search, winners.importance, winners.channels))
        found = search_figures(short(name) + marks(winners.about).lower(), objectives, *tables)
        files |= {f"{file_stem(name)}.{kind}.svg": as_svg(own) for kind, own in found.items()}
    return files


def _of_results(results: ResultTables) -> Iterator[tuple[str, Drawing]]:
    comparison, about, compared = results._comparison, results.about, results._compared
    mark = marks(about).lower()
    if len(comparison.scores):
        mark_at = f" at {short(condition_name(compared))}{mark}" if compared else mark
        yield "accuracy", partial(scores.ranking, comparison, results.controls, mark_at)
        yield "subjects", partial(scores.subjects, comparison, mark_at)
        if len(comparison.pairs):
            yield "differences", partial(scores.differences, comparison, mark_at)
            yield "time", partial(scores.cost, comparison, mark_at)
        if "classes" not in results.scores:
            yield "confusion", partial(scores.confusions, comparison, about["classes"], mark_at)
        if "train_size" in results.scores:
            yield "learning", partial(scores.learning, rows_in(results.summary, compared), mark_at)
        if "n_harmed" in results.summary:
            ranked, metric = list(comparison.units.columns), comparison.metric
            yield (
                "calibration",
                partial(trade_offs.calibration, results.summary, ranked, metric, mark),
            )
        if series := by_length(results._compared_summary, about["experiment"]["pipelines"]):
            yield "lengths", partial(trade_offs.lengths, series, mark_at)
    if len(points := results._replayed_rows):
        curves = largest(rows_in(results.replay_curve, compared))
        yield "replay", partial(streams.hits_against_false, curves, points, mark)
    means = results.summary.groupby("pipeline")[comparison.metric].mean()
    # A search is scored without calibration trials.
    searched_like = rows_in(results.summary, {CONDITION: 0} if CONDITION in results.summary else {})
    drawn: list[pd.DataFrame] = []
    for name in means.sort_values(ascending=False, kind="stable").index:
        stem, title = file_stem(name), short(name) + mark
        search, importance, channels = (
            rows_of(table, name) for table in (results.search, results.importance, results.channels)
        )
        metric = (own_section(about, name, "tuning") or {"objectives": METRICS})["objectives"][0]
        held_out = rows_of(searched_like, name)[metric].mean()
        found = search_figures(
            title, (metric,), _without_members(search), importance, channels, held_out=held_out
        )
        for kind, drawing in found.items():
            yield f"{stem}.{kind}", drawing
        if len(curves := _without_members(rows_of(results.curves, name))):
            yield f"{stem}.loss", partial(losses, title, curves)
        if len(occluded := rows_of(results.occlusion, name)):
            yield f"{stem}.occlusion", partial(occlusion_figure, occluded, title)
        if len(decisions := rows_of(results.timeline, name)):
            condition, rows = by_condition(decisions, results._conditions)[-1]
            at = f", {short(condition_name(condition))}" if condition else ""
            yield f"{stem}.timeline", partial(streams.timeline, rows, title + at)
        yield from _of_members(results, name, metric, mark)
        if len(rows := rows_of(results.patterns, name)) > 3 and len(drawn) < _MOST_PATTERNS:
            patterns = rows.set_index("channel").filter(like="pattern_").dropna(axis=1)
            if all(map(has_position, patterns.index)) and not any(map(patterns.equals, drawn)):
                drawn.append(patterns)
                yield f"{stem}.patterns", partial(pattern_maps, patterns, f"{title}: CSP patterns")


def _of_members(
    results: ResultTables, name: str, metric: str, mark: str
) -> Iterator[tuple[str, Drawing]]:
    """Those of an ensemble's members that are no pipelines of the experiment themselves."""
    shown, nothing = set(results.summary["pipeline"]), pd.DataFrame()
    for table in (results.search, results.curves):
        groups = rows_of(table, name).groupby("member", sort=False) if "member" in table else ()
        for member, rows in (group for group in groups if group[0] and group[0] not in shown):
            title, stem = short(member) + mark, f"{file_stem(name)}.{file_stem(member)}"
            if table is results.curves:
                yield f"{stem}.loss", partial(losses, title, rows)
                continue
            for kind, drawing in search_figures(title, (metric,), rows, nothing, nothing).items():
                yield f"{stem}.{kind}", drawing


def _without_members(rows: pd.DataFrame) -> pd.DataFrame:
    """Without the rows of an ensemble's members."""
    return rows[rows["member"].fillna("") == ""] if "member" in rows else rows
