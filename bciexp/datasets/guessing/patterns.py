"""Guess the pattern of a folder's paths, or of the paths of the arrays in a file.

Each path is cut into tokens: words, numbers, timestamps and punctuation. The tokens that all paths
have at one position are a *column*: P01.edf and P02.edf have the columns (P, P) and (01, 02). A
column in which the paths differ becomes a field, or else a wildcard. A wrong {subject} could put
one person in both the training and the test set, so it needs good evidence.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import takewhile
from typing import NamedTuple

from bciexp.data.path_patterns import pattern_regex
from bciexp.errors import SettingError

# The keywords that precede each field's value, as "sub" does in sub-01.
_KEYWORDS = {
    "subject": r"s|p|vp|sub|subj|subject|participant|patient|user|person",
    "session": r"d|t|day|ses|sess|session|visit",
    "run": r"r|run|block|trial|rec|recording|part|take|epoch",
    "label": r"class|label|cond|condition",
}
_ANY_KEYWORD = re.compile("|".join(_KEYWORDS.values()), re.IGNORECASE)
# Words that say nothing about a recording.
_FILLER = re.compile(r"(?i)data|eeg|raw|rec|record(ing)?|file|untitled|export|s|sub(j|ject)?")
CLASS_WORD = re.compile(
    r"(?i).*(left|right|rest|feet|foot|hand|tongue|open|close|relax|idle|target|forward|\d ?hz)"
)
"""Matches a text that surely names a class."""
# Words that tell one person's recordings apart, and so are not the names of people.
_CONDITION_WORD = re.compile(
    r"(?i)(train|test|val|eval|dev|cal|calib|pre|post|before|after|first|second|third|old|new|base|"
    r"baseline|on|off|online|offline|pilot|practi[cs]e|exp|task|morning|evening|night|am|pm|imag|"
    r"imagery|exec|execut|real|mi|me|ssvep|erp|eyes|eo|ec|sham|active|fast|slow|easy|hard|high|low|"
    r"good|bad|clean|filter|final|feedback|dry|wet|(mon|tues|wednes|thurs|fri|satur|sun)day|week|"
    r"follow|followup|retest|control|left|right|rest|feet|foot|hands?|open|close|relax|idle|tongue)"
    r"(ing|ed|d|ion|ation|uation|idation|ration|ined|eriment|s)?"
)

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
_WORD = r"[^\W\d_]+"
_PHRASE = rf"{_WORD}(?:[-_ ]{_WORD})*"

# The Graz files of BCI Competition IV join subject and session: A01T (2a) and B0102T (2b).
_GRAZ_2A = re.compile(r"(?i)A0\d[TE]")
_GRAZ_2B = re.compile(r"(?i)B0\d0\d[TE]")
_MAX_OUTLIER_SHARE = 0.25  # the share of the files that may be named unlike the others

_SplitPaths = Sequence[Sequence[str]]
"""The names in each path, without the suffix: pre/P01.edf is ``["pre", "P01"]``."""


class _Column(NamedTuple):
    """The token that each of the paths has at one position.

    An *opaque* column becomes ``*``, and not a field. It holds dates, filler words, or the ends of
    names that do not split into matching tokens.
    """

    texts: tuple[str, ...]
    is_opaque: bool = False

    @property
    def varies(self) -> bool:
        return len({text.casefold() for text in set(self.texts)}) > 1

    @property
    def is_number(self) -> bool:
        return not self.is_opaque and all(
            re.fullmatch(r"[\d.]*\d", text) for text in set(self.texts)
        )

    @property
    def is_slash(self) -> bool:
        return self.texts[0] == "/"

    @property
    def has_timestamps(self) -> bool:
        return all(re.search(_TIMESTAMP, text) for text in set(self.texts))

    @property
    def has_class_word(self) -> bool:
        return any(map(CLASS_WORD.match, set(self.texts)))

    @property
    def is_aligned(self) -> bool:
        """True if the tokens are of one type: opaque, all equal, all numbers or all words."""
        are_words = all(re.fullmatch(_PHRASE, text) for text in set(self.texts))
        return self.is_opaque or not self.varies or self.is_number or are_words


def guess_pattern(paths: Sequence[str], *, has_labels: bool = False) -> str | None:
    """Guess a pattern that matches the paths, except perhaps a few outliers; or return None.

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
    >>> guess_pattern(["eeg1.edf", "eeg2.edf"])
    'eeg{run}.edf'
    """
    pattern = _first_fitting_pattern(paths, has_labels=has_labels)
    usual_paths = _without_outliers(paths)
    if len(usual_paths) < len(paths):  # drop outliers only if that tells more subjects apart
        usual_pattern = _first_fitting_pattern(usual_paths, has_labels=has_labels)
        n_subjects = max(len(subjects_in(paths, pattern)), 1)  # no {subject} means one person
        if len(subjects_in(usual_paths, usual_pattern)) > n_subjects:
            return usual_pattern
    return pattern


def subjects_in(paths: Sequence[str], pattern: str | None) -> set[str]:
    """Return the values that a pattern's {subject} takes in these paths."""
    matches = map(pattern_regex(pattern or "").fullmatch, paths)
    return {match["subject"] for match in matches if match and "subject" in match.groupdict()}


def announces_subject(pattern: str) -> bool:
    """Tell whether a guessed {subject} follows a word such as ``sub``, or Graz's A or B."""
    return bool(re.search(rf"(?i)(?<![a-z])({_KEYWORDS['subject']}|a|b)[-_ ]?\{{subject", pattern))


def with_subject_field(pattern: str | None, paths: Sequence[str]) -> str:
    """Return an example pattern with {subject}, to suggest to the user."""
    if pattern and "{subject}" in pattern:
        return pattern
    if pattern and "{label}" in pattern and "{session}" not in pattern:
        return f"{{subject}}/{pattern}"
    if pattern and (field := re.search(r"\{(session|run)\}", pattern)):
        return pattern.replace(field[0], "{subject}")
    suffix = paths[0].rpartition(".")[2]
    return f"{{subject}}/**/*.{suffix}" if "/" in paths[0] else f"{{subject}}.{suffix}"


def _without_outliers(paths: Sequence[str]) -> list[str]:
    """Leave out the few paths that differ from the rest in both first token and token count."""
    tokens_of_paths = [_tokens(path, _WORD) for path in paths]
    shapes = [(tokens[0], len(tokens)) for tokens in tokens_of_paths if tokens]
    if not shapes:
        return []
    (usual_first_token, usual_length), n_usual = Counter(shapes).most_common(1)[0]
    if n_usual < (1 - _MAX_OUTLIER_SHARE) * len(paths):
        return list(paths)
    return [
        path
        for path, (first_token, length) in zip(paths, shapes, strict=True)
        if first_token == usual_first_token or length == usual_length
    ]


def _first_fitting_pattern(paths: Sequence[str], *, has_labels: bool) -> str | None:
    if len(paths) < 2:
        return None
    suffixes = {path.rpartition(".")[2].lower() for path in paths}
    suffix = "." + (paths[0].rpartition(".")[2] if len(suffixes) == 1 else "*")
    split_paths = [path.rpartition(".")[0].split("/") for path in paths]
    for candidate in _candidates(split_paths, has_labels=has_labels):
        if _fits(candidate + suffix, paths):
            return candidate + suffix
    return None


def _fits(pattern: str, paths: Sequence[str]) -> bool:
    """Tell whether a pattern matches every path. With {run}, no two may have equal fields."""
    try:
        regex = pattern_regex(pattern)
    except SettingError:
        return False
    field_values = [
        tuple(value for key, value in match.groupdict().items() if key != "star")
        for match in map(regex.fullmatch, paths)
        if match
    ]
    if len(field_values) < len(paths):
        return False
    return "{run}" not in pattern or len(set(field_values)) == len(paths)


def _candidates(paths: _SplitPaths, *, has_labels: bool) -> Iterator[str]:
    """Yield patterns without the suffix, from the most specific to the most general."""
    depths = {len(path) for path in paths}
    any_folders = "**/" if max(depths) > 1 else ""
    if all(_GRAZ_2B.fullmatch(path[-1]) for path in paths):
        yield any_folders + "B{subject}0{session}?"
    if all(_GRAZ_2A.fullmatch(path[-1]) for path in paths):
        yield any_folders + "A{subject}{session}"
    if len(depths) == 1:
        for with_run in (True, False):
            if pattern := _pattern_of(paths, has_labels=has_labels, with_run=with_run):
                yield pattern
    else:  # the depths differ, so align only the file names, or only the top folders
        names = [path[-1:] for path in paths]
        name_pattern = _pattern_of(names, has_labels=has_labels, with_run=False, by_order=False)
        if name_pattern and "{subject}" in name_pattern:
            yield f"**/{name_pattern}"
        # The empty file name makes the pattern end in a slash.
        top_folders = [[*path[: min(depths) - 1], ""] for path in paths]
        if folder_pattern := _pattern_of(top_folders, has_labels=has_labels, with_run=False):
            yield f"{folder_pattern}**/*"
    if min(depths) > 1:
        are_people = _may_be_people([path[0] for path in paths])
        yield "{subject}/**/*" if are_people else "{session}/**/*"


def _pattern_of(
    paths: _SplitPaths, *, has_labels: bool, with_run: bool, by_order: bool = True
) -> str | None:
    """Make a pattern of the columns of paths that are equally deep.

    It may have {run} only if ``with_run``, and a field without a keyword only if ``by_order``.
    """
    columns: list[_Column] = []
    for depth, names in enumerate(zip(*paths, strict=True)):
        if depth:
            columns.append(_Column(("/",)))
        columns += _columns_of_names(names, is_folder=depth < len(paths[0]) - 1)
    fields = _keyword_fields(columns, has_labels=has_labels)
    if has_labels and "label" not in fields.values():
        fields |= _label_fields(columns, fields)
    if by_order:
        _add_fields_by_order(columns, fields)
    # A pattern without fields is of use only if timestamps tell the files apart.
    if not fields and not any(column.is_opaque and column.has_timestamps for column in columns):
        return None
    # With an uneven end, as in run3 and run3_redo, one run number may have two files.
    has_uneven_end = columns[-1].is_opaque and not columns[-1].has_timestamps
    pieces = ["*" if column.varies or column.is_opaque else column.texts[0] for column in columns]
    for index, field in fields.items():
        stays_field = field != "run" or (with_run and not has_uneven_end)
        pieces[index] = f"{{{field}}}" if stays_field else "*"
    return re.sub(r"\*+", "*", "".join(pieces))


def _columns_of_names(names: Sequence[str], *, is_folder: bool) -> list[_Column]:
    """Divide the names of the folders or the files at one depth into columns."""
    by_words = [_tokens(name, _WORD) for name in names]
    by_phrases = [_tokens(name, _PHRASE) for name in names]  # "left_hand" is then one token
    for tokens_of_names in (by_words, by_phrases):
        columns = [_column_of_tokens(texts) for texts in zip(*tokens_of_names, strict=False)]
        are_equally_long = len(set(map(len, tokens_of_names))) == 1
        if are_equally_long and all(column.is_aligned for column in columns):
            return columns
    # The names are built differently. Keep the aligned start, and make the rest opaque.
    columns = [_column_of_tokens(texts) for texts in zip(*by_words, strict=False)]
    aligned_start = list(takewhile(lambda column: column.is_aligned, columns))
    has_timestamp = any(re.search(_TIMESTAMP, name) for name in names)
    is_numbered = any(column.is_number and column.varies for column in aligned_start)
    if is_folder and not (has_timestamp or is_numbered):
        return [_Column(tuple(names))]  # keep the folder names whole: they may name people
    return [*aligned_start, _Column(tuple(names), is_opaque=True)]


@lru_cache(2**14)
def _tokens(name: str, word_regex: str) -> list[str]:
    return [match[0] for match in re.finditer(rf"{_TIMESTAMP}|{_NUMBER}|{word_regex}|.", name)]


def _column_of_tokens(texts: Sequence[str]) -> _Column:
    column = _Column(tuple(texts))
    is_filler = column.varies and all(map(_FILLER.fullmatch, set(texts)))
    is_timestamp = all(re.fullmatch(_TIMESTAMP, text) for text in set(texts))
    return column._replace(is_opaque=is_filler or is_timestamp)


def _keyword_fields(columns: Sequence[_Column], *, has_labels: bool) -> dict[int, str]:
    """Give a field to each column that follows its keyword, by index: ``{2: "subject"}``.

    A field goes to one column, preferably one that varies. An identical column gets it too, as
    the second 01 does in sub-01/sub-01.edf.
    """
    fields: dict[int, str] = {}
    varying_first = sorted(range(len(columns)), key=lambda index: not columns[index].varies)
    for index in varying_first:
        column = columns[index]
        field = _field_by_keyword(columns, index)
        if field is None or (field == "label" and not has_labels):
            continue
        # A subject or session number is a field even if it never varies, except the 300 of P300.
        is_id = column.is_number and field in ("subject", "session") and column.texts[0] != "300"
        # Six digits look like a time, but after a keyword they are an id.
        is_six_digits = all(re.fullmatch(r"\d{6}", text) for text in column.texts)
        can_be_field = (column.varies or is_id) and (is_six_digits or not column.is_opaque)
        holders = [columns[other] for other in fields if fields[other] == field]
        is_free_or_repeated = not holders or holders == [column]
        if can_be_field and is_free_or_repeated:
            fields[index] = field
    return fields


def _field_by_keyword(columns: Sequence[_Column], index: int) -> str | None:
    """Return the field of the keyword before a column. A number before Hz is a label."""

    def joined_text(neighbours: Sequence[_Column]) -> str:
        return "".join(column.texts[0] for column in neighbours).strip("-_ ").lower()

    # Look at two neighbours on each side: a separator and a word.
    if joined_text(columns[index + 1 : index + 3]).startswith("hz"):
        return "label"
    preceding_text = joined_text(columns[:index][-2:])
    for field, keywords in _KEYWORDS.items():
        if re.search(rf"(?<![a-z])({keywords})$", preceding_text):
            return field
    return None


def _label_fields(columns: Sequence[_Column], fields: dict[int, str]) -> dict[int, str]:
    """Assign {label} to the unassigned column that looks most like classes, and its repeats."""
    candidates = []
    for index, column in enumerate(columns):
        is_words = column.varies and not (column.is_opaque or column.is_number)
        words_recur = 2 * len(set(column.texts)) <= len(column.texts)  # twice on average
        if index not in fields and is_words and (column.has_class_word or words_recur):
            candidates.append(index)
    if not candidates:
        return {}
    # Prefer a column with a class word such as "left". Ties go to the last column.
    best = max(reversed(candidates), key=lambda index: columns[index].has_class_word)
    return {index: "label" for index in candidates if columns[index] == columns[best]}


def _add_fields_by_order(columns: Sequence[_Column], fields: dict[int, str]) -> None:
    """Add to ``fields`` the likeliest unused field for each remaining column that varies."""
    for index, column in enumerate(columns):
        repeats_a_field = any(columns[other] == column for other in fields)
        if repeats_a_field or column.is_opaque or not column.varies:
            continue
        is_counter = column.is_number and _follows_class_or_time(columns, index, fields)
        likely = ["run"] if is_counter else _likely_fields(columns, index)
        if free := [field for field in likely if field not in fields.values()]:
            fields[index] = free[0]


def _follows_class_or_time(columns: Sequence[_Column], index: int, fields: dict[int, str]) -> bool:
    """Tell whether a column follows a class or a time, as the 3 of left_3.edf does."""
    if "label" in map(fields.get, range(index)):
        return True
    # Look back over the columns of the same file or folder name.
    for earlier in takewhile(lambda column: not column.is_slash, reversed(columns[:index])):
        is_time = earlier.is_opaque and earlier.has_timestamps
        is_one_class = not (earlier.is_opaque or earlier.varies) and earlier.has_class_word
        if is_time or is_one_class:
            return True
    return False


def _likely_fields(columns: Sequence[_Column], index: int) -> list[str]:
    """List a column's possible fields, best first. Numbers and file names are not subjects."""
    column = columns[index]
    before, after = columns[:index], columns[index + 1 :]
    if column.is_number:
        is_in_folder = any(other.is_slash for other in after)
        another_number_follows = any(other.varies and other.is_number for other in after)
        return ["session", "run"] if is_in_folder or another_number_follows else ["run", "session"]
    is_whole_file_name = not after and (not before or before[-1].is_slash)
    if is_whole_file_name:
        return ["run", "session"]
    if _may_be_people(column.texts) and _field_by_keyword(columns, index) in (None, "subject"):
        return ["subject", "session", "run"]
    return ["session", "run"]


def _may_be_people(names: Sequence[str]) -> bool:
    """Tell whether each name is an id such as P3, or a word with no other known meaning."""
    for name in set(names):
        if re.match(rf"(?i)({_KEYWORDS['subject']})[-_ ]?\d", name):
            continue
        words = re.findall(_WORD, name)
        has_name = any(  # a single letter is not a name
            len(word) >= 2 and not (_FILLER.fullmatch(word) or _ANY_KEYWORD.fullmatch(word))
            for word in words
        )
        if not has_name or any(map(_CONDITION_WORD.fullmatch, words)):
            return False
    return True
