"""``bciexp ui``."""

from contextlib import suppress
from typing import Annotated

import typer

import bciexp.cli.options as options


def ui(
    tracking: options.Tracking = None,
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 5000,
) -> None:
    """Browse the runs in the MLflow UI."""
    from bciexp.tracking.store import Store
    from bciexp.tracking.tracker import upload_waiting
    from bciexp.tracking.ui import serve

    store = Store.at(tracking)
    upload_waiting(store)
    if store.is_server:
        print(f"That server has its own UI: {store}")
        return

    def announce(address: str) -> None:
        print(f"The runs in {store} are at\n\n  {address}\n\nCtrl-C stops the UI.", flush=True)

    print("Starting the MLflow UI...", flush=True)
    with suppress(KeyboardInterrupt):
        serve(store, port, announce)
