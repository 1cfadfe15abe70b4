"""Dividing a subject's trials so that runs, or else stretches of time, stay whole.

Trials that were recorded close together resemble each other whatever their class. A fold that
tests some of them and trains on the others can score on that likeness alone.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import hypergeom

from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.evaluation.splits import RUNS, Split, group_codes
from bciexp.paradigms.chronology import time_order
from bciexp.paradigms.trials import KNOWN_ORDER

_LUCK = 3  # standard deviations of the difference between two classes in a shuffled stretch
_CURE = (
    "so drift alone would tell it from the others. Record every class several times, in turn, or "
    "test on other people with loso"
)


def whole_parts(rows: pd.DataFrame, n_wanted: int) -> tuple[Array, tuple[str, ...]]:
    """Number the consecutive parts that a fold must not cut, in one subject's rows.

    The parts are runs if there are ``n_wanted``, and else single trials. Where classes come in
    runs or blocks of their own, a part is a round: the runs or blocks until each class has come.
    A short run joins its neighbour.

    Returns each row's part (n_trials,), and the `Split.unit` of folds that are made of them.
    """
    order = _order_for_folds(rows)
    codes, runs = pd.factorize(rows["label"])[0][order], group_codes(rows, RUNS)[order]
    runs, back = pd.factorize(runs)[0], np.argsort(order)
    if runs.max() + 1 == len(rows):  # each trial has a file of its own
        runs = np.zeros_like(runs)
    held = _counts_in(runs, codes) > 0
    # Neighbouring runs of one class are as alike as the trials of one block.
    is_same_block = (held[1:] == held[:-1]).all(axis=1) & (held[1:].sum(axis=1) == 1)
    rounds = _rounds(_numbered(~is_same_block)[runs], codes)
    if rounds.max() + 1 >= (n_wanted if held.all() else 2):
        return rounds[back], RUNS
    if not _is_clustered(codes):
        return back, ()
    if not held.all():
        return _rounds(runs, codes, fairness=0)[back], RUNS
    blocks = _numbered((np.diff(codes) != 0) | (np.diff(runs) != 0))
    rounds = _rounds(blocks, codes)
    return (rounds if rounds.max() else _rounds(blocks, codes, fairness=0))[back], ()


def stretches_of_all_classes(places: Array, labels: Array, n_folds: int) -> Array:
    """From each trial's place in time (n_trials,) to its fold (n_trials,).

    A fold that lacked a class would flatter the balanced accuracy. So the cuts move, and if that is
    not enough, each class is divided in time on its own.
    """
    if has_every_class(folds := consecutive_folds(places, n_folds), labels):
        return folds
    codes = pd.factorize(labels)[0]
    if (rounds := _rounds(places, codes)).max() + 1 >= n_folds:
        return consecutive_folds(rounds, n_folds)
    return np.asarray(n_folds * _turns(codes[np.argsort(places)])[places], int)


def with_even_classes(split: Split, labels: pd.Series) -> Split:
    """Train on equally many of each class, if they differ only by the luck of the test stretch.

    Such a training fold has most of the class that its test stretch has least of. A classifier
    learns that, and scores far below chance. The labels of the test trials play no part.
    """
    trained = labels.loc[split.train]
    groups = trained.groupby(trained.to_numpy())
    counts = groups.size()
    if np.ptp(counts) > _LUCK * np.sqrt(2 * len(split.test) / len(counts)):
        return split
    turns = groups.cumcount().to_numpy()
    sizes = groups.transform("size").to_numpy()
    is_kept = (turns + 1) * counts.min() // sizes > turns * counts.min() // sizes  # evenly spread
    return replace(split, train=split.train[is_kept])


def consecutive_folds(parts: Array, n_folds: int) -> Array:
    """From each row's part (n_trials,) to its fold (n_trials,), of at most ``n_folds``."""
    count = parts.max() + 1
    return np.asarray(parts * min(n_folds, count) // count)


def training_stretches(rows: pd.DataFrame, n_folds: int, *, tests: bool = False) -> Array:
    """Each row's fold (n_trials,) inside a training fold, which may hold several subjects.

    A single round cannot stay whole, so there each class is divided in time on its own. With
    ``tests`` the folds are to be scored, and so each gets every class.
    """
    folds = np.empty(len(rows), int)
    for positions in rows.groupby("subject", sort=False).indices.values():
        subject_rows = rows.iloc[positions]
        if (parts := whole_parts(subject_rows, n_folds)[0]).max() == 0:
            order = time_order(subject_rows)
            turns = _turns(subject_rows["label"].to_numpy()[order])
            parts[order[np.argsort(turns, kind="stable")]] = np.arange(len(order))
        elif tests and parts.max() + 1 == len(positions):
            parts = stretches_of_all_classes(parts, subject_rows["label"].to_numpy(), n_folds)
        folds[positions] = consecutive_folds(parts, n_folds)
    return folds


def has_every_class(groups: Array, labels: Array) -> bool:
    """Whether each of the groups holds all the labels. Both are (n_trials,)."""
    return bool(_counts_in(pd.factorize(groups)[0], pd.factorize(labels)[0]).all())


def require_recurring_classes(name: str, rows: pd.DataFrame) -> None:
    """Refuse a subject's rows if no split could tell a class from the time of its recording."""
    codes, classes = pd.factorize(rows["label"])
    counts = _counts_in(group_codes(rows, RUNS), codes)
    for label, in_runs in zip(classes, counts.T, strict=True):
        home = counts[in_runs.argmax()].sum()
        chance_of_none_elsewhere = (1 - in_runs.max() / home) ** (len(rows) - home)
        if np.count_nonzero(in_runs) == 1 and chance_of_none_elsewhere < 0.05:
            raise SettingError(f"{name} has {label} in one run only, {_CURE}")
    if whole_parts(rows, 2)[0].max() == 0:
        labels = rows["label"].iloc[_order_for_folds(rows)]
        blocks = labels[labels != labels.shift()].value_counts(sort=False)
        raise SettingError(f"{name} has {blocks.idxmin()} in one stretch of time only, {_CURE}")


def _order_for_folds(rows: pd.DataFrame) -> Array:
    """That of time. Where the files do not give it, the classes are spread evenly."""
    order = time_order(rows)
    if (known := rows[KNOWN_ORDER].iloc[0] if KNOWN_ORDER in rows else "subject") == "subject":
        return order
    codes = pd.factorize(rows["label"])[0][order]
    runs = pd.factorize(group_codes(rows, RUNS)[order])[0]
    kinds = np.unique(_counts_in(runs, codes) > 0, axis=0, return_inverse=True)[1].ravel()
    in_run = np.arange(len(rows)) if known else _turns(runs * (codes.max() + 1) + codes)
    return np.asarray(order[np.lexsort((in_run, runs, _turns(kinds)[runs]))])


def _turns(kinds: Array) -> Array:
    """For each item, how far through its kind it is, from 0 to 1."""
    groups = pd.Series(kinds).groupby(kinds)
    return np.asarray((groups.cumcount() + 0.5) / groups.transform("size"))


def _is_clustered(codes: Array) -> bool:
    """Whether a class comes in blocks, or stays away for longer than shuffling would explain."""
    total = len(codes)
    for code in range(n_classes := codes.max() + 1):
        places = np.flatnonzero(codes == code)
        count, pause = len(places), np.diff(places, prepend=-1, append=total).max() - 1
        n_blocks, if_shuffled = 1 + (np.diff(places) > 1).sum(), count * (total - count + 1) / total
        chance_of_pause = n_classes * (count + 1) * hypergeom.pmf(0, total, count, pause)
        if n_blocks <= if_shuffled / 2 or chance_of_pause < 0.001:
            return True
    return False


def _rounds(parts: Array, codes: Array, fairness: float = 0.5) -> Array:
    """Join consecutive parts until they hold every class. What is left joins the last round.

    Of each class, a round needs the share ``fairness`` of what rounds of one size would have.
    """
    counts, rounds, count = _counts_in(parts, codes), [], 0
    needed = np.maximum(1, fairness * counts.sum(axis=0) // np.count_nonzero(counts, axis=0).min())
    seen = np.zeros_like(needed)
    for more in counts:
        rounds.append(count)
        if ((seen := seen + more) >= needed).all():
            seen, count = 0 * seen, count + 1
    return np.asarray(np.minimum(rounds, count - 1)[parts])


def _counts_in(parts: Array, codes: Array) -> Array:
    """The trials of each class in each part: (n_parts, n_classes)."""
    counts = np.zeros((parts.max() + 1, codes.max() + 1), int)
    np.add.at(counts, (parts, codes), 1)
    return counts


def _numbered(changes: Array) -> Array:
    return np.concatenate([[0], np.cumsum(changes)])
