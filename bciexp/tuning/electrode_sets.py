"""The search of ``n_channels``: for one set of electrodes that a whole pipeline keeps to.

The sets are scored with the pipeline's default settings. Any search of its own follows, on the set
that has won.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from bciexp.building.builder import Builder
from bciexp.data.electrodes import MOTOR_STRIP, channel_indices
from bciexp.errors import SettingError, under
from bciexp.hashing import digest
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.paradigm import Paradigm
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline
from bciexp.spec.pipelines import ChainSpec, PipelineSpec
from bciexp.spec.searches import Subset
from bciexp.tuning.channels import Candidates
from bciexp.tuning.history import Point
from bciexp.tuning.naming import NamedSearch
from bciexp.tuning.portfolios import paradigm_kind
from bciexp.tuning.space import PLAIN_COVARIANCE
from bciexp.tuning.tuned import SearchSpace, restricted, tuned_in, untuned

# Where each paradigm's response is strongest.
_SITES = {"imagery": MOTOR_STRIP, "ssvep": ("Oz", "PO3", "PO4"), "erp": ("Cz", "Pz", "PO7", "PO8")}
_USUAL_TRIALS = 12  # the rankings give few different sets of one size


@dataclass(frozen=True, eq=False)
class ElectrodeSets(SearchSpace):
    """The sets of so many electrodes for the pipeline ``base``.

    Attributes
    ----------
    first_set : the anatomical set, once the data is known
    """

    base: Pipeline
    subset: Subset
    first_set: Sequence[str] = ()

    @classmethod
    def of(cls, base: Pipeline, size: int, pool: list[str] | None, paradigm: Paradigm) -> Self:
        if any(tuned.space.subsets for tuned in tuned_in(base)):
            raise SettingError("the pipeline searches its channels already. Remove one of the two")
        subset = Subset(min=size, max=size, pool=pool, around=[*_SITES[paradigm_kind(paradigm)]])
        return cls(replace(base, place=()), subset)

    @cached_property
    def searches(self) -> list[NamedSearch]:
        return [NamedSearch("channels", ("n_channels",), self.subset)]

    @property
    def usual_trials(self) -> int:
        return _USUAL_TRIALS

    @cached_property
    def on_first_set(self) -> Pipeline:
        return restricted(self.base, self.first_set) if self.first_set else self.base

    @property
    def variants(self) -> list[Pipeline]:
        return self.on_first_set.variants()

    @cached_property
    def key(self) -> str:
        return digest(self.base.key, repr(self.subset))

    @property
    def spec(self) -> PipelineSpec:
        return replace(self.base.spec, n_channels=self.subset.min, channels=self.subset.pool)

    def suited(self, trials: Trials, n_train: int) -> "ElectrodeSets":
        try:
            return replace(self, first_set=self.candidates(trials.layout)["channels"].anatomical())
        except SettingError:  # the checks of the pipeline report it
            return self

    def candidates(self, layout: Layout) -> dict[str, Candidates]:
        with under("channels"):
            n_available = len(channel_indices(self.subset.pool or layout.channels, layout.channels))
        if self.subset.min > n_available:
            cause = f"is {self.subset.min}, but there are only {n_available} channels. Lower it"
            raise SettingError(cause, "n_channels")
        return {"channels": Candidates.among(layout.channels, self.subset)}

    def pipeline(self, point: Point) -> Pipeline:
        return untuned(self.winner(point))

    def winner(self, point: Point) -> Pipeline:
        return restricted(self.base, point["channels"])

    def draw(self, suggest: Callable[[NamedSearch], Any]) -> Point:
        return {"channels": suggest(self.searches[0])}

    def size(self, candidates: Mapping[str, Candidates]) -> float:
        return min(candidates["channels"].size, 10**100)  # more would overflow a float

    def grid(self, candidates: Mapping[str, Candidates]) -> list[Point]:
        return [{"channels": channels} for channels in candidates["channels"].subsets()]

    def chain_before(self, subset: NamedSearch) -> Pipeline:
        base = self.base
        chain = ChainSpec(
            steps=(PLAIN_COVARIANCE,), band=base.band, window=base.window, causal=base.causal
        )
        return Builder(base.name, user_code={}).pipeline(chain)

    def on(self, electrodes: Sequence[str], owner: str) -> "ElectrodeSets":
        subset = replace(self.subset, pool=self.subset.pool or list(electrodes))
        return replace(self, base=replace(self.base, name=owner), subset=subset)

    @property
    def parts(self) -> list[Pipeline]:
        return [self.base]

    def with_parts(self, parts: Sequence[Pipeline]) -> "ElectrodeSets":
        return replace(self, base=parts[0])
