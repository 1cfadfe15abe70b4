"""Temporal steps: filtering and resampling of the continuous recording, cropping and baselines.

Filters are zero-phase, or forward-only in a ``causal`` pipeline.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from bciexp.data.electrodes import DELAY_MARK
from bciexp.dsp import Array
from bciexp.dsp.filters import (
    butterworth,
    butterworth_sections,
    filter_reach,
    notch,
    notch_sections,
    resample,
    resampling_reach,
    sample_range,
)
from bciexp.errors import SettingError
from bciexp.paradigms.layout import Layout, Span, trial_layout
from bciexp.pipeline.step import BAND_ORDER, Given, LabelFreeStep, StreamFilter
from bciexp.settings import Band, Positive, Window, as_list
from bciexp.steps.stream_filters import CausalFilter, Resampler

Frequencies = Annotated[
    list[Positive],
    BeforeValidator(as_list, float | list[float]),
    Field(min_length=1, description="a frequency in Hz, or a list of them"),
]
Bands = Annotated[
    list[Band], Field(min_length=1, max_length=100, description="a list of [low, high] in Hz")
]
Flickers = Sequence[tuple[str, float]]
"""Each class of an SSVEP experiment with its frequency in Hz, which is 0 if it does not flicker."""

_USUAL_TOP_HZ = 32  # stands for the upper edge of the band, if there is none


def require_below_nyquist(frequency: float, layout: Layout, setting: str) -> None:
    """Raise `SettingError` for ``setting`` unless the frequency is below the Nyquist frequency."""
    if frequency >= layout.sfreq / 2:
        raise SettingError(
            f"{frequency:g} Hz is too high for signals at {layout.sfreq:g} Hz. "
            f"Keep it below {layout.sfreq / 2:g} Hz",
            setting,
        )


@dataclass(kw_only=True, eq=False, repr=False)
class BandPass(LabelFreeStep):
    """Butterworth filter, applied in addition to the paradigm's band-pass.

    Parameters
    ----------
    low : the lower edge in Hz; null makes a low-pass
    high : the upper edge in Hz; null makes a high-pass
    order : the filter's order; zero-phase filtering applies it twice, forwards and backwards
    """

    scope = "recording"
    channelwise = True
    phrase = "applied a Butterworth filter of order {order}"

    low: Positive | None = None
    high: Positive | None = None
    order: Annotated[int, Field(ge=1, le=20)] = 4
    sfreq: Given[float | None] = None
    causal: Given[bool] = False

    def layout_after(self, layout: Layout) -> Layout:
        if self.low is None and self.high is None:
            raise SettingError("needs 'low', 'high' or both, in Hz")
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise SettingError(f"must be above low ({self.low:g} Hz), not {self.high:g}", "high")
        top_edge = self.high or self.low or 0
        require_below_nyquist(top_edge, layout, "high" if self.high else "low")
        # The output's band is the overlap of this filter's band with the input's. A layout can hold
        # only a band with two edges, so otherwise it keeps the input's band.
        low, high = layout.band or (0, math.inf)
        low = max(low, self.low or 0)
        high = min(high, self.high or math.inf)
        has_two_edges = 0 < low < high < math.inf
        return replace(layout, band=(low, high) if has_two_edges else layout.band)

    def transform(self, X: Array) -> Array:
        """Filter signals (..., n_samples) along time."""
        sfreq = self.given("sfreq")
        return butterworth(X, sfreq, self.low, self.high, self.order, causal=self.causal)

    def streaming_form(self) -> StreamFilter:
        return CausalFilter(self._sections())

    def reach_seconds(self) -> float:
        return filter_reach(self._sections(), self.given("sfreq"), causal=self.causal)

    @classmethod
    def band_kept(cls, settings: Mapping[str, Any]) -> Sequence[float | None]:
        return settings["low"], settings["high"]

    def _sections(self) -> Array:
        return butterworth_sections(self.given("sfreq"), self.low, self.high, self.order)


@dataclass(kw_only=True, eq=False, repr=False)
class Notch(LabelFreeStep):
    """Notch filters against mains hum.

    Parameters
    ----------
    frequencies : the centres in Hz
    quality : the quality factor, which is the centre frequency divided by the bandwidth
    """

    scope = "recording"
    channelwise = True
    phrase = "applied a notch filter"

    frequencies: Frequencies
    quality: Annotated[float, Field(ge=1)] = 30.0
    sfreq: Given[float | None] = None
    causal: Given[bool] = False

    def layout_after(self, layout: Layout) -> Layout:
        require_below_nyquist(max(self.frequencies), layout, "frequencies")
        return layout

    def transform(self, X: Array) -> Array:
        """Filter signals (..., n_samples) along time."""
        return notch(X, self.given("sfreq"), self.frequencies, self.quality, causal=self.causal)

    def streaming_form(self) -> StreamFilter:
        notches = [CausalFilter(self._section(hz)) for hz in self.frequencies]

        def apply_in_series(chunk: Array) -> Array:
            for stream_filter in notches:
                chunk = stream_filter(chunk)
            return chunk

        return apply_in_series

    def reach_seconds(self) -> float:
        narrowest = self._section(min(self.frequencies))  # the narrowest notch rings longest
        return filter_reach(narrowest, self.given("sfreq"), causal=self.causal)

    def _section(self, frequency: float) -> Array:
        return notch_sections(self.given("sfreq"), frequency, self.quality)


@dataclass(kw_only=True, eq=False, repr=False)
class Resample(LabelFreeStep):
    """Change the sampling rate, with an anti-alias filter.

    Parameters
    ----------
    to : the new rate in Hz
    """

    scope = "recording"
    channelwise = True
    phrase = "resampled to {to} Hz"

    to: Annotated[float, Field(ge=1, le=20_000)]
    sfreq: Given[float | None] = None
    causal: Given[bool] = False

    def layout_after(self, layout: Layout) -> Layout:
        return replace(layout, sfreq=self.to)

    def transform(self, X: Array) -> Array:
        """Resample signals (..., n_samples) to the new rate."""
        return resample(X, self.given("sfreq"), self.to, causal=self.causal)

    def streaming_form(self) -> StreamFilter:
        return Resampler(self.given("sfreq"), self.to)

    def reach_seconds(self) -> float:
        return resampling_reach(self.given("sfreq"), self.to, causal=self.causal)


@dataclass(kw_only=True, eq=False, repr=False)
class BandStack(LabelFreeStep):
    """A copy of every channel for each of several bands, so that one covariance holds them all.

    Parameters
    ----------
    bands : Butterworth bands of order 4; null makes one around each class's flicker frequency
    width : the width of each band in Hz, if bands is null
    """

    scope = "recording"
    phrase = "stacked the channels' copies in narrow bands"
    citations = ("Covariances of stacked bands: Kalunga and others, Neurocomputing, 2016",)

    bands: Bands | None = None
    width: Positive = 1.0
    frequencies: Given[Flickers] = ()
    sfreq: Given[float | None] = None
    causal: Given[bool] = False

    def layout_after(self, layout: Layout) -> Layout:
        bands = self.edges()
        if not bands:
            raise SettingError("needs the classes' frequencies. Use the paradigm ssvep, or `bands`")
        if min(low for low, _ in bands) <= 0:
            raise SettingError("must be less than twice the lowest frequency", "width")
        require_below_nyquist(max(high for _, high in bands), layout, "bands")
        names = (f"{name}@{low:g}-{high:g}" for low, high in bands for name in layout.channels)
        return replace(layout, channels=tuple(names), made_of=layout.electrodes)

    def edges(self) -> Sequence[Span]:
        """Return the bands in Hz: those given, or else one around each flicker frequency."""
        flickers = sorted({hz for _, hz in self.frequencies if hz})
        return self.bands or [(hz - self.width / 2, hz + self.width / 2) for hz in flickers]

    def transform(self, X: Array) -> Array:
        """Turn (..., n_channels, n_samples) into (..., n_bands * n_channels, n_samples)."""
        sfreq = self.given("sfreq")
        copies = [butterworth(X, sfreq, *band, causal=self.causal) for band in self.edges()]
        return np.concatenate(copies, axis=-2)

    def streaming_form(self) -> StreamFilter:
        bank = [CausalFilter(sections) for sections in self._bank()]
        return lambda chunk: np.vstack([stream_filter(chunk) for stream_filter in bank])

    def reach_seconds(self) -> float:
        sfreq = self.given("sfreq")
        return max(filter_reach(sections, sfreq, causal=self.causal) for sections in self._bank())

    def _bank(self) -> list[Array]:
        sfreq = self.given("sfreq")
        return [butterworth_sections(sfreq, *band, BAND_ORDER) for band in self.edges()]


@dataclass(kw_only=True, eq=False, repr=False)
class Delays(LabelFreeStep):
    """Stack delayed copies of the channels, so that their covariance also holds the spectrum.

    It suits few channels. The trial gets shorter by the longest delay.

    Parameters
    ----------
    copies : the number of copies of each channel, with the one that is not delayed
    lag : the seconds from one copy to the next; null is half a period of the band's upper edge
    """

    phrase = "stacked {copies} delayed copies of the channels"
    citations = ("Augmented covariances: Carrara and Papadopoulo, arXiv:2302.04508, 2023",)

    copies: Annotated[int, Field(ge=1, le=16)] = 3
    lag: Positive | None = None
    band: Given[Span | None] = None
    sfreq: Given[float | None] = None

    def layout_after(self, layout: Layout) -> Layout:
        n_lost = (self.copies - 1) * self._lag_samples()
        if 2 * n_lost > layout.n_samples:
            raise SettingError("would drop more than half of each trial. Use fewer or shorter ones")
        marks = ["", *(f"{DELAY_MARK}{copy}" for copy in range(1, self.copies))]
        return replace(
            layout,
            channels=tuple(name + mark for mark in marks for name in layout.channels),
            made_of=layout.electrodes,
            tmin=layout.tmin + n_lost / layout.sfreq,
            n_samples=layout.n_samples - n_lost,
        )

    def transform(self, X: Array) -> Array:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, copies * n_channels, n_left)."""
        delays = np.arange(self.copies) * self._lag_samples()
        copies = [X[..., delays[-1] - delay : X.shape[-1] - delay] for delay in delays]
        return np.concatenate(copies, axis=-2)

    def _lag_samples(self) -> int:
        seconds = self.lag or 0.5 / (self.band[1] if self.band else _USUAL_TOP_HZ)
        return max(round(seconds * float(self.given("sfreq"))), 1)


@dataclass(kw_only=True, eq=False, repr=False)
class _PartOfTrial(LabelFreeStep):
    """A step whose setting is a window inside the trial."""

    channelwise = True

    window: Window
    sfreq: Given[float | None] = None
    tmin: Given[float] = 0.0  # the time of a trial's first sample, in seconds from the cue

    def layout_after(self, layout: Layout) -> Layout:
        self._window_slice(layout.n_samples)  # raises if the window is outside the trials
        return layout

    def _window_slice(self, n_samples: int) -> slice:
        """Find the window in trials of this length, or raise `SettingError` if it is not inside."""
        sfreq = self.given("sfreq")
        window_samples = sample_range(self.window, sfreq)
        trial_start = round(self.tmin * sfreq)
        if window_samples.start < trial_start or window_samples.stop > trial_start + n_samples:
            raise SettingError(
                f"[{self.window[0]:g}, {self.window[1]:g}] reaches outside the trials, which span "
                f"[{self.tmin:g}, {self.tmin + n_samples / sfreq:g}]. Widen the pipeline's window",
                "window",
            )
        return slice(window_samples.start - trial_start, window_samples.stop - trial_start)


class Crop(_PartOfTrial):
    """Keep a part of each trial.

    Parameters
    ----------
    window : the part to keep, in seconds from the cue, end excluded
    """

    phrase = "kept {window} s of each trial"

    def layout_after(self, layout: Layout) -> Layout:
        return trial_layout(super().layout_after(layout), self.window)

    def transform(self, X: Array) -> Array:
        """Return the window's samples of signals (..., n_samples)."""
        return X[..., self._window_slice(X.shape[-1])]

    @classmethod
    def window_kept(cls, settings: Mapping[str, Any]) -> Sequence[float]:
        return settings["window"]


class Baseline(_PartOfTrial):
    """Subtract from each channel its mean over a part of the trial.

    Parameters
    ----------
    window : the baseline period, in seconds from the cue, end excluded
    """

    phrase = "subtracted the mean over {window} s"

    def transform(self, X: Array) -> Array:
        """Subtract the baseline from signals (..., n_samples)."""
        return X - X[..., self._window_slice(X.shape[-1])].mean(axis=-1, keepdims=True)
