"""`Pipeline`: an unfitted pipeline, as a tree whose leaves read recordings and whose root predicts.

It is built from a *spec*, the pipeline's entry in an experiment file. Each step is a `Recipe`: a
class (``source``) and its settings. A step's ``scope`` is what one call sees: a continuous
``recording``, one ``trial``, a ``subject`` or ``session``, or the labelled training set
(``fitted``). ``is_step_class`` is false for a third-party estimator.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from itertools import accumulate, takewhile
from typing import Literal

from bciexp.code_trace import merged_sources
from bciexp.errors import Place, under
from bciexp.hashing import digest
from bciexp.paradigms.layout import DataKind, Layout, Span, trial_layout
from bciexp.pipeline.recipe import Recipe
from bciexp.spec.pipelines import (
    ChainItem,
    ChainSpec,
    EnsembleSpec,
    PipelineSpec,
    StepSpec,
    UnionSpec,
)

Join = Literal["union", "vote", "stack"]


@dataclass(frozen=True, eq=False)
class Pipeline:
    """Steps that run in order. Their input is the recordings, or the joined output of branches.

    A *chain* has no branches, and starts by filtering the recordings to its band and cutting its
    window. Any other pipeline starts from its branches. Each branch has its own copy of any steps
    that the experiment file lists before the branching.

    Attributes
    ----------
    join : ``union`` joins the branches' features. ``stack`` takes their class scores as features.
        ``vote`` averages those scores, and has no steps.
    weights : make a ``vote`` a *blend*, which sums its members' decision values times these
    folds : for ``stack``, the maximum number of inner folds
    seeds : how many times each fold is fitted, with consecutive seeds
    causal : whether no branch uses data from after a test trial's window
    place : a branch's location in the experiment file, for error messages
    """

    name: str
    steps: tuple[Recipe, ...]
    band: Span | None
    window: Span
    _: KW_ONLY
    branches: tuple["Pipeline", ...] = ()
    join: Join | None = None
    weights: tuple[float, ...] = ()
    folds: int | None = None
    seeds: int = 1
    causal: bool = False
    place: Place = ()

    @cached_property
    def keys(self) -> list[str]:
        """Cache keys: ``keys[n]`` is a hash of the input and of the first n steps."""
        if self.branches:
            input_key = digest(self.join, self.folds, [b.key for b in self.branches], self.weights)
        else:
            input_key = digest(self.band, self.window, *(["causal"] if self.causal else []))
        # keys[n + 1] = digest(keys[n], steps[n].key)
        return list(accumulate((step.key for step in self.steps), digest, initial=input_key))

    @cached_property
    def key(self) -> str:
        """A hash that is equal for pipelines that compute the same."""
        return self.keys[-1]

    @property
    def spec(self) -> PipelineSpec:
        """The pipeline's spec with its defaults filled in, as it is saved with the results."""
        return self.to_spec(lambda step: step.spec)

    def to_spec(self, describe: Callable[[Recipe], StepSpec]) -> PipelineSpec:
        """Return the pipeline's spec, using ``describe`` to convert each step."""
        if not self.is_ensemble:
            return replace(self._chain_spec(describe), seeds=self.seeds)
        return EnsembleSpec(
            band=self.band and list(self.band),
            window=list(self.window),
            causal=self.causal,
            seeds=self.seeds,
            members={
                name: replace(member.to_spec(describe), seeds=1)  # the ensemble has the seeds
                for name, member in by_short_name(self.name, self.branches).items()
            },
            by="stack" if self.join == "stack" else "blend" if self.weights else "vote",
            weights=self.weights,
            folds=self.folds,
        )

    def _chain_spec(self, describe: Callable[[Recipe], StepSpec]) -> ChainSpec:
        """Describe a chain or a union. In a spec, the union is the first item of the steps."""
        steps: list[ChainItem] = list(map(describe, self.steps))
        if self.branches:
            branches = (branch._chain_spec(describe) for branch in self.branches)
            steps.insert(0, UnionSpec(tuple(branches)))
        return ChainSpec(
            band=self.band and list(self.band),
            window=list(self.window),
            causal=self.causal,
            steps=tuple(steps),
        )

    @property
    def is_ensemble(self) -> bool:
        """Whether the branches end in classifiers. They are then called its *members*."""
        return self.join in ("vote", "stack")

    def variants(self) -> list["Pipeline"]:
        """Return ``[self]``. The subclass for searches returns samples of its search space."""
        return [self]

    def nodes(self) -> Iterator["Pipeline"]:
        """Yield every variant, and every branch of one at any depth."""
        for variant in self.variants():
            yield variant
            for branch in variant.branches:
                yield from branch.nodes()

    def chains(self) -> list["Pipeline"]:
        """List the leaves of the tree, which are the nodes that read the recordings."""
        return [node for node in self.nodes() if not node.branches]

    def with_members(self) -> Iterator["Pipeline"]:
        """Yield this pipeline and, if it is an ensemble, its members at any depth."""
        yield self
        for member in self.branches if self.is_ensemble else ():
            yield from member.with_members()

    @cached_property
    def all_steps(self) -> list[Recipe]:
        return [step for node in self.nodes() for step in node.steps]

    @property
    def span(self) -> Span:
        """The time span that it reads: from the earliest start of any window to the latest end."""
        starts, ends = zip(*(chain.window for chain in self.chains()), strict=True)
        return min(starts), max(ends)

    @cached_property
    def is_cacheable(self) -> bool:
        return all(step.is_cacheable for step in self.all_steps)

    @property
    def own_sources(self) -> dict[str, bytes]:
        """The text of the user's files that its steps depend on, by their relative names."""
        return merged_sources(step.trace.sources for step in self.all_steps)

    @cached_property
    def uses_device(self) -> bool:
        return any(step.uses_device for step in self.all_steps)

    @property
    def has_network(self) -> bool:
        return any(step.is_network for step in self.all_steps)

    @property
    def adapts(self) -> bool:
        """Whether a step declares that it adapts to a person, from their unlabelled trials."""
        return any(step.adapts for step in self.all_steps)

    @property
    def adapts_by_session(self) -> bool:
        return any(step.scope == "session" for step in self.all_steps)

    @cached_property
    def n_continuous(self) -> int:
        """How many steps run before epoching: all up to the last that needs a continuous run."""
        positions = (n for n, step in enumerate(self.steps, 1) if step.scope == "recording")
        return max(positions, default=0)

    @cached_property
    def n_split_free(self) -> int:
        """How many of a chain's first steps give a trial the same result in every split."""
        # A step that requests the metadata "role" is told which trials train and which test.
        is_split_free = (
            step.scope in ("recording", "trial") and "role" not in step.facts for step in self.steps
        )
        return max(_n_leading(is_split_free), self.n_continuous)

    @cached_property
    def n_label_free(self) -> int:
        """How many of a chain's steps come before the first fitted one."""
        return _n_leading(step.scope != "fitted" for step in self.steps)

    @cached_property
    def n_unadapted(self) -> int:
        """How many of its steps come before the first that is fitted or adapts."""
        return _n_leading(step.scope != "fitted" and not step.adapts for step in self.steps)

    @cached_property
    def rejection_chains(self) -> dict[Recipe, "Pipeline"]:
        """Map each step that rejects trials to a chain that computes its rejection measure.

        The chain has all earlier steps and any continuous ones, and then the ``measuring_step``.
        """
        chains = {}
        for index, step in enumerate(self.steps):
            if step.rejects_trials and (cls := step.source.measuring_step):
                measure = Recipe(cls.__name__, cls, place=step.place)
                preceding = self.steps[: max(index, self.n_continuous)]
                chains[step] = Pipeline(
                    self.name, (*preceding, measure), self.band, self.window, causal=self.causal
                )
        return chains

    def load_libraries(self) -> None:
        """Import what the steps need, and check the settings that only those libraries know."""
        for variant in self.variants():
            for branch in variant.branches:
                with under(*(branch.place if variant.is_ensemble else ())):  # locates any error
                    branch.load_libraries()
            for step in variant.steps:
                step.require_same_packages()
                if step.is_step_class:
                    with under(*step.place, step.name):
                        step.source(**step.settings).load_libraries()
                        step.require_same_files()  # such as pretrained weights

    def layouts(self, recording_layout: Layout) -> list[Layout]:
        """List the layout (kind of data, channels, rate) of each step's input, and of the output.

        The list ends early at an estimator that is not a `Step`, as its output is not declared.
        """
        kind: DataKind = "features" if self.join else "signals"
        layouts = [replace(recording_layout, band=self.band, kind=kind, causal=self.causal)]
        # One extra turn, because the trials may be cut after the last step.
        for index in range(len(self.steps) + 1):
            if index == self.n_continuous and not self.branches:  # the trials are cut here
                layouts[-1] = trial_layout(layouts[-1], self.window)
            if index == len(self.steps) or not self.steps[index].is_step_class:
                break
            step = self.steps[index]
            with under(*step.place):
                estimator = step.build(layouts[-1], seed=0)
                with under(step.name):
                    layouts.append(estimator.layout_after(layouts[-1]))
        return layouts


def by_short_name(owner: str, members: Iterable[Pipeline]) -> dict[str, Pipeline]:
    """Drop the prefix of the members' names, as in "owner.member", unless the rest is taken."""
    named: dict[str, Pipeline] = {}
    for member in members:
        short_name = member.name.removeprefix(f"{owner}.")
        named[member.name if short_name in named else short_name] = member
    return named


def _n_leading(flags: Iterable[bool]) -> int:
    """Count the true flags before the first false one."""
    return sum(takewhile(bool, flags))
