"""Finding out, without changing a module, how it can be trained and with which others."""

import copy
import pickle
import random
import warnings
from collections.abc import Hashable, Mapping
from inspect import isroutine
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from bciexp.hashing import digest
from bciexp.neural.noise import NoiseTables
from bciexp.neural.pretrained import batch_norms, enter_training_mode
from bciexp.neural.stacking import Stack, own_tensors

_REGISTERED = ("_parameters", "_buffers", "_modules", "training")  # attributes of every nn.Module
_DEEPEST_OBJECT = 1  # an attribute such as a logger leads to much of the program


@torch.no_grad()
def updating_norms(module: nn.Module, trials: Tensor) -> list[str]:
    """Name the batch norms that update their statistics as the module trains on some trials.

    A layer with a momentum of 0 is meant to keep them, and one with code of its own may read them.
    """
    if not batch_norms(module):
        return []
    module = copy.deepcopy(module)
    enter_training_mode(module)
    norms = {
        name: layer
        for name, layer in batch_norms(module).items()
        if layer.track_running_stats and layer.momentum != 0
        if type(layer).forward is nn.BatchNorm1d.forward
    }
    for layer in norms.values():
        layer.num_batches_tracked.zero_()
    module(trials)
    return [name for name, layer in norms.items() if layer.num_batches_tracked]


def stacked_bytes_per_trial(module: nn.Module, trials: Tensor) -> float | None:
    """Try a gradient step of a stack, and return the bytes that it keeps for a member's trial.

    Return None if the module cannot be stacked. It may branch on its values, draw random numbers
    other than by a dropout layer, lack a batching rule, keep a state in Python, or alter its
    gradients by a hook. ``trials`` are (n_trials, ...).
    """
    for weight in module.parameters():
        if weight.dtype != torch.float32 or weight._backward_hooks:
            return None
    sizes: dict[int, int] = {}  # by address, as a tensor may be kept for several gradients

    def note_size(tensor: Tensor) -> Tensor:
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    batches = torch.stack([trials, trials])
    offsets = torch.zeros(batches.shape[:2], dtype=torch.long, device=trials.device)
    try:
        with warnings.catch_warnings(action="ignore"):
            stack = Stack([module, module], NoiseTables(str(trials.device)))
            stack.module.eval()
            stack.logits(batches, offsets)
            enter_training_mode(stack.module)
            state_before = _python_state(stack.module)
            with torch.autograd.graph.saved_tensors_hooks(note_size, lambda tensor: tensor):
                logits = stack.logits(batches, offsets)
            torch.autograd.grad(logits.sum(), stack.weights)
            repeats_itself = torch.allclose(stack.logits(batches, offsets), logits)
            is_pure = repeats_itself and _python_state(stack.module) == state_before
    except Exception:  # any real fault comes up again when the module is trained alone
        return None
    return sum(sizes.values()) / (2 * len(trials)) if is_pure else None


def architecture(module: nn.Module) -> Hashable:
    """Describe all of a module but the values in its ``state_dict``.

    Modules with equal descriptions compute the same function of those values.
    """
    tensors = own_tensors(module)
    shapes: list[Hashable] = [
        (name, t.shape, t.dtype, t.requires_grad) for name, t in tensors.items()
    ]
    shapes += [_described(item) for item in module.named_buffers() if item[0] not in tensors]
    layers = [
        (name, type_before_parametrizations(layer), _described(_plain_attributes(layer)))
        for name, layer in module.named_modules()
    ]
    return tuple(shapes), tuple(layers)


def _python_state(module: nn.Module) -> Hashable:
    """Describe the state that a stack's members would share, and a CUDA graph would not update."""
    return random.getstate(), _described(np.random.get_state()), architecture(module)  # noqa: NPY002


def _plain_attributes(layer: nn.Module) -> dict[str, Any]:
    # The keys of hooks are serial numbers, which differ between equal modules.
    return {
        name: list(value.values()) if "hooks" in name and isinstance(value, Mapping) else value
        for name, value in vars(layer).items()
        if name not in _REGISTERED and "state_dict" not in name  # those hooks compute nothing
    }


def _described(value: Any, depth: int = 0) -> Hashable:
    """Turn an attribute into a value that is equal only for attributes that act alike.

    What lies deep inside other objects, or cannot be read, is equal only to itself.
    """
    match value:
        case None | str() | int() | float() | np.generic() | type():
            return repr(value)
        case Tensor() if value.layout == torch.strided and value.dtype != torch.bfloat16:
            return digest(value.numpy(force=True))
        case np.ndarray():
            return digest(value)
        case np.random.Generator() | np.random.RandomState() | random.Random() | torch.Generator():
            return digest(pickle.dumps(value))  # its state, which changes with every draw
        case Mapping():
            return _described(list(value.items()), depth)
        case list() | tuple() | set():
            return tuple(_described(item, depth) for item in value)
    if depth > _DEEPEST_OBJECT or isroutine(value) or isinstance(value, Tensor):
        return id(value)
    attributes = getattr(value, "__dict__", None)
    return (id(type(value)), _described(attributes, depth + 1)) if attributes else repr(value)
