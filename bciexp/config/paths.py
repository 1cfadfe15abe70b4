"""Assigning to a dotted path in nested values. The values are copied, never changed."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from bciexp.errors import Place, SettingError


def words_of(path: str) -> list[str]:
    """
    >>> words_of("mine.steps[2].csp")
    ['mine', 'steps', '2', 'csp']
    """
    return [word for word in re.split(r"[.\[\]]", path.strip()) if word]


def leading_key(words: Sequence[str], keys: Iterable[Any]) -> tuple[Any, Sequence[str]] | None:
    """The longest key that the words start with, in any letter case, and the words after it.

    >>> leading_key(["sklearn", "svm", "svc", "C"], ["lda", "sklearn.svm.SVC"])
    ('sklearn.svm.SVC', ['C'])
    """
    folded = [word.casefold() for word in words]
    spelled = {key: words_of(str(key).casefold()) for key in keys}
    found = [key for key, start in spelled.items() if start and folded[: len(start)] == start]
    if not found:
        return None
    key = max(found, key=lambda key: len(spelled[key]))
    return key, words[len(spelled[key]) :]


def assigned(values: Any, words: Sequence[str], new: Any) -> tuple[Any, Place]:
    """A copy of ``values`` with ``new`` at the path, and the place that the path names."""
    if not words:
        return new, ()
    if isinstance(values, list | tuple):
        if not words[0].isdecimal() or int(words[0]) >= len(values):
            raise SettingError(f"{words[0]!r} must be a position from 0 to {len(values) - 1}")
        items, index = list(values), int(words[0])
        items[index], place = assigned(items[index], words[1:], new)
        return items, (index, *place)
    if isinstance(values, str):
        # The short forms: `csp` stands for `csp: {}`, and `loso` for `{name: loso}`.
        values = {values: None} if leading_key(words, [values]) else {"name": values}
    mapping = dict(values) if isinstance(values, Mapping) else {}
    key, rest = leading_key(words, mapping) or (words[0], words[1:])
    mapping[key], place = assigned(mapping.get(key), rest, new)
    return mapping, (key, *place)


def values_along(values: Any, place: Place) -> Iterator[tuple[Any, Place]]:
    """Each value on the way to a place, with the rest of the way, as far as they exist."""
    yield values, place
    below = dict(enumerate(values)) if isinstance(values, list | tuple) else values
    if place and isinstance(below, Mapping) and place[0] in below:
        yield from values_along(below[place[0]], place[1:])
