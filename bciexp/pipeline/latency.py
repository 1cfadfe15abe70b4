"""The time from one window of raw samples to its label."""

from time import perf_counter

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.filters import sample_range
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.source import CuedRun, OneSubject, Source
from bciexp.pipeline.walk import Walk

_MOST_SECONDS = 3.0  # of timing one pipeline
_CALIBRATION_WINDOWS = 16


def latencies(
    fitted: FittedPipeline, source: Source, run: Array, seed: int, count: int = 100
) -> Array:
    """The seconds (count or fewer,) for single windows along a run, with nothing remembered.

    A pipeline that adapts is calibrated beforehand, as it would be in use.

    Parameters
    ----------
    run : (..., n_channels, n_samples), raw and laid out as in ``source``
    """
    run, walk, sfreq = run.reshape(-1, *run.shape[-2:])[0], Walk(seed), source.layout.sfreq
    span = sample_range(fitted.pipeline.span, sfreq)

    def starts(number: int) -> list[int]:
        return np.linspace(0, run.shape[-1] - len(span), number).astype(int).tolist()

    def windows(signals: Array, firsts: list[int]) -> Rows:
        cued = CuedRun(signals, [first - span.start for first in firsts], sfreq)
        return Rows.all_of(OneSubject([cued], source.layout, source.classes), "test")

    if fitted.adapts:
        fitted = walk.calibrate(fitted, windows(run, starts(_CALIBRATION_WINDOWS)))
    times: list[float] = []
    for first in starts(count + 1):
        begun = perf_counter()
        walk.predict(fitted, windows(run[:, first : first + len(span)], [0]), scores=False)
        times.append(perf_counter() - begun)
        if len(times) > 10 and sum(times) > _MOST_SECONDS:
            break
    return np.array(times[1:])  # the first call pays for imports and set-up
