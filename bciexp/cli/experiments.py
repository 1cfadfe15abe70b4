"""The commands that work on an experiment file: ``inspect``, ``run`` and ``tune``.

A *launch* is one execution of a command. Slow imports are inside the commands, behind the progress
message "Starting", so that ``--help`` stays quick.
"""

import shlex
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

import bciexp.cli.options as options
from bciexp.atomic import replace_file
from bciexp.cli.launching import launching
from bciexp.cli.printing import say
from bciexp.outputs import NotWritten, writing_to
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
        from bciexp.inspection.diagnosis import finding_line

    launch = LaunchOptions(
        overrides=overrides or (), data=options.folders(data), jobs=jobs, offline=offline
    )
    pages = inspect_experiment(file, out, launch)
    for page, findings in pages.items():
        for finding in findings:
            say(finding_line(finding))
        print(f"Page: {out / page}")


def run(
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
    plain: Annotated[
        bool, typer.Option("--plain", help="Share nothing between folds. Slow; for checks.")
    ] = False,
    offline: options.Offline = False,
    shuffle_labels: Annotated[
        bool, typer.Option("--shuffle-labels", help="A control: scores must fall to chance.")
    ] = False,
) -> None:
    """Score every pipeline on the same splits. One with a search is tuned inside each fold."""
    overrides = [*(overrides or []), *(["shuffle_labels=true"] if shuffle_labels else [])]
    with stage("Starting") if dry_run else launching(tracking, resumes=not (no_cache or plain)):
        from bciexp.cli.dry_run import print_work
        from bciexp.experiment.launch import LaunchOptions
        from bciexp.experiment.run import run_launch
        from bciexp.report.console import print_results
        from bciexp.report.terminal import new_console
        from bciexp.tracking.tracker import open_store

        launch = LaunchOptions(
            overrides=overrides,
            data=options.folders(data),
            offline=offline,
            jobs=jobs,
            device=device,
            scheduler=scheduler,
            cache=not no_cache,
            plain=plain,
            out=out,
        )
        if dry_run:
            print_work(file, launch, "run")
            return
        results, report = run_launch(file, replace(launch, store=open_store(tracking)))
    console = new_console()
    print_results(report, console)
    if n_reused := results.about["n_reused"]:
        console.print(f"{n_reused} folds came from the cache, times included.", style="dim")
    _print_locations(out, tracking, logged=bool(results.run_ids))
    if results.about.get("unlogged") and out is None:  # logging to MLflow failed
        raise NotWritten("nothing holds these results. Give --out a folder on a disk that has room")
    if results.tracebacks:  # some folds failed
        raise typer.Exit(1)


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
    with stage("Starting") if dry_run else launching(tracking, resumes=not no_cache):
        from bciexp.cli.dry_run import print_work
        from bciexp.experiment.launch import LaunchOptions
        from bciexp.experiment.tune import tune_launch
        from bciexp.report.console import print_winners
        from bciexp.report.terminal import new_console
        from bciexp.tracking.tracker import open_store

        launch = LaunchOptions(
            overrides=overrides or (),
            data=options.folders(data),
            offline=offline,
            jobs=jobs,
            device=device,
            scheduler=scheduler,
            cache=not no_cache,
            out=out,
        )
        if dry_run:
            print_work(file, launch, "tune")
            return
        winners, report = tune_launch(file, replace(launch, store=open_store(tracking)))
    print_winners(report, new_console())
    for name, text in winners.experiments.items():  # experiment files with the best settings
        if out:  # the file is already there
            path = out / name
        else:
            path = _unused_path(f"{file.stem}.{name}", text)
            with writing_to(path, "--out"):
                replace_file(path, text)
        print(f"Winner: {path}")
    _print_locations(out, tracking, logged=bool(winners.run_ids))
    if winners.errors:
        raise typer.Exit(1)


def _print_locations(out: Path | None, tracking: str | None, *, logged: bool) -> None:
    """Print where the report, the tables and the MLflow runs are."""
    from bciexp.tracking.store import Store

    if out:
        print(f"Report: {out / 'report.html'}\nTables: {out}")
    if logged:
        store = Store.at(tracking)
        flag = f" --tracking {shlex.quote(str(store))}" if tracking else ""
        hint = "" if store.is_server else f" (browse them: bciexp ui{flag})"
        say(f"Runs:   {store}{hint}")


def _unused_path(name: str, text: str) -> Path:
    """Return name.yaml, name.2.yaml, ...: the first that is unused or already has this text."""
    paths = (Path(name).with_suffix(f".{n}.yaml" if n > 1 else ".yaml") for n in count(1))
    return next(
        path
        for path in paths
        if not path.exists() or (path.is_file() and path.read_bytes() == text.encode())
    )
