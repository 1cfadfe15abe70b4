"""The training loop."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.optim import lr_scheduler

from bciexp.dsp import Array
from bciexp.events import announce
from bciexp.neural.freezing import batch_norms, parameter_groups, start_training
from bciexp.neural.modules import CSPNet
from bciexp.neural.modules.vote import logits_of
from bciexp.neural.resuming import TrainingCheckpoint
from bciexp.neural.seeding import random_states, set_random_states

_MOST_RESIDENT = 2**27  # values; a larger set stays where it is, and is scaled batch by batch


def to_device(values: Tensor, device: str) -> Tensor:
    """Values of any shape (...) on a device, without waiting for what that is doing."""
    if device.startswith("cuda") and values.is_cpu:
        values = values.pin_memory()
    # On mps, a copy that nothing waits for may read memory that has been freed.
    return values.to(device, non_blocking=device != "mps")


class Batches:
    """Some rows of an array, which may be a memory map, as scaled float32 tensors on a device."""

    def __init__(
        self, trials: Array, rows: Array, scale: Callable[[Array], Array], device: str
    ) -> None:
        self.device = device
        self._read = lambda index: torch.from_numpy(scale(trials[rows[index]]))
        self._count, self._resident = len(rows), None
        if 0 < len(rows) * trials[0].size <= _MOST_RESIDENT:
            for start in range(0, len(rows), 16):
                part = to_device(self._read(slice(start, start + 16)), device)
                if self._resident is None:
                    self._resident = torch.empty(len(rows), *part.shape[1:], device=device)
                self._resident[start : start + 16] = part

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Tensor) -> Tensor:
        if self._resident is None:
            return to_device(self.on_host(index), self.device)
        return self._resident.index_select(0, to_device(index, self.device))

    def on_host(self, index: Tensor) -> Tensor:
        """The trials (n_trials, ...) at some positions (n_trials,), on the CPU."""
        return self._read(index.numpy())


@dataclass
class _Best:
    """The epoch whose weights are kept. A lower ``rank`` is better."""

    rank: tuple[float, float]
    epoch: int
    state: dict[str, Tensor] | None = None


@dataclass
class Trainer:
    """AdamW on every trial in every epoch.

    Attributes
    ----------
    weights : each class's weight in the loss
    smoothing : the share of each label that is spread over all the classes
    keeps_statistics : whether batch normalisation stays as it is, as a few trials would spoil it
    curves : a value per epoch, by name
    checkpoint : where it saves how far it has got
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
    checkpoint: TrainingCheckpoint | None = None
    _optimiser: Any = None
    _schedule: Any = None
    _n_done: int = 0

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
        best = _Best((math.inf, math.inf), self.epochs)
        if len(validation[0]) and isinstance(self.module, CSPNet):  # its start is a candidate too
            validation_loss, accuracy = self._validate(*validation)
            best = _Best((-accuracy, validation_loss), 0, copy.deepcopy(self.module.state_dict()))
        self._begin(len(train[0]))
        if self.checkpoint and (saved := self.checkpoint.load()):
            best = self._restore(saved, train[0].device)
            for epoch in range(1, self._n_done + 1):
                self._report_epoch(epoch, on_epoch)
        epochs = self.run_epochs(*train)
        while self._n_done - best.epoch < patience and (loss := next(epochs, None)) is not None:
            if not math.isfinite(value := loss.item()):
                raise ValueError(f"training diverged in epoch {self._n_done}. Lower learning_rate")
            self.curves.setdefault("train_loss", []).append(value)
            if len(validation[0]):
                validation_loss, accuracy = self._validate(*validation)
                self.curves.setdefault("validation_loss", []).append(validation_loss)
                self.curves.setdefault("validation_accuracy", []).append(accuracy)
                if (rank := (-accuracy, validation_loss)) < best.rank:
                    best = _Best(rank, self._n_done, copy.deepcopy(self.module.state_dict()))
            if self.checkpoint:
                self.checkpoint.save_if_due(partial(self._state, best, train[0].device))
            self._report_epoch(self._n_done, on_epoch)
        if best.state is not None:
            self.module.load_state_dict(best.state)
        return best.epoch

    def run_epochs(self, inputs: Batches, targets: Tensor) -> Iterator[Tensor]:
        """Yield the mean loss of each epoch that is left. Nothing here waits for the device.

        Batches are of nearly equal size, so that batch normalisation never meets a stray trial.

        ``targets`` (n_trials,) are classes from 0.
        """
        n_batches = self._begin(len(inputs))
        while self._n_done < self.epochs:
            start_training(self.module)
            for layer in batch_norms(self.module) if self.keeps_statistics else ():
                layer.eval()
            # A layer with a momentum of 0 is meant to keep its statistics.
            norms = [
                layer
                for layer in batch_norms(self.module)
                if layer.training and layer.momentum != 0
            ]
            total = torch.zeros((), device=inputs.device)
            for index, batch in enumerate(torch.randperm(len(inputs)).tensor_split(n_batches)):
                # Their statistics become the plain mean over this epoch. EEGNet's own move by 1% a
                # batch, so on a small set it would predict with statistics it never trained on.
                for layer in norms:
                    layer.momentum = 1 / (index + 1)
                self._optimiser.zero_grad()
                loss = self._loss(*self._augmented(inputs, batch, targets[batch]))
                loss.backward()
                self._optimiser.step()
                self._schedule.step()
                total += loss.detach() * len(batch)
            self._n_done += 1
            yield total / len(inputs)

    def _begin(self, n_trials: int) -> int:
        """Make the optimiser if there is none yet, and return the batches of an epoch."""
        n_batches = math.ceil(n_trials / self.batch_size)
        if self._optimiser is None:
            groups = parameter_groups(self.module, self.learning_rate)
            self._optimiser = torch.optim.AdamW(groups, weight_decay=self.weight_decay)
            steps, share = max(self.epochs * n_batches, 1), _SCHEDULES[self.schedule]
            self._schedule = lr_scheduler.LambdaLR(self._optimiser, lambda n: share(n / steps))
        return n_batches

    def _report_epoch(self, epoch: int, on_epoch: Callable[[int, float], None] | None) -> None:
        values = {name: curve[epoch - 1] for name, curve in self.curves.items()}
        announce("epoch", epoch=epoch, epochs=self.epochs, values=values)
        if on_epoch and "validation_accuracy" in values:
            on_epoch(epoch, values["validation_accuracy"])

    def _state(self, best: _Best, device: str) -> dict[str, Any]:
        return {
            "module": self.module.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "schedule": self._schedule.state_dict(),
            "random": random_states(torch.device(device), self.augmentations),
            "curves": self.curves,
            "best": vars(best),
        }

    def _restore(self, state: dict[str, Any], device: str) -> _Best:
        self.module.load_state_dict(state["module"])
        self._optimiser.load_state_dict(state["optimiser"])
        for weight, moments in self._optimiser.state.items():
            # They take the weight's memory order, as another one would round differently.
            for name in ("exp_avg", "exp_avg_sq"):
                moments[name] = torch.empty_like(weight).copy_(moments[name])
        self._schedule.load_state_dict(state["schedule"])
        set_random_states(state["random"], torch.device(device), self.augmentations)
        self.curves, self._n_done = state["curves"], len(state["curves"]["train_loss"])
        return _Best(**state["best"])

    def _augmented(self, inputs: Batches, index: Tensor, labels: Any) -> tuple[Tensor, Any]:
        """Several augmentations compute in float64, which only the CPU and CUDA always have."""
        if self.augmentations and not inputs.device.startswith(("cpu", "cuda")):
            batch = inputs.on_host(index)
        else:
            batch, labels = inputs[index], to_device(labels, inputs.device)
        for augment in self.augmentations:
            batch, labels = augment(batch, labels)
        if isinstance(labels, Tensor):
            return to_device(batch.float(), inputs.device), to_device(labels, inputs.device)
        mixed = [to_device(part, inputs.device) for part in (*labels[:2], labels[2].float())]
        return to_device(batch.float(), inputs.device), mixed

    def _loss(self, batch: Tensor, labels: Any) -> Tensor:
        output = logits_of(self.module, batch)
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
