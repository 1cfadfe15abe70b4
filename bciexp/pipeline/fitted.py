"""`FittedPipeline`: a pipeline with its fitted estimators and its calibration to a person.

It is immutable: methods that change it return a copy. Some steps, such as alignment, *adapt* to a
person without labels. What such a step learns, such as a mean covariance, is its *reference*.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple

from bciexp.pipeline.adaptation import EVERY_SESSION, Adaptation
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline, by_short_name

MOST_STREAMED_TRIALS = 500
"""The most trials that a reference may store in a stream, if it stores whole trials."""


class StepAt(NamedTuple):
    """A step's place in a fitted tree. Its output goes to the classifier of ``member``."""

    node: "FittedPipeline"
    position: int
    member: "FittedPipeline"

    @property
    def recipe(self) -> Recipe:
        return self.node.pipeline.steps[self.position]


@dataclass(frozen=True, eq=False)
class FittedPipeline:
    """The fitted pipeline of a fold, a saved model or a stream. Steps are identified by index.

    Attributes
    ----------
    estimators : the estimator of each fitted step
    branches : the fitted branches of a feature union, or the fitted members of an ensemble
    adaptation : one person's references; None if the pipeline is not calibrated
    batch_steps : the indices of steps whose output for a trial depends on the other trials of the
        batch, although they do not declare so. A test at run time finds them in a user's code.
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
    has_drawn: bool = False  # whether a user's step drew from a global random generator in its fit
    trained: tuple[str, ...] = ()
    key: str = ""
    fit_s: float = 0.0
    n_train: int = 0

    def nodes(self) -> Iterator["FittedPipeline"]:
        """Yield this pipeline, and its branches at any depth."""
        yield self
        for branch in self.branches:
            yield from branch.nodes()

    def named_steps(self, member: "FittedPipeline | None" = None) -> dict[str, StepAt]:
        """Name every step, in the order in which they run. ``member`` is for a union's branch.

        The steps of a member or a branch have its name in front, as in ``ts.ridge`` and
        ``branch_1.csp``. A name that recurs gets a number, as in ``scaler_2``.
        """
        pipeline, member = self.pipeline, member or self
        if pipeline.is_ensemble:
            prefixes = list(by_short_name(pipeline.name, pipeline.branches))
        else:
            prefixes = [f"branch_{number + 1}" for number in range(len(self.branches))]
        steps: dict[str, StepAt] = {}
        for prefix, branch in zip(prefixes, self.branches, strict=True):
            inner = branch.named_steps(None if pipeline.is_ensemble else member)
            steps |= {f"{prefix}.{name}": at for name, at in inner.items()}
        names = [step.name for step in pipeline.steps]
        for index, name in enumerate(names):
            count = names[: index + 1].count(name)
            steps[name if count == 1 else f"{name}_{count}"] = StepAt(self, index, member)
        return steps

    def adapts_at(self, index: int) -> bool:
        """Tell whether a step adapts: it declares so, or it is a fitted step in `batch_steps`."""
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
        """Whether any step has a person's reference."""
        return any(node._steps_with_references() for node in self.nodes())

    @property
    def knows_the_person(self) -> bool:
        """Whether every adapting step has a reference, so that a single trial can be labelled."""
        return all(node._adapting_steps() <= node._steps_with_references() for node in self.nodes())

    @property
    def expects_scale(self) -> bool:
        """Whether input must have the amplitude of the training or calibration trials.

        An uncalibrated pipeline that `adapts_throughout` is exempt: new references normalise it.
        """
        return not self.adapts_throughout or self.is_calibrated

    @property
    def session(self) -> str | None:
        """The session that the references are valid for; None or `EVERY_SESSION` for all."""
        return None if self.adaptation is None else self.adaptation.session

    @property
    def usual_session(self) -> int | str:
        """The session to assume if the input names none: that of the references, or else 1."""
        return 1 if self.session in (None, EVERY_SESSION) else str(self.session)

    @property
    def batch_keys(self) -> list[str]:
        """The hashes of all `batch_steps`, to pass to `with_batch_steps` of another fit."""
        # keys[0] is the hash of the input, and keys[i + 1] of step i.
        return [node.pipeline.keys[i + 1] for node in self.nodes() for i in node.batch_steps]

    def whole_run_steps(self) -> list[str]:
        """Name the `batch_steps` that work on continuous signals, and so depend on a whole run."""
        steps = [node.pipeline.steps[i] for node in self.nodes() for i in node.batch_steps]
        return sorted({step.name for step in steps if step.scope == "recording"})

    def with_batch_steps(self, keys: Collection[str]) -> "FittedPipeline":
        """Return a copy whose `batch_steps`, in every branch, are the steps with these hashes."""
        indices = frozenset(i for i, key in enumerate(self.pipeline.keys[1:]) if key in keys)
        branches = tuple(branch.with_batch_steps(keys) for branch in self.branches)
        return replace(self, batch_steps=indices, branches=branches)

    def with_adaptation(
        self, adaptation_of: Callable[["FittedPipeline"], Adaptation | None]
    ) -> "FittedPipeline":
        """Give this pipeline and each branch the adaptation that a function makes for it."""
        branches = tuple(branch.with_adaptation(adaptation_of) for branch in self.branches)
        return replace(self, adaptation=adaptation_of(self), branches=branches)

    def frozen(self) -> "FittedPipeline":
        """Return a copy whose references are not updated by new trials."""
        return self.with_adaptation(
            lambda node: node.adaptation and replace(node.adaptation, is_frozen=True)
        )

    def for_stream(self, session: str, earlier: "FittedPipeline | None" = None) -> "FittedPipeline":
        """Return a copy for one session of a stream, whose windows will update the references.

        ``earlier`` is the copy that decoded the same person's previous session. Its references are
        carried over. A per-session step instead restarts, from any calibration for this session.
        """
        calibrated = self.adaptation or Adaptation()
        carried_over = calibrated if earlier is None else earlier.adaptation
        assert carried_over is not None
        references = dict(carried_over.references)
        for index, step in enumerate(self.pipeline.steps):
            if step.scope != "session":
                continue
            has_calibration = index in calibrated.references
            if has_calibration and calibrated.session is None:
                continue  # the calibration pooled the sessions, so this reference carries over too
            references.pop(index, None)
            if has_calibration and calibrated.holds_in(session):
                references[index] = calibrated.references[index]
        branches = tuple(
            branch.for_stream(session, earlier and earlier.branches[number])
            for number, branch in enumerate(self.branches)
        )
        adaptation = Adaptation(references, most_trials=MOST_STREAMED_TRIALS)
        return replace(self, adaptation=adaptation, branches=branches)

    def _adapting_steps(self) -> set[int]:
        return set(filter(self.adapts_at, range(len(self.pipeline.steps))))

    def _steps_with_references(self) -> set[int]:
        return set() if self.adaptation is None else set(self.adaptation.references)
