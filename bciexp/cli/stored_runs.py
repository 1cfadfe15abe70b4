"""``bciexp ui``, ``bciexp report`` and ``bciexp sync``: the commands that work on an MLflow store.

Each first calls `sync_store`, which uploads the runs that still wait in the cache.
"""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import bciexp.cli.options as options
from bciexp.cli.printing import say
from bciexp.errors import counted, without_secrets


def ui(
    tracking: options.Tracking = None,
    port: Annotated[int, Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 5000,
    studies: Annotated[
        bool, Option("--studies", help="Browse the studies in optuna-dashboard instead.")
    ] = False,
    storage: Annotated[
        str | None,
        Option(metavar="DIR|URL", help="Where the studies are. [default: as the latest launch]"),
    ] = None,
) -> None:
    """Browse the runs in the MLflow UI."""
    with suppress(KeyboardInterrupt):
        if studies or storage:
            _browse_studies(tracking, storage, port)
        else:
            _browse_runs(tracking, port)


def _browse_runs(tracking: str | None, port: int) -> None:
    print("Starting the MLflow UI...", flush=True)
    from bciexp.tracking.store import Store
    from bciexp.tracking.sync import sync_store
    from bciexp.tracking.ui_server import serve_runs

    store = Store.at(tracking)
    sync_store(store)
    if store.is_server:
        print(f"That server has its own UI: {store}")
    else:
        serve_runs(store, port, partial(_print_address, f"The runs in {store}"))


def _browse_studies(tracking: str | None, storage: str | None, port: int) -> None:
    print("Starting optuna-dashboard...", flush=True)
    from bciexp.tracking.store import Store
    from bciexp.tracking.study_dashboard import latest_storage, serve_studies

    storage = storage or latest_storage(Store.at(tracking))
    what_is_served = f"The studies in {without_secrets(storage)}"
    serve_studies(storage, port, partial(_print_address, what_is_served))


def _print_address(what_is_served: str, address: str) -> None:
    print(f"{what_is_served} are at\n\n  {address}\n\nCtrl-C stops the UI.", flush=True)


def report(
    name: Annotated[
        str,
        Argument(
            help="The experiment's name in MLflow. For one launch alone: NAME@LAUNCH, NAME@0 for "
            "the latest, NAME@-1 for the one before, or a run's id.",
            metavar="NAME",
        ),
    ],
    out: Annotated[Path | None, Option(metavar="DIR", help="[default: reports/NAME]")] = None,
    tracking: options.Tracking = None,
    run: Annotated[
        list[str] | None, Option(metavar="ID", help="Only these runs. Repeatable.")
    ] = None,
) -> None:
    """Rebuild an experiment's report and tables from the MLflow store."""
    from bciexp.report.public import Results
    from bciexp.report.result_folder import check_results_folder
    from bciexp.report.table_files import file_stem
    from bciexp.tracking.store import Store
    from bciexp.tracking.stored_results import stored_report
    from bciexp.tracking.sync import sync_store

    store = Store.at(tracking)
    folder = out or Path("reports", file_stem(name))
    store_paths = [store.file, store.artifacts] if store.file else []  # a server has none
    # The folder may hold earlier results of `bciexp run`, but must lie outside the store.
    check_results_folder(folder, "run", inputs=store_paths)
    sync_store(store)
    Results(stored_report(store, name, run or ())).save(folder)
    print(f"Report: {folder / 'report.html'}")


def sync(tracking: options.Tracking = None) -> None:
    """Upload the runs that an MLflow store missed."""
    from bciexp.tracking.spool import waiting_spools
    from bciexp.tracking.store import Store
    from bciexp.tracking.sync import sync_store

    store = Store.at(tracking)
    n_runs = sync_store(store)
    n_waiting = len(waiting_spools(store.outbox))  # a spool holds the runs of one launch
    waiting_text = f"Launches that still wait: {n_waiting}" if n_waiting else "None is left waiting"
    say(f"Uploaded {counted(n_runs, 'run')} to {store}. {waiting_text}.")
    if n_waiting:
        raise Exit(1)
