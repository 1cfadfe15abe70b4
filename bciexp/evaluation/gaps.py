"""Keeping the sides of a split apart in time, where epochs overlap."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bciexp.dsp import Array
from bciexp.paradigms.trials import GAP, RECORDING

_CUT_STEP_S = 0.2  # taken as the time from one epoch to the next, where they were stored cut

Apart = Callable[[Array, Array], Array]
"""From training rows (n_train,) and test rows (n_test,), the training rows to keep."""


def keeping_apart(table: pd.DataFrame) -> Apart:
    """It drops the training trials within the table's gap of a test trial of the same recording."""
    if GAP not in table:
        return lambda train, _: train
    gap, times = table[GAP].max(), table["time"].fillna(table["trial"] * _CUT_STEP_S).to_numpy()
    line = np.empty(table.index.max() + 1)
    line[table.index] = table[RECORDING].to_numpy() * (np.ptp(times) + gap + 1) + times

    def kept(train: Array, test: Array) -> Array:
        tested = np.concatenate([[-np.inf], np.sort(line[test]), [np.inf]])
        after = tested.searchsorted(own := line[train])
        return train[np.minimum(tested[after] - own, own - tested[after - 1]) >= gap - 1e-6]

    return kept
