"""Resolves the ``paradigm`` section for each dataset that is scored.

To *resolve* a paradigm is to fill in the classes and the window that the experiment file leaves
open, from a dataset's defaults. A ``cross_dataset`` evaluation also *matches* its test and training
datasets: all keep only their common classes, and windows of the same length. An *entry* is one item
of the file's ``dataset`` section.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bciexp.config.dataset_section import DatasetEntry
from bciexp.datasets.dataset import Dataset
from bciexp.datasets.derived import Renamed, class_or_none
from bciexp.errors import Problems, SettingError, joined, listing, under
from bciexp.evaluation import Evaluation
from bciexp.evaluation.across import CrossDataset
from bciexp.findings import Finding
from bciexp.paradigms import PARADIGMS
from bciexp.paradigms.paradigm import Paradigm
from bciexp.settings import has_key


@dataclass(frozen=True)
class ScoredDataset:
    """One dataset that is scored, with the paradigm as it is resolved for it."""

    entry: DatasetEntry
    paradigm_name: str
    paradigm: Paradigm
    others: Sequence[DatasetEntry] = ()  # under cross_dataset, the matched training datasets
    findings: Sequence[Finding] = ()


def parse_paradigm(section: Any, default_name: str) -> tuple[str, Paradigm]:
    """Return the paradigm's name and the paradigm, which is not yet resolved for a dataset."""
    section = section or {}
    if isinstance(section, Mapping) and not has_key(section, "name"):
        section = {"name": default_name, **section}
    with under("paradigm"):
        return PARADIGMS.build(section, Paradigm)


def scored_datasets(
    entries: Sequence[DatasetEntry], section: Any, evaluation: Evaluation | None
) -> list[ScoredDataset]:
    """Resolve the paradigm for every dataset, or under ``cross_dataset`` for the tested ones."""
    problems = Problems()
    scored = []
    if isinstance(evaluation, CrossDataset) and len(entries) > 1:
        by_name = {entry.dataset.name: entry for entry in entries}
        with under("evaluation"):
            training_names_of = evaluation.sides(list(by_name))
        for tested_name, training_names in training_names_of.items():
            with problems.under():
                training = [by_name[name] for name in training_names]
                scored.append(_matched_dataset(by_name[tested_name], training, section))
    else:
        for entry in entries:
            with problems.under():
                scored.append(_single_dataset(entry, section))
    problems.raise_any()
    return scored


def _single_dataset(entry: DatasetEntry, section: Any) -> ScoredDataset:
    name, paradigm = parse_paradigm(section, entry.dataset.paradigm)
    requested = _requested_classes(paradigm, entry)
    paradigm = _resolve(paradigm, entry, requested)
    classes = paradigm.classes or ()
    findings = []
    # Renaming two or more classes also selects them. Renaming one does not, so warn if the renamed
    # class is not decoded.
    if not requested and entry.new_class_names and entry.new_class_names[0] not in classes:
        text = (
            f"the classes are {listing(classes)}, as one new name makes no task. To use "
            f"{entry.new_class_names[0]}, name the classes in the paradigm"
        )
        findings.append(Finding("unused_class_name", text))
    return ScoredDataset(entry, name, paradigm, findings=findings)


def _matched_dataset(
    tested: DatasetEntry, training: Sequence[DatasetEntry], section: Any
) -> ScoredDataset:
    """Give the datasets their common classes, and windows as long as the shortest one."""
    # `place` is the path of keys to an entry, so this is the order of the file.
    entries = sorted([tested, *training], key=lambda entry: entry.place)
    paradigm_name, paradigm = parse_paradigm(section, tested.dataset.paradigm)
    paradigm_names = {
        entry.dataset.name: parse_paradigm(section, entry.dataset.paradigm)[0] for entry in entries
    }
    classes, findings = _common_classes(entries, paradigm)
    if len(set(paradigm_names.values())) > 1:
        kinds = joined(f"{dataset} is {kind}" for dataset, kind in paradigm_names.items())
        raise SettingError(f"cross_dataset needs one paradigm, but {kinds}. Name it", "paradigm")
    entries = [_with_spelling(entry, classes) for entry in entries]
    paradigms = {entry.dataset.name: _resolve(paradigm, entry, classes) for entry in entries}
    _require_same_flickers(paradigms)

    # A resolved paradigm always has a window. The fallback only satisfies the type checker.
    windows = {name: resolved.window or (0, 1) for name, resolved in paradigms.items()}
    shortest_s = min(end - start for start, end in windows.values())
    matched_entries = {}
    for entry in entries:
        name = entry.dataset.name
        start, end = windows[name]
        matched_end = round(start + shortest_s, 9)  # rounds off float noise
        # Results store the full window, as the shortened one depends on the training datasets.
        stored_section = entry.section | {"window": (start, end)}
        matched_entries[name] = replace(entry, window=(start, matched_end), section=stored_section)
        if end - start > shortest_s + 1e-9:
            text = f"the window of {name} ends at {matched_end:g} s, not at {end:g} s"
            findings.append(Finding("matched_window", f"to match the datasets, {text}", "remark"))
    matched_tested = matched_entries.pop(tested.dataset.name)
    matched_training = list(matched_entries.values())
    paradigm = _resolve(paradigm, matched_tested, classes)
    return ScoredDataset(matched_tested, paradigm_name, paradigm, matched_training, findings)


def _requested_classes(paradigm: Paradigm, entry: DatasetEntry) -> list[str] | None:
    """Return the classes that the file asks for, or None for the dataset's default ones."""
    # An entry that renames two or more classes thereby selects them.
    new_names = entry.new_class_names if len(entry.new_class_names) > 1 else None
    return entry.classes or paradigm.classes or new_names


def _resolve(paradigm: Paradigm, entry: DatasetEntry, classes: list[str] | None) -> Paradigm:
    window = entry.window or paradigm.window
    if (classes, window) != (paradigm.classes, paradigm.window):
        paradigm = replace(paradigm, classes=classes, window=window)
    # An unknown class is reported where it was named: in the dataset's entry, or in the paradigm.
    uses_new_names = entry.new_class_names and classes in (None, entry.new_class_names)
    place_of_classes = entry.place if entry.classes or uses_new_names else ("paradigm",)
    with under(*place_of_classes):
        paradigm = paradigm.resolved(entry.dataset)
        if len(paradigm.classes or ()) < 2:
            raise SettingError("needs 2 classes or more to tell apart", "classes")
    return paradigm


def _common_classes(
    entries: Sequence[DatasetEntry], paradigm: Paradigm
) -> tuple[list[str], list[Finding]]:
    """Return the classes that all the datasets have, and remarks on those that they lose.

    Each dataset offers the classes that the file asks of it, or else its default classes. If fewer
    than two are common, all of a dataset's classes take the place of its default ones.
    """
    datasets = [entry.dataset for entry in entries]
    requested = {
        entry.dataset.name: _requested_and_present(entry, paradigm, datasets) for entry in entries
    }
    preferred = {d.name: requested[d.name] or d.default_classes or d.classes for d in datasets}
    classes = _intersection(datasets, preferred)
    if len(classes) < 2:
        possible = {d.name: requested[d.name] or d.classes for d in datasets}
        classes = _intersection(datasets, possible)
    if len(classes) < 2:
        offers = "; ".join(
            f"{name} {'is asked for' if requested[name] else 'has'} {listing(offered)}"
            for name, offered in possible.items()
        )
        common = f"only the class {classes[0]}" if classes else "no class"
        raise SettingError(
            f"{joined(requested)} have {common} in common, and cross_dataset needs 2: {offers}. "
            "Give a dataset the others' names, as in `classes: {T1: left_hand, T2: right_hand}`",
            "dataset",
        )
    findings = []
    for dataset in datasets:
        kept = [dataset.class_named(name) for name in classes]
        if lost := [name for name in preferred[dataset.name] if name not in kept]:
            text = (
                f"to match the datasets, {dataset.name} loses its trials of {listing(lost)}. "
                f"All keep {listing(classes)}"
            )
            findings.append(Finding("matched_classes", text, "remark"))
    return classes, findings


def _intersection(datasets: Sequence[Dataset], offered: Mapping[str, Sequence[str]]) -> list[str]:
    """Return the classes that every dataset offers, as the first one spells them."""
    return [
        name
        for name in offered[datasets[0].name]
        if all(class_or_none(dataset, name) in offered[dataset.name] for dataset in datasets)
    ]


def _requested_and_present(
    entry: DatasetEntry, paradigm: Paradigm, datasets: Sequence[Dataset]
) -> list[str]:
    """Return the classes that the file asks of a dataset and that it has, in its own spelling."""
    place = entry.place if entry.classes else ("paradigm",)
    present = []
    for index, name in enumerate(_requested_classes(paradigm, entry) or ()):
        # The entry's own classes must all exist. For the paradigm's, one dataset each is enough.
        may_be_absent = not entry.classes and any(class_or_none(d, name) for d in datasets)
        if not may_be_absent:
            with under(*place, "classes", index):
                entry.dataset.class_named(name)  # raises if the dataset lacks the class
        if spelled := class_or_none(entry.dataset, name):
            present.append(spelled)
    return present


def _with_spelling(entry: DatasetEntry, classes: Sequence[str]) -> DatasetEntry:
    """Rename a dataset's classes to their spelling in ``classes``."""
    dataset = entry.dataset
    spellings = {dataset.class_named(name): name for name in classes}
    renamed = {old: new for old, new in spellings.items() if old != new}
    return replace(entry, dataset=Renamed(dataset, dataset.name, renamed)) if renamed else entry


def _require_same_flickers(paradigms: Mapping[str, Paradigm]) -> None:
    """Refuse SSVEP datasets in which one class name stands for different frequencies."""
    first_name, *other_names = paradigms
    first = paradigms[first_name].flickers()  # the frequency in Hz, by class
    for name in other_names:
        other = paradigms[name].flickers()
        for label in {**first, **other}:
            if other.get(label) != first.get(label):
                raise SettingError(
                    f"the class {label} flickers at {first.get(label, 0):g} Hz in {first_name} and "
                    f"at {other.get(label, 0):g} Hz in {name}. Name the classes by their "
                    "frequencies, with each dataset's `classes`",
                    "dataset",
                )
