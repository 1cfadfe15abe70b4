"""The things that a search can vary."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from bciexp.data.electrodes import channel_indices, positions
from bciexp.errors import SettingError, under
from bciexp.serialising import json_safe
from bciexp.settings import Count, Names, Positive, from_settings, match_key

if TYPE_CHECKING:
    from optuna import Trial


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
        if self.step is None:
            return 1 if self.low == self.high else math.inf
        return math.floor((self.high - self.low) / self.step + 1e-9) + 1

    def values(self) -> Iterator[Any]:
        return (self._at(index) for index in range(int(self.size)))

    def corners(self) -> list[Any]:
        """The ends, and a value between them that shows whether fractions can occur."""
        if self.size == math.inf:
            return [self.low, self.high, self.low + (self.high - self.low) / math.pi]
        return [self._at(index) for index in (0, int(self.size) - 1, min(1, int(self.size) - 1))]

    def holds(self, value: Any) -> bool:
        if not isinstance(value, int | float) or not self.low <= value <= self.high:
            return False
        return self.step is None or self._at(round((value - self.low) / self.step)) == value

    def suggest(self, trial: "Trial", name: str) -> Any:
        value = trial.suggest_float(name, *self.corners()[:2], step=self.step, log=self.log)
        return value if self.step is None else round(value, 10)

    def _at(self, index: int) -> Any:
        return self.low if self.step is None else round(self.low + index * self.step, 10)


@dataclass(frozen=True, kw_only=True)
class LogRange(Range):
    log: bool = True


@dataclass(frozen=True, kw_only=True)
class IntRange(Range):
    low: int
    high: int
    step: Count | None = None

    @property
    def size(self) -> float:
        return (self.high - self.low) // (self.step or 1) + 1

    def holds(self, value: Any) -> bool:
        whole = isinstance(value, int | float) and float(value).is_integer()
        return whole and int(value) in range(self.low, self.high + 1, self.step or 1)

    def suggest(self, trial: "Trial", name: str) -> Any:
        return trial.suggest_int(name, *self.corners()[:2], step=self.step or 1, log=self.log)

    def _at(self, index: int) -> Any:
        return self.low + index * (self.step or 1)


@dataclass(frozen=True, kw_only=True)
class Choice:
    """One of some values or steps, which may hold searches of their own."""

    of: Annotated[list[Any], Field(min_length=1, description="a list with one option or more")]


def label(option: Any) -> Any:
    """An option as a study records it."""
    if option is None or isinstance(option, str | int | float):
        return option
    return json.dumps(json_safe(option))


Encoding = Literal["guided", "ranked", "pairs", "regions", "coins", "uniform"]


@dataclass(frozen=True, kw_only=True)
class Subset:
    """Between ``min`` and ``max`` channels: all of ``required``, and others from ``pool``."""

    min: Count = 2
    max: Count | None = None
    required: Names | None = None
    pool: Names | None = None
    encoding: Encoding = "guided"

    def __post_init__(self) -> None:
        if self.max is not None and self.min > self.max:
            raise SettingError(f"is empty: min ({self.min}) is above max ({self.max})")
        if self.max is not None and len(self.required or ()) > self.max:
            cause = f"has {len(self.required or ())} channels, more than max ({self.max})"
            raise SettingError(cause, "required")

    def among(self, channels: Sequence[str]) -> "Candidates":
        with under("required"):
            required = channel_indices(self.required or (), channels)
        with under("pool"):
            pool = channel_indices(self.pool or channels, channels)
        if self.encoding == "regions":
            with under("encoding"):
                positions(channels)
        free = sorted(set(pool) - set(required))
        available = len(required) + len(free)
        if self.min > available:
            raise SettingError(f"is {self.min}, but there are only {available} channels", "min")
        sizes = range(max(self.min, len(required)), min(self.max or available, available) + 1)
        return Candidates(tuple(channels), required, free, sizes)


@dataclass(frozen=True)
class Candidates:
    """A `Subset` on real channels. ``required`` and ``free`` are positions in ``channels``."""

    channels: tuple[str, ...]
    required: list[int]
    free: list[int]
    sizes: range

    @property
    def size(self) -> int:
        return sum(math.comb(len(self.free), size - len(self.required)) for size in self.sizes)

    def values(self) -> Iterator[list[str]]:
        for size in self.sizes:
            for chosen in combinations(self.free, size - len(self.required)):
                yield self.first(chosen, size)

    def first(self, order: Sequence[int], size: int) -> list[str]:
        """The required channels and the first free ones of ``order``, in the data's order."""
        chosen = [index for index in order if index in self.free][: size - len(self.required)]
        return [self.channels[index] for index in sorted([*self.required, *chosen])]


KINDS: dict[str, type[Range | Choice | Subset]] = {
    "int": IntRange,
    "float": Range,
    "log": LogRange,
    "choice": Choice,
    "subset": Subset,
}


def dimension_of(node: Mapping[str, Any]) -> Range | Choice | Subset:
    """From a mapping with the key ``search``."""
    given = {str(key).casefold(): value for key, value in node.items()}
    with under("search"):
        cls = KINDS[match_key(given.pop("search", None), KINDS, "kind of search")]
    return from_settings(cls, given)
