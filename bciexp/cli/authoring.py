"""The commands that help to write an experiment file: ``init``, ``schema`` and ``pipelines``."""

import json
import shlex
import sys
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

import typer

import bciexp.cli.options as options
from bciexp.cli.printing import print_settings, say
from bciexp.errors import BciexpError, DataError, OpenQuestion
from bciexp.findings import Finding, log_findings
from bciexp.outputs import DRAFT


def init(
    file: Annotated[Path, typer.Argument(help="The file to write.")] = Path("experiment.yaml"),
    folder: Annotated[
        Path | None, typer.Option("--from", metavar="DIR", help="Draft it for these recordings.")
    ] = None,
    sfreq: Annotated[
        float | None, typer.Option(metavar="HZ", min=1, help="Their rate, if they do not give it.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="A setting of their dataset, as in unit=mV."
        ),
    ] = None,
) -> None:
    """Write a starter experiment on simulated data, or draft one for your own recordings."""
    DRAFT.check(file)  # refuses to overwrite any file but an unedited earlier draft
    findings: list[Finding] = []
    if folder is None:
        if settings:
            raise BciexpError("--set is for the recordings of --from DIR. Edit the starter itself")
        content = (files("bciexp.draft") / "starter.yaml").read_bytes()
    else:
        sfreq_setting = [f"sfreq={sfreq!r}"] if sfreq else []
        text, findings = _drafted(folder.expanduser(), [*sfreq_setting, *(settings or [])])
        content = text.encode()
    DRAFT.write(file, content)
    log_findings(findings)
    quoted_file = shlex.quote(str(file))
    if folder:
        say(f"Wrote {file}. Check its guesses, and look at the data: bciexp inspect {quoted_file}")
        say(f"Then run it: bciexp run {quoted_file}")
    else:
        say(f"Wrote {file}. Run it: bciexp run {quoted_file}")


def _drafted(folder: Path, assignments: list[str]) -> tuple[str, list[Finding]]:
    """Draft an experiment. What the files leave open is asked, or without a terminal refused."""
    from bciexp.config.experiment_file import dataset_settings
    from bciexp.draft.drafting import draft

    unanswered: list[OpenQuestion] = []

    def answer(question: OpenQuestion) -> Any:
        text = question.answer_text
        if sys.stdin.isatty() and sys.stderr.isatty():
            say(f"{question.cause}.")
            text = typer.prompt(question.setting, default=text, err=True)
        else:  # go on with the likeliest answer, so that one error can name all questions
            unanswered.append(question)
        return dataset_settings([f"{question.setting}={text}"]).values

    parsed = dataset_settings(assignments)
    try:
        with parsed.locating():  # so that an error names the --set flag at fault
            drafted = draft(folder, parsed.values, answer)
    except DataError as error:
        if not unanswered:
            raise
        raise _unanswered_error(unanswered, f"\nWith that, {error}") from None
    if unanswered:
        raise _unanswered_error(unanswered)
    return drafted


def _unanswered_error(questions: list[OpenQuestion], sequel: str = "") -> DataError:
    flags = (f"--set {shlex.quote(f'{one.setting}={one.answer_text}')}" for one in questions)
    causes = ". And ".join(question.cause for question in questions)
    return DataError(f"{causes}. Add what is right, as in: {' '.join(flags)}{sequel}")


def schema() -> None:
    """Print a JSON Schema of experiment files, for editors."""
    from bciexp.config.schema import experiment_schema

    print(json.dumps(experiment_schema(), indent=1))


def pipelines(code: options.Code = None) -> None:
    """List the presets, and the steps with their settings."""
    from rich.text import Text

    import bciexp.neural  # noqa: F401 (it registers the steps that need torch)
    from bciexp.own_names import OwnCode
    from bciexp.report.terminal import new_console, new_table
    from bciexp.settings import headline
    from bciexp.steps import STEPS
    from bciexp.steps.presets import PRESETS

    own_steps = {
        name: item
        for name, item in OwnCode(code or ()).items()
        if isinstance(item, type) and hasattr(item, "fit")
    }
    console = new_console()
    table = new_table("preset", "steps")
    for name, preset in PRESETS.items():
        table.add_row(name, _preset_text(preset))
    console.print(table)
    console.print("\nSteps, with their scope and the defaults of their settings\n", style="bold")
    for name, step in ({name: STEPS[name] for name in STEPS} | own_steps).items():
        scope = getattr(step, "scope", "fitted")  # a plain estimator declares none
        console.print(Text.assemble((name, "bold"), (f" [{scope}] ", "dim"), headline(step)))
        print_settings(console, step)


def _preset_text(preset: Any) -> str:
    """Outline a preset or a branch: a list of steps, or a dict with ``steps`` or ``ensemble``."""
    if "preset" in preset:
        return "the best of a portfolio that suits the paradigm and the montage"
    if "ensemble" in preset:
        return f"vote({'; '.join(map(_preset_text, preset['ensemble'].values()))})"
    return " > ".join(map(_step_text, preset if isinstance(preset, list) else preset["steps"]))


def _step_text(step: object) -> str:
    """Write a step, given as a name or as ``{name: settings}``, like a function call."""
    if not isinstance(step, dict):
        return str(step)
    [(name, settings)] = step.items()
    # A union has a list of parallel branches in place of settings.
    if name == "union":
        return f"union({'; '.join(map(_preset_text, settings))})"
    arguments = ", ".join(f"{key}: {value}" for key, value in settings.items())
    return f"{name}({arguments})".replace("'", "")
