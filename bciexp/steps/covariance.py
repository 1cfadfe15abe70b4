"""From signals to spatial covariances."""

from typing import Literal

from bciexp.dsp import Array
from bciexp.dsp.covariance import oracle_shrink, sample_covariance, trace_normalise
from bciexp.paradigms.layout import Kind
from bciexp.steps.base import Given, LabelFreeStep


class Covariance(LabelFreeStep):
    """Each trial's spatial covariance. Given plain covariances, it only shrinks or scales them.

    Parameters
    ----------
    estimator : oas is shrunk as by scikit-learn, trace is scaled to a trace of 1, plain is neither
    """

    takes = ("signals", "covariances")
    gives = "covariances"

    def __init__(
        self,
        *,
        estimator: Literal["oas", "plain", "trace"] = "oas",
        kind: Given[Kind] = "signals",
        n_samples: Given[int | None] = None,
    ) -> None:
        self.estimator = estimator
        self.kind = kind
        self.n_samples = n_samples

    def transform(self, X: Array) -> Array:
        signals = self.kind == "signals"
        plain = sample_covariance(X) if signals else X
        if self.estimator == "oas":
            return oracle_shrink(plain, X.shape[-1] if signals else self._given("n_samples"))
        return trace_normalise(plain) if self.estimator == "trace" else plain
