"""Figures of the scores."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bciexp.dsp import Array
from bciexp.evaluation.metrics import WORDS
from bciexp.report.figures.canvas import ACCENT, FAINT, INK, WARM, new_figure, short
from bciexp.results.comparisons import Comparison
from bciexp.results.wording import gap_unit

_MOST_CELLS, _MOST_MATRICES = 24, 8
_IN_CELL: dict[str, Any] = {"ha": "center", "va": "center", "in_layout": False}
_PERCENT = "{x:.0%}"


def ranking(comparison: Comparison, controls: pd.DataFrame, mark: str) -> Figure:
    """The pipelines, and below them the controls that are above chance."""
    units, metric = comparison.units, comparison.metric
    above = controls[controls["above_chance"] & (controls["metric"] == metric)]
    unit, count = "fold" if comparison.one_subject else "subject", units.shape[1]
    figure = new_figure(f"{_title(metric)}{mark}", 7.5, 1.4 + 0.3 * (count + len(above)))
    axes, rows = figure.subplots(), np.arange(count)
    spread = np.random.default_rng(0).uniform(-0.22, 0.22, (len(units), 1))
    size = 14 if len(units) < 40 else 6
    axes.scatter(units, rows + spread, size, FAINT, linewidths=0, label=f"a {unit}")
    estimates = np.array([comparison.estimate(name) for name in units])
    draw_intervals(axes, estimates, rows, "o", ACCENT, "mean and 95% interval")
    if len(above):
        own = above[["score", "low", "high"]].to_numpy(float)
        draw_intervals(
            axes, own, count + np.arange(len(above)), "D", WARM, "a control above chance"
        )
        axes.axhline(count - 0.5, color=FAINT, linewidth=0.6)
    axes.axvline(comparison.chance, color=WARM, linestyle="--", linewidth=1, label="chance")
    if comparison.baseline > comparison.chance:
        axes.axvline(comparison.baseline, color=WARM, linestyle=":", label="the commonest class")
    name_rows(axes, [*units.columns, *(f"control: {name}" for name in above["control"])])
    axes.xaxis.set_major_formatter(_PERCENT if gap_unit(metric) else "{x:.2f}")
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def subjects(comparison: Comparison, mark: str) -> Figure:
    """A cell for each subject and pipeline. Those that guessing could give are grey."""
    ranked = comparison.by_subject
    # Where one class is rare, an accuracy near that of naming the other says nothing.
    is_area = comparison.metric == "roc_auc" and comparison.has_rare_class
    metric = "roc_auc" if is_area else "accuracy"
    means = comparison.means(["subject"], metric).loc[ranked.index, ranked.columns]
    order = means.mean(axis=1).sort_values(ascending=False, kind="stable").index
    thresholds = comparison.area_thresholds if is_area else comparison.thresholds
    table, limits = means.loc[order].T, thresholds[order].to_numpy()
    count, values = table.shape[1], table.to_numpy()
    width = min(3.2 + 0.45 * count, 9.5)
    figure = new_figure(
        f"{_title(metric)} by subject{mark}", max(width, 6.8), 1.5 + 0.3 * (len(table) + 1)
    )
    axes, colours = figure.subplots(), colormaps["Blues"].with_extremes(bad="#eceff1")
    shown = np.vstack([np.where(values > limits + 1e-9, values, np.nan), np.full(count, np.nan)])
    image = axes.imshow(shown, colours, aspect="auto", interpolation="none")
    image.set_clim(comparison.guessing - 0.1, 1)
    if count <= _MOST_CELLS:
        for (row, column), value in np.ndenumerate(np.vstack([values, limits])):
            colour = WARM if row == len(table) else "white" if shown[row, column] > 0.78 else INK
            axes.text(column, row, f"{100 * value:.0f}", size=8, c=colour, **_IN_CELL)
        name_rows(axes, [*table.index, "chance threshold"])
    else:
        figure.colorbar(image, format=_PERCENT, pad=0.01)
        name_rows(axes, list(table.index))
    ticks = range(0, count, math.ceil(count / _MOST_CELLS))
    axes.set_xticks(ticks, [short(table.columns[index], 8) for index in ticks])
    axes.set_xlabel("subject, best first; grey is not above the subject's chance threshold")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    return figure


def differences(comparison: Comparison, mark: str) -> Figure:
    leader = comparison.units.columns[0]
    own = comparison.pairs[comparison.pairs["first"] == leader].reset_index()
    figure = new_figure(f"The lead of {short(leader)}{mark}", 7.5, 1.5 + 0.3 * len(own))
    axes = figure.subplots()
    metric, scale = WORDS[comparison.metric], 100 if gap_unit(comparison.metric) else 1
    for clear, rows in own.groupby("clear"):
        found = scale * rows[["difference", "low", "high"]].to_numpy(float)
        style = lead_style(clear, own["one_seed"].any())
        draw_intervals(axes, found, rows.index.to_numpy(), "o", *style)
    axes.axvline(0, color=INK, linewidth=0.8)
    name_rows(axes, own["second"].tolist())
    axes.set_xlabel(f"{'points of ' if scale > 1 else ''}{metric}, with uncorrected 95% intervals")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def cost(comparison: Comparison, mark: str) -> Figure:
    means, metric = comparison.by_subject.mean(), comparison.metric
    seconds = comparison.scores.groupby("pipeline")[["fit_s", "tune_s"]].mean().sum(axis=1)
    figure = new_figure(
        f"{_title(metric)} against time{mark}", 7.5, max(3.2, 0.9 + 0.19 * len(means))
    )
    axes = figure.subplots()
    for rank, (name, value) in enumerate(means.items(), 1):
        axes.plot(
            seconds[name], value, "o", c=ACCENT, ms=12, alpha=0.85, label=f"{rank}  {short(name)}"
        )
        axes.text(seconds[name], value, str(rank), ha="center", va="center", size=7, c="white")
    axes.set(xscale="log", xlabel="seconds to search and fit one fold")
    axes.set_xlim(seconds.min() / 2, seconds.max() * 2)
    axes.margins(y=0.15)
    decades = np.log10(seconds.max() / seconds.min())
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2 else (1,)))
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1) if gap_unit(metric) else "{x:.3f}")
    figure.legend(loc="outside right center", handlelength=0, markerscale=0)
    return figure


def confusions(comparison: Comparison, classes: list[str], mark: str) -> Figure:
    names, size = comparison.by_subject.columns[:_MOST_MATRICES], len(classes)
    columns = min(len(names), 4 if size < 4 else 3)
    rows, side = math.ceil(len(names) / columns), min(1.2 + 0.3 * size, 3)
    title = f"Confusion, in percent of each true class{mark}"
    figure = new_figure(title, max(1.3 + side * columns, 5), 1.3 + side * rows)
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    labels = [short(name, 12) for name in classes]
    for index, (axes, name) in enumerate(zip(grid, names, strict=False)):
        own = comparison.predictions(name)
        truth, said = (pd.Index(classes).get_indexer(own[key]) for key in ("label", "predicted"))
        counts = np.bincount(truth * size + said, minlength=size**2).reshape(size, size)
        shares = 100 * counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        axes.imshow(shares, "Blues", vmin=0, vmax=100, interpolation="none")
        for (row, column), share in np.ndenumerate(shares) if size <= 8 else ():
            colour = "white" if share > 55 else INK
            axes.text(column, row, f"{share:.0f}", c=colour, **_IN_CELL)
        axes.set_title(short(name, 24), size=8.5)
        axes.set_xticks(range(size) if index + columns >= len(names) else [])
        axes.set_xticklabels(labels[: len(axes.get_xticks())], rotation=30, ha="right")
        axes.set_yticks(*((range(size), labels) if index % columns == 0 else ([], [])))
        axes.spines[:].set_visible(False)
    for axes in grid[len(names) :]:
        axes.set_axis_off()
    figure.supxlabel("predicted", size=9)
    return figure


def learning(summary: pd.DataFrame, mark: str) -> Figure:
    figure = new_figure(f"Learning curves, with 95% intervals{mark}", 7.5, 4)
    axes, columns = figure.subplots(), ["accuracy", "accuracy_low", "accuracy_high"]
    for name, own in summary.groupby("pipeline", sort=False):
        # Class pairs may differ in their sizes, so they are averaged point by point.
        points = own.groupby("classes").cumcount(ascending=False) if "classes" in own else own.index
        means = own.groupby(points)[["train_size", *columns]].mean().set_index("train_size")
        [line] = axes.plot(means["accuracy"], "o-", label=short(name))
        low, high = means["accuracy_low"], means["accuracy_high"]
        axes.fill_between(means.index, low, high, color=line.get_color(), alpha=0.1, linewidth=0)
    axes.axhline(summary["chance"].mean(), color=FAINT, linestyle="--", label="chance")
    axes.set_xlabel("training trials")
    axes.yaxis.set_major_formatter(_PERCENT)
    figure.legend(loc="outside right center")
    return figure


def lead_style(is_clear: bool, has_one_seed: bool) -> tuple[str, str]:
    """The colour of a lead's interval, and its label in the legend."""
    if is_clear:
        return ACCENT, "clear after Holm's correction"
    return FAINT, "may be chance, or luck in training" if has_one_seed else "may be chance"


def name_rows(axes: Axes, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), [short(name) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)


def draw_intervals(
    axes: Axes, found: Array, rows: Array, marker: str, colour: str, label: str
) -> None:
    """``found`` is (n_rows, 3): means, and the ends of their intervals."""
    errors = np.abs(np.nan_to_num(found[:, 1:] - found[:, :1])).T
    axes.errorbar(found[:, 0], rows, xerr=errors, fmt=marker, color=colour, label=label)


def _title(metric: str) -> str:
    return WORDS[metric][0].upper() + WORDS[metric][1:]
