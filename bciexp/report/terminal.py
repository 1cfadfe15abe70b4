"""The console (from the library `rich`) and the table style that all commands share."""

import re
import sys
from dataclasses import dataclass

from rich import box
from rich.console import Console, ConsoleOptions, ConsoleRenderable, RenderHook, RenderResult
from rich.table import Column, Table

_COLUMN_GAP = 2  # characters between two columns
_PIPE_WIDTH = 200  # wide enough that tables do not wrap


def new_console() -> Console:
    """Make a console that interprets no markup, and neither wraps nor pads text in a pipe."""
    is_piped = not sys.stdout.isatty()
    width = _PIPE_WIDTH if is_piped else None
    console = Console(markup=False, highlight=False, emoji=False, width=width)
    if is_piped:
        console.push_render_hook(_NoPadding())
    return console


class _NoPadding(RenderHook):
    def process_renderables(self, renderables: list[ConsoleRenderable]) -> list[ConsoleRenderable]:
        return [_Unpadded(renderable) for renderable in renderables]


@dataclass(frozen=True)
class _Unpadded:
    """A renderable without the trailing spaces with which rich pads each line of a table."""

    renderable: ConsoleRenderable

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        # rich renders text as segments of one style each. Trailing spaces may span several
        # segments, so go backwards and track whether a newline follows.
        reversed_segments = []
        newline_follows = False
        for segment in reversed(list(console.render(self.renderable, options))):
            text = re.sub(" +\n", "\n", segment.text)
            text = text.rstrip(" ") if newline_follows else text
            if text:
                newline_follows = text.startswith("\n")
            reversed_segments.append(segment._replace(text=text))
        return reversed_segments[::-1]


def fit_to(table: Table, width: int, min_columns: int) -> Table:
    """Drop a table's last columns until it fits the width, but keep ``min_columns`` of them."""
    while len(table.columns) > min_columns:
        gaps = _COLUMN_GAP * (len(table.columns) - 1)
        if sum(map(_least_width, table.columns)) + gaps <= width:
            break
        table.columns.pop()
    return table


def _least_width(column: Column) -> int:
    """Return the length of a column's longest cell, or of its longest word if it may wrap."""
    texts = [str(cell) for cell in (column.header, *column.cells)]
    unbreakable = texts if column.no_wrap else " ".join(texts).split()
    return max(map(len, unbreakable))


def new_table(*headers: str, numbers_from: int | None = None) -> Table:
    """Make a borderless table. Columns from the index ``numbers_from`` on are right-aligned."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        if numbers_from is not None and index >= numbers_from:
            table.add_column(header, justify="right", no_wrap=True)
        else:
            table.add_column(header, overflow="fold")
    return table


def table_of(rows: list[dict[str, str]], n_text_columns: int) -> Table:
    """Make a table from rows that map headers to cells. The text columns come first."""
    table = new_table(*rows[0], numbers_from=n_text_columns)
    for row in rows:
        table.add_row(*row.values())
    return table
