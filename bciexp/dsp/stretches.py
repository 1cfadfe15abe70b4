"""Stretches of equal values."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from bciexp.dsp import Array


def stretches_of(values: Array) -> Iterator[slice]:
    """Those of equal neighbours among ``values`` (n_samples,)."""
    edges = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)]
    return (slice(*pair) for pair in pairwise(edges) if pair[0] < pair[1])
