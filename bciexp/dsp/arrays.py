"""Small array helpers. `namespace` lets one formula run on NumPy arrays and on torch tensors."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bciexp.dsp import AnyArray, Array

RANK_TOLERANCE = 1e-11
"""An eigenvalue or a variance below this fraction of the largest one is treated as zero.

Re-referencing float32 samples leaves a fraction of about 1e-14 where exact arithmetic gives zero.
"""
_FLOAT32_RANK_TOLERANCE = 2e-7  # when the computation itself is in float32
_BATCH_BYTES = 2**22  # the input size of one call in `apply_in_batches`


def namespace(array: AnyArray) -> Any:
    """Return the array API namespace (NumPy or torch) of an array (...).

    Callers may also use ``einsum``: it is not in the standard, but both libraries have it.
    """
    if isinstance(array, np.ndarray):
        return np
    from array_api_compat import array_namespace

    return array_namespace(array)


def constant_like(values: Any, array: AnyArray) -> AnyArray:
    """Convert ``values`` (...) to the library, dtype and device of ``array``."""
    return namespace(array).asarray(values, dtype=array.dtype, device=array.device)


def indices(count: int, array: AnyArray) -> AnyArray:
    """Return ``arange(count)`` (count,) in the library and on the device of ``array``."""
    return namespace(array).arange(count, device=array.device)


def identity(matrices: AnyArray) -> AnyArray:
    """Return an identity matrix with the size, dtype and device of ``matrices`` (..., n, n)."""
    xp = namespace(matrices)
    return xp.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def rank_tolerance(array: AnyArray) -> float:
    """Return the rank tolerance that suits the precision of an array (...)."""
    is_float64 = array.dtype.itemsize >= 8
    return RANK_TOLERANCE if is_float64 else _FLOAT32_RANK_TOLERANCE


def centred(signals: AnyArray) -> AnyArray:
    """Subtract from signals (..., n_samples) their means over time."""
    return signals - namespace(signals).mean(signals, axis=-1, keepdims=True)


def safe_divide(numerator: AnyArray, denominator: AnyArray) -> AnyArray:
    """Divide arrays (...), using 1 for divisors <= 0. The result and its gradient stay finite."""
    return numerator / namespace(denominator).where(denominator > 0, denominator, 1)


def slices(length: int, size: int) -> list[slice]:
    """Split ``range(length)`` into slices of ``size`` (at least 1). The last may be shorter."""
    size = max(size, 1)
    return [slice(start, start + size) for start in range(0, length, size)]


def apply_in_batches(function: Callable[[Array], Array], trials: Array) -> Array:
    """Apply a function to trials (n_trials, ...) in small batches, to save memory.

    The function must process each trial independently.
    """
    if trials.nbytes <= _BATCH_BYTES:
        return function(trials)
    batches = slices(len(trials), _BATCH_BYTES // trials[0].nbytes)
    return np.concatenate([function(trials[batch]) for batch in batches])


def plateaus(values: Array) -> tuple[Array, Array, Array]:
    """Return the start, the value and the length of each run of equal ``values`` (n_samples,)."""
    starts = np.flatnonzero(np.append(len(values) > 0, values[1:] != values[:-1]))
    return starts, values[starts], np.diff(starts, append=len(values))


def stretches_of(values: Array) -> Iterator[slice]:
    """Yield a slice for each run of consecutive equal ``values`` (n_samples,)."""
    starts, _, lengths = plateaus(values)
    return map(slice, starts.tolist(), (starts + lengths).tolist())
