"""The manual's pages as things to do: files to save, commands to type, and output to expect."""

import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

TUTORIAL = Path(__file__).parents[1] / "docs/tutorial.md"
_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
_FILE = re.compile(r"`([\w/]+\.(?:csv|db|edf|html|model|txt|yaml))`")


@dataclass(frozen=True)
class Save:
    """A file for the reader to save: a block whose first line is its name, as a comment."""

    name: str
    text: str


@dataclass(frozen=True)
class Command:
    """A line of a shell block, split into words."""

    words: list[str]


@dataclass(frozen=True)
class Shown:
    """An excerpt of a file, or without ``file`` of what the latest command printed."""

    text: str
    file: str | None = None


@dataclass(frozen=True)
class Named:
    """A file that the text mentions."""

    file: str


def actions(markdown: str) -> Iterator[Save | Command | Shown | Named]:
    """What a page tells the reader to do and to expect, in its order."""
    end, file = 0, None
    for block in _BLOCK.finditer(markdown):
        for file in _FILE.findall(markdown[end : block.start()]):
            yield Named(file)
        end, (language, text) = block.end(), block.groups()
        if language == "sh":
            lines = (shlex.split(line, comments=True) for line in text.splitlines())
            yield from (Command(words) for words in lines if words)
        elif name := re.match(r"# (\w+\.(?:yaml|py))\n", text):
            yield Save(name[1], text)
        elif language in ("text", "yml"):
            yield Shown(text, file if language == "yml" else None)
    yield from map(Named, _FILE.findall(markdown[end:]))


def tutorial() -> list[Save | Command | Shown | Named]:
    """The actions of the tutorial's numbered sections. The section after them needs a network."""
    sections = re.split(r"^## ", TUTORIAL.read_text(encoding="utf-8"), flags=re.MULTILINE)
    return list(actions("".join(section for section in sections if section[0].isdigit())))
