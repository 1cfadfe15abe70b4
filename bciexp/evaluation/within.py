"""Evaluations that train and test on the same subject's trials, mixed.

Each subject is split by scikit-learn with the experiment's seed as ``random_state``. So a script
can make the same folds, and a subject's folds stay the same when others are added.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from sklearn.model_selection import StratifiedKFold, StratifiedShuffleSplit

from bciexp.dsp import Array
from bciexp.errors import SettingError, counted
from bciexp.evaluation.gaps import consecutive_folds
from bciexp.evaluation.splits import Evaluation, Folds, Split, group_codes, groups_of, hold_out

_USUAL_FOLDS, _MOST_FOLDS_BY_TIME = 5, 10


@dataclass(frozen=True, kw_only=True)
class WithinSubject(Evaluation):
    """Cross-validation inside each subject, over all of its sessions.

    Parameters
    ----------
    folds : how many; by default 5, or where runs are kept whole one for each run
    by : trial makes shuffled, stratified folds; run keeps each run whole; time keeps runs whole
        where there are enough, and else stretches of time. Under erp the default is time.
    """

    folds: Folds | None = None
    by: Literal["trial", "run", "time"] = "trial"

    _inside: ClassVar[tuple[str, ...]] = ("subject",)
    _where_epochs_overlap: ClassVar[Mapping[str, Any]] = {"by": "time"}

    @property
    def _shuffles_trials(self) -> bool:
        return self.by == "trial"

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        for name, rows in groups_of(table, *self._inside):
            if self.by == "run" or (self.by == "time" and self._has_enough_runs(rows)):
                yield from hold_out(rows, self._run_folds(name, rows), ("session", "run"))
            else:
                folds = self.folds or _USUAL_FOLDS
                _require_trials(name, rows, folds, f"{folds} folds", "folds")
                if self._shuffles_trials:
                    yield from hold_out(rows, stratified_folds(rows, folds, seed))
                else:
                    yield from hold_out(rows, consecutive_folds(rows, folds))

    def _has_enough_runs(self, rows: pd.DataFrame) -> bool:
        return bool(group_codes(rows, ("session", "run")).max() + 1 >= (self.folds or 2))

    def _run_folds(self, name: str, rows: pd.DataFrame) -> Array:
        runs = group_codes(rows, ("session", "run"))
        count = runs.max() + 1
        if count < 2:
            raise SettingError(f"{name} has only one run. Use `by: trial`", "by")
        if self.folds and self.folds > count:
            cause = f"{name} has {count} runs, too few for {self.folds} folds. Use {count} or fewer"
            raise SettingError(cause, "folds")
        usual = min(count, _MOST_FOLDS_BY_TIME) if self.by == "time" else count
        return runs * (self.folds or usual) // count


@dataclass(frozen=True, kw_only=True)
class WithinSession(WithinSubject):
    """Cross-validation inside each session of each subject.

    Parameters
    ----------
    folds : how many; by default 5, or where runs are kept whole one for each run
    by : trial makes shuffled, stratified folds; run keeps each run whole; time keeps runs whole
        where there are enough, and else stretches of time. Under erp the default is time.
    """

    _inside: ClassVar[tuple[str, ...]] = ("subject", "session")


@dataclass(frozen=True, kw_only=True)
class Subsampling(Evaluation):
    """Repeated random, stratified splits inside each subject.

    Parameters
    ----------
    repeats : how many splits
    test_size : the share of a subject's trials to test on
    """

    repeats: Annotated[int, Field(ge=1, le=10_000)] = 10
    test_size: Annotated[float, Field(gt=0, lt=1)] = 0.3

    @property
    def _shuffles_trials(self) -> bool:
        return True

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        for name, rows in groups_of(table, "subject"):
            _require_trials(name, rows, 2, "a training and a test side", "test_size")
            index, n_classes = rows.index.to_numpy(), rows["label"].nunique()
            n_test = int(np.ceil(round(self.test_size * len(rows), 9)))
            if min(n_test, len(rows) - n_test) < n_classes:
                raise SettingError(
                    f"splits the {len(rows)} trials of {name} into {len(rows) - n_test} and "
                    f"{n_test}, but each side needs all {n_classes} classes. Move it towards 0.5",
                    "test_size",
                )
            splitter = StratifiedShuffleSplit(self.repeats, test_size=n_test, random_state=seed)
            for fold, (train, test) in enumerate(
                splitter.split(index, rows["label"].to_numpy(str))
            ):
                yield Split(fold, index[train], index[test])


def stratified_folds(rows: pd.DataFrame, n_folds: int, seed: int) -> Array:
    """Each row's fold, with the classes spread evenly.

    The result is (n_trials,).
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
