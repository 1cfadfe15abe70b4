"""A recording after it was played through a `Stream`, beside what the person was asked to do.

`replay_recording` pushes a recording's samples through a stream, and returns their `Trace`. The
run's events give its `Truth`. Together they are a `ReplayedRun`, which `command_scores.py` scores.
A *task* is the time after a cue in which the person tries to give that cue's command.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bciexp.data.recording import Period, Recording, Subject
from bciexp.dsp import Array
from bciexp.online.commands import IDLE, Trace
from bciexp.online.rule import IDLE_NAMES, Replay, Rule
from bciexp.online.stream import Stream

UNKNOWN = -2
"""Stands in place of a class's position, like `IDLE`, for a moment that no score counts."""

_LONGEST_CHANGE_S = 1.5  # from one labelled period to the next; anything longer is a pause
_END_OF_TIME_S = 1e12

_Stretch = tuple[float, float, int]
"""A start and an end in seconds, and the position of a class."""


@dataclass(frozen=True, eq=False)
class Truth:
    """What the person was asked to do at each moment of a run.

    Each table has rows of a start, an end and a class's position, in seconds and in the order of
    time. At any moment outside ``tasks`` and ``unknown``, the person wants no command.

    Attributes
    ----------
    tasks : (n_tasks, 3), from each cue for a command to the end of its task
    unknown : (n, 3), trials without a label, and pauses
    periods : (n_periods, 3), the stretches that a dataset scores, if it labels single samples
    grace : how many seconds after its task a command still counts for it
    """

    tasks: Array
    unknown: Array
    periods: Array
    grace: float
    sfreq: float

    def at(self, times: Array) -> Array:
        """Return the class (n,) of the task in progress at some moments, `IDLE` or `UNKNOWN`."""
        return self.classes_of(self._or_unknown(rows_at(self.tasks, times), times))

    def task_rows(self, times: Array) -> Array:
        """Return the row (n,) of the task that a command at each moment would answer.

        Where there is none, it is `IDLE` or `UNKNOWN`. A task keeps its grace although the next
        has begun, as no one answers a cue at once.
        """
        return self._or_unknown(rows_at(self.tasks, times, self.grace), times)

    def task_rows_by_cue(self, cues: Array) -> Array:
        """Return the row (n,) of the task that each marker starts, `IDLE` or `UNKNOWN`."""
        row_at = dict.fromkeys(self.unknown[:, 0].tolist(), UNKNOWN)
        row_at |= {cue: row for row, cue in enumerate(self.tasks[:, 0].tolist())}
        return np.array([row_at.get(cue, IDLE) for cue in cues.tolist()], int)

    def classes_of(self, task_rows: Array) -> Array:
        """Return the class (n,) of each row of ``tasks``. `IDLE` and `UNKNOWN` stay as they are."""
        # Those two are -1 and -2, so as indices they pick themselves from the end.
        return np.append(self.tasks[:, 2], [UNKNOWN, IDLE]).astype(int)[task_rows]

    def _or_unknown(self, rows: Array, times: Array) -> Array:
        return np.where((rows == IDLE) & (rows_at(self.unknown, times) != IDLE), UNKNOWN, rows)


@dataclass(frozen=True, eq=False)
class ReplayedRun:
    """The trace of a run, or of a part of one. ``truth`` is None if the run has no labels."""

    subject: Subject
    session: int | str
    run: int | str
    trace: Trace
    truth: Truth | None


@dataclass(frozen=True, eq=False)
class Replayed:
    """The runs that one fitted pipeline has decoded, and the rule for its commands.

    Attributes
    ----------
    commands : the positions in ``classes`` of the classes that give a command
    window_s : the length of the pipeline's window, in seconds
    """

    classes: tuple[str, ...]
    commands: tuple[int, ...]
    window_s: float
    rule: Rule
    runs: Sequence[ReplayedRun]


def replay_recording(
    stream: Stream, recording: Recording, samples: range, cues: Iterable[int]
) -> Trace:
    """Push some of a recording's samples through a new stream, with a restart at each gap.

    ``cues`` are the samples of the recording after which a cued stream decides.
    """
    markers = [(cue - samples.start) / recording.sfreq for cue in cues]
    gaps = {gap.sample for gap in recording.reading.breaks if gap.sample in samples}
    edges = [*sorted({samples.start, *gaps}), samples.stop]
    traces = [stream.score(recording.signals[:, edges[0] : edges[1]], markers)]
    for start, stop in pairwise(edges[1:]):
        stream.restart()
        traces.append(stream.score(recording.signals[:, start:stop]))
    return Trace.joined(traces)


def command_codes(
    classes: Sequence[str], trained: Collection[str], idle: str | None
) -> dict[str, int]:
    """Map each class that gives a command to its position among the ``classes``."""
    return {name: code for code, name in enumerate(classes) if name in trained and name != idle}


def truth_of(
    cues: Sequence[int],
    labels: Sequence[str],
    periods: Sequence[Period],
    *,
    sfreq: float,
    commands: Mapping[str, int],
    replay: Replay,
    classes: Collection[str],
) -> Truth:
    """Work out a run's truth from its cues, their labels, and any labelled periods.

    Parameters
    ----------
    commands : from `command_codes`
    replay : after `Replay.resolved`
    classes : all of the dataset's classes, as a cue of any of them ends the task before it
    """
    assert replay.task is not None
    events = sorted((cue / sfreq, label) for cue, label in zip(cues, labels, strict=True))
    # Other events, such as the start of feedback, may come in the middle of a task.
    ending = {*commands, *classes, replay.idle}
    stops = [time for time, label in events if label in ending or label.casefold() in IDLE_NAMES]
    labelled = [
        (period.start / sfreq, period.stop / sfreq, commands.get(period.label, IDLE))
        for period in periods
    ]
    tasks: list[_Stretch] = []
    unknown = _pauses(labelled)
    for time, label in events:
        if label in commands:
            code = commands[label]
            period_ends = (end for _, end, other in labelled if end > time and other == code)
            planned_end = next(period_ends, time + replay.task)
            next_stop = np.append(stops, np.inf)[np.searchsorted(stops, time, "right")]
            tasks.append((time, min(planned_end, next_stop), code))
        elif not label:
            unknown.append((time, time + replay.task + replay.grace, UNKNOWN))
    return Truth(_table(tasks), _table(sorted(unknown)), _table(labelled), replay.grace, sfreq)


def rows_at(table: Array, times: Array, grace: float = 0.0) -> Array:
    """Return the first row (n,) of a `Truth`'s table that holds each moment, or `IDLE`.

    A row holds the moments after its start, up to and including its end plus the grace.
    """
    rows = np.searchsorted(table[:, 1] + grace + 1e-9, times)
    return np.where(np.append(table[:, 0] + 1e-9, np.inf)[rows] < times, rows, IDLE)


def _table(rows: Sequence[_Stretch]) -> Array:
    return np.array(rows, float).reshape(-1, 3)


def _pauses(periods: Sequence[_Stretch]) -> list[_Stretch]:
    """Return the long stretches before, between and after labelled periods, if there are any."""
    if not periods:
        return []
    starts = [0.0, *(end for _, end, _ in periods)]
    ends = [*(start for start, _, _ in periods), _END_OF_TIME_S]
    return [
        (start, end, UNKNOWN)
        for start, end in zip(starts, ends, strict=True)
        if end - start > _LONGEST_CHANGE_S
    ]
