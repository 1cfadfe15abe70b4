"""Bringing new trials onto a model's channels and to its sampling rate.

The trials come as a `Recording` that `bciexp predict` has read, or from Python as an array or MNE's
``Epochs``. They leave as `NewTrials`, which the walk can take.
"""

import logging
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from bciexp.data.conversion import mne_recording
from bciexp.data.electrodes import channel_indices
from bciexp.data.recording import Recording
from bciexp.dsp import Array
from bciexp.dsp.filters import resample, sample_range
from bciexp.errors import DataError, listing, unknown
from bciexp.online.decoder import Decoder, matched_channels, new_rows, require_rate
from bciexp.paradigms.screening import runs_off
from bciexp.pipeline.rows import CuedRun, Rows
from bciexp.spec.record import StoredTrial

_log = logging.getLogger("bciexp")
_KEYWORDS = ("channels", "sfreq", "tmin", "session")


class NewTrials(NamedTuple):
    """One person's trials, with each one's class where the input gives it, and else ""."""

    rows: Rows
    labels: Sequence[str]


def trials_from_python(
    decoder: Decoder, X: Any, keywords: Mapping[str, Any], stored: StoredTrial | None
) -> NewTrials:
    """Take what a user passes to a `Model`'s method.

    ``stored`` is the shape of the training trials, if their files held them cut. An array of that
    shape needs no ``tmin``.
    """
    for keyword in keywords:
        if keyword not in _KEYWORDS:
            raise DataError(f"a model takes {unknown('keyword', keyword, _KEYWORDS)}")
    of_array = {key: value for key, value in keywords.items() if key != "session"}
    is_of_mne = hasattr(X, "get_channel_types")
    if not is_of_mne:
        recording = _array_recording(decoder, np.asarray(X, float), stored, **of_array)
    elif of_array or not hasattr(X, "event_id"):
        raise DataError("of MNE's objects a model takes Epochs, and then no keywords but session")
    else:
        recording = mne_recording(X, decoder.channels)
    session = keywords.get("session")
    if session is None:
        session = decoder.fitted.usual_session
    runs = _by_session(matched_run(decoder, "X", recording), session)
    return NewTrials(new_rows(decoder, runs), recording.labels)


def matched_run(decoder: Decoder, name: object, recording: Recording) -> CuedRun:
    """Bring a recording onto the channels and the rate of training. ``name`` is for messages.

    The channels that the decoder does not need are left at zero.
    """
    is_cut = recording.signals.ndim == 3
    if is_cut and (steps := decoder.fitted.whole_run_steps()):
        _log.warning(
            f"{listing(steps)} was scored on whole runs, and takes no calibration. On cut "
            "trials, its labels may be worse than that score. Use `predict` on recordings"
        )
    positions = matched_channels(name, decoder.channels, recording.channels)
    require_rate(name, recording.sfreq, decoder)
    _require_whole_windows(decoder, name, recording)
    needed = np.asarray(recording.signals, float)[..., positions, :]
    if not np.isfinite(needed).all():
        raise DataError(f"{name} has missing or infinite values. Repair them")
    needed = resample(needed, recording.sfreq, decoder.sfreq, causal=decoder.causal)
    trained_channels = decoder.layout.channels
    signals = np.zeros((*needed.shape[:-2], len(trained_channels), needed.shape[-1]))
    signals[..., channel_indices(decoder.channels, trained_channels), :] = needed
    return CuedRun(signals, recording.cues, recording.sfreq)


def _require_whole_windows(decoder: Decoder, name: object, recording: Recording) -> None:
    sfreq = recording.sfreq
    start_s, end_s = decoder.window
    span = sample_range(decoder.window, sfreq)
    n_samples = np.shape(recording.signals)[-1]
    for cue in recording.cues:
        if runs_off(cue, span, n_samples):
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
        has_all = X.shape[1:2] == (len(decoder.layout.channels),)
        channels = decoder.layout.channels if has_all else decoder.channels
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
    elif n_samples <= len(span) + 1:  # MNE's epochs include the window's last moment
        cue = -span.start
    else:
        cause = f"X has {n_samples} samples, and the window {len(span)}"
        raise DataError(f"{cause}. Pass its tmin, and its sfreq if not {sfreq:g}")
    return Recording(X, sfreq, list(map(str, channels)), [cue] * len(X), [""] * len(X))


def _by_session(cut: CuedRun, session: Any) -> list[CuedRun]:
    """Divide cut trials, in their order, into a run for each stretch of one session."""
    names = np.asarray(session, object)
    n_trials = len(cut.cues)
    if names.shape not in ((), (n_trials,)):
        cause = f"session has the shape {names.shape}"
        raise DataError(f"{cause}. Give one name, or one for each of {n_trials} trials")
    runs = []
    start = 0
    for name, stretch in groupby(np.broadcast_to(names, n_trials)):
        stop = start + len(list(stretch))
        signals, cues = cut.signals[start:stop], cut.cues[start:stop]
        runs.append(CuedRun(signals, cues, cut.cue_sfreq, name, trials=range(start + 1, stop + 1)))
        start = stop
    return runs
