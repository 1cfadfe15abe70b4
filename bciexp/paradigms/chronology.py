"""The order in which one subject's trials were recorded, as far as the data tells.

Chronological splits and steps that adapt over time depend on this order. A published dataset lists
its runs in the right order. For a user's files, the order is taken from dates, numbers or clocks,
and what remains unknown is reported.

A *rank* is a position in time: the runs day3, day1, day2 have the ranks [2, 0, 1]. An argsort of an
argsort gives such ranks. A *key* sorts as a rank does, but may leave gaps. The ``_ranks_by_*``
functions return None if their evidence does not determine the order.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from bciexp.data.recording import RecordingTime
from bciexp.dsp import Array
from bciexp.errors import listing
from bciexp.paradigms.layout import Span
from bciexp.paradigms.run_summary import RunSummary

ORDER = "order"
"""The column with each trial's rank in time among its subject's trials."""

_DAY_S = 86_400


class Chronology(NamedTuple):
    """The order of one subject's trials, or of their runs.

    Attributes
    ----------
    ranks : (n,), numbers that sort them in time, or as the dataset lists them where nothing more is
        known
    known_within : "subject" if the whole order is known, "session" or "run" if it is known only
        inside each of those, and "" if it is not known at all
    doubt : a message on why the order is not fully known; empty if it is known
    differs_from_listing : whether the trials' order differs from the order that the dataset lists
    """

    ranks: Array
    known_within: str = "subject"
    doubt: str = ""
    differs_from_listing: bool = False


def time_order(facts: Mapping[str, Array] | pd.DataFrame, rows: Array | slice = np.s_[:]) -> Array:
    """Return the indices (n_trials,) that sort one subject's trials from first to last.

    Without the column `ORDER`, numbered sessions and runs go by their numbers, and named ones as
    they are listed. Trials from files of epochs have no time, and keep their listed order.

    Parameters
    ----------
    facts : a table with the column `ORDER`, or else with ``session``, ``run`` and ``time``
    rows : (n_trials,), the subject's rows of that table; by default all

    >>> time_order({"session": ["pre", "pre", "post"], "run": [2, 1, 1], "time": [0, 0, 0]})
    array([1, 0, 2])
    """
    if ORDER in facts:
        return np.argsort(np.asarray(facts[ORDER])[rows].astype(int), kind="stable")
    sessions, runs, times = (np.asarray(facts[key])[rows] for key in ("session", "run", "time"))
    session_ranks = _ranks_of_ids(sessions)
    run_ranks = np.empty(len(runs), int)
    for rank in range(session_ranks.max() + 1):
        in_session = session_ranks == rank
        run_ranks[in_session] = _ranks_of_ids(runs[in_session])
    return np.lexsort((np.nan_to_num(times), run_ranks, session_ranks))


def _ranks_of_ids(ids: Array) -> Array:
    """Rank ids by their value if all are numbers, and otherwise by their first appearance."""
    codes, distinct = pd.factorize(ids)
    if not all(str(name).isdecimal() for name in distinct):
        return np.asarray(codes)
    order = np.argsort([int(name) for name in distinct], kind="stable")
    return np.argsort(order)[codes]


def chronology_of(
    runs: Sequence[RunSummary], classes: Sequence[str], table: pd.DataFrame
) -> Chronology:
    """Put one subject's trials in order. ``table`` has the subject's rows of `Trials.table`."""
    listed_ranks = np.argsort(time_order(table))
    if any(summary.reading.when is None for summary in runs):  # the dataset lists them in order
        return Chronology(listed_ranks)

    trials_per_run = [len(summary.cue_numbers(classes)) for summary in runs]
    listed_by_run = np.split(listed_ranks, np.cumsum(trials_per_run)[:-1])
    # A run's last trial stands for its place in the listing.
    run_order = _order_of_runs(runs, listed_keys=[listed[-1] for listed in listed_by_run])
    trial_keys = []  # for each run, the sort keys of its trials
    stored_by_class = []  # the runs whose order of trials is lost
    for summary, listed in zip(runs, listed_by_run, strict=True):
        timestamp_ranks = _ranks_by_timestamps(summary, classes)
        trial_keys.append(timestamp_ranks or listed)
        if not timestamp_ranks and _is_stored_by_class(summary):
            stored_by_class.append(summary.run)
    run_keys = np.repeat(run_order.ranks, trials_per_run)
    order = np.lexsort((np.concatenate(trial_keys), run_keys))  # by run, then within the run
    ranks = np.argsort(order)

    known_within, doubt = run_order.known_within, run_order.doubt
    if stored_by_class:
        known_within = ""
        doubt = (
            f"the trials of {stored_by_class[0]} are stored class by class, with no times, so "
            "their order is unknown. Store them in the order in which they were recorded"
        )
    elif known_within == "run" and max(trials_per_run) == 1:  # single trials have no order
        known_within = ""
    return Chronology(ranks, known_within, doubt, bool((ranks != listed_ranks).any()))


def _order_of_runs(runs: Sequence[RunSummary], listed_keys: Sequence[int]) -> Chronology:
    """Order the runs by their dates, or else the sessions and then the runs inside each.

    ``listed_keys`` sort the runs as the dataset lists them, which is the last resort.
    """
    times = [summary.reading.when or RecordingTime() for summary in runs]
    if date_ranks := _ranks_by_dates([[time] for time in times]):  # each run is a group of one
        return Chronology(np.array(date_ranks))

    indices_by_session: dict[int | str, list[int]] = {}  # they point into `runs`
    for index in np.argsort(listed_keys).tolist():
        indices_by_session.setdefault(runs[index].run.session, []).append(index)
    sessions = list(indices_by_session)
    times_by_session = [[times[index] for index in indices_by_session[name]] for name in sessions]
    known_within, doubt = "subject", ""
    session_ranks = _ranks_by_dates(times_by_session)
    session_ranks = session_ranks or _ranks_by_numbers([(name,) for name in sessions])
    if not session_ranks:
        session_ranks = list(range(len(sessions)))
        known_within = "session"
        doubt = (
            f"nothing says in which order the sessions {listing(sessions, 4)} of subject "
            f"{runs[0].run.subject} were recorded: they have no dates that part them, and no "
            "numbers. Number them"
        )

    run_keys = np.zeros(len(runs), int)
    for session_rank, indices in zip(session_ranks, indices_by_session.values(), strict=True):
        run_times = [times[index] for index in indices]
        run_ranks = (
            _ranks_by_dates([[time] for time in run_times])
            or _ranks_by_numbers([time.run_ids for time in run_times])
            or _ranks_by_clock(run_times)
        )
        if not run_ranks:
            run_ranks = list(range(len(indices)))
            known_within = "run"
            files = dict.fromkeys(str(runs[index].run) for index in indices)
            doubt = (
                f"nothing says in which order the runs in {listing(files, 3)} were recorded: they "
                "have no times that part them, and no numbers that count through all classes. "
                "Number them so, and give a `pattern` of files that has {run}"
            )
        for index, run_rank in zip(indices, run_ranks, strict=True):
            run_keys[index] = session_rank * len(runs) + run_rank  # by session, then by run
    return Chronology(run_keys, known_within, doubt)


def _ranks_by_dates(groups: Sequence[Sequence[RecordingTime]]) -> list[int] | None:
    """Order groups of runs by the dates inside their files, or else by those in their paths."""
    dates_in_files = [[time.date for time in group] for group in groups]
    dates_in_paths = [[time.named_date for time in group] for group in groups]
    for dates_by_group in (dates_in_files, dates_in_paths):
        # Each date is a (start, end) pair or None. A group spans its earliest to its latest.
        if all(all(group) for group in dates_by_group):
            spans = [(np.array(group).min(), np.array(group).max()) for group in dates_by_group]
            if ranks := _ranks_by_spans(spans):
                return ranks
    return None


def _ranks_by_clock(times: Sequence[RecordingTime]) -> list[int] | None:
    """Order runs by a clock without a date, such as LSL's.

    Such a clock restarts with the computer, so it is trusted only for runs within one day.
    """
    spans = [time.clock for time in times if time.clock]
    is_trusted = len(spans) == len(times) and np.ptp(spans) < _DAY_S
    return _ranks_by_spans(spans) if is_trusted else None


def _ranks_by_spans(spans: Sequence[Span]) -> list[int] | None:
    """Order spans of time, unless two overlap.

    One person is not recorded twice at once, so overlapping spans are not true recording times.
    This rejects equal dates, export dates, and clocks that restart in each file.
    """
    for (start, end), (next_start, _) in pairwise(sorted(spans)):
        duration_s = end - start
        tolerance_s = min(duration_s / 2, 1 + duration_s / 100)  # headers round to whole seconds
        if next_start < end - tolerance_s or next_start == start:
            return None
    return _ranks_of_keys(spans)


def _ranks_by_numbers(ids: Sequence[Sequence[int | str]]) -> list[int] | None:
    """Order ids that differ only in a number, such as day1 and day2, unless one repeats.

    Each id is a sequence of parts, such as ("day1", 2), and ids sort as tuples of their numbers.
    A part that is the same in all ids is ignored.
    """
    numbers_by_part = []
    for part_values in zip(*ids, strict=True):
        if len(set(part_values)) == 1:
            continue
        matches = [re.fullmatch(r"(\D*)(\d+)(\D*)", str(value)) for value in part_values]
        numbers = [int(match[2]) for match in matches if match]
        affixes = {(match[1], match[3]) for match in matches if match}
        if len(numbers) < len(part_values) or len(affixes) > 1:
            return None
        numbers_by_part.append(numbers)
    keys = [tuple(numbers[index] for numbers in numbers_by_part) for index in range(len(ids))]
    return _ranks_of_keys(keys) if len(set(keys)) == len(keys) else None


def _ranks_of_keys(keys: Sequence[tuple[float, ...]]) -> list[int]:
    ranks = {key: rank for rank, key in enumerate(sorted(keys))}
    return [ranks[key] for key in keys]


def _ranks_by_timestamps(summary: RunSummary, classes: Sequence[str]) -> list[int] | None:
    """Order the trials of a file of epochs, if each has a timestamp (``moment``)."""
    events = summary.reading.cue_events
    if not events:
        return None
    timestamps = [events[number].moment for number in summary.cue_numbers(classes)]
    trial_s = summary.n_samples / summary.sfreq
    spans = [(start, start + trial_s) for start in timestamps if start is not None]
    return _ranks_by_spans(spans) if len(spans) == len(timestamps) else None


def _is_stored_by_class(summary: RunSummary) -> bool:
    """Tell whether a file's epochs lie along a class axis, or in one block per class."""
    labels = [label for label in summary.labels if label]
    n_classes = len(set(labels))
    n_blocks = 1 + sum(label != following for label, following in pairwise(labels))
    # With up to two trials per class, blocks may arise by chance.
    is_in_blocks = n_blocks == n_classes > 1 and len(labels) > 2 * n_classes
    time = summary.reading.when
    return summary.is_cut and (is_in_blocks or bool(time and time.is_by_class))
