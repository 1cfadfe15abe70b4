"""Printing for the commands: wrapped text, and the settings of a dataset or a step."""

import os
import sys
import textwrap
from contextlib import suppress
from typing import TYPE_CHECKING, TextIO

from bciexp.progress import stage_hidden

if TYPE_CHECKING:
    from rich.console import Console


def say(text: str, stream: TextIO | None = None) -> None:
    """Print text, wrapped at spaces if the stream is a terminal.

    Paths and URLs are never broken, so they can be copied. Output to a pipe is not wrapped.
    """
    stream = stream or sys.stdout
    with suppress(OSError, ValueError):  # without a terminal size, do not wrap
        if stream.isatty() and (width := os.get_terminal_size(stream.fileno()).columns):
            wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
            text = "\n".join(map(wrapper.fill, text.split("\n")))
    with stage_hidden():  # hides the progress line while printing
        print(text, file=stream)


def print_settings(console: "Console", cls: type) -> None:
    """Print each setting of a class with its default, its meaning and the values that it takes."""
    from rich.padding import Padding
    from rich.text import Text

    from bciexp.settings import meanings, settings_of, shown

    for name, setting in settings_of(cls).items():
        default = "required" if setting.required else shown(setting.default)
        meaning = meanings(cls).get(name)  # from the class's docstring, which may omit it
        parts = filter(None, [meaning, f"({setting.expected})"])
        line = Text.assemble((f"{name}: {default}", "cyan"), "  ", " ".join(parts))
        console.print(Padding(line, (0, 0, 0, 4), expand=False))
