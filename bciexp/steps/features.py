"""Label-free features of each channel."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from bciexp.dsp import Array, spectra, waveform
from bciexp.dsp.arrays import RANK_TOLERANCE
from bciexp.errors import SettingError
from bciexp.paradigms.layout import Kind, Layout
from bciexp.paradigms.trials import Span
from bciexp.pipeline.step import Given, LabelFreeStep
from bciexp.settings import Band, Count, Positive


class LogVariance(LabelFreeStep):
    """The logarithm of each channel's variance."""

    takes: ClassVar[tuple[Kind, ...]] = ("signals", "covariances")
    gives = "features"

    def __init__(self, *, kind: Given[Kind] = "signals") -> None:
        self.kind = kind

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, ...) to (n_trials, n_channels)."""
        powers = X.var(axis=-1) if self.kind == "signals" else np.einsum("nii->ni", X)
        # A flat channel has no logarithm, and no floor suits every unit.
        floor = RANK_TOLERANCE * powers.max(axis=1, keepdims=True) + np.finfo(float).tiny
        return np.asarray(np.log(np.maximum(powers, floor)))


class Welch(LabelFreeStep):
    """Each channel's power spectral density, by Welch's method.

    Parameters
    ----------
    within : keep the bins in this band, edges included; null for the pipeline's band
    segment : the seconds of each Hann segment; they overlap by half
    """

    gives = "features"

    def __init__(
        self,
        *,
        within: Band | None = None,
        segment: Positive = 1.0,
        band: Given[Span | None] = None,
        sfreq: Given[float | None] = None,
    ) -> None:
        self.within = within
        self.segment = segment
        self.band = band
        self.sfreq = sfreq

    def layout_after(self, layout: Layout) -> Layout:
        self._plan(layout.n_samples)
        return super().layout_after(layout)

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, n_channels * n_bins)."""
        density = spectra.welch(X, self._given("sfreq"), *self._plan(X.shape[-1]))
        return np.asarray(density.reshape(len(X), -1))

    def _plan(self, n_samples: int) -> tuple[int, slice]:
        sfreq = self._given("sfreq")
        if not 2 <= (length := round(self.segment * sfreq)) <= n_samples:
            cause = f"must be from {2 / sfreq:g} s to the {n_samples / sfreq:g} s of a trial"
            raise SettingError(cause, "segment")
        bins = spectra.bins_within(self.within or self.band, length, sfreq)
        if bins.start == bins.stop:
            raise SettingError("gives no bin in the band. Make it longer", "segment")
        return length, bins


class SlowWave(LabelFreeStep):
    """Each channel's means over consecutive spans of time. Unlike power, they keep a wave's sign.

    Parameters
    ----------
    span : the seconds of each mean, as nearly as the trial can be divided
    relative : subtract the first mean from the others, which takes out an unfiltered offset; null
        does so if the pipeline has no band
    """

    gives = "features"

    def __init__(
        self,
        *,
        span: Positive = 0.125,
        relative: bool | None = None,
        band: Given[Span | None] = None,
        sfreq: Given[float | None] = None,
    ) -> None:
        self.span = span
        self.relative = relative
        self.band = band
        self.sfreq = sfreq

    def layout_after(self, layout: Layout) -> Layout:
        if self._n_bins(layout.n_samples) < 2:
            cause = f"must be at most half the {layout.n_samples / layout.sfreq:g} s of a trial"
            raise SettingError(cause, "span")
        return super().layout_after(layout)

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, n_channels * n_means)."""
        is_relative = self.band is None if self.relative is None else self.relative
        means = waveform.slow_wave if is_relative else waveform.bin_means
        return means(X, self._n_bins(X.shape[-1])).reshape(len(X), -1)

    def _n_bins(self, n_samples: int) -> int:
        return int(min(round(n_samples / (self.span * self._given("sfreq"))), n_samples))


class DCTEnergy(LabelFreeStep):
    """Each channel's greatest and mean energy among the coefficients of its DCT."""

    gives = "features"

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, n_channels * 2)."""
        return spectra.dct_energies(X).reshape(len(X), -1)


class EntropyFeatures(LabelFreeStep):
    """Each channel's permutation entropy, form factor and crest factor.

    Parameters
    ----------
    order : the samples in an ordering
    delay : the step between them, in samples
    """

    gives = "features"

    def __init__(self, *, order: Annotated[int, Field(ge=2, le=6)] = 3, delay: Count = 1) -> None:
        self.order = order
        self.delay = delay

    def layout_after(self, layout: Layout) -> Layout:
        if (self.order - 1) * self.delay >= layout.n_samples:
            raise SettingError(f"is too long for trials of {layout.n_samples} samples", "delay")
        return super().layout_after(layout)

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, n_channels * 3)."""
        entropy = waveform.permutation_entropy(X, self.order, self.delay)
        return np.stack([entropy, *waveform.form_and_crest(X)], axis=-1).reshape(len(X), -1)
