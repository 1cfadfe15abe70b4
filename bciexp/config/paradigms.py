"""Each dataset's paradigm, and under ``cross_dataset`` what the datasets have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bciexp.config.datasets import DatasetEntry
from bciexp.config.sections import parse_section
from bciexp.datasets.derived import Renamed, class_or_none
from bciexp.errors import SettingError, joined, listing, under
from bciexp.paradigms import PARADIGMS
from bciexp.paradigms.layout import Span
from bciexp.paradigms.paradigm import Paradigm
from bciexp.settings import has_key


@dataclass(frozen=True)
class ScoredDataset:
    """One dataset that is scored.

    Attributes
    ----------
    paradigm : resolved for it
    others : under ``cross_dataset``, those that train, each with its window
    notes : warnings of what a user must decide
    remarks : lines for "What was read", on what matching has cost
    """

    entry: DatasetEntry
    paradigm_name: str
    paradigm: Paradigm
    others: Sequence[DatasetEntry] = ()
    notes: Sequence[str] = ()
    remarks: Sequence[str] = ()


def parse_paradigm(section: Any, default_name: str) -> tuple[str, Paradigm]:
    """Its name and the paradigm, which is not yet resolved for a dataset."""
    given = section or {}
    if isinstance(given, Mapping) and not has_key(given, "name"):
        given = {"name": default_name, **given}
    with under("paradigm"):
        return parse_section(PARADIGMS, given, Paradigm)


def scored_dataset(entry: DatasetEntry, section: Any) -> ScoredDataset:
    name, paradigm = parse_paradigm(section, entry.dataset.paradigm)
    resolved, notes = _resolved(paradigm, entry, wanted := _requested_classes(paradigm, entry)), []
    if not wanted and entry.mapped and entry.mapped[0] not in (resolved.classes or ()):
        notes.append(
            f"the classes are {listing(resolved.classes or ())}, as one new name makes no task. To "
            f"use {entry.mapped[0]}, name the classes in the paradigm"
        )
    return ScoredDataset(entry, name, resolved, notes=notes)


def matched_dataset(
    tested: DatasetEntry, others: Sequence[DatasetEntry], section: Any
) -> ScoredDataset:
    """With the classes that all of them have, and windows of the shortest one's length."""
    entries = sorted([tested, *others], key=lambda entry: entry.place)
    parsed = {e.dataset.name: parse_paradigm(section, e.dataset.paradigm) for e in entries}
    name, paradigm = parsed[tested.dataset.name]
    classes, remarks = _common_classes(entries, paradigm)
    if len({kind for kind, _ in parsed.values()}) > 1:
        kinds = joined(f"{dataset} is {kind}" for dataset, (kind, _) in parsed.items())
        raise SettingError(f"cross_dataset needs one paradigm, but {kinds}. Name it", "paradigm")
    entries = [_respelled(entry, classes) for entry in entries]
    resolved = {entry.dataset.name: _resolved(paradigm, entry, classes) for entry in entries}
    _require_same_flickers(resolved)
    windows = {dataset: own.window or (0, 1) for dataset, own in resolved.items()}
    length = min(end - start for start, end in windows.values())
    matched = {}
    for entry in entries:
        start, end = windows[dataset := entry.dataset.name]
        window: Span = start, round(start + length, 9)
        # The record has the whole window, as other datasets may cut it otherwise.
        section = entry.section | {"window": (start, end)}
        matched[dataset] = replace(entry, window=window, section=section)
        if end - start > length + 1e-9:
            remarks.append(
                f"to match the datasets, the window of {dataset} ends at {window[1]:g} s, not at "
                f"{end:g} s"
            )
    own = matched.pop(tested.dataset.name)
    return ScoredDataset(
        own, name, _resolved(paradigm, own, classes), list(matched.values()), remarks=remarks
    )


def _requested_classes(paradigm: Paradigm, entry: DatasetEntry) -> list[str] | None:
    return entry.classes or paradigm.classes or (entry.mapped if len(entry.mapped) > 1 else None)


def _resolved(paradigm: Paradigm, entry: DatasetEntry, classes: list[str] | None) -> Paradigm:
    window = entry.window or paradigm.window
    if (classes, window) != (paradigm.classes, paradigm.window):
        paradigm = replace(paradigm, classes=classes, window=window)
    is_own = entry.classes or (entry.mapped and classes in (None, entry.mapped))
    with under(*(entry.place if is_own else ["paradigm"])):
        paradigm = paradigm.resolved(entry.dataset)
        if len(paradigm.classes or ()) < 2:
            raise SettingError("needs 2 classes or more to tell apart", "classes")
    return paradigm


def _common_classes(
    entries: Sequence[DatasetEntry], paradigm: Paradigm
) -> tuple[list[str], list[str]]:
    """As the first dataset spells them, and remarks on those that are left out."""
    datasets = [entry.dataset for entry in entries]
    asked = {
        entry.dataset.name: _requested_and_present(entry, paradigm, datasets) for entry in entries
    }

    def common(usual: bool) -> list[str]:
        each = {
            dataset.name: asked[dataset.name]
            or (usual and dataset.default_classes)
            or dataset.classes
            for dataset in datasets
        }
        return [
            name
            for name in each[datasets[0].name]
            if all(class_or_none(dataset, name) in each[dataset.name] for dataset in datasets)
        ]

    if len(classes := common(usual=True)) < 2 and len(classes := common(usual=False)) < 2:
        each = "; ".join(
            f"{dataset.name} is asked for {listing(asked[dataset.name])}"
            if asked[dataset.name]
            else f"{dataset.name} has {listing(dataset.classes)}"
            for dataset in datasets
        )
        found = f"only the class {classes[0]}" if classes else "no class"
        raise SettingError(
            f"{joined(asked)} have {found} in common, and cross_dataset needs 2: {each}. Give a "
            "dataset the others' names, as in `classes: {T1: left_hand, T2: right_hand}`",
            "dataset",
        )
    remarks = []
    for dataset in datasets:
        kept = [dataset.class_named(name) for name in classes]
        usual = asked[dataset.name] or dataset.default_classes or dataset.classes
        if lost := [name for name in usual if name not in kept]:
            remarks.append(
                f"to match the datasets, {dataset.name} loses its trials of {listing(lost)}. "
                f"All keep {listing(classes)}"
            )
    return classes, remarks


def _requested_and_present(
    entry: DatasetEntry, paradigm: Paradigm, datasets: Sequence[Any]
) -> list[str]:
    """Of the classes that the file asks of it, those that it has. Empty if it asks for none."""
    found = []
    for index, name in enumerate(_requested_classes(paradigm, entry) or ()):
        # Another dataset's class is lost in matching, and any other name is a mistake.
        if entry.classes or not any(class_or_none(dataset, name) for dataset in datasets):
            with under(*(entry.place if entry.classes else ["paradigm"]), "classes", index):
                entry.dataset.class_named(name)
        found.append(class_or_none(entry.dataset, name))
    return [name for name in found if name]


def _respelled(entry: DatasetEntry, classes: Sequence[str]) -> DatasetEntry:
    dataset = entry.dataset
    labels = {own: name for name in classes if (own := dataset.class_named(name)) != name}
    return replace(entry, dataset=Renamed(dataset, dataset.name, labels)) if labels else entry


def _require_same_flickers(paradigms: Mapping[str, Paradigm]) -> None:
    (first, usual), *others = ((name, own.flickers()) for name, own in paradigms.items())
    for name, flickers in others:
        if odd := [
            label for label in {**usual, **flickers} if flickers.get(label) != usual.get(label)
        ]:
            raise SettingError(
                f"the class {odd[0]} flickers at {usual.get(odd[0], 0):g} Hz in {first} and at "
                f"{flickers.get(odd[0], 0):g} Hz in {name}. Name the classes by their "
                "frequencies, with each dataset's `classes`",
                "dataset",
            )
