"""Showing a class's settings, from its types and its docstring."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console


def print_settings(console: "Console", cls: type) -> None:
    from rich.padding import Padding
    from rich.text import Text

    from bciexp.settings import meanings, settings_of, shown

    for name, setting in settings_of(cls).items():
        default = "required" if setting.required else shown(setting.default)
        parts = filter(None, [meanings(cls).get(name), f"({setting.expected})"])
        line = Text.assemble((f"{name}: {default}", "cyan"), "  ", " ".join(parts))
        console.print(Padding(line, (0, 0, 0, 4), expand=False))
