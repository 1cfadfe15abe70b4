"""What lets one formula serve NumPy arrays and torch tensors."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bciexp.dsp import AnyArray, Array

RANK_TOLERANCE = 1e-11
"""Power below this share of the largest counts as none.

Rounding leaves about 1e-14 in a direction that was removed from single-precision samples.
"""
_SINGLE_TOLERANCE = 2e-7  # for maths that is itself in single precision
_PART = 2**22  # bytes


def namespace(array: AnyArray) -> Any:
    """The array's library, as the array API standard spells it. Both also have ``einsum``.

    The array may have any shape (...).
    """
    if isinstance(array, np.ndarray):
        return np
    from array_api_compat import array_namespace

    return array_namespace(array)


def like(values: Any, array: AnyArray) -> AnyArray:
    """Constants in the type of an array, and on its device.

    They keep their own shape (...).
    """
    return namespace(array).asarray(values, dtype=array.dtype, device=array.device)


def indices(count: int, array: AnyArray) -> AnyArray:
    """``0`` to ``count - 1``, on the device of an array.

    The result is (count,).
    """
    return namespace(array).arange(count, device=array.device)


def identity(array: AnyArray) -> AnyArray:
    """The identity matrix that suits ``(..., n, n)`` matrices."""
    return namespace(array).eye(array.shape[-1], dtype=array.dtype, device=array.device)


def rank_tolerance(array: AnyArray) -> float:
    """`RANK_TOLERANCE`, or a wider one if the array (...) is in single precision."""
    return RANK_TOLERANCE if array.dtype.itemsize >= 8 else _SINGLE_TOLERANCE


def centred(signals: AnyArray) -> AnyArray:
    """Signals (..., n_samples) less their means over time."""
    return signals - namespace(signals).mean(signals, axis=-1, keepdims=True)


def safe_divide(top: AnyArray, bottom: AnyArray) -> AnyArray:
    """The quotient, with a divisor of 1 in place of 0. Its gradient is finite too.

    The shapes (...) broadcast.
    """
    return top / namespace(bottom).where(bottom > 0, bottom, 1)


def slices(length: int, size: int) -> list[slice]:
    """Consecutive parts of an axis, each of this size but the last, and never of less than 1."""
    size = max(size, 1)
    return [slice(start, start + size) for start in range(0, length, size)]


def in_parts(function: Callable[[Array], Array], trials: Array) -> Array:
    """A function of each trial alone, on a few of (n_trials, ...) at a time, to spare memory."""
    if trials.nbytes <= _PART:
        return function(trials)
    parts = slices(len(trials), _PART // trials[0].nbytes)
    return np.concatenate([function(trials[part]) for part in parts])
