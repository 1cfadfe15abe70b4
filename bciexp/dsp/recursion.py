"""SciPy's ``sosfiltfilt`` for long signals, as matrix products over blocks of samples.

A recursive filter waits for each sample before the next. But a block's output is linear in its
samples and in the state at its start, and so is the state at its end, so BLAS can do nearly all.
"""

from functools import cached_property

import numpy as np
from scipy import signal

from bciexp.dsp import Array

_BLOCK = 32
_CHUNK = 2**17  # values at a time, so that they stay in the processor's cache
_FEWEST_SAMPLES, _PROBE_SAMPLES = 256, 4096
_MOST_DOUBLINGS = 8
_MOST_ERROR = 1e-11  # over the largest sample


class ZeroPhase:
    """Second-order sections, run forwards and backwards along the rows of an array."""

    def __init__(self, sections: Array) -> None:
        self._sections, self._steady = sections.copy(), signal.sosfilt_zi(sections)
        first_order = min((sections[:, 2] == 0).sum(), (sections[:, 5] == 0).sum())
        self._pad = 3 * (2 * len(sections) + 1 - int(first_order))
        # The response to each sample of a block, and to each part of the state, alone.
        basis = np.eye(_BLOCK + self._steady.size)
        starts = basis[:, _BLOCK:].reshape(len(basis), -1, 2).swapaxes(0, 1)
        outputs, ends = signal.sosfilt(self._sections, basis[:, :_BLOCK], zi=starts)
        self._outputs, self._ends = outputs, ends.swapaxes(0, 1).reshape(len(basis), -1)
        self._decays = _doublings(self._ends[_BLOCK:])

    def __call__(self, rows: Array) -> Array:
        if (length := rows.shape[1]) <= self._pad:
            raise ValueError(f"this filter needs over {self._pad} samples, and gets {length}")
        return self._filter(rows, length >= _FEWEST_SAMPLES and self._blocks_hold)

    @cached_property
    def _blocks_hold(self) -> bool:
        """Poles very near 1 amplify the products' rounding errors. Such filters go by samples."""
        if not self._decays:
            return False
        probe = np.random.default_rng(0).uniform(-1, 1, (2, _PROBE_SAMPLES))
        probe[1] = probe[1] / 100 + 1
        error = self._filter(probe, True) - self._filter(probe, False)
        return bool(np.abs(error).max() < _MOST_ERROR)

    def _filter(self, rows: Array, blockwise: bool) -> Array:
        count, length = rows.shape
        filtered, step = np.empty(rows.shape), max(_CHUNK // length, 1)
        for start in range(0, count, step):
            padded = self._padded(rows[start : start + step], _BLOCK if blockwise else 1)
            for backwards in (False, True):
                padded = (self._by_blocks if blockwise else self._by_samples)(padded, backwards)
            filtered[start : start + step] = padded[:, -self._pad - length : -self._pad]
        return filtered

    def _padded(self, rows: Array, multiple: int) -> Array:
        """Mirrored through both ends. The filter starts as if the first value had always been
        there, so more of that value may fill up the first block.
        """
        rows = np.asarray(rows, float)
        before = 2 * rows[:, :1] - rows[:, self._pad : 0 : -1]
        after = 2 * rows[:, -1:] - rows[:, -2 : -self._pad - 2 : -1]
        filling = before[:, :1].repeat(-(rows.shape[1] + 2 * self._pad) % multiple, axis=1)
        return np.hstack([filling, before, rows, after])

    def _by_samples(self, rows: Array, backwards: bool) -> Array:
        order = slice(None, None, -1 if backwards else 1)
        start = self._steady[:, None] * rows[:, order][:, :1]
        return np.asarray(signal.sosfilt(self._sections, rows[:, order], zi=start)[0][:, order])

    def _by_blocks(self, rows: Array, backwards: bool) -> Array:
        order, blocks = slice(None, None, -1 if backwards else 1), rows.reshape(-1, _BLOCK)
        ends = blocks @ self._ends[:_BLOCK][order].copy()
        ends = ends.reshape(len(rows), -1, self._steady.size)[:, order]
        first = rows[:, order][:, :1, None] * self._steady.ravel()
        states = np.concatenate([first, ends[:, :-1]], axis=1)
        for power, decay in enumerate(self._decays[: states.shape[1].bit_length()]):
            states[:, 2**power :] += states[:, : -(2**power)] @ decay
        filtered = blocks @ self._outputs[:_BLOCK][order, order].copy()
        filtered += states[:, order].reshape(len(blocks), -1) @ self._outputs[_BLOCK:, order].copy()
        return np.asarray(filtered.reshape(rows.shape))


def _doublings(decay: Array) -> list[Array]:
    """What is left of a state after 1, 2, 4... blocks, until nothing is. Empty if it lingers."""
    found = [decay]
    while np.abs(found[-1]).max() > 1e-20:
        if len(found) > _MOST_DOUBLINGS:
            return []
        found.append(found[-1] @ found[-1])
    return found[: max(len(found) - 1, 1)]
