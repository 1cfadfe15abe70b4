"""Finding the faults of a streamed signal, during which a `Stream` must give no command.

`FaultFinder` finds samples that are no EEG at all, which the stream treats as a gap. `DeadChannels`
finds single channels that have stopped changing.
"""

from collections.abc import Iterator

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.arrays import stretches_of

FLAT_S = 1.0
"""A channel that has not changed for so many seconds counts as flat."""

NO_NUMBERS = "the samples are NaN or infinite"
FLAT = f"no channel has changed for {FLAT_S:g} s"
WRONG_SIZE = "the signals are far too weak or too strong for the model"

_LARGEST_SAMPLE = 1e15  # its square is still far from overflowing


def are_numbers(chunk: Array) -> Array:
    """Return a mask (n_samples,) of where all channels of (n_channels, n_samples) are finite."""
    return np.asarray((np.abs(chunk) < _LARGEST_SAMPLE).all(axis=0))


class FaultFinder:
    """Finds where consecutive chunks have no numbers, or have long been flat on all channels."""

    def __init__(self, sfreq: float) -> None:
        self._n_flat = round(FLAT_S * sfreq)
        self._last_sample: Array | None = None
        self._n_unchanged = 0  # samples, at the end of the last chunk

    def stretches(self, chunk: Array) -> Iterator[tuple[slice, str]]:
        """Divide a chunk (n_channels, n_samples) into parts, each with its fault or with ""."""
        is_flat = self._count_unchanged(chunk) >= self._n_flat
        faults = "", FLAT, NO_NUMBERS
        codes = np.where(are_numbers(chunk), is_flat, 2)  # positions in `faults`
        return ((part, faults[codes[part.start]]) for part in stretches_of(codes))

    def _count_unchanged(self, chunk: Array) -> Array:
        """Return for each sample how many samples ago any channel last changed."""
        if self._last_sample is None:
            self._last_sample = np.full((len(chunk), 1), np.nan)
        has_changed = (chunk != np.hstack([self._last_sample, chunk[:, :-1]])).any(axis=0)
        positions = np.arange(chunk.shape[1])
        before_chunk = -1 - self._n_unchanged
        last_change = np.maximum.accumulate(np.where(has_changed, positions, before_chunk))
        n_unchanged = np.asarray(positions - last_change)
        self._last_sample = chunk[:, -1:].copy()
        self._n_unchanged = int(n_unchanged[-1])
        return n_unchanged


class DeadChannels:
    """Finds single channels of an unbroken signal that stand still, as a saturated one does.

    A channel that has never changed may be the reference, so it does not count as dead.
    ``n_kept`` is how many samples back it can be asked about.
    """

    def __init__(self, n_channels: int, sfreq: float, n_kept: int) -> None:
        self._n_flat = round(FLAT_S * sfreq)
        self._n_kept = n_kept
        self._recent = np.empty((n_channels, 0))
        self._n_samples = 0
        self._first_changes = np.full(n_channels, np.inf)  # each channel's, as a sample's position

    def extend(self, chunk: Array) -> None:
        """Take the next samples (n_channels, n_samples)."""
        self._recent = np.hstack([self._recent[:, -self._n_kept :], chunk])
        self._n_samples += chunk.shape[1]
        for channel in np.flatnonzero(self.never_changed()):
            changes = np.flatnonzero(np.diff(self._recent[channel]))
            if len(changes):
                self._first_changes[channel] = self._first_recent + changes[0] + 1

    def never_changed(self) -> Array:
        """Return a mask (n_channels,) of the channels that have had one value from the start."""
        return np.asarray(np.isinf(self._first_changes))

    def dead(self, start: int, stop: int) -> Array:
        """Return a mask (n_channels,) of those that are flat at either end of a recent window."""
        is_dead = np.zeros(len(self._recent), bool)
        for end in {min(start + self._n_flat, stop), stop}:
            recent_end = end - self._first_recent
            samples = self._recent[:, max(recent_end - self._n_flat, 0) : recent_end]
            is_dead |= (np.ptp(samples, axis=1) == 0) & (self._first_changes < end)
        return is_dead

    @property
    def _first_recent(self) -> int:
        """The position in the signal of the first sample that is still kept."""
        return int(self._n_samples - self._recent.shape[1])
