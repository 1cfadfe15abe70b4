"""Classifiers that name the class whose Riemannian mean is nearest (Barachant et al., 2012)."""

from typing import ClassVar, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import ClassifierMixin

from bciexp.dsp import Array
from bciexp.dsp.discriminant import shrunk_discriminant
from bciexp.dsp.riemann import riemannian_mean
from bciexp.dsp.symmetric import reduced, reducing_basis
from bciexp.dsp.tangent import from_tangent_vectors, squared_distances, tangent_vectors
from bciexp.paradigms.layout import Kind
from bciexp.pipeline.step import Step
from bciexp.steps.classifiers import finite_features
from bciexp.steps.csp import class_codes


class _NearestMean(ClassifierMixin, Step):
    """
    Attributes
    ----------
    basis_ : (n_channels, rank), the directions that carry power; None at full rank
    """

    gives = "labels"

    classes_: Array
    basis_: Array | None

    def predict(self, X: Array) -> Array:
        """From (n_trials, ...) to labels (n_trials,)."""
        return self.classes_[self._squared_distances(X).argmin(axis=1)]

    def predict_proba(self, X: Array) -> Array:
        """From (n_trials, ...) to (n_trials, n_classes), the softmax of minus squared distances."""
        return np.asarray(softmax(-self._squared_distances(X), axis=1))

    def _squared_distances(self, X: Array) -> Array:
        raise NotImplementedError


class MDM(_NearestMean):
    """Minimum distance to each class's Riemannian mean covariance.

    Attributes
    ----------
    whiteners_ : (n_classes, rank, rank), the inverse square roots of the means
    """

    takes = ("covariances",)

    def fit(self, X: Array, y: Array) -> Self:
        """On ``X`` (n_trials, n_channels, n_channels) and labels ``y`` (n_trials,)."""
        self.basis_ = reducing_basis(X)
        self.classes_ = np.unique(y)
        self.whiteners_ = _class_whiteners(reduced(X, self.basis_), y)
        return self

    def _squared_distances(self, X: Array) -> Array:
        return squared_distances(reduced(X, self.basis_), self.whiteners_)


class FgMDM(_NearestMean):
    """MDM after geodesic filtering, which keeps the tangent directions of a shrinkage LDA.

    It takes covariances, or the vectors of a tangent_space step, which other pipelines can share.

    Attributes
    ----------
    whitener_ : (rank, rank), of the mean whose tangent space it is; None if it was given vectors
    directions_ : (n_features, n_directions), orthonormal
    centres_ : (n_classes, 1), for two classes the means along the one direction
    whiteners_ : (n_classes, rank, rank), for more classes those of the filtered means
    """

    takes: ClassVar[tuple[Kind, ...]] = ("covariances", "features")

    def fit(self, X: Array, y: Array) -> Self:
        """On ``X`` (n_trials, n, n) or (n_trials, n (n + 1) / 2), and labels ``y`` (n_trials,)."""
        codes, n_classes = class_codes(y)
        self.classes_, self.whitener_ = np.unique(y), None
        if X.ndim == 3:
            self.basis_ = reducing_basis(X)
            self.whitener_, X = riemannian_mean(reduced(X, self.basis_))
        weights, _ = shrunk_discriminant(finite_features(X), codes, n_classes)
        # The vectors' mean is 0, so the classes' weights lie in one dimension fewer.
        self.directions_ = np.linalg.qr(weights[:, 1:] - weights[:, :1])[0]
        along = X @ self.directions_
        if n_classes == 2:  # matrices on one geodesic commute, so their geometry is that of a line
            self.centres_ = np.array([along[codes == code].mean(axis=0) for code in range(2)])
        else:
            self.whiteners_ = _class_whiteners(self._filtered(along), y)
        return self

    def _squared_distances(self, X: Array) -> Array:
        if self.whitener_ is not None:
            X = tangent_vectors(reduced(X, self.basis_), self.whitener_)
        along = finite_features(X) @ self.directions_
        if len(self.classes_) == 2:
            return np.asarray((along - self.centres_.T) ** 2)
        return squared_distances(self._filtered(along), self.whiteners_)

    def _filtered(self, along: Array) -> Array:
        return from_tangent_vectors(along @ self.directions_.T)


def _class_whiteners(covariances: Array, y: Array) -> Array:
    codes, n_classes = class_codes(y)
    return np.array([riemannian_mean(covariances[codes == code])[0] for code in range(n_classes)])
