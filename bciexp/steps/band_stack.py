"""Narrow bands of a recording as channels of their own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.filters import butterworth
from bciexp.errors import SettingError
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Span
from bciexp.pipeline.step import Given
from bciexp.settings import Positive
from bciexp.steps.filter_bank import Bands
from bciexp.steps.ssvep import Flickers
from bciexp.steps.temporal import TemporalFilter, require_below_nyquist


class BandStack(TemporalFilter):
    """A copy of every channel for each of several bands, so that one covariance holds them all.

    Parameters
    ----------
    bands : Butterworth bands of order 4; null for one around each class's flicker
    width : of the bands around the flickers, in Hz
    """

    scope = "recording"

    def __init__(
        self,
        *,
        bands: Bands | None = None,
        width: Positive = 1.0,
        frequencies: Given[Flickers] = (),
        sfreq: Given[float | None] = None,
        causal: Given[bool] = False,
    ) -> None:
        self.bands = bands
        self.width = width
        self.frequencies = frequencies
        self.sfreq = sfreq
        self.causal = causal

    def layout_after(self, layout: Layout) -> Layout:
        if not (bands := self.edges()):
            raise SettingError("needs the classes' frequencies. Use the paradigm ssvep, or `bands`")
        if min(bands)[0] <= 0:
            raise SettingError("must be less than twice the lowest frequency", "width")
        require_below_nyquist(max(high for _, high in bands), layout, "bands")
        names = (f"{name}@{low:g}-{high:g}" for low, high in bands for name in layout.channels)
        return replace(layout, channels=tuple(names), made_of=layout.electrodes)

    def edges(self) -> Sequence[Span]:
        """The bands in Hz: those given, or else one around each flicker frequency."""
        flickers = sorted({hz for _, hz in self.frequencies if hz})
        return self.bands or [(hz - self.width / 2, hz + self.width / 2) for hz in flickers]

    def transform(self, X: Array) -> Array:
        """From (..., n_channels, n_samples) to (..., n_bands * n_channels, n_samples)."""
        sfreq = self._given("sfreq")
        copies = [butterworth(X, sfreq, *band, causal=self.causal) for band in self.edges()]
        return np.concatenate(copies, axis=-2)
