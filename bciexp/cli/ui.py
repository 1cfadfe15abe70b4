"""``bciexp ui``."""

from contextlib import suppress
from functools import partial
from typing import Annotated

from typer import Option

import bciexp.cli.options as options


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
            _serve_studies(tracking, storage, port)
        else:
            _serve_runs(tracking, port)


def _serve_runs(tracking: str | None, port: int) -> None:
    print("Starting the MLflow UI...", flush=True)
    from bciexp.tracking.store import Store
    from bciexp.tracking.ui import serve
    from bciexp.tracking.uploads import upload_waiting

    upload_waiting(store := Store.at(tracking))
    if store.is_server:
        print(f"That server has its own UI: {store}")
    else:
        serve(store, port, partial(_announce, f"The runs in {store}"))


def _serve_studies(tracking: str | None, storage: str | None, port: int) -> None:
    print("Starting optuna-dashboard...", flush=True)
    from bciexp.errors import without_secrets
    from bciexp.tracking.dashboard import latest_storage, serve_studies
    from bciexp.tracking.store import Store

    storage = storage or latest_storage(Store.at(tracking))
    serve_studies(storage, port, partial(_announce, f"The studies in {without_secrets(storage)}"))


def _announce(what: str, address: str) -> None:
    print(f"{what} are at\n\n  {address}\n\nCtrl-C stops the UI.", flush=True)
