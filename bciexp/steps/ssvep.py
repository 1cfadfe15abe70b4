"""Features of the response to flickering stimuli (SSVEP). None of them needs labels.

Each measures how strongly a trial holds every class's frequency and its harmonics. The frequencies
come from the paradigm, never from event codes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from bciexp.dsp import Array
from bciexp.dsp.arrays import safe_divide
from bciexp.dsp.covariance import inverse_sqrt, shrink_to_identity, trace
from bciexp.dsp.filters import butterworth
from bciexp.dsp.ssvep import (
    best_ratios,
    canonical_correlations,
    combine_bands,
    flicker_bases,
    harmonic_spectra,
)
from bciexp.errors import SettingError
from bciexp.paradigms.layout import Layout, Span
from bciexp.pipeline.step import AdaptingStep, Given, LabelFreeStep, Reference
from bciexp.settings import Count, Positive
from bciexp.steps.covariance import check_bank
from bciexp.steps.temporal import Bands, Flickers, require_below_nyquist

Harmonics = Annotated[int, Field(ge=1, le=20)]

_MOST_BANDS = 5
_LEAST_RATIO = 1e-3  # added to every ratio, so that a flat trial has a logarithm
_NOISE_SHRINKAGE = 0.01


def require_frequencies(layout: Layout) -> None:
    """Raise `SettingError` unless the classes have frequencies."""
    if not layout.frequencies:
        raise SettingError("needs the classes' frequencies. Use the paradigm ssvep")


def require_flickers(layout: Layout) -> None:
    """Raise `SettingError` unless the classes have frequencies that the signals' rate can hold."""
    require_frequencies(layout)
    require_below_nyquist(max(hz for _, hz in layout.frequencies), layout, "frequencies")


@dataclass(kw_only=True, eq=False, repr=False)
class CCA(LabelFreeStep):
    """For each class's frequency, the largest canonical correlation with its sines and cosines.

    Parameters
    ----------
    harmonics : how many multiples of the frequency; those from half the rate up are left out
    """

    gives = "features"
    phrase = "took canonical correlations with {harmonics} harmonics of each frequency"
    citations = ("CCA: Lin, Zhang, Wu and Gao, IEEE TBME 53(12), 2006",)

    harmonics: Harmonics = 3
    frequencies: Given[Flickers | None] = None
    sfreq: Given[float | None] = None

    def layout_after(self, layout: Layout) -> Layout:
        require_flickers(layout)
        return super().layout_after(layout)

    def hertz(self) -> list[float]:
        """Return the frequency of each class that flickers."""
        return [hz for _, hz in self.given("frequencies") if hz]

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, n_frequencies)."""
        return canonical_correlations(X, self._sines(X.shape[-1]))

    def _sines(self, n_samples: int) -> Array:
        return flicker_bases(self.hertz(), self.harmonics, n_samples, self.given("sfreq"))


@dataclass(kw_only=True, eq=False, repr=False)
class FBCCA(CCA):
    """CCA in each band of a filter bank.

    Parameters
    ----------
    harmonics : how many multiples of the frequency; those from half the rate up are left out
    bands : null for up to 5, where band n starts just below n times the lowest frequency and all
        end at the pipeline's upper edge
    features : weighted sums the squared correlations over the bands; extended gives every
        correlation and its square
    """

    phrase = "took canonical correlations with {harmonics} harmonics in a bank of bands"
    citations = ("FBCCA: Chen, Wang, Gao, Jung and Gao, J. Neural Eng. 12(4), 2015",)

    bands: Bands | None = None
    features: Literal["weighted", "extended"] = "weighted"
    band: Given[Span | None] = None
    causal: Given[bool] = False

    def layout_after(self, layout: Layout) -> Layout:
        after = super().layout_after(layout)
        if not self.edges():
            raise SettingError("the pipeline's band ends below the lowest frequency. Widen it")
        check_bank(self.edges(), layout)
        return after

    def edges(self) -> Sequence[Span]:
        """Return the bands in Hz: those given, or one from each harmonic of the lowest flicker."""
        if self.bands:
            return self.bands
        lowest = min(self.hertz())
        margin = min(2, lowest / 4)
        high = self.band[1] if self.band else min(90, 0.45 * self.given("sfreq"))
        harmonics = (n * lowest for n in range(1, _MOST_BANDS + 1))
        return [(hz - margin, high) for hz in harmonics if hz < high]

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, n_features)."""
        sines = self._sines(X.shape[-1])
        sfreq = self.given("sfreq")
        filtered = (butterworth(X, sfreq, *band, causal=self.causal) for band in self.edges())
        correlations = [canonical_correlations(signals, sines) for signals in filtered]
        return combine_bands(np.stack(correlations, axis=1), self.features == "extended")


class _Harmonic(NamedTuple):
    """A multiple of the frequency with this number, which counts the flickering classes from 0."""

    flicker: int
    hz: float


class _HarmonicRatios(LabelFreeStep):
    """A step that compares the power at each harmonic (signal) with that beside it (noise)."""

    gives = "features"

    harmonics: int
    width: float
    band: Span | None

    def layout_after(self, layout: Layout) -> Layout:
        require_flickers(layout)
        return super().layout_after(layout)

    def _harmonics_in_band(self) -> list[_Harmonic]:
        """List the harmonics. A flicker's own frequency is among them even above the band."""
        top = min(self.band[1] if self.band else np.inf, 0.499 * self.given("sfreq"))
        flickers = [hz for _, hz in self.given("frequencies") if hz]
        return [
            _Harmonic(number, multiple * hz)
            for number, hz in enumerate(flickers)
            for multiple in range(1, self.harmonics + 1)
            if multiple == 1 or multiple * hz <= top
        ]

    def _signal_and_noise(self, X: Array) -> tuple[Array, Array]:
        hertz = [harmonic.hz for harmonic in self._harmonics_in_band()]
        return harmonic_spectra(X, self.given("sfreq"), hertz, self.width)

    def _membership(self) -> Array:
        """Return a matrix (n_harmonics, n_frequencies) of 1 where a harmonic is a frequency's."""
        flickers = [harmonic.flicker for harmonic in self._harmonics_in_band()]
        return np.eye(flickers[-1] + 1)[flickers]

    def _sums_by_frequency(self, ratios: Array) -> Array:
        logs = np.log(_LEAST_RATIO + ratios)
        # Without the trial's median taken off, a frequency with more harmonics would win in noise.
        return np.asarray((logs - np.median(logs, axis=1, keepdims=True)) @ self._membership())


@dataclass(kw_only=True, eq=False, repr=False)
class HarmonicSNR(_HarmonicRatios):
    """The log of each harmonic's power over its neighbours', through the best spatial filter.

    Parameters
    ----------
    harmonics : how many multiples of each class's frequency; those above the band are left out
    width : how far the neighbours reach to each side, in Hz
    features : each gives every harmonic; summed gives one feature for each frequency
    """

    phrase = "took the signal-to-noise ratios of {harmonics} harmonics of each frequency"

    harmonics: Harmonics = 3
    width: Positive = 4.0
    features: Literal["each", "summed"] = "each"
    frequencies: Given[Flickers | None] = None
    band: Given[Span | None] = None
    sfreq: Given[float | None] = None

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, n_features)."""
        signal, noise = self._signal_and_noise(X)
        ratios = best_ratios(signal, noise, _NOISE_SHRINKAGE)
        if self.features == "summed":
            return self._sums_by_frequency(ratios)
        return np.log(_LEAST_RATIO + ratios)


@dataclass(kw_only=True, eq=False, repr=False)
class SubjectSNR(AdaptingStep, _HarmonicRatios):
    """The ratios of harmonic_snr, through spatial filters that suit all of a person's trials.

    The filters raise the frequency that is strongest in each trial, so they need no label. It uses
    the test subject's unlabelled trials, and results say so.

    Parameters
    ----------
    n_filters : how many
    harmonics : how many multiples of each class's frequency; those above the band are left out
    width : how far the neighbours reach to each side, in Hz
    by : whose trials make one set of filters
    """

    takes_one_trial = True
    phrase = (
        "took the harmonics' signal-to-noise ratios through {n_filters} spatial filters of each "
        "{by}, learnt without labels"
    )

    n_filters: Count = 2
    harmonics: Harmonics = 3
    width: Positive = 4.0
    by: Literal["subject", "session"] = "session"
    frequencies: Given[Flickers | None] = None
    band: Given[Span | None] = None
    sfreq: Given[float | None] = None

    def reference(self, X: Array) -> Reference:
        """Sum the ``signal`` and ``noise`` covariances at each trial's strongest frequency.

        The trials are (n_trials, n_channels, n_samples).
        """
        signal, noise = self._signal_and_noise(X)
        ratios = best_ratios(signal, noise, _NOISE_SHRINKAGE)
        strongest = self._sums_by_frequency(ratios).argmax(axis=1)
        # Each trial and harmonic counts alike, however loud it is.
        weights = safe_divide(self._membership().T[strongest], trace(noise)[..., 0, 0])
        return {
            "signal": np.tensordot(weights, signal @ signal.mT, 2),
            "noise": np.tensordot(weights, noise, 2),
        }

    def apply(self, X: Array, reference: Reference) -> Array:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, n_harmonics * n_filters)."""
        whitener = inverse_sqrt(shrink_to_identity(reference["noise"], 1e-6))
        _, directions = np.linalg.eigh(whitener @ reference["signal"] @ whitener)
        best_first = (whitener @ directions).T[::-1]
        signal, noise = self._signal_and_noise(best_first[: self.n_filters] @ X)
        ratios = safe_divide((signal**2).sum(axis=-1), np.einsum("...ii->...i", noise))
        return np.asarray(np.log(_LEAST_RATIO + ratios).reshape(len(X), -1))

    def update(self, reference: Reference, X: Array) -> Reference:
        """Return the reference with further trials (n_trials, n_channels, n_samples)."""
        return {name: reference[name] + more for name, more in self.reference(X).items()}
