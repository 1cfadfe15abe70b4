"""Samples that are no EEG, which a stream treats as a gap, and channels that have died."""

from collections.abc import Iterator

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.stretches import stretches_of

FLAT_S = 1.0
"""After so long without a change on any channel, the signal counts as lost."""
NO_NUMBERS = "the samples are NaN or infinite"
FLAT = f"no channel has changed for {FLAT_S:g} s"
WRONG_SIZE = "the signals are far too weak or too strong for the model"
_LARGEST = 1e15  # whose square is still far from overflowing


def are_numbers(chunk: Array) -> Array:
    """Where all channels are finite: (n_samples,), from (n_channels, n_samples)."""
    return np.asarray((np.abs(chunk) < _LARGEST).all(axis=0))


class FaultFinder:
    """Finds where consecutive chunks have no numbers, or have long been flat on all channels."""

    def __init__(self, sfreq: float) -> None:
        self._most_unchanged = round(FLAT_S * sfreq)
        self._last: Array | None = None
        self._n_unchanged = 0

    def stretches(self, chunk: Array) -> Iterator[tuple[slice, str]]:
        """The parts of a chunk (n_channels, n_samples), each with its fault, or an empty text."""
        before = np.full((len(chunk), 1), np.nan) if self._last is None else self._last
        changes = (chunk != np.hstack([before, chunk[:, :-1]])).any(axis=0)
        places = np.arange(chunk.shape[1])
        n_unchanged = places - np.maximum.accumulate(
            np.where(changes, places, -1 - self._n_unchanged)
        )
        self._last, self._n_unchanged = chunk[:, -1:].copy(), int(n_unchanged[-1])
        kinds = np.where(are_numbers(chunk), n_unchanged >= self._most_unchanged, 2)
        return ((part, ("", FLAT, NO_NUMBERS)[kinds[part.start]]) for part in stretches_of(kinds))


class DeadChannels:
    """Which single channels of an unbroken signal stand still, as a dead or saturated one does.

    One that has never changed may be the reference, so it does not count as dead.
    """

    def __init__(self, n_channels: int, sfreq: float, n_kept: int) -> None:
        self._n_flat, self._n_kept = round(FLAT_S * sfreq), n_kept
        self._samples, self._end = np.empty((n_channels, 0)), 0
        self.first_changes = np.full(n_channels, np.inf)

    def extend(self, chunk: Array) -> None:
        """With the next samples (n_channels, n_samples)."""
        self._samples = np.hstack([self._samples[:, -self._n_kept :], chunk])
        self._end += chunk.shape[1]
        for row in np.flatnonzero(np.isinf(self.first_changes)):
            if len(changes := np.flatnonzero(np.diff(self._samples[row]))):
                self.first_changes[row] = self._end - self._samples.shape[1] + changes[0] + 1

    def dead(self, start: int, stop: int) -> Array:
        """(n_channels,): whether each is still for a second at either end of a recent window."""
        found, first = np.zeros(len(self._samples), bool), self._end - self._samples.shape[1]
        for end in {min(start + self._n_flat, stop), stop}:
            part = self._samples[:, max(end - self._n_flat - first, 0) : end - first]
            found |= (np.ptp(part, axis=1) == 0) & (self.first_changes < end)
        return found
