"""Classical steps that compute through their torch modules, on the experiment's device."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, Literal, Self

from bciexp.dsp import Array
from bciexp.dsp.symmetric import ALL_FLAT
from bciexp.neural.devices import memory_advice
from bciexp.paradigms.trials import Span
from bciexp.pipeline.step import Given, Step
from bciexp.settings import Count
from bciexp.steps.covariance import Covariance, Estimator
from bciexp.steps.csp import CSP, FBCSP, class_codes
from bciexp.steps.filter_bank import Bands, FilterBank, Width
from bciexp.steps.ssvep import FBCCA, Flickers, Harmonics

_CURE = "Lower --jobs, or keep fewer channels or bands"
# The input values in a batch. A CPU filters quickest when the results stay in its cache.
_BATCH, _CPU_BATCH = 2**23, 2**16


class _OnDevice(Step):
    """Computes in float64, but on Apple's GPUs, which have only float32."""

    device: str

    def load_libraries(self) -> None:
        _modules()

    def _tensor(self, array: Array) -> Any:
        import torch

        single = self.device == "mps" and array.dtype.kind == "f"
        return torch.as_tensor(array, dtype=torch.float32 if single else None, device=self.device)

    def _in_batches(
        self, function: Callable[[Any], Any], X: Array, large_batches: bool = False
    ) -> Array:
        import torch

        size = _CPU_BATCH if self.device == "cpu" and not large_batches else _BATCH
        step = max(size // X[0].size, 1)
        with torch.no_grad(), memory_advice(self.device, _CURE):
            parts = [
                function(self._tensor(X[at : at + step])).cpu() for at in range(0, len(X), step)
            ]
        return torch.cat(parts).double().numpy()

    def _log_variances(self, X: Array, filters: Array, relative: bool) -> Array:
        module = _modules().CSP(relative=relative)
        module.load_state_dict({"filters": self._tensor(filters)})
        return self._in_batches(module, X, large_batches=True)

    def _fitted(self, module: Any, X: Array, codes: Array) -> Any:
        with memory_advice(self.device, _CURE):
            if not module.fit(self._tensor(X), self._tensor(codes)).filters.any():
                raise ValueError(ALL_FLAT)
        return module


class TorchCovariance(_OnDevice, Covariance):
    """The covariance step, in torch.

    Parameters
    ----------
    estimator : as for the covariance step
    """

    takes = ("signals",)

    def __init__(self, *, estimator: Estimator = "oas", device: Given[str] = "cpu") -> None:
        self.estimator = estimator
        self.device = device

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, n_channels, n_channels)."""
        return self._in_batches(_modules().Covariance(self.estimator), X)


class TorchFilterBank(_OnDevice, FilterBank):
    """The filter_bank step, in torch.

    Parameters
    ----------
    bands : as for the filter_bank step
    width : the same
    estimator : the same
    """

    def __init__(
        self,
        *,
        bands: Bands | None = None,
        width: Width = 4.0,
        estimator: Estimator = "trace",
        band: Given[Span | None] = None,
        sfreq: Given[float | None] = None,
        device: Given[str] = "cpu",
        causal: Given[bool] = False,
    ) -> None:
        context: dict[str, Any] = {"band": band, "sfreq": sfreq, "causal": causal}
        super().__init__(bands=bands, width=width, estimator=estimator, **context)
        self.device = device

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, n_bands, n_channels, n_channels)."""
        bank = _modules().FilterBank(self.edges(), self._given("sfreq"), causal=self.causal)
        covariance = _modules().Covariance(self.estimator)
        return self._in_batches(lambda batch: covariance(bank(batch)), X)


class TorchFBCCA(_OnDevice, FBCCA):
    """The fbcca step, in torch.

    Parameters
    ----------
    harmonics : as for the fbcca step
    bands : the same
    features : the same
    """

    def __init__(
        self,
        *,
        harmonics: Harmonics = 3,
        bands: Bands | None = None,
        features: Literal["weighted", "extended"] = "weighted",
        frequencies: Given[Flickers | None] = None,
        band: Given[Span | None] = None,
        sfreq: Given[float | None] = None,
        device: Given[str] = "cpu",
        causal: Given[bool] = False,
    ) -> None:
        context: dict[str, Any] = {"frequencies": frequencies, "band": band, "sfreq": sfreq}
        super().__init__(
            harmonics=harmonics, bands=bands, features=features, causal=causal, **context
        )
        self.device = device

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) to (n_trials, n_features)."""
        arguments = self.hertz(), self.edges(), self._given("sfreq"), self.harmonics
        options = {"extended": self.features == "extended", "causal": self.causal}
        return self._in_batches(_modules().FBCCA(*arguments, **options), X)


class TorchCSP(_OnDevice, CSP):
    """The csp step, in torch.

    Parameters
    ----------
    n_filters : as for the csp step
    pick : the same
    relative : the same
    """

    def __init__(
        self,
        *,
        n_filters: Count = 6,
        pick: Literal["best", "ends"] = "best",
        relative: bool = False,
        device: Given[str] = "cpu",
    ) -> None:
        super().__init__(n_filters=n_filters, pick=pick, relative=relative)
        self.device = device

    def fit(self, X: Array, y: Array) -> Self:
        """On ``X`` (n_trials, n_channels, n_channels) and labels ``y`` (n_trials,)."""
        codes, n_classes = class_codes(y)
        module = _modules().CSP(self.n_filters, ends=self.pick == "ends", n_classes=n_classes)
        filters = self._fitted(module, X, codes).filters.numpy(force=True)
        self.filters_ = filters[:, filters.any(axis=0)]
        self.patterns_ = X.mean(axis=0) @ self.filters_
        return self

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_channels) to (n_trials, n_filters)."""
        return self._log_variances(X, self.filters_, self.relative)


class TorchFBCSP(_OnDevice, FBCSP):
    """The fbcsp step, in torch.

    Parameters
    ----------
    n_filters : as for the fbcsp step
    n_features : the same
    relative : the same
    """

    def __init__(
        self,
        *,
        n_filters: Count = 4,
        n_features: Count | None = 4,
        relative: bool = True,
        device: Given[str] = "cpu",
    ) -> None:
        super().__init__(n_filters=n_filters, n_features=n_features, relative=relative)
        self.device = device

    def fit_transform(self, X: Array, y: Array) -> Array:
        """From (n_trials, n_bands, n_channels, n_channels) and labels to (n_trials, n_features)."""
        codes, n_classes = class_codes(y)
        options = {"relative": self.relative, "n_classes": n_classes}
        module = self._fitted(
            _modules().FBCSP(self.n_filters, self.n_features, **options), X, codes
        )
        self.filters_ = module.filters.numpy(force=True)
        self.selected_ = module.selected.numpy(force=True).reshape(len(self.filters_), -1)
        return self.transform(X)

    def transform(self, X: Array) -> Array:
        """From (n_trials, n_bands, n_channels, n_channels) to (n_trials, n_features)."""
        return self._log_variances(X, self.filters_, self.relative)[:, self.selected_]


def _modules() -> Any:
    return import_module("bciexp.neural.modules")
