"""Array maths with no state and no I/O. Internal: use it through `bciexp.steps`."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
AnyArray = Any
"""A NumPy array or a torch tensor. Functions of these have no shape that depends on values."""
