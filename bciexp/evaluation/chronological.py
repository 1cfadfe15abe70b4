"""Train on the past and test on the future, as a decoder in use is."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from bciexp.errors import SettingError, counted
from bciexp.evaluation.splits import Evaluation, Split, group_codes, groups_of
from bciexp.evaluation.stretches import require_recurring_classes
from bciexp.paradigms.chronology import time_order
from bciexp.settings import Count

_UNITS = {"trial": (), "run": ("session", "run"), "session": ("session",)}


@dataclass(frozen=True, kw_only=True)
class Chronological(Evaluation):
    """Inside each subject, test on the later trials after training on the earlier ones.

    Parameters
    ----------
    test_size : the share of a subject's trials, runs or sessions to test on, as nearly as possible
    folds : into how many stretches those are divided; each trains on all that came before it
    by : what is kept whole
    """

    test_size: Annotated[float, Field(gt=0, lt=1)] = 0.3
    folds: Count = 1
    by: Literal["trial", "run", "session"] = "trial"

    _needs_order: ClassVar[bool] = True

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        unit = _UNITS[self.by]
        for name, rows in groups_of(table, "subject"):
            require_recurring_classes(name, rows)
            rows = rows.iloc[time_order(rows)]
            parts = group_codes(rows, unit) if unit else np.arange(len(rows))
            if (count := int(parts.max()) + 1) < 2:
                raise SettingError(f"{name} has only one {self.by}. Use `by: trial`", "by")
            n_tested = min(max(round(self.test_size * count), 1), count - 1)
            if n_tested < self.folds:
                raise SettingError(
                    f"{name} has {counted(n_tested, self.by)} to test on, too few for "
                    f"{self.folds} folds. Use fewer, or raise test_size",
                    "folds",
                )
            index = rows.index.to_numpy()
            stretches = np.array_split(np.arange(count - n_tested, count), self.folds)
            for fold, tested in enumerate(stretches):
                yield Split(fold, index[parts < tested[0]], index[np.isin(parts, tested)], unit)
