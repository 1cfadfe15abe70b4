"""What the person was asked to do at each moment of a run."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bciexp.data.recording import Period
from bciexp.dsp import Array
from bciexp.online.commands import IDLE
from bciexp.online.options import IDLE_NAMES, Replay

UNKNOWN = -2
"""Beside `IDLE`: a moment that no score counts."""
_LONGEST_CHANGE_S = 1.5  # between two labelled periods; anything longer is a pause


@dataclass(frozen=True, eq=False)
class Truth:
    """Each table has rows of a start, an end and a class, in seconds and in the order of time.

    At any moment outside ``tasks`` and ``unknown``, the person wants no command.

    Attributes
    ----------
    tasks : (n_tasks, 3), from each cue for a command to the end of its task
    unknown : (n, 3), trials without a label, and pauses
    periods : (n_periods, 3), where the dataset labels samples: those that it scores
    """

    tasks: Array
    unknown: Array
    periods: Array
    grace: float
    sfreq: float

    def at(self, times: Array) -> Array:
        """For moments (n,), the class of the task in progress (n,), `IDLE` or `UNKNOWN`."""
        return self.classes_of(self._or_unknown(rows_at(self.tasks, times), times))

    def task_rows(self, times: Array) -> Array:
        """For commands at moments (n,), the row of the task each answers (n,), `IDLE` or `UNKNOWN`.

        A task keeps its grace although the next has begun, as no one answers a cue at once.
        """
        return self._or_unknown(rows_at(self.tasks, times, self.grace), times)

    def task_rows_by_cue(self, cues: Array) -> Array:
        """As `task_rows`, for commands that follow these markers (n,)."""
        known = dict.fromkeys(self.unknown[:, 0].tolist(), UNKNOWN)
        known |= {cue: row for row, cue in enumerate(self.tasks[:, 0].tolist())}
        return np.array([known.get(cue, IDLE) for cue in cues.tolist()], int)

    def classes_of(self, task_rows: Array) -> Array:
        """The classes (n,) of `task_rows` (n,). `IDLE` and `UNKNOWN` stay as they are."""
        return np.append(self.tasks[:, 2], [UNKNOWN, IDLE]).astype(int)[task_rows]

    def _or_unknown(self, rows: Array, times: Array) -> Array:
        return np.where((rows == IDLE) & (rows_at(self.unknown, times) != IDLE), UNKNOWN, rows)


def rows_at(table: Array, times: Array, grace: float = 0.0) -> Array:
    """For moments (n,), the first row of (n_rows, 3) that holds each, or `IDLE`.

    A row holds what is after its start, and not after its end and the grace.
    """
    rows = np.searchsorted(table[:, 1] + grace + 1e-9, times)
    return np.where(np.append(table[:, 0] + 1e-9, np.inf)[rows] < times, rows, IDLE)


def truth_of(
    cues: Sequence[int],
    labels: Sequence[str],
    periods: Sequence[Period],
    sfreq: float,
    commands: Mapping[str, int],
    replay: Replay,
    classes: Collection[str],
) -> Truth:
    """From a run's events. ``commands`` is from `command_codes`, and ``replay`` is resolved.

    ``classes`` are all of the dataset's, as a cue of any of them ends the task before it.
    """
    assert replay.task is not None
    events = sorted((cue / sfreq, label) for cue, label in zip(cues, labels, strict=True))
    # Other events, such as the start of feedback, may come in the middle of a task.
    known = {*commands, *classes, replay.idle}
    stops = [time for time, label in events if label in known or label.casefold() in IDLE_NAMES]
    spans = [(p.start / sfreq, p.stop / sfreq, commands.get(p.label, IDLE)) for p in periods]
    tasks, unknown = [], _pauses(spans)
    for time, label in events:
        if label in commands:
            following = np.append(stops, np.inf)[np.searchsorted(stops, time, "right")]
            ends = (end for _, end, code in spans if end > time and code == commands[label])
            tasks.append((time, min(next(ends, time + replay.task), following), commands[label]))
        elif not label:
            unknown.append((time, time + replay.task + replay.grace, UNKNOWN))
    return Truth(_table(tasks), _table(sorted(unknown)), _table(spans), replay.grace, sfreq)


def command_codes(
    classes: Sequence[str], trained: Collection[str], idle: str | None
) -> dict[str, int]:
    """The classes that give a command, each with its position among the ``classes``."""
    return {name: code for code, name in enumerate(classes) if name in trained and name != idle}


def _table(rows: Sequence[tuple[float, float, int]]) -> Array:
    return np.array(rows, float).reshape(-1, 3)


def _pauses(periods: Sequence[tuple[float, float, int]]) -> list[tuple[float, float, int]]:
    ends, starts = [0.0, *(p[1] for p in periods)], [*(p[0] for p in periods), 1e12]
    pairs = zip(ends, starts, strict=True) if periods else ()
    return [(end, start, UNKNOWN) for end, start in pairs if start - end > _LONGEST_CHANGE_S]
