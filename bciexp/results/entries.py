"""Reading the entries of pipelines and datasets in the resolved experiment that results carry."""

from collections.abc import Iterator, Mapping
from typing import Any

from bciexp.spec.experiment import ALL_DATASETS as ALL_DATASETS  # SHIM
from bciexp.spec.experiment import RESERVED_NAMES as RESERVED_NAMES  # SHIM

Entry = Mapping[str, Any]


def dataset_name(entry: Entry) -> str:
    """The name that it has in the result tables."""
    return str(entry.get("as") or entry["name"])


def tested_dataset(experiment: Entry) -> Entry:
    """The entry of the dataset that was scored, from the experiment in that dataset's results.

    Under ``cross_dataset``, that experiment lists the training datasets too.
    """
    if not isinstance(entries := experiment["dataset"], list):
        return dict(entries)
    return next(own for own in entries if dataset_name(own) in experiment["evaluation"]["test"])


def tested_name(about: Entry) -> str:
    return dataset_name(tested_dataset(about["experiment"]))


def training_datasets(experiment: Entry) -> list[Entry]:
    entries = experiment["dataset"] if isinstance(experiment["dataset"], list) else []
    return [own for own in entries if dataset_name(own) not in experiment["evaluation"]["test"]]


def skip_notes(skipped: Mapping[str, str]) -> list[str]:
    """From each pipeline's reason for not suiting a dataset."""
    return [f"{name} is skipped: {reason}" for name, reason in skipped.items()]


def entries_in(entry: Entry) -> Iterator[Entry]:
    """The entry, and those of its members and branches at any depth."""
    yield entry
    branches = (branch for step in entry.get("steps", ()) for branch in union_of(step))
    for own in [*entry.get("ensemble", {}).values(), *branches]:
        yield from entries_in(own)


def union_of(step: Any) -> list[Entry]:
    """A union's branches; none for any other step."""
    return list(step.get("union", ())) if isinstance(step, Mapping) else []
