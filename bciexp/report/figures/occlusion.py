"""Which electrodes and which moments a pipeline uses."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bciexp.data.electrodes import has_position
from bciexp.report.figures.canvas import ACCENT, FAINT, INK, new_figure, short
from bciexp.report.figures.scalp import draw_head, flattened

_MOST_NAMED, _MOST_BARS = 6, 12


def occlusion_figure(rows: pd.DataFrame, title: str) -> Figure:
    """From one pipeline's rows of the occlusion table."""
    figure = new_figure(f"{title}: what it uses", 6, 3.1)
    figure.set_layout_engine(None)
    moments = rows[rows["start_s"].notna()]
    changes = rows[rows["start_s"].isna()].set_index("channel")["change"].astype(float)
    changes = changes.sort_values(ascending=False, kind="stable")
    if all(map(has_position, changes.index)):
        _on_scalp(figure.add_axes((0, 0.07, 0.48, 0.84)), changes)
        caption = f"darker is more change, up to {changes.max():.2g}"
        figure.text(0.24, 0.04, caption, ha="center")
    else:
        axes, most = figure.add_axes((0.16, 0.17, 0.3, 0.7)), changes.iloc[:_MOST_BARS]
        axes.barh(
            range(len(most)), most, color=ACCENT, tick_label=[short(n, 12) for n in most.index]
        )
        axes.set(xlabel="change of the class scores", ylim=(len(most) - 0.5, -0.5))
    axes = figure.add_axes((0.62, 0.17, 0.36, 0.7))
    widths = 0.92 * (moments["end_s"] - moments["start_s"])
    axes.bar(moments["start_s"], moments["change"], widths, align="edge", color=ACCENT)
    axes.set(xlabel="seconds from the cue", ylabel="change of the class scores")
    axes.locator_params(nbins=4)
    return figure


def _on_scalp(axes: Axes, changes: pd.Series) -> None:
    """Those that change the scores most are named."""
    x, y = flattened(list(changes.index)).T
    draw_head(axes)
    size, most = min(260, 11_500 / len(changes)), changes.max() or 1
    axes.scatter(x, y, size, changes, cmap="Blues", vmin=0, vmax=most, edgecolors=FAINT, lw=0.5)
    for index, (name, change) in enumerate(changes.iloc[:_MOST_NAMED].items()):
        colour, letters = "white" if change > 0.6 * most else INK, size**0.5 / 2.4
        axes.text(x[index], y[index], name, ha="center", va="center", size=letters, color=colour)
