"""Patterns of paths, such as ``P{subject}/run{run}.edf``: matching one, and guessing one."""

import re
from collections.abc import Sequence
from itertools import takewhile

from bciexp.errors import SettingError, unknown

FIELDS = ("subject", "session", "run")
_WORDS = {
    "subject": r"s|p|vp|sub|subj|subject|participant|patient|user",
    "session": r"d|t|day|ses|sess|session|visit",
    "run": r"r|run|block",
}

Column = tuple[str, ...]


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
            parts.append(f"(?P={field})" if field in used else f"(?P<{field}>{value})")
            used.add(field)
    return re.compile("".join(parts), re.IGNORECASE)


def guessed(paths: Sequence[str]) -> str | None:
    """Fields where the paths differ, named by the words before them or else by their order.

    >>> guessed(["pre/P01.edf", "post/P01.edf", "pre/P02.edf"])
    '{session}/P{subject}.edf'
    >>> guessed(["2024-01-05_S1.edf", "2024-02-06_S2.edf", "2024-02-07_S2.edf"])
    '2024-*-*_S{subject}.edf'
    >>> guessed(["P01_run1.edf", "P02_run3.edf", "P02_run3_redo.edf"])
    'P{subject}_run*.edf'
    """
    rows = [re.findall(r"\d+|[^\W\d_]+|.", path) for path in paths]
    even, suffix = len({len(row) for row in rows}) == 1, paths[0].rpartition(".")[2]
    columns = list(zip(*rows, strict=False))
    columns = columns if even else list(takewhile(_alike, columns))
    fields = _fields(columns, even)
    if "subject" not in fields.values() or any("/" in row[len(columns) :] for row in rows):
        return f"{{subject}}/**/*.{suffix}" if all("/" in path for path in paths) else None
    pieces = [
        f"{{{fields[column]}}}" if column in fields else "*" if _varies(column) else column[0]
        for column in columns
    ]
    return re.sub(r"\*+", "*", "".join(pieces) + ("" if even else f"*.{suffix}"))


def _fields(columns: Sequence[Column], even: bool) -> dict[Column, str]:
    """Where the paths have different shapes, one run may have two files, so runs are counted."""
    varying = [index for index, column in enumerate(columns) if _varies(column)]
    fields: dict[Column, str] = {}
    for index in varying:
        before = "".join(column[0] for column in columns[:index][-2:]).strip("-_ ").lower()
        for field, words in _WORDS.items():
            if field not in fields.values() and re.search(rf"(?<![a-z])({words})$", before):
                fields.setdefault(columns[index], field)
    for index in varying:
        around = "".join(column[0] for column in columns[max(index - 4, 0) : index + 5])
        order = ["subject", "run", "session"]
        if not columns[index][0].isdecimal():
            order = ["subject", "session", "run"]
        free = [field for field in order if field not in fields.values()]
        dated = re.search(r"\d{4}[-_.]\d\d[-_.]\d\d", around) and columns[index][0].isdecimal()
        if free and not (dated and "subject" in fields.values()):
            fields.setdefault(columns[index], free[0])
    return {column: field for column, field in fields.items() if even or field != "run"}


def _varies(column: Column) -> bool:
    return len({text.casefold() for text in column}) > 1


def _alike(column: Column) -> bool:
    return not _varies(column) or all(map(str.isdecimal, column)) or all(map(str.isalpha, column))
