"""The checks that keep a `Model` from giving confident but wrong labels.

Most concern adaptation. An adapting step takes the mean of a person's trials for their resting
state. That goes wrong if the trials are few, or mostly of one class. A trial's known class is used
only for these checks, and no step sees it.
"""

import logging
from collections.abc import Sequence

import numpy as np

from bciexp.data.signal_quality import scale_fault
from bciexp.errors import DataError, counted
from bciexp.models.new_trials import NewTrials
from bciexp.online.decoder import Decoder
from bciexp.pipeline.adaptation import EVERY_SESSION, FEW_TRIALS
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.prediction import Prediction
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.tree import Pipeline

_log = logging.getLogger("bciexp")
_FEWEST_TO_ADAPT = 8
_MOST_OF_ONE_CLASS = 0.75  # as a share of the trials that are adapted to
_NEARLY_ALL = 0.9


def require_scale(amplitude: float, expected: float) -> None:
    """Refuse trials in another unit. Most pipelines would confidently give them all one class."""
    if fault := scale_fault(amplitude, expected):
        raise DataError(
            f"these trials are {fault}. Are they in another unit? Give them in microvolts, or "
            "name a file's unit, as in --set unit=V"
        )


def classes_take_turns(decoder: Decoder, trials: NewTrials, *, is_erp: bool) -> bool:
    """Tell whether the trials are known to hold the classes in turn, so that adapting is safe.

    In each stretch that shares a reference, both halves must have several classes. No class may
    dominate, except in an ERP paradigm, where one always does.
    """
    if not set(trials.labels) <= set(decoder.classes):
        return False
    most_of_one = 1 if is_erp else _MOST_OF_ONE_CLASS
    by_session = decoder.fitted.pipeline.adapts_by_session
    for rows in trials.rows.by_session() if by_session else [trials.rows]:
        labels = np.asarray(trials.labels)[rows.index[rows.in_time_order()]]
        if any(len(set(half)) < 2 for half in np.array_split(labels, 2)):
            return False
        if np.unique(labels, return_counts=True)[1].max() > most_of_one * len(labels):
            return False
    return True


def require_known_person(fitted: FittedPipeline) -> None:
    """Refuse to label trials without adapting to them, if some step has no reference."""
    if not fitted.knows_the_person:
        raise DataError(
            "this model adapts to each new person, and fails if their trials are mostly of one "
            f"class. Calibrate it on {_FEWEST_TO_ADAPT} or more trials of all classes: "
            "--calibration FILE, or calibrate(X). If these trials hold every class in turn, "
            "say so: --adapt, or adapt=True"
        )


def require_several_classes(calibration: NewTrials, classes: Sequence[str]) -> None:
    """Refuse calibration trials that are known to be all of one class."""
    label = calibration.labels[0]
    if label in classes and len(set(calibration.labels)) == 1:
        raise DataError(
            f"the calibration trials are all {label}, so the model would take that for the "
            "person's resting state. Give it trials of every class"
        )


def require_enough_for_new_references(fitted: FittedPipeline, rows: Rows) -> None:
    """Require enough trials wherever a reference will be made from these trials alone."""
    knows_every_session = fitted.is_calibrated and fitted.session in (None, EVERY_SESSION)
    if knows_every_session or not fitted.adapts:
        return
    if fitted.pipeline.adapts_by_session:
        for session_rows in rows.by_session():
            if str(session_rows.fact("session")[0]) != fitted.session:
                require_enough_to_adapt(fitted.pipeline, len(session_rows), "session")
    elif not fitted.is_calibrated:
        require_enough_to_adapt(fitted.pipeline, len(rows), "subject")


def require_enough_to_adapt(pipeline: Pipeline, n_trials: int, unit: str) -> None:
    """Refuse too few trials of a subject or session to make a reference, and warn of few."""
    if n_trials < _FEWEST_TO_ADAPT:
        raise DataError(
            f"this model adapts to each {unit}'s trials, which means nothing on {n_trials}. Give "
            f"it {_FEWEST_TO_ADAPT} or more calibration trials: --calibration, or calibrate(X)"
        )
    warn_if_few_to_adapt(pipeline, n_trials)


def warn_if_few_to_adapt(pipeline: Pipeline, n_trials: int) -> None:
    """Warn of a noisy reference, unless all the adapting steps are made for few trials."""
    adapting = [step for step in pipeline.all_steps if step.scope in ("subject", "session")]
    suits_few = all(
        step.is_ours and getattr(step.source, "takes_one_trial", False) for step in adapting
    )
    if n_trials < FEW_TRIALS and not suits_few:
        _log.warning(
            f"the model adapts to only {counted(n_trials, 'trial')}, so it will be noisy. Give it "
            f"{FEW_TRIALS} or more"
        )


def warn_if_all_alike(prediction: Prediction, trials: NewTrials, classes: Sequence[str]) -> None:
    """Warn if nearly all trials get one label, which is the sign of a reference gone stale."""
    n_trials = len(prediction.predicted)
    counts = np.bincount(prediction.predicted)
    are_known_alike = len(set(trials.labels)) == 1 and trials.labels[0] != ""
    is_lopsided = n_trials >= _FEWEST_TO_ADAPT and counts.max() >= _NEARLY_ALL * n_trials
    if is_lopsided and not are_known_alike:
        commonest = classes[int(counts.argmax())]
        _log.warning(
            f"{counts.max()} of {n_trials} trials are labelled {commonest}. If they "
            "are of several classes, the signals have changed since the model got to know the "
            "person. Then calibrate it on this session, or use --adapt or adapt=True"
        )
