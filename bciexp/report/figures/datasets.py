"""Figures over several datasets."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bciexp.evaluation.metrics import WORDS
from bciexp.report.console import marks
from bciexp.report.figures.canvas import (
    ACCENT,
    FAINT,
    INK,
    as_svg,
    new_figure,
    short,
)
from bciexp.report.figures.scores import draw_intervals, lead_style, name_rows
from bciexp.results.across_datasets import AcrossDatasets
from bciexp.results.wording import gap_unit

_MOST_RIVALS, _COLUMNS = 12, 3
_ENDS = ["difference", "low", "high"]


def overall_figures(across: AcrossDatasets, about: Mapping[str, Any]) -> dict[str, bytes]:
    """As SVG, by file name. One pipeline alone has nothing to be ranked or compared with."""
    if len(across.ranked) < 2:
        return {}
    mark = marks(dict(about)).lower()
    drawings = {"ranks.svg": mean_ranks, "forest.svg": forest}
    return {name: as_svg(partial(draw, across, mark)) for name, draw in drawings.items()}


def mean_ranks(across: AcrossDatasets, mark: str) -> Figure:
    ranks = across.ranks.loc[across.ranks.mean(axis=1).sort_values(kind="stable").index]
    figure = new_figure(f"Mean rank by {WORDS[across.metric]}{mark}", 7.5, 1.6 + 0.3 * len(ranks))
    axes, rows = figure.subplots(), np.arange(len(ranks))
    axes.hlines(rows, ranks.min(axis=1), ranks.max(axis=1), color=FAINT, linewidth=0.6)
    for number, name in enumerate(ranks):
        marker, offset = "s^vP*Xph"[number % 8], 0.4 * ((number + 0.5) / ranks.shape[1] - 0.5)
        axes.plot(ranks[name], rows + offset, marker, color=FAINT, ms=5, label=short(name, 20))
    axes.plot(ranks.mean(axis=1), rows, "o", color=ACCENT, ms=8, label="mean")
    name_rows(axes, list(ranks.index))
    axes.set_xticks(range(1, len(ranks) + 1, math.ceil(len(ranks) / 20)))
    axes.set_xlabel("rank on a dataset; 1 is best")
    figure.legend(loc="outside lower center", ncols=min(ranks.shape[1] + 1, 5))
    return figure


def forest(across: AcrossDatasets, mark: str) -> Figure:
    """A panel for each rival: the leader's lead in each dataset, and over all."""
    leader, names = across.ranked[0], list(across.scored)
    rivals = across.pairs["second"][across.pairs["first"] == leader].tolist()[:_MOST_RIVALS]
    n_columns = min(len(rivals), _COLUMNS)
    n_rows, scale = math.ceil(len(rivals) / n_columns), 100 if gap_unit(across.metric) else 1
    height = 1.4 + n_rows * (0.45 + 0.24 * (len(names) + 1))
    figure = new_figure(f"The lead of {short(leader)}{mark}", 9 if n_columns > 2 else 7.5, height)
    grid = figure.subplots(n_rows, n_columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, rival in zip(grid, rivals, strict=False):
        _panel(axes, across, leader, rival, scale)
        axes.tick_params(labelbottom=rival in rivals[-n_columns:])
    for axes in grid[len(rivals) :]:
        axes.set_axis_off()
    name_rows(grid[0], [*names, "all"])
    unit = f"{'points of ' if scale > 1 else ''}{WORDS[across.metric]}"
    handles = {
        label: handle
        for axes in grid
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    title = f"{unit}, with uncorrected 95% intervals"
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=3, title=title)
    return figure


def _panel(axes: Axes, across: AcrossDatasets, leader: str, rival: str, scale: int) -> None:
    each, pair = across.within(leader, rival).reindex(across.scored), across.pair(leader, rival)
    rows = np.arange(len(each))
    draw_intervals(axes, scale * each[_ENDS].to_numpy(float), rows, "s", INK, "a dataset")
    style = lead_style(pair["clear"], across.pairs["one_seed"].any())
    draw_intervals(axes, scale * pair[_ENDS].to_numpy(float)[None], rows[-1:] + 1, "D", *style)
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.set_title(f"over {short(rival, 28)}", size=9, loc="left")
