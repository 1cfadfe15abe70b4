"""A live session's decisions at the terminal."""

import logging
import shutil
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from bciexp.errors import counted

if TYPE_CHECKING:
    from bciexp.online.stream import Decision

_CLEAR = "\r\x1b[K"  # erases the line
_BAR_WIDTH, _MOST_CLASSES = 10, 4


class DecisionView:
    """A pipe gets a line for each decision. A terminal keeps those with a command, and the last."""

    def __init__(self, classes: Sequence[str]) -> None:
        self._classes = ["".join(filter(str.isprintable, name)) for name in classes]
        self._shown = dict(zip(classes, self._classes, strict=True))
        self._is_terminal = sys.stdout.isatty()
        self._n_decisions = self._n_commands = 0

    def __enter__(self) -> None:
        logging.getLogger("bciexp").addFilter(self._clear)

    def __exit__(self, *_: object) -> None:
        logging.getLogger("bciexp").removeFilter(self._clear)
        self._clear()

    def show(self, decision: "Decision") -> None:
        self._n_decisions += 1
        self._n_commands += decision.command is not None
        width = max(map(len, self._classes))
        start = f"{decision.time_s:9.2f} s  {self._shown[decision.predicted]:{width}}  "
        command = f"  COMMAND {self._shown[decision.command]}" if decision.command else ""
        shares = list(zip(self._classes, decision.evidence.tolist(), strict=True))
        if len(shares) > _MOST_CLASSES:
            shares = sorted(shares, key=lambda pair: -pair[1])[:_MOST_CLASSES]
        if self._is_terminal and not command:
            bars = (
                f"{name} {'#' * round(_BAR_WIDTH * share):.<{_BAR_WIDTH}}" for name, share in shares
            )
            line = start + "  ".join(bars)
            self._write(_CLEAR + line[: shutil.get_terminal_size().columns - 1])
            return
        numbers = "  ".join(f"{name} {share:.3f}" for name, share in shares)
        self._write(f"{_CLEAR if self._is_terminal else ''}{start}{numbers}{command}\n")

    def summary(self) -> str:
        return (
            f"{counted(self._n_decisions, 'decision')} and {counted(self._n_commands, 'command')}."
        )

    def _clear(self, *_: object) -> bool:
        """Before a message, so that no old decision stands beside it."""
        self._write(_CLEAR if self._is_terminal else "")
        return True

    def _write(self, text: str) -> None:
        with suppress(OSError):  # decoding goes on without its terminal
            print(text, end="", flush=True)
