"""Steps that align each subject's trials to a common centre, so that subjects can be pooled.

They need no labels. Each summarises a subject's trials as a *reference*: a dict with their mean and
count. ``reference`` computes it, ``apply`` aligns trials with it, and ``update`` adds new trials.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.covariance import (
    inverse_sqrt,
    matrix_function,
    mix,
    oracle_shrink,
    sample_covariance,
)
from bciexp.dsp.riemann import full_rank, geodesic_point, reference_mean
from bciexp.errors import SettingError
from bciexp.paradigms.layout import DataKind, Layout
from bciexp.pipeline.adaptation import FEWEST_TRIALS
from bciexp.pipeline.step import AdaptingStep, Given, Reference
from bciexp.settings import NonNegative


@dataclass(kw_only=True, eq=False, repr=False)
class EuclideanAlignment(AdaptingStep):
    """Whiten each subject's trials by their mean covariance (He and Wu, 2020).

    It uses the test subject's unlabelled trials, and the results are marked accordingly.

    Parameters
    ----------
    by : whether each subject or each session is aligned separately
    """

    takes = ("signals", "covariances")
    mixes_channels = True
    commutes_with_covariance = True
    rescales = True
    phrase = "whitened each {by}'s trials by their mean covariance"
    citations = ("Euclidean alignment: He and Wu, IEEE TBME 67(2), 2020",)

    by: Literal["subject", "session"] = "subject"
    kind: Given[DataKind] = "signals"
    causal: Given[bool] = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Refuse a subclass that defines ``whitener``, because nothing would call that method."""
        super().__init_subclass__(**kwargs)
        if hasattr(cls, "whitener"):
            raise SettingError(
                f"{cls.__name__}.whitener would never be called. Override `reference` and "
                '`update`, and return the matrix from them under the key "whitener"'
            )

    def reference(self, X: Array) -> Reference:
        """Return the ``whitener``, ``mean`` and ``count`` of trials (n_trials, n_channels, ...)."""
        # In a causal (online) pipeline, the reference starts from few trials and is then updated.
        if len(X) < FEWEST_TRIALS and not self.causal:
            raise ValueError(
                f"alignment needs {FEWEST_TRIALS} trials or more of one {self.by}, and got {len(X)}"
            )
        return _whitening_reference(self._covariances(X).mean(axis=0), len(X))

    def apply(self, X: Array, reference: Reference) -> Array:
        return mix(X, reference["whitener"], covariances=self.kind == "covariances")

    def update(self, reference: Reference, X: Array) -> Reference:
        """Return the reference updated with one or more new trials (n_trials, n_channels, ...)."""
        if "mean" not in reference:  # a model file of format 1 stores no more than the whitener
            raise ValueError("this reference holds only a whitener, so no trial can be added to it")
        count = int(reference["count"]) + len(X)
        total = reference["mean"] * reference["count"] + self._covariances(X).sum(axis=0)
        return _whitening_reference(total / count, count)

    def unwhitener(self, X: Array) -> Array:
        return _square_root(self._covariances(X).mean(axis=0))

    def _covariances(self, X: Array) -> Array:
        return X if self.kind == "covariances" else sample_covariance(X)


def _square_root(covariances: Array) -> Array:
    return matrix_function(covariances, lambda eigenvalues: np.sqrt(eigenvalues.clip(0)))


def _whitening_reference(mean: Array, count: int) -> Reference:
    return {"whitener": inverse_sqrt(mean), "mean": mean, "count": np.array(count)}


@dataclass(kw_only=True, eq=False, repr=False)
class Recentre(AdaptingStep):
    """Whiten a subject's trials by their Riemannian mean covariance (Zanini and others, 2018).

    Each band has its own mean. Feature vectors have their mean subtracted instead. It uses the test
    subject's unlabelled trials, and the results are marked accordingly.

    Parameters
    ----------
    by : whether each subject or each session is aligned separately
    prior : only for features that a scaler has centred. It shrinks a subject's mean towards 0, as
        if this many trials at 0 were added, which steadies the mean of the first few trials.
    """

    takes = ("signals", "covariances", "band covariances", "features")
    takes_one_trial = True
    rescales = True
    phrase = (
        "re-centred each {by}'s trials (signals and covariances by whitening with their Riemannian "
        "mean covariance, features by subtracting their mean)"
    )
    citations = ("Re-centring: Zanini, Congedo, Jutten, Said, Berthoumieu, IEEE TBME 65(5), 2018",)

    by: Literal["subject", "session"] = "session"
    prior: NonNegative = 0.0
    kind: Given[DataKind] = "covariances"

    def layout_after(self, layout: Layout) -> Layout:
        if self.prior and layout.kind != "features":
            raise SettingError(f"is for features, not for {layout.kind}. Remove it", "prior")
        return layout

    def reference(self, X: Array) -> Reference:
        """Return the ``mean`` of the non-flat trials (n_trials, ...), and their ``count``."""
        if self.kind == "features":
            return {"mean": X.mean(axis=0), "count": np.array(len(X))}
        if self.kind == "signals":
            X = oracle_shrink(sample_covariance(X), X.shape[-1])
        mean, count = reference_mean(X)
        return {"mean": mean, "count": np.array(count)}

    def apply(self, X: Array, reference: Reference) -> Array:
        if self.kind == "features":
            shrinkage_factor = reference["count"] / (reference["count"] + self.prior)
            return X - reference["mean"] * shrinkage_factor
        whitener = matrix_function(reference["mean"], lambda eigenvalues: eigenvalues**-0.5)
        # `full_rank` adds a tiny ridge, which keeps the covariances positive definite.
        return whitener @ X if self.kind == "signals" else whitener @ full_rank(X) @ whitener

    def unwhitener(self, X: Array) -> Array | None:
        return None if self.kind == "features" else _square_root(self.reference(X)["mean"])

    def update(self, reference: Reference, X: Array) -> Reference:
        """Move the mean towards the mean of new trials (n_trials, ...), weighted by their count."""
        new = self.reference(X)
        count = reference["count"] + new["count"]
        new_weight = float(new["count"] / max(count, 1))
        if self.kind == "features":
            mean = reference["mean"] + new_weight * (new["mean"] - reference["mean"])
        else:
            mean = geodesic_point(reference["mean"], new["mean"], new_weight)
        return {"mean": mean, "count": count}
