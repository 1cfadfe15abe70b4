"""Prints the decisions of `bciexp live` as they are made.

Every window gives a *decision*, with each class's *evidence* from 0 to 1. A decision also carries a
*command* when the evidence passes the threshold.
"""

import logging
import shutil
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from bciexp.errors import counted

if TYPE_CHECKING:
    from bciexp.online.stream import Decision

_ERASE_LINE = "\r\x1b[K"
_BAR_WIDTH = 10
_MOST_CLASSES = 4  # only the classes with the most evidence are shown


class DecisionView:
    """Prints decisions. Use it as a context manager, so that log messages do not garble them.

    A pipe gets a line for each decision. On a terminal, a decision with a command keeps its line,
    and any other is overwritten by the next.
    """

    def __init__(self, classes: Sequence[str]) -> None:
        # Class names come from a model file, so strip control characters from them.
        self._printable = {name: "".join(filter(str.isprintable, name)) for name in classes}
        self._is_terminal = sys.stdout.isatty()
        self._erase_code = _ERASE_LINE if self._is_terminal else ""
        self._n_decisions = 0
        self._n_commands = 0

    def __enter__(self) -> None:
        logging.getLogger("bciexp").addFilter(self._erase_before_message)

    def __exit__(self, *_: object) -> None:
        logging.getLogger("bciexp").removeFilter(self._erase_before_message)
        _write(self._erase_code)

    def show(self, decision: "Decision") -> None:
        self._n_decisions += 1
        self._n_commands += decision.command is not None
        names = self._printable.values()
        name_width = max(map(len, names))
        prefix = f"{decision.time_s:9.2f} s  {self._printable[decision.predicted]:{name_width}}  "
        evidence = list(zip(names, decision.evidence.tolist(), strict=True))
        if len(evidence) > _MOST_CLASSES:
            evidence = sorted(evidence, key=lambda pair: -pair[1])[:_MOST_CLASSES]
        if self._is_terminal and not decision.command:
            line = prefix + "  ".join(f"{name} {_bar(weight)}" for name, weight in evidence)
            # Stay short of the terminal's width, because a wrapped line could not be erased.
            _write(self._erase_code + line[: shutil.get_terminal_size().columns - 1])
            return
        numbers = "  ".join(f"{name} {weight:.3f}" for name, weight in evidence)
        command = f"  COMMAND {self._printable[decision.command]}" if decision.command else ""
        _write(f"{self._erase_code}{prefix}{numbers}{command}\n")

    def summary(self) -> str:
        decisions = counted(self._n_decisions, "decision")
        return f"{decisions} and {counted(self._n_commands, 'command')}."

    def _erase_before_message(self, record: logging.LogRecord) -> bool:
        """Erase the current line before a log message. This log filter drops no message."""
        _write(self._erase_code)
        return True


def _bar(weight: float) -> str:
    return ("#" * round(_BAR_WIDTH * weight)).ljust(_BAR_WIDTH, ".")


def _write(text: str) -> None:
    with suppress(OSError):  # keep decoding if the terminal was closed
        print(text, end="", flush=True)
