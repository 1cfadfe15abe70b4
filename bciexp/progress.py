"""Showing what a command is doing, on standard error.

A terminal gets a progress bar. For work that cannot be counted, it gets a one-line label instead,
called the *stage*. A notebook gets a text that is updated in place. Anywhere else, a line is
written periodically. A program silences all that by setting the logger "bciexp" to WARNING.
"""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

_LINE_EVERY_S = 30
_NOTEBOOK_EVERY_S = 0.5

_log = logging.getLogger("bciexp")
_title_prefixes: list[str] = []
_stages = [""]  # a stack of the labels of nested stages; the last is shown


@dataclass
class Progress:
    """The state of a progress bar. Call it once for each item that is finished.

    Attributes
    ----------
    total : the number of items. With 0 (unknown), only the count so far is shown. With None, no
        count is shown, only the time.
    lines : returns the lines to show below the bar. It is called from the drawing thread.
    share_done : returns the fraction done, for work whose count of items is too coarse
    """

    title: str
    total: int | None
    lines: Callable[[], Sequence[str]] = tuple  # `tuple()` gives no lines
    share_done: Callable[[], float] | None = None
    done: int = 0
    _started: float = field(default_factory=time.monotonic)
    _last_logged: float = field(default_factory=time.monotonic)
    _display: Any = None  # IPython's handle of the text in a notebook

    def __post_init__(self) -> None:
        self.title = ": ".join(part for part in [*_title_prefixes, self.title] if part)

    def __call__(self) -> None:
        self.done += 1
        self.log_if_due()

    def log_if_due(self) -> None:
        """Tell the progress, if there is no terminal to draw on and the last telling is old."""
        is_notebook = _is_notebook()
        every_s = _NOTEBOOK_EVERY_S if is_notebook else _LINE_EVERY_S
        if time.monotonic() - self._last_logged < every_s or _is_silenced() or _has_terminal():
            return
        self._last_logged = time.monotonic()
        lines = [f"{self.title}: {self.summary()}", *self.lines()]
        if is_notebook:
            self._show_in_notebook("\n  ".join(lines))
        elif _log.isEnabledFor(logging.INFO):
            _log.info(". ".join(lines))
        else:  # a program that has not set up logging
            with suppress(OSError):
                print(". ".join(lines), file=sys.stderr, flush=True)

    def erase(self) -> None:
        """Take any text out of the notebook."""
        if self._display:
            self._display.update({}, raw=True)

    def _show_in_notebook(self, text: str) -> None:
        content = {"text/plain": text}
        if self._display:
            self._display.update(content, raw=True)
        else:
            display = import_module("IPython.display").display
            self._display = display(content, raw=True, display_id=True)

    def summary(self) -> str:
        """Give the count and the times, as in "3 of 12 in 40 s, about 2 min left"."""
        elapsed = time.monotonic() - self._started
        counted_fraction = self.done / self.total if self.total else 0.0
        fraction = self.share_done() if self.share_done else counted_fraction
        time_text = _duration_text(elapsed)
        if 0 < fraction < 1:
            time_text += f", about {_duration_text(elapsed * (1 - fraction) / fraction)} left"
        if self.total is None:
            return time_text
        count = f"{self.done} of {self.total}" if self.total else str(self.done)
        return f"{count} in {time_text}"


def _is_notebook() -> bool:
    """Tell whether this is Jupyter's kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _has_terminal() -> bool:
    return sys.stderr.isatty() and not _is_notebook()


def _is_silenced() -> bool:
    return _log.level > logging.INFO


def _duration_text(seconds: float) -> str:
    """Format a duration in seconds, or from 100 s on in whole minutes.

    >>> [_duration_text(s) for s in (0.4, 75, 400, 9000)]
    ['0 s', '75 s', '7 min', '2 h 30 min']
    """
    if seconds < 100:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


@contextmanager
def progress_bar(title: str, total: int) -> Iterator[Progress]:
    """Show a bar for ``total`` items during a block. With no items, show no bar."""
    progress = Progress(title, total)
    with shown(progress) if total else nullcontext():
        yield progress


@contextmanager
def titled(name: str) -> Iterator[None]:
    """Prefix the titles of the bars in a block with a name, such as a dataset's."""
    _title_prefixes.append(name)
    try:
        yield
    finally:
        _title_prefixes.pop()


@contextmanager
def shown(progress: Progress) -> Iterator[None]:
    """Draw a progress bar during a block, if there is a terminal."""
    if _is_silenced() or not _has_terminal():
        try:
            yield
        finally:
            progress.erase()
        return

    from rich.console import Console, Group
    from rich.live import Live
    from rich.padding import Padding
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def render() -> Any:
        first_line = Table.grid(padding=(0, 1))
        # Without a total, the bar pulses.
        bar = ProgressBar(progress.total or None, progress.done, width=20)
        first_line.add_row(Text(progress.title), bar, Text(progress.summary()))
        return Group(first_line, *(Padding.indent(Text(line), 2) for line in progress.lines()))

    console = Console(stderr=True)
    with (
        stage(""),  # an empty label hides the current stage while the bar is shown
        Live(console=console, get_renderable=render, refresh_per_second=4, transient=True),
    ):
        yield


@contextmanager
def stage(text: str) -> Iterator[None]:
    """Show a label during a block. Unlike a bar, it starts no thread, so forking stays safe."""
    with stage_hidden():  # erases the old label on entry, and draws the new one on exit
        _stages.append(f"{text}..." if text else "")
    try:
        yield
    finally:
        with stage_hidden():
            _stages.pop()


@contextmanager
def stage_hidden() -> Iterator[None]:
    """Erase the stage's label during a block, so that a message can be printed."""
    _overwrite_line(" " * len(_stages[-1]))
    try:
        yield
    finally:
        _overwrite_line(_stages[-1])


def _overwrite_line(text: str) -> None:
    # The log level INFO shows that bciexp's command line is running. Inside a user's program, the
    # label would garble that program's own output.
    if text and _log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        with suppress(OSError):  # the terminal may have been closed
            print(text, end="\r", file=sys.stderr, flush=True)
