"""Cleaning by independent components, which MNE finds in the training fold."""

import math
import warnings
from importlib import import_module
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field
from scipy.stats import kurtosis, median_abs_deviation
from sklearn.base import TransformerMixin

from bciexp.dsp import Array
from bciexp.dsp.arrays import centred, safe_divide
from bciexp.dsp.symmetric import occupied_space
from bciexp.dsp.waveform import without_bursts
from bciexp.errors import SettingError, under
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.step import Given, Step
from bciexp.settings import Count, Positive, match_key

_MOST_TRIALS = 300  # in which to look for bursts
_MOST_SAMPLES = 50_000  # evenly spread; 64 channels still get 12 for each weight


class Unmixing(TransformerMixin, Step):
    """FastICA in the rank that the data has. Components are ordered by the variance they explain.

    Attributes
    ----------
    unmixing_ : (n_components, n_channels)
    mixing_ : (n_channels, n_components)
    """

    n_components: int | None
    random_state: int

    def load_libraries(self) -> None:
        import_module("mne.preprocessing.ica")
        import_module("sklearn.decomposition")

    def _unmix(self, X: Array) -> None:
        import mne

        stride = math.ceil(X.shape[0] * X.shape[2] / _MOST_SAMPLES)
        samples = np.hstack(list(centred(X)[..., ::stride]))
        powers, directions = occupied_space(samples @ samples.T)
        count = min(len(powers), self.n_components or len(powers))
        if count == 1:
            self.mixing_, self.unmixing_ = directions[:, -1:], directions[:, -1:].T
            return
        with mne.use_log_level("error"), warnings.catch_warnings():
            # Nearly Gaussian components never settle, and any rotation of them serves as well.
            warnings.filterwarnings("ignore", "FastICA did not converge")
            raw = mne.io.RawArray(samples, mne.create_info(len(samples), 100.0, "eeg"))
            ica = mne.preprocessing.ICA(count, rng=self.random_state, max_iter=200).fit(raw)
        self.mixing_ = ica.get_components()
        self.unmixing_ = ica.unmixing_matrix_ @ ica.pca_components_[:count]


class ICA(Unmixing):
    """Remove independent components.

    Parameters
    ----------
    exclude : their numbers from 0, or auto for those with bursts, at most half of all
    kurtosis : for auto, the excess kurtosis above which a component is an artifact
    n_components : the most to unmix; null for all. The remaining rank passes unchanged.

    Attributes
    ----------
    excluded_ : the numbers of the removed components
    """

    def __init__(
        self,
        *,
        exclude: Literal["auto"]
        | Annotated[
            list[Annotated[int, Field(ge=0)]], Field(description="a list such as [0, 1]")
        ] = "auto",
        kurtosis: Positive = 5.0,
        n_components: Count | None = None,
        random_state: Given[int] = 0,
    ) -> None:
        self.exclude = exclude
        self.kurtosis = kurtosis
        self.n_components = n_components
        self.random_state = random_state

    def layout_after(self, layout: Layout) -> Layout:
        self._check_numbers(min(len(layout.channels), self.n_components or len(layout.channels)))
        return layout

    def fit(self, X: Array, y: Array | None = None) -> Self:
        """On ``X`` (n_trials, n_channels, n_samples). Labels are ignored."""
        self._unmix(X)
        self._check_numbers(len(self.unmixing_))
        if isinstance(self.exclude, str):
            peaked = _burstiness(self.unmixing_ @ X[:: math.ceil(len(X) / _MOST_TRIALS)])
            worst = np.argsort(-peaked)[: len(peaked) // 2].tolist()
            self.excluded_ = sorted(index for index in worst if peaked[index] > self.kurtosis)
        else:
            self.excluded_ = sorted(set(self.exclude))
        return self

    def transform(self, X: Array) -> Array:
        """Signals (n_trials, n_channels, n_samples) keep their shape."""
        artifacts = self.unmixing_[self.excluded_] @ centred(X)
        return np.asarray(X - self.mixing_[:, self.excluded_] @ artifacts)

    def _check_numbers(self, count: int) -> None:
        if not isinstance(self.exclude, str) and max(self.exclude, default=0) >= count:
            cause = f"names component {max(self.exclude)}, but they run from 0 to {count - 1}"
            raise SettingError(cause, "exclude")


class WaveletICA(Unmixing):
    """Remove the large wavelet coefficients of each independent component, trial by trial.

    Parameters
    ----------
    wavelet : a discrete wavelet of PyWavelets
    n_components : the most to unmix; null for all. The remaining rank passes unchanged.
    """

    def __init__(
        self,
        *,
        wavelet: str = "db4",
        n_components: Count | None = None,
        sfreq: Given[float | None] = None,
        random_state: Given[int] = 0,
    ) -> None:
        self.wavelet = wavelet
        self.n_components = n_components
        self.sfreq = sfreq
        self.random_state = random_state

    def layout_after(self, layout: Layout) -> Layout:
        import pywt

        with under("wavelet"):
            match_key(self.wavelet, dict.fromkeys(pywt.wavelist(kind="discrete")), "wavelet")
        return layout

    def fit(self, X: Array, y: Array | None = None) -> Self:
        """On ``X`` (n_trials, n_channels, n_samples). Labels are ignored."""
        self._unmix(X)
        return self

    def transform(self, X: Array) -> Array:
        """Signals (n_trials, n_channels, n_samples) keep their shape."""
        sources = self.unmixing_ @ X
        clean = without_bursts(sources, self._given("sfreq"), self.wavelet.lower())
        return np.asarray(X - self.mixing_ @ (sources - clean))


def _burstiness(sources: Array) -> Array:
    """Each component's excess kurtosis: the lesser of two, with trials as they are and equalised.

    As they are, a loud subject would look like a burst. Equalised, so would what is left of a
    rhythm that the task suppresses.
    """
    spreads = median_abs_deviation(sources, axis=-1, keepdims=True)
    both = centred(sources), safe_divide(centred(sources), spreads)
    return np.asarray(np.min([kurtosis(own, axis=(0, 2)) for own in both], axis=0))
