"""Steps that use the Riemannian geometry of covariances (Barachant and others, 2012).

`TangentSpace` and `LogMap` map covariances to vectors, on which any classifier can work. `MDM` and
`FgMDM` classify covariances by the nearest class mean. A mean is stored as its *whitener*, its
inverse square root.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import softmax
from sklearn.base import ClassifierMixin, TransformerMixin

from bciexp.data.electrodes import mirror_order
from bciexp.dsp import Array
from bciexp.dsp.covariance import in_basis, reducing_basis, trace
from bciexp.dsp.linear_classifiers import shrunk_discriminant
from bciexp.dsp.riemann import riemannian_mean
from bciexp.dsp.tangent import (
    from_tangent_vectors,
    reorder_channels,
    squared_distances,
    tangent_components,
    tangent_vectors,
)
from bciexp.pipeline.step import Given, LabelFreeStep, Sources, Step, TrainingView
from bciexp.steps.classifiers import finite_features
from bciexp.steps.csp import class_codes

_PAPER = "Barachant, Bonnet, Congedo, Jutten, IEEE TBME 59(4), 2012"
_MOST_SOURCES = 12


class TangentSpace(TransformerMixin, Step):
    """Covariances as vectors in the tangent space at the training fold's Riemannian mean.

    Attributes
    ----------
    basis_ : (n_channels, rank), the subspace of rank-deficient data; None if the rank is full
    whitener_ : (rank, rank), the inverse square root of the mean
    """

    takes = ("covariances",)
    gives = "features"
    needs_occlusion = True
    phrase = "mapped to the tangent space at the Riemannian mean"
    citations = (f"Tangent space: {_PAPER}",)

    def fit(self, X: Array, y: Array | None = None) -> Self:
        """Fit on covariances ``X`` (n_trials, n_channels, n_channels). Labels are ignored."""
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Array, y: Array | None = None) -> Array:
        """Fit, and return the training trials' vectors (n_trials, rank (rank + 1) / 2)."""
        self.basis_ = reducing_basis(X)
        self.whitener_, vectors = riemannian_mean(in_basis(X, self.basis_))
        return vectors

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_channels) into (n_trials, rank (rank + 1) / 2)."""
        return tangent_vectors(in_basis(X, self.basis_), self.whitener_)

    def sources(self, trained: TrainingView) -> Sources:
        """Find the sources whose power changes most with the classifier's scores."""
        whitened = _whitened_sources(trained, rank=len(self.whitener_))
        basis = np.eye(len(self.whitener_)) if self.basis_ is None else self.basis_
        filters = basis @ self.whitener_ @ whitened.filters
        patterns = basis @ np.linalg.solve(self.whitener_, whitened.patterns)
        return Sources(filters, patterns, effects=whitened.effects)


@dataclass(kw_only=True, eq=False, repr=False)
class LogMap(LabelFreeStep):
    """Covariances as vectors in the tangent space at the identity, for use after `recentre`.

    It fits nothing, so it is computed once for all folds. The vectors of several bands are joined.
    """

    takes = ("covariances", "band covariances")
    gives = "features"
    needs_occlusion = True
    phrase = "mapped to the tangent space at the identity"
    citations = TangentSpace.citations

    channels: Given[Sequence[str]] = ()

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, ..., n, n) into (n_trials, n_features). Flat trials give 0."""
        # A shortcut for input from the `mirror` step, where each trial is followed by a copy with
        # left and right channels swapped. `order` is that permutation, or empty if there is none.
        order = mirror_order(tuple(self.channels)) or ()
        if not _is_interleaved_with_mirrors(X, order):
            return _vectors_at_identity(X).reshape(len(X), -1)
        # Permuting a trial's vector gives its copy's vector, which halves the work.
        vectors = _vectors_at_identity(X[::2])
        return np.stack([vectors, reorder_channels(vectors, order)], axis=1).reshape(len(X), -1)

    def sources(self, trained: TrainingView) -> Sources:
        """Find the sources whose power changes most with the classifier's scores, in any band."""
        return _whitened_sources(trained, rank=len(self.channels))


def _whitened_sources(trained: TrainingView, rank: int) -> Sources:
    """Return the strongest sources of a step's tangent vectors, in the whitened channels."""
    joined = trained.outputs().mean(axis=1)
    vectors = joined.reshape(len(joined), -1, rank * (rank + 1) // 2)  # by trial and band
    scores = trained.class_scores()
    classes = list(scores)
    is_pair = len(classes) == 2  # then one score is minus the other
    changes, directions = tangent_components(
        vectors, np.column_stack(list(scores.values())[: 1 if is_pair else None])
    )
    strongest = np.argsort(-abs(changes), axis=None, kind="stable")[:_MOST_SOURCES]
    codes, bands, columns = np.unravel_index(strongest, changes.shape)
    effects = []
    for code, change in zip(codes, changes[codes, bands, columns], strict=True):
        if is_pair:  # imagery weakens a rhythm, so name the class that does
            effects.append(f"weaker in {classes[int(change > 0)]}")
        else:
            effects.append(f"{'stronger' if change > 0 else 'weaker'} in {classes[code]}")
    chosen = directions[codes, bands, :, columns].T
    chosen *= np.sign(chosen[abs(chosen).argmax(axis=0), range(len(effects))])  # the sign is free
    return Sources(chosen, chosen, bands, effects)


def _is_interleaved_with_mirrors(covariances: Array, order: Sequence[int]) -> bool:
    """Tell whether each odd row equals the row before it, with the channels put in ``order``."""
    if len(order) != covariances.shape[-1]:
        return False
    mirrored = covariances[::2].take(order, axis=-1).take(order, axis=-2)
    return np.array_equal(covariances[1::2], mirrored)


def _vectors_at_identity(covariances: Array) -> Array:
    identity = np.eye(covariances.shape[-1])
    matrices = covariances.reshape(-1, *identity.shape)
    # A flat trial has no matrix logarithm. Use the identity in its place, which maps to 0.
    vectors = tangent_vectors(np.where(trace(matrices) > 0, matrices, identity), identity)
    return vectors.reshape(*covariances.shape[:-2], -1)


class _NearestMean(ClassifierMixin, Step):
    """A classifier that predicts the class whose mean is nearest."""

    gives = "labels"
    citations = (f"MDM: {_PAPER}",)

    classes_: Array
    basis_: Array | None  # as in `TangentSpace`

    def predict(self, X: Array) -> Array:
        return self.classes_[self._squared_distances(X).argmin(axis=1)]

    def predict_proba(self, X: Array) -> Array:
        """Return the softmax of minus the squared distances, (n_trials, n_classes)."""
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
    phrase = "named the class with the nearest Riemannian mean"

    def fit(self, X: Array, y: Array) -> Self:
        """Fit on covariances (n_trials, n_channels, n_channels) and their labels."""
        self.basis_ = reducing_basis(X)
        self.classes_ = np.unique(y)
        self.whiteners_ = _class_whiteners(in_basis(X, self.basis_), y)
        return self

    def _squared_distances(self, X: Array) -> Array:
        return squared_distances(in_basis(X, self.basis_), self.whiteners_)


class FgMDM(_NearestMean):
    """MDM after geodesic filtering: a projection onto the LDA directions in the tangent space.

    The LDA uses shrinkage. The input is covariances, or else the vectors of a tangent_space step,
    so that that step can be shared with other pipelines.

    Attributes
    ----------
    whitener_ : (rank, rank), the training mean's whitener; None if the input is tangent vectors
    directions_ : (n_features, n_directions), an orthonormal basis of the LDA directions
    centres_ : (2, 1), the class means along the only direction; set only for two classes
    whiteners_ : (n_classes, rank, rank), the filtered class means' whiteners; for 3 or more classes
    """

    takes = ("covariances", "features")
    phrase = "named the class with the nearest Riemannian mean after geodesic filtering"

    def fit(self, X: Array, y: Array) -> Self:
        """Fit on ``X`` (n_trials, n, n) or (n_trials, n (n + 1) / 2), and their labels."""
        codes, n_classes = class_codes(y)
        self.classes_ = np.unique(y)
        self.whitener_ = None
        vectors = X
        if X.ndim == 3:  # covariances, not tangent vectors
            self.basis_ = reducing_basis(X)
            self.whitener_, vectors = riemannian_mean(in_basis(X, self.basis_))
        weights, _ = shrunk_discriminant(finite_features(vectors), codes, n_classes)
        # `weights` has a column per class, and only their differences affect the decision. QR gives
        # an orthonormal basis of those n_classes - 1 differences.
        self.directions_, _ = np.linalg.qr(weights[:, 1:] - weights[:, :1])
        projected = vectors @ self.directions_
        if n_classes == 2:  # along a single direction, Riemannian distance is Euclidean distance
            self.centres_ = np.array([projected[codes == code].mean(axis=0) for code in range(2)])
        else:
            self.whiteners_ = _class_whiteners(self._as_covariances(projected), y)
        return self

    def _squared_distances(self, X: Array) -> Array:
        vectors = X
        if self.whitener_ is not None:
            vectors = tangent_vectors(in_basis(X, self.basis_), self.whitener_)
        projected = finite_features(vectors) @ self.directions_
        if len(self.classes_) == 2:
            return np.asarray((projected - self.centres_.T) ** 2)
        return squared_distances(self._as_covariances(projected), self.whiteners_)

    def _as_covariances(self, projected: Array) -> Array:
        return from_tangent_vectors(projected @ self.directions_.T)


def _class_whiteners(covariances: Array, y: Array) -> Array:
    """Return the inverse square root of each class's Riemannian mean."""
    codes, n_classes = class_codes(y)
    return np.array([riemannian_mean(covariances[codes == code])[0] for code in range(n_classes)])
