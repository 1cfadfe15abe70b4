"""The Riemannian tangent space."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from sklearn.base import TransformerMixin

from bciexp.data.electrodes import mirror_order
from bciexp.dsp import Array
from bciexp.dsp.covariance import trace
from bciexp.dsp.riemann import riemannian_mean
from bciexp.dsp.symmetric import reduced, reducing_basis
from bciexp.dsp.tangent import reordered, tangent_vectors
from bciexp.pipeline.step import Given, LabelFreeStep, Step


class TangentSpace(TransformerMixin, Step):
    """Covariances as vectors in the tangent space at the training fold's Riemannian mean.

    Attributes
    ----------
    basis_ : (n_channels, rank), the directions that carry power; None at full rank
    whitener_ : (rank, rank), the inverse square root of the mean
    """

    needs_occlusion = True
    takes = ("covariances",)
    gives = "features"

    def fit(self, X: Array, y: Array | None = None) -> Self:
        """On ``X`` (n_trials, n_channels, n_channels). Labels are ignored."""
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Array, y: Array | None = None) -> Array:
        """From (n_trials, n_channels, n_channels) to (n_trials, rank (rank + 1) / 2)."""
        self.basis_ = reducing_basis(X)
        self.whitener_, vectors = riemannian_mean(reduced(X, self.basis_))
        return vectors

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_channels) to (n_trials, rank (rank + 1) / 2)."""
        return tangent_vectors(reduced(X, self.basis_), self.whitener_)


class LogMap(LabelFreeStep):
    """Re-centred covariances as vectors in the tangent space at the identity.

    It fits nothing, so it is computed once for all folds. The vectors of several bands are joined.
    """

    needs_occlusion = True
    takes = ("covariances", "band covariances")
    gives = "features"

    def __init__(self, *, channels: Given[Sequence[str]] = ()) -> None:
        self.channels = channels

    def transform(self, X: Array) -> Array:
        """From (n_trials, ..., n, n) to (n_trials, n_bands n (n + 1) / 2). A flat trial gives 0."""
        order = mirror_order(tuple(self.channels)) or ()
        if len(order) != X.shape[-1] or not np.array_equal(
            X[1::2], X[::2].take(order, axis=-1).take(order, axis=-2)
        ):
            return _at_identity(X).reshape(len(X), -1)
        # The logarithm of a mirror image is the mirror image of the logarithm.
        vectors = _at_identity(X[::2])
        return np.stack([vectors, reordered(vectors, order)], axis=1).reshape(len(X), -1)


def _at_identity(X: Array) -> Array:
    matrices, identity = X.reshape(-1, *X.shape[-2:]), np.eye(X.shape[-1])
    vectors = tangent_vectors(np.where(trace(matrices) > 0, matrices, identity), identity)
    return vectors.reshape(*X.shape[:-2], -1)
