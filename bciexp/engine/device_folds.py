"""Fitting a torch CSP or FBCSP step for many outer folds in one batch, on its device.

The covariances of all the folds' trials are uploaded once. Only the fitted steps and the features
come back, and each fold's walk goes on from those.

Nothing about a fold's test trials reaches its fit, not even through rounding, which depends on the
shape of the batch. So the batch is made from row numbers and the experiment's classes alone. A fold
that does not suit it, for its labels or its data, keeps its place and has its result thrown away.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.engine.fold_group import FoldGroup
from bciexp.evaluation.splits import Split
from bciexp.evaluation.training_size import calibrates
from bciexp.neural.devices import free_memory, is_out_of_memory, wait_for
from bciexp.neural.torch_steps import FitsManyFolds
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.block import Block, StepFinding, merged_findings
from bciexp.pipeline.context import clock
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk

_MIN_SHARE_OF_TRIALS = 0.25  # a fit on fewer of its subjects' trials is quicker alone
_SHARE_OF_FREE_MEMORY = 0.5
_MAX_CPU_CHUNK_BYTES = 2**27  # on a CPU, every worker takes this much of the same memory

SharedFit = Sequence[Split]
"""Folds with the same training trials, such as the seeds of one split. They share one fit."""


class PreparedFold(NamedTuple):
    """A fold's fitted step, and its output for the training and the test trials.

    ``tested`` is None if a test trial is not finite. The fold then transforms them itself.
    """

    split: Split
    step: FitsManyFolds
    trained: Block
    tested: Block | None


def shared_fits(trials: Trials, chain: Pipeline, splits: Sequence[Split]) -> list[list[SharedFit]]:
    """Divide folds into batches of fits on the same subjects, leaving out those that gain nothing.

    There are no batches unless the chain's first fitted step can fit many folds.
    """
    if chain.n_label_free == len(chain.steps):
        return []
    recipe = chain.steps[chain.n_label_free]
    if not (recipe.is_built_in and recipe.is_a(FitsManyFolds)):
        return []
    by_training = defaultdict(list)
    for split in splits:
        if not calibrates(split):
            by_training[split.train.tobytes()].append(split)
    by_subjects: dict[tuple[Subject, ...], list[SharedFit]] = defaultdict(list)
    for fit in by_training.values():
        rows = np.unique(np.concatenate([fit[0].train, *(split.test for split in fit)]))
        subjects = tuple(subject for subject, _ in trials.by_subject(rows))
        if len(rows) >= _MIN_SHARE_OF_TRIALS * sum(len(trials.rows[name]) for name in subjects):
            by_subjects[subjects].append(fit)
    return list(by_subjects.values())


def fit_on_device(
    walk: Walk, trials: Trials, chain: Pipeline, fits: Sequence[SharedFit]
) -> Iterator[PreparedFold]:
    """Fit a chain's first fitted step for a batch of `shared_fits`, and yield the folds that suit.

    Each fold is charged the whole upload and all the fits that were computed with it, so batching
    never understates a time. Its test trials are transformed, and timed, on their own.
    """
    group = FoldGroup(trials, [split for fit in fits for split in fit])
    if not group.has_one_input(chain):
        return
    chain.load_libraries()
    if (uploaded := _upload(walk, chain, group.rows)) is None:
        return
    step = uploaded.step
    layout = step.layout_after(uploaded.layout)
    classes = np.unique(trials.classes)
    codes = np.array([group.codes(fit[0].train, classes) for fit in fits])
    results = fit_in_chunks(step, uploaded.covariances, codes, len(classes))

    for fit, (result, fit_seconds) in zip(fits, results, strict=True):
        train = fit[0].train
        positions = group.positions(train)
        is_usable = group.has_classes(train, classes) and uploaded.is_finite[positions].all()
        if result is None or not is_usable:
            continue
        fitted_step, features = result
        seconds = uploaded.earlier_seconds[positions].sum() + uploaded.seconds + fit_seconds
        rows = Rows(trials, train, "training")
        trained = Block(features, layout, rows, float(seconds), uploaded.findings_of(rows))
        for split in fit:
            rows = Rows(trials, split.test, "test")
            tested = uploaded.transform(fitted_step, rows, group.positions(split.test))
            yield PreparedFold(split, fitted_step, trained, tested)


@dataclass(frozen=True)
class _Uploaded:
    """The input of a step for all the trials of a batch, on the step's device.

    Attributes
    ----------
    step : the step, unfitted
    covariances : (n_trials, ..., n_channels, n_channels), a tensor
    is_finite : (n_trials,). The other trials are set to zero, as a weight of zero keeps a NaN.
    earlier_seconds : (n_trials,), the time that each trial took in the earlier steps
    seconds : the time of the upload
    findings : those of the earlier steps, by subject
    """

    step: FitsManyFolds
    layout: Layout
    covariances: Any
    is_finite: Array
    earlier_seconds: Array
    seconds: float
    findings: dict[Subject, tuple[StepFinding, ...]]

    def findings_of(self, rows: Rows) -> tuple[StepFinding, ...]:
        subjects = rows.source.by_subject(rows.index)
        return merged_findings(self.findings[subject] for subject, _ in subjects)

    def transform(self, step: Any, rows: Rows, positions: Array) -> Block | None:
        """Take the trials at some positions through a fitted step, if they are all finite."""
        if not self.is_finite[positions].all():
            return None
        start = clock()
        features = step.transform(self.covariances[step.tensor(positions)])
        upload_seconds = self.seconds * len(positions) / len(self.is_finite)
        seconds = self.earlier_seconds[positions].sum() + upload_seconds + clock() - start
        layout = step.layout_after(self.layout)
        return Block(features, layout, rows, float(seconds), self.findings_of(rows))


def _upload(walk: Walk, chain: Pipeline, rows: Rows) -> _Uploaded | None:
    """Copy the trials to the device subject by subject, so that the host never holds them all.

    Return None unless each trial is one row, of the same shape and dtype for all subjects.
    """
    covariances = None
    earlier_seconds = np.empty(len(rows))
    findings = {}
    seconds = 0.0
    for subject, subject_rows in rows.by_subject():
        block = walk.transform(FittedPipeline(chain), chain.n_label_free, subject_rows)
        if block.n_segments > 1:
            return None
        start = clock()
        if covariances is None:
            layout = block.layout
            step = chain.steps[chain.n_label_free].build(layout, seed=0)  # CSP uses no seed
        part = step.tensor(block.data)
        if covariances is None:
            covariances = part.new_empty((len(rows), *part.shape[1:]))
        if (part.shape[1:], part.dtype) != (covariances.shape[1:], covariances.dtype):
            return None
        first = rows.index.searchsorted(subject_rows.index[0])
        span = slice(first, first + len(subject_rows))
        covariances[span] = part
        seconds += clock() - start
        earlier_seconds[span] = block.seconds / len(subject_rows)
        findings[subject] = block.findings
    assert covariances is not None

    start = clock()
    is_finite = covariances.flatten(1).sum(dim=1).isfinite().numpy(force=True)
    covariances[step.tensor(np.flatnonzero(~is_finite))] = 0
    wait_for(step.device)
    seconds += clock() - start
    return _Uploaded(step, layout, covariances, is_finite, earlier_seconds, seconds, findings)


def fit_in_chunks(
    step: FitsManyFolds, covariances: Any, codes: Array, n_classes: int
) -> Iterator[tuple[tuple[FitsManyFolds, Array] | None, float]]:
    """Yield each fold's result of `fit_folds`, and the seconds that its chunk of folds took.

    A chunk is as large as the device's free memory allows, and is halved if it does not fit.
    """
    n_bytes = _SHARE_OF_FREE_MEMORY * free_memory(step.device)
    if step.device == "cpu":
        n_bytes = min(n_bytes, _MAX_CPU_CHUNK_BYTES)
    chunk_size = max(int(n_bytes // step.bytes_per_fold(covariances, n_classes)), 1)
    while len(codes):
        chunk = codes[:chunk_size]
        start = clock()
        try:
            results = step.fit_folds(covariances, chunk, n_classes)
        except Exception as error:
            if len(chunk) == 1 or not is_out_of_memory(error):
                raise
            chunk_size = len(chunk) // 2
            continue
        seconds = clock() - start
        yield from ((result, seconds) for result in results)
        codes = codes[len(chunk) :]
