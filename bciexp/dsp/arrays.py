"""Small operations on arrays that the rest of the package is written with.

The first few let one formula serve NumPy arrays and torch tensors, through the array API standard.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from bciexp.dsp import AnyArray, Array

RANK_TOLERANCE = 1e-11
"""Power below this share of the largest counts as none.

Rounding leaves about 1e-14 in a direction that was removed from single-precision samples.
"""
_SINGLE_RANK_TOLERANCE = 2e-7  # for maths that is itself in single precision
_PART_BYTES = 2**22


def namespace(array: AnyArray) -> Any:
    """Return NumPy or torch, whichever made the array (...), with the array API's function names.

    Both also have ``einsum``, which the standard lacks.
    """
    if isinstance(array, np.ndarray):
        return np
    from array_api_compat import array_namespace

    return array_namespace(array)


def constant_like(values: Any, array: AnyArray) -> AnyArray:
    """Convert constants (...) to the library, the type and the device of an array."""
    return namespace(array).asarray(values, dtype=array.dtype, device=array.device)


def indices(count: int, array: AnyArray) -> AnyArray:
    """Return the numbers from 0, as (count,), in the library and on the device of an array."""
    return namespace(array).arange(count, device=array.device)


def identity(matrices: AnyArray) -> AnyArray:
    """Return the identity matrix of the size, type and device of some matrices (..., n, n)."""
    xp = namespace(matrices)
    return xp.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def rank_tolerance(array: AnyArray) -> float:
    """Return `RANK_TOLERANCE`, or a wider one if the array (...) is in single precision."""
    return RANK_TOLERANCE if array.dtype.itemsize >= 8 else _SINGLE_RANK_TOLERANCE


def centred(signals: AnyArray) -> AnyArray:
    """Subtract from signals (..., n_samples) their means over time."""
    return signals - namespace(signals).mean(signals, axis=-1, keepdims=True)


def safe_divide(top: AnyArray, bottom: AnyArray) -> AnyArray:
    """Divide two arrays (...), with a divisor of 1 in place of 0. The gradient is finite too."""
    return top / namespace(bottom).where(bottom > 0, bottom, 1)


def slices(length: int, size: int) -> list[slice]:
    """Cut an axis into consecutive parts of a size, or of 1 at least. The last may be shorter."""
    size = max(size, 1)
    return [slice(start, start + size) for start in range(0, length, size)]


def in_parts(function: Callable[[Array], Array], trials: Array) -> Array:
    """Apply a function to a few of the trials (n_trials, ...) at a time, to spare memory.

    The function must treat each trial alone.
    """
    if trials.nbytes <= _PART_BYTES:
        return function(trials)
    parts = slices(len(trials), _PART_BYTES // trials[0].nbytes)
    return np.concatenate([function(trials[part]) for part in parts])


def stretches_of(values: Array) -> Iterator[slice]:
    """Yield each stretch of equal neighbours among some values (n_samples,)."""
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    edges = [0, *changes.tolist(), len(values)]
    return (slice(start, stop) for start, stop in pairwise(edges) if start < stop)
