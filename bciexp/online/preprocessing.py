"""The start of a chain on a stream: its band and its recording steps, and the cut of its trials."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.filters import design, notch_design, sample_range
from bciexp.errors import SettingError, described
from bciexp.online.filters import CausalFilter, Resampler, Stage, WithHistory
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import trial_layout
from bciexp.pipeline.calls import Batch, Call
from bciexp.pipeline.layouts import run_layout_after
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.tree import Pipeline
from bciexp.steps.band_stack import BandStack
from bciexp.steps.temporal import BandPass, Notch, Resample

HISTORY_S = 20.0
"""A user's recording step has no state that we could keep, so it is given so much of the past."""
_ROUNDING = 1e-6  # of the largest value


class Preprocessor:
    """What `cut_trials` does to whole runs, done to one unbroken signal as it comes.

    Parameters
    ----------
    sfreq : the rate of the stream, which may not be that of the runs of training
    rows : a trial of this run, for steps that ask who it is from
    kept_s : how long after its end a window can still be cut

    Attributes
    ----------
    layout : of its trials
    """

    def __init__(
        self, chain: Pipeline, rows: Rows, seed: int, sfreq: float, kept_s: float = 0.0
    ) -> None:
        layout = replace(rows.source.layout, band=chain.band, causal=True)
        self._stages: list[Stage] = [Resampler(sfreq, layout.sfreq)]
        if chain.band is not None:
            self._stages.append(CausalFilter(design(layout.sfreq, *chain.band, 4)))
        for recipe in chain.steps[: chain.n_continuous]:
            call = Call(recipe, recipe.build(layout, seed), layout)
            on_whole_run = partial(_on_run, call, rows)
            if recipe.is_ours:
                self._stages += _built_in_stages(call) or [on_whole_run]
                layout = call.estimator.layout_after(layout)
            else:
                self._stages.append(WithHistory(on_whole_run, round(HISTORY_S * layout.sfreq)))
                layout = _layout_if_streamable(call, on_whole_run)
        self.layout: Layout = trial_layout(layout, chain.window)
        self._span, self._sfreq = sample_range(chain.window, layout.sfreq), sfreq
        self._n_kept = len(self._span) + round(kept_s * layout.sfreq) + 4  # some for rounding
        self._signals, self._end = np.empty((len(layout.channels), 0)), 0

    def extend(self, chunk: Array) -> None:
        """With the next samples (n_channels, n_samples)."""
        for stage in self._stages:
            if not (chunk := stage(chunk)).size:
                return
        self._signals = np.hstack([self._signals[:, -self._n_kept :], chunk])
        self._end += chunk.shape[1]

    def has_window(self, cue: int) -> bool:
        """Whether the window of a cue, in the stream's samples, has come to its end."""
        return self._start(cue) + len(self._span) <= self._end

    def cut(self, cues: Sequence[int]) -> Array:
        """Their windows: (n_trials, n_channels, n_samples)."""
        starts = [self._start(cue) - self._end + self._signals.shape[1] for cue in cues]
        assert min(starts) >= 0
        return np.stack([self._signals[:, start : start + len(self._span)] for start in starts])

    def _start(self, cue: int) -> int:
        return max(round(cue * self.layout.sfreq / self._sfreq) + self._span.start, 0)


def _built_in_stages(call: Call) -> list[Stage]:
    """The filters of a built-in step that works along time. Any other only mixes channels."""
    step, sfreq = call.estimator, call.layout.sfreq
    match step:
        case BandPass():
            return [CausalFilter(design(sfreq, step.low, step.high, step.order))]
        case Notch():
            return [CausalFilter(notch_design(sfreq, hz, step.quality)) for hz in step.frequencies]
        case Resample():
            return [Resampler(sfreq, step.to)]
        case BandStack():
            bands = [CausalFilter(design(sfreq, *band, 4)) for band in step.edges()]
            return [lambda chunk: np.vstack([band(chunk) for band in bands])]
    assert step.mixes_channels
    return []


def _on_run(call: Call, rows: Rows, signals: Array) -> Array:
    facts = {name: rows.fact(name) for name in call.recipe.facts - {"groups"}}
    return np.asarray(call(Batch(signals[None], facts))[0])


def _layout_if_streamable(call: Call, on_whole_run: Stage) -> Layout:
    """Try a user's step on noise: without what lies before its history, it must give the same."""
    layout, name = call.layout, call.recipe.name
    n_kept, n_new = round(HISTORY_S * layout.sfreq), max(round(layout.sfreq), 2)
    noise = np.random.default_rng(0).normal(0, 10, (len(layout.channels), 2 * n_kept + n_new + 1))
    cure = "Give it the scope 'trial', or use the built-in filters"
    try:
        expected, found = on_whole_run(noise), on_whole_run(noise[:, -n_kept - n_new :])
    except Exception as error:
        cause = f"{name} cannot run on a stream: it fails on noise with {described(error)}"
        raise SettingError(f"{cause}. {cure}", *call.recipe.place) from error
    if expected.shape[-1] != noise.shape[-1]:
        cause = "it changes the number of samples"
    elif np.abs(found - expected[:, -found.shape[1] :])[:, -n_new:].max() > (
        _ROUNDING * np.abs(expected).max()
    ):
        cause = f"what it gives for a sample depends on more than the last {HISTORY_S:g} s"
    else:
        return run_layout_after(call, noise[None], expected[None])[0]
    raise SettingError(f"{name} cannot run on a stream: {cause}. {cure}", *call.recipe.place)
