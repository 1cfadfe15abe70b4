"""The patterns by which a user says what a file's path means, such as ``P{subject}/run{run}.edf``.

A pattern has *fields* in braces, which take their values from the path, and the wildcards ``*``,
``**/`` and ``?``. ``pattern_guessing.py`` proposes a pattern for a folder.
"""

import re
import unicodedata
from collections.abc import Sequence

from bciexp.data.recording import ADDRESS
from bciexp.errors import SettingError, unknown

FIELDS = (*ADDRESS, "label")

_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}
_PLACEHOLDER = re.compile(r"(\{[^}]*\}|\*\*/|\*|\?)")  # a field or a wildcard
_MOST_PLACEHOLDERS = 10  # the time to match grows steeply with their number

# What a field matches. If it touches another field or a *, nothing but a change between digits and
# letters shows where it ends, so it is then a whole number or a whole word.
_ANY_TEXT = "[^/]+?"
_NUMBER_OR_WORD = r"\d++|[^\W\d_]++"
_NUMBER_OR_WORD_FROM_ITS_START = r"(?<!\d)\d++|(?<![^\W\d_])[^\W\d_]++"


def pattern_regex(pattern: str) -> re.Pattern[str]:
    """Compile a pattern into a regex with a named group for each field.

    A field that comes twice must have the same value both times.

    >>> pattern_regex("**/P{subject}_run{run}.edf").fullmatch("lab/p07_run2.EDF").groupdict()
    {'subject': '07', 'run': '2'}
    """
    pattern = unicodedata.normalize("NFC", pattern).replace("\\", "/")
    pieces = _PLACEHOLDER.split(re.sub(r"(?i)^\./|\.gz$", "", pattern))
    literals, placeholders = pieces[::2], pieces[1::2]  # literals[i] is before placeholders[i]
    if len(placeholders) > _MOST_PLACEHOLDERS:
        raise SettingError("may have 10 fields and wildcards. Simplify it", "pattern")
    regex = re.escape(literals[0])
    used_fields = set()
    for index, placeholder in enumerate(placeholders):
        if placeholder in _WILDCARDS:
            regex += _WILDCARDS[placeholder]
        else:
            field = placeholder[1:-1].partition(":")[0].lower()
            if field not in FIELDS:
                raise SettingError(unknown("field", field, FIELDS), "pattern")
            value = _value_regex(literals, placeholders, index)
            regex += f"(?P={field})" if field in used_fields else f"(?P<{field}>{value})"
            used_fields.add(field)
        regex += re.escape(literals[index + 1])
    return re.compile(regex, re.IGNORECASE)


def _value_regex(literals: Sequence[str], placeholders: Sequence[str], index: int) -> str:
    """Choose what the field ``placeholders[index]`` matches, by the placeholders that touch it."""
    before = placeholders[index - 1] if index > 0 and not literals[index] else ""
    is_last = index == len(placeholders) - 1
    after = placeholders[index + 1] if not is_last and not literals[index + 1] else ""
    if before == "*":
        return _NUMBER_OR_WORD_FROM_ITS_START
    if before.startswith(("{", "*")) or after.startswith(("{", "*")):
        return _NUMBER_OR_WORD
    return _ANY_TEXT


def subjects_in(paths: Sequence[str], pattern: str | None) -> set[str]:
    """Return the values that a pattern's {subject} takes in these paths."""
    matches = map(pattern_regex(pattern or "").fullmatch, paths)
    return {match["subject"] for match in matches if match and "subject" in match.groupdict()}


def natural_key(text: str) -> list[tuple[int, str]]:
    """Return a sort key by which ``run2`` comes before ``run10``."""
    pieces = re.split(r"(\d+)", text.casefold())
    return [(int(piece), "") if piece.isdecimal() else (-1, piece) for piece in pieces]
