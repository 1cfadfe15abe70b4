"""A pipeline with all that fitting and calibration have added to it.

The walk makes a `FittedPipeline` from training trials. The same object then serves a fold, a saved
model and a stream. It never changes: each method that adapts it returns a new one.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from bciexp.pipeline.adaptation import EVERY_SESSION, Adaptation
from bciexp.pipeline.tree import Pipeline

MOST_STREAMED_TRIALS = 500
"""In a stream, a reference that consists of the trials themselves keeps only so many."""


@dataclass(frozen=True, eq=False)
class FittedPipeline:
    """What a fold scores and a model saves. Steps are named by their position in the pipeline.

    Attributes
    ----------
    estimators : the estimator of each fitted step
    branches : the fitted branches of a union, or the fitted members of an ensemble
    adaptation : what the adapting steps know of one person; None if they know no one
    batch_steps : the steps that look at the other trials of a batch without declaring it, as a
        probe has found
    trained : the classes of the training trials, sorted
    key : a hash that identifies the training within one experiment
    fit_s : the seconds that fitting took
    n_train : the number of training trials that no step rejected
    """

    pipeline: Pipeline
    _: KW_ONLY
    estimators: Mapping[int, Any] = field(default_factory=dict)
    branches: tuple["FittedPipeline", ...] = ()
    adaptation: Adaptation | None = None
    batch_steps: frozenset[int] = frozenset()
    trained: tuple[str, ...] = ()
    key: str = ""
    fit_s: float = 0.0
    n_train: int = 0

    def nodes(self) -> Iterator["FittedPipeline"]:
        """Yield this pipeline, and its branches at any depth."""
        yield self
        for branch in self.branches:
            yield from branch.nodes()

    def adapts_at(self, index: int) -> bool:
        """Tell whether a step adapts to a person, by its declaration or by a probe's finding."""
        step = self.pipeline.steps[index]
        return step.adapts or (index in self.batch_steps and step.scope == "fitted")

    @property
    def adapts(self) -> bool:
        """Whether any step of any branch adapts to a person."""
        return any(node._adapting_steps() for node in self.nodes())

    @property
    def adapts_throughout(self) -> bool:
        """Whether the pipeline adapts and, if it is an ensemble, every member does."""
        if self.pipeline.is_ensemble:
            return all(member.adapts_throughout for member in self.branches)
        return self.adapts

    @property
    def is_calibrated(self) -> bool:
        """Whether any step has a reference of a person."""
        return any(node._referenced_steps() for node in self.nodes())

    @property
    def knows_the_person(self) -> bool:
        """Whether every adapting step has a reference, so that a single trial can be labelled."""
        return all(node._adapting_steps() <= node._referenced_steps() for node in self.nodes())

    @property
    def expects_scale(self) -> bool:
        """Whether signals must have a known amplitude, as no new reference will rescale them."""
        return not self.adapts_throughout or self.is_calibrated

    @property
    def session(self) -> str | None:
        """The session that the references hold for, as in `Adaptation`."""
        return None if self.adaptation is None else self.adaptation.session

    @property
    def usual_session(self) -> int | str:
        """The session to assume for trials that name none: one that the references hold for."""
        return 1 if self.session in (None, EVERY_SESSION) else str(self.session)

    @property
    def batch_keys(self) -> list[str]:
        """The keys of all `batch_steps`, by which `with_batch_steps` marks them in another fit."""
        keys = []
        for node in self.nodes():
            keys += [node.pipeline.keys[index + 1] for index in node.batch_steps]
        return keys

    def whole_run_steps(self) -> list[str]:
        """Return the names of the recording steps that a probe has found to look at a whole run."""
        steps = []
        for node in self.nodes():
            steps += [node.pipeline.steps[index] for index in node.batch_steps]
        return sorted({step.name for step in steps if step.scope == "recording"})

    def with_batch_steps(self, keys: Collection[str]) -> "FittedPipeline":
        """Mark the steps with these keys as `batch_steps`, in every branch."""
        marked = frozenset(i for i, key in enumerate(self.pipeline.keys[1:]) if key in keys)
        branches = tuple(branch.with_batch_steps(keys) for branch in self.branches)
        return replace(self, batch_steps=marked, branches=branches)

    def with_adaptation(
        self, adaptation_of: Callable[["FittedPipeline"], Adaptation | None]
    ) -> "FittedPipeline":
        """Give this pipeline and each branch the adaptation that a function makes for it."""
        branches = tuple(branch.with_adaptation(adaptation_of) for branch in self.branches)
        return replace(self, adaptation=adaptation_of(self), branches=branches)

    def frozen(self) -> "FittedPipeline":
        """Return a copy that applies its references as they are, so that no trial moves them."""
        return self.with_adaptation(
            lambda node: node.adaptation and replace(node.adaptation, is_frozen=True)
        )

    def for_stream(self, session: str, earlier: "FittedPipeline | None" = None) -> "FittedPipeline":
        """Return a copy for one session of a stream, whose windows will join the references.

        ``earlier`` is such a copy after the same person's previous session. Its references carry
        on, but steps that adapt by session start again.
        """
        start = self.adaptation or Adaptation()
        running = start if earlier is None else earlier.adaptation
        assert running is not None
        references = dict(running.references)
        for index, step in enumerate(self.pipeline.steps):
            serves_all_sessions = start.session is None and index in start.references
            if step.scope != "session" or serves_all_sessions:
                continue
            references.pop(index, None)
            if index in start.references and start.holds_in(session):
                references[index] = start.references[index]
        branches = tuple(
            branch.for_stream(session, earlier and earlier.branches[number])
            for number, branch in enumerate(self.branches)
        )
        adaptation = Adaptation(references, most_trials=MOST_STREAMED_TRIALS)
        return replace(self, adaptation=adaptation, branches=branches)

    def _adapting_steps(self) -> set[int]:
        return set(filter(self.adapts_at, range(len(self.pipeline.steps))))

    def _referenced_steps(self) -> set[int]:
        return set() if self.adaptation is None else set(self.adaptation.references)
