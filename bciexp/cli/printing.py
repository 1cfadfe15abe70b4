"""Text for a terminal, which would otherwise break lines inside words."""

import os
import sys
import textwrap
from contextlib import suppress
from typing import TextIO

from bciexp.progress import stage_hidden


def say(text: str, stream: TextIO | None = None) -> None:
    """A path or an address stays whole, so that it can be copied. A pipe gets whole lines."""
    stream = stream or sys.stdout
    with suppress(OSError, ValueError):  # it is no terminal
        if stream.isatty() and (width := os.get_terminal_size(stream.fileno()).columns):
            wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
            text = "\n".join(map(wrapper.fill, text.split("\n")))
    with stage_hidden():
        print(text, file=stream)
