"""Parsing and formatting selections of subjects, such as ``1-4, 7``."""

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
        self._indices_by_spelling = defaultdict(list)
        for index, subject in enumerate(subjects):
            for spelling in _spellings(subject):
                self._indices_by_spelling[spelling].append(index)

    def select(self, wanted: Subject | Iterable[Subject]) -> list[Subject]:
        """Return the wanted subjects in the dataset's order. One error lists all wrong ids."""
        items = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
        indices: set[int] = set()
        problems = Problems()
        for item in items:
            if isinstance(item, float):  # YAML reads the id 1.10 as the number 1.1
                problems.add(f"{item} is a number, and may stand for {item}0 too. Put it in quotes")
                continue
            # An id may have a comma or a dash in it, so the whole text is tried first.
            terms = [str(item)] if self._matches(str(item)) else str(item).split(",")
            for term in terms:
                with problems.under():
                    indices.update(self._indices_of(term.strip()))
        problems.raise_any()
        if not indices:
            raise SettingError("names no subject. Leave it out to use all of them")
        return [self._subjects[index] for index in sorted(indices)]

    def _indices_of(self, term: str) -> range:
        """Find the index of one subject, or the indices of a range such as ``1-4``."""
        endpoints = [term] if self._matches(term) else re.split("[-–]", term, maxsplit=1)
        indices = [self._index_of(endpoint, term) for endpoint in endpoints]
        if indices[0] > indices[-1]:
            raise SettingError(f"the range {term!r} runs backwards. Put the lower subject first")
        return range(indices[0], indices[-1] + 1)

    def _index_of(self, name: str, whole_term: str) -> int:
        indices = self._matches(name)
        if not indices:
            raise SettingError(
                f"{self._dataset_name} has no subject {name.strip() or whole_term!r}. "
                f"Its subjects are {subject_ranges(self._subjects)}"
            )
        if len(indices) > 1:
            names = listing(self._subjects[index] for index in indices)
            raise SettingError(f"{name.strip()!r} may be any of {names}. Spell it as one of them")
        return indices[0]

    def _matches(self, name: str) -> list[int]:
        """Return the indices of the subjects that match a name, trying exact spellings first."""
        for spelling in _spellings(name):
            if spelling in self._indices_by_spelling:
                return self._indices_by_spelling[spelling]
        return []


def _spellings(subject: Subject) -> list[tuple[int, str]]:
    """Return an id's spellings from exact to loose, such as ``S001``, ``s001``, and then ``1``.

    Each is paired with its level of looseness, so that only spellings of the same level match.
    """
    exact = unicodedata.normalize("NFC", str(subject).strip())
    lower_case = exact.casefold()
    without_zeros = re.sub(r"^0*(?=\d+$)", "", lower_case)
    without_prefix = re.sub(r"^s?0*(?=\d+$)", "", lower_case)
    return list(enumerate([exact, lower_case, without_zeros, without_prefix]))


def subject_ranges(subjects: Sequence[Subject]) -> str:
    """Format subjects as ranges, in a form that `Dataset.select_subjects` reads.

    >>> subject_ranges([1, 2, 3, 7, 9, 10])
    '1-3,7,9-10'
    """
    if not all(isinstance(subject, int) for subject in subjects):
        return listing(subjects, 1000)  # a limit so high that all are listed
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
