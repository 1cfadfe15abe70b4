"""Dividing a subject's trials so that runs, or else stretches of time, stay whole.

Trials that were recorded close together resemble each other whatever their class. A fold that
tests some of them and trains on the others can score on that likeness alone.
"""

import numpy as np
import pandas as pd

from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.evaluation.splits import RUNS, group_codes
from bciexp.paradigms.chronology import time_order
from bciexp.paradigms.trials import KNOWN_ORDER

_CURE = (
    "so drift alone would tell it from the others. Record every class several times, in turn, or "
    "test on other people with loso"
)


def whole_parts(rows: pd.DataFrame, n_wanted: int) -> tuple[Array, tuple[str, ...]]:
    """Number the consecutive parts that a fold must not cut, in one subject's rows.

    The parts are runs if there are ``n_wanted``, and else single trials. Where classes come in
    runs or blocks of their own, a part is a round: the runs or blocks until each class has come.

    Returns each row's part (n_trials,), and the `Split.unit` of folds that are made of them.
    """
    order = _order_for_folds(rows)
    codes, runs = pd.factorize(rows["label"])[0][order], group_codes(rows, RUNS)[order]
    runs, back = pd.factorize(runs)[0], np.argsort(order)
    held = _classes_in(runs, codes)
    if not held.all():
        # Neighbouring runs of one class are as alike as the trials of one block.
        is_same_block = (held[1:] == held[:-1]).all(axis=1) & (held[1:].sum(axis=1) == 1)
        rounds = _rounds(_numbered(~is_same_block)[runs], codes)
        if rounds.max() == 0 and len(held) < len(rows):
            rounds = _rounds(runs, codes)
        return rounds[back], RUNS
    if len(held) >= n_wanted:
        return runs[back], RUNS
    changes, shares = np.diff(codes) != 0, np.bincount(codes) / len(codes)
    rounds = _rounds(_numbered(changes | (np.diff(runs) != 0)), codes)
    comes_in_blocks = changes.sum() < (len(codes) - 1) * (1 - shares @ shares) / 2
    return (rounds if comes_in_blocks or rounds.max() == 0 else np.arange(len(rows)))[back], ()


def consecutive_folds(parts: Array, n_folds: int) -> Array:
    """From each row's part (n_trials,) to its fold (n_trials,), of at most ``n_folds``."""
    count = parts.max() + 1
    return np.asarray(parts * min(n_folds, count) // count)


def training_stretches(rows: pd.DataFrame, n_folds: int) -> Array:
    """Each row's fold (n_trials,) inside a training fold, which may hold several subjects.

    A single round cannot stay whole, so there each class is divided in time on its own.
    """
    folds = np.empty(len(rows), int)
    for positions in rows.groupby("subject", sort=False).indices.values():
        subject_rows = rows.iloc[positions]
        if (parts := whole_parts(subject_rows, n_folds)[0]).max() == 0:
            order = time_order(subject_rows)
            turns = _turns(subject_rows["label"].to_numpy()[order])
            parts[order[np.argsort(turns, kind="stable")]] = np.arange(len(order))
        folds[positions] = consecutive_folds(parts, n_folds)
    return folds


def has_every_class(groups: Array, labels: Array) -> bool:
    """Whether each of the groups holds all the labels. Both are (n_trials,)."""
    return bool(_classes_in(pd.factorize(groups)[0], pd.factorize(labels)[0]).all())


def require_recurring_classes(name: str, rows: pd.DataFrame) -> None:
    """Refuse a subject's rows if no split could tell a class from the time of its recording."""
    runs = pd.Series(group_codes(rows, RUNS)).groupby(rows["label"].to_numpy(), sort=False)
    if runs.max().max() > 0 and (counts := runs.nunique()).min() == 1:
        raise SettingError(f"{name} has {counts.idxmin()} in one run only, {_CURE}")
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
    kinds = np.unique(_classes_in(runs, codes), axis=0, return_inverse=True)[1].ravel()
    in_run = np.arange(len(rows)) if known else _turns(runs * (codes.max() + 1) + codes)
    return np.asarray(order[np.lexsort((in_run, runs, _turns(kinds)[runs]))])


def _turns(kinds: Array) -> Array:
    """For each item, the share of its kind that came before it."""
    groups = pd.Series(kinds).groupby(kinds)
    return np.asarray(groups.cumcount() / groups.transform("size"))


def _rounds(parts: Array, codes: Array) -> Array:
    """Join consecutive parts until they hold every class. What is left joins the last round."""
    held, rounds, count = _classes_in(parts, codes), [], 0
    seen = np.zeros(held.shape[1], bool)
    for classes in held:
        rounds.append(count)
        if (seen := seen | classes).all():
            seen, count = ~seen, count + 1
    return np.asarray(np.minimum(rounds, count - 1)[parts])


def _classes_in(parts: Array, codes: Array) -> Array:
    held = np.zeros((parts.max() + 1, codes.max() + 1), bool)
    held[parts, codes] = True
    return held


def _numbered(changes: Array) -> Array:
    return np.concatenate([[0], np.cumsum(changes)])
