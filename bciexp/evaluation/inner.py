"""Splits inside a training fold, which score search trials and train the stacks of ensembles.

They mirror the outer split: if that holds out subjects, so do they. They never see a test trial.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bciexp.dsp import Array
from bciexp.errors import SettingError, counted
from bciexp.evaluation.across import shuffled_group_folds
from bciexp.evaluation.splits import (
    SHUFFLED,
    Split,
    gap_keeper,
    group_codes,
    splits_from_folds,
    without_copies,
)
from bciexp.evaluation.stretches import has_every_class, training_stretches, with_even_classes
from bciexp.evaluation.within import stratified_folds
from bciexp.paradigms.trials import GAP


def inner_splits(
    table: pd.DataFrame, rows: Array, unit: tuple[str, ...], n_folds: int, seed: int
) -> list[Split]:
    """Split the training ``rows`` of an outer split, looking at no other row of the table.

    The outer split's ``unit`` is kept whole where it can be, in as many folds as that allows.
    Otherwise the folds are runs or stretches of time, unless the outer split shuffles trials.
    """
    training = table.iloc[rows]
    groups = group_codes(training, unit) if unit else np.zeros(len(training), int)
    if can_hold_out(groups, training["label"].to_numpy(), unit):
        folds = shuffled_group_folds(groups, min(n_folds, groups.max() + 1), seed)
        return without_leaks(table, rows, splits_from_folds(training, folds, unit))

    counts = training["label"].value_counts()
    if counts.min() < n_folds:
        raise SettingError(
            f"subject {training['subject'].iloc[0]} has {counted(counts.min(), 'trial')} of "
            f"{counts.idxmin()} in a training fold, too few for {n_folds} inner folds. Use fewer",
            "inner_folds",
        )
    if unit == SHUFFLED and GAP not in training:
        folds = stratified_folds(training, n_folds, seed)
        return without_leaks(table, rows, splits_from_folds(training, folds, SHUFFLED))
    stretches = splits_from_folds(training, training_stretches(training, n_folds, tests=True))
    evened = (with_even_classes(split, training["label"]) for split in stretches)
    return without_leaks(table, rows, evened)


def can_hold_out(groups: Array, labels: Array, unit: tuple[str, ...]) -> bool:
    """Say whether the groups of an outer split's ``unit``, such as its runs, can be inner folds.

    Runs that lack a class cannot, as the folds would differ in their classes. ``groups`` and
    ``labels`` have a value for each training trial.
    """
    if unit == SHUFFLED or np.ptp(groups) == 0:
        return False
    return "run" not in unit or has_every_class(groups, labels)


def nested_splits(
    table: pd.DataFrame, outer: Sequence[Split], n_folds: int, seed: int
) -> list[Split]:
    """Return the `inner_splits` of every outer split, in one list."""
    return [
        inner
        for split in outer
        for inner in inner_splits(table, split.source_train, split.unit, n_folds, seed)
    ]


def without_leaks(table: pd.DataFrame, rows: Array, proposed: Iterable[Split]) -> list[Split]:
    """Drop from each split of ``rows`` the training trials that overlap or copy a test trial."""
    training = table.iloc[rows]
    copy_groups = np.full(len(table), -1)
    copy_groups[rows] = pd.factorize(training["digest"])[0]
    keep_gap = gap_keeper(training)
    return [without_copies(keep_gap(split), copy_groups) for split in proposed]


def trained_rows(splits: Sequence[Split]) -> Array:
    """Return the rows that any of the splits trains on."""
    return np.unique(np.concatenate([split.train for split in splits]))


def whole_splits(
    table: pd.DataFrame, outer: Sequence[Split], n_folds: int, seed: int
) -> list[Split]:
    """Return the splits for one study over all the data, as `bciexp tune` and `fit` run it.

    They divide all the rows that the ``outer`` splits train on, in the manner of those splits.
    """
    rows, unit = trained_rows(outer), outer[0].unit
    if "subject" in unit:
        return inner_splits(table, rows, unit, n_folds, seed)
    # An evaluation that never leaves a session, or a subject, is mirrored inside each.
    sessions = group_codes(table, ("subject", "session"))
    stays_in_session = all(
        np.ptp(sessions[np.concatenate([split.train, split.test])]) == 0 for split in outer
    )
    groups = (sessions if stays_in_session else group_codes(table, ("subject",)))[rows]
    return [
        split
        for group in np.unique(groups)
        for split in inner_splits(table, rows[groups == group], unit, n_folds, seed)
    ]
