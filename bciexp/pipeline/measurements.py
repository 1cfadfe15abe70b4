"""Measuring a fitted pipeline's latency, and its sensitivity to occlusion.

The *latency* is the time from one window of raw samples to its label. *Occlusion* hides each
electrode and each *moment* (a short span of the trial) in turn, and measures how the scores change.
It feeds the altered epochs to the pipeline by putting them into the walk's cache, the `Memo`.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from time import perf_counter
from typing import Any

import numpy as np

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.dsp.arrays import slices
from bciexp.dsp.filters import sample_range
from bciexp.errors import described
from bciexp.paradigms.layout import Layout, Span
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.block import Block, all_channels
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.memo import Memo
from bciexp.pipeline.personalisation import calibrate
from bciexp.pipeline.rows import CuedRun, OneSubject, Rows, TrialSource
from bciexp.pipeline.walk import Walk

LATENCIES = ("latency_s", "latency_p99_s")

_MAX_TIMING_S = 3.0  # the time budget for timing one pipeline
_MIN_TIMED_WINDOWS = 10  # timed even if that exceeds the budget
_CALIBRATION_WINDOWS = 16

_N_MOMENTS = 8
_MIN_TRIALS_PER_MOMENT = 6
_MIN_TRIALS_TO_SWAP = 2  # hiding swaps data between trials
_TRIALS_PER_CALL = 24
# About how many altered trials occlusion may predict. A network gets more, because its predictions
# are cheap in comparison with its training.
_TRIAL_BUDGET = 144
_NETWORK_TRIAL_BUDGET = 1500

_Epochs = Mapping[str, Block]
"""The filtered epochs of each of a pipeline's chains, by their key in the memo."""
_Hider = Callable[[Array, Layout], None]
"""Hides a part of some trials (n_trials, n_channels, n_samples), by changing them in place."""


def details(fitted: FittedPipeline, trials: Trials, subject: Subject, seed: int) -> dict[str, Any]:
    """Measure the `LATENCIES` on a subject's first run."""
    measured: dict[str, Any] = {}
    run = trials.first_run(subject)
    try:
        median_and_p99 = np.percentile(latencies(fitted, trials, run, seed), [50, 99]).tolist()
        measured |= zip(LATENCIES, median_and_p99, strict=True)
    except Exception as error:  # for example, a step needs several trials at once
        cause = f"it fails on a single trial ({described(error)})"
        warnings.warn(f"{cause}, so it has no latency and cannot run on a stream", stacklevel=1)
    return measured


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
    window_offsets = sample_range(fitted.pipeline.span, source.layout.sfreq)  # from the cue

    def even_starts(n_windows: int) -> list[int]:
        return np.linspace(0, run.shape[-1] - len(window_offsets), n_windows).astype(int).tolist()

    def as_trials(signals: Array, starts: list[int]) -> Rows:
        cues = [start - window_offsets.start for start in starts]
        cued = CuedRun(signals, cues, source.layout.sfreq)
        return Rows.all_of(OneSubject([cued], source.layout, source.classes), "test")

    if fitted.adapts:
        fitted = calibrate(walk, fitted, as_trials(run, even_starts(_CALIBRATION_WINDOWS)))
    seconds: list[float] = []
    for start in even_starts(count + 1):
        start_time = perf_counter()
        window = run[:, start : start + len(window_offsets)]
        walk.predict(fitted, as_trials(window, [0]), scores=False)
        seconds.append(perf_counter() - start_time)
        if len(seconds) > _MIN_TIMED_WINDOWS and sum(seconds) > _MAX_TIMING_S:
            break
    return np.array(seconds[1:])  # the first call pays for imports and set-up


def occlusion(fitted: FittedPipeline, trials: Trials, test: Array, seed: int) -> dict[str, Any]:
    """Measure the mean change of the class scores when a part of each trial is hidden.

    A part is hidden by replacing it with the same part of another trial, as zeros would be out of
    distribution. This happens after filtering. Adapting steps are calibrated on the unaltered
    trials. Of the ``test`` rows, only the first subject's are used, and none of their labels.

    Returns
    -------
    The changes, as ``{"electrodes": {"C3": 0.2, ...}, "moments": [[start_s, end_s, 0.1], ...]}``
    """
    rows = _trials_to_occlude(fitted, trials, test)
    if len(rows) < _MIN_TRIALS_TO_SWAP:
        return {}
    walk = Walk(seed, Memo(keeps_cut_trials=True))
    has_network = fitted.pipeline.has_network
    trial_budget = _NETWORK_TRIAL_BUDGET if has_network else _TRIAL_BUDGET
    n_hidden_parts = len(trials.layout.channels) + _N_MOMENTS
    trials_per_part = int(np.clip(trial_budget // n_hidden_parts, _MIN_TRIALS_TO_SWAP, len(rows)))
    # A moment's change is small and noisy, and there are few moments, so they get more trials.
    moment_rows = _evenly_spaced(rows, max(trials_per_part, _MIN_TRIALS_PER_MOMENT))
    electrode_rows = _evenly_spaced(moment_rows, trials_per_part)
    epochs = {}
    for chain in fitted.pipeline.chains():
        n_steps = chain.n_continuous  # the steps that come before epoching
        epochs[chain.keys[n_steps]] = walk.transform(FittedPipeline(chain), n_steps, moment_rows)
    if fitted.adapts:
        fitted = calibrate(walk, fitted, rows)

    electrodes = all_channels(trials.layout, [block.layout.electrodes for block in epochs.values()])
    spans = list(pairwise(np.linspace(*fitted.pipeline.span, _N_MOMENTS + 1).round(6).tolist()))
    electrode_hiders = [partial(_hide_electrode, name) for name in electrodes]
    moment_hiders = [partial(_hide_moment, span) for span in spans]
    by_electrode = _score_changes(fitted, epochs, electrode_rows, electrode_hiders, seed)
    by_moment = _score_changes(fitted, epochs, moment_rows, moment_hiders, seed)
    return {
        "electrodes": dict(zip(electrodes, by_electrode, strict=True)),
        "moments": [[*span, change] for span, change in zip(spans, by_moment, strict=True)],
    }


def _trials_to_occlude(fitted: FittedPipeline, trials: Trials, test: Array) -> Rows:
    """Read the first test subject's test trials, with the raw signals around them.

    Reading and filtering take longest, so only the run with the most test trials is read. A
    pipeline that adapts to the subject gets all the runs.
    """
    subject, test_rows = trials.by_subject(test)[0]
    is_test = np.isin(trials.rows[subject], test_rows)  # by run, and by cue within each run
    runs = []  # (summary, indices of the tested cues), for each run that has test trials
    start = 0  # where the current run begins in `is_test`
    for summary, cues in zip(trials.summaries(subject), trials.cue_numbers(subject), strict=True):
        if tested_cues := [cue for i, cue in enumerate(cues, start) if is_test[i]]:
            runs.append((summary, tested_cues))
        start += len(cues)
    fullest_summary, fullest_cues = max(runs, key=lambda run: len(run[1]))
    if len(fullest_cues) >= _MIN_TRIALS_TO_SWAP and not fitted.adapts:
        runs = [(fullest_summary, fullest_cues)]

    cued_runs = []
    for summary, tested_cues in runs:
        signals = trials.read(summary, causal=fitted.pipeline.causal)
        if summary.is_cut:  # the file holds trials, and no continuous signal
            signals = signals[tested_cues]
        cue_samples = [summary.cues[index] for index in tested_cues]
        cued_runs.append(CuedRun(signals, cue_samples, summary.sfreq, summary.run.session))
    source = OneSubject(cued_runs, trials.layout, trials.classes, subject, trials.dataset.name)
    return Rows.all_of(source, "test")


def _evenly_spaced(rows: Rows, count: int) -> Rows:
    return rows.only(rows.index[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)])


def _score_changes(
    fitted: FittedPipeline, epochs: _Epochs, rows: Rows, hiders: Sequence[_Hider], seed: int
) -> list[float]:
    """Return the scores' mean absolute change for each hidden part of the epochs."""
    epochs = {key: block.take(rows) for key, block in epochs.items()}
    variants = [_hide_nothing, *hiders]
    # Each call has a large overhead, so variants are batched, unless trials may affect each other.
    has_third_party_code = any(step.needs_probe for step in fitted.pipeline.all_steps)
    trials_interact = has_third_party_code or (fitted.pipeline.causal and fitted.adapts)
    variants_per_batch = 1 if trials_interact else max(_TRIALS_PER_CALL // len(rows), 1)
    batches = [variants[part] for part in slices(len(variants), variants_per_batch)]
    scores = np.concatenate([_hidden_scores(fitted, epochs, rows, each, seed) for each in batches])
    unaltered, hidden = scores[0], scores[1:]
    return list(map(float, np.nanmean(np.abs(hidden - unaltered), axis=(1, 2))))


def _hidden_scores(
    fitted: FittedPipeline, epochs: _Epochs, rows: Rows, hiders: Sequence[_Hider], seed: int
) -> Array:
    """Score a copy of the trials for each hidden part: (n_hiders, n_trials, n_classes)."""
    # A dummy run gives each copy its subject and session. The samples come from the memo.
    cues = range(len(hiders) * len(rows))
    empty_run = CuedRun(np.empty((0, 0)), cues, cue_sfreq=1.0, session=rows.fact("session")[0])
    subject = rows.fact("subject")[0]
    source = OneSubject([empty_run], rows.source.layout, rows.source.classes, subject)
    copy_rows = Rows.all_of(source, "test")
    blocks = {}
    for key, block in epochs.items():
        copies = np.repeat(block.data[None], len(hiders), axis=0)  # (n_hiders, n_trials, ...)
        for hide, signals in zip(hiders, copies, strict=True):
            hide(signals, block.layout)
        blocks[key] = replace(block, data=copies.reshape(-1, *block.data.shape[1:]), rows=copy_rows)
    prediction = Walk(seed, Memo(blocks)).predict(fitted, copy_rows)
    return prediction.scores_or_votes().reshape(len(hiders), len(rows), -1)


def _hide_nothing(signals: Array, layout: Layout) -> None:
    """Leave the trials unaltered, for the baseline scores."""


def _hide_electrode(name: str, signals: Array, layout: Layout) -> None:
    """Replace an electrode, and filter-bank copies like ``Oz@12-13``, with the previous trial's."""
    is_hidden = [name in (channel, channel.rpartition("@")[0]) for channel in layout.channels]
    signals[:, is_hidden] = np.roll(signals[:, is_hidden], 1, axis=0)


def _hide_moment(span: Span, signals: Array, layout: Layout) -> None:
    """Replace one span of time in each trial with the previous trial's."""
    times = layout.tmin + np.arange(signals.shape[-1]) / layout.sfreq
    samples = slice(*times.searchsorted(span))
    # Each trial keeps its DC offsets, or unfiltered signals would jump at both ends of the span.
    offsets = signals.mean(axis=-1, keepdims=True)
    signals[..., samples] = np.roll(signals[..., samples] - offsets, 1, axis=0) + offsets
