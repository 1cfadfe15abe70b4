"""A pipeline with all that fitting and calibration have added to it."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from bciexp.pipeline.rows import Rows
from bciexp.pipeline.step import Reference
from bciexp.pipeline.tree import Pipeline

EVERY_SESSION = "*"


@dataclass(frozen=True, eq=False)
class FittedPipeline:
    """What a fold scores and a model saves. Steps are named by their position in the pipeline.

    Attributes
    ----------
    estimators : those of the fitted steps
    references : for adapting steps, what to use in place of the batch's own
    session : if the references are only a start, to which test trials are added, the session that
        they hold for in a step that adapts by session. It may be `EVERY_SESSION`.
    batch_steps : those that a probe has found to look at the other trials of a batch
    trained : the classes of the training trials, sorted
    key : identifies the training, within one experiment
    """

    pipeline: Pipeline
    _: KW_ONLY
    estimators: Mapping[int, Any] = field(default_factory=dict)
    branches: tuple["FittedPipeline", ...] = ()
    references: dict[int, Reference] = field(default_factory=dict)
    session: str | None = None
    batch_steps: frozenset[int] = frozenset()
    trained: tuple[str, ...] = ()
    key: str = ""
    fit_s: float = 0.0
    n_train: int = 0

    def nodes(self) -> Iterator["FittedPipeline"]:
        yield self
        for branch in self.branches:
            yield from branch.nodes()

    def adapts_at(self, index: int) -> bool:
        """Whether calibration gives this step a reference."""
        step = self.pipeline.steps[index]
        return step.adapts or (index in self.batch_steps and step.scope == "fitted")

    @property
    def adapts(self) -> bool:
        return any(
            node.adapts_at(index)
            for node in self.nodes()
            for index in range(len(node.pipeline.steps))
        )

    @property
    def adapts_throughout(self) -> bool:
        """As `adapts`, but of an ensemble every member must."""
        if self.pipeline.is_ensemble:
            return all(member.adapts_throughout for member in self.branches)
        return self.adapts

    def whole_run_steps(self) -> list[str]:
        """The names of the recording steps that a probe has found to look at all of a run."""
        found = (node.pipeline.steps[index] for node in self.nodes() for index in node.batch_steps)
        return sorted({step.name for step in found if step.scope == "recording"})

    @property
    def is_calibrated(self) -> bool:
        return any(node.references for node in self.nodes())

    @property
    def knows_the_person(self) -> bool:
        """Whether every step that adapts has a reference, so that a trial needs no others."""
        return all(
            index in node.references
            for node in self.nodes()
            for index in range(len(node.pipeline.steps))
            if node.adapts_at(index)
        )

    @property
    def expects_scale(self) -> bool:
        """Whether signals need the amplitude that it knows, as no new reference rescales them."""
        return not self.adapts_throughout or self.is_calibrated

    def reference_for(self, index: int, rows: Rows) -> Reference | None:
        """What a step knows of the person already, when it meets their trials of one session."""
        is_by_session = self.pipeline.steps[index].scope == "session"
        if is_by_session and not self._holds_in(str(rows.fact("session")[0])):
            return None
        return self.references.get(index)

    @property
    def usual_session(self) -> int | str:
        """The session of trials that name none: one that its references hold for."""
        return 1 if self.session in (None, EVERY_SESSION) else str(self.session)

    def _holds_in(self, session: str) -> bool:
        return self.session in (None, EVERY_SESSION, session)

    def uncalibrated(self, session: str | None = None) -> "FittedPipeline":
        branches = tuple(branch.uncalibrated(session) for branch in self.branches)
        return replace(self, references={}, session=session, branches=branches)

    def with_own_references(self) -> "FittedPipeline":
        """A copy for a stream, which adds its windows to them. See `enter_session`."""
        branches = tuple(branch.with_own_references() for branch in self.branches)
        return replace(self, references=dict(self.references), session=None, branches=branches)

    def enter_session(self, original: "FittedPipeline", session: str) -> None:
        """In such a copy, steps that adapt by session start as they would on its first trial."""
        for own, node in zip(self.nodes(), original.nodes(), strict=True):
            for index, step in enumerate(node.pipeline.steps):
                # A calibration without labels holds for all sessions.
                if step.scope != "session" or (node.session is None and index in node.references):
                    continue
                own.references.pop(index, None)
                if node._holds_in(session) and index in node.references:
                    own.references[index] = node.references[index]

    @property
    def batch_keys(self) -> list[str]:
        """What `with_batch_steps` takes to mark the same steps in another fit."""
        return [node.pipeline.keys[i + 1] for node in self.nodes() for i in node.batch_steps]

    def with_batch_steps(self, keys: Collection[str]) -> "FittedPipeline":
        """With the steps marked that a probe has found, by their keys."""
        own = frozenset(i for i, key in enumerate(self.pipeline.keys[1:]) if key in keys)
        branches = tuple(branch.with_batch_steps(keys) for branch in self.branches)
        return replace(self, batch_steps=own, branches=branches)
