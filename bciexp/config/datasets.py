"""The ``dataset`` section of an experiment: one dataset, or a list of them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from bciexp.config.sections import look_up, section_mapping
from bciexp.data.recording import Subject
from bciexp.datasets import DATASETS
from bciexp.datasets.continuous_part import settings_to_read_continuous_part
from bciexp.datasets.dataset import Dataset
from bciexp.datasets.derived import Renamed
from bciexp.errors import BciexpError, Place, Problems, SettingError, listing, under, unknown
from bciexp.paradigms.layout import Span
from bciexp.settings import Names, Setting, Window, check_settings, settings_of
from bciexp.spec.experiment import RESERVED_NAMES

Folder = str | os.PathLike[str]
Data = Folder | Mapping[str, Folder] | None
"""One folder, or a folder for each dataset's name. An empty name stands for all the others."""

_Alias = Annotated[
    str,
    Field(
        pattern=r"^[^\s=][^=\x00-\x1f\x7f-\x9f]{0,59}$",
        description="a name of 1 to 60 characters, no =",
    ),
]
_Classes = Annotated[
    Names | dict[str, str | None],
    Field(description="a list of classes, or a mapping from their names to new ones"),
]
COMMON_SETTINGS = {
    "subjects": Setting(Any, None),
    "as": Setting(_Alias | None, None),
    "window": Setting(Window | None, None),
    "classes": Setting(_Classes | None, None),
}
"""The keys that every dataset's entry may have, beside the dataset's own settings."""


@dataclass(frozen=True, kw_only=True)
class DatasetEntry:
    """One dataset of the section, checked.

    Attributes
    ----------
    subjects : None for all that are there
    window, classes : those that it has in place of the paradigm's
    mapped : the new names that it gives, which are its classes unless the paradigm has some
    section : its name and settings, as they are recorded
    is_given : whether it was passed in from Python, so that its section says little of it
    """

    dataset: Dataset
    subjects: list[Subject] | None
    window: Span | None
    classes: list[str] | None
    mapped: list[str]
    section: dict[str, Any]
    place: Place
    is_given: bool


def parse_datasets(
    section: Any, data: Data, subject_problems: Problems, opens_test: bool
) -> list[DatasetEntry]:
    """With ``opens_test``, continuous test parts are read.

    Wrong subjects go to ``subject_problems`` and raise nothing, so that the other sections can
    still be checked against the datasets. The places of all other faults start below the section.
    """
    is_list = isinstance(section, list | tuple) and len(section) > 0
    placed: list[tuple[Place, Any]] = (
        [((index,), item) for index, item in enumerate(section)] if is_list else [((), section)]
    )
    problems, written = Problems(), list[tuple[Place, dict[str, Any]]]()
    for place, item in placed:
        with problems.under(*place):
            given = section_mapping(None if item in ([], ()) else item, "dataset")
            if not isinstance(given["name"], Dataset):
                given["name"], cls = look_up(DATASETS, given["name"])
                if opens_test:
                    given = settings_to_read_continuous_part(cls) | given
            _require_new_name(
                table_name(given), [table_name(earlier) for _, earlier in written], given
            )
            written.append((place, given))
    problems.raise_any()
    folders, entries = _folders([given for _, given in written], data), []
    for place, given in written:
        with problems.under(*place):
            root = {"root": folders[name]} if (name := table_name(given)) in folders else {}
            entries.append(_entry(given | root, ("dataset", *place), subject_problems))
    problems.raise_any()
    return entries


def table_name(given: Mapping[str, Any]) -> str:
    """The name that an entry, as it is written, has in the result tables."""
    name = given.get("as") or given.get("name")
    return name.name if isinstance(name, Dataset) else str(name)


def _require_new_name(name: str, earlier: list[str], given: Mapping[str, Any]) -> None:
    if "as" in given and name.casefold() in RESERVED_NAMES:
        raise SettingError(f"the tables need the name {name!r} themselves. Choose another", "as")
    if name.casefold() in map(str.casefold, earlier):
        raise SettingError(
            f"two datasets are named {name!r}. Give each its own name in the tables, as in "
            f"`as: {name}_2`"
        )


def _entry(given: dict[str, Any], place: Place, subject_problems: Problems) -> DatasetEntry:
    source = given.pop("name")
    known = {} if isinstance(source, Dataset) else settings_of(DATASETS[source])
    # A plug-in may have a setting of the same name, which stays its own.
    common = {
        key: setting
        for key, setting in COMMON_SETTINGS.items()
        if key not in known or key == "subjects"
    }
    settings = check_settings(known | common, given)
    values = {key: settings.pop(key) for key in common}
    dataset = source if isinstance(source, Dataset) else DATASETS[source](**settings)
    section = {"name": dataset.name if dataset is source else source, **settings}
    classes, labels = values.get("classes"), {}
    if isinstance(classes, dict):
        with under("classes"):
            values["classes"] = labels = _new_class_names(dataset, classes)
    if values.get("as") or labels:
        renamed = {name: label or "" for name, label in labels.items()}
        dataset = Renamed(dataset, values.get("as") or dataset.name, renamed)
    wanted, subjects = values.pop("subjects"), None
    if wanted is not None and not (isinstance(wanted, str) and wanted.casefold() == "all"):
        with subject_problems.under(*place, "subjects"):
            subjects = dataset.select_subjects(wanted)
    return DatasetEntry(
        dataset=dataset,
        subjects=subjects,
        window=values.get("window"),
        classes=classes if isinstance(classes, list) else None,
        mapped=list(dict.fromkeys(filter(None, labels.values()))),
        section=section | {key: value for key, value in values.items() if value is not None},
        place=place,
        is_given=isinstance(source, Dataset),
    )


def _new_class_names(dataset: Dataset, mapping: Mapping[str, str | None]) -> dict[str, str | None]:
    problems, labels = Problems(), {}
    for name, label in mapping.items():
        with problems.under(name):
            labels[dataset.class_named(name)] = label
    problems.raise_any()
    new = {label.casefold() for label in labels.values() if label}
    if taken := [
        label for label in dataset.classes if label.casefold() in new and label not in labels
    ]:
        raise SettingError(
            f"{dataset.name} has a class {taken[0]!r} already. To join the two, add "
            f"`{taken[0]}: {taken[0]}`; to leave that one out, `{taken[0]}: null`"
        )
    return labels


def _folders(written: list[dict[str, Any]], data: Data) -> dict[str, Path]:
    """The root that ``--data`` gives to each dataset, by its name in the tables."""
    named = dict(data) if isinstance(data, Mapping) else {} if data is None else {"": data}
    with_files = {
        table_name(given): given
        for given in written
        if isinstance(given["name"], str) and "root" in settings_of(DATASETS[given["name"]])
    }
    common, folders = named.pop("", None), {}
    for spelled, folder in named.items():
        folders[_dataset_named(spelled, with_files)] = Path(folder)
    rest = {name: given for name, given in with_files.items() if name not in folders}
    if common is None or not rest:
        return folders
    if len(with_files) == 1:
        return dict.fromkeys(rest, Path(common))
    return folders | {name: _subfolder(Path(common), name, given) for name, given in rest.items()}


def _dataset_named(spelled: str, with_files: Mapping[str, Mapping[str, Any]]) -> str:
    """By its name in the tables, or by the dataset's own name if only one entry has that."""
    key = spelled.strip().casefold()
    found = [name for name in with_files if name.casefold() == key] or [
        name for name, given in with_files.items() if given["name"].casefold() == key
    ]
    if len(found) != 1:
        cause = unknown("dataset with files", spelled, with_files)
        raise BciexpError(f"--data {spelled}=...: the experiment has {cause}")
    return found[0]


def _subfolder(folder: Path, name: str, given: Mapping[str, Any]) -> Path:
    options = list(dict.fromkeys(filter(None, [str(given.get("root") or ""), name, given["name"]])))
    for option in options:
        if (path := folder.expanduser() / Path(option).expanduser()).exists():
            return path
    raise BciexpError(
        f"--data {folder} holds no folder for {name}, such as {listing(options)}. With several "
        f"datasets, give each its own: --data {name}=DIR"
    )
