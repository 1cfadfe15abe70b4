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
    from bciexp.results.two_launches import changes, paired_scores

    launches = _read(a, tracking), _read(b, tracking)
    console = new_console()
    print_changes({"A": (a, launches[0]), "B": (b, launches[1])}, changes(*launches), console)
    pairs = paired_scores(*launches)
    if pairs.empty:
        raise BciexpError(
            f"no pipeline finished a split in both {a} and {b}, so no scores can be paired. Splits "
            "match only if their training and test trials do: run both with the same subjects, "
            "classes and evaluation"
        )
    print_paired_scores(pairs, console)


def _read(name: str, tracking: str | None) -> "ScoredLaunch":
    from bciexp.report.result_folder import read_scores

    return read_scores(Path(name).expanduser())
