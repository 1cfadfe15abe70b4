"""The start of a chain: from a subject's continuous runs to trials."""

from collections.abc import Iterable
from dataclasses import replace
from time import perf_counter

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.filters import butterworth
from bciexp.io.recording import Subject
from bciexp.paradigms.trials import trial_layout
from bciexp.pipeline.block import NOTHING_FOUND, Block, Findings
from bciexp.pipeline.calls import Batch, Call
from bciexp.pipeline.causality import require_forwards
from bciexp.pipeline.layouts import run_layout_after
from bciexp.pipeline.probes import probe_run
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.tree import Pipeline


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
    filtered: Iterable[Array] = runs
    if (band := chain.band) is not None:  # one run at a time, if no step needs them all
        sfreq = layout.sfreq
        filtered = (butterworth(run, sfreq, *band, causal=chain.causal) for run in runs)
    for index, recipe in enumerate(chain.steps[: chain.n_continuous]):
        runs = list(filtered)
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
        filtered = [
            out[0] if run.ndim == 2 else out for run, out in zip(runs, outputs, strict=True)
        ]
    data = rows.source.cut(subject, filtered, layout.sfreq, chain.window)
    seconds = perf_counter() - start - probing_s
    return Block(data, trial_layout(layout, chain.window), rows, seconds, findings)


def _batches(recipe: Recipe, subject: Subject, rows: Rows, runs: list[Array]) -> list[Batch]:
    """A continuous run is a batch of one, with the facts of its first trial."""
    batches, first = [], 0
    for run, n_trials in zip(runs, rows.source.run_sizes(subject), strict=True):
        data = np.reshape(run, (-1, *run.shape[-2:]))
        own = rows.only(rows.index[first : first + min(len(data), n_trials)])
        batches.append(Batch(data, {name: own.fact(name) for name in recipe.facts - {"groups"}}))
        first += n_trials
    return batches
