"""CSP and LDA on all the inner folds of a search trial at once.

On a few channels, a fold's arithmetic takes less time than the calls around it. Here the folds are
a leading axis of the same functions that the steps call.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
from scipy.special import softmax

from bciexp.dsp import Array
from bciexp.dsp.csp import class_means, filtered_power, log_power
from bciexp.dsp.discriminant import linear_discriminant
from bciexp.dsp.spatial import by_entry
from bciexp.engine.memo import storage_points
from bciexp.evaluation.splits import Split, subjects_in
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.block import Block
from bciexp.pipeline.context import clock
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.prediction import Prediction
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk
from bciexp.steps.classifiers import LDA
from bciexp.steps.csp import CSP, TRCSP

_MOST_KEPT = 2**26  # bytes, for all the trials of an experiment


class FoldBatch:
    """Some splits without calibration trials, ready for many pipelines.

    Only splits of the same subjects are computed together. Each fold goes over all the trials of
    its batch, so one batch for many subjects' own folds would grow with the square of their number.
    """

    def __init__(self, trials: Trials, splits: Sequence[Split]) -> None:
        groups = groupby(splits, lambda split: subjects_in(trials, split))
        self._parts = [_SameSubjects(trials, list(own)) for _, own in groups]

    def predictions(self, walk: Walk, chain: Pipeline) -> list[Prediction] | None:
        """What `FoldRunner.run` gives for each split. None if only that can give it."""
        if not all(part.suits(chain) for part in self._parts):
            return None
        found = []
        for part in self._parts:
            if (own := part.predictions(walk, chain)) is None:
                return None
            found += own
        return found


class _SameSubjects:
    """Splits that divide the trials of the same subjects."""

    def __init__(self, trials: Trials, splits: Sequence[Split]) -> None:
        sides = [side for split in splits for side in (split.train, split.test)]
        self._rows = Rows(trials, np.unique(np.concatenate(sides)), "training")
        self._start: tuple[str, Block] | None = None
        self._room = _MOST_KEPT * len(self._rows) / len(trials.table)
        self._tested = [self._rows.index.searchsorted(split.test) for split in splits]
        self._classes = np.unique(trials.labels[splits[0].train])
        self._columns = np.array([trials.classes.index(name) for name in self._classes])
        self._codes = np.full((len(splits), len(self._rows)), -1)  # a test trial has no label here
        self._is_regular = len(self._classes) > 1
        for codes, split in zip(self._codes, splits, strict=True):
            classes, own = np.unique(trials.labels[split.train], return_inverse=True)
            codes[self._rows.index.searchsorted(split.train)] = own
            self._is_regular &= np.array_equal(classes, self._classes) and len(own) > len(classes)
        whole = {subject: len(own) for subject, own in trials.by_subject(self._rows.index)}
        self._keeps_subjects = all(
            len(own) == whole[subject] for side in sides for subject, own in trials.by_subject(side)
        )

    def predictions(self, walk: Walk, chain: Pipeline) -> list[Prediction] | None:
        """For a chain that it `suits`. None if the data turns out not to."""
        block = self._before_csp(walk, chain)
        if block.n_segments > 1 or block.layout.kind != "covariances":
            return None
        start = clock()
        if (logits := self._logits(chain.steps[-2].build(block.layout, 0), block.data)) is None:
            return None
        # Each fold is charged the whole batch, so that no time is reported shorter for it.
        seconds, per_trial = clock() - start, block.seconds / len(block.rows)
        found = []
        for own, codes, tested in zip(logits, self._codes, self._tested, strict=True):
            scores = np.full((len(tested), len(block.rows.source.classes)), np.nan)
            scores[:, self._columns] = softmax(own[tested], axis=1)
            n_train = int(np.count_nonzero(codes >= 0))
            found.append(
                Prediction(
                    predicted=self._columns[own[tested].argmax(axis=1)],
                    scores=scores,
                    has_probabilities=True,
                    fit_s=per_trial * n_train + seconds,
                    predict_s=per_trial * len(tested) + seconds,
                    channels=block.layout.electrodes,
                    n_train=n_train,
                    findings=block.findings,
                )
            )
        return found

    def suits(self, chain: Pipeline) -> bool:
        """The steps before CSP must give a trial the same on either side of every split."""
        if not self._is_regular or chain.branches or chain.n_label_free != len(chain.steps) - 2:
            return False
        *before, csp, lda = chain.steps
        is_split_free = len(before) == chain.n_split_free
        return (
            (csp.source is TRCSP or (csp.source is CSP and csp.settings["multiclass"] == "rest"))
            and lda.source is LDA
            and lda.settings["shrinkage"] is None
            and all(step.is_ours and not step.rejects_trials for step in before)
            and (is_split_free or (self._keeps_subjects and not chain.causal))
        )

    def _before_csp(self, walk: Walk, chain: Pipeline) -> Block:
        """A search's chains mostly start alike, so the subjects are joined once at that point."""
        n = min(storage_points(chain))
        if self._start is None or self._start[0] != chain.keys[n]:
            subject = self._rows.each_subject()[0]
            first = walk.transform(FittedPipeline(chain), n, subject)
            if first.data.nbytes / len(subject) * len(self._rows) > self._room:
                return walk.transform(FittedPipeline(chain), chain.n_label_free, self._rows)
            block = walk.transform(FittedPipeline(chain), n, self._rows)
            if block.layout.kind == "covariances":  # whose channels a search may pick
                block = replace(block, data=by_entry(block.data))
            self._start = chain.keys[n], block
        return walk.finish_label_free(chain, n, self._start[1])

    def _logits(self, csp: CSP, covariances: Array) -> Array | None:
        """(n_splits, n_trials, n_classes). None for the faults that the steps handle or report."""
        n_classes = len(self._classes)
        means = class_means(covariances, self._codes, n_classes)
        if not np.isfinite(means).all() or not (filters := csp._filters(means)).any(axis=1).all():
            return None
        powers = filtered_power(covariances, np.hstack(list(filters)))
        powers = np.ascontiguousarray(powers.reshape(len(powers), len(filters), -1).swapaxes(0, 1))
        features = log_power(powers, csp.relative).astype(float, copy=False)  # as LDA's step does
        weights, offsets = linear_discriminant(features, self._codes, n_classes)
        return np.asarray(features @ weights + offsets[:, None])
