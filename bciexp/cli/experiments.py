"""The commands that work on an experiment file: ``inspect``, ``run`` and ``tune``.

A *launch* is one execution of a command, and `launching` sets the process up for one that does real
work. Slow imports are inside the commands, so that ``--help`` stays quick.
"""

import shlex
import time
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
    code: options.Code = None,
    jobs: options.Jobs = None,
    offline: options.Offline = False,
) -> None:
    """Draw the data as the experiment reads it, to check its unit, cues, labels and channels."""
    with stage("Starting"):
        from bciexp.experiment.inspect import inspect_experiment
        from bciexp.experiment.launch import LaunchOptions
        from bciexp.inspection.diagnosis import finding_line

    launch_options = LaunchOptions(
        overrides=overrides or (),
        data=options.folders(data),
        own=code or (),
        jobs=jobs,
        offline=offline,
    )
    pages = inspect_experiment(file, out, launch_options)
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
    code: options.Code = None,
    minutes: options.Minutes = None,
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
    uses_cache = not (no_cache or plain)
    started = time.time()
    start_up = stage("Starting") if dry_run else launching(tracking, resumes=uses_cache)
    with start_up:
        from bciexp.experiment.dry_run import print_work
        from bciexp.experiment.launch import LaunchOptions
        from bciexp.experiment.run import run_launch
        from bciexp.report.console import print_results
        from bciexp.report.terminal import new_console
        from bciexp.tracking.tracker import open_store

        launch_options = LaunchOptions(
            overrides=overrides,
            data=options.folders(data),
            own=code or (),
            offline=offline,
            jobs=jobs,
            device=device,
            scheduler=scheduler,
            cache=not no_cache,
            plain=plain,
            out=out,
            minutes=minutes,
            started=started,
        )
        if dry_run:
            print_work(file, launch_options, "run")
            return
        results, report = run_launch(file, replace(launch_options, store=open_store(tracking)))
    console = new_console()
    print_results(report, console)
    if n_reused := results.about["n_reused"]:
        console.print(f"{n_reused} folds came from the cache, times included.", style="dim")
    _print_locations(out, tracking, logged=bool(results.run_ids))
    if results.about.get("unlogged") and out is None:  # neither MLflow nor --out has them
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
    code: options.Code = None,
    minutes: options.Minutes = None,
    dry_run: options.DryRun = False,
    no_cache: options.NoCache = False,
    offline: options.Offline = False,
) -> None:
    """Choose the settings to deploy, by one study over all the data."""
    started = time.time()
    start_up = stage("Starting") if dry_run else launching(tracking, resumes=not no_cache)
    with start_up:
        from bciexp.experiment.dry_run import print_work
        from bciexp.experiment.launch import LaunchOptions
        from bciexp.experiment.tune import tune_launch
        from bciexp.report.console import print_winners
        from bciexp.report.terminal import new_console
        from bciexp.tracking.tracker import open_store

        launch_options = LaunchOptions(
            overrides=overrides or (),
            data=options.folders(data),
            own=code or (),
            offline=offline,
            jobs=jobs,
            device=device,
            scheduler=scheduler,
            cache=not no_cache,
            out=out,
            minutes=minutes,
            started=started,
        )
        if dry_run:
            print_work(file, launch_options, "tune")
            return
        winners, report = tune_launch(file, replace(launch_options, store=open_store(tracking)))
    print_winners(report, new_console())
    # A winner is an experiment file with the best settings that the search found.
    for file_name, yaml_text in winners.experiments.items():
        if out:  # `tune_launch` has written the file to --out
            path = out / file_name
        else:
            path = _unused_path(f"{file.stem}.{file_name}", yaml_text)
            with writing_to(path, "--out"):
                replace_file(path, yaml_text)
        print(f"Winner: {path}")
        if code:
            flags = [word for code_file in code for word in ("--code", str(code_file))]
            which = " --pipeline NAME" if winners.search["pipeline"].nunique() > 1 else ""
            print(f"        {shlex.join(['bciexp', 'fit', str(path), *flags])}{which} --model PATH")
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
    """Return a path for ``text`` that overwrites no file with different content.

    For the name ``a.yaml``, it tries a.yaml, a.2.yaml, a.3.yaml and so on.
    """
    paths = (Path(name).with_suffix(f".{n}.yaml" if n > 1 else ".yaml") for n in count(1))
    return next(
        path
        for path in paths
        if not path.exists() or (path.is_file() and path.read_bytes() == text.encode())
    )
