"""Replaying a recording through a `Stream`, and the ground truth to score its commands against.

`replay_recording` returns a `Trace`: the class scores of every window. The run's events give its
`Truth`. Together they are a `ReplayedRun`, which `command_scores.py` scores.
A *task* is the time after a cue in which the person tries to give that cue's command.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bciexp.data.recording import Period, Recording, Subject
from bciexp.dsp import Array
from bciexp.online.commands import IDLE, ROUNDING_S, Trace
from bciexp.online.rule import IDLE_NAMES, Replay, Rule
from bciexp.online.stream import Stream

UNKNOWN = -2
"""Stands in for a class or task index at an unscored time, as `IDLE` (-1) does between tasks."""

_MAX_TRANSITION_S = 1.5  # a longer gap between labelled periods is a pause, which is not scored
_END_OF_TIME_S = 1e12  # later than the end of any run

_Interval = tuple[float, float, int]
"""A start and an end in seconds, and a class index."""


@dataclass(frozen=True, eq=False)
class Truth:
    """What the person was asked to do at each moment of a run.

    Each table is sorted by time. A row such as [12.0, 16.0, 1] is a start (s), an end (s) and a
    class index. At any time outside ``tasks`` and ``unknown``, the person wants no command.

    Attributes
    ----------
    tasks : (n_tasks, 3), each from its cue to its end
    unknown : (n, 3), trials without a label, and pauses
    periods : (n_periods, 3), the labelled intervals of a dataset that labels every sample instead
        of trials; otherwise empty
    grace : how many seconds after its task a command still counts for it
    """

    tasks: Array
    unknown: Array
    periods: Array
    grace: float
    sfreq: float

    def at(self, times: Array) -> Array:
        """Return for each time (n,) the class of the task in progress, or `IDLE` or `UNKNOWN`."""
        return self.classes_of(self._or_unknown(rows_at(self.tasks, times), times))

    def task_rows(self, times: Array) -> Array:
        """Return for each time (n,) the index in ``tasks`` that a command would then count for.

        Outside the tasks, it is `IDLE` or `UNKNOWN`. If a task's grace period overlaps the next
        task, the earlier task wins, as no one reacts to a cue at once.
        """
        return self._or_unknown(rows_at(self.tasks, times, self.grace), times)

    def task_rows_by_cue(self, cues: Array) -> Array:
        """Return for each cue time (n,) the index of its task, or `IDLE` or `UNKNOWN`."""
        row_by_start = dict.fromkeys(self.unknown[:, 0].tolist(), UNKNOWN)
        row_by_start |= {cue: row for row, cue in enumerate(self.tasks[:, 0].tolist())}
        return np.array([row_by_start.get(cue, IDLE) for cue in cues.tolist()], int)

    def classes_of(self, task_rows: Array) -> Array:
        """Turn indices (n,) in ``tasks`` into class indices. `IDLE` and `UNKNOWN` are kept."""
        # IDLE (-1) and UNKNOWN (-2) index the two appended entries, and so map to themselves.
        return np.append(self.tasks[:, 2], [UNKNOWN, IDLE]).astype(int)[task_rows]

    def _or_unknown(self, rows: Array, times: Array) -> Array:
        """Change `IDLE` rows (n,) to `UNKNOWN` where their times lie in an unknown stretch."""
        is_unknown = rows_at(self.unknown, times) != IDLE
        return np.where((rows == IDLE) & is_unknown, UNKNOWN, rows)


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
    commands : the indices in ``classes`` of the classes that give a command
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

    ``cues`` are sample indices of the recording, for a stream that decides only after cues.
    """
    cue_times = [(cue - samples.start) / recording.sfreq for cue in cues]
    gaps = {gap.sample for gap in recording.reading.breaks if gap.sample in samples}
    edges = [*sorted({samples.start, *gaps}), samples.stop]
    # The stream queues all cues with the first segment, so later segments pass none.
    traces = [stream.score(recording.signals[:, edges[0] : edges[1]], cue_times)]
    for start, stop in pairwise(edges[1:]):
        stream.restart()
        traces.append(stream.score(recording.signals[:, start:stop]))
    return Trace.joined(traces)


def command_codes(
    classes: Sequence[str], trained: Collection[str], idle: str | None
) -> dict[str, int]:
    """Map each class that gives a command (trained, and not ``idle``) to its index."""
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
    """Work out a run's truth from its cues (in samples), their labels, and any labelled periods.

    Parameters
    ----------
    commands : the index of each class that gives a command, such as ``{"left": 0, "right": 1}``
    replay : the experiment's replay settings, which give the default task duration and the grace
    classes : all of the dataset's classes, as a cue of any of them ends the task before it
    """
    assert replay.task is not None
    events = sorted((cue / sfreq, label) for cue, label in zip(cues, labels, strict=True))
    # Only a cue or rest ends a task. Other events, such as feedback, may fall inside it.
    stop_labels = {*commands, *classes, replay.idle}
    stop_times = [
        time for time, label in events if label in stop_labels or label.casefold() in IDLE_NAMES
    ]
    periods_s = [
        (period.start / sfreq, period.stop / sfreq, commands.get(period.label, IDLE))
        for period in periods
    ]
    tasks: list[_Interval] = []
    unknown = _pauses(periods_s)
    for time, label in events:
        if label in commands:
            code = commands[label]
            # A task ends with its labelled period, if any, or else after the default duration.
            period_ends = (
                end for _, end, period_code in periods_s if end > time and period_code == code
            )
            planned_end = next(period_ends, time + replay.task)
            # The next cue or rest after this one, if there is any, cuts the task short.
            next_stop = np.append(stop_times, np.inf)[np.searchsorted(stop_times, time, "right")]
            tasks.append((time, min(planned_end, next_stop), code))
        elif not label:  # an unlabelled trial
            unknown.append((time, time + replay.task + replay.grace, UNKNOWN))
    return Truth(_table(tasks), _table(sorted(unknown)), _table(periods_s), replay.grace, sfreq)


def rows_at(table: Array, times: Array, grace: float = 0.0) -> Array:
    """Return for each time (n,) the index of the first row that contains it, or else `IDLE`.

    ``table`` is one of a `Truth`'s. A row contains a time if ``start < time <= end + grace``.
    """
    starts = np.append(table[:, 0] + ROUNDING_S, np.inf)  # inf is for times after the last row
    ends = table[:, 1] + grace + ROUNDING_S
    rows = np.searchsorted(ends, times)
    return np.where(starts[rows] < times, rows, IDLE)


def _table(rows: Sequence[_Interval]) -> Array:
    return np.array(rows, float).reshape(-1, 3)


def _pauses(periods: Sequence[_Interval]) -> list[_Interval]:
    """Return the long stretches before, between and after labelled periods, if there are any."""
    if not periods:
        return []
    starts = [0.0, *(end for _, end, _ in periods)]
    ends = [*(start for start, _, _ in periods), _END_OF_TIME_S]
    return [
        (start, end, UNKNOWN)
        for start, end in zip(starts, ends, strict=True)
        if end - start > _MAX_TRANSITION_S
    ]
