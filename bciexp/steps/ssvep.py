"""Steps for flickering stimuli. References come from frequencies, never from event codes."""

import warnings
from collections.abc import Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field
from sklearn.base import ClassifierMixin

from bciexp.dsp import Array
from bciexp.dsp.arrays import centred, safe_divide
from bciexp.dsp.cca import canonical_correlations, over_bands, references, task_related_filter
from bciexp.dsp.filters import butterworth
from bciexp.dsp.locking import response_powers
from bciexp.errors import SettingError, listing
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Span
from bciexp.pipeline.step import Given, LabelFreeStep, Step
from bciexp.steps.filter_bank import Bands, check_bank
from bciexp.steps.temporal import TemporalFilter, require_below_nyquist

Flickers = Sequence[tuple[str, float]]
Harmonics = Annotated[int, Field(ge=1, le=20)]
_MOST_BANDS = 5
_LOCKED = 0.2  # of the response's power


def require_flickers(layout: Layout) -> None:
    """The classes have frequencies, and the signals' rate can hold them."""
    _require_frequencies(layout)
    require_below_nyquist(max(hz for _, hz in layout.frequencies), layout, "frequencies")


def _require_frequencies(layout: Layout) -> None:
    if not layout.frequencies:
        raise SettingError("needs the classes' frequencies. Use the paradigm ssvep")


def check_locking(X: Array, y: Array, frequencies: Flickers | None, sfreq: float | None) -> None:
    """Warn if the trials (n_trials, n_channels, n_samples) of a class differ in their phase."""
    hertz = np.array([dict(frequencies or ()).get(label, 0) for label in np.asarray(y).tolist()])
    locked, total = response_powers(X, hertz, sfreq) if sfreq else (0, 0)
    if locked < _LOCKED * max(total, 0):
        warnings.warn(
            "the training trials are not phase-locked to the cue, so a class's mean trial is no "
            "template. Use fbcca or transfer_ssvep, which need no locking",
            stacklevel=3,
        )


class CCA(LabelFreeStep):
    """For each class's frequency, the largest canonical correlation with its sines and cosines.

    Parameters
    ----------
    harmonics : how many multiples of the frequency; those from half the rate up are left out
    """

    gives = "features"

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
        return super().layout_after(layout)

    def hertz(self) -> list[float]:
        """The frequency of each class that flickers."""
        return [hz for _, hz in self._given("frequencies") if hz]

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, n_frequencies)."""
        return canonical_correlations(X, self._bases(X))

    def _bases(self, X: Array) -> Array:
        return references(self.hertz(), self.harmonics, X.shape[-1], self._given("sfreq"))


class FBCCA(CCA, TemporalFilter):
    """CCA in each band of a filter bank.

    Parameters
    ----------
    harmonics : how many multiples of the frequency; those from half the rate up are left out
    bands : null for up to 5, where band n starts just below n times the lowest frequency and all
        end at the pipeline's upper edge
    features : weighted sums the squared correlations over the bands; extended gives every
        correlation and its square
    """

    def __init__(
        self,
        *,
        harmonics: Harmonics = 3,
        bands: Bands | None = None,
        features: Literal["weighted", "extended"] = "weighted",
        frequencies: Given[Flickers | None] = None,
        band: Given[Span | None] = None,
        sfreq: Given[float | None] = None,
        causal: Given[bool] = False,
    ) -> None:
        super().__init__(harmonics=harmonics, frequencies=frequencies, sfreq=sfreq)
        self.bands = bands
        self.features = features
        self.band = band
        self.causal = causal

    def layout_after(self, layout: Layout) -> Layout:
        after = super().layout_after(layout)
        if not self.edges():
            raise SettingError("the pipeline's band ends below the lowest frequency. Widen it")
        check_bank(self.edges(), layout)
        return after

    def edges(self) -> Sequence[Span]:
        """The bands in Hz: those given, or else one from each harmonic of the lowest flicker."""
        if self.bands:
            return self.bands
        lowest = min(self.hertz())
        high = self.band[1] if self.band else min(90, 0.45 * self._given("sfreq"))
        harmonics = (n * lowest for n in range(1, _MOST_BANDS + 1))
        return [(hz - min(2, lowest / 4), high) for hz in harmonics if hz < high]

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, n_features)."""
        bases, sfreq = self._bases(X), self._given("sfreq")
        bands = (butterworth(X, sfreq, *band, causal=self.causal) for band in self.edges())
        found = [canonical_correlations(own, bases) for own in bands]
        return over_bands(np.stack(found, axis=1), self.features == "extended")


class Strongest(ClassifierMixin, Step):
    """Name the class whose frequency has the highest feature. It learns nothing from the trials."""

    takes = ("features",)
    gives = "labels"

    def __init__(self, *, frequencies: Given[Flickers | None] = None) -> None:
        self.frequencies = frequencies

    def layout_after(self, layout: Layout) -> Layout:
        _require_frequencies(layout)
        if still := [name for name, hz in layout.frequencies if not hz]:
            raise SettingError(
                f"can never name {listing(still)}, which has no frequency. Leave out that class, "
                "or use a trained classifier, as fbcca_svm does"
            )
        if len({hz for _, hz in layout.frequencies}) < len(layout.frequencies):
            raise SettingError("cannot tell apart classes of the same frequency. Use trca")
        return super().layout_after(layout)

    def fit(self, X: Array, y: Array) -> Self:
        """On ``X`` (n_trials, n_frequencies) and labels ``y`` (n_trials,)."""
        names = np.array([name for name, _ in self._given("frequencies")])
        if X.shape[1] != len(names):
            raise ValueError(
                f"strongest needs one feature per frequency, and got {X.shape[1]}. Put cca, fbcca "
                "or `harmonic_snr: {features: summed}` before it"
            )
        # Where pairs of classes are scored, only those of the training fold are on offer.
        self.columns_ = np.flatnonzero(np.isin(names, y))
        self.classes_ = names[self.columns_]
        return self

    def decision_function(self, X: Array) -> Array:
        """Each class's lead over the best other one, so that trials can be compared.

        From (n_trials, n_frequencies) to (n_trials, n_classes).
        """
        own = X[:, self.columns_]
        second, first = np.sort(own, axis=1)[:, -2:].T
        return np.asarray(own - np.where(own == first[:, None], second[:, None], first[:, None]))

    def predict(self, X: Array) -> Array:
        """From (n_trials, n_frequencies) to labels (n_trials,)."""
        return self.classes_[X[:, self.columns_].argmax(axis=1)]


class TRCA(ClassifierMixin, Step):
    """Task-related component analysis: correlate each trial with each class's mean trial.

    It needs a response whose phase is locked to the cue, and warns if it finds none.

    Parameters
    ----------
    ensemble : use all the classes' spatial filters for every class

    Attributes
    ----------
    filters_ : (n_classes, n_channels)
    templates_ : (n_classes, n_channels, n_samples)
    """

    gives = "labels"

    frequencies: Flickers | None = None  # for instances in model files that have no such settings
    sfreq: float | None = None

    def __init__(
        self,
        *,
        ensemble: bool = True,
        frequencies: Given[Flickers | None] = None,
        sfreq: Given[float | None] = None,
    ) -> None:
        self.ensemble = ensemble
        self.frequencies = frequencies
        self.sfreq = sfreq

    def fit(self, X: Array, y: Array) -> Self:
        """On ``X`` (n_trials, n_channels, n_samples) and labels ``y`` (n_trials,)."""
        check_locking(X, y, self.frequencies, self.sfreq)
        self.classes_ = np.unique(y)
        groups = [X[np.asarray(y) == label] for label in self.classes_]
        self.filters_ = np.array([task_related_filter(group) for group in groups])
        self.templates_ = np.array([group.mean(axis=0) for group in groups])
        return self

    def decision_function(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to correlations (n_trials, n_classes)."""
        trials, templates = centred(self.filters_ @ X), centred(self.filters_ @ self.templates_)
        used = np.eye(len(templates)) if not self.ensemble else np.ones((len(templates),) * 2)
        products = np.einsum("nft,cft,cf->nc", trials, templates, used, optimize=True)
        norms = (trials**2).sum(axis=-1) @ used.T * ((templates**2).sum(axis=-1) * used).sum(axis=1)
        return np.asarray(safe_divide(products, np.sqrt(norms)))

    def predict(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to labels (n_trials,)."""
        return self.classes_[self.decision_function(X).argmax(axis=1)]
