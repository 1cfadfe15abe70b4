"""A user's classes, which both a release and today's code import."""

import numpy as np

from bciexp.steps import Given, LabelFreeStep


class LogPower(LabelFreeStep):
    gives = "features"

    def __init__(self, *, seconds: float = 2.0, sfreq: Given[float | None] = None):
        self.seconds = seconds
        self.sfreq = sfreq

    def transform(self, X):
        return np.log(X[..., : round(self.seconds * self.sfreq)].var(axis=-1))
