"""The order in which one subject's trials were recorded, as far as anything says it."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from bciexp.data.recording import When
from bciexp.dsp import Array
from bciexp.errors import listing
from bciexp.paradigms.run_summary import RunSummary

ORDER = "order"
"""The column with each trial's place in time among its subject's."""

_Span = tuple[float, float]
_DAY_S = 86_400


class Chronology(NamedTuple):
    """The order of one subject's trials.

    Attributes
    ----------
    places : (n_trials,), each trial's place from 0. Where nothing gives it, it is as listed.
    known : the widest unit inside which that is the true order: subject, session, run or ""
    doubt : unless that is the subject, why not and how to give the order
    """

    places: Array
    known: str
    doubt: str


def time_order(facts: Mapping[str, Array] | pd.DataFrame, rows: Array | slice = np.s_[:]) -> Array:
    """The positions (n_trials,) of a subject's trials, earliest first.

    Without an `ORDER`, numbered sessions and runs go by their numbers, and named ones as they are
    listed. Trials that were stored cut then have no time, and keep their order.

    Parameters
    ----------
    facts : with the column `ORDER`, or else ``session``, ``run`` and ``time``
    rows : (n_trials,), the subject's among them; by default all

    >>> time_order({"session": ["pre", "pre", "post"], "run": [2, 1, 1], "time": [0, 0, 0]})
    array([1, 0, 2])
    """
    if ORDER in facts:
        return np.argsort(np.asarray(facts[ORDER])[rows].astype(int), kind="stable")
    sessions, runs, times = (np.asarray(facts[key])[rows] for key in ("session", "run", "time"))
    by_session, by_run = _ranks(sessions), np.empty(len(runs), int)
    for session in range(by_session.max() + 1):
        by_run[by_session == session] = _ranks(runs[by_session == session])
    return np.lexsort((np.nan_to_num(times), by_run, by_session))


def chronology_of(
    runs: Sequence[RunSummary], cues: Sequence[Sequence[int]], table: pd.DataFrame
) -> Chronology:
    """For a subject's runs, the positions of each one's trials among its cues, and their rows."""
    listed = np.argsort(time_order(table))
    if any(run.reading.when is None for run in runs):  # the dataset vouches for its listing
        return Chronology(listed, "subject", "")
    sizes = list(map(len, cues))
    run_places, known, doubt = _order_of_runs(runs, listed[np.cumsum(sizes) - 1].tolist())
    moments = [_moments(run, kept) for run, kept in zip(runs, cues, strict=True)]
    within = np.split(listed, np.cumsum(sizes)[:-1])
    within = [
        given if given is not None else usual for given, usual in zip(moments, within, strict=True)
    ]
    places = np.argsort(np.lexsort((np.concatenate(within), np.repeat(run_places, sizes))))
    for run, times in zip(runs, moments, strict=True):
        if times is None and _is_stored_by_class(run):
            doubt = (
                f"the trials of {run.run} are stored class by class, with no times, so their order "
                "is unknown. Store them in the order in which they were recorded"
            )
            return Chronology(places, "", doubt)
    return Chronology(places, "" if known == "run" and max(sizes) == 1 else known, doubt)


def _order_of_runs(runs: Sequence[RunSummary], listed: list[int]) -> tuple[list[int], str, str]:
    """Each run's place, the unit inside which that is known, and the doubt."""
    whens = [run.reading.when or When() for run in runs]
    if dated := _by_dates([[when] for when in whens]):
        return dated, "subject", ""
    sessions: dict[int | str, list[int]] = {}
    for index in np.argsort(listed).tolist():
        sessions.setdefault(runs[index].run.session, []).append(index)
    of_sessions = _by_dates([[whens[index] for index in group] for group in sessions.values()])
    of_sessions = of_sessions or _by_numbers([(name,) for name in sessions])
    known, doubt, subject = "subject", "", runs[0].run.subject
    if not of_sessions:
        of_sessions, known = list(range(len(sessions))), "session"
        doubt = (
            f"nothing says in which order the sessions {listing(sessions, 4)} of subject {subject} "
            "were recorded: they have no dates that part them, and no numbers. Number them"
        )
    places = [0] * len(runs)
    for session_place, group in zip(of_sessions, sessions.values(), strict=True):
        of_group = [whens[index] for index in group]
        inside = _by_dates([[when] for when in of_group])
        inside = inside or _by_numbers([when.run_ids for when in of_group]) or _by_clock(of_group)
        if not inside:
            inside, known = list(range(len(group))), "run"
            files = dict.fromkeys(str(runs[index].run) for index in group)
            doubt = (
                f"nothing says in which order the runs in {listing(files, 3)} were recorded: they "
                "have no times that part them, and no numbers that count through all classes. "
                "Number them so, and give a `pattern` of files that has {run}"
            )
        for index, place in zip(group, inside, strict=True):
            places[index] = session_place * len(runs) + place
    return places, known, doubt


def _by_dates(groups: Sequence[Sequence[When]]) -> list[int] | None:
    """The places of groups of runs, by the dates that they hold or else by those in their paths."""
    for spans in (
        [[when.date for when in group] for group in groups],
        [[when.named_date for when in group] for group in groups],
    ):
        if all(all(group) for group in spans):
            extents = [np.array(group) for group in spans]
            if places := _by_spans([(extent.min(), extent.max()) for extent in extents]):
                return places
    return None


def _by_clock(whens: Sequence[When]) -> list[int] | None:
    """A clock without a date, such as LSL's, holds only while its computer keeps running."""
    spans = [when.clock for when in whens if when.clock]
    return _by_spans(spans) if len(spans) == len(whens) and np.ptp(spans) < _DAY_S else None


def _by_spans(spans: Sequence[_Span]) -> list[int] | None:
    """One person is not recorded twice at once, so times that overlap are not those of recording.

    That rules out equal dates, the dates of an export, and clocks that start again in each file.
    """
    for (start, end), (following, _) in pairwise(sorted(spans)):
        slack = min((end - start) / 2, 1 + (end - start) / 100)  # headers have whole seconds
        if following < end - slack or following == start:
            return None
    return _places(spans)


def _by_numbers(ids: Sequence[Sequence[int | str]]) -> list[int] | None:
    """The places of ids that differ only in a number, such as 2 or day2, and that never repeat."""
    columns = []
    for column in zip(*ids, strict=True):
        if len(set(column)) > 1:
            matches = [re.fullmatch(r"(\D*)(\d+)(\D*)", str(name)) for name in column]
            parts = [match.groups() for match in matches if match]
            if len(parts) < len(column) or len({(part[0], part[2]) for part in parts}) > 1:
                return None
            columns.append([int(part[1]) for part in parts])
    keys = [tuple(column[index] for column in columns) for index in range(len(ids))]
    return _places(keys) if len(set(keys)) == len(keys) else None


def _places(keys: Sequence[tuple[float, ...]]) -> list[int]:
    places = {key: place for place, key in enumerate(sorted(keys))}
    return [places[key] for key in keys]


def _moments(run: RunSummary, kept: Sequence[int]) -> Array | None:
    """The places (n_trials,) of trials that were stored cut, if their own timestamps give them."""
    events, length = run.reading.cue_events, run.n_samples / run.sfreq
    starts = [start for i in kept if events and (start := events[i].moment) is not None]
    places = _by_spans([(start, start + length) for start in starts])
    return np.array(places) if places and len(starts) == len(kept) else None


def _is_stored_by_class(run: RunSummary) -> bool:
    """Whether cut trials lie along an axis of classes, or in one block for each class."""
    labels = [label for label in run.labels if label]
    n_blocks, n_classes = 1 + sum(a != b for a, b in pairwise(labels)), len(set(labels))
    is_sorted = n_blocks == n_classes > 1 and len(labels) > 2 * n_classes  # fewer may be by chance
    return run.is_cut and (is_sorted or bool(run.reading.when and run.reading.when.is_by_class))


def _ranks(names: Array) -> Array:
    codes, distinct = pd.factorize(names)
    if not all(str(name).isdecimal() for name in distinct):
        return np.asarray(codes)
    return np.argsort(np.argsort([int(name) for name in distinct], kind="stable"))[codes]
