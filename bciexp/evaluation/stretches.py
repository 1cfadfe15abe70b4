"""Divide a subject's trials into folds so that runs, or else stretches of time, stay whole.

Trials that were recorded close together resemble each other whatever their class. A fold that tests
some of them and trains on the others can score on that likeness alone.

Take the classes in time order A A B B A A B B. Each A A or B B is a *block*: consecutive trials of
one class. Each A A B B is a *round*: consecutive blocks or runs that contain every class. A *part*
is what a fold must not cut: a round, or a single trial if the classes are well mixed.

``rows`` are rows of the trial table. A trial's *rank* is its index in time order.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import hypergeom

from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.evaluation.splits import WHOLE_RUNS, Split, group_codes
from bciexp.paradigms.chronology import time_order
from bciexp.paradigms.trials import KNOWN_ORDER

_CHANCE_SDS = 3  # class counts that differ by more standard deviations are unequal by design
# Significance levels: for a class that occurs in one run only, and for a long absence of a class.
_LONE_RUN_ALPHA = 0.05
_LONG_ABSENCE_ALPHA = 0.001
_ADVICE = (
    "so drift alone would tell it from the others. Record every class several times, in turn, or "
    "test on other people with loso"
)


def whole_parts(rows: pd.DataFrame, n_wanted: int) -> tuple[Array, tuple[str, ...]]:
    """Divide one subject's rows into parts, from whole runs if that gives ``n_wanted`` of them.

    A run with enough of every class is a round by itself, and a short run joins its neighbour.
    Returns each row's part, numbered in time order, and the `Split.unit` of folds of such parts.
    """
    order = _order_for_folds(rows)
    # The arrays below are in time order. Indexing one by `ranks` restores the order of `rows`.
    ranks = np.argsort(order)
    classes = pd.factorize(rows["label"])[0][order]
    runs = pd.factorize(group_codes(rows, WHOLE_RUNS)[order])[0]
    if runs.max() + 1 == len(rows):  # each trial has a file of its own
        runs = np.zeros_like(runs)
    has_class = _class_counts(runs, classes) > 0  # (n_runs, n_classes)
    all_runs_have_all_classes = has_class.all()

    # First choice: rounds of whole runs. If runs lack classes, even two rounds are accepted.
    rounds = _rounds(_joined_runs(has_class)[runs], classes)
    n_rounds_needed = n_wanted if all_runs_have_all_classes else 2
    if rounds.max() + 1 >= n_rounds_needed:
        return rounds[ranks], WHOLE_RUNS
    # Second choice: single trials, if the classes are well mixed in time.
    if not _is_clustered(classes):
        return ranks, ()
    # Last choice: smaller rounds, of runs with any trial of each class, or of blocks within runs.
    if not all_runs_have_all_classes:
        return _rounds(runs, classes, fair_share=0)[ranks], WHOLE_RUNS
    blocks = _segment_numbers((np.diff(classes) != 0) | (np.diff(runs) != 0))
    rounds = _rounds(blocks, classes)
    if rounds.max() == 0:  # a single round
        rounds = _rounds(blocks, classes, fair_share=0)
    return rounds[ranks], ()


def _joined_runs(has_class: Array) -> Array:
    """Number the runs, but give consecutive runs of the same single class one number."""
    has_same_classes = (has_class[1:] == has_class[:-1]).all(axis=1)
    continues_block = has_same_classes & (has_class[1:].sum(axis=1) == 1)
    return _segment_numbers(~continues_block)


def stretches_of_all_classes(ranks: Array, labels: Array, n_folds: int) -> Array:
    """Divide trials into stretches of time that each hold every class, and return their folds.

    A fold that lacked a class would inflate the balanced accuracy. So the boundaries between folds
    are moved, and if that is not enough, each class is divided in time on its own.
    """
    folds = consecutive_folds(ranks, n_folds)
    if has_every_class(folds, labels):
        return folds
    classes = pd.factorize(labels)[0]
    rounds = _rounds(ranks, classes)
    if rounds.max() + 1 >= n_folds:
        return consecutive_folds(rounds, n_folds)
    # The first 1/n_folds of each class goes to fold 0, and so on.
    progress_in_time_order = _progress_in_group(classes[np.argsort(ranks)])
    return np.asarray(n_folds * progress_in_time_order[ranks], int)


def with_even_classes(split: Split, labels: pd.Series) -> Split:
    """Subsample the training classes to equal size, if their imbalance is only due to chance.

    If a balanced recording's test stretch happens to hold more of class A, the training side holds
    more of B. A classifier learns that prior, and scores far below chance. The labels of the test
    trials are not used.
    """
    train_labels = labels.loc[split.train]
    by_class = train_labels.groupby(train_labels.to_numpy())
    counts = by_class.size()
    # Among n random trials of k classes, the difference of two class counts has variance 2 n / k.
    difference_sd = np.sqrt(2 * len(split.test) / len(counts))
    if np.ptp(counts) > _CHANCE_SDS * difference_sd:
        return split
    # Each class keeps as many trials as the rarest has, evenly spread over time: a trial is kept
    # whenever the class's running quota, rounded down, goes up.
    index_in_class = by_class.cumcount().to_numpy()
    class_sizes = by_class.transform("size").to_numpy()
    n_kept_before = index_in_class * counts.min() // class_sizes
    n_kept_after = (index_in_class + 1) * counts.min() // class_sizes
    return replace(split, train=split.train[n_kept_after > n_kept_before])


def consecutive_folds(parts: Array, n_folds: int) -> Array:
    """Join consecutive parts into at most ``n_folds`` folds, and return each trial's fold."""
    n_parts = parts.max() + 1
    return np.asarray(parts * min(n_folds, n_parts) // n_parts)


def training_stretches(rows: pd.DataFrame, n_folds: int, *, tests: bool = False) -> Array:
    """Divide the rows of a training fold into stretches of time, and return each row's fold.

    Each subject is divided separately. A single round cannot stay whole, so there each class is
    divided in time on its own. With ``tests``, the folds are test sets, and get every class.
    """
    folds = np.empty(len(rows), int)
    for indices in rows.groupby("subject", sort=False).indices.values():
        subject_rows = rows.iloc[indices]
        parts, _ = whole_parts(subject_rows, n_folds)
        if parts.max() == 0:  # a single round
            order = time_order(subject_rows)
            progress = _progress_in_group(subject_rows["label"].to_numpy()[order])
            interleaved = order[np.argsort(progress, kind="stable")]
            parts[interleaved] = np.arange(len(order))
        elif tests and parts.max() + 1 == len(indices):  # the parts are single trials
            parts = stretches_of_all_classes(parts, subject_rows["label"].to_numpy(), n_folds)
        folds[indices] = consecutive_folds(parts, n_folds)
    return folds


def has_every_class(groups: Array, labels: Array) -> bool:
    """Say whether every group of trials holds all the classes."""
    return bool(_class_counts(pd.factorize(groups)[0], pd.factorize(labels)[0]).all())


def require_recurring_classes(name: str, rows: pd.DataFrame) -> None:
    """Refuse a subject's rows if no split could tell a class from the time of its recording."""
    classes, names = pd.factorize(rows["label"])
    counts = _class_counts(group_codes(rows, WHOLE_RUNS), classes)
    for label, count_by_run in zip(names, counts.T, strict=True):
        # If the class were as frequent in all runs as in its main run, how likely is it that no
        # trial of the other runs has it?
        run_size = counts[count_by_run.argmax()].sum()
        chance_of_none_elsewhere = (1 - count_by_run.max() / run_size) ** (len(rows) - run_size)
        if np.count_nonzero(count_by_run) == 1 and chance_of_none_elsewhere < _LONE_RUN_ALPHA:
            raise SettingError(f"{name} has {label} in one run only, {_ADVICE}")
    parts, _ = whole_parts(rows, n_wanted=2)
    if parts.max() == 0:  # a single round
        labels = rows["label"].iloc[_order_for_folds(rows)]
        n_blocks = labels[labels != labels.shift()].value_counts(sort=False)  # by class
        raise SettingError(f"{name} has {n_blocks.idxmin()} in one stretch of time only, {_ADVICE}")


def _order_for_folds(rows: pd.DataFrame) -> Array:
    """Return the rows' order in time. Where it is unknown, spread the classes evenly."""
    order = time_order(rows)
    # The scope in which the order is known: "subject", "session", "run", or "" for none.
    known_within = rows[KNOWN_ORDER].iloc[0] if KNOWN_ORDER in rows else "subject"
    if known_within == "subject":
        return order
    classes = pd.factorize(rows["label"])[0][order]
    runs = pd.factorize(group_codes(rows, WHOLE_RUNS)[order])[0]
    # Runs with the same set of classes are of one type. Interleave the types: A A B B -> A B A B.
    _, run_types = np.unique(_class_counts(runs, classes) > 0, axis=0, return_inverse=True)
    run_progress = _progress_in_group(run_types.ravel())
    if known_within:  # keep each run's own order; otherwise interleave its classes too
        key_in_run = np.arange(len(rows))
    else:
        run_and_class = runs * (classes.max() + 1) + classes
        key_in_run = _progress_in_group(run_and_class)
    # lexsort sorts by its last key first.
    return np.asarray(order[np.lexsort((key_in_run, runs, run_progress[runs]))])


def _progress_in_group(groups: Array) -> Array:
    """Return how far through its group each item is, from 0 to 1."""
    grouped = pd.Series(groups).groupby(groups)
    return np.asarray((grouped.cumcount() + 0.5) / grouped.transform("size"))


def _is_clustered(classes: Array) -> bool:
    """Say whether any class comes in blocks, or is absent for longer than shuffling explains."""
    n_trials, n_classes = len(classes), classes.max() + 1
    for code in range(n_classes):
        ranks = np.flatnonzero(classes == code)
        count = len(ranks)
        n_blocks = 1 + (np.diff(ranks) > 1).sum()
        # The expected number of blocks in a random order (Wald-Wolfowitz).
        n_blocks_if_shuffled = count * (n_trials - count + 1) / n_trials
        longest_absence = np.diff(ranks, prepend=-1, append=n_trials).max() - 1
        # The chance that so many random trials miss the class, Bonferroni-corrected for every class
        # and every interval between its trials.
        p_absence = n_classes * (count + 1) * hypergeom.pmf(0, n_trials, count, longest_absence)
        if n_blocks <= n_blocks_if_shuffled / 2 or p_absence < _LONG_ABSENCE_ALPHA:
            return True
    return False


def _rounds(groups: Array, classes: Array, fair_share: float = 0.5) -> Array:
    """Join consecutive groups until they hold every class, and return each trial's round.

    ``groups`` numbers each trial's run, block or rank. With ranks, A A B A B B gives 0 0 0 1 1 1.
    A round needs one trial of each class, and at least ``fair_share`` of what it would get if the
    class were spread evenly over the most rounds possible. Leftover groups join the last round.
    """
    counts = _class_counts(groups, classes)
    most_rounds = np.count_nonzero(counts, axis=0).min()
    min_counts = np.maximum(1, fair_share * counts.sum(axis=0) // most_rounds)
    round_of_group = []
    n_complete = 0
    counts_so_far = np.zeros_like(min_counts)
    for group_counts in counts:
        round_of_group.append(n_complete)
        counts_so_far += group_counts
        if (counts_so_far >= min_counts).all():
            n_complete += 1
            counts_so_far[:] = 0
    return np.asarray(np.minimum(round_of_group, n_complete - 1)[groups])


def _class_counts(groups: Array, classes: Array) -> Array:
    """Count the trials of each class in each group, as (n_groups, n_classes)."""
    counts = np.zeros((groups.max() + 1, classes.max() + 1), int)
    np.add.at(counts, (groups, classes), 1)
    return counts


def _segment_numbers(changes: Array) -> Array:
    """Number the segments between changes: [False, True, False] gives [0, 0, 1, 1]."""
    return np.concatenate([[0], np.cumsum(changes)])
