"""Calibrating a fitted pipeline to one person, from some of that person's trials.

An *adapting* step summarises a person's trials in a *reference*, such as their mean covariance.
Folds and saved models share these functions, so a model behaves like the pipeline that was scored.

- `calibrate` sets the references from unlabelled trials. They then stay fixed, unless the pipeline
  is causal.
- `with_starting_references` sets references that test trials always go on to update.
- `calibrate_with_labels` does the same, after the classifier has learnt from the trials.
- `with_references_from_training` does the same in a fold that has no calibration trials.

A `Walk` passes trials through a pipeline. A *node* is a fitted pipeline, or any of its branches.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bciexp.hashing import digest
from bciexp.pipeline.adaptation import EVERY_SESSION, FEW_TRIALS, Adaptation
from bciexp.pipeline.context import clock
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.mirroring import segment_labels
from bciexp.pipeline.rows import Rows, Training
from bciexp.pipeline.step import PersonalClassifier
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk

Refit = Callable[[Pipeline], FittedPipeline]
"""Fits a pipeline anew, on the other people's trials and the new person's together."""


def calibrate(walk: Walk, fitted: FittedPipeline, rows: Rows) -> FittedPipeline:
    """Calibrate without labels: give each adapting step one reference for all the sessions.

    Test trials will update the references only if the pipeline is causal.
    """
    unadapted = fitted.with_adaptation(lambda node: Adaptation(is_frozen=not node.pipeline.causal))
    return _adapted_to(walk, unadapted, rows)


def with_starting_references(walk: Walk, fitted: FittedPipeline, rows: Rows) -> FittedPipeline:
    """Give each adapting step an initial reference. Test trials update it, causal or not."""
    pipeline = fitted.pipeline
    if not pipeline.adapts:
        return fitted
    sessions = rows.fact("session")
    last_session = sessions[rows.in_time_order()[-1]]
    if pipeline.adapts_by_session:
        rows = rows.only(rows.index[sessions == last_session])
    # A causal pipeline needs a starting point in a new session too. Any other pipeline can use
    # that session's own trials.
    valid_for = EVERY_SESSION if pipeline.causal else str(last_session)
    return _start_from(walk, fitted, rows, valid_for)


def with_references_from_training(
    walk: Walk, fitted: FittedPipeline, training: Training, tested: Rows
) -> FittedPipeline:
    """Initialise a causal pipeline's references from its training trials, in a within-subject fold.

    Otherwise the first test trial would be aligned to itself alone, although earlier trials of the
    same person are available. Any other pipeline or fold is returned unchanged.
    """
    pipeline = fitted.pipeline
    if not pipeline.adapts or fitted.is_calibrated:
        return fitted
    if pipeline.join == "vote":  # each member of a voting ensemble is treated separately
        members = tuple(
            with_references_from_training(walk, member, training, tested)
            for member in fitted.branches
        )
        return replace(fitted, branches=members, fit_s=sum(member.fit_s for member in members))
    subjects = {subject for subject, _ in training.rows.by_subject() + tested.by_subject()}
    is_across_subjects = len(subjects) > 1
    if is_across_subjects or not pipeline.causal:
        return fitted
    start = clock()
    fitted = _start_from(walk, fitted, _latest_trials(training, tested), EVERY_SESSION)
    return replace(fitted, fit_s=fitted.fit_s + clock() - start)


def calibrate_with_labels(
    walk: Walk, general: FittedPipeline, person: Training, refit: Refit
) -> FittedPipeline:
    """Calibrate the ``general`` pipeline, trained on other people, with a person's labels."""
    calibrated = _learn_labels(walk, general, person, refit)
    return with_starting_references(walk, calibrated, person.rows)


def needs_refit(pipeline: Pipeline) -> bool:
    """Tell whether a pipeline can learn a new person's labels only by being fitted anew.

    This is false for an ensemble, whose members are checked and refitted separately.
    """
    return not pipeline.is_ensemble and not pipeline.steps[-1].is_a(PersonalClassifier)


def _learn_labels(
    walk: Walk, general: FittedPipeline, person: Training, refit: Refit
) -> FittedPipeline:
    pipeline = general.pipeline
    if needs_refit(pipeline):
        return refit(pipeline)
    key = digest(general.key, person.key)
    if pipeline.is_ensemble:  # only the members learn; a stack's final classifier is unchanged
        members = tuple(_learn_labels(walk, member, person, refit) for member in general.branches)
        seconds_before = sum(member.fit_s for member in general.branches)
        return replace(
            general,
            branches=members,
            key=key,
            fit_s=general.fit_s + sum(member.fit_s for member in members) - seconds_before,
            n_train=max(member.n_train for member in members),
        )
    # The classifier can be updated directly, from the person's features.
    classifier_index = len(pipeline.steps) - 1
    # Without stored references, the steps before the classifier adapt to the person's trials alone.
    uncalibrated = general.with_adaptation(lambda node: None)
    features = walk.transform(uncalibrated, classifier_index, person.rows)
    start = clock()
    labels = segment_labels(features, person.labels, general.trained)  # `trained`: its classes
    classifier = general.estimators[classifier_index].calibrated(features.data, labels)
    return replace(
        general,
        estimators={**general.estimators, classifier_index: classifier},
        key=key,
        fit_s=general.fit_s + features.seconds + clock() - start,
        n_train=general.n_train + len(person.rows),
    )


def _start_from(walk: Walk, fitted: FittedPipeline, rows: Rows, session: str) -> FittedPipeline:
    """Make initial references from these trials, valid for ``session``."""
    unadapted = fitted.with_adaptation(lambda node: Adaptation(session=session))
    return _adapted_to(walk, unadapted, rows).with_adaptation(_without_undeclared_steps)


def _without_undeclared_steps(node: FittedPipeline) -> Adaptation:
    """Keep only the references of steps that declare ``adapts``.

    A saved model also keeps references for a user's step that was caught depending on other trials.
    A fold does not, and the model must start as the fold did.
    """
    assert node.adaptation is not None
    declared = {
        index: reference
        for index, reference in node.adaptation.references.items()
        if node.pipeline.steps[index].adapts
    }
    return replace(node.adaptation, references=declared)


def _adapted_to(walk: Walk, fitted: FittedPipeline, rows: Rows) -> FittedPipeline:
    """Pass calibration trials through a pipeline, and return it with its updated references."""
    unscored_walk = replace(walk, is_outer=False)  # skips the run-time tests of a scored fold
    adapted, _ = unscored_walk.predict_and_adapt(fitted, replace(rows, role="calibration"))
    return adapted


def _latest_trials(training: Training, tested: Rows) -> Rows:
    """Pick about `FEW_TRIALS` of the latest training trials, with the classes in proportion.

    That is enough for an initial reference, and few enough for test trials to change it. They come
    from the last test session if it has training trials, and else from the last training session.
    """
    by_time = training.rows.in_time_order()
    sessions = training.rows.fact("session")[by_time]
    session = tested.fact("session")[tested.in_time_order()[-1]]
    if session not in sessions:
        session = sessions[-1]
    by_time = by_time[sessions == session]
    labels = training.labels[by_time]
    fraction = min(FEW_TRIALS / len(by_time), 1)
    latest = []
    for label in np.unique(labels):
        class_by_time = by_time[labels == label]
        n_kept = max(round(fraction * len(class_by_time)), 1)
        latest.append(class_by_time[-n_kept:])
    # `only` takes rows of the whole trial table. `tested` just supplies that table and the role.
    return tested.only(training.rows.index[np.sort(np.concatenate(latest))])
