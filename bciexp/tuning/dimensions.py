"""Channel subsets on real channels."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from bciexp.data.electrodes import channel_indices, positions
from bciexp.errors import SettingError, under
from bciexp.serialising import json_safe
from bciexp.spec.searches import Choice as Choice  # SHIM
from bciexp.spec.searches import Encoding as Encoding  # SHIM
from bciexp.spec.searches import IntRange as IntRange  # SHIM
from bciexp.spec.searches import Range as Range  # SHIM
from bciexp.spec.searches import Subset as Subset  # SHIM
from bciexp.spec.searches import read_dimension as dimension_of  # noqa: F401  # SHIM


def label(option: Any) -> Any:
    """An option as a study records it."""
    if option is None or isinstance(option, str | int | float):
        return option
    return json.dumps(json_safe(option))


def among(subset: Subset, channels: Sequence[str]) -> "Candidates":
    with under("required"):
        required = channel_indices(subset.required or (), channels)
    with under("pool"):
        pool = channel_indices(subset.pool or channels, channels)
    if subset.encoding == "regions":
        with under("encoding"):
            positions(channels)
    free = sorted(set(pool) - set(required))
    available = len(required) + len(free)
    if subset.min > available:
        raise SettingError(f"is {subset.min}, but there are only {available} channels", "min")
    sizes = range(max(subset.min, len(required)), min(subset.max or available, available) + 1)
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
