"""The training loop."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from bciexp.dsp import Array


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch inside the block, and give the caller's random state back after it."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


def train(
    module: nn.Module,
    trials: Array,
    targets: Array,
    *,
    epochs: int,
    batch_size: int,
    learning_rate: float,
    weight_decay: float,
) -> list[float]:
    """Train on every trial in every epoch, and return each epoch's mean loss.

    Batches are of nearly equal size, so that batch normalisation never meets a stray trial.
    """
    inputs, labels = torch.from_numpy(trials), torch.from_numpy(targets)
    n_batches = math.ceil(len(inputs) / batch_size)
    optimiser = torch.optim.AdamW(module.parameters(), learning_rate, weight_decay=weight_decay)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs * n_batches)
    losses = []
    module.train()
    for epoch in range(epochs):
        total = 0.0
        for batch in torch.randperm(len(inputs)).tensor_split(n_batches):
            optimiser.zero_grad()
            loss = nn.functional.cross_entropy(module(inputs[batch]), labels[batch])
            loss.backward()
            optimiser.step()
            schedule.step()
            total += loss.item() * len(batch)
        if not math.isfinite(total):
            raise ValueError(f"training diverged in epoch {epoch + 1}. Lower learning_rate")
        losses.append(total / len(inputs))
    _settle_batch_norm(module, inputs, n_batches)
    return losses


@torch.no_grad()
def probabilities(module: nn.Module, trials: Array, batch_size: int) -> Array:
    """Class probabilities, ``(n_trials, n_classes)``."""
    module.eval()
    logits = torch.cat([module(batch) for batch in torch.from_numpy(trials).split(batch_size)])
    return logits.double().softmax(dim=1).numpy()


@torch.no_grad()
def _settle_batch_norm(module: nn.Module, inputs: torch.Tensor, n_batches: int) -> None:
    """Replace batch normalisation's running statistics by those of the training fold.

    EEGNet's move by 1% a batch. After the few batches of a small training set they are still near
    their initial values, and the network would predict with statistics that it never trained on.
    """
    module.eval()
    for layer in module.modules():
        if isinstance(layer, nn.modules.batchnorm._BatchNorm):
            layer.reset_running_stats()
            layer.momentum = None  # a plain mean over batches
            layer.train()
    for batch in torch.randperm(len(inputs)).tensor_split(n_batches):
        module(inputs[batch])
    module.eval()
