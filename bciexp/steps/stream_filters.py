"""The causal filters of `bciexp.dsp`, for signals that come in chunks.

Each is called with consecutive chunks (n_channels, n_samples) of at least one sample. The joined
outputs equal the result of filtering the whole signal at once. Each subtracts the stream's first
sample before filtering and restores its effect afterwards, which avoids a start-up transient.
"""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from bciexp.dsp import Array
from bciexp.dsp.filters import forward_taps, rate_ratio, steady_gain


class CausalFilter:
    """An IIR filter of second-order ``sections`` (n_sections, 6) that keeps its state."""

    def __init__(self, sections: Array) -> None:
        self._sections = sections.copy()
        self._gain = steady_gain(sections)  # at 0 Hz, which is what a constant offset gets
        self._first_sample: Array | None = None

    def __call__(self, chunk: Array) -> Array:
        if self._first_sample is None:
            self._first_sample = chunk[:, :1].copy()
            self._state = np.zeros((len(self._sections), len(chunk), 2))
        shifted = chunk - self._first_sample
        filtered, self._state = signal.sosfilt(self._sections, shifted, zi=self._state)
        return np.asarray(filtered + self._gain * self._first_sample)


class Resampler:
    """Causal polyphase resampling: upsample by ``up``, low-pass filter, and keep every ``down``-th.

    The output is delayed by one sample, as in causal resampling of a whole signal. Because of this
    delay, a stream can yield one more sample than resampling the same input at once.
    """

    def __init__(self, sfreq: float, target: float) -> None:
        self._up, self._down = rate_ratio(sfreq, target)
        self._n_inputs = 0
        self._n_outputs = 0

    def __call__(self, chunk: Array) -> Array:
        if self._up == self._down:
            return chunk
        weights = _weights_by_phase(self._up, self._down)
        n_taps = weights.shape[1]
        if not self._n_inputs:
            self._first_sample = chunk[:, :1].copy()
            self._history = np.zeros((len(chunk), n_taps))
        samples = np.hstack([self._history, chunk - self._first_sample])

        n_inputs = self._n_inputs + chunk.shape[1]
        # The inputs so far determine ceil(n_inputs * up / down) outputs, plus 1 for the delay.
        n_outputs = -(-n_inputs * self._up // self._down) + 1
        # Output k lies at (k - 1) * down on the upsampled grid, which has an input at every up-th
        # point. The quotient is thus the latest input, and the remainder selects the weights.
        upsampled_times = (np.arange(self._n_outputs, n_outputs) - 1) * self._down
        latest_inputs, phases = np.divmod(upsampled_times, self._up)
        # Each output reads the n_taps samples that end at its latest input. As `samples` begins
        # with n_taps of history, they start at that input's index in the chunk, plus 1. Output 0
        # precedes the signal, and reads the initial zeros.
        starts = np.maximum(latest_inputs + 1 - self._n_inputs, 0)
        inputs = sliding_window_view(samples, n_taps, axis=1)[:, starts]

        self._n_inputs = n_inputs
        self._n_outputs = n_outputs
        self._history = samples[:, -n_taps:]
        # c: channel, n: output sample, k: tap
        return np.asarray(np.einsum("cnk,nk->cn", inputs, weights[phases]) + self._first_sample)


@lru_cache(8)
def _weights_by_phase(up: int, down: int) -> Array:
    """Split the anti-alias filter into its ``up`` polyphase branches, one per output phase.

    The result is (up, n_taps), with the oldest input sample's weight first.
    """
    taps = forward_taps(up, down)
    padded = np.pad(taps, (0, -len(taps) % up))  # to a multiple of up
    return padded.reshape(-1, up).T[:, ::-1].copy()
