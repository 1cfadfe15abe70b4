"""Steps as users write them, with and without saying what they change."""

from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from bciexp import steps
from bciexp.steps import AdaptingStep, Given, LabelFreeStep


class Decimate(LabelFreeStep):
    def __init__(self, *, by: int = 2):
        self.by = by

    def transform(self, X):
        return X[..., :: self.by]


class DeclaredDecimate(Decimate):
    def layout_after(self, layout):
        n_samples = -(-layout.n_samples // self.by)
        return replace(layout, sfreq=layout.sfreq / self.by, n_samples=n_samples)


class DecimateRun(Decimate):
    scope = "recording"


class DeclaredDecimateRun(DeclaredDecimate):
    scope = "recording"


class FirstPart(LabelFreeStep):
    def transform(self, X):
        return X[..., : 3 * X.shape[-1] // 4]


class Bipolar(LabelFreeStep):
    def transform(self, X):
        return np.diff(X, axis=1)


class MedianReference(steps.CommonAverage):
    def transform(self, X):
        return X - np.median(X, axis=1, keepdims=True)


class ScaledAlignment(steps.EuclideanAlignment):
    """It inherits the methods of an adapting step, and does not use them."""

    def transform(self, X):
        return X / X.std(axis=(0, 2), keepdims=True)


class RandomMix(LabelFreeStep):
    def __init__(self, *, random_state: Given[int] = 0):
        self.random_state = random_state

    def transform(self, X):
        return np.random.default_rng(self.random_state).normal(size=[X.shape[1]] * 2) @ X


class LogPower(LabelFreeStep):
    gives = "features"

    def __init__(self, *, share: float = 1.0):
        self.share = share

    def transform(self, X):
        return np.log(X[..., : round(self.share * X.shape[-1])].var(axis=-1))


class Centre(LabelFreeStep):
    """Adapts with nothing but a transform."""

    scope = "subject"
    takes = ("features",)

    def transform(self, X):
        return X - X.mean(axis=0)


class CentreByContract(AdaptingStep):
    takes = ("features",)

    def __init__(self, *, by: Literal["subject", "session"] = "subject"):
        self.by = by

    def reference(self, X):
        return {"sum": X.sum(axis=0), "count": np.array(len(X))}

    def apply(self, X, reference):
        return X - reference["sum"] / reference["count"]

    def update(self, reference, X):
        return {name: reference[name] + value for name, value in self.reference(X).items()}


class Fourier(TransformerMixin, BaseEstimator):
    """No Step, so it declares nothing."""

    def __init__(self, n_bins=8):
        self.n_bins = n_bins

    def fit(self, X, y=None):
        self.scale_ = X.std()
        return self

    def transform(self, X):
        spectra = np.abs(np.fft.rfft(X / self.scale_))[..., 1 : 1 + self.n_bins]
        return np.log(spectra.mean(axis=-1))


class CountedCentre(LabelFreeStep):
    scope = "subject"
    takes = ("covariances",)
    calls: ClassVar[list] = []

    def transform(self, X):
        self.calls.append(len(X))
        return X / np.trace(X.mean(axis=0))


ALL = [item for item in list(vars().values()) if getattr(item, "__module__", "") == __name__]
