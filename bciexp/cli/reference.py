"""Showing a class's settings, from its types and its docstring."""

import inspect
import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console


def headline(cls: type) -> str:
    """The first line of the docstring."""
    return (inspect.getdoc(cls) or "").partition("\n")[0].replace("``", "`")


def meanings(cls: type) -> dict[str, str]:
    """What each setting does, from lines of the docstring such as ``order : the order``."""
    pairs = re.findall(r"^(\w+) : (.+(?:\n {4}.+)*)", inspect.getdoc(cls) or "", re.MULTILINE)
    return {name: " ".join(text.replace("``", "`").split()) for name, text in pairs}


def print_settings(console: "Console", cls: type) -> None:
    from rich.padding import Padding
    from rich.text import Text

    from bciexp.settings import settings_of, shown

    for name, setting in settings_of(cls).items():
        default = "required" if setting.required else shown(setting.default)
        parts = filter(None, [meanings(cls).get(name), f"({setting.expected})"])
        line = Text.assemble((f"{name}: {default}", "cyan"), "  ", " ".join(parts))
        console.print(Padding(line, (0, 0, 0, 4), expand=False))
