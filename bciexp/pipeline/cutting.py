"""The start of a chain: from a subject's continuous runs to trials."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.dsp.arrays import slices
from bciexp.dsp.filters import butterworth
from bciexp.paradigms.trials import trial_layout
from bciexp.pipeline.block import NOTHING_FOUND, Block, Findings
from bciexp.pipeline.calls import Batch, Call
from bciexp.pipeline.causality import require_forwards
from bciexp.pipeline.layouts import run_layout_after
from bciexp.pipeline.probes import probe_run
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.tree import Pipeline

_MOST_BYTES = 2**24  # of a run that are filtered at once


def cut_trials(
    chain: Pipeline, subject: Subject, rows: Rows, runs: list[Array], seed: int, *, probe: bool
) -> Block:
    """All of a subject's ``rows``, after the chain's band and its recording steps.

    Parameters
    ----------
    runs : each (n_channels, n_samples), or (n_trials, n_channels, n_samples) if stored cut
    """
    start, probing_s, findings = perf_counter(), 0.0, NOTHING_FOUND
    layout = replace(rows.source.layout, band=chain.band, causal=chain.causal)
    if not chain.n_continuous:
        data = _filtered_trials(chain, subject, rows, runs)
        return Block(data, trial_layout(layout, chain.window), rows, perf_counter() - start)
    runs = [_in_band(chain, run, layout.sfreq) for run in runs]
    for index, recipe in enumerate(chain.steps[: chain.n_continuous]):
        call = Call(recipe, recipe.build(layout, seed), layout)
        batches = _batches(recipe, subject, rows, runs)
        outputs = list(map(call, batches))
        for batch, output in zip(batches, outputs, strict=True):
            layout, notes = run_layout_after(call, batch.data, output)
            findings |= Findings(notes=tuple(notes))
        if probe and recipe.needs_probe:
            begun = perf_counter()
            if chain.causal:
                require_forwards(call, batches[0], outputs[0])
            else:
                findings |= probe_run(call, batches[0], outputs[0], chain.keys[index + 1])
            probing_s += perf_counter() - begun
        runs = [out[0] if run.ndim == 2 else out for run, out in zip(runs, outputs, strict=True)]
    data = rows.source.cut(subject, runs, layout.sfreq, chain.window)
    seconds = perf_counter() - start - probing_s
    return Block(data, trial_layout(layout, chain.window), rows, seconds, findings)


def _filtered_trials(chain: Pipeline, subject: Subject, rows: Rows, runs: list[Array]) -> Array:
    """Long runs are filtered a few channels at a time, so that no whole copy of one is held."""
    source, n_channels = rows.source, runs[0].shape[-2]
    parts = slices(n_channels, n_channels * _MOST_BYTES // max(run.nbytes for run in runs))

    def cut(channels: slice) -> Array:
        filtered = [_in_band(chain, run[..., channels, :], source.layout.sfreq) for run in runs]
        return source.cut(subject, filtered, source.layout.sfreq, chain.window)

    first = cut(parts[0])
    if len(parts) == 1:
        return first
    trials = np.empty((len(first), n_channels, first.shape[-1]), first.dtype)
    trials[:, parts[0]] = first
    del first
    for part in parts[1:]:
        trials[:, part] = cut(part)
    return trials


def _in_band(chain: Pipeline, run: Array, sfreq: float) -> Array:
    return run if chain.band is None else butterworth(run, sfreq, *chain.band, causal=chain.causal)


def _batches(recipe: Recipe, subject: Subject, rows: Rows, runs: list[Array]) -> list[Batch]:
    """A continuous run is a batch of one, with the facts of its first trial."""
    batches, first = [], 0
    for run, n_trials in zip(runs, rows.source.run_sizes(subject), strict=True):
        data = np.reshape(run, (-1, *run.shape[-2:]))
        own = rows.only(rows.index[first : first + min(len(data), n_trials)])
        batches.append(Batch(data, {name: own.fact(name) for name in recipe.facts - {"groups"}}))
        first += n_trials
    return batches
