"""Showing what a command is doing, on standard error.

A terminal gets a progress bar, or for work that cannot be counted the name of the *stage*. Where
the output goes to a file, a line is logged now and then in place of the bar.
"""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

_LINE_EVERY_S = 30

_log = logging.getLogger("bciexp")
_title_prefixes: list[str] = []
_stages: list[str] = []  # the innermost, which is the one shown, comes last


@dataclass
class Progress:
    """The state of a progress bar. Call it once for each item that is finished.

    Attributes
    ----------
    total : the number of items. It is 0 if it is not known, and None if there is nothing to count.
    lines : gives the lines below the bar. The thread that draws calls it.
    share_done : gives the share of the work that is done, where the count is too coarse for that
    """

    title: str
    total: int | None
    lines: Callable[[], Sequence[str]] = tuple
    share_done: Callable[[], float] | None = None
    done: int = 0
    _started: float = field(default_factory=time.monotonic)
    _last_logged: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        self.title = ": ".join(part for part in [*_title_prefixes, self.title] if part)

    def __call__(self) -> None:
        self.done += 1
        self.log_if_due()

    def log_if_due(self) -> None:
        """Log the progress, if there is no terminal to draw on and the last line is old."""
        if time.monotonic() - self._last_logged >= _LINE_EVERY_S and not sys.stderr.isatty():
            self._last_logged = time.monotonic()
            _log.info(". ".join([f"{self.title}: {self.summary()}", *self.lines()]))

    def summary(self) -> str:
        """Give the count and the times, as in "3 of 12 in 40 s, about 2 min left"."""
        elapsed = time.monotonic() - self._started
        share = self.share_done() if self.share_done else self.done / (self.total or math.inf)
        times = _duration_text(elapsed)
        if 0 < share < 1:
            times += f", about {_duration_text(elapsed * (1 - share) / share)} left"
        if self.total is None:
            return times
        count = f"{self.done} of {self.total}" if self.total else str(self.done)
        return f"{count} in {times}"


def _duration_text(seconds: float) -> str:
    """Write a duration as roughly as an estimate deserves.

    >>> [_duration_text(s) for s in (0.4, 75, 400, 9000)]
    ['0 s', '75 s', '7 min', '2 h 30 min']
    """
    if seconds < 100:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


@contextmanager
def progress_bar(title: str, total: int) -> Iterator[Progress]:
    """Show a bar for so many items during a block, unless there are none."""
    progress = Progress(title, total)
    if not total:
        yield progress
        return
    with shown(progress):
        yield progress


@contextmanager
def titled(name: str) -> Iterator[None]:
    """Put a name, such as that of one dataset of several, before the titles of a block's bars."""
    _title_prefixes.append(name)
    try:
        yield
    finally:
        _title_prefixes.pop()


@contextmanager
def shown(progress: Progress) -> Iterator[None]:
    """Draw a progress bar during a block, if there is a terminal."""
    if not sys.stderr.isatty():
        yield
        return

    from rich.console import Console, Group
    from rich.live import Live
    from rich.padding import Padding
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def render() -> Any:
        first_line = Table.grid(padding=(0, 1))
        bar = ProgressBar(progress.total or None, progress.done, width=20)
        first_line.add_row(Text(progress.title), bar, Text(progress.summary()))
        return Group(first_line, *(Padding.indent(Text(line), 2) for line in progress.lines()))

    console = Console(stderr=True)
    with (
        stage(""),  # the bar takes the place of the stage's name
        Live(console=console, get_renderable=render, refresh_per_second=4, transient=True),
    ):
        yield


@contextmanager
def stage(text: str) -> Iterator[None]:
    """Name what a command does in a block. It starts no thread, so workers can still be forked."""
    with stage_hidden():
        _stages.append(f"{text}..." if text else "")
    try:
        yield
    finally:
        with stage_hidden():
            _stages.pop()


@contextmanager
def stage_hidden() -> Iterator[None]:
    """Take the stage's name off the terminal during a block, so that a message can be printed."""
    _overwrite_line(" " * len(_current_stage()))
    try:
        yield
    finally:
        _overwrite_line(_current_stage())


def _current_stage() -> str:
    return _stages[-1] if _stages else ""


def _overwrite_line(text: str) -> None:
    # Only the command line logs at this level. A program's own output would write over the text.
    if text and _log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        with suppress(OSError):  # the terminal may have been closed
            print(text, end="\r", file=sys.stderr, flush=True)
