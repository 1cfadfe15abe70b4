"""Steps along time: filters, resampling and cropping."""

import math
from dataclasses import replace
from typing import Annotated

from pydantic import BeforeValidator, Field

from bciexp.dsp import Array, filters
from bciexp.errors import SettingError
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import trial_layout
from bciexp.pipeline.step import Given, LabelFreeStep
from bciexp.settings import Positive, Window, as_list

Frequencies = Annotated[
    list[Positive],
    BeforeValidator(as_list, float | list[float]),
    Field(min_length=1, description="a frequency in Hz, or a list of them"),
]


class TemporalFilter(LabelFreeStep):
    """A step that filters along time: zero-phase, or in a causal pipeline forwards only."""

    causal: bool = False  # for instances in model files of format 1, which have no such setting


class BandPass(TemporalFilter):
    """Butterworth filter, after the paradigm's own band.

    Parameters
    ----------
    low : the lower edge in Hz; null makes a low-pass
    high : the upper edge in Hz; null makes a high-pass
    order : the order of each pass
    """

    scope = "recording"
    channelwise = True

    def __init__(
        self,
        *,
        low: Positive | None = None,
        high: Positive | None = None,
        order: Annotated[int, Field(ge=1, le=20)] = 4,
        sfreq: Given[float | None] = None,
        causal: Given[bool] = False,
    ) -> None:
        self.low = low
        self.high = high
        self.order = order
        self.sfreq = sfreq
        self.causal = causal

    def layout_after(self, layout: Layout) -> Layout:
        if self.low is None and self.high is None:
            raise SettingError("needs 'low', 'high' or both, in Hz")
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise SettingError(f"must be above low ({self.low:g} Hz), not {self.high:g}", "high")
        require_below_nyquist(self.high or self.low or 0, layout, "high" if self.high else "low")
        low, high = layout.band or (0, math.inf)
        low, high = max(low, self.low or 0), min(high, self.high or math.inf)
        return replace(layout, band=(low, high) if 0 < low < high < math.inf else layout.band)

    def transform(self, X: Array) -> Array:
        """Signals (..., n_samples) keep their shape."""
        sfreq = self._given("sfreq")
        return filters.butterworth(X, sfreq, self.low, self.high, self.order, causal=self.causal)


class Notch(TemporalFilter):
    """Notch filters against mains hum.

    Parameters
    ----------
    frequencies : the centres in Hz
    quality : a notch's centre over its width
    """

    scope = "recording"
    channelwise = True

    def __init__(
        self,
        *,
        frequencies: Frequencies,
        quality: Annotated[float, Field(ge=1)] = 30.0,
        sfreq: Given[float | None] = None,
        causal: Given[bool] = False,
    ) -> None:
        self.frequencies = frequencies
        self.quality = quality
        self.sfreq = sfreq
        self.causal = causal

    def layout_after(self, layout: Layout) -> Layout:
        require_below_nyquist(max(self.frequencies), layout, "frequencies")
        return layout

    def transform(self, X: Array) -> Array:
        """Signals (..., n_samples) keep their shape."""
        sfreq = self._given("sfreq")
        return filters.notch(X, sfreq, self.frequencies, self.quality, causal=self.causal)


class Resample(TemporalFilter):
    """Change the sampling rate, with an anti-alias filter.

    Parameters
    ----------
    to : the new rate in Hz
    """

    scope = "recording"
    channelwise = True

    def __init__(
        self,
        *,
        to: Annotated[float, Field(ge=1, le=20_000)],
        sfreq: Given[float | None] = None,
        causal: Given[bool] = False,
    ) -> None:
        self.to = to
        self.sfreq = sfreq
        self.causal = causal

    def layout_after(self, layout: Layout) -> Layout:
        return replace(layout, sfreq=self.to)

    def transform(self, X: Array) -> Array:
        """From (..., n_samples) to as many samples as the new rate gives."""
        return filters.resample(X, self._given("sfreq"), self.to, causal=self.causal)


class Crop(LabelFreeStep):
    """Keep a part of each trial.

    Parameters
    ----------
    window : the part to keep, in seconds from the cue and without its end
    """

    channelwise = True

    def __init__(
        self, *, window: Window, sfreq: Given[float | None] = None, tmin: Given[float] = 0.0
    ) -> None:
        self.window = window
        self.sfreq = sfreq
        self.tmin = tmin

    def layout_after(self, layout: Layout) -> Layout:
        self._samples(layout.n_samples)
        return trial_layout(layout, self.window)

    def transform(self, X: Array) -> Array:
        """From (..., n_samples) to the samples of the window."""
        return X[..., self._samples(X.shape[-1])]

    def _samples(self, n_samples: int) -> slice:
        sfreq = self._given("sfreq")
        span, first = filters.sample_range(self.window, sfreq), round(self.tmin * sfreq)
        if span.start < first or span.stop > first + n_samples:
            raise SettingError(
                f"[{self.window[0]:g}, {self.window[1]:g}] reaches outside the trials, which span "
                f"[{self.tmin:g}, {self.tmin + n_samples / sfreq:g}]. Widen the pipeline's window",
                "window",
            )
        return slice(span.start - first, span.stop - first)


class Baseline(Crop):
    """Subtract from each channel its mean over a part of the trial.

    Parameters
    ----------
    window : that part, in seconds from the cue and without its end
    """

    def layout_after(self, layout: Layout) -> Layout:
        super().layout_after(layout)
        return layout

    def transform(self, X: Array) -> Array:
        """Signals (..., n_samples) keep their shape."""
        return X - super().transform(X).mean(axis=-1, keepdims=True)


def require_below_nyquist(frequency: float, layout: Layout, setting: str) -> None:
    if frequency >= layout.sfreq / 2:
        raise SettingError(
            f"{frequency:g} Hz is too high for signals at {layout.sfreq:g} Hz. "
            f"Keep it below {layout.sfreq / 2:g} Hz",
            setting,
        )
