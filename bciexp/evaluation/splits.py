"""Splits of the trials into a training and a test side, and the base class of all evaluations.

Splits depend on the trial table, the evaluation and the seed, and never on a pipeline. So all
pipelines of an experiment are compared on the same test trials. The trial table has a row for each
trial. Its column ``digest`` is a hash of the trial's samples, which reveals copies.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
import pandas as pd
from pydantic import Field

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.errors import SettingError, listing
from bciexp.hashing import digest
from bciexp.paradigms.trials import GAP, IDENTITY, RECORDING, Trials
from bciexp.settings import check_fields

ClassPair = tuple[str, str]
FoldCount = Annotated[int, Field(ge=2)]
WHOLE_RUNS = ("session", "run")
"""The `Split.unit` of a split that keeps runs whole."""
SHUFFLED = ("session", "run", "trial")
"""The `Split.unit` of a split that mixes single trials at random. Its inner splits do so too."""

_ASSUMED_EPOCH_STEP_S = 0.2  # from one epoch to the next, in files of epochs without times
_TIME_TOLERANCE_S = 1e-6


@dataclass(frozen=True, eq=False)
class Split:
    """The training trials and the test trials of one fold.

    Attributes
    ----------
    fold : its number from 0. A within-subject evaluation restarts it for each subject or session.
    train, test : sorted row numbers of the trial table
    unit : the columns that define the held-out groups: with ``("subject",)``, no subject is on both
        sides. Inner splits (for tuning, within the training side) hold out the same kind of group.
        If it is empty, they hold out runs or stretches of time, or subjects if the two sides
        share no subject.
    id : a hash of the trials' identities and contents, which unlike `key` holds across tables
    condition : values by column name, such as ``{"train_size": 20}``. The scores of splits with
        different conditions are never averaged.
    repeat : a number that is added to the seed of the fitted steps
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
        """A hash of the row numbers, which identifies the split within one trial table."""
        return digest(self.train, self.test, self.unit, self.repeat)

    @property
    def source_train(self) -> Array:
        """The rows to tune on. `CalibrationSplit` leaves out the test subject's trials."""
        return self.train


@dataclass(frozen=True, kw_only=True)
class Evaluation(ABC):
    """A way to split trials. Subclasses are frozen dataclasses whose fields are their settings."""

    needs_order: ClassVar[bool] = False
    """True if the evaluation must know the order in time of all of a subject's trials."""

    def __post_init__(self) -> None:
        check_fields(self)

    @property
    def holds_out_subjects(self) -> bool:
        """True if the evaluation scores a model of other people on a new person."""
        return False

    @abstractmethod
    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        """Yield a split for each fold. Raise `SettingError` if the trial table allows none."""

    def splits(
        self, table: pd.DataFrame, seed: int, pairs: Sequence[ClassPair] = ()
    ) -> list[Split]:
        """Return the proposed splits, each checked, free of leaks and with its id.

        Copies of test trials are removed from the training side. Where epochs overlap, so are the
        test trials' neighbours in time. With ``pairs`` of classes, each pair gets the folds that
        it would have on its own.
        """
        copy_groups = pd.factorize(table["digest"])[0]  # equal for trials with equal samples
        subjects = group_codes(table, ("subject",))
        labels = table["label"].to_numpy(dtype=str)
        identities = table[[*IDENTITY, "label", "digest"]].astype(str).to_numpy().tolist()
        trial_hashes = np.array([digest(identity) for identity in identities], dtype="S32")  # hex
        epochs_overlap = GAP in table  # only then does the table have this column
        drop_neighbours = gap_keeper(table)

        splits = []
        proposals = self._for_pairs(table, seed, pairs) if pairs else self.propose(table, seed)
        for proposed in proposals:
            if any(np.asarray(side).dtype == bool for side in (proposed.train, proposed.test)):
                raise SettingError("a Split takes row numbers, not a mask. Pass table.index[mask]")
            split = without_copies(proposed, copy_groups)
            _require_classes(split, labels, table, n_copies=len(proposed.train) - len(split.train))
            shares_subjects = np.isin(subjects[split.test], subjects[split.train]).any()
            if not split.unit and not shares_subjects:
                split = replace(split, unit=("subject",))
            # Shuffled test trials are everywhere: dropping their neighbours would leave too few.
            if epochs_overlap and split.unit != SHUFFLED:
                split = drop_neighbours(split)
                _require_classes(split, labels, table, cause=" outside the paradigm's gap")
            split_id = digest(trial_hashes[split.train], trial_hashes[split.test])[:16]
            splits.append(replace(split, id=split_id))
        return splits

    def _for_pairs(
        self, table: pd.DataFrame, seed: int, pairs: Sequence[ClassPair]
    ) -> Iterator[Split]:
        """Propose the folds of each pair of classes, for the subjects who have both."""
        for pair in pairs:
            rows = table[table["label"].isin(pair)]
            rows = rows[rows.groupby("subject")["label"].transform("nunique") == 2]
            if len(rows) == 0:
                continue
            for split in self.propose(rows, seed):
                yield replace(split, condition={"classes": " vs ".join(pair), **split.condition})


def detailed_fold(splits: Sequence[Split]) -> int:
    """Return the index of the one split on which latency and spatial patterns are measured.

    That is the first split, or in a learning curve the first of the largest training size.
    """
    return int(np.argmax([split.condition.get("train_size", 0) for split in splits]))


def subjects_in(trials: Trials, split: Split) -> tuple[Subject, ...]:
    """Return the subjects who have trials on either side of a split."""
    return tuple(subject for subject, _ in trials.by_subject(np.union1d(split.train, split.test)))


def repeated(splits: Sequence[Split], times: int) -> list[Split]:
    """Repeat the splits, with `Split.repeat` counting from 0 to ``times - 1``."""
    return [replace(split, repeat=n) if n else split for n in range(times) for split in splits]


def without_copies(split: Split, copy_groups: Array) -> Split:
    """Drop the training trials whose samples equal those of a test trial.

    ``copy_groups`` (n_trials,) has a number for each row of the table, the same for equal trials.
    """
    train, test = np.sort(split.train), np.sort(split.test)
    is_copy = np.isin(copy_groups[train], copy_groups[test])
    return replace(split, train=train[~is_copy], test=test)


def gap_keeper(table: pd.DataFrame) -> Callable[[Split], Split]:
    """Return a function that drops a split's training trials near its test trials in time.

    Neighbouring epochs of an ERP experiment share samples. The table then has a `GAP` column: the
    minimum seconds between a training and a test trial of the same recording.
    """
    if GAP not in table:
        return lambda split: split
    gap = table[GAP].max()
    times = table["time"].fillna(table["trial"] * _ASSUMED_EPOCH_STEP_S).to_numpy()
    # Put all recordings on one timeline, further apart than the gap.
    recording_spacing = np.ptp(times) + gap + 1
    timeline = np.empty(table.index.max() + 1)
    timeline[table.index] = table[RECORDING].to_numpy() * recording_spacing + times

    def drop_neighbours(split: Split) -> Split:
        train_times = timeline[split.train]
        # The infinite ends give every training trial a test time before it and one after it.
        test_times = np.concatenate([[-np.inf], np.sort(timeline[split.test]), [np.inf]])
        next_test = test_times.searchsorted(train_times)
        distances = np.minimum(
            test_times[next_test] - train_times, train_times - test_times[next_test - 1]
        )
        return replace(split, train=split.train[distances >= gap - _TIME_TOLERANCE_S])

    return drop_neighbours


def group_codes(table: pd.DataFrame, columns: tuple[str, ...]) -> Array:
    """Number the groups of rows that agree in ``columns``, from 0 in order of appearance."""
    return table.groupby(list(columns), sort=False).ngroup().to_numpy()


def groups_of(table: pd.DataFrame, *columns: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each group's name for messages, such as ``subject 3, session 1``, and its rows."""
    for values, rows in table.groupby(list(columns), sort=False):
        name = ", ".join(f"{column} {value}" for column, value in zip(columns, values, strict=True))
        yield name, rows


def splits_from_folds(
    rows: pd.DataFrame, folds: Array, unit: tuple[str, ...] = ()
) -> Iterator[Split]:
    """Yield a split for each fold, which tests on that fold and trains on the other rows.

    ``folds`` (n_trials,) has each row's fold, from 0.
    """
    index = rows.index.to_numpy()
    for fold in range(folds.max() + 1):
        yield Split(fold, index[folds != fold], index[folds == fold], unit)


def require_subjects(table: pd.DataFrame, evaluation: str) -> None:
    """Refuse a table of one subject, for an ``evaluation`` that trains on other people."""
    if table["subject"].nunique() == 1:
        raise SettingError(
            f"{evaluation} needs 2 subjects or more, but there is only one subject. "
            "Add subjects, or use within_subject"
        )


def _require_classes(
    split: Split, labels: Array, table: pd.DataFrame, *, n_copies: int = 0, cause: str = ""
) -> None:
    """Refuse a split that trains on one class only, or tests a class that it does not train on.

    For the message, ``n_copies`` or ``cause`` says why training trials were dropped.
    """
    trained = set(np.unique(labels[split.train]).tolist())
    untrained = sorted(set(np.unique(labels[split.test]).tolist()) - trained)
    if not untrained and len(trained) >= 2:
        return
    tested = table["subject"].iloc[split.test].unique()
    where = f"fold {split.fold} of subject{'s' if len(tested) > 1 else ''} {listing(tested)}"
    problem = f"no trial of {listing(untrained)}" if untrained else "only one class"
    advice = "Choose another evaluation"
    if n_copies:
        cause = f", once {n_copies} copies of its test trials are gone"
        advice = "Give each recording only once"
    raise SettingError(f"{where} has {problem} to train on{cause}. {advice}")
