"""Inner cross-validation splits, for hyperparameter searches and for stacking ensembles.

Inner splits divide the training trials of an outer split, and never see its test trials. They
hold out the same kind of group as the outer split. That kind is its ``unit``, a tuple of column
names such as ``("subject",)``. The unit `SHUFFLED` means that single trials are assigned at random.
``table`` has a row for each trial, and ``rows`` are row numbers in it.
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


class TooFewForInnerFolds(SettingError):
    """A training fold has fewer trials of some class than there are inner folds."""


def inner_splits(
    table: pd.DataFrame, rows: Array, unit: tuple[str, ...], n_folds: int, seed: int
) -> list[Split]:
    """Split the training ``rows`` of an outer split, looking at no other row of the table.

    As in an outer split, no training trial then overlaps or equals a test trial.
    """
    training = table.iloc[rows]
    copy_groups = np.full(len(table), -1)  # equal for trials with equal samples; -1 outside `rows`
    copy_groups[rows] = pd.factorize(training["digest"])[0]
    drop_overlapping = gap_keeper(training)
    proposed = _propose(training, unit, n_folds, seed)
    return [without_copies(drop_overlapping(split), copy_groups) for split in proposed]


def _propose(
    training: pd.DataFrame, unit: tuple[str, ...], n_folds: int, seed: int
) -> Iterable[Split]:
    """Hold out whole groups of the ``unit``, or else shuffled trials, or else stretches of time."""
    groups = group_codes(training, unit) if unit else np.zeros(len(training), int)
    if can_hold_out(groups, training["label"].to_numpy(), unit):
        folds = shuffled_group_folds(groups, min(n_folds, groups.max() + 1), seed)
        return splits_from_folds(training, folds, unit)

    counts = training["label"].value_counts()
    if counts.min() < n_folds:
        raise TooFewForInnerFolds(
            f"subject {training['subject'].iloc[0]} has {counted(counts.min(), 'trial')} of "
            f"{counts.idxmin()} in a training fold, too few for {n_folds} inner folds. Use fewer",
            "inner_folds",
        )
    # The column GAP exists only if epochs overlap, as in ERP data. Shuffled folds would then leak.
    if unit == SHUFFLED and GAP not in training:
        return splits_from_folds(training, stratified_folds(training, n_folds, seed), SHUFFLED)
    splits = splits_from_folds(training, training_stretches(training, n_folds, tests=True))
    return (with_even_classes(split, training["label"]) for split in splits)


def can_hold_out(groups: Array, labels: Array, unit: tuple[str, ...]) -> bool:
    """Say whether the groups of an outer split's ``unit``, such as its runs, can be inner folds.

    There must be at least two groups. Runs must also each have every class. ``groups`` and
    ``labels`` have a value for each training trial.
    """
    if unit == SHUFFLED or np.ptp(groups) == 0:  # ptp is 0 if there is only one group
        return False
    return "run" not in unit or has_every_class(groups, labels)


def nested_splits(
    table: pd.DataFrame, outer: Sequence[Split], n_folds: int, seed: int
) -> list[Split]:
    """Return the `inner_splits` of every outer split, in one list.

    They divide ``source_train``: the training rows without the test subject's calibration trials.
    """
    return [
        inner
        for split in outer
        for inner in inner_splits(table, split.source_train, split.unit, n_folds, seed)
    ]


def trained_rows(splits: Sequence[Split]) -> Array:
    """Return the rows that any of the splits trains on."""
    return np.unique(np.concatenate([split.train for split in splits]))


def whole_splits(
    table: pd.DataFrame, outer: Sequence[Split], n_folds: int, seed: int
) -> list[Split]:
    """Return the splits for a single search over all the data, as in `bciexp tune` and `fit`.

    They divide all rows that any ``outer`` split trains on, holding out the same kind of group.
    """
    rows, unit = trained_rows(outer), outer[0].unit
    if "subject" in unit:
        return inner_splits(table, rows, unit, n_folds, seed)
    # If every outer split stays within one session, split each session. Otherwise, each subject.
    sessions = group_codes(table, ("subject", "session"))
    stays_in_session = all(
        np.ptp(sessions[np.concatenate([split.train, split.test])]) == 0 for split in outer
    )
    group_of_trial = sessions if stays_in_session else group_codes(table, ("subject",))
    groups = group_of_trial[rows]
    return [
        split
        for group in np.unique(groups)
        for split in inner_splits(table, rows[groups == group], unit, n_folds, seed)
    ]
