"""Classical steps that do their heavy work in torch, on the experiment's device.

Each inherits its settings, checks and formulas from the NumPy step, and adds only ``device``, which
the experiment fills in. Inputs and outputs are NumPy arrays, as for any step. The CSP steps can
also be fitted for many folds at once, on covariances that stay on the device.
"""

import math
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass
from functools import lru_cache
from importlib import import_module
from typing import Any, Self

import numpy as np

from bciexp.dsp import AnyArray, Array
from bciexp.dsp.arrays import slices
from bciexp.dsp.covariance import ALL_FLAT
from bciexp.dsp.csp import class_means, log_variance, n_contrasts
from bciexp.dsp.ranking import fit_fbcsp
from bciexp.neural.devices import memory_advice
from bciexp.paradigms.layout import Span
from bciexp.pipeline.step import Given, Step
from bciexp.steps.covariance import Covariance, FilterBank
from bciexp.steps.csp import CSP, FBCSP, class_codes
from bciexp.steps.ssvep import FBCCA

_MEMORY_ADVICE = "Lower --jobs, or keep fewer channels or bands"
_VALUES_PER_BATCH = 2**23  # array elements; 64 MiB in float64
_SIGNAL_VALUES_PER_CPU_BATCH = 2**16  # larger batches are no faster on a CPU, and need more memory
# How many arrays of each size exist at once while a fold is fitted, with a margin.
_COPIES_OF_CLASS_MEANS = 16
_COPIES_OF_FEATURES = 48  # most of them hold each trial's neighbours, for the mutual information


@dataclass(kw_only=True, eq=False, repr=False)
class _OnDevice(Step):
    """A step that computes in float64, except on Apple's GPUs, which have only float32."""

    device: Given[str] = "cpu"

    def load_libraries(self) -> None:
        import_module("bciexp.neural.modules")

    def tensor(self, array: AnyArray) -> Any:
        """Put an array (...) on the step's device. A tensor that is already there is not copied."""
        import torch

        tensor = torch.as_tensor(array)
        needs_float32 = self.device == "mps" and tensor.is_floating_point()
        return (tensor.float() if needs_float32 else tensor).to(self.device)

    def _apply_to_signals(self, function: Callable[[Any], Any], signals: Array) -> Array:
        n_values = _SIGNAL_VALUES_PER_CPU_BATCH if self.device == "cpu" else _VALUES_PER_BATCH
        return self._in_batches(function, signals, n_values)

    def _in_batches(self, function: Callable[[Any], Any], X: AnyArray, n_values: int) -> Array:
        """Apply a function of tensors to ``X`` on the device, about ``n_values`` at a time."""
        import torch

        batches = slices(len(X), n_values // math.prod(X.shape[1:]))
        with torch.no_grad(), memory_advice(self.device, _MEMORY_ADVICE):
            outputs = [_on_host(function(self.tensor(X[batch]))) for batch in batches]
        return outputs[0] if len(outputs) == 1 else np.concatenate(outputs)


class FitsManyFolds(_OnDevice):
    """A step of spatial filters that can be fitted for many folds in one batch.

    Its ``transform`` also takes covariances that are already on the device.
    """

    n_filters: int
    relative: bool

    def fit_folds(
        self, covariances: Any, codes: Array, n_classes: int
    ) -> list[tuple[Self, Array] | None]:
        """Fit a copy of this step for each fold.

        Parameters
        ----------
        covariances : (n_trials, ..., n_channels, n_channels), finite and on the device
        codes : (n_folds, n_trials), classes from 0, or -1 for a trial that a fold does not train on

        Returns
        -------
        For each fold, the fitted step and the features (n_train, n_features) of its training
        trials; or None if it has to be fitted alone, for lack of rank.
        """
        raise NotImplementedError

    def bytes_per_fold(self, covariances: Any, n_classes: int) -> int:
        """Estimate the memory that each fold adds to `fit_folds` on (n_trials, ..., n, n)."""
        n_trials, *band_axes, n_channels, _ = covariances.shape
        n_columns = self.n_filters * n_contrasts(n_classes)
        n_matrices = _COPIES_OF_CLASS_MEANS * n_classes + n_columns  # w wᵀ for each filter w
        per_band = n_matrices * n_channels**2 + _COPIES_OF_FEATURES * n_trials * n_columns
        return int(math.prod(band_axes) * per_band * covariances.element_size())

    def _log_variances(self, covariances: AnyArray, filters: Array) -> Array:
        device_filters = self.tensor(filters)

        def features(batch: Any) -> Any:
            return log_variance(batch, device_filters.to(batch.dtype), self.relative)

        return self._in_batches(features, covariances, _VALUES_PER_BATCH)


@dataclass(kw_only=True, eq=False, repr=False)
class TorchCovariance(_OnDevice, Covariance):
    """The covariance step, in torch."""

    takes = ("signals",)
    phrase = f"{Covariance.phrase} in torch"

    def transform(self, X: Array) -> Array:
        from bciexp.neural import modules

        return self._apply_to_signals(modules.Covariance(self.estimator), X)


@dataclass(kw_only=True, eq=False, repr=False)
class TorchFilterBank(_OnDevice, FilterBank):
    """The filter_bank step, in torch."""

    phrase = f"{FilterBank.phrase} in torch"

    def transform(self, X: Array) -> Array:
        from bciexp.neural import modules

        bands = _hashable(self.edges())
        bank = _shared_module(modules.FilterBank, bands, self.given("sfreq"), causal=self.causal)
        covariance = modules.Covariance(self.estimator)
        return self._apply_to_signals(lambda batch: covariance(bank(batch)), X)


@dataclass(kw_only=True, eq=False, repr=False)
class TorchFBCCA(_OnDevice, FBCCA):
    """The fbcca step, in torch."""

    phrase = f"{FBCCA.phrase} in torch"

    def transform(self, X: Array) -> Array:
        from bciexp.neural import modules

        module = _shared_module(
            modules.FBCCA,
            frequencies=tuple(self.hertz()),
            bands=_hashable(self.edges()),
            sfreq=self.given("sfreq"),
            harmonics=self.harmonics,
            extended=self.features == "extended",
            causal=self.causal,
        )
        return self._apply_to_signals(module, X)


@dataclass(kw_only=True, eq=False, repr=False)
class TorchCSP(FitsManyFolds, CSP):
    """The csp step, in torch."""

    phrase = f"{CSP.phrase} in torch"

    def fit(self, X: Array, y: Array) -> Self:
        codes, n_classes = class_codes(y)
        with memory_advice(self.device, _MEMORY_ADVICE):
            filters, patterns = self.solve(self.tensor(X), self.tensor(codes), n_classes)
        return self.keep_filters(_on_host(filters), _on_host(patterns))

    def transform(self, X: AnyArray) -> Array:
        return self._log_variances(X, self.filters_)

    def fit_folds(
        self, covariances: Any, codes: Array, n_classes: int
    ) -> list[tuple[Self, Array] | None]:
        filters, patterns = self.solve(covariances, self.tensor(codes), n_classes)
        features = log_variance(covariances, filters.to(covariances.dtype), self.relative)
        filters, patterns, features = map(_on_host, (filters, patterns, features))
        fits: list[tuple[Self, Array] | None] = [None] * len(codes)
        has_rank = np.abs(filters).max(axis=1).min(axis=1) > 0  # none of its filters is zero
        for fold in np.flatnonzero(has_rank):
            step = copy(self).keep_filters(filters[fold], patterns[fold])
            fits[fold] = step, features[codes[fold] >= 0, fold]
        return fits

    def solve(self, covariances: Any, codes: Any, n_classes: int) -> tuple[Any, Any]:
        """Find the filters and their patterns, each (..., n_channels, n_filters), as tensors.

        The ``covariances`` (n_trials, n, n) and the ``codes`` (..., n_trials) are tensors too.
        """
        means = class_means(covariances, codes, n_classes)
        # Joint diagonalisation is thousands of tiny steps, and Apple's GPUs may lack `eigh`.
        if self.is_joint(n_classes) or self.device == "mps":
            filters = self.tensor(self._filters_on_host(_on_host(means)))
        else:
            filters = self.find_filters(means.double())
        return filters, means.mean(dim=-3).to(filters.dtype) @ filters

    def _filters_on_host(self, means: Array) -> Array:
        """Solve one fold at a time, and give zeros for the filters beyond a fold's rank."""
        *fold_axes, _, n_channels, _ = means.shape
        filters = np.zeros((*fold_axes, n_channels, self.n_filters))
        n_columns = min(self.n_filters, n_channels)
        for fold in np.ndindex(*fold_axes):
            if means[fold].any():
                fold_filters = self.find_filters(means[fold])
                filters[fold][:, : fold_filters.shape[1]] = fold_filters
                n_columns = max(n_columns, fold_filters.shape[1])
        return filters[..., :n_columns]


@dataclass(kw_only=True, eq=False, repr=False)
class TorchFBCSP(FitsManyFolds, FBCSP):
    """The fbcsp step, in torch."""

    phrase = f"{FBCSP.phrase} in torch"

    def fit_transform(self, X: Array, y: Array) -> Array:
        codes, n_classes = class_codes(y)
        with memory_advice(self.device, _MEMORY_ADVICE):
            self.filters_, self.selected_, features = self._solve(self.tensor(X), codes, n_classes)
        if not self.selected_.any():
            raise ValueError(ALL_FLAT)
        return features[:, self.selected_]

    def transform(self, X: AnyArray) -> Array:
        return self._log_variances(X, self.filters_)[:, self.selected_]

    def fit_folds(
        self, covariances: Any, codes: Array, n_classes: int
    ) -> list[tuple[Self, Array] | None]:
        filters, selected, features = self._solve(covariances, codes, n_classes)
        fits: list[tuple[Self, Array] | None] = [None] * len(codes)
        for fold in np.flatnonzero(selected.any(axis=(1, 2))):
            step = copy(self)
            step.filters_, step.selected_ = filters[fold], selected[fold]
            fits[fold] = step, features[:, fold][:, step.selected_][codes[fold] >= 0]
        return fits

    def _solve(self, covariances: Any, codes: Array, n_classes: int) -> tuple[Array, Array, Array]:
        """Run `fit_fbcsp` on the device, and fetch its filters, selection and features."""
        settings = self.n_filters, self.n_features, self.relative
        filters, selected, features = fit_fbcsp(
            covariances, self.tensor(codes), n_classes, *settings
        )
        return _on_host(filters), selected.numpy(force=True), _on_host(features)


def _on_host(tensor: Any) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True), dtype=float)


@lru_cache(8)
def _shared_module(module_class: type, *arguments: Any, **keywords: Any) -> Any:
    """Build a module once for all the calls of a step, so that its constants stay on the device."""
    return module_class(*arguments, **keywords)


def _hashable(bands: Iterable[Span]) -> tuple[Span, ...]:
    return tuple((low, high) for low, high in bands)
