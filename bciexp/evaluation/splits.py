"""Splits. They depend on the trial table, the evaluation and the seed, and never on a pipeline."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
import pandas as pd
from pydantic import Field

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.errors import SettingError, listing
from bciexp.evaluation.gaps import keeping_apart
from bciexp.hashing import digest
from bciexp.paradigms.trials import GAP, IDENTITY, Trials
from bciexp.settings import check_fields

Pair = tuple[str, str]
Folds = Annotated[int, Field(ge=2)]
RUNS = "session", "run"
SHUFFLED = *RUNS, "trial"
"""The `Split.unit` of a split that mixes single trials at random, whose inner splits do so too."""


@dataclass(frozen=True, eq=False)
class Split:
    """One fold.

    Attributes
    ----------
    fold : its number from 0, among the folds of its subject or session where it has one
    train, test : rising row numbers of the trial table
    unit : the columns whose values no two sides share, such as ``("subject",)``.
        Any split inside the training fold keeps them whole too. Without any, that keeps runs or
        stretches of time whole, or subjects if the two sides share none.
    id : a hash of the training and the test trials
    condition : what sets it apart from folds that it must not be averaged with, by column
    repeat : what is added to the seed of the fitted steps
    """

    fold: int
    train: Array
    test: Array
    unit: tuple[str, ...] = ()
    id: str = ""
    condition: Mapping[str, Any] = field(default_factory=dict)
    repeat: int = 0

    @cached_property
    def key(self) -> str:
        """Identifies the rows, within one trial table."""
        return digest(self.train, self.test, self.unit, self.repeat)

    @property
    def general(self) -> Array:
        """The training trials (n_trials,) that searches and inner folds are made of."""
        return self.train


@dataclass(frozen=True, kw_only=True)
class Evaluation(ABC):
    """A way to split trials. Subclasses are frozen dataclasses whose fields are their settings."""

    _needs_order: ClassVar[bool] = False  # of all of a subject's trials

    def __post_init__(self) -> None:
        check_fields(self)

    @property
    def _holds_out_subjects(self) -> bool:
        return False

    @abstractmethod
    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        """The folds. Raises `SettingError` if this table does not allow them."""

    def splits(self, table: pd.DataFrame, seed: int, pairs: Sequence[Pair] = ()) -> list[Split]:
        """The folds, each with its id, and with no copy of a test trial left to train on.

        Where epochs overlap, a test trial's neighbours in time do not train either.
        With ``pairs`` of classes, each gets the folds that it would have on its own.
        """
        copies = pd.factorize(table["digest"])[0]
        labels = table["label"].to_numpy(dtype=str)
        rows = table[[*IDENTITY, "label", "digest"]].astype(str).to_numpy().tolist()
        hashes = np.array([digest(row) for row in rows], dtype="S32")
        splits, apart, subjects = [], keeping_apart(table), group_codes(table, ("subject",))
        for proposed in self._for_pairs(table, seed, pairs) if pairs else self.propose(table, seed):
            _require_row_numbers(proposed)
            split = without_copies(proposed, copies)
            _require_classes(split, labels, table, len(proposed.train) - len(split.train))
            if not (split.unit or np.isin(subjects[split.test], subjects[split.train]).any()):
                split = replace(split, unit=("subject",))
            if GAP in table and split.unit != SHUFFLED:  # a gap would leave those too few to train
                split = replace(split, train=apart(split.train, split.test))
                _require_classes(split, labels, table, 0, " outside the paradigm's gap")
            splits.append(replace(split, id=digest(hashes[split.train], hashes[split.test])[:16]))
        return splits

    def _for_pairs(self, table: pd.DataFrame, seed: int, pairs: Sequence[Pair]) -> Iterator[Split]:
        for pair in pairs:
            own = table[table["label"].isin(pair)]
            own = own[own.groupby("subject")["label"].transform("nunique") == 2]
            for split in self.propose(own, seed) if len(own) else ():
                yield replace(split, condition={"classes": " vs ".join(pair), **split.condition})


def detailed_fold(splits: Sequence[Split]) -> int:
    """The fold that gives latencies and patterns: the first, of a learning curve's largest size."""
    return int(np.argmax([split.condition.get("train_size", 0) for split in splits]))


def subjects_in(trials: Trials, split: Split) -> tuple[Subject, ...]:
    """Those on either side."""
    return tuple(subject for subject, _ in trials.by_subject(np.union1d(split.train, split.test)))


def repeated(splits: Sequence[Split], times: int) -> list[Split]:
    """All the splits, and then all of them again with each further seed."""
    return [replace(split, repeat=n) if n else split for n in range(times) for split in splits]


def without_copies(split: Split, copies: Array) -> Split:
    """Drop the training trials that equal a test trial. ``copies`` numbers equal trials alike.

    It is (n_trials,), for the whole table.
    """
    train, test = np.sort(split.train), np.sort(split.test)
    return replace(split, train=train[~np.isin(copies[train], copies[test])], test=test)


def group_codes(table: pd.DataFrame, columns: tuple[str, ...]) -> Array:
    """Number the rows' groups from 0, in order of appearance.

    The result is (n_trials,).
    """
    return table.groupby(list(columns), sort=False).ngroup().to_numpy()


def groups_of(table: pd.DataFrame, *columns: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each group's rows, with a name for messages such as ``subject 3, session 1``."""
    for values, rows in table.groupby(list(columns), sort=False):
        yield ", ".join(f"{c} {v}" for c, v in zip(columns, values, strict=True)), rows


def hold_out(rows: pd.DataFrame, folds: Array, unit: tuple[str, ...] = ()) -> Iterator[Split]:
    """One split for each value of ``folds``, which numbers the rows from 0.

    ``folds`` is (n_trials,).
    """
    index = rows.index.to_numpy()
    for fold in range(folds.max() + 1):
        yield Split(fold, index[folds != fold], index[folds == fold], unit)


def _require_row_numbers(split: Split) -> None:
    if any(np.asarray(side).dtype == bool for side in (split.train, split.test)):
        raise SettingError("a Split takes row numbers, not a mask. Pass table.index[mask]")


def _require_classes(
    split: Split, labels: Array, table: pd.DataFrame, n_copies: int, cause: str = ""
) -> None:
    trained = set(np.unique(labels[split.train]).tolist())
    untrained = sorted(set(np.unique(labels[split.test]).tolist()) - trained)
    if untrained or len(trained) < 2:
        tested = table["subject"].iloc[split.test].unique()
        where = f"fold {split.fold} of subject{'s' if len(tested) > 1 else ''} {listing(tested)}"
        lack = f"no trial of {listing(untrained)}" if untrained else "only one class"
        cause = f", once {n_copies} copies of its test trials are gone" if n_copies else cause
        cure = "Give each recording only once" if n_copies else "Choose another evaluation"
        raise SettingError(f"{where} has {lack} to train on{cause}. {cure}")
