"""The end of a pipeline: labels and class scores, from a classifier or from a vote."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np
from scipy.special import softmax

from bciexp.dsp import Array
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.block import NOTHING_FOUND, Block, Findings, all_channels, all_findings
from bciexp.pipeline.calls import Batch, Call
from bciexp.pipeline.mirroring import mirrored_back
from bciexp.pipeline.personal import PersonalClassifier


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a fitted pipeline says of some trials.

    Attributes
    ----------
    predicted : (n_trials,), positions in the experiment's classes
    scores : (n_trials, n_classes), probabilities or decision values; NaN where there are none
    channels : the channels that reached the last step
    n_train : the training trials that no step rejected
    """

    predicted: Array
    scores: Array
    has_probabilities: bool
    fit_s: float
    predict_s: float
    channels: tuple[str, ...]
    n_train: int
    findings: Findings = NOTHING_FOUND

    @property
    def has_scores(self) -> bool:
        return not np.isnan(self.scores).all()

    def scores_or_votes(self) -> Array:
        """(n_trials, n_classes). A classifier without scores gives 1 to the class that it names."""
        return self.scores if self.has_scores else np.eye(self.scores.shape[1])[self.predicted]


@dataclass(frozen=True, eq=False)
class ClassifierCall(Call):
    """The last step. Calling it gives (n_rows, 2 n_classes): one-hot labels, then class scores.

    Attributes
    ----------
    trained : the classes that it was fitted on, sorted
    with_scores : False spares the scores, as a decoder in use would
    scoring_s : how long each call has spent on scores, which is no part of a label's time
    """

    classes: tuple[str, ...]
    trained: tuple[str, ...]
    with_scores: bool
    scoring_s: list[float]

    def __call__(self, batch: Batch) -> Array:
        if self.recipe.adapts:  # once, for the labels and the scores
            adapted = self.estimator._for_batch(batch.data, batch.n_segments)
            return replace(self, estimator=adapted)._output(batch)
        return self._output(batch)

    def _output(self, batch: Batch) -> Array:
        known = None
        if self.recipe.is_ours and self.recipe.is_a(PersonalClassifier):  # one pass gives both
            known = np.asarray(self.invoke("predict_proba", batch))
        labels = self._labels(batch) if known is None else self.estimator.classes_[known.argmax(1)]
        matches = labels.astype(str).reshape(-1, 1) == np.asarray(self.classes)
        if labels.shape != batch.data.shape[:1] or not matches.any(axis=1).all():
            example = labels.flat[matches.any(axis=1).argmin()]
            raise ValueError(
                f"{self.recipe.name} must predict one of the labels {list(self.classes)} for each "
                f"of {len(batch.data)} trials, but gave {labels.size} values like {example}"
            )
        start, scores = perf_counter(), np.full(matches.shape, np.nan)
        if self.with_scores and (method := self.scoring_method()):
            known = np.asarray(self.invoke(method, batch)) if known is None else known
            known = np.stack([-known, known], axis=1) if known.ndim == 1 else known
            scores[:, [self.classes.index(name) for name in self._score_order()]] = known
        self.scoring_s.append(perf_counter() - start)
        return np.hstack([matches, scores])

    def scoring_method(self) -> str | None:
        methods = "predict_proba", "decision_function"
        return next((name for name in methods if hasattr(self.estimator, name)), None)

    def _labels(self, batch: Batch) -> Array:
        if not self.recipe.labels_singly:
            return np.asarray(self.invoke("predict", batch))
        rows = map(batch._replace(n_segments=1).trial, range(len(batch.data)))
        return np.concatenate([self.invoke("predict", row) for row in rows])

    def _score_order(self) -> Sequence[str]:
        """Some classifiers number the sorted classes from 0, where others name them."""
        own = list(map(str, getattr(self.estimator, "classes_", self.trained)))
        is_numbered = own == list(map(str, range(len(self.trained))))
        return self.trained if is_numbered and set(own) != set(self.trained) else own


def labels_and_scores(output: Array, block: Block, trained: Sequence[str]) -> tuple[Array, Array]:
    """From a `ClassifierCall`'s output, each trial's class (n_trials,) and scores.

    The scores (n_trials, n_classes) of a trial with several segments are their mean.
    """
    both = mirrored_back(output.reshape(len(output), 2, -1), block, trained)
    votes, scores = block.by_trial(both).swapaxes(0, 1)
    if block.n_segments > 1 and not np.isnan(scores).all():
        votes = np.nan_to_num(scores, nan=-np.inf)
    return votes.argmax(axis=1), np.ascontiguousarray(scores)


def vote(names: Sequence[str], members: Sequence[Prediction], recorded: Layout) -> Prediction:
    """The mean of the members' probabilities. It costs what they cost together."""
    shares = []
    for name, member in zip(names, members, strict=True):
        scores = member.scores_or_votes()
        if np.isnan(scores).all(axis=1).any():
            raise ValueError(f"{name} gives some trials no class scores, so it cannot vote")
        if member.has_scores and not member.has_probabilities:
            known = ~np.isnan(scores)
            scores = np.where(known, softmax(np.where(known, scores, -np.inf), axis=1), np.nan)
        shares.append(scores)
    mean = np.mean(shares, axis=0)
    return Prediction(
        predicted=np.nan_to_num(mean, nan=-np.inf).argmax(axis=1),
        scores=mean,
        has_probabilities=True,
        fit_s=sum(member.fit_s for member in members),
        predict_s=sum(member.predict_s for member in members),
        channels=all_channels(recorded, (member.channels for member in members)),
        n_train=max(member.n_train for member in members),
        findings=all_findings(member.findings for member in members),
    )


def stacking_features(member: Prediction, columns: Sequence[int]) -> Array:
    """Its scores for the trained classes, (n_trials, n_classes); of two, only the second's.

    A class that an inner fold did not train on scores 0.
    """
    own = member.scores_or_votes()[:, columns[1:] if len(columns) == 2 else columns]
    return np.nan_to_num(own)
