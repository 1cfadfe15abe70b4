"""Moving each person's trials to a common centre, so that people can be pooled."""

from typing import ClassVar, Literal

import numpy as np

from bciexp.dsp import Array
from bciexp.dsp.centres import between, centre_of, full_rank
from bciexp.dsp.covariance import oracle_shrink, sample_covariance
from bciexp.dsp.symmetric import matrix_function
from bciexp.errors import SettingError
from bciexp.paradigms.layout import Kind, Layout
from bciexp.pipeline.step import AdaptingStep, Given, Reference
from bciexp.settings import NonNegative


class Recentre(AdaptingStep):
    """Whiten a person's trials by their Riemannian mean covariance (Zanini and others, 2018).

    Each band has its own mean. Features have their mean subtracted. It uses the test subject's
    unlabelled trials, and results say so.

    Parameters
    ----------
    by : whose trials make one reference
    prior : for features that a scaler has centred, how many trials that common centre counts for.
        It steadies the reference of a person's first trials.
    """

    takes_one_trial = True
    takes: ClassVar[tuple[Kind, ...]] = ("signals", "covariances", "band covariances", "features")
    _takes_one_trial = True

    def __init__(
        self,
        *,
        by: Literal["subject", "session"] = "session",
        prior: NonNegative = 0.0,
        kind: Given[Kind] = "covariances",
    ) -> None:
        self.by = by
        self.prior = prior
        self.kind = kind

    def layout_after(self, layout: Layout) -> Layout:
        if self.prior and layout.kind != "features":
            raise SettingError(f"is for features, not for {layout.kind}. Remove it", "prior")
        return layout

    def reference(self, X: Array) -> Reference:
        """Of trials (n_trials, ...): their ``mean``, and the ``count`` of those with any power."""
        if self.kind == "features":
            return {"mean": X.mean(axis=0), "count": np.array(len(X))}
        if self.kind == "signals":
            X = oracle_shrink(sample_covariance(X), X.shape[-1])
        mean, count = centre_of(X)
        return {"mean": mean, "count": np.array(count)}

    def apply(self, X: Array, reference: Reference) -> Array:
        """The re-centred trials (n_trials, ...)."""
        if self.kind == "features":
            return X - reference["mean"] * (reference["count"] / (reference["count"] + self.prior))
        whitener = matrix_function(reference["mean"], lambda values: values**-0.5)
        return whitener @ X if self.kind == "signals" else whitener @ full_rank(X) @ whitener

    def update(self, reference: Reference, X: Array) -> Reference:
        """The mean moves towards that of further trials (n_trials, ...), by their share of all."""
        new, old = self.reference(X), reference["mean"]
        count = reference["count"] + new["count"]
        share = float(new["count"] / max(count, 1))
        if self.kind == "features":
            return {"mean": old + share * (new["mean"] - old), "count": count}
        return {"mean": between(old, new["mean"], share), "count": count}
