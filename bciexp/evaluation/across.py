"""Evaluations that test on whole sessions or subjects which training never saw."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.evaluation.splits import Evaluation, Folds, Split, group_codes, groups_of, hold_out


@dataclass(frozen=True, kw_only=True)
class CrossSession(Evaluation):
    """Inside each subject, test on each session after training on the others."""

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        for name, rows in groups_of(table, "subject"):
            sessions = group_codes(rows, ("session",))
            if sessions.max() == 0:
                raise SettingError(
                    f"cross_session needs 2 sessions or more, but {name} has only one session. "
                    "Use within_subject with `by: run`, or loso"
                )
            yield from hold_out(rows, sessions, ("session",))


@dataclass(frozen=True, kw_only=True)
class LeaveOneSubjectOut(Evaluation):
    """Test on each subject after training on all the others."""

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

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        subjects = subject_codes(table, "cross_subject")
        if (count := subjects.max() + 1) < self.folds:
            cause = f"{count} subjects are too few for {self.folds} folds. Use {count} or fewer"
            raise SettingError(cause, "folds")
        yield from hold_out(table, dealt(subjects, self.folds, seed), ("subject",))


def dealt(groups: Array, n_folds: int, seed: int) -> Array:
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
