"""Feature scaling."""

from typing import Literal, Self

from sklearn.base import TransformerMixin
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from bciexp.dsp import Array
from bciexp.pipeline.step import Step


class Scaler(TransformerMixin, Step):
    """Scale each feature by the training fold.

    Parameters
    ----------
    method : standard gives mean 0 and variance 1, minmax the range from 0 to 1
    """

    takes = ("features",)

    def __init__(self, *, method: Literal["standard", "minmax"] = "standard") -> None:
        self.method = method

    def fit(self, X: Array, y: Array | None = None) -> Self:
        """On ``X`` (n_trials, n_features). Labels are ignored."""
        self.scaler_ = (StandardScaler() if self.method == "standard" else MinMaxScaler()).fit(X)
        return self

    def transform(self, X: Array) -> Array:
        """Features (n_trials, n_features) keep their shape."""
        return self.scaler_.transform(X)
