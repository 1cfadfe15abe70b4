"""Steps that tidy each trial's samples, and those that drop training trials."""

import warnings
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
_USUAL_EXCESS = 2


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


class PeakToPeak(LabelFreeStep):
    """Each trial's largest range on any channel."""

    gives = "features"

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, 1)."""
        return np.asarray(np.ptp(X, axis=-1).max(axis=-1, keepdims=True))


class RejectAmplitude(Rejection):
    """Drop the training trials with a large peak-to-peak amplitude. Test trials all stay.

    It measures every channel that reaches it, after the pipeline's band and recording steps.

    Parameters
    ----------
    threshold : in microvolts; null for twice the training trials' median
    """

    measuring_step = PeakToPeak
    takes = ("signals",)
    _measure = PeakToPeak

    def __init__(self, *, threshold: Positive | None = None) -> None:
        self.threshold = threshold

    def keeps(self, auxiliary: pd.DataFrame) -> Array:
        """A mask (n_trials,), from one column of `PeakToPeak`."""
        peaks = auxiliary.to_numpy()[:, 0]
        kept = peaks <= (self.threshold or _USUAL_EXCESS * np.median(peaks))
        if kept.mean() < 0.5:
            warnings.warn(
                f"reject_amplitude drops most training trials at {self.threshold:g} µV. Raise its "
                "threshold, or check the unit of the recordings",
                stacklevel=1,
            )
        return np.asarray(kept)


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

    commutes_with_covariance = True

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
