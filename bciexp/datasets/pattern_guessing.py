"""Guessing the pattern of a folder's paths."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

from bciexp.datasets.path_patterns import compiled
from bciexp.errors import SettingError

_KEYWORDS = {
    "subject": r"s|p|vp|sub|subj|subject|participant|patient|user|person",
    "session": r"d|t|day|ses|sess|session|visit",
    "run": r"r|run|block|trial|rec|recording|part|take|epoch",
    "label": r"class|label|cond|condition",
}
_KEYWORD = re.compile("|".join(_KEYWORDS.values()), re.IGNORECASE)
_FILLERS = re.compile(r"(?i)data|eeg|raw|rec|record(ing)?|file|untitled|export|s|sub(j|ject)?")
_CLASS_WORDS = re.compile(r"(?i).*(left|right|rest|feet|foot|hand|open|close|relax|idle)")
# Words that tell one person's recordings apart.
_NO_NAMES = re.compile(
    r"(?i)(train|test|val|eval|dev|cal|calib|pre|post|before|after|first|second|third|old|new|base|"
    r"baseline|on|off|online|offline|pilot|practi[cs]e|exp|task|morning|evening|night|am|pm|imag|"
    r"imagery|exec|execut|real|mi|me|ssvep|erp|eyes|eo|ec|sham|active|fast|slow|easy|hard|high|low|"
    r"good|bad|clean|filter|final|feedback|dry|wet|(mon|tues|wednes|thurs|fri|satur|sun)day|week|"
    r"follow|followup|retest|control|left|right|rest|feet|foot|hands?|open|close|relax|idle|tongue)"
    r"(ing|ed|d|ion|ation|uation|idation|ration|ined|eriment|s)?"
)
_TIME = r"\d\d[-_.:h]?\d\d(?:[-_.:m]?\d\d(?:[.,]\d+)?)?(?:Z|[-+]\d\d[.:_]\d\d)?"
_DAY = "(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[-_ ]"
_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_DATE = (
    r"(?:19|20)\d\d(?:[-_.]\d\d?[-_.]\d{1,3}|[01]\d[0-3]\d)|\d\d?[-_.]\d\d?[-_.](?:19|20)\d\d|"
    rf"(?:{_DAY})?(?:\d\d?[-_ ]?)?{_MONTH}[-_ ]?\d[\d_:. -]*\d"
)
_TIMESTAMP = (
    rf"(?:{_DATE})(?:[-_. T]+{_TIME}|{_TIME})?(?!\d)|1\d{{9}}(?:\d{{3}})?(?:\.\d+)?(?!\d)|"
    r"(?<![^\W_])(?:\d\d?([-.:])\d\d\1\d\d|[0-2]\d[0-5]\d[0-5]\d|\d\d?[h:.]\d\d)(?!\d|(?i: ?hz))"
)
_NUMBER = r"\d+(?:\.\d+(?=(?i: ?hz)))?"
_GRAZ_2B = re.compile(r"(?i)B0\d0\d[TE]")  # the subject and the session, with nothing between
_GRAZ_2A = re.compile(r"(?i)A0\d[TE]")
_MOST_STRAYS = 0.25  # the share of files that may be named unlike the others
_WORD, _PHRASE = r"[^\W\d_]+", r"[^\W\d_]+(?:[-_ ][^\W\d_]+)*"


class _Column(NamedTuple):
    """The token, such as a word or a number, that each of the paths has at one position.

    ``is_wildcard`` if it cannot be a field: a date, a filler word, or ends that do not line up.
    """

    texts: tuple[str, ...]
    is_wildcard: bool = False

    @property
    def varies(self) -> bool:
        return len({text.casefold() for text in self.texts}) > 1

    @property
    def is_number(self) -> bool:
        return not self.is_wildcard and all(re.fullmatch(r"[\d.]*\d", own) for own in self.texts)


def guessed(paths: Sequence[str], *, has_labels: bool = False) -> str | None:
    """A pattern that matches the paths, if there is one, but perhaps not a few stray ones.

    There is a field where the paths differ, named by the word before it or else by its order.
    A date or a time is never one. The subject is only what a word such as ``sub`` announces, or
    what may be a person's name. With ``has_labels``, a word may be the class.

    >>> guessed(["pre/P01.edf", "post/P01.edf", "pre/P02.edf"])
    '{session}/P{subject}.edf'
    >>> guessed(["2024-01-05_S1.edf", "2024-02-06_S2.edf", "2024-02-07_S2.edf"])
    '*_S{subject}.edf'
    >>> guessed(["P01_run1.edf", "P02_run3.edf", "P02_run3_redo.edf"])
    'P{subject}_run*.edf'
    >>> guessed(["left/trial1.csv", "left/trial2.csv", "rest/trial1.csv"], has_labels=True)
    '{label}/trial{run}.csv'
    >>> guessed(["eeg1.edf", "eeg2.edf"])
    'eeg{run}.edf'
    """
    whole, usual = _matching_all(paths, has_labels), _without_strays(paths)
    of_usual = _matching_all(usual, has_labels) if len(usual) < len(paths) else None
    is_better = len(subjects_by(of_usual, usual)) > max(len(subjects_by(whole, paths)), 1)
    return of_usual if is_better else whole


def subjects_by(pattern: str | None, paths: Sequence[str]) -> set[str]:
    """The values that a pattern's {subject} takes."""
    matches = map(compiled(pattern or "").fullmatch, paths)
    return {match["subject"] for match in matches if match and "subject" in match.groupdict()}


def names_subject(pattern: str) -> bool:
    """Whether a guessed pattern's {subject} follows a word that announces it, or is Graz's."""
    return bool(re.search(rf"(?i)(?<![a-z])({_KEYWORDS['subject']}|a|b)[-_ ]?\{{subject", pattern))


def with_subject_field(pattern: str | None, paths: Sequence[str]) -> str:
    """The pattern as it would be if its first field, or else each file, were a person."""
    if pattern and "{subject}" in pattern:
        return pattern
    if pattern and "{label}" in pattern and "{session}" not in pattern:
        return f"{{subject}}/{pattern}"
    if pattern and (field := re.search(r"\{(session|run)\}", pattern)):
        return pattern.replace(field[0], "{subject}")
    suffix = paths[0].rpartition(".")[2]
    return f"{{subject}}/**/*.{suffix}" if "/" in paths[0] else f"{{subject}}.{suffix}"


def _without_strays(paths: Sequence[str]) -> list[str]:
    """Without the few whose names both start and are built unlike those of the others."""
    shapes = [(tokens[0], len(tokens)) for path in paths if (tokens := _tokens(path, _WORD))]
    if not shapes:
        return []
    [((start, length), count)] = Counter(shapes).most_common(1)
    if count < (1 - _MOST_STRAYS) * len(paths):
        return list(paths)
    pairs = zip(paths, shapes, strict=True)
    return [path for path, shape in pairs if shape[0] == start or shape[1] == length]


def _matching_all(paths: Sequence[str], has_labels: bool) -> str | None:
    if len(paths) < 2:
        return None
    suffix = "." + paths[0].rpartition(".")[2]
    rows = [path[: -len(suffix)].split("/") for path in paths]
    return next(
        (own + suffix for own in _guesses(rows, has_labels) if _fits(own + suffix, paths)), None
    )


def _guesses(rows: Sequence[Sequence[str]], has_labels: bool) -> Iterator[str]:
    """From the most specific pattern to the most general."""
    depths = {len(row) for row in rows}
    if all(_GRAZ_2B.fullmatch(row[-1]) for row in rows):
        yield ("**/" if max(depths) > 1 else "") + "B{subject}0{session}?"
    if all(_GRAZ_2A.fullmatch(row[-1]) for row in rows):
        yield ("**/" if max(depths) > 1 else "") + "A{subject}{session}"
    if len(depths) == 1:
        for with_run in (True, False):
            if pattern := _pattern(rows, has_labels, with_run=with_run):
                yield pattern
    else:
        named = _pattern([row[-1:] for row in rows], has_labels, with_run=False, by_order=False)
        folders = [[*row[: min(depths) - 1], ""] for row in rows]
        top = _pattern(folders, has_labels, with_run=False)
        if named and "{subject}" in named:
            yield f"**/{named}"
        if top:
            yield f"{top}**/*"
    if min(depths) > 1:
        are_people = _may_be_people([row[0] for row in rows])
        yield "{subject}/**/*" if are_people else "{session}/**/*"


def _fits(pattern: str, paths: Sequence[str]) -> bool:
    """Whether it matches every path, and gives no two the same run."""
    try:
        matches = list(map(compiled(pattern).fullmatch, paths))
    except SettingError:
        return False
    fields = [tuple(own.groupdict().values()) for own in matches if own]
    return len(fields) == len(paths) and ("{run}" not in pattern or len(set(fields)) == len(paths))


def _pattern(
    rows: Sequence[Sequence[str]], has_labels: bool, *, with_run: bool, by_order: bool = True
) -> str | None:
    """With ``by_order``, columns that follow no keyword become fields too."""
    columns: list[_Column] = []
    for depth, names in enumerate(zip(*rows, strict=True)):
        if depth:
            columns.append(_Column(("/",)))
        columns += _columns(names, is_folder=depth < len(rows[0]) - 1)
    fields = _named_fields(columns, has_labels)
    if by_order:
        _add_by_order(columns, fields)
    if not fields and not any(column.is_wildcard and _is_timestamp(column) for column in columns):
        return None
    # With an uneven end, as in run3 and run3_redo, one run number may have two files.
    has_uneven_end = columns[-1].is_wildcard and not _is_timestamp(columns[-1])
    parts = ["*" if own.varies or own.is_wildcard else own.texts[0] for own in columns]
    for index, field in fields.items():
        is_kept = field != "run" or (with_run and not has_uneven_end)
        parts[index] = f"{{{field}}}" if is_kept else "*"
    return re.sub(r"\*+", "*", "".join(parts))


def _columns(names: Sequence[str], *, is_folder: bool) -> list[_Column]:
    """The columns of the names at one depth of the paths."""
    splits = [[_tokens(name, word) for name in names] for word in (_WORD, _PHRASE)]
    for rows in splits:
        columns = list(map(_column, zip(*rows, strict=False)))
        if len({len(row) for row in rows}) == 1 and all(map(_lines_up, columns)):
            return columns
    start = list(takewhile(_lines_up, map(_column, zip(*splits[0], strict=False))))
    has_timestamp = any(re.search(_TIMESTAMP, name) for name in names)
    if is_folder and not (has_timestamp or any(own.is_number and own.varies for own in start)):
        return [_Column(tuple(names))]
    return [*start, _Column(tuple(names), is_wildcard=True)]


def _tokens(name: str, word: str) -> list[str]:
    return [found[0] for found in re.finditer(rf"{_TIMESTAMP}|{_NUMBER}|{word}|.", name)]


def _column(texts: Sequence[str]) -> _Column:
    column = _Column(tuple(texts))
    is_filler = column.varies and all(map(_FILLERS.fullmatch, texts))
    return column._replace(
        is_wildcard=is_filler or all(re.fullmatch(_TIMESTAMP, own) for own in texts)
    )


def _is_timestamp(column: _Column) -> bool:
    return all(re.search(_TIMESTAMP, text) for text in column.texts)


def _lines_up(column: _Column) -> bool:
    is_words = all(re.fullmatch(_PHRASE, text) for text in column.texts)
    return column.is_wildcard or not column.varies or column.is_number or is_words


def _named_fields(columns: Sequence[_Column], has_labels: bool) -> dict[int, str]:
    """Those that follow a keyword, by position. A number that never changes comes last."""
    fields: dict[int, str] = {}
    for index in sorted(range(len(columns)), key=lambda index: not columns[index].varies):
        column, field = columns[index], _keyword_at(columns, index)
        # The 300 of P300 is no subject.
        is_id = column.is_number and field in ("subject", "session") and column.texts[0] != "300"
        is_six_digits = all(re.fullmatch(r"\d{6}", own) for own in column.texts)  # a time, or an id
        if not (column.varies or is_id) or (column.is_wildcard and not is_six_digits):
            continue
        earlier = [columns[other] for other, own in fields.items() if own == field]
        if field and (field != "label" or has_labels) and earlier in ([], [column]):
            fields[index] = field
    words = [
        i for i, own in enumerate(columns) if own.varies and not (own.is_wildcard or own.is_number)
    ]
    classes = [i for i in words if i not in fields and _may_be_classes(columns[i])]
    if has_labels and classes and "label" not in fields.values():
        best = max(reversed(classes), key=lambda index: _has_class_word(columns[index]))
        fields |= {index: "label" for index in classes if columns[index] == columns[best]}
    return fields


def _keyword_at(columns: Sequence[_Column], index: int) -> str | None:
    before = "".join(own.texts[0] for own in columns[:index][-2:]).strip("-_ ").lower()
    if "".join(own.texts[0] for own in columns[index + 1 :][:2]).strip("-_ ").lower()[:2] == "hz":
        return "label"
    named = (f for f, words in _KEYWORDS.items() if re.search(rf"(?<![a-z])({words})$", before))
    return next(named, None)


def _may_be_classes(column: _Column) -> bool:
    return _has_class_word(column) or 2 * len(set(column.texts)) <= len(column.texts)


def _has_class_word(column: _Column) -> bool:
    return any(map(_CLASS_WORDS.match, column.texts))


def _precedes_count(column: _Column) -> bool:
    return (
        _is_timestamp(column)
        if column.is_wildcard
        else not column.varies and _has_class_word(column)
    )


def _add_by_order(columns: Sequence[_Column], fields: dict[int, str]) -> None:
    """Give each other column that varies the first field that is still free."""
    for index, column in enumerate(columns):
        if column.varies and not column.is_wildcard and index not in fields:
            order = _likely_fields(columns, index)
            if column.is_number and "label" in map(fields.get, range(index)):
                order = ["run"]  # the files of one class are counted
            # A number after a time, or after a class, counts the files.
            name = takewhile(lambda own: own.texts[0] != "/", reversed(columns[:index]))
            if column.is_number and any(map(_precedes_count, name)):
                order = ["run"]
            is_repeat = any(columns[other] == column for other in fields)
            if not is_repeat and (free := [own for own in order if own not in fields.values()]):
                fields[index] = free[0]


def _likely_fields(columns: Sequence[_Column], index: int) -> list[str]:
    """What a column may be, best first. A bare number is no person, and nor is a file's name."""
    column, before, after = columns[index], columns[:index], columns[index + 1 :]
    is_in_folder = any(other.texts[0] == "/" for other in after)
    if column.is_number:
        is_last = not (is_in_folder or any(other.varies and other.is_number for other in after))
        return ["run", "session"] if is_last else ["session", "run"]
    if not after and (not before or before[-1].texts[0] == "/"):
        return ["run", "session"]
    is_person = _may_be_people(column.texts) and _keyword_at(columns, index) in (None, "subject")
    return ["subject", "session", "run"] if is_person else ["session", "run"]


def _may_be_people(names: Sequence[str]) -> bool:
    """Whether each is an id such as P3, or has words that are not known to mean something else."""
    for name in set(names):
        words = re.findall(_WORD, name)
        if re.match(rf"(?i)({_KEYWORDS['subject']})[-_ ]?\d", name):
            continue
        unknown = [w for w in words if not (_FILLERS.fullmatch(w) or _KEYWORD.fullmatch(w))]
        if any(map(_NO_NAMES.fullmatch, words)) or max(map(len, unknown), default=0) < 2:
            return False
    return True
