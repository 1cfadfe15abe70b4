"""Filtering a stream chunk by chunk, and cutting windows from the filtered signal.

A pipeline's first steps, its *recording steps*, may run on the continuous signal before epoching.
On a stream, such a step runs as its `Step.streaming_form`, a filter that keeps state between
chunks. A user's step without one is rerun on the recent past for each chunk. Either way, a user's
step is first tested on noise, where chunked and whole-run output must agree.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.filters import butterworth_sections, sample_range
from bciexp.errors import SettingError, described
from bciexp.paradigms.layout import Layout, trial_layout
from bciexp.pipeline.calls import Batch, Call, run_layout_after
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.step import BAND_ORDER, StreamFilter
from bciexp.pipeline.tree import Pipeline
from bciexp.steps.stream_filters import CausalFilter, Resampler

HISTORY_S = 20.0
"""How much of the past a user's recording step is given, if it has no streaming form."""

_RELATIVE_TOLERANCE = 1e-6  # times the largest output value
_SPARE_SAMPLES = 4  # kept beyond a window, as cues are rounded to the new rate
_TEST_CHUNKS = (1, 7, 64, 2, 301)  # irregular chunk lengths for testing a streaming form
_NOISE_SD_UV = 10  # a typical EEG amplitude


class Preprocessor:
    """Applies a pipeline's resampling, band-pass and recording steps to a stream without gaps.

    Parameters
    ----------
    chain : a pipeline without branches
    rows : any one trial of this run, which supplies the training data's layout, and metadata such
        as the subject
    sfreq : the rate of the stream, which is resampled to the rate of training
    kept_s : how many seconds of signal to keep beyond one window, for cutting a window late

    Attributes
    ----------
    layout : the channels, rate and length of the windows that it cuts
    """

    def __init__(
        self, chain: Pipeline, rows: Rows, seed: int, sfreq: float, kept_s: float = 0.0
    ) -> None:
        layout = replace(rows.source.layout, band=chain.band, causal=True)
        self._filters: list[StreamFilter] = [Resampler(sfreq, layout.sfreq)]
        if chain.band is not None:
            sections = butterworth_sections(layout.sfreq, *chain.band, BAND_ORDER)
            self._filters.append(CausalFilter(sections))
        for recipe in chain.steps[: chain.n_continuous]:  # the recording steps
            call = Call(recipe, recipe.build(layout, seed), layout)
            stream_filter, layout = _as_stream_filter(call, rows)
            self._filters.append(stream_filter)

        self.layout: Layout = trial_layout(layout, chain.window)
        self._stream_rate = sfreq
        self._window = sample_range(chain.window, layout.sfreq)
        self._n_kept = len(self._window) + round(kept_s * layout.sfreq) + _SPARE_SAMPLES
        self._recent = np.empty((len(layout.channels), 0))  # the last of the filtered samples
        self._n_filtered = 0

    def extend(self, chunk: Array) -> None:
        """Filter the stream's next samples (n_channels, n_samples)."""
        for stream_filter in self._filters:
            chunk = stream_filter(chunk)
            if not chunk.size:  # downsampling has produced no new sample yet
                return
        self._recent = np.hstack([self._recent[:, -self._n_kept :], chunk])
        self._n_filtered += chunk.shape[1]

    def has_window(self, cue: int) -> bool:
        """Tell whether the window of a cue, given as a sample index of the stream, is complete."""
        return self._window_start(cue) + len(self._window) <= self._n_filtered

    def cut(self, cues: Sequence[int]) -> Array:
        """Return the cues' windows, (n_trials, n_channels, n_samples)."""
        n_forgotten = self._n_filtered - self._recent.shape[1]
        starts = [self._window_start(cue) - n_forgotten for cue in cues]
        assert min(starts) >= 0
        return np.stack([self._recent[:, start : start + len(self._window)] for start in starts])

    def _window_start(self, cue: int) -> int:
        """Return the first sample of a cue's window, counted at the filtered signal's rate."""
        return max(round(cue * self.layout.sfreq / self._stream_rate) + self._window.start, 0)


def _as_stream_filter(call: Call, rows: Rows) -> tuple[StreamFilter, Layout]:
    """Return a step's stream filter and its output layout. A user's step must pass a test first."""
    recipe, step = call.recipe, call.estimator
    # Facts are the trial metadata that a step asks for. "groups" exists only during fitting.
    facts = {name: rows.fact(name) for name in recipe.facts - {"groups"}}

    def on_whole_run(signals: Array) -> Array:
        return np.asarray(call(Batch(signals[None], facts))[0])

    if recipe.is_built_in:  # built-in steps need no test
        streaming_form = step.streaming_form()
        # Only spatial filters have none. They need no past, so each chunk can be a whole run.
        assert streaming_form or step.mixes_channels
        return streaming_form or on_whole_run, step.layout_after(call.layout)

    # Ignore an inherited streaming form, as the class (`source`) may have overridden transform.
    has_own_form = recipe.is_step_class and "streaming_form" in vars(recipe.source)
    n_history = round(HISTORY_S * call.layout.sfreq)
    n_compared = max(round(call.layout.sfreq), 2)  # the last second
    # The noise is twice as long as the history, to expose a step that needs more of the past.
    shape = (len(call.layout.channels), 2 * n_history + n_compared + 1)
    noise = np.random.default_rng(0).normal(0, _NOISE_SD_UV, shape)
    try:
        expected = on_whole_run(noise)
        streaming_form = step.streaming_form() if has_own_form else None
        if streaming_form:
            # Test a second filter, so that the returned one keeps its fresh state.
            fault = _streaming_fault(step.streaming_form(), noise, expected)
        elif expected.shape[-1] != noise.shape[-1]:
            fault = "it changes the number of samples"
        else:  # it will be rerun on the history alone, which must give the same output
            from_history = on_whole_run(noise[:, -n_history - n_compared :])
            fault = _history_fault(from_history, expected, n_compared)
    except Exception as error:
        fault = f"it fails on noise with {described(error)}"
        raise _refusal(call, fault, has_own_form=has_own_form) from error
    if fault:
        raise _refusal(call, fault, has_own_form=has_own_form)
    layout, _ = run_layout_after(call, noise[None], expected[None])
    return streaming_form or _WithHistory(on_whole_run, n_history), layout


def _history_fault(from_history: Array, expected: Array, n_compared: int) -> str:
    """Return an error text if the two outputs differ in their last samples, or else ""."""
    if _agree(from_history[:, -n_compared:], expected[:, -n_compared:], expected):
        return ""
    return f"what it gives for a sample depends on more than the last {HISTORY_S:g} s"


def _streaming_fault(stream_filter: StreamFilter, noise: Array, expected: Array) -> str:
    """Filter the noise in chunks. Return an error text if that differs from ``expected``, or ""."""
    edges = np.resize(_TEST_CHUNKS, noise.shape[1]).cumsum()  # `resize` repeats the lengths
    chunks = np.hsplit(noise, edges[edges < noise.shape[1]])
    streamed = np.hstack([stream_filter(chunk.copy()) for chunk in chunks])
    length = min(streamed.shape[1], expected.shape[1])
    # Where the rate changes, the two may round their number of samples differently.
    is_same_length = abs(streamed.shape[1] - expected.shape[1]) <= 1
    if is_same_length and _agree(streamed[:, :length], expected[:, :length], expected):
        return ""
    return "on chunks of noise, its streaming_form does not give what its transform gives"


def _agree(first: Array, second: Array, whole: Array) -> bool:
    """Tell whether two outputs differ only by rounding, relative to the peak of ``whole``."""
    tolerance = _RELATIVE_TOLERANCE * np.abs(whole).max()
    return first.shape == second.shape and bool(np.abs(first - second).max() <= tolerance)


def _refusal(call: Call, fault: str, *, has_own_form: bool) -> SettingError:
    advice = "Give it the scope 'trial', or use the built-in filters"
    if has_own_form:
        advice = "Its streaming_form must return a new filter that keeps its state between chunks"
    message = f"{call.recipe.name} cannot run on a stream: {fault}. {advice}"
    return SettingError(message, *call.recipe.place)


class _WithHistory:
    """Runs a function of whole signals on each chunk, with the ``n_history`` samples before."""

    def __init__(self, function: Callable[[Array], Array], n_history: int) -> None:
        self._function = function
        self._n_history = n_history
        self._past: Array | None = None

    def __call__(self, chunk: Array) -> Array:
        samples = chunk if self._past is None else np.hstack([self._past, chunk])
        self._past = samples[:, -self._n_history :]
        return self._function(samples)[:, -chunk.shape[1] :]
