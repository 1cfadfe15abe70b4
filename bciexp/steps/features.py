"""Steps that compute per-channel features without labels, and the step that scales features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field
from scipy import fft
from sklearn.base import TransformerMixin
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from bciexp.dsp import Array
from bciexp.dsp.arrays import RANK_TOLERANCE, safe_divide
from bciexp.dsp.time_series import bin_means, bins_within, permutation_entropy, slow_wave, welch
from bciexp.errors import SettingError
from bciexp.paradigms.layout import DataKind, Layout, Span
from bciexp.pipeline.step import Given, LabelFreeStep, Step
from bciexp.settings import Band, Count, Positive


@dataclass(kw_only=True, eq=False, repr=False)
class LogVariance(LabelFreeStep):
    """The logarithm of each channel's variance."""

    takes = ("signals", "covariances")
    gives = "features"
    phrase = "took each channel's log-variance"

    kind: Given[DataKind] = "signals"

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, ...) into (n_trials, n_channels)."""
        variances = X.var(axis=-1) if self.kind == "signals" else np.einsum("nii->ni", X)
        # The floor avoids log(0) for a flat channel. It is relative, so that it suits any unit.
        floor = RANK_TOLERANCE * variances.max(axis=1, keepdims=True) + np.finfo(float).tiny
        return np.asarray(np.log(np.maximum(variances, floor)))


@dataclass(kw_only=True, eq=False, repr=False)
class Welch(LabelFreeStep):
    """Each channel's power spectral density, by Welch's method.

    Parameters
    ----------
    within : keep the frequency bins in this band, edges included; null for the pipeline's band
    segment : the length in seconds of the Hann-windowed segments, which overlap by half
    """

    gives = "features"
    phrase = "estimated power spectra by Welch's method"

    within: Band | None = None
    segment: Positive = 1.0
    band: Given[Span | None] = None
    sfreq: Given[float | None] = None

    def layout_after(self, layout: Layout) -> Layout:
        self._length_and_bins(layout.n_samples)  # raises if the settings do not fit the trials
        return super().layout_after(layout)

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, n_channels * n_bins)."""
        length, bins = self._length_and_bins(X.shape[-1])
        return np.asarray(welch(X, self.given("sfreq"), length, bins).reshape(len(X), -1))

    @classmethod
    def band_kept(cls, settings: Mapping[str, Any]) -> Sequence[float] | None:
        return settings["within"]

    def _length_and_bins(self, n_samples: int) -> tuple[int, slice]:
        """Return the segment length in samples and the bins to keep, or raise `SettingError`."""
        sfreq = self.given("sfreq")
        length = round(self.segment * sfreq)
        if not 2 <= length <= n_samples:
            cause = f"must be from {2 / sfreq:g} s to the {n_samples / sfreq:g} s of a trial"
            raise SettingError(cause, "segment")
        bins = bins_within(self.within or self.band, length, sfreq)
        if bins.start == bins.stop:
            raise SettingError("gives no bin in the band. Make it longer", "segment")
        return length, bins


@dataclass(kw_only=True, eq=False, repr=False)
class SlowWave(LabelFreeStep):
    """Each channel's means over consecutive spans of time. Unlike power, they keep a wave's sign.

    Parameters
    ----------
    span : the duration of each span in seconds, adjusted so that whole spans fill the trial
    relative : subtract the first mean from the others, which removes any DC offset; null does so
        only if the pipeline has no band-pass
    """

    gives = "features"
    phrase = "took each channel's means over spans of {span} s"

    span: Positive = 0.125
    relative: bool | None = None
    band: Given[Span | None] = None
    sfreq: Given[float | None] = None

    def layout_after(self, layout: Layout) -> Layout:
        if self._n_spans(layout.n_samples) < 2:
            cause = f"must be at most half the {layout.n_samples / layout.sfreq:g} s of a trial"
            raise SettingError(cause, "span")
        return super().layout_after(layout)

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, n_channels * n_means)."""
        is_unfiltered = self.band is None
        is_relative = is_unfiltered if self.relative is None else self.relative
        n_spans = self._n_spans(X.shape[-1])
        means = slow_wave(X, n_spans) if is_relative else bin_means(X, n_spans)
        return means.reshape(len(X), -1)

    def _n_spans(self, n_samples: int) -> int:
        samples_per_span = self.span * self.given("sfreq")
        return int(min(round(n_samples / samples_per_span), n_samples))  # a sample or more each


class DCTEnergy(LabelFreeStep):
    """Each channel's maximum and mean squared coefficient of the discrete cosine transform."""

    gives = "features"
    phrase = "took the energies of the discrete cosine transform"

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, n_channels * 2)."""
        energies = fft.dct(X, norm="ortho") ** 2
        return np.stack([energies.max(axis=-1), energies.mean(axis=-1)], -1).reshape(len(X), -1)


@dataclass(kw_only=True, eq=False, repr=False)
class EntropyFeatures(LabelFreeStep):
    """Each channel's permutation entropy, form factor and crest factor.

    Parameters
    ----------
    order : the number of samples in each ordinal pattern of the permutation entropy
    delay : the lag between those samples, in samples
    """

    gives = "features"
    phrase = "took the permutation entropy and the form and crest factors"

    order: Annotated[int, Field(ge=2, le=6)] = 3
    delay: Count = 1

    def layout_after(self, layout: Layout) -> Layout:
        if (self.order - 1) * self.delay >= layout.n_samples:
            raise SettingError(f"is too long for trials of {layout.n_samples} samples", "delay")
        return super().layout_after(layout)

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, n_channels * 3)."""
        entropy = permutation_entropy(X, self.order, self.delay)
        rectified = np.abs(X)
        rms = np.sqrt((rectified**2).mean(axis=-1))
        form = safe_divide(rms, rectified.mean(axis=-1))
        crest = safe_divide(rectified.max(axis=-1), rms)
        return np.stack([entropy, form, crest], axis=-1).reshape(len(X), -1)


@dataclass(kw_only=True, eq=False, repr=False)
class Scaler(TransformerMixin, Step):
    """Scale each feature, using the statistics of the training fold.

    Parameters
    ----------
    method : standard gives mean 0 and variance 1, and minmax gives a range of 0 to 1
    """

    takes = ("features",)
    phrase = "scaled the features"

    method: Literal["standard", "minmax"] = "standard"

    def fit(self, X: Array, y: Array | None = None) -> Self:
        """Fit on features ``X`` (n_trials, n_features). Labels are ignored."""
        scaler = StandardScaler() if self.method == "standard" else MinMaxScaler()
        self.scaler_ = scaler.fit(X)
        return self

    def transform(self, X: Array) -> Array:
        """Scale features (n_trials, n_features) as the training trials were scaled."""
        return self.scaler_.transform(X)
