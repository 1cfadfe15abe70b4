"""The causal filters of `bciexp.dsp`, for signals that come in chunks.

Recording steps return them from `Step.streaming_form`. Each is called with consecutive chunks
(n_channels, n_samples) of one sample or more, and gives what the filter gives on the whole signal.
"""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from bciexp.dsp import Array
from bciexp.dsp.filters import forward_taps, rate_ratio, steady_gain


class CausalFilter:
    """A recursive filter that starts as if the first value had always been there.

    Parameters
    ----------
    sections : its second-order sections, (n_sections, 6)
    """

    def __init__(self, sections: Array) -> None:
        self._sections = sections.copy()
        self._gain = steady_gain(sections)
        self._first: Array | None = None

    def __call__(self, chunk: Array) -> Array:
        if self._first is None:
            self._first = chunk[:, :1].copy()
            self._state = np.zeros((len(self._sections), len(chunk), 2))
        filtered, self._state = signal.sosfilt(self._sections, chunk - self._first, zi=self._state)
        return np.asarray(filtered + self._gain * self._first)


class Resampler:
    """Causal polyphase resampling: raise the rate, filter, and lower the rate.

    Resampling a whole run delays the output by one sample. So at any time, this may have given one
    sample more than that would.
    """

    def __init__(self, sfreq: float, target: float) -> None:
        self._up, self._down = rate_ratio(sfreq, target)
        self._n_taken = 0
        self._n_given = 0

    def __call__(self, chunk: Array) -> Array:
        if self._up == self._down:
            return chunk
        weights = _weights_by_phase(self._up, self._down)
        n_taps = weights.shape[1]
        if not self._n_taken:
            self._first = chunk[:, :1].copy()
            self._past = np.zeros((len(chunk), n_taps))
        samples = np.hstack([self._past, chunk - self._first])

        n_taken = self._n_taken + chunk.shape[1]
        n_determined = -(-n_taken * self._up // self._down) + 1  # a division that rounds up
        times_at_raised_rate = (np.arange(self._n_given, n_determined) - 1) * self._down
        latest_inputs, phases = np.divmod(times_at_raised_rate, self._up)
        # Output sample 0 lies before the signal, where all is at the first value.
        starts = np.maximum(latest_inputs + 1 - self._n_taken, 0)
        inputs = sliding_window_view(samples, n_taps, axis=1)[:, starts]

        self._n_taken = n_taken
        self._n_given = n_determined
        self._past = samples[:, -n_taps:]
        return np.asarray(np.einsum("cnk,nk->cn", inputs, weights[phases]) + self._first)


@lru_cache(8)
def _weights_by_phase(up: int, down: int) -> Array:
    """Return, for each place between two input samples, the weights of the latest ones.

    They are (up, n_taps), with the oldest sample's weight first.
    """
    taps = forward_taps(up, down)
    return np.pad(taps, (0, -len(taps) % up)).reshape(-1, up).T[:, ::-1].copy()
