"""Classifiers of flicker that match a trial with both sines and each class's mean trial."""

from collections.abc import Iterator
from typing import Annotated, Self

import numpy as np
from pydantic import Field
from sklearn.base import ClassifierMixin

from bciexp.dsp import Array
from bciexp.dsp.cca import references
from bciexp.dsp.locking import (
    correlation,
    delayed,
    discriminant_filters,
    extended_cca,
    with_projection,
)
from bciexp.errors import SettingError, listing
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.step import Given, Step
from bciexp.settings import Count
from bciexp.steps.ssvep import Flickers, Harmonics, check_locking, require_flickers


class ECCA(ClassifierMixin, Step):
    """Extended CCA: correlate each trial with each class's sines and with its mean trial.

    It needs a response whose phase is locked to the cue, and warns if it finds none.

    Parameters
    ----------
    harmonics : how many multiples of the frequency; those from half the rate up are left out
    """

    gives = "labels"

    def __init__(
        self,
        *,
        harmonics: Harmonics = 3,
        frequencies: Given[Flickers | None] = None,
        sfreq: Given[float | None] = None,
    ) -> None:
        self.harmonics = harmonics
        self.frequencies = frequencies
        self.sfreq = sfreq

    def layout_after(self, layout: Layout) -> Layout:
        require_flickers(layout)
        if still := [name for name, hz in layout.frequencies if not hz]:
            cause = f"can never name {listing(still)}, which has no frequency"
            raise SettingError(f"{cause}. Leave out that class, or use transfer_ssvep")
        return super().layout_after(layout)

    def fit(self, X: Array, y: Array) -> Self:
        """On ``X`` (n_trials, n_channels, n_samples) and labels ``y`` (n_trials,)."""
        self.templates_ = np.array([own.mean(axis=0) for own, _ in self._by_class(X, y)])
        return self

    def decision_function(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, n_classes)."""
        pairs = zip(self.templates_, self._bases(X), strict=True)
        return np.stack([extended_cca(X, *pair) for pair in pairs], axis=1)

    def predict(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to labels (n_trials,)."""
        return self.classes_[self.decision_function(X).argmax(axis=1)]

    def _by_class(self, X: Array, y: Array) -> Iterator[tuple[Array, Array]]:
        """Each class's trials and references."""
        check_locking(X, y, self.frequencies, self.sfreq)
        self.classes_ = np.unique(y)
        groups = (X[np.asarray(y) == label] for label in self.classes_)
        return zip(groups, self._bases(X), strict=True)

    def _bases(self, X: Array) -> Array:
        hertz = [dict(self._given("frequencies"))[str(name)] for name in self.classes_]
        return references(hertz, self.harmonics, X.shape[-1], self._given("sfreq"))


class TDCA(ECCA):
    """Task-discriminant component analysis: filters in space and time that all classes share.

    It needs a response whose phase is locked to the cue, and warns if it finds none.

    Parameters
    ----------
    harmonics : how many multiples of the frequency; those from half the rate up are left out
    n_filters : how many
    delays : how many shifted copies of each channel they see, a sample apart
    """

    def __init__(
        self,
        *,
        harmonics: Harmonics = 3,
        n_filters: Count = 8,
        delays: Annotated[int, Field(ge=0, le=50)] = 5,
        frequencies: Given[Flickers | None] = None,
        sfreq: Given[float | None] = None,
    ) -> None:
        super().__init__(harmonics=harmonics, frequencies=frequencies, sfreq=sfreq)
        self.n_filters = n_filters
        self.delays = delays

    def fit(self, X: Array, y: Array) -> Self:
        """On ``X`` (n_trials, n_channels, n_samples) and labels ``y`` (n_trials,)."""
        shifted = ((delayed(own, self.delays), basis) for own, basis in self._by_class(X, y))
        groups = (with_projection(*pair) for pair in shifted)
        self.filters_, self.templates_ = discriminant_filters(groups, self.n_filters)
        return self

    def decision_function(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to correlations (n_trials, n_classes)."""
        filtered = self.filters_ @ delayed(X, self.delays)
        found = [
            correlation(with_projection(filtered, basis).reshape(len(X), -1), template.ravel())
            for template, basis in zip(self.templates_, self._bases(X), strict=True)
        ]
        return np.stack(found, axis=1)

    def _bases(self, X: Array) -> Array:
        return super()._bases(delayed(X[:1], self.delays))
