"""The spatial and the temporal filters of our networks, in the forms that a CPU is quick at."""

import torch
from scipy.fft import next_fast_len
from torch import Tensor


def mix(matrix: Tensor, signals: Tensor) -> Tensor:
    """``matrix @ signals``, without the transposed copy of the signals that matmul would make.

    From (n_out, n_channels) and (n_trials, n_channels, n_samples) to (n_trials, n_out, n_samples).
    """
    return torch.bmm(matrix.expand(len(signals), -1, -1), signals)


def correlate(signals: Tensor, kernels: Tensor) -> Tensor:
    """A depthwise convolution padded by half its kernel, through FFTs.

    ``signals`` are (n_trials, n_channels, n_samples), and ``kernels`` (n_channels, 1, length).
    """
    count, size = signals.shape[-1], kernels.shape[-1]
    full, start = next_fast_len(count + size - 1, real=True), size - 1 - size // 2
    spectrum = torch.fft.rfft(signals, full) * torch.fft.rfft(kernels[:, 0].flip(-1), full)
    return torch.fft.irfft(spectrum, full)[..., start : start + count + 1 - size % 2]
