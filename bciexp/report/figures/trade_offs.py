"""Figures of a score against its cost: time, trials, window length, electrodes or false commands.

``summary`` has a row for each pipeline and condition, such as a training-set size. If each pair of
classes was scored separately, it also has the column ``classes``, and the figures average over it.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

from bciexp.evaluation.conditions import CALIBRATION_TRIALS
from bciexp.evaluation.metrics import METRIC_WORDS, chance_of
from bciexp.report.figures.canvas import (
    ACCENT,
    COLUMN,
    FAINT,
    INK,
    WARM,
    folded,
    legend_below,
    new_figure,
    panel_grid,
    short,
    show_scores_on,
)
from bciexp.report.figures.scores import metric_title
from bciexp.results.comparisons import Comparison
from bciexp.results.headsets import Headsets
from bciexp.results.scores import ALONE_COLUMNS
from bciexp.results.tables import rows_of

_MOST_PANELS = 9
_MOST_CURVES = 10
_MOST_HARMED_COUNTS = 8  # per panel; with more calibration sizes, no counts are drawn


def score_against_time(comparison: Comparison) -> Figure:
    """Draw each pipeline's score against its time per fold, as a dot labelled with its rank."""
    metric = comparison.metric
    scores = comparison.by_subject.mean()  # by pipeline, best first
    seconds = comparison.scores.groupby("pipeline")[["fit_s", "tune_s"]].mean().sum(axis=1)
    figure = new_figure(f"{metric_title(metric)} against time")
    axes = figure.subplots()
    for rank, (name, score) in enumerate(scores.items(), 1):
        label = f"{rank}  {short(name)}"
        axes.plot(seconds[name], score, "o", c=ACCENT, ms=10, alpha=0.85)
        axes.plot([], [], " ", label=label)
        axes.text(seconds[name], score, str(rank), ha="center", va="center", size=6.5, c="white")
    axes.set(xscale="log", xlabel="seconds to search and fit one fold", ylabel=METRIC_WORDS[metric])
    axes.set_xlim(seconds.min() / 2, seconds.max() * 2)
    axes.margins(y=0.15)
    decades = np.log10(seconds.max() / seconds.min())
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2 else (1,)))
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.xaxis.set_major_formatter("{x:g}")
    show_scores_on(axes.yaxis, metric)
    legend_below(figure)
    return figure


def learning_curves(summary: pd.DataFrame) -> Figure:
    """Draw each pipeline's accuracy against the number of training trials."""
    figure = new_figure("Learning curves, with 95% intervals")
    axes = figure.subplots()
    columns = ["train_size", "accuracy", "accuracy_low", "accuracy_high"]
    for name, rows in summary.groupby("pipeline", sort=False):
        if "classes" in rows:
            # Class pairs have different training sizes. Average their largest sizes together, then
            # their second largest, and so on.
            point_numbers = rows.groupby("classes").cumcount(ascending=False)
        else:
            point_numbers = rows.index  # each row is a point of its own
        means = rows.groupby(point_numbers)[columns].mean().set_index("train_size")
        [line] = axes.plot(means["accuracy"], "o-", label=short(name))
        _shade_interval(axes, means, "accuracy", line.get_color())
    axes.axhline(summary["chance"].mean(), color=FAINT, linestyle="--", label="chance")
    axes.set(xlabel="training trials", ylabel="accuracy")
    show_scores_on(axes.yaxis, "accuracy")
    legend_below(figure)
    return figure


def calibration_curves(comparison: Comparison, summary: pd.DataFrame) -> Figure:
    """Draw each pipeline's score against the number of calibration trials, in its own panel.

    A panel compares transfer from other subjects with training on the calibration trials alone. It
    also counts the *harmed* subjects, who do better without transfer.
    """
    metric = comparison.metric
    pipelines = comparison.unit_scores.columns[:_MOST_PANELS]
    n_columns = min(len(pipelines), 2)
    height = 0.5 + 1.35 * math.ceil(len(pipelines) / n_columns)
    figure = new_figure("What calibration brings", COLUMN, height)
    panels = panel_grid(figure, len(pipelines), n_columns, sharey=True)
    for axes, pipeline in zip(panels, pipelines, strict=True):
        _draw_calibration_panel(axes, summary, pipeline, metric)
    low, high = panels[0].get_ylim()
    panels[0].set_ylim(low - 0.08 * (high - low), high)  # room for the numbers of harmed subjects
    figure.supylabel(METRIC_WORDS[metric], size=7)
    for axes in panels[-n_columns:]:
        axes.set_xlabel("calibration trials")
    has_counts = any(axes.texts for axes in panels)  # the only texts are those numbers
    counts = f"Numbers: how many of {summary['n_subjects'].max()} subjects transfer harms"
    legend_below(figure, title=counts if has_counts else "")
    return figure


def _draw_calibration_panel(axes: Axes, summary: pd.DataFrame, pipeline: str, metric: str) -> None:
    """Draw one pipeline. Class pairs are averaged, and get no counts of harmed subjects."""
    columns = [metric, f"{metric}_low", f"{metric}_high", ALONE_COLUMNS[metric], "n_harmed"]
    means = rows_of(summary, pipeline).groupby(CALIBRATION_TRIALS)[columns].mean()
    axes.plot(means[metric], "o-", c=ACCENT, label="with transfer, and 95% interval")
    _shade_interval(axes, means, metric, ACCENT)
    axes.plot(means[ALONE_COLUMNS[metric]], "s--", c=WARM, label="those trials alone")
    axes.axhline(chance_of(metric, summary["chance"].mean()), c=FAINT, ls=":", label="chance")
    axes.set_title(folded(pipeline))
    axes.margins(x=0.08)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    show_scores_on(axes.yaxis, metric)
    harmed = means["n_harmed"].dropna()
    if "classes" not in summary and len(harmed) <= _MOST_HARMED_COUNTS:
        above_axis = axes.get_xaxis_transform()
        for n_trials, n_harmed in harmed.items():
            text = f"{n_harmed:.0f}"
            axes.text(n_trials, 0.02, text, transform=above_axis, ha="center", c=WARM)


def window_lengths(curves: Mapping[str, pd.DataFrame]) -> Figure:
    """Plot accuracy and any bit rate (``itr``), from named tables indexed by window length."""
    first_curve = next(iter(curves.values()))
    if "itr" in first_curve:
        title, labels = "Accuracy and bit rate", {"accuracy": "accuracy", "itr": "bits a minute"}
    else:
        title, labels = "Accuracy", {"accuracy": "accuracy"}
    figure = new_figure(
        f"{title} by window length, with 95% intervals", COLUMN, 0.4 + 1.6 * len(labels)
    )
    panels = figure.subplots(len(labels), squeeze=False).ravel()
    for axes, (column, label) in zip(panels, labels.items(), strict=True):
        for name, rows in curves.items():
            [line] = axes.plot(rows[column], "o-", label=short(name))
            _shade_interval(axes, rows, column, line.get_color())
        axes.set(xlabel="window length (s)", ylabel=label)
    panels[0].axhline(first_curve["chance"].mean(), color=FAINT, linestyle="--", label="chance")
    show_scores_on(panels[0].yaxis, "accuracy")
    legend_below(figure)
    return figure


def score_against_electrodes(series: Sequence[Headsets], chance: float) -> Figure:
    """Plot the held-out score against the number of electrodes, and ring the smallest good set."""
    metric = series[0].metric
    figure = new_figure(f"{metric_title(metric)} by number of electrodes, with 95% intervals")
    axes = figure.subplots()
    for headsets in series:
        rows = pd.DataFrame(headsets.scores)
        [line] = axes.plot(rows["size"], rows["score"], "o-", label=short(headsets.name))
        axes.vlines(
            rows["size"], rows["low"], rows["high"], color=line.get_color(), lw=1, alpha=0.6
        )
    if good := [headsets.smallest_good for headsets in series if headsets.beats_chance]:
        points = [each.size for each in good], [each.score for each in good]
        axes.plot(*points, "o", ms=9, mfc="none", c=INK, label="smallest good set")
    axes.axhline(chance, color=FAINT, linestyle="--", label="chance")
    axes.set(xscale="log", xlabel="electrodes", ylabel=METRIC_WORDS[metric])
    sizes = sorted({each.size for headsets in series for each in headsets.scores})
    axes.set_xticks(sizes, list(map(str, sizes)))
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    show_scores_on(axes.yaxis, metric)
    legend_below(figure)
    return figure


def _shade_interval(axes: Axes, rows: pd.DataFrame, column: str, colour: ColorType) -> None:
    """Shade a column's 95% interval along the index of some rows of the summary."""
    low, high = rows[f"{column}_low"], rows[f"{column}_high"]
    axes.fill_between(rows.index, low, high, color=colour, alpha=0.1, linewidth=0)


def hits_against_false(curves: pd.DataFrame, points: pd.DataFrame) -> Figure:
    """Draw each pipeline's hit rate against its false commands, as the threshold changes.

    Parameters
    ----------
    curves : a row for each pipeline and threshold, from its replay as a stream
    points : a row for each pipeline, with its scores at the thresholds that it really used
    """
    figure = new_figure("Hits against false commands", COLUMN, 2.4)
    axes = figure.subplots()
    for point in points.head(_MOST_CURVES).to_dict("records"):
        rows = rows_of(curves, point["pipeline"])
        # Class pairs have different thresholds. Average their highest thresholds together, and so
        # on. Without class pairs, all rows form one group and stay as they are.
        curve_key = "classes" if "classes" in rows else "pipeline"
        ranks = rows.groupby(curve_key).cumcount(ascending=False)
        curve = rows.groupby(ranks).mean(numeric_only=True)
        false_rates = curve["false_per_minute"]
        [line] = axes.plot(false_rates, curve["hit_rate"], label=short(point["pipeline"]))
        axes.plot(false_rates, curve["chance_hit_rate"], ":", lw=1, c=line.get_color())
        x, y = point["false_per_minute"], point["hit_rate"]
        axes.plot(x, y, "o", c=line.get_color(), ms=6, mec="white", zorder=3, clip_on=False)
    # These two empty lines are for the legend.
    axes.plot([], [], "o", c=INK, label="at the threshold in use")
    axes.plot([], [], ":", c=INK, lw=1, label="the same commands at other times")
    axes.set(xlabel="false commands a minute", ylabel="tasks that are hit")
    axes.set_xlim(left=0)
    top = max(axes.get_ylim()[1], 0.1)
    axes.set_ylim(0, min(top, 1.02))  # show at least 10%, and at most just over 100%
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1, 0))
    legend_below(figure)
    return figure
