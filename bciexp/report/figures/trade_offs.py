"""What a score costs the user: calibration trials, and seconds of a window."""

import math
from collections.abc import Mapping

import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from bciexp.evaluation.calibration import CONDITION
from bciexp.evaluation.metrics import WORDS, chance_of
from bciexp.report.figures.canvas import ACCENT, FAINT, WARM, new_figure, short
from bciexp.results.calibration import ALONE
from bciexp.results.wording import gap_unit

_MOST_PANELS, _MOST_COUNTS = 9, 8


def calibration(summary: pd.DataFrame, names: list[str], metric: str, mark: str) -> Figure:
    """A panel for each pipeline. Class pairs are averaged, and their harmed subjects not shown."""
    names = names[:_MOST_PANELS]
    columns = min(len(names), 2 if len(names) == 4 else 3)
    rows = math.ceil(len(names) / columns)
    figure = new_figure(f"What calibration brings{mark}", 7.5, 1.4 + 2.1 * rows)
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    shown = [metric, f"{metric}_low", f"{metric}_high", ALONE[metric], "n_harmed", "n_subjects"]
    for axes, name in zip(grid, names, strict=False):
        own = summary[summary["pipeline"] == name].groupby(CONDITION)[shown].mean()
        axes.plot(own[metric], "o-", c=ACCENT, ms=4, label="with transfer, and 95% interval")
        axes.fill_between(own.index, *own[shown[1:3]].T.to_numpy(), color=ACCENT, alpha=0.1, lw=0)
        axes.plot(own[ALONE[metric]], "s--", c=WARM, ms=4, label="those trials alone")
        axes.axhline(chance_of(metric, summary["chance"].mean()), c=FAINT, ls=":", label="chance")
        axes.set_title(short(name, 28), size=9)
        axes.margins(x=0.08)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
        axes.yaxis.set_major_formatter("{x:.0%}" if gap_unit(metric) else "{x:.2f}")
        harmed = own["n_harmed"].dropna()
        for count, number in harmed.items() if "classes" not in summary else ():
            if len(harmed) <= _MOST_COUNTS:
                place = axes.get_xaxis_transform()
                axes.text(
                    count, 0.02, f"{number:.0f}", transform=place, ha="center", c=WARM, size=8
                )
    for axes in grid[len(names) :]:
        axes.set_axis_off()
    low, high = grid[0].get_ylim()
    grid[0].set_ylim(low - 0.08 * (high - low), high)
    figure.supylabel(WORDS[metric], size=9)
    counts = f"; above the axis, how many of {summary['n_subjects'].max()} subjects transfer harms"
    title = "Calibration trials" + (counts if any(axes.texts for axes in grid) else "")
    handles = grid[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, title=title)
    return figure


def lengths(series: Mapping[str, pd.DataFrame], mark: str) -> Figure:
    """Each of ``series`` has rows of the summary, indexed by the length of their window."""
    first = next(iter(series.values()))
    keys = {"accuracy": "accuracy", "itr": "bits a minute"}
    keys = {key: label for key, label in keys.items() if key in first}
    what = "Accuracy and bit rate" if "itr" in keys else "Accuracy"
    figure = new_figure(f"{what} by window length{mark}", 7.5, 3.8)
    grid = figure.subplots(1, len(keys), squeeze=False).ravel()
    for axes, (key, label) in zip(grid, keys.items(), strict=True):
        for name, rows in series.items():
            [line] = axes.plot(rows[key], "o-", ms=4, label=short(name))
            low, high = rows[f"{key}_low"], rows[f"{key}_high"]
            axes.fill_between(rows.index, low, high, color=line.get_color(), alpha=0.1, linewidth=0)
        axes.set(xlabel="window length (s)", ylabel=f"{label}, with 95% intervals")
    grid[0].axhline(first["chance"].mean(), color=FAINT, linestyle="--", label="chance")
    grid[0].yaxis.set_major_formatter("{x:.0%}")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
