"""Common spatial patterns as modules. They are fitted in closed form, on their trials' device."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from bciexp.dsp.csp import class_means, csp_filters, log_variance, trcsp_filters
from bciexp.dsp.fbcsp import fit_fbcsp


class _FittedFilters(nn.Module):
    """Log-variances through ``filters``. Once fitted, they are a parameter that can be trained."""

    filters: Tensor

    def __init__(self, n_filters: int, *, relative: bool, n_classes: int) -> None:
        super().__init__()
        self.n_filters = n_filters
        self.relative = relative
        self.n_classes = n_classes
        self.register_parameter("filters", None)
        self.register_load_state_dict_pre_hook(_FittedFilters._take_shapes)

    def forward(self, covariances: Tensor) -> Tensor:
        if self.filters is None:
            raise RuntimeError(f"call fit(covariances, codes) on this {type(self).__name__} first")
        filters = self.filters.to(covariances.dtype)
        if filters.ndim == covariances.ndim:  # they have an axis of folds
            covariances = covariances[:, None]
        return log_variance(covariances, filters, self.relative)

    def _take_shapes(self, state: Mapping[str, Tensor], prefix: str, *_: Any) -> None:
        """Before an unfitted module loads a fitted one's state, make tensors for it."""
        if self.filters is None and prefix + "filters" in state:
            self.filters = nn.Parameter(torch.empty_like(state[prefix + "filters"]))
            if prefix + "selected" in state:
                self.selected = torch.empty_like(state[prefix + "selected"])


class CSP(_FittedFilters):
    """Common spatial patterns.

    It turns ``(n_trials, ..., n, n)`` into the log-variances ``(n_trials, ..., n_filters)``.
    Where the rank runs out, a filter is zero and its feature is constant.
    """

    def __init__(
        self, n_filters: int = 6, *, ends: bool = False, relative: bool = False, n_classes: int = 2
    ) -> None:
        super().__init__(n_filters, relative=relative, n_classes=n_classes)
        self.ends = ends

    @torch.no_grad()
    def fit(self, covariances: Tensor, codes: Tensor, folds: Tensor | None = None) -> Self:
        """Fit all bands in one batch. ``codes`` number the classes from 0.

        ``folds``, a mask ``(n_folds, n_trials)`` of training trials, fits all folds in that batch
        too. Features then have an axis of folds after the trials.
        """
        if folds is not None:
            codes = torch.where(folds, codes, -1)
        self.filters = nn.Parameter(self._filters(class_means(covariances, codes, self.n_classes)))
        return self

    def _filters(self, means: Tensor) -> Tensor:
        return csp_filters(means, self.n_filters, self.ends)


class TRCSP(CSP):
    """`CSP` with Tikhonov regularisation. ``alpha`` is a share of the mean trace."""

    def __init__(
        self, n_filters: int = 6, alpha: float = 0.001, *, relative: bool = True, n_classes: int = 2
    ) -> None:
        super().__init__(n_filters, relative=relative, n_classes=n_classes)
        self.alpha = alpha

    def _filters(self, means: Tensor) -> Tensor:
        return trcsp_filters(means, self.n_filters, self.alpha)


class FBCSP(_FittedFilters):
    """CSP in each band of a filter bank, with the features of most mutual information selected.

    It turns covariances ``(n_trials, n_bands, n, n)`` into every band's features, in one row.
    Features outside the mask ``selected`` are zero, so that no shape depends on the data.
    """

    selected: Tensor

    def __init__(
        self,
        n_filters: int = 4,
        n_features: int | None = 4,
        *,
        relative: bool = True,
        n_classes: int = 2,
    ) -> None:
        super().__init__(n_filters, relative=relative, n_classes=n_classes)
        self.n_features = n_features
        self.register_buffer("selected", None)

    @torch.no_grad()
    def fit(self, covariances: Tensor, codes: Tensor) -> Self:
        """Fit on (n_trials, n_bands, n_channels, n_channels), with classes from 0 (n_trials,)."""
        filters, selected, _ = fit_fbcsp(
            covariances, codes, self.n_classes, self.n_filters, self.n_features, self.relative
        )
        self.filters = nn.Parameter(filters)
        self.selected = selected.flatten()
        return self

    def forward(self, covariances: Tensor) -> Tensor:
        """Turn (n_trials, n_bands, n_channels, n_channels) into (n_trials, n_features)."""
        return super().forward(covariances).flatten(1) * self.selected
