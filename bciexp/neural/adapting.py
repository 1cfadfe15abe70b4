"""Adapting a trained network to a person's unlabelled trials.

A *reference* is a dict of arrays that holds the adaptation so far. `update_statistics` and
`lower_entropy` both take the current reference (None at first) and return an updated one. The
trained module never changes: arrays named ``state/...`` replace weights and statistics in a copy.
"""

import copy
from collections.abc import Iterable, Mapping

import numpy as np
import torch
from torch import Tensor, nn

from bciexp.dsp import Array
from bciexp.neural.modules.networks import as_logits, voters
from bciexp.neural.pretrained import batch_norms
from bciexp.pipeline.step import Reference

_STATE_PREFIX = "state/"
_PRIOR_TRIALS = 16  # the training statistics count as this many trials, which steadies the start
# The published settings of T-TIME (Li and others, 2024).
_N_RECENT_TRIALS = 8
_TEMPERATURE = 2.0
_LEARNING_RATE = 1e-3


def adapted_copy(module: nn.Module, reference: Reference | None) -> nn.Module:
    """Return a copy in evaluation mode, with the reference's weights and statistics."""
    adapted = copy.deepcopy(module).eval()
    state = {
        name.removeprefix(_STATE_PREFIX): torch.tensor(array)
        for name, array in (reference or {}).items()
        if name.startswith(_STATE_PREFIX)
    }
    adapted.load_state_dict(state, strict=False)
    return adapted


@torch.no_grad()
def update_statistics(
    module: nn.Module, reference: Reference | None, batches: Iterable[Tensor]
) -> Reference:
    """Move batch normalisation to the person's own means and variances (Li and others, 2018).

    ``batches`` are each (n_trials, ...).
    """
    adapted = adapted_copy(module, reference)
    norms = batch_norms(adapted)
    layers = {name: layer for name, layer in norms.items() if layer.track_running_stats}
    if not layers:
        raise ValueError("the model has no batch normalisation to adapt. Remove `adapt`")
    n_seen = _PRIOR_TRIALS if reference is None else int(reference["count"])
    batch_share = 0.0  # the current batch's fraction of all trials so far; the loop below sets it

    def pool_with_batch(layer: nn.BatchNorm1d, inputs: tuple[Tensor, ...]) -> None:
        """Merge the batch's mean and variance into the layer's running statistics."""
        assert layer.running_mean is not None and layer.running_var is not None
        by_feature = inputs[0].transpose(0, 1).flatten(1)  # (n_features, everything else)
        variance, mean = torch.var_mean(by_feature, dim=1, correction=0)
        # With s = batch_share, the pooled variance is (1 - s) old + s new + s (1 - s) shift².
        shift = mean - layer.running_mean
        layer.running_var.lerp_(variance + (1 - batch_share) * shift**2, batch_share)
        layer.running_mean.add_(batch_share * shift)

    for layer in layers.values():
        layer.register_forward_pre_hook(pool_with_batch)
    for batch in batches:
        n_seen += len(batch)
        batch_share = len(batch) / n_seen
        adapted(batch)  # runs the hooks

    updated: dict[str, Array] = {}
    for name, layer in layers.items():
        updated |= _to_numpy(dict(layer.named_buffers(name)), _STATE_PREFIX)
    return updated | {"count": np.array(n_seen)}


def lower_entropy(
    module: nn.Module, reference: Reference | None, trials: Iterable[Tensor]
) -> Reference:
    """After each trial, take one Adam step on the most recent trials, as in T-TIME.

    The loss makes each prediction more confident, while keeping the predicted classes diverse.
    Each trial is a tensor (n_segments, ...) of its sliding windows or augmented copies. Besides the
    weights, the reference stores Adam's state (as ``exp_avg/<weight>`` etc.) and the recent trials.
    """
    adapted = adapted_copy(module, reference)
    for layer in adapted.modules():
        if isinstance(layer, nn.RNNBase):  # cuDNN gives these a gradient only in training mode
            layer.train()
            layer.dropout = 0.0
    weights = {name: weight for name, weight in adapted.named_parameters() if weight.requires_grad}
    optimiser = torch.optim.Adam(weights.values(), _LEARNING_RATE)
    recent: list[Tensor] = []
    if reference:
        _restore_adam(optimiser, weights, reference)
        device = next(iter(weights.values())).device
        recent = list(torch.tensor(reference["recent"], device=device))

    for trial in trials:
        recent = [*recent, trial][-_N_RECENT_TRIALS:]
        if len(recent) == _N_RECENT_TRIALS:
            optimiser.zero_grad()
            losses = [_entropy_loss(voter, torch.cat(recent)) for voter in voters(adapted)]
            torch.stack(losses).sum().backward()
            optimiser.step()

    adam_state = {
        f"{key}/{name}": tensor
        for name, weight in weights.items()
        for key, tensor in optimiser.state[weight].items()
    }
    history = adam_state | {"recent": torch.stack(recent)}
    return _to_numpy(weights, _STATE_PREFIX) | _to_numpy(history)


def _restore_adam(
    optimiser: torch.optim.Adam, weights: Mapping[str, Tensor], reference: Reference
) -> None:
    for name, weight in weights.items():
        if f"step/{name}" in reference:  # Adam has no state before its first step
            optimiser.state[weight] = {
                "step": torch.tensor(reference[f"step/{name}"], device="cpu"),
                "exp_avg": torch.tensor(reference[f"exp_avg/{name}"], device=weight.device),
                "exp_avg_sq": torch.tensor(reference[f"exp_avg_sq/{name}"], device=weight.device),
            }


def _entropy_loss(module: nn.Module, batch: Tensor) -> Tensor:
    """Return the predictions' mean entropy, minus the entropy of the mean prediction."""
    probabilities = (as_logits(module(batch)) / _TEMPERATURE).softmax(dim=1)
    return _entropy(probabilities).mean() - _entropy(probabilities.mean(dim=0))


def _entropy(probabilities: Tensor) -> Tensor:
    return -(probabilities * (probabilities + 1e-8).log()).sum(dim=-1)  # avoids log(0)


def _to_numpy(tensors: Mapping[str, Tensor], prefix: str = "") -> dict[str, Array]:
    return {prefix + name: tensor.numpy(force=True).copy() for name, tensor in tensors.items()}
