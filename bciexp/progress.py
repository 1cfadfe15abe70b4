"""What a command is doing: drawn on a terminal, and as a line now and then in a log."""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

_log = logging.getLogger("bciexp")
_LINE_EVERY_S = 30
_names: list[str] = []
_stages: list[str] = []


@dataclass
class Progress:
    """Call it once for each finished item.

    Attributes
    ----------
    total : 0 if it is not known, and None if there is nothing to count
    lines : gives what stands below the bar. The thread that draws calls it.
    share : gives how much of this launch's work is done, where the count is too coarse for that
    """

    title: str
    total: int | None
    lines: Callable[[], Sequence[str]] = tuple
    share: Callable[[], float] | None = None
    done: int = 0
    _start: float = field(default_factory=time.monotonic)
    _told: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        self.title = ": ".join(filter(None, [*_names, self.title]))

    def __call__(self) -> None:
        self.done += 1
        self.tick()

    def tick(self) -> None:
        """Where nothing is drawn, log a line if one is due."""
        if time.monotonic() - self._told >= _LINE_EVERY_S and not sys.stderr.isatty():
            self._told = time.monotonic()
            _log.info(". ".join([f"{self.title}: {self.figures()}", *self.lines()]))

    def figures(self) -> str:
        elapsed = time.monotonic() - self._start
        share = self.share() if self.share else self.done / (self.total or math.inf)
        count = f"{self.done} of {self.total}" if self.total else str(self.done)
        left = f", about {span(elapsed * (1 - share) / share)} left" if 0 < share < 1 else ""
        times = f"{span(elapsed)}{left}"
        return times if self.total is None else f"{count} in {times}"


def span(seconds: float) -> str:
    """
    >>> [span(s) for s in (0.4, 75, 400, 9000)]
    ['0 s', '75 s', '7 min', '2 h 30 min']
    """
    if seconds < 100:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


@contextmanager
def progress_bar(title: str, total: int) -> Iterator[Progress]:
    """Show a bar with the time left, unless there is nothing to do."""
    progress = Progress(title, total)
    if not total:
        yield progress
        return
    with shown(progress):
        yield progress


@contextmanager
def titled(name: str) -> Iterator[None]:
    """The bars of a block say what they are of, such as one dataset of several."""
    _names.append(name)
    try:
        yield
    finally:
        _names.pop()


@contextmanager
def shown(progress: Progress) -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return

    from rich.console import Console, Group
    from rich.live import Live
    from rich.padding import Padding
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def drawn() -> Any:
        top = Table.grid(padding=(0, 1))
        bar = ProgressBar(progress.total or None, progress.done, width=20)
        top.add_row(Text(progress.title), bar, Text(progress.figures()))
        return Group(top, *(Padding.indent(Text(line), 2) for line in progress.lines()))

    console = Console(stderr=True)
    with (
        stage(""),
        Live(console=console, get_renderable=drawn, refresh_per_second=4, transient=True),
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
    """Free the line for a message."""
    _draw(" " * len("".join(_stages[-1:])))
    try:
        yield
    finally:
        _draw("".join(_stages[-1:]))


def _draw(text: str) -> None:
    # Only the command line asks for this level. A program's own output would write over the text.
    if text and _log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        with suppress(OSError):  # the terminal may have been closed
            print(text, end="\r", file=sys.stderr, flush=True)
