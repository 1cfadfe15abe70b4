"""Labelled trials as arrays."""

import numpy as np


def trials(seed=0, n_classes=2, shape=(60, 8, 100)):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=shape), np.arange(shape[0]) % n_classes
    X[np.arange(shape[0]), y] *= 2
    return rng.normal(size=(shape[1], shape[1])) @ X + 3, y.astype(str)
