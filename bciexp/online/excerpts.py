"""The continuous signal that belongs to one side of a split."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.evaluation.inner import inner_splits
from bciexp.evaluation.splits import SHUFFLED, Split, group_codes
from bciexp.paradigms.chronology import time_order
from bciexp.paradigms.layout import Span
from bciexp.paradigms.run_summary import RunSummary
from bciexp.paradigms.trials import Trials

_INNER_FOLDS = 3


class Excerpt(NamedTuple):
    """A recording, or the part of one between two trials of the split's other side.

    Attributes
    ----------
    rows : its trials in the table, by their positions among the recording's cues
    """

    summary: RunSummary
    samples: range
    rows: dict[int, int]

    @property
    def run(self) -> int | str:
        return self.summary.runs[next(iter(self.rows))]

    @property
    def minutes(self) -> float:
        return len(self.samples) / self.summary.sfreq / 60


def excerpts(trials: Trials, split: Split, reach: Span) -> Iterator[list[Excerpt]]:
    """For each test subject, the signal around its test trials, in the order of time.

    ``reach`` is how far from its cue a trial needs the signal. Between it and the next trial that
    is not tested, each gets half of what is left. Trials that were stored cut have no signal.
    """
    rows = split.test
    tested, classes = set(rows.tolist()), set(trials.labels[[*split.train, *rows]].tolist())
    for subject, _ in trials.by_subject(rows):
        found, in_table = list[Excerpt](), iter(trials.rows[subject].tolist())
        for summary, numbers in zip(
            trials.summaries(subject), trials.cue_numbers(subject), strict=True
        ):
            own = {number: next(in_table) for number in numbers}
            own = {number: row for number, row in own.items() if trials.labels[row] in classes}
            found += [] if summary.is_cut else _excerpts_of_run(summary, own, tested, reach)
        if found:
            firsts = [next(iter(excerpt.rows.values())) for excerpt in found]
            order = time_order(trials.facts, np.array(firsts))
            yield [found[place] for place in order]


def _excerpts_of_run(
    summary: RunSummary, rows: dict[int, int], tested: set[int], reach: Span
) -> Iterator[Excerpt]:
    cues = summary.cues
    in_order = sorted(rows, key=cues.__getitem__)
    groups = [list(group) for _, group in groupby(in_order, lambda number: rows[number] in tested)]
    before, after = (round(seconds * summary.sfreq) for seconds in reach)
    gaps = ((cues[old[-1]] + after, cues[new[0]] + before) for old, new in pairwise(groups))
    edges = [0, *(min((start + stop) // 2, stop) for start, stop in gaps), summary.n_samples]
    for group, (start, stop) in zip(groups, pairwise(edges), strict=False):
        samples = range(max(start, 0), min(stop, summary.n_samples))
        if samples and rows[group[0]] in tested:
            yield Excerpt(summary, samples, {number: rows[number] for number in group})


def require_whole_runs(trials: Trials, splits: Sequence[Split]) -> None:
    """Each run with a test trial must be continuous, and all its trials must be tested."""
    table = trials.table
    runs = group_codes(table, ("subject", "session", "run"))
    for split in splits:
        tested = table.iloc[split.test]
        if (is_cut := tested["time"].isna()).any():
            subject = tested["subject"][is_cut].iloc[0]
            raise SettingError(
                f"needs continuous runs, but the trials of subject {subject} are stored cut. Give "
                "it the recordings, or remove `replay`"
            )
        is_inside = np.isin(runs, runs[split.test])
        is_inside &= np.isin(trials.codes, np.unique(trials.codes[split.train]))
        if len(untested := np.setdiff1d(np.flatnonzero(is_inside), split.test)):
            subject, session, run = table.iloc[untested[0]][["subject", "session", "run"]]
            raise SettingError(
                f"needs splits that keep runs whole, but fold {split.fold} tests on only a part of "
                f"subject {subject}, session {session}, run {run}. Use loso, cross_session, or "
                "within_subject or chronological with `by: run`"
            )


def inner_folds(trials: Trials, rows: Array, unit: tuple[str, ...], seed: int) -> list[Split]:
    """Split training trials (n_trials,) so that each side has long stretches of signal."""
    found = inner_splits(trials.table, rows, () if unit == SHUFFLED else unit, _INNER_FOLDS, seed)
    classes = set(trials.codes[rows].tolist())
    return [s for s in found if len(s.test) and set(trials.codes[s.train].tolist()) == classes]
