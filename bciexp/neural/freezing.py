"""The parts of a module that training leaves alone, or changes slowly."""

from collections.abc import Collection
from typing import Any

from torch import nn

_FROZEN, _SLOW = "_bciexp_frozen", "_bciexp_slow"
SLOW_SHARE = 0.1
"""Of the learning rate, for pretrained weights."""


def batch_norms(module: nn.Module) -> list[Any]:
    return [
        layer for layer in module.modules() if isinstance(layer, nn.modules.batchnorm._BatchNorm)
    ]


def note_frozen(module: nn.Module) -> None:
    """Keep frozen the batch norms that a new module has in eval mode, or without gradients."""
    for layer in batch_norms(module):
        weights = list(layer.parameters())
        is_fixed = bool(weights) and not any(weight.requires_grad for weight in weights)
        if is_fixed or (module.training and not layer.training):
            setattr(layer, _FROZEN, True)


def freeze(module: nn.Module, names: Collection[str]) -> None:
    """Fix these parameters. Parts that have no others run as in prediction, without dropout."""
    for name, weight in module.named_parameters():
        if name in names:
            weight.requires_grad_(False)
    for name, part in module.named_children():
        if name != "final_layer" and not any(weight.requires_grad for weight in part.parameters()):
            setattr(part, _FROZEN, True)
    note_frozen(module)


def mark_slow(module: nn.Module, names: Collection[str]) -> None:
    setattr(module, _SLOW, frozenset(names))


def start_training(module: nn.Module) -> None:
    module.train()
    for part in module.modules():
        if getattr(part, _FROZEN, False):
            part.eval()


def parameter_groups(module: nn.Module, learning_rate: float) -> list[dict[str, Any]]:
    slow, named = getattr(module, _SLOW, ()), list(module.named_parameters())
    groups = [
        {"params": [weight for name, weight in named if name not in slow], "lr": learning_rate},
        {
            "params": [weight for name, weight in named if name in slow],
            "lr": SLOW_SHARE * learning_rate,
        },
    ]
    return groups if slow else groups[:1]
