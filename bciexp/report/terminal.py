"""The rich console and the style of its tables, which every command that prints a table uses."""

import re
import sys
from dataclasses import dataclass

from rich import box
from rich.console import Console, ConsoleOptions, ConsoleRenderable, RenderHook, RenderResult
from rich.table import Column, Table

_COLUMN_GAP = 2


def new_console() -> Console:
    """Make a console that prints users' text as it is, and neither wraps nor pads it in a pipe."""
    width = None if sys.stdout.isatty() else 200
    console = Console(markup=False, highlight=False, emoji=False, width=width)
    if width:
        console.push_render_hook(_NoPadding())
    return console


class _NoPadding(RenderHook):
    """Makes a console print everything `_Unpadded`."""

    def process_renderables(self, renderables: list[ConsoleRenderable]) -> list[ConsoleRenderable]:
        return [_Unpadded(renderable) for renderable in renderables]


@dataclass(frozen=True)
class _Unpadded:
    """Something to print, without the spaces with which rich fills up each line of a table."""

    renderable: ConsoleRenderable

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        # The padding may span several segments, so each line is trimmed from its end.
        backwards = []
        ends_line = False
        for segment in reversed(list(console.render(self.renderable, options))):
            text = re.sub(" +\n", "\n", segment.text)
            text = text.rstrip(" ") if ends_line else text
            ends_line = text.startswith("\n") if text else ends_line
            backwards.append(segment._replace(text=text))
        return backwards[::-1]


def fit_to(table: Table, width: int, n_needed: int) -> Table:
    """Drop the last columns, down to ``n_needed``, rather than break a name in the first."""
    while len(table.columns) > n_needed:
        gaps = _COLUMN_GAP * (len(table.columns) - 1)
        if sum(map(_least_width, table.columns)) + gaps <= width:
            break
        table.columns.pop()
    return table


def _least_width(column: Column) -> int:
    """Return the length of a column's longest cell, or of its longest word if it may wrap."""
    texts = [str(cell) for cell in (column.header, *column.cells)]
    return max(map(len, texts if column.no_wrap else " ".join(texts).split()))


def new_table(*headers: str, numbers_from: int | None = None) -> Table:
    """Make a light table whose columns from ``numbers_from`` on are aligned to the right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        if numbers_from is not None and index >= numbers_from:
            table.add_column(header, justify="right", no_wrap=True)
        else:
            table.add_column(header, overflow="fold")
    return table


def table_of(rows: list[dict[str, str]], n_left: int) -> Table:
    """Make a table from rows of cells by header. The first ``n_left`` columns are text."""
    table = new_table(*rows[0], numbers_from=n_left)
    for row in rows:
        table.add_row(*row.values())
    return table
