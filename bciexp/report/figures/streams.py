"""A decoder as a stream: the timeline of a run, and hits against false commands."""

import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bciexp.dsp.stretches import stretches_of
from bciexp.online.metrics import FALSE, HIT, REPEAT
from bciexp.report.figures.canvas import ACCENT, FAINT, INK, WARM, new_figure, short

_MOST_CLASSES, _MOST_CURVES = 8, 10
_MARKS = {
    HIT: ("o", "#2e8540", "hit"),
    REPEAT: ("o", FAINT, "right, but not the first"),
    FALSE: ("X", WARM, "false command"),
    "": ("v", INK, "command"),
}


def timeline(rows: pd.DataFrame, title: str) -> Figure:
    """A panel for each command, from one run's rows of the timeline table."""
    evidence = rows.filter(regex="^evidence_").dropna(axis=1).iloc[:, :_MOST_CLASSES]
    first = rows.iloc[0]
    where = f"subject {short(first['subject'])}, run {short(first['run'])}"
    figure = new_figure(f"{title}: {where}", 10, 1.25 + 0.95 * evidence.shape[1])
    grid = figure.subplots(evidence.shape[1], sharex=True, sharey=True, squeeze=False).ravel()
    for axes, column in zip(grid, evidence, strict=True):
        _panel(axes, rows, column.removeprefix("evidence_"))
    grid[-1].set_xlabel("seconds")
    figure.supylabel("evidence", size=9)
    kinds = set(rows["outcome"][rows["command"] != ""])
    handles = [Line2D([], [], ls="--", lw=1, c=INK, label="threshold")]
    if rows["task"].ne("").any():
        handles.insert(0, Line2D([], [], lw=8, c=ACCENT, alpha=0.16, label="its task"))
    for kind, (marker, colour, label) in _MARKS.items():
        if kind in kinds:
            handles.append(Line2D([], [], ls="", marker=marker, c=colour, label=label))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
    return figure


def _panel(axes: Axes, rows: pd.DataFrame, name: str) -> None:
    times, evidence = rows["time_s"].to_numpy(), rows[f"evidence_{name}"].to_numpy()
    is_task, step = rows["task"].eq(name).to_numpy(), rows["time_s"].diff().min()
    for part in stretches_of(is_task):
        if is_task[part.start]:
            ends = times[part.start] - step / 2, times[part.stop - 1] + step / 2
            axes.axvspan(*ends, color=ACCENT, alpha=0.16, lw=0)
    axes.plot(times, evidence, "." if rows["cued"].iloc[0] else "-", c=ACCENT, lw=1, ms=3)
    axes.axhline(rows["threshold"].iloc[0], ls="--", lw=1, c=INK)
    for kind, (marker, colour, _) in _MARKS.items():
        own = (rows["command"].eq(name) & rows["outcome"].eq(kind)).to_numpy()
        axes.plot(times[own], evidence[own], marker, c=colour, ms=8, mec="white")
    axes.set_title(short(name), size=9, loc="left", pad=2)
    axes.margins(x=0.005, y=0.1)


def hits_against_false(curves: pd.DataFrame, points: pd.DataFrame, mark: str) -> Figure:
    """``points`` has a row for each pipeline, with its scores at the thresholds that it used."""
    figure = new_figure(f"Hits against false commands{mark}", 7.5, 4.4)
    axes = figure.subplots()
    for point in points.head(_MOST_CURVES).to_dict("records"):
        own = curves[curves["pipeline"] == point["pipeline"]]
        # Class pairs have thresholds of their own, so they are averaged by rank from the highest.
        pairs = own.groupby("classes") if "classes" in own else own.groupby("pipeline")
        own = own.groupby(pairs.cumcount(ascending=False)).mean(numeric_only=True)
        x = own["false_per_minute"]
        [line] = axes.plot(x, own["hit_rate"], lw=1.5, label=short(point["pipeline"]))
        axes.plot(x, own["chance_hit_rate"], ":", lw=1, c=line.get_color())
        place = point["false_per_minute"], point["hit_rate"]
        axes.plot(*place, "o", c=line.get_color(), ms=8, mec="white", zorder=3, clip_on=False)
    axes.plot([], [], "o", c=INK, label="at the threshold in use")
    axes.plot([], [], ":", c=INK, lw=1, label="the same commands at other times")
    axes.set(xlabel="false commands a minute", ylabel="tasks that are hit")
    axes.set_xlim(left=0)
    axes.set_ylim(0, min(max(axes.get_ylim()[1], 0.1), 1.02))
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1, 0))
    figure.legend(loc="outside lower center", ncols=3)
    return figure
