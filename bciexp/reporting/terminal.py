"""The console and its tables, as every command uses them."""

import sys

from rich import box
from rich.console import Console
from rich.table import Table


def new_console() -> Console:
    """A console that prints users' text as it is, and does not wrap it in a pipe."""
    width = None if sys.stdout.isatty() else 200
    return Console(markup=False, highlight=False, emoji=False, width=width)


def new_table(*headers: str, numbers_from: int | None = None) -> Table:
    """A light table whose columns from ``numbers_from`` on are aligned to the right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        if numbers_from is not None and index >= numbers_from:
            table.add_column(header, justify="right", no_wrap=True)
        else:
            table.add_column(header, overflow="fold")
    return table
