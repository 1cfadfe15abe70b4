"""Figures of a single pipeline: its searches, its training, what it uses, and a replayed run.

A *study* is one hyperparameter search, and a *search trial* is one candidate that it scored on
inner folds (its *selection score*). The scalp is seen from above, with the nose up.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from scipy.interpolate import RBFInterpolator

from bciexp.data.electrodes import directions, has_position
from bciexp.dsp import Array
from bciexp.dsp.arrays import stretches_of
from bciexp.online.command_scores import FALSE, HIT, REPEAT
from bciexp.report.figures.canvas import (
    ACCENT,
    COLUMN,
    FAINT,
    INK,
    TWO_COLUMNS,
    WARM,
    legend_below,
    name_rows,
    new_figure,
    panel_grid,
    rows_height,
    short,
)
from bciexp.results.training_curves import by_fit

# For each objective that is a cost: its column, the factor to the shown unit, and its label.
_COSTS = {
    "n_channels": ("n_channels", 1, "channels"),
    "latency": ("latency_s", 1e3, "latency (ms)"),
}
_MOST_FOLDS = 20
_HEAD_RADIUS = 1.2  # of the drawn outline; `_positions` puts the ears and the nasion at about 1
_FARTHEST_FROM_ELECTRODE = 0.35  # a scalp map is blank beyond this distance
_MAP_PIXELS = 61  # along each side
_MOST_NAMED_DOTS = 64  # more names would overlap
_MOST_NAMED_CHANNELS = 6
_MOST_BARS = 12
_MOST_TRAIT_BARS = 6
_MOST_CLASSES = 8
# For each outcome of a decoded command: its marker, colour and label. The outcome is "" in a run
# without true labels.
_COMMAND_STYLES = {
    HIT: ("o", "#2e8540", "hit"),
    REPEAT: ("o", FAINT, "right, but not the first"),
    FALSE: ("X", WARM, "false command"),
    "": ("v", INK, "command"),
}


def search_history(title: str, trials: pd.DataFrame, metric: str, held_out: float) -> Figure:
    """Draw the best selection score so far, and beside it the ``held_out`` score unless it is NaN.

    ``trials`` has a row for each completed search trial, of one study or of several.
    """
    figure = new_figure(f"{title}: search history")
    axes = figure.subplots()
    by_study = trials.pivot_table(values="selection_score", index="trial", columns="study")
    best = by_study.cummax().ffill()  # a study keeps its best score over missing trials
    n_studies = by_study.shape[1]
    if n_studies == 1:
        scores = trials["selection_score"]
        axes.scatter(trials["trial"], scores, s=7, c=FAINT, label="a search trial")
        label = "best so far"
    else:
        lines = axes.plot(best, color=FAINT, linewidth=0.6, alpha=0.6, drawstyle="steps-post")
        lines[0].set_label("best so far in one study")
        label = f"mean of {n_studies} studies"
    axes.plot(best.mean(axis=1), color=ACCENT, linewidth=1.6, drawstyle="steps-post", label=label)
    if not pd.isna(held_out):
        axes.axhline(held_out, color=WARM, linestyle="--", label=f"held out: {held_out:.3f}")
    axes.set(xlabel="search trial", ylabel=f"selection score ({metric})")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_below(figure)
    return figure


def pareto_front(title: str, trials: pd.DataFrame, objectives: tuple[str, ...]) -> Figure:
    """Draw the score against each cost, for the completed search trials and each study's front.

    ``objectives`` names the metric first, and then the costs.
    """
    metric, *costs = objectives
    figure = new_figure(f"{title}: Pareto front", height=2.1 * len(costs))
    panels = figure.subplots(len(costs), squeeze=False).ravel()
    # With two costs the front is a surface, so a line through it would mislead.
    style = "o-" if len(costs) == 1 else "o"
    front_label = "none is both better and cheaper"
    for axes, cost in zip(panels, costs, strict=True):
        column, factor, label = _COSTS[cost]
        scores = trials["selection_score"]
        axes.scatter(trials[column] * factor, scores, s=7, c=FAINT, label="a search trial")
        for _, front in trials[trials["pareto"]].sort_values(column).groupby("study"):
            x, y = front[column] * factor, front["selection_score"]
            axes.plot(x, y, style, c=ACCENT, ds="steps-post", label=front_label)
        axes.set(xlabel=label, ylabel=f"selection score ({metric})")
        axes.xaxis.set_major_locator(MaxNLocator(integer=cost == "n_channels"))
    legend_below(figure)
    return figure


def param_importance(title: str, importance: pd.DataFrame) -> Figure:
    """Draw a bar for each of the most important searched params."""
    top = importance.nlargest(15, "importance")
    figure = new_figure(f"{title}: what mattered", height=0.5 + rows_height(top["param"].tolist()))
    axes = figure.subplots()
    bars = axes.barh(range(len(top)), top["importance"], color=ACCENT)
    name_rows(axes, top["param"].tolist())
    axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.set(xlabel="importance (PED-ANOVA)", xlim=(0, 1.15))
    return figure


def what_won(title: str, shares: Mapping[str, pd.Series]) -> Figure:
    """Draw a panel for each trait, with the share of the winners that each of its values has."""
    largest = {trait: values[:_MOST_TRAIT_BARS] for trait, values in shares.items()}
    n_bars = list(map(len, largest.values()))
    names = [name for values in largest.values() for name in values.index]
    figure = new_figure(f"{title}: what won", height=0.45 + rows_height(names) + 0.25 * len(n_bars))
    panels = figure.subplots(len(n_bars), sharex=True, squeeze=False, height_ratios=n_bars).ravel()
    for axes, (trait, values) in zip(panels, largest.items(), strict=True):
        bars = axes.barh(range(len(values)), values, color=ACCENT)
        axes.bar_label(bars, fmt="{:.0%}", padding=3)
        name_rows(axes, list(values.index))
        axes.set_title(trait, loc="left", pad=2)
    panels[-1].set(xlabel="share of the winners", xlim=(0, 1.2), xticks=[0, 0.5, 1])
    panels[-1].xaxis.set_major_formatter("{x:.0%}")
    return figure


def losses(title: str, curves: pd.DataFrame) -> Figure:
    """Draw a network's training loss in each fold, and its validation loss if it had one."""
    figure = new_figure(f"{title}: loss by epoch, a line per fold")
    axes = figure.subplots()
    for index, fold in enumerate(by_fit(curves)[:_MOST_FOLDS]):
        label = "training" if index == 0 else None
        axes.plot(fold["epoch"], fold["train_loss"], c=ACCENT, lw=0.9, alpha=0.7, label=label)
        if "validation_loss" in fold and fold["validation_loss"].notna().any():
            label = "validation; a dot marks the kept epoch" if index == 0 else None
            loss = fold["validation_loss"]
            [line] = axes.plot(fold["epoch"], loss, "o-", c=WARM, lw=0.9, ms=3, label=label)
            line.set_markevery(fold["kept"].tolist())
    axes.set(xlabel="epoch", ylabel="cross-entropy")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_below(figure)
    return figure


def channel_shares(title: str, channels: pd.DataFrame, axis_label: str) -> Figure:
    """Draw how often each channel was chosen: on a scalp, or as bars if any has no position."""
    title += ": the channels chosen"
    shares = channels.set_index("channel")["share"]
    if not all(map(has_position, shares.index)):
        figure = new_figure(title, height=0.5 + 0.13 * len(shares))
        axes = figure.subplots()
        axes.barh(list(shares.index), shares, color=ACCENT)
        axes.set(xlim=(0, 1), xlabel=axis_label, ylim=(len(shares) - 0.5, -0.5))
        return figure
    figure = new_figure(title, height=3.9)
    dot_area = min(330, 17_000 / len(shares))  # smaller for many channels, to avoid overlap
    axes = figure.subplots()
    dots = _draw_dots(axes, shares, dot_area, darkest=1)
    _name_dots(axes, shares.nlargest(_MOST_NAMED_DOTS), darkest=1)
    figure.colorbar(dots, location="bottom", shrink=0.6, pad=0, label=axis_label)
    return figure


def pattern_maps(title: str, patterns: pd.DataFrame) -> Figure:
    """Draw a scalp map of each column of ``patterns``, scaled so that its extreme value is +1."""
    n_maps = patterns.shape[1]
    n_columns = 2 if n_maps == 4 else min(n_maps, 3)
    names = [[short(line, 22) for line in name.split(", ")] for name in patterns.columns]
    height = 0.1 + math.ceil(n_maps / n_columns) * (1.1 + 0.11 * max(map(len, names)))
    figure = new_figure(f"{title}: scalp patterns", COLUMN, height)
    electrodes = _positions(list(patterns.index))
    coordinates = np.linspace(-_HEAD_RADIUS, _HEAD_RADIUS, _MAP_PIXELS)
    pixels = np.stack(np.meshgrid(coordinates, coordinates), axis=-1).reshape(-1, 2)
    # The slight smoothing keeps the interpolation solvable if two electrodes coincide.
    maps = RBFInterpolator(electrodes, patterns, kernel="linear", smoothing=1e-6)(pixels)
    to_nearest = np.linalg.norm(pixels[:, None] - electrodes, axis=-1).min(axis=1)
    maps[(to_nearest > _FARTHEST_FROM_ELECTRODE) | (np.hypot(*pixels.T) > _HEAD_RADIUS)] = np.nan
    extent = (-_HEAD_RADIUS, _HEAD_RADIUS, -_HEAD_RADIUS, _HEAD_RADIUS)
    for index, axes in enumerate(panel_grid(figure, n_maps, n_columns)):
        weights = patterns.iloc[:, index].to_numpy()
        image = maps[:, index].reshape(len(coordinates), -1) / weights[np.abs(weights).argmax()]
        axes.imshow(image, "RdBu_r", vmin=-1, vmax=1, origin="lower", extent=extent)
        axes.plot(electrodes[:, 0], electrodes[:, 1], ".", c=INK, markersize=0.6)
        _draw_head(axes)
        axes.set_title("\n".join(names[index]), size=6.5, pad=0)
    return figure


def occlusion_map(title: str, rows: pd.DataFrame) -> Figure:
    """Draw how masking each electrode (top) or time span (bottom) changes the class scores."""
    figure = new_figure(f"{title}: what it uses", COLUMN, 3.9)
    axes, time_axes = figure.subplots(2, height_ratios=[3, 1])
    is_time_span = rows["start_s"].notna()  # each row is either a time span or a channel
    changes = rows[~is_time_span].set_index("channel")["change"].astype(float)
    changes = changes.sort_values(ascending=False, kind="stable")
    if all(map(has_position, changes.index)):
        dot_area = min(260, 10_500 / len(changes))
        darkest = changes.max() or 1
        _draw_dots(axes, changes, dot_area, darkest).set_linewidth(0.5)
        named = changes.iloc[:_MOST_NAMED_CHANNELS]
        _name_dots(axes, named, darkest)
        axes.text(0, -1.4, f"darker is more change, up to {changes.max():.2g}", ha="center")
    else:
        largest = changes.iloc[:_MOST_BARS]
        names = [short(name, 12) for name in largest.index]
        axes.barh(range(len(largest)), largest, color=ACCENT, tick_label=names)
        axes.set(xlabel="change of the class scores", ylim=(len(largest) - 0.5, -0.5))

    time_spans = rows[is_time_span]
    widths = 0.92 * (time_spans["end_s"] - time_spans["start_s"])  # leaves a gap between bars
    time_axes.bar(time_spans["start_s"], time_spans["change"], widths, align="edge", color=ACCENT)
    time_axes.set(xlabel="seconds from the cue", ylabel="change")
    time_axes.locator_params(nbins=4)
    return figure


def _draw_dots(axes: Axes, values: pd.Series, area: float, darkest: float) -> PathCollection:
    """Draw a head with a dot for each channel, which is darker for a larger value."""
    x, y = _positions(list(values.index)).T
    _draw_head(axes)
    return axes.scatter(x, y, area, values, cmap="Blues", vmin=0, vmax=darkest, edgecolors=FAINT)


def _name_dots(axes: Axes, values: pd.Series, darkest: float) -> None:
    for (x, y), (name, value) in zip(_positions(list(values.index)), values.items(), strict=True):
        colour = "white" if value > 0.6 * darkest else INK
        axes.text(x, y, name, ha="center", va="center", size=6.2, color=colour)


def _positions(channels: Sequence[str]) -> Array:
    """Project electrodes to (n_channels, 2), with the vertex at 0 and the equator at radius 1."""
    x, y, z = directions(channels).T
    # An azimuthal equidistant projection: the radius is the angle from the vertex, over 90 degrees.
    radius = np.arccos(np.clip(z, -1, 1)) / (np.pi / 2)
    scale = radius / np.maximum(np.hypot(x, y), 1e-9)  # the vertex would divide by zero
    return np.column_stack([x, y]) * scale[:, None]


def _draw_head(axes: Axes) -> None:
    axes.add_patch(Circle((0, 0), _HEAD_RADIUS, fill=False, color=FAINT, zorder=0))
    nose_x, nose_y = [-0.13, 0, 0.13], [1.193, 1.34, 1.193]
    axes.plot(nose_x, nose_y, color=FAINT, linewidth=1, zorder=0)
    axes.set(xlim=(-1.45, 1.45), ylim=(-1.42, 1.42), aspect="equal")
    axes.set_axis_off()


def timeline(rows: pd.DataFrame, title: str) -> Figure:
    """Draw a run replayed as a stream, with a panel per class.

    ``rows`` has a row per decision: each class's ``evidence_<class>``, the ``command`` issued when
    evidence passed the threshold, and the true class (``task``). The last two are "" if none.
    """
    evidence = rows.filter(regex="^evidence_").dropna(axis=1).iloc[:, :_MOST_CLASSES]
    first = rows.iloc[0]
    run_name = f"subject {short(first['subject'])}, run {short(first['run'])}"
    figure = new_figure(f"{title}: {run_name}", TWO_COLUMNS, 0.5 + 0.7 * evidence.shape[1])
    panels = figure.subplots(evidence.shape[1], sharex=True, sharey=True, squeeze=False).ravel()
    for axes, column in zip(panels, evidence, strict=True):
        _draw_evidence(axes, rows, column.removeprefix("evidence_"))
    panels[-1].set_xlabel("seconds")
    figure.supylabel("evidence", size=7)
    outcomes = set(rows["outcome"][rows["command"] != ""])
    handles = [Line2D([], [], ls="--", lw=1, c=INK, label="threshold")]
    if rows["task"].ne("").any():
        handles.insert(0, Line2D([], [], lw=8, c=ACCENT, alpha=0.16, label="its task"))
    for outcome, (marker, colour, label) in _COMMAND_STYLES.items():
        if outcome in outcomes:
            handles.append(Line2D([], [], ls="", marker=marker, c=colour, label=label))
    legend_below(figure, handles)
    return figure


def _draw_evidence(axes: Axes, rows: pd.DataFrame, name: str) -> None:
    """Draw one class's evidence over time. Shade its cued periods, and mark its commands."""
    times = rows["time_s"].to_numpy()
    evidence = rows[f"evidence_{name}"].to_numpy()
    is_task = rows["task"].eq(name).to_numpy()
    half_step = rows["time_s"].diff().min() / 2
    for stretch in stretches_of(is_task):  # each range of consecutive equal values
        if is_task[stretch.start]:
            start, end = times[stretch.start] - half_step, times[stretch.stop - 1] + half_step
            axes.axvspan(start, end, color=ACCENT, alpha=0.16, lw=0)
    # A cued replay decides only once per cue, so a line between its decisions would mislead.
    style = "." if rows["cued"].iloc[0] else "-"
    axes.plot(times, evidence, style, c=ACCENT, lw=1, ms=3)
    axes.axhline(rows["threshold"].iloc[0], ls="--", lw=1, c=INK)
    for outcome, (marker, colour, _) in _COMMAND_STYLES.items():
        is_shown = (rows["command"].eq(name) & rows["outcome"].eq(outcome)).to_numpy()
        axes.plot(times[is_shown], evidence[is_shown], marker, c=colour, ms=6, mec="white")
    axes.set_title(short(name), loc="left", pad=2)
    axes.margins(x=0.005, y=0.1)
