"""Evaluations that show how scores grow with the training data.

`LearningCurve` varies the size of the whole training side. `Calibration` varies how many trials a
new user records. Each amount is stored in the splits' ``condition``, and is scored separately.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal, TypeGuard

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from bciexp.dsp import Array
from bciexp.errors import SettingError, counted
from bciexp.evaluation.across import CrossSession, CrossSubject, LeaveOneSubjectOut
from bciexp.evaluation.conditions import CALIBRATION_TRIALS
from bciexp.evaluation.splits import (
    SHUFFLED,
    Evaluation,
    FoldCount,
    Split,
    gap_keeper,
    group_codes,
    groups_of,
    require_subjects,
)
from bciexp.evaluation.stretches import require_recurring_classes
from bciexp.evaluation.within import DEFAULT_FOLDS, WithinSubject
from bciexp.paradigms.chronology import time_order
from bciexp.pipeline.adaptation import FEWEST_TRIALS
from bciexp.settings import Positive, as_list

_Sizes = Annotated[
    tuple[Positive, ...],
    Field(min_length=1, max_length=100, description="a list of trial counts, or of shares up to 1"),
]


@dataclass(frozen=True, kw_only=True)
class LearningCurve(Evaluation):
    """Repeat another evaluation with growing subsets of its training trials.

    Each training set is stratified, and contains all smaller training sets. It has enough trials of
    a session to align them, or none.

    Parameters
    ----------
    of : the evaluation that makes the folds
    folds : the number of folds, for within_subject and cross_subject
    by : how within_subject divides a subject's trials
    sizes : numbers of training trials; a value up to 1 is a share of the smallest training fold
    """

    of: Literal["within_subject", "cross_session", "loso", "cross_subject"] = "within_subject"
    folds: FoldCount | None = None
    by: Literal["time", "run", "trial"] = "time"
    sizes: _Sizes = (0.2, 0.4, 0.6, 0.8, 1.0)

    @property
    def holds_out_subjects(self) -> bool:
        return self.of in ("loso", "cross_subject")

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        base_evaluation = {
            "within_subject": WithinSubject(folds=self.folds, by=self.by),
            "cross_session": CrossSession(),
            "loso": LeaveOneSubjectOut(),
            "cross_subject": CrossSubject(folds=self.folds or DEFAULT_FOLDS),
        }[self.of]
        # Drop training epochs that overlap a test epoch before subsampling, so that the sizes are
        # exact. Shuffled splits are exempt, as they would lose too many trials.
        drop_overlapping = gap_keeper(table)
        splits = [
            split if split.unit == SHUFFLED else drop_overlapping(split)
            for split in base_evaluation.propose(table, seed)
        ]
        fewest = 2 * table["label"].nunique()  # two of each class
        most = min(len(split.train) for split in splits)
        counts = sorted({round(size * most if size <= 1 else size) for size in self.sizes})
        if counts[0] < fewest or counts[-1] > most:
            cause = f"must give {fewest} to {most} training trials, not {counts[0]} to {counts[-1]}"
            raise SettingError(cause, "sizes")
        sessions = pd.Series(group_codes(table, ("subject", "session")), table.index)
        orders = [
            _drawing_order(table["label"][split.train], sessions, counts, seed) for split in splits
        ]
        for count in counts:
            for split, order in zip(splits, orders, strict=True):
                yield replace(split, train=order[:count], condition={"train_size": count})


def _drawing_order(labels: pd.Series, sessions: pd.Series, counts: list[int], seed: int) -> Array:
    """Shuffle the rows so that the first n of them, for any n, have the classes in proportion.

    If that leaves a session too few trials to align at one of the ``counts``, as when 20 are drawn
    from many people, the sessions join one by one.
    """
    shuffled = _interleaved(labels.iloc[np.random.default_rng(seed).permutation(len(labels))])
    codes = pd.factorize(sessions[shuffled.index])[0]
    if all(np.bincount(codes[:count]).min() >= FEWEST_TRIALS for count in counts):
        return shuffled.index.to_numpy()
    first = _session_by_session(pd.factorize(shuffled)[0], codes, counts)
    rest = np.setdiff1d(np.arange(len(codes)), first)
    return _interleaved(shuffled.iloc[[*first, *rest]], n_fixed=len(first)).index.to_numpy()


def _interleaved(labels: pd.Series, n_fixed: int = 0) -> pd.Series:
    """Sort all but the first ``n_fixed`` by the fraction of their class that precedes them."""
    groups = labels.groupby(labels)
    progress_in_class = (groups.cumcount() / groups.transform("size")).to_numpy(copy=True)
    progress_in_class[:n_fixed] = -1
    return labels.iloc[np.argsort(progress_in_class, kind="stable")]


def _session_by_session(classes: Array, sessions: Array, counts: list[int]) -> list[int]:
    """Draw trials, with the ``classes`` in their order, until every session has `FEWEST_TRIALS`.

    A session joins only if it can get that many before the next of the ``counts``.
    """
    drawn: list[int] = []
    is_left = np.ones(len(sessions), bool)
    n_drawn = np.zeros(sessions.max() + 1, int)  # of each session
    for count in counts:
        while (
            len(drawn) < count and (is_short := is_left & (n_drawn[sessions] < FEWEST_TRIALS)).any()
        ):
            has_joined = n_drawn[sessions] > 0
            has_room = count - len(drawn) >= FEWEST_TRIALS
            choices = is_short & has_joined, is_short & has_room, is_left & has_joined, is_left
            allowed = next(choice for choice in choices if choice.any())
            of_class = allowed & (classes == classes[len(drawn)])
            drawn.append(int(np.argmax(of_class if of_class.any() else allowed)))
            is_left[drawn[-1]] = False
            n_drawn[sessions[drawn[-1]]] += 1
    return drawn


_Counts = Annotated[
    tuple[Annotated[int, Field(ge=0)], ...],
    BeforeValidator(as_list, int | list[int]),
    Field(min_length=1, max_length=100, description="a list of trial counts, such as [0, 10, 20]"),
]


@dataclass(frozen=True, eq=False)
class CalibrationSplit(Split):
    """A split that trains on the other subjects, and on the test subject's first trials.

    Attributes
    ----------
    first : the row numbers of the test subject's first trials
    weight : the sample weight of those trials, when pooled with the other subjects' trials
    """

    first: Array = field(default_factory=lambda: np.empty(0, int))
    weight: int = 1

    @property
    def calibration(self) -> Array:
        """The test subject's training rows: the rows of `first` that are still in ``train``."""
        return np.intersect1d(self.first, self.train)

    @property
    def source_train(self) -> Array:
        """The other subjects' rows."""
        return np.setdiff1d(self.train, self.first)


@dataclass(frozen=True, kw_only=True)
class Calibration(Evaluation):
    """Test on each subject after training on all the others and on the subject's first trials.

    The test trials come after the largest calibration set, so all set sizes share them.

    Parameters
    ----------
    trials : the numbers of the subject's first trials to train on; each is scored separately
    weight : how many times each of those trials counts, when pooled with the other subjects' trials
    """

    trials: _Counts = (0, 10, 20)
    weight: Annotated[int, Field(ge=1, le=1000)] = 10

    needs_order = True
    holds_out_subjects = True

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        require_subjects(table, "calibration")
        counts = sorted(set(self.trials))
        largest = counts[-1]
        rows_by_subject = []  # each in the order of time
        for name, rows in groups_of(table, "subject"):
            if len(rows) <= largest:
                cause = f"{name} has {counted(len(rows), 'trial')}, so {largest} leave none"
                raise SettingError(f"{cause} to test on. Ask for fewer", "trials")
            if largest:  # refuse a subject whose classes could be told apart by drift alone
                require_recurring_classes(name, rows)
            rows_by_subject.append(rows.index.to_numpy()[time_order(rows)])
        for count in counts:
            for fold, subject_rows in enumerate(rows_by_subject):
                other_subjects_rows = np.setdiff1d(table.index, subject_rows)
                yield CalibrationSplit(
                    fold,
                    train=np.concatenate([other_subjects_rows, subject_rows[:count]]),
                    test=subject_rows[largest:],
                    unit=("subject",),
                    condition={CALIBRATION_TRIALS: count},
                    first=subject_rows[:count],
                    weight=self.weight,
                )


def calibrates(split: Split) -> TypeGuard[CalibrationSplit]:
    """Say whether a split trains on any calibration trials."""
    return isinstance(split, CalibrationSplit) and len(split.calibration) > 0
