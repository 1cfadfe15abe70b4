"""``bciexp tune``."""

from itertools import count
from pathlib import Path

import typer

import bciexp.cli.options as options
from bciexp.atomic import replace_file
from bciexp.cli.launching import launching
from bciexp.cli.run import print_whereabouts
from bciexp.outputs import writing_to


def tune(
    file: options.File,
    data: options.Folders = None,
    out: options.Out = None,
    tracking: options.Tracking = None,
    jobs: options.Jobs = None,
    device: options.Device = "auto",
    scheduler: options.Scheduler = None,
    overrides: options.Overrides = None,
    dry_run: options.DryRun = False,
    no_cache: options.NoCache = False,
    offline: options.Offline = False,
) -> None:
    """Choose the settings to deploy, by one study over all the data."""
    if dry_run:
        from bciexp.cli.dry_run import print_work
        from bciexp.experiment.launch import LaunchOptions

        print_work(
            file,
            LaunchOptions(
                overrides=overrides or (),
                data=options.folders(data),
                jobs=jobs,
                device=device,
                out=out,
            ),
            "tune",
        )
        return
    with launching(tracking, resumes=not no_cache):
        from bciexp.experiment.tune import tune_experiment
        from bciexp.report.console import print_winners
        from bciexp.report.terminal import new_console

        winners = tune_experiment(
            file,
            data=options.folders(data),
            out=out,
            tracking=tracking,
            jobs=jobs,
            device=device,
            scheduler=scheduler,
            overrides=overrides or (),
            cache=not no_cache,
            offline=offline,
        )
    print_winners(winners, new_console())
    for name, text in winners.experiments.items():
        path = out / name if out else _free_path(f"{file.stem}.{name}", text)
        if not out:
            with writing_to(path, "--out"):
                replace_file(path, text)
        print(f"Winner: {path}")
    print_whereabouts(out, tracking, logged=bool(winners.run_ids))
    if winners.errors:
        raise typer.Exit(1)


def _free_path(name: str, text: str) -> Path:
    """A file that is not there or has this text already, as a user may have edited the others."""
    paths = (Path(name).with_suffix(f".{n}.yaml" if n > 1 else ".yaml") for n in count(1))
    return next(
        p for p in paths if not p.exists() or (p.is_file() and p.read_bytes() == text.encode())
    )
