"""Dropout masks and white noise that depend only on a network's own plan.

torch's generator would deal its numbers out over the members of a pack, so that a member's masks
would depend on its companions. Here each trial takes a stretch of one fixed table of random
numbers, from an offset that its network has drawn. That is also several times quicker on a CPU.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor, nn

from bciexp.neural.training_data import to_device
from bciexp.neural.training_plan import N_NOISE_OFFSETS

# How many leading axes of its input a layer's mask varies over. None stands for all.
_MASKED_AXES: dict[type, int | None] = {nn.Dropout: None, nn.Dropout1d: 2, nn.Dropout2d: 2}
_OFFSET_PER_CALL = 25_033  # any large odd number keeps the masks of one trial's layers apart


class NoiseTables:
    """The random numbers of a pack. It holds on to its tables, as a CUDA graph reads from them."""

    def __init__(self, device: str) -> None:
        self._device = device
        self._tables: dict[tuple[float | None, int], Tensor] = {}

    def white(self, offsets: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Return standard normal noise of a shape for each offset."""
        rows = self._stretches(None, math.prod(shape)).index_select(0, offsets.flatten())
        return rows.view(*offsets.shape, *shape)

    @contextmanager
    def in_dropout(self, layers: list[nn.Module], offsets: Tensor) -> Iterator[None]:
        """Have some `dropout_layers` take their masks from the table, for one forward pass.

        ``offsets`` are (batch_size,).
        """

        def drop(layer: nn.Dropout, values: Tensor) -> Tensor:
            nonlocal offsets
            if not layer.training or layer.p == 0:
                return values
            shape = values.shape[: _MASKED_AXES[type(layer)]]
            offsets = (offsets + _OFFSET_PER_CALL) % N_NOISE_OFFSETS
            stretches = self._stretches(layer.p, math.ceil(shape.numel() / len(offsets)))
            mask = stretches.index_select(0, offsets).flatten()[: shape.numel()]
            return values * mask.view(*shape, *[1] * (values.ndim - len(shape)))

        for layer in layers:
            vars(layer)["forward"] = partial(drop, layer)  # type: ignore[arg-type]
        try:
            yield
        finally:
            for layer in layers:
                del vars(layer)["forward"]

    def _stretches(self, drop_probability: float | None, length: int) -> Tensor:
        key = drop_probability, length
        if key not in self._tables:
            self._tables[key] = _table(*key, self._device).unfold(0, length, 1)
        return self._tables[key]


def dropout_layers(module: nn.Module) -> list[nn.Module]:
    """List the module's layers of dropout whose masks `NoiseTables` can supply."""
    return [layer for layer in module.modules() if type(layer) in _MASKED_AXES]


@lru_cache(16)
def _table(drop_probability: float | None, length: int, device: str) -> Tensor:
    """Return a dropout mask, or without a probability normal noise, to take stretches from."""
    rng = np.random.default_rng(0)
    size = N_NOISE_OFFSETS + length
    if drop_probability is None:
        values = rng.standard_normal(size)
    else:
        is_kept = rng.random(size) >= drop_probability
        values = is_kept / (is_kept.mean() or 1)  # dropout keeps the mean of its input
    return to_device(torch.tensor(values, dtype=torch.float32), device)
