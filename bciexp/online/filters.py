"""The causal filters of `dsp.filters`, on signals that come in chunks.

Each is called with consecutive chunks (n_channels, n_samples), of one sample or more.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from bciexp.dsp import Array
from bciexp.dsp.filters import forward_taps, rate_ratio, steady_gain

Stage = Callable[[Array], Array]
"""From the next samples (n_channels, n_samples) to all the output that they determine."""


class CausalFilter:
    """As `dsp.filters.forwards`, with ``sections`` (n_sections, 6)."""

    def __init__(self, sections: Array) -> None:
        self._sections, self._gain = sections.copy(), steady_gain(sections)
        self._first: Array | None = None

    def __call__(self, chunk: Array) -> Array:
        if self._first is None:
            self._first = chunk[:, :1].copy()
            self._state = np.zeros((len(self._sections), len(chunk), 2))
        filtered, self._state = signal.sosfilt(self._sections, chunk - self._first, zi=self._state)
        return np.asarray(filtered + self._gain * self._first)


class Resampler:
    """As `dsp.filters.resample` with ``causal``.

    That function delays its output by one sample, so this may have given one more than it would.
    """

    def __init__(self, sfreq: float, target: float) -> None:
        self._up, self._down = rate_ratio(sfreq, target)
        self._n_taken = self._n_given = 0

    def __call__(self, chunk: Array) -> Array:
        if self._up == self._down:
            return chunk
        phases = _phases(self._up, self._down)
        length = phases.shape[1]
        if not self._n_taken:
            self._first, self._past = chunk[:, :1].copy(), np.zeros((len(chunk), length))
        known = np.hstack([self._past, chunk - self._first])
        n_determined = -(-(self._n_taken + chunk.shape[1]) * self._up // self._down) + 1
        latest, phase = np.divmod(
            (np.arange(self._n_given, n_determined) - 1) * self._down, self._up
        )
        # New sample 0 lies before the signal, where all is at the first value.
        starts = np.maximum(latest + 1 - self._n_taken, 0)
        reached = sliding_window_view(known, length, axis=1)[:, starts]
        self._n_taken, self._n_given = self._n_taken + chunk.shape[1], n_determined
        self._past = known[:, -length:]
        return np.asarray(np.einsum("cnk,nk->cn", reached, phases[phase]) + self._first)


@lru_cache(8)
def _phases(up: int, down: int) -> Array:
    """(up, length): for each place between two samples, the weights of the last ones, in order."""
    taps = forward_taps(up, down)
    return np.pad(taps, (0, -len(taps) % up)).reshape(-1, up).T[:, ::-1].copy()


class WithHistory:
    """A function of whole signals, which is given the last ``n_kept`` samples before each chunk."""

    def __init__(self, function: Stage, n_kept: int) -> None:
        self._function, self._n_kept = function, n_kept
        self._past: Array | None = None

    def __call__(self, chunk: Array) -> Array:
        known = chunk if self._past is None else np.hstack([self._past, chunk])
        self._past = known[:, -self._n_kept :]
        return self._function(known)[:, -chunk.shape[1] :]
