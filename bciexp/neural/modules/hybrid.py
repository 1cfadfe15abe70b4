"""A network that starts as CSP or FBCSP with LDA."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from bciexp.dsp.csp import log_variance
from bciexp.dsp.discriminant import linear_discriminant
from bciexp.dsp.symmetric import inverse_sqrt
from bciexp.neural.modules.fitted import CSP, FBCSP


class CSPNet(nn.Module):
    """Class logits from covariances, or from band covariances.

    `fit` makes it the closed-form pipeline. Its parameters are changes to that, the filters' in
    whitened units. So one learning rate suits any data, and weight decay pulls towards the start.

    Parameters
    ----------
    n_filters : by default 6, or 4 in each band
    n_features : for band covariances, as in `FBCSP`
    """

    filters: Tensor
    whitener: Tensor
    selected: Tensor
    weights: Tensor
    offsets: Tensor
    centre: Tensor

    def __init__(
        self, n_outputs: int, n_filters: int | None = None, n_features: int | None = 4
    ) -> None:
        super().__init__()
        self.n_outputs = n_outputs
        self.n_filters = n_filters
        self.n_features = n_features

    @torch.no_grad()
    def fit(self, covariances: Tensor, codes: Tensor) -> Self:
        """On covariances (n_trials, ..., n, n), with classes from 0 (n_trials,)."""
        start: CSP | FBCSP = CSP(self.n_filters or 6, n_classes=self.n_outputs)
        if covariances.ndim == 4:
            start = FBCSP(self.n_filters or 4, self.n_features, n_classes=self.n_outputs)
        features = start.fit(covariances, codes)(covariances)
        weights, offsets = linear_discriminant(features, codes, self.n_outputs)
        fixed = {
            "filters": start.filters.detach(),
            "whitener": inverse_sqrt(covariances.mean(dim=0)) / covariances.shape[-1] ** 0.5,
            "selected": start.selected if isinstance(start, FBCSP) else start.filters.any(dim=0),
            "centre": features.mean(dim=0),
            "weights": weights,
            "offsets": offsets + features.mean(dim=0) @ weights,
        }
        self._start_from(fixed)
        return self

    def _start_from(self, fixed: Mapping[str, Tensor]) -> None:
        for name in ("filters", "whitener", "selected", "centre", "weights", "offsets"):
            self.register_buffer(name, fixed[name].clone())
        self.filter_change = nn.Parameter(torch.zeros_like(self.filters))
        self.weight_change = nn.Parameter(torch.zeros_like(self.weights))
        self.offset_change = nn.Parameter(torch.zeros_like(self.offsets))

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        """An unfitted module takes the shapes of a fitted one's state."""
        if not hasattr(self, "filters"):
            self._start_from({name.removeprefix(prefix): value for name, value in state.items()})
        super()._load_from_state_dict(state, prefix, *others)

    def forward(self, covariances: Tensor) -> Tensor:
        """From covariances (n_trials, ..., n, n) to logits (n_trials, n_classes)."""
        filters = self.filters + self.whitener @ self.filter_change
        features = log_variance(covariances, filters, relative=covariances.ndim == 4).flatten(1)
        features = (features - self.centre) * self.selected
        return features @ (self.weights + self.weight_change) + self.offsets + self.offset_change
