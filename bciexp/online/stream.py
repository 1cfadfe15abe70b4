"""A model at work on samples as they come."""

import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import DataError
from bciexp.online.commands import IDLE, Trigger, evidence_of, idle_code, leading_classes, states_of
from bciexp.online.matching import matched_channels, require_rate
from bciexp.online.rule import Rule
from bciexp.online.scorer import Scorer, Streamable
from bciexp.online.trace import Trace

_log = logging.getLogger("bciexp")


class Decision(NamedTuple):
    """What a stream makes of one window.

    Attributes
    ----------
    time_s : when it could be made: the end of the window, in seconds from the first sample
    predicted, scores : as from `Model.predict` and `Model.predict_scores`, for this window alone
    command : the class to act on now, or None
    evidence : (n_classes,), gathered over the last windows. The threshold applies to it.
    cue_s : the marker that it follows; without markers, where a cue with this window would stand
    """

    time_s: float
    predicted: str
    scores: Array
    command: str | None
    evidence: Array
    cue_s: float


class Stream:
    """From `Model.stream`. It keeps its filters' state and its running reference, and no more."""

    def __init__(
        self,
        decoder: Streamable,
        rule: Rule,
        channels: Sequence[str] | None,
        sfreq: float,
        session: int | str | None = None,
        name: object = "the stream",
    ) -> None:
        self._decoder, self._rule = decoder, rule
        require_rate(name, sfreq, decoder.fitted.pipeline, decoder.layout)
        # By default it takes all the channels of training, or only those that it needs.
        offered = [decoder.layout.channels, decoder.channels] if channels is None else [channels]
        self._places = {
            len(names): matched_channels(name, decoder.channels, list(names))
            for names in offered[::-1]
        }
        self._sfreq, self._scorer = sfreq, Scorer(decoder, rule)
        if session is None:
            session = decoder.fitted.usual_session
        self._scorer.begin_run(sfreq, session)
        self._trigger, self._earlier = Trigger(rule), Trace.empty(len(decoder.classes))

    @property
    def fault(self) -> str:
        """Why the signal has stopped giving commands, until it gives them again. Else empty."""
        return self._scorer.fault

    def push(self, samples: Array, markers: Iterable[float] = ()) -> list[Decision]:
        """The decisions that the next samples (n_channels, n_samples), in microvolts, make due.

        Samples that are NaN count as a gap. A cued stream decides after each of its ``markers``,
        which are seconds from the first sample, and may come early or up to 5 s late.
        """
        chunk = np.asarray(samples)
        chunk = chunk[:, None] if chunk.ndim == 1 else chunk
        if chunk.ndim != 2 or len(chunk) not in self._places or chunk.dtype.kind not in "iuf":
            counts = " or ".join(map(str, sorted(self._places)))
            raise DataError(
                f"the samples are {chunk.dtype} {np.shape(samples)}. They must be numbers as "
                f"{counts} channels by samples. For other channels, name them: stream(channels=...)"
            )
        self._mark(np.array(markers if np.isscalar(markers) else list(markers), ndmin=1))
        trace = self._scorer.push(chunk[self._places[len(chunk)]])
        return self._decided(trace) if len(trace) else []

    def restart(self) -> None:
        """Say that samples are missing here. No window then holds samples from both sides."""
        self._scorer.restart()

    def _mark(self, seconds: Array) -> None:
        if not seconds.size:
            return
        if not self._rule.cued:
            raise DataError("this stream decides at steps of time. For markers: stream(cued=True)")
        if seconds.ndim > 1 or seconds.dtype.kind not in "iuf" or not np.isfinite(seconds).all():
            raise DataError(f"markers must be seconds from the first sample, not {seconds}")
        self._scorer.mark(round(second * self._sfreq) for second in seconds.tolist())

    def _decided(self, trace: Trace) -> list[Decision]:
        rule, classes = self._rule, self._decoder.classes
        if not len(self._earlier) and (warning := self._scorer.flat_warning()):
            _log.warning(warning)
        known = Trace.joined([self._earlier, trace])
        evidence = evidence_of(known, rule)[-len(trace) :]
        self._earlier = known.only(slice(-rule.n_gathered, None))
        states = states_of(
            *leading_classes(trace, evidence, idle_code(rule, classes)), rule.threshold
        )
        return [
            Decision(
                float(trace.times[index]),
                classes[trace.predicted[index]],
                trace.scores[index],
                None if command == IDLE else classes[command],
                evidence[index],
                float(trace.cues[index]),
            )
            for index, command in enumerate(self._trigger.commands(trace, states).tolist())
        ]
