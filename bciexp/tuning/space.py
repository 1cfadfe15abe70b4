"""A pipeline with searches in it."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import islice, product
from typing import Any, Self

from bciexp.errors import Place, SettingError, under
from bciexp.hashing import digest
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.checks import check_order
from bciexp.pipeline.tree import Pipeline
from bciexp.spec.experiment import Tuning
from bciexp.spec.pipelines import ChainSpec
from bciexp.spec.searches import Choice, Range, Subset
from bciexp.tuning.dimensions import Candidates, among
from bciexp.tuning.history import History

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
            low, high, _ = self.dimension.corners()
            return high if self.name.endswith(("band.high", "window.end")) else low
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
    tree : ``band``, ``window`` and ``steps`` as written, with a `Search` for each search. The
        branches of a union have the same form, but may lack a band and a window.
    make : turns a filled tree into a pipeline, without a check of the order of its steps
    """

    tree: dict[str, Any]
    make: Callable[[Mapping[str, Any]], Pipeline]

    @cached_property
    def searches(self) -> list[Search]:
        return list(searches_in(self.tree))

    @cached_property
    def subsets(self) -> list[Search]:
        return [search for search in self.searches if isinstance(search.dimension, Subset)]

    def pipeline(self, settings: Settings) -> Pipeline:
        return self._checked(self._filled(settings))

    def before_subset(self, subset: Search) -> Pipeline:
        """A chain that ends in the covariances of the channels to choose from."""
        entry, place = self._filled({}), subset.place
        spans: dict[str, Any] = {}
        steps: list[Any] = []
        while True:
            spans |= {key: entry[key] for key in ("band", "window") if key in entry}
            steps += entry["steps"][: place[1]]
            if place[2] != "union":
                break
            entry, place = entry["steps"][place[1]]["union"][place[3]], place[4:]
        return self.make(spans | {"steps": [*steps, {"covariance": {"estimator": "plain"}}]})

    def candidates(self, layout: Layout) -> dict[str, Candidates]:
        """For each subset search, by its name."""
        found = {}
        for subset in self.subsets:
            assert isinstance(subset.dimension, Subset)
            before = self.before_subset(subset)
            if not all(step.is_step for step in before.steps):
                cause = "channels have no names after an estimator of your own. Move the search up"
                raise SettingError(cause, *subset.place)
            channels = before.layouts(layout)[-1].channels
            with under(*subset.place):
                found[subset.name] = among(subset.dimension, channels)
        return found

    @cached_property
    def variants(self) -> list[Pipeline]:
        """Every option and every range's ends, one at a time; a few bands and windows in full."""
        spans = list(_spans(self.tree))
        points = list(_corners(self.tree))
        points += _grid(spans, {}) if _size(spans, {}) <= _MOST_PREPARED else []
        trees = [self._filled(point) for point in points]
        trees = [tree for index, tree in enumerate(trees) if not (index and _inverted(tree))]
        return list({pipeline.key: pipeline for pipeline in map(self._checked, trees)}.values())

    def size(self, candidates: Mapping[str, Candidates]) -> float:
        return _size(self.tree, candidates)

    def grid(self, candidates: Mapping[str, Candidates]) -> list[Settings]:
        """Every point of a finite space."""
        return _grid(self.tree, candidates)

    def _filled(self, settings: Settings) -> dict[str, Any]:
        tree: dict[str, Any] = fill(self.tree, lambda s: settings.get(s.name, s.first))
        return tree

    def _checked(self, tree: Mapping[str, Any]) -> Pipeline:
        check_order(pipeline := self.make(tree))
        return pipeline


@dataclass(frozen=True, eq=False, kw_only=True)
class TunedPipeline(Pipeline):
    """A pipeline with a search space. Its own steps are the untuned ones.

    Attributes
    ----------
    is_grid : whether it tries every setting, whatever the experiment's sampler and budget of trials
    """

    space: Space
    is_grid: bool = False
    described: ChainSpec

    def to_spec(self, describe: Any) -> ChainSpec:
        return self.described

    @classmethod
    def of(cls, space: Space, described: ChainSpec, *, is_grid: bool = False) -> Self:
        untuned = {f.name: getattr(space.variants[0], f.name) for f in fields(Pipeline)}
        return cls(**untuned, space=space, described=described, is_grid=is_grid)

    @cached_property
    def key(self) -> str:
        searches = [(s.name, repr(s.dimension), repr(s.untuned)) for s in self.space.searches]
        keys = [variant.key for variant in self.variants()]
        return digest(keys, searches, *(["grid"] if self.is_grid else []))

    def variants(self) -> list[Pipeline]:
        return self.space.variants

    def check_sampler(self, sampler: str, layout: Layout) -> None:
        if (size := self.size(layout)) > MOST_GRID_POINTS and sampler == "grid":
            cause = "no end of" if size == math.inf else f"{size:.3g}"
            raise SettingError(
                f"has {cause} settings, and a grid may have {MOST_GRID_POINTS:,}. Give ranges a "
                "`step`, make the space smaller, or choose another sampler"
            )

    def size(self, layout: Layout) -> float:
        """How many settings there are. Raises `SettingError` if a subset does not suit the data."""
        return self.space.size(self.space.candidates(layout))


def tuned_in(pipeline: Pipeline) -> list[TunedPipeline]:
    """Itself if it has a search, or those of an ensemble's members that have. Each has a study."""
    return list(dict.fromkeys(p for p in pipeline.with_members() if isinstance(p, TunedPipeline)))


def tuning_of(pipeline: Pipeline, tuning: Tuning) -> Tuning:
    """As it holds for a pipeline's studies. That of a grid counts its settings, if it can."""
    tuned = tuned_in(pipeline)
    if not tuned or not all(own.is_grid for own in tuned):
        return tuning
    spaces = [own.space for own in tuned]
    size = math.inf if any(own.subsets for own in spaces) else max(own.size({}) for own in spaces)
    return replace(tuning, sampler="grid", trials=int(size) if size < math.inf else None)


def with_winners(pipeline: Pipeline, histories: Mapping[TunedPipeline, History]) -> Pipeline:
    """With the best settings of its study in place of each of `tuned_in`."""
    if isinstance(pipeline, TunedPipeline):
        return pipeline.space.pipeline(histories[pipeline].best.settings)
    if not tuned_in(pipeline):
        return pipeline
    members = tuple(with_winners(member, histories) for member in pipeline.branches)
    return replace(pipeline, branches=members)


def _spans(entry: Mapping[str, Any]) -> Iterator[Any]:
    """Its band and its window, and those of its unions' branches."""
    yield from (entry[key] for key in ("band", "window") if key in entry)
    for step in entry["steps"]:
        for branch in step.get("union", ()) if isinstance(step, dict) else ():
            yield from _spans(branch)


def _corners(node: Any) -> Iterator[Settings]:
    """No change, and then each option and each range's corners, with the rest left as it is."""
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
        for pair in _spans(tree)
    )


def _size(node: Any, candidates: Mapping[str, Candidates]) -> float:
    sizes: list[float] = []
    for search in searches_in(node, nested=False):
        if isinstance(search.dimension, Range):
            sizes.append(search.dimension.size)
        elif search.options:
            sizes.append(sum(_size(option, candidates) for option in search.options.values()))
        else:
            sizes.append(min(candidates[search.name].size, 10**100))
    return math.prod(map(float, sizes))


def _grid(node: Any, candidates: Mapping[str, Candidates]) -> list[Settings]:
    axes = []
    for search in searches_in(node, nested=False):
        if search.options:
            options = search.options.items()
            axes.append([{search.name: k, **p} for k, v in options for p in _grid(v, candidates)])
        else:
            own = search.dimension
            source = own if isinstance(own, Range) else candidates[search.name]
            axes.append([{search.name: value} for value in source.values()])
    return [{k: v for part in parts for k, v in part.items()} for parts in product(*axes)]
