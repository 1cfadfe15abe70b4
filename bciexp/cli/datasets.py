"""The commands under ``bciexp datasets``: list, show, fetch, simulate and check.

Slow imports are inside the commands, so that ``--help`` stays quick.
"""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import bciexp.cli.options as options
from bciexp.cli.printing import print_settings, say
from bciexp.code_files import pointing_at_code
from bciexp.errors import BciexpError, DataError, listing
from bciexp.findings import lines

if TYPE_CHECKING:
    from bciexp.datasets import Dataset

app = typer.Typer(
    help="List, describe, download, check and simulate datasets.", no_args_is_help=True
)

Name = Annotated[str, typer.Argument(help="The dataset.", show_default=False, metavar="NAME")]
Subjects = Annotated[str | None, typer.Option(metavar="IDS", help="Such as 1-16 or 1,3,7.")]
Classes = Annotated[
    str | None, typer.Option(metavar="NAMES", help="Only the runs of these, such as hands,feet.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A setting of the dataset: executed=true."),
]


@app.command("list")
def list_datasets() -> None:
    """List the datasets."""
    from bciexp.datasets import DATASETS
    from bciexp.report.terminal import new_console, new_table
    from bciexp.settings import headline

    table = new_table("dataset", "what it holds")
    for name in DATASETS:
        table.add_row(name, headline(DATASETS[name]))
    table.add_row(
        "moabb:<Class>", "Any imagery, SSVEP or P300 dataset of MOABB, such as moabb:BNCI2014_001."
    )
    new_console().print(table)


@app.command()
@pointing_at_code()
def show(
    name: Name, data: options.Data = None, settings: Settings = None, code: options.Code = None
) -> None:
    """Show a dataset's classes, subjects, licence and settings."""
    from bciexp.datasets.subjects import subject_ranges
    from bciexp.report.terminal import new_console
    from bciexp.settings import headline

    dataset = _open_dataset(name, data, settings, code)
    console = new_console()
    try:
        subjects_on_disk = subject_ranges(dataset.subjects())
    except DataError as error:
        subjects_on_disk = f"none; {error}"
    facts = {
        "classes": listing(dataset.classes),
        "window": f"{dataset.window[0]:g} to {dataset.window[1]:g} s by default",
        "subjects": subject_ranges(dataset.known_subjects()),
        "here": subjects_on_disk,
        "licence": dataset.licence,
        "cite": dataset.citation,
    }
    console.print(f"{dataset.name}: {headline(type(dataset))}\n", style="bold")
    for key, text in facts.items():
        if text:
            say(f"{key:9} {text}")
    console.print("settings")
    print_settings(console, type(dataset))


@app.command()
@pointing_at_code()
def fetch(
    name: Name,
    subjects: Subjects = None,
    classes: Classes = None,
    data: options.Data = None,
    settings: Settings = None,
    code: options.Code = None,
) -> None:
    """Download the files that are missing or damaged, and verify their checksums."""
    from bciexp.datasets.folder import FolderDataset

    dataset = _open_dataset(name, data, settings, code)
    if not hasattr(dataset, "root"):
        print(f"{dataset.name} has no files, so there is nothing to download.")
        return
    # `known_subjects` are all the published ones, whereas `subjects` are those on disk.
    subject_ids = (
        dataset.known_subjects() if subjects is None else dataset.select_subjects(subjects)
    )
    class_names = _chosen_classes(dataset, classes)
    n_fetched = dataset.fetch(subject_ids, class_names, verify=True)
    if isinstance(dataset, FolderDataset):
        files = dataset.remote_files(subject_ids, class_names)
        print(f"{len(files)} files are in {dataset.root}; {n_fetched} were downloaded.")
        if all(file.sha256 for file in files):
            print("All match their published checksums.")
        else:
            say(f"No checksums are published. To read them all: bciexp datasets check {name}")
    for key, text in (("Licence", dataset.licence), ("Cite", dataset.citation)):
        if text:
            say(f"{key}: {text}")


@app.command()
def simulate(
    name: Name,
    folder: Annotated[
        Path, typer.Argument(help="A new folder.", metavar="DIR", show_default=False)
    ],
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Chooses the signals.")] = 0,
) -> None:
    """Write a small simulated stand-in in the dataset's own format, with a planted effect."""
    from bciexp.datasets.simulated.stand_in_files import write_stand_in

    n_files = write_stand_in(name, folder, seed)
    quoted = shlex.quote(str(folder))
    say(
        f"Wrote {n_files} files of SIMULATED DATA. Draft an experiment: bciexp init --from {quoted}"
    )
    say(f"Or give them to one that you have, with --data {quoted}")


@app.command()
@pointing_at_code()
def check(
    name: Name,
    subjects: Subjects = None,
    classes: Classes = None,
    data: options.Data = None,
    settings: Settings = None,
    code: options.Code = None,
) -> None:
    """Read the recordings, verify their checksums, and show what they hold."""
    from bciexp.paradigms.health_check import check_dataset
    from bciexp.report.terminal import new_console, new_table

    dataset = _open_dataset(name, data, settings, code)
    console = new_console()
    subject_ids = dataset.subjects() if subjects is None else dataset.select_subjects(subjects)
    health = check_dataset(dataset, subject_ids, _chosen_classes(dataset, classes))
    if dataset.simulated:
        console.print("SIMULATED DATA")
    table = new_table(*health.table, numbers_from=1)
    for row in health.table.astype(str).to_numpy():
        table.add_row(*row)
    console.print(table)
    for line in [*lines(health.findings, "warning"), *lines(health.findings, "remark")]:
        say(f"note: {line}")
    if health.faults:
        # The entry point prefixes "error: " to the message, so only the later lines need it.
        raise BciexpError("\nerror: ".join(health.faults))
    console.print("No damaged file was found.")


def _open_dataset(
    name: str, folder: Path | None, settings: list[str] | None, code: list[Path] | None
) -> "Dataset":
    from bciexp.config.experiment_file import dataset_settings
    from bciexp.datasets import DATASETS, Dataset
    from bciexp.own_names import OwnCode, is_own_name
    from bciexp.settings import check_settings, settings_of

    parsed = dataset_settings(settings or [])
    if is_own_name(name):
        _, source = DATASETS.look_up_any(name, Dataset, OwnCode(code or ()))
    else:
        source = DATASETS[name]
    allowed = {} if isinstance(source, Dataset) else settings_of(source)
    if folder is not None and "root" in allowed:
        parsed.values["root"] = folder
    with parsed.locating():  # so that an error names the --set flag at fault
        values = check_settings(allowed, parsed.values)
        return source if isinstance(source, Dataset) else source(**values)


def _chosen_classes(dataset: "Dataset", names: str | None) -> list[str]:
    if not names:
        return list(dataset.classes)
    return [dataset.class_named(name) for name in names.split(",")]
