"""``bciexp inspect``."""

from pathlib import Path
from typing import Annotated

import typer

import bciexp.cli.options as options
from bciexp.cli.printing import say
from bciexp.progress import stage


def inspect(
    file: options.File,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for inspect.html.")] = Path(),
    data: options.Folders = None,
    overrides: options.Overrides = None,
    jobs: options.Jobs = None,
    offline: options.Offline = False,
) -> None:
    """Draw the data as the experiment reads it, to check its unit, cues, labels and channels."""
    with stage("Starting"):
        from bciexp.experiment.inspect import inspect_experiment
        from bciexp.experiment.launch import LaunchOptions

    launch = LaunchOptions(
        overrides=overrides or (), data=options.folders(data), jobs=jobs, offline=offline
    )
    pages = inspect_experiment(file, out, launch)
    for page, findings in pages.items():
        for finding in findings:
            say(f"{finding.topic}{' (check!)' if finding.is_alarm else ''}: {finding.text}")
        print(f"Page: {out / page}")
