"""The one place where an estimator meets data. Only the methods that fit hand out labels."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import issparse
from sklearn import config_context

from bciexp.dsp import Array
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.block import Block, segment_rows
from bciexp.pipeline.library import as_epochs, quietly, takes_epochs
from bciexp.pipeline.mirroring import segment_labels
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.rows import Training


class Batch(NamedTuple):
    """What a step is called with.

    Attributes
    ----------
    data : (n_rows, ...), with ``n_segments`` consecutive rows for each trial
    facts : those that the step asks for, each (n_rows,)
    """

    data: Array
    facts: Mapping[str, Array]
    n_segments: int = 1

    @classmethod
    def of(cls, block: Block, recipe: Recipe) -> Self:
        count = block.n_segments
        facts = {name: block.rows.fact(name).repeat(count) for name in recipe.facts - {"groups"}}
        return cls(block.data, facts, count)

    @property
    def n_trials(self) -> int:
        return len(self.data) // self.n_segments

    def trial(self, index: int) -> "Batch":
        own = slice(index * self.n_segments, (index + 1) * self.n_segments)
        facts = {name: values[own] for name, values in self.facts.items()}
        return Batch(self.data[own], facts, self.n_segments)

    def followed_by(self, other: "Batch") -> "Batch":
        facts = {name: np.concatenate([own, other.facts[name]]) for name, own in self.facts.items()}
        return Batch(np.concatenate([self.data, other.data]), facts, self.n_segments)

    def part_of(self, output: Array, index: int) -> Array:
        """Of a step's output (n_trials * n, ...) for this batch, one trial's rows (n, ...)."""
        count = len(output) // self.n_trials
        return output[index * count : (index + 1) * count]


@dataclass(frozen=True, eq=False)
class Call:
    """A step's estimator, for data of one layout. Calling it transforms a batch."""

    recipe: Recipe
    estimator: Any
    layout: Layout

    def __call__(self, batch: Batch) -> Array:
        return self._checked(self.invoke("transform", batch), batch)

    def fit(self, block: Block, training: Training) -> None:
        self.invoke("fit", *self._for_training(block, training))

    def fit_transform(self, block: Block, training: Training) -> Array:
        """The training trials after the step: (n_trials * n_segments, ...)."""
        batch, labels = self._for_training(block, training)
        # scikit-learn's own fit_transform passes nothing on to transform.
        if hasattr(self.estimator, "fit_transform") and "transform" not in self.recipe.requests:
            output = self._checked(self.invoke("fit_transform", batch, labels), batch)
        else:
            self.invoke("fit", batch, labels)
            output = self(batch)
        return output[: len(output) * len(block.data) // len(batch.data)]

    def invoke(self, method: str, batch: Batch, labels: Array | None = None) -> Any:
        """Call a method with the batch, with ``labels`` (n_rows,) and with what it asks for."""
        asked = self.recipe.requests.get("fit" if method == "fit_transform" else method, {})
        keywords: dict[str, Any] = {name: batch.facts[fact].copy() for name, fact in asked.items()}
        if labels is not None and self.recipe.is_step and self.recipe.source.takes_groups:
            keywords.setdefault("groups", batch.facts.get("groups"))
        data: Any = self.own_copy(batch.data)
        if takes_epochs(self.estimator):
            data = as_epochs(data, self.layout, labels)
        arguments: Sequence[Any] = [data] if labels is None else [data, self.own_copy(labels)]
        with self._routing(), quietly(self.recipe.name):
            return getattr(self.estimator, method)(*arguments, **keywords)

    def own_copy(self, values: Array) -> Array:
        """Other folds share this array (n_rows, ...), and a user's estimator may work in place."""
        return values if self.recipe.is_ours else values.copy()

    def copy(self) -> Self:
        """With an estimator that a probe may change, where it can be copied."""
        try:
            return replace(self, estimator=deepcopy(self.estimator))
        except Exception:  # it holds a lock, say
            return self

    def _for_training(self, block: Block, training: Training) -> tuple[Batch, Array]:
        batch, count, groups = Batch.of(block, self.recipe), block.n_segments, training.groups
        # Where nothing else groups them, the segments of one trial belong together.
        if count > 1 and (groups is None or np.ptp(groups) == 0):
            groups = block.rows.index
        if groups is None and "groups" in self.recipe.facts:
            groups = block.rows.index
        if groups is not None:
            batch = batch._replace(facts={**batch.facts, "groups": groups.repeat(count)})
        labels = segment_labels(block, training.labels, training.classes)
        if training.weights is None:
            return batch, labels
        # Not every estimator takes weights, but all take copies. They follow the trials themselves.
        once = np.arange(len(labels))
        copies = segment_rows(np.arange(len(block.rows)).repeat(training.weights - 1), count)
        shown = np.concatenate([once, copies])
        facts = {name: values[shown] for name, values in batch.facts.items()}
        return Batch(batch.data[shown], facts, count), labels[shown]

    def _routing(self) -> AbstractContextManager[object]:
        if not self.recipe.requests:
            return nullcontext()
        context: AbstractContextManager[object] = config_context(enable_metadata_routing=True)
        return context

    def _checked(self, output: Any, batch: Batch) -> Array:
        if hasattr(output, "get_channel_types"):
            output = output.get_data()
        data = np.asarray(output.toarray() if issparse(output) else output)
        count = len(batch.data)
        may_multiply = self.recipe.is_step and self.recipe.source.multiplies
        is_multiple = may_multiply and data.ndim and len(data) and len(data) % count == 0
        if data.shape[:1] != (count,) and not is_multiple:
            raise ValueError(
                f"{type(self.estimator).__name__} turned {count} trials into an array of shape "
                f"{data.shape}. A step must return one row per trial"
            )
        return data
