"""Classical steps that do their heavy work in torch, on the experiment's device.

Each inherits its settings, checks and formulas from the NumPy step, and adds only ``device``, which
the experiment fills in. Inputs and outputs are NumPy arrays, as for any step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Self

from bciexp.dsp import Array
from bciexp.dsp.arrays import slices
from bciexp.dsp.covariance import ALL_FLAT
from bciexp.dsp.csp import class_means, log_variance
from bciexp.dsp.ranking import fit_fbcsp
from bciexp.neural.devices import memory_advice
from bciexp.pipeline.step import Given, Step
from bciexp.steps.covariance import Covariance, FilterBank
from bciexp.steps.csp import CSP, FBCSP, class_codes
from bciexp.steps.ssvep import FBCCA

_MEMORY_ADVICE = "Lower --jobs, or keep fewer channels or bands"
_VALUES_PER_BATCH = 2**23  # array elements; 64 MiB in float64
_SIGNAL_VALUES_PER_CPU_BATCH = 2**16  # larger batches are no faster on a CPU, and need more memory


@dataclass(kw_only=True, eq=False, repr=False)
class _OnDevice(Step):
    """A step that computes in float64, except on Apple's GPUs, which have only float32."""

    device: Given[str] = "cpu"

    def load_libraries(self) -> None:
        import_module("bciexp.neural.modules")

    def _tensor(self, array: Array) -> Any:
        import torch

        needs_float32 = self.device == "mps" and array.dtype.kind == "f"
        dtype = torch.float32 if needs_float32 else None
        return torch.as_tensor(array, dtype=dtype, device=self.device)

    def _apply_to_signals(self, function: Callable[[Any], Any], signals: Array) -> Array:
        n_values = _SIGNAL_VALUES_PER_CPU_BATCH if self.device == "cpu" else _VALUES_PER_BATCH
        return self._in_batches(function, signals, n_values)

    def _log_variances(self, covariances: Array, filters: Array, *, relative: bool) -> Array:
        device_filters = self._tensor(filters)

        def features(batch: Any) -> Any:
            return log_variance(batch, device_filters.to(batch.dtype), relative)

        return self._in_batches(features, covariances, _VALUES_PER_BATCH)

    def _in_batches(self, function: Callable[[Any], Any], X: Array, values_per_batch: int) -> Array:
        """Apply a function of tensors to ``X`` on the device, a batch of trials at a time."""
        import torch

        batches = slices(len(X), values_per_batch // X[0].size)
        with torch.no_grad(), memory_advice(self.device, _MEMORY_ADVICE):
            outputs = [function(self._tensor(X[batch])).cpu() for batch in batches]
        return torch.cat(outputs).double().numpy()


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

        bank = modules.FilterBank(self.edges(), self.given("sfreq"), causal=self.causal)
        covariance = modules.Covariance(self.estimator)
        return self._apply_to_signals(lambda batch: covariance(bank(batch)), X)


@dataclass(kw_only=True, eq=False, repr=False)
class TorchFBCCA(_OnDevice, FBCCA):
    """The fbcca step, in torch."""

    phrase = f"{FBCCA.phrase} in torch"

    def transform(self, X: Array) -> Array:
        from bciexp.neural import modules

        module = modules.FBCCA(
            frequencies=self.hertz(),
            bands=self.edges(),
            sfreq=self.given("sfreq"),
            harmonics=self.harmonics,
            extended=self.features == "extended",
            causal=self.causal,
        )
        return self._apply_to_signals(module, X)


@dataclass(kw_only=True, eq=False, repr=False)
class TorchCSP(_OnDevice, CSP):
    """The csp step, in torch."""

    phrase = f"{CSP.phrase} in torch"

    def fit(self, X: Array, y: Array) -> Self:
        codes, n_classes = class_codes(y)
        with memory_advice(self.device, _MEMORY_ADVICE):
            means = class_means(self._tensor(X), self._tensor(codes), n_classes)
        # The rest works on one small matrix per class, so it stays on the CPU.
        return self.fit_class_means(means.cpu().double().numpy())

    def transform(self, X: Array) -> Array:
        return self._log_variances(X, self.filters_, relative=self.relative)


@dataclass(kw_only=True, eq=False, repr=False)
class TorchFBCSP(_OnDevice, FBCSP):
    """The fbcsp step, in torch."""

    phrase = f"{FBCSP.phrase} in torch"

    def fit_transform(self, X: Array, y: Array) -> Array:
        codes, n_classes = class_codes(y)
        with memory_advice(self.device, _MEMORY_ADVICE):
            filters, selected, _ = fit_fbcsp(
                self._tensor(X),
                self._tensor(codes),
                n_classes,
                self.n_filters,
                self.n_features,
                self.relative,
            )
        self.filters_ = filters.numpy(force=True)
        self.selected_ = selected.numpy(force=True)
        if not self.selected_.any():
            raise ValueError(ALL_FLAT)
        return self.transform(X)

    def transform(self, X: Array) -> Array:
        return self._log_variances(X, self.filters_, relative=self.relative)[:, self.selected_]
