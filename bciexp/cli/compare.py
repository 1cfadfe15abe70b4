"""``bciexp compare``: two launches side by side."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

import bciexp.cli.options as options
from bciexp.errors import BciexpError

if TYPE_CHECKING:
    from bciexp.results.two_launches import ScoredLaunch

_LAUNCH = "An --out folder, or a launch in the store: NAME, NAME@-1 or NAME@LAUNCH."


def compare(
    a: Annotated[str, Argument(metavar="A", help=f"The earlier launch. {_LAUNCH}")],
    b: Annotated[str, Argument(metavar="B", help="The later one.")],
    tracking: options.Tracking = None,
) -> None:
    """Compare two launches on their common splits, and list what differs."""
    from bciexp.report.console import print_changes, print_paired_scores
    from bciexp.report.terminal import new_console
    from bciexp.results.two_launches import paired_scores

    launches = _read(a, tracking), _read(b, tracking)
    console = new_console()
    print_changes(*launches, console)
    pairs = paired_scores(*launches)
    if pairs.empty:
        raise BciexpError(
            f"no pipeline finished a split in both {a} and {b}, so no scores can be paired. Splits "
            "match only if their training and test trials do: run both with the same subjects, "
            "classes and evaluation"
        )
    print_paired_scores(pairs, *launches, console)


def _read(name: str, tracking: str | None) -> "ScoredLaunch":
    from bciexp.report.result_folder import read_scores
    from bciexp.results.two_launches import ScoredLaunch
    from bciexp.spec.record import launch_json
    from bciexp.tracking.store import Store
    from bciexp.tracking.stored_results import launch_report
    from bciexp.tracking.sync import sync_store

    try:
        if (folder := Path(name).expanduser()).is_dir():
            return read_scores(folder)
    except OSError as error:
        raise BciexpError(f"cannot read {name} ({error.strerror}). Check the folder") from None
    store = Store.at(tracking)
    sync_store(store)
    try:
        launch, report = launch_report(store, name)
    except BciexpError as error:
        raise BciexpError(f"{name} is no folder, and {error}") from None
    about = launch_json([dataset.record for dataset in report.datasets])
    return ScoredLaunch(str(launch), about, report.tables.scores, report.tables.summary)
