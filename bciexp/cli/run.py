"""``bciexp run``."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

import bciexp.cli.options as options
from bciexp.cli.launching import launching
from bciexp.cli.printing import say
from bciexp.outputs import NotWritten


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
            "run",
        )
        return
    with launching(tracking, resumes=not (no_cache or plain)):
        from bciexp.experiment.run import run_experiment
        from bciexp.report.console import print_results
        from bciexp.report.terminal import new_console

        results = run_experiment(
            file,
            data=options.folders(data),
            out=out,
            tracking=tracking,
            jobs=jobs,
            device=device,
            scheduler=scheduler,
            overrides=overrides,
            cache=not no_cache,
            plain=plain,
            offline=offline,
        )
    print_results(results, console := new_console())
    if n_reused := results.about["n_reused"]:
        console.print(f"{n_reused} folds came from the cache, times included.", style="dim")
    print_whereabouts(out, tracking, logged=bool(results.run_ids))
    if results.about.get("unlogged") and out is None:
        raise NotWritten("nothing holds these results. Give --out a folder on a disk that has room")
    if results.tracebacks:
        raise typer.Exit(1)


def print_whereabouts(out: Path | None, tracking: str | None, *, logged: bool) -> None:
    from bciexp.tracking.store import Store

    if out:
        print(f"Report: {out / 'report.html'}\nTables: {out}")
    if logged:
        store = Store.at(tracking)
        flag = f" --tracking {shlex.quote(str(store))}" if tracking else ""
        cure = "" if store.is_server else f" (browse them: bciexp ui{flag})"
        say(f"Runs:   {store}{cure}")
