"""Steps against artefacts.

Some clean each trial's samples, some drop training trials, and some remove the independent
components that MNE finds in the training fold.
"""

import math
import warnings
from dataclasses import dataclass
from importlib import import_module
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field
from scipy import ndimage
from scipy.stats import kurtosis, median_abs_deviation
from sklearn.base import TransformerMixin

from bciexp.dsp import Array
from bciexp.dsp.arrays import centred, safe_divide
from bciexp.dsp.covariance import occupied_space
from bciexp.dsp.time_series import without_bursts, z_scores
from bciexp.errors import SettingError, listing, under
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.library import MNE_CITATION
from bciexp.pipeline.step import Given, LabelFreeStep, Rejection, Step
from bciexp.settings import Count, NonNegative, Positive, match_key

_ACCELEROMETER = ["AccX", "AccY", "AccZ"]
_GYROSCOPE = ["Gyro1", "Gyro2", "Gyro3"]
_MAX_ICA_SAMPLES = 50_000  # with 64 channels, this is still 12 samples per unmixing weight
_MAX_KURTOSIS_TRIALS = 300
_DUMMY_SFREQ = 100.0  # MNE requires a sampling rate, but ICA does not use it

_ComponentNumbers = Annotated[
    list[Annotated[int, Field(ge=0)]], Field(description="a list such as [0, 1]")
]


class ZScore(LabelFreeStep):
    """Give each channel of each trial a mean of 0 and a variance of 1."""

    channelwise = True
    rescales = True
    phrase = "standardised each channel of each trial"

    def transform(self, X: Array) -> Array:
        """Standardise signals (n_trials, n_channels, n_samples)."""
        return z_scores(X)


@dataclass(kw_only=True, eq=False, repr=False)
class SuppressOutliers(LabelFreeStep):
    """Replace outlying samples by their channel's median in the trial.

    Parameters
    ----------
    threshold : the z-score beyond which a sample is replaced
    """

    channelwise = True
    phrase = "replaced samples beyond {threshold} standard deviations by the median"

    threshold: Positive = 5.0

    def transform(self, X: Array) -> Array:
        """Suppress the outliers of signals (n_trials, n_channels, n_samples)."""
        medians = np.median(X, axis=-1, keepdims=True)
        return np.where(np.abs(z_scores(X)) > self.threshold, medians, X)


class Spencer(LabelFreeStep):
    """Smooth with the 7-point Spencer moving average."""

    channelwise = True
    phrase = "smoothed with Spencer's moving average"

    def transform(self, X: Array) -> Array:
        """Smooth signals (n_trials, n_channels, n_samples), with their ends mirrored."""
        weights = (-0.05874, 0.05874, 0.29371, 0.41257, 0.29371, 0.05874, -0.05874)
        return np.asarray(ndimage.convolve1d(X, weights, mode="mirror"))


class PeakToPeak(LabelFreeStep):
    """Measure each trial's largest peak-to-peak amplitude over channels, for `RejectAmplitude`."""

    gives = "features"

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, 1)."""
        return np.asarray(np.ptp(X, axis=-1).max(axis=-1, keepdims=True))


@dataclass(kw_only=True, eq=False, repr=False)
class RejectAmplitude(Rejection):
    """Drop the training trials with a large peak-to-peak amplitude. Test trials are all kept.

    Amplitudes are measured on all the step's input channels, after the continuous signal has been
    filtered.

    Parameters
    ----------
    threshold : in microvolts; null for twice the training trials' median
    """

    takes = ("signals",)
    measuring_step = PeakToPeak
    phrase = "dropped training trials with a large peak-to-peak amplitude"

    threshold: Positive | None = None

    def keeps(self, auxiliary: pd.DataFrame) -> Array:
        """Return a mask (n_trials,) of trials to keep. ``auxiliary`` is `PeakToPeak`'s output."""
        peaks = auxiliary.to_numpy()[:, 0]
        is_kept = peaks <= (self.threshold or 2 * np.median(peaks))
        if is_kept.mean() < 0.5:
            warnings.warn(
                f"reject_amplitude drops most training trials at {self.threshold:g} µV. Raise its "
                "threshold, or check the unit of the recordings",
                stacklevel=1,
            )
        return np.asarray(is_kept)


@dataclass(kw_only=True, eq=False, repr=False)
class RejectMotion(Rejection):
    """Drop the training trials in which the head moved unusually. Test trials are all kept.

    The score is a weighted sum of |mean accelerometer - rest| and |mean gyroscope|.

    Parameters
    ----------
    threshold : the z-score, among the training trials, beyond which a trial is dropped
    rest : the accelerometer at rest, in g; null for the training trials' median
    accelerometer : the weight of the accelerometer term
    gyroscope : the weight of the gyroscope term
    """

    commutes_with_covariance = True  # it reads no EEG, so it may run before or after a covariance
    phrase = "dropped training trials with unusual head movement"

    threshold: Annotated[float, Field(ge=1)] = 2.5
    rest: Annotated[tuple[float, float, float], Field(description="[x, y, z]")] | None = None
    accelerometer: NonNegative = 1.0
    gyroscope: NonNegative = 1.0

    def layout_after(self, layout: Layout) -> Layout:
        if absent := [name for name in _ACCELEROMETER + _GYROSCOPE if name not in layout.auxiliary]:
            raise SettingError(f"needs the motion channels {listing(absent)}. Remove the step")
        return layout

    def keeps(self, auxiliary: pd.DataFrame) -> Array:
        """Return a mask (n_trials,) of trials to keep, from each trial's mean sensor readings."""
        acceleration = auxiliary[_ACCELEROMETER].to_numpy()
        rotation = auxiliary[_GYROSCOPE].to_numpy()
        tilt = acceleration - (np.median(acceleration, axis=0) if self.rest is None else self.rest)
        scores = self.accelerometer * np.linalg.norm(tilt, axis=1)
        scores += self.gyroscope * np.linalg.norm(rotation, axis=1)
        limit = self.threshold * scores.std() + 1e-12  # keeps all trials if the scores are equal
        return np.asarray(np.abs(scores - scores.mean()) <= limit)


class _Unmixing(TransformerMixin, Step):
    """FastICA, with no more components than the data's rank, ordered by explained variance.

    Attributes
    ----------
    unmixing_ : (n_components, n_channels)
    mixing_ : (n_channels, n_components)
    """

    citations = (MNE_CITATION,)

    n_components: int | None
    random_state: int

    def load_libraries(self) -> None:
        import_module("mne.preprocessing.ica")
        import_module("sklearn.decomposition")

    def fit(self, X: Array, y: Array | None = None) -> Self:
        """Fit on signals ``X`` (n_trials, n_channels, n_samples). Labels are ignored."""
        import mne

        stride = math.ceil(X.shape[0] * X.shape[2] / _MAX_ICA_SAMPLES)
        samples = np.hstack(list(centred(X)[..., ::stride]))  # (n_channels, n_kept_samples)
        _, directions = occupied_space(samples @ samples.T)  # the strongest comes last
        rank = directions.shape[1]
        n_components = min(rank, self.n_components or rank)
        if n_components == 1:  # MNE refuses this, so use the first principal component
            self.mixing_ = directions[:, -1:]
            self.unmixing_ = self.mixing_.T
            return self
        with mne.use_log_level("error"), warnings.catch_warnings():
            # Nearly Gaussian components never converge, but any rotation of them is equally good.
            warnings.filterwarnings("ignore", "FastICA did not converge")
            raw = mne.io.RawArray(samples, mne.create_info(len(samples), _DUMMY_SFREQ, "eeg"))
            ica = mne.preprocessing.ICA(n_components, rng=self.random_state, max_iter=200).fit(raw)
        self.mixing_ = ica.get_components()
        self.unmixing_ = ica.unmixing_matrix_ @ ica.pca_components_[:n_components]
        return self


@dataclass(kw_only=True, eq=False, repr=False)
class ICA(_Unmixing):
    """Remove independent components.

    Parameters
    ----------
    exclude : the indices of the components to remove, from 0; or auto, to remove those with a high
        kurtosis (bursts), but at most half of all components
    kurtosis : for auto, the excess kurtosis above which a component is an artifact
    n_components : the maximum number of components; null for all. The part of the signal that they
        do not span is left unchanged.

    Attributes
    ----------
    excluded_ : the numbers of the removed components
    """

    phrase = "removed artefacts by independent component analysis"

    exclude: Literal["auto"] | _ComponentNumbers = "auto"
    kurtosis: Positive = 5.0
    n_components: Count | None = None
    random_state: Given[int] = 0

    def layout_after(self, layout: Layout) -> Layout:
        n_channels = len(layout.channels)
        self._require_components(min(n_channels, self.n_components or n_channels))
        return layout

    def fit(self, X: Array, y: Array | None = None) -> Self:
        """Unmix signals (n_trials, n_channels, n_samples), and choose the components to remove."""
        super().fit(X)
        self._require_components(len(self.unmixing_))
        if isinstance(self.exclude, str):  # "auto"
            subsample = X[:: math.ceil(len(X) / _MAX_KURTOSIS_TRIALS)]
            burstiness = _burstiness(self.unmixing_ @ subsample)
            worse_half = np.argsort(-burstiness)[: len(burstiness) // 2].tolist()
            self.excluded_ = sorted(i for i in worse_half if burstiness[i] > self.kurtosis)
        else:
            self.excluded_ = sorted(set(self.exclude))
        return self

    def transform(self, X: Array) -> Array:
        """Subtract the excluded components from signals (n_trials, n_channels, n_samples)."""
        artifacts = self.unmixing_[self.excluded_] @ centred(X)
        return np.asarray(X - self.mixing_[:, self.excluded_] @ artifacts)

    def _require_components(self, count: int) -> None:
        if not isinstance(self.exclude, str) and max(self.exclude, default=0) >= count:
            cause = f"names component {max(self.exclude)}, but they run from 0 to {count - 1}"
            raise SettingError(cause, "exclude")


def _burstiness(sources: Array) -> Array:
    """Return each component's excess kurtosis, as the minimum of two estimates.

    One estimate pools the trials as recorded, and is inflated by a subject with high amplitudes.
    The other first scales each trial to equal spread, and is inflated by a rhythm that the task
    suppresses within a trial. Only real bursts raise both.
    """
    as_recorded = centred(sources)
    equalised = safe_divide(as_recorded, median_abs_deviation(sources, axis=-1, keepdims=True))
    return np.minimum(kurtosis(as_recorded, axis=(0, 2)), kurtosis(equalised, axis=(0, 2)))


@dataclass(kw_only=True, eq=False, repr=False)
class WaveletICA(_Unmixing):
    """Remove the large wavelet coefficients of each independent component, trial by trial.

    Parameters
    ----------
    wavelet : a discrete wavelet of PyWavelets
    n_components : the maximum number of components; null for all. The part of the signal that they
        do not span is left unchanged.
    """

    phrase = "removed artefacts by wavelet-enhanced independent component analysis"

    wavelet: str = "db4"
    n_components: Count | None = None
    sfreq: Given[float | None] = None
    random_state: Given[int] = 0

    def layout_after(self, layout: Layout) -> Layout:
        import pywt

        with under("wavelet"):
            known = dict.fromkeys(pywt.wavelist(kind="discrete"))
            match_key(self.wavelet, known, kind="wavelet")  # raises for an unknown name
        return layout

    def transform(self, X: Array) -> Array:
        """Subtract the components' bursts from signals (n_trials, n_channels, n_samples)."""
        sources = self.unmixing_ @ X
        clean = without_bursts(sources, self.given("sfreq"), self.wavelet.lower())
        return np.asarray(X - self.mixing_ @ (sources - clean))
