"""Figures of a decoder as a stream: the timeline of a run, and hits against false commands."""

import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bciexp.dsp.arrays import stretches_of
from bciexp.online.command_scores import FALSE, HIT, REPEAT
from bciexp.report.figures.canvas import ACCENT, FAINT, INK, WARM, new_figure, short

_MOST_CLASSES = 8
_MOST_CURVES = 10
# For each outcome of a command: its marker, colour and label. A run without labels has no outcomes.
_COMMAND_STYLES = {
    HIT: ("o", "#2e8540", "hit"),
    REPEAT: ("o", FAINT, "right, but not the first"),
    FALSE: ("X", WARM, "false command"),
    "": ("v", INK, "command"),
}


def timeline(rows: pd.DataFrame, title: str) -> Figure:
    """Draw a panel for each class that gives commands, from one run's rows of ``timeline``."""
    evidence = rows.filter(regex="^evidence_").dropna(axis=1).iloc[:, :_MOST_CLASSES]
    first = rows.iloc[0]
    run_name = f"subject {short(first['subject'])}, run {short(first['run'])}"
    figure = new_figure(f"{title}: {run_name}", 10, 1.25 + 0.95 * evidence.shape[1])
    panels = figure.subplots(evidence.shape[1], sharex=True, sharey=True, squeeze=False).ravel()
    for axes, column in zip(panels, evidence, strict=True):
        _draw_evidence(axes, rows, column.removeprefix("evidence_"))
    panels[-1].set_xlabel("seconds")
    figure.supylabel("evidence", size=9)
    outcomes = set(rows["outcome"][rows["command"] != ""])
    handles = [Line2D([], [], ls="--", lw=1, c=INK, label="threshold")]
    if rows["task"].ne("").any():
        handles.insert(0, Line2D([], [], lw=8, c=ACCENT, alpha=0.16, label="its task"))
    for outcome, (marker, colour, label) in _COMMAND_STYLES.items():
        if outcome in outcomes:
            handles.append(Line2D([], [], ls="", marker=marker, c=colour, label=label))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
    return figure


def _draw_evidence(axes: Axes, rows: pd.DataFrame, name: str) -> None:
    """Draw the evidence for one class over time, with its tasks shaded and its commands marked."""
    times = rows["time_s"].to_numpy()
    evidence = rows[f"evidence_{name}"].to_numpy()
    is_task = rows["task"].eq(name).to_numpy()
    half_step = rows["time_s"].diff().min() / 2
    for stretch in stretches_of(is_task):
        if is_task[stretch.start]:
            start, end = times[stretch.start] - half_step, times[stretch.stop - 1] + half_step
            axes.axvspan(start, end, color=ACCENT, alpha=0.16, lw=0)
    axes.plot(times, evidence, "." if rows["cued"].iloc[0] else "-", c=ACCENT, lw=1, ms=3)
    axes.axhline(rows["threshold"].iloc[0], ls="--", lw=1, c=INK)
    for outcome, (marker, colour, _) in _COMMAND_STYLES.items():
        is_shown = (rows["command"].eq(name) & rows["outcome"].eq(outcome)).to_numpy()
        axes.plot(times[is_shown], evidence[is_shown], marker, c=colour, ms=8, mec="white")
    axes.set_title(short(name), size=9, loc="left", pad=2)
    axes.margins(x=0.005, y=0.1)


def hits_against_false(curves: pd.DataFrame, points: pd.DataFrame, marks: str) -> Figure:
    """Draw each pipeline's hit rate against its false commands, as the threshold changes.

    Parameters
    ----------
    curves : rows of ``replay_curve``
    points : a row for each pipeline, with its scores at the thresholds that it really used
    """
    figure = new_figure(f"Hits against false commands{marks}", 7.5, 4.4)
    axes = figure.subplots()
    for point in points.head(_MOST_CURVES).to_dict("records"):
        rows = curves[curves["pipeline"] == point["pipeline"]]
        # Class pairs have thresholds of their own, so they are averaged by rank from the highest.
        ranks = rows.groupby("classes" if "classes" in rows else "pipeline").cumcount(
            ascending=False
        )
        curve = rows.groupby(ranks).mean(numeric_only=True)
        false_rates = curve["false_per_minute"]
        [line] = axes.plot(false_rates, curve["hit_rate"], lw=1.5, label=short(point["pipeline"]))
        axes.plot(false_rates, curve["chance_hit_rate"], ":", lw=1, c=line.get_color())
        x, y = point["false_per_minute"], point["hit_rate"]
        axes.plot(x, y, "o", c=line.get_color(), ms=8, mec="white", zorder=3, clip_on=False)
    # These two empty lines are for the legend.
    axes.plot([], [], "o", c=INK, label="at the threshold in use")
    axes.plot([], [], ":", c=INK, lw=1, label="the same commands at other times")
    axes.set(xlabel="false commands a minute", ylabel="tasks that are hit")
    axes.set_xlim(left=0)
    axes.set_ylim(0, min(max(axes.get_ylim()[1], 0.1), 1.02))
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1, 0))
    figure.legend(loc="outside lower center", ncols=3)
    return figure
