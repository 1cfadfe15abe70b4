"""Figures of one pipeline's studies."""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bciexp.report.figures.canvas import ACCENT, FAINT, WARM, Drawing, new_figure
from bciexp.report.figures.scalp import channel_map

_COSTS = {
    "n_channels": ("n_channels", 1, "channels"),
    "latency": ("latency_s", 1e3, "latency (ms)"),
}


def search_figures(
    title: str,
    objectives: tuple[str, ...],
    search: pd.DataFrame,
    importance: pd.DataFrame,
    channels: pd.DataFrame,
    *,
    held_out: float | None = None,
) -> dict[str, Drawing]:
    """The figures that these rows allow, by name."""
    figures: dict[str, Drawing] = {}
    if len(search) and len(scored := search[search["state"] == "complete"]):
        figures["history"] = partial(_history, title, objectives[0], scored, held_out)
        if len(objectives) > 1:
            figures["pareto"] = partial(_pareto, title, objectives, scored)
    if len(importance):
        figures["importance"] = partial(_importance, title, importance)
    if len(channels):
        figures["channels"] = partial(
            channel_map,
            channels.set_index("channel")["share"],
            f"{title}: the channels chosen",
            "share of studies" if held_out is None else "share of folds",
        )
    return figures


def _history(title: str, metric: str, scored: pd.DataFrame, held_out: float | None) -> Figure:
    figure = new_figure(f"{title}: search history")
    axes = figure.subplots()
    table = scored.pivot_table("selection_score", "trial", "study")
    best = table.cummax().ffill()
    if table.shape[1] == 1:
        axes.scatter(scored["trial"], scored["selection_score"], 14, FAINT, label="a search trial")
        label = "best so far"
    else:
        lines = axes.plot(best, color=FAINT, linewidth=0.6, alpha=0.6, drawstyle="steps-post")
        lines[0].set_label("best so far in one study")
        label = f"mean of {table.shape[1]} studies"
    axes.plot(best.mean(axis=1), color=ACCENT, linewidth=2, drawstyle="steps-post", label=label)
    if held_out is not None and held_out == held_out:
        axes.axhline(held_out, color=WARM, linestyle="--", label=f"held out: {held_out:.3f}")
    axes.set(xlabel="search trial", ylabel=f"selection score ({metric})")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def _pareto(title: str, objectives: tuple[str, ...], scored: pd.DataFrame) -> Figure:
    costs = objectives[1:]
    figure = new_figure(f"{title}: Pareto front", 2 + 4 * len(costs))
    for axes, cost in zip(figure.subplots(1, len(costs), squeeze=False)[0], costs, strict=True):
        column, scale, label = _COSTS[cost]
        axes.scatter(
            scored[column] * scale, scored["selection_score"], 14, FAINT, label="a search trial"
        )
        for _, front in scored[scored["pareto"]].sort_values(column).groupby("study"):
            axes.plot(
                front[column] * scale,
                front["selection_score"],
                "o-" if len(costs) == 1 else "o",
                color=ACCENT,
                drawstyle="steps-post",
                label="none is both better and cheaper",
            )
        axes.set(xlabel=label, ylabel=f"selection score ({objectives[0]})")
        axes.xaxis.set_major_locator(MaxNLocator(integer=cost == "n_channels"))
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles[:2], labels[:2], loc="outside lower center", ncols=2)
    return figure


def _importance(title: str, importance: pd.DataFrame) -> Figure:
    top = importance.nlargest(15, "importance")[::-1]
    figure = new_figure(f"{title}: what mattered", height=1.3 + 0.28 * len(top))
    axes = figure.subplots()
    bars = axes.barh(top["param"].tolist(), top["importance"], color=ACCENT)
    axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.set(xlabel="importance (PED-ANOVA)", xlim=(0, 1.08))
    return figure
