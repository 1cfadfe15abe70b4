"""Means with 95% intervals."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from bciexp.dsp import Array


class Estimate(NamedTuple):
    mean: float
    low: float = np.nan
    high: float = np.nan


def mean_interval(values: Array, overlap: float = 0.0) -> Estimate:
    """The mean, with Student's interval where there are two values or more.

    The folds of one subject share training trials, so their scores vary less than independent
    ones would. For them, pass ``overlap = n_test / n_train`` (Nadeau and Bengio, 2003).
    """
    count = len(values)
    if count < 2:
        return Estimate(float(values[0]) if count else np.nan)
    error = np.sqrt((1 / count + overlap) * np.var(values, ddof=1))
    mean, margin = float(np.mean(values)), float(stats.t.ppf(0.975, count - 1) * error)
    return Estimate(mean, mean - margin, mean + margin)
