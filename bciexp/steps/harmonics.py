"""Features of flicker that need no training, and so carry over from person to person."""

from typing import Literal

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.arrays import safe_divide
from bciexp.dsp.covariance import trace
from bciexp.dsp.harmonics import best_ratios, harmonic_spectra, shrunk
from bciexp.dsp.symmetric import inverse_sqrt
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Span
from bciexp.pipeline.step import AdaptingStep, Given, LabelFreeStep, Reference
from bciexp.settings import Count, Positive
from bciexp.steps.ssvep import Flickers, Harmonics, require_flickers

_FLOOR = 1e-3  # of a ratio, so that a flat trial has a logarithm
_SHRINKAGE = 0.01


class HarmonicSNR(LabelFreeStep):
    """The log of each harmonic's power over its neighbours', through the best spatial filter.

    Parameters
    ----------
    harmonics : how many multiples of each class's frequency; those above the band are left out
    width : how far the neighbours reach to each side, in Hz
    features : each gives every harmonic; summed gives one feature for each frequency
    """

    gives = "features"

    def __init__(
        self,
        *,
        harmonics: Harmonics = 3,
        width: Positive = 4.0,
        features: Literal["each", "summed"] = "each",
        frequencies: Given[Flickers | None] = None,
        band: Given[Span | None] = None,
        sfreq: Given[float | None] = None,
    ) -> None:
        self.harmonics = harmonics
        self.width = width
        self.features = features
        self.frequencies = frequencies
        self.band = band
        self.sfreq = sfreq

    def layout_after(self, layout: Layout) -> Layout:
        require_flickers(layout)
        return super().layout_after(layout)

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, n_features)."""
        ratios = best_ratios(*self._spectra(X), _SHRINKAGE)
        return np.log(_FLOOR + ratios) if self.features == "each" else self._summed(ratios)

    def _harmonics(self) -> list[tuple[int, float]]:
        """Each with the number of its frequency."""
        top = min(self.band[1] if self.band else np.inf, 0.499 * self._given("sfreq"))
        flickers = enumerate(hz for _, hz in self._given("frequencies") if hz)
        orders = range(1, self.harmonics + 1)
        return [(own, n * hz) for own, hz in flickers for n in orders if n == 1 or n * hz <= top]

    def _spectra(self, X: Array) -> tuple[Array, Array]:
        hertz = [hz for _, hz in self._harmonics()]
        return harmonic_spectra(X, self._given("sfreq"), hertz, self.width)

    def _members(self) -> Array:
        """(n_harmonics, n_frequencies), 1 where a harmonic is of a frequency."""
        owners = [own for own, _ in self._harmonics()]
        return np.eye(owners[-1] + 1)[owners]

    def _summed(self, ratios: Array) -> Array:
        """Less the trial's usual ratio, or a frequency with more harmonics would win in noise."""
        logs = np.log(_FLOOR + ratios)
        members = self._members()
        return np.asarray((logs - np.median(logs, axis=1, keepdims=True)) @ members)


class SubjectSNR(AdaptingStep):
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
    gives = "features"
    _takes_one_trial = True

    def __init__(
        self,
        *,
        n_filters: Count = 2,
        harmonics: Harmonics = 3,
        width: Positive = 4.0,
        by: Literal["subject", "session"] = "session",
        frequencies: Given[Flickers | None] = None,
        band: Given[Span | None] = None,
        sfreq: Given[float | None] = None,
    ) -> None:
        self.n_filters = n_filters
        self.harmonics = harmonics
        self.width = width
        self.by = by
        self.frequencies = frequencies
        self.band = band
        self.sfreq = sfreq

    def layout_after(self, layout: Layout) -> Layout:
        return self._ratios().layout_after(layout)

    def reference(self, X: Array) -> Reference:
        """Of trials (n_trials, n_channels, n_samples): the summed ``signal`` and ``noise``."""
        step = self._ratios()
        signal, noise = step._spectra(X)
        strongest = step._summed(best_ratios(signal, noise, _SHRINKAGE)).argmax(axis=1)
        # Each trial and harmonic counts alike, however loud it is.
        shares = safe_divide(step._members().T[strongest], trace(noise)[..., 0, 0])
        return {
            "signal": np.tensordot(shares, signal @ signal.mT, 2),
            "noise": np.tensordot(shares, noise, 2),
        }

    def apply(self, X: Array, reference: Reference) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, n_harmonics * n_filters)."""
        whitener = inverse_sqrt(shrunk(reference["noise"], 1e-6))
        directions = np.linalg.eigh(whitener @ reference["signal"] @ whitener)[1]
        filters = (whitener @ directions).T[::-1][: self.n_filters]
        signal, noise = self._ratios()._spectra(filters @ X)
        ratios = safe_divide((signal**2).sum(axis=-1), np.einsum("...ii->...i", noise))
        return np.asarray(np.log(_FLOOR + ratios).reshape(len(X), -1))

    def update(self, reference: Reference, X: Array) -> Reference:
        """With further trials (n_trials, n_channels, n_samples)."""
        return {name: reference[name] + more for name, more in self.reference(X).items()}

    def _ratios(self) -> HarmonicSNR:
        names = "harmonics", "width", "frequencies", "band", "sfreq"
        return HarmonicSNR(**{name: getattr(self, name) for name in names})
