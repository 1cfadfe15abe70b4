"""All the figures of an experiment, as SVG files."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.figure import Figure

from bciexp.evaluation.metrics import METRICS
from bciexp.io.electrodes import has_position
from bciexp.reporting.console import marks, own_section
from bciexp.reporting.figures import scores
from bciexp.reporting.figures.canvas import rendered, short, styled
from bciexp.reporting.figures.losses import losses
from bciexp.reporting.figures.scalp import pattern_maps
from bciexp.reporting.figures.search import search_figures
from bciexp.reporting.files import file_stem
from bciexp.reporting.tables import rows_of

if TYPE_CHECKING:
    from bciexp.reporting.results import Results
    from bciexp.reporting.winners import Winners

_MOST_PATTERNS = 4


def result_figures(results: "Results") -> dict[str, bytes]:
    """Those of the comparison are ``<kind>.svg``, and a pipeline's are ``<stem>.<kind>.svg``."""
    with styled():
        return {f"{name}.svg": rendered(figure, "svg") for name, figure in _of_results(results)}


def winner_figures(winners: "Winners") -> dict[str, bytes]:
    objectives = tuple(winners.about["experiment"]["tuning"]["objectives"])
    files: dict[str, bytes] = {}
    with styled():
        for name in winners.search["pipeline"].unique():
            tables = (
                rows_of(t, name) for t in (winners.search, winners.importance, winners.channels)
            )
            found = search_figures(short(name) + marks(winners.about).lower(), objectives, *tables)
            files |= {f"{file_stem(name)}.{k}.svg": rendered(f, "svg") for k, f in found.items()}
    return files


def _of_results(results: "Results") -> Iterator[tuple[str, Figure]]:
    comparison, about, mark = results._comparison, results.about, marks(results.about).lower()
    if len(comparison.scores):
        yield "accuracy", scores.ranking(comparison, mark)
        yield "subjects", scores.subjects(comparison, mark)
        if len(comparison.pairs):
            yield "differences", scores.differences(comparison, mark)
            yield "time", scores.cost(comparison, mark)
        if "classes" not in results.scores:
            yield "confusion", scores.confusions(comparison, about["classes"], mark)
        if "train_size" in results.scores:
            yield "learning", scores.learning(results.summary, mark)
    means = results.summary.groupby("pipeline")[list(METRICS)].mean()
    drawn: list[pd.DataFrame] = []
    for name in means["accuracy"].sort_values(ascending=False, kind="stable").index:
        stem, title = file_stem(name), short(name) + mark
        channels = rows_of(results.channels, name)
        tables = rows_of(results.search, name), rows_of(results.importance, name), channels
        metric = (own_section(about, name, "tuning") or {"objectives": METRICS})["objectives"][0]
        found = search_figures(title, (metric,), *tables, held_out=means.loc[name, metric])
        for kind, figure in found.items():
            yield f"{stem}.{kind}", figure
        if len(curves := rows_of(results.curves, name)):
            yield f"{stem}.loss", losses(title, curves)
        if len(rows := rows_of(results.patterns, name)) > 3 and len(drawn) < _MOST_PATTERNS:
            patterns = rows.set_index("channel").filter(like="pattern_").dropna(axis=1)
            if all(map(has_position, patterns.index)) and not any(map(patterns.equals, drawn)):
                drawn.append(patterns)
                yield f"{stem}.patterns", pattern_maps(patterns, f"{title}: CSP patterns")
