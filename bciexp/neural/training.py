"""The training loop."""

import copy
import math
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.optim import lr_scheduler

from bciexp.dsp import Array
from bciexp.neural.modules import CSPNet
from bciexp.neural.modules.vote import logits_of

_MOST_RESIDENT = 2**27  # values; a larger set stays where it is, and is scaled batch by batch


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed all that a model may draw from, and give the caller's random states back after."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    with torch.random.fork_rng(
        devices=range(torch.cuda.device_count() * torch.cuda.is_initialized())
    ):
        torch.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])  # noqa: NPY002


class Batches:
    """Some rows of an array, which may be a memory map, as scaled float32 tensors on a device."""

    def __init__(
        self, trials: Array, rows: Array, scale: Callable[[Array], Array], device: str
    ) -> None:
        self.device = device
        self._read = lambda index: torch.from_numpy(scale(trials[rows[index]])).to(device)
        self._count, self._resident = len(rows), None
        if 0 < len(rows) * trials[0].size <= _MOST_RESIDENT:
            self._resident = torch.empty(len(rows), *trials.shape[1:], device=device)
            for start in range(0, len(rows), 16):
                self._resident[start : start + 16] = self._read(slice(start, start + 16))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Tensor) -> Tensor:
        if self._resident is None:
            return self._read(index.numpy())
        return self._resident.index_select(0, index.to(self.device))


@dataclass
class Trainer:
    """AdamW on every trial in every epoch.

    Attributes
    ----------
    weights : each class's weight in the loss
    smoothing : the share of each label that is spread over all the classes
    keeps_statistics : whether batch normalisation stays as it is, as a few trials would spoil it
    curves : a value per epoch, by name
    """

    module: nn.Module
    epochs: int
    batch_size: int
    learning_rate: float
    weight_decay: float
    schedule: str = "cosine"
    weights: Tensor | None = None
    augmentations: Sequence[Any] = ()
    smoothing: float = 0.0
    keeps_statistics: bool = False
    curves: dict[str, list[float]] = field(default_factory=dict)

    def fit(
        self,
        train: tuple[Batches, Tensor],
        validation: tuple[Batches, Tensor],
        patience: int,
        on_epoch: Callable[[int, float], None] | None,
    ) -> int:
        """Train, and return the epoch whose weights are kept.

        That is the one of the highest validation accuracy, and of equals the least loss. The loss
        alone would often keep the untrained network: it can rise while accuracy still climbs.

        Each set is its trials and their classes from 0 (n_trials,).
        """
        best, best_epoch, best_state = (math.inf, math.inf), self.epochs, None
        if len(validation[0]) and isinstance(self.module, CSPNet):  # its start is a candidate too
            held_loss, accuracy = self._validate(*validation)
            best, best_epoch = (-accuracy, held_loss), 0
            best_state = copy.deepcopy(self.module.state_dict())
        for epoch, loss in enumerate(self.run_epochs(*train), 1):
            if not math.isfinite(loss.item()):
                raise ValueError(f"training diverged in epoch {epoch}. Lower learning_rate")
            self.curves.setdefault("train_loss", []).append(loss.item())
            if not len(validation[0]):
                continue
            held_loss, accuracy = self._validate(*validation)
            self.curves.setdefault("validation_loss", []).append(held_loss)
            self.curves.setdefault("validation_accuracy", []).append(accuracy)
            if on_epoch:
                on_epoch(epoch, accuracy)
            if (-accuracy, held_loss) < best:
                best, best_epoch = (-accuracy, held_loss), epoch
                best_state = copy.deepcopy(self.module.state_dict())
            elif epoch - best_epoch >= patience:
                break
        if best_state is not None:
            self.module.load_state_dict(best_state)
        return best_epoch

    def run_epochs(self, inputs: Batches, targets: Tensor) -> Iterator[Tensor]:
        """Yield each epoch's mean loss. Nothing here waits for the device.

        Batches are of nearly equal size, so that batch normalisation never meets a stray trial.

        ``targets`` (n_trials,) are classes from 0.
        """
        n_batches = math.ceil(len(inputs) / self.batch_size)
        optimiser = torch.optim.AdamW(
            self.module.parameters(), self.learning_rate, weight_decay=self.weight_decay
        )
        steps = max(self.epochs * n_batches, 1)
        schedule = lr_scheduler.LambdaLR(optimiser, lambda n: _SCHEDULES[self.schedule](n / steps))
        norms = [m for m in self.module.modules() if isinstance(m, nn.modules.batchnorm._BatchNorm)]
        for _ in range(self.epochs):
            self.module.train()
            for layer in norms if self.keeps_statistics else ():
                layer.eval()
            total = torch.zeros((), device=inputs.device)
            for index, batch in enumerate(torch.randperm(len(inputs)).tensor_split(n_batches)):
                # Their statistics become the plain mean over this epoch. EEGNet's own move by 1% a
                # batch, so on a small set it would predict with statistics it never trained on.
                for layer in norms:
                    layer.momentum = 1 / (index + 1)
                optimiser.zero_grad()
                loss = self._loss(inputs[batch], targets[batch].to(inputs.device))
                loss.backward()
                optimiser.step()
                schedule.step()
                total += loss.detach() * len(batch)
            yield total / len(inputs)

    def _loss(self, batch: Tensor, labels: Any) -> Tensor:
        for augment in self.augmentations:
            batch, labels = augment(batch, labels)
        output = logits_of(self.module, batch.float())
        loss = partial(cross_entropy, output, weight=self.weights, label_smoothing=self.smoothing)
        if isinstance(labels, Tensor):
            return loss(labels)
        first, second = (loss(y, reduction="none") for y in labels[:2])
        return (labels[2] * first + (1 - labels[2]) * second).mean()  # Mixup

    def _validate(self, inputs: Batches, targets: Tensor) -> tuple[float, float]:
        output, labels = logits(self.module, inputs, self.batch_size), targets.to(inputs.device)
        hits = output.argmax(dim=1) == labels
        weights = torch.ones_like(hits) if self.weights is None else self.weights[labels]
        accuracy = round(((weights * hits).sum() / weights.sum()).item(), 6)
        return cross_entropy(output, labels, self.weights).item(), accuracy


_SCHEDULES: dict[str, Callable[[float], float]] = {
    "constant": lambda done: 1.0,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "warmup_cosine": lambda done: min(0.04 + done / 0.1, 1) * _SCHEDULES["cosine"](done),
}


@torch.no_grad()
def logits(module: nn.Module, inputs: Batches, batch_size: int) -> Tensor:
    """``(n_trials, n_classes)``, in evaluation mode."""
    module.eval()
    return torch.cat(
        [logits_of(module, inputs[b]) for b in torch.arange(len(inputs)).split(batch_size)]
    )
