"""A pipeline with hyperparameter searches, and the space of pipelines that it stands for.

A *search* is one tunable setting: a numeric `Range`, a `Subset` of channels, or a choice between
``options``. An option may itself contain searches, as in a choice between two tuned classifiers.
The spec holds each as a `Search`, and a `NamedSearch` adds its name and its default.

A *point* maps each search's name to a value, such as ``{"csp.n_filters": 4}``. Substituting these
values into the *spec* (the pipeline as plain data) gives the pipeline of that point. The empty
point gives the *untuned* pipeline, with all defaults.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from itertools import islice, product
from operator import or_
from typing import Any, Self

from bciexp.building.builder import Builder
from bciexp.building.estimators import names_user_code
from bciexp.errors import Place, SettingError, under
from bciexp.hashing import digest
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.checks import check_order
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline
from bciexp.spec.experiment import Tuning
from bciexp.spec.pipelines import (
    ChainItem,
    ChainSpec,
    PipelineSpec,
    StepSpec,
    UnionSpec,
    read_pipeline,
    searches_in,
    substitute,
)
from bciexp.spec.searches import Range, Search, Subset, holds_search
from bciexp.tuning.channels import Candidates
from bciexp.tuning.history import History, Point
from bciexp.tuning.naming import NamedSearch

MOST_GRID_POINTS = 100_000
# Up to this many combinations of searched bands and windows are all listed in `Space.variants`, so
# that the engine filters and caches their trials in advance.
_MOST_SPAN_VARIANTS = 64
_MOST_VARIANTS_OF_AN_OPTION = 1000  # limits `Space.variants` for deeply nested choices
_PLAIN_COVARIANCE = StepSpec("covariance", {"estimator": "plain"})


@dataclass(frozen=True, eq=False)
class Space:
    """All the pipelines that one spec with searches can stand for."""

    chain: ChainSpec  # the spec: a band, a window and a sequence of steps
    searches: list[NamedSearch]
    builder: Builder

    @cached_property
    def subsets(self) -> list[NamedSearch]:
        """The searches over subsets of channels."""
        return [search for search in self.searches if isinstance(search.dimension, Subset)]

    def pipeline(self, point: Point) -> Pipeline:
        """Build the pipeline of a point. A search that the point lacks has its default."""
        pipeline = self.builder.pipeline(self._spec_at(point, self.chain))
        check_order(pipeline)
        return pipeline

    def draw(self, suggest: Callable[[NamedSearch], Any]) -> Point:
        """Draw a point, by calling ``suggest`` for each search outside the rejected options."""
        point: Point = {}
        # Depth first, with a list: a recursive closure would be a reference cycle, and leak memory.
        pending = self._outer_searches(self.chain)
        while pending:
            search = pending.pop(0)
            point[search.name] = suggest(search)
            if search.options:
                chosen_option = search.options[point[search.name]]
                pending = self._outer_searches(chosen_option) + pending
        return point

    @cached_property
    def variants(self) -> list[Pipeline]:
        """Representative pipelines of the space, which are validated before the search starts.

        The first is the untuned pipeline. The next each change a single search, to one of its
        options or to a sample of its range. Last come all bands and windows, if they are few.
        """
        points = list(self._single_changes(self.chain))
        spans = _spans(self.chain)  # bands and windows
        if self._size(spans, candidates={}) <= _MOST_SPAN_VARIANTS:
            points += self._grid(spans, candidates={})
        untuned, *others = points
        # Skip bands and windows with start >= end. They fail one search trial, not the whole space.
        valid = [p for p in others if not _has_crossed_edges(self._spec_at(p, self.chain))]
        pipelines = map(self.pipeline, [untuned, *valid])
        return list({pipeline.key: pipeline for pipeline in pipelines}.values())  # no duplicates

    def size(self, candidates: Mapping[str, Candidates]) -> float:
        """Count the points. The count is infinite if a range has no step."""
        return self._size(self.chain, candidates)

    def grid(self, candidates: Mapping[str, Candidates]) -> list[Point]:
        """List every point of a finite space."""
        return self._grid(self.chain, candidates)

    def candidates(self, layout: Layout) -> dict[str, Candidates]:
        """Return the channels that each subset search can choose from, by the search's name."""
        candidates = {}
        for search in self.subsets:
            assert isinstance(search.dimension, Subset)
            before = self.chain_before(search)
            if not all(
                step.is_step_class for step in before.steps
            ):  # only a `Step` declares its output
                cause = "channels have no names after an estimator of your own. Move the search up"
                raise SettingError(cause, *search.place)
            channels = before.layouts(layout)[-1].channels
            with under(*search.place):
                candidates[search.name] = Candidates.among(channels, search.dimension)
        return candidates

    def chain_before(self, subset: NamedSearch) -> Pipeline:
        """Build the pipeline whose output covariances a channel subset is selected from.

        It has all steps before the subset search, followed by a plain covariance step. If the
        search is inside a union of branches, only the branch that leads to it is followed.
        """
        before = replace(self.chain, steps=())
        branch, place = self.chain, subset.place
        while True:
            # For ("steps", 2, "union", 0, "steps", 1): take 2 steps, enter branch 0, take 1 step.
            step_index = int(place[1])
            before = replace(
                before, **branch.band_and_window, steps=before.steps + branch.steps[:step_index]
            )
            step = branch.steps[step_index]
            if not isinstance(step, UnionSpec):
                break
            branch_index, place = int(place[3]), place[4:]
            branch = step.branches[branch_index]
        before = replace(before, steps=(*before.steps, _PLAIN_COVARIANCE))
        return self.builder.pipeline(self._spec_at({}, before))

    @cached_property
    def recorded_spec(self) -> PipelineSpec:
        """The spec as a record stores it: steps without a search have their defaults added."""
        return read_pipeline(self._with_defaults(self.chain).to_json())

    def _with_defaults(self, chain: ChainSpec) -> ChainSpec:
        steps: list[ChainItem] = []
        for step in chain.steps:
            if isinstance(step, UnionSpec):
                steps.append(UnionSpec(tuple(map(self._with_defaults, step.branches))))
            elif not isinstance(step, StepSpec) or holds_search(step.settings):  # it is searched
                steps.append(step)
            elif names_user_code({step.name: step.settings}):
                steps.append(step)  # a user's step keeps its name from the file, `own.NAME`
            else:
                steps += [recipe.spec for recipe in self.builder.recipes(step)]
        return replace(chain, steps=tuple(steps))

    @cached_property
    def _search_at(self) -> dict[Place, NamedSearch]:
        return {search.place: search for search in self.searches}

    def _outer_searches(self, spec_part: Any) -> list[NamedSearch]:
        """List the searches in a part of the spec, without those inside the options of a choice."""
        return [self._search_at[search.place] for search in searches_in(spec_part, nested=False)]

    def _spec_at(self, point: Point, chain: ChainSpec) -> ChainSpec:
        def value_of(search: Search) -> Any:
            named = self._search_at[search.place]
            value = point.get(named.name, named.default)
            return named.options[value] if named.options else value

        spec: ChainSpec = substitute(chain, value_of)
        return spec

    def _single_changes(self, spec_part: Any) -> Iterator[Point]:
        """Yield the empty point, and then each option and each range's samples, one at a time."""
        yield {}
        for search in self._outer_searches(spec_part):
            if isinstance(search.dimension, Range):
                yield from ({search.name: value} for value in search.dimension.samples())
            for label, option in search.options.items():
                for inner in islice(self._single_changes(option), _MOST_VARIANTS_OF_AN_OPTION):
                    yield {search.name: label, **inner}

    def _size(self, spec_part: Any, candidates: Mapping[str, Candidates]) -> float:
        size = 1.0
        for search in self._outer_searches(spec_part):
            if isinstance(search.dimension, Range):
                size *= search.dimension.size
            elif search.options:
                size *= sum(self._size(option, candidates) for option in search.options.values())
            else:  # a subset of channels
                size *= min(candidates[search.name].size, 10**100)  # more would overflow a float
        return size

    def _grid(self, spec_part: Any, candidates: Mapping[str, Candidates]) -> list[Point]:
        axes: list[list[Point]] = []
        for search in self._outer_searches(spec_part):
            name = search.name
            axis: list[Point] = []  # such as [{"csp.n_filters": 2}, {"csp.n_filters": 4}]
            if isinstance(search.dimension, Range):
                axis = [{name: value} for value in search.dimension.values()]
            elif isinstance(search.dimension, Subset):
                axis = [{name: channels} for channels in candidates[name].subsets()]
            else:  # a choice
                for label, option in search.options.items():
                    axis += [{name: label, **inner} for inner in self._grid(option, candidates)]
            axes.append(axis)
        # Take one item from each axis, and merge those dicts with `|`.
        return [reduce(or_, parts, {}) for parts in product(*axes)]


@dataclass(frozen=True, eq=False, kw_only=True)
class TunedPipeline(Pipeline):
    """A pipeline with a search space. Its ``steps`` are those of the untuned pipeline."""

    space: Space

    @classmethod
    def of(cls, space: Space) -> Self:
        untuned = space.variants[0]
        return cls(**{f.name: getattr(untuned, f.name) for f in fields(Pipeline)}, space=space)

    @property
    def is_grid(self) -> bool:
        """Whether it tries every point, whatever the experiment's sampler and budget of trials."""
        return self.space.chain.grid

    @cached_property
    def key(self) -> str:
        searches = [(s.name, repr(s.dimension), repr(s.untuned)) for s in self.space.searches]
        variant_keys = [variant.key for variant in self.variants()]
        return digest(variant_keys, searches, *(["grid"] if self.is_grid else []))

    def to_spec(self, describe: Callable[[Recipe], StepSpec]) -> PipelineSpec:
        """Return the spec with its searches. Unlike the base class, this needs no ``describe``."""
        return self.space.recorded_spec

    def variants(self) -> list[Pipeline]:
        return self.space.variants

    def size(self, layout: Layout) -> float:
        """Count its points. Raise a `SettingError` if a subset does not suit the data."""
        return self.space.size(self.space.candidates(layout))

    def check_sampler(self, sampler: str, layout: Layout) -> None:
        """Refuse a grid that is too large to list, and a subset that does not suit the data."""
        n_points = self.size(layout)
        if sampler == "grid" and n_points > MOST_GRID_POINTS:
            count = "no end of" if n_points == math.inf else f"{n_points:.3g}"
            raise SettingError(
                f"has {count} settings, and a grid may have {MOST_GRID_POINTS:,}. Give ranges a "
                "`step`, make the space smaller, or choose another sampler"
            )


def tuned_in(pipeline: Pipeline) -> list[TunedPipeline]:
    """List the tuned pipelines among a pipeline and, for an ensemble, its members."""
    tuned = [member for member in pipeline.with_members() if isinstance(member, TunedPipeline)]
    return list(dict.fromkeys(tuned))


def tuning_of(pipeline: Pipeline, tuning: Tuning) -> Tuning:
    """Return a pipeline's ``tuning`` settings. For a grid, sampler and budget are overridden."""
    tuned = tuned_in(pipeline)
    if not tuned or not all(member.is_grid for member in tuned):
        return tuning
    # The number of channel subsets is not known without the data.
    n_points = max(math.inf if member.space.subsets else member.space.size({}) for member in tuned)
    return replace(tuning, sampler="grid", trials=int(n_points) if n_points < math.inf else None)


def with_winners(pipeline: Pipeline, histories: Mapping[TunedPipeline, History]) -> Pipeline:
    """Return the pipeline with the best point of each study in place of the searches."""
    if isinstance(pipeline, TunedPipeline):
        return pipeline.space.pipeline(histories[pipeline].best.settings)
    if not tuned_in(pipeline):
        return pipeline
    members = tuple(with_winners(member, histories) for member in pipeline.branches)
    return replace(pipeline, branches=members)


def _spans(chain: ChainSpec) -> list[Any]:
    """List the bands and windows of a chain and of its unions' branches."""
    spans = [chain.band, chain.window]
    for step in chain.steps:
        if isinstance(step, UnionSpec):
            spans += [span for branch in step.branches for span in _spans(branch)]
    return spans


def _has_crossed_edges(chain: ChainSpec) -> bool:
    """Tell whether any band or window has its start at or after its end."""
    for span in _spans(chain):
        match span:
            case [int() | float() as start, int() | float() as end] if start >= end:
                return True
    return False
