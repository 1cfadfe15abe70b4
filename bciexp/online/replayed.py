"""A run after it was played through a decoder."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from bciexp.data.recording import Recording, Subject
from bciexp.online.rule import Rule
from bciexp.online.scorer import Scorer
from bciexp.online.trace import Trace
from bciexp.online.truth import Truth


@dataclass(frozen=True, eq=False)
class ReplayedRun:
    """The trace of a run, or of a part of one. ``truth`` is None if it has no labels."""

    subject: Subject
    session: int | str
    run: int | str
    trace: Trace
    truth: Truth | None


@dataclass(frozen=True, eq=False)
class Replayed:
    """Runs that one fitted pipeline has decoded by one rule.

    Attributes
    ----------
    commands : the positions in ``classes`` of those that give a command
    window_s : how long its windows are
    """

    classes: tuple[str, ...]
    commands: tuple[int, ...]
    window_s: float
    rule: Rule
    runs: Sequence[ReplayedRun]


def played(scorer: Scorer, recording: Recording, places: Sequence[int], part: range) -> Trace:
    """After `Scorer.begin_run`, push some samples of the channels at ``places``, gap by gap."""
    breaks = {gap.sample for gap in recording.reading.breaks if gap.sample in part}
    traces = []
    for start, stop in pairwise([*sorted({part.start, *breaks}), part.stop]):
        if start > part.start:
            scorer.restart()
        traces.append(scorer.push(recording.signals[places, start:stop]))
    return Trace.joined(traces)
