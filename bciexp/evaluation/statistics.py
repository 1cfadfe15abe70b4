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

    ``values`` are (n_units,): one for each subject, or for each fold.
    """
    count = len(values)
    if count < 2:
        return Estimate(float(values[0]) if count else np.nan)
    error = np.sqrt((1 / count + overlap) * np.var(values, ddof=1))
    mean, margin = float(np.mean(values)), float(stats.t.ppf(0.975, count - 1) * error)
    return Estimate(mean, mean - margin, mean + margin)


def paired_p(differences: Array, overlap: float = 0.0) -> float:
    """The two-sided p-value of a paired t-test, with ``overlap`` as in `mean_interval`.

    Equal differences would give 0, so they get the sign test's value.

    ``differences`` are (n_units,): one for each subject, or for each fold.
    """
    count, mean = len(differences), abs(float(np.mean(differences))) if len(differences) else 0
    if count < 2:
        return np.nan
    if (variance := np.var(differences, ddof=1)) < 1e-20:
        return 1.0 if mean < 1e-10 or overlap else 2.0 ** (1 - count)
    return float(2 * stats.t.sf(mean / np.sqrt((1 / count + overlap) * variance), count - 1))


def holm(p_values: Array) -> Array:
    """Holm's step-down correction.

    The p-values (n_tests,) keep their order.

    >>> holm(np.array([0.01, 0.04, 0.03]))
    array([0.03, 0.06, 0.06])
    """
    order = np.argsort(p_values)
    corrected = np.empty(len(order))
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1)


def chance_threshold(n_trials: Array, chance: Array) -> Array:
    """The accuracy that guessing exceeds in at most 5% of tries, by the binomial distribution.

    Both arguments and the result are (n_subjects,).
    """
    return np.asarray(stats.binom.ppf(0.95, n_trials, chance) / n_trials)
