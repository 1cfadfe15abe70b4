"""Reading the training curves of networks: from a fold's outcome, and from the table ``curves``.

A *fit* is one network trained in one fold with one seed. It has a row for each epoch at which it
was checked. Fits may differ in those epochs, and in how many they train for.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

_FIT_COLUMNS = ["member", "split_id", "fold", "seed"]


def recorded_epochs(curves: Mapping[str, Sequence[float]]) -> list[int]:
    """Return the epochs, from 1, at which the values of an outcome's curves were measured.

    A user's step need not name them. It then has a value for every epoch.

    >>> recorded_epochs({"epoch": [20, 40], "loss": [0.7, 0.5]}), recorded_epochs({"loss": [0.7]})
    ([20, 40], [1])
    """
    if "epoch" in curves:
        return [int(epoch) for epoch in curves["epoch"]]
    return list(range(1, max(map(len, curves.values()), default=0) + 1))


def by_fit(curves: pd.DataFrame) -> list[pd.DataFrame]:
    """Split one pipeline's rows of ``curves`` into a table for each fit."""
    if curves.empty:
        return []
    columns = list(curves.columns.intersection(_FIT_COLUMNS))
    return [rows for _, rows in curves.groupby(columns, sort=False, dropna=False)]


def mean_curve(curves: pd.DataFrame, column: str) -> dict[int, float]:
    """Average a column over the fits that have it, and return the means by epoch.

    Every mean covers the same fits, or it would jump wherever one comes or goes. So the curve
    starts once all have been checked, a fit is interpolated between its checks, and it keeps its
    last value after it has ended.
    """
    measured = curves.dropna(subset=column)
    fits = by_fit(measured)
    if not fits:
        return {}
    epochs = np.unique(measured["epoch"].to_numpy(int))
    epochs = epochs[epochs >= max(fit["epoch"].min() for fit in fits)]
    means = np.mean([np.interp(epochs, fit["epoch"], fit[column]) for fit in fits], axis=0)
    return dict(zip(epochs.tolist(), means.tolist(), strict=True))
