"""Bringing a new recording onto a model's channels and to its rate."""

from collections.abc import Sequence

import numpy as np

from bciexp.data.electrodes import channel_indices
from bciexp.data.recording import Recording
from bciexp.dsp.filters import resample, sample_range
from bciexp.errors import DataError
from bciexp.online.matching import matched_channels, require_rate
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.screening import runs_off
from bciexp.pipeline.rows import CuedRun
from bciexp.pipeline.tree import Pipeline


def matched_run(
    name: object, recording: Recording, pipeline: Pipeline, layout: Layout, needed: Sequence[str]
) -> CuedRun:
    """The channels that are not ``needed`` are left at zero."""
    places = matched_channels(name, needed, recording.channels)
    require_rate(name, recording.sfreq, pipeline, layout)
    _check_cues(name, recording, pipeline)
    given = np.asarray(recording.signals, float)[..., places, :]
    if not np.isfinite(given).all():
        raise DataError(f"{name} has missing or infinite values. Repair them")
    given = resample(given, recording.sfreq, layout.sfreq, causal=pipeline.causal)
    signals = np.zeros((*given.shape[:-2], len(layout.channels), given.shape[-1]))
    signals[..., channel_indices(needed, layout.channels), :] = given
    return CuedRun(signals, recording.cues, recording.sfreq)


def _check_cues(name: object, recording: Recording, pipeline: Pipeline) -> None:
    sfreq, window = recording.sfreq, pipeline.span
    span, length = sample_range(window, sfreq), np.shape(recording.signals)[-1]
    for cue in recording.cues:
        if runs_off(cue, span, length):
            raise DataError(
                f"{name} lasts {length / sfreq:g} s, so the model's window of "
                f"{window[0]:g} to {window[1]:g} s does not fit around its cue at "
                f"{cue / sfreq:g} s. Give it longer signals, or leave that event out"
            )
