"""The options that several commands share, as types that Typer reads."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

File = Annotated[Path, Argument(help="The experiment file.", show_default=False, metavar="FILE")]
Data = Annotated[
    Path | None, Option(metavar="DIR", help="The dataset's folder. [default: datasets/NAME]")
]
# `Data` for the commands that may use several datasets. The flag can be repeated.
Folders = Annotated[
    list[str] | None,
    Option(
        "--data",
        metavar="[NAME=]DIR",
        help="The dataset's folder; with several, each one's. [default: datasets/NAME]",
    ),
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="Also write the tables and figures to this folder.")
]
Tracking = Annotated[
    str | None,
    Option(
        metavar="URI",
        help="An MLflow server, database or folder. "
        "[default: MLFLOW_TRACKING_URI, else mlruns/mlflow.db]",
    ),
]
Jobs = Annotated[int | None, Option(metavar="N", help="Worker processes. [default: all cores]")]
Device = Annotated[
    str, Option(metavar="NAME", help="For torch: auto, cpu, cuda (all GPUs), cuda:N or mps.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster, in place of --jobs.")
]
Code = Annotated[
    list[Path] | None,
    Option(metavar="FILE", help="Run this Python file, whose classes are then own.NAME."),
]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a setting, as in dataset.subjects=1-4."),
]
ReaderSettings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Of the reader: sfreq=250.")
]
Minutes = Annotated[
    float | None, Option(metavar="N", help="The time for the whole launch. Searches get the rest.")
]
DryRun = Annotated[bool, Option("--dry-run", help="Check everything, show the work, and stop.")]
NoCache = Annotated[bool, Option("--no-cache", help="Neither use nor keep work across launches.")]
Offline = Annotated[bool, Option("--offline", help="Never download. --data implies it.")]


def listed(text: str | None) -> list[str]:
    """Split the value of a flag such as ``--events T1,T2`` into its items."""
    return [item.strip() for item in text.split(",")] if text else []


def folders(values: list[str] | None) -> dict[str, str] | None:
    """Map dataset names to the folders of ``--data``. A folder without a name gets the key "".

    >>> folders(["graz=data/graz", "data/other"])
    {'graz': 'data/graz', '': 'data/other'}
    >>> folders(["graz=a=b", "./c=d"])  # paths that contain "="
    {'graz': 'a=b', '': './c=d'}
    """
    by_name: dict[str, str] = {}
    for text in values or ():
        name, equals, folder = text.partition("=")
        # NAME=DIR, unless the text is a path that happens to contain "=".
        is_named = equals and not Path(text).exists() and not name.startswith((".", "/", "~"))
        by_name |= {name: folder} if is_named else {"": text}
    return by_name or None
