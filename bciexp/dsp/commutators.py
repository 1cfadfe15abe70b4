"""The Hessian of the Riemannian mean from the matrices' logarithms, without their eigenvectors.

In the eigenbasis of a logarithm ``L``, the Hessian scales entry (i, j) of ``X`` by
``(g / 2) / tanh(g / 2)``, where ``g`` is the gap between eigenvalues i and j. The double commutator
``[L, [L, X]]`` scales it by ``g²``. So a short polynomial in that comes within about 1%.
"""

import numpy as np
from numpy.polynomial import polynomial

from bciexp.dsp import Array
from bciexp.dsp.tangent import chunks, flatten

_STANDARD_GAPS = np.linspace(0.05, 6, 60)
_WEIGHTS = 1 / np.cosh(_STANDARD_GAPS * np.pi / 12**0.5)  # the root of a logistic density
_NARROW = 1.0  # the spread of gaps up to which one double commutator is enough


def curvature(gaps: Array) -> Array:
    """The Hessian's factor for each gap (...) between two log eigenvalues. None may be 0."""
    halves = gaps / 2
    return np.asarray(halves / np.tanh(halves))


class Commutators:
    """The mean Hessian of some ``logs`` (n_trials, n, n), in single precision."""

    def __init__(self, logs: Array) -> None:
        size = logs.shape[-1]
        squares, means = np.einsum("nij,nij->n", logs, logs), np.einsum("nii->n", logs) / size
        spread = np.sqrt(2 * max(float(np.mean(squares / size - means**2)), 1e-4))
        gaps, degrees = spread * _STANDARD_GAPS, [1] if spread < _NARROW else [1, 2]
        gains = polynomial.polyfit(gaps**2, curvature(gaps) - 1, degrees, w=_WEIGHTS)
        self._logs, self._gains = logs, gains[1:].tolist()

    def __call__(self, direction: Array) -> Array:
        """The Hessian times a symmetric direction (n, n)."""
        size, total = len(direction), np.zeros(direction.shape)
        for part in chunks(self._logs):
            own = self._logs[part]
            total += own.reshape(-1, size).T @ self._inner(own, direction).reshape(-1, size)
        return direction + (total + total.T) / len(self._logs)

    def moved(self, logs: Array, step: Array, rotation: Array) -> Array:
        """Tangent vectors (n_trials, n (n + 1) / 2) after a short step, to first order.

        Parameters
        ----------
        logs : (n_trials, n, n), before the step
        step, rotation : (n, n), the latter that of the tangent space
        """
        vectors = np.empty((len(logs), len(step) * (len(step) + 1) // 2))
        turn, shift = ((rotation - rotation.T) / 2).astype(np.float32), step.astype(np.float32)
        for part in chunks(logs):
            outer = logs[part] @ (self._inner(logs[part], step) + turn)
            vectors[part] = flatten(logs[part] - (shift + outer + outer.mT))
        return vectors

    def errors(self, logs: Array) -> Array:
        """For each of ``logs`` (n_trials, n, n), about what share of a step `moved` gets wrong.

        It is large where an artefact sets one eigenvalue far from the others.
        """
        size, gaps = logs.shape[-1], np.empty(len(logs))
        for part in chunks(logs):
            means = np.einsum("nii->n", logs[part])[:, None, None] / size
            centred = logs[part] - means * np.eye(size, dtype=np.float32)
            squares = centred @ centred.mT
            gaps[part] = np.einsum("nij,nij->n", squares, squares) ** 0.25 + 1e-4
        misfit = polynomial.polyval(gaps**2, [1, *self._gains]) - curvature(gaps)
        return np.asarray(np.abs(misfit) * np.sqrt(2 / size))

    def _inner(self, logs: Array, direction: Array) -> Array:
        """For each logarithm, the ``K`` with which its Hessian gives ``X + [L, K]``."""
        direction = direction.astype(np.float32)
        product = logs @ (self._gains[-1] * direction)
        for gain in self._gains[-2::-1]:
            product = logs @ (product - product.mT)
            product = logs @ (product + product.mT + gain * direction)
        return np.asarray(product - product.mT)
