"""`Stream`: decoding one run of samples chunk by chunk, live or in a replay.

`Stream.score` filters the samples, and classifies each complete window with a `Walk`, the code that
also classifies offline trials. `Stream.push` also applies the `Rule` that turns scores into
commands. A *cued* stream decides after event markers, and a *self-paced* one at a fixed interval.

Every window is treated as a trial, so each has a *cue*: the sample index of its time zero. A marker
is the cue of its first window only. The rule may add later windows, and pool their evidence.
"""

import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bciexp.data.recording import Run
from bciexp.data.signal_quality import scale_fault, usual_spread
from bciexp.dsp import Array
from bciexp.dsp.filters import sample_range
from bciexp.errors import DataError, listing
from bciexp.online.commands import (
    IDLE,
    Trace,
    Trigger,
    evidence_of,
    leading_classes,
    logits_of,
    states_of,
)
from bciexp.online.decoder import UNNAMED, Decoder, matched_channels, new_rows
from bciexp.online.rule import Rule
from bciexp.online.windows import (
    LATE_S,
    MOST_PENDING_S,
    FaultFinder,
    FilteredSignal,
    Schedule,
    ScheduledWindow,
)
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.memo import Memo
from bciexp.pipeline.rows import CuedRun, Rows
from bciexp.pipeline.walk import Walk

_log = logging.getLogger("bciexp")
_MAX_WINDOWS_PER_BATCH = 32
_AMPLITUDE_FAULT = "the signals are far too weak or too strong for the model"


class Decision(NamedTuple):
    """A stream's output for one window.

    Attributes
    ----------
    time_s : the end of the window, in seconds from the first sample
    predicted, scores : as from `Model.predict` and `Model.predict_scores`, for this window alone
    command : the class to act on now, or None
    evidence : (n_classes,), gathered over the last windows. The threshold applies to it.
    cue_s : the time of the window's marker; without markers, the window's time zero
    """

    time_s: float
    predicted: str
    scores: Array
    command: str | None
    evidence: Array
    cue_s: float


class Stream:
    """Decodes one run of one person's signal, in constant memory. `Model.stream` makes one.

    Filters start again after each gap. Steps that adapt to the person keep their *reference* (a
    running summary of the signal, such as its mean covariance) across gaps.

    Parameters
    ----------
    channels : the channel names of the pushed samples. By default, a chunk may have either all the
        channels of the training data, or only those that the decoder needs.
    run, dataset : the signal's subject, session and dataset, for steps that need them
    name : what error messages call the signal
    previous : the stream of the same person's previous run, whose references this one takes over

    Attributes
    ----------
    fault : why the signal has stopped giving commands; empty while it gives them
    faults : every distinct ``fault`` so far, in the order of first occurrence
    """

    def __init__(
        self,
        decoder: Decoder,
        rule: Rule,
        *,
        sfreq: float,
        channels: Sequence[str] | None = None,
        run: Run | None = None,
        dataset: str = UNNAMED,
        name: object = "the stream",
        previous: "Stream | None" = None,
    ) -> None:
        self._decoder = decoder
        self._rule = rule
        self._sfreq = sfreq
        self._run = run or Run(UNNAMED, decoder.fitted.usual_session)
        self._dataset = dataset
        accepted = [decoder.channels, decoder.layout.channels] if channels is None else [channels]
        # For each accepted number of input channels, the indices of the needed ones.
        self._picks_by_n_channels = {
            len(names): matched_channels(name, decoder.channels, names) for names in accepted
        }
        self._fitted: FittedPipeline = self._pipeline_at_start(previous)
        self._expected_amplitude = decoder.amplitude if decoder.fitted.expects_scale else None
        self._had_valid_amplitude: bool = previous is not None and previous._had_valid_amplitude

        self._window_offsets = sample_range(decoder.window, sfreq)  # in samples from the cue
        self._schedule = Schedule(rule, self._window_offsets, sfreq)
        self._n_samples = 0
        self._n_windows = 0
        self.fault = ""
        self.faults: list[str] = []
        self.restart()  # creates `_fault_finder` and `_signal`
        self._signal.require_streamable()

        self._empty_trace = Trace.empty(len(decoder.classes))
        self._recent_windows = self._empty_trace  # pooled into the next evidence
        self._trigger = Trigger(rule)

    def push(self, samples: Array, markers: Iterable[float] = ()) -> list[Decision]:
        """Take the next samples (n_channels, n_samples), in microvolts, and return the decisions.

        Samples that are NaN count as a gap. A cued stream decides after each of its ``markers``,
        which are seconds from the first sample, and may come early or up to 5 s late.
        """
        trace = self.score(samples, markers)
        return self._decide(trace) if len(trace) else []

    def score(self, samples: Array, markers: Iterable[float] = ()) -> Trace:
        """Take samples (n_channels, n_samples) as `push` does, but return only the windows' scores.

        A replay calls this, so that several rules can be tried on the scores afterwards.
        """
        chunk = self._needed_channels(samples)
        self._add_markers(markers)
        traces = self._score_due_windows()  # a late marker's window may be complete already
        piece_length = max(round(MOST_PENDING_S * self._sfreq), 1)  # bounds the memory in use
        for start in range(0, chunk.shape[1], piece_length):
            piece = np.array(chunk[:, start : start + piece_length], float)
            for stretch, fault in self._fault_finder.stretches(piece):
                self._n_samples += stretch.stop - stretch.start
                if fault:  # such as NaN, which acts as a gap
                    self._note_fault(fault)
                    self._restart_filters()
                else:
                    self._signal.append(piece[:, stretch])
                    traces += self._score_due_windows()
        return Trace.joined(traces) if traces else self._empty_trace

    def restart(self) -> None:
        """Report a gap in the samples. No window will span it."""
        self._fault_finder = FaultFinder(self._sfreq)
        self._restart_filters()

    def flat_warning(self) -> str:
        """Return a warning if some channels have not changed since the last gap, or else ""."""
        flat = self._signal.dead_channels.never_changed()
        if not flat:
            return ""
        return f"the channel {listing(flat, 4)} is flat. Unless it was in training too, check it"

    def _pipeline_at_start(self, previous: "Stream | None") -> FittedPipeline:
        """Return the pipeline with the references that this run starts from."""
        session = self._run.session
        if previous is not None and previous._run.session == session:
            return previous._fitted
        return self._decoder.fitted.for_stream(str(session), previous._fitted if previous else None)

    def _restart_filters(self) -> None:
        """Forget the samples so far, and start the filters and the schedule at the next one."""
        start = self._n_samples
        metadata = self._trial_metadata([start])
        self._signal = FilteredSignal(self._decoder, self._rule, self._sfreq, start, metadata)
        self._schedule.restart(start)

    def _needed_channels(self, samples: Array) -> Array:
        chunk = np.asarray(samples)
        if chunk.ndim == 1:  # a single sample
            chunk = chunk[:, None]
        if chunk.ndim != 2 or len(chunk) not in self._picks_by_n_channels or not _is_real(chunk):
            counts = " or ".join(map(str, sorted(self._picks_by_n_channels)))
            raise DataError(
                f"the samples are {chunk.dtype} {np.shape(samples)}. They must be numbers as "
                f"{counts} channels by samples. For other channels, name them: stream(channels=...)"
            )
        return chunk[self._picks_by_n_channels[len(chunk)]]

    def _add_markers(self, markers: Iterable[float]) -> None:
        seconds = np.array(markers if np.isscalar(markers) else list(markers), ndmin=1)
        if not seconds.size:
            return
        if not self._rule.cued:
            raise DataError("this stream decides at steps of time. For markers: stream(cued=True)")
        if seconds.ndim > 1 or not _is_real(seconds) or not np.isfinite(seconds).all():
            raise DataError(f"markers must be seconds from the first sample, not {seconds}")
        for marker_s in seconds.tolist():
            marker = round(marker_s * self._sfreq)
            late_s = (self._n_samples - marker - self._window_offsets.stop) / self._sfreq
            if late_s > LATE_S:
                _log.warning(
                    f"a marker came {late_s:.1f} s after its window, too late to decide on"
                )
            else:
                self._schedule.add(marker)

    def _score_due_windows(self) -> list[Trace]:
        traces = []
        while windows := self._take_due_windows():
            traces.append(self._score_windows(windows))
        return traces

    def _take_due_windows(self) -> list[ScheduledWindow]:
        """Take from the schedule a batch of the windows whose last sample has come."""
        windows: list[ScheduledWindow] = []
        for window in self._schedule.upcoming():
            has_come = window.cue + self._window_offsets.stop <= self._n_samples
            is_full = len(windows) == _MAX_WINDOWS_PER_BATCH
            if is_full or not (has_come and self._signal.has_window(window.cue)):
                break
            windows.append(window)
        return windows

    def _score_windows(self, windows: Sequence[ScheduledWindow]) -> Trace:
        """Classify windows as test trials, and keep the updated references."""
        cues, markers, ages = np.transpose(windows)  # the fields of `ScheduledWindow`
        metadata = self._trial_metadata(cues.tolist())
        blocks = self._signal.cut(cues.tolist(), metadata)
        # There is a block of epochs for each branch of the pipeline. Check the first one.
        amplitude_faults = self._amplitude_faults(next(iter(blocks.values())).data)
        # The memo is the walk's cache. Filled with these epochs, it replaces reading a recording.
        walk = Walk(self._decoder.seed, Memo(blocks))
        self._fitted, prediction = walk.predict_and_adapt(self._fitted, metadata)
        self._n_windows += len(windows)

        is_usable = []
        for window, amplitude_fault in zip(windows, amplitude_faults, strict=True):
            dead = self._signal.dead_channels.in_window(window.cue)
            dead = [name for name in dead if name in prediction.channels]  # the others do no harm
            dead_fault = f"the channel {listing(dead, 4)} has stopped changing" if dead else ""
            self._note_fault(dead_fault or amplitude_fault)
            is_usable.append(not self.fault)
        return Trace(
            times=(cues + self._window_offsets.stop) / self._sfreq,
            cues=markers / self._sfreq,
            ages=ages,
            predicted=prediction.predicted,
            scores=prediction.scores,
            logits=logits_of(prediction),
            is_usable=np.array(is_usable),
        )

    def _trial_metadata(self, cues: Sequence[int]) -> Rows:
        """Make trial metadata for the next windows. Their samples go in the walk's `Memo`."""
        first_number = self._n_windows + 1
        run_without_samples = CuedRun(
            signals=np.empty((0, 0)),
            cues=cues,
            cue_sfreq=self._sfreq,
            session=self._run.session,
            runs=[self._run.run] * len(cues),
            trials=range(first_number, first_number + len(cues)),
        )
        return new_rows(self._decoder, [run_without_samples], self._run.subject, self._dataset)

    def _note_fault(self, fault: str) -> None:
        self.fault = fault
        if fault and fault not in self.faults:
            self.faults.append(fault)

    def _amplitude_faults(self, windows: Array) -> list[str]:
        """Return each window's amplitude fault, or "". Raise if the signal starts with one."""
        expected = self._expected_amplitude
        if expected is None:
            return [""] * len(windows)
        faults = [scale_fault(usual_spread(window), expected) for window in windows]
        if faults[0] and not self._had_valid_amplitude:
            raise DataError(
                f"the signals are {faults[0]}. Are they in another unit? Give them in microvolts, "
                "or name their unit (V, mV or nV): --unit for a stream, and --set unit= for a file"
            )
        self._had_valid_amplitude = True
        return [_AMPLITUDE_FAULT if fault else "" for fault in faults]

    def _decide(self, trace: Trace) -> list[Decision]:
        """Apply the rule to the next windows."""
        rule, classes = self._rule, self._decoder.classes
        is_first_decision = not len(self._recent_windows)
        if is_first_decision and (warning := self.flat_warning()):
            _log.warning(warning)
        with_recent = Trace.joined([self._recent_windows, trace])
        self._recent_windows = with_recent.only(slice(-rule.n_gathered, None))
        evidence = evidence_of(with_recent, rule)[-len(trace) :]
        leaders, confidences = leading_classes(trace, evidence, rule, classes)
        states = states_of(leaders, confidences, rule.threshold)
        commands = self._trigger.commands(trace, states)
        return [
            Decision(
                time_s=float(trace.times[index]),
                predicted=classes[trace.predicted[index]],
                scores=trace.scores[index],
                command=None if command == IDLE else classes[command],
                evidence=evidence[index],
                cue_s=float(trace.cues[index]),
            )
            for index, command in enumerate(commands.tolist())
        ]


def _is_real(values: Array) -> bool:
    return values.dtype.kind in "iuf"
