"""Measuring a fitted pipeline's latency, and its sensitivity to occlusion.

The *latency* is the time from one window of raw samples to its label. *Occlusion* hides each
electrode and each *moment* (a short span of the trial) in turn, and measures how the scores change.

A `Walk` runs a pipeline on the trials that `Rows` selects. Its `Memo` is a cache: blocks of data
that are put into it replace the filtered epochs of a *chain* (a branch that reads the recordings).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from time import perf_counter
from typing import Any

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.filters import sample_range
from bciexp.paradigms.layout import Layout, Span
from bciexp.pipeline.block import Block, all_channels
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.memo import Memo
from bciexp.pipeline.personalisation import calibrate
from bciexp.pipeline.rows import CuedRun, OneSubject, Rows, TrialSource
from bciexp.pipeline.walk import Walk

_MOST_TIMING_S = 3.0  # the time budget for timing one pipeline
_FEWEST_TIMED_WINDOWS = 10  # timed even if that exceeds the budget
_CALIBRATION_WINDOWS = 16

_N_MOMENTS = 8
_FEWEST_TRIALS_PER_MOMENT = 6
_FEWEST_TO_SWAP = 2  # hiding swaps data between trials
_TRIALS_PER_CALL = 24

_Hide = Callable[[Array, Layout], None]
"""Hides a part of some trials (n_trials, n_channels, n_samples), by changing them in place."""


def latencies(
    fitted: FittedPipeline, source: TrialSource, run: Array, seed: int, count: int = 100
) -> Array:
    """Time the labelling of single windows along a run, with nothing remembered between them.

    A pipeline that adapts is calibrated beforehand, as it would be in use.

    Parameters
    ----------
    run : (..., n_channels, n_samples), raw, with the channels and rate of ``source``

    Returns
    -------
    The seconds for each window: (count,), or fewer for a slow pipeline.
    """
    run = run.reshape(-1, *run.shape[-2:])[0]  # of an epoched run, use the first trial
    walk = Walk(seed)
    span = sample_range(fitted.pipeline.span, source.layout.sfreq)

    def even_starts(n_windows: int) -> list[int]:
        return np.linspace(0, run.shape[-1] - len(span), n_windows).astype(int).tolist()

    def windows(signals: Array, starts: list[int]) -> Rows:
        cued = CuedRun(signals, [start - span.start for start in starts], source.layout.sfreq)
        return Rows.all_of(OneSubject([cued], source.layout, source.classes), "test")

    if fitted.adapts:
        fitted = calibrate(walk, fitted, windows(run, even_starts(_CALIBRATION_WINDOWS)))
    seconds: list[float] = []
    for start in even_starts(count + 1):
        began = perf_counter()
        walk.predict(fitted, windows(run[:, start : start + len(span)], [0]), scores=False)
        seconds.append(perf_counter() - began)
        if len(seconds) > _FEWEST_TIMED_WINDOWS and sum(seconds) > _MOST_TIMING_S:
            break
    return np.array(seconds[1:])  # the first call pays for imports and set-up


def occlusion(fitted: FittedPipeline, rows: Rows, seed: int, n_passes: int) -> dict[str, Any]:
    """Measure the mean change of the class scores when a part of each trial is hidden.

    A part is hidden by replacing it with the same part of another trial, as zeros would be out of
    distribution. This happens after filtering. Adapting steps are calibrated on the unaltered
    trials. No label is used.

    Parameters
    ----------
    rows : one subject's test trials
    n_passes : about how many trials may be sent through the pipeline in all

    Returns
    -------
    ``electrodes``, with a change for each name, and ``moments``, each as [start, end, change]
    """
    if len(rows) < _FEWEST_TO_SWAP:
        return {}
    walk = Walk(seed, Memo(keeps_cut_trials=True))
    recorded = rows.source.layout
    n_hidden_parts = len(recorded.channels) + _N_MOMENTS
    n_trials = int(np.clip(n_passes // n_hidden_parts, _FEWEST_TO_SWAP, len(rows)))
    # A moment's change is small and noisy, and there are few moments, so they get more trials.
    moment_rows = _evenly_spaced(rows, max(n_trials, _FEWEST_TRIALS_PER_MOMENT))
    electrode_rows = _evenly_spaced(moment_rows, n_trials)
    cut = {}  # each chain's filtered epochs, by their cache key
    for chain in fitted.pipeline.chains():
        n_steps = chain.n_continuous  # the steps that come before epoching
        cut[chain.keys[n_steps]] = walk.transform(FittedPipeline(chain), n_steps, moment_rows)
    if fitted.adapts:
        fitted = calibrate(walk, fitted, rows)

    names = all_channels(recorded, [block.layout.electrodes for block in cut.values()])
    spans = list(pairwise(np.linspace(*fitted.pipeline.span, _N_MOMENTS + 1).round(6).tolist()))
    hide_electrodes = [partial(_swap_electrode, name) for name in names]
    hide_moments = [partial(_swap_moment, span) for span in spans]
    by_electrode = _score_changes(fitted, cut, electrode_rows, hide_electrodes, seed)
    by_moment = _score_changes(fitted, cut, moment_rows, hide_moments, seed)
    return {
        "electrodes": dict(zip(names, by_electrode, strict=True)),
        "moments": [[*span, change] for span, change in zip(spans, by_moment, strict=True)],
    }


def _evenly_spaced(rows: Rows, count: int) -> Rows:
    return rows.only(rows.index[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)])


def _score_changes(
    fitted: FittedPipeline, cut: Mapping[str, Block], rows: Rows, hides: Sequence[_Hide], seed: int
) -> list[float]:
    """Return the scores' mean absolute change for each hidden part of the ``cut`` epochs."""
    cut = {key: block.take(rows) for key, block in cut.items()}
    variants = [_hide_nothing, *hides]
    # Each call has a large overhead, so variants are batched, unless trials may affect each other.
    has_third_party_code = any(step.needs_probe for step in fitted.pipeline.all_steps)
    trials_interact = has_third_party_code or (fitted.pipeline.causal and fitted.adapts)
    per_call = 1 if trials_interact else max(_TRIALS_PER_CALL // len(rows), 1)
    calls = [variants[start : start + per_call] for start in range(0, len(variants), per_call)]
    scores = np.concatenate([_hidden_scores(fitted, cut, rows, part, seed) for part in calls])
    unaltered, hidden = scores[0], scores[1:]
    return list(map(float, np.nanmean(np.abs(hidden - unaltered), axis=(1, 2))))


def _hidden_scores(
    fitted: FittedPipeline, cut: Mapping[str, Block], rows: Rows, hides: Sequence[_Hide], seed: int
) -> Array:
    """Score a copy of the trials for each hidden part: (n_hides, n_trials, n_classes)."""
    # The copies need trial metadata. Their samples come from the memo, so the run is empty.
    cues = range(len(hides) * len(rows))
    no_samples = CuedRun(np.empty((0, 0)), cues, cue_sfreq=1.0, session=rows.fact("session")[0])
    subject = rows.fact("subject")[0]
    source = OneSubject([no_samples], rows.source.layout, rows.source.classes, subject)
    copy_rows = Rows.all_of(source, "test")
    blocks = {}
    for key, block in cut.items():
        copies = np.repeat(block.data[None], len(hides), axis=0)
        for hide, trials in zip(hides, copies, strict=True):
            hide(trials, block.layout)
        blocks[key] = replace(block, data=copies.reshape(-1, *block.data.shape[1:]), rows=copy_rows)
    prediction = Walk(seed, Memo(blocks)).predict(fitted, copy_rows)
    return prediction.scores_or_votes().reshape(len(hides), len(rows), -1)


def _hide_nothing(trials: Array, layout: Layout) -> None:
    """Leave the trials unaltered, for the baseline scores."""


def _swap_electrode(name: str, trials: Array, layout: Layout) -> None:
    """Replace an electrode, and its bands such as ``Oz@12-13``, with the previous trial's."""
    channels = [
        row
        for row, channel in enumerate(layout.channels)
        if name in (channel, channel.rpartition("@")[0])
    ]
    trials[:, channels] = np.roll(trials[:, channels], 1, axis=0)


def _swap_moment(span: Span, trials: Array, layout: Layout) -> None:
    """Replace one span of time in each trial with the previous trial's."""
    times = layout.tmin + np.arange(trials.shape[-1]) / layout.sfreq
    samples = slice(*times.searchsorted(span))
    # Each trial keeps its offsets, or unfiltered signals would jump at both ends of the span.
    offsets = trials.mean(axis=-1, keepdims=True)
    trials[..., samples] = np.roll(trials[..., samples] - offsets, 1, axis=0) + offsets
