"""From signals to spatial covariances."""

from typing import ClassVar, Literal

from bciexp.dsp import Array
from bciexp.dsp.arrays import in_parts
from bciexp.dsp.covariance import estimated, sample_covariance
from bciexp.paradigms.layout import Kind
from bciexp.pipeline.step import Given, LabelFreeStep

Estimator = Literal["oas", "plain", "trace"]


class Covariance(LabelFreeStep):
    """Each trial's spatial covariance. Given plain covariances, it only shrinks or scales them.

    Parameters
    ----------
    estimator : oas is shrunk as by scikit-learn, trace is scaled to a trace of 1, plain is neither
    """

    takes: ClassVar[tuple[Kind, ...]] = ("signals", "covariances")
    gives = "covariances"

    def __init__(
        self,
        *,
        estimator: Estimator = "oas",
        kind: Given[Kind] = "signals",
        n_samples: Given[int | None] = None,
    ) -> None:
        self.estimator = estimator
        self.kind = kind
        self.n_samples = n_samples

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, ...) to (n_trials, n_channels, n_channels)."""
        signals = self.kind == "signals"
        plain = in_parts(sample_covariance, X) if signals else X
        shrinks_late = self.estimator == "oas" and not signals
        return estimated(
            plain, self.estimator, self._given("n_samples") if shrinks_late else X.shape[-1]
        )
