"""What all figures share: their look, and their files."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure

Drawing = Callable[[], Figure]
"""A figure that is yet to be made, perhaps in another process."""

INK, FAINT, ACCENT, WARM = "#1f2933", "#9aa5b1", "#1f6fb2", "#d1552b"

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a user's `$` is text
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FAINT,
    "axes.formatter.use_mathtext": False,
    "legend.frameon": False,
    "svg.hashsalt": "bciexp",
    "svg.fonttype": "none",  # text stays text, for editing and for any script
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
}


@contextmanager
def styled() -> Iterator[None]:
    """Figures are made and saved inside this block, which leaves a user's own style alone."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        yield


def new_figure(title: str, width: float = 6.0, height: float = 3.6) -> Figure:
    """A figure apart from pyplot, which would keep it and might open a window."""
    figure = Figure((width, height), layout="constrained")
    figure.suptitle(title, x=0.01, ha="left", fontsize=10.5, fontweight="bold", wrap=True)
    return figure


def short(name: object, most: int = 36) -> str:
    """A user's name for an axis or a legend, where a leading underscore would hide it."""
    text = str(name) if len(str(name)) <= most else f"{str(name)[: most - 1]}…"
    return f" {text}" if text.startswith("_") else text


def as_svg(drawing: Drawing) -> bytes:
    with styled():
        return rendered(drawing())


def rendered(figure: Figure) -> bytes:
    """The content of its SVG file. It must be called inside `styled`."""
    stream = io.BytesIO()
    if (layout := figure.get_layout_engine()) is not None:
        # With an engine still set, saving would draw the whole figure twice.
        layout.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(stream, format="svg", dpi=130, metadata={"Date": None})
    return stream.getvalue()
