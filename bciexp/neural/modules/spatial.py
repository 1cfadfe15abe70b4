"""The label-free steps across channels as torch modules, for use inside a user's own network.

Signals are ``(..., n_channels, n_samples)``. The formulas are those of `bciexp.dsp`.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from bciexp.data.electrodes import distances
from bciexp.dsp.arrays import centred, constant_like
from bciexp.dsp.covariance import apply_estimator, compose, sample_covariance, whitening
from bciexp.dsp.csp import log_power
from bciexp.dsp.spatial import laplacian, mix


class CommonAverage(nn.Module):
    """Subtract the mean of all channels."""

    def forward(self, signals: Tensor) -> Tensor:
        """Transform signals (..., n_channels, n_samples), which keep their shape."""
        return centred(signals.mT).mT


class Laplacian(nn.Module):
    """Subtract from each channel its nearest neighbours. ``channels`` are 10-05 names."""

    def __init__(self, channels: Sequence[str], neighbours: int = 4) -> None:
        super().__init__()
        self._matrix = laplacian(distances(channels, channels), neighbours)

    def forward(self, signals: Tensor) -> Tensor:
        """Transform signals (..., n_channels, n_samples), which keep their shape."""
        return constant_like(self._matrix, signals) @ signals


class Covariance(nn.Module):
    """Spatial covariances, by the estimator ``oas``, ``trace`` or ``plain``."""

    def __init__(self, estimator: str = "oas") -> None:
        super().__init__()
        if estimator not in ("oas", "trace", "plain"):
            raise ValueError(f"estimator must be 'oas', 'trace' or 'plain', not {estimator!r}")
        self.estimator = estimator

    def forward(self, signals: Tensor) -> Tensor:
        """Turn (..., n_channels, n_samples) into (..., n_channels, n_channels)."""
        return apply_estimator(sample_covariance(signals), self.estimator, signals.shape[-1])


class Alignment(nn.Module):
    """Whiten a batch of one subject's trials, or of their covariances, by their mean covariance.

    With ``causal``, each trial is whitened by the mean of itself and those before it.
    """

    def __init__(self, *, covariances: bool = False, causal: bool = False) -> None:
        super().__init__()
        self.covariances = covariances
        self.causal = causal

    def forward(self, trials: Tensor) -> Tensor:
        """Transform trials (n_trials, n_channels, ...), which keep their shape."""
        covariances = trials if self.covariances else sample_covariance(trials)
        if self.causal:
            counts = torch.ones_like(covariances[:, :1, :1]).cumsum(dim=0)
            reference = covariances.cumsum(dim=0) / counts
        else:
            reference = covariances.mean(dim=0)
        return mix(trials, _InverseSqrt.apply(reference), covariances=self.covariances)


class LogVariance(nn.Module):
    """Each channel's log-variance, or with ``relative`` the log of its share of the sum."""

    def __init__(self, *, relative: bool = False) -> None:
        super().__init__()
        self.relative = relative

    def forward(self, signals: Tensor) -> Tensor:
        """Turn (..., n_channels, n_samples) into (..., n_channels)."""
        power = signals.var(dim=-1, correction=0)
        # The floor for flat channels is then a share of the loudest, so any unit will do.
        loudest = power.detach().amax(dim=-1, keepdim=True)
        loudest = torch.where(loudest > 0, loudest, 1)
        logs: Tensor = log_power(power / loudest, self.relative)
        return logs if self.relative else logs + loudest.log()


class _InverseSqrt(torch.autograd.Function):
    """The inverse square root of symmetric matrices, with a gradient that survives lost rank.

    torch's own gradient divides by the gaps between eigenvalues, which lost rank makes zero. This
    one is the Daleckii-Krein formula, with the divided differences of ``x^-1/2`` in closed form.
    """

    @staticmethod
    def forward(context: Any, matrices: Tensor) -> Tensor:
        vectors, gains = whitening(matrices)
        context.save_for_backward(vectors, gains)
        return compose(vectors, gains)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> Tensor:
        vectors, gains = context.saved_tensors
        a, b = gains[..., :, None], gains[..., None, :]
        both_have_power = (a > 0) & (b > 0)
        slopes = torch.where(
            both_have_power, -((a * b) ** 2) / torch.where(both_have_power, a + b, 1), (a + b) ** 3
        )
        return vectors @ (slopes * (vectors.mT @ gradient @ vectors)) @ vectors.mT
