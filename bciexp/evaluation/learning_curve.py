"""How scores grow with the training set."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from bciexp.errors import SettingError
from bciexp.evaluation.across import CrossSession, CrossSubject, LeaveOneSubjectOut
from bciexp.evaluation.gaps import keeping_apart
from bciexp.evaluation.splits import SHUFFLED, Evaluation, Folds, Split
from bciexp.evaluation.within import USUAL_FOLDS, WithinSubject
from bciexp.settings import Positive

_Sizes = Annotated[
    tuple[Positive, ...],
    Field(min_length=1, max_length=100, description="a list of trial counts, or of shares up to 1"),
]


@dataclass(frozen=True, kw_only=True)
class LearningCurve(Evaluation):
    """Another evaluation's test trials, after training on more and more of its training trials.

    Each training set is stratified, and holds the smaller ones.

    Parameters
    ----------
    of : the evaluation that makes the folds
    folds : for within_subject and cross_subject
    by : for within_subject
    sizes : numbers of training trials, or up to 1 shares of the smallest training fold
    """

    of: Literal["within_subject", "cross_session", "loso", "cross_subject"] = "within_subject"
    folds: Folds | None = None
    by: Literal["time", "run", "trial"] = "time"
    sizes: _Sizes = (0.2, 0.4, 0.6, 0.8, 1.0)

    @property
    def _holds_out_subjects(self) -> bool:
        return self.of in ("loso", "cross_subject")

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        base = {
            "within_subject": WithinSubject(folds=self.folds, by=self.by),
            "cross_session": CrossSession(),
            "loso": LeaveOneSubjectOut(),
            "cross_subject": CrossSubject(folds=self.folds or USUAL_FOLDS),
        }[self.of]
        apart = keeping_apart(table)
        splits = [
            s if s.unit == SHUFFLED else replace(s, train=apart(s.train, s.test))
            for s in base.propose(table, seed)
        ]
        most, fewest = min(len(split.train) for split in splits), 2 * table["label"].nunique()
        counts = sorted({round(size * most if size <= 1 else size) for size in self.sizes})
        if counts[0] < fewest or counts[-1] > most:
            cause = f"must give {fewest} to {most} training trials, not {counts[0]} to {counts[-1]}"
            raise SettingError(cause, "sizes")
        orders = [_stratified_order(table["label"][split.train], seed) for split in splits]
        for count in counts:
            for split, order in zip(splits, orders, strict=True):
                yield replace(
                    split, train=order[:count].to_numpy(), condition={"train_size": count}
                )


def _stratified_order(labels: pd.Series, seed: int) -> pd.Index:
    """The rows in a random order whose first n, for any n, have the classes in proportion."""
    mixed = labels.iloc[np.random.default_rng(seed).permutation(len(labels))]
    groups = mixed.groupby(mixed)
    return (groups.cumcount() / groups.transform("size")).sort_values(kind="stable").index
