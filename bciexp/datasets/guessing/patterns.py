"""Guess the pattern of a folder's paths.

Each path is cut into tokens: words, numbers, timestamps and punctuation. The tokens that all paths
have at one position are a *column*: P01.edf and P02.edf have the columns (P, P) and (01, 02). A
column in which the paths differ becomes a field, or else a wildcard. A wrong {subject} could put
one person in both the training and the test set, so it needs good evidence.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import takewhile
from typing import NamedTuple

from bciexp.data.path_patterns import pattern_regex
from bciexp.errors import SettingError

# The keywords that precede each field's value, as "sub" does in sub-01.
_KEYWORDS = {
    "subject": r"s|p|u|vp|sub|sbj|subj|subject|participant|patient|user|person",
    "session": r"d|t|day|ses|sess|session|visit",
    "run": r"r|run|block|trial|rec|recording|part|take|epoch",
    "label": r"class|label|cond|condition|freq",
}
# Words that tell one person's recordings apart, and are neither people nor classes.
_PART = (
    r"(train|test|val|eval|dev|cal|calib|pre|post|before|after|first|second|third|old|new|online|"
    r"offline|pilot|practi[cs]e|exp|task|morning|evening|night|am|pm|clean|filter|final|feedback|"
    r"dry|wet|(mon|tues|wednes|thurs|fri|satur|sun)day|week|follow|followup|retest|previous|real|"
    r"fake|data|eeg|raw|record|file|untitled|export|mi|me|ssvep|erp|paradigm|[a-z]|"
    rf"{'|'.join(_KEYWORDS.values())})(ing|ed|d|ion|ation|uation|idation|ration|ined|eriment|s)?"
)
_CONDITION = (
    r"base(line)?|on|off|imag.*|exec.*|e[oc]|sham|active|fast|slow|easy|hard|high|low|good|bad"
)
CLASS_WORD = re.compile(
    r"(?i).*(left|right|feet|foot|hand|tongue|open|close|relax|idle|target|forward|backward|blink|"
    r"neutral|concentrat|focus|\d ?hz|(?<![a-z])(rest|(up|down|yes|push|pull)(?![a-z])))"
)
"""Matches a text that surely names a class."""

_TIME = r"\d\d[-_.:h]?\d\d(?:[-_.:m]?\d\d(?:[.,]\d+)?)?(?:Z|[-+]\d\d[.:_]\d\d)?"
_WEEKDAY = "(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[-_ ]"
_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_DATE = (
    r"(?:19|20)\d\d(?:[-_.]\d\d?[-_.]\d{1,3}|[01]\d[0-3]\d)|"  # 2024-01-05 or 20240105
    r"\d\d?[-_.]\d\d?[-_.](?:19|20)\d\d|"  # 5.1.2024
    rf"(?:{_WEEKDAY})?(?:\d\d?[-_ ]?)?{_MONTH}[-_ ]?\d[\d_:. -]*\d"  # Fri-5-Jan-2024
)
_TIMESTAMP = (
    rf"(?:{_DATE})(?:[-_. T]+{_TIME}|{_TIME})?(?!\d)|"  # a date, perhaps with a time
    r"1\d{9}(?:\d{3})?(?:\.\d+)?(?!\d)|"  # seconds or milliseconds since 1970
    # A time alone, such as 12-30-05, 123005 or 12h30, but no frequency such as 12.50Hz.
    r"(?<![^\W_])(?:\d\d?([-.:])\d\d\1\d\d|[0-2]\d[0-5]\d[0-5]\d|\d\d?[h:.]\d\d)(?!\d|(?i: ?hz))"
)
_NUMBER = r"\d+(?:\.\d+(?=(?i: ?hz)))?"  # only a frequency has decimals
_FREQUENCY = r"(?<=(?i:freq)[-_ ])\d+(?:[._]\d+)?"
_WORD = r"[^\W\d_]+"
_PHRASE = rf"{_WORD}(?:[-_ ]{_WORD})*"
# Without these details, paths are equal if they share their depth, the start of their names, their
# punctuation, or all but their numbers.
_DETAILS = r"[^/]", r".*/|[\W\d_][^/]*$", rf"{_TIMESTAMP}|\d+|{_PHRASE}", rf"{_TIMESTAMP}|\d+"
_FILLER = "(?i)data|eeg|raw|record(ing)?|subject|session"
_OF_FIELDS = "number", "word"  # the kinds of column that can be a field
# The Graz files of BCI Competition IV join subject and session: A01T (2a) and B0102T (2b).
_GRAZ = {r"(?i)A0\d[TE]": "A{subject}{session}", r"(?i)B0\d0\d[TE]": "B{subject}0{session}?"}


class _Column(NamedTuple):
    """The token that each path has at one position."""

    texts: tuple[str, ...]
    kind: str  # time, number, filler or word; "" for other tokens, and "rest" for unlike endings

    @property
    def varies(self) -> bool:
        return len({text.casefold() for text in set(self.texts)}) > 1

    @property
    def has_class_word(self) -> bool:
        return self.kind == "word" and any(map(CLASS_WORD.match, set(self.texts)))


def guess_pattern(paths: Sequence[str], *, has_labels: bool = False) -> str | None:
    """Guess a pattern for the paths, or None. It skips oddly named ones if that tells more.

    A field is placed where the paths differ, and is named by the keyword before it or else by its
    order. A date or a time is never a field. {subject} needs a keyword such as ``sub``, or values
    that may be people's names. {label} is only used with ``has_labels``.

    >>> guess_pattern(["pre/P01.edf", "post/P01.edf", "pre/P02.edf"])
    '{session}/P{subject}.edf'
    >>> guess_pattern(["2024-01-05_S1.edf", "2024-02-06_S2.edf", "2024-02-07_S2.edf"])
    '*_S{subject}.edf'
    >>> guess_pattern(["P01_run1.edf", "P02_run3.edf", "P02_run3_redo.edf"])
    'P{subject}_run*.edf'
    >>> guess_pattern(["left/trial1.csv", "left/trial2.csv", "rest/trial1.csv"], has_labels=True)
    '{label}/trial{run}.csv'
    """

    def worth(pattern: str | None) -> tuple[bool, int]:
        n_subjects = len(values_of("subject", paths, pattern))
        return len(values_of("label", paths, pattern)) > 1, max(n_subjects, 1)

    choices = [tuple(paths)]
    for unlike in _DETAILS:
        alike = defaultdict(list)
        for path in paths:
            alike[re.sub(unlike, "", path)].append(path)
        choices += [tuple(usual) for usual in alike.values() if len(usual) > 0.6 * len(paths)]
    fitting = (
        next((one for one in _candidates(chosen, has_labels) if _fits(one, chosen)), None)
        for chosen in dict.fromkeys(choices)
    )
    return max(fitting, key=worth) if len(paths) > 1 else None


def values_of(field: str, paths: Sequence[str], pattern: str | None) -> set[str]:
    """Return the values that a field of a pattern takes in these paths."""
    matches = map(pattern_regex(pattern or "").fullmatch, paths)
    return {match[field] for match in matches if match and field in match.groupdict()}


def announces_subject(pattern: str) -> bool:
    """Tell whether a guessed {subject} follows a word such as ``sub``, or Graz's A or B."""
    return bool(re.search(rf"(?i)(?<![a-z])({_KEYWORDS['subject']}|a|b)[-_ ]?\{{subject", pattern))


def has_frequencies(pattern: str | None) -> bool:
    return bool(re.search(r"(?i)\{label}[-_ ]?hz|freq[-_ ]?\{label}", pattern or ""))


def _fits(pattern: str, paths: Sequence[str]) -> bool:
    """Tell whether a pattern matches every path. With {run}, no two may have equal fields."""
    with suppress(SettingError):  # it has too many wildcards
        matches = filter(None, map(pattern_regex(pattern).fullmatch, paths))
        ids = [tuple((match.groupdict() | {"star": ""}).values()) for match in matches]
        return len(set(ids) if "{run}" in pattern else ids) == len(paths) and "*{sub" not in pattern
    return False


def _candidates(paths: Sequence[str], has_labels: bool) -> Iterator[str]:
    """Yield patterns, from the most specific to the most general."""
    suffixes = {path.rpartition(".")[2].lower() for path in paths}
    suffix = "." + (paths[0].rpartition(".")[2] if len(suffixes) == 1 else "*")
    names = [path.rpartition(".")[0].split("/") for path in paths]
    depths = sorted(map(len, names))
    for regex, pattern in _GRAZ.items():
        if all(re.match(rf"{regex}(?![^\W_])", path[-1]) for path in names):
            yield from ("**/" * (depths[-1] > 1) + pattern + end + suffix for end in ("", "*"))
    if depths[0] == depths[-1]:
        pattern = _pattern_of(names, has_labels)
        yield from (one + suffix for one in (pattern, _without_run(pattern)) if pattern)
    else:  # align only the files' names, or only the top folders
        pattern = _without_run(_pattern_of([path[-1:] for path in names], has_labels))
        if announces_subject(pattern) or "{label}" in pattern:
            yield f"**/{pattern}{suffix}"
        if pattern := _pattern_of([[*path[: depths[0] - 1], ""] for path in names], has_labels):
            yield f"{_without_run(pattern)}**/*{suffix}"
    if depths[0] > 1:
        are_people = _may_be_people([path[0] for path in names])
        yield ("{subject}/**/*" if are_people else "{session}/**/*") + suffix


def _without_run(pattern: str) -> str:
    return re.sub(r"\*+", "*", pattern.replace("{run}", "*"))


def _pattern_of(paths: Sequence[Sequence[str]], has_labels: bool) -> str:
    """Make a pattern of paths that have equally many names, or "" if it would say nothing."""
    columns: list[_Column] = []
    for depth, names in enumerate(zip(*paths, strict=True), 1):
        columns += _columns_of(names, is_folder=depth < len(paths[0]))
        columns += [_Column(("/",), "")] * (depth < len(paths[0]))
    fields: dict[int, str] = {}

    def assign(index: int, *choices: str) -> None:
        """Give a column a free field, or that of an equal column, as in sub-01/sub-01.edf."""
        taken = {field for other, field in fields.items() if columns[other] != columns[index]}
        free = [
            field for field in choices if field not in taken and (has_labels or field != "label")
        ]
        if free and index not in fields:
            fields[index] = free[0]

    for index, column in sorted(enumerate(columns), key=lambda pair: not pair[1].varies):
        field = _field_by_keyword(columns, index)
        # Six digits look like a time, but after a keyword they are an id. P300 is no person.
        is_number = all(re.fullmatch(r"\d{1,6}", text) for text in set(column.texts))
        is_id = is_number and field in ("subject", "session") and column.texts[0] != "300"
        if field and (is_id or (column.varies and (is_number or column.kind in _OF_FIELDS))):
            assign(index, field)
    varying = [(n, one) for n, one in enumerate(columns) if one.varies and one.kind in _OF_FIELDS]
    for index, column in sorted(varying, key=lambda pair: (not pair[1].has_class_word, -pair[0])):
        recur = column.kind == "word" and 2 * len(set(column.texts)) <= len(column.texts)
        if column.has_class_word or (recur and all(map(_own_words, set(column.texts)))):
            assign(index, "label")
    for index, column in varying:
        repeated = (field for other, field in list(fields.items()) if columns[other] == column)
        assign(index, *repeated, *_likely_fields(columns, index, fields))
    if not fields and all(column.kind != "time" for column in columns):
        return ""
    pieces = ["*" if one.varies or one.kind == "time" else one.texts[0] for one in columns]
    pieces = [f"{{{fields[n]}}}" if n in fields else piece for n, piece in enumerate(pieces)]
    pattern = re.sub(r"\*+", "*", "".join(pieces))
    # With an uneven end, as in run3 and run3_redo, one run number may have two files.
    return _without_run(pattern) if columns and columns[-1].kind == "rest" else pattern


def _columns_of(names: Sequence[str], *, is_folder: bool) -> list[_Column]:
    """Divide the names of the folders or the files at one depth into columns."""
    starts = []
    for word in _WORD, _PHRASE:  # as a phrase, "left_hand" is one token
        tokens = [_tokens(name, word) for name in names]
        columns = map(_column, zip(*tokens, strict=False))
        starts.append(list(takewhile(lambda column: column.kind or not column.varies, columns)))
        if set(map(len, tokens)) == {len(starts[-1])}:
            return starts[-1]
    has_time = any(re.search(_TIMESTAMP, name) for name in names)
    if is_folder and not (
        has_time or any(one.kind == "number" and one.varies for one in starts[0])
    ):
        return [_Column(tuple(names), "word")]  # whole, as they may name people
    return [*starts[0], _Column(tuple(names), "time" if has_time else "rest")]


@lru_cache(2**14)
def _tokens(name: str, word: str) -> list[str]:
    return [
        match[0] for match in re.finditer(f"{_TIMESTAMP}|{_FREQUENCY}|{_NUMBER}|{word}|.", name)
    ]


def _column(texts: tuple[str, ...]) -> _Column:
    kinds = {_TIMESTAMP: "time", r"\d[\d._]*": "number", _FILLER: "filler"}
    for regex, kind in (kinds | {_PHRASE: "word"}).items():
        if all(re.fullmatch(regex, text) for text in set(texts)):
            return _Column(texts, kind)
    return _Column(texts, "")


def _field_by_keyword(columns: Sequence[_Column], index: int) -> str | None:
    """Return the field of the keyword before a column. A number before Hz is a label."""
    before, after = (
        "".join(column.texts[0] for column in neighbours).strip("-_ ").lower()
        for neighbours in (columns[:index][-2:], columns[index + 1 : index + 3])
    )
    fields = (key for key in _KEYWORDS if re.search(rf"(?<![a-z])({_KEYWORDS[key]})$", before))
    return "label" if after.startswith("hz") else next(fields, None)


def _likely_fields(columns: Sequence[_Column], index: int, fields: dict[int, str]) -> list[str]:
    """List a column's possible fields, best first. Numbers and files' names are not subjects."""
    column, after = columns[index], columns[index + 1 :]
    in_name = list(takewhile(lambda one: one.texts[0] != "/", reversed(columns[:index])))
    if column.kind == "word":
        is_free = (after or in_name) and _field_by_keyword(columns, index) in (None, "subject")
        if is_free and _may_be_people(column.texts):
            return ["subject", "session", "run"]
        return ["session", "run"] if after or in_name else ["run", "session"]
    # A number after a class or a time counts the runs, as the 3 of left_3.edf does.
    is_count = any(one.kind == "time" or (one.has_class_word and not one.varies) for one in in_name)
    if is_count or "label" in map(fields.get, range(index)):
        return ["run"]
    is_outer = any(one.texts[0] == "/" or (one.varies and one.kind == "number") for one in after)
    return ["session", "run"] if is_outer else ["run", "session"]


def _own_words(name: str) -> list[str]:
    return [word for word in re.findall(_WORD, name.lower()) if not re.fullmatch(_PART, word)]


def _may_be_people(names: Sequence[str]) -> bool:
    """Tell whether each name is an id such as P3, or has a word with no other known meaning."""
    others = {one for one in names if not re.match(rf"(?i)({_KEYWORDS['subject']})[-_ ]?\d", one)}
    return all(
        words
        and not any(re.fullmatch(_CONDITION, word) or CLASS_WORD.match(word) for word in words)
        for words in map(_own_words, others)
    )
