"""Evaluations that train and test on the same subject's trials."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Annotated, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from sklearn.model_selection import StratifiedKFold, StratifiedShuffleSplit

from bciexp.dsp import Array
from bciexp.errors import SettingError, counted
from bciexp.evaluation.splits import (
    RUNS,
    SHUFFLED,
    Evaluation,
    Folds,
    Split,
    group_codes,
    groups_of,
    hold_out,
)
from bciexp.evaluation.stretches import (
    consecutive_folds,
    has_every_class,
    require_recurring_classes,
    stretches_of_all_classes,
    whole_parts,
    with_even_classes,
)

USUAL_FOLDS, _MOST_FOLDS_OF_RUNS = 5, 10


@dataclass(frozen=True, kw_only=True)
class WithinSubject(Evaluation):
    """Cross-validation inside each subject, over all of its sessions.

    Parameters
    ----------
    folds : how many; by default 5, or where runs are kept whole one for each run
    by : time keeps runs whole where there are enough, and else stretches of time; run always keeps
        runs whole; trial makes shuffled, stratified folds, as MOABB and many papers do
    """

    folds: Folds | None = None
    by: Literal["time", "run", "trial"] = "time"

    _inside: ClassVar[tuple[str, ...]] = ("subject",)

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        divide = {"time": self._by_time, "run": self._by_run, "trial": self._by_trial}[self.by]
        for name, rows in groups_of(table, *self._inside):
            _require_trials(name, rows, 2, "a training and a test side", "folds")
            require_recurring_classes(name, rows)
            yield from divide(name, rows, seed)

    def _by_trial(self, name: str, rows: pd.DataFrame, seed: int) -> Iterator[Split]:
        folds = self.folds or USUAL_FOLDS
        _require_trials(name, rows, folds, f"{folds} folds", "folds")
        return hold_out(rows, stratified_folds(rows, folds, seed), SHUFFLED)

    def _by_run(self, name: str, rows: pd.DataFrame, seed: int) -> Iterator[Split]:
        if (runs := group_codes(rows, RUNS)).max() == 0:
            raise SettingError(f"{name} has only one run. Use `by: time`", "by")
        self._require_parts(name, runs, "run")
        return hold_out(rows, consecutive_folds(runs, self.folds or len(rows)), RUNS)

    def _by_time(self, name: str, rows: pd.DataFrame, seed: int) -> Iterator[Split]:
        parts, unit = whole_parts(rows, self.folds or 2)
        folds = self.folds or (_MOST_FOLDS_OF_RUNS if unit else USUAL_FOLDS)
        if parts.max() + 1 == len(rows):
            _require_trials(name, rows, folds, f"{folds} folds", "folds")
            stretches = stretches_of_all_classes(parts, rows["label"].to_numpy(), folds)
            return (with_even_classes(own, rows["label"]) for own in hold_out(rows, stretches))
        self._require_parts(name, parts, "complete round")
        return hold_out(rows, consecutive_folds(parts, folds), unit)

    def _require_parts(self, name: str, parts: Array, noun: str) -> None:
        if self.folds and self.folds > (count := parts.max() + 1):
            cause = f"{name} has {counted(count, noun)}, too few for {self.folds} folds"
            raise SettingError(f"{cause}. Use {count} or fewer", "folds")


@dataclass(frozen=True, kw_only=True)
class WithinSession(WithinSubject):
    """Cross-validation inside each session of each subject.

    Parameters
    ----------
    folds : how many; by default 5, or where runs are kept whole one for each run
    by : time keeps runs whole where there are enough, and else stretches of time; run always keeps
        runs whole; trial makes shuffled, stratified folds, as MOABB and many papers do
    """

    _inside: ClassVar[tuple[str, ...]] = ("subject", "session")


@dataclass(frozen=True, kw_only=True)
class Subsampling(Evaluation):
    """Repeated random splits inside each subject.

    Parameters
    ----------
    repeats : how many splits
    test_size : the share of a subject's trials to test on
    by : time tests on a stretch of time that starts at random; trial on a random, stratified
        sample, as many papers do
    """

    repeats: Annotated[int, Field(ge=1, le=10_000)] = 10
    test_size: Annotated[float, Field(gt=0, lt=1)] = 0.3
    by: Literal["time", "trial"] = "time"

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        for name, rows in groups_of(table, "subject"):
            _require_trials(name, rows, 2, "a training and a test side", "test_size")
            require_recurring_classes(name, rows)
            n_classes, n_test = rows["label"].nunique(), self._n_tested(len(rows))
            if min(n_test, len(rows) - n_test) < n_classes:
                raise SettingError(
                    f"splits the {len(rows)} trials of {name} into {len(rows) - n_test} and "
                    f"{n_test}, but each side needs all {n_classes} classes. Move it towards 0.5",
                    "test_size",
                )
            if self.by == "trial":
                yield from self._samples(rows, seed)
            else:
                yield from self._stretches(name, rows, seed)

    def _n_tested(self, count: int) -> int:
        return int(np.ceil(round(self.test_size * count, 9)))

    def _samples(self, rows: pd.DataFrame, seed: int) -> Iterator[Split]:
        index, n_test = rows.index.to_numpy(), self._n_tested(len(rows))
        splitter = StratifiedShuffleSplit(self.repeats, test_size=n_test, random_state=seed)
        for fold, (train, test) in enumerate(splitter.split(index, rows["label"].to_numpy(str))):
            yield Split(fold, index[train], index[test], SHUFFLED)

    def _stretches(self, name: str, rows: pd.DataFrame, seed: int) -> Iterator[Split]:
        """A stretch that passes the end goes on at the start, so all trials are as likely."""
        index, (parts, unit) = rows.index.to_numpy(), whole_parts(rows, len(rows))
        count = parts.max() + 1
        length = min(self._n_tested(count), count - 1)
        labels, starts = rows["label"], np.random.RandomState(seed).permutation(count)
        masks = ((parts - start) % count < length for start in starts)
        complete = [*islice((m for m in masks if has_every_class(m, labels)), self.repeats)]
        if not complete:
            cause = f"leaves no stretch of {name} with every class on both sides"
            raise SettingError(f"{cause}. Move it towards 0.5", "test_size")
        for fold, is_tested in enumerate(complete):
            split = Split(fold, index[~is_tested], index[is_tested], unit)
            yield with_even_classes(split, labels) if count == len(rows) else split


def stratified_folds(rows: pd.DataFrame, n_folds: int, seed: int) -> Array:
    """Each row's fold (n_trials,), with the classes spread evenly.

    They are scikit-learn's, so a script can make the same, and other subjects do not change them.
    """
    folds = np.empty(len(rows), int)
    splitter = StratifiedKFold(n_folds, shuffle=True, random_state=seed)
    for fold, (_, test) in enumerate(splitter.split(folds, rows["label"].to_numpy(str))):
        folds[test] = fold
    return folds


def _require_trials(name: str, rows: pd.DataFrame, needed: int, purpose: str, key: str) -> None:
    counts = rows["label"].value_counts()
    if (fewest := int(counts.min())) < needed:
        cure = (
            f"Use {fewest} folds or fewer" if fewest > 1 else "Leave out the subject or the class"
        )
        raise SettingError(
            f"{name} has {counted(fewest, 'trial')} of {counts.idxmin()}, "
            f"too few for {purpose}. {cure}",
            key,
        )
