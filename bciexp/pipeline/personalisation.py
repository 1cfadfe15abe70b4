"""Making a fitted pipeline one person's own, from some of that person's trials.

Without labels, only the adapting steps learn: they get references. With labels, the classifier
learns as well. A fold and a saved model both use these functions, so the model that a user gets is
the one that was scored.
"""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

import numpy as np

from bciexp.hashing import digest
from bciexp.pipeline.adaptation import EVERY_SESSION, FEW_TRIALS, Adaptation
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.mirroring import segment_labels
from bciexp.pipeline.rows import Rows, Training
from bciexp.pipeline.step import PersonalClassifier
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk

Refit = Callable[[Pipeline], FittedPipeline]
"""Fits a pipeline anew, on the other people's trials and the new person's together."""


def calibrate(walk: Walk, fitted: FittedPipeline, rows: Rows) -> FittedPipeline:
    """Give each adapting step one reference of a person's trials, for all of their sessions.

    In a causal pipeline, test trials will join the references. In any other they are final.
    """
    blank = fitted.with_adaptation(lambda node: Adaptation(is_frozen=not node.pipeline.causal))
    return _after_trials(walk, blank, rows)


def with_starting_references(walk: Walk, fitted: FittedPipeline, rows: Rows) -> FittedPipeline:
    """Give each adapting step a reference of a person's trials, which test trials will join."""
    pipeline = fitted.pipeline
    if not pipeline.adapts:
        return fitted
    sessions = rows.fact("session")
    last_session = sessions[rows.in_time_order()[-1]]
    if pipeline.adapts_by_session:
        rows = rows.only(rows.index[sessions == last_session])
    return _start_from(walk, fitted, rows, EVERY_SESSION if pipeline.causal else str(last_session))


def with_references_from_training(
    walk: Walk, fitted: FittedPipeline, training: Training, tested: Rows
) -> FittedPipeline:
    """Start a causal pipeline's references from its training trials, if the tested person gave all.

    Otherwise the first test trial would be adapted by itself alone, although the person is known.
    """
    pipeline = fitted.pipeline
    if not pipeline.adapts or fitted.is_calibrated:
        return fitted
    if pipeline.join == "vote":  # each member becomes what it would be on its own
        members = tuple(
            with_references_from_training(walk, member, training, tested)
            for member in fitted.branches
        )
        return replace(fitted, branches=members, fit_s=sum(member.fit_s for member in members))
    subjects = {subject for subject, _ in training.rows.by_subject() + tested.by_subject()}
    if not pipeline.causal or len(subjects) > 1:
        return fitted
    start = perf_counter()
    fitted = _start_from(walk, fitted, _latest_trials(training, tested), EVERY_SESSION)
    return replace(fitted, fit_s=fitted.fit_s + perf_counter() - start)


def calibrate_with_labels(
    walk: Walk, general: FittedPipeline, person: Training, refit: Refit
) -> FittedPipeline:
    """Teach the ``general`` pipeline, which other people trained, a person's labelled trials."""
    taught = _learn_labels(walk, general, person, refit)
    return with_starting_references(walk, taught, person.rows)


def needs_refit(pipeline: Pipeline) -> bool:
    """Tell whether a pipeline can learn a new person's labels only by being fitted anew.

    An ensemble never is fitted anew as a whole: the question is asked of each member.
    """
    return not pipeline.is_ensemble and not pipeline.steps[-1].is_a(PersonalClassifier)


def _learn_labels(
    walk: Walk, general: FittedPipeline, person: Training, refit: Refit
) -> FittedPipeline:
    pipeline = general.pipeline
    if needs_refit(pipeline):
        return refit(pipeline)
    key = digest(general.key, person.key)
    if pipeline.is_ensemble:  # a stack keeps the weights that it gives its members
        members = tuple(_learn_labels(walk, member, person, refit) for member in general.branches)
        seconds_before = sum(member.fit_s for member in general.branches)
        return replace(
            general,
            branches=members,
            key=key,
            fit_s=general.fit_s + sum(member.fit_s for member in members) - seconds_before,
            n_train=max(member.n_train for member in members),
        )
    last = len(pipeline.steps) - 1
    uncalibrated = general.with_adaptation(lambda node: None)
    block = walk.transform(uncalibrated, last, person.rows)
    start = perf_counter()
    labels = segment_labels(block, person.labels, general.trained)
    classifier = general.estimators[last].calibrated(block.data, labels)
    return replace(
        general,
        estimators={**general.estimators, last: classifier},
        key=key,
        fit_s=general.fit_s + block.seconds + perf_counter() - start,
        n_train=general.n_train + len(person.rows),
    )


def _start_from(walk: Walk, fitted: FittedPipeline, rows: Rows, session: str) -> FittedPipeline:
    """Make references of these trials, from which ``session`` will start."""
    blank = fitted.with_adaptation(lambda node: Adaptation(session=session))
    return _after_trials(walk, blank, rows).with_adaptation(_without_undeclared_steps)


def _without_undeclared_steps(node: FittedPipeline) -> Adaptation:
    """Drop the references of steps that adapt without declaring it.

    A fold calibrates before any probe has found those steps, and a saved model must match it.
    """
    assert node.adaptation is not None
    declared = {
        index: reference
        for index, reference in node.adaptation.references.items()
        if node.pipeline.steps[index].adapts
    }
    return replace(node.adaptation, references=declared)


def _after_trials(walk: Walk, fitted: FittedPipeline, rows: Rows) -> FittedPipeline:
    """Take calibration trials through a pipeline, and return it with the references they made."""
    unprobed = replace(walk, is_outer=False)
    return unprobed.predict_and_adapt(fitted, replace(rows, role="calibration"))[0]


def _latest_trials(training: Training, tested: Rows) -> Rows:
    """Pick about `FEW_TRIALS` of the latest training trials, with the classes in proportion.

    That is enough for a start, and few enough for test trials to move the reference. They are of
    the session that the test trials end in, or else of the last training session.
    """
    order = training.rows.in_time_order()
    sessions = training.rows.fact("session")[order]
    session = tested.fact("session")[tested.in_time_order()[-1]]
    if session not in sessions:
        session = sessions[-1]
    order = order[sessions == session]
    labels = training.labels[order]
    share = min(FEW_TRIALS / len(order), 1)
    latest = []
    for label in np.unique(labels):
        positions = order[labels == label]
        n_kept = max(round(share * len(positions)), 1)
        latest.append(positions[-n_kept:])
    return tested.only(training.rows.index[np.sort(np.concatenate(latest))])
