"""What every dataset provides."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Literal

from bciexp.data.recording import Recording, Run, Subject
from bciexp.errors import MissingFiles, Problems, SettingError, listing, unknown

Part = Literal["train", "validation", "test"]


class Dataset(ABC):
    """A source of recordings. Subclass it to bring your own data.

    Attributes
    ----------
    classes : every label that the recordings use
    default_classes : the classes of an experiment that names none; all of them if empty
    spellings : the files' own names for classes, each with its label
    classes_vary : whether a subject may lack some of the classes
    paradigm : the paradigm of an experiment that names none
    frequencies : for SSVEP, each flickering class's frequency in Hz
    window : the default window, in seconds from the cue
    lead_s : how long before its cue a trial's stimulus or task may have begun
    task_s : how long after its cue a task ends, if that is known
    simulated : whether results must be marked as simulated
    simulated_subjects : those of a real dataset whose recordings are artificial
    subject_doubt : if nothing says whose the recordings are, why not and how to say it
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
        """The subjects whose data is here."""

    @abstractmethod
    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        """The runs of a subject that hold trials of these classes, in the order of recording."""

    @abstractmethod
    def read(self, run: Run) -> Recording:
        """Read one run."""

    def known_subjects(self) -> list[Subject]:
        """The subjects of the full dataset, here or not."""
        return self.subjects()

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        """Warnings of what a user must act on in these subjects' files, such as missing ones."""
        return []

    def remarks(self, subjects: Sequence[Subject]) -> list[str]:
        """Lines for "What was read", which need no action."""
        return []

    def fetch(self, subjects: Sequence[Subject], classes: Sequence[str], *, verify: bool) -> int:
        """Download what is missing, with ``verify`` also what is damaged, and count the files."""
        return 0

    def briefly(self, message: str) -> str:
        """A message about its files, without the folder that they all share."""
        return message

    def lacking_all(self, errors: Mapping[Subject, MissingFiles]) -> MissingFiles:
        """One error for the subjects whose files are missing, from the error of each."""
        return next(iter(errors.values()))

    def class_named(self, name: str) -> str:
        """Our label for a class name in any letter case, with spaces or underscores."""
        own_spellings = [(label, label) for label in self.classes]
        for spelling, label in [*own_spellings, *self.spellings.items()]:
            if _class_key(spelling) == _class_key(name) and label in self.classes:
                return label
        raise SettingError(f"{self.name} has {unknown('class', name, self.classes)}")

    def select_subjects(self, wanted: Subject | Iterable[Subject]) -> list[Subject]:
        """Resolve ids, lists of ids and ranges such as ``"1-4, 7"``, in the dataset's order."""
        known = self.known_subjects()
        items = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
        chosen: set[int] = set()
        problems, places_of = Problems(), _subject_finder(known)
        for item in items:
            if isinstance(item, float):
                problems.add(f"{item} is a number, and may stand for {item}0 too. Put it in quotes")
                continue
            for word in [str(item)] if places_of(str(item)) else str(item).split(","):
                with problems.under():
                    chosen.update(self._range_of(word.strip(), known, places_of))
        problems.raise_any()
        if not chosen:
            raise SettingError("names no subject. Leave it out to use all of them")
        return [known[index] for index in sorted(chosen)]

    def _range_of(
        self, word: str, known: Sequence[Subject], places_of: Callable[[str], list[int]]
    ) -> range:
        """The positions of one subject, or of a range of them."""
        ends = []
        for end in [word] if places_of(word) else re.split("[-–]", word, maxsplit=1):
            if not (places := places_of(end)):
                raise SettingError(
                    f"{self.name} has no subject {end.strip() or word!r}. "
                    f"Its subjects are {subject_ranges(known)}"
                )
            if len(places) > 1:
                names = listing(known[place] for place in places)
                raise SettingError(
                    f"{end.strip()!r} may be any of {names}. Spell it as one of them"
                )
            ends.append(places[0])
        if ends[0] > ends[-1]:
            raise SettingError(f"the range {word!r} runs backwards. Put the lower subject first")
        return range(ends[0], ends[-1] + 1)


def subject_ranges(subjects: Sequence[Subject]) -> str:
    """Spell subjects briefly, in a form that `Dataset.select_subjects` reads.

    >>> subject_ranges([1, 2, 3, 7, 9, 10])
    '1-3,7,9-10'
    """
    numbers = [subject for subject in subjects if isinstance(subject, int)]
    if len(numbers) < len(subjects):
        return listing(subjects, 1000)
    present = set(numbers)
    starts = sorted(n for n in present if n - 1 not in present)
    ends = sorted(n for n in present if n + 1 not in present)
    return ",".join(f"{a}-{b}" if a < b else str(a) for a, b in zip(starts, ends, strict=True))


def subjects_text(subjects: Sequence[Subject]) -> str:
    """For a sentence.

    >>> subjects_text([3]), subjects_text([1, 2, 3, 4])
    ('subject 3', 'subjects 1-4')
    """
    return f"{'subject' if len(subjects) == 1 else 'subjects'} {subject_ranges(subjects)}"


def _class_key(name: str) -> str:
    """``Left hand`` is ``left_hand``, and ``13.0 Hz`` is ``13``."""
    text = re.sub(r"^(\d+)(\.0+)?\s*(hz)?$", r"\1", str(name).strip().casefold())
    return re.sub(r"[\s_-]+", "_", text)


def _subject_finder(known: Sequence[Subject]) -> Callable[[str], list[int]]:
    """A function from a name to the positions of the subjects that match it most strictly.

    >>> [_subject_finder([1, "S1", 2])(name) for name in ("S1", "001", "s002", "3")]
    [[1], [0], [2], []]
    """
    places = defaultdict(list)
    for place, subject in enumerate(known):
        for key in _subject_keys(subject):
            places[key].append(place)
    return lambda name: next((places[key] for key in _subject_keys(name) if key in places), [])


def _subject_keys(subject: Subject) -> list[tuple[int, str]]:
    """Its spellings by rank, from the exact one to that in which ``S001`` is ``1``."""
    text = unicodedata.normalize("NFC", str(subject).strip())
    unpadded = (re.sub(rf"^{start}(?=\d+$)", "", text.casefold()) for start in ("0*", "s?0*"))
    return list(enumerate([text, text.casefold(), *unpadded]))
