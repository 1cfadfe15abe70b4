"""A fitted causal pipeline on one person's stream: from samples to the class scores of windows."""

import logging
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from bciexp.data.amplitudes import scale_fault, usual_spread
from bciexp.data.electrodes import channel_indices
from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.dsp.filters import sample_range
from bciexp.errors import DataError, listing
from bciexp.online.faults import FLAT_S, WRONG_SIZE, DeadChannels, FaultFinder
from bciexp.online.preprocessing import Preprocessor
from bciexp.online.rule import Rule
from bciexp.online.schedule import CuedSchedule, SelfPacedSchedule, Window, step_of
from bciexp.online.trace import Trace, logits_of
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.block import Block
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.memo import GivenBlocks
from bciexp.pipeline.rows import CuedRun, OneSubject, Rows
from bciexp.pipeline.walk import Walk

_log = logging.getLogger("bciexp")
LATE_S = 5.0
"""How long after the end of its window a marker may still arrive."""
_MOST_WINDOWS = 32  # that are scored in one batch
_MOST_PENDING_S = 8.0  # of samples that wait to be filtered


@dataclass(frozen=True, eq=False)
class Streamable:
    """A fitted pipeline, with what a stream must know of it.

    Attributes
    ----------
    layout : of the runs that it was fitted on
    channels : those of them that it needs
    amplitude : the size that it expects of a filtered window; None if any will do
    """

    fitted: FittedPipeline
    layout: Layout
    classes: tuple[str, ...]
    seed: int
    channels: tuple[str, ...]
    amplitude: float | None = None


class Scorer:
    """Filters the samples as they come, and hands each window to the walk that scores trials.

    Filters start again after a gap. Running references go on, also from run to run.

    Attributes
    ----------
    n_samples : those of this run so far
    fault : why the latest samples can give no command; empty if they can
    faults : all that this run has had
    """

    def __init__(
        self, decoder: Streamable, rule: Rule, subject: Subject = "new", dataset: str = "new"
    ) -> None:
        self._decoder, self._rule, self._subject_and_dataset = decoder, rule, (subject, dataset)
        self._fitted = decoder.fitted
        chains = decoder.fitted.pipeline.chains()
        self._chains = {chain.keys[chain.n_continuous]: chain for chain in chains}
        self._places = channel_indices(decoder.channels, decoder.layout.channels)
        self._session: int | str | None = None
        self._has_had_right_size, self._empty_trace = False, Trace.empty(len(decoder.classes))

    def begin_run(self, sfreq: float, session: int | str = 1, run: int | str = 1) -> None:
        """Call it before the first `push`. Times count from here."""
        rule, span = self._rule, sample_range(self._fitted.pipeline.span, sfreq)
        step = step_of(rule.every, sfreq)
        if session != self._session:
            earlier = None if self._session is None else self._fitted
            self._fitted = self._decoder.fitted.for_stream(str(session), earlier)
        self._sfreq, self._span, self._session, self._run = sfreq, span, session, run
        self._schedule = (
            CuedSchedule(span, step, rule.n_gathered - 1)
            if rule.cued
            else SelfPacedSchedule(span, step)
        )
        self.n_samples, self._n_windows, self.fault = 0, 0, ""
        self.faults: dict[str, None] = {}
        self._preprocessors: dict[str, Preprocessor] = {}
        self.restart()
        self._preprocessors = (
            self._new_preprocessors()
        )  # so that a step that cannot stream says so at once

    def restart(self) -> None:
        """Samples are missing here."""
        self._fault_finder = FaultFinder(self._sfreq)
        self._clear_signal()

    def mark(self, markers: Iterable[int]) -> None:
        """Schedule the windows of cues, which are given as samples of this run."""
        assert isinstance(self._schedule, CuedSchedule)
        for marker in markers:
            if (late := (self.n_samples - marker - self._span.stop) / self._sfreq) > LATE_S:
                _log.warning(f"a marker came {late:.1f} s after its window, too late to decide on")
            else:
                self._schedule.add(marker)

    def push(self, chunk: Array) -> Trace:
        """The windows that end in the next samples (n_channels, n_samples) of its `channels`."""
        traces, size = self._score_due_windows(), max(round(_MOST_PENDING_S * self._sfreq), 1)
        for start in range(0, chunk.shape[1], size):
            piece = np.array(chunk[:, start : start + size], float)
            for part, fault in self._fault_finder.stretches(piece):
                self.n_samples += part.stop - part.start
                if fault:
                    self._clear_signal()
                    self.fault, self.faults[fault] = fault, None
                else:
                    self._pending.append(piece[:, part])
                    traces += self._score_due_windows()
        return (
            Trace.joined(traces) if len(traces) > 1 else traces[0] if traces else self._empty_trace
        )

    def flat_warning(self) -> str:
        """A warning of channels that have not changed since the last gap. Commands go on."""
        is_flat = np.isinf(self._dead_channels.first_changes)
        if is_flat.all() or not (flat := list(compress(self._decoder.channels, is_flat))):
            return ""
        return f"the channel {listing(flat, 4)} is flat. Unless it was in training too, check it"

    def _clear_signal(self) -> None:
        self._start = self._n_filtered = self.n_samples
        self._pending: list[Array] = []
        self._preprocessors = {}
        n_kept = len(self._span) + round((LATE_S + FLAT_S + 1) * self._sfreq)
        self._dead_channels = DeadChannels(len(self._places), self._sfreq, n_kept)
        self._schedule.restart(self.n_samples)

    def _score_due_windows(self) -> list[Trace]:
        """Score the complete windows. Chunks are filtered only then, as few calls cost less."""
        traces = []
        if self.n_samples - self._n_filtered > _MOST_PENDING_S * self._sfreq:
            self._filter()
        while windows := self._next_windows():
            traces.append(self._scored(windows))
        return traces

    def _next_windows(self) -> list[Window]:
        windows: list[Window] = []
        for window in self._schedule.upcoming():
            if len(windows) == _MOST_WINDOWS or window.cue + self._span.stop > self.n_samples:
                break
            self._filter()
            if not all(
                preprocessor.has_window(window.cue - self._start)
                for preprocessor in self._preprocessors.values()
            ):
                break  # resampling has rounded it a sample later
            windows.append(window)
        return windows

    def _filter(self) -> None:
        if not self._pending:
            return
        self._preprocessors = self._preprocessors or self._new_preprocessors()
        signals = np.zeros((len(self._decoder.layout.channels), self.n_samples - self._n_filtered))
        signals[self._places] = new = np.hstack(self._pending)
        self._dead_channels.extend(new)
        self._pending, self._n_filtered = [], self.n_samples
        for preprocessor in self._preprocessors.values():
            preprocessor.extend(signals)

    def _new_preprocessors(self) -> dict[str, Preprocessor]:
        rows, (first, last) = self._rows([self._start]), self._fitted.pipeline.span
        # A branch's window may end long before the pipeline's.
        kept_s = last - first + (LATE_S if self._rule.cued else 0) + 2 / self._sfreq
        return {
            key: Preprocessor(chain, rows, self._decoder.seed, self._sfreq, kept_s)
            for key, chain in self._chains.items()
        }

    def _rows(self, cues: Sequence[int]) -> Rows:
        decoder, count = self._decoder, len(cues)
        numbers = range(self._n_windows + 1, self._n_windows + count + 1)
        assert self._session is not None
        run = CuedRun(
            np.empty((0, 0)), cues, self._sfreq, self._session, [self._run] * count, numbers
        )
        return Rows.all_of(
            OneSubject([run], decoder.layout, decoder.classes, *self._subject_and_dataset), "test"
        )

    def _scored(self, windows: Sequence[Window]) -> Trace:
        cues, markers, ages = np.transpose(windows)
        rows, inside = self._rows(cues.tolist()), (cues - self._start).tolist()
        cut = {
            key: Block(preprocessor.cut(inside), preprocessor.layout, rows)
            for key, preprocessor in self._preprocessors.items()
        }
        size_faults = self._size_faults(next(iter(cut.values())).data)
        walk = Walk(self._decoder.seed, GivenBlocks(cut))
        self._fitted, found = walk.predict_and_adapt(self._fitted, rows)
        self._n_windows += len(windows)
        dead = (self._dead_fault(cue, found.channels) for cue in inside)
        faults = [fault or size for fault, size in zip(dead, size_faults, strict=True)]
        self.fault, is_usable = faults[-1], np.array([not fault for fault in faults])
        self.faults |= dict.fromkeys(filter(None, faults))
        times, scores = (cues + self._span.stop) / self._sfreq, found.scores
        return Trace(
            times, markers / self._sfreq, ages, found.predicted, scores, logits_of(found), is_usable
        )

    def _dead_fault(self, cue: int, used: Collection[str]) -> str:
        is_dead = self._dead_channels.dead(cue + self._span.start, cue + self._span.stop)
        dead = [name for name in compress(self._decoder.channels, is_dead) if name in used]
        return f"the channel {listing(dead, 4)} has stopped changing" if dead else ""

    def _size_faults(self, windows: Array) -> list[str]:
        """Signals of a wrong size from the start are in another unit. Later, they are a fault."""
        if (expected := self._decoder.amplitude) is None:
            return [""] * len(windows)
        faults = [scale_fault(usual_spread(window), expected) for window in windows]
        if faults[0] and not self._has_had_right_size:
            raise DataError(
                f"the signals are {faults[0]}. Are they in another unit? Give them in microvolts, "
                "or name their unit (V, mV or nV): --unit for a stream, and --set unit= for a file"
            )
        self._has_had_right_size = True
        return [WRONG_SIZE if fault else "" for fault in faults]
