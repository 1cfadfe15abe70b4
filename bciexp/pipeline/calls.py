"""Calling a step's estimator: passing it data and metadata, and checking its output.

A `Call` wraps the estimator that a `Recipe` (a step's class and settings) has built. It passes a
`Batch` of trials, with the *facts* that the step requests: per-trial metadata such as the subject.
Only `Call.fit` and `Call.fit_transform` pass labels. A trial may occupy several array rows, its
*segments*, such as sliding windows.

The functions at the end determine the `Layout` (kind of data, channels, rate) of a step's output.
Built-in steps (``recipe.is_built_in``) declare it. For other steps it is inferred from the output.
"""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import dataclass, replace
from inspect import getfullargspec, unwrap
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import issparse
from sklearn import config_context

from bciexp.dsp import Array
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.block import Block, StepFinding, segment_rows
from bciexp.pipeline.library import as_epochs, full_name, in_packages, quietly, takes_epochs
from bciexp.pipeline.mirroring import segment_labels
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.rows import Training
from bciexp.pipeline.step import AdaptingStep, Reference, Step

_MOABB_RESAMPLER = "moabb.pipelines.features.Resampler_Epoch"
_MOST_TRIMMED = 0.01  # the fraction of a run that a step may trim without counting as resampling
_SYMMETRY_TOLERANCE = 1e-5  # relative to the largest entry of a matrix


class Batch(NamedTuple):
    """The trials that a step gets in one call.

    Attributes
    ----------
    data : (n_rows, ...), with ``n_segments`` consecutive rows for each trial
    facts : the metadata that the step asks for, such as the subject, each (n_rows,)
    """

    data: Array
    facts: Mapping[str, Array]
    n_segments: int = 1

    @classmethod
    def of(cls, block: Block, recipe: Recipe) -> Self:
        """Make a batch of a block's trials, with the facts that the step requests."""
        names = recipe.facts - {"groups"}  # only a fit gets groups, from `_labelled_batch`
        facts = {name: block.rows.fact(name).repeat(block.n_segments) for name in names}
        return cls(block.data, facts, block.n_segments)

    @property
    def n_trials(self) -> int:
        return len(self.data) // self.n_segments

    def select(self, rows: slice | Array) -> "Batch":
        """Return a batch of some array rows, chosen by a slice or by indices (n_rows,)."""
        facts = {name: values[rows] for name, values in self.facts.items()}
        return Batch(self.data[rows], facts, self.n_segments)

    def trial(self, index: int) -> "Batch":
        """Return a batch of one trial, with all its segments."""
        return self.select(slice(index * self.n_segments, (index + 1) * self.n_segments))

    def followed_by(self, other: "Batch") -> "Batch":
        facts = {name: np.concatenate([self.facts[name], other.facts[name]]) for name in self.facts}
        return Batch(np.concatenate([self.data, other.data]), facts, self.n_segments)

    def output_of_trial(self, output: Array, index: int) -> Array:
        """Slice one trial's rows (n, ...) out of a step's output (n_trials * n, ...)."""
        n_rows = len(output) // self.n_trials
        return output[index * n_rows : (index + 1) * n_rows]


@dataclass(frozen=True, eq=False)
class Call:
    """A step's estimator, ready for data of one layout. Calling it transforms a batch."""

    recipe: Recipe
    estimator: Any
    layout: Layout

    def __call__(self, batch: Batch) -> Array:
        return self._checked(self.invoke("transform", batch), batch)

    def one_by_one(self, batch: Batch) -> Array:
        """Return the output (n_rows, ...) from a separate call for each trial."""
        return np.concatenate([self(batch.trial(index)) for index in range(batch.n_trials)])

    def fit(self, block: Block, training: Training) -> None:
        batch, labels = self._labelled_batch(block, training)
        self.invoke("fit", batch, labels)

    def fit_transform(self, block: Block, training: Training) -> Array:
        """Fit the estimator, and return the transformed trials: (n_trials * n_segments, ...)."""
        batch, labels = self._labelled_batch(block, training)
        if self._can_fit_transform():
            output = self._checked(self.invoke("fit_transform", batch, labels), batch)
        else:
            self.invoke("fit", batch, labels)
            output = self(batch)
        # To weight trials, `_labelled_batch` appends copies of them. Drop the copies' output.
        n_without_copies = len(output) * len(block.data) // len(batch.data)
        return output[:n_without_copies]

    def makes_references(self, *, must_update: bool) -> bool:
        """Tell whether the estimator can summarise a person's trials in a *reference*.

        A reference, such as a mean covariance, is what a step adapts to a person with. With
        ``must_update``, the estimator must also be able to add trials to an existing reference.
        """
        cls = type(self.estimator)
        # A class with its own `transform` may do more than `apply` a `reference` to the trials.
        if getattr(cls, "transform", None) is not AdaptingStep.transform:
            return False
        if must_update:
            return cls.update is not AdaptingStep.update  # the class overrides it
        return True

    def update_reference(self, reference: Reference | None, batch: Batch) -> Reference:
        """Return the reference with the batch's trials added. None stands for no trials yet."""
        data = self._safe_copy(batch.data)
        if reference is None:
            return dict(self.estimator.reference(data))
        return dict(self.estimator.update(reference, data))

    def apply_reference(self, reference: Reference, batch: Batch) -> Array:
        """Return the output (n_rows, ...) when each trial is adapted by the reference alone."""
        return np.asarray(self.estimator.apply(self._safe_copy(batch.data), reference))

    def trim_reference(self, reference: Reference, n_rows: int) -> Reference:
        """Do nothing. `ClassifierCall`, whose references grow, keeps their last ``n_rows``."""
        return reference

    def copy(self) -> Self:
        """Return a call with a copy of the estimator, which may change as it is used."""
        try:
            return replace(self, estimator=deepcopy(self.estimator))
        except Exception:  # some estimators cannot be copied, such as one that holds a lock
            return self

    def invoke(self, method: str, batch: Batch, labels: Array | None = None) -> Any:
        """Call a method with the batch, any labels, and the metadata that the method asks for."""
        # scikit-learn's metadata routing, as {argument: fact}, such as {"groups": "groups"}
        requests = self.recipe.requests.get("fit" if method == "fit_transform" else method, {})
        keywords: dict[str, Any] = {
            argument: batch.facts[fact].copy() for argument, fact in requests.items()
        }
        data: Any = self._safe_copy(batch.data)
        if takes_epochs(self.estimator):
            data = as_epochs(data, self.layout, labels)
        arguments = [data]
        if labels is not None:
            arguments.append(self._safe_copy(labels))
            if self.recipe.takes_groups:
                keywords.setdefault("groups", batch.facts.get("groups"))
        routing = config_context(enable_metadata_routing=True) if self.recipe.requests else None
        with routing or nullcontext(), quietly(self.recipe.name):
            return getattr(self.estimator, method)(*arguments, **keywords)

    def _can_fit_transform(self) -> bool:
        """Tell whether ``fit_transform`` exists, and can pass on all the requested metadata."""
        # scikit-learn's own fit_transform passes no metadata on to transform.
        if not hasattr(self.estimator, "fit_transform") or "transform" in self.recipe.requests:
            return False
        if not self.recipe.takes_groups:
            return True
        arguments = getfullargspec(unwrap(self.estimator.fit_transform))
        return bool(arguments.varkw) or "groups" in arguments.args + arguments.kwonlyargs

    def _safe_copy(self, values: Array) -> Array:
        """Copy an array for third-party code, which might modify data that folds share."""
        return values if self.recipe.is_built_in else values.copy()

    def _labelled_batch(self, block: Block, training: Training) -> tuple[Batch, Array]:
        """Return the batch to fit on, with its groups, and a label for each of its rows."""
        batch = Batch.of(block, self.recipe)
        groups = self._groups(block, training)
        if groups is not None:
            batch = batch._replace(facts={**batch.facts, "groups": groups.repeat(block.n_segments)})
        labels = segment_labels(block, training.labels, training.classes)
        if training.weights is None:
            return batch, labels
        # Not every estimator takes sample weights, so a trial of weight w gets w - 1 extra copies.
        copied_trials = np.arange(len(block.rows)).repeat(training.weights - 1)
        copies = segment_rows(copied_trials, block.n_segments)
        with_copies = np.concatenate([np.arange(len(labels)), copies])
        return batch.select(with_copies), labels[with_copies]

    def _groups(self, block: Block, training: Training) -> Array | None:
        """Return each trial's cross-validation group, falling back on one group per trial."""
        groups = training.groups
        # A split inside the step must not separate the segments of one trial.
        if block.n_segments > 1 and (groups is None or np.ptp(groups) == 0):  # none, or only one
            return block.rows.index
        if groups is None and "groups" in self.recipe.facts:
            return block.rows.index
        return groups

    def _checked(self, output: Any, batch: Batch) -> Array:
        """Turn a transformer's output into an array, and check its number of rows."""
        if hasattr(output, "get_channel_types"):  # MNE's Epochs
            output = output.get_data()
        data = np.asarray(output.toarray() if issparse(output) else output)
        n_given = len(batch.data)
        n_returned = len(data) if data.ndim else 0
        # A step with `multiplies`, such as sliding windows, returns several rows for each trial.
        may_multiply = self.recipe.is_step_class and self.recipe.source.multiplies
        is_multiple = n_returned > 0 and n_returned % n_given == 0
        if n_returned != n_given and not (may_multiply and is_multiple):
            raise ValueError(
                f"{type(self.estimator).__name__} turned {n_given} trials into an array of shape "
                f"{data.shape}. A step must return one row per trial"
            )
        return data


def layout_after(call: Call, output: Array) -> Layout:
    """Return the layout of the output (n_rows, ...) of a step that works on epochs."""
    layout = _declared_layout(call)
    if call.recipe.is_built_in:
        return layout
    is_declared = (
        call.recipe.is_step_class
    )  # by a user's `Step`; a plain estimator declares nothing
    if is_declared and output.ndim == 4:  # such as a matrix for each band, which cannot be inferred
        return layout
    if output.ndim != 3:  # neither signals nor covariances
        return replace(layout, kind="features")
    if is_declared and layout.kind == "features":
        return layout

    # Signals or covariances. Keep a declared kind if the shape agrees with it, or else guess.
    layout = _with_channels_of(output, call, layout)
    expected_width = layout.n_samples if layout.kind == "signals" else output.shape[1]
    if not is_declared or output.shape[2] != expected_width:
        layout = replace(layout, kind="covariances" if _is_symmetric(output[0]) else "signals")
    return replace(layout, n_samples=output.shape[2]) if layout.kind == "signals" else layout


def run_layout_after(call: Call, run: Array, output: Array) -> tuple[Layout, list[StepFinding]]:
    """Return the layout after a step on a continuous run, and a warning if its rate was guessed.

    ``run`` and ``output`` are (n_trials or 1, n_channels, n_samples), before and after the step.
    """
    layout = _declared_layout(call)
    if call.recipe.is_built_in:
        return layout, []
    name = call.recipe.name
    if output.ndim != 3:
        raise ValueError(f"{name} works on recordings, so it must return channels by samples")
    layout = _with_channels_of(output, call, layout)
    n_before, n_after = run.shape[-1], output.shape[-1]
    n_expected = n_before * layout.sfreq / call.layout.sfreq
    if abs(n_after - n_expected) <= 1 + _MOST_TRIMMED * n_expected:  # 1 sample for rounding
        return layout, []
    # The length has changed unexpectedly. Accept that only as resampling by an integer factor.
    if n_after > n_before:
        ratio: float = round(n_after / n_before)  # 2, 3, ...
    else:
        ratio = 1 / round(n_before / max(n_after, 1))  # 1/2, 1/3, ...
    is_integer_factor = abs(n_after - n_before * ratio) <= max(ratio, 1)
    declares_new_rate = layout.sfreq != call.layout.sfreq
    if declares_new_rate or not is_integer_factor:
        raise ValueError(
            f"{name} turned a run of {n_before} samples into {n_after}, so its cues cannot be "
            "placed. If it resamples, give the new sfreq in the layout_after of a Step"
        )
    sfreq = layout.sfreq * ratio
    text = f"{name} changes the length of a run, so it is taken to resample it to {sfreq:g} Hz"
    return replace(layout, sfreq=sfreq), [StepFinding("assumed_rate", text)]


def rate_findings(call: Call, after: Layout, later_steps: Sequence[Recipe]) -> list[StepFinding]:
    """Warn if a step changes the trials' length unannounced, and a later step needs their rate.

    A shorter trial may have been cropped or resampled, and only the step can tell which.
    """
    if after.kind != "signals" or call.layout.kind != "signals":
        return []
    declared = _declared_layout(call)
    if after.n_samples == declared.n_samples or declared.sfreq != call.layout.sfreq:
        return []
    for step in later_steps:
        if step.gets_from_bciexp("sfreq") or step.gets_from_bciexp(
            "fs"
        ):  # bciexp passes it the sampling rate
            text = (
                f"{call.recipe.name} turns {call.layout.n_samples} samples into {after.n_samples}, "
                f"and {step.name} still takes them to be at {after.sfreq:g} Hz. If it resamples, "
                "give the new sfreq in the layout_after of a Step"
            )
            return [StepFinding("assumed_rate", text)]
    return []


def _declared_layout(call: Call) -> Layout:
    if isinstance(call.estimator, Step):
        return call.estimator.layout_after(call.layout)
    if full_name(call.estimator) == _MOABB_RESAMPLER:
        return replace(call.layout, sfreq=call.estimator.sfreq)
    return call.layout


def _with_channels_of(output: Array, call: Call, layout: Layout) -> Layout:
    """Adjust the layout to the number of channels in the output.

    The new channels, named as components, are either mixtures of the electrodes in ``made_of``, or
    an unknown selection of electrodes, with an empty ``made_of``.
    """
    n_channels = output.shape[1]
    if n_channels == len(layout.channels):
        return layout
    name = full_name(call.estimator)
    is_spatial_filter = in_packages(name) and not name.startswith("pyriemann.channelselection.")
    components = layout.with_components(n_channels)
    are_mixtures = is_spatial_filter or layout.made_of or n_channels > len(layout.channels)
    return components if are_mixtures else replace(components, made_of=())


def _is_symmetric(matrix: Array) -> bool:
    if matrix.shape != matrix.T.shape:
        return False
    return bool(np.abs(matrix - matrix.T).max() <= _SYMMETRY_TOLERANCE * np.abs(matrix).max())
