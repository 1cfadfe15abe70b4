"""Covariances over bands and spans of time."""

from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import Field

from bciexp.dsp import Array
from bciexp.dsp.covariance import estimated
from bciexp.dsp.spectra import band_covariances
from bciexp.errors import SettingError
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Span
from bciexp.pipeline.step import Given, LabelFreeStep
from bciexp.steps.covariance import Estimator
from bciexp.steps.temporal import Frequencies

WITHOUT_BAND = (8.0, 32.0)
_NARROWEST_HZ, _SHORTEST_S = 2.0, 0.25


class BandCovariance(LabelFreeStep):
    """Each trial's spatial covariance in each part of the pipeline's band and of its window.

    It works on the trial's spectrum, which is quicker than a filter bank.

    Parameters
    ----------
    split_at : where to divide the band, or without one 8-32 Hz. A frequency that is not 2 Hz or
        more inside it is passed over.
    spans : into how many equal stretches of time to divide the trial
    estimator : as for the covariance step
    """

    gives = "band covariances"

    def __init__(
        self,
        *,
        split_at: Frequencies | float | None = 14.0,
        spans: Annotated[int, Field(ge=1, le=50)] = 1,
        estimator: Estimator = "oas",
        band: Given[Span | None] = None,
        sfreq: Given[float | None] = None,
    ) -> None:
        self.split_at = split_at
        self.spans = spans
        self.estimator = estimator
        self.band = band
        self.sfreq = sfreq

    def layout_after(self, layout: Layout) -> Layout:
        if (seconds := layout.n_samples / layout.sfreq / self.spans) < _SHORTEST_S:
            cure = "Use fewer spans" if self.spans > 1 else "Widen the window"
            raise SettingError(f"needs {_SHORTEST_S} s or more, and gets {seconds:.2g} s. {cure}")
        return super().layout_after(layout)

    def edges(self) -> list[Span]:
        """The bands in Hz: the pipeline's, cut at ``split_at``."""
        low, high = self.band or WITHOUT_BAND
        cuts = np.ravel(self.split_at or ()).tolist()
        high = min(high, 0.499 * self._given("sfreq"))
        inside = (hz for hz in cuts if min(hz - low, high - hz) >= _NARROWEST_HZ)
        return list(pairwise([low, *sorted(set(inside)), high]))

    def n_copies(self, layout: Layout) -> int:
        return len(self.edges()) * self.spans

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, n_parts, n_channels, n_channels)."""
        length = X.shape[-1] // self.spans
        parts = (X[..., n * length : (n + 1) * length] for n in range(self.spans))
        plain = [band_covariances(part, self._given("sfreq"), self.edges()) for part in parts]
        return estimated(np.concatenate(plain, axis=1), self.estimator, length)
