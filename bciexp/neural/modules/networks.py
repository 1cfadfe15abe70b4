"""The built-in networks, and `Vote`, an ensemble of several trained copies of any network.

Each takes a batch of trials and returns class logits. The ``network`` step trains them.
"""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from bciexp.dsp.covariance import inverse_sqrt
from bciexp.dsp.csp import log_power
from bciexp.dsp.linear_classifiers import linear_discriminant
from bciexp.neural.modules.classical import CSP, FBCSP
from bciexp.neural.modules.convolutions import (
    BlockCorrelation,
    correlate,
    correlated_length,
)

_BANDED_NDIM = 4  # band covariances are (n_trials, n_bands, n_channels, n_channels)


def _with_max_norm(rows: Tensor, max_norm: float) -> Tensor:
    """Shrink the rows of a matrix to a largest L2 norm. Unlike ``renorm``, this can be batched."""
    return rows * (max_norm / rows.norm(dim=1, keepdim=True).clamp(min=max_norm))


def _averaging(starts: Tensor, length: int, n_samples: int) -> Tensor:
    """Return a matrix (n_windows, n_samples) whose rows average windows of ``length`` samples."""
    since_start = torch.arange(n_samples) - starts[:, None]
    return ((since_start >= 0) & (since_start < length)) / length


class FastEEGNet(nn.Module):
    """EEGNet (Lawhern and others, 2018) with its spatial filter first, which costs far less.

    EEGNet has ``F1`` temporal kernels, each followed by ``D`` spatial filters. Both are linear, so
    they can be swapped, and the batch norm between them merges into the batch norm that follows.
    This computes the same functions with ``F1 * D`` temporal convolutions, not ``F1 * n_chans``.

    The arguments are braindecode's. The last layer has a max-norm constraint by default, as in the
    paper and unlike in braindecode. Without it, the network overfits a few hundred trials.
    """

    def __init__(
        self,
        n_chans: int,
        n_outputs: int,
        n_times: int,
        *,
        F1: int = 8,
        D: int = 2,
        F2: int | None = None,
        kernel_length: int = 64,
        depthwise_kernel_length: int = 16,
        pool1_kernel_size: int = 4,
        pool2_kernel_size: int = 8,
        conv_spatial_max_norm: float = 1.0,
        batch_norm_eps: float = 1e-3,
        drop_prob: float = 0.25,
        final_layer_with_constraint: bool = True,
        norm_rate: float = 0.25,
    ) -> None:
        super().__init__()
        n_spatial = F1 * D
        F2 = F2 or n_spatial
        n_pooled = correlated_length(n_times, kernel_length) // pool1_kernel_size
        n_pooled = correlated_length(n_pooled, depthwise_kernel_length) // pool2_kernel_size
        if n_pooled < 1:
            raise ValueError(f"{n_times} samples are too few to pool. Widen the window")
        self.spatial_max_norm = conv_spatial_max_norm
        self.final_max_norm = norm_rate if final_layer_with_constraint else None
        self.temporal = _glorot(F1, 1, kernel_length)
        self.spatial = _glorot(n_spatial, 1, n_chans)
        self.depthwise = _glorot(n_spatial, 1, depthwise_kernel_length)
        self.pointwise = _glorot(F2, n_spatial, 1)
        self.final = _glorot(n_outputs, F2, n_pooled)
        self.bias = nn.Parameter(torch.zeros(n_outputs))
        self.first = _NormAndPool(n_spatial, pool1_kernel_size, batch_norm_eps, drop_prob)
        self.second = _NormAndPool(F2, pool2_kernel_size, batch_norm_eps, drop_prob)

    def forward(self, trials: Tensor) -> Tensor:
        """Turn (n_trials, n_channels, n_samples) into logits (n_trials, n_classes)."""
        spatial = _with_max_norm(self.spatial.flatten(1), self.spatial_max_norm)
        # Repeat each temporal kernel for its D spatial filters.
        kernels = self.temporal.expand(-1, len(spatial) // len(self.temporal), -1).flatten(0, 1)
        hidden = self.first(correlate(trials.mT, kernels, spatial))
        hidden = correlate(hidden, self.depthwise.flatten(1))
        hidden = self.second(nn.functional.linear(hidden, self.pointwise.flatten(1)))
        final = self.final.flatten(1)
        if self.final_max_norm is not None:
            final = _with_max_norm(final, self.final_max_norm)
        return nn.functional.linear(hidden.mT.flatten(1), final, self.bias)

    @torch.no_grad()
    def load_eegnet(self, eegnet: Any) -> Self:
        """Load the weights of a braindecode EEGNet, to give the same logits in evaluation mode."""
        spatial = eegnet.conv_spatial.weight
        # EEGNet's batch norm between the two convolutions is x * gain + shift. The gain is folded
        # into the temporal kernels, and the shift into the next batch norm.
        middle_norm = eegnet.bnorm_temporal
        gains = middle_norm.weight / torch.sqrt(middle_norm.running_var + middle_norm.eps)
        shifts = middle_norm.bias - gains * middle_norm.running_mean
        has_max_norm = hasattr(eegnet.final_layer, "linearconstraint")
        self.final_max_norm = eegnet.norm_rate if has_max_norm else None
        last_layer = eegnet.final_layer[1 if has_max_norm else 0]
        for ours, theirs in (
            (self.temporal, eegnet.conv_temporal.weight.flatten(1) * gains[:, None]),
            (self.spatial, spatial),
            (self.depthwise, eegnet.conv_separable_depth.weight),
            (self.pointwise, eegnet.conv_separable_point.weight),
            (self.final, last_layer.weight),
            (self.bias, last_layer.bias),
        ):
            ours.copy_(theirs.reshape(ours.shape))
        first_norm: Any = self.first[0]
        first_norm.load_state_dict(eegnet.bnorm_1.state_dict())
        # A spatial filter turns a constant shift into that shift times the sum of its weights.
        filter_sums = spatial.flatten(1).sum(dim=1)
        first_norm.running_mean -= shifts.repeat_interleave(eegnet.D) * filter_sums
        self.second[0].load_state_dict(eegnet.bnorm_2.state_dict())
        return self


class _NormAndPool(nn.Sequential):
    """Batch norm, ELU, average pooling and dropout, of (n_trials, n_samples, n_channels)."""

    def __init__(self, n_channels: int, pool_size: int, eps: float, drop_prob: float) -> None:
        super().__init__(nn.BatchNorm1d(n_channels, eps), nn.ELU(), nn.Dropout(drop_prob))
        self.pool_size = pool_size

    def forward(self, signals: Tensor) -> Tensor:
        norm, activation, dropout = self
        hidden = activation(norm(signals.flatten(0, 1))).view_as(signals)
        n_pooled = hidden.shape[1] // self.pool_size
        pools = hidden[:, : n_pooled * self.pool_size].unflatten(1, (n_pooled, -1))
        pooled: Tensor = dropout(pools.sum(dim=2) / self.pool_size)
        return pooled


def _glorot(*shape: int) -> nn.Parameter:
    return nn.Parameter(nn.init.xavier_uniform_(torch.empty(shape)))


class FastShallowConvNet(nn.Module):
    """ShallowConvNet (Schirrmeister and others, 2017) with its convolutions done in the spectrum.

    It computes the same functions as braindecode's ShallowFBCSPNet, and has its arguments. The
    temporal kernels have no bias, as the batch norm after them would remove it.
    """

    pooling: Tensor

    def __init__(
        self,
        n_chans: int,
        n_outputs: int,
        n_times: int,
        *,
        n_filters_time: int = 40,
        filter_time_length: int = 25,
        n_filters_spat: int = 40,
        pool_time_length: int = 75,
        pool_time_stride: int = 15,
        drop_prob: float = 0.5,
    ) -> None:
        super().__init__()
        n_filtered = n_times - filter_time_length + 1
        if n_filtered < pool_time_length:
            raise ValueError(f"{n_times} samples are too few to pool. Widen the window")
        starts = torch.arange(0, n_filtered - pool_time_length + 1, pool_time_stride)
        pooling = _averaging(starts, pool_time_length, n_filtered)
        self.register_buffer("pooling", pooling, persistent=False)
        self.temporal = _glorot(n_filters_time, 1, filter_time_length)
        self.spatial = _glorot(n_filters_spat, n_filters_time, n_chans)
        self.final = _glorot(n_outputs, n_filters_spat, len(starts))
        self.bias = nn.Parameter(torch.zeros(n_outputs))
        self.convolve = BlockCorrelation(filter_time_length, n_times)
        self.norm = nn.BatchNorm1d(n_filters_spat)
        self.dropout = nn.Dropout(drop_prob)

    def forward(self, trials: Tensor) -> Tensor:
        """Turn (n_trials, n_channels, n_samples) into logits (n_trials, n_classes)."""
        filtered = self.convolve(trials, self.temporal.flatten(1), self.spatial)
        power = nn.functional.linear(self.norm(filtered.contiguous()).square(), self.pooling)
        features = self.dropout(power.clamp(min=1e-6).log().flatten(1))  # avoids log(0)
        return nn.functional.linear(features, self.final.flatten(1), self.bias)

    @torch.no_grad()
    def load_shallow(self, shallow: Any) -> Self:
        """Load the weights of a braindecode ShallowFBCSPNet, to give the same logits."""
        convolutions = shallow.conv_time_spat
        last_layer = shallow.final_layer.conv_classifier
        for ours, theirs in (
            (self.temporal, convolutions.conv_time.weight),
            (self.spatial, convolutions.conv_spat.weight),
            (self.final, last_layer.weight),
            (self.bias, last_layer.bias),
        ):
            ours.copy_(theirs.reshape(ours.shape))
        norm: Any = self.norm
        norm.load_state_dict(shallow.bnorm.state_dict())
        norm.running_mean -= self.spatial.sum(dim=2) @ convolutions.conv_time.bias
        return self


class LogPowerNet(nn.Module):
    """Spatial filters, a short temporal filter each, log power over time, and a linear layer.

    Parameters
    ----------
    kernel_s : the length of a temporal filter
    pool_s, stride_s : power is the mean over ``pool_s``, taken every ``stride_s``
    """

    pooling: Tensor

    def __init__(
        self,
        n_chans: int,
        n_outputs: int,
        n_times: int,
        sfreq: float,
        *,
        n_filters: int = 16,
        kernel_s: float = 0.16,
        pool_s: float = 1.0,
        stride_s: float = 0.5,
        drop_prob: float = 0.5,
    ) -> None:
        super().__init__()
        kernel_length = 2 * int(kernel_s * sfreq / 2) + 1  # odd, to keep the signal's length
        pool_length = min(max(round(pool_s * sfreq), 1), n_times)
        stride = max(round(stride_s * sfreq), 1)
        n_windows = round((n_times - pool_length) / stride) + 1
        # The pooling windows are spread so that the last one ends with the trial.
        starts = torch.linspace(0, n_times - pool_length, n_windows).round()
        self.register_buffer("pooling", _averaging(starts, pool_length, n_times), persistent=False)
        # The two Conv1d layers are created only for their default weight initialisation.
        self.spatial = nn.Parameter(nn.Conv1d(n_chans, n_filters, 1).weight[..., 0].detach())
        self.temporal = nn.Conv1d(1, n_filters, kernel_length).weight
        self.head = nn.Sequential(
            nn.BatchNorm1d(n_filters * n_windows),
            nn.Dropout(drop_prob),
            nn.Linear(n_filters * n_windows, n_outputs),
        )

    def forward(self, trials: Tensor) -> Tensor:
        """Turn (n_trials, n_channels, n_samples) into logits (n_trials, n_classes)."""
        power = correlate(trials.mT, self.temporal.flatten(1), self.spatial, self.pooling).mT
        logits: Tensor = self.head((power + 1e-6).log().flatten(1))  # avoids log(0)
        return logits


class CSPNet(nn.Module):
    """A network that is initialised as CSP with LDA, or on band covariances as FBCSP with LDA.

    `fit` computes that solution and freezes it. Training learns only additive changes, so weight
    decay pulls towards the initial solution. The filters' changes are in whitened units, so that
    one learning rate suits any data.

    Parameters
    ----------
    n_filters : by default 6, or 4 in each band
    n_features : for band covariances, how many features `FBCSP` selects; None keeps all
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
        self.register_load_state_dict_pre_hook(CSPNet._allocate_for_loading)

    @torch.no_grad()
    def fit(self, covariances: Tensor, codes: Tensor) -> Self:
        """Initialise from covariances (n_trials, ..., n, n) and class indices (n_trials,)."""
        csp: CSP | FBCSP = CSP(self.n_filters or 6, n_classes=self.n_outputs)
        if covariances.ndim == _BANDED_NDIM:
            csp = FBCSP(self.n_filters or 4, self.n_features, n_classes=self.n_outputs)
        features = csp.fit(covariances, codes)(covariances)
        weights, offsets = linear_discriminant(features, codes, self.n_outputs)
        fixed = {
            "filters": csp.filters.detach(),
            # Dividing by √n makes the effect of a change independent of the number of channels.
            "whitener": inverse_sqrt(covariances.mean(dim=0)) / covariances.shape[-1] ** 0.5,
            # A mask of the features in use. Plain CSP uses all but its all-zero filters.
            "selected": csp.selected if isinstance(csp, FBCSP) else csp.filters.any(dim=0),
            "centre": features.mean(dim=0),
            "weights": weights,
            # `forward` subtracts `centre` from the features, which this compensates.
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

    def _allocate_for_loading(self, state: Mapping[str, Tensor], prefix: str, *_: Any) -> None:
        """Allocate the tensors of an unfitted module, so that it can load a fitted state."""
        if not hasattr(self, "filters"):
            self._start_from({name.removeprefix(prefix): value for name, value in state.items()})

    def forward(self, covariances: Tensor) -> Tensor:
        """Turn covariances (n_trials, ..., n, n) into logits (n_trials, n_classes)."""
        filters = self.filters + self.whitener @ self.filter_change
        has_bands = covariances.ndim == _BANDED_NDIM
        power = (covariances @ filters * filters).sum(dim=-2)
        features = log_power(power, relative=has_bands).flatten(1)
        features = (features - self.centre) * self.selected
        return features @ (self.weights + self.weight_change) + self.offsets + self.offset_change


class Vote(nn.Module):
    """An ensemble that averages the probabilities of its member networks."""

    def __init__(self, members: Iterable[nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)

    def forward(self, trials: Tensor) -> Tensor:
        """Turn (n_trials, ...) into logits (n_trials, n_classes): the log summed probabilities."""
        by_member = [as_logits(member(trials)).log_softmax(dim=1) for member in self.members]
        return torch.stack(by_member).logsumexp(dim=0)


def voters(module: nn.Module) -> list[nn.Module]:
    """List the separately trained networks: the members of a `Vote`, or the module itself."""
    return list(module.members) if isinstance(module, Vote) else [module]


def as_logits(output: Any) -> Tensor:
    """Turn any model's output into logits (n_trials, n_classes).

    If the model has several outputs, the first is used. Logits per time step are averaged.
    """
    logits: Tensor = output if isinstance(output, Tensor) else output[0]
    return logits.flatten(2).mean(dim=2) if logits.ndim > 2 else logits


def require_logit_for_each(logits: Tensor, n_trials: int, n_classes: int) -> None:
    """Raise unless a model's output for a batch is (n_trials, n_classes)."""
    if logits.shape != (n_trials, n_classes):
        cause = f"gives {tuple(logits.shape[1:])} outputs for {n_classes} classes"
        raise ValueError(f"the model {cause}. It must give one logit for each")
