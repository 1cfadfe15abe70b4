"""The patterns that say what a file's path means, such as ``P{subject}/run{run}.edf``.

A pattern has *fields* in braces, which take their values from the path, and the wildcards ``*``,
``**/`` and ``?``. It may also describe the paths of the arrays inside one file.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from bciexp.data.recording import ADDRESS
from bciexp.errors import SettingError, unknown

FIELDS = (*ADDRESS, "label")  # subject, session, run and label

_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}
_PLACEHOLDER = re.compile(r"(\{[^}]*\}|\*\*/|\*|\?)")  # a field or a wildcard

# What a field matches. If it touches another field or a *, as in {subject}{session} for "01T", only
# a change between digits and letters can end it. So there it matches one number or one word.
# [^\W\d_] is a letter, and ++ never gives back a character.
_ANY_TEXT = "[^/]+?"
_NUMBER_OR_WORD = r"\d++|[^\W\d_]++"
_WHOLE_NUMBER_OR_WORD = r"(?<!\d)\d++|(?<![^\W\d_])[^\W\d_]++"  # does not start midway


@lru_cache(256)
def pattern_regex(pattern: str, setting: str = "pattern") -> re.Pattern[str]:
    """Compile a pattern into a regex with a named group for each field.

    A field that comes twice must have the same value both times. The group ``star`` is the last *.

    >>> pattern_regex("**/P{subject}_run{run}.edf").fullmatch("lab/p07_run2.EDF").groupdict()
    {'subject': '07', 'run': '2'}
    """
    pattern = unicodedata.normalize("NFC", pattern).replace("\\", "/")
    pattern = re.sub(r"(?i)^\./|\.gz$", "", pattern)  # paths are matched without ./ and .gz
    pieces = _PLACEHOLDER.split(pattern)
    literals, placeholders = pieces[::2], pieces[1::2]  # literals[i] is before placeholders[i]
    if len(placeholders) > 10:  # the time to match grows steeply with their number
        raise SettingError("may have 10 fields and wildcards. Simplify it", setting)
    regex = re.escape(literals[0])
    used_fields = set()
    for index, placeholder in enumerate(placeholders):
        if placeholder == "*" and "*" not in placeholders[index + 1 :]:
            regex += f"(?P<star>{_WILDCARDS['*']})"
        elif placeholder in _WILDCARDS:
            regex += _WILDCARDS[placeholder]
        else:
            field = placeholder[1:-1].partition(":")[0].lower()  # {run:02d} counts as {run}
            if field not in FIELDS:
                raise SettingError(unknown("field", field, FIELDS), setting)
            value = _value_regex(literals, placeholders, index)
            regex += f"(?P={field})" if field in used_fields else f"(?P<{field}>{value})"
            used_fields.add(field)
        regex += re.escape(literals[index + 1])
    return re.compile(regex, re.IGNORECASE)


def _value_regex(literals: Sequence[str], placeholders: Sequence[str], index: int) -> str:
    """Choose what the field ``placeholders[index]`` matches, by the placeholders that touch it."""
    touching_left = placeholders[index - 1] if index > 0 and not literals[index] else ""
    is_last = index == len(placeholders) - 1
    touching_right = placeholders[index + 1] if not is_last and not literals[index + 1] else ""
    if touching_left == "*":  # or the * would take the "1" of "12"
        return _WHOLE_NUMBER_OR_WORD
    # A **/ on the left does not count, as it ends in a slash.
    if touching_left.startswith("{") or touching_right.startswith(("{", "*")):
        return _NUMBER_OR_WORD
    return _ANY_TEXT


def natural_key(text: str) -> list[tuple[int, str]]:
    """Return a sort key by which ``run2`` comes before ``run10``."""
    pieces = re.split(r"(\d+)", text.casefold())
    return [(int(piece), "") if piece.isdecimal() else (-1, piece) for piece in pieces]
