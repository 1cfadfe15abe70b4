"""A search: a value of a pipeline that tuning chooses, written as ``{search: KIND, ...}``.

This module defines and parses the sets of values to search. `bciexp.tuning` samples from them.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import Field

from bciexp.errors import Place, SettingError, under
from bciexp.settings import Count, Names, Positive, from_settings, has_key, match_key

Encoding = Literal["guided", "ranked", "pairs", "regions", "coins", "uniform"]
"""How a subset of channels is turned into Optuna parameters. See `bciexp.tuning.channels`."""


@dataclass(frozen=True, kw_only=True)
class Range:
    """Numbers from ``low`` to ``high``, both included."""

    low: float
    high: float
    step: Positive | None = None
    log: bool = False

    def __post_init__(self) -> None:
        if self.low > self.high:
            raise SettingError(f"is empty: low ({self.low:g}) is above high ({self.high:g})")
        if self.log and self.low <= 0:
            raise SettingError(f"must be above 0 on a log scale, not {self.low:g}", "low")
        if self.log and self.step is not None:
            raise SettingError("a log scale cannot have a step. Remove one of the two", "step")

    @property
    def size(self) -> float:
        """The number of values, which is infinite without a step."""
        if self.step is None:
            return 1 if self.low == self.high else math.inf
        return math.floor((self.high - self.low) / self.step + 1e-9) + 1  # 0.3 / 0.1 is 2.99...

    def values(self) -> Iterator[Any]:
        """Yield every value of a finite range."""
        return (self._value_at(index) for index in range(int(self.size)))

    def samples(self) -> list[Any]:
        """Return the lowest, the highest and an inner value, to try on the setting's validator."""
        if self.size == math.inf:
            # The inner value is made non-integer (by pi), so that validation fails if a float
            # range is given for a setting that needs integers.
            return [self.low, self.high, self.low + (self.high - self.low) / math.pi]
        last = int(self.size) - 1
        return [self._value_at(index) for index in (0, last, min(1, last))]

    def holds(self, value: Any) -> bool:
        """Say whether ``value`` is one of the range's values."""
        if not isinstance(value, int | float) or not self.low <= value <= self.high:
            return False
        if self.step is None:
            return True
        nearest_index = round((value - self.low) / self.step)
        return bool(self._value_at(nearest_index) == value)

    def _value_at(self, index: int) -> Any:
        # Rounding makes 0.1 + 2 * 0.1 give 0.3.
        return self.low if self.step is None else round(self.low + index * self.step, 10)


@dataclass(frozen=True, kw_only=True)
class LogRange(Range):
    """Numbers from ``low`` to ``high``, drawn evenly on a log scale."""

    log: bool = True


@dataclass(frozen=True, kw_only=True)
class IntRange(Range):
    """Whole numbers from ``low`` to ``high``, both included."""

    low: int
    high: int
    step: Count | None = None

    @property
    def size(self) -> float:
        return (self.high - self.low) // (self.step or 1) + 1

    def holds(self, value: Any) -> bool:
        is_whole = isinstance(value, int | float) and float(value).is_integer()
        return is_whole and int(value) in range(self.low, self.high + 1, self.step or 1)

    def _value_at(self, index: int) -> Any:
        return self.low + index * (self.step or 1)


@dataclass(frozen=True, kw_only=True)
class Choice:
    """One of the options in ``of``: values or steps, which may contain further searches."""

    of: Annotated[list[Any], Field(min_length=1, description="a list with one option or more")]


@dataclass(frozen=True, kw_only=True)
class Subset:
    """Between ``min`` and ``max`` channels: all of ``required``, and others from ``pool``.

    The search starts from the channels nearest to ``around``, by default C3, Cz and C4.
    """

    min: Count = 2
    max: Count | None = None
    required: Names | None = None
    pool: Names | None = None
    around: Names | None = None
    encoding: Encoding = "guided"

    def __post_init__(self) -> None:
        if self.max and self.min > self.max:
            raise SettingError(f"is empty: min ({self.min}) is above max ({self.max})")
        n_required = len(self.required or ())
        if self.max and n_required > self.max:
            raise SettingError(f"has {n_required} channels, more than max ({self.max})", "required")


Dimension = Range | Choice | Subset
"""The values that a search can take."""
DIMENSIONS: dict[str, type[Dimension]] = {
    "int": IntRange,
    "float": Range,
    "log": LogRange,
    "choice": Choice,
    "subset": Subset,
}
"""The dimensions, by the word that a file writes after ``search:``."""


@dataclass(frozen=True)
class Search:
    """One parsed search, which takes the place of a value in a pipeline's description.

    Attributes
    ----------
    written : the mapping as it is written in the file, and as it is saved with the results
    options : for a `Choice`, its options, with a `Search` in place of each search inside them
    place : the keys and indices that lead to the search within its pipeline, in the file
    """

    written: Mapping[str, Any]
    dimension: Dimension = field(compare=False)
    options: tuple[Any, ...] = field(default=(), compare=False)
    place: Place = field(default=(), compare=False)


def is_search(value: Any) -> bool:
    """Say whether a value, as a file writes it, is a ``{search: ...}`` mapping."""
    return has_key(value, "search")


def holds_search(value: Any) -> bool:
    """Say whether a value is a search or has one inside it, either as written or as a `Search`."""
    if isinstance(value, Mapping):
        return is_search(value) or any(map(holds_search, value.values()))
    if isinstance(value, list | tuple):
        return any(map(holds_search, value))
    return isinstance(value, Search)


def read_dimension(written: Mapping[str, Any]) -> Dimension:
    """Check a ``{search: ...}`` mapping, and return what it varies."""
    settings = {str(key).casefold(): value for key, value in written.items()}
    with under("search"):
        kind = match_key(settings.pop("search", None), DIMENSIONS, "kind of search")
    return from_settings(DIMENSIONS[kind], settings)
