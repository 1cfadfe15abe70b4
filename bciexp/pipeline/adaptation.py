"""The contract of adapting steps, for any step that looks at a person's trials together."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from bciexp.dsp import Array
from bciexp.pipeline.calls import Batch, Call
from bciexp.pipeline.personal import PersonalClassifier
from bciexp.pipeline.step import AdaptingStep, Reference

FEWEST_TRIALS = 4
"""Adapting steps refuse smaller batches. One trial would align to the identity."""
FEW_TRIALS = 20
"""Below this, their references are noisy."""

_TRIALS = "calibration_trials"


class Adapter(Protocol):
    """`AdaptingStep`'s three methods, on batches."""

    def reference(self, batch: Batch) -> Reference: ...

    def apply(self, batch: Batch, reference: Reference) -> Array:
        """The step's output (n_rows, ...)."""

    def update(self, reference: Reference, batch: Batch) -> Reference: ...

    def advance(self, batch: Batch, reference: Reference | None) -> tuple[Array, Reference]:
        """Add trials to the reference. Returns their output (n_rows, ...) and the new reference."""

    def recent(self, reference: Reference, n_rows: int) -> Reference:
        """If the reference is made of rows, only the last ``n_rows`` of them."""


def adapter_of(call: Call, reference: Reference | None = None, *, grows: bool = False) -> Adapter:
    """An adapter that uses the step's own methods if it can, and else one that suits any step.

    A subclass with a ``transform`` of its own has left the contract that it inherits.
    ``grows`` is whether later trials will be added to the reference.
    """
    if call.recipe.adapts and isinstance(call.estimator, PersonalClassifier):
        return _OfClassifier(call)
    if reference is not None:
        return _ByTrials(call) if _TRIALS in reference else _ByContract(call)
    keeps_contract = getattr(type(call.estimator), "transform", None) is AdaptingStep.transform
    suffices = keeps_contract and (not grows or call.estimator._can_update())
    return _ByContract(call) if suffices else _ByTrials(call)


class _ByContract:
    """Through the methods of an `AdaptingStep`."""

    def __init__(self, call: Call) -> None:
        self._step, self._copy = call.estimator, call.own_copy

    def reference(self, batch: Batch) -> Reference:
        return dict(self._step.reference(self._copy(batch.data)))

    def apply(self, batch: Batch, reference: Reference) -> Array:
        return np.asarray(self._step.apply(self._copy(batch.data), reference))

    def update(self, reference: Reference, batch: Batch) -> Reference:
        return dict(self._step.update(reference, self._copy(batch.data)))

    def advance(self, batch: Batch, reference: Reference | None) -> tuple[Array, Reference]:
        reference = self.reference(batch) if reference is None else self.update(reference, batch)
        return self.apply(batch, reference), reference

    def recent(self, reference: Reference, n_rows: int) -> Reference:
        return reference


class _OfClassifier(_ByContract):
    """Through the methods of a `PersonalClassifier`."""

    def __init__(self, call: Call) -> None:
        super().__init__(call)
        self._call = call

    def reference(self, batch: Batch) -> Reference:
        return dict(self._step._updated(None, batch.data, batch.n_segments))

    def apply(self, batch: Batch, reference: Reference) -> Array:
        return replace(self._call, estimator=self._step._adapted(reference))(batch)

    def update(self, reference: Reference, batch: Batch) -> Reference:
        return dict(self._step._updated(reference, batch.data, batch.n_segments))

    def recent(self, reference: Reference, n_rows: int) -> Reference:
        return dict(self._step._recent(reference, n_rows))


class _ByTrials:
    """The reference is the trials themselves. Each new trial is transformed among them."""

    def __init__(self, call: Call) -> None:
        self._call = call

    def reference(self, batch: Batch) -> Reference:
        return {_TRIALS: batch.data, **batch.facts}

    def apply(self, batch: Batch, reference: Reference) -> Array:
        known, outputs = self._batch(reference, batch), []
        rows = known.data.reshape(known.n_trials, -1)
        for trial in map(batch.trial, range(batch.n_trials)):
            # A calibration trial must not count twice, so that it gets what its batch would get.
            gaps = np.abs(rows - trial.data.ravel()).max(axis=1)
            is_known = gaps.min() <= 1e-9 * np.abs(trial.data).max()
            among = known if is_known else known.followed_by(trial)
            index = int(gaps.argmin()) if is_known else known.n_trials
            outputs.append(among.part_of(self._call.copy()(among), index))
        return np.concatenate(outputs)

    def update(self, reference: Reference, batch: Batch) -> Reference:
        return self.reference(self._batch(reference, batch).followed_by(batch))

    def advance(self, batch: Batch, reference: Reference | None) -> tuple[Array, Reference]:
        reference = self.reference(batch) if reference is None else self.update(reference, batch)
        known = self._batch(reference, batch)
        output = self._call.copy()(known)
        return output[-(len(output) // known.n_trials * batch.n_trials) :], reference

    def recent(self, reference: Reference, n_rows: int) -> Reference:
        return {name: values[-n_rows:] for name, values in reference.items()}

    def _batch(self, reference: Reference, like: Batch) -> Batch:
        facts = {name: reference[name] for name in like.facts}
        return Batch(reference[_TRIALS], facts, like.n_segments)
