"""Splits inside a training fold, which mirror the outer split."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bciexp.dsp import Array
from bciexp.errors import SettingError, counted
from bciexp.evaluation.across import shuffled_group_folds
from bciexp.evaluation.gaps import keeping_apart
from bciexp.evaluation.splits import SHUFFLED, Split, group_codes, hold_out, without_copies
from bciexp.evaluation.stretches import has_every_class, training_stretches, with_even_classes
from bciexp.evaluation.within import stratified_folds
from bciexp.paradigms.trials import GAP


def inner_splits(
    table: pd.DataFrame, rows: Array, unit: tuple[str, ...], n_folds: int, seed: int
) -> list[Split]:
    """Split some rows, looking at no others.

    The outer split's ``unit`` is kept whole where it can be, in as many folds as that allows.
    Otherwise the folds are runs or stretches of time, unless the outer split shuffles trials.

    ``rows`` (n_trials,) are rising row numbers of the table.
    """
    own = table.iloc[rows]
    groups = group_codes(own, unit) if unit else np.zeros(len(own), int)
    if can_hold_out(groups, own["label"].to_numpy(), unit):
        folds = shuffled_group_folds(groups, min(n_folds, groups.max() + 1), seed)
        proposed = hold_out(own, folds, unit)
    else:
        counts = own["label"].value_counts()
        if counts.min() < n_folds:
            raise SettingError(
                f"subject {own['subject'].iloc[0]} has {counted(counts.min(), 'trial')} of "
                f"{counts.idxmin()} in a training fold, too few for {n_folds} inner folds. "
                "Use fewer",
                "inner_folds",
            )
        if unit == SHUFFLED and GAP not in own:
            proposed = hold_out(own, stratified_folds(own, n_folds, seed), SHUFFLED)
        else:
            stretches = hold_out(own, training_stretches(own, n_folds, tests=True))
            proposed = (with_even_classes(split, own["label"]) for split in stretches)
    return without_leaks(table, rows, proposed)


def can_hold_out(groups: Array, labels: Array, unit: tuple[str, ...]) -> bool:
    """Whether the ``groups`` of an outer split's unit can be the inner folds of these trials.

    A run that lacks a class cannot, as the folds would differ in their classes. ``groups`` and
    ``labels`` are (n_trials,).
    """
    if unit == SHUFFLED or np.ptp(groups) == 0:
        return False
    return "run" not in unit or has_every_class(groups, labels)


def nested_splits(
    table: pd.DataFrame, outer: Sequence[Split], n_folds: int, seed: int
) -> list[Split]:
    """The `inner_splits` of every outer split, one after the other."""
    return [own for s in outer for own in inner_splits(table, s.general, s.unit, n_folds, seed)]


def without_leaks(table: pd.DataFrame, rows: Array, proposed: Iterable[Split]) -> list[Split]:
    """Splits of ``rows`` (n_trials,), less the training trials that overlap or copy a test one."""
    own, copies = table.iloc[rows], np.full(len(table), -1)
    copies[rows] = pd.factorize(own["digest"])[0]
    apart = keeping_apart(own)
    return [without_copies(replace(s, train=apart(s.train, s.test)), copies) for s in proposed]


def whole_splits(
    table: pd.DataFrame, outer: Sequence[Split], n_folds: int, seed: int
) -> list[Split]:
    """Split all the rows that some outer split trains on, in the way that those split them."""
    rows, unit = np.unique(np.concatenate([split.train for split in outer])), outer[0].unit
    if "subject" in unit:
        return inner_splits(table, rows, unit, n_folds, seed)
    # An evaluation that never leaves a session, or a subject, is mirrored inside each.
    sessions = group_codes(table, ("subject", "session"))
    inside = all(np.ptp(sessions[np.concatenate([s.train, s.test])]) == 0 for s in outer)
    parts = (sessions if inside else group_codes(table, ("subject",)))[rows]
    return [
        split
        for part in np.unique(parts)
        for split in inner_splits(table, rows[parts == part], unit, n_folds, seed)
    ]
