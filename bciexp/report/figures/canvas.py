"""What all figures share: their colours and style, a few common parts, and saving as SVG."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bciexp.dsp import Array

Drawing = Callable[[], Figure]
"""A function that makes a figure. `as_svg` calls it, so that the shared style applies."""

INK = "#1f2933"  # near black
FAINT = "#9aa5b1"  # grey
ACCENT = "#1f6fb2"  # blue
WARM = "#d1552b"  # orange

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a `$` in a user's name is not mathtext
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FAINT,
    "axes.formatter.use_mathtext": False,
    "legend.frameon": False,
    "svg.hashsalt": "bciexp",  # so that the same figure gives the same file
    "svg.fonttype": "none",  # keep text as text: editable, and shown in any alphabet
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
}


def as_svg(drawing: Drawing) -> bytes:
    """Make a figure, and return the content of its SVG file."""
    stream = io.BytesIO()
    # The style applies inside this block only, so that a user's own style stays.
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # Neither is a fault: the viewer's fonts draw the text, and a crowded figure is still drawn.
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        figure = drawing()
        layout = figure.get_layout_engine()
        if layout is not None:
            # Lay out once and remove the engine, or `savefig` would draw the figure twice.
            layout.execute(figure)
            figure.set_layout_engine(None)
        # Without a date, the same figure gives the same file.
        figure.savefig(stream, format="svg", dpi=130, metadata={"Date": None})
    return stream.getvalue()


def new_figure(title: str, width: float = 6.0, height: float = 3.6) -> Figure:
    """Make a figure, sized in inches. Unlike pyplot, this neither keeps nor shows it."""
    figure = Figure((width, height), layout="constrained")
    figure.suptitle(title, x=0.01, ha="left", fontsize=10.5, fontweight="bold", wrap=True)
    return figure


def panel_grid(figure: Figure, n_panels: int, n_columns: int, **options: Any) -> list[Axes]:
    """Add panels in rows of ``n_columns``, and hide those that are left over in the last row."""
    n_rows = math.ceil(n_panels / n_columns)
    panels = list(figure.subplots(n_rows, n_columns, squeeze=False, **options).flat)
    for axes in panels[n_panels:]:
        axes.set_axis_off()
    return panels[:n_panels]


def short(name: object, most: int = 36) -> str:
    """Truncate a name to ``most`` characters, for an axis or a legend."""
    text = str(name)
    if len(text) > most:
        text = f"{text[: most - 1]}…"
    # Matplotlib leaves labels that start with an underscore out of a legend.
    return f" {text}" if text.startswith("_") else text


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    """Label the rows 0, 1, ... of a panel, from the top down."""
    axes.set_yticks(range(len(names)), [short(name) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)


def draw_intervals(
    axes: Axes, estimates: Array, rows: Array, *, marker: str, colour: str, label: str
) -> None:
    """Draw means with horizontal intervals, at the y positions ``rows``.

    ``estimates`` (n_rows, 3) has each mean and the two ends of its interval, which may be NaN.
    """
    means, bounds = estimates[:, 0], estimates[:, 1:]
    errors = np.abs(np.nan_to_num(bounds - means[:, None])).T  # (2, n_rows): left and right lengths
    axes.errorbar(means, rows, xerr=errors, fmt=marker, color=colour, label=label)
