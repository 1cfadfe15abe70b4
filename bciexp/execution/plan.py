"""Dividing a pipeline into the parts that can be shared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

from bciexp.hashing import digest
from bciexp.steps.covariance import Covariance
from bciexp.steps.pipeline import Pipeline
from bciexp.steps.recipe import Recipe

_PLAIN_COVARIANCE = Recipe("covariance", Covariance, {"estimator": "plain"})


@dataclass(frozen=True)
class Plan:
    """A pipeline's steps, by how often they run.

    Attributes
    ----------
    source : the band, the continuous steps and the window, which make trials from runs
    stored : trial steps whose result goes to the disk, once per subject
    per_trial : further trial steps, kept in memory
    per_side : label-free steps from the first subject-scope one, per subject and side of a split
    per_fold : everything from the first fitted step, without the classifier
    """

    source: Pipeline
    stored: tuple[Recipe, ...]
    per_trial: tuple[Recipe, ...]
    per_side: tuple[Recipe, ...]
    per_fold: tuple[Recipe, ...]

    @cached_property
    def stored_key(self) -> str:
        return chained(self.source.key, self.stored)

    @property
    def storable(self) -> bool:
        return self.source.built_in


def plan(pipeline: Pipeline) -> Plan:
    """Divide a pipeline, moving its covariance as far up as it can go."""
    source = Pipeline("", pipeline.steps[: pipeline.n_continuous], pipeline.band, pipeline.window)
    steps = list(pipeline.steps[pipeline.n_continuous : -1])
    if (first := _covariance_start(steps)) is not None:
        steps.insert(first, _PLAIN_COVARIANCE)
    stored = _leading(steps, lambda step: step.scope == "trial" and step.built_in)
    if _PLAIN_COVARIANCE in stored:
        stored = stored[: stored.index(_PLAIN_COVARIANCE) + 1]
    steps = steps[len(stored) :]
    per_trial = _leading(steps, lambda step: step.scope == "trial")
    steps = steps[len(per_trial) :]
    per_side = _leading(steps, lambda step: step.scope != "fitted")
    return Plan(source, stored, per_trial, per_side, tuple(steps[len(per_side) :]))


def chained(key: str, steps: Sequence[Recipe]) -> str:
    """The key of what ``key`` stands for, after some more steps."""
    for step in steps:
        key = digest(key, step.key)
    return key


def _covariance_start(steps: Sequence[Recipe]) -> int | None:
    """Where the steps that lead up to the first covariance stop needing the samples.

    Picking, referencing and aligning channels commute with the plain covariance. With that taken
    first, every channel subset and every estimator is made from one stored array.
    """
    index = next((i for i, step in enumerate(steps) if step.source is Covariance), None)
    while index and steps[index - 1].mixes_channels:
        index -= 1
    return index


def _leading(steps: Sequence[Recipe], test: Callable[[Recipe], bool]) -> tuple[Recipe, ...]:
    return tuple(takewhile(test, steps))
