"""The fields of a path, by a pattern such as ``P{subject}/run{run}.edf``."""

import re

from bciexp.errors import SettingError, unknown
from bciexp.io.recording import ADDRESS

FIELDS = (*ADDRESS, "label")


def compiled(pattern: str) -> re.Pattern[str]:
    """A field that comes twice must have the same value both times."""
    wildcards = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}
    pieces = re.split(
        r"(\{[^}]*\}|\*\*/|\*|\?)", re.sub(r"(?i)^\./|\.gz$", "", pattern.replace("\\", "/"))
    )
    if len(pieces) > 21:
        raise SettingError("may have 10 fields and wildcards. Simplify it", "pattern")
    parts, used = [], set()
    for index, piece in enumerate(pieces):
        if index % 2 == 0 or piece in wildcards:
            parts.append(wildcards[piece] if index % 2 else re.escape(piece))
        elif (field := piece[1:-1].partition(":")[0].lower()) not in FIELDS:
            raise SettingError(unknown("field", field, FIELDS), "pattern")
        else:
            # A field that touches another, or a *, is a whole number or a whole word.
            touching = any(
                0 < other < len(pieces) and pieces[other][0] in "{*" and not pieces[between]
                for between, other in ((index - 1, index - 2), (index + 1, index + 2))
            )
            value = r"\d++|[^\W\d_]++" if touching else "[^/]+?"
            if index > 1 and pieces[index - 2] == "*" and not pieces[index - 1]:
                value = r"(?<!\d)\d++|(?<![^\W\d_])[^\W\d_]++"
            parts.append(f"(?P={field})" if field in used else f"(?P<{field}>{value})")
            used.add(field)
    return re.compile("".join(parts), re.IGNORECASE)


def natural_key(text: str) -> list[tuple[int, str]]:
    """For an order in which 2 comes before 10."""
    return [(int(p), "") if p.isdecimal() else (-1, p) for p in re.split(r"(\d+)", text.casefold())]
