"""The windows of a stream: which ones are decided on, their filtered samples, and their faults.

`FaultFinder` finds invalid or flat samples, which a `Stream` treats as a gap. A `Schedule` says
which window comes next. A `FilteredSignal` filters the samples between two gaps, and cuts windows.

Positions are sample indices from the start of the run. A window is identified by its *cue*, the
position of its time zero, even if no real cue is there: a 0.5-2.5 s window starts 0.5 s after it.
"""

import math
from bisect import insort
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from bciexp.data.electrodes import channel_indices
from bciexp.dsp import Array
from bciexp.dsp.arrays import stretches_of
from bciexp.dsp.filters import sample_range
from bciexp.errors import SettingError
from bciexp.online.decoder import Decoder
from bciexp.online.preprocessing import Preprocessor
from bciexp.online.rule import Rule
from bciexp.pipeline.block import Block
from bciexp.pipeline.rows import Rows

FLAT_S = 1.0
"""A channel that has not changed for so many seconds counts as flat."""

# The faults, worded for messages.
NO_NUMBERS = "the samples are NaN or infinite"
_FLAT = f"no channel has changed for {FLAT_S:g} s"

_LARGEST_SAMPLE = 1e15  # larger samples count as infinite, as their products could overflow

LATE_S = 5.0
"""How many seconds after the end of its window a marker may still arrive."""
MOST_PENDING_S = 8.0
"""The most seconds of signal that may wait to be filtered."""


def finite_samples(chunk: Array) -> Array:
    """Return a mask (n_samples,) of where all channels of (n_channels, n_samples) are finite."""
    return np.asarray((np.abs(chunk) < _LARGEST_SAMPLE).all(axis=0))


class FaultFinder:
    """Finds where consecutive chunks are not finite, or have been flat on all channels for long."""

    def __init__(self, sfreq: float) -> None:
        self._flat_length = round(FLAT_S * sfreq)
        self._last_sample: Array | None = None
        self._n_unchanged = 0  # the length of the flat stretch at the end of the last chunk

    def stretches(self, chunk: Array) -> Iterator[tuple[slice, str]]:
        """Divide a chunk (n_channels, n_samples) into stretches, each with its fault or ""."""
        is_flat = self._count_unchanged(chunk) >= self._flat_length
        faults = "", _FLAT, NO_NUMBERS
        codes = np.where(
            finite_samples(chunk), is_flat, 2
        )  # per sample: 0 good, 1 flat, 2 not finite
        return ((stretch, faults[codes[stretch.start]]) for stretch in stretches_of(codes))

    def _count_unchanged(self, chunk: Array) -> Array:
        """Return for each sample how many samples ago any channel last changed."""
        if self._last_sample is None:
            self._last_sample = np.full((len(chunk), 1), np.nan)
        has_changed = (chunk != np.hstack([self._last_sample, chunk[:, :-1]])).any(axis=0)
        positions = np.arange(chunk.shape[1])
        before_chunk = -1 - self._n_unchanged  # the last change, relative to this chunk's start
        last_change = np.maximum.accumulate(np.where(has_changed, positions, before_chunk))
        n_unchanged = np.asarray(positions - last_change)
        self._last_sample = chunk[:, -1:].copy()
        self._n_unchanged = int(n_unchanged[-1])
        return n_unchanged


class DeadChannels:
    """Finds single channels that become flat, as a saturated one does, in a signal without gaps.

    A channel that has never changed may be the reference, so it does not count as dead. ``span``
    has a window's samples, counted from its cue, and ``start`` is the signal's first position.
    """

    def __init__(self, channels: Sequence[str], sfreq: float, span: range, start: int) -> None:
        self._channels = channels
        self._span = span
        self._flat_length = round(FLAT_S * sfreq)
        self._n_kept = len(span) + round((LATE_S + FLAT_S + 1) * sfreq)  # with a second to spare
        self._recent = np.empty((len(channels), 0))
        self._recent_start = start  # the position of the first of those samples
        self._first_changes = np.full(len(channels), np.inf)  # where each channel first changed

    def extend(self, chunk: Array) -> None:
        """Take the next samples (n_channels, n_samples)."""
        self._recent_start += max(self._recent.shape[1] - self._n_kept, 0)
        self._recent = np.hstack([self._recent[:, -self._n_kept :], chunk])
        for channel in np.flatnonzero(np.isinf(self._first_changes)):
            changes = np.flatnonzero(np.diff(self._recent[channel]))
            if len(changes):
                self._first_changes[channel] = self._recent_start + changes[0] + 1

    def never_changed(self) -> list[str]:
        """Return the channels that have never changed, provided that some other channel has."""
        is_flat = np.isinf(self._first_changes)
        return [] if is_flat.all() else list(compress(self._channels, is_flat))

    def in_window(self, cue: int) -> list[str]:
        """Return the channels that are dead in a recent window's first or last `FLAT_S` seconds."""
        start, stop = cue + self._span.start, cue + self._span.stop
        is_dead = np.zeros(len(self._channels), bool)
        for end in {min(start + self._flat_length, stop), stop}:  # of the first and last stretch
            recent_end = end - self._recent_start  # as an index into `_recent`
            samples = self._recent[:, max(recent_end - self._flat_length, 0) : recent_end]
            is_dead |= (np.ptp(samples, axis=1) == 0) & (self._first_changes < end)
        return list(compress(self._channels, is_dead))


class ScheduledWindow(NamedTuple):
    """A window that is to be decided on.

    Attributes
    ----------
    marker : the marker that it follows; without markers, its cue
    age : how many windows came before it since that marker, or since the last gap
    """

    cue: int
    marker: int
    age: int


def step_of(every: float, sfreq: float) -> float:
    """Return the number of samples from one decision to the next."""
    if every * sfreq < 1:
        raise SettingError(f"must be a sample or more, which is {1 / sfreq:.3g} s", "every")
    return every * sfreq


class Schedule:
    """Gives a window at each marker, and further ones at the rule's interval.

    In a cued stream, a marker gets `Rule.n_gathered` windows, or fewer if the next marker comes
    first. A self-paced stream acts as if it had one marker at the start of the signal, whose
    windows never end. ``span`` has a window's samples, counted from its cue.
    """

    def __init__(self, rule: Rule, span: range, sfreq: float) -> None:
        self._is_cued = rule.cued
        self._span = span
        self._step = step_of(rule.every, sfreq)
        self._most_per_marker = rule.n_gathered if rule.cued else math.inf
        self._markers: list[int] = []
        self.restart(0)

    def add(self, marker: int) -> None:
        """Schedule a marker, unless its window began before the last gap ended."""
        if marker >= self._earliest_marker:
            # If the first marker has given windows already, it must stay first.
            insort(self._markers, marker, lo=1 if self._n_given else 0)

    def restart(self, start: int) -> None:
        """Begin again after a gap, without the markers whose windows begin before ``start``."""
        self._earliest_marker = start - self._span.start
        self._n_given = 0  # how many windows the first of `_markers` has given
        if self._is_cued:
            self._markers = [marker for marker in self._markers if marker >= self._earliest_marker]
        else:
            self._markers = [self._earliest_marker]

    def upcoming(self) -> Iterator[ScheduledWindow]:
        """Yield the next windows. The one at which the caller stops is yielded again next time."""
        while self._markers:
            marker = self._markers[0]
            cue = marker + round(self._n_given * self._step)
            reaches_next = len(self._markers) > 1 and cue >= self._markers[1]
            is_finished = self._n_given >= self._most_per_marker or reaches_next
            if is_finished and self._n_given > 0:  # every marker gives at least one window
                del self._markers[0]
                self._n_given = 0
            else:
                yield ScheduledWindow(cue, marker if self._is_cued else cue, self._n_given)
                self._n_given += 1


class FilteredSignal:
    """One unbroken stretch of a stream, filtered for a decoder. A gap ends it.

    Each *chain* (a branch of the pipeline with its own filters and window) is filtered separately.
    Samples are buffered until a window needs them, as filtering long chunks is cheaper.

    Parameters
    ----------
    start : the position of its first sample
    trial : any one trial of this run. It supplies metadata, such as the subject, to steps that ask.
    """

    def __init__(self, decoder: Decoder, rule: Rule, sfreq: float, start: int, trial: Rows) -> None:
        self._decoder = decoder
        self._sfreq = sfreq
        self._start = start
        self._trial = trial
        self._late_s = LATE_S if rule.cued else 0  # how late a window may be asked for
        self._needed_channel_indices = channel_indices(decoder.channels, decoder.layout.channels)
        self._pending: list[Array] = []
        self._n_pending = 0
        span = sample_range(decoder.window, sfreq)
        self.dead_channels = DeadChannels(decoder.channels, sfreq, span, start)

    def require_streamable(self) -> None:
        """Build the filters now, so that a step which cannot stream raises at once."""
        _ = self._preprocessors

    def append(self, samples: Array) -> None:
        """Take the next samples (n_channels, n_samples) of the decoder's channels."""
        self._pending.append(samples)
        self._n_pending += samples.shape[1]
        if self._n_pending > MOST_PENDING_S * self._sfreq:
            self._filter_pending()

    def has_window(self, cue: int) -> bool:
        """Tell whether every chain has filtered this window. Resampling may take a sample more."""
        self._filter_pending()
        preprocessors = self._preprocessors.values()
        return all(preprocessor.has_window(cue - self._start) for preprocessor in preprocessors)

    def cut(self, cues: Sequence[int], rows: Rows) -> dict[str, Block]:
        """Cut the windows at ``cues`` for each chain, by its key. ``rows`` is their metadata."""
        from_start = [cue - self._start for cue in cues]
        return {
            key: Block(preprocessor.cut(from_start), preprocessor.layout, rows)
            for key, preprocessor in self._preprocessors.items()
        }

    @cached_property
    def _preprocessors(self) -> dict[str, Preprocessor]:
        """A preprocessor for each chain, by the hash of its filters. Chains may share one."""
        pipeline = self._decoder.fitted.pipeline
        chains = {chain.keys[chain.n_continuous]: chain for chain in pipeline.chains()}
        start_s, end_s = pipeline.span
        # Keep enough signal for the windows of all chains, for a late marker, and for rounding.
        kept_s = end_s - start_s + self._late_s + 2 / self._sfreq
        return {
            key: Preprocessor(chain, self._trial, self._decoder.seed, self._sfreq, kept_s)
            for key, chain in chains.items()
        }

    def _filter_pending(self) -> None:
        if not self._pending:
            return
        samples = np.hstack(self._pending)
        self._pending = []
        self._n_pending = 0
        self.dead_channels.extend(samples)
        # The steps expect all the training channels. Those that the decoder ignores stay zero.
        signals = np.zeros((len(self._decoder.layout.channels), samples.shape[1]))
        signals[self._needed_channel_indices] = samples
        for preprocessor in self._preprocessors.values():
            preprocessor.extend(signals)
