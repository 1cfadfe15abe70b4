"""Teaching a pipeline that was fitted on other people a new person's labelled trials.

A fold of the calibration evaluation and a saved model both do it here.
"""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

from bciexp.hashing import digest
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.mirroring import segment_labels
from bciexp.pipeline.personal import PersonalClassifier
from bciexp.pipeline.rows import Rows, Training
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk

Refit = Callable[[Pipeline], FittedPipeline]
"""Fits a pipeline anew, on the other people's trials and the new person's together."""


def is_pooled(pipeline: Pipeline) -> bool:
    """Whether it can learn a new person only by being fitted anew. An ensemble's members decide."""
    return not pipeline.is_ensemble and not pipeline.steps[-1].is_a(PersonalClassifier)


def calibrate_with_labels(
    walk: Walk, general: FittedPipeline, own: Training, refit: Refit
) -> FittedPipeline:
    """The ``general`` pipeline after it has learnt a person's ``own`` labelled trials.

    A stack keeps the weights that it gives its members.
    """
    return with_running_references(walk, _after_learning(walk, general, own, refit), own.rows)


def with_running_references(walk: Walk, fitted: FittedPipeline, rows: Rows) -> FittedPipeline:
    """With references from these trials of one person, to which test trials are added."""
    if not fitted.pipeline.adapts:
        return fitted
    sessions = rows.fact("session")
    last = sessions[rows.in_time_order()[-1]]
    if fitted.pipeline.adapts_by_session:
        rows = rows.only(rows.index[sessions == last])
    return walk.calibrate(fitted, rows, session=str(last))


def _after_learning(
    walk: Walk, general: FittedPipeline, own: Training, refit: Refit
) -> FittedPipeline:
    pipeline, key = general.pipeline, digest(general.key, own.key)
    if is_pooled(pipeline):
        return refit(pipeline)
    if pipeline.is_ensemble:
        members = tuple(_after_learning(walk, member, own, refit) for member in general.branches)
        added = sum(m.fit_s for m in members) - sum(m.fit_s for m in general.branches)
        n_train = max(member.n_train for member in members)
        return replace(
            general, branches=members, key=key, fit_s=general.fit_s + added, n_train=n_train
        )
    last = len(pipeline.steps) - 1
    block, start = walk.transform(general.uncalibrated(), last, own.rows), perf_counter()
    labels = segment_labels(block, own.labels, general.trained)
    classifier = general.estimators[last].calibrated(block.data, labels)
    return replace(
        general,
        estimators={**general.estimators, last: classifier},
        key=key,
        fit_s=general.fit_s + block.seconds + perf_counter() - start,
        n_train=general.n_train + len(own.rows),
    )
