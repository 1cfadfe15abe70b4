"""The fields of a path, by a pattern such as ``P{subject}/run{run}.edf``."""

import re
import unicodedata

from bciexp.data.recording import ADDRESS
from bciexp.errors import SettingError, unknown

FIELDS = (*ADDRESS, "label")


def compiled(pattern: str) -> re.Pattern[str]:
    """A regex with a group for each field. One that comes twice must have one value both times."""
    wildcards = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}
    pattern = unicodedata.normalize("NFC", pattern)
    tokens = re.split(
        r"(\{[^}]*\}|\*\*/|\*|\?)", re.sub(r"(?i)^\./|\.gz$", "", pattern.replace("\\", "/"))
    )
    if len(tokens) > 21:  # literal text at the even places, fields and wildcards between
        raise SettingError("may have 10 fields and wildcards. Simplify it", "pattern")
    parts, used = [], set()
    for index, token in enumerate(tokens):
        if index % 2 == 0 or token in wildcards:
            parts.append(wildcards[token] if index % 2 else re.escape(token))
        elif (field := token[1:-1].partition(":")[0].lower()) not in FIELDS:
            raise SettingError(unknown("field", field, FIELDS), "pattern")
        else:
            # A field that touches another, or a *, is a whole number or a whole word.
            touching = any(
                0 < other < len(tokens) and tokens[other][0] in "{*" and not tokens[between]
                for between, other in ((index - 1, index - 2), (index + 1, index + 2))
            )
            value = r"\d++|[^\W\d_]++" if touching else "[^/]+?"
            if index > 1 and tokens[index - 2] == "*" and not tokens[index - 1]:
                value = r"(?<!\d)\d++|(?<![^\W\d_])[^\W\d_]++"
            parts.append(f"(?P={field})" if field in used else f"(?P<{field}>{value})")
            used.add(field)
    return re.compile("".join(parts), re.IGNORECASE)


def natural_key(text: str) -> list[tuple[int, str]]:
    """For an order in which 2 comes before 10."""
    return [(int(p), "") if p.isdecimal() else (-1, p) for p in re.split(r"(\d+)", text.casefold())]
