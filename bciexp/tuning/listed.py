"""Searches among a list of whole pipelines: what they share, and the one of ``best_of``."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from bciexp.dsp import Array
from bciexp.hashing import digest
from bciexp.pipeline.tree import Pipeline
from bciexp.spec.pipelines import EnsembleSpec
from bciexp.spec.searches import Choice
from bciexp.tuning.channels import Candidates
from bciexp.tuning.history import Point
from bciexp.tuning.naming import NamedSearch
from bciexp.tuning.tuned import SearchSpace, restricted


class Listed(SearchSpace):
    """A space whose points are listed. Their first setting decides which others they have."""

    usual_keep = 5
    has_whole_pipelines = True

    @property
    @abstractmethod
    def points(self) -> list[Point]:
        """Every point, with the default first."""

    @cached_property
    def searches(self) -> list[NamedSearch]:
        options: dict[str, dict[Any, Any]] = {}
        for point in self.points:
            for name, value in point.items():
                options.setdefault(name, {})[value] = value
        return [
            NamedSearch(name, (), Choice(of=list(values)), options=values)
            for name, values in options.items()
        ]

    def draw(self, suggest: Callable[[NamedSearch], Any]) -> Point:
        first, *others = self.searches
        kind = suggest(first)
        names = next(point for point in self.points if point[first.name] == kind)
        by_name = {search.name: search for search in others}
        return {name: suggest(by_name[name]) if name in by_name else kind for name in names}

    def allows(self, point: Point) -> bool:
        return point in self.points

    def size(self, candidates: Mapping[str, Candidates]) -> float:
        return len(self.points)

    def grid(self, candidates: Mapping[str, Candidates]) -> list[Point]:
        return self.points


@dataclass(frozen=True, eq=False)
class BestOf(Listed):
    """The pipelines that a user has listed. The first is the default.

    Attributes
    ----------
    held_out : for each candidate that is the winner of a search of its own, the decision values
        that this search gave each inner fold without having chosen by it
    """

    pipelines: Mapping[str, Pipeline]
    held_out: Mapping[str, Array] = field(default_factory=dict)

    @cached_property
    def points(self) -> list[Point]:
        return [{"candidate": name} for name in self.pipelines]

    @property
    def starts(self) -> list[Point]:
        return self.points

    @property
    def is_exhaustive(self) -> bool:
        return True

    @cached_property
    def variants(self) -> list[Pipeline]:
        return [variant for member in self.members for variant in member.variants()]

    @cached_property
    def key(self) -> str:
        keys = {name: pipeline.key for name, pipeline in self.pipelines.items()}
        return digest(keys, list(self.held_out), *self.held_out.values())

    @property
    def spec(self) -> EnsembleSpec:
        specs = {name: replace(member.spec, seeds=1) for name, member in self.pipelines.items()}
        default = self.variants[0]
        return EnsembleSpec(
            band=default.band and list(default.band),
            window=list(default.window),
            causal=all(spec.causal for spec in specs.values()),
            members=specs,
            by="best_of",
        )

    def pipeline(self, point: Point) -> Pipeline:
        return self.pipelines[point["candidate"]]

    def label(self, point: Point) -> str:
        return str(point["candidate"])

    def member_name(self, point: Point) -> str:
        return self.label(point)

    def known_values(self, point: Point) -> Array | None:
        return self.held_out.get(point["candidate"])

    def on(self, electrodes: Sequence[str], owner: str) -> "BestOf":
        return self.with_parts([restricted(member, electrodes, owner) for member in self.members])

    @property
    def parts(self) -> list[Pipeline]:
        return list(self.pipelines.values())

    @property
    def members(self) -> list[Pipeline]:
        return self.parts

    def with_parts(self, parts: Sequence[Pipeline]) -> "BestOf":
        return BestOf(dict(zip(self.pipelines, parts, strict=True)))
