"""Choosing the continuous signal that a cross-validation fold may replay as a stream.

A split divides trials, but a stream needs the signal around and between them. An `Excerpt` is such
a stretch of one recording. Excerpts of the test trials score a pipeline. Excerpts of held-out
training trials tune its *rule*: the threshold and timing that turn class scores into commands.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from bciexp.errors import SettingError
from bciexp.evaluation.inner import inner_splits
from bciexp.evaluation.splits import SHUFFLED, Split, group_codes
from bciexp.online.rule import Replay
from bciexp.paradigms.chronology import time_order
from bciexp.paradigms.layout import Span
from bciexp.paradigms.run_summary import RunSummary
from bciexp.paradigms.trials import Trials

_INNER_FOLDS = 3
# To measure a rate of false commands, replay enough signal to expect this many of them. An allowed
# rate of 1 per minute thus takes 20 minutes.
_ENOUGH_FALSE_COMMANDS = 20
_FEWEST_MINUTES = 10.0


class Excerpt(NamedTuple):
    """A whole recording, or a part that holds consecutive held-out trials.

    Attributes
    ----------
    summary : describes the recording
    rows : the excerpt's trials. ``{3: 48}`` means that ``summary.cues[3]`` is row 48 of the table.
    """

    summary: RunSummary
    samples: range
    rows: dict[int, int]

    @property
    def run(self) -> int | str:
        """The run of its first trial. One recording may hold several runs."""
        return self.summary.runs[next(iter(self.rows))]

    @property
    def first_row(self) -> int:
        return next(iter(self.rows.values()))

    @property
    def minutes(self) -> float:
        return len(self.samples) / self.summary.sfreq / 60


class HeldOutRuns(NamedTuple):
    """An inner fold of the training trials, and the excerpts of each subject that it holds out."""

    split: Split
    by_subject: list[list[Excerpt]]


def tested_excerpts(
    trials: Trials, split: Split, replay: Replay, window: Span
) -> list[list[Excerpt]]:
    """Return the signal around the test trials, for each test subject in the order of time.

    Recordings that are already epoched have no such signal, and are left out.
    """
    assert replay.task is not None
    # The seconds around a cue that belong to its trial. A stimulus may begin `lead_s` before the
    # cue, and a command still counts for `grace` seconds after the task.
    trial_span = min(window[0], -trials.dataset.lead_s), max(window[1], replay.task + replay.grace)
    test_rows = set(split.test.tolist())
    classes = set(trials.labels[[*split.train, *split.test]].tolist())
    by_subject = []
    for subject, _ in trials.by_subject(split.test):
        excerpts: list[Excerpt] = []
        table_rows = iter(trials.rows[subject].tolist())  # in the order of recordings and cues
        recordings = zip(trials.summaries(subject), trials.cue_numbers(subject), strict=True)
        for summary, cue_indices in recordings:
            all_rows = {index: next(table_rows) for index in cue_indices}
            row_of_cue = {i: row for i, row in all_rows.items() if trials.labels[row] in classes}
            if not summary.is_cut:  # a continuous recording
                excerpts += _excerpts_of_recording(summary, row_of_cue, test_rows, trial_span)
        if excerpts:
            order = time_order(trials.facts, np.array([excerpt.first_row for excerpt in excerpts]))
            by_subject.append([excerpts[index] for index in order])
    return by_subject


def training_runs(
    trials: Trials, split: Split, seed: int, replay: Replay, window: Span
) -> list[HeldOutRuns]:
    """Pick the training runs on which a rule is chosen, each held out of an inner fold.

    No more are picked than it takes to measure the allowed rate of false commands.
    """
    rate = replay.false_per_minute  # no finite time can measure a rate of 0
    minutes_left = max(_ENOUGH_FALSE_COMMANDS / rate, _FEWEST_MINUTES) if rate else math.inf
    folds = []
    for inner in _inner_folds(trials, split, seed):
        available = tested_excerpts(trials, inner, replay, window)  # a list for each subject
        taken: list[list[Excerpt]] = [[] for _ in available]
        # Subjects differ more than their runs do, so each gives one run before any gives a second.
        for one_per_subject in zip_longest(*available):
            for taken_of_subject, excerpt in zip(taken, one_per_subject, strict=True):
                if excerpt is not None and minutes_left > 0:
                    taken_of_subject.append(excerpt)
                    minutes_left -= excerpt.minutes
        if any(taken):
            folds.append(HeldOutRuns(inner, list(filter(None, taken))))
        if minutes_left <= 0:
            break
    if not folds:
        raise SettingError(
            "has no continuous training runs to choose its threshold on that leave every class to "
            "train on. Give numbers for threshold, gather, dwell and refractory"
        )
    return folds


def require_whole_runs(trials: Trials, splits: Sequence[Split]) -> None:
    """Refuse splits that test on epoched recordings, or on only some of the trials of a run."""
    table = trials.table
    run_codes = group_codes(table, ("subject", "session", "run"))
    for split in splits:
        tested = table.iloc[split.test]
        is_epoched = tested["time"].isna()  # the trials of epoched recordings have no onset time
        if is_epoched.any():
            subject = tested["subject"][is_epoched].iloc[0]
            raise SettingError(
                f"needs continuous runs, but the trials of subject {subject} are stored cut. Give "
                "it the recordings, or remove `replay`"
            )
        in_tested_run = np.isin(run_codes, run_codes[split.test])
        of_trained_class = np.isin(trials.codes, np.unique(trials.codes[split.train]))
        untested = np.setdiff1d(np.flatnonzero(in_tested_run & of_trained_class), split.test)
        if len(untested):
            subject, session, run = table.iloc[untested[0]][["subject", "session", "run"]]
            raise SettingError(
                f"needs splits that keep runs whole, but fold {split.fold} tests on only a part of "
                f"subject {subject}, session {session}, run {run}. Use loso, cross_session, or "
                "within_subject or chronological with `by: run`"
            )


def _excerpts_of_recording(
    summary: RunSummary, row_of_cue: dict[int, int], test_rows: set[int], trial_span: Span
) -> Iterator[Excerpt]:
    """Yield an excerpt for each stretch of consecutive test trials.

    The boundary between a test trial and an untested neighbour is midway between the end of the
    earlier trial and the start of the later one. If the two overlap, it is the later one's start.
    """
    cue_samples = summary.cues
    by_time = sorted(row_of_cue, key=cue_samples.__getitem__)
    # Alternating stretches of tested and untested trials, as lists of cue indices
    stretches = [list(group) for _, group in groupby(by_time, lambda i: row_of_cue[i] in test_rows)]
    start_offset, end_offset = (round(seconds * summary.sfreq) for seconds in trial_span)
    edges = [0]
    for earlier, later in pairwise(stretches):
        earlier_end = cue_samples[earlier[-1]] + end_offset
        later_start = cue_samples[later[0]] + start_offset
        edges.append(min((earlier_end + later_start) // 2, later_start))
    edges.append(summary.n_samples)
    for stretch, (start, stop) in zip(stretches, pairwise(edges), strict=False):
        samples = range(max(start, 0), min(stop, summary.n_samples))
        if samples and row_of_cue[stretch[0]] in test_rows:
            yield Excerpt(summary, samples, {i: row_of_cue[i] for i in stretch})


def _inner_folds(trials: Trials, split: Split, seed: int) -> list[Split]:
    """Split the training trials without shuffling. Keep the folds that train on every class."""
    # `unit` is what a split holds out whole. With (), the folds are runs or stretches of time.
    unit = () if split.unit == SHUFFLED else split.unit
    classes = set(trials.codes[split.source_train].tolist())
    return [
        inner
        for inner in inner_splits(trials.table, split.source_train, unit, _INNER_FOLDS, seed)
        if len(inner.test) and set(trials.codes[inner.train].tolist()) == classes
    ]
