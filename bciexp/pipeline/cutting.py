"""Filtering a subject's continuous runs, and cutting them into trials (epochs).

A *chain* is a pipeline without branches. The runs are band-pass filtered to its band, pass through
its first ``n_continuous`` steps (the *recording steps*), and are then cut around the cues.
"""

from dataclasses import replace
from time import perf_counter

import numpy as np

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.dsp.arrays import slices
from bciexp.dsp.filters import butterworth
from bciexp.paradigms.layout import trial_layout
from bciexp.pipeline.block import Block, StepFinding
from bciexp.pipeline.calls import Batch, Call, run_layout_after
from bciexp.pipeline.probes import probe_run, require_forwards
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.tree import Pipeline

_MOST_BYTES = 2**24  # the most bytes of one run to filter at once


def cut_trials(
    chain: Pipeline, subject: Subject, rows: Rows, runs: list[Array], seed: int, *, probe: bool
) -> Block:
    """Return a subject's trials after the chain's band and its recording steps.

    Parameters
    ----------
    rows : identifies all of the subject's trials
    runs : each (n_channels, n_samples), or (n_trials, n_channels, n_samples) for epoched files
    probe : whether to test that user-defined steps do not use distant or future samples
    """
    start = perf_counter()
    layout = replace(rows.source.layout, band=chain.band, causal=chain.causal)
    if chain.n_continuous == 0:  # no recording steps
        trials = _filter_and_cut(chain, subject, rows, runs)
        return Block(trials, trial_layout(layout, chain.window), rows, perf_counter() - start)

    runs = [_in_band(chain, run, layout.sfreq) for run in runs]
    findings: list[StepFinding] = []
    probing_s = 0.0
    for index, recipe in enumerate(chain.steps[: chain.n_continuous]):
        call = Call(recipe, recipe.build(layout, seed), layout)
        batches = _as_batches(recipe, subject, rows, runs)
        outputs = [call(batch) for batch in batches]
        for batch, output in zip(batches, outputs, strict=True):
            layout, rate_warnings = run_layout_after(call, batch.data, output)
            findings += rate_warnings
        if probe and recipe.needs_probe:
            probe_start = perf_counter()
            if chain.causal:
                require_forwards(call, batches[0], outputs[0])  # raises if it uses future samples
            else:
                step_key = chain.keys[index + 1]  # a hash of the chain up to this step
                findings += probe_run(call, batches[0], outputs[0], step_key)  # only warns
            probing_s += perf_counter() - probe_start
        # Remove the batch axis that `_as_batches` has added to each continuous run.
        runs = [
            output[0] if run.ndim == 2 else output
            for run, output in zip(runs, outputs, strict=True)
        ]
    trials = rows.source.cut(subject, runs, layout.sfreq, chain.window)
    seconds = perf_counter() - start - probing_s
    return Block(trials, trial_layout(layout, chain.window), rows, seconds).with_findings(findings)


def _filter_and_cut(chain: Pipeline, subject: Subject, rows: Rows, runs: list[Array]) -> Array:
    """Filter and cut a few channels at a time, so that no whole copy of a long run is held."""
    sfreq = rows.source.layout.sfreq
    n_channels = runs[0].shape[-2]
    channels_per_group = n_channels * _MOST_BYTES // max(run.nbytes for run in runs)
    channel_groups = slices(n_channels, channels_per_group)

    def cut(channels: slice) -> Array:
        filtered = [_in_band(chain, run[..., channels, :], sfreq) for run in runs]
        return rows.source.cut(subject, filtered, sfreq, chain.window)

    first_group = cut(channel_groups[0])
    if len(channel_groups) == 1:
        return first_group
    # The first group's trials give the shape and the dtype of the result.
    trials = np.empty((len(first_group), n_channels, first_group.shape[-1]), first_group.dtype)
    trials[:, channel_groups[0]] = first_group
    del first_group  # free its memory before the next group is filtered
    for group in channel_groups[1:]:
        trials[:, group] = cut(group)
    return trials


def _in_band(chain: Pipeline, run: Array, sfreq: float) -> Array:
    return run if chain.band is None else butterworth(run, sfreq, *chain.band, causal=chain.causal)


def _as_batches(recipe: Recipe, subject: Subject, rows: Rows, runs: list[Array]) -> list[Batch]:
    """Make a batch of each run, with the metadata ("facts") that the step asks for.

    A continuous run becomes a batch of one item, and gets the metadata of its first trial.
    """
    batches = []
    first_trial = 0
    for run, n_trials in zip(runs, rows.source.run_sizes(subject), strict=True):
        data = np.reshape(run, (-1, *run.shape[-2:]))  # (n_items, n_channels, n_samples)
        n_described = min(len(data), n_trials)  # all trials of an epoched run; else at most one
        run_trials = rows.only(rows.index[first_trial : first_trial + n_described])
        requested = recipe.facts - {"groups"}  # cross-validation groups exist only in fitting
        batches.append(Batch(data, {name: run_trials.fact(name) for name in requested}))
        first_trial += n_trials
    return batches
