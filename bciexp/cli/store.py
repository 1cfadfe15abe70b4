"""``bciexp report`` and ``bciexp sync``, which work on an MLflow store."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import bciexp.cli.options as options


def report(
    name: Annotated[str, Argument(help="The experiment's name in MLflow.", metavar="NAME")],
    out: Annotated[Path | None, Option(metavar="DIR", help="[default: reports/NAME]")] = None,
    tracking: options.Tracking = None,
    run: Annotated[
        list[str] | None, Option(metavar="ID", help="Only these runs. Repeatable.")
    ] = None,
) -> None:
    """Rebuild an experiment's report and tables from the MLflow store."""
    from bciexp.reporting.files import file_stem
    from bciexp.tracking.reading import stored_results
    from bciexp.tracking.store import Store
    from bciexp.tracking.tracker import upload_waiting

    upload_waiting(store := Store.at(tracking))
    folder = out or Path("reports", file_stem(name))
    stored_results(store, name, run or ()).save(folder)
    print(f"Report: {folder / 'report.html'}")


def sync(tracking: options.Tracking = None) -> None:
    """Upload the runs that an MLflow store missed."""
    from bciexp.tracking.store import Store
    from bciexp.tracking.tracker import upload_waiting

    store = Store.at(tracking)
    if (count := upload_waiting(store)) is None:
        raise Exit(1)
    print(f"Uploaded {count} runs to {store}. None is left waiting.")
