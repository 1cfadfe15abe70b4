"""Signal processing and array maths, as plain functions with no state and no I/O.

The package is internal: the steps in `bciexp.steps` are thin estimators over it. In the shapes that
its docstrings give, ``n`` is the size of a square matrix, and ``...`` stands for any leading axes.
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
AnyArray = Any
"""A NumPy array or a torch tensor. No output shape of its functions depends on the values."""
