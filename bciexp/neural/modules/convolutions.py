"""Convolutions over time, in forms that are several times quicker than the usual ones on a CPU.

*Trials* are (n_trials, n_channels, n_samples), as everywhere. *Signals* here have their channels
last, (n_trials, n_samples, n_channels), as only then does a CPU filter many channels at once.
"""

import math
from typing import Any

import torch
from torch import Tensor, fft, nn

_BLOCK_IN_KERNELS = 2.5  # a longer block has less overlap, but a costlier transform


def correlate(
    signals: Tensor, kernels: Tensor, spatial: Tensor | None = None, pooling: Tensor | None = None
) -> Tensor:
    """Filter each channel with its own kernel, as a depthwise ``conv1d`` that pads by half of it.

    Parameters
    ----------
    kernels : (n_filters, length)
    spatial : (n_filters, n_channels) filters that mix the channels first
    pooling : a constant (n_windows, n_samples) that turns the output's squares into mean powers
    """
    output: Tensor = _Correlation.apply(signals, kernels, spatial, pooling)[0]
    return output


def correlated_length(n_samples: int, kernel_length: int) -> int:
    """Count the samples after `correlate`. As in torch, a kernel of even length adds one."""
    return n_samples + 1 - kernel_length % 2


class _Correlation(torch.autograd.Function):
    """`correlate` in few passes over the samples, and with its own way to run under ``vmap``.

    What the gradient needs is output too, as ``vmap`` can keep nothing else.
    """

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, ...]:
        signals, kernels, spatial, pooling = inputs
        mixed = signals.detach() if spatial is None else _for_each(signals, spatial.T.contiguous())
        padding = 0, kernels.shape[1] // 2
        rows = torch.conv2d(
            _images(mixed, 2), kernels[:, None, None], None, 1, padding, 1, len(kernels)
        )
        filtered = rows[:, :, 0].mT
        if pooling is None:
            return filtered, mixed
        return torch.bmm(pooling.expand(len(signals), -1, -1), filtered * filtered), mixed, filtered

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.mark_non_differentiable(*output[1:])
        context.save_for_backward(*inputs, *output[1:])
        context.set_materialize_grads(False)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor, *_: None) -> tuple[Tensor | None, ...]:
        signals, kernels, spatial, pooling, mixed, *filtered = context.saved_tensors
        if pooling is not None:
            spreading = (2 * pooling.T).expand(len(signals), -1, -1)
            gradient = torch.bmm(spreading, gradient.contiguous()).mul_(*filtered)
        # A CPU has quick code for the signals' gradient along rows, and the kernels' along columns.
        of_mixed = _gradients(gradient, mixed, kernels, flat_axis=2, wanted=0)[:, :, 0].mT
        of_kernels = _gradients(gradient, mixed, kernels, flat_axis=3, wanted=1).flatten(1)
        if spatial is None:
            return of_mixed, of_kernels, None, None
        of_signals = _for_each(of_mixed, spatial) if context.needs_input_grad[0] else None
        return of_signals, of_kernels, torch.bmm(signals.mT, of_mixed).sum(dim=0).T, None

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> Any:
        """Run all members as one call with further channels, or on a CPU one call for each."""
        signals, kernels, spatial, pooling = inputs
        n_members = info.batch_size
        kernels = _with_members(kernels, in_dims[1], n_members)
        if spatial is not None:
            spatial = _with_members(spatial, in_dims[2], n_members)
        if spatial is not None and in_dims[0] is None:  # the members share their trials
            output = correlate(signals, kernels.flatten(0, 1), spatial.flatten(0, 1), pooling)
        else:
            signals = _with_members(signals, in_dims[0], n_members)
            if spatial is not None:
                if signals.is_cpu:  # a member's samples then stay in the cache between the passes
                    members = zip(signals, kernels, spatial, strict=True)
                    return (torch.stack([correlate(*member, pooling) for member in members]),), (0,)
                signals = signals @ spatial.mT[:, None]
            output = correlate(
                signals.movedim(0, 2).flatten(2), kernels.flatten(0, 1), None, pooling
            )
        return (output.unflatten(2, (n_members, -1)),), (2,)


def _for_each(signals: Tensor, matrix: Tensor) -> Tensor:
    """Return ``signals @ matrix``, without the copy of transposed signals that matmul makes."""
    return torch.bmm(signals, matrix.expand(len(signals), -1, -1))


def _with_members(tensor: Tensor, axis: int | None, n_members: int) -> Tensor:
    """Move a tensor's axis of members to the front, or give it one."""
    return tensor.expand(n_members, *tensor.shape) if axis is None else tensor.movedim(axis, 0)


def _images(signals: Tensor, flat_axis: int) -> Tensor:
    """Arrange signals for ``conv2d``, as images of one row (axis 2) or one column (axis 3)."""
    if signals.is_cpu:
        return signals.contiguous().unsqueeze(flat_axis - 1).permute(0, 3, 1, 2)
    return signals.mT.contiguous().unsqueeze(flat_axis)  # for torch's own depthwise kernels


def _gradients(
    gradient: Tensor, signals: Tensor, kernels: Tensor, *, flat_axis: int, wanted: int
) -> Tensor:
    """Return a depthwise convolution's gradient for its images (0), or for its kernels (1)."""
    half = kernels.shape[1] // 2
    gradients: list[Tensor] = torch.ops.aten.convolution_backward(
        _images(gradient, flat_axis),
        _images(signals, flat_axis),
        kernels[:, None].unsqueeze(flat_axis),
        bias_sizes=None,
        stride=(1, 1),
        padding=(0, half) if flat_axis == 2 else (half, 0),
        dilation=(1, 1),
        transposed=False,
        output_padding=(0, 0),
        groups=len(kernels),
        output_mask=[index == wanted for index in range(3)],
    )
    return gradients[wanted]


class BlockCorrelation(nn.Module):
    """Temporal kernels on every channel and then a mix of all their outputs, without padding.

    Trials are cut into overlapping blocks. At each frequency of a block, the two layers are a
    single small matrix. The transforms are matrices too, which is quickest for such short blocks.
    """

    to_spectrum: Tensor
    from_spectrum: Tensor

    def __init__(self, kernel_length: int, n_samples: int) -> None:
        super().__init__()
        self.n_out = n_samples - kernel_length + 1
        self.n_blocks = math.ceil(self.n_out / ((_BLOCK_IN_KERNELS - 1) * kernel_length))
        self.hop = math.ceil(self.n_out / self.n_blocks)
        length = self.hop + kernel_length - 1
        # Row 2 f gives the real part at frequency f, and row 2 f + 1 the imaginary part.
        of_samples = torch.view_as_real(fft.rfft(torch.eye(length, dtype=torch.float64)))
        self.register_buffer("to_spectrum", of_samples.flatten(1).T.float(), persistent=False)
        parts = torch.eye(len(self.to_spectrum), dtype=torch.float64).unflatten(1, (-1, 2))
        samples = fft.irfft(torch.view_as_complex(parts), length)[:, : self.hop]
        self.register_buffer("from_spectrum", samples.float(), persistent=False)

    def forward(self, trials: Tensor, temporal: Tensor, spatial: Tensor) -> Tensor:
        """Turn (n_trials, n_channels, n_samples) into (n_trials, n_filters, n_out).

        ``temporal`` is (n_kernels, length), and ``spatial`` (n_filters, n_kernels, n_channels).
        """
        n_filters, _, n_channels = spatial.shape
        n_parts, length = self.to_spectrum.shape
        if missing := self.n_blocks * self.hop - self.n_out:
            trials = nn.functional.pad(trials, (0, missing))
        blocks = trials.transpose(0, 1).unfold(-1, length, self.hop).reshape(-1, length)
        spectra = (self.to_spectrum @ blocks.T).view(n_parts // 2, 2 * n_channels, -1)

        # A correlation multiplies by the kernel's conjugate: (a - ib)(x + iy) is
        # (ax + by) + i(ay - bx). So a and b are stacked into one real matrix for each frequency.
        of_kernels = self.to_spectrum[:, : temporal.shape[-1]] @ temporal.T
        gains = of_kernels @ spatial.permute(1, 2, 0).flatten(1)
        stacked = gains.view(n_parts // 2, 2 * n_channels, n_filters)
        real, imaginary = stacked.chunk(2, dim=1)
        rotated = torch.cat([-imaginary, real], dim=1)
        filtered = torch.cat([stacked, rotated], dim=2).mT @ spectra

        samples = filtered.view(n_parts, -1).T @ self.from_spectrum
        return samples.view(n_filters, len(trials), -1)[..., : self.n_out].transpose(0, 1)
