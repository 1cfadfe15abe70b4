"""The parts of a module that training leaves alone, or changes slowly.

The marks are attributes of the module itself, so that they stay with every copy of it.
"""

from collections.abc import Collection
from typing import Any

from torch import nn

HEAD = "final_layer"
"""braindecode's name for a model's last layer."""

_FROZEN_MARK = "_bciexp_frozen"  # on a part that stays in evaluation mode
_SLOW_MARK = "_bciexp_slow"  # on the whole module: the names of the parameters that learn slowly
_SLOW_SHARE = 0.1  # of the learning rate
_BATCH_NORMS = (
    *(nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm),
    *(nn.LazyBatchNorm1d, nn.LazyBatchNorm2d, nn.LazyBatchNorm3d),
)


def batch_norms(module: nn.Module) -> dict[str, Any]:
    """Return the module's layers of batch normalisation, by name."""
    layers = module.named_modules()
    return {name: layer for name, layer in layers if isinstance(layer, _BATCH_NORMS)}


def mark_frozen_batch_norms(module: nn.Module) -> None:
    """Keep frozen the batch norms that a new module has in eval mode, or without gradients."""
    for layer in batch_norms(module).values():
        weights = list(layer.parameters())
        is_fixed = bool(weights) and not any(weight.requires_grad for weight in weights)
        if is_fixed or (module.training and not layer.training):
            setattr(layer, _FROZEN_MARK, True)


def freeze(module: nn.Module, names: Collection[str]) -> None:
    """Fix these parameters. Parts that have no others run as in prediction, without dropout."""
    for name, weight in module.named_parameters():
        if name in names:
            weight.requires_grad_(False)
    for name, part in module.named_children():
        if name != HEAD and not any(weight.requires_grad for weight in part.parameters()):
            setattr(part, _FROZEN_MARK, True)
    mark_frozen_batch_norms(module)


def slow_down(module: nn.Module, names: Collection[str]) -> None:
    """Let these parameters learn at a tenth of the learning rate."""
    setattr(module, _SLOW_MARK, frozenset(names))


def enter_training_mode(module: nn.Module) -> None:
    """Put the module into training mode, except for its frozen parts."""
    module.train()
    for part in module.modules():
        if getattr(part, _FROZEN_MARK, False):
            part.eval()


def parameter_groups(module: nn.Module, learning_rate: float) -> list[dict[str, Any]]:
    """Return the module's parameters with their learning rates, as an optimiser takes them."""
    slow_names = getattr(module, _SLOW_MARK, ())
    weights = dict(module.named_parameters())
    usual = [weight for name, weight in weights.items() if name not in slow_names]
    slow = [weight for name, weight in weights.items() if name in slow_names]
    groups = [{"params": usual, "lr": learning_rate}]
    if slow:
        groups.append({"params": slow, "lr": _SLOW_SHARE * learning_rate})
    return groups
