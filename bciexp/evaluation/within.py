"""Evaluations that train and test on the same subject's trials.

Trials that are close in time resemble each other, so by default folds are contiguous. A *part* is
what must stay together in one fold: a run if there are enough, or else a single trial. If classes
come in blocks, it is a *round*: consecutive trials that hold every class. The array ``parts`` has
each trial's part, such as ``[0, 0, 0, 1, 1, 1]`` for two runs.

A split's ``unit`` records what it holds out: `WHOLE_RUNS`, `SHUFFLED` single trials, or ``()`` for
stretches of time. ``rows`` is the table of one subject's trials, and ``name`` is for messages.
"""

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
    SHUFFLED,
    WHOLE_RUNS,
    Evaluation,
    FoldCount,
    Split,
    group_codes,
    groups_of,
    splits_from_folds,
)
from bciexp.evaluation.stretches import (
    consecutive_folds,
    has_every_class,
    require_recurring_classes,
    stretches_of_all_classes,
    whole_parts,
    with_even_classes,
)
from bciexp.paradigms.chronology import time_order
from bciexp.settings import Count

DEFAULT_FOLDS = 5
_MAX_DEFAULT_RUN_FOLDS = 10


@dataclass(frozen=True, kw_only=True)
class WithinSubject(Evaluation):
    """Cross-validation inside each subject, over all of its sessions.

    Parameters
    ----------
    folds : the number of folds. The default is 5, or one per run (at most 10 by time).
    by : what a fold holds out. `time`: whole runs if there are enough, or else a stretch of time.
        `run`: always whole runs. `trial`: a shuffled, stratified sample, as in MOABB and many
        papers.
    """

    folds: FoldCount | None = None
    by: Literal["time", "run", "trial"] = "time"

    _grouped_by: ClassVar[tuple[str, ...]] = ("subject",)

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        divide = {"time": self._by_time, "run": self._by_run, "trial": self._by_trial}[self.by]
        for name, rows in groups_of(table, *self._grouped_by):
            _require_trials(name, rows, key="folds")
            require_recurring_classes(name, rows)
            yield from divide(name, rows, seed)

    def _by_trial(self, name: str, rows: pd.DataFrame, seed: int) -> Iterator[Split]:
        n_folds = self.folds or DEFAULT_FOLDS
        _require_trials(name, rows, n_folds, key="folds")
        return splits_from_folds(rows, stratified_folds(rows, n_folds, seed), SHUFFLED)

    def _by_run(self, name: str, rows: pd.DataFrame, seed: int) -> Iterator[Split]:
        runs = group_codes(rows, WHOLE_RUNS)
        if runs.max() == 0:
            raise SettingError(f"{name} has only one run. Use `by: time`", "by")
        self._require_parts(name, runs, "run")
        fold_of_trial = consecutive_folds(runs, self.folds) if self.folds else runs
        return splits_from_folds(rows, fold_of_trial, WHOLE_RUNS)

    def _by_time(self, name: str, rows: pd.DataFrame, seed: int) -> Iterator[Split]:
        parts, unit = whole_parts(rows, n_wanted=self.folds or 2)
        n_folds = self.folds or (_MAX_DEFAULT_RUN_FOLDS if unit == WHOLE_RUNS else DEFAULT_FOLDS)
        parts_are_trials = parts.max() + 1 >= len(rows)
        if not parts_are_trials:
            self._require_parts(name, parts, "complete round")
            return splits_from_folds(rows, consecutive_folds(parts, n_folds), unit)
        _require_trials(name, rows, n_folds, key="folds")
        fold_of_trial = stretches_of_all_classes(parts, rows["label"].to_numpy(), n_folds)
        # A class that is by chance rare in the test stretch is common in training. So drop a few
        # training trials, to leave equally many of each class.
        splits = splits_from_folds(rows, fold_of_trial)
        return (with_even_classes(split, rows["label"]) for split in splits)

    def _require_parts(self, name: str, parts: Array, noun: str) -> None:
        """Refuse more folds than a subject has parts to keep whole, such as runs."""
        count = parts.max() + 1
        if self.folds and self.folds > count:
            cause = f"{name} has {counted(count, noun)}, too few for {self.folds} folds"
            raise SettingError(f"{cause}. Use {count} or fewer", "folds")


@dataclass(frozen=True, kw_only=True)
class WithinSession(WithinSubject):
    """Cross-validation inside each session of each subject."""

    _grouped_by = ("subject", "session")


@dataclass(frozen=True, kw_only=True)
class Subsampling(Evaluation):
    """Repeated random splits inside each subject.

    Parameters
    ----------
    repeats : the number of splits
    test_size : the share of a subject's trials to test on
    by : what is tested. `time`: a stretch of time with a random start. `trial`: a random,
        stratified sample, as in many papers.
    """

    repeats: Annotated[int, Field(ge=1, le=10_000)] = 10
    test_size: Annotated[float, Field(gt=0, lt=1)] = 0.3
    by: Literal["time", "trial"] = "time"

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        for name, rows in groups_of(table, "subject"):
            _require_trials(name, rows, key="test_size")
            require_recurring_classes(name, rows)
            n_classes, n_test = rows["label"].nunique(), self._test_count(len(rows))
            if min(n_test, len(rows) - n_test) < n_classes:
                raise SettingError(
                    f"splits the {len(rows)} trials of {name} into {len(rows) - n_test} and "
                    f"{n_test}, but each side needs all {n_classes} classes. Move it towards 0.5",
                    "test_size",
                )
            if self.by == "trial":
                yield from self._random_splits(rows, seed)
            else:
                yield from self._contiguous_splits(name, rows, seed)

    def _test_count(self, count: int) -> int:
        return int(np.ceil(round(self.test_size * count, 9)))  # rounding keeps 0.07 * 100 at 7

    def _random_splits(self, rows: pd.DataFrame, seed: int) -> Iterator[Split]:
        """Yield splits that each test on a random, stratified sample of single trials."""
        index, n_test = rows.index.to_numpy(), self._test_count(len(rows))
        splitter = StratifiedShuffleSplit(self.repeats, test_size=n_test, random_state=seed)
        for fold, (train, test) in enumerate(splitter.split(index, rows["label"].to_numpy(str))):
            yield Split(fold, index[train], index[test], SHUFFLED)

    def _contiguous_splits(self, name: str, rows: pd.DataFrame, seed: int) -> Iterator[Split]:
        """Yield splits that each test on a stretch of time with a random start.

        A stretch wraps around from the end to the start, so every trial is as likely to be tested.
        """
        parts, unit = whole_parts(rows, n_wanted=len(rows))  # trials, if classes are mixed
        n_parts = parts.max() + 1
        n_test_parts = min(self._test_count(n_parts), n_parts - 1)
        starts = np.random.RandomState(seed).permutation(n_parts)
        test_masks = ((parts - start) % n_parts < n_test_parts for start in starts)
        # `has_every_class` takes the mask as two groups, training and test, and checks both.
        usable = (mask for mask in test_masks if has_every_class(mask, rows["label"]))
        chosen = list(islice(usable, self.repeats))
        if not chosen:
            cause = f"leaves no stretch of {name} with every class on both sides"
            raise SettingError(f"{cause}. Move it towards 0.5", "test_size")
        index = rows.index.to_numpy()
        parts_are_trials = n_parts == len(rows)
        for fold, is_tested in enumerate(chosen):
            split = Split(fold, index[~is_tested], index[is_tested], unit)
            yield with_even_classes(split, rows["label"]) if parts_are_trials else split


def stratified_folds(rows: pd.DataFrame, n_folds: int, seed: int) -> Array:
    """Return each row's fold, with the classes spread evenly over shuffled folds.

    These are scikit-learn's folds, so a script can make the same ones.
    """
    fold_of_trial = np.empty(len(rows), int)
    splitter = StratifiedKFold(n_folds, shuffle=True, random_state=seed)
    for fold, (_, test) in enumerate(splitter.split(fold_of_trial, rows["label"].to_numpy(str))):
        fold_of_trial[test] = fold
    return fold_of_trial


def _require_trials(name: str, rows: pd.DataFrame, n_folds: int | None = None, *, key: str) -> None:
    """Refuse a class that is too small to be split, as an error of the setting ``key``."""
    counts = rows["label"].value_counts()
    fewest = int(counts.min())
    if fewest >= (n_folds or 2):
        return
    purpose = f"{n_folds} folds" if n_folds else "a training and a test side"
    cause = f"{name} has {counted(fewest, 'trial')} of {counts.idxmin()}, too few for {purpose}"
    cure = f"Use {fewest} folds or fewer" if fewest > 1 else "Leave out the subject or the class"
    raise SettingError(f"{cause}. {cure}", key)


@dataclass(frozen=True, kw_only=True)
class Chronological(Evaluation):
    """Inside each subject, test on the later trials after training on the earlier ones.

    Parameters
    ----------
    test_size : the share of a subject's trials, runs or sessions to test on, as nearly as possible
    folds : the number of consecutive test sets in that share. Each is predicted by a model
        trained on all earlier trials.
    by : whether the split falls between trials, runs or sessions
    """

    test_size: Annotated[float, Field(gt=0, lt=1)] = 0.3
    folds: Count = 1
    by: Literal["trial", "run", "session"] = "trial"

    needs_order = True

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        unit = {"trial": (), "run": WHOLE_RUNS, "session": ("session",)}[self.by]
        for name, rows in groups_of(table, "subject"):
            require_recurring_classes(name, rows)
            rows = rows.iloc[time_order(rows)]
            parts = group_codes(rows, unit) if unit else np.arange(len(rows))
            if (n_parts := int(parts.max()) + 1) < 2:
                raise SettingError(f"{name} has only one {self.by}. Use `by: trial`", "by")
            n_wanted = max(round(self.test_size * n_parts), 1)
            n_tested = min(n_wanted, n_parts - 1)  # at least one part is left to train on
            if n_tested < self.folds:
                raise SettingError(
                    f"{name} has {counted(n_tested, self.by)} to test on, too few for "
                    f"{self.folds} folds. Use fewer, or raise test_size",
                    "folds",
                )
            index = rows.index.to_numpy()
            stretches = np.array_split(np.arange(n_parts - n_tested, n_parts), self.folds)
            for fold, tested in enumerate(stretches):
                yield Split(fold, index[parts < tested[0]], index[np.isin(parts, tested)], unit)
