"""A pipeline with searches in it."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, product
from typing import Any

from bciexp.errors import Place, SettingError, under
from bciexp.hashing import digest
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Trials
from bciexp.steps.pipeline import Pipeline
from bciexp.tuning.dimensions import Candidates, Choice, Range, Subset

Settings = dict[str, Any]
"""A point of a space, by the searches' names: numbers, labels of options, lists of channels."""

UNSET: Any = ...
MOST_GRID_POINTS = 100_000
_MOST_PREPARED = 64


@dataclass(frozen=True, eq=False)
class Search:
    """One search, at its place in a pipeline.

    Attributes
    ----------
    untuned : the value that the pipeline would have without it, if the search allows that
    options : for a choice, what each label stands for
    """

    name: str
    place: Place
    dimension: Range | Choice | Subset
    written: Mapping[str, Any]
    untuned: Any = UNSET
    options: Mapping[Any, Any] = field(default_factory=dict)

    @property
    def first(self) -> Any:
        """The untuned value, or else one that keeps a band or a window as wide as it can be."""
        if self.untuned is not UNSET:
            return self.untuned
        if isinstance(self.dimension, Range):
            return self.dimension.corners()[self.name in ("band.high", "window.end")]
        return next(iter(self.options), None)


def fill(node: Any, value_of: Callable[[Search], Any]) -> Any:
    """A tree with a value in place of each search. Options that are not chosen are not visited."""
    if isinstance(node, Search):
        value = value_of(node)
        return fill(node.options[value], value_of) if node.options else value
    if isinstance(node, dict):
        return {key: fill(item, value_of) for key, item in node.items()}
    return [fill(item, value_of) for item in node] if isinstance(node, list) else node


def as_written(node: Any) -> Any:
    """A tree with each search as its file spells it."""
    if isinstance(node, Search):
        return node.written
    if isinstance(node, dict):
        return {key: as_written(item) for key, item in node.items()}
    return list(map(as_written, node)) if isinstance(node, list) else node


def searches_in(node: Any, *, nested: bool = True) -> Iterator[Search]:
    if isinstance(node, Search):
        yield node
        if nested:
            yield from searches_in(list(node.options.values()))
    elif isinstance(node, dict | list):
        for item in node.values() if isinstance(node, dict) else node:
            yield from searches_in(item, nested=nested)


@dataclass(frozen=True, eq=False)
class Space:
    """All the pipelines that an entry of an experiment can stand for.

    Attributes
    ----------
    tree : ``band``, ``window`` and ``steps`` as written, with a `Search` for each search
    make : checks a filled tree and turns it into a pipeline
    """

    tree: dict[str, Any]
    make: Callable[[Mapping[str, Any]], Pipeline]

    @cached_property
    def searches(self) -> list[Search]:
        return list(searches_in(self.tree))

    @cached_property
    def subset(self) -> Search | None:
        return next((s for s in self.searches if isinstance(s.dimension, Subset)), None)

    def pipeline(self, settings: Settings) -> Pipeline:
        return self.make(self._filled(settings))

    def before_subset(self) -> Pipeline:
        """A pipeline whose last step gets the covariances of the channels to choose from."""
        assert self.subset is not None
        tree = self._filled({})
        steps = tree["steps"][: self.subset.place[1]]
        return self.make(tree | {"steps": [*steps, {"covariance": {"estimator": "plain"}}, "lda"]})

    def candidates(self, layout: Layout) -> Candidates | None:
        if self.subset is None:
            return None
        assert isinstance(self.subset.dimension, Subset)
        channels = self.before_subset().layouts(layout, check_last=False)[-1].channels
        with under(*self.subset.place):
            return self.subset.dimension.among(channels)

    @cached_property
    def variants(self) -> list[Pipeline]:
        """Every option and every range's ends, one at a time; a few bands and windows in full."""
        spans = [self.tree["band"], self.tree["window"]]
        points = list(_corners(self.tree))
        points += _grid(spans, None) if _size(spans, None) <= _MOST_PREPARED else []
        trees = [self._filled(point) for point in points]
        trees = [tree for index, tree in enumerate(trees) if not (index and _inverted(tree))]
        return list({pipeline.key: pipeline for pipeline in map(self.make, trees)}.values())

    def size(self, candidates: Candidates | None) -> float:
        return _size(self.tree, candidates)

    def grid(self, candidates: Candidates | None) -> list[Settings]:
        """Every point of a finite space."""
        return _grid(self.tree, candidates)

    def _filled(self, settings: Settings) -> dict[str, Any]:
        tree: dict[str, Any] = fill(self.tree, lambda s: settings.get(s.name, s.first))
        return tree | {"steps": [step for step in tree["steps"] if step is not None]}


@dataclass(frozen=True, eq=False)
class TunedPipeline(Pipeline):
    """A pipeline with a search space. Its own steps are the untuned ones."""

    space: Space

    @cached_property
    def key(self) -> str:
        searches = [(s.name, repr(s.dimension), repr(s.untuned)) for s in self.space.searches]
        return digest([variant.key for variant in self.variants()], searches)

    def variants(self) -> list[Pipeline]:
        return self.space.variants

    def check_sampler(self, sampler: str, layout: Layout) -> None:
        if sampler == "grid" and (size := self.size(layout)) > MOST_GRID_POINTS:
            cause = "no end of" if size == math.inf else f"{size:.3g}"
            raise SettingError(
                f"has {cause} settings, and a grid may have {MOST_GRID_POINTS:,}. Give ranges a "
                "`step`, make the space smaller, or choose another sampler"
            )

    def size(self, layout: Layout) -> float:
        """How many settings there are."""
        return self.space.size(self.space.candidates(layout))

    def load_libraries(self) -> None:
        for variant in self.variants():
            variant.load_libraries()

    def check_data(self, trials: Trials) -> None:
        for variant in self.variants():
            variant.check_data(trials)
        if (subset := self.space.subset) is not None:
            if not all(step.is_step for step in self.space.before_subset().steps):
                cause = "channels have no names after an estimator of your own. Move the search up"
                raise SettingError(cause, *subset.place)
            self.space.candidates(trials.layout)


def _corners(node: Any) -> Iterator[Settings]:
    yield {}
    for search in searches_in(node, nested=False):
        if isinstance(search.dimension, Range):
            yield from ({search.name: value} for value in search.dimension.corners())
        for label, option in search.options.items():
            yield from ({search.name: label, **inner} for inner in islice(_corners(option), 1000))


def _inverted(tree: Mapping[str, Any]) -> bool:
    """Whether two searched edges have crossed, which fails a trial but not the whole space."""
    return any(
        isinstance(pair, list)
        and all(isinstance(e, int | float) for e in pair)
        and pair[:1] >= pair[1:]
        for pair in (tree["band"], tree["window"])
    )


def _size(node: Any, candidates: Candidates | None) -> float:
    sizes: list[float] = []
    for search in searches_in(node, nested=False):
        if isinstance(search.dimension, Range):
            sizes.append(search.dimension.size)
        elif search.options:
            sizes.append(sum(_size(option, candidates) for option in search.options.values()))
        else:
            sizes.append(min(candidates.size, 10**100) if candidates else math.inf)
    return math.prod(map(float, sizes))


def _grid(node: Any, candidates: Candidates | None) -> list[Settings]:
    axes = []
    for search in searches_in(node, nested=False):
        if search.options:
            options = search.options.items()
            axes.append([{search.name: k, **p} for k, v in options for p in _grid(v, candidates)])
        else:
            source = search.dimension if isinstance(search.dimension, Range) else candidates
            assert source is not None
            axes.append([{search.name: value} for value in source.values()])
    return [{k: v for part in parts for k, v in part.items()} for parts in product(*axes)]
