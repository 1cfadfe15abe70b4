"""Checks the ``dataset`` section of an experiment, which is one dataset or a list of them.

Each dataset becomes a `DatasetEntry`, with any folder from ``--data`` as its ``root``. A *place* is
the path of keys to a value in the file, for error messages.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from bciexp.data.recording import Subject
from bciexp.datasets import DATASETS
from bciexp.datasets.continuous_part import settings_to_read_continuous_part
from bciexp.datasets.dataset import Dataset
from bciexp.datasets.derived import Renamed
from bciexp.datasets.in_memory import from_mne
from bciexp.errors import BciexpError, Place, Problems, SettingError, listing, under, unknown
from bciexp.own_names import is_own_name
from bciexp.paradigms.layout import Span
from bciexp.registry import section_mapping
from bciexp.settings import Names, Setting, Window, check_settings, settings_of
from bciexp.spec.experiment import RESERVED_NAMES

Folder = str | os.PathLike[str]
DataFolders = Folder | Mapping[str, Folder] | None
"""The value of ``--data``: one folder, or folders by dataset name, with "" for all the others."""

_Source = type[Dataset] | Dataset  # what an entry's name stands for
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
    subjects : None for all available subjects
    window, classes : this dataset's overrides of the paradigm's values, if any
    new_class_names : if the file's ``classes`` is a mapping such as ``{T1: left}``, its values.
        These are the classes to decode, unless the paradigm lists others.
    section : as stored with the results, such as ``{"name": "files", "root": ..., "as": "lab"}``
    is_given : whether a `Dataset` object was passed in from Python. ``section`` then lacks its
        settings.
    """

    dataset: Dataset
    subjects: list[Subject] | None
    window: Span | None
    classes: list[str] | None
    new_class_names: list[str]
    section: dict[str, Any]
    place: Place
    is_given: bool


def parse_datasets(
    section: Any,
    data: DataFolders,
    user_code: Mapping[str, Any],
    subject_problems: Problems,
    *,
    reads_test_part: bool,
) -> list[DatasetEntry]:
    """Check the section. The places of the errors that it raises are relative to ``dataset``.

    Errors in ``subjects`` go to ``subject_problems`` instead, so that the other sections can still
    be checked against the datasets. ``reads_test_part`` asks for continuous official test sets too.
    """
    items: dict[Place, Any] = {(): section}  # a single dataset has no list index in its place
    if isinstance(section, list | tuple) and section:
        items = {(index,): item for index, item in enumerate(section)}

    problems = Problems()
    settings_by_place: dict[Place, dict[str, Any]] = {}
    sources: dict[str, _Source] = {}  # by the names in the tables
    for place, item in items.items():
        with problems.under(*place):
            is_empty_list = isinstance(item, list | tuple) and not item  # as if it were missing
            settings = section_mapping(None if is_empty_list else item, "dataset")
            if hasattr(settings["name"], "get_channel_types"):  # which all of MNE's objects have
                settings["name"] = from_mne(settings["name"])
            elif hasattr(settings["name"], "shape"):
                raise SettingError("is an array. Pass bciexp.datasets.from_arrays(X, y, sfreq=...)")
            # From Python, "name" may hold a `Dataset` object in place of a registered name.
            source = settings["name"]
            if not isinstance(source, Dataset):
                settings["name"], source = DATASETS.look_up_any(source, Dataset, user_code)
                if is_own_name(settings["name"]) and not settings.get("as"):
                    settings["as"] = _own_table_name(settings["name"], source)
            if reads_test_part and isinstance(source, type):  # select the continuous test set
                settings = settings_to_read_continuous_part(source) | settings
            _require_unique_name(settings, settings_by_place.values())
            settings_by_place[place], sources[table_name(settings)] = settings, source
    problems.raise_any()

    roots = _roots_from_data_flag(list(settings_by_place.values()), sources, data)
    entries = []
    for place, settings in settings_by_place.items():
        if table_name(settings) in roots:
            settings = settings | {"root": roots[table_name(settings)]}
        with problems.under(*place):
            source = sources[table_name(settings)]
            entries.append(_entry(settings, source, ("dataset", *place), subject_problems))
    problems.raise_any()
    return entries


def table_name(settings: Mapping[str, Any]) -> str:
    """Return a dataset's name in the result tables: its alias (``as``), or else its ``name``."""
    name = settings.get("as") or settings.get("name")
    return name.name if isinstance(name, Dataset) else str(name)


def _own_table_name(name: str, source: _Source) -> str:
    """Name the dataset ``own.NAME`` by its attribute ``name``, or without one as NAME."""
    return name.removeprefix("own.") if source.name == Dataset.name else source.name


def _require_unique_name(settings: Mapping[str, Any], earlier: Iterable[Mapping[str, Any]]) -> None:
    name = table_name(settings)
    if "as" in settings and name.casefold() in RESERVED_NAMES:
        raise SettingError(f"the tables need the name {name!r} themselves. Choose another", "as")
    if any(table_name(other).casefold() == name.casefold() for other in earlier):
        raise SettingError(
            f"two datasets are named {name!r}. Give each its own name in the tables, as in "
            f"`as: {name}_2`"
        )


def _entry(
    written: Mapping[str, Any], source: _Source, place: Place, subject_problems: Problems
) -> DatasetEntry:
    """Check one dataset's settings, and build the dataset unless a `Dataset` was passed in."""
    written = dict(written)
    name_or_dataset = written.pop("name")
    own_definitions = {} if isinstance(source, Dataset) else settings_of(source)
    # If a plug-in dataset has its own setting named like a common one, the dataset gets the value.
    # The exception is `subjects`, which is always handled here.
    common_definitions = {
        key: setting
        for key, setting in COMMON_SETTINGS.items()
        if key not in own_definitions or key == "subjects"
    }
    own_values = check_settings(own_definitions | common_definitions, written)
    common_values = {key: own_values.pop(key) for key in common_definitions}
    dataset = source if isinstance(source, Dataset) else source(**own_values)
    section = {"name": getattr(name_or_dataset, "name", name_or_dataset), **own_values}

    wanted_subjects = common_values.pop("subjects")
    subjects = None
    if wanted_subjects is not None and str(wanted_subjects).casefold() != "all":
        with subject_problems.under(*place, "subjects"):
            subjects = dataset.select_subjects(wanted_subjects)
            dataset = dataset.for_subjects(subjects)

    classes = common_values.get("classes")  # a list selects classes, and a mapping renames them
    new_names: dict[str, str | None] = {}
    if isinstance(classes, dict):
        with under("classes"):
            common_values["classes"] = new_names = _new_class_names(dataset, classes)
    if common_values.get("as") or new_names:
        labels = {old: new or "" for old, new in new_names.items()}  # "" drops the class
        dataset = Renamed(dataset, common_values.get("as") or dataset.name, labels)

    return DatasetEntry(
        dataset=dataset,
        subjects=subjects,
        window=common_values.get("window"),
        classes=classes if isinstance(classes, list) else None,
        new_class_names=list(dict.fromkeys(filter(None, new_names.values()))),
        section=section | {key: value for key, value in common_values.items() if value is not None},
        place=place,
        is_given=source is name_or_dataset,
    )


def _new_class_names(dataset: Dataset, written: Mapping[str, str | None]) -> dict[str, str | None]:
    """Check a mapping from class names to new names, and spell its keys as the dataset does."""
    problems, new_names = Problems(), {}
    for old, new in written.items():
        with problems.under(old):
            new_names[dataset.class_named(old)] = new
    problems.raise_any()
    new_names_lowercase = {new.casefold() for new in new_names.values() if new}
    for name in dataset.classes:
        if name.casefold() in new_names_lowercase and name not in new_names:
            raise SettingError(
                f"{dataset.name} has a class {name!r} already. To join the two, add "
                f"`{name}: {name}`; to leave that one out, `{name}: null`"
            )
    return new_names


def _roots_from_data_flag(
    datasets: list[dict[str, Any]], sources: Mapping[str, _Source], data: DataFolders
) -> dict[str, Path]:
    """Return the root that ``--data`` gives to each dataset, by its name in the tables."""
    named_folders: dict[str, Any] = dict(data) if isinstance(data, Mapping) else {"": data}
    unnamed_folder = named_folders.pop("", None)
    with_root = {  # the datasets that have the setting `root`
        table_name(settings): settings
        for settings in datasets
        if isinstance(cls := sources[table_name(settings)], type) and "root" in settings_of(cls)
    }
    roots = {
        _dataset_named(name, with_root): Path(folder) for name, folder in named_folders.items()
    }
    for name, settings in with_root.items():
        if unnamed_folder is not None and name not in roots:
            folder = Path(unnamed_folder)
            roots[name] = folder if len(with_root) == 1 else _subfolder(folder, settings)
    return roots


def _dataset_named(spelled: str, with_root: Mapping[str, Mapping[str, Any]]) -> str:
    """Find a dataset by its name in the result tables, or else by a unique registered name."""
    wanted = spelled.strip().casefold()
    matches = [name for name in with_root if name.casefold() == wanted]
    if not matches:
        matches = [name for name in with_root if with_root[name]["name"].casefold() == wanted]
    if len(matches) != 1:
        cause = unknown("dataset with files", spelled, with_root)
        raise BciexpError(f"--data {spelled}=...: the experiment has {cause}")
    return matches[0]


def _subfolder(folder: Path, settings: Mapping[str, Any]) -> Path:
    """Find a dataset inside the one folder that ``--data`` gives for several."""
    name = table_name(settings)
    # Try the root in the experiment file, the name in the tables, and the registered name.
    guesses = [str(settings.get("root") or ""), name, settings["name"]]
    guesses = list(dict.fromkeys(filter(None, guesses)))
    for guess in guesses:
        path = folder.expanduser() / Path(guess).expanduser()
        if path.exists():
            return path
    raise BciexpError(
        f"--data {folder} holds no folder for {name}, such as {listing(guesses)}. With several "
        f"datasets, give each its own: --data {name}=DIR"
    )
