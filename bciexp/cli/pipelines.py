"""The command ``bciexp pipelines``, which lists the presets and the steps."""

from typing import Any

from bciexp.cli.printing import print_settings


def pipelines() -> None:
    """List the presets, and the steps with their settings."""
    from rich.text import Text

    import bciexp.neural  # noqa: F401 (it registers the steps that need torch)
    from bciexp.report.terminal import new_console, new_table
    from bciexp.settings import headline
    from bciexp.steps import STEPS
    from bciexp.steps.presets import PRESETS

    console = new_console()
    table = new_table("preset", "steps")
    for name, preset in PRESETS.items():
        table.add_row(name, _preset_text(preset))
    console.print(table)
    console.print("\nSteps, with their scope and the defaults of their settings\n", style="bold")
    for name in STEPS:
        step = STEPS[name]
        console.print(Text.assemble((name, "bold"), (f" [{step.scope}] ", "dim"), headline(step)))
        print_settings(console, step)


def _preset_text(entry: Any) -> str:
    """Outline a preset, or a branch of its union, on one line."""
    if "ensemble" in entry:
        return f"vote({'; '.join(map(_preset_text, entry['ensemble'].values()))})"
    return " > ".join(map(_step_text, entry if isinstance(entry, list) else entry["steps"]))


def _step_text(step: object) -> str:
    if not isinstance(step, dict):
        return str(step)
    [(name, settings)] = step.items()
    if name == "union":
        return f"union({'; '.join(map(_preset_text, settings))})"
    arguments = ", ".join(f"{key}: {value}" for key, value in settings.items())
    return f"{name}({arguments})".replace("'", "")
