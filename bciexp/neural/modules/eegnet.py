"""EEGNet (Lawhern and others, 2018) with its spatial filter first."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from bciexp.neural.modules.convolution import correlate, mix


class FastEEGNet(nn.Module):
    """The functions that braindecode's EEGNet can compute, at a fraction of the cost.

    The temporal and the spatial convolution are linear and commute, and the batch norm after both
    absorbs the one between them. So the temporal kernels run over ``F1 D`` signals in place of
    ``F1 n_chans``. Each is still shared by ``D`` spatial filters.

    The arguments are braindecode's. As in the paper, and unlike there, the last layer's norm is
    limited by default. Without that limit, it learns the noise of a few hundred trials by heart.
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
        width, F2 = F1 * D, F2 or F1 * D
        length = (n_times + 1 - kernel_length % 2) // pool1_kernel_size
        length = (length + 1 - depthwise_kernel_length % 2) // pool2_kernel_size
        if length < 1:
            raise ValueError(f"{n_times} samples are too few to pool. Widen the window")
        self.max_norm = conv_spatial_max_norm
        self.final_norm = norm_rate if final_layer_with_constraint else None
        self.temporal = _glorot(F1, 1, kernel_length)
        self.spatial = _glorot(width, 1, n_chans)
        self.depthwise = _glorot(width, 1, depthwise_kernel_length)
        self.pointwise = _glorot(F2, width, 1)
        self.final = _glorot(n_outputs, F2, length)
        self.bias = nn.Parameter(torch.zeros(n_outputs))
        self.first, self.second = (
            nn.Sequential(
                nn.BatchNorm1d(size, batch_norm_eps), nn.ELU(), _Pool(pool), nn.Dropout(drop_prob)
            )
            for size, pool in ((width, pool1_kernel_size), (F2, pool2_kernel_size))
        )

    def forward(self, trials: Tensor) -> Tensor:
        """From (n_trials, n_channels, n_samples) to logits (n_trials, n_classes)."""
        spatial = self.spatial.renorm(2, 0, self.max_norm)[:, 0]
        kernels = self.temporal.repeat_interleave(len(spatial) // len(self.temporal), dim=0)
        hidden = self.first(correlate(mix(spatial, trials), kernels))
        hidden = self.second(mix(self.pointwise[..., 0], correlate(hidden, self.depthwise)))
        final = self.final if self.final_norm is None else self.final.renorm(2, 0, self.final_norm)
        return nn.functional.linear(hidden.flatten(1), final.flatten(1), self.bias)

    @torch.no_grad()
    def load_eegnet(self, eegnet: Any) -> Self:
        """Take the weights of braindecode's EEGNet, and so its logits in evaluation mode."""
        between, spatial = eegnet.bnorm_temporal, eegnet.conv_spatial.weight
        gains = between.weight / torch.sqrt(between.running_var + between.eps)
        shifts = between.bias - gains * between.running_mean
        limited = hasattr(eegnet.final_layer, "linearconstraint")
        self.final_norm = eegnet.norm_rate if limited else None
        last = eegnet.final_layer[1 if limited else 0]
        for ours, theirs in (
            (self.temporal, eegnet.conv_temporal.weight.flatten(1) * gains[:, None]),
            (self.spatial, spatial),
            (self.depthwise, eegnet.conv_separable_depth.weight),
            (self.pointwise, eegnet.conv_separable_point.weight),
            (self.final, last.weight),
            (self.bias, last.bias),
        ):
            ours.copy_(theirs.reshape(ours.shape))
        after: Any = self.first[0]
        after.load_state_dict(eegnet.bnorm_1.state_dict())
        after.running_mean -= shifts.repeat_interleave(eegnet.D) * spatial.flatten(1).sum(dim=1)
        self.second[0].load_state_dict(eegnet.bnorm_2.state_dict())
        return self


class _Pool(nn.Module):
    """Average pooling as a mean, whose gradient is quicker on a CPU."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def forward(self, signals: Tensor) -> Tensor:
        whole = signals.shape[-1] // self.size * self.size
        return signals[..., :whole].unflatten(-1, (-1, self.size)).mean(dim=-1)


def _glorot(*shape: int) -> nn.Parameter:
    return nn.Parameter(nn.init.xavier_uniform_(torch.empty(shape)))
