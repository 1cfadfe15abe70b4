"""Means by class, where a subject may lack a class."""

import numpy as np

from bciexp.dsp import Array


def class_means(values: Array, codes: Array, n_classes: int) -> Array:
    """(n_classes, ...) from ``values`` (n_trials, ...). NaN for a class that ``codes`` lack."""
    means = np.full((n_classes, *values.shape[1:]), np.nan)
    for code in np.unique(codes):
        means[code] = values[codes == code].mean(axis=0)
    return means
