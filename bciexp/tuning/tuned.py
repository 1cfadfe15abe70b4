"""`TunedPipeline`: a pipeline that a search has yet to choose, and what every such search offers.

A *point* maps the name of each searched setting to a value, such as ``{"csp.n_filters": 4}``, and
stands for one pipeline. A `SearchSpace` holds all the points of a search.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, ClassVar, Self

from bciexp.building.builder import on_electrodes
from bciexp.dsp import Array
from bciexp.errors import SettingError, under
from bciexp.hashing import digest
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline
from bciexp.spec.experiment import Tuning
from bciexp.spec.pipelines import PipelineSpec, StepSpec
from bciexp.spec.searches import Subset
from bciexp.tuning.channels import Candidates
from bciexp.tuning.history import Point
from bciexp.tuning.naming import NamedSearch

MOST_GRID_POINTS = 100_000


class SearchSpace(ABC):
    """All the pipelines among which a study chooses.

    Attributes
    ----------
    usual_keep : the most members of the winner, unless the pipeline has a ``keep``
    has_whole_pipelines : whether a few pipelines of different kinds are listed. Their predictions
        are then worth caching, and a hopeless one is dropped early.
    shares_studies : whether the folds of many subjects may share a few studies
    """

    usual_keep: ClassVar[int] = 1
    has_whole_pipelines: ClassVar[bool] = False
    shares_studies: ClassVar[bool] = False

    @property
    @abstractmethod
    def searches(self) -> Sequence[NamedSearch]:
        """The searched settings."""

    @property
    @abstractmethod
    def variants(self) -> list[Pipeline]:
        """The pipelines that are checked before the search starts. The first is the default."""

    @property
    @abstractmethod
    def key(self) -> str:
        """A hash that is equal for spaces in which a study would try and find the same."""

    @property
    @abstractmethod
    def spec(self) -> PipelineSpec:
        """The search as a record stores it."""

    @abstractmethod
    def pipeline(self, point: Point) -> Pipeline:
        """Build the pipeline that scores a point."""

    @abstractmethod
    def draw(self, suggest: Callable[[NamedSearch], Any]) -> Point:
        """Draw a point, by calling ``suggest`` for each setting that it needs."""

    @abstractmethod
    def size(self, candidates: Mapping[str, Candidates]) -> float:
        """Count the points. The count is infinite if a range has no step."""

    @abstractmethod
    def grid(self, candidates: Mapping[str, Candidates]) -> list[Point]:
        """List every point of a finite space."""

    @abstractmethod
    def on(self, electrodes: Sequence[str], owner: str) -> "SearchSpace":
        """Return the space in which every pipeline uses only these electrodes."""

    @property
    def starts(self) -> list[Point]:
        """The settings that are tried first, in this order. A subset of channels is left out."""
        return [{}]

    def allows(self, point: Point) -> bool:
        """Say whether a point that was drawn is one of the space's."""
        return True

    def label(self, point: Point) -> str:
        """Name a point for a reader: its settings, and then any channels."""
        texts = {name: setting_text(value) for name, value in point.items()}
        channels = [texts.pop("channels")] if "channels" in texts else []
        return ", ".join([*(f"{name}={text}" for name, text in texts.items()), *channels])

    def winner(self, point: Point) -> Pipeline:
        """Build the pipeline of a point that has won. It may have a search left."""
        return self.pipeline(point)

    def member_name(self, point: Point) -> str:
        """Name a point as a member of a blend, or return "" to number it."""
        return ""

    def known_values(self, point: Point) -> Array | None:
        """Return a point's decision values on the inner folds, if another study has given them."""
        return None

    def suited(self, trials: Trials, n_train: int) -> "SearchSpace":
        """Return the space for this data, whose folds train on about so many trials.

        It raises nothing. What does not suit is left for the checks of the pipeline to report.
        """
        return self

    # Its budget

    @property
    def is_exhaustive(self) -> bool:
        """Whether every point is tried, whatever the experiment's sampler and budget of trials."""
        return False

    @property
    def takes_a_budget(self) -> bool:
        return not self.is_exhaustive

    @property
    def usual_trials(self) -> int | None:
        """The number of search trials if the experiment gives no budget; None for `Tuning`'s."""
        return None

    # The whole pipelines inside it

    @property
    def parts(self) -> Sequence[Pipeline]:
        return ()

    @property
    def members(self) -> Sequence[Pipeline]:
        """The `parts` whose own searches come before this one."""
        return ()

    def with_parts(self, parts: Sequence[Pipeline]) -> "SearchSpace":
        return self

    # Its searches over channels

    @property
    def subsets(self) -> list[NamedSearch]:
        return [search for search in self.searches if isinstance(search.dimension, Subset)]

    def chain_before(self, subset: NamedSearch) -> Pipeline:
        """Build the pipeline whose output covariances a subset of channels is selected from."""
        raise NotImplementedError

    def candidates(self, layout: Layout) -> dict[str, Candidates]:
        """Return the channels that each subset search can choose from, by the search's name."""
        candidates = {}
        for search in self.subsets:
            assert isinstance(search.dimension, Subset)
            before = self.chain_before(search)
            if not all(step.is_step_class for step in before.steps):  # these declare their output
                cause = "channels have no names after an estimator of your own. Move the search up"
                raise SettingError(cause, *search.place)
            channels = before.layouts(layout)[-1].channels
            with under(*search.place):
                candidates[search.name] = Candidates.among(channels, search.dimension)
        return candidates


@dataclass(frozen=True, eq=False, kw_only=True)
class TunedPipeline(Pipeline):
    """A pipeline with a search. It has no steps of its own, but its `variants` have.

    Attributes
    ----------
    keep, trials : the entry's own limits on the winner's members and on the search trials
    """

    space: SearchSpace
    keep: int | None = None
    trials: int | None = None

    @classmethod
    def of(cls, name: str, space: SearchSpace, like: Pipeline | None = None) -> Self:
        """Make one with the band and window of its default, and the seeds and place of ``like``."""
        default = space.variants[0]
        like = like or default
        return cls(
            name,
            (),
            default.band,
            default.window,
            causal=all(variant.causal for variant in space.variants),
            seeds=like.seeds,
            place=like.place,
            space=space,
        )

    @property
    def most_members(self) -> int:
        return self.keep or self.space.usual_keep

    @cached_property
    def key(self) -> str:
        return digest(self.space.key, self.most_members, self.trials)

    def to_spec(self, describe: Callable[[Recipe], StepSpec]) -> PipelineSpec:
        """Return the spec with its searches. Unlike the base class, this needs no ``describe``."""
        spec = self.space.spec
        keep, trials = self.keep or spec.keep, self.trials or spec.trials
        return replace(spec, seeds=self.seeds, keep=keep, trials=trials)

    def variants(self) -> list[Pipeline]:
        """List the space's variants, without a portfolio's candidates beyond the budget."""
        return self.space.variants[: self.trials if self.space.has_whole_pipelines else None]

    def with_members(self) -> Iterator[Pipeline]:
        yield self
        for member in self.space.members:
            yield from member.with_members()

    def load_libraries(self) -> None:
        for member in self.space.members:
            with under(*member.place):  # locates any error
                member.load_libraries()
        super().load_libraries()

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
    """List the tuned pipelines among a pipeline and its members or candidates."""
    tuned = [member for member in pipeline.with_members() if isinstance(member, TunedPipeline)]
    return list(dict.fromkeys(tuned))


def shares_studies(pipeline: Pipeline) -> bool:
    """Say whether it has a search for which the folds of many subjects may share a few studies."""
    return any(tuned.space.shares_studies for tuned in tuned_in(pipeline))


def tuning_of(pipeline: Pipeline, tuning: Tuning) -> Tuning:
    """Return the experiment's ``tuning`` with the sampler and budget of a pipeline's own search."""
    if not isinstance(pipeline, TunedPipeline):
        return tuning
    space = pipeline.space
    if space.is_exhaustive:
        # The number of channel subsets is not known without the data.
        n_points = math.inf if space.subsets else space.size({})
        trials = int(n_points) if n_points < math.inf else None
        seconds = None if space.members else tuning.seconds
        return replace(tuning, sampler="grid", trials=trials, seconds=seconds)
    usual = None if tuning.seconds else space.usual_trials
    return replace(tuning, trials=pipeline.trials or tuning.trials or usual)


def with_searches(
    pipelines: Sequence[Pipeline], change: Callable[[TunedPipeline], Pipeline]
) -> tuple[Pipeline, ...]:
    """Change each search at any depth, the inner ones first. What was shared stays shared."""

    @cache
    def changed(pipeline: Pipeline) -> Pipeline:
        if isinstance(pipeline, TunedPipeline):
            if parts := pipeline.space.parts:
                space = pipeline.space.with_parts(list(map(changed, parts)))
                pipeline = replace(pipeline, space=space)
            return change(pipeline)
        if not tuned_in(pipeline):
            return pipeline
        return replace(pipeline, branches=tuple(map(changed, pipeline.branches)))

    return tuple(map(changed, pipelines))


def restricted(pipeline: Pipeline, electrodes: Sequence[str], owner: str = "") -> Pipeline:
    """Return a pipeline that uses only these electrodes, in all its members and searches.

    As a member of ``owner`` it is named after that, because it is no longer the pipeline of the
    experiment that it may have been.
    """
    name = pipeline.name
    if owner and not name.startswith(f"{owner}."):
        name = f"{owner}.{name}"
    if isinstance(pipeline, TunedPipeline):
        return replace(pipeline, name=name, space=pipeline.space.on(electrodes, name))
    if pipeline.is_ensemble:
        members = (restricted(member, electrodes, name) for member in pipeline.branches)
        return replace(pipeline, name=name, branches=tuple(members))
    return replace(on_electrodes(pipeline, electrodes), name=name)


def untuned(pipeline: Pipeline) -> Pipeline:
    """Return the pipeline with each search at its default."""
    return with_searches([pipeline], lambda tuned: tuned.variants()[0])[0]


def setting_text(value: Any) -> str:
    """Write a setting's value for a reader.

    >>> [setting_text(value) for value in (None, 0.123456, ["C3", "C4"], True)]
    ['none', '0.1235', 'C3 C4', 'true']
    """
    if isinstance(value, list):
        return " ".join(map(setting_text, value))
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return f"{value:.4g}" if isinstance(value, float) else str(value)
