"""``bciexp init`` and ``bciexp schema``."""

import json
import shlex
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from bciexp.cli.printing import say
from bciexp.errors import BciexpError


def init(
    file: Annotated[Path, typer.Argument(help="The file to write.")] = Path("experiment.yaml"),
    folder: Annotated[
        Path | None, typer.Option("--from", metavar="DIR", help="Draft it for these recordings.")
    ] = None,
    sfreq: Annotated[
        float | None, typer.Option(metavar="HZ", min=1, help="Their rate, if they do not give it.")
    ] = None,
) -> None:
    """Write a starter experiment on simulated data, or draft one for your own recordings."""
    if file.exists():
        raise BciexpError(f"{file} is already there. Name another file: bciexp init other.yaml")
    if folder is None:
        content = (files("bciexp.config") / "starter.yaml").read_bytes()
    else:
        from bciexp.config.draft import draft

        content = draft(folder.expanduser(), sfreq).encode()
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    except OSError as error:
        raise BciexpError(f"cannot write {file}: {error.strerror}. Name another file") from None
    advice = "Check its guesses, then run it" if folder else "Run it"
    say(f"Wrote {file}. {advice}: bciexp run {shlex.quote(str(file))}")


def schema() -> None:
    """Print a JSON Schema of experiment files, for editors."""
    from bciexp.config.schema import experiment_schema

    print(json.dumps(experiment_schema(), indent=1))
