"""What all figures share: their size, colours and style, a few common parts, and their files.

A figure is drawn once, for a journal's column, which also suits a phone. Its title is not drawn.
That is the figure's label and its file's metadata, and the pages show it as a caption.
"""

import io
import logging
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator

from bciexp.dsp import Array
from bciexp.results.number_text import is_percentage

Drawing = Callable[[], Figure]
"""A function that makes a figure. `drawn` calls it, so that the shared style applies."""

COLUMN = 3.5
"""The width of a journal's column, in inches (89 mm)."""
TWO_COLUMNS = 7.16

INK = "#1f2933"  # near black
FAINT = "#9aa5b1"  # grey
ACCENT = "#1f6fb2"  # blue
WARM = "#d1552b"  # orange

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a `$` in a user's name is not mathtext
    "text.usetex": False,
    "font.size": 7,
    "axes.titlesize": 7.5,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.6,
    "legend.handletextpad": 0.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FAINT,
    "axes.formatter.use_mathtext": False,
    "legend.frameon": False,
    "svg.hashsalt": "bciexp",  # so that the same figure gives the same file
    "svg.fonttype": "none",  # keep text as text: editable, and shown in any alphabet
    "pdf.fonttype": 42,  # TrueType, as many journals refuse the default Type 3
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
}
# Without a date, the same figure gives the same file.
_DATE_KEYS = {"svg": "Date", "pdf": "CreationDate"}
_DPI = {"svg": 180, "pdf": 300}  # of the parts that are images, such as scalp maps
_NAME_LINE = 20  # characters
_LEGEND_CHARACTERS_PER_INCH = 19

logging.getLogger("fontTools.subset").setLevel(logging.WARNING)  # it tells of every PDF's glyphs


@contextmanager
def _styled() -> Iterator[None]:
    """Apply the style inside the block only, so that a user's own style stays."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # Neither is a fault: a viewer's fonts draw an SVG's text, and a crowded figure is drawn.
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        yield


def drawn(drawing: Drawing) -> Figure:
    """Make a figure for a user to change. Its ticks are made now, while the style applies."""
    with _styled():
        figure = drawing()
        figure.draw_without_rendering()
    return figure


def as_files(drawing: Drawing, formats: Sequence[str]) -> dict[str, bytes]:
    """Make a figure, and return the content of its file in each format, ``svg`` or ``pdf``."""
    contents = {}
    with _styled():
        figure = drawing()
        if (layout := figure.get_layout_engine()) is not None:
            # Lay out once and remove the engine, or each `savefig` would draw the figure twice.
            layout.execute(figure)
            figure.set_layout_engine(None)
        for suffix in formats:
            metadata = {"Title": figure.get_label(), _DATE_KEYS[suffix]: None}
            figure.savefig(
                stream := io.BytesIO(), format=suffix, dpi=_DPI[suffix], metadata=metadata
            )
            contents[suffix] = stream.getvalue()
    return contents


def as_svg(drawing: Drawing, note: str = "") -> bytes:
    return as_files(partial(with_note, drawing, note), ["svg"])["svg"]


def with_note(drawing: Drawing, note: str) -> Figure:
    """Make a figure with a note in its corner, such as ``(simulated data)``, unless that is ''."""
    figure = drawing()
    if note:
        figure.text(0.995, 0.995, note.strip().lower(), ha="right", va="top", c=WARM, size=6.5)
        if isinstance(layout := figure.get_layout_engine(), ConstrainedLayoutEngine):
            height = figure.get_figheight()
            figure.set_figheight(height + 0.12)
            layout.set(rect=(0, 0, 1, height / figure.get_figheight()))
    return figure


def new_figure(title: str, width: float = COLUMN, height: float = 2.1) -> Figure:
    """Make a figure, sized in inches. Unlike pyplot, this neither keeps nor shows it."""
    figure = Figure((width, height), layout="constrained")
    figure.set_label(title)
    return figure


def legend_below(figure: Figure, handles: Sequence[Any] = (), title: str = "") -> None:
    """Add a legend of these handles, or of all the panels', and make the figure taller by it."""
    found = (axes.get_legend_handles_labels()[0] for axes in figure.axes)
    by_label = {str(handle.get_label()): handle for handle in handles or chain.from_iterable(found)}
    room = figure.get_figwidth() * _LEGEND_CHARACTERS_PER_INCH
    n_columns = max(int(room / (max(map(len, by_label)) + 5)), 1)
    n_rows = math.ceil(len(by_label) / n_columns) + bool(title)
    figure.set_figheight(figure.get_figheight() + 0.1 + 0.15 * n_rows)
    figure.legend(
        by_label.values(), by_label, loc="outside lower center", ncols=n_columns, title=title
    )


def panel_grid(figure: Figure, n_panels: int, n_columns: int, **options: Any) -> list[Axes]:
    """Add panels in rows of ``n_columns``, and hide those that are left over in the last row."""
    n_rows = math.ceil(n_panels / n_columns)
    panels = list(figure.subplots(n_rows, n_columns, squeeze=False, **options).flat)
    for axes in panels[n_panels:]:
        axes.set_axis_off()
    return panels[:n_panels]


def short(name: object, most: int = 36) -> str:
    """Cut the middle out of a name of over ``most`` characters. Names often differ at the end."""
    text = str(name)
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[most // 2 - most + 1 :]}"
    # Matplotlib leaves labels that start with an underscore out of a legend.
    return f" {text}" if text.startswith("_") else text


def folded(name: object, width: int = _NAME_LINE) -> str:
    """Write a name on one or two lines of up to ``width`` characters."""
    text = short(name, 2 * width - 1)
    if len(text) <= width:
        return text
    # Break after the last separator that leaves both lines short enough.
    breaks = [end for end in range(len(text) - width, width + 1) if not text[end - 1].isalnum()]
    end = max(breaks, default=width)
    return f"{text[:end].rstrip()}\n{text[end:]}"


def show_scores_on(axis: Axis, metric: str) -> None:
    """Give an axis of scores a few round ticks, in percent if the metric is shown so."""
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if is_percentage(metric):
        axis.set_major_formatter(lambda score, _: f"{round(100 * score, 6):g}%")


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    """Label the rows 0, 1, ... of a panel, from the top down."""
    axes.set_yticks(range(len(names)), list(map(folded, names)))
    axes.set_ylim(len(names) - 0.5, -0.5)


def rows_height(names: Sequence[str]) -> float:
    """Return the inches that `name_rows` needs."""
    return len(names) * (0.27 if max(map(len, names)) > _NAME_LINE else 0.19)


def draw_intervals(
    axes: Axes, estimates: Array, rows: Array, *, marker: str, colour: str, label: str
) -> None:
    """Draw means with horizontal intervals, at the y positions ``rows``.

    ``estimates`` (n_rows, 3) has each mean and the two ends of its interval, which may be NaN.
    """
    means, bounds = estimates[:, 0], estimates[:, 1:]
    errors = np.abs(np.nan_to_num(bounds - means[:, None])).T  # (2, n_rows): left and right lengths
    axes.errorbar(means, rows, xerr=errors, fmt=marker, color=colour, label=label)
