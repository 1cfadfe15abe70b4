"""Steps that make several segments of a trial. They run after the split, so none can cross it."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field
from sklearn.base import TransformerMixin

from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.step import Given, LabelFreeStep, Step
from bciexp.settings import NonNegative, Positive

_MOST_SEGMENTS = 200


class Windows(LabelFreeStep):
    """Cut each trial into shorter windows. A test trial's class scores are their mean.

    Parameters
    ----------
    length : in seconds
    stride : the seconds from one start to the next; null for the length
    """

    multiplies = True
    channelwise = True

    def __init__(
        self, *, length: Positive, stride: Positive | None = None, sfreq: Given[float | None] = None
    ) -> None:
        self.length = length
        self.stride = stride
        self.sfreq = sfreq

    def layout_after(self, layout: Layout) -> Layout:
        length, _ = self._samples()
        if not 2 <= length <= layout.n_samples:
            cause = (
                f"must be from 2 samples to the {layout.n_samples / layout.sfreq:g} s of a trial"
            )
            raise SettingError(cause, "length")
        if self.n_copies(layout) > _MOST_SEGMENTS:
            raise SettingError(f"gives over {_MOST_SEGMENTS} windows a trial. Raise it", "stride")
        return replace(layout, n_samples=length)

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials * n_windows, n_channels, length)."""
        length, stride = self._samples()
        windows = sliding_window_view(X, length, axis=-1)[:, :, ::stride]
        return windows.swapaxes(1, 2).reshape(-1, X.shape[1], length).copy()

    def n_copies(self, layout: Layout) -> int:
        length, stride = self._samples()
        return (layout.n_samples - length) // stride + 1

    def _samples(self) -> tuple[int, int]:
        sfreq = self._given("sfreq")
        return round(self.length * sfreq), max(round((self.stride or self.length) * sfreq), 1)


class NoisyCopies(TransformerMixin, Step):
    """Add noisy copies of each training trial. Test trials pass unchanged.

    Parameters
    ----------
    copies : how many, beside the trial itself
    noise : white, as a share of each channel's standard deviation in the trial
    """

    multiplies = True
    channelwise = True

    def __init__(
        self,
        *,
        copies: Annotated[int, Field(ge=1, lt=_MOST_SEGMENTS)] = 4,
        noise: NonNegative = 0.1,
        random_state: Given[int] = 0,
    ) -> None:
        self.copies = copies
        self.noise = noise
        self.random_state = random_state

    def n_copies(self, layout: Layout) -> int:
        return self.copies + 1

    def fit(self, X: Array, y: Array | None = None) -> Self:
        """It learns nothing from ``X`` (n_trials, n_channels, n_samples)."""
        return self

    def fit_transform(self, X: Array, y: Array | None = None) -> Array:
        """From (n_trials, n_channels, n_samples) to n_trials * (copies + 1) such trials."""
        rng = np.random.default_rng(self.random_state)
        noise = rng.standard_normal((len(X), self.copies + 1, *X.shape[1:]))
        noise[:, 0] = 0
        noise *= self.noise * X.std(axis=-1, keepdims=True)[:, None]
        return np.asarray(X[:, None] + noise).reshape(-1, *X.shape[1:])

    def transform(self, X: Array) -> Array:
        """Test trials (n_trials, n_channels, n_samples) as they are."""
        return X
