"""What a fitted pipeline learns of one person: their references, and their labelled trials.

A fold and a saved model both do it here.
"""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

import numpy as np

from bciexp.hashing import digest
from bciexp.pipeline.adaptation import FEW_TRIALS
from bciexp.pipeline.fitted import EVERY_SESSION, FittedPipeline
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
    return walk.calibrate(fitted, rows, EVERY_SESSION if fitted.pipeline.causal else str(last))


def knowing_the_person(
    walk: Walk, fitted: FittedPipeline, training: Training, tested: Rows
) -> FittedPipeline:
    """A causal pipeline that one person trained, with references that start from their trials."""
    pipeline = fitted.pipeline
    if not pipeline.adapts or fitted.is_calibrated:
        return fitted
    if pipeline.join == "vote":  # each member is what it would be on its own
        known = tuple(knowing_the_person(walk, m, training, tested) for m in fitted.branches)
        return replace(fitted, branches=known, fit_s=sum(member.fit_s for member in known))
    people = {subject for side in (training.rows, tested) for subject, _ in side.by_subject()}
    if not pipeline.causal or len(people) > 1:
        return fitted
    start = perf_counter()
    fitted = walk.calibrate(fitted, _latest_trials(training, tested), EVERY_SESSION)
    return replace(fitted, fit_s=fitted.fit_s + perf_counter() - start)


def _latest_trials(training: Training, tested: Rows) -> Rows:
    """About `FEW_TRIALS` with the classes in proportion: enough to start from, and few to follow.

    They are of the session that the test trials end in, or else of the last one.
    """
    order = training.rows.in_time_order()
    sessions = training.rows.fact("session")[order]
    session = tested.fact("session")[tested.in_time_order()[-1]]
    order = order[sessions == (session if session in sessions else sessions[-1])]
    labels, share = training.labels[order], min(FEW_TRIALS / len(order), 1)
    by_class = (order[labels == label] for label in np.unique(labels))
    latest = [positions[-max(round(share * len(positions)), 1) :] for positions in by_class]
    return tested.only(training.rows.index[np.sort(np.concatenate(latest))])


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
