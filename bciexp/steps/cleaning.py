"""Steps that tidy each trial's samples, and one that drops training trials."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from bciexp.dsp import Array, waveform
from bciexp.errors import SettingError, listing
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.step import LabelFreeStep, Rejection
from bciexp.settings import NonNegative, Positive

_ACCELEROMETER, _GYROSCOPE = ["AccX", "AccY", "AccZ"], ["Gyro1", "Gyro2", "Gyro3"]


class ZScore(LabelFreeStep):
    """Give each channel of each trial a mean of 0 and a variance of 1."""

    channelwise = True

    def transform(self, X: Array) -> Array:
        """Signals (n_trials, n_channels, n_samples) keep their shape."""
        return waveform.z_scores(X)


class SuppressOutliers(LabelFreeStep):
    """Replace outlying samples by their channel's median in the trial.

    Parameters
    ----------
    threshold : the z-score beyond which a sample is replaced
    """

    channelwise = True

    def __init__(self, *, threshold: Positive = 5.0) -> None:
        self.threshold = threshold

    def transform(self, X: Array) -> Array:
        """Signals (n_trials, n_channels, n_samples) keep their shape."""
        return waveform.without_outliers(X, self.threshold)


class Spencer(LabelFreeStep):
    """Smooth with the 7-point Spencer moving average."""

    channelwise = True

    def transform(self, X: Array) -> Array:
        """Signals (n_trials, n_channels, n_samples) keep their shape."""
        return waveform.spencer(X)


class RejectMotion(Rejection):
    """Drop the training trials in which the head moved unusually. Test trials all stay.

    The score is a weighted sum of |mean accelerometer - rest| and |mean gyroscope|.

    Parameters
    ----------
    threshold : the z-score, among the training trials, beyond which a trial is dropped
    rest : the accelerometer at rest, in g; null for the training trials' median
    accelerometer : the weight of its term
    gyroscope : the weight of its term
    """

    def __init__(
        self,
        *,
        threshold: Annotated[float, Field(ge=1)] = 2.5,
        rest: Annotated[tuple[float, float, float], Field(description="[x, y, z]")] | None = None,
        accelerometer: NonNegative = 1.0,
        gyroscope: NonNegative = 1.0,
    ) -> None:
        self.threshold = threshold
        self.rest = rest
        self.accelerometer = accelerometer
        self.gyroscope = gyroscope

    def layout_after(self, layout: Layout) -> Layout:
        if absent := [name for name in _ACCELEROMETER + _GYROSCOPE if name not in layout.auxiliary]:
            raise SettingError(f"needs the motion channels {listing(absent)}. Remove the step")
        return layout

    def keeps(self, auxiliary: pd.DataFrame) -> Array:
        """A mask (n_trials,) of the trials with usual motion."""
        gravity, turning = auxiliary[_ACCELEROMETER].to_numpy(), auxiliary[_GYROSCOPE].to_numpy()
        tilt = gravity - (np.median(gravity, axis=0) if self.rest is None else self.rest)
        scores = self.accelerometer * np.linalg.norm(tilt, axis=1)
        scores += self.gyroscope * np.linalg.norm(turning, axis=1)
        return np.asarray(np.abs(scores - scores.mean()) <= self.threshold * scores.std() + 1e-12)
