"""Figures of how one pipeline was fitted: its searches, and the training of its networks."""

from itertools import islice
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bciexp.report.figures.canvas import ACCENT, FAINT, WARM, new_figure

# For each objective that is a cost: its column, the factor to the shown unit, and its label.
_COSTS = {
    "n_channels": ("n_channels", 1, "channels"),
    "latency": ("latency_s", 1e3, "latency (ms)"),
}
_MOST_PARAMS = 15
_MOST_FOLDS = 20


def search_history(title: str, trials: pd.DataFrame, metric: str, held_out: float) -> Figure:
    """Draw the best selection score so far, against the number of search trials.

    Parameters
    ----------
    trials : the complete rows of ``search``, of one study or of one in each fold
    held_out : the score to set beside them, or NaN
    """
    figure = new_figure(f"{title}: search history")
    axes = figure.subplots()
    by_study = trials.pivot_table(values="selection_score", index="trial", columns="study")
    best = by_study.cummax().ffill()
    n_studies = by_study.shape[1]
    if n_studies == 1:
        scores = trials["selection_score"]
        axes.scatter(trials["trial"], scores, s=14, c=FAINT, label="a search trial")
        label = "best so far"
    else:
        lines = axes.plot(best, color=FAINT, linewidth=0.6, alpha=0.6, drawstyle="steps-post")
        lines[0].set_label("best so far in one study")
        label = f"mean of {n_studies} studies"
    axes.plot(best.mean(axis=1), color=ACCENT, linewidth=2, drawstyle="steps-post", label=label)
    if not pd.isna(held_out):
        axes.axhline(held_out, color=WARM, linestyle="--", label=f"held out: {held_out:.3f}")
    axes.set(xlabel="search trial", ylabel=f"selection score ({metric})")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def pareto_front(title: str, trials: pd.DataFrame, objectives: tuple[str, ...]) -> Figure:
    """Draw a panel for each cost, with the complete search ``trials`` and each study's front."""
    metric, *costs = objectives
    figure = new_figure(f"{title}: Pareto front", width=2 + 4 * len(costs))
    panels = figure.subplots(1, len(costs), squeeze=False)[0]
    # With two costs the front is a surface, so a line through it would mislead.
    style = "o-" if len(costs) == 1 else "o"
    for axes, cost in zip(panels, costs, strict=True):
        column, factor, label = _COSTS[cost]
        scores = trials["selection_score"]
        axes.scatter(trials[column] * factor, scores, s=14, c=FAINT, label="a search trial")
        for _, front in trials[trials["pareto"]].sort_values(column).groupby("study"):
            axes.plot(
                front[column] * factor,
                front["selection_score"],
                style,
                color=ACCENT,
                drawstyle="steps-post",
                label="none is both better and cheaper",
            )
        axes.set(xlabel=label, ylabel=f"selection score ({metric})")
        axes.xaxis.set_major_locator(MaxNLocator(integer=cost == "n_channels"))
    handles, labels = panels[-1].get_legend_handles_labels()
    figure.legend(handles[:2], labels[:2], loc="outside lower center", ncols=2)
    return figure


def param_importance(title: str, importance: pd.DataFrame) -> Figure:
    """Draw a bar for each of the most important searched params."""
    top = importance.nlargest(_MOST_PARAMS, "importance")[::-1]
    figure = new_figure(f"{title}: what mattered", height=1.3 + 0.28 * len(top))
    axes = figure.subplots()
    bars = axes.barh(top["param"].tolist(), top["importance"], color=ACCENT)
    axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.set(xlabel="importance (PED-ANOVA)", xlim=(0, 1.08))
    return figure


def losses(title: str, curves: pd.DataFrame) -> Figure:
    """Draw a network's training loss in each fold, and its validation loss if it had one."""
    figure = new_figure(f"{title}: loss by epoch, a line per fold", 5.2, 3)
    axes = figure.subplots()
    folds = curves.groupby(list(curves.columns.intersection(["split_id", "seed"])), sort=False)
    for index, (_, fold) in enumerate(islice(folds, _MOST_FOLDS)):
        label = "training" if index == 0 else None
        axes.plot(fold["epoch"], fold["train_loss"], c=ACCENT, lw=0.9, alpha=0.7, label=label)
        if "validation_loss" in fold and fold["validation_loss"].notna().any():
            label = "validation; a dot marks the kept epoch" if index == 0 else None
            dot: dict[str, Any] = {"marker": "o", "ms": 4, "markevery": fold["kept"].tolist()}
            axes.plot(fold["epoch"], fold["validation_loss"], c=WARM, lw=0.9, label=label, **dot)
    axes.set(xlabel="epoch", ylabel="cross-entropy")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside lower center", ncols=2)
    return figure
