"""Estimators that record their calls, or answer with indices."""

from typing import ClassVar

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin


class Spy(TransformerMixin, BaseEstimator):
    seen: ClassVar[list] = []

    def __init__(self, scope="fitted"):
        self.scope = scope

    def fit(self, X, y=None):
        self.seen.append(("fit", len(X), len(y)))
        return self

    def transform(self, X):
        self.seen.append(("transform", len(X)))
        X *= -1  # in place, which must not reach any other fold
        return X


class Indices(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        return self

    def predict(self, X):
        return np.zeros(len(X), int)
