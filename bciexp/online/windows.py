"""The windows of a stream: which ones are decided on, and their filtered samples.

A schedule says which window comes next: one at every step of time (*self-paced*), or those after
each marker (*cued*). A `FilteredSignal` filters the samples as they come, and cuts those windows.
All positions count the stream's samples from the start of the run. A window is named by its *cue*:
the position that the cue of a trial with this window would have.
"""

from bisect import insort
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from bciexp.data.electrodes import channel_indices
from bciexp.dsp import Array
from bciexp.dsp.filters import sample_range
from bciexp.errors import SettingError
from bciexp.online.decoder import Decoder
from bciexp.online.faults import FLAT_S, DeadChannels
from bciexp.online.preprocessing import Preprocessor
from bciexp.pipeline.block import Block
from bciexp.pipeline.rows import Rows

LATE_S = 5.0
"""How many seconds after the end of its window a marker may still arrive."""
MOST_PENDING_S = 8.0
"""The most seconds of signal that may wait to be filtered."""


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


class SelfPacedSchedule:
    """A window at every ``step`` samples. ``span`` has a window's samples, counted from its cue."""

    def __init__(self, span: range, step: float) -> None:
        self._span = span
        self._step = step
        self.restart(0)

    def restart(self, start: int) -> None:
        """Begin again after a gap, with the window whose first sample is ``start``."""
        self._start = start
        self._age = 0

    def upcoming(self) -> Iterator[ScheduledWindow]:
        """Yield the next windows. Each comes again in later calls, until its successor is taken."""
        while True:
            cue = self._start + round(self._age * self._step) - self._span.start
            yield ScheduledWindow(cue, cue, self._age)
            self._age += 1


class CuedSchedule:
    """The window of each marker, and up to ``n_further`` at steps after it, before the next."""

    def __init__(self, span: range, step: float, n_further: int) -> None:
        self._span = span
        self._step = step
        self._n_further = n_further
        self._markers: list[int] = []
        self.restart(0)

    def add(self, marker: int) -> None:
        """Schedule a marker, unless its window began before the last gap ended."""
        if marker + self._span.start >= self._start:
            is_first_begun = self._age > 0  # then it stays first
            insort(self._markers, marker, lo=int(is_first_begun))

    def restart(self, start: int) -> None:
        """Begin again after a gap, without the markers whose windows begin before ``start``."""
        self._markers = [marker for marker in self._markers if marker + self._span.start >= start]
        self._start = start
        self._age = 0

    def upcoming(self) -> Iterator[ScheduledWindow]:
        """Yield the next windows. Each comes again in later calls, until its successor is taken."""
        while self._markers:
            marker = self._markers[0]
            cue = marker + round(self._age * self._step)
            reaches_next = len(self._markers) > 1 and cue >= self._markers[1]
            if self._age > 0 and (self._age > self._n_further or reaches_next):
                del self._markers[0]
                self._age = 0
            else:
                yield ScheduledWindow(cue, marker, self._age)
                self._age += 1


class FilteredSignal:
    """One unbroken stretch of a stream, filtered for each chain of a decoder. A gap ends it.

    Samples wait until a window needs them, as one long call of a filter costs less than many short
    ones. Only the recent ones are kept.

    Parameters
    ----------
    start : the position of its first sample
    trial : a trial of this run, for recording steps that ask whose signal they get
    is_cued : whether windows may be asked for late, as a marker may come late
    """

    def __init__(
        self, decoder: Decoder, sfreq: float, start: int, trial: Rows, *, is_cued: bool
    ) -> None:
        self._decoder = decoder
        self._sfreq = sfreq
        self._start = start
        self._trial = trial
        self._is_cued = is_cued
        self._span = sample_range(decoder.window, sfreq)
        self._needed_rows = channel_indices(decoder.channels, decoder.layout.channels)
        self._pending: list[Array] = []
        self._n_pending = 0
        n_kept = len(self._span) + round((LATE_S + FLAT_S + 1) * sfreq)
        self._dead_channels = DeadChannels(len(decoder.channels), sfreq, n_kept)

    def require_streamable(self) -> None:
        """Build the filters before any sample comes, so that a step which cannot stream says so."""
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
        return all(chain.has_window(cue - self._start) for chain in self._preprocessors.values())

    def cut(self, cues: Sequence[int], rows: Rows) -> dict[str, Block]:
        """Cut windows as the trials ``rows``: a block for each chain, by its key in the walk."""
        from_start = [cue - self._start for cue in cues]
        return {
            key: Block(chain.cut(from_start), chain.layout, rows)
            for key, chain in self._preprocessors.items()
        }

    def dead_channels(self, cue: int) -> list[str]:
        """Return the channels that have stopped changing at either end of a window."""
        from_start = cue - self._start
        start, stop = from_start + self._span.start, from_start + self._span.stop
        return list(compress(self._decoder.channels, self._dead_channels.dead(start, stop)))

    def flat_channels(self) -> list[str]:
        """Return the channels that have never changed, provided that some other channel has."""
        is_flat = self._dead_channels.never_changed()
        return [] if is_flat.all() else list(compress(self._decoder.channels, is_flat))

    @cached_property
    def _preprocessors(self) -> dict[str, Preprocessor]:
        """A preprocessor for each chain. Chains that start alike share one."""
        pipeline = self._decoder.fitted.pipeline
        chains = {chain.keys[chain.n_continuous]: chain for chain in pipeline.chains()}
        start_s, end_s = pipeline.span
        # One branch's window may end long before the pipeline's, and must be kept until then.
        kept_s = end_s - start_s + (LATE_S if self._is_cued else 0) + 2 / self._sfreq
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
        self._dead_channels.extend(samples)
        # The steps expect all the channels of training. Those that they will drop stay zero.
        signals = np.zeros((len(self._decoder.layout.channels), samples.shape[1]))
        signals[self._needed_rows] = samples
        for chain in self._preprocessors.values():
            chain.extend(signals)
