"""``bciexp report`` and ``bciexp sync``, which work on an MLflow store."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import bciexp.cli.options as options
from bciexp.cli.printing import say
from bciexp.errors import counted


def report(
    name: Annotated[str, Argument(help="The experiment's name in MLflow.", metavar="NAME")],
    out: Annotated[Path | None, Option(metavar="DIR", help="[default: reports/NAME]")] = None,
    tracking: options.Tracking = None,
    run: Annotated[
        list[str] | None, Option(metavar="ID", help="Only these runs. Repeatable.")
    ] = None,
) -> None:
    """Rebuild an experiment's report and tables from the MLflow store."""
    from bciexp.report.files import check_results_folder, file_stem
    from bciexp.tracking.reading import stored_results
    from bciexp.tracking.store import Store
    from bciexp.tracking.uploads import upload_waiting

    store, folder = Store.at(tracking), out or Path("reports", file_stem(name))
    check_results_folder(folder, "run", inputs=[store.file, store.artifacts] if store.file else [])
    upload_waiting(store)
    stored_results(store, name, run or ()).save(folder)
    print(f"Report: {folder / 'report.html'}")


def sync(tracking: options.Tracking = None) -> None:
    """Upload the runs that an MLflow store missed."""
    from bciexp.tracking.store import Store
    from bciexp.tracking.uploads import upload_waiting

    count, n_left = upload_waiting(store := Store.at(tracking))
    left = f"Launches that still wait: {n_left}" if n_left else "None is left waiting"
    say(f"Uploaded {counted(count, 'run')} to {store}. {left}.")
    if n_left:
        raise Exit(1)
