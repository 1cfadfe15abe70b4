"""Features of the response to flickering stimuli (SSVEP). None of them needs labels.

Each measures a trial's response at the frequency of every class that flickers, and at its
harmonics.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Annotated, Literal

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
from bciexp.steps.covariance import BELOW_NYQUIST, MAX_FILTER_EDGE, check_bank
from bciexp.steps.temporal import Bands, Flickers, require_below_nyquist

Harmonics = Annotated[int, Field(ge=1, le=20)]

# For FBCCA's default bands:
_MAX_BANDS = 5
_MAX_MARGIN_HZ = 2  # how far a band starts below its harmonic
_MAX_EDGE_HZ = 90

_RATIO_OFFSET = 1e-3  # added to every ratio, to avoid log(0) for a flat trial
_NOISE_SHRINKAGE = 0.01  # of one trial's noise covariance
_POOLED_NOISE_SHRINKAGE = 1e-6  # of the sum over a person's trials, which needs far less


def require_frequencies(layout: Layout) -> None:
    """Raise `SettingError` unless the classes have frequencies."""
    if not layout.frequencies:
        raise SettingError("needs the classes' frequencies. Use the paradigm ssvep")


def require_flickers(layout: Layout) -> None:
    """Raise `SettingError` unless the classes have frequencies, all below the Nyquist frequency."""
    require_frequencies(layout)
    require_below_nyquist(max(hz for _, hz in layout.frequencies), layout, "frequencies")


@dataclass(kw_only=True, eq=False, repr=False)
class _FlickerFeatures(LabelFreeStep):
    """A step that measures each trial's response at the classes' frequencies."""

    gives = "features"

    frequencies: Given[Flickers | None] = None
    sfreq: Given[float | None] = None

    def layout_after(self, layout: Layout) -> Layout:
        require_flickers(layout)
        return super().layout_after(layout)

    def hertz(self) -> list[float]:
        """Return the frequency of each class that flickers."""
        return [hz for _, hz in self.given("frequencies") if hz]


@dataclass(kw_only=True, eq=False, repr=False)
class CCA(_FlickerFeatures):
    """For each class's frequency, the largest canonical correlation with its sines and cosines.

    Parameters
    ----------
    harmonics : the number of harmonics; any at or above the Nyquist frequency are left out
    """

    phrase = "took canonical correlations with {harmonics} harmonics of each frequency"
    citations = ("CCA: Lin, Zhang, Wu and Gao, IEEE TBME 53(12), 2006",)

    harmonics: Harmonics = 3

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
    harmonics : the number of harmonics; any at or above the Nyquist frequency are left out
    bands : the bands in Hz; null makes up to 5, where band n starts just below n times the lowest
        frequency, and all end at the upper edge of the pipeline's band
    features : with weighted, the squared correlations are summed over the bands; with extended,
        every correlation and its square is a feature
    """

    phrase = "took canonical correlations with {harmonics} harmonics in a bank of bands"
    citations = ("FBCCA: Chen, Wang, Gao, Jung and Gao, J. Neural Eng. 12(4), 2015",)

    bands: Bands | None = None
    features: Literal["weighted", "extended"] = "weighted"
    band: Given[Span | None] = None
    causal: Given[bool] = False

    def layout_after(self, layout: Layout) -> Layout:
        output_layout = super().layout_after(layout)
        if not self.edges():
            raise SettingError("the pipeline's band ends below the lowest frequency. Widen it")
        check_bank(self.edges(), layout)
        return output_layout

    def edges(self) -> Sequence[Span]:
        """Return the bands in Hz: those given, or one from each harmonic of the lowest flicker."""
        if self.bands:
            return self.bands
        lowest = min(self.hertz())
        margin = min(_MAX_MARGIN_HZ, lowest / 4)  # keeps the first band well above 0 Hz
        if self.band:
            high = self.band[1]
        else:
            high = min(_MAX_EDGE_HZ, MAX_FILTER_EDGE * self.given("sfreq"))
        harmonics = (n * lowest for n in range(1, _MAX_BANDS + 1))
        return [(hz - margin, high) for hz in harmonics if hz < high]

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, n_features)."""
        sines = self._sines(X.shape[-1])
        sfreq = self.given("sfreq")
        filtered = (butterworth(X, sfreq, *band, causal=self.causal) for band in self.edges())
        correlations = [canonical_correlations(signals, sines) for signals in filtered]
        return combine_bands(np.stack(correlations, axis=1), self.features == "extended")


class _HarmonicRatios(_FlickerFeatures):
    """A step that compares the power at each harmonic (signal) with that beside it (noise)."""

    harmonics: int
    width: float
    band: Span | None

    def _harmonics_in_band(self) -> list[list[float]]:
        """List each flicker's harmonics in Hz, up to the band's upper edge, but at least one."""
        top = min(self.band[1] if self.band else np.inf, BELOW_NYQUIST * self.given("sfreq"))
        multiples = range(1, self.harmonics + 1)
        return [[n * hz for n in multiples if n == 1 or n * hz <= top] for hz in self.hertz()]

    def _signal_and_noise(self, X: Array) -> tuple[Array, Array]:
        hertz = list(chain.from_iterable(self._harmonics_in_band()))
        return harmonic_spectra(X, self.given("sfreq"), hertz, self.width)

    def _membership(self) -> Array:
        """Return a one-hot matrix (n_harmonics, n_frequencies) of each harmonic's fundamental."""
        counts = [len(harmonics) for harmonics in self._harmonics_in_band()]
        return np.eye(len(counts)).repeat(counts, axis=0)

    def _sums_by_frequency(self, ratios: Array) -> Array:
        """Sum the log ratios (n_trials, n_harmonics) over each frequency's harmonics."""
        logs = np.log(_RATIO_OFFSET + ratios)
        # Subtract the trial's median, or frequencies with more harmonics would win on pure noise.
        return np.asarray((logs - np.median(logs, axis=1, keepdims=True)) @ self._membership())


@dataclass(kw_only=True, eq=False, repr=False)
class HarmonicSNR(_HarmonicRatios):
    """The log signal-to-noise ratio at each harmonic, through the best spatial filter.

    Parameters
    ----------
    harmonics : the number of harmonics of each frequency; any above the band are left out
    width : the noise is measured within this many Hz on each side of a harmonic
    features : with each, every harmonic is a feature; with summed, every frequency is one
    """

    phrase = "took the signal-to-noise ratios of {harmonics} harmonics of each frequency"

    harmonics: Harmonics = 3
    width: Positive = 4.0
    features: Literal["each", "summed"] = "each"
    band: Given[Span | None] = None

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, n_features)."""
        signal, noise = self._signal_and_noise(X)
        ratios = best_ratios(signal, noise, _NOISE_SHRINKAGE)
        if self.features == "summed":
            return self._sums_by_frequency(ratios)
        return np.log(_RATIO_OFFSET + ratios)


@dataclass(kw_only=True, eq=False, repr=False)
class SubjectSNR(AdaptingStep, _HarmonicRatios):
    """The ratios of harmonic_snr, through spatial filters that suit all of a person's trials.

    The filters enhance each trial's strongest frequency, so they need no labels. The step uses the
    test subject's unlabelled trials, and the results say so.

    Parameters
    ----------
    n_filters : the number of spatial filters
    harmonics : the number of harmonics of each frequency; any above the band are left out
    width : the noise is measured within this many Hz on each side of a harmonic
    by : whether each subject or each session gets its own filters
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
    band: Given[Span | None] = None

    def reference(self, X: Array) -> Reference:
        """Sum the ``signal`` and ``noise`` covariances at each trial's strongest frequency.

        The sums summarise one person's trials (n_trials, n_channels, n_samples) for `apply`.
        """
        signal, noise = self._signal_and_noise(X)
        ratios = best_ratios(signal, noise, _NOISE_SHRINKAGE)
        strongest = self._sums_by_frequency(ratios).argmax(axis=1)
        is_strongest = self._membership().T[strongest]  # (n_trials, n_harmonics)
        # Dividing by the noise power weighs all trials and harmonics equally.
        weights = safe_divide(is_strongest, trace(noise)[..., 0, 0])
        return {
            "signal": np.tensordot(weights, signal @ signal.mT, 2),
            "noise": np.tensordot(weights, noise, 2),
        }

    def apply(self, X: Array, reference: Reference) -> Array:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, n_harmonics * n_filters)."""
        # The filters that maximise signal over noise are the top eigenvectors of the signal
        # covariance, once the noise is whitened.
        whitener = inverse_sqrt(shrink_to_identity(reference["noise"], _POOLED_NOISE_SHRINKAGE))
        _, directions = np.linalg.eigh(whitener @ reference["signal"] @ whitener)
        best_first = (whitener @ directions).T[::-1]
        signal, noise = self._signal_and_noise(best_first[: self.n_filters] @ X)
        noise_powers = np.einsum("...ii->...i", noise)  # the diagonal: one for each filter
        ratios = safe_divide((signal**2).sum(axis=-1), noise_powers)
        return np.asarray(np.log(_RATIO_OFFSET + ratios).reshape(len(X), -1))

    def update(self, reference: Reference, X: Array) -> Reference:
        """Add new trials (n_trials, n_channels, n_samples) to the reference's sums."""
        return {name: reference[name] + new_sum for name, new_sum in self.reference(X).items()}
