"""A small network that learns which rhythms to measure, where and when."""

import torch
from torch import Tensor, nn

from bciexp.neural.modules.convolution import correlate, mix


class LogPowerNet(nn.Module):
    """Spatial filters, a short temporal filter each, log power over time, and a linear layer.

    Parameters
    ----------
    kernel_s : the length of a temporal filter
    pool_s, stride_s : power is the mean over ``pool_s``, taken every ``stride_s``
    """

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
        size = 2 * int(kernel_s * sfreq / 2) + 1
        pool, stride = min(max(round(pool_s * sfreq), 1), n_times), max(round(stride_s * sfreq), 1)
        count = round((n_times - pool) / stride) + 1
        # The spans are spread so that the last one ends with the trial.
        starts = torch.linspace(0, n_times - pool, count).round()
        since = torch.arange(n_times)[:, None] - starts
        self.spans: Tensor
        self.register_buffer("spans", ((since >= 0) & (since < pool)) / pool, persistent=False)
        self.spatial = nn.Parameter(nn.Conv1d(n_chans, n_filters, 1).weight[..., 0].detach())
        self.temporal = nn.Conv1d(1, n_filters, size).weight
        self.head = nn.Sequential(
            nn.BatchNorm1d(n_filters * count),
            nn.Dropout(drop_prob),
            nn.Linear(n_filters * count, n_outputs),
        )

    def forward(self, trials: Tensor) -> Tensor:
        """From (n_trials, n_channels, n_samples) to logits (n_trials, n_classes)."""
        rhythms = correlate(mix(self.spatial, trials), self.temporal)
        logits: Tensor = self.head((rhythms.square() @ self.spans + 1e-6).log().flatten(1))
        return logits
