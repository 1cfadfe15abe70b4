"""Steps that turn signals into spatial covariances, either broadband or per frequency band.

The bands are filtered from the epoched trials, after the pipeline's own band-pass.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from bciexp.dsp import Array
from bciexp.dsp.arrays import apply_in_batches
from bciexp.dsp.covariance import apply_estimator, sample_covariance
from bciexp.dsp.filters import butterworth
from bciexp.dsp.time_series import band_covariances
from bciexp.errors import SettingError
from bciexp.paradigms.layout import DataKind, Layout, Span
from bciexp.pipeline.step import Given, LabelFreeStep, Step
from bciexp.steps.temporal import Bands, Frequencies, require_below_nyquist

Estimator = Literal["oas", "plain", "trace"]

_OAS_CITATION = "OAS: Chen, Wiesel, Eldar and Hero, IEEE Trans. Signal Process. 58(10), 2010"
_MIN_FILTERED_SAMPLES = 28  # SciPy needs more than the 27 that it pads with, at order 4
_MIN_BANDWIDTH_HZ = 2.0
_MIN_SPAN_S = 0.25
# Upper band edges, as fractions of the sampling rate:
MAX_FILTER_EDGE = 0.45  # leaves a Butterworth filter room to roll off
BELOW_NYQUIST = 0.499


class EstimatesCovariances(Step):
    """A step with an ``estimator`` setting."""

    phrase_words: ClassVar[Mapping[str, str]] = {
        "oas": "OAS-shrunk",
        "trace": "trace-normalised",
        "plain": "sample",
    }

    @classmethod
    def citations_for(cls, settings: Mapping[str, Any]) -> Sequence[str]:
        is_shrunk = settings.get("estimator") == "oas"
        return [*cls.citations, _OAS_CITATION] if is_shrunk else cls.citations


@dataclass(kw_only=True, eq=False, repr=False)
class Covariance(EstimatesCovariances, LabelFreeStep):
    """Each trial's spatial covariance. Input that is covariances is only shrunk or scaled.

    Parameters
    ----------
    estimator : oas applies OAS shrinkage as in scikit-learn, trace scales to a trace of 1, and
        plain is the sample covariance
    """

    takes: ClassVar[tuple[DataKind, ...]] = ("signals", "covariances")
    gives = "covariances"
    phrase = "estimated each trial's {estimator} covariance"

    estimator: Estimator = "oas"
    kind: Given[DataKind] = "signals"
    n_samples: Given[int | None] = None

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, ...) into (n_trials, n_channels, n_channels)."""
        if self.kind == "signals":
            plain = apply_in_batches(sample_covariance, X)
            return apply_estimator(plain, self.estimator, X.shape[-1])
        # Only OAS needs the number of samples, which cannot be read from a covariance.
        n_samples = self.given("n_samples") if self.estimator == "oas" else 0
        return apply_estimator(X, self.estimator, n_samples)


@dataclass(kw_only=True, eq=False, repr=False)
class FilterBank(EstimatesCovariances, LabelFreeStep):
    """Each trial's spatial covariance in each of several bands.

    Parameters
    ----------
    bands : Butterworth bands of order 4; null divides the pipeline's band (4-40 Hz if it has none)
        into adjacent bands
    width : the width of each band in Hz, if bands is null
    estimator : as for the covariance step
    """

    gives = "band covariances"
    phrase = "estimated {estimator} covariances in a bank of bands"
    default_band: ClassVar[Span] = (4.0, 40.0)

    bands: Bands | None = None
    width: Annotated[float, Field(ge=0.5)] = 4.0
    estimator: Estimator = "trace"
    band: Given[Span | None] = None
    sfreq: Given[float | None] = None
    causal: Given[bool] = False

    def layout_after(self, layout: Layout) -> Layout:
        check_bank(self.edges(), layout)
        return super().layout_after(layout)

    def edges(self) -> Sequence[Span]:
        """Return the bands in Hz. A remainder of under half the width joins the last band."""
        if self.bands:
            return self.bands
        low, high = self.band or self.default_band
        if not self.band:
            high = min(high, MAX_FILTER_EDGE * self.given("sfreq"))
        n_bands = max(int((high - low) / self.width + 0.5), 1)  # rounds half up
        starts = [low + self.width * index for index in range(n_bands)]
        return list(pairwise([*starts, high]))

    def n_copies(self, layout: Layout) -> int:
        return len(self.edges())

    def band_names(self) -> list[str]:
        return _band_names(self.edges())

    def transform(self, X: Array) -> Array:
        """Turn signals into covariances (n_trials, n_bands, n_channels, n_channels)."""
        return apply_in_batches(self._covariances, X)

    @classmethod
    def band_kept(cls, settings: Mapping[str, Any]) -> Sequence[float] | None:
        if not settings["bands"]:
            return None
        lows, highs = zip(*settings["bands"], strict=True)
        return min(lows), max(highs)

    def _covariances(self, X: Array) -> Array:
        sfreq = self.given("sfreq")
        filtered = (butterworth(X, sfreq, *band, causal=self.causal) for band in self.edges())
        plain = [sample_covariance(signals) for signals in filtered]
        return apply_estimator(np.stack(plain, axis=1), self.estimator, X.shape[-1])


def _band_names(bands: Sequence[Span]) -> list[str]:
    return [f"{low:g}-{high:g} Hz" for low, high in bands]


def check_bank(bands: Sequence[Span], layout: Layout) -> None:
    """Raise `SettingError` if trials of this layout cannot be filtered into these bands."""
    require_below_nyquist(max(high for _, high in bands), layout, "bands")
    if layout.n_samples < _MIN_FILTERED_SAMPLES:
        raise SettingError(
            f"needs trials of {_MIN_FILTERED_SAMPLES} samples or more, and gets "
            f"{layout.n_samples}. Widen the window"
        )


@dataclass(kw_only=True, eq=False, repr=False)
class BandCovariance(EstimatesCovariances, LabelFreeStep):
    """Each trial's spatial covariance in each combination of a sub-band and a time span.

    It works on the trial's spectrum, which is quicker than a filter bank.

    Parameters
    ----------
    split_at : the frequencies at which to divide the pipeline's band (8-32 Hz if it has none). A
        frequency is ignored unless it lies at least 2 Hz inside the band.
    spans : the number of equal time spans into which the trial is divided
    estimator : as for the covariance step
    """

    gives = "band covariances"
    phrase = "estimated {estimator} covariances in the band, split at {split_at} Hz"
    default_band: ClassVar[Span] = (8.0, 32.0)

    split_at: Frequencies | float | None = 14.0
    spans: Annotated[int, Field(ge=1, le=50)] = 1
    estimator: Estimator = "oas"
    band: Given[Span | None] = None
    sfreq: Given[float | None] = None

    def layout_after(self, layout: Layout) -> Layout:
        seconds = layout.n_samples / layout.sfreq / self.spans
        if seconds < _MIN_SPAN_S:
            advice = "Use fewer spans" if self.spans > 1 else "Widen the window"
            raise SettingError(f"needs {_MIN_SPAN_S} s or more, and gets {seconds:.2g} s. {advice}")
        return super().layout_after(layout)

    def edges(self) -> list[Span]:
        """Return the bands in Hz: the pipeline's band, cut at ``split_at``."""
        low, high = self.band or self.default_band
        high = min(high, BELOW_NYQUIST * self.given("sfreq"))
        cuts = np.ravel(self.split_at or ()).tolist()  # a list, also for one number or None
        inside = {hz for hz in cuts if min(hz - low, high - hz) >= _MIN_BANDWIDTH_HZ}
        return list(pairwise([low, *sorted(inside), high]))

    def n_copies(self, layout: Layout) -> int:
        return len(self.edges()) * self.spans

    def band_names(self) -> list[str]:
        spans = [f" in span {n + 1}" for n in range(self.spans)] if self.spans > 1 else [""]
        return [band + span for span in spans for band in _band_names(self.edges())]

    def transform(self, X: Array) -> Array:
        """Turn signals into covariances (n_trials, n_spans * n_bands, n_channels, n_channels)."""
        length = X.shape[-1] // self.spans
        time_spans = (X[..., n * length : (n + 1) * length] for n in range(self.spans))
        plain = [band_covariances(span, self.given("sfreq"), self.edges()) for span in time_spans]
        return apply_estimator(np.concatenate(plain, axis=1), self.estimator, length)
