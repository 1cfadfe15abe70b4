"""The space of pipelines that a chain of steps with hyperparameter searches stands for.

A *search* is one tunable setting: a numeric `Range`, a `Subset` of channels, or a choice between
``options``. An option may itself contain searches, as in a choice between two tuned classifiers.
The spec holds each as a `Search`, and a `NamedSearch` adds its name and its default.

A *point* maps each search's name to a value, such as ``{"csp.n_filters": 4}``. Substituting these
values into the *spec* (the pipeline as plain data) gives the pipeline of that point. The empty
point gives the *untuned* pipeline, with all defaults.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import islice, product
from operator import or_
from typing import Any

from bciexp.building.builder import Builder, on_electrodes
from bciexp.building.estimators import names_user_code
from bciexp.errors import Place
from bciexp.hashing import digest
from bciexp.pipeline.checks import check_order
from bciexp.pipeline.tree import Pipeline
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
from bciexp.tuning.history import Point
from bciexp.tuning.naming import UNSET, NamedSearch
from bciexp.tuning.tuned import SearchSpace

# Up to this many combinations of searched bands and windows are all listed in `Space.variants`, so
# that the engine filters and caches their trials in advance.
_MOST_SPAN_VARIANTS = 64
_MOST_VARIANTS_OF_AN_OPTION = 1000  # limits `Space.variants` for deeply nested choices
PLAIN_COVARIANCE = StepSpec("covariance", {"estimator": "plain"})


@dataclass(frozen=True, eq=False)
class Space(SearchSpace):
    """All the pipelines that one spec with searches can stand for."""

    chain: ChainSpec  # the spec: a band, a window and a sequence of steps
    named_searches: list[NamedSearch]
    builder: Builder
    electrodes: Sequence[str] = ()  # if any, the only ones that it may use

    @property
    def searches(self) -> list[NamedSearch]:
        return self.named_searches

    @property
    def is_exhaustive(self) -> bool:
        return self.chain.grid

    @property
    def starts(self) -> list[Point]:
        return [{s.name: s.untuned for s in self.searches if s.untuned is not UNSET}]

    @cached_property
    def key(self) -> str:
        searches = [(s.name, repr(s.dimension), repr(s.untuned)) for s in self.searches]
        return digest([variant.key for variant in self.variants], searches, self.chain.grid)

    def on(self, electrodes: Sequence[str], owner: str) -> "Space":
        return replace(self, electrodes=electrodes)

    def pipeline(self, point: Point) -> Pipeline:
        """Build the pipeline of a point. A search that the point lacks has its default."""
        pipeline = self.builder.pipeline(self._spec_at(point, self.chain))
        check_order(pipeline)
        return on_electrodes(pipeline, self.electrodes)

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
        return self._size(self.chain, candidates)

    def grid(self, candidates: Mapping[str, Candidates]) -> list[Point]:
        return self._grid(self.chain, candidates)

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
        before = replace(before, steps=(*before.steps, PLAIN_COVARIANCE))
        return on_electrodes(self.builder.pipeline(self._spec_at({}, before)), self.electrodes)

    @cached_property
    def spec(self) -> PipelineSpec:
        """The spec as a record stores it: steps without a search have their defaults added."""
        spec = read_pipeline(self._with_defaults(self.chain).to_json())
        return replace(spec, channels=list(self.electrodes) or None)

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
