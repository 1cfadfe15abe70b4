"""Filter banks. They come after the pipeline's band, on the cut trials."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from bciexp.dsp import Array
from bciexp.dsp.arrays import in_parts
from bciexp.dsp.covariance import estimated, sample_covariance
from bciexp.dsp.filters import butterworth
from bciexp.errors import SettingError
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Span
from bciexp.pipeline.step import Given
from bciexp.settings import Band
from bciexp.steps.covariance import Estimator
from bciexp.steps.temporal import TemporalFilter, require_below_nyquist

Bands = Annotated[
    list[Band], Field(min_length=1, max_length=100, description="a list of [low, high] in Hz")
]
Width = Annotated[float, Field(ge=0.5)]
_SHORTEST = 28  # samples: a band-pass of order 4 pads each end with 27


class FilterBank(TemporalFilter):
    """Each trial's spatial covariance in each of several bands.

    Parameters
    ----------
    bands : Butterworth bands of order 4; null divides the pipeline's band, or 4-40 Hz
    width : of those parts, in Hz
    estimator : as for the covariance step
    """

    gives = "band covariances"

    def __init__(
        self,
        *,
        bands: Bands | None = None,
        width: Width = 4.0,
        estimator: Estimator = "trace",
        band: Given[Span | None] = None,
        sfreq: Given[float | None] = None,
        causal: Given[bool] = False,
    ) -> None:
        self.bands = bands
        self.width = width
        self.estimator = estimator
        self.band = band
        self.sfreq = sfreq
        self.causal = causal

    def layout_after(self, layout: Layout) -> Layout:
        check_bank(self.edges(), layout)
        return super().layout_after(layout)

    def edges(self) -> Sequence[Span]:
        """The bands. A last part of less than half the width joins the one before."""
        if self.bands:
            return self.bands
        low, high = self.band or (4.0, min(40.0, 0.45 * self._given("sfreq")))
        starts = [low + self.width * i for i in range(max(int((high - low) / self.width + 0.5), 1))]
        return list(zip(starts, [*starts[1:], high], strict=True))

    def n_copies(self, layout: Layout) -> int:
        return len(self.edges())

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, n_bands, n_channels, n_channels)."""
        return in_parts(self._covariances, X)

    def _covariances(self, X: Array) -> Array:
        sfreq = self._given("sfreq")
        bands = (butterworth(X, sfreq, *band, causal=self.causal) for band in self.edges())
        plain = list(map(sample_covariance, bands))
        return estimated(np.stack(plain, axis=1), self.estimator, X.shape[-1])


def check_bank(bands: Sequence[Span], layout: Layout) -> None:
    require_below_nyquist(max(high for _, high in bands), layout, "bands")
    if layout.n_samples < _SHORTEST:
        cause = f"needs trials of {_SHORTEST} samples or more, and gets {layout.n_samples}"
        raise SettingError(f"{cause}. Widen the window")
