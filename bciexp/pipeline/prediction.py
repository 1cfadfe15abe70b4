"""The end of a pipeline: labels and class scores, from a classifier or from an ensemble.

A trial may occupy several array rows, its *segments*, such as sliding windows or mirrored copies.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter

import numpy as np
from scipy.special import softmax

from bciexp.dsp import Array
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.block import HAS_DRAWN, Block, StepFinding, all_channels, merged_findings
from bciexp.pipeline.calls import Batch, Call
from bciexp.pipeline.mirroring import mirrored_back
from bciexp.pipeline.probes import uses_other_trials
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.step import PersonalClassifier, Reference
from bciexp.pipeline.tree import Pipeline

_LEAST_PROBABILITY = 1e-9  # so that a probability of 0 has a logarithm


@dataclass(frozen=True, eq=False)
class Prediction:
    """A fitted pipeline's labels and class scores for some trials.

    Attributes
    ----------
    predicted : (n_trials,), each trial's class, as an index into the experiment's classes
    scores : (n_trials, n_classes), probabilities or decision values; NaN where there are none
    fit_s, predict_s : the seconds taken to fit, and to predict these trials
    channels : the channels that reached the last step
    n_train : the number of training trials that no step rejected
    """

    predicted: Array
    scores: Array
    has_probabilities: bool
    fit_s: float
    predict_s: float
    channels: tuple[str, ...]
    n_train: int
    findings: tuple[StepFinding, ...] = ()

    @property
    def has_scores(self) -> bool:
        return not np.isnan(self.scores).all()

    @property
    def uses_other_trials(self) -> bool:
        """Whether a step's output for one test trial was found to depend on other test trials."""
        return uses_other_trials(self.findings)

    @property
    def has_drawn(self) -> bool:
        """Whether a user's step drew from a global random generator in its fit."""
        return any(finding.kind == HAS_DRAWN for finding in self.findings)

    @property
    def warnings(self) -> list[StepFinding]:
        """The findings that the user is told."""
        return [finding for finding in self.findings if finding.kind != HAS_DRAWN]

    def scores_or_votes(self) -> Array:
        """Return the scores (n_trials, n_classes), or one-hot predictions if there are none."""
        return self.scores if self.has_scores else np.eye(self.scores.shape[1])[self.predicted]

    def decision_values(self) -> Array:
        """Return `scores_or_votes`, with probabilities replaced by their logarithms."""
        scores = self.scores_or_votes()
        return np.log(np.maximum(scores, _LEAST_PROBABILITY)) if self.has_probabilities else scores


@dataclass(frozen=True, eq=False)
class ClassifierCall(Call):
    """A fitted classifier (``estimator``), wrapped so that it can be called on a batch of rows.

    Calling it gives an array (n_rows, 2 * n_classes): one-hot labels, and then class scores. With a
    single output array, the code that tests and adapts transformers works for classifiers too.

    An adapting classifier summarises a person's unlabelled trials in a `Reference`, a dict of
    arrays. The ``*_reference`` methods let the caller build up, apply and limit that summary.

    Attributes
    ----------
    classes : the experiment's classes, in the order of the columns
    trained : the classes that the classifier was fitted on, sorted
    with_scores : whether to compute the scores, or only the labels
    scoring_seconds : the time that each call spent on scores, to subtract from the prediction time
    """

    classes: tuple[str, ...]
    trained: tuple[str, ...]
    with_scores: bool
    scoring_seconds: list[float] = field(default_factory=list)

    def __call__(self, batch: Batch) -> Array:
        if not self.recipe.adapts:
            return self._output(batch)
        # Adapt once here, or predict and predict_proba would each adapt again.
        adapted = self.estimator.adapted_to_batch(batch.data, batch.n_segments)
        return replace(self, estimator=adapted)._output(batch)

    @property
    def gives_probabilities(self) -> bool:
        return self.with_scores and self._scoring_method() == "predict_proba"

    def makes_references(self, *, must_update: bool) -> bool:
        # A `PersonalClassifier` can always update its reference, so `must_update` changes nothing.
        return self.recipe.adapts and isinstance(self.estimator, PersonalClassifier)

    def update_reference(self, reference: Reference | None, batch: Batch) -> Reference:
        return dict(self.estimator.updated_reference(reference, batch.data, batch.n_segments))

    def apply_reference(self, reference: Reference, batch: Batch) -> Array:
        """Return the output (n_rows, 2 * n_classes) once the classifier has the reference."""
        return replace(self, estimator=self.estimator.with_reference(reference))._output(batch)

    def trim_reference(self, reference: Reference, n_rows: int) -> Reference:
        return dict(self.estimator.recent_reference(reference, n_rows))

    def labels_and_scores(self, output: Array, block: Block) -> tuple[Array, Array]:
        """Split the output for a block into each trial's class (n_trials,) and its scores.

        The scores (n_trials, n_classes) of a trial with several segments are their mean.
        """
        unstacked = output.reshape(len(output), 2, -1)  # (n_rows, labels or scores, n_classes)
        # In a left-right mirrored copy, "left" stands for the trial's "right". Swap those back.
        by_segment = mirrored_back(unstacked, block, self.trained)
        votes, scores = block.by_trial(by_segment).swapaxes(0, 1)  # votes: mean one-hot labels
        decides_by_scores = block.n_segments > 1 and not np.isnan(scores).all()
        evidence = np.nan_to_num(scores, nan=-np.inf) if decides_by_scores else votes
        return evidence.argmax(axis=1), np.ascontiguousarray(scores)

    def _output(self, batch: Batch) -> Array:
        probabilities = None
        # A built-in `PersonalClassifier` predicts its most probable class, so one call gives both.
        if self.recipe.is_built_in and self.recipe.is_a(PersonalClassifier):
            probabilities = np.asarray(self.invoke("predict_proba", batch))
            labels = self.estimator.classes_[probabilities.argmax(axis=1)]
        else:
            labels = self._labels(batch)
        one_hot = self._one_hot(labels, len(batch.data))
        start = perf_counter()
        scores = np.full(one_hot.shape, np.nan)
        method = self._scoring_method() if self.with_scores else None
        if method is not None:
            own_scores = self._scores(method, batch) if probabilities is None else probabilities
            columns = [self.classes.index(name) for name in self._classes_of_scores()]
            scores[:, columns] = own_scores  # a class that it was not fitted on stays NaN
        self.scoring_seconds.append(perf_counter() - start)
        return np.hstack([one_hot, scores])

    def _labels(self, batch: Batch) -> Array:
        # `predicts_one_by_one` marks the few estimators that can predict only one row at a time.
        if not self.recipe.predicts_one_by_one:
            return np.asarray(self.invoke("predict", batch))
        rows = (batch.select(slice(row, row + 1)) for row in range(len(batch.data)))
        return np.concatenate([self.invoke("predict", row) for row in rows])

    def _one_hot(self, labels: Array, n_rows: int) -> Array:
        """One-hot encode labels as (n_rows, n_classes). Raise if a label is not a known class."""
        one_hot = labels.astype(str).reshape(-1, 1) == np.asarray(self.classes)
        is_class = one_hot.any(axis=1)
        if labels.shape != (n_rows,) or not is_class.all():
            raise ValueError(
                f"{self.recipe.name} must predict one of the labels {list(self.classes)} for each "
                f"of {n_rows} trials, but gave {labels.size} values like "
                f"{labels.flat[is_class.argmin()]}"
            )
        return np.asarray(one_hot)

    def _scoring_method(self) -> str | None:
        methods = "predict_proba", "decision_function"
        return next((name for name in methods if hasattr(self.estimator, name)), None)

    def _scores(self, method: str, batch: Batch) -> Array:
        scores = np.asarray(self.invoke(method, batch))
        # For two classes, a decision function gives only the value of the second.
        return np.stack([-scores, scores], axis=1) if scores.ndim == 1 else scores

    def _classes_of_scores(self) -> Sequence[str]:
        """Return the class of each score column. Some classifiers number the classes from 0."""
        names = list(map(str, getattr(self.estimator, "classes_", self.trained)))
        is_numbered = names == list(map(str, range(len(self.trained))))
        # Numbers stand for the trained classes, unless those are themselves named "0", "1"...
        return self.trained if is_numbered and set(names) != set(self.trained) else names


def vote(ensemble: Pipeline, members: Sequence[Prediction], raw_layout: Layout) -> Prediction:
    """Join the class scores of a vote's or a blend's members. ``raw_layout`` lists all channels."""
    for member, prediction in zip(ensemble.branches, members, strict=True):
        if np.isnan(prediction.scores_or_votes()).all(axis=1).any():
            raise ValueError(f"{member.name} gives some trials no class scores, so it cannot vote")
    if ensemble.weights:
        values = [member.decision_values() for member in members]
        scores = _softmax_of_known(np.tensordot(ensemble.weights, values, 1))
    else:
        scores = np.mean(list(map(_probabilities, members)), axis=0)
    return Prediction(
        predicted=np.nan_to_num(scores, nan=-np.inf).argmax(axis=1),
        scores=scores,
        has_probabilities=True,
        fit_s=sum(member.fit_s for member in members),
        predict_s=sum(member.predict_s for member in members),
        channels=all_channels(raw_layout, (member.channels for member in members)),
        n_train=max(member.n_train for member in members),
        findings=merged_findings(member.findings for member in members),
    )


def _probabilities(member: Prediction) -> Array:
    """Return a member's scores as probabilities. Decision values go through a softmax."""
    scores = member.scores_or_votes()
    return (
        _softmax_of_known(scores) if member.has_scores and not member.has_probabilities else scores
    )


def _softmax_of_known(values: Array) -> Array:
    """A class without a value takes no share in the softmax, and stays NaN."""
    is_missing = np.isnan(values)
    return np.where(is_missing, np.nan, softmax(np.where(is_missing, -np.inf, values), axis=1))


def stacking_features(member: Prediction, rows: Rows, trained: Sequence[str]) -> Block:
    """Turn a member's scores for the ``trained`` classes into features for a stack's classifier.

    With two classes, only the second's score is used. A class that the member never saw scores 0.
    """
    columns = [rows.source.classes.index(name) for name in trained]
    scores = member.scores_or_votes()[:, columns[1:] if len(columns) == 2 else columns]
    layout = replace(rows.source.layout, kind="features", channels=member.channels)
    return Block(np.nan_to_num(scores), layout, rows, member.predict_s, member.findings)
