"""Evaluations that test on whole sessions, subjects or datasets which training never saw."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from bciexp.dsp import Array
from bciexp.errors import SettingError, under
from bciexp.evaluation.splits import Evaluation, Folds, Split, group_codes, groups_of, hold_out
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
            yield from hold_out(rows, sessions, ("session",))


@dataclass(frozen=True, kw_only=True)
class LeaveOneSubjectOut(Evaluation):
    """Test on each subject after training on all the others."""

    @property
    def _holds_out_subjects(self) -> bool:
        return True

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        yield from hold_out(table, subject_codes(table, "loso"), ("subject",))


@dataclass(frozen=True, kw_only=True)
class CrossSubject(Evaluation):
    """Cross-validation over shuffled folds of whole subjects.

    Parameters
    ----------
    folds : how many
    """

    folds: Folds = 5

    @property
    def _holds_out_subjects(self) -> bool:
        return True

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        subjects = subject_codes(table, "cross_subject")
        if (count := subjects.max() + 1) < self.folds:
            cause = f"{count} subjects are too few for {self.folds} folds. Use {count} or fewer"
            raise SettingError(cause, "folds")
        yield from hold_out(table, shuffled_group_folds(subjects, self.folds, seed), ("subject",))


def shuffled_group_folds(groups: Array, n_folds: int, seed: int) -> Array:
    """Each row's fold, when the groups (numbered from 0) are shuffled and dealt out in turn.

    Both are (n_trials,).
    """
    return (np.random.RandomState(seed).permutation(groups.max() + 1) % n_folds)[groups]


def subject_codes(table: pd.DataFrame, evaluation: str) -> Array:
    """Each row's subject (n_trials,), from 0. ``evaluation`` needs two of them."""
    subjects = group_codes(table, ("subject",))
    if subjects.max() == 0:
        raise SettingError(
            f"{evaluation} needs 2 subjects or more, but there is only one subject. "
            "Add subjects, or use within_subject"
        )
    return subjects


@dataclass(frozen=True, kw_only=True)
class CrossDataset(Evaluation):
    """Test on each dataset after training on the others, with channels, rate and classes matched.

    Parameters
    ----------
    test : the datasets to test on, one at a time; by default all that train does not name
    train : those to train on; by default all but the one that is tested
    """

    test: _Datasets | None = None
    train: _Datasets | None = None

    def sides(self, names: Sequence[str]) -> dict[str, list[str]]:
        """For each dataset that is tested, those that train."""
        if len(names) < 2:
            raise SettingError(
                "cross_dataset needs 2 datasets or more. Make `dataset` a list, or use loso"
            )
        train, test = (_named(key, getattr(self, key), names) for key in ("train", "test"))
        tested = test or [name for name in names if name not in train] or list(names)
        sides = {name: [own for own in train or names if own != name] for name in tested}
        for name in names:
            if sides.get(name) == []:
                raise SettingError(f"names only {name}, which is tested. Add another", "train")
        return sides

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        datasets, index = table["dataset"], table.index.to_numpy()
        for fold, (name, others) in enumerate(self.sides(list(datasets.unique())).items()):
            yield Split(fold, index[datasets.isin(others)], index[datasets == name], ("subject",))


def _named(key: str, given: Sequence[str] | None, names: Sequence[str]) -> list[str]:
    with under(key):
        wanted = {match_key(name, dict.fromkeys(names), "dataset") for name in given or ()}
    return [name for name in names if name in wanted]
