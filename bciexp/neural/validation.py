"""The part of a training fold that tells a network when to stop."""

from typing import Literal

import numpy as np
from sklearn.model_selection import train_test_split

from bciexp.dsp import Array

_USUAL_SHARE = 0.2
_FEWEST_TRIALS = 50  # with fewer, the stop is mostly chance, and the trials are missed in training


def validation_mask(
    codes: Array, groups: Array | None, share: float | Literal["auto"] | None, seed: int
) -> Array:
    """Whole ``groups``, such as subjects, if there are several; else stratified trials.

    ``codes``, ``groups`` and the mask are (n_trials,).
    """
    is_validation = np.zeros(len(codes), bool)
    if share is None:
        return is_validation
    size = _USUAL_SHARE if share == "auto" else share
    units = np.unique(groups) if groups is not None else np.empty(0)
    if share == "auto" and (size * len(codes) < _FEWEST_TRIALS or len(units) == 2):
        return is_validation
    if groups is not None and len(units) > 1:
        count = int(np.clip(round(size * len(units)), 1, len(units) - 1))
        is_validation = np.isin(groups, np.random.default_rng(seed).permutation(units)[:count])
    else:
        rows = np.arange(len(codes))
        is_validation[
            train_test_split(rows, test_size=size, stratify=codes, random_state=seed)[1]
        ] = True
    if len(np.unique(codes[~is_validation])) == len(np.unique(codes)):
        return is_validation
    if share == "auto":
        return np.zeros(len(codes), bool)
    raise ValueError("the validation split takes every trial of a class. Set `validation: null`")
