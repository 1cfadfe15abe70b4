"""Evaluations that hold out whole sessions, subjects, datasets or a dataset's official test set.

``table`` has a row for each trial. Its column ``part`` is the trial's set in the dataset's official
split, such as ``train``. A `Split`'s ``unit``, such as ``("subject",)``, is what it holds out
whole. `group_codes` numbers the distinct subjects or sessions from 0, and gives each row's number.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from bciexp.dsp import Array
from bciexp.errors import SettingError, under
from bciexp.evaluation.splits import (
    Evaluation,
    FoldCount,
    Split,
    group_codes,
    groups_of,
    require_subjects,
    splits_from_folds,
)
from bciexp.settings import as_list, match_key

_Datasets = Annotated[
    list[str],
    BeforeValidator(as_list, str | list[str]),
    Field(min_length=1, description="a dataset's name in the tables, or a list of them"),
]


@dataclass(frozen=True, kw_only=True)
class CrossSession(Evaluation):
    """Inside each subject, test on each session after training on the others."""

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        for name, rows in groups_of(table, "subject"):
            sessions = group_codes(rows, ("session",))
            if sessions.max() == 0:
                raise SettingError(
                    f"cross_session needs 2 sessions or more, but {name} has only one session. "
                    "Use within_subject, or loso"
                )
            yield from splits_from_folds(rows, sessions, ("session",))


@dataclass(frozen=True, kw_only=True)
class LeaveOneSubjectOut(Evaluation):
    """Test on each subject after training on all the others."""

    holds_out_subjects = True

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        require_subjects(table, "loso")
        yield from splits_from_folds(table, group_codes(table, ("subject",)), ("subject",))


@dataclass(frozen=True, kw_only=True)
class CrossSubject(Evaluation):
    """Cross-validation over shuffled folds of whole subjects.

    Parameters
    ----------
    folds : the number of folds
    """

    folds: FoldCount = 5

    holds_out_subjects = True

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        require_subjects(table, "cross_subject")
        subjects = group_codes(table, ("subject",))
        count = subjects.max() + 1
        if count < self.folds:
            cause = f"{count} subjects are too few for {self.folds} folds. Use {count} or fewer"
            raise SettingError(cause, "folds")
        folds = shuffled_group_folds(subjects, self.folds, seed)
        yield from splits_from_folds(table, folds, ("subject",))


def shuffled_group_folds(groups: Array, n_folds: int, seed: int) -> Array:
    """Shuffle the groups, assign them to the folds in turn, and return each row's fold.

    ``groups`` (n_trials,) has each row's group, from 0.
    """
    fold_of_group = np.random.RandomState(seed).permutation(groups.max() + 1) % n_folds
    return fold_of_group[groups]


@dataclass(frozen=True, kw_only=True)
class CrossDataset(Evaluation):
    """Test on each dataset after training on the others, with channels, rate and classes matched.

    Parameters
    ----------
    test : the datasets to test on, one at a time; by default those not in train
    train : the datasets to train on; by default all but the tested one
    """

    test: _Datasets | None = None
    train: _Datasets | None = None

    def sides(self, names: Sequence[str]) -> dict[str, list[str]]:
        """Map the name of each dataset that is tested to the names of its training datasets."""
        if len(names) < 2:
            raise SettingError(
                "cross_dataset needs 2 datasets or more. Make `dataset` a list, or use loso"
            )
        with under("train"):
            train = _matching_names(self.train, names)
        with under("test"):
            test = _matching_names(self.test, names)
        # By default, test on the datasets that `train` leaves out, or else on all.
        tested = test or [name for name in names if name not in train] or list(names)
        training_sets = {
            name: [other for other in train or names if other != name] for name in tested
        }
        for name, others in training_sets.items():
            if not others:
                raise SettingError(f"names only {name}, which is tested. Add another", "train")
        return training_sets

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        datasets, index = table["dataset"], table.index.to_numpy()
        training_sets = self.sides(list(datasets.unique()))
        for fold, (tested, training_names) in enumerate(training_sets.items()):
            train, test = index[datasets.isin(training_names)], index[datasets == tested]
            yield Split(fold, train, test, unit=("subject",))


def _matching_names(written: Sequence[str] | None, names: Sequence[str]) -> list[str]:
    """Return the dataset ``names`` that the user has ``written``, in any letter case."""
    wanted = {match_key(name, dict.fromkeys(names), "dataset") for name in written or ()}
    return [name for name in names if name in wanted]


@dataclass(frozen=True, kw_only=True)
class Holdout(Evaluation):
    """Train on the dataset's training part, and test on another of its parts.

    If the test subjects have training trials too, each subject is trained and tested separately.

    Parameters
    ----------
    test : the part to test on; by default test if it has labels, and otherwise validation
    """

    test: Literal["validation", "test"] | None = None

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        parts = set(table["part"])
        test_part = self.test or ("test" if "test" in parts else "validation")
        if parts == {""}:  # no trial belongs to a part
            raise SettingError("this dataset has no official split. Choose another evaluation")
        if not {"train", test_part} <= parts:
            missing = "train" if "train" not in parts else self.test or "test or validation"
            raise SettingError(
                f"these subjects have no labelled trial in the {missing} part. Add its subjects "
                "and its label files, or choose another evaluation"
            )
        train, test = table[table["part"] == "train"], table[table["part"] == test_part]
        if set(test["subject"]).isdisjoint(train["subject"]):  # new people: one split for all
            yield Split(0, train.index.to_numpy(), test.index.to_numpy(), unit=("subject",))
            return
        for name, rows in groups_of(table, "subject"):
            train_rows = rows.index[rows["part"] == "train"].to_numpy()
            test_rows = rows.index[rows["part"] == test_part].to_numpy()
            if len(train_rows) == 0 or len(test_rows) == 0:
                raise SettingError(
                    f"{name} lacks labelled trials in the train or the {test_part} part. "
                    "Add its label file, or leave it out"
                )
            yield Split(0, train_rows, test_rows)  # fold 0: each subject has just one
