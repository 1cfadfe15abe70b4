"""Converting a saved model's input to its channels and sampling rate, and validating it.

The input is a `Recording` that `bciexp predict` has read, an array, or MNE's ``Epochs``. The result
is `NewTrials`. In the signatures, ``decoder`` is the saved model.

The checks prevent confident but wrong labels. An *adapting* step centres a person's trials on a
*reference*, such as their mean covariance, which is biased if they are few or mostly of one class.
A trial's known class is used only for these checks.
"""

import logging
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from bciexp.data.conversion import mne_recording
from bciexp.data.electrodes import channel_indices
from bciexp.data.recording import Recording
from bciexp.data.signal_quality import scale_fault
from bciexp.dsp import Array
from bciexp.dsp.filters import resample, sample_range
from bciexp.errors import DataError, counted, listing, unknown
from bciexp.online.decoder import Decoder, matched_channels, new_rows, require_rate
from bciexp.paradigms.screening import overruns_recording
from bciexp.pipeline.adaptation import EVERY_SESSION, FEW_TRIALS
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.prediction import Prediction
from bciexp.pipeline.rows import CuedRun, Rows
from bciexp.pipeline.tree import Pipeline
from bciexp.spec.record import StoredTrial

_log = logging.getLogger("bciexp")
_KEYWORDS = ("channels", "sfreq", "tmin", "session")

_FEWEST_TO_ADAPT = 8  # trials
_MAX_CLASS_SHARE = 0.75  # the largest fraction of one class in trials that are safe to adapt to
_NEARLY_ALL = 0.9  # the fraction of equal predictions that gives a warning


class NewTrials(NamedTuple):
    """One person's trials (``rows``), and their true classes, with "" where unknown."""

    rows: Rows
    labels: Sequence[str]


def trials_from_python(
    decoder: Decoder, X: Any, keywords: Mapping[str, Any], stored: StoredTrial | None
) -> NewTrials:
    """Convert the arguments of a `Model`'s method to trials.

    ``stored`` gives the length and cue of the training trials, if their files were already epoched.
    An array of that length needs no ``tmin``.
    """
    for keyword in keywords:
        if keyword not in _KEYWORDS:
            raise DataError(f"a model takes {unknown('keyword', keyword, _KEYWORDS)}")
    array_keywords = {key: value for key, value in keywords.items() if key != "session"}
    if not hasattr(X, "get_channel_types"):  # which all of MNE's objects have
        recording = _array_recording(decoder, np.asarray(X, float), stored, **array_keywords)
    elif array_keywords or not hasattr(X, "event_id"):  # only Epochs have `event_id`
        raise DataError("of MNE's objects a model takes Epochs, and then no keywords but session")
    else:
        recording = mne_recording(X, decoder.channels)
    session = keywords.get("session")
    if session is None:
        session = decoder.fitted.usual_session
    runs = _by_session(matched_run(decoder, "X", recording), session)
    return NewTrials(new_rows(decoder, runs), recording.labels)


def matched_run(decoder: Decoder, name: object, recording: Recording) -> CuedRun:
    """Convert a recording to the training channels and rate. ``name`` is for messages.

    The result has all the training data's channels (``decoder.layout.channels``). Only those that
    the pipeline uses (``decoder.channels``) are filled in, and the others are zero.
    """
    is_epoched = recording.signals.ndim == 3
    if is_epoched and (steps := decoder.fitted.whole_run_steps()):
        _log.warning(
            f"{listing(steps)} was scored on whole runs, and takes no calibration. On cut "
            "trials, its labels may be worse than that score. Use `predict` on recordings"
        )
    used_indices = matched_channels(name, decoder.channels, recording.channels)
    require_rate(name, recording.sfreq, decoder)
    _require_whole_windows(decoder, name, recording)
    used_signals = np.asarray(recording.signals, float)[..., used_indices, :]
    if not np.isfinite(used_signals).all():
        raise DataError(f"{name} has missing or infinite values. Repair them")
    used_signals = resample(used_signals, recording.sfreq, decoder.sfreq, causal=decoder.causal)
    trained_channels = decoder.layout.channels
    signals = np.zeros((*used_signals.shape[:-2], len(trained_channels), used_signals.shape[-1]))
    signals[..., channel_indices(decoder.channels, trained_channels), :] = used_signals
    return CuedRun(signals, recording.cues, recording.sfreq)


def _require_whole_windows(decoder: Decoder, name: object, recording: Recording) -> None:
    sfreq = recording.sfreq
    start_s, end_s = decoder.window
    span = sample_range(decoder.window, sfreq)
    n_samples = np.shape(recording.signals)[-1]
    for cue in recording.cues:
        if overruns_recording(cue, span, n_samples):
            raise DataError(
                f"{name} lasts {n_samples / sfreq:g} s, so the model's window of "
                f"{start_s:g} to {end_s:g} s does not fit around its cue at "
                f"{cue / sfreq:g} s. Give it longer signals, or leave that event out"
            )


def _array_recording(
    decoder: Decoder,
    X: Array,
    stored: StoredTrial | None,
    channels: Sequence[str] | None = None,
    sfreq: float | None = None,
    tmin: float | None = None,
) -> Recording:
    """Describe an array of trials, filling in from training what the user has not said."""
    sfreq = sfreq or decoder.sfreq
    if channels is None:
        has_all_channels = X.shape[1:2] == (len(decoder.layout.channels),)
        channels = decoder.layout.channels if has_all_channels else decoder.channels
    if X.ndim != 3 or not len(X) or X.shape[1] != len(channels):
        raise DataError(
            f"X has the shape {X.shape}. It must be trials by {len(channels)} channels by samples"
        )
    span = sample_range(decoder.window, sfreq)
    n_samples = X.shape[-1]
    if tmin is not None:
        cue = round(-tmin * sfreq)
    elif stored and (stored.n_samples, stored.sfreq) == (n_samples, sfreq):
        cue = stored.cue
    elif n_samples <= len(span) + 1:  # MNE's epochs include the sample at tmax
        cue = -span.start  # X is taken to be exactly the model's window
    else:
        cause = f"X has {n_samples} samples, and the window {len(span)}"
        raise DataError(f"{cause}. Pass its tmin, and its sfreq if not {sfreq:g}")
    return Recording(X, sfreq, list(map(str, channels)), [cue] * len(X), [""] * len(X))


def _by_session(epochs: CuedRun, session: Any) -> list[CuedRun]:
    """Split epoched trials into runs, one for each group of consecutive trials of one session."""
    names = np.asarray(session, object)
    n_trials = len(epochs.cues)
    if names.shape not in ((), (n_trials,)):
        cause = f"session has the shape {names.shape}"
        raise DataError(f"{cause}. Give one name, or one for each of {n_trials} trials")
    runs = []
    start = 0
    for name, group in groupby(np.broadcast_to(names, n_trials)):
        stop = start + len(list(group))
        signals, cues = epochs.signals[start:stop], epochs.cues[start:stop]
        numbers = range(start + 1, stop + 1)  # the trials' positions in X, from 1
        runs.append(CuedRun(signals, cues, epochs.cue_sfreq, name, trials=numbers))
        start = stop
    return runs


def require_scale(amplitude: float, expected: float) -> None:
    """Refuse trials whose amplitude suggests another unit. They would all get the same label."""
    if fault := scale_fault(amplitude, expected):
        raise DataError(
            f"these trials are {fault}. Are they in another unit? Give them in microvolts, or "
            "name a file's unit, as in --set unit=V"
        )


def classes_take_turns(decoder: Decoder, trials: NewTrials, *, is_erp: bool) -> bool:
    """Tell whether the trials' classes are known to be interleaved, so that adapting is safe.

    Among the trials that share a reference, the first and the second half must each have several
    classes. No class may dominate, except in an ERP paradigm, where one always does.
    """
    if not set(trials.labels) <= set(decoder.classes):
        return False  # some trial's class is unknown
    max_class_share = 1 if is_erp else _MAX_CLASS_SHARE
    by_session = decoder.fitted.pipeline.adapts_by_session
    for rows in trials.rows.by_session() if by_session else [trials.rows]:
        labels = np.asarray(trials.labels)[rows.index[rows.in_time_order()]]
        if any(len(set(half)) < 2 for half in np.array_split(labels, 2)):
            return False
        _, class_counts = np.unique(labels, return_counts=True)
        if class_counts.max() > max_class_share * len(labels):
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
            if str(session_rows.fact("session")[0]) != fitted.session:  # not the calibrated one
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
    """Warn of a noisy reference, unless every adapting step can work from a single trial."""
    adapting = [step for step in pipeline.all_steps if step.scope in ("subject", "session")]
    suits_few = all(
        step.is_built_in and getattr(step.source, "takes_one_trial", False) for step in adapting
    )
    if n_trials < FEW_TRIALS and not suits_few:
        _log.warning(
            f"the model adapts to only {counted(n_trials, 'trial')}, so it will be noisy. Give it "
            f"{FEW_TRIALS} or more"
        )


def warn_if_all_alike(prediction: Prediction, trials: NewTrials, classes: Sequence[str]) -> None:
    """Warn if nearly all trials get one label, which suggests that the reference is out of date."""
    n_trials = len(prediction.predicted)
    counts = np.bincount(prediction.predicted)
    are_truly_one_class = len(set(trials.labels)) == 1 and trials.labels[0] != ""
    is_lopsided = n_trials >= _FEWEST_TO_ADAPT and counts.max() >= _NEARLY_ALL * n_trials
    if is_lopsided and not are_truly_one_class:
        commonest = classes[int(counts.argmax())]
        _log.warning(
            f"{counts.max()} of {n_trials} trials are labelled {commonest}. If they "
            "are of several classes, the signals have changed since the model got to know the "
            "person. Then calibrate it on this session, or use --adapt or adapt=True"
        )
