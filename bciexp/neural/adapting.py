"""Adapting a trained network to a person's unlabelled trials.

Each method goes from what is known of the person so far, as arrays by name, to what is known after
more trials. Names that start with ``state/`` replace the network's own weights and statistics.
"""

import copy
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from bciexp.neural.modules.vote import logits_of, voters
from bciexp.pipeline.step import Reference

_STATE = "state/"
_PRIOR_ROWS = 16  # the training statistics count as so many rows, which steadies the first trials
# As Li and others publish them for T-TIME.
_RECENT_TRIALS, _TEMPERATURE, _LEARNING_RATE = 8, 2.0, 1e-3


def adapted(module: nn.Module, reference: Reference | None) -> nn.Module:
    """A copy in evaluation mode, with the reference's weights and statistics."""
    own = copy.deepcopy(module).eval()
    found = ((name.removeprefix(_STATE), value) for name, value in (reference or {}).items())
    known = own.state_dict()
    own.load_state_dict({k: torch.tensor(v) for k, v in found if k in known}, strict=False)
    return own


@torch.no_grad()
def with_statistics(
    module: nn.Module, reference: Reference | None, batches: Iterable[Tensor]
) -> Reference:
    """Batch normalisation by the person's own means and variances (Li and others, 2018).

    ``batches`` are each (n_trials, ...).
    """
    own = adapted(module, reference)
    count = _PRIOR_ROWS if reference is None else int(reference["count"])
    layers = {name: layer for name, layer in own.named_modules() if _keeps_statistics(layer)}
    if not layers:
        raise ValueError("the model has no batch normalisation to adapt. Remove `adapt`")

    def take_in(layer: nn.BatchNorm1d, inputs: tuple[Tensor, ...]) -> None:
        assert layer.running_mean is not None and layer.running_var is not None
        variance, mean = torch.var_mean(inputs[0].transpose(0, 1).flatten(1), dim=1, correction=0)
        gap = mean - layer.running_mean
        layer.running_var.lerp_(variance + (1 - share) * gap**2, share)
        layer.running_mean.add_(share * gap)

    for layer in layers.values():
        layer.register_forward_pre_hook(take_in)
    for batch in batches:
        count += len(batch)
        share = len(batch) / count
        own(batch)
    statistics = (pair for name, layer in layers.items() for pair in layer.named_buffers(name))
    return _arrays(_STATE, statistics) | {"count": np.array(count)}


def with_less_entropy(
    module: nn.Module, reference: Reference | None, trials: Iterable[Tensor]
) -> Reference:
    """After each trial, a step of Adam on the last eight: T-TIME (Li and others, 2024).

    It makes each trial's class surer, and keeps the classes of those trials diverse.
    ``trials`` are each (n_segments, ...).
    """
    own, known = adapted(module, reference), reference or {}
    weights = {name: value for name, value in own.named_parameters() if value.requires_grad}
    optimiser = torch.optim.Adam(weights.values(), _LEARNING_RATE)
    for name, value in weights.items():
        saved = {key: known.get(f"{key}/{name}") for key in ("step", "exp_avg", "exp_avg_sq")}
        if saved["step"] is not None:
            optimiser.state[value] = {
                key: torch.tensor(array, device="cpu" if key == "step" else value.device)
                for key, array in saved.items()
            }
    device = next(iter(weights.values())).device
    recent = list(torch.tensor(known["recent"], device=device)) if known else []
    for trial in trials:
        if len(recent := [*recent, trial][-_RECENT_TRIALS:]) == _RECENT_TRIALS:
            optimiser.zero_grad()
            torch.stack([_entropy_loss(v, torch.cat(recent)) for v in voters(own)]).sum().backward()
            optimiser.step()
    moments = (
        (f"{key}/{name}", array)
        for name, value in weights.items()
        for key, array in optimiser.state[value].items()
    )
    state = _arrays(_STATE, weights.items())
    return state | _arrays("", [*moments, ("recent", torch.stack(recent))])


def _entropy_loss(module: nn.Module, batch: Tensor) -> Tensor:
    probabilities = (logits_of(module, batch) / _TEMPERATURE).softmax(dim=1)
    return _entropy(probabilities).mean() - _entropy(probabilities.mean(dim=0))


def _entropy(probabilities: Tensor) -> Tensor:
    return -(probabilities * (probabilities + 1e-8).log()).sum(dim=-1)


def _keeps_statistics(layer: nn.Module) -> bool:
    return isinstance(layer, nn.modules.batchnorm._BatchNorm) and layer.track_running_stats


def _arrays(prefix: str, tensors: Iterable[tuple[str, Tensor]]) -> dict[str, np.ndarray]:
    return {prefix + name: tensor.numpy(force=True).copy() for name, tensor in tensors}
