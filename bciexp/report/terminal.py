"""The console and its tables, as every command uses them."""

import re
import sys
from dataclasses import dataclass

from rich import box
from rich.console import Console, ConsoleOptions, ConsoleRenderable, RenderHook, RenderResult
from rich.table import Column, Table


def new_console() -> Console:
    """A console that prints users' text as it is, and neither wraps nor pads it in a pipe."""
    width = None if sys.stdout.isatty() else 200
    console = Console(markup=False, highlight=False, emoji=False, width=width)
    if width:
        console.push_render_hook(_NoPadding())
    return console


class _NoPadding(RenderHook):
    def process_renderables(self, renderables: list[ConsoleRenderable]) -> list[ConsoleRenderable]:
        return [_Unpadded(renderable) for renderable in renderables]


@dataclass(frozen=True)
class _Unpadded:
    """Without the spaces by which rich fills each line of a table to the width of the longest."""

    renderable: ConsoleRenderable

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        backwards, ends_line = [], False
        for segment in reversed(list(console.render(self.renderable, options))):
            text = re.sub(" +\n", "\n", segment.text)
            text = text.rstrip(" ") if ends_line else text
            ends_line = text.startswith("\n") if text else ends_line
            backwards.append(segment._replace(text=text))
        return backwards[::-1]


def fit_to(table: Table, width: int, n_needed: int) -> Table:
    """Drop the last columns, down to ``n_needed``, rather than break a name in the first."""

    def longest(column: Column) -> int:
        texts = [str(cell) for cell in (column.header, *column.cells)]
        return max(
            len(own) for text in texts for own in ([text] if column.no_wrap else text.split())
        )

    while len(table.columns) > n_needed and sum(longest(c) + 2 for c in table.columns) - 2 > width:
        table.columns.pop()
    return table


def new_table(*headers: str, numbers_from: int | None = None) -> Table:
    """A light table whose columns from ``numbers_from`` on are aligned to the right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        if numbers_from is not None and index >= numbers_from:
            table.add_column(header, justify="right", no_wrap=True)
        else:
            table.add_column(header, overflow="fold")
    return table


def table_of(rows: list[dict[str, str]], n_left: int) -> Table:
    table = new_table(*rows[0], numbers_from=n_left)
    for row in rows:
        table.add_row(*row.values())
    return table
