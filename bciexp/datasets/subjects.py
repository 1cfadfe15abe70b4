"""Subjects in words: reading what a user writes, such as ``1-4, 7``, and writing it back."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

from bciexp.data.recording import Subject
from bciexp.errors import Problems, SettingError, listing


class SubjectSelector:
    """Resolves a user's ids and ranges against the subjects of one dataset.

    >>> SubjectSelector("demo", [1, "S1", 2, 3]).select(["S1", "s002-3"])
    ['S1', 2, 3]
    """

    def __init__(self, dataset_name: str, subjects: Sequence[Subject]) -> None:
        self._dataset_name = dataset_name
        self._subjects = subjects
        self._positions_by_spelling = defaultdict(list)
        for position, subject in enumerate(subjects):
            for spelling in _spellings(subject):
                self._positions_by_spelling[spelling].append(position)

    def select(self, wanted: Subject | Iterable[Subject]) -> list[Subject]:
        """Return the wanted subjects in the dataset's order. One error lists all wrong ids."""
        items = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
        positions: set[int] = set()
        problems = Problems()
        for item in items:
            if isinstance(item, float):
                problems.add(f"{item} is a number, and may stand for {item}0 too. Put it in quotes")
                continue
            # An id may have a comma or a dash in it, so the whole text is tried first.
            words = [str(item)] if self._matches(str(item)) else str(item).split(",")
            for word in words:
                with problems.under():
                    positions.update(self._positions_of(word.strip()))
        problems.raise_any()
        if not positions:
            raise SettingError("names no subject. Leave it out to use all of them")
        return [self._subjects[position] for position in sorted(positions)]

    def _positions_of(self, word: str) -> range:
        """Find the position of one subject, or the positions of a range such as ``1-4``."""
        ends = [word] if self._matches(word) else re.split("[-–]", word, maxsplit=1)
        positions = [self._position_of(end, word) for end in ends]
        if positions[0] > positions[-1]:
            raise SettingError(f"the range {word!r} runs backwards. Put the lower subject first")
        return range(positions[0], positions[-1] + 1)

    def _position_of(self, name: str, whole_word: str) -> int:
        positions = self._matches(name)
        if not positions:
            raise SettingError(
                f"{self._dataset_name} has no subject {name.strip() or whole_word!r}. "
                f"Its subjects are {subject_ranges(self._subjects)}"
            )
        if len(positions) > 1:
            names = listing(self._subjects[position] for position in positions)
            raise SettingError(f"{name.strip()!r} may be any of {names}. Spell it as one of them")
        return positions[0]

    def _matches(self, name: str) -> list[int]:
        """Return the positions of the subjects that match a name in the strictest way."""
        for spelling in _spellings(name):
            if spelling in self._positions_by_spelling:
                return self._positions_by_spelling[spelling]
        return []


def _spellings(subject: Subject) -> list[tuple[int, str]]:
    """Spell an id ever more loosely, until ``S001`` is ``1``. Each spelling has its looseness."""
    exact = unicodedata.normalize("NFC", str(subject).strip())
    lower_case = exact.casefold()
    without_zeros = re.sub(r"^0*(?=\d+$)", "", lower_case)
    without_prefix = re.sub(r"^s?0*(?=\d+$)", "", lower_case)
    return list(enumerate([exact, lower_case, without_zeros, without_prefix]))


def subject_ranges(subjects: Sequence[Subject]) -> str:
    """Spell subjects briefly, in a form that `Dataset.select_subjects` reads.

    >>> subject_ranges([1, 2, 3, 7, 9, 10])
    '1-3,7,9-10'
    """
    if not all(isinstance(subject, int) for subject in subjects):
        return listing(subjects, 1000)
    numbers = set(map(int, subjects))
    starts = sorted(n for n in numbers if n - 1 not in numbers)
    ends = sorted(n for n in numbers if n + 1 not in numbers)
    return ",".join(
        f"{start}-{end}" if start < end else str(start)
        for start, end in zip(starts, ends, strict=True)
    )


def subjects_text(subjects: Sequence[Subject]) -> str:
    """Name some subjects in a sentence.

    >>> subjects_text([3]), subjects_text([1, 2, 3, 4])
    ('subject 3', 'subjects 1-4')
    """
    return f"{'subject' if len(subjects) == 1 else 'subjects'} {subject_ranges(subjects)}"
