"""The training loop of a network step.

Unlike braindecode's loop, it never drops the last partial batch, and an interrupted training
resumes to exactly the same result.
"""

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

from bciexp.neural.modules.networks import CSPNet, logits_of
from bciexp.neural.pretrained import batch_norms, enter_training_mode, parameter_groups
from bciexp.neural.resuming import TrainingCheckpoint, random_states, set_random_states
from bciexp.neural.training_data import Batches, LabelledBatches, to_device
from bciexp.progress_events import EpochEnded, announce

EpochListener = Callable[[int, float], None]
"""A callback that gets an epoch's number and its validation accuracy."""

_Labels = Tensor | list[Tensor]
"""Class indices, or after Mixup the classes of two blended trials and the share of the first."""

_WARMUP_START = 0.04  # the first learning rate, as a fraction of the full one
_WARMUP_LENGTH = 0.1  # the duration of the linear ramp, as a fraction of all steps


def _cosine(progress: float) -> float:
    return (1 + math.cos(math.pi * progress)) / 2


def _warmup_cosine(progress: float) -> float:
    return min(_WARMUP_START + progress / _WARMUP_LENGTH, 1) * _cosine(progress)


# Each maps the progress of the training (0 to 1) to a factor of the learning rate.
_SCHEDULES: dict[str, Callable[[float], float]] = {
    "constant": lambda progress: 1.0,
    "cosine": _cosine,
    "warmup_cosine": _warmup_cosine,
}


@dataclass
class _BestEpoch:
    """The epoch whose weights are kept. Without ``weights``, the module keeps its latest ones."""

    epoch: int
    accuracy: float = -math.inf
    loss: float = math.inf
    weights: dict[str, Tensor] | None = None


@dataclass
class Trainer:
    """Trains one module with AdamW, on every trial in every epoch.

    Attributes
    ----------
    keeps_statistics : whether batch norm statistics are frozen, for fine-tuning on few trials
    curves : the losses and the validation accuracy of each epoch, by name
    """

    module: nn.Module
    epochs: int
    batch_size: int
    learning_rate: float
    weight_decay: float
    schedule: str = "cosine"
    class_weights: Tensor | None = None
    augmentations: Sequence[Any] = ()
    label_smoothing: float = 0.0
    keeps_statistics: bool = False
    checkpoint: TrainingCheckpoint | None = None
    curves: dict[str, list[float]] = field(default_factory=dict, init=False)
    _optimiser: Any = field(default=None, init=False)
    _scheduler: Any = field(default=None, init=False)
    _n_epochs_done: int = field(default=0, init=False)

    def fit(
        self,
        train: LabelledBatches,
        validation: LabelledBatches | None,
        *,
        patience: int,
        on_epoch: EpochListener | None = None,
    ) -> int:
        """Train, and return the epoch whose weights the module then has.

        That is the best epoch on the validation trials, or the last epoch without validation.
        Training stops after ``patience`` epochs without improvement.
        """
        device = train.inputs.device
        best = _BestEpoch(self.epochs)  # the last epoch, unless validation replaces it
        # CSPNet is initialised as a fitted CSP with LDA, so its epoch 0 is a candidate too.
        if validation and isinstance(self.module, CSPNet):
            loss, accuracy = self._validate(validation)
            best = _BestEpoch(0, accuracy, loss, copy.deepcopy(self.module.state_dict()))
        self._make_optimiser(len(train.inputs))
        if self.checkpoint and (saved := self.checkpoint.load()):
            best = self._restore(saved, device)
            for epoch in range(1, self._n_epochs_done + 1):  # listeners also get the earlier epochs
                self._report_epoch(epoch, on_epoch)

        # A generator: each next() trains one epoch, and increments `_n_epochs_done`.
        losses = self.run_epochs(train.inputs, train.targets)
        while self._n_epochs_done < min(self.epochs, best.epoch + patience):
            loss = next(losses).item()
            if not math.isfinite(loss):
                cause = f"training diverged in epoch {self._n_epochs_done}"
                raise ValueError(f"{cause}. Lower learning_rate")
            self.curves.setdefault("train_loss", []).append(loss)
            if validation:
                best = self._record_validation(validation, best)
            if self.checkpoint:
                self.checkpoint.save_if_due(partial(self._state, best, device))
            self._report_epoch(self._n_epochs_done, on_epoch)

        if best.weights is not None:
            self.module.load_state_dict(best.weights)
        return best.epoch

    def run_epochs(self, inputs: Batches, targets: Tensor) -> Iterator[Tensor]:
        """Train for the epochs that are left, and yield the mean loss of each.

        ``targets`` (n_trials,) are class indices. Losses stay on the device, to avoid a GPU sync.
        """
        self._make_optimiser(len(inputs))
        while self._n_epochs_done < self.epochs:
            updating_norms = self._enter_training_mode()
            total_loss = torch.zeros((), device=inputs.device)
            # Batches are of nearly equal size, so batch norm gets no tiny last batch.
            batches = torch.randperm(len(inputs)).tensor_split(self._n_batches(len(inputs)))
            for batch_number, indices in enumerate(batches, 1):
                # A momentum of 1/k for the k-th batch makes the running statistics the plain mean
                # over this epoch. With EEGNet's 0.01, they would lag behind on a small dataset.
                for layer in updating_norms:
                    layer.momentum = 1 / batch_number
                self._optimiser.zero_grad()
                batch, labels = self._augmented(inputs, indices, targets[indices])
                loss = self._loss(batch, labels)
                loss.backward()
                self._optimiser.step()
                self._scheduler.step()
                total_loss += loss.detach() * len(indices)
            self._n_epochs_done += 1
            yield total_loss / len(inputs)

    def _n_batches(self, n_trials: int) -> int:
        return math.ceil(n_trials / self.batch_size)

    def _make_optimiser(self, n_trials: int) -> None:
        """Make the optimiser and its scheduler, unless they exist already."""
        if self._optimiser is not None:
            return
        groups = parameter_groups(self.module, self.learning_rate)
        self._optimiser = torch.optim.AdamW(groups, weight_decay=self.weight_decay)
        n_steps = max(self.epochs * self._n_batches(n_trials), 1)
        schedule = _SCHEDULES[self.schedule]
        self._scheduler = lr_scheduler.LambdaLR(self._optimiser, lambda n: schedule(n / n_steps))

    def _enter_training_mode(self) -> list[Any]:
        """Switch to training mode, and return the batch norms that update their statistics."""
        enter_training_mode(self.module)
        norms = batch_norms(self.module).values()
        if self.keeps_statistics:
            for layer in norms:
                layer.eval()
        # A layer with a momentum of 0 is meant to keep its statistics.
        return [layer for layer in norms if layer.training and layer.momentum != 0]

    def _augmented(self, inputs: Batches, indices: Tensor, labels: Any) -> tuple[Tensor, _Labels]:
        """Return a batch and its labels on the device, after any augmentations."""
        device = inputs.device
        # Some augmentations need float64, which Apple's GPUs lack. Augment on the CPU in that case.
        if self.augmentations and not device.startswith(("cpu", "cuda")):
            batch = inputs.on_host(indices)
        else:
            batch = inputs[indices]
            labels = to_device(labels, device)
        for augment in self.augmentations:
            batch, labels = augment(batch, labels)
        batch = to_device(batch.float(), device)
        if isinstance(labels, Tensor):
            return batch, to_device(labels, device)
        first, second, share = labels
        return batch, [to_device(part, device) for part in (first, second, share.float())]

    def _loss(self, batch: Tensor, labels: _Labels) -> Tensor:
        loss_against = partial(
            cross_entropy,
            logits_of(self.module, batch),
            weight=self.class_weights,
            label_smoothing=self.label_smoothing,
        )
        if isinstance(labels, Tensor):
            return loss_against(labels)
        first, second, share = labels
        losses = share * loss_against(first, reduction="none")
        return (losses + (1 - share) * loss_against(second, reduction="none")).mean()

    def _validate(self, validation: LabelledBatches) -> tuple[float, float]:
        """Return the class-weighted loss and accuracy on the validation trials."""
        logits = predict_logits(self.module, validation.inputs, self.batch_size)
        labels = validation.targets.to(validation.inputs.device)
        hits = logits.argmax(dim=1) == labels
        weights = torch.ones_like(hits)
        if self.class_weights is not None:
            weights = self.class_weights[labels]
        # Rounded, so that equal accuracies compare as equal.
        accuracy = round(((weights * hits).sum() / weights.sum()).item(), 6)
        return cross_entropy(logits, labels, self.class_weights).item(), accuracy

    def _record_validation(self, validation: LabelledBatches, best: _BestEpoch) -> _BestEpoch:
        """Validate the epoch that has just ended, and return the better of it and ``best``."""
        loss, accuracy = self._validate(validation)
        self.curves.setdefault("validation_loss", []).append(loss)
        self.curves.setdefault("validation_accuracy", []).append(accuracy)
        # The loss only breaks ties. It can rise while accuracy improves, so choosing by it alone
        # would often keep the untrained network.
        if (accuracy, -loss) > (best.accuracy, -best.loss):
            weights = copy.deepcopy(self.module.state_dict())
            return _BestEpoch(self._n_epochs_done, accuracy, loss, weights)
        return best

    def _report_epoch(self, epoch: int, on_epoch: EpochListener | None) -> None:
        values = {name: curve[epoch - 1] for name, curve in self.curves.items()}
        announce(EpochEnded(epoch, self.epochs, values))
        if on_epoch and "validation_accuracy" in values:
            on_epoch(epoch, values["validation_accuracy"])

    def _state(self, best: _BestEpoch, device: str) -> dict[str, Any]:
        """Collect the state that is needed to resume the training."""
        return {
            "module": self.module.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "scheduler": self._scheduler.state_dict(),
            "random": random_states(torch.device(device), self.augmentations),
            "curves": self.curves,
            "best": vars(best),
        }

    def _restore(self, state: dict[str, Any], device: str) -> _BestEpoch:
        self.module.load_state_dict(state["module"])
        self._optimiser.load_state_dict(state["optimiser"])
        for weight, moments in self._optimiser.state.items():
            # Copy Adam's moments into the weight's memory layout (such as channels-last). Otherwise
            # a resumed training would round differently from an uninterrupted one.
            for name in ("exp_avg", "exp_avg_sq"):
                moments[name] = torch.empty_like(weight).copy_(moments[name])
        self._scheduler.load_state_dict(state["scheduler"])
        set_random_states(state["random"], torch.device(device), self.augmentations)
        self.curves = state["curves"]
        self._n_epochs_done = len(self.curves["train_loss"])
        return _BestEpoch(**state["best"])


@torch.no_grad()
def predict_logits(module: nn.Module, inputs: Batches, batch_size: int) -> Tensor:
    """Return the module's logits (n_trials, n_classes) in evaluation mode."""
    module.eval()
    batches = torch.arange(len(inputs)).split(batch_size)
    return torch.cat([logits_of(module, inputs[index]) for index in batches])
