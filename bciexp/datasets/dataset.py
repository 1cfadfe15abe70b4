"""`Dataset`: what every source of recordings provides.

A dataset lists its subjects and their runs, and reads one run at a time. A paradigm then cuts
the runs into trials. A subclass needs only `subjects`, `runs` and `read`.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Self

from bciexp.data.recording import Recording, Run, Subject
from bciexp.datasets.subjects import SubjectSelector
from bciexp.errors import MissingFiles, SettingError, unknown
from bciexp.findings import Finding


class Dataset(ABC):
    """A source of recordings. Subclass it to bring your own data.

    Attributes
    ----------
    classes : every label that the recordings use
    default_classes : the classes used if an experiment does not choose any; empty means all
    spellings : maps other names for a class, such as the files' event codes, to its label
    classes_vary : whether a subject may lack some of the classes
    paradigm : the paradigm used if an experiment does not choose one
    frequencies : for SSVEP, each flickering class's frequency in Hz
    window : the default start and end of an epoch, in seconds from the cue
    lead_s : the seconds by which a trial's stimulus or task may precede its cue
    task_s : the seconds from a cue to the end of its task, if known
    simulated : whether results must be marked as simulated
    simulated_subjects : the subjects of a real dataset whose recordings are artificial
    subject_doubt : the text of a warning that the files do not identify their subjects, or empty
    citation : the paper that a user of the data should cite
    licence : the terms under which the data is published
    """

    name: str = "custom"
    classes: Sequence[str] = ()
    default_classes: Sequence[str] = ()
    spellings: Mapping[str, str] = MappingProxyType({})
    classes_vary: bool = False
    paradigm: str = "motor_imagery"
    frequencies: Mapping[str, float] = MappingProxyType({})
    window: tuple[float, float] = (0.0, 1.0)
    lead_s: float = 0.0
    task_s: float | None = None
    simulated: bool = False
    simulated_subjects: Sequence[Subject] = ()
    subject_doubt: str = ""
    citation: str = ""
    licence: str = ""

    @abstractmethod
    def subjects(self) -> list[Subject]:
        """List the subjects whose data is on this machine."""

    @abstractmethod
    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        """List a subject's runs that hold trials of these classes, in the order of recording."""

    @abstractmethod
    def read(self, run: Run) -> Recording:
        """Read one run."""

    def known_subjects(self) -> list[Subject]:
        """List the subjects of the full dataset, whether their data is on this machine or not."""
        return self.subjects()

    def findings(self, subjects: Sequence[Subject]) -> list[Finding]:
        """Return warnings and remarks about these subjects' files, such as missing ones.

        By default, each sentence that `notes` returns becomes a warning.
        """
        return [Finding("dataset", text) for text in self.notes(subjects)]

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        """Return warnings as plain sentences. A simpler method to override than `findings`."""
        return []

    def fetch(self, subjects: Sequence[Subject], classes: Sequence[str], *, verify: bool) -> int:
        """Download missing files, and return how many. ``verify`` also replaces damaged files."""
        return 0

    def for_subjects(self, subjects: Sequence[Subject]) -> Self:
        """Return the dataset for an experiment on these subjects, whose classes may be fewer."""
        return self

    def decided_settings(self) -> dict[str, Any]:
        """Return the settings that the dataset chose itself, to store with the given ones."""
        return {}

    def briefly(self, message: str) -> str:
        """Return a message with shorter paths. A dataset with a root folder strips it here."""
        return message

    def lacking_all(self, errors: Mapping[Subject, MissingFiles]) -> MissingFiles:
        """Combine the subjects' missing-file errors into one. By default, return the first."""
        return next(iter(errors.values()))

    def class_named(self, name: str) -> str:
        """Return the label for a class name or one of its `spellings`, ignoring letter case."""
        candidates = [*((label, label) for label in self.classes), *self.spellings.items()]
        for spelling, label in candidates:
            if _class_key(spelling) == _class_key(name) and label in self.classes:
                return label
        raise SettingError(f"{self.name} has {unknown('class', name, self.classes)}")

    def select_subjects(self, wanted: Subject | Iterable[Subject]) -> list[Subject]:
        """Resolve ids, lists of ids and ranges such as ``"1-4, 7"``, in the dataset's order."""
        return SubjectSelector(self.name, self.known_subjects()).select(wanted)


def with_short_paths(finding: Finding, dataset: Dataset) -> Finding:
    """Shorten the paths in a finding, as `Dataset.briefly` does in a message."""
    place = tuple(map(dataset.briefly, finding.place))
    return replace(finding, text=dataset.briefly(finding.text), place=place)


def _class_key(name: str) -> str:
    """Normalize a class name: ``Left hand`` equals ``left_hand``, and ``13.0 Hz`` equals ``13``."""
    text = re.sub(r"^(\d+)(\.0+)?\s*(hz)?$", r"\1", str(name).strip().casefold())
    return re.sub(r"[\s_-]+", "_", text)
