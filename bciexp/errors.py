"""Errors that a user can fix, and the helpers that word their messages.

A wrong setting raises a `SettingError`, which holds one `Problem` or several. Each problem has a
`Place`: the path of keys to the setting in the experiment file. The code that raises gives the
innermost keys, and each caller prepends its own: inside ``with under("tuning")``, an error at
``("trials",)`` moves to ``("tuning", "trials")``. Finally `bciexp.config.yaml_source` turns the
place into a file name and a line.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import NamedTuple

Place = tuple[str | int, ...]
"""The keys that lead to a value of an experiment, such as ``("pipelines", "mine", "steps", 2)``."""

_MOST_CHOICES = 30  # that a message lists in full


class BciexpError(Exception):
    """Bad input. The message says what is wrong, where, and how to fix it."""


class DataError(BciexpError):
    """A recording is missing, damaged or unfit for the request."""


class MissingFiles(DataError):
    """A dataset's folder lacks what is asked for."""


class NoRecording(DataError):
    """A file is undamaged, but holds something other than signals."""


class OpenQuestion(DataError):
    """Files leave a ``setting`` of their dataset open. ``answer`` is its likeliest value."""

    def __init__(self, cause: str, setting: str, answer: object) -> None:
        super().__init__(cause, setting, answer)
        self.cause, self.setting, self.answer = cause, setting, answer

    @property
    def answer_text(self) -> str:
        """The answer as ``--set`` takes it, with quotes only where YAML needs them."""
        text = json.dumps(self.answer, ensure_ascii=False, separators=(",", ":"))
        return re.sub(r'"([^\W\d][\w.]*)"', r"\1", text)

    def __str__(self) -> str:
        example = f"`{self.setting}: {self.answer_text}`"
        return f"{self.cause}. Set the dataset's {self.setting}, as in {example}"


class InstallError(BciexpError):
    """A library that the experiment needs does not import."""


class StorageError(BciexpError):
    """The storage of a tuning study, or the disk space for a fold's trials, cannot be used."""


FATAL = (DataError, InstallError, StorageError)
"""The errors that end the whole command. Any other error fails only one fold or search trial."""


class WorkerDied(BciexpError):
    """A worker process ended in the middle of a task."""


class Problem(NamedTuple):
    """One fault in the settings. ``origin`` is its file and line, or its command-line flag."""

    place: Place
    message: str
    origin: str = ""

    def __str__(self) -> str:
        return ": ".join(filter(None, [self.origin, dotted(self.place), self.message]))


class SettingError(BciexpError, ValueError):
    """Settings that are wrong, or that cannot work on this data.

    ``message`` and ``place`` make one `Problem`, and ``more`` adds ready-made ones.
    """

    def __init__(self, message: str = "", *place: str | int, more: Iterable[Problem] = ()) -> None:
        super().__init__(message, *place)
        self.problems = [Problem(place, message)] if message else []
        self.problems += more

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))

    def move(self, new_place: Callable[[Place], Place]) -> None:
        """Replace each problem's place with ``new_place(place)``."""
        self.problems = [
            problem._replace(place=new_place(problem.place)) for problem in self.problems
        ]


@contextmanager
def under(*place: str | int) -> Iterator[None]:
    """Put ``place`` in front of the place of any `SettingError` raised inside."""
    try:
        yield
    except SettingError as error:
        error.move(lambda inner: (*place, *inner))
        raise


class Problems:
    """Collects `SettingError`s, so that a user sees all of them at once."""

    def __init__(self) -> None:
        self._problems: list[Problem] = []

    def add(self, message: str, *place: str | int) -> None:
        self._problems.append(Problem(place, message))

    @contextmanager
    def under(self, *place: str | int) -> Iterator[None]:
        """Record a `SettingError` raised inside, and go on after the block."""
        try:
            with under(*place):
                yield
        except SettingError as error:
            self._problems += error.problems

    def raise_any(self) -> None:
        """Raise one `SettingError` with all the recorded problems, if there are any."""
        if self._problems:
            raise SettingError(more=dict.fromkeys(self._problems))  # each once, in their order


def dotted(place: Place) -> str:
    """Format a place as a dotted path, in the syntax of ``--set``.

    >>> dotted(("pipelines", "mine", "steps", 2))
    'pipelines.mine.steps[2]'
    """
    return "".join(f"[{k}]" if isinstance(k, int) else f".{k}" for k in place).removeprefix(".")


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message, cutting a long list short.

    >>> listing(range(5), most=3)
    '0, 1, 2 and 2 more'
    """
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def joined(items: Iterable[object], most: int = 12) -> str:
    """Join items for a sentence, with "and" before the last, cutting a long list short.

    >>> joined("abc"), joined("a"), joined("abc", 2)
    ('a, b and c', 'a', 'a, b and 1 more')
    """
    names = list(map(str, items))
    if not 1 < len(names) <= most:
        return listing(names, most)
    return f"{', '.join(names[:-1])} and {names[-1]}"


def counted(count: int, noun: str) -> str:
    """Put a number before a noun, which is plural unless the number is 1.

    >>> counted(1, "fold"), counted(5, "fold")
    ('1 fold', '5 folds')
    """
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def unknown(kind: str, name: object, allowed: Iterable[object]) -> str:
    """Say that a name is unknown, and suggest the closest allowed name, or else list some.

    >>> unknown("step", "cps", ["csp", "lda"])
    "no step named 'cps'. Did you mean 'csp'?"
    """
    options = {str(option).casefold(): str(option) for option in allowed}
    if nearest := get_close_matches(str(name).casefold(), options, n=1):
        advice = f"Did you mean {options[nearest[0]]!r}?"
    elif len(options) > _MOST_CHOICES:
        nearest = get_close_matches(str(name).casefold(), options, n=5, cutoff=0)
        advice = f"The nearest of {len(options)} are {joined(options[key] for key in nearest)}"
    else:
        advice = f"Choose from: {', '.join(options.values())}" if options else "There are none."
    return f"no {kind} named {str(name)!r}. {advice}"


def cause_of(error: BaseException) -> str:
    """Return the line of a library's error that says what went wrong, without passwords."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    # SQLAlchemy may put advice above the database's error, which reads "(...Error) ...".
    cause = next((line for line in lines if "Error)" in line), lines[0])
    return without_secrets(cause)[:200]


def described(error: BaseException) -> str:
    """Return an error's type and the start of its message, on one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:500]}"


def without_secrets(text: str) -> str:
    """Hide the passwords and tokens of any URLs in a text.

    >>> without_secrets("postgresql://ada:p@ss@localhost/runs?password=x&ssl=1")
    'postgresql://***@localhost/runs?password=***&ssl=1'
    """
    text = re.sub(r"://\S*@", "://***@", text)
    return re.sub(r"(?i)([?&;]\w*(?:password|pwd|token|secret)\w*=)[^&;\s]*", r"\1***", text)
