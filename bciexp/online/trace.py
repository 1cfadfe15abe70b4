"""What a pipeline has said of a stream's windows, before any rule makes commands of it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from bciexp.dsp import Array
from bciexp.pipeline.prediction import Prediction

_LEAST_PROBABILITY = 1e-300  # so that its logarithm is a number


@dataclass(frozen=True, eq=False)
class Trace:
    """A row for each window, in the order of time. Times are seconds from the start of the run.

    Attributes
    ----------
    times : (n_windows,), their ends
    cues : (n_windows,), the markers that they follow, or else where a cue of theirs would stand
    ages : (n_windows,), as in `Window`
    predicted, scores : (n_windows,) and (n_windows, n_classes), as in `Prediction`
    logits : (n_windows, n_classes), from `logits_of`
    is_usable : (n_windows,), false where the signal had a wrong size, or a dead channel
    """

    times: Array
    cues: Array
    ages: Array
    predicted: Array
    scores: Array
    logits: Array
    is_usable: Array

    def __len__(self) -> int:
        return len(self.times)

    @classmethod
    def empty(cls, n_classes: int) -> Self:
        none, table = np.empty(0), np.empty((0, n_classes))
        return cls(none, none, none.astype(int), none.astype(int), table, table, none.astype(bool))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def only(self, rows: slice | Array) -> Self:
        """Some of its windows, by a slice or a mask (n_windows,)."""
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


def logits_of(prediction: Prediction) -> Array:
    """Evidence that can be added up, (n_windows, n_classes): log probabilities, or decision values.

    A class that was not trained has minus infinity.
    """
    scores = prediction.scores_or_votes()
    if prediction.has_probabilities and prediction.has_scores:
        scores = np.log(np.maximum(scores, _LEAST_PROBABILITY))
    return np.where(np.isnan(scores), -np.inf, scores)
