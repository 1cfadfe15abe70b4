"""``bciexp init``."""

import shlex
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from bciexp.errors import BciexpError


def init(
    file: Annotated[Path, typer.Argument(help="The file to write.")] = Path("experiment.yaml"),
) -> None:
    """Write a starter experiment that runs offline on simulated data."""
    if file.exists():
        raise BciexpError(f"{file} is already there. Name another file: bciexp init other.yaml")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes((files("bciexp.experiment") / "starter.yaml").read_bytes())
    except OSError as error:
        raise BciexpError(f"cannot write {file}: {error.strerror}. Name another file") from None
    print(f"Wrote {file}. Run it: bciexp run {shlex.quote(str(file))}")
