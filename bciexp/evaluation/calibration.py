"""How many trials does a new user have to record?"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, ClassVar

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from bciexp.dsp import Array
from bciexp.errors import SettingError, counted
from bciexp.evaluation.across import subject_codes
from bciexp.evaluation.splits import Evaluation, Split, groups_of
from bciexp.evaluation.stretches import require_recurring_classes
from bciexp.paradigms.chronology import time_order
from bciexp.settings import as_list

CONDITION = "calibration_trials"

_Counts = Annotated[
    tuple[Annotated[int, Field(ge=0)], ...],
    BeforeValidator(as_list, int | list[int]),
    Field(min_length=1, max_length=100, description="a list of trial counts, such as [0, 10, 20]"),
]


@dataclass(frozen=True, eq=False)
class CalibrationSplit(Split):
    """Its training trials are the other subjects', and the test subject's ``first`` ones."""

    first: Array = field(default_factory=lambda: np.empty(0, int))
    weight: int = 1

    @property
    def calibration(self) -> Array:
        """The test subject's training trials (n_trials,). Copies of test trials are not."""
        return np.intersect1d(self.first, self.train)

    @property
    def general(self) -> Array:
        """The other subjects' trials (n_trials,)."""
        return np.setdiff1d(self.train, self.first)


@dataclass(frozen=True, kw_only=True)
class Calibration(Evaluation):
    """Test on each subject after training on all the others and on the subject's first trials.

    The test trials are those after the largest number, so they are the same for every number.

    Parameters
    ----------
    trials : how many of the first trials in time; each number is a condition
    weight : how many times each of them counts where they are pooled with the other subjects'
    """

    trials: _Counts = (0, 10, 20)
    weight: Annotated[int, Field(ge=1, le=1000)] = 10

    _needs_order: ClassVar[bool] = True

    @property
    def _holds_out_subjects(self) -> bool:
        return True

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        subject_codes(table, "calibration")
        counts, orders = sorted(set(self.trials)), []
        for name, rows in groups_of(table, "subject"):
            if len(rows) <= counts[-1]:
                cause = f"{name} has {counted(len(rows), 'trial')}, so {counts[-1]} leave none"
                raise SettingError(f"{cause} to test on. Ask for fewer", "trials")
            if counts[-1]:
                require_recurring_classes(name, rows)
            orders.append(rows.index.to_numpy()[time_order(rows)])
        for count in counts:
            for fold, own in enumerate(orders):
                yield CalibrationSplit(
                    fold,
                    np.concatenate([np.setdiff1d(table.index, own), own[:count]]),
                    own[counts[-1] :],
                    ("subject",),
                    condition={CONDITION: count},
                    first=own[:count],
                    weight=self.weight,
                )


def calibrates(split: Split) -> bool:
    return isinstance(split, CalibrationSplit) and len(split.calibration) > 0
